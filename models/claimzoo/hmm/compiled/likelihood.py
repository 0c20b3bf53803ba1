"""The HMM's log likelihood and gradient in one pass: emissions, recursion and scores, fused.

The derivative in a log emission is that state's smoothed probability (Fisher's identity). So the
forward-backward pass that gives EM its expected counts also gives NUTS its gradient, with no
automatic differentiation (Cappé, Moulines and Rydén, 2005).

Histories are taken in blocks that fit the processor's cache. The parameters arrive as one
vector, `theta`: the chain (transitions, then initial probabilities); for the count and then the
amount, each state's coefficients followed by each state's dispersion; and each move's slopes.
"""

from typing import NamedTuple

import numpy as np

from claimzoo.hmm.compiled.logit import add_logit_score, write_chains
from claimzoo.hmm.compiled.recursion import LEAST_PROBABILITY, forward_backward
from claimzoo.numerics.arrays import Array, Integers, Matrix, Positions, Vector
from claimzoo.numerics.jit import kernel, summing
from claimzoo.numerics.lanes import LANES, aligned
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
    """One response's observations.

    Within a block, equal observations are one case. Where that would save little, each slot has
    a case of its own, even if it observes nothing, and none has to be looked up.
    """

    cases: Cases
    case_bounds: Integers  # of the blocks
    case: Positions  # of each slot, counted from its block's first; one past the last if missing
    is_merged: int
    theta_start: int


class Channels(NamedTuple):
    """A response that the model lacks has no cases and no coefficients."""

    claims: Channel
    amounts: Channel


class Panel(NamedTuple):
    """The distinct histories."""

    states: int
    bounds: Integers  # the running total of the histories' lengths
    repeats: Vector  # how many policies have each history
    blocks: Integers  # their bounds, among the histories
    interleaved: int  # how many histories, from the first, run `LANES` at a time
    widest: int  # the most slots in a block
    channels: Channels
    covariates: Matrix  # of the move into each slot, with a row for each term


@kernel
def sweep(theta: Vector, panel: Panel, repeats: Vector, shares: Matrix) -> tuple[Array, Array]:
    """Return each history's log likelihood, and the gradient of their sum under `repeats`.

    The chain's part of the gradient is in the logarithms of its probabilities.

    NUTS passes `shares` with no columns. EM passes it with a column per case of both responses, to
    receive each state's expected share of that. With covariates in the transitions there follows,
    for each next state, a column per slot for the expected moves to it. Of the gradient EM gets
    only the chain's part, as the expected number of each move and first state.
    """
    states, terms, width = panel.states, panel.covariates.shape[0], panel.widest // LANES * LANES
    width += LANES
    loglik, gradient = np.empty(repeats.size), np.zeros(theta.size)
    size, last_slopes = (states + 1) * states, theta.size - states * states * terms
    average, columns = np.empty(size), width if terms else LANES
    chain, chain_grad = np.empty((size, columns)), np.zeros((size, columns))
    for move in range(size):
        average[move] = chain[move, :LANES] = max(theta[move], LEAST_PROBABILITY)
    slopes = theta[last_slopes:].reshape((states * states, terms))
    by_slope = gradient[last_slopes:].reshape((states * states, terms))
    memory = np.empty((8 * states + 4, width))
    scratch = aligned(memory)
    work, spare, outputs = scratch[: 2 * states + 2], scratch[-1], scratch[2 * states + 2 :]
    claims, amounts = panel.channels
    parts = _parts(theta, claims, states), _parts(theta, amounts, states)
    gradients = _parts(gradient, claims, states), _parts(gradient, amounts, states)
    tables = tabulate(claims.cases, parts[0][1]), tabulate(amounts.cases, parts[1][1])
    linear = by_class(claims.cases, parts[0][0]), by_class(amounts.cases, parts[1][0])
    scores = np.zeros(linear[0].shape), np.zeros(linear[1].shape)
    for block in range(panel.blocks.size - 1):
        low, high = panel.blocks[block], panel.blocks[block + 1]
        bounds = panel.bounds[low : high + 1]
        start, slots = bounds[0], bounds[-1] - bounds[0]
        for state in range(states):
            work[state][:slots] = 0.0
        for which in range(2):
            channel = panel.channels[which]
            first, last = channel.case_bounds[block], channel.case_bounds[block + 1]
            case, dispersion = channel.case[start : start + slots], parts[which][1]
            for state in range(states if last > first else 0):
                out = outputs[3 * (which * states + state) :][:3]
                coef, table = linear[which][state], tables[which][state]
                evaluate(channel.cases, first, last, coef, dispersion[state], table, out)
                out[DENSITY, last - first] = 0.0
                _add_by_slot(out[DENSITY], case, channel.is_merged, work[state])
        if terms:
            write_chains(average, slopes, panel.covariates, start, spare[:slots], chain)
            chain_grad[:] = 0.0
        own = repeats[low:high], loglik[low:high], chain_grad, work
        forward_backward(
            chain, min(terms, 1), bounds, LANES if low < panel.interleaved else 1, *own
        )
        if terms:
            _count_moves(chain, chain_grad, slots, gradient)
        if terms and shares.shape[1]:
            after = claims.cases.value.size + amounts.cases.value.size + start
            for move in range(states * states):
                kept = shares[move // states][after + move % states * panel.bounds[-1] :]
                _copy(chain_grad[move][:slots], kept)
        elif terms:
            by_log, moves = gradient[:size], chain_grad
            add_logit_score(chain, moves, panel.covariates, start, spare[:slots], by_log, by_slope)
        for which in range(2):
            channel = panel.channels[which]
            first, last = channel.case_bounds[block], channel.case_bounds[block + 1]
            case, share = channel.case[start : start + slots], spare[: last - first]
            for state in range(states if last > first else 0):
                _write_by_case(work[state], case, channel.is_merged, spare[: last - first + 1])
                if shares.shape[1]:
                    _copy(share, shares[state][which * claims.cases.value.size + first :])
                    continue
                out, score = outputs[3 * (which * states + state) :][:3], scores[which][state]
                gradients[which][1][state] += add_score(channel.cases, first, share, out, score)
    memory[0, 0] = 0.0  # Numba frees an array after its last use, and `scratch` does not count.
    if not terms:
        _count_moves(chain, chain_grad, columns, gradient)
    for which in range(2):
        write_by_term(panel.channels[which].cases, scores[which], gradients[which][0])
    return loglik, gradient


@kernel
def _add_by_slot(by_case: Vector, case: Positions, is_merged: int, total: Vector) -> None:
    if is_merged:
        for t in range(case.size):
            total[t] += by_case[case[t]]
    else:
        for t in range(case.size):
            own = by_case[t]
            total[t] += own if case[t] < case.size else 0.0


@kernel
def _write_by_case(by_slot: Vector, case: Positions, is_merged: int, total: Vector) -> None:
    if not is_merged:
        for t in range(case.size):
            own = by_slot[t]
            total[t] = own if case[t] < case.size else 0.0
        return
    # Neighbouring slots often share a case, so four distant runs go at once and never wait.
    total[:] = 0.0
    quarter = np.uint64(case.size // 4)
    for t in range(quarter):
        for run in range(np.uint64(4)):
            total[case[t + run * quarter]] += by_slot[t + run * quarter]
    for last in range(case.size - case.size % 4, case.size):
        total[case[last]] += by_slot[last]


@summing
def _count_moves(chain: Matrix, chain_grad: Matrix, columns: int, totals: Vector) -> None:
    """Turn the derivatives into expected numbers of moves, and add those up."""
    for move in range(chain.shape[0]):
        total = 0.0
        for t in range(columns):
            chain_grad[move, t] *= chain[move, t]
            total += chain_grad[move, t]
        totals[move] += total


@kernel
def _copy(source: Vector, target: Vector) -> None:
    """Numba takes seconds to compile its own assignment of one array to another."""
    for i in range(source.size):
        target[i] = source[i]


@kernel
def _parts(theta: Vector, channel: Channel, states: int) -> tuple[Array, Array]:
    """Return views of a response's coefficients by state, and of its dispersions."""
    terms = channel.cases.design.shape[0]
    middle = channel.theta_start + states * terms
    return theta[channel.theta_start : middle].reshape((states, terms)), theta[middle:][:states]
