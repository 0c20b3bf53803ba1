"""Choose where the Pareto tail begins.

If the excesses over one amount are generalised Pareto, so are those over any higher one. A low
threshold gives the tail more claims, and a high one less bias. So rising thresholds are tested in
turn, and the lowest is taken that the ForwardStop rule does not reject. That rule allows for the
many tests, and for their order (Bader, Yan and Zhang, 2018).
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import optimize, stats

from claimzoo.display import number
from claimzoo.errors import DataError
from claimzoo.inference.em import EMOptions, run_from
from claimzoo.mixture.baselines.regression import steps_for
from claimzoo.mixture.distribution.claims import Claims
from claimzoo.mixture.distribution.families import Pareto
from claimzoo.mixture.regression.as_if import as_if_sample
from claimzoo.mixture.rows import ClaimSample
from claimzoo.mixture.validation.goodness import ad_statistic
from claimzoo.numerics.arrays import Array

_TOP_SHARE, _FEWEST, _CANDIDATES, _ALPHA = 0.2, 25, 15, 0.05
_LEAST_CLAIMS = 50
_SHAPES = (1e-3, 5.0)
_GRID = (np.arange(200) + 0.5) / 200


class ThresholdChoice(NamedTuple):
    """The chosen amount, the tests of all the candidates, and a sentence on the choice."""

    threshold: float
    table: pd.DataFrame
    note: str


def choose_threshold(sample: ClaimSample) -> ThresholdChoice:
    """Return the choice for the claims of a model that has no tail yet."""
    claims = _of_one_distribution(sample)
    candidates = _candidates(claims)
    if not candidates.size:
        raise DataError(
            f"tail_above='auto' needs at least {_LEAST_CLAIMS} positive, uncensored claims that "
            f"are not at point masses, and mostly differ; column {sample.model.response.column!r} "
            "has too few. Give an amount, or leave the tail out."
        )
    names = ["claims", "tail_scale", "tail_shape", "p_value"]
    index = pd.Index(candidates, name="threshold")
    table = pd.DataFrame([_test(claims, each) for each in candidates], index, names)
    evidence = -np.log1p(-np.minimum(table["p_value"].to_numpy(), 1 - 1e-12))
    is_rejected = evidence.cumsum() / np.arange(1, len(table) + 1) <= _ALPHA
    rejected = int(np.flatnonzero(is_rejected).max(initial=-1)) + 1
    at = min(rejected, len(table) - 1)
    table["chosen"] = np.arange(len(table)) == at
    how = "the lowest above which Anderson-Darling tests accept a generalised Pareto"
    if rejected == len(table):
        how = "the highest, since Anderson-Darling tests reject a generalised Pareto above them all"
    where = " at average covariates" * bool(sample.model._covariate_columns)
    note = (
        f"The tail begins at {number(candidates[at])}{where}, and has {table['claims'].iloc[at]:,} "
        f"claims. Of {len(table)} thresholds it is {how}; see fit.thresholds."
    )
    return ThresholdChoice(float(candidates[at]), table, note)


def _of_one_distribution(sample: ClaimSample) -> Claims:
    if sample.layout.covariates is not None:
        steps = steps_for(sample)
        starts = steps.starts(None, np.random.default_rng(0))
        best = run_from(steps, starts, EMOptions(max_iterations=30, tolerance=1e-7), 1)[0]
        return as_if_sample(sample, sample.layout.to_values(best.point.theta[None])).claims
    claims = sample.claims
    return claims.take(claims.is_censored | ~np.isin(claims.amount, sample.layout.masses))


def _candidates(claims: Claims) -> Array:
    """Return rising amounts, each halfway between two claims so that it splits no tie."""
    exact = np.sort(claims.amount[~claims.is_censored & (claims.amount > 0)])
    if len(exact) < _LEAST_CLAIMS:
        return np.empty(0)
    ranks = np.geomspace(max(_TOP_SHARE * len(exact), _FEWEST), _FEWEST, _CANDIDATES)
    distinct = np.unique(exact)
    places = np.unique(np.searchsorted(distinct, exact[-np.round(ranks).astype(int)]))
    places = places[(places >= len(distinct) / 3) & (places <= len(distinct) - 5)]
    return (distinct[places - 1] + distinct[places]) / 2


def _test(claims: Claims, threshold: float) -> tuple[int, float, float, float]:
    """Fit the claims above a threshold, and return their number, the estimates and a p-value."""
    top = claims.take(claims.amount > threshold)
    unit, is_exact = np.median(top.amount - threshold), ~top.is_censored
    excess, entry, limit = (np.maximum(each - threshold, 0) / unit for each in top[:3])

    def loss(logs: Array) -> float:
        tail = Pareto(*np.exp(logs))
        ending = tail.hazard(excess)
        rates = logs[0] + tail.shape * ending[is_exact]
        return float((ending - tail.hazard(entry)).sum() + rates.sum()) / len(excess)

    bounds = [(-10, 10), np.log(_SHAPES)]
    tail = Pareto(*np.exp(optimize.minimize(loss, [0.0, -1.0], bounds=bounds, tol=1e-12).x))
    # An exact claim's place between its own deductible and limit is uniform.
    reached, most = (-np.expm1(tail.hazard(entry) - tail.hazard(x)) for x in (excess, limit))
    p_value = _p_value(ad_statistic(reached[is_exact] / most[is_exact]), float(tail.shape))
    return len(excess), float(tail.scale * unit), float(tail.shape), p_value


def _p_value(statistic: float, shape: float) -> float:
    """Return the chance of so large a statistic when both parameters are fitted (Durbin, 1973)."""
    hazard = -np.log1p(-_GRID)
    by_scale = -np.expm1(-shape * hazard) / shape
    # How the distribution function moves with the log scale and with the shape.
    moves = (1 - _GRID) * np.array([by_scale, (hazard - by_scale) / shape])
    covariance = (1 + shape) * np.array([[2, -1], [-1, 1 + shape]])
    bridge = np.minimum.outer(_GRID, _GRID) - np.outer(_GRID, _GRID) - moves.T @ covariance @ moves
    sd = np.sqrt(_GRID * (1 - _GRID) * len(_GRID))
    weights = np.linalg.eigvalsh(bridge / np.outer(sd, sd))
    moments = 2 * (weights**2).sum(), 8 * (weights**3).sum()
    skewness = moments[1] / moments[0] ** 1.5
    return float(stats.pearson3.sf(statistic, skewness, weights.sum(), np.sqrt(moments[0])))
