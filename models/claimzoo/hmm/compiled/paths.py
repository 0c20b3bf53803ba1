"""The recursions on logarithms, which never underflow, and whole paths of states.

The forward recursion with a maximum in place of its sum finds the likeliest path (Viterbi, 1967).
Drawing the last state from its filtered probabilities, and each earlier one given its successor,
gives an exact draw of the whole path (Chib, 1996).

Emissions have a row per state and a column per slot, and history ``h`` fills the columns from
``bounds[h]`` up to ``bounds[h + 1]``. ``chain[pattern[t]]`` is the transition matrix into slot
``t``, with the initial probabilities as a last row. A plural has a first axis of draws.
"""

import math

import numpy as np

from claimzoo.numerics.arrays import Array, Integers, Matrix, Vector
from claimzoo.numerics.jit import inlined, kernel
from claimzoo.numerics.special import exp, log


@inlined
def _log_product(logs: Vector, table: Array, at: int, scaled: Vector, out: Matrix, t: int) -> float:
    """Write ``log(table[at] @ exp(logs))`` to column `t`, and return ``logsumexp(logs)``."""
    peak, total = -math.inf, 0.0
    for j in range(logs.size):
        peak = max(peak, logs[j])
    for j in range(logs.size):
        scaled[j] = exp(logs[j] - peak)
        total += scaled[j]
    for i in range(logs.size):
        shift, row = peak, 0.0
        for j in range(logs.size):
            row += table[at, i, j] * scaled[j]
        if row < 1e-200:  # what underflowed may be all that there is
            shift, row = -1e300, 0.0
            for j in range(logs.size):
                shift = max(shift, logs[j] + math.log(table[at, i, j]))
            for j in range(logs.size):
                row += math.exp(logs[j] + math.log(table[at, i, j]) - shift)
        out[i, t] = shift + log(row)
    return peak + log(total)


@kernel
def forward(
    chains: Array, pattern: Integers, log_emissions: Array, bounds: Integers
) -> tuple[Array, Array]:
    """Return log P(state | earlier slots) and log p(slot | earlier slots)."""
    draws, states, slots = log_emissions.shape
    predicted, step = np.empty(log_emissions.shape), np.empty((draws, slots))
    joint, scaled, following = np.empty(states), np.empty(states), np.empty((states, 1))
    for draw in range(draws):
        arriving = chains[draw].transpose((0, 2, 1))
        for history in range(bounds.size - 1):
            first = bounds[history]
            for t in range(first, bounds[history + 1]):
                for state in range(states):
                    if t == first:
                        predicted[draw, state, t] = math.log(chains[draw, 0, states, state])
                    else:
                        predicted[draw, state, t] = following[state, 0] - step[draw, t - 1]
                    joint[state] = predicted[draw, state, t] + log_emissions[draw, state, t]
                at = pattern[min(t + 1, slots - 1)]
                step[draw, t] = _log_product(joint, arriving, at, scaled, following, 0)
    return predicted, step


@kernel
def backward(
    chains: Array, pattern: Integers, log_emissions: Array, bounds: Integers, step: Matrix
) -> Array:
    """Return log p(later slots | state) - log p(later slots | slots so far)."""
    draws, states, _ = log_emissions.shape
    ratios, onward, scaled = np.zeros(log_emissions.shape), np.empty(states), np.empty(states)
    for draw in range(draws):
        chain, ahead = chains[draw], ratios[draw]
        for history in range(bounds.size - 1):
            for t in range(bounds[history + 1] - 1, bounds[history], -1):
                for state in range(states):
                    onward[state] = log_emissions[draw, state, t] + ahead[state, t] - step[draw, t]
                _log_product(onward, chain, pattern[t], scaled, ahead, t - 1)
    return ratios


@kernel
def viterbi(log_chains: Array, pattern: Integers, log_emissions: Array, bounds: Integers) -> Array:
    """Return each draw's likeliest path."""
    draws, states, slots = log_emissions.shape
    path, came_from = np.empty((draws, slots), np.int64), np.zeros((slots, states), np.int64)
    best = np.empty((slots, states))
    for draw in range(draws):
        chain = log_chains[draw]
        for history in range(bounds.size - 1):
            first, last = bounds[history], bounds[history + 1] - 1
            for t in range(first, last + 1):
                for state in range(states):
                    top = chain[0, states, state] if t == first else -math.inf
                    for earlier in range(states if t > first else 0):
                        score = best[t - 1, earlier] + chain[pattern[t], earlier, state]
                        if score > top:
                            top, came_from[t, state] = score, earlier
                    best[t, state] = top + log_emissions[draw, state, t]
            state = 0
            for other in range(states):
                state = other if best[last, other] > best[last, state] else state
            for t in range(last, first - 1, -1):
                path[draw, t] = state
                state = came_from[t, state]
    return path


@kernel
def _pick(weights: Vector, uniform: float) -> int:
    total = 0.0
    for weight in weights:
        total += weight
    remaining = uniform * total
    for state in range(weights.size - 1):
        remaining -= weights[state]
        if remaining < 0:
            return state
    return weights.size - 1


@kernel
def sample_backward(
    log_chains: Array,
    pattern: Integers,
    log_filtered: Array,
    bounds: Integers,
    draw_of: Integers,
    uniforms: Matrix,
) -> Array:
    """Return a path given all the observations, for each row of `uniforms`."""
    states = log_filtered.shape[1]
    path, weights = np.empty(uniforms.shape, np.int64), np.empty(states)
    for run in range(draw_of.size):
        chain, filtered = log_chains[draw_of[run]], log_filtered[draw_of[run]]
        for history in range(bounds.size - 1):
            last = bounds[history + 1] - 1
            for t in range(last, bounds[history] - 1, -1):
                peak = -math.inf
                for state in range(states):
                    move = chain[pattern[t + 1], state, path[run, t + 1]] if t < last else 0.0
                    weights[state] = filtered[state, t] + move
                    peak = max(peak, weights[state])
                for state in range(states):
                    weights[state] = math.exp(weights[state] - peak)
                path[run, t] = _pick(weights, uniforms[run, t])
    return path


@kernel
def sample_forward(
    chains: Array,
    pattern: Integers,
    predicted: Array,
    restarts: Array,
    draw_of: Integers,
    uniforms: Matrix,
) -> Array:
    """Run the chain freely, drawing afresh from ``predicted[draw, slot]`` where it `restarts`."""
    path = np.empty(uniforms.shape, np.int64)
    for run in range(draw_of.size):
        draw = draw_of[run]
        for t in range(restarts.size):
            if restarts[t]:
                weights = predicted[draw, t]
            else:
                weights = chains[draw, pattern[t], path[run, t - 1]]
            path[run, t] = _pick(weights, uniforms[run, t])
    return path
