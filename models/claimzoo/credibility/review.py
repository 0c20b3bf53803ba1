"""Model checks: where a book contradicts what a credibility fit's figures rest on."""

import numpy as np
import xarray as xr
from scipy import stats

from claimzoo.credibility.backfitting import buhlmann_straub
from claimzoo.credibility.collapsing import is_cells
from claimzoo.credibility.rater import Rater
from claimzoo.inference import misfits as tests
from claimzoo.inference.misfits import Finding, Fitted
from claimzoo.numerics.arrays import Array
from claimzoo.responses import Gamma, LogNormal
from claimzoo.tables import columns

_REMEDY = "If rows share a policy or a period, make that a group."
# Backfitting's mean credibility, as a share of what it would be without the short policies.
_SHAKEN, _HALVED = 0.9, 0.6


def misfits(rater: Rater, posterior: xr.Dataset) -> list[str]:
    """Return a message for each check that the fit fails."""
    problem = rater.problem
    if not problem.portfolio.ratio.any():
        return []
    leverage = rater.wald.leverage
    with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
        found = (
            _check_cells(rater, leverage)
            if is_cells(problem.table)
            else _check_rows(rater, leverage)
        )
    messages = [found.message] if found.message else []
    if problem.response.is_discrete and any(
        f"{g.name}_within" in posterior for g in problem.groups
    ):
        messages += _short_policies(rater, found.figure)
    return messages


def _check_rows(rater: Rater, leverage: Array) -> Finding:
    problem, cells = rater.problem, rater.problem.portfolio
    rows, cell = problem.rows, cells.cell
    share = (np.exp(rows.offset) if problem.response.is_discrete else rows.weight) / cells.weight[
        cell
    ]
    predictor = cells.predictor(rater.mean_coef)[cell] + rows.offset
    fitted = Fitted(
        rows.value, predictor, rater.wald.spread, rows.weight, 1.0, leverage[cell] * share
    )
    return tests.check(problem.response, fitted, _REMEDY * problem.response.is_discrete)


def _check_cells(rater: Rater, leverage: Array) -> Finding:
    """Test what sufficient statistics allow: the cells' totals, and the squares within them."""
    cells, response, spread = rater.problem.portfolio, rater.response, rater.wald.spread
    linear, freedom = cells.predictor(rater.mean_coef), cells.rows - 1
    if response.is_discrete:
        # The rows of a negative binomial's cell have one exposure, so their sum is one too.
        totals = Fitted(
            cells.weight * cells.ratio, linear + np.log(cells.weight), spread / cells.rows
        )
    else:
        totals = Fitted(
            cells.ratio if cells.is_multiplicative else response.to_level(cells.ratio),
            linear,
            spread,
            cells.weight,
        )
    between = tests.check(response, totals._replace(leverage=leverage))
    if not cells.is_multiplicative:
        return _lognormal_mean(rater, linear) if isinstance(response, LogNormal) else between
    if between.message or not freedom.any():
        return between
    if isinstance(response, Gamma):
        square = cells.rows / (spread * cells.weight)
        squares = cells.scatter * spread * np.exp(-2 * linear)
        second = 2 + 6 * square
        third = 8 + 104 * square + 120 * square**2
    else:
        mean, square = (
            np.exp(linear) * cells.weight / cells.rows,
            spread * bool(response.spread_name),
        )
        squares = cells.scatter * np.exp(-linear) / (1 + square * mean)
        own = 1 / (mean + square * mean**2)
        second = 2 + 6 * square + own
        third = 8 + 104 * square + 120 * square**2 + (22 + 30 * square) * own + own**2
    excess = squares - freedom
    # Unequal exposures add variance that a cell does not record, and that the cells' spread shows.
    unequal = (
        excess
        @ excess
        * (getattr(response, "exposure", None) is not None and not response.spread_name)
    )
    p = tests.tail_probability(excess.sum(), max(freedom @ second, unequal), freedom @ third)
    ratio = squares.sum() / freedom.sum()
    message = tests.dispersion_message(response, ratio, p)
    return Finding(between.figure if unequal else ratio, p, message)


def _lognormal_mean(rater: Rater, linear: Array) -> Finding:
    """Test the recorded amounts' sum, which cells keep, if every row is one claim."""
    cells, sigma = rater.problem.portfolio, rater.wald.spread
    if not np.allclose(cells.weight, cells.rows):
        return Finding(1.0, 1.0)
    size, growth = cells.rows.sum(), np.expm1(sigma**2)
    value = rater.problem.rows.tally(rater.response)
    by_cell = np.bincount(cells.cell, value.rows * value.value)
    ratio = by_cell @ np.exp(-linear - sigma**2 / 2) / size
    p = tests.tail_probability((ratio - 1) * size, growth * size, growth**2 * (growth + 3) * size)
    return Finding(ratio, p, tests.mean_message(rater.response.column, ratio, p))


def _short_policies(rater: Rater, dispersion: float) -> list[str]:
    """Say if claims on very short policies swell the variance within levels.

    Bühlmann and Straub's estimate divides each square by its row's exposure, so two claims in a
    day can outweigh a whole book. `dispersion` is an estimate that does not.
    """
    problem, cells, coef = rater.problem, rater.problem.portfolio, rater.mean_coef
    tally, rate = problem.rows.tally(problem.response), np.exp(cells.predictor(coef))[cells.cell]
    mean = np.maximum(rate * tally.weight / tally.rows, 1e-12)
    square = rater.wald.spread * bool(problem.response.spread_name)
    sound = max(dispersion, 1.0) * (1 + square * np.average(mean, weights=tally.rows))
    squares = (tally.scatter + tally.weight * (tally.ratio - rate) ** 2) / rate
    for at, group in enumerate(problem.groups):
        found = buhlmann_straub(cells, coef, at)
        before = buhlmann_straub(cells, coef, at, within=sound).credibility.mean()
        if found.credibility.mean() >= _SHAKEN * before or before < 0.02:
            continue
        worst = squares.argmax()
        # The chance that any row of a right model is as far out as the worst.
        least = np.ceil(mean + np.sqrt(squares[worst] * mean) - 1e-9)
        chance = tally.rows @ stats.poisson.sf(least - 1, mean * sound)
        second = tally.rows @ (2 + 1 / mean)
        together = tests.tail_probability(
            (found.within / sound - 1) * tally.rows.sum(),
            second,
            tally.rows @ (8 + 22 / mean + mean**-2),
        )
        is_short = tally.weight < 0.1 * np.average(tally.weight, weights=tally.weight)
        is_cause = is_cells(problem.table) or (squares - 1)[is_short].sum() > 0.5 * (
            found.within - sound
        ) * len(squares)
        is_halved = found.credibility.mean() < _HALVED * before and is_short[worst]
        if is_cause and (min(chance, together) < 2 * tests.SIGNIFICANCE or is_halved):
            where = ""
            if exposure := not is_cells(problem.table) and getattr(
                problem.response, "exposure", None
            ):
                column = problem.table.loc[problem.reader.is_observed, exposure]
                where = f", most of all in {columns.name_rows(column, np.arange(len(column)) == worst)} of {exposure!r}"
            return [
                f"Claims on very short policies{where}{',' * bool(where)} raise backfitting's variance within levels of "
                f"{group.name!r} from {sound:.3g} to {found.within:.3g}, and cut their mean "
                f"credibility from {before:.0%} to {found.credibility.mean():.0%}. Correct those "
                "exposures, or use method='mcem' or NUTS, which they do not upset."
            ]
    return []
