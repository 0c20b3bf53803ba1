"""The ground-up distribution of a claim under each of many draws.

Probabilities and limited moments are linear in the weights, so each is a sum over the components.
Above the tail's threshold, whatever chance they leave there follows the generalised Pareto, which
is the limit of almost any distribution's excess over a high threshold (Pickands, 1975).

Amounts broadcast against ``(draws, 1)``, and results are ``(draws, amounts)``. With covariates the
distribution is the average row's. `at` gives that of some rows, which then take an amount each.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from claimzoo.mixture.distribution.effects import Effects
from claimzoo.mixture.distribution.families import FAMILIES, Bridged, Family, Pareto, finite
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
    is_bridged: bool = False
    effects: Effects | None = None
    scale: Any = 1.0  # of all but the point masses; by draw and row after `at`

    def __len__(self) -> int:
        return len(self.weight)

    def __getitem__(self, draws: Array | slice) -> Self:
        names = ["weight", "loc", "dispersion", "tail"]
        names += ["effects"] * (self.effects is not None) + ["scale"] * self.is_by_row
        return replace(self, **{name: getattr(self, name)[draws] for name in names})

    @property
    def is_by_row(self) -> bool:
        """Whether each amount has a distribution of its own."""
        return np.ndim(self.scale) > 0

    def at(self, pattern: Array) -> Self:
        """Return the distributions of rows with these patterns of covariates."""
        if self.effects is None:
            return self
        weight, scale = self.effects.shifted(self.weight, pattern), self.effects.scale(pattern)
        return replace(self, weight=weight, scale=scale, effects=None)

    def only(self, parts: Array) -> Self:
        """Return the distribution, given that the loss is from one of these rising parts."""
        own, weight = parts[parts < self.loc.shape[1]], self.weight[:, parts] + TINY
        return replace(
            self,
            weight=weight / weight.sum(axis=1, keepdims=True),
            loc=self.loc[:, own],
            dispersion=self.dispersion[:, own],
            masses=self.masses[parts[len(own) :] - self.loc.shape[1]],
            threshold=self.threshold if own.size else np.inf,
            tail=self.tail if own.size else self.tail[:, :0],
            effects=None,
        )

    def distinct(self, x: Array) -> tuple[Array, Array]:
        """Return the amounts that need working out, and where each of `x` is among them."""
        return (x, np.arange(x.shape[-1])) if self.is_by_row else np.unique(x, return_inverse=True)

    def sf(self, x: Any, *, inclusive: bool = False) -> Array:
        """Return P(X > x), or P(X >= x)."""
        y = x / self.scale
        chance = self._body_sf(np.minimum(y, self.threshold)) * self._tail_sf(y)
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
        y, is_censored = x / self.scale, np.broadcast_to(is_censored, x.shape)
        is_exact, in_tail = ~is_censored, y > self.threshold
        shared = np.where(is_exact & np.isin(x, self.masses), -np.inf, 0.0)
        if self.is_by_row:
            shared = shared - is_exact * np.log(self.scale)
        if self.tail.size:
            scale, shape = self._pareto
            hazard = self._pareto.hazard(np.maximum(y - self.threshold, 0))
            log_rate = np.where(is_exact & in_tail, np.log(scale) + shape * hazard, 0)
            shared = shared - hazard - log_rate
        logs, body = np.empty((self.weight.shape[1], len(self), len(x))), self._body
        limits, which = self.distinct(np.minimum(y[..., is_censored], self.threshold))
        for k, (_, loc, dispersion) in enumerate(self._components()):
            logs[k] = body.log_pdf(y, loc, dispersion)
            if self.tail.size:
                np.copyto(logs[k], body.log_sf(self.threshold, loc, dispersion), where=in_tail)
            logs[k][:, is_censored] = body.log_sf(limits, loc, dispersion)[:, which]
            logs[k] += shared
        for j, amount in enumerate(self.masses, start=self.loc.shape[1]):
            logs[j] = np.where(np.where(is_exact, x == amount, x <= amount), 0.0, -np.inf)
        return logs + np.log(np.maximum(self._weights, TINY))

    def pdf(self, x: Array) -> Array:
        """Return the density of the continuous part."""
        return self.component_densities(x).sum(axis=0)

    def component_densities(self, x: Array) -> Array:
        """Return each component's weighted density: ``(components, draws, x)``."""
        size = self.loc.shape[1]
        return np.exp(replace(self, masses=np.empty(0), weight=self.weight[:, :size]).log_parts(x))

    def isf(self, chance: Array) -> Array:
        """Return the least amount that is exceeded with this chance or less."""
        if not self.loc.size:
            each = [self.sf(amount) <= chance for amount in self.masses]
            return self.masses[np.argmax(each, axis=0)]
        each = [self._body.isf(chance, *own) for _, *own in self._components()]
        ends = np.minimum(each, self.threshold)
        low, high = np.min(ends, axis=0), np.max(ends, axis=0)
        if self.tail.size:
            # One component alone may leave the tail no chance, or all of it.
            high = np.maximum(high, self.threshold + self._pareto.isf(chance))
        low, high = low * self.scale, high * self.scale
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
                short = self.family.limited_moment(1, -low / self.scale, -loc, dispersion)
                mean = mean + np.where(np.isinf(above), weight * self.scale * short, 0.0)
            for weight, amount in self._point_masses():
                mean = mean - np.where(np.isinf(above), weight * np.maximum(low - amount, 0), 0.0)
        return mean

    def sample(self, above: Array, rng: np.random.Generator) -> Array:
        """Return one claim for each draw and each element of `above`, which it must reach."""
        (floors, which), body = self.distinct(above), self._body
        capped = np.minimum(floors / self.scale, self.threshold)
        beyond = self._tail_sf(floors / self.scale)
        survival = np.array([body.sf(capped, *own) for _, *own in self._components()])
        chances = [each[0] * survival[k] * beyond for k, each in enumerate(self._components())]
        chances += [weight * (amount >= floors) for weight, amount in self._point_masses()]
        steps, shape = np.cumsum(chances, axis=0), (len(self), len(above))
        pick = rng.uniform(size=shape) * steps[-1][:, which]
        part = sum((pick > step[:, which] for step in steps[:-1]), np.zeros(shape, dtype=np.intp))
        size, draw = self.loc.shape[1], np.arange(len(self))[:, None]
        k = np.minimum(part, size - 1)
        chance = np.maximum((1 - rng.uniform(size=shape)) * survival[k, draw, which], TINY)
        claims = body.isf(chance, self.loc[draw, k], self.dispersion[draw, k])
        claims = claims.clip(above / self.scale)
        if self.tail.size:
            chance = (1 - rng.uniform(size=shape)) * beyond[:, which]
            far = self.threshold + self._pareto.isf(chance)
            claims = np.where(claims >= self.threshold, far, claims)
        if self.is_by_row:
            claims = np.maximum(claims * self.scale, above)
        if self.family is not FAMILIES["normal"]:
            claims = np.maximum(claims, TINY)
        return np.where(part < size, claims, np.r_[np.zeros(size), self.masses][part])

    @property
    def _pareto(self) -> Pareto:
        return Pareto(self.tail[:, :1], self.tail[:, 1:])

    @property
    def _body(self) -> Family:
        if self.is_bridged and self.tail.size:
            return Bridged(self.family, self.threshold, self.tail[:, :1])
        return self.family

    @property
    def _weights(self) -> Array:
        """The weights by part, draw and row."""
        return np.atleast_3d(self.weight).swapaxes(0, 1)

    def _components(self) -> Iterator[tuple[Array, Array, Array]]:
        for k in range(self.loc.shape[1]):
            yield self._weights[k], self.loc[:, k, None], self.dispersion[:, k, None]

    def _point_masses(self) -> Iterator[tuple[Array, float]]:
        yield from zip(self._weights[self.loc.shape[1] :], self.masses, strict=True)

    def _body_sf(self, x: Any) -> Any:
        return sum(weight * self._body.sf(x, *rest) for weight, *rest in self._components())

    def _tail_sf(self, x: Any) -> Any:
        if not self.tail.size:
            return 1.0
        return np.exp(-self._pareto.hazard(np.maximum(x - self.threshold, 0)))

    def _height(self, order: int, x: Any) -> Array:
        """Return E[min(X, x)**order] less a constant, chosen to keep high layers accurate."""
        y, height = x / self.scale, np.zeros((len(self), 1))
        capped = np.minimum(y, self.threshold)
        for weight, loc, dispersion in self._components():
            height = height + weight * self._body.limited_moment(order, capped, loc, dispersion)
        if self.tail.size:
            tail = self._pareto.moment_above(
                order, self.threshold, np.maximum(y - self.threshold, 0)
            )
            height = height + np.maximum(self._body_sf(self.threshold), TINY) * tail
        height = height * self.scale**order
        for weight, amount in self._point_masses():
            height = height - weight * (amount**order - np.minimum(x, amount) ** order)
        return height
