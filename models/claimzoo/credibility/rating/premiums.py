"""Premiums and scores of rows under one model or two, in chunks so that memory stays small."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from claimzoo.credibility.baselines.standard_errors import bounds
from claimzoo.credibility.rating.rater import Rater
from claimzoo.inference.intervals import summarise
from claimzoo.numerics.arrays import Array, chunks
from claimzoo.responses import LogNormal
from claimzoo.responses.reader import Rows
from claimzoo.tables.cells import cell_codes, first_rows

_CHUNK = 400_000


def row_chunks(rows: Rows, draws: int) -> list[Array]:
    """Cut row positions into chunks, each of few patterns."""
    order = np.argsort(rows.pattern, kind="stable")
    return [order[some] for some in chunks(len(rows), draws, _CHUNK)]


def combine(blocks: Sequence[Array], matrix: Any) -> Array:
    """Return the draws of a sparse matrix times coefficients, which come in several blocks."""
    total, start = np.zeros((len(blocks[0]), matrix.shape[0])), 0
    for draws in blocks:
        part = matrix[:, start : start + draws.shape[1]]
        used = np.unique(part.indices)
        total += draws[:, used] @ part[:, used].T
        start += draws.shape[1]
    return total


def distinct_cells(parts: Sequence[tuple[Rater, Rows]]) -> tuple[Array, list[tuple[Rater, Rows]]]:
    """Return each row's cell of equal premium for each unit of volume, and a row of each cell."""
    keys = [key for _, rows in parts for key in (rows.pattern, *rows.effect_keys)]
    keys += [rows.weight for rater, rows in parts if isinstance(rater.response, LogNormal)]
    cell = cell_codes(keys, len(parts[0][1]))
    return cell, [(rater, rows.take(first_rows(cell))) for rater, rows in parts]


def expected_means(cells: Sequence[tuple[Rater, Rows]]) -> Array:
    """Return the mean over draws of the product of the parts' expected values, without offsets."""
    means, draw_of = np.empty(len(cells[0][1])), np.arange(cells[0][0].draws)
    for some in row_chunks(cells[0][1], len(draw_of)):
        means[some] = _product(cells, some, draw_of, [None] * len(cells)).mean(axis=0)
    return means


def expected_product(
    parts: Sequence[tuple[Rater, Rows]], interval: float, rng: np.random.Generator
) -> pd.DataFrame:
    """Return the mean over draws of the product of the parts' expected values, with bounds.

    It is worked out once for each distinct cell, and then scaled by each row's volume.
    """
    cell, cells = distinct_cells(parts)
    for rater, rows in cells:
        rater.warn_of_means(rows)
    is_point = parts[0][0].draws == 1
    table = _wald_table(cells, interval) if is_point else _posterior_table(cells, interval, rng)
    offset = np.sum([rows.offset for _, rows in parts], axis=0)
    return parts[0][0].response.per_unit(table.iloc[cell], -offset[:, None])


def _product(
    cells: Sequence[tuple[Rater, Rows]],
    some: Array,
    draw_of: Array,
    populations: Sequence[list[Array] | None],
) -> Array:
    """Return ``(draw, cell)`` expected values; with no population, those to take a mean of."""
    result = np.ones(())
    for (rater, rows), population in zip(cells, populations, strict=True):
        linear = rater.linear(rows.take(some), draw_of, population)
        dispersion = rater.dispersion_for_mean if population is None else rater.dispersion
        with np.errstate(over="ignore"):  # in a draw far beyond any bound
            result = result * rater.response.mean(linear, dispersion[draw_of], rows.weight[some])
        if rater.problem.excess is not None:
            result *= rater.loading[draw_of]
    return result


def _posterior_table(
    cells: Sequence[tuple[Rater, Rows]], interval: float, rng: np.random.Generator
) -> pd.DataFrame:
    is_new = any(rater.is_new(rows).any() for rater, rows in cells)
    draw_of = cells[0][0].draws_for(is_new)
    populations = [rater.even_population(len(draw_of), rng) for rater, _ in cells]
    tables = [
        summarise(_product(cells, some, draw_of, populations), pd.Index(some), interval)
        for some in row_chunks(cells[0][1], len(draw_of))
    ]
    table = pd.concat(tables).sort_index()
    if is_new or any(rater.dispersion_for_mean is not rater.dispersion for rater, _ in cells):
        table["mean"] = expected_means(cells)
    return table


def _wald_table(cells: Sequence[tuple[Rater, Rows]], interval: float) -> pd.DataFrame:
    mean, first = expected_means(cells), np.zeros(1, dtype=int)
    unseen: Any = sum(rater.new_variance(rows, first)[0] for rater, rows in cells)
    variance = unseen + sum(
        rater.wald.of_rows(rows) + rater.loading_variance(rows.weight) for rater, rows in cells
    )
    if cells[0][0].response.link_name == "identity":
        lower, upper = bounds(mean, variance, interval)
    else:
        with np.errstate(over="ignore", invalid="ignore"):
            lower, upper = mean * np.exp(bounds(-unseen / 2, variance, interval))
    return pd.DataFrame({"mean": mean, "lower": lower, "upper": upper})


def log_score(parts: Sequence[tuple[Rater, Array, Rows]]) -> Array:
    """Return each row's log predictive density; NaN where no part observes it.

    A part is its rater, which rows it observes, and those rows. Parts have independent
    parameters, so their scores add.
    """
    total = np.zeros(len(parts[0][1]))
    for rater, seen, rows in parts:
        # One new level is like another.
        levels = np.minimum(rows.levels, rater.problem.portfolio.sizes[rows.terms, None])
        keys = [rows.pattern, *replace(rows, levels=levels).effect_keys, *rows.observations[1:]]
        cell = cell_codes(keys, len(rows))
        cells = rows.take(first_rows(cell))
        scores, is_new = np.empty(len(cells)), rater.is_new(cells).any(axis=0)
        for kind, score in ((~is_new, rater.log_densities), (is_new, rater.new_log_densities)):
            where = np.flatnonzero(kind)
            for some in row_chunks(cells.take(where), rater.draws):
                densities = score(cells.take(where[some]))
                peak = densities.max(axis=0)
                scores[where[some]] = peak + np.log(np.exp(densities - peak).mean(axis=0))
        total[seen] += scores[cell]
    return np.where(np.any([seen for _, seen, _ in parts], axis=0), total, np.nan)
