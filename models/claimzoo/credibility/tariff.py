"""The tariff: a base and a row for each level or slope, of one model or of a product of two."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from claimzoo.credibility.balancing import balanced
from claimzoo.credibility.collapsing import is_cells
from claimzoo.credibility.rater import Rater
from claimzoo.credibility.rating import combine
from claimzoo.credibility.rows import Rows
from claimzoo.credibility.wald import bounds
from claimzoo.errors import DataWarning, warn
from claimzoo.inference.intervals import tails
from claimzoo.numerics.arrays import Array, chunks
from claimzoo.responses import Amount
from claimzoo.tables.cells import cell_codes, first_rows
from claimzoo.tables.formulas.syntax import covariates_of

BASE = ("(base)", "")
# The volume of a row without a claim, as a share of one with claims: enough to price its level.
_CLAIM_FREE = 1e-4


class Tariff:
    """The rows of a tariff. A risk's linear predictor is the sum of those that apply to it.

    A level that several terms or parts have is one row, which holds all of them.
    """

    def __init__(self, raters: Sequence[Rater], table: pd.DataFrame) -> None:
        risks, volume = _risks(raters, table)
        self._parts = [(each, each.problem.reader.read_for_prediction(risks)) for each in raters]
        layouts = [_layout(rater, rows, risks, volume) for rater, rows in self._parts]
        base = _labels(BASE[0], [BASE[1]], raters[0].problem.portfolio.weight.sum())
        every = pd.concat([base, *(each for labels, _ in layouts for each in labels)])
        labels = every[~every.index.duplicated()]
        labels = labels.iloc[
            np.argsort(pd.factorize(labels.index.get_level_values(0))[0], kind="stable")
        ]
        merging = sparse.eye_array(len(labels), format="csr")[labels.index.get_indexer(every.index)]
        ends = np.cumsum([1, *(coding.shape[0] for _, coding in layouts)])
        self._codings = [
            sparse.csr_array(merging[start:stop].T @ coding)
            for start, stop, (_, coding) in zip(ends, ends[1:], layouts, strict=False)
        ]
        is_base = sum(abs(coding).sum(axis=1) for coding in self._codings) == 0
        self._labels = labels.assign(base=is_base)[["base", "exposure"]]
        values = balanced(
            self._parts, np.where(volume > 0, volume, _CLAIM_FREE * volume[volume > 0].min())
        )
        pairs = zip(self._codings, values.parts, strict=True)
        self._values = np.sum([coding @ each for coding, each in pairs], axis=0)
        self._values[0] = values.base

    def table(self, interval: float) -> pd.DataFrame:
        """Return the multipliers or, for an identity link, the amounts to add."""
        first = self._parts[0][0]
        ends = self._wald_bounds(interval) if first.draws == 1 else self._quantiles(interval)
        figures = np.vstack([self._values, ends])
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
            population = zip(rater.deviations, rater.even_population(draws, rng), strict=True)
            blocks = [rater.fixed[:, rater.design.intercept :], *rater.effects]
            blocks += [deviation * normals for deviation, normals in population]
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
            matrix = sparse.lil_array((len(variance), len(wald.coef)))
            if design.intercept:
                matrix[0, : design.width] = np.r_[1.0, -design.mean]
            padding = sparse.csr_array((len(variance), int(design.intercept)))
            variance += wald.of_combinations(
                sparse.hstack([padding, coding[:, :known]], "csr") + matrix.tocsr()
            )
            variance[0] += rater.loading_variance(np.array(rater.usual_weight))
            unseen += coding[:, known:] @ wald.deviations**2
            # A variance at its boundary gives effects of zero, and no measure of their error.
            at_boundary = np.isnan(wald.of_log_deviations)
            flags = np.r_[
                [0] * len(design.slopes),
                rater.problem.portfolio.by_effect(at_boundary),
                at_boundary,
            ]
            variance[coding @ flags > 0] = np.nan
        is_skewed = not self._parts[0][0].problem.is_linear
        ends = bounds(self._values - is_skewed * unseen / 2, variance + unseen, interval)
        # A base level's relativity is one by definition.
        return np.where(variance + unseen == 0, self._values, ends)


def _risks(raters: Sequence[Rater], table: pd.DataFrame) -> tuple[pd.DataFrame, Array]:
    """Return the training rows that can be priced, and the first part's exposure or claims."""
    problem = raters[0].problem
    response, usable = problem.response, problem.reader.is_observed
    volume = np.zeros(len(table))
    volume[usable] = problem.rows.tally(response).weight
    if isinstance(response, Amount) and response.claims_column:
        usable = usable | (is_cells(table) or table[response.claims_column].notna().to_numpy())
    for rater in raters:
        part = rater.problem
        names = [*covariates_of(part.response.terms), *(n for g in part.groups for n in g.columns)]
        usable = usable & table[names].notna().all(axis=1).to_numpy()
        # A cell has no column of volumes, and a claim-free row may have no weight.
        for name in set(part.response.inputs) - set(names):
            known = table.get(name, pd.Series(0.0, table.index)).astype(float)
            table = table.assign(**{name: known.where(known > 0, rater.usual_weight)})
    return table[usable], volume[usable]


def _layout(
    rater: Rater, rows: Rows, risks: pd.DataFrame, volume: Array
) -> tuple[list[pd.DataFrame], Any]:
    """Return a part's rows factor by factor, and the matrix that gives them from its `Values`."""
    problem, design = rater.problem, rater.design
    patterns, labels, codings = problem.reader.patterns, [], [np.empty((0, 0))]
    for term, factors, place in design.term_columns:
        if not factors:
            pairs = zip(design.slopes[place], design.is_dummy[place], strict=True)
            labels.append(_labels(term, [_term_label(term, *each) for each in pairs], np.nan))
            codings.append(np.eye(len(labels[-1])))
            continue
        first = _first_of_each(patterns, factors)[1]
        levels = patterns[list(factors)].iloc[first].reset_index(drop=True)
        first = first[levels.sort_values(list(factors)).index]
        codes, among_risks = _first_of_each(risks, factors)
        exposure = pd.Series(np.bincount(codes, volume), _names(risks, factors, among_risks))
        names = _names(patterns, factors, first)
        exposure = exposure.groupby(level=0).sum().reindex(names, fill_value=0.0)
        labels.append(_labels(":".join(factors), names, exposure.to_numpy()))
        raw = problem.rows.design[first, design.intercept :] + design.mean * design.intercept
        codings.append(raw[:, place].round(12))
    for group, levels, size in zip(problem.groups, rows.levels, rater.sizes(rows), strict=True):
        found, first = np.unique(levels, return_index=True)
        unseen = _names(risks, group.columns, first[found >= len(group)])
        exposure = np.bincount(levels, volume, size)
        labels.append(_labels(group.name, [*group.labels.astype(str), *unseen], exposure))
        codings.append(sparse.eye_array(size))
    return labels, sparse.block_diag([sparse.csr_array(each) for each in codings], "csr")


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


def _first_of_each(frame: pd.DataFrame, names: Sequence[str]) -> tuple[Array, Array]:
    codes = cell_codes([frame[name].array for name in names], len(frame))
    return codes, first_rows(codes)


def _names(frame: pd.DataFrame, names: Sequence[str], rows: Array) -> list[str]:
    return [
        ":".join(map(str, row)) for row in frame[list(names)].iloc[rows].itertuples(index=False)
    ]


def _labels(factor: str, levels: Any, exposure: Any) -> pd.DataFrame:
    index = pd.MultiIndex.from_product([[factor], list(levels)], names=["factor", "level"])
    return pd.DataFrame({"exposure": exposure}, index=index)


def _term_label(term: str, column: str, is_dummy: bool) -> str:
    """Label a numeric term's column, or a derived factor's, whose base level has no row."""
    if column == term:
        return "per unit"
    return column.removeprefix(term) if is_dummy else f"{column}, per unit"
