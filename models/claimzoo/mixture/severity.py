"""The ground-up distribution of a claim under each of many draws.

Amounts broadcast against ``(draws, 1)``, and results are ``(draws, amounts)``. Above the tail's
threshold, whatever chance the components leave there follows the generalised Pareto.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from claimzoo.mixture.families import (
    FAMILIES,
    Family,
    finite,
    pareto_hazard,
    pareto_limited_moment,
)
from claimzoo.numerics.arrays import Array

_BISECTIONS = 64
TINY = 1e-300


@dataclass(frozen=True, eq=False)
class Severity:
    """Components, point masses and a tail. Arrays but `masses` have a row per draw."""

    family: Family
    weight: Array  # of the components, and then of the point masses
    level: Array
    spread: Array
    masses: Array
    threshold: float  # infinite without a tail
    tail: Array  # scale and shape; no columns without a tail

    def __len__(self) -> int:
        return len(self.weight)

    def __getitem__(self, draws: Array | slice) -> Self:
        names = ("weight", "level", "spread", "tail")
        return replace(self, **{name: getattr(self, name)[draws] for name in names})

    def sf(self, x: Any, *, inclusive: bool = False) -> Array:
        """Return P(X > x), or P(X >= x)."""
        chance = self._body_sf(np.minimum(x, self.threshold)) * self._tail_sf(x)
        for weight, amount in self._point_masses():
            chance = chance + weight * (amount >= x if inclusive else amount > x)
        return chance

    def reach(self, x: Any) -> Array:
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
            hazard = pareto_hazard(np.maximum(x - self.threshold, 0), scale, shape)
            shared = (
                shared - hazard - np.where(is_exact & in_tail, np.log(scale) + shape * hazard, 0)
            )
        logs = np.empty((self.weight.shape[1], len(self), len(x)))
        for k, (_, level, spread) in enumerate(self._components()):
            logs[k] = self.family.log_pdf(x, level, spread)
            bounds, which = np.unique(np.minimum(x[is_bound], self.threshold), return_inverse=True)
            logs[k][:, is_bound] = self.family.log_sf(bounds, level, spread)[:, which]
            logs[k] += shared
        for j, amount in enumerate(self.masses, start=self.level.shape[1]):
            logs[j] = np.where(np.where(is_exact, x == amount, x <= amount), 0.0, -np.inf)
        return logs + np.log(np.maximum(self.weight.T[:, :, None], TINY))

    def pdf(self, x: Array) -> Array:
        """Return the density of the continuous part."""
        return self.component_densities(x).sum(axis=0)

    def component_densities(self, x: Array) -> Array:
        """Return each component's weighted density: ``(components, draws, x)``."""
        size = self.level.shape[1]
        return np.exp(replace(self, masses=np.empty(0), weight=self.weight[:, :size]).log_parts(x))

    def isf(self, chance: Array) -> Array:
        """Return the least amount that is exceeded with this chance or less."""
        ends = [self._spliced_isf(chance, level, spread) for _, level, spread in self._components()]
        low, high = np.min(ends, axis=0), np.max(ends, axis=0)
        if self.tail.size:
            # One component alone may leave the tail no chance, or all of it.
            high = np.maximum(high, self._tail_isf(chance))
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

    def layer(self, low: Any, high: Any, above: Any = -np.inf) -> Array:
        """Return the expected part of a claim between two amounts, given that X >= `above`."""
        certain = np.clip(above, low, high) - low
        low, high = np.maximum(low, above), np.maximum(high, above)
        return certain + (self._height(1, high) - self._height(1, low)) / self.reach(above)

    def layer_square(self, low: Any, high: Any, above: Any) -> Array:
        """Return the expected square of the part that `layer` averages."""
        certain = np.clip(above, low, high) - low
        start, end = np.maximum(low, above), np.maximum(high, above)
        first, second = (self._height(r, end) - self._height(r, start) for r in (1, 2))
        return certain**2 + (second - 2 * low * finite(first)) / self.reach(above)

    def layers(self, edges: Array, above: float) -> Array:
        """Return `layer` between each pair of neighbouring edges, for half the work."""
        heights = self._height(1, np.maximum(edges, above)) / self.reach(above)
        return np.clip(above - edges[:-1], 0, np.diff(edges)) + np.diff(heights)

    def limited_mean(self, limit: Any, above: Any = -np.inf) -> Array:
        """Return E[min(X, limit) | X >= above]."""
        low = np.minimum(limit, np.where(np.isinf(above), 0.0, above))
        mean = low + self.layer(low, limit, above)
        if self.family is FAMILIES["normal"]:
            # What lies below the start of the layer is found from the mirror image.
            for weight, level, spread in self._components():
                short = -self.family.limited_moment(1, -low, -level, spread)
                mean = mean - np.where(np.isinf(above), weight * short, 0.0)
            for weight, amount in self._point_masses():
                mean = mean - np.where(np.isinf(above), weight * np.maximum(low - amount, 0), 0.0)
        return mean

    def sample(self, above: Array, rng: np.random.Generator) -> Array:
        """Return one claim for each draw and each element of `above`, which it must reach."""
        floors, which = np.unique(above, return_inverse=True)
        capped, beyond = np.minimum(floors, self.threshold), self._tail_sf(floors)
        reach = np.array([self.family.sf(capped, *each[1:]) for each in self._components()])
        chances = [each[0] * reach[k] * beyond for k, each in enumerate(self._components())]
        chances += [weight * (amount >= floors) for weight, amount in self._point_masses()]
        steps, shape = np.cumsum(chances, axis=0), (len(self), len(above))
        pick = rng.uniform(size=shape) * steps[-1][:, which]
        part = sum((pick > step[:, which] for step in steps[:-1]), np.zeros(shape, dtype=np.intp))
        size, draw = self.level.shape[1], np.arange(len(self))[:, None]
        k = np.minimum(part, size - 1)
        chance = np.maximum((1 - rng.uniform(size=shape)) * reach[k, draw, which], TINY)
        claims = np.maximum(
            self.family.isf(chance, self.level[draw, k], self.spread[draw, k]), above
        )
        if self.tail.size:
            far = self._tail_isf((1 - rng.uniform(size=shape)) * beyond[:, which])
            claims = np.where(claims >= self.threshold, far, claims)
        if self.family is not FAMILIES["normal"]:
            claims = np.maximum(claims, TINY)
        return np.where(part < size, claims, np.r_[np.zeros(size), self.masses][part])

    @property
    def _pareto(self) -> tuple[Array, Array]:
        return self.tail[:, :1], self.tail[:, 1:]

    def _components(self) -> Iterator[tuple[Array, Array, Array]]:
        for k in range(self.level.shape[1]):
            yield self.weight[:, k, None], self.level[:, k, None], self.spread[:, k, None]

    def _point_masses(self) -> Iterator[tuple[Array, float]]:
        for j, amount in enumerate(self.masses, start=self.level.shape[1]):
            yield self.weight[:, j, None], amount

    def _body_sf(self, x: Any) -> Any:
        return sum(weight * self.family.sf(x, *rest) for weight, *rest in self._components())

    def _tail_sf(self, x: Any) -> Any:
        if not self.tail.size:
            return 1.0
        return np.exp(-pareto_hazard(np.maximum(x - self.threshold, 0), *self._pareto))

    def _tail_isf(self, chance: Array) -> Array:
        scale, shape = self._pareto
        growth = np.minimum(-shape * np.log(np.maximum(chance, TINY)), 300)
        return self.threshold + scale * np.expm1(growth) / shape

    def _spliced_isf(self, chance: Array, level: Array, spread: Array) -> Array:
        return np.minimum(self.family.isf(chance, level, spread), self.threshold)

    def _height(self, order: int, x: Any) -> Array:
        """Return E[min(X, x)**order] less a constant, chosen to keep high layers accurate."""
        capped, height = np.minimum(x, self.threshold), np.zeros((len(self), 1))
        for weight, level, spread in self._components():
            height = height + weight * self.family.limited_moment(order, capped, level, spread)
        for weight, amount in self._point_masses():
            height = height - weight * (amount**order - np.minimum(x, amount) ** order)
        if self.tail.size:
            excess = np.maximum(x - self.threshold, 0)
            tail = pareto_limited_moment(1, excess, *self._pareto)
            if order == 2:
                tail = 2 * self.threshold * tail + pareto_limited_moment(2, excess, *self._pareto)
            height = height + np.maximum(self._body_sf(self.threshold), TINY) * tail
        return height
