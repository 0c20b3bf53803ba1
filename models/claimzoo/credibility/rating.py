"""Expected values, draws and densities of rows, in chunks so that memory stays small."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from claimzoo.credibility.rows import Rows
from claimzoo.inference.intervals import summarise
from claimzoo.numerics.arrays import Array, chunks, floats
from claimzoo.responses import LogNormal
from claimzoo.responses.kernel import log_densities_at
from claimzoo.tables.cells import cell_codes, first_rows

if TYPE_CHECKING:
    from claimzoo.credibility.problem import CredibilityProblem

_CHUNK = 400_000
# The population of a new level is integrated over at least this many points.
_POPULATION_POINTS = 1_000


class Rater:
    """A posterior's draws along one axis, ready to rate rows.

    A new level's effect is normal with the group's deviation. Backfitting makes its relativity
    average one; the other methods make the effect average zero.
    """

    def __init__(self, problem: "CredibilityProblem", posterior: xr.Dataset) -> None:
        self.response, design = problem.response, problem.design
        self.draws = size = posterior.sizes["chain"] * posterior.sizes["draw"]

        def flat(name: str) -> Array:
            return posterior[name].to_numpy().reshape(size, -1)

        parts = (
            [self.response.to_predictor(flat(self.response.level_name))] if design.intercept else []
        )
        self.fixed = np.hstack(parts + ([flat("coef")] if design.slopes else []))
        spread = self.response.spread_name
        self.spread = flat(spread) if spread else np.ones((size, 1))
        self.effects = [flat(f"{group.name}_effect") for group in problem.groups]
        self.deviations = [flat(f"{group.name}_sd") for group in problem.groups]
        is_backfit = any(f"{group.name}_within" in posterior for group in problem.groups)
        self._mean_is_one = is_backfit and problem.portfolio.is_multiplicative

    def has_new_levels(self, rows: Rows) -> bool:
        """Return whether any row is in a level that the fit has not seen."""
        pairs = zip(self.effects, rows.levels, strict=True)
        return any(len(rows) and levels.max() >= known.shape[1] for known, levels in pairs)

    def draws_for(self, is_new: bool) -> Array:
        """Return the draws to average over: each once, or repeated to integrate a new level."""
        points = max(self.draws, _POPULATION_POINTS) if is_new else self.draws
        return np.arange(points) * self.draws // points

    def linear(self, rows: Rows, draw_of: Array, population: Sequence[Array] | None) -> Array:
        """Return ``(draw, row)`` predictors without the offset.

        `population` has each group's standard normal values for new levels, as ``(draw, 1)`` or
        ``(draw, new level)``. With None, a new level gets the effect that gives its mean.
        """
        patterns, pattern = np.unique(rows.pattern, return_inverse=True)
        linear = (self.fixed[draw_of] @ rows.design[patterns].T).take(pattern, axis=1)
        for group, (known, levels) in enumerate(zip(self.effects, rows.levels, strict=True)):
            size, deviation = known.shape[1], self.deviations[group][draw_of]
            used, level = np.unique(np.minimum(levels, size - 1), return_inverse=True)
            effect = known[draw_of[:, None], used].take(level, axis=1)
            if (is_new := levels >= size).any():
                drawn = self.mean_effect(group)[draw_of]
                if population is not None:
                    normals = population[group]
                    drawn = deviation * normals[:, (levels[is_new] - size) % normals.shape[1]]
                    drawn -= 0.5 * deviation**2 * self._mean_is_one
                effect[:, is_new] = drawn
            linear += effect
        return linear

    def mean_effect(self, group: int) -> Array:
        """Return the ``(draw, 1)`` effect that gives a new level's expected value."""
        is_skewed = self.response.link_name == "log" and not self._mean_is_one
        return 0.5 * self.deviations[group] ** 2 * is_skewed

    def even_population(self, points: int, rng: np.random.Generator) -> list[Array]:
        """Return evenly spread normal values for each group, for integrating row by row."""
        quantiles = special.ndtri((np.arange(points) + 0.5) / points)
        return [rng.permutation(quantiles)[:, None] for _ in self.effects]

    def simulations(
        self, rows: Rows, draw_of: Array, rng: np.random.Generator
    ) -> Iterator[tuple[slice, Array, Array]]:
        """Yield some simulations' predictors and spreads. A new level's rows share its effect."""
        pairs = zip(self.effects, rows.levels, strict=True)
        new_levels = [max(1, levels.max() + 1 - known.shape[1]) for known, levels in pairs]
        for some in chunks(len(draw_of), len(rows)):
            population = [rng.normal(size=(len(draw_of[some]), size)) for size in new_levels]
            predictor = self.linear(rows, draw_of[some], population) + rows.offset
            yield some, predictor, self.spread[draw_of[some]]

    def simulate(self, rows: Rows, draw_of: Array, rng: np.random.Generator) -> Array:
        """Return ``(simulation, row)`` draws of the response."""
        drawn = np.empty((len(draw_of), len(rows)))
        for some, predictor, spread in self.simulations(rows, draw_of, rng):
            drawn[some] = self.response.draw(predictor, spread, rows.weight, rng)
        return drawn

    def simulate_totals(
        self, rows: Rows, claims: Array, draw_of: Array, rng: np.random.Generator
    ) -> Array:
        """Return the cost of ``(simulation, row)`` numbers of claims."""
        totals = np.zeros(claims.shape)
        for some, predictor, spread in self.simulations(rows, draw_of, rng):
            run, row = np.nonzero(claims[some])
            number = claims[some][run, row]
            # Lognormal claims are drawn one by one, unless they are very many.
            pieces = (
                np.where(number <= 1_000, number, 1) if isinstance(self.response, LogNormal) else 1
            )
            each = np.repeat(np.arange(len(run)), np.asarray(pieces, dtype=int))
            share, at = (number / pieces)[each], (run[each], row[each])
            level, weight = predictor[at], rows.weight[at[1]]
            cost = self.response.draw(level, spread[at[0], 0], weight * share, rng)
            cost *= self.response.mean(0 * level, spread[at[0], 0], weight)
            cost /= self.response.mean(0 * level, spread[at[0], 0], weight * share)
            totals[some][run, row] = np.bincount(each, cost * share, len(run))
        return totals

    def log_densities(self, rows: Rows, draw_of: Array, population: Sequence[Array]) -> Array:
        """Return ``(draw, row)`` log densities of observed rows."""
        cases, linear = (
            self.response.cases(rows.observations),
            self.linear(rows, draw_of, population),
        )
        return log_densities_at(cases, floats(linear), floats(self.spread[draw_of, 0]))


def row_chunks(rows: Rows, draws: int) -> list[Array]:
    """Cut row positions into chunks, each of few patterns."""
    order = np.argsort(rows.pattern, kind="stable")
    return [order[some] for some in chunks(len(rows), draws, _CHUNK)]


def expected_product(
    parts: Sequence[tuple[Rater, Rows]], interval: float, rng: np.random.Generator
) -> pd.DataFrame:
    """Return the mean over draws of the product of the parts' expected values, with bounds.

    It is worked out once for each distinct cell, and then scaled by each row's volume.
    """
    keys = [key for _, rows in parts for key in (rows.pattern, *rows.levels)]
    keys += [rows.weight for rater, rows in parts if isinstance(rater.response, LogNormal)]
    cell = cell_codes(keys, len(parts[0][1]))
    cells = [(rater, rows.take(first_rows(cell))) for rater, rows in parts]
    is_new = any(rater.has_new_levels(rows) for rater, rows in cells)
    draw_of, tables = parts[0][0].draws_for(is_new), []
    populations = [rater.even_population(len(draw_of), rng) for rater, _ in parts]

    def product(some: Array, by_part: Sequence[list[Array] | None]) -> Array:
        result = np.ones(())
        for (rater, rows), population in zip(cells, by_part, strict=True):
            linear = rater.linear(rows.take(some), draw_of, population)
            result = result * rater.response.mean(linear, rater.spread[draw_of], rows.weight[some])
        return result

    for some in row_chunks(cells[0][1], len(draw_of)):
        table = summarise(product(some, populations), pd.Index(some), interval)
        if is_new:
            table["mean"] = product(some, [None] * len(parts)).mean(axis=0)
        tables.append(table)
    volume = np.exp(sum(rows.offset for _, rows in parts))
    return pd.concat(tables).sort_index().iloc[cell].mul(volume, axis=0)


def log_score(parts: Sequence[tuple[Rater, Array, Rows]], rng: np.random.Generator) -> Array:
    """Return each row's log predictive density; NaN where no part observes it.

    A part is its rater, which rows it observes, and those rows. Parts have independent
    parameters, so their scores add.
    """
    total = np.zeros(len(parts[0][1]))
    for rater, seen, rows in parts:
        draw_of, where = rater.draws_for(rater.has_new_levels(rows)), np.flatnonzero(seen)
        population = rater.even_population(len(draw_of), rng)
        for some in row_chunks(rows, len(draw_of)):
            densities = rater.log_densities(rows.take(some), draw_of, population)
            peak = densities.max(axis=0)
            total[where[some]] += peak + np.log(np.exp(densities - peak).mean(axis=0))
    return np.where(np.any([seen for _, seen, _ in parts], axis=0), total, np.nan)
