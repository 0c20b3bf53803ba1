"""The table of `relativities`: a base and a row for each coefficient, of one model or of two."""

from collections.abc import Sequence
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from claimzoo.credibility.baselines.standard_errors import bounds
from claimzoo.credibility.cells.collapsing import is_cells
from claimzoo.credibility.rating.balancing import balanced
from claimzoo.credibility.rating.premiums import combine
from claimzoo.credibility.rating.rater import Rater
from claimzoo.errors import DataWarning, warn
from claimzoo.inference.intervals import tails
from claimzoo.numerics.arrays import Array, chunks
from claimzoo.responses.reader import Rows
from claimzoo.terms.base import TariffRows
from claimzoo.terms.linked.base import LinkedTerm

BASE = ("(base)", "")
# The volume of a row without a claim, as a share of one with claims: enough to price its level.
_CLAIM_FREE = 1e-4


class Relativities:
    """The rows of a tariff. A risk's linear predictor is the sum of those that apply to it.

    A level that several terms or parts have is one row, which holds all of them.
    """

    def __init__(self, raters: Sequence[Rater], table: pd.DataFrame) -> None:
        risks, volume = _risks(raters, table)
        self._parts = [(rater, _of_unit_volume(rater, risks)) for rater in raters]
        readers = [rater.problem.reader for rater in raters]
        terms = [[*r.fixed_terms, *r.response.rhs.known, *r.random_terms] for r in readers]
        layouts = [[term.tariff_rows(risks, volume) for term in part] for part in terms]
        earlier = {rows.factor: rows.levels for rows in layouts[0]}
        for at, (rows, term) in enumerate(zip(layouts[-1], terms[-1], strict=True)):
            # Bands that differ between the parts cannot share rows.
            if (
                isinstance(term, LinkedTerm)
                and earlier.get(rows.factor, rows.levels) != rows.levels
            ):
                layouts[-1][at] = rows._replace(factor=f"{rows.factor}, severity")
        pairs = zip(chain(*layouts), chain(*terms), strict=True)
        self.terms = {rows.factor: term for rows, term in pairs if not rows.known}
        base = TariffRows(BASE[0], [BASE[1]], raters[0].problem.portfolio.weight.sum(), None)
        every = pd.concat(map(_labels, [base, *chain(*layouts)]))
        labels = every[~every.index.duplicated()]
        labels = labels.iloc[labels.groupby(level=0, sort=False).ngroup().argsort(kind="stable")]
        merging = sparse.eye_array(len(labels), format="csr")[labels.index.get_indexer(every.index)]
        ends = np.cumsum([1, *(sum(len(rows.levels) for rows in part) for part in layouts)])
        self._codings = [
            sparse.csr_array(merging[start:stop].T @ _coding(part))
            for start, stop, part in zip(ends, ends[1:], layouts, strict=False)
        ]
        self._known = merging.T @ every["known"].to_numpy()
        is_base = sum(abs(coding).sum(axis=1) for coding in self._codings) + self._known == 0
        self._labels = labels.assign(base=is_base)[["base", "exposure"]]
        values = balanced(self._parts, volume.clip(_CLAIM_FREE * volume[volume > 0].min()))
        coded = zip(self._codings, values.parts, strict=True)
        self._values = np.sum([coding @ each for coding, each in coded], axis=0)
        self._values[0] = values.base

    def table(self, interval: float) -> pd.DataFrame:
        """Return the multipliers or, for an identity link, the amounts to add."""
        first = self._parts[0][0]
        ends = self._wald_bounds(interval) if first.draws == 1 else self._quantiles(interval)
        figures = np.vstack([self._values, ends]) + self._known
        if not first.problem.is_linear:
            with np.errstate(over="ignore"):
                figures = np.exp(figures)
            if (is_beyond := np.abs(self._values) > 700).any():
                warn(
                    f"The tariff's row {self._labels.index[is_beyond][0]} is too large or small "
                    "for a number to hold. Rescale the covariates, and measure them from a usual "
                    "value, as in I(year - 2020).",
                    DataWarning,
                )
        for rater, rows in self._parts:
            rater.warn_of_means(rows)
        return self._labels.assign(relativity=figures[0], lower=figures[1], upper=figures[2])

    def _quantiles(self, interval: float) -> Array:
        draws, rng, parts = self._parts[0][0].draws, np.random.default_rng(0), []
        for (rater, rows), coding in zip(self._parts, self._codings, strict=True):
            population = zip(rater.sds, rater.even_population(draws, rng), strict=True)
            blocks = [rater.fixed[:, rater.design.intercept :], *rater.effects]
            blocks += [sd * normals for sd, normals in population]
            parts.append((blocks, _by_source(rater, rows, coding)))
        ends = np.empty((2, len(self._labels)))
        for some in chunks(len(self._labels), draws):
            drawn: Any = sum(combine(blocks, coding[some]) for blocks, coding in parts)
            ends[:, some] = np.quantile(drawn, tails(interval), axis=0)
        base = np.sum([rater.base for rater, _ in self._parts], axis=0)
        ends[:, 0] = np.quantile(base, tails(interval))
        return ends

    def _wald_bounds(self, interval: float) -> Array:
        variance, unseen = np.zeros((2, len(self._labels)))
        for (rater, rows), coding in zip(self._parts, self._codings, strict=True):
            design, wald, coding = rater.design, rater.wald, _by_source(rater, rows, coding)
            known = len(wald.coef) - design.intercept
            padding = sparse.csr_array((len(variance), int(design.intercept)))
            matrix = sparse.hstack([padding, coding[:, :known]], "lil")
            if design.intercept:
                matrix[0, : design.width] = np.r_[1.0, -design.mean]
            variance += wald.of_combinations(matrix.tocsr())
            variance[0] += rater.loading_variance(np.array(rater.usual_weight))
            unseen += coding[:, known:] @ wald.sds**2
            # A variance at its boundary gives effects of zero, and no measure of their error.
            at_boundary = np.isnan(wald.of_log_sds)
            flags = np.r_[rater.problem.portfolio.by_effect(at_boundary), at_boundary]
            variance[coding[:, len(design.slopes) :] @ flags > 0] = np.nan
        is_skewed = not self._parts[0][0].problem.is_linear
        ends = bounds(self._values - is_skewed * unseen / 2, variance + unseen, interval)
        # A base level's relativity is one by definition.
        return np.where(variance + unseen == 0, self._values, ends)


def _risks(raters: Sequence[Rater], table: pd.DataFrame) -> tuple[pd.DataFrame, Array]:
    """Return the training rows that can be priced, and the first part's exposure or claims."""
    problem = raters[0].problem
    response, usable = problem.response, problem.is_observed
    volume = np.zeros(len(table))
    volume[usable] = problem.statistics.weight
    if response.claims_column:
        usable = usable | (is_cells(table) or table[response.claims_column].notna().to_numpy())
    for rater in raters:
        usable = (
            usable & table[rater.problem.settings.required_labels].notna().all(axis=1).to_numpy()
        )
    return table[usable], volume[usable]


def _of_unit_volume(rater: Rater, risks: pd.DataFrame) -> Rows:
    # A cell has no column of weights, and a claim-free row may have no weight.
    stated = risks.get(getattr(rater.response, "weights", None), pd.Series(0.0, risks.index))
    weight, zeros = stated.astype(float).to_numpy(), np.zeros(len(risks))
    usual = np.where(weight > 0, weight, rater.usual_weight)
    return rater.problem.reader.encode(risks, zeros, zeros, usual)


def _coding(layout: Sequence[TariffRows]) -> Any:
    """Return the matrix that gives a part's rows from its `Values`."""
    codings = [np.empty((0, 0)), *(rows.coding for rows in layout)]
    return sparse.block_diag([sparse.csr_array(each) for each in codings], "csr")


def _by_source(rater: Rater, rows: Rows, coding: Any) -> Any:
    """Return a coding by the slopes, the known effects, and one new effect for each group."""
    start = len(rater.design.slopes)
    known = start + sum(each.shape[1] for each in rater.effects)
    source = [np.arange(start)]
    for group, (draws, size) in enumerate(zip(rater.effects, rater.sizes(rows), strict=True)):
        level = np.arange(size)
        source.append(np.where(level < draws.shape[1], start + level, known + group))
        start += draws.shape[1]
    picking = sparse.eye_array(known + len(rater.effects), format="csr")[np.concatenate(source)]
    return sparse.csr_array(coding @ picking)


def _labels(rows: TariffRows) -> pd.DataFrame:
    index = pd.MultiIndex.from_product([[rows.factor], rows.levels], names=["factor", "level"])
    return pd.DataFrame({"exposure": rows.exposure, "known": rows.known}, index=index)
