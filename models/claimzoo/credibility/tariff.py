"""The tariff and the credibility table."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from claimzoo.credibility.rating import Rater
from claimzoo.inference.intervals import summarise
from claimzoo.numerics.arrays import Array, chunks
from claimzoo.tables.cells import cell_codes, first_rows

if TYPE_CHECKING:
    from claimzoo.credibility.problem import CredibilityProblem

BASE = ("(base)", "")


def effects(problem: "CredibilityProblem", rater: Rater) -> list[tuple[pd.DataFrame, Array]]:
    """Return the tariff's rows factor by factor, each with its ``(draw, level)`` linear effects.

    A risk's predictor is the sum of the rows that apply to it.
    """
    design, portfolio, patterns = problem.design, problem.portfolio, problem.reader.patterns
    slopes, response = rater.fixed[:, design.intercept :], problem.response
    raw = problem.rows.design[:, design.intercept :] + design.mean * design.intercept
    volume = np.bincount(portfolio.pattern, portfolio.weight, len(raw))
    base = np.zeros((rater.draws, 1))
    if design.intercept:
        base += rater.fixed[:, :1] - slopes @ design.mean[:, None]
    if not problem.is_linear:
        base = np.log(response.mean(base, rater.spread, 1.0))
    found = [(_labels(BASE[0], [BASE[1]], True, volume.sum()), base)]
    for term, factors, place in design.term_columns:
        if not factors:
            pairs = zip(design.slopes[place], design.is_dummy[place], strict=True)
            names = [_term_label(term, name, is_dummy) for name, is_dummy in pairs]
            found.append((_labels(term, names, False, np.nan), slopes[:, place]))
            continue
        codes = cell_codes([patterns[name].array for name in factors], len(patterns))
        levels = patterns[list(factors)].iloc[first_rows(codes)].reset_index(drop=True)
        order = levels.sort_values(list(factors)).index
        names = [":".join(map(str, row)) for row in levels.iloc[order].itertuples(index=False)]
        coding = raw[first_rows(codes)[order], place].round(12)
        labels = _labels(
            ":".join(factors), names, ~coding.any(axis=1), np.bincount(codes, volume)[order]
        )
        found.append((labels, slopes[:, place] @ coding.T))
    for group, levels, draws in zip(problem.groups, portfolio.levels, rater.effects, strict=True):
        exposure = np.bincount(levels, portfolio.weight)
        found.append((_labels(group.name, group.labels.astype(str), False, exposure), draws))
    return found


def relativities(
    rows: list[tuple[pd.DataFrame, Array]], is_linear: bool, interval: float
) -> pd.DataFrame:
    """Summarise `effects` as multipliers or, for an identity link, as amounts to add."""
    tables = []
    for labels, draws in rows:
        for some in chunks(len(labels), len(draws)):
            values = draws[:, some] if is_linear else np.exp(draws[:, some])
            figures = summarise(values, labels.index[some], interval)
            tables.append(pd.concat([labels.iloc[some], figures], axis=1))
    return pd.concat(tables).rename(columns={"mean": "relativity"})


def credibility(
    problem: "CredibilityProblem", rater: Rater, posterior: xr.Dataset, interval: float
) -> pd.DataFrame:
    """Return each level's weight, experience and shrunk estimate, at its own mix of risks."""
    if not problem.groups:
        raise ValueError("This model has no groups, so nothing is given credibility.")
    portfolio, response = problem.portfolio, problem.response
    coef = np.concatenate([each.mean(axis=0) for each in (rater.fixed, *rater.effects)])
    is_logged, tables = portfolio.is_multiplicative, {}
    for at, (group, level) in enumerate(zip(problem.groups, portfolio.levels, strict=True)):
        weight = np.bincount(level, portfolio.weight)
        without = coef.copy()
        without[portfolio.blocks[at]] = 0.0
        others = portfolio.predictor(without)
        manual = (
            np.bincount(level, portfolio.weight * (np.exp(others) if is_logged else others))
            / weight
        )
        experience = np.bincount(level, portfolio.weight * portfolio.ratio) / weight
        if not is_logged:
            manual, experience = response.to_level(manual), response.to_level(experience)
        indicated = experience
        if is_logged and not response.is_discrete:
            relative = portfolio.weight * portfolio.ratio * np.exp(-others)
            indicated = manual * np.bincount(level, relative) / weight
        # The fixed coefficients move against the effects, so their uncertainty is carried along.
        mix = portfolio.mix(at)
        figures, factors = [], []
        own = np.bincount(level, portfolio.information(without, rater.spread.mean()))
        for some in chunks(len(group), rater.draws):
            shift = coef[portfolio.blocks[at]][some] + _moves(rater, coef, mix[some])
            estimate = manual[some] + shift if problem.is_linear else manual[some] * np.exp(shift)
            figures.append(summarise(estimate, group.labels[some], interval))
            signal = rater.deviations[at] ** 2 * own[some]
            factors.append((signal / (1 + signal)).mean(axis=0))
        stored = posterior.get(f"{group.name}_credibility")
        shares = np.concatenate(factors) if stored is None else stored.to_numpy().ravel()
        columns = {
            "weight": weight,
            "experience": experience,
            "manual": manual,
            "indicated": indicated,
            "credibility": shares,
        }
        table = pd.concat([pd.DataFrame(columns, group.labels), pd.concat(figures)], axis=1)
        tables[group.name] = table.rename(columns={"mean": "estimate"})
    return pd.concat(tables, names=["group", "level"])


def _moves(rater: Rater, coef: Array, mix: Any) -> Array:
    """Return how far each draw moves some levels' average predictors from their means."""
    moves, start = -(mix @ coef), 0
    for draws in (rater.fixed, *rater.effects):
        part = mix[:, start : start + draws.shape[1]]
        used = np.unique(part.indices)
        moves, start = moves + draws[:, used] @ part[:, used].T, start + draws.shape[1]
    return moves


def _labels(factor: str, levels: Any, is_base: Any, exposure: Any) -> pd.DataFrame:
    index = pd.MultiIndex.from_product([[factor], list(levels)], names=["factor", "level"])
    return pd.DataFrame({"base": is_base, "exposure": exposure}, index=index)


def _term_label(term: str, column: str, is_dummy: bool) -> str:
    """Label a numeric term's column, or a derived factor's, whose base level has no row."""
    if column == term:
        return "per unit"
    return column.removeprefix(term) if is_dummy else f"{column}, per unit"
