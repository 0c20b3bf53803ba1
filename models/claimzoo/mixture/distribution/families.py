"""The components' families and the Pareto tail as NumPy functions that broadcast.

A family's `loc` and `dispersion` are the response's own: median and sigma, or mean and shape.
The cost of any layer is a difference of limited moments, and these families all have them in
closed form (Klugman, Panjer and Willmot, 2012).
"""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple, override

import numpy as np
from scipy import special

from claimzoo.inference.severity import finite
from claimzoo.numerics.arrays import Array
from claimzoo.numerics.special import HALF_LOG_TWO_PI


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
    def partial_moment(self, order: int, x: Any, loc: Array, dispersion: Array, /) -> Array:
        """Return E[X**order; X <= x] for order 1 or 2, less a constant that keeps it accurate."""

    def limited_moment(self, order: int, x: Any, loc: Array, dispersion: Array) -> Array:
        """Return E[min(X, x)**order], less the same constant."""
        capped = finite(x) ** order * self.sf(x, loc, dispersion)
        return self.partial_moment(order, x, loc, dispersion) + capped

    def log_sf(self, x: Any, loc: Array, dispersion: Array) -> Array:
        """Return log P(X > x)."""
        return _log(self.sf(x, loc, dispersion))


class _Normal(Family):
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


class _LogNormal(Family):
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


class _Gamma(Family):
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
    """The generalised Pareto distribution of an excess Y, with a positive shape."""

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


def _log(x: Any) -> Array:
    with np.errstate(divide="ignore"):
        return np.log(np.maximum(x, 0.0))
