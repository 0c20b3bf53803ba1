"""The maximum-likelihood fit."""

from dataclasses import asdict

import numpy as np
import xarray as xr

from claimzoo.inference.diagnostics import Diagnostics
from claimzoo.inference.em import convergence_problems, run_from
from claimzoo.inference.record import Record
from claimzoo.mixture.baselines.em import MixtureEMOptions, MixtureSteps
from claimzoo.mixture.baselines.regression import steps_for
from claimzoo.mixture.compiled.likelihood import scores
from claimzoo.mixture.compiled.statistics import claim_by_claim
from claimzoo.mixture.distribution.claims import show
from claimzoo.mixture.problem import MixtureProblem
from claimzoo.mixture.rows import ClaimSample
from claimzoo.numerics.arrays import Array

_TIED_CLAIMS = 5


def fit_by_em(
    problem: MixtureProblem, options: MixtureEMOptions, seed: int
) -> tuple[xr.Dataset, Record]:
    """Return the best optimum over all starts."""
    problem.model.response.refuse_random_terms("EM", "Use NUTS, which learns its variance.")
    steps, layout = steps_for(problem.sample, options.variance_floor), problem.layout
    starts = steps.starts(options.restarts, np.random.default_rng(seed))
    # A step takes microseconds, so threads would only queue for Python.
    best = run_from(steps, starts, options, 1)[0]
    values = layout.in_order(layout.to_values(best.point.theta))
    theta = layout.to_theta(values)
    problems, notes = _floor_messages(problem.sample, steps, theta)
    settings = asdict(options) | {"restarts": len(starts), "variance_floor": steps.floor}
    verdict = Diagnostics((*convergence_problems(best), *problems), tuple(notes))
    is_plain = layout.covariates is None
    exact = (
        scores(theta[None], claim_by_claim(steps.stats)) if is_plain else steps.scores(theta[None])
    )
    loglik, size = float(exact[0][0]), len(theta) - 1
    record = Record("em", seed, settings, verdict, best.converged, {}, loglik, size, best.trace)
    return problem.label(values[None, None]), record


def _floor_messages(
    sample: ClaimSample, steps: MixtureSteps, theta: Array
) -> tuple[list[str], list[str]]:
    held, problems, notes = steps.held(theta), [], []
    locations = sample.layout.to_values(theta)[sample.layout.locations]
    for k, tied in held.items():
        if steps.shuns_floor and tied >= _TIED_CLAIMS:
            amounts = sample.amounts[sample.counts == tied]
            amount = show(amounts[np.abs(amounts - locations[k]).argmin()])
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
