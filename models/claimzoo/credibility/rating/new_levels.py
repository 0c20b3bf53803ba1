"""A level that the fit has not seen: its mean effect, and the density of its rows."""

from collections.abc import Callable

import numpy as np
from scipy import special

from claimzoo.inference.loadings import MOST_LOADING, steadied
from claimzoo.numerics.arrays import Array, floats
from claimzoo.priors import Prior
from claimzoo.responses import Gamma, Response, Tweedie
from claimzoo.responses.kernel import Cases, log_densities_at
from claimzoo.responses.reader import Rows
from claimzoo.terms.base import RandomTerm

_NODES = 17
_FAR_TAIL = 1e-15
_ENOUGH_LEVELS = 5


def _has_finite_mean(term: RandomTerm, prior: Prior, power: float) -> bool:
    """Return whether exp(sd**2 / 2) has a mean, under a prior for ``sd ** (1 / power)``.

    A half-normal of scale 1 is the limit: its own mean is infinite, and only the likelihood of
    several levels brings it down. With fewer, the factor must have a finite variance too.
    """
    far, last = prior.quantile(1 - _FAR_TAIL).max(), prior.quantile(1.0).max()
    moment = (1 if len(term) >= _ENOUGH_LEVELS else 2) / term.unit**2
    return bool(np.isfinite(last) or moment * far ** (2 * power) / 2 < -np.log(_FAR_TAIL))


def variances_for_mean(
    term: RandomTerm, variances: Array, prior: Prior, power: float
) -> tuple[Array, str | None]:
    """Return the draws of a variance that price a new level, and a message if they differ."""
    group, squared = term.name, term.largest_multiplier**2
    if not _has_finite_mean(term, prior, power):
        return np.full_like(variances, np.median(variances)), (
            f"The prior for the variance of {group!r} leaves a new level no finite mean, so new "
            "levels are priced at the median variance. A half-normal prior of scale "
            f"{0.5 * term.unit:.2g} for the standard deviation gives a mean."
        )
    if (capped := steadied(variances * squared)) is None:
        return variances, None
    return capped / squared, (
        f"{group!r} has too few levels with experience to bound its variance, so a new level's "
        "mean would rest on the prior's tail. No draw's factor exp(sd**2 / 2) counts for more than "
        f"{MOST_LOADING:g} times the median's. A narrower prior for the sd avoids this."
    )


def integrated_log_densities(
    response: Response, cases: Cases, centre: Array, variance: Array, dispersion: Array
) -> Array:
    """Return ``(draw, row)`` log densities, when the linear predictor is normal around `centre`.

    A large level's likelihood is far narrower than the population, and may lie in its tail. So
    the Gauss-Hermite nodes follow the peak of their product (Liu and Pierce, 1994).
    """
    peak, precision = _peak(response, cases, centre, variance, dispersion)
    is_normal = not response.is_discrete and not isinstance(response, Gamma)

    def densities(effect: Array) -> Array:
        return log_densities_at(cases, floats(centre + effect), floats(dispersion[:, 0]))

    return _quadrature(densities, peak, precision, variance, 1 if is_normal else _NODES)


def tweedie_log_densities(
    response: Tweedie, rows: Rows, centre: Array, variance: Array | None, dispersion: Array
) -> Array:
    """Return a Tweedie's `integrated_log_densities` or, with no variance, its plain ones."""
    up, down, predictor = 2 - response.power, response.power - 1, centre + rows.offset
    rising = rows.weight * np.exp(up * predictor) / dispersion
    falling = rows.weight * rows.value * np.exp(-down * predictor) / dispersion
    normalisers = response.log_normalisers(rows.value, rows.weight, dispersion[:, 0])
    if variance is None:
        return normalisers - rising / up - falling / down

    def densities(effect: Array) -> Array:
        return -rising * np.exp(up * effect) / up - falling * np.exp(-down * effect) / down

    def derivatives(effect: Array) -> tuple[Array, Array]:
        expected, seen = rising * np.exp(up * effect), falling * np.exp(-down * effect)
        return seen - expected, up * expected + down * seen

    peak, precision = _newton(derivatives, np.zeros(centre.shape), variance)
    return normalisers + _quadrature(densities, peak, precision, variance, _NODES)


def _quadrature(
    densities: Callable[[Array], Array], peak: Array, precision: Array, variance: Array, size: int
) -> Array:
    (nodes, weights), width = special.roots_hermitenorm(size), precision**-0.5

    def joint(effect: Array) -> Array:
        return densities(effect) - 0.5 * effect**2 / variance

    top, total = joint(peak), np.zeros(peak.shape)
    for node, weight in zip(nodes, weights / weights.sum(), strict=True):
        total += weight * (np.exp(joint(peak + node * width) - top + node**2 / 2) if node else 1)
    return top + np.log(total * width / np.sqrt(variance))


def _peak(
    response: Response, cases: Cases, centre: Array, variance: Array, dispersion: Array
) -> tuple[Array, Array]:
    """Return the effect's posterior mode given one row, and the precision there."""
    value, predictor = cases.value, centre + cases.offset
    excess = dispersion if response.dispersion_name else 0.0

    def derivatives(effect: Array) -> tuple[Array, Array]:
        if response.is_discrete:
            mean = np.exp(predictor + effect)
            shrink = 1 / (1 + excess * mean)
            return (value - mean) * shrink, mean * (1 + excess * value) * shrink**2
        ratio = np.exp(value - predictor - effect)
        return own * (ratio - 1), own * ratio

    # The start is the peak if the row's logarithm were normal, as it is for a lognormal.
    if response.is_discrete:
        own, gap = value / (1 + excess * value), np.log(np.maximum(value, 1)) - predictor
    else:
        own, gap = cases.weight / dispersion**response.dispersion_power, value - predictor
    precision = own + 1 / variance
    effect = gap * own / precision
    if response.is_discrete or isinstance(response, Gamma):
        return _newton(derivatives, effect, variance)
    return effect, precision


def _newton(
    derivatives: Callable[[Array], tuple[Array, Array]], effect: Array, variance: Array
) -> tuple[Array, Array]:
    for _ in range(60):
        score, information = derivatives(effect)
        precision = information + 1 / variance
        step = ((score - effect / variance) / precision).clip(-1, 1)
        effect = effect + step
        if np.abs(step).max() < 1e-3:
            break
    return effect, precision
