"""The HMM in PyMC: Oflaz (2016) for one series, and Berry's HMM-GLM for a panel of policies.

For each policy, with the hidden state S[t] and covariates x[t] in period t:

    S[1]                 ~ Categorical(initial)
    S[t] | S[t - 1] = j  ~ Categorical(transition[j])
    count[t]  | S[t] = k ~ Poisson or negative binomial,   log mean = x[t] @ count_coef[k]
    amount[t] | S[t] = k ~ gamma, lognormal or normal,   link(mean) = x[t] @ amount_coef[k]

With ``transitions=``, transition[j, k] is first multiplied by exp(z[t] @ transition_coef[j, k]) for
each k other than j, where z[t] are the covariates less their averages, and each row is rescaled.

NUTS cannot sample the states, so they are summed out. With each state's density of period t on the
diagonal of P[t], a policy's likelihood is

    initial @ P[1] @ transition @ P[2] @ ... @ transition @ P[T] @ ones
"""

from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt

from claimzoo.hmm.compiled.operator import forward_compiled
from claimzoo.hmm.emission import Emission
from claimzoo.hmm.problem import HMMProblem
from claimzoo.numerics.arrays import Array
from claimzoo.priors.variables import add_variables, can_be_ordered
from claimzoo.responses.base import Observations
from claimzoo.tables.histories import Histories


def build(problem: HMMProblem) -> Any:
    """Return the PyMC model. Its observed variable has a column for each response."""
    observed, parameters = problem.observed, problem.parameters
    coords = {**problem.coords, "row": observed.index.to_flat_index(), "response": observed.columns}
    shapes = ",".join(f"({','.join(each.dims)})" for each in parameters)
    with pm.Model(coords={dim: list(labels) for dim, labels in coords.items()}) as model:
        pm.CustomDist(
            "observed",
            *add_variables(parameters, _ordered_parameter(problem)).values(),
            logp=partial(log_likelihood, problem),
            random=partial(_random_tables, problem),
            signature=f"{shapes}->({len(observed)},{observed.shape[1]})",
            # A missing value is masked in the density; the zero only holds its place.
            observed=np.nan_to_num(observed.to_numpy(float, na_value=np.nan)),
            dims=("row", "response"),
        )
    return model


def log_likelihood(problem: HMMProblem, table: Any, *variables: Any) -> Any:
    """Return the log likelihood of the whole table."""
    named = {each.name: value for each, value in zip(problem.parameters, variables, strict=True)}
    rows, states = problem.rows, problem.model.states
    transition, initial = named.get("transition", pt.ones((1, 1))), named.get("initial")
    if initial is None:  # the stationary distribution
        initial = pt.linalg.solve((pt.eye(states) - transition + 1).T, pt.ones(states))

    log_emissions = pt.zeros((states, len(rows)))
    for column, (role, emission) in enumerate(problem.emissions.items()):
        where, seen = rows.observed(role, emission.response)
        density = pm.logp(glm_by_state(emission, seen, named), table[where, column])
        log_emissions = log_emissions[:, where].inc(density)

    histories = Histories.lay_out(rows.policy, rows.period)
    if problem.transitions:
        effects = rows.covariates_by_slot(histories) @ named["transition_coef"].T
        was, to = np.nonzero(1 - np.eye(states))
        logits = pt.zeros((histories.slots, states, states))[:, was, to].set(effects)
        transition = pt.special.softmax(pt.log(transition) + logits, axis=-1)
    forward = forward_scan if problem.model.recursion == "scan" else forward_compiled
    return forward(transition, initial, log_emissions, histories)


def glm_by_state(emission: Emission, seen: Observations, named: dict[str, Any]) -> Any:
    """Return one response's distribution over ``(state, row)``."""
    linear = pt.zeros((emission.states, len(seen.value)))
    if emission.design.intercept:
        mean = named[emission.mean_name]
        linear += (pt.log(mean) if emission.response.link_name == "log" else mean)[:, None]
    if emission.design.slopes:
        linear += named[emission.coef_name] @ seen.design[:, emission.design.intercept :].T
    dispersion = (named.get(emission.dispersion_name, 1.0) * pt.ones(emission.states))[:, None]
    return emission.response.pymc_distribution(linear + seen.offset, dispersion, seen.weight)


def forward_scan(transition: Any, initial: Any, by_row: Any, histories: Histories) -> Any:
    """Return the log likelihood of ``(state, row)`` log emissions, by the forward recursion.

    `transition` is one matrix, or the one that leads into each slot.
    """

    def step(emission: Any, onward: Any, predicted: Any) -> tuple[Any, Any]:
        joint = predicted * emission
        likelihood = joint.sum(axis=-1, keepdims=True)
        return ((joint / likelihood)[..., None] * onward).sum(axis=-2), likelihood

    # Over (period, policy, state). A period with nothing observed has log emissions of zero.
    periods, history = int(histories.lengths.max()), histories.history
    logs = pt.zeros((periods, len(histories.lengths), by_row.shape[0]))
    logs = logs[histories.slot - histories.bounds[history], history].set(by_row.T)
    peak = pytensor.gradient.disconnected_grad(logs.max(axis=-1, keepdims=True))
    if transition.ndim == 2:
        onward = pt.broadcast_to(transition, (periods, *transition.shape))
    else:
        following = histories.bounds[:-1] + np.arange(1, periods + 1)[:, None]
        onward = transition[following.clip(max=histories.slots - 1)]
    _, likelihoods = pytensor.scan(
        step,
        sequences=[pt.exp(logs - peak), onward],
        outputs_info=[pt.broadcast_to(initial, logs.shape[1:]), None],
        return_updates=False,
    )
    return pt.log(likelihoods).sum() + peak.sum()


def _random_tables(
    problem: HMMProblem, *values: Array, rng: np.random.Generator, size: Any = None
) -> Array:
    pairs = zip(problem.parameters, values, strict=True)
    point = problem.estimates({each.name: np.reshape(value, each.shape) for each, value in pairs})
    drawn = (problem.simulate(point[None], rng) for _ in np.ndindex(size or ()))
    tables = [np.vstack(list(columns.values())).T for columns in drawn]
    return np.reshape(tables, (*(size or ()), *problem.observed.shape))


def _ordered_parameter(problem: HMMProblem) -> str | None:
    """Return the mean to hold in rising order, if every other order is only a mirror image."""
    leading, mean = next(iter(problem.emissions.values())), problem.parameters[0]
    if problem.model.states == 1 or not (leading.design.intercept and can_be_ordered(mean)):
        return None
    # No prior may tell the states apart. A swap and a rotation generate every permutation.
    states = np.arange(problem.model.states)
    if "transition_coef" in problem.model.priors:
        return None
    for each, order in product(problem.parameters, (np.r_[1, 0, states[2:]], np.roll(states, 1))):
        sizes = zip(each.dims, each.shape, strict=True)
        moved = np.ix_(*(order if dim in ("state", "to") else range(size) for dim, size in sizes))
        arguments = (np.broadcast_to(value, each.shape) for value in each.prior.arguments.values())
        if any((value[moved] != value).any() for value in arguments):
            return None
    return mean.name
