"""The maximum-likelihood fit."""

from dataclasses import asdict
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from claimzoo.inference.diagnostics import Diagnostics
from claimzoo.inference.em import convergence_problems, run_from
from claimzoo.inference.record import Record
from claimzoo.mixture.claims import show
from claimzoo.mixture.em import MixtureEMOptions, MixtureSteps
from claimzoo.mixture.evidence import claim_by_claim
from claimzoo.mixture.kernel import scores
from claimzoo.numerics.arrays import Array

if TYPE_CHECKING:
    from claimzoo.mixture.problem import MixtureProblem

_TIED_CLAIMS = 5


def default_restarts(components: int) -> int:
    """Return the number of starts. Their cost does not grow with the number of claims."""
    return 1 if components == 1 else min(4 * components, 24)


def fit_by_em(
    problem: "MixtureProblem", options: MixtureEMOptions, seed: int
) -> tuple[xr.Dataset, Record]:
    """Return the best optimum over all starts."""
    steps = problem.steps(options.variance_floor)
    restarts = options.restarts or default_restarts(problem.layout.components)
    # A step takes microseconds, so threads would only queue for Python.
    best = run_from(steps, steps.starts(restarts, np.random.default_rng(seed)), options, 1)[0]
    values = problem.in_order(problem.layout.to_values(best.point.theta))
    theta = problem.layout.to_theta(values)
    problems, notes = _floor_messages(problem, steps, theta)
    floor = options.variance_floor or problem.variance_floor
    record = Record(
        "em",
        seed,
        asdict(options) | {"restarts": restarts, "variance_floor": floor},
        Diagnostics((*convergence_problems(best), *problems), tuple(notes)),
        best.converged,
        loglik=float(scores(theta[None], claim_by_claim(problem.evidence))[0][0]),
        parameters=len(theta) - 1,
        trace=best.trace,
    )
    return problem.label(values[None, None]), record


def _floor_messages(
    problem: "MixtureProblem", steps: MixtureSteps, theta: Array
) -> tuple[list[str], list[str]]:
    held, problems, notes = steps.held(theta), [], []
    levels = problem.layout.to_values(theta)[problem.layout.locations]
    for k, tied in held.items():
        if steps.shuns_floor and tied >= _TIED_CLAIMS:
            amounts = problem.amounts[problem.counts == tied]
            amount = show(amounts[np.abs(amounts - levels[k]).argmin()])
            problems.append(
                f"From every start a component collapsed, here onto the {tied:,} claims of "
                f"{amount}, so the likelihood, AIC and BIC mean little. Use "
                f"point_masses=[{amount}], or fewer components."
            )
    if held and not problems:
        notes.append(
            f"The variance floor sets the width of component{'s' * (len(held) > 1)} "
            f"{', '.join(map(str, held))}, so the likelihood depends on variance_floor."
        )
    return problems, notes
