"""The mixture's parameters, with priors scaled from the claims.

An empty component is held only by its priors, so they must be proper, and on the scale of the data
(Richardson and Green, 1997).
"""

import numpy as np

from claimzoo.mixture.baselines.em import HEAPED_VARIANCE_FLOOR
from claimzoo.mixture.distribution.claims import show
from claimzoo.mixture.rows import ClaimSample
from claimzoo.priors import Parameter, Prior

# Above 1, a component is unlikely to empty; an empty one's location and dispersion wander off.
_CONCENTRATION = 3.0
_MEANINGS = {"normal": "standard deviation", "lognormal": "sd of the log", "gamma": "shape"}


def default_parameters(sample: ClaimSample) -> list[Parameter]:
    """Return the unknowns in the order of theta."""
    layout, response = sample.layout, sample.model.response
    if layout.family == "pareto":
        parameters = _tail(sample, layout.lowest)
    else:
        by_component = {"component": range(layout.components)}
        name, meaning = response.level_name, f"each component's {_MEANINGS[layout.family]}"
        where = ", at average covariates" * (layout.covariates is not None)
        location, dispersion = _location_prior(sample), _dispersion_prior(sample)
        parameters = [
            Parameter(name, f"each component's {name}{where}", by_component, location),
            Parameter(str(response.dispersion_name), meaning, by_component, dispersion),
        ]
    if layout.parts > 1:
        parameters.insert(0, _weight(sample))
    if layout.covariates is not None:
        parameters += layout.covariates.parameters()
    return parameters + (_tail(sample, layout.threshold) if layout.has_tail else [])


def _tail(sample: ClaimSample, threshold: float) -> list[Parameter]:
    typical = np.median(sample.amounts[sample.amounts > threshold] - threshold)
    scale = Prior("LogNormal", {"mu": np.log(typical), "sigma": 1.5})
    # From 1 up the mean is infinite, and one such draw would make every average infinite.
    shape = Prior("Beta", {"alpha": 1.0, "beta": 2.0})
    is_from_zero = sample.layout.family == "pareto" and not sample.layout.pareto_start
    what = "the Pareto from zero" if is_from_zero else "the excess over the tail's threshold"
    return [
        Parameter("tail_scale", f"scale of {what}", {}, scale),
        Parameter("tail_shape", "the tail's shape; from 1 the mean is infinite", {}, shape),
    ]


def _weight(sample: ClaimSample) -> Parameter:
    layout = sample.layout
    coords = {"part" if layout.masses.size else "component": layout.part_labels}
    alpha = np.r_[np.full(layout.components, _CONCENTRATION), np.ones(len(layout.masses))]
    prior = Prior("Dirichlet", {"alpha": alpha})
    if layout.is_truncated:
        meaning = f"share of the claims of {show(layout.lowest)} and more"
        return Parameter("reported_weight", meaning, coords, prior)
    return Parameter("weight", "share of the claims", coords, prior)


def _log_sd(sample: ClaimSample) -> float:
    """Return a standard deviation of the log claims that a small, distant component widens."""
    body = sample.statistics.body
    # The coarsest quadrature rule has the claims' own variance.
    value, count = body.value[body.bounds[-2] :], body.claims[body.bounds[-2] :]
    return max(sample.layout.robust_sd, float(np.sqrt(np.cov(value, aweights=count, ddof=0))))


def _location_prior(sample: ClaimSample) -> Prior:
    layout = sample.layout
    if layout.family == "normal":
        # Raw amounts are skewed enough for a component to lie a hundred sds out.
        return Prior("StudentT", {"nu": 3, "mu": layout.centre, "sigma": 2 * layout.unit})
    return Prior("LogNormal", {"mu": np.log(layout.centre), "sigma": 2 * _log_sd(sample)})


def _dispersion_prior(sample: ClaimSample) -> Prior:
    layout, claims = sample.layout, sample.claims
    is_normal = layout.family == "normal"
    sd = layout.unit if is_normal else _log_sd(sample)
    # Ties make the likelihood unbounded, and only a hard floor resists that. A few are enough
    # at the truncation point, where any component that slides below it piles up.
    at_threshold = claims.amount[claims.amount == layout.lowest]
    is_piled = (~np.isin(at_threshold, layout.masses)).sum() > 1
    least = layout.robust_sd * HEAPED_VARIANCE_FLOOR**0.5
    if layout.family == "gamma":
        if sample.heaps.size:
            return Prior("Uniform", {"lower": 0.0, "upper": least**-2})
        if is_piled:
            return Prior("Gamma", {"alpha": 1.5, "beta": sd**2 / 3})
        return Prior("LogNormal", {"mu": np.log(2 / sd**2), "sigma": 1.2})
    if sample.heaps.size or is_piled:
        lower, upper = (least * sd, np.ptp(sample.amounts)) if is_normal else (least, 4 * sd)
        return Prior("Uniform", {"lower": lower, "upper": upper})
    if is_normal:
        return Prior("LogNormal", {"mu": np.log(sd), "sigma": 1.2})
    # A lognormal's mean grows with exp(sigma**2 / 2), so this prior has a light right tail.
    return Prior("Gamma", {"alpha": 4.0, "beta": 5 / sd})
