"""A level that the fit has not seen: its mean effect, and the density of its rows."""

import numpy as np
from scipy import special

from claimzoo.inference.loadings import MOST_LOADING, steadied
from claimzoo.numerics.arrays import Array, floats
from claimzoo.priors import Prior
from claimzoo.responses import Gamma, Response
from claimzoo.responses.kernel import Cases, log_densities_at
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
    nodes, weights = special.roots_hermitenorm(1 if is_normal else _NODES)
    width, dispersions = precision**-0.5, floats(dispersion[:, 0])

    def joint(effect: Array) -> Array:
        densities = log_densities_at(cases, floats(centre + effect), dispersions)
        return densities - 0.5 * effect**2 / variance

    top, total = joint(peak), np.zeros(centre.shape)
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
    for _ in range(60 if response.is_discrete or isinstance(response, Gamma) else 0):
        score, information = derivatives(effect)
        precision = information + 1 / variance
        step = ((score - effect / variance) / precision).clip(-1, 1)
        effect = effect + step
        if np.abs(step).max() < 1e-3:
            break
    return effect, precision
