"""EM for the mixture (Dempster, Laird and Rubin, 1977), as in Teodorescu (2009).

If every claim's component were known, and none were censored or unreported, each component would be
a plain fit. EM puts expected values in place of what is missing, which cannot lower the likelihood.
It crawls where components overlap or much is truncated. So once a run has found its hill, each
step is followed by a damped Newton step, which is kept only if it gains.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from claimzoo.errors import require_probability
from claimzoo.inference.em import EMOptions
from claimzoo.mixture.compiled.em_step import confine, em_step, free_moves
from claimzoo.mixture.rows import ClaimSample
from claimzoo.numerics.arrays import Array

_VARIANCE_FLOOR = 1e-4
# Heaped amounts draw a component onto them from any start, so its floor is all that shapes it.
HEAPED_VARIANCE_FLOOR = 1e-2
_PLAIN_STEPS = 15
_NUDGE = 1e-6
_LEAST_LOG_WEIGHT = -30.0
TAIL_SHAPES = (1e-4, 10.0)


@dataclass(frozen=True)
class MixtureEMOptions(EMOptions):
    """The options of ``Mixture.fit(method="em")``. The default floor depends on the claims."""

    variance_floor: float | None = None  # type: ignore[assignment]

    def __post_init__(self) -> None:
        EMOptions(self.restarts, self.max_iterations, self.tolerance)
        if self.variance_floor is not None:
            require_probability("variance_floor", self.variance_floor)


class Point(NamedTuple):
    """Theta, and how many steps led to it."""

    theta: Array
    age: int = 0


class MixtureSteps:
    """The `Steps` of the EM driver, for a sample or for a bootstrap's simulated twin of it."""

    is_monotone = True
    dampings: Array = np.array([1e-9, 1e-5, 1e-4, 1e-3, 1e-2, 1e-1, 1.0])

    def __init__(
        self, sample: ClaimSample, floor: float | None = None, is_simulated: bool = False
    ) -> None:
        self.sample, self.layout, self.stats = sample, sample.layout, sample.statistics
        layout, stats = self.layout, self.stats
        self.floor = floor or (HEAPED_VARIANCE_FLOOR if sample.heaps.size else _VARIANCE_FLOOR)
        self.shuns_floor = not is_simulated and self.floor < HEAPED_VARIANCE_FLOOR
        self.rows = int(-stats.edges.claims[stats.edges.claims < 0].sum())
        distinct = slice(stats.body.bounds[1])
        self.value, self.count = stats.body.value[distinct], stats.body.claims[distinct]
        # Only the Newton step moves the tail, and under truncation EM hardly moves at all.
        self.plain_steps = 0 if layout.has_tail else 4 if layout.is_truncated else _PLAIN_STEPS
        span = self.value[-1] - self.value[0] + 20 * layout.robust_sd
        self.box = np.array([[-np.inf], [np.inf]]).repeat(len(layout.transform[0]), axis=1)
        self.box[0, : layout.parts] = _LEAST_LOG_WEIGHT
        self.box[:, layout.locations] = [[self.value[-1] - span], [self.value[0] + span]]
        widest = span if layout.family == "normal" else min(span, 10.0)
        self.box[:, layout.widths] = np.log([[layout.robust_sd * math.sqrt(self.floor)], [widest]])
        if layout.has_tail:
            self.box[:, -1] = np.log(TAIL_SHAPES)

    def scores(self, thetas: Array) -> tuple[Array, Array]:
        """Return the objective at each theta, and its gradient."""
        return self.sample.scores(thetas)

    def expect(self, point: Point) -> tuple[float, Point]:
        """Return the log likelihood, and the point that the expected statistics lead to."""
        loglik, theta = em_step(point.theta, self.stats, self.box)
        return loglik, Point(theta, point.age + 1)

    def maximise(self, point: Point, statistics: Point) -> Point:
        """Return EM's next point, or a better one."""
        if point.age < self.plain_steps:
            return statistics
        return Point(self._newton(statistics.theta), statistics.age)

    def to_vector(self, point: Point) -> Array:
        """Return theta, which is already free of units."""
        return point.theta

    def from_vector(self, vector: Array, near: Point) -> Point:
        """Return the nearest valid point."""
        return Point(confine(vector[None], self.stats, self.box)[0], near.age)

    def is_collapsed(self, point: Point, statistics: Point) -> bool:
        """Return whether a component has shrunk onto one amount, where that can be avoided."""
        return self.shuns_floor and any(self.held(point.theta).values())

    def held(self, theta: Array) -> dict[int, int]:
        """Return the components at the floor, each with the claims of any one amount it sits on."""
        layout, found = self.layout, {}
        for k in np.flatnonzero(theta[layout.widths] <= self.box[0, layout.widths] + 1e-6):
            middle = max(theta[layout.locations][k], self.value[0])
            radius = 3 * math.exp(theta[layout.widths][k])
            first, stop = np.searchsorted(self.value, [middle - radius, middle + radius])
            tied = self.count[first:stop].max(initial=0)
            found[int(k)] = int(tied) if tied >= self.rows * layout.to_values(theta)[k] / 3 else 0
        return found

    def starts(self, number: int | None, rng: np.random.Generator) -> list[Point]:
        """Return starts: at even quantiles, with a small component at each end, then random."""
        layout, size = self.layout, self.layout.components
        # Their cost does not grow with the number of claims.
        number = number or (1 if size == 1 else min(4 * size, 24))
        shares, weights = rng.uniform(size=(number, size)), np.ones((number, size))
        shares[1::2] = np.sin(0.5 * np.pi * shares[1::2]) ** 2  # these favour the extremes
        widths = layout.robust_sd * np.exp(rng.uniform(-1.0, 0.6, (number, size))) / size**0.5
        shares[0], widths[:3] = (np.arange(size) + 0.5) / size, layout.robust_sd / size**0.5
        for row, end in zip(range(1, number), (0.003, 0.997), strict=False):
            shares[row, 1:] = (np.arange(1, size) - 0.5) / max(size - 1, 1)
            shares[row, 0], weights[row, 0] = end, 0.01 * size
        weights *= (self.rows - self.stats.mass_count.sum()) / weights.sum(axis=1, keepdims=True)
        reached, thetas = np.cumsum(self.count), np.zeros((number, self.box.shape[1]))
        thetas[:, :size] = np.log(weights)
        thetas[:, size : layout.parts] = np.log(self.stats.mass_count + 0.01)
        thetas[:, layout.locations] = self.value[np.searchsorted(reached, shares * reached[-1])]
        thetas[:, layout.widths] = np.log(widths)
        if layout.has_tail:
            excess = self.stats.tail_excess
            thetas[:, -2:] = np.log([np.median(excess) if excess.size else 1.0, 0.3])
        return [Point(theta) for theta in confine(thetas, self.stats, self.box)]

    def curvature(self, theta: Array) -> tuple[Array, Array, Array]:
        """Return each coordinate's rough standard error, and the score and information in those."""
        unit = self._standard_errors(theta)
        nudge = self._nudge()
        nudged = theta + nudge * unit * np.eye(len(theta) + 1, len(theta), -1)
        nearby = self.scores(nudged)[1] * unit
        information = (nearby[0] - nearby[1:]) / nudge
        return unit, nearby[0], (information + information.T) / 2

    def _nudge(self) -> float:
        """Return the step, in standard errors, over which the curvature is measured."""
        return _NUDGE * math.sqrt(self.rows)

    def _standard_errors(self, theta: Array) -> Array:
        layout, unit = self.layout, np.ones(len(theta))
        claims = 1 + self.rows * np.exp(theta[: layout.parts])
        unit[: layout.parts] = claims**-0.5
        unit[layout.widths] = unit[: layout.components]
        unit[layout.locations] = unit[: layout.components] * np.exp(theta[layout.widths])
        unit[layout.coefficients.stop :] = (1 + self.stats.tail_count.sum()) ** -0.5
        return unit

    def _newton(self, theta: Array) -> Array:
        unit, score, information = self.curvature(theta)
        if not np.isfinite(information).all():
            return theta
        moves = free_moves(theta, score, unit, self.stats, self.box)
        roots, axes = np.linalg.eigh(moves @ information @ moves.T)
        axes = axes.T @ moves
        # Taking each curvature's size makes the step climb away from a saddle.
        steps = (axes @ score / (np.abs(roots) + self.dampings[:, None])) @ axes * unit
        trials = confine(np.vstack([theta, theta + steps]), self.stats, self.box)
        logliks = self.scores(trials)[0]
        return trials[np.where(np.isfinite(logliks), logliks, -np.inf).argmax()]
