"""Model checks: where a book contradicts what a credibility fit's figures rest on."""

import numpy as np
from scipy import special

from claimzoo.credibility.baselines.backfitting import buhlmann_straub
from claimzoo.credibility.cells.capping import capped
from claimzoo.credibility.cells.collapsing import is_cells
from claimzoo.credibility.rating.rater import Rater
from claimzoo.inference.checks import misfits as tests
from claimzoo.inference.checks.misfits import Finding, Fitted
from claimzoo.numerics.arrays import Array
from claimzoo.responses import Gamma, LogNormal, Poisson, Response
from claimzoo.tables import columns

_REMEDY = "If rows share a policy or a period, make that a group."
# Backfitting's mean credibility, as a share of what it would be without the short policies.
_SHAKEN, _HALVED = 0.9, 0.6
# A short policy has less than this share of the usual exposure.
_SHORT = 0.1
# The dearest risks hold this share of the claims, and this error in their premium matters.
_DEAREST, _UNDERPRICED = 0.2, 1.1


def misfits(rater: Rater) -> list[str]:
    """Return a message for each check that the fit fails, at its estimate or posterior mean."""
    problem = rater.problem
    if not problem.portfolio.ratio.any():
        return []
    check = _check_cells if is_cells(problem.table) else _check_rows
    with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
        fitted = problem.portfolio.predictor(rater.mean_coef), rater.wald.leverage
        found = check(rater, *fitted)
    messages = [found.message] if found.message else []
    messages += _uneven_excess(rater, *fitted)
    if rater.is_backfit and _has_exposure(problem.response):
        messages += _short_policies(rater, found.figure)
    return messages


def _check_rows(rater: Rater, linear: Array, leverage: Array) -> Finding:
    response, rows, cells = rater.response, rater.problem.rows, rater.problem.portfolio
    share = rater.problem.statistics.weight / cells.weight[cells.cell]
    predictor, own = linear[cells.cell] + rows.offset, leverage[cells.cell] * share
    value = capped(response, rows.value, rows.weight)
    fitted = Fitted(value, predictor, rater.wald.dispersion, rows.weight, leverage=own)
    return tests.check(response, fitted, _REMEDY * response.is_discrete)


def _uneven_excess(rater: Rater, linear: Array, leverage: Array) -> list[str]:
    """Say if the excess over a cap falls on the dearest risks, which one loading underprices."""
    problem, cells = rater.problem, rater.problem.portfolio
    if (excess := problem.excess) is None:
        return []
    # A cell is ranked without its own claims, or a large one would make it dear.
    own = np.minimum(leverage, 0.9)
    without = linear - own / (1 - own) * (cells.ratio * np.exp(-linear) - 1)
    # A cell that mostly sets its own mean has nothing else to be ranked by.
    rank = np.where(leverage > 0.5, linear, without)[cells.cell] + problem.known_offset
    claims, (_, over, squares, _) = problem.statistics.weight, problem.excess_sums
    is_dear = rank > np.quantile(rank, 1 - _DEAREST, weights=claims, method="inverted_cdf")
    cost = (claims * problem.statistics.ratio * np.exp(problem.known_offset)) @ is_dear
    if not cost:
        return []
    share = cost / excess.capped
    gap, variance = over @ (is_dear - share), squares @ (is_dear - share) ** 2
    ratio = 1 + gap / (cost * excess.loading)
    if ratio < _UNDERPRICED or special.ndtr(-gap / np.sqrt(variance)) > tests.SIGNIFICANCE:
        return []
    return [
        f"The excess of {problem.response.column!r} over the cap falls on the dearest risks: with "
        f"{claims @ is_dear / excess.claims:.0%} of the claims, they cost {ratio:.2f} times their "
        "capped and loaded amounts. The cap flattens their relativities, and the other risks pay "
        "for it. Raise the cap."
    ]


def _check_cells(rater: Rater, linear: Array, leverage: Array) -> Finding:
    """Test what sufficient statistics allow: the cells' totals, and the squares within them."""
    cells, response, dispersion = rater.problem.portfolio, rater.response, rater.wald.dispersion
    if response.is_discrete:
        # The rows of a negative binomial's cell have one exposure, so their sum is one too.
        claims, predictor = cells.weight * cells.ratio, linear + np.log(cells.weight)
        totals = Fitted(claims, predictor, dispersion / cells.rows, leverage=leverage)
    else:
        average = cells.ratio if cells.is_multiplicative else response.to_level(cells.ratio)
        totals = Fitted(average, linear, dispersion, cells.weight, leverage=leverage)
    between = tests.check(response, totals)
    if isinstance(response, LogNormal):
        return _lognormal_mean(rater, linear, leverage, between.p)
    if between.message or not isinstance(response, Poisson | Gamma) or cells.rows.max() == 1:
        return between
    freedom, power = cells.rows - 1, 1 if response.is_discrete else 2
    squares = cells.scatter * np.exp(-power * linear) * dispersion
    if response.is_discrete:
        second, third = _pearson_cumulants(np.exp(linear) * cells.weight / cells.rows)
    else:
        variance = cells.rows / (dispersion * cells.weight)
        second, third = 2 + 6 * variance, 8 + 112 * variance + 120 * variance**2
    # Unequal exposures add noise that a cell does not record, but that the cells' scatter shows.
    excess, is_unequal = squares - freedom, _has_exposure(response)
    noise = max(freedom @ second, is_unequal * excess @ excess)
    ratio = squares.sum() / freedom.sum()
    p = tests.tail_probability(excess.sum(), noise, freedom @ third)
    message = tests.dispersion_message(response, ratio, p)
    return Finding(between.figure if is_unequal else ratio, p, message)


def _lognormal_mean(rater: Rater, linear: Array, leverage: Array, p: float) -> Finding:
    """Set the amounts' sum, which cells keep, beside the fitted means. `p` is the cells' own."""
    cells, response, variance = rater.problem.portfolio, rater.response, rater.wald.dispersion**2
    assert isinstance(response, LogNormal)
    is_single = np.allclose(cells.weight, cells.rows)
    if response.rhs.known or (not is_single and (response.average or response.weights)):
        return Finding(1.0, 1.0)
    statistics, size = rater.problem.statistics, cells.weight.sum()
    expected = np.exp(linear + variance / 2 * (1 - leverage / cells.weight))
    ratio = np.bincount(cells.cell, statistics.rows * statistics.value) @ (1 / expected) / size
    if is_single:
        growth = np.expm1(variance)
        cumulants = size * growth, size * growth**2 * (growth + 3)
        p = min(p, tests.tail_probability((ratio - 1) * size, *cumulants))
    return Finding(ratio, p, tests.mean_message(response.column, ratio, p))


def _has_exposure(response: Response) -> bool:
    return response.is_discrete and bool(getattr(response, "exposure", None) or response.rhs.known)


def _pearson_cumulants(mean: Array) -> tuple[Array, Array]:
    """Return the variance and third cumulant of a Poisson count's squared Pearson residual."""
    return 2 + 1 / mean, 8 + 22 / mean + 1 / mean**2


def _short_policies(rater: Rater, dispersion: float) -> list[str]:
    """Say if claims on very short policies swell backfitting's variance within levels.

    Bühlmann and Straub's estimate divides each square by its row's exposure, so two claims in a
    day can outweigh a whole book. `dispersion` is an estimate that they cannot.
    """
    problem, cells, coef = rater.problem, rater.problem.portfolio, rater.mean_coef
    statistics, rate = problem.statistics, np.exp(cells.predictor(coef))[cells.cell]
    exposure, rows = statistics.weight / statistics.rows, statistics.rows
    mean = np.maximum(rate * exposure, 1e-12)
    own = 1 + rater.wald.dispersion * mean * bool(problem.response.dispersion_name)
    sound = max(dispersion, 1.0) * np.average(own, weights=rows)
    squares = (statistics.scatter + statistics.weight * (statistics.ratio - rate) ** 2) / rate
    is_short = exposure < _SHORT * np.average(exposure, weights=statistics.weight)
    # A Poisson's cell mixes exposures, and so may hide a short policy.
    is_short |= (rows > 1) & isinstance(problem.response, Poisson)
    worst, swelling = np.argmax((squares - rows) * is_short), (squares - rows)[is_short].sum()

    def is_rare() -> bool:
        """Whether a right model seldom gives one row as far out as the worst, or as much in all."""
        far = np.ceil(mean + np.sqrt(squares[worst] * mean) - 1e-9)
        alone = rows @ special.gammainc(far, mean) if rows[worst] == 1 else 1.0
        cumulants = (float(rows @ each) for each in _pearson_cumulants(mean))
        together = tests.tail_probability(max(swelling, 0), *cumulants)
        return bool(min(alone, together) < 2 * tests.SIGNIFICANCE)

    for at, group in enumerate(problem.terms):
        found = buhlmann_straub(cells, coef, at)
        before = buhlmann_straub(cells, coef, at, within=sound).credibility.mean()
        after = found.credibility.mean()
        is_cause = swelling > 0.5 * (found.within - sound) * rows.sum()
        is_cut = is_cause and before > 0.02 and after < _SHAKEN * before
        if is_cut and ((before > 0.2 and after < _HALVED * before) or is_rare()):
            return [
                f"Claims on very short policies{_name_row(rater, worst)} raise backfitting's "
                f"variance within levels of {group.name!r} from {sound:.3g} to {found.within:.3g}, "
                f"and cut their mean credibility from {before:.0%} to {after:.0%}. Correct those "
                "exposures, or use method='mcem' or NUTS, which they do not upset."
            ]
    return []


def _name_row(rater: Rater, position: np.intp) -> str:
    problem, name = rater.problem, getattr(rater.response, "exposure", None)
    if name is None or is_cells(problem.table):
        return ""
    exposure = problem.table.loc[problem.is_observed, name].round(5)
    row = columns.name_rows(exposure, np.arange(len(exposure)) == position)
    return f", most of all {name!r} in {row},"
