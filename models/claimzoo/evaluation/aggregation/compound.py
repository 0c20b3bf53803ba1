"""The distribution of a random sum of claims, by the fast Fourier transform.

Each claim is moved to the two nearest grid points so that its mean is kept. The transform is
circular, so totals beyond the grid would wrap round to its start; exponential tilting damps
them. Means and variances come from closed forms, so a heavy tail need not fit on the grid.
See Grübel and Hermesmeier (1999), and Embrechts and Frei (2009).
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from scipy import fft

from claimzoo.inference.severity import ClaimSizes, finite
from claimzoo.numerics.arrays import Array, Integers, Vector, chunks, floats, integers
from claimzoo.numerics.jit import kernel

TILT = 12.0
_NEGLIGIBLE = 1e-17


class Terms(NamedTuple):
    """What is paid, of each claim that reaches `above` and then of their sum."""

    above: float
    deductible: float
    limit: float
    aggregate_deductible: float
    aggregate_limit: float

    def paid(self, total: Array) -> Array:
        """Apply the aggregate terms."""
        return np.clip(total - self.aggregate_deductible, 0, self.aggregate_limit)

    @property
    def exhaustion(self) -> float:
        """The largest total at which the aggregate terms change what is paid."""
        return self.aggregate_deductible + float(finite(self.aggregate_limit))


class Grid(NamedTuple):
    """Evenly spaced totals from zero."""

    step: float
    points: int

    @property
    def totals(self) -> Array:
        """The amounts."""
        return self.step * np.arange(self.points)


class Solution(NamedTuple):
    """What is paid. `cdf` averages the draws; the other arrays have a row for each draw."""

    grid: Grid
    cdf: Array  # at the grid's totals, before the aggregate terms
    mean: Array
    variance: Array
    var: Array  # by level; infinite where the grid is too short
    tvar: Array
    curves: Array  # the cdf at `curve_points`


@dataclass(frozen=True, eq=False)
class Compound:
    """Draws of a count distribution and a claim distribution, side by side."""

    counts: Array  # rising, equally likely totals: a row per draw, or one row for all
    severity: ClaimSizes  # likewise
    terms: Terms

    def __len__(self) -> int:
        return max(len(self.counts), len(self.severity))

    def __getitem__(self, draws: Array | slice) -> Self:
        counts = self.counts[draws] if len(self.counts) > 1 else self.counts
        severity = self.severity[draws] if len(self.severity) > 1 else self.severity
        return replace(self, counts=counts, severity=severity)

    def claim_moments(self, cap: float = np.inf) -> tuple[Array, Array]:
        """Return the mean and mean square of the payment on one claim, under a further cap."""
        above, deductible, limit = self.terms[:3]
        layer = deductible, deductible + min(limit, cap), above
        return self.severity.layer(*layer)[:, 0], self.severity.layer_square(*layer)[:, 0]

    def solve(self, grid: Grid, levels: Sequence[float]) -> Solution:
        """Return the distribution on a grid, a few draws at a time."""
        cdf, parts = np.zeros(grid.points), []
        for some in chunks(len(self), grid.points, budget=500_000):
            cdfs, mean, square = self[some]._transform(grid)
            mean, square = _paid_moments(cdfs, grid, self.terms, mean, square)
            var, tvar = tail_figures(cdfs, grid, self.terms, mean, levels)
            cdf += cdfs.sum(axis=0) / len(self)
            variance = np.maximum(square - finite(mean) ** 2, 0)
            parts.append((mean, variance, var, tvar, cdfs[:, curve_points(grid)]))
        return Solution(grid, cdf, *map(np.concatenate, zip(*parts, strict=True)))

    def _transform(self, grid: Grid) -> tuple[Array, Array, Array]:
        """Return each draw's cdf, mean and mean square of the total."""
        above, deductible, limit = self.terms[:3]
        cells = grid.points if limit >= grid.step * grid.points else math.ceil(limit / grid.step)
        edges = np.minimum(grid.step * np.arange(cells + 1), limit)
        survival = self.severity.layers(deductible + edges, above) / grid.step
        # Claims beyond the grid are left out: they cannot be part of a total that is on it.
        masses = -np.diff(survival, prepend=1.0, append=0.0)[:, : grid.points]
        tilt = np.exp(-TILT * np.arange(grid.points) / grid.points)
        spectra = fft.rfft(masses * tilt[: masses.shape[1]], grid.points)
        compounded = np.empty((len(self), spectra.shape[1]), dtype=complex)
        for draw, out in enumerate(compounded):
            counts, times = np.unique(self.counts[draw % len(self.counts)], return_counts=True)
            chances = floats(times / times.sum())
            _generating(spectra[draw % len(spectra)], integers(counts), chances, out)
        cdfs = np.cumsum(fft.irfft(compounded, grid.points) / tilt, axis=1)
        if np.isnan(cdfs).any():
            raise FloatingPointError("Some draws of the claim size overflow. Give a limit.")
        cdfs = np.clip(np.maximum.accumulate(cdfs, axis=1), 0, 1)

        mean, square = self.claim_moments()
        if self.terms.aggregate_deductible:
            # What the grid shows is later taken from this, so both must be of the same claims.
            on_grid = grid.step**2 * survival @ (2 * np.arange(cells) + 1)
            square = square + on_grid - self.claim_moments(edges[-1])[1]
        claims = self.counts.mean(axis=1)
        pairs = (self.counts * (self.counts - 1.0)).mean(axis=1)
        square = _times(claims, square) + _times(pairs, mean**2)
        return cdfs, _times(claims, mean), square


def curve_points(grid: Grid) -> Array:
    """Return the positions at which each draw's distribution is kept for the picture."""
    spaced = np.r_[np.geomspace(1, grid.points, 200) - 1, np.linspace(0, grid.points - 1, 300)]
    return np.unique(spaced.astype(int))


def tail_figures(
    cdfs: Array, grid: Grid, terms: Terms, mean: Array, levels: Sequence[float]
) -> tuple[Array, Array]:
    """Return VaR and TVaR of what is paid, by row of `cdfs` and by level."""
    paid = terms.paid(np.append(grid.totals, np.inf))
    limited = np.cumsum((1 - cdfs[:, :-1]) * np.diff(paid[:-1]), axis=1)
    limited = np.c_[np.zeros(len(cdfs)), limited, finite(mean)]
    at = np.array([np.searchsorted(cdf, np.subtract(levels, 1e-12)) for cdf in cdfs])
    excess = np.maximum(mean[:, None] - np.take_along_axis(limited, at, axis=1), 0)
    return paid[at], paid[at] + excess / (1 - np.array(levels))


def _paid_moments(
    cdfs: Array, grid: Grid, terms: Terms, mean: Array, square: Array
) -> tuple[Array, Array]:
    def between(low: float, high: float) -> tuple[Array, Array]:
        part = np.clip(grid.totals, low, high) - low
        survival = 1 - cdfs[:, :-1]
        return survival @ np.diff(part), survival @ np.diff(part**2)

    retention = terms.aggregate_deductible
    if terms.aggregate_limit < np.inf:
        return between(retention, terms.exhaustion)
    if not retention:
        return mean, square
    kept, kept_square = between(0, retention)
    excess = np.maximum(mean - kept, 0)
    return excess, square - kept_square - 2 * retention * finite(excess)


def _times(count: Array, moment: Array) -> Array:
    """Multiply, where no claims cost nothing even if one claim's moment is infinite."""
    return count * np.where(count > 0, moment, 0.0)


@kernel
def _generating(spectrum: Array, counts: Integers, chances: Vector, out: Array) -> None:
    """Write the count's probability generating function at each point of the spectrum."""
    for i in range(spectrum.size):
        power, total, reached = 1.0 + 0.0j, 0.0j, 0
        for j in range(counts.size):
            gap, factor = counts[j] - reached, spectrum[i]
            while gap:
                if gap & 1:
                    power *= factor
                gap >>= 1
                if gap:
                    factor *= factor
            reached = counts[j]
            if abs(power.real) + abs(power.imag) < _NEGLIGIBLE:
                break
            total += chances[j] * power
        out[i] = total
