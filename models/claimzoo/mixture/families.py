"""The components' families and the Pareto tail as NumPy functions that broadcast.

A family's `level` and `spread` are the response's own: median and sigma, or mean and shape.
"""

from abc import ABC, abstractmethod
from typing import Any, override

import numpy as np
from scipy import special

from claimzoo.numerics.arrays import Array
from claimzoo.numerics.special import HALF_LOG_TWO_PI


class Family(ABC):
    """The distribution of one component."""

    @abstractmethod
    def log_pdf(self, x: Any, level: Array, spread: Array) -> Array:
        """Return the log density."""

    @abstractmethod
    def sf(self, x: Any, level: Array, spread: Array) -> Array:
        """Return P(X > x)."""

    @abstractmethod
    def isf(self, chance: Any, level: Array, spread: Array) -> Array:
        """Return the amount that is exceeded with this chance."""

    @abstractmethod
    def partial_moment(self, order: int, x: Any, level: Array, spread: Array) -> Array:
        """Return E[X**order; X <= x] for order 1 or 2, less a constant that keeps it accurate."""

    def limited_moment(self, order: int, x: Any, level: Array, spread: Array) -> Array:
        """Return E[min(X, x)**order], less the same constant."""
        capped = finite(x) ** order * self.sf(x, level, spread)
        return self.partial_moment(order, x, level, spread) + capped

    def log_sf(self, x: Any, level: Array, spread: Array) -> Array:
        """Return log P(X > x)."""
        return _log(self.sf(x, level, spread))


class _Normal(Family):
    @override
    def log_pdf(self, x: Any, level: Array, spread: Array) -> Array:
        return -0.5 * ((x - level) / spread) ** 2 - np.log(spread) - HALF_LOG_TWO_PI

    @override
    def sf(self, x: Any, level: Array, spread: Array) -> Array:
        return special.ndtr((level - x) / spread)

    @override
    def isf(self, chance: Any, level: Array, spread: Array) -> Array:
        return level - spread * special.ndtri(chance)

    @override
    def partial_moment(self, order: int, x: Any, level: Array, spread: Array) -> Array:
        edge = spread**2 * np.exp(self.log_pdf(x, level, spread))
        if order == 1:
            return -level * self.sf(x, level, spread) - edge
        return -(level**2 + spread**2) * self.sf(x, level, spread) - edge * (level + finite(x))


class _LogNormal(Family):
    @override
    def log_pdf(self, x: Any, level: Array, spread: Array) -> Array:
        logs = _log(x)
        return FAMILIES["normal"].log_pdf(logs, np.log(level), spread) - finite(logs)

    @override
    def sf(self, x: Any, level: Array, spread: Array) -> Array:
        return special.ndtr((np.log(level) - _log(x)) / spread)

    @override
    def isf(self, chance: Any, level: Array, spread: Array) -> Array:
        return level * np.exp(-spread * special.ndtri(chance))

    @override
    def partial_moment(self, order: int, x: Any, level: Array, spread: Array) -> Array:
        # Measuring from the top keeps high layers exact, unless the whole moment dwarfs them all.
        side = np.where(order * spread > 4, 1.0, -1.0)
        share = special.log_ndtr(side * ((_log(x) - np.log(level)) / spread - order * spread))
        with np.errstate(over="ignore"):
            return side * np.exp(order * np.log(level) + 0.5 * (order * spread) ** 2 + share)


class _Gamma(Family):
    @override
    def log_pdf(self, x: Any, level: Array, spread: Array) -> Array:
        inside = (x > 0) & (x < np.inf)
        x, rate = np.where(inside, x, 1.0), spread / level
        height = spread * np.log(rate) - special.gammaln(spread)
        return np.where(inside, height + (spread - 1) * np.log(x) - rate * x, -np.inf)

    @override
    def sf(self, x: Any, level: Array, spread: Array) -> Array:
        return special.gammaincc(spread, np.maximum(x, 0) * (spread / level))

    @override
    def isf(self, chance: Any, level: Array, spread: Array) -> Array:
        return special.gammainccinv(spread, chance) * level / spread

    @override
    def partial_moment(self, order: int, x: Any, level: Array, spread: Array) -> Array:
        whole = level if order == 1 else level**2 * (1 + 1 / spread)
        return -whole * special.gammaincc(spread + order, np.maximum(x, 0) * (spread / level))


FAMILIES: dict[str, Family] = {"normal": _Normal(), "lognormal": _LogNormal(), "gamma": _Gamma()}


def pareto_hazard(excess: Any, scale: Array, shape: Array) -> Array:
    """Return minus the log survival of a generalised Pareto with a positive shape."""
    return np.log1p(shape * excess / scale) / shape


def pareto_limited_moment(order: int, excess: Any, scale: Array, shape: Array) -> Array:
    """Return E[min(Y, excess)**order] for order 1 or 2. It may be infinite."""
    hazard = pareto_hazard(excess, scale, shape)

    def integral(rate: Array) -> Array:
        whole = np.where(rate < 0, 1 / np.maximum(-rate, 1e-300), np.inf)
        part = finite(hazard) * special.exprel(rate * finite(hazard))
        return np.where(np.isinf(hazard), whole, part)

    if order == 1:
        return scale * integral(shape - 1)
    return 2 * scale**2 / shape * (integral(2 * shape - 1) - finite(integral(shape - 1)))


def finite(x: Any) -> Array:
    """Put zero for infinity, in a factor that is multiplied by zero wherever it is infinite."""
    return np.where(np.isinf(x), 0.0, x)


def _log(x: Any) -> Array:
    with np.errstate(divide="ignore"):
        return np.log(np.maximum(x, 0.0))
