"""The ground-up distribution of a claim under each of many draws.

Probabilities and limited moments are linear in the weights, so each is a sum over the components.
Above the tail's threshold, whatever chance they leave there follows the generalised Pareto, which
is the limit of almost any distribution's excess over a high threshold (Pickands, 1975).

Amounts broadcast against ``(draws, 1)``, and results are ``(draws, amounts)``.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from claimzoo.mixture.distribution.families import FAMILIES, Family, Pareto, finite
from claimzoo.numerics.arrays import Array

_BISECTIONS = 64
TINY = 1e-300


@dataclass(frozen=True, eq=False)
class Severity:
    """Components, point masses and a tail. Arrays but `masses` have a row per draw."""

    family: Family
    weight: Array  # of the components, and then of the point masses
    loc: Array
    dispersion: Array
    masses: Array
    threshold: float  # infinite without a tail
    tail: Array  # scale and shape; no columns without a tail

    def __len__(self) -> int:
        return len(self.weight)

    def __getitem__(self, draws: Array | slice) -> Self:
        names = ("weight", "loc", "dispersion", "tail")
        return replace(self, **{name: getattr(self, name)[draws] for name in names})

    def sf(self, x: Any, *, inclusive: bool = False) -> Array:
        """Return P(X > x), or P(X >= x)."""
        chance = self._body_sf(np.minimum(x, self.threshold)) * self._tail_sf(x)
        for weight, amount in self._point_masses():
            chance = chance + weight * (amount >= x if inclusive else amount > x)
        return chance

    def survival_to(self, x: Any) -> Array:
        """Return P(X >= x), safe to divide by."""
        return np.maximum(self.sf(x, inclusive=True), TINY)

    def log_parts(self, x: Array, is_censored: Any = False) -> Array:
        """Return the log chance of each part and the amount together: ``(parts, draws, x)``.

        That is a probability for a censored amount or at a point mass, and otherwise a density.
        """
        is_exact, in_tail = ~np.asarray(is_censored), x > self.threshold
        is_bound = ~is_exact | in_tail
        shared = np.where(is_exact & np.isin(x, self.masses), -np.inf, 0.0)
        if self.tail.size:
            scale, shape = self._pareto
            hazard = self._pareto.hazard(np.maximum(x - self.threshold, 0))
            log_rate = np.where(is_exact & in_tail, np.log(scale) + shape * hazard, 0)
            shared = shared - hazard - log_rate
        logs = np.empty((self.weight.shape[1], len(self), len(x)))
        bounds, which = np.unique(np.minimum(x[is_bound], self.threshold), return_inverse=True)
        for k, (_, loc, dispersion) in enumerate(self._components()):
            logs[k] = self.family.log_pdf(x, loc, dispersion)
            logs[k][:, is_bound] = self.family.log_sf(bounds, loc, dispersion)[:, which]
            logs[k] += shared
        for j, amount in enumerate(self.masses, start=self.loc.shape[1]):
            logs[j] = np.where(np.where(is_exact, x == amount, x <= amount), 0.0, -np.inf)
        return logs + np.log(np.maximum(self.weight.T[:, :, None], TINY))

    def pdf(self, x: Array) -> Array:
        """Return the density of the continuous part."""
        return self.component_densities(x).sum(axis=0)

    def component_densities(self, x: Array) -> Array:
        """Return each component's weighted density: ``(components, draws, x)``."""
        size = self.loc.shape[1]
        return np.exp(replace(self, masses=np.empty(0), weight=self.weight[:, :size]).log_parts(x))

    def isf(self, chance: Array) -> Array:
        """Return the least amount that is exceeded with this chance or less."""
        each = [self.family.isf(chance, *own) for _, *own in self._components()]
        ends = np.minimum(each, self.threshold)
        low, high = np.min(ends, axis=0), np.max(ends, axis=0)
        if self.tail.size:
            # One component alone may leave the tail no chance, or all of it.
            high = np.maximum(high, self.threshold + self._pareto.isf(chance))
        if self.masses.size:
            low, high = np.minimum(low, self.masses[0]), np.maximum(high, self.masses[-1])
        is_signed = self.family is FAMILIES["normal"]
        low = low if is_signed else np.maximum(low, TINY)
        for _ in range(_BISECTIONS if self.weight.shape[1] > 1 or self.tail.size else 0):
            middle = (low + high) / 2 if is_signed else np.sqrt(low) * np.sqrt(high)
            reached = self.sf(middle) <= chance
            low, high = np.where(reached, low, middle), np.where(reached, middle, high)
        for amount in self.masses:
            at_mass = (self.sf(amount) <= chance) & (chance < self.sf(amount, inclusive=True))
            high = np.where(at_mass, amount, high)
        return high

    def quantile(self, p: Array, above: float) -> Array:
        """Return the quantiles of the losses that reach `above`."""
        return np.maximum(self.isf((1 - p) * self.survival_to(above)), above)

    def layer(self, low: Any, high: Any, above: Any = -np.inf) -> Array:
        """Return the expected part of a claim between two amounts, given that X >= `above`."""
        certain = np.clip(above, low, high) - low
        low, high = np.maximum(low, above), np.maximum(high, above)
        return certain + (self._height(1, high) - self._height(1, low)) / self.survival_to(above)

    def layer_square(self, low: Any, high: Any, above: Any) -> Array:
        """Return the expected square of the part that `layer` averages."""
        certain = np.clip(above, low, high) - low
        start, end = np.maximum(low, above), np.maximum(high, above)
        first, second = (self._height(r, end) - self._height(r, start) for r in (1, 2))
        return certain**2 + (second - 2 * low * finite(first)) / self.survival_to(above)

    def layers(self, edges: Array, above: float) -> Array:
        """Return `layer` between each pair of neighbouring edges, for half the work."""
        heights = self._height(1, np.maximum(edges, above)) / self.survival_to(above)
        return np.clip(above - edges[:-1], 0, np.diff(edges)) + np.diff(heights)

    def limited_mean(self, limit: Any, above: Any = -np.inf) -> Array:
        """Return E[min(X, limit) | X >= above]."""
        low = np.minimum(limit, np.where(np.isinf(above), 0.0, above))
        mean = low + self.layer(low, limit, above)
        if self.family is FAMILIES["normal"]:
            # What lies below the start of the layer is found from the mirror image.
            for weight, loc, dispersion in self._components():
                short = -self.family.limited_moment(1, -low, -loc, dispersion)
                mean = mean - np.where(np.isinf(above), weight * short, 0.0)
            for weight, amount in self._point_masses():
                mean = mean - np.where(np.isinf(above), weight * np.maximum(low - amount, 0), 0.0)
        return mean

    def sample(self, above: Array, rng: np.random.Generator) -> Array:
        """Return one claim for each draw and each element of `above`, which it must reach."""
        floors, which = np.unique(above, return_inverse=True)
        capped, beyond = np.minimum(floors, self.threshold), self._tail_sf(floors)
        survival = np.array([self.family.sf(capped, *own) for _, *own in self._components()])
        chances = [each[0] * survival[k] * beyond for k, each in enumerate(self._components())]
        chances += [weight * (amount >= floors) for weight, amount in self._point_masses()]
        steps, shape = np.cumsum(chances, axis=0), (len(self), len(above))
        pick = rng.uniform(size=shape) * steps[-1][:, which]
        part = sum((pick > step[:, which] for step in steps[:-1]), np.zeros(shape, dtype=np.intp))
        size, draw = self.loc.shape[1], np.arange(len(self))[:, None]
        k = np.minimum(part, size - 1)
        chance = np.maximum((1 - rng.uniform(size=shape)) * survival[k, draw, which], TINY)
        claims = self.family.isf(chance, self.loc[draw, k], self.dispersion[draw, k]).clip(above)
        if self.tail.size:
            chance = (1 - rng.uniform(size=shape)) * beyond[:, which]
            far = self.threshold + self._pareto.isf(chance)
            claims = np.where(claims >= self.threshold, far, claims)
        if self.family is not FAMILIES["normal"]:
            claims = np.maximum(claims, TINY)
        return np.where(part < size, claims, np.r_[np.zeros(size), self.masses][part])

    @property
    def _pareto(self) -> Pareto:
        return Pareto(self.tail[:, :1], self.tail[:, 1:])

    def _components(self) -> Iterator[tuple[Array, Array, Array]]:
        for k in range(self.loc.shape[1]):
            yield self.weight[:, k, None], self.loc[:, k, None], self.dispersion[:, k, None]

    def _point_masses(self) -> Iterator[tuple[Array, float]]:
        for j, amount in enumerate(self.masses, start=self.loc.shape[1]):
            yield self.weight[:, j, None], amount

    def _body_sf(self, x: Any) -> Any:
        return sum(weight * self.family.sf(x, *rest) for weight, *rest in self._components())

    def _tail_sf(self, x: Any) -> Any:
        if not self.tail.size:
            return 1.0
        return np.exp(-self._pareto.hazard(np.maximum(x - self.threshold, 0)))

    def _height(self, order: int, x: Any) -> Array:
        """Return E[min(X, x)**order] less a constant, chosen to keep high layers accurate."""
        capped, height = np.minimum(x, self.threshold), np.zeros((len(self), 1))
        for weight, loc, dispersion in self._components():
            height = height + weight * self.family.limited_moment(order, capped, loc, dispersion)
        for weight, amount in self._point_masses():
            height = height - weight * (amount**order - np.minimum(x, amount) ** order)
        if self.tail.size:
            excess = np.maximum(x - self.threshold, 0)
            tail = self._pareto.limited_moment(1, excess)
            if order == 2:
                tail = 2 * self.threshold * tail + self._pareto.limited_moment(2, excess)
            height = height + np.maximum(self._body_sf(self.threshold), TINY) * tail
        return height
