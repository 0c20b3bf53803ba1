"""The model's side of a table: its rows as sums of coefficients, and their intervals."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse, special

from claimzoo.credibility.baselines.standard_errors import bounds
from claimzoo.credibility.rating.premiums import combine
from claimzoo.credibility.rating.rater import Rater
from claimzoo.credibility.tariff.axes import Axis
from claimzoo.credibility.tariff.book import Book, Loading
from claimzoo.credibility.tariff.table import rows_as_risks
from claimzoo.inference.intervals import tails
from claimzoo.numerics.arrays import Array, chunks
from claimzoo.terms.base import FixedTerm, RandomTerm, Term
from claimzoo.terms.group import Group


class Piece(NamedTuple):
    """A term of one part, as it enters a table: with a sign, and some columns held `at` a value."""

    part: int
    term: Term | Loading
    sign: float = 1.0
    at: Mapping[str, Any] = {}


class Coding(NamedTuple):
    """Some rows' predictors: `known`, plus each part's matrix times its coefficients.

    A matrix has columns for the fixed coefficients, the effects, and a new level of each random
    term. `loading` is what the new levels' spread adds to the logarithm of the mean.
    """

    matrices: list[Any]
    known: Array
    loading: Array

    def take(self, rows: Array | list[int]) -> "Coding":
        """Return some of the rows."""
        return Coding([each[rows] for each in self.matrices], self.known[rows], self.loading[rows])

    def plus(self, other: "Coding", sign: float = 1.0) -> "Coding":
        """Add as many other rows."""
        matrices = [a + sign * b for a, b in zip(self.matrices, other.matrices, strict=True)]
        return Coding(
            matrices, self.known + sign * other.known, self.loading + sign * other.loading
        )


class Effects:
    """A fit's coefficients, ready to give any sum of its terms at any values of their columns."""

    def __init__(self, book: Book) -> None:
        self.raters, self._book = book.raters, book
        self._centres = [_centre(rater) for rater in self.raters]

    def coding(self, pieces: Sequence[Piece], frame: pd.DataFrame) -> Coding:
        """Return the sum of some pieces in each row of a frame that has their columns."""
        size = len(frame)
        matrices = [sparse.csr_array((size, len(each))) for each in self._centres]
        known, loading = np.zeros((2, size))
        for part, term, sign, at in pieces:
            rater, rows = self.raters[part], frame.assign(**at)[list(term.columns)]
            if isinstance(term, FixedTerm):
                matrices[part] += sign * self._fixed(part, term, rows)
            elif isinstance(term, RandomTerm):
                group, design = rater.problem.terms.index(term), sparse.csr_array(term.design(rows))
                start = rater.design.width + sum(map(len, rater.problem.terms[:group]))
                new = design[:, len(term) :].sum(axis=1)
                matrices[part] += self._placed(part, design[:, : len(term)], start)
                matrices[part] += self._placed(part, new[:, None], len(rater.mean_coef) + group)
                loading += _new_level_loading(rater, group, new)
            else:
                known += term.offset(rows)
        return Coding(matrices, known, loading)

    def of_table(self, pieces: Sequence[Piece], axes: Sequence[Axis]) -> Coding:
        """Return the sum of some pieces in every row of a table."""
        rows, frames = zip(*rows_as_risks(axes), strict=True)
        matrices, known, loading = zip(*(self.coding(pieces, each) for each in frames), strict=True)
        stacked = [sparse.vstack(each, "csr") for each in zip(*matrices, strict=True)]
        whole = Coding(stacked, np.concatenate(known), np.concatenate(loading))
        return whole.take(np.argsort(np.concatenate(rows)))

    def estimate(self, coding: Coding) -> Array:
        """Return each row's own estimate, before balancing."""
        parts = zip(coding.matrices, self._centres, strict=True)
        return coding.known + coding.loading + sum(matrix @ centre for matrix, centre in parts)

    def mean_relativities(self, coding: Coding, exposure: Array) -> Array:
        """Return the same with each row's uncertainty, which raises the mean in thin tails.

        That is measured against the table's average, since the base shares whatever they all have.
        """
        if self.raters[0].draws == 1 or self._book.is_additive:
            return self.estimate(coding)
        blocks = [[rater.fixed, *rater.effects] for rater in self.raters]

        def drawn(matrices: Sequence[Any]) -> Array:
            return np.sum([combine(*each) for each in zip(blocks, matrices, strict=True)], axis=0)

        shares = sparse.csr_array(exposure[None] / exposure.sum())
        average, found = drawn([shares @ each for each in coding.matrices]), np.empty(len(exposure))
        for some in chunks(len(found), len(average)):
            apart = drawn([each[some] for each in coding.matrices]) - average
            found[some] = special.logsumexp(apart, axis=0, b=1 / len(average))
        return found + average.mean() + coding.known + coding.loading

    def bounds(self, coding: Coding, centre: Array, interval: float, with_base: bool) -> Array:
        """Return the ``(2, row)`` ends of the intervals, on the link's scale."""
        if self.raters[0].draws == 1:
            return self._wald_bounds(coding, centre, interval, with_base)
        draws, rng, blocks = self.raters[0].draws, np.random.default_rng(0), []
        for rater in self.raters:
            population = zip(rater.sds, rater.even_population(draws, rng), strict=True)
            blocks.append([rater.fixed, *rater.effects, *(sd * each for sd, each in population)])
        base = np.sum([rater.base for rater in self.raters], axis=0)[:, None] * with_base
        ends = np.empty((2, len(centre)))
        for some in chunks(len(centre), draws):
            parts = zip(blocks, coding.matrices, strict=True)
            drawn = base + sum(combine(own, matrix[some]) for own, matrix in parts)
            ends[:, some] = np.quantile(drawn, tails(interval), axis=0)
        return ends + coding.known

    def _wald_bounds(
        self, coding: Coding, centre: Array, interval: float, with_base: bool
    ) -> Array:
        variance, unseen = np.zeros((2, len(centre)))
        for part, (rater, matrix) in enumerate(zip(self.raters, coding.matrices, strict=True)):
            design, wald = rater.design, rater.wald
            if with_base:
                variance += rater.loading_variance(np.array(rater.usual_weight))
            if with_base and design.intercept:
                matrix = matrix + self._placed(part, np.r_[1.0, -design.mean][None], 0)
            variance += wald.of_combinations(matrix[:, : len(wald.coef)])
            unseen += matrix[:, len(wald.coef) :].power(2) @ wald.sds**2
            # A variance at its boundary gives effects of zero, and no measure of their error.
            at_boundary = np.isnan(wald.of_log_sds)
            flags = np.r_[rater.problem.portfolio.by_effect(at_boundary), at_boundary]
            variance[abs(matrix[:, design.width :]) @ flags > 0] = np.nan
        is_skewed = not self._book.is_additive
        ends = bounds(centre - is_skewed * unseen / 2, variance + unseen, interval)
        return np.where(variance + unseen == 0, centre, ends)

    def _fixed(self, part: int, term: FixedTerm, rows: pd.DataFrame) -> Any:
        design, blocks = self.raters[part].design, []
        for some in chunks(len(rows), design.width):
            # The design needs every covariate, so the others are those of any training row.
            others = term.patterns.iloc[np.zeros(len(rows[some]), dtype=int)]
            whole = others.reset_index(drop=True).assign(**rows[some].reset_index(drop=True))
            raw = design.uncentred(design.matrix(whole))[:, term.place]
            # Centring leaves rounding error where a column is zero.
            is_zero = np.abs(raw) <= 1e-13 * np.abs(design.mean[term.place])
            blocks.append(sparse.csr_array(np.where(is_zero, 0.0, raw)))
        return self._placed(part, sparse.vstack(blocks), design.intercept + term.place.start)

    def _placed(self, part: int, block: Any, start: int) -> Any:
        """Return a block of columns in its place among all of a part's."""
        block = sparse.csr_array(block)
        shape = block.shape[0], len(self._centres[part])
        return sparse.csr_array((block.data, block.indices + start, block.indptr), shape)


def _centre(rater: Rater) -> Array:
    """Return each coefficient's mean; for a group's level, the effect of its mean relativity."""
    centres = [rater.fixed.mean(axis=0)]
    for term, draws in zip(rater.problem.terms, rater.effects, strict=True):
        is_log = type(term) is Group and not rater.problem.is_linear
        for some in chunks(draws.shape[1], rater.draws):
            own = draws[:, some]
            centres.append(np.log(np.exp(own).mean(axis=0)) if is_log else own.mean(axis=0))
    return np.concatenate([*centres, np.zeros(len(rater.effects))])


def _new_level_loading(rater: Rater, group: int, multipliers: Array) -> Array | float:
    if not multipliers.any():
        return 0.0
    squares, which = np.unique(multipliers**2, return_inverse=True)
    drawn = rater.mean_effect(group) * squares
    return special.logsumexp(drawn, axis=0, b=1 / rater.draws)[which]
