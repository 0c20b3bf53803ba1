"""The mixture's parameters, with priors scaled from the claims."""

from typing import TYPE_CHECKING, Any

import numpy as np

from claimzoo.mixture.claims import show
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
        shape = Prior("HalfNormal", {"sigma": 1.0})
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


def _level_prior(problem: "MixtureProblem") -> Prior:
    layout = problem.layout
    if layout.family == "normal":
        # Raw amounts are skewed enough for a component to lie a hundred deviations out.
        return Prior("StudentT", {"nu": 3, "mu": layout.centre, "sigma": 2 * layout.unit})
    return Prior("LogNormal", {"mu": np.log(layout.centre), "sigma": 2 * problem.spread})


def _spread_prior(problem: "MixtureProblem") -> Prior:
    layout = problem.layout
    deviation = layout.unit if layout.family == "normal" else problem.spread
    if problem.heaps.size:
        # Ties make the likelihood unbounded, and only a hard floor resists that.
        least = deviation * problem.variance_floor**0.5
        if layout.family == "gamma":
            return Prior("Uniform", {"lower": 0.0, "upper": least**-2})
        most = np.ptp(problem.amounts) if layout.family == "normal" else 4 * deviation
        return Prior("Uniform", {"lower": least, "upper": most})
    if layout.family == "gamma":
        return Prior("LogNormal", {"mu": np.log(2 / deviation**2), "sigma": 1.2})
    if layout.family == "normal":
        return Prior("LogNormal", {"mu": np.log(deviation), "sigma": 1.2})
    # A lognormal's mean grows with exp(sigma**2 / 2), so this prior has a light right tail.
    return Prior("Gamma", {"alpha": 4.0, "beta": 5 / deviation})
