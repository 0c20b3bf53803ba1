"""Set a fit's tail and layers beside the claims' own experience.

A test of the whole distribution passes a fit whose top few claims are impossible, and those are
the claims that price a high layer. Every claim is compared under its own truncation point and
limit. A finding must be both beyond chance and large enough to matter.
"""

from typing import TYPE_CHECKING

import numpy as np
from scipy import special, stats

from claimzoo.display import number
from claimzoo.mixture.claims import Claims
from claimzoo.mixture.severity import Severity
from claimzoo.numerics.arrays import Array

if TYPE_CHECKING:
    from claimzoo.mixture.problem import MixtureProblem

# The tail is tested above each of these largest claims, but in the top quarter only.
_RANKS = np.array([1, 2, 3, 5, 8, 13, 20, 35, 60, 100, 200, 400])
_TAIL_CHANCE, _TAIL_RATIO = 0.01, 1.5
_LAYER_CHANCE, _LAYER_RATIO = 0.005, 1.5
_MOST_TERMS, _MOST_LAYERS = 500, 12


def tail_misfit(problem: "MixtureProblem", severity: Severity) -> str | None:
    """Return a message if the largest claims are far too many, or too few, for the fit."""
    claims = problem.claims
    largest = np.sort(claims.amount)[::-1]
    points = np.unique(largest[_RANKS[max(len(largest) / 4, 1) >= _RANKS] - 1])
    terms, repeats = claims.distinct_terms(_MOST_TERMS)
    # A claim tells of a point only if it could have ended on either side of it.
    is_open = (terms.threshold[:, None] < points) & (points <= terms.limit[:, None])
    at_risk = (repeats / severity.reach(terms.threshold)) @ is_open
    seen = np.array([((claims.threshold < x) & (claims.amount >= x)).sum() for x in points])
    beyond = np.array([((claims.threshold < x) & (claims.amount > x)).sum() for x in points])
    expected = at_risk * severity.sf(points, inclusive=True)
    at_risk = (repeats / severity.reach(terms.threshold)) @ (
        is_open & (points < terms.limit[:, None])
    )
    expected_beyond = at_risk * severity.sf(points)
    too_many = stats.poisson.sf(seen - 1, expected).mean(axis=0)
    too_few = stats.poisson.cdf(beyond, expected_beyond).mean(axis=0)
    too_many[seen < _TAIL_RATIO * expected.mean(axis=0)] = 1.0
    too_few[_TAIL_RATIO * beyond > expected_beyond.mean(axis=0)] = 1.0
    if min(too_many.min(), too_few.min()) > _TAIL_CHANCE:
        return None
    is_light = too_many.min() <= _TAIL_CHANCE
    at = too_many.argmin() if is_light else too_few.argmin()
    count, fitted = (seen, expected) if is_light else (beyond, expected_beyond)
    return (
        f"The fitted tail is too {'light' if is_light else 'heavy'}: {count[at]:,} of the claims "
        f"{'reach' if is_light else 'exceed'} {number(points[at])}, where the fit expects "
        f"{fitted[:, at].mean():.2g}. High layers, TVaR and the mean are priced too "
        f"{'low' if is_light else 'high'}, whatever their intervals say. "
        f"{_remedy(problem, is_light)}"
    )


def burning_cost_conflict(
    problem: "MixtureProblem", severity: Severity, starts: Array, ends: Array, floor: float
) -> str | None:
    """Return a message if the claims of `floor` and more contradict one of these layers' costs."""
    claims = problem.claims.take(problem.claims.amount >= floor)
    claims = claims._replace(threshold=np.maximum(claims.threshold, floor))
    starts, ends = (each.ravel() for each in np.broadcast_arrays(starts, ends))
    if not len(claims.amount) or not len(starts):
        return None
    order = np.lexsort((ends, starts))[::-1]
    for at in order[np.unique(np.linspace(0, len(order) - 1, _MOST_LAYERS).astype(int))]:
        low, high = float(starts[at]), float(ends[at])
        burnt, fitted, chance = _layer_test(claims, severity, low, high)
        if chance < _LAYER_CHANCE and not fitted / _LAYER_RATIO <= burnt <= fitted * _LAYER_RATIO:
            top = f"to {number(high)}" if high < np.inf else "up"
            return (
                f"The claims contradict the fit from {number(low)} {top}: their burning cost "
                f"there is {number(burnt / len(claims.amount))} a claim, and the fit gives the "
                f"same claims {number(fitted / len(claims.amount))}. The fitted tail is too "
                f"{'light' if burnt > fitted else 'heavy'}. {_remedy(problem, burnt > fitted)}"
            )
    return None


def _layer_test(
    claims: Claims, severity: Severity, low: float, high: float
) -> tuple[float, float, float]:
    """Return the claims' total in a layer, the fit's, and the chance of so large a gap.

    The total is taken as zero or else gamma, with the fit's chance of zero and two moments.
    """
    burnt = float((np.clip(claims.amount, low, high) - low).sum())
    terms, repeats = claims.distinct_terms(_MOST_TERMS)
    # Beyond this the claims say nothing, and an unlimited layer may have no variance.
    high = min(high, max(10 * claims.amount.max(), 10 * low))
    ends = np.minimum(low, terms.limit), np.minimum(high, terms.limit), terms.threshold
    cost = severity.layer(*ends)
    mean, variance = cost @ repeats, (severity.layer_square(*ends) - cost**2) @ repeats
    entering = np.minimum(severity.sf(low) / severity.reach(terms.threshold), 1.0)
    some = -np.expm1(-(entering * (terms.limit > low)) @ repeats)
    with np.errstate(all="ignore"):
        size = mean / some
        scale = np.maximum((variance + mean**2) / mean - size, 1e-9 * size)
        above = np.nan_to_num(some * special.gammaincc(size / scale, burnt / scale))
    fitted = float(np.median(mean))
    return (
        burnt,
        fitted,
        float(above.mean() if burnt > fitted else 1 - above.mean() + (fitted == 0)),
    )


def _remedy(problem: "MixtureProblem", is_light: bool) -> str:
    if problem.layout.has_tail:
        return "Try another tail_above, and look at plot('survival')."
    if not is_light:
        return (
            "If the claims are capped, give censored_above=; otherwise try more components, or "
            "Gamma ones. Look at plot('survival')."
        )
    share = np.clip(150 / len(problem.claims.amount), 0.01, 0.2)
    start = np.quantile(problem.claims.amount[~problem.claims.is_censored], 1 - share)
    return (
        f"Add a Pareto tail, such as tail_above={float(f'{start:.2g}'):.15g}, and look at "
        "plot('survival')."
    )
