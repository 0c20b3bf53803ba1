"""Pictures of a fitted HMM."""

from collections.abc import Callable
from typing import TYPE_CHECKING

from claimzoo.hmm.plots import goodness, histories, parameters
from claimzoo.plotting import Picture

if TYPE_CHECKING:
    from claimzoo.hmm.problem import HMMProblem


def suited_to(problem: "HMMProblem") -> dict[str, Callable[..., Picture]]:
    """Return the pictures that this model can draw by name, the most useful first."""
    pictures: dict[str, Callable[..., Picture]] = {}
    has_slopes = any(each.design.slopes for each in problem.emissions.values())
    if has_slopes and problem.model.policy is not None:
        pictures["coefficients"] = parameters.coefficients
    pictures |= {
        "states": histories.states,
        "history": histories.history,
        "forecast": histories.forecast,
        "densities": goodness.densities,
        "residuals": goodness.residuals,
        "transitions": parameters.transitions,
    }
    return pictures | ({"coefficients": parameters.coefficients} if has_slopes else {})
