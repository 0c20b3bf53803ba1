"""Set a fit's tail and layers beside the claims' own experience.

A test of the whole distribution passes a fit whose top few claims are impossible, and those are
the claims that price a high layer. Every claim is compared under its own truncation point and
limit. A finding must be both beyond chance and large enough to matter.
"""

from collections.abc import Sequence

import numpy as np
from scipy import special

from claimzoo.display import number
from claimzoo.mixture.distribution.claims import Claims
from claimzoo.mixture.distribution.families import Pareto
from claimzoo.mixture.distribution.severity import Severity
from claimzoo.mixture.regression.as_if import as_if_sample, as_if_values
from claimzoo.mixture.rows import ClaimSample
from claimzoo.mixture.validation.goodness import fitted_ad_p_value
from claimzoo.numerics.arrays import Array

# The tail is tested above each of these largest claims, but in the top quarter only.
_RANKS = np.array([1, 2, 3, 5, 8, 13, 20, 35, 60, 100, 200, 400])
_TAIL_CHANCE, _TAIL_RATIO = 0.005, 1.5
_PARETO_CLAIMS = np.array([10, 30, 100, 300, 1000])
# A hazard takes the logarithm only of shape over scale, so these grids share their spacing.
_PARETO_SHAPES, _PARETO_SCALES = 0.15 * 10 ** (np.arange(14) / 13), 0.4 * 10 ** (np.arange(22) / 26)
_RATES, _RATE_OF = np.unique(
    (_PARETO_SHAPES / _PARETO_SCALES[:, None]).round(9), return_inverse=True
)
_FAR_POINTS = np.geomspace(0.1, 1e5, 300)  # in median excesses
# The last two are gains in log likelihood.
_HEAVIER, _BODY_CHANCE, _AS_GOOD, _CLEAR_GAIN = 2.0, 0.025, -0.3, 4.5
_LAYER_CHANCE, _SUSPECT_CHANCE, _LAYER_RATIO = 0.01, 0.1, 1.5
_MOST_TERMS, _MOST_LAYERS = 500, 12


def tail_misfit(sample: ClaimSample, values: Array) -> str | None:
    """Return a message if the claims contradict the tail of these draws."""
    sample, values = as_if_sample(sample, values), as_if_values(sample.layout, values)
    severity, amount = sample.layout.severity(values), sample.claims.amount
    rest = max(len(amount) - 1 - _PARETO_CLAIMS[-1], 0)
    top = sample.claims.take(amount >= np.partition(amount, rest)[rest])
    message = _large_claims(sample, top, severity) or _pareto_fits_better(sample, top, values)
    if message and sample.model._covariate_columns:
        message += " These amounts are restated at average covariates."
    return message


def _pareto_fits_better(sample: ClaimSample, claims: Claims, values: Array) -> str | None:
    """Set the largest `claims`' likelihood against that of heavier Pareto tails.

    A wide lognormal can pass for a Pareto over the few claims at the top, and pays for that in the
    body. So where the mixture fails as a whole, it is enough that a Pareto does as well.
    """
    severity, gain, times = sample.layout.severity(values), -np.inf, 1.0
    if sample.model.tail_above is not None:
        return None
    largest = np.sort(claims.amount)[::-1]
    for count in _PARETO_CLAIMS[len(sample.claims.amount) / 4 >= _PARETO_CLAIMS]:
        start = max(largest[count], severity.masses.max(initial=-np.inf))
        top = claims.take(claims.amount > start)
        floor = np.nextafter(start, np.inf)
        top = top._replace(threshold=np.maximum(top.threshold, floor))
        if (~top.is_censored).sum() < count / 2:
            continue
        excess, is_exact = top.amount - start, ~top.is_censored
        median = np.median(excess)
        scale, shape = median * _PARETO_SCALES[:, None], _PARETO_SHAPES
        # One claim in the table should lie beyond this point.
        grid = median * _FAR_POINTS
        chance = np.median(severity.sf(start + grid) / severity.survival_to(start), axis=0)
        far = start + np.interp(np.log(len(excess)), -np.log(np.maximum(chance, 1e-300)), grid)
        ending = np.log1p(np.outer(_RATES, excess / median))
        entering = np.log1p(
            np.outer(_RATES, (top.threshold[top.threshold > floor] - start) / median)
        )
        logs = (entering.sum(axis=1) - ending.sum(axis=1))[_RATE_OF] / shape
        logs -= (ending @ is_exact.astype(float))[_RATE_OF] + is_exact.sum() * np.log(scale)
        expected = len(excess) * np.exp(-Pareto(scale, shape).hazard(far - start)).ravel()
        own = (np.logaddexp.reduce(top.log_densities(severity)) - np.log(len(severity))).sum()
        gains = np.where(expected > _HEAVIER, logs.ravel() - own, -np.inf)
        if gains.max() > gain:
            gain, times, point = gains.max(), expected[gains.argmax()], far
    if gain < _AS_GOOD:
        return None
    best = values[sample.scores(sample.layout.to_theta(values))[0].argmax()]
    if gain < _CLEAR_GAIN and fitted_ad_p_value(sample, best) > _BODY_CHANCE:
        return None
    return (
        "The fitted tail is likely too light. The mixture does not fit the claims, and a Pareto "
        f"tail, which fits the largest at least as well, gives a claim above {number(point)} "
        f"{times:.1f} times the chance. High layers, TVaR and the mean may be priced too low, "
        f"whatever their intervals say. {_remedy(sample, is_light=True)}"
    )


def _large_claims(sample: ClaimSample, claims: Claims, severity: Severity) -> str | None:
    """Test whether the largest `claims` are far too many, or too few, for the fit."""
    largest = np.sort(claims.amount)[::-1]
    points = np.unique(largest[_RANKS[max(len(sample.claims.amount) / 4, 1) >= _RANKS] - 1])
    terms, repeats = sample.claims.distinct_terms(_MOST_TERMS)
    losses = repeats / severity.survival_to(terms.threshold)
    # A claim tells of a point only if it could have ended on either side of it.
    is_open, limit = terms.threshold[:, None] < points, terms.limit[:, None]
    could_end = claims.threshold < points[:, None]
    seen = (could_end & (claims.amount >= points[:, None])).sum(axis=1)
    beyond = (could_end & (claims.amount > points[:, None])).sum(axis=1)
    expected = losses @ (is_open & (points <= limit)) * severity.sf(points, inclusive=True)
    expected_beyond = losses @ (is_open & (points < limit)) * severity.sf(points)
    too_many = np.where(seen > 0, special.gammainc(seen, expected), 1.0).mean(axis=0)
    too_few = special.pdtr(beyond, expected_beyond).mean(axis=0)
    too_many[seen < _TAIL_RATIO * expected.mean(axis=0)] = 1.0
    too_few[_TAIL_RATIO * beyond > expected_beyond.mean(axis=0)] = 1.0
    if min(too_many.min(), too_few.min()) > _TAIL_CHANCE:
        return None
    is_light = bool(too_many.min() <= _TAIL_CHANCE)
    at = too_many.argmin() if is_light else too_few.argmin()
    count, fitted = (seen, expected) if is_light else (beyond, expected_beyond)
    return (
        f"The fitted tail is too {'light' if is_light else 'heavy'}: {count[at]:,} of the claims "
        f"{'reach' if is_light else 'exceed'} {number(points[at])}, where the fit expects "
        f"{fitted[:, at].mean():.2g}. High layers, TVaR and the mean are priced too "
        f"{'low' if is_light else 'high'}, whatever their intervals say. "
        f"{_remedy(sample, is_light)}"
    )


def burning_cost_conflict(
    sample: ClaimSample, severity: Severity, layers: Sequence[Array], floor: float, is_suspect: bool
) -> str | None:
    """Return a message if the claims of `floor` and more contradict one of these layers' costs.

    `layers` holds their starts and ends. If the tail is suspect already, less evidence will do.
    """
    claims = sample.claims.take(sample.claims.amount >= floor)
    claims = claims._replace(threshold=np.maximum(claims.threshold, floor))
    starts, ends = (each.ravel() for each in np.broadcast_arrays(*layers))
    if not len(claims.amount) or not len(starts):
        return None
    order = np.lexsort((ends, starts))[::-1]
    for at in order[np.unique(np.linspace(0, len(order) - 1, _MOST_LAYERS).astype(int))]:
        low, high = float(starts[at]), float(ends[at])
        burnt, fitted, chance = _layer_test(claims, severity, low, high)
        is_sure = chance < (_SUSPECT_CHANCE if is_suspect else _LAYER_CHANCE)
        if is_sure and not fitted / _LAYER_RATIO <= burnt <= fitted * _LAYER_RATIO:
            top = f"to {number(high)}" if high < np.inf else "up"
            return (
                f"The claims contradict the fit from {number(low)} {top}: their burning cost "
                f"there is {number(burnt / len(claims.amount))} a claim, and the fit gives the "
                f"same claims {number(fitted / len(claims.amount))}. The fitted tail is too "
                f"{'light' if burnt > fitted else 'heavy'}. {_remedy(sample, burnt > fitted)}"
            )
    return None


def _layer_test(
    claims: Claims, severity: Severity, low: float, high: float
) -> tuple[float, float, float]:
    """Return the claims' total in a layer, the fit's, and the chance of so large a gap.

    The total is taken as zero or else gamma, with the fit's chance of zero and two moments.
    """
    burnt = float((np.clip(claims.amount, low, high) - low).sum())
    # Beyond this the claims say nothing, and an unlimited layer may have no variance.
    high = min(high, max(10 * claims.amount.max(), 10 * low))
    terms, repeats = terms_in_layer(claims, severity, low, high)
    ends = np.minimum(low, terms.limit), np.minimum(high, terms.limit), terms.threshold
    severity = severity.at(terms.pattern)
    cost = severity.layer(*ends)
    mean, variance = cost @ repeats, (severity.layer_square(*ends) - cost**2) @ repeats
    entering = np.minimum(severity.sf(low) / severity.survival_to(terms.threshold), 1.0)
    some = -np.expm1(-(entering * (terms.limit > low)) @ repeats)
    with np.errstate(all="ignore"):
        size = mean / some
        scale = np.maximum((variance + mean**2) / mean - size, 1e-9 * size)
        above = np.nan_to_num(some * special.gammaincc(size / scale, burnt / scale))
    fitted = float(np.median(mean))
    chance = above.mean() if burnt > fitted else 1 - above.mean() + (fitted == 0)
    return burnt, fitted, float(chance)


def terms_in_layer(
    claims: Claims, severity: Severity, low: float, high: float
) -> tuple[Claims, Array]:
    """Return `Claims.distinct_terms` for a sum over a layer.

    With covariates a few rows may hold most of its cost, so each is sampled in proportion to that.
    """
    if severity.effects is None:
        return claims.distinct_terms(_MOST_TERMS)
    terms, repeats = claims.distinct_terms(len(claims.amount))
    if len(repeats) <= _MOST_TERMS:
        return terms, repeats
    ends = np.minimum(low, terms.limit), np.minimum(high, terms.limit), terms.threshold
    cost = np.clip(severity[:1].at(terms.pattern).layer(*ends)[0], 0, 1e100)
    cost += 0.1 * np.average(cost, weights=repeats) or 1.0
    order = np.argsort(cost)
    reached = np.cumsum((repeats * cost)[order])
    step = reached[-1] / _MOST_TERMS
    places = np.searchsorted(reached, (np.arange(_MOST_TERMS) + 0.5) * step)
    picked, times = np.unique(order[places], return_counts=True)
    return terms.take(picked), times * step / cost[picked]


def _remedy(sample: ClaimSample, is_light: bool) -> str:
    if sample.model.tail_above is not None:
        return "Try another tail_above, and look at plot('survival')."
    if not is_light:
        return (
            "If the claims are capped, give censored_above=; otherwise try more components, or "
            "Gamma ones. Look at plot('survival')."
        )
    share = np.clip(150 / len(sample.claims.amount), 0.01, 0.2)
    start = np.quantile(sample.claims.amount[~sample.claims.is_censored], 1 - share)
    return (
        f"Add a Pareto tail, such as tail_above={float(f'{start:.2g}'):.15g} or 'auto', and look "
        "at plot('survival')."
    )
