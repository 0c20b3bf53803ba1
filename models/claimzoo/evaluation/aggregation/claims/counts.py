"""The distribution of a scenario's number of claims, in the form that the transform needs.

A compound sum's transform is the count's generating function at the claim's. For whole counts that
is a polynomial. For a Poisson count whose rate lies on a lattice it is a polynomial too, in the
transform of the claims that one step of rate brings, so one loop serves both.
"""

from typing import NamedTuple, Self

import numpy as np

from claimzoo.numerics.arrays import Array, Integers, Vector, floats, integers
from claimzoo.numerics.jit import kernel

_LOG_NEGLIGIBLE = -40.0
_AT_ONCE = 64


class Count(NamedTuple):
    """Whole counts with their chances or, if `step` is not zero, the rates of a Poisson count."""

    places: Array
    chances: Array
    origin: float = 0.0
    step: float = 0.0

    @classmethod
    def of_counts(cls, counts: Array) -> Self:
        """Return the distribution of equally likely counts."""
        places, times = np.unique(counts, return_counts=True)
        return cls(integers(places), floats(times / times.sum()))

    @classmethod
    def of_rates(cls, rates: Array) -> Self:
        """Put equally likely rates on a lattice, keeping their mean and variance."""
        low, mean, sd = rates.min(), rates.mean(), rates.std()
        if sd <= 1e-9 * mean:
            return cls(integers([0]), floats([1.0]), float(mean), 1.0)
        # The Poisson's own noise smooths over steps that are a fraction of it.
        step = min(sd / 3, 0.25 * np.sqrt(max(np.median(rates), 0.01)))
        part, below = np.modf((rates - low) / step)
        places, which = np.unique(np.r_[below, below + 1], return_inverse=True)
        chances = np.bincount(which, np.r_[1 - part, part]) / len(rates)
        shrink = sd / np.sqrt(sd**2 + step**2 * np.mean(part * (1 - part)))
        return cls(integers(places), floats(chances), mean + shrink * (low - mean), shrink * step)

    @property
    def values(self) -> Array:
        """The counts, or the rates."""
        return self.origin + (self.step or 1.0) * self.places

    @property
    def moments(self) -> tuple[float, float]:
        """The mean of N, and of N (N - 1)."""
        values = self.values
        pairs = values * (values - (self.step == 0))
        return float(self.chances @ values), float(self.chances @ pairs)

    def high(self, level: float) -> float:
        """Return roughly the count's quantile at a high level."""
        value = self.values.take(np.searchsorted(self.chances.cumsum(), level), mode="clip")
        return float(value + 2 * np.sqrt(value) * (self.step > 0))

    def draw(self, size: int, rng: np.random.Generator) -> Array:
        """Return random counts."""
        at = np.searchsorted(self.chances.cumsum(), rng.random(size))
        values = self.values.take(at, mode="clip")
        return rng.poisson(values) if self.step else values.astype(np.int64)

    def add_compounded(self, spectrum: Array, weight: float, out: Array) -> None:
        """Add the transform of the sum of this many claims, given that of one claim."""
        _generating(spectrum, self.places, weight * self.chances, self.origin, self.step, out)


@kernel
def _generating(
    spectrum: Array, places: Integers, chances: Vector, origin: float, step: float, out: Array
) -> None:
    # Real and imaginary parts lie apart, a block at a time, so that the loops are vectorised.
    power, unit, factor, total = np.empty((4, 2, _AT_ONCE))
    where, start = np.empty(_AT_ONCE, np.int64), 0
    while start < spectrum.size:
        size = 0
        while size < _AT_ONCE and start < spectrum.size:
            one, first = spectrum[start], 1.0 + 0.0j
            if origin * (one.real - 1) > _LOG_NEGLIGIBLE:
                if step:
                    first, one = np.exp(origin * (one - 1)), np.exp(step * (one - 1))
                power[0, size], power[1, size] = first.real, first.imag
                unit[0, size], unit[1, size] = one.real, one.imag
                where[size] = start
                size += 1
            start += 1
        total[:], reached = 0.0, 0
        for j in range(places.size):
            gap, reached, left = places[j] - reached, places[j], size
            if gap == 1:
                left = _multiply(power, unit, size)
            elif gap:
                factor[:] = unit
                while gap:
                    if gap & 1:
                        left = _multiply(power, factor, size)
                    gap >>= 1
                    _multiply(factor, factor, size)
            if not left:
                break
            for i in range(size):
                total[0, i] += chances[j] * power[0, i]
                total[1, i] += chances[j] * power[1, i]
        for i in range(size):
            out[where[i]] += complex(total[0, i], total[1, i])


@kernel
def _multiply(into: Array, by: Array, size: int) -> int:
    """Multiply complex numbers in place, and return how many are not negligible."""
    left = 0
    for i in range(size):
        real = into[0, i] * by[0, i] - into[1, i] * by[1, i]
        imaginary = into[0, i] * by[1, i] + into[1, i] * by[0, i]
        matters = abs(real) + abs(imaginary) > 1e-17
        into[0, i], into[1, i] = real * matters, imaginary * matters
        left += matters
    return left
