"""Point fits: by EM, or at parameters that the user gives."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from claimzoo.errors import DataError, require_choice, suggest
from claimzoo.hmm.baselines.em import BaumWelch, BaumWelchOptions
from claimzoo.hmm.baselines.starts import default_restarts, random_starts
from claimzoo.hmm.checks import runaway_notes, zero_rate_notes
from claimzoo.hmm.compiled.panel import history_logliks
from claimzoo.hmm.estimates import Estimates
from claimzoo.hmm.problem import HMMProblem
from claimzoo.inference.diagnostics import Diagnostics
from claimzoo.inference.em import convergence_problems, run_from
from claimzoo.inference.record import Record
from claimzoo.numerics.arrays import Array
from claimzoo.priors.kernel import POSITIVE, SIMPLEX
from claimzoo.responses import Gamma
from claimzoo.tables import columns


@dataclass(frozen=True)
class GivenOptions:
    """The option of ``HMM.fit(method="given")``, as `HMM` documents it."""

    parameters: Mapping[str, Any] | None = None


def fit_by_em(
    problem: HMMProblem, options: BaumWelchOptions, seed: int, cores: int | None
) -> tuple[xr.Dataset, Record]:
    """Return the best optimum over all starts."""
    if options.dispersion == "moment" and not isinstance(problem.model.amount, Gamma):
        raise ValueError("dispersion='moment' estimates a gamma shape; this model has none.")
    stated = options.sequence_weights
    if is_named := isinstance(stated, str):
        require_choice("sequence_weights", stated, ("independent", "uniform"))
    steps = problem.steps(options, None if is_named else _own_weights(problem, stated))
    wanted = default_restarts(steps.rows, problem.model.states) if options.start is None else 1
    rng = np.random.default_rng(seed)
    starts = random_starts(steps, problem.rows, options.restarts or wanted, rng)
    if options.start is not None:
        starts[0] = _read_values(problem, options.start, problem.values(starts[0]))
    best = run_from(steps, starts, options, cores)[0]

    point, problems = problem.in_order(best.point), convergence_problems(best)
    if best.collapsed:
        states = np.flatnonzero(steps.collapsed_states(point, steps.expect(point)[1]))
        problems.append(
            f"From every start, a state collapsed onto one or two amounts (here state "
            f"{', '.join(map(str, states))}), so the likelihood, AIC and BIC mean little. "
            "Use fewer states, shared_shape=True, or NUTS."
        )
    if steps.by_likelihood and steps.repeats.sum() > 1:
        problems += _uniform_weight_warning(steps, point)
    settings = vars(options) | {
        "restarts": len(starts),
        "start": None if options.start is None else "given",
        "sequence_weights": stated if is_named else "given",
    }
    notes = zero_rate_notes(steps.emissions, steps.panel, point)
    verdict = Diagnostics(tuple(problems), (*notes, *runaway_notes(steps.emissions, point)))
    loglik, size = problem.log_likelihood(point), problem.free_parameters
    record = Record("em", seed, settings, verdict, best.converged, {}, loglik, size, best.trace)
    return _one_draw(problem, point), record


def fit_as_given(
    problem: HMMProblem, options: GivenOptions, seed: int
) -> tuple[xr.Dataset, Record]:
    """Return the user's parameters as a fit, with their log likelihood."""
    point = _read_values(problem, options.parameters or {}, {})
    loglik, size = problem.log_likelihood(point), problem.free_parameters
    if not np.isfinite(loglik):
        raise ValueError("These parameters give the table a likelihood of zero.")
    record = Record("given", seed, {}, Diagnostics(), True, {}, loglik, size, [loglik])
    return _one_draw(problem, point), record


def _one_draw(problem: HMMProblem, point: Estimates) -> xr.Dataset:
    return problem.posterior(problem.values(point[None][None]))


def _read_values(
    problem: HMMProblem, stated: Mapping[str, Any], fallback: Mapping[str, Array]
) -> Estimates:
    names = [each.name for each in problem.parameters]
    for name in stated:
        if name not in names:
            raise ValueError(f"This model has no parameter {name!r}. {suggest(name, names)}")
    if missing := [name for name in names if name not in stated and name not in fallback]:
        raise ValueError(f"parameters= lacks {', '.join(map(repr, missing))}.")
    values = dict(fallback)
    for each in problem.default_parameters():
        if each.name not in stated:
            continue
        try:
            value = np.broadcast_to(np.asarray(stated[each.name], dtype=float), each.shape)
        except ValueError:
            raise ValueError(f"{each.name!r} needs shape {each.shape}, for {each.dims}.") from None
        if not np.isfinite(value).all() or (each.prior.support == POSITIVE and value.min() <= 0):
            kind = "positive" if each.prior.support == POSITIVE else "finite"
            raise ValueError(f"{each.name!r} must be {kind}, not {value.tolist()}.")
        if each.prior.support == SIMPLEX:
            totals = value.sum(axis=-1, keepdims=True)
            if value.min() < 0 or np.abs(totals - 1).max() > 1e-3:
                raise ValueError(f"Each row of {each.name!r} must be probabilities that sum to 1.")
            value = value / totals
        values[each.name] = value
    return problem.estimates(values)


def _own_weights(problem: HMMProblem, stated: Any) -> Array:
    """Return the total weight of each distinct history, from a weight per policy."""
    if problem.model.policy is None or not isinstance(stated, pd.Series | Mapping):
        raise TypeError(
            "sequence_weights is 'independent', 'uniform', or, for a model with policy=, "
            "a Series or dict with a weight for each policy."
        )
    by_policy = pd.Series(stated).rename("sequence_weights")
    if by_policy.index.has_duplicates:
        raise DataError("sequence_weights names a policy twice. Give one weight for each policy.")
    codes, first = np.unique(problem.rows.policy, return_index=True)
    aligned = by_policy.reindex(problem.reader.policies[codes])
    weights = columns.volumes(aligned, np.ones(len(codes), dtype=bool))
    if not weights.any():
        raise DataError("sequence_weights are all zero.")
    # Only ratios matter; a mean of one keeps the tolerance's meaning.
    return np.bincount(problem.packed[1][first], weights / weights.mean())


def _uniform_weight_warning(steps: BaumWelch, point: Estimates) -> list[str]:
    logs, repeats = history_logliks(steps.panel, point), steps.repeats
    total, squares = special.logsumexp(logs, b=repeats), special.logsumexp(2 * logs, b=repeats)
    effective = np.exp(2 * total - squares)
    return [
        f"Uniform dependence weights each policy by its likelihood, so the estimates rest on an "
        f"effective {effective:,.1f} of {repeats.sum():,.0f} policies, those with the shortest and "
        "quietest histories. For pricing, use sequence_weights='independent'."
    ]
