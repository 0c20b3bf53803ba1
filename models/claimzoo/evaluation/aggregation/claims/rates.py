"""How many claims come under each draw of a frequency fit, and on which rows they fall.

Given their rates the rows are Poisson, and a sum of compound Poissons is one compound Poisson whose
claim is from each row in proportion to its rate. So only the rates are simulated, with everything
that rows share. Simulations with much the same mix of rows form a stratum, which has one mix and
many total rates. Each total weighs the rows by their cost, so that what is left of the mix's
variation within a stratum still reaches the variance of the loss.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from claimzoo.errors import require_whole
from claimzoo.evaluation.aggregation.claims.counts import Count
from claimzoo.inference.fit import Fit
from claimzoo.inference.frequency import RowRates
from claimzoo.numerics.arrays import Array, chunks
from claimzoo.tables.cells import cell_codes, first_rows

_CELLS_AT_ONCE = 5_000_000
_CELLS_IN_ALL = 50_000_000
_SIMULATIONS = (2_000, 400_000)
# With fewer simulations than this, one draw's own say little about its tail.
_FEW = 500
_LARGE_COUNT = 50
_POOLED = 2_000
# So many negative binomial rows keep a gamma factor of their own, and the rest share one.
_OWN_FACTORS = 24
# Strata are added until the average claim's cost varies by this share within each.
_MIX_SCATTER = 0.02
_MOST_STRATA = 3_200


class Strata(NamedTuple):
    """One draw's strata: their chances, each row's share of their claims, and their totals."""

    chances: Array
    shares: Array  # (strata, rows)
    totals: list[Array]  # equally likely rates, or counts


class Simulated(NamedTuple):
    """How much was simulated, and the noise that this leaves."""

    simulations: int  # in all; 0 if the counts needed none
    own: int  # the simulations behind each draw's own mean; 0 if its noise has been taken out
    error: float  # the relative standard error that simulation leaves in the mean
    noise: float  # the variance that it adds to the draws' mean counts


class _Batch(NamedTuple):
    """Simulated rates: a row's is its base times the factor of its block."""

    base: Array
    block: Array
    factors: Array  # (simulations, blocks)


class Frequency:
    """A fit's claims in some rows, under about `draws` of its draws."""

    def __init__(
        self,
        fit: Fit,
        new: pd.DataFrame,
        draws: int,
        simulations: int | None,
        rng: np.random.Generator,
    ) -> None:
        self.fit, self.new, self.rng, self.formula = fit, new, rng, fit._row_rates(new)
        self.draws = fit._spaced_draws(min(draws, fit._draws))
        cells, is_random = len(new), True
        self.has_rates = True
        if (formula := self.formula) is not None:
            effects = formula.new_effects
            keys = [
                k for each in effects for k in (each.level, each.multiplier * (each.level >= 0))
            ]
            self._block = cell_codes(keys, len(new))
            self._firsts = first_rows(self._block)
            cells, is_random = len(self._firsts), bool(effects or formula.dispersion.any())
        elif fit._simulate_rates(new, self.draws[:1], 0) is None:
            self.has_rates, self.fit = False, fit.thin(draws)
            self.draws = np.arange(self.fit._draws)
        if simulations is None:  # as many as take a few seconds
            simulations = int(np.clip(_CELLS_IN_ALL // cells, *_SIMULATIONS))
        require_whole("simulations", simulations)
        self.each = max(2, simulations // len(self.draws)) if is_random else 1

    def __len__(self) -> int:
        return len(self.draws)

    def survey(self, cost: Array) -> tuple[int, float, float]:
        """Return how many strata are needed, and a typical draw's claims and their relative sd."""
        if not self.has_rates:
            totals = self.fit.simulate(self.new, of="count", draws=20, seed=0).sum("row")
            return 1, float(totals.mean()), 0.0
        found, each = [], min(self.each, 200, max(2, _CELLS_AT_ONCE // (10 * len(self.new))))
        for batches in self._batches(np.unique(self.draws[:: 1 + len(self) // 5]), each, cost):
            claims, costs = np.hstack([_sums(batch, cost) for batch in batches])
            mix = _relative_sd(costs[claims > 0] / claims[claims > 0])
            found.append((mix, claims.mean(), _relative_sd(costs)))
        mix, claims, scatter = np.median(found, axis=0)
        most = min(32, max(_MOST_STRATA // len(self), 2), max(self.each // 50, 1))
        return int(np.clip(np.ceil(mix / _MIX_SCATTER), 1, most)), claims, scatter

    def strata(self, cost: Array, size: int) -> Iterator[Strata]:
        """Yield each draw's strata, given the mean cost of a claim in each row."""
        if not self.has_rates:
            yield from self._of_counts()
            return
        for batches in self._batches(self.draws, self.each, cost):
            yield _stratified(batches, cost, size)

    def counts(self, totals: list[list[Array]], shock: float) -> tuple[list[Count], Simulated]:
        """Return the count of each draw and stratum, under a shock with this log sd."""
        joined = np.array([np.concatenate(each) for each in totals])
        each, own = self.each, 0 if self._is_balanced(self.each) else self.each
        variance = joined.var(axis=1, ddof=1).mean() if own > 1 else 0.0
        error = np.sqrt(variance / joined.size) / max(joined.mean(), 1e-300)
        flat = [sample for samples in totals for sample in samples]
        is_large = len(flat) == len(joined) > 1 and joined.min() >= _LARGE_COUNT
        if 1 < own < _FEW and is_large:
            flat, own = list(_pooled(joined)), 0
        noise = variance / own if own and len(joined) > 1 else 0.0
        simulations = joined.size if each > 1 else 0
        simulated = Simulated(simulations, own * (each > 1), float(error), float(noise))
        return [self._count(sample, shock) for sample in flat], simulated

    def _count(self, sample: Array, shock: float) -> Count:
        sample = sample if sample.size else np.zeros(1)
        if shock:
            sample = np.tile(sample, -(-max(_POOLED, 100_000 // len(self)) // len(sample)))
            factors = np.exp(shock * _even_normals(len(sample), self.rng))
            sample = sample * factors * (sample.sum() / max(sample @ factors, 1e-300))
        if self.has_rates:
            return Count.of_rates(sample)
        return Count.of_counts(np.floor(sample + self.rng.random(len(sample))))

    def _is_balanced(self, size: int) -> bool:
        """Return whether a draw's simulations are enough to be scaled to their known mean."""
        return self.formula is not None and size >= _FEW

    def _batches(self, draws: Array, each: int, cost: Array) -> Iterator[Iterable[_Batch]]:
        """Yield each draw's simulations, in batches that fit in memory."""
        rows = len(self.new)
        if self.formula is not None:
            for some in chunks(len(draws), rows, _CELLS_AT_ONCE // 2):
                known = _checked(self.formula.known(draws[some]))
                for draw, base in zip(draws[some], known, strict=True):
                    yield self._by_formula(self.formula, draw, base, each, cost)
            return

        def simulate(draw_of: Array) -> Array:
            return _checked(self.fit._simulate_rates(self.new, draw_of, self._seed()))

        alone = np.ones(rows), np.arange(rows)
        for some in chunks(len(draws), each * rows, _CELLS_AT_ONCE):
            if each * rows > _CELLS_AT_ONCE:
                pieces = (draws[some].repeat(size) for size in _sizes(each, rows))
                yield (_Batch(*alone, simulate(draw_of)) for draw_of in pieces)
            else:
                for rates in simulate(draws[some].repeat(each)).reshape(-1, each, rows):
                    yield [_Batch(*alone, rates)]

    def _by_formula(
        self, formula: RowRates, draw: int, base: Array, each: int, cost: Array
    ) -> Iterator[_Batch]:
        block, firsts, rng = self._block, self._firsts, self.rng
        if dispersion := formula.dispersion[draw]:
            costs, kept = base * cost, min(_OWN_FACTORS, len(base))
            own, block = np.argpartition(costs, -kept)[-kept:], block.copy()
            block[own], firsts = len(firsts) + np.arange(kept), np.r_[firsts, own]
            # A sum of many small gammas is close to the gamma with its mean and variance.
            sums, squares = (np.bincount(block, costs**power) for power in (1, 2))
            shape = np.divide(sums**2, squares, np.ones(len(sums)), where=squares > 0) / dispersion
        for size in _sizes(each, len(firsts)):
            logs, variances = np.zeros((size, len(firsts))), np.zeros(len(firsts))
            for level, multiplier, sds in formula.new_effects:
                sd = sds[draw] * multiplier[firsts] * (level[firsts] >= 0)
                normals = rng.standard_normal((size, level[firsts].max() + 1))
                if normals.shape[1] <= _OWN_FACTORS:
                    normals = np.array([_even_normals(size, rng) for _ in normals.T]).T
                logs += sd * normals[:, level[firsts]]
                variances += sd**2
            factors = np.exp(logs)
            if dispersion:
                factors *= rng.gamma(shape, 1 / shape, factors.shape)
            if self._is_balanced(size):
                factors *= np.exp(variances / 2) / np.maximum(factors.mean(axis=0), 1e-300)
            yield _Batch(base, block, _checked(factors))

    def _of_counts(self) -> Iterator[Strata]:
        """Yield the strata of a fit that gives only whole counts: one, with one mix for all."""
        pieces, shares = [], np.zeros(len(self.new))
        # Rows share states and group effects, so the work is cut by simulation and never by row.
        for size in _sizes(self.each, len(self) * len(self.new)):
            drawn = self.fit.simulate(
                self.new, of="count", draws=len(self) * size, seed=self._seed()
            )
            counts = _checked(drawn.to_numpy()).reshape(len(self), size, -1)
            pieces.append(counts.sum(axis=-1))
            shares += counts.sum(axis=(0, 1))
        shares /= max(shares.sum(), 1.0)
        for totals in np.hstack(pieces):
            yield Strata(np.ones(1), shares[None], [totals])

    def _seed(self) -> int:
        return int(self.rng.integers(2**31))


def _sizes(simulations: int, cells: int) -> list[int]:
    """Cut simulations into batches of much the same size."""
    batches = min(simulations, -(-simulations * cells // _CELLS_AT_ONCE))
    return np.diff(np.arange(batches + 1) * simulations // batches).tolist()


def _checked(values: Array | None) -> Array:
    if values is None or not np.isfinite(values.sum()):
        raise ValueError("frequency_fit gives no finite count for some rows of new.")
    return values


def _even_normals(size: int, rng: np.random.Generator) -> Array:
    """Return one standard normal value from each of `size` equally likely ranges."""
    return special.ndtri((rng.permutation(size) + rng.random(size)) / size)


def _relative_sd(values: Array) -> float:
    return float(values.std() / values.mean()) if values.any() else 0.0


def _sums(batch: _Batch, cost: Array) -> Array:
    """Return each simulation's total rate, and its expected cost."""
    base, block, factors = batch
    if factors.shape[1] == 1:
        return np.outer([base.sum(), base @ cost], factors)
    return np.array([np.bincount(block, base), np.bincount(block, base * cost)]) @ factors.T


def _stratified(batches: Iterable[_Batch], cost: Array, size: int) -> Strata:
    """Sort simulations into strata by the cost of their average claim."""
    rates, found, cuts = np.zeros((size, len(cost))), [], None
    for batch in batches:
        claims, costs = _sums(batch, cost)
        average = costs / np.maximum(claims, 1e-300)
        if cuts is None:
            # Even steps of a normal score, so that the rare mixes have strata of their own.
            reach = np.log(size)
            cuts = np.quantile(average, special.ndtr(np.linspace(-reach, reach, size + 1)[1:-1]))
        stratum = np.searchsorted(cuts, average)
        sums = (stratum == np.arange(size)[:, None]) @ batch.factors
        rates += batch.base * (sums if sums.shape[1] == 1 else sums[:, batch.block])
        found.append((stratum, costs))
    stratum, costs = map(np.concatenate, zip(*found, strict=True))
    rates /= np.maximum(rates.sum(axis=1, keepdims=True), 1e-300)
    totals = [costs[stratum == at] / max(share @ cost, 1e-300) for at, share in enumerate(rates)]
    return Strata(np.bincount(stratum, minlength=size) / len(stratum), rates, totals)


def _pooled(totals: Array) -> Array:
    """Give every draw the process noise of all, in proportion to the root of its own mean.

    A large portfolio affords few simulations per draw, but its counts have much the same shape
    in each. The draws' means are shrunk by the part of their scatter that is only that noise.
    """
    each, means = totals.shape[1], totals.mean(axis=1, keepdims=True)
    noise = np.sort((totals - means) / np.sqrt(means * (1 - 1 / each)), axis=None)
    if noise.size > _POOLED:
        noise = np.array([part.mean() for part in np.array_split(noise, _POOLED)])
        noise -= noise.mean()
    real = 1 - totals.var(axis=1, ddof=1).mean() / each / max(means.var(), 1e-300)
    means = means.mean() + np.sqrt(max(real, 0.0)) * (means - means.mean())
    return np.maximum(means + np.sqrt(means) * noise, 0)
