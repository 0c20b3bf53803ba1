"""Whether the states stand in for a steady trend.

A chain can follow a rising series by moving up once and staying. It then fits the past, but its
forecast falls back toward the old mean. Two things give this away. The claims still drift within
each state, which a score test finds; or a straight line in time, with no states at all, explains
them as well as the states do, by AIC.
"""

from dataclasses import replace

import numpy as np
from scipy import stats

from claimzoo.gaussian.algebra import solve_balanced
from claimzoo.hmm.compiled.panel import ROLES, expected_statistics, pack
from claimzoo.hmm.estimates import Estimates
from claimzoo.hmm.problem import HMMProblem
from claimzoo.hmm.rows import HistoryRows
from claimzoo.inference.checks.misfits import SIGNIFICANCE
from claimzoo.numerics.arrays import Array, floats
from claimzoo.responses import Response
from claimzoo.responses.kernel import Cases
from claimzoo.responses.m_step import Maximiser, Regression, fit_one_state

_LEAST_PERIODS = 6
_MOST_ROWS = 20_000
_DRAWS = 9
# A smaller change from the first period to the last, in the log of the mean, matters little.
_LEAST_CHANGE = 0.15
_CRITICAL = stats.chi2.isf(SIGNIFICANCE, 1)


def trend_misfits(problem: HMMProblem, draws: Estimates, is_posterior: bool) -> list[str]:
    """Return a message if a response has a trend that its formula lacks."""
    rows, responses = problem.rows, problem.model.responses
    if draws.states == 1 or len(np.unique(rows.period)) < _LEAST_PERIODS:
        return []
    if any(each.link_name == "inverse" for each in responses.values()):
        return []
    every = -(-len(rows) // _MOST_ROWS)
    rows = _with_time(rows.take(np.unique(rows.policy, return_inverse=True)[1] % every == 0))
    panel = pack(rows, responses, draws.states)[0]
    points = [_without_trend(each) for each in draws.spaced(_DRAWS)]
    found = [expected_statistics(panel, each, panel.repeats) for each in points]
    logliks = [each[0] @ panel.repeats for each in found]
    best = int(np.argmax(logliks))
    # A typical draw lies below the optimum by half the number of parameters.
    aic = np.median(logliks) - problem.free_parameters * (0.5 if is_posterior else 1.0)
    lines = {role: _line(rows, role, response) for role, response in responses.items()}
    is_line_enough = sum(line_aic for _, _, line_aic in lines.values()) > aic
    changes = {}
    for role, response in responses.items():
        change, statistic, _ = lines[role]
        if not (is_line_enough and statistic > _CRITICAL):
            cases, shares = panel.channels[ROLES.index(role)].cases, found[best][1].shares[role]
            change, statistic = _drift(response, cases, points[best].regressions[role], shares)
        is_linear = response.link_name == "identity"
        unit = problem.emissions[role].pooled.dispersion[0] * 3 if is_linear else 1.0
        if statistic > _CRITICAL and abs(change) > _LEAST_CHANGE * unit:
            changes[response] = change
    return [_message(changes)] if changes else []


def _with_time(rows: HistoryRows) -> HistoryRows:
    """Add a last column to each design, which rises by one from the first period to the last."""
    time = (rows.period - rows.period.mean()) / max(np.ptp(rows.period), 1)
    wider = {
        role: each._replace(design=np.column_stack([each.design, time]))
        for role, each in rows.responses.items()
    }
    return replace(rows, responses=wider)


def _without_trend(point: Estimates) -> Estimates:
    regressions = {
        role: Regression(np.pad(coef, [(0, 0), (0, 1)]), dispersion)
        for role, (coef, dispersion) in point.regressions.items()
    }
    return replace(point, regressions=regressions)


def _line(rows: HistoryRows, role: str, response: Response) -> tuple[float, float, float]:
    """Return a one-state fit's trend, its likelihood ratio, and that fit's AIC over minus two."""
    seen = rows.observed(role, response)[1]
    if not len(seen.value):
        return 0.0, 0.0, 0.0
    each, size = np.ones(len(seen.value)), seen.design.shape[1] + bool(response.dispersion_name)
    fitted, loglik = fit_one_state(response, seen, each)
    level = fit_one_state(response, seen._replace(design=seen.design[:, :-1]), each)[1]
    return fitted.coef[0, -1], 2 * (loglik - level), max(loglik - size, level - size + 1)


def _drift(response: Response, cases: Cases, at: Regression, shares: Array) -> tuple[float, float]:
    """Return the trend that is left within the states, and its score statistic."""
    linear = Maximiser(response, cases, np.empty(0)).linear(at.coef)
    design = cases.design[:, cases.risk_class] if cases.risk_class.size else cases.design
    with np.errstate(all="ignore"):
        weights = response.information(linear, at.dispersion[:, None], cases) + 0 * linear
        residuals = cases.value - linear - cases.offset
        if response.is_discrete:
            residuals = cases.value * np.exp(-linear - cases.offset) - 1
        elif response.dispersion_name == "shape":
            residuals = np.expm1(residuals)
    score = information = seen_variance = 0.0
    for share, weight, residual in zip(shares, weights, residuals, strict=True):
        is_used = (share > 1e-9) & np.isfinite(weight * residual)
        share, weight, residual = share[is_used], weight[is_used], residual[is_used]
        others, time = design[:-1, is_used], design[-1, is_used]
        weighted = others * share * weight
        time = time - solve_balanced(floats(weighted @ others.T), weighted @ time) @ others
        score += share @ (weight * residual * time)
        information += share @ (weight * time**2)
        seen_variance += share @ (weight * residual * time) ** 2
    if not information > 1e-6 * np.nansum(shares * weights):  # The formula has the trend already.
        return 0.0, 0.0
    return score / information, score**2 / max(information, seen_variance)


def _message(changes: dict[Response, float]) -> str:
    response = next(iter(changes))
    ways = {"rise" if change > 0 else "fall" for change in changes.values()}
    verb = (ways.pop() if len(ways) == 1 else "move") + "s" * (len(changes) == 1)
    names = " and ".join(repr(each.column) for each in changes)
    formula = f"{response.column} ~ " + (f"{response.terms} + " if response.rhs.columns else "")
    return (
        f"{names} {verb} steadily over time, and hidden "
        "states can only mimic that. Their forecast returns to the past's average, and its "
        "intervals will miss. Add a column that counts the periods to the formula, as in "
        f"{formula + 'elapsed'!r}, or use Trend."
    )
