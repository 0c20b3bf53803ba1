"""The HMM's log likelihood and gradient in one pass: emissions, recursion and scores, fused.

The derivative in a log emission is that state's smoothed probability (Fisher's identity). So the
forward-backward pass that gives EM its expected counts also gives NUTS its gradient, with no
automatic differentiation (Cappé, Moulines and Rydén, 2005).

Histories are taken in blocks that fit the processor's cache. The parameters arrive as one
vector, `theta`: the chain (transitions, then initial probabilities), and for the count and
then the amount, each state's coefficients followed by each state's dispersion.
"""

from typing import NamedTuple

import numpy as np

from claimzoo.hmm.compiled.recursion import forward_backward
from claimzoo.numerics.arrays import Array, Integers, Matrix, Positions, Vector
from claimzoo.numerics.jit import kernel
from claimzoo.responses.kernel import (
    DENSITY,
    Cases,
    add_score,
    by_class,
    evaluate,
    tabulate,
    write_by_term,
)


class Channel(NamedTuple):
    """One response's observations. Within a block, equal observations are one case."""

    cases: Cases
    case_bounds: Integers  # of the blocks
    case: Positions  # of each slot, counted from its block's first; one past the last if missing
    theta_start: int


class Channels(NamedTuple):
    """A response that the model lacks has no cases and no coefficients."""

    claims: Channel
    amounts: Channel


class Panel(NamedTuple):
    """The distinct histories."""

    states: int
    bounds: Integers  # of the histories, among the slots
    repeats: Vector  # how many policies have each history
    blocks: Integers  # their bounds, among the histories
    widest: int  # the most slots in a block
    channels: Channels


@kernel
def sweep(theta: Vector, panel: Panel, repeats: Vector, shares: Matrix) -> tuple[Array, Array]:
    """Return each history's log likelihood, and the gradient of their sum under `repeats`.

    EM passes `shares` with a column per case of both responses, to receive each state's expected
    share of it; the responses' part of the gradient is then skipped. NUTS passes no columns.
    """
    states, width = panel.states, panel.widest + 1
    loglik, gradient = np.empty(repeats.size), np.zeros(theta.size)
    size = (states + 1) * states
    chain = theta[:size].reshape((states + 1, states))
    chain_grad = gradient[:size].reshape((states + 1, states))
    scratch = np.empty((9 * states + 3, width))
    log_emission, work = scratch[:states], scratch[states : 3 * states + 2]
    share, outputs = scratch[3 * states + 2], scratch[3 * states + 3 :]
    claims, amounts = panel.channels
    parts = _parts(theta, claims, states), _parts(theta, amounts, states)
    gradients = _parts(gradient, claims, states), _parts(gradient, amounts, states)
    tables = tabulate(claims.cases, parts[0][1]), tabulate(amounts.cases, parts[1][1])
    linear = by_class(claims.cases, parts[0][0]), by_class(amounts.cases, parts[1][0])
    scores = np.zeros(linear[0].shape), np.zeros(linear[1].shape)
    for block in range(panel.blocks.size - 1):
        low, high = panel.blocks[block], panel.blocks[block + 1]
        bounds = panel.bounds[low : high + 1]
        for state in range(states):
            log_emission[state, : bounds[-1] - bounds[0]] = 0.0
        for which in range(2):
            channel = panel.channels[which]
            first, last = channel.case_bounds[block], channel.case_bounds[block + 1]
            case, dispersion = channel.case[bounds[0] : bounds[-1]], parts[which][1]
            for state in range(states if last > first else 0):
                out = outputs[3 * (which * states + state) :][:3]
                coef, table = linear[which][state], tables[which][state]
                evaluate(channel.cases, first, last, coef, dispersion[state], table, out)
                out[DENSITY, last - first] = 0.0
                total, density = log_emission[state], out[DENSITY]
                for t in range(case.size):
                    total[t] += density[case[t]]
        forward_backward(
            chain, log_emission, bounds, repeats[low:high], loglik[low:high], chain_grad, work
        )
        for which in range(2):
            channel = panel.channels[which]
            first, last = channel.case_bounds[block], channel.case_bounds[block + 1]
            case = channel.case[bounds[0] : bounds[-1]]
            for state in range(states if last > first else 0):
                share[: last - first + 1] = 0.0
                _add_by_case(work[state], case, share)
                if shares.shape[1]:
                    kept = shares[state][which * claims.cases.value.size + first :]
                    for i in range(last - first):
                        kept[i] = share[i]
                    continue
                out = outputs[3 * (which * states + state) :][:3]
                gradients[which][1][state] += add_score(
                    channel.cases, first, share[: last - first], out, scores[which][state]
                )
    for which in range(2):
        write_by_term(panel.channels[which].cases, scores[which], gradients[which][0])
    return loglik, gradient


@kernel
def _add_by_case(by_slot: Vector, case: Positions, total: Vector) -> None:
    """Neighbouring slots often share a case, so four distant runs go at once and never wait."""
    quarter = np.uint64(case.size // 4)
    for t in range(quarter):
        for run in range(np.uint64(4)):
            total[case[t + run * quarter]] += by_slot[t + run * quarter]
    for last in range(case.size - case.size % 4, case.size):
        total[case[last]] += by_slot[last]


@kernel
def _parts(theta: Vector, channel: Channel, states: int) -> tuple[Array, Array]:
    """Return views of a response's coefficients by state, and of its dispersions."""
    terms = channel.cases.design.shape[0]
    middle = channel.theta_start + states * terms
    return theta[channel.theta_start : middle].reshape((states, terms)), theta[middle:][:states]
