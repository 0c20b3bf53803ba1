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

from claimzoo.evaluation.aggregation.claims.counts import Count
from claimzoo.inference.severity import ClaimSizes, finite
from claimzoo.numerics.arrays import Array, chunks

TILT = 12.0
_AT_ONCE = 250_000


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

    def exhausted(self, terms: Terms) -> float:
        """Return the chance that the aggregate limit is used up."""
        if terms.aggregate_limit == np.inf:
            return 0.0
        return float(1 - self.cdf[self.grid.totals < (1 - 1e-9) * terms.exhaustion][-1])


@dataclass(frozen=True, eq=False)
class Compound:
    """Scenarios of a count and a claim, side by side. A draw is a mixture of its scenarios."""

    weights: Array  # (draws, scenarios of a draw)
    counts: Sequence[Count]  # by scenario
    severity: ClaimSizes  # by scenario, or one for all
    terms: Terms

    def __len__(self) -> int:
        return len(self.weights)

    def __getitem__(self, draws: Array | slice) -> Self:
        chosen = np.arange(self.weights.size).reshape(self.weights.shape)[draws].ravel()
        counts, severity = [self.counts[at] for at in chosen.tolist()], self._claims(chosen)
        return replace(self, weights=self.weights[draws], counts=counts, severity=severity)

    @property
    def expected_claims(self) -> float:
        """The mean count."""
        return float(self.weights.ravel() @ [each.moments[0] for each in self.counts]) / len(self)

    def claim_moments(self, cap: float = np.inf) -> tuple[Array, Array]:
        """Return the mean and mean square of the payment on one claim, under a further cap."""
        above, deductible, limit = self.terms[:3]
        layer = deductible, deductible + min(limit, cap), above
        return self.severity.layer(*layer)[:, 0], self.severity.layer_square(*layer)[:, 0]

    def solve(self, grid: Grid, levels: Sequence[float]) -> Solution:
        """Return the distribution on a grid, a few draws at a time."""
        cdf, parts = np.zeros(grid.points), []
        for some in chunks(len(self), grid.points, _AT_ONCE):
            cdfs, mean, square = self[some]._transform(grid)
            mean, square = _paid_moments(cdfs, grid, self.terms, mean, square)
            var, tvar = tail_figures(cdfs, grid, self.terms, mean, levels)
            cdf += cdfs.sum(axis=0) / len(self)
            variance = np.maximum(square - finite(mean) ** 2, 0)
            parts.append((mean, variance, var, tvar, cdfs[:, curve_points(grid)]))
        return Solution(grid, cdf, *map(np.concatenate, zip(*parts, strict=True)))

    def _claims(self, scenarios: Array | slice) -> ClaimSizes:
        return self.severity[scenarios] if len(self.severity) > 1 else self.severity

    def _transform(self, grid: Grid) -> tuple[Array, Array, Array]:
        """Return each draw's cdf, mean and mean square of the total."""
        above, deductible, limit = self.terms[:3]
        cells = grid.points if limit >= grid.step * grid.points else math.ceil(limit / grid.step)
        edges = np.minimum(grid.step * np.arange(cells + 1), limit)
        tilt = np.exp(-TILT * np.arange(grid.points) / grid.points)
        compounded = np.zeros((len(self), grid.points // 2 + 1), dtype=complex)
        weights, on_grid = self.weights.ravel(), np.empty(self.weights.size)
        for some in chunks(len(weights), grid.points, _AT_ONCE):
            integrals = self._claims(some).layers(deductible + edges, above)
            on_grid[some] = integrals @ (grid.step * (2 * np.arange(cells) + 1))
            # Claims beyond the grid are left out: they cannot be part of a total that is on it.
            masses = np.diff(integrals, prepend=grid.step, append=0.0)[:, : grid.points]
            masses *= tilt[: masses.shape[1]] / -grid.step
            spectra = fft.rfft(masses, grid.points)
            for at in np.flatnonzero(weights[some]).tolist():
                scenario = some.start + at
                out = compounded[scenario // self.weights.shape[1]]
                self.counts[scenario].add_compounded(
                    spectra[at % len(spectra)], weights[scenario], out
                )
        if np.isnan(on_grid).any():
            raise FloatingPointError("Some draws of the claim size overflow. Give a limit.")
        cdfs = np.cumsum(fft.irfft(compounded, grid.points) / tilt, axis=1)
        cdfs = np.clip(np.maximum.accumulate(cdfs, axis=1), 0, 1)

        mean, square = self.claim_moments()
        if self.terms.aggregate_deductible:
            # What the grid shows is later taken from this, so both must be of the same claims.
            square = square + on_grid - self.claim_moments(edges[-1])[1]
        claims, pairs = weights * np.transpose([each.moments for each in self.counts])
        moments = _times(claims, mean), _times(claims, square) + _times(pairs, mean**2)
        mean, square = (each.reshape(len(self), -1).sum(axis=1) for each in moments)
        cdfs[mean == 0] = 1.0  # and not within rounding of it
        return cdfs, mean, square


def curve_points(grid: Grid) -> Array:
    """Return the positions at which each draw's distribution is kept for the picture."""
    spaced = np.r_[np.geomspace(1, grid.points, 200) - 1, np.linspace(0, grid.points - 1, 300)]
    return np.unique(spaced.astype(int))


def tail_figures(
    cdfs: Array, grid: Grid, terms: Terms, mean: Array, levels: Sequence[float] | Array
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
