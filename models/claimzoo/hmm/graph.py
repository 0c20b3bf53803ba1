"""The HMM as a PyMC model, with the states summed out."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt

from claimzoo.hmm import outcomes, paths
from claimzoo.hmm.emission import Emission
from claimzoo.hmm.operator import ForwardBackward
from claimzoo.numerics.arrays import Array, floats, integers
from claimzoo.priors.variables import add_variables, can_be_ordered
from claimzoo.responses import Amount
from claimzoo.tables.histories import Histories

if TYPE_CHECKING:
    from claimzoo.hmm.problem import HMMProblem


def forward_scan(transition: Any, initial: Any, log_emissions: Any) -> Any:
    """Return the log likelihood of ``(period, policy, state)`` log emissions.

    This is the reference recursion. A period with nothing observed has log emissions of zero.
    """

    def step(emission: Any, predicted: Any, transition: Any) -> tuple[Any, Any]:
        joint = predicted * emission
        evidence = joint.sum(axis=-1, keepdims=True)
        return (joint / evidence) @ transition, evidence

    peak = pytensor.gradient.disconnected_grad(log_emissions.max(axis=-1, keepdims=True))
    _, evidence = pytensor.scan(
        step,
        sequences=pt.exp(log_emissions - peak),
        outputs_info=[pt.broadcast_to(initial, log_emissions.shape[1:]), None],
        non_sequences=transition,
        return_updates=False,
    )
    return pt.log(evidence).sum() + peak.sum()


def build(problem: "HMMProblem") -> Any:
    """Return the PyMC model. Its observed variable has a column for each response."""
    observed, states = problem.observed, problem.model.states
    coords = {**problem.coords, "row": observed.index.to_flat_index(), "response": observed.columns}
    with pm.Model(coords={dim: list(labels) for dim, labels in coords.items()}) as model:
        named = add_variables(problem.parameters, _ordered_parameter(problem))
        transition = named.get("transition", pt.ones((1, 1)))
        initial = named.get("initial")
        if initial is None:
            initial = pt.linalg.solve((pt.eye(states) - transition + 1).T, pt.ones(states))
        inputs, signature = [transition, initial], "(k,k),(k)"
        for emission in problem.emissions.values():
            inputs += _regression(emission, named, problem)
            signature += ",(k,n),(k)"
        claims = _Claims(problem)
        pm.CustomDist(
            "observed",
            *inputs,
            logp=claims.logp,
            random=claims.random,
            signature=f"{signature}->(n,{observed.shape[1]})",
            # A missing value is masked in the density; the zero only holds its place.
            observed=np.nan_to_num(observed.to_numpy(float, na_value=np.nan)),
            dims=("row", "response"),
        )
    return model


class _Claims:
    """The density and random draws of the whole table."""

    def __init__(self, problem: "HMMProblem") -> None:
        self.model, self.rows = problem.model, problem.rows
        self.histories = Histories.lay_out(self.rows.policy, self.rows.period)

    def logp(self, value: Any, transition: Any, initial: Any, *regressions: Any) -> Any:
        histories, states = self.histories, self.model.states
        by_row = pt.zeros((states, len(self.rows)))
        for column, (role, response) in enumerate(self.model.responses.items()):
            linear, spread = regressions[2 * column : 2 * column + 2]
            seen = self.rows.responses[role]
            where = np.flatnonzero(~np.isnan(seen.value))
            offset, weight = seen.offset[where], seen.weight[where]
            if isinstance(response, Amount):
                offset, weight = response.given_claims(offset, weight, self.rows.claims[where])
            family = response.pymc_distribution(linear[:, where] + offset, spread[:, None], weight)
            by_row = by_row[:, where].inc(pm.logp(family, value[where, column]))
        if self.model.recursion == "scan":
            history = histories.history
            padded = pt.zeros((int(histories.lengths.max()), len(histories.lengths), states))
            padded = padded[histories.slot - histories.bounds[history], history].set(by_row.T)
            return forward_scan(transition, initial, padded)
        by_slot = pt.zeros((states, histories.slots))[:, histories.slot].set(by_row)
        chain = pt.concatenate([transition, initial[None, :]])
        return ForwardBackward()(chain, by_slot, histories.bounds)[0]

    def random(self, *inputs: Array, rng: np.random.Generator, size: Any = None) -> Array:
        if size:
            tables = [self.random(*inputs, rng=rng) for _ in range(int(np.prod(size)))]
            return np.reshape(tables, (*size, *tables[0].shape))
        transition, initial, *regressions = inputs
        histories, every_row = self.histories, np.arange(len(self.rows))
        state = paths.sample_forward(
            floats(np.reshape(transition, (1, self.model.states, -1))),
            floats(np.tile(np.ravel(initial), (1, histories.slots, 1))),
            np.isin(np.arange(histories.slots), histories.bounds),
            integers([0]),
            rng.uniform(size=(1, histories.slots)),
        )[0, histories.slot]
        in_state = {}
        for column, (role, seen) in enumerate(self.rows.responses.items()):
            linear, spread = regressions[2 * column : 2 * column + 2]
            linear = np.reshape(linear, (self.model.states, -1))[state, every_row]
            in_state[role] = linear + np.nan_to_num(seen.offset), np.ravel(spread)[state]
        drawn = outcomes.draw_given_states(self.model, in_state, self.rows, rng)
        return np.nan_to_num(np.column_stack([drawn[role] for role in in_state]))


def _regression(emission: Emission, named: dict[str, Any], problem: "HMMProblem") -> list[Any]:
    """Return one response's ``(state, row)`` linear predictor and its spread by state."""
    design, states = problem.rows.responses[emission.role].design, emission.states
    linear = pt.zeros((states, len(design)))
    if emission.design.intercept:
        level = named[emission.level]
        linear += (pt.log(level) if emission.response.link_name == "log" else level)[:, None]
    if emission.design.slopes:
        linear += named[emission.coef] @ design[:, emission.design.intercept :].T
    return [linear, named.get(emission.spread, 1.0) * pt.ones(states)]


def _ordered_parameter(problem: "HMMProblem") -> str | None:
    """Return the level to hold in rising order, where that leaves the posterior as it is.

    It does when no prior tells the states apart: every other order is then a mirror image.
    """
    leading = next(iter(problem.emissions.values()))
    if problem.model.states == 1 or not leading.design.intercept:
        return None
    for parameter in problem.parameters:
        if parameter.name == leading.level and not can_be_ordered(parameter):
            return None
        axes = tuple(at for at, dim in enumerate(parameter.dims) if dim in ("state", "to"))
        # A swap and a rotation generate every permutation.
        swap = np.r_[1, 0, 2 : problem.model.states]
        for argument in parameter.prior.arguments.values() if axes else ():
            swapped = full = np.broadcast_to(argument, parameter.shape)
            for axis in axes:
                swapped = swapped.take(swap, axis)
            if (swapped != full).any() or (np.roll(full, 1, axes) != full).any():
                return None
    return leading.level
