"""The mixture's parameters, with priors scaled from the claims."""

from typing import TYPE_CHECKING, Any

import numpy as np

from claimzoo.mixture.claims import show
from claimzoo.mixture.em import HEAPED_VARIANCE_FLOOR
from claimzoo.priors import Parameter, Prior

if TYPE_CHECKING:
    from claimzoo.mixture.problem import MixtureProblem

# Above 1, a component is unlikely to empty; an empty one's level and spread wander off.
_CONCENTRATION = 3.0


def default_parameters(problem: "MixtureProblem") -> list[Parameter]:
    """Return the unknowns in the order of theta."""
    layout, response = problem.layout, problem.model.response
    by_component = {"component": range(layout.components)}
    level, spread = _level_prior(problem), _spread_prior(problem)
    meaning = {"normal": "deviation", "lognormal": "deviation of the log", "gamma": "shape"}
    parameters = [
        Parameter(
            response.level_name, f"each component's {response.level_name}", by_component, level
        ),
        Parameter(
            str(response.spread_name),
            f"each component's {meaning[layout.family]}",
            by_component,
            spread,
        ),
    ]
    if layout.parts > 1:
        parameters.insert(0, _weight(problem))
    if layout.has_tail:
        typical = np.median(problem.amounts[problem.amounts > layout.threshold] - layout.threshold)
        scale = Prior("LogNormal", {"mu": np.log(typical), "sigma": 1.5})
        # From 1 up the mean is infinite, and one such draw would make every average infinite.
        shape = Prior("Beta", {"alpha": 1.0, "beta": 2.0})
        parameters += [
            Parameter("tail_scale", "scale of the excess over the tail's threshold", {}, scale),
            Parameter("tail_shape", "the tail's shape; from 1 the mean is infinite", {}, shape),
        ]
    return parameters


def _weight(problem: "MixtureProblem") -> Parameter:
    layout = problem.layout
    coords: dict[str, Any] = {"component": range(layout.components)}
    if layout.masses.size:
        coords = {"part": part_labels(problem)}
    alpha = np.r_[np.full(layout.components, _CONCENTRATION), np.ones(len(layout.masses))]
    prior = Prior("Dirichlet", {"alpha": alpha})
    if problem.is_truncated:
        meaning = f"share of the claims of {show(layout.lowest)} and more"
        return Parameter("reported_weight", meaning, coords, prior)
    return Parameter("weight", "share of the claims", coords, prior)


def part_labels(problem: "MixtureProblem") -> list[Any]:
    """Return the components' numbers; with point masses, as text and followed by those."""
    numbers, masses = range(problem.layout.components), problem.layout.masses
    if not masses.size:
        return list(numbers)
    return [*map(str, numbers), *(f"at {show(amount)}" for amount in masses)]


def _log_deviation(problem: "MixtureProblem") -> float:
    """Return a spread of the log claims that a small, distant component also widens."""
    body = problem.evidence.body
    # The coarsest quadrature rule has the claims' own variance.
    value, count = body.value[body.bounds[-2] :], body.claims[body.bounds[-2] :]
    return max(problem.spread, float(np.sqrt(np.cov(value, aweights=count, ddof=0))))


def _level_prior(problem: "MixtureProblem") -> Prior:
    layout = problem.layout
    if layout.family == "normal":
        # Raw amounts are skewed enough for a component to lie a hundred deviations out.
        return Prior("StudentT", {"nu": 3, "mu": layout.centre, "sigma": 2 * layout.unit})
    return Prior("LogNormal", {"mu": np.log(layout.centre), "sigma": 2 * _log_deviation(problem)})


def _spread_prior(problem: "MixtureProblem") -> Prior:
    layout, claims = problem.layout, problem.claims
    is_normal = layout.family == "normal"
    deviation = layout.unit if is_normal else _log_deviation(problem)
    # Ties make the likelihood unbounded, and only a hard floor resists that. A few are enough
    # at the truncation point, where any component that slides below it piles up.
    at_threshold = claims.amount[claims.amount == layout.lowest]
    is_piled = (~np.isin(at_threshold, layout.masses)).sum() > 1
    least = problem.spread * HEAPED_VARIANCE_FLOOR**0.5
    if layout.family == "gamma":
        if problem.heaps.size:
            return Prior("Uniform", {"lower": 0.0, "upper": least**-2})
        if is_piled:
            return Prior("Gamma", {"alpha": 1.5, "beta": deviation**2 / 3})
        return Prior("LogNormal", {"mu": np.log(2 / deviation**2), "sigma": 1.2})
    if problem.heaps.size or is_piled:
        if is_normal:
            return Prior(
                "Uniform", {"lower": least * layout.unit, "upper": np.ptp(problem.amounts)}
            )
        return Prior("Uniform", {"lower": least, "upper": 4 * deviation})
    if is_normal:
        return Prior("LogNormal", {"mu": np.log(deviation), "sigma": 1.2})
    # A lognormal's mean grows with exp(sigma**2 / 2), so this prior has a light right tail.
    return Prior("Gamma", {"alpha": 4.0, "beta": 5 / deviation})
