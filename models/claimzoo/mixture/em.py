"""EM for the mixture, with censored and unreported claims as missing data.

EM crawls where components overlap or much is truncated. So once a run has found its hill, each
step is followed by a damped Newton step, which is kept only if it gains.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from claimzoo.errors import require_probability
from claimzoo.inference.em import EMOptions
from claimzoo.mixture.evidence import Layout
from claimzoo.mixture.kernel import Evidence, ground_up_score, scores, to_ground_up
from claimzoo.mixture.survival import log_survival
from claimzoo.numerics.arrays import Array, Matrix, Vector
from claimzoo.numerics.jit import kernel
from claimzoo.numerics.special import digamma_gap

VARIANCE_FLOOR = 1e-4
# Heaped amounts draw a component onto them from any start, so its floor is all that shapes it.
HEAPED_VARIANCE_FLOOR = 1e-2
_PLAIN_STEPS = 15
_DAMPINGS = np.array([1e-9, 1e-5, 1e-4, 1e-3, 1e-2, 1e-1, 1.0])
_NUDGE = 1e-6
_LEAST_LOG_WEIGHT = -30.0
_TAIL_SHAPES = (1e-4, 10.0)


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
    """The `Steps` of the EM driver. `spread` is that of the standardised claims."""

    is_monotone = True

    def __init__(
        self, layout: Layout, evidence: Evidence, spread: float, floor: float, shuns_floor: bool
    ) -> None:
        self.layout, self.evidence, self.spread = layout, evidence, spread
        self.shuns_floor = shuns_floor
        self.rows = int(-evidence.edges.claims[evidence.edges.claims < 0].sum())
        distinct = slice(evidence.body.bounds[1])
        self.value, self.count = evidence.body.value[distinct], evidence.body.claims[distinct]
        # Only the Newton step moves the tail, and under truncation EM hardly moves at all.
        self.plain_steps = 0 if layout.has_tail else 4 if layout.lowest > -np.inf else _PLAIN_STEPS
        span = self.value[-1] - self.value[0] + 20 * spread
        self.box = np.array([[-np.inf], [np.inf]]).repeat(len(layout.transform[0]), axis=1)
        self.box[0, : layout.parts] = _LEAST_LOG_WEIGHT
        self.box[:, layout.locations] = [[self.value[-1] - span], [self.value[0] + span]]
        widest = span if layout.family == "normal" else min(span, 10.0)
        self.box[:, layout.widths] = np.log([[spread * math.sqrt(floor)], [widest]])
        if layout.has_tail:
            self.box[:, -1] = np.log(_TAIL_SHAPES)

    def expect(self, point: Point) -> tuple[float, Point]:
        """Return the log likelihood, and the point that the expected statistics lead to."""
        loglik, theta = _em_step(point.theta, self.evidence, self.box)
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
        return Point(_confine(vector[None], self.evidence, self.box)[0], near.age)

    def is_collapsed(self, point: Point, statistics: Point) -> bool:
        """Return whether a component has shrunk onto one amount, where that can be avoided."""
        return self.shuns_floor and any(self.held(point.theta).values())

    def held(self, theta: Array) -> dict[int, int]:
        """Return the components at the floor, each with the claims of any one amount it sits on."""
        layout, found = self.layout, {}
        for k in np.flatnonzero(theta[layout.widths] <= self.box[0, layout.widths] + 1e-6):
            middle = max(theta[layout.locations][k], self.value[0])
            reach = 3 * math.exp(theta[layout.widths][k])
            near = self.count[slice(*np.searchsorted(self.value, [middle - reach, middle + reach]))]
            claims, tied = self.rows * layout.to_values(theta)[k], near.max(initial=0)
            found[int(k)] = int(tied) if tied >= claims / 3 else 0
        return found

    def starts(self, number: int, rng: np.random.Generator) -> list[Point]:
        """Return starts: at even quantiles, with a small component at each end, then random."""
        layout, size = self.layout, self.layout.components
        shares, weights = rng.uniform(size=(number, size)), np.ones((number, size))
        shares[1::2] = np.sin(0.5 * np.pi * shares[1::2]) ** 2  # these favour the extremes
        widths = self.spread * np.exp(rng.uniform(-1.0, 0.6, (number, size))) / size**0.5
        shares[0], widths[:3] = (np.arange(size) + 0.5) / size, self.spread / size**0.5
        for row, end in zip(range(1, number), (0.003, 0.997), strict=False):
            shares[row, 1:] = (np.arange(1, size) - 0.5) / max(size - 1, 1)
            shares[row, 0], weights[row, 0] = end, 0.01 * size
        weights *= (self.rows - self.evidence.mass_count.sum()) / weights.sum(axis=1, keepdims=True)
        reached, thetas = np.cumsum(self.count), np.zeros((number, self.box.shape[1]))
        thetas[:, :size] = np.log(weights)
        thetas[:, size : layout.parts] = np.log(self.evidence.mass_count + 0.01)
        thetas[:, layout.locations] = self.value[np.searchsorted(reached, shares * reached[-1])]
        thetas[:, layout.widths] = np.log(widths)
        if layout.has_tail:
            excess = self.evidence.tail_excess
            thetas[:, -2:] = np.log([np.median(excess) if excess.size else 1.0, 0.3])
        return [Point(theta) for theta in _confine(thetas, self.evidence, self.box)]

    def curvature(self, theta: Array) -> tuple[Array, Array, Array]:
        """Return each coordinate's rough standard error, and the score and information in those."""
        layout, unit = self.layout, np.ones(len(theta))
        claims = 1 + self.rows * np.exp(theta[: layout.parts])
        unit[: layout.parts] = claims**-0.5
        unit[layout.widths] = unit[: layout.components]
        unit[layout.locations] = unit[: layout.components] * np.exp(theta[layout.widths])
        unit[layout.widths.stop :] = (1 + self.evidence.tail_count.sum()) ** -0.5
        nudge = _NUDGE * math.sqrt(self.rows)
        nudged = theta + nudge * unit * np.eye(len(theta) + 1, len(theta), -1)
        slopes = scores(nudged, self.evidence)[1] * unit
        information = (slopes[0] - slopes[1:]) / nudge
        return unit, slopes[0], (information + information.T) / 2

    def _newton(self, theta: Array) -> Array:
        unit, slope, information = self.curvature(theta)
        if not np.isfinite(information).all():
            return theta
        moves = _free_moves(theta, slope, unit, self.evidence, self.box)
        roots, axes = np.linalg.eigh(moves @ information @ moves.T)
        axes = axes.T @ moves
        # Taking each curvature's size makes the step climb away from a saddle.
        steps = (axes @ slope / (np.abs(roots) + _DAMPINGS[:, None])) @ axes * unit
        trials = _confine(np.vstack([theta, theta + steps]), self.evidence, self.box)
        logliks = scores(trials, self.evidence)[0]
        return trials[np.where(np.isfinite(logliks), logliks, -np.inf).argmax()]


@kernel
def _em_step(theta: Vector, evidence: Evidence, box: Matrix) -> tuple[float, Array]:
    """By Fisher's identity, the score holds the expected sufficient statistics."""
    size, parts = evidence.components, evidence.components + evidence.mass_count.size
    ground_up, gradient = to_ground_up(theta, evidence)[0], np.empty(theta.size)
    loglik, completed = ground_up_score(ground_up, evidence, gradient)
    new = theta.copy()
    for k in range(parts):
        claims = max(gradient[k] + completed * math.exp(ground_up[k]), 1e-300)
        new[k] = math.log(claims)
        if k >= size:
            continue
        at, wide = parts + k, parts + size + k
        if claims > 1e-8:
            width = math.exp(theta[wide])
            by_location, by_width = gradient[at] / claims, gradient[wide] / claims
            if evidence.is_gamma:
                surplus = max(by_location * width**2, -1 + 1e-15)
                mean_log = surplus - 0.5 * by_width * width**2 - digamma_gap(width**-2)
                new[at] += math.log1p(surplus)
                new[wide] = -0.5 * math.log(_gamma_shape(math.log1p(surplus) - mean_log))
            else:
                new[at] += by_location * width**2
                new[wide] += 0.5 * math.log(max(by_width + 1 - (by_location * width) ** 2, 1e-300))
            _confine_component(new, at, wide, evidence, box)
            # Cutting the location short spoils EM's guarantee, so the Newton step takes over.
            if new[at] <= _least_location(new[wide], evidence):
                new[at], new[wide] = theta[at], theta[wide]
        new[k] += log_survival(evidence.is_gamma, evidence.lowest[0], new[at], new[wide])[0]
    return loglik, _confine(new.reshape((1, new.size)), evidence, box)[0]


@kernel
def _gamma_shape(gap: float) -> float:
    """Solve ``log(shape) - digamma(shape) = gap``."""
    gap = max(gap, 1e-14)
    shape = 0.5 / gap
    for _ in range(20):
        shape *= digamma_gap(shape) / gap
    return shape


@kernel
def _least_location(log_width: float, evidence: Evidence) -> float:
    """Keep about one in a million of a component's claims above the truncation point.

    Without this bound the likelihood can rise for ever as a component slides out of sight.
    """
    width = math.exp(log_width)
    below = math.log1p(5 * width + 10 * width**2) if evidence.is_gamma else 5 * width
    return evidence.lowest[0] - below


@kernel
def _confine_component(theta: Vector, at: int, wide: int, evidence: Evidence, box: Matrix) -> None:
    theta[wide] = min(max(theta[wide], box[0, wide]), box[1, wide])
    theta[at] = min(max(theta[at], box[0, at], _least_location(theta[wide], evidence)), box[1, at])


@kernel
def _confine(thetas: Matrix, evidence: Evidence, box: Matrix) -> Array:
    """Return each row inside the bounds, with weights that sum to one."""
    size, parts = evidence.components, evidence.components + evidence.mass_count.size
    confined = thetas.copy()
    for row in range(confined.shape[0]):
        theta, peak, total = confined[row], -math.inf, 0.0
        for k in range(parts):
            peak = max(peak, theta[k])
        for k in range(parts):
            total += math.exp(theta[k] - peak)
        for i in range(theta.size):
            shift = peak + math.log(total) if i < parts else 0.0
            theta[i] = min(max(theta[i] - shift, box[0, i]), box[1, i])
        for k in range(size):
            _confine_component(theta, parts + k, parts + size + k, evidence, box)
    return confined


@kernel
def _free_moves(
    theta: Vector, slope: Vector, unit: Vector, evidence: Evidence, box: Matrix
) -> Array:
    """Return a row for each direction, of zeros where a bound blocks the way up."""
    size, parts = evidence.components, evidence.components + evidence.mass_count.size
    moves = np.zeros((theta.size, theta.size))
    for i in range(theta.size):
        room = box[1, i] - theta[i] if slope[i] > 0 else theta[i] - box[0, i]
        moves[i, i] = room > 1e-9
    for at in range(parts, parts + size):
        wide = at + size
        least = _least_location(theta[wide], evidence)
        if theta[at] <= least + 1e-6 and slope[at] < 0:
            along = (_least_location(theta[wide] + _NUDGE, evidence) - least) / _NUDGE
            moves[wide, at] = moves[wide, wide] * moves[at, at] * along * unit[wide] / unit[at]
            moves[at, at] = 0.0
    return moves
