"""The components' families and the Pareto tail as NumPy functions that broadcast.

A family's `loc` and `dispersion` are the response's own: median and sigma, or mean and shape.
The cost of any layer is a difference of limited moments, and these families all have them in
closed form (Klugman, Panjer and Willmot, 2012).
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, NamedTuple, override

import numpy as np
from scipy import special

from claimzoo.inference.severity import finite
from claimzoo.numerics.arrays import Array
from claimzoo.numerics.special import HALF_LOG_TWO_PI

# Where `Bridged` begins, and the cap on a component's reciprocal hazard there, in thresholds.
BRIDGE_START, LONGEST_SCALE = 0.9, 1e6


class Family(ABC):
    """The distribution of one component."""

    @abstractmethod
    def log_pdf(self, x: Any, loc: Array, dispersion: Array, /) -> Array:
        """Return the log density."""

    @abstractmethod
    def sf(self, x: Any, loc: Array, dispersion: Array, /) -> Array:
        """Return P(X > x)."""

    @abstractmethod
    def isf(self, chance: Any, loc: Array, dispersion: Array, /) -> Array:
        """Return the amount that is exceeded with this chance."""

    @abstractmethod
    def limited_moment(self, order: int, x: Any, loc: Array, dispersion: Array, /) -> Array:
        """Return E[min(X, x)**order] for order 1 or 2, less a constant that keeps it accurate."""

    def log_sf(self, x: Any, loc: Array, dispersion: Array, /) -> Array:
        """Return log P(X > x)."""
        return _log(self.sf(x, loc, dispersion))


class _Classical(Family):
    @abstractmethod
    def partial_moment(self, order: int, x: Any, loc: Array, dispersion: Array, /) -> Array:
        """Return E[X**order; X <= x], less a constant."""

    @override
    def limited_moment(self, order: int, x: Any, loc: Array, dispersion: Array) -> Array:
        capped = finite(x) ** order * self.sf(x, loc, dispersion)
        return self.partial_moment(order, x, loc, dispersion) + capped


class _Normal(_Classical):
    @override
    def log_pdf(self, x: Any, loc: Array, sigma: Array) -> Array:
        return -0.5 * ((x - loc) / sigma) ** 2 - np.log(sigma) - HALF_LOG_TWO_PI

    @override
    def sf(self, x: Any, loc: Array, sigma: Array) -> Array:
        return special.ndtr((loc - x) / sigma)

    @override
    def isf(self, chance: Any, loc: Array, sigma: Array) -> Array:
        return loc - sigma * special.ndtri(chance)

    @override
    def partial_moment(self, order: int, x: Any, loc: Array, sigma: Array) -> Array:
        edge = sigma**2 * np.exp(self.log_pdf(x, loc, sigma))
        if order == 1:
            return -loc * self.sf(x, loc, sigma) - edge
        return -(loc**2 + sigma**2) * self.sf(x, loc, sigma) - edge * (loc + finite(x))


class _LogNormal(_Classical):
    @override
    def log_pdf(self, x: Any, loc: Array, sigma: Array) -> Array:
        logs = _log(x)
        return FAMILIES["normal"].log_pdf(logs, np.log(loc), sigma) - finite(logs)

    @override
    def sf(self, x: Any, loc: Array, sigma: Array) -> Array:
        return special.ndtr((np.log(loc) - _log(x)) / sigma)

    @override
    def isf(self, chance: Any, loc: Array, sigma: Array) -> Array:
        return loc * np.exp(-sigma * special.ndtri(chance))

    @override
    def partial_moment(self, order: int, x: Any, loc: Array, sigma: Array) -> Array:
        # Measuring from the top keeps high layers exact, unless the whole moment dwarfs them all.
        side = np.where(order * sigma > 4, 1.0, -1.0)
        share = special.log_ndtr(side * ((_log(x) - np.log(loc)) / sigma - order * sigma))
        with np.errstate(over="ignore"):
            return side * np.exp(order * np.log(loc) + 0.5 * (order * sigma) ** 2 + share)


class _Gamma(_Classical):
    @override
    def log_pdf(self, x: Any, loc: Array, shape: Array) -> Array:
        inside = (x > 0) & (x < np.inf)
        x, rate = np.where(inside, x, 1.0), shape / loc
        height = shape * np.log(rate) - special.gammaln(shape)
        return np.where(inside, height + (shape - 1) * np.log(x) - rate * x, -np.inf)

    @override
    def sf(self, x: Any, loc: Array, shape: Array) -> Array:
        return special.gammaincc(shape, np.maximum(x, 0) * (shape / loc))

    @override
    def isf(self, chance: Any, loc: Array, shape: Array) -> Array:
        return special.gammainccinv(shape, chance) * loc / shape

    @override
    def partial_moment(self, order: int, x: Any, loc: Array, shape: Array) -> Array:
        whole = loc if order == 1 else loc**2 * (1 + 1 / shape)
        return -whole * special.gammaincc(shape + order, np.maximum(x, 0) * (shape / loc))


FAMILIES: dict[str, Family] = {"normal": _Normal(), "lognormal": _LogNormal(), "gamma": _Gamma()}


class Pareto(NamedTuple):
    """The generalised Pareto distribution of an excess Y. Only a bridge's shape is negative."""

    scale: Array
    shape: Array

    def hazard(self, excess: Any) -> Array:
        """Return the cumulative hazard, -log P(Y > excess)."""
        return np.log1p(self.shape / self.scale * excess) / self.shape

    def isf(self, chance: Array) -> Array:
        """Return the excess that is exceeded with this chance."""
        growth = np.minimum(-self.shape * np.log(np.maximum(chance, 1e-300)), 300)
        return self.scale * np.expm1(growth) / self.shape

    def limited_moment(self, order: int, excess: Any) -> Array:
        """Return E[min(Y, excess)**order] for order 1 or 2. It may be infinite."""
        (scale, shape), hazard = self, self.hazard(excess)

        def integral(rate: Array) -> Array:
            whole = np.where(rate < 0, 1 / np.maximum(-rate, 1e-300), np.inf)
            part = finite(hazard) * special.exprel(rate * finite(hazard))
            return np.where(np.isinf(hazard), whole, part)

        if order == 1:
            return scale * integral(shape - 1)
        return 2 * scale**2 / shape * (integral(2 * shape - 1) - finite(integral(shape - 1)))

    def moment_above(self, order: int, start: float, excess: Any) -> Array:
        """Return E[(start + min(Y, excess))**order] less start**order."""
        if order == 1 or start == 0:
            return self.limited_moment(order, excess)
        return 2 * start * self.limited_moment(1, excess) + self.limited_moment(2, excess)


@dataclass(frozen=True)
class ParetoFamily(Family):
    """A generalised Pareto from `start` up, in the place of a component. `loc` is its scale."""

    start: float

    @override
    def log_pdf(self, x: Any, scale: Array, shape: Array) -> Array:
        logs = (1 + shape) * self.log_sf(x, scale, shape) - np.log(scale)
        return np.where(x >= self.start, logs, -np.inf)

    @override
    def log_sf(self, x: Any, scale: Array, shape: Array) -> Array:
        return -Pareto(scale, shape).hazard(np.maximum(x - self.start, 0))

    @override
    def sf(self, x: Any, scale: Array, shape: Array) -> Array:
        return np.exp(self.log_sf(x, scale, shape))

    @override
    def isf(self, chance: Any, scale: Array, shape: Array) -> Array:
        return self.start + Pareto(scale, shape).isf(chance)

    @override
    def limited_moment(self, order: int, x: Any, scale: Array, shape: Array) -> Array:
        above = Pareto(scale, shape).moment_above(order, self.start, np.maximum(x - self.start, 0))
        return np.minimum(x, self.start) ** order + above


@dataclass(frozen=True)
class Bridged(Family):
    """A component whose hazard is led to the tail's, over the last tenth below the `threshold`.

    Covariates move the threshold from claim to claim. If the density jumped there, so would the
    likelihood, each time that a claim crossed it, and neither NUTS nor Newton's method could
    follow it. A reciprocal hazard that runs in a straight line is a piece of a generalised Pareto.
    """

    family: Family
    threshold: float
    tail_scale: Array

    @override
    def log_pdf(self, x: Any, loc: Array, dispersion: Array) -> Array:
        below, excess = self._split(x)
        reached, piece = self._piece(loc, dispersion)
        across = _log(reached / piece.scale) - (1 + piece.shape) * piece.hazard(excess)
        return np.where(excess > 0, across, self.family.log_pdf(below, loc, dispersion))

    @override
    def sf(self, x: Any, loc: Array, dispersion: Array) -> Array:
        (below, excess), piece = self._split(x), self._piece(loc, dispersion)[1]
        return self.family.sf(below, loc, dispersion) * np.exp(-piece.hazard(excess))

    @override
    def isf(self, chance: Any, loc: Array, dispersion: Array) -> Array:
        reached, piece = self._piece(loc, dispersion)
        left = np.minimum(chance / np.maximum(reached, 1e-300), 1)
        is_past = left < np.exp(-piece.hazard(self._split(np.inf)[1]))
        across = np.where(is_past, self.threshold, BRIDGE_START * self.threshold + piece.isf(left))
        return np.where(left < 1, across, self.family.isf(chance, loc, dispersion))

    @override
    def limited_moment(self, order: int, x: Any, loc: Array, dispersion: Array) -> Array:
        (below, excess), (reached, piece) = self._split(x), self._piece(loc, dispersion)
        across = piece.moment_above(order, BRIDGE_START * self.threshold, excess)
        return self.family.limited_moment(order, below, loc, dispersion) + reached * across

    def _split(self, x: Any) -> tuple[Any, Any]:
        start = BRIDGE_START * self.threshold
        return np.minimum(x, start), np.clip(x - start, 0, self.threshold - start)

    def _piece(self, loc: Array, dispersion: Array) -> tuple[Array, Pareto]:
        """Return the chance of reaching the bridge, and the distribution across it."""
        start = BRIDGE_START * self.threshold
        reached = self.family.sf(start, loc, dispersion)
        logs = _log(np.maximum(reached, 1e-300)) - self.family.log_pdf(start, loc, dispersion)
        own = np.exp(np.minimum(logs, np.log(LONGEST_SCALE * self.threshold)))
        own = np.where(reached > 1e-300, own, self.tail_scale)
        shape = (self.tail_scale - own) / (self.threshold - start)
        # Rounding must not take the end of the piece below zero.
        shape = np.maximum(shape, (1e-13 - 1) * own / (self.threshold - start))
        return reached, Pareto(own, np.where(np.abs(shape) < 1e-7, 1e-7, shape))


def _log(x: Any) -> Array:
    with np.errstate(divide="ignore"):
        return np.log(np.maximum(x, 0.0))
