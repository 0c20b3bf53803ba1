"""The recursions on logarithms, which never underflow, and whole paths of states.

The forward recursion with a maximum in place of its sum finds the likeliest path (Viterbi, 1967).
Drawing the last state from its filtered probabilities, and each earlier one given its successor,
gives an exact draw of the whole path (Chib, 1996).

Arguments are laid out as in `recursion`, after a first axis of draws where they are plural.
"""

import math

import numpy as np

from claimzoo.numerics.arrays import Array, Integers, Matrix, Vector
from claimzoo.numerics.jit import inlined, kernel
from claimzoo.numerics.special import exp, log


@inlined
def _log_product(logs: Vector, matrix: Matrix, scaled: Vector, out: Matrix, t: int) -> float:
    """Write ``log(matrix @ exp(logs))`` to column `t`, and return ``logsumexp(logs)``."""
    peak, total = -math.inf, 0.0
    for j in range(logs.size):
        peak = max(peak, logs[j])
    for j in range(logs.size):
        scaled[j] = exp(logs[j] - peak)
        total += scaled[j]
    for i in range(logs.size):
        shift, row = peak, 0.0
        for j in range(logs.size):
            row += matrix[i, j] * scaled[j]
        if row < 1e-200:  # what underflowed may be all that there is
            shift, row = -1e300, 0.0
            for j in range(logs.size):
                shift = max(shift, logs[j] + math.log(matrix[i, j]))
            for j in range(logs.size):
                row += math.exp(logs[j] + math.log(matrix[i, j]) - shift)
        out[i, t] = shift + log(row)
    return peak + log(total)


@kernel
def log_forward(
    chain: Matrix, log_emission: Matrix, bounds: Integers, predicted: Matrix, step: Vector
) -> None:
    """Write log P(state | earlier slots) and log p(slot | earlier slots)."""
    states = chain.shape[1]
    arriving, following = np.empty((states, states)), np.empty((states, 1))
    joint, scaled = np.empty(states), np.empty(states)
    for state in range(states):
        for earlier in range(states):
            arriving[state, earlier] = chain[earlier, state]
    for history in range(bounds.size - 1):
        first = bounds[history] - bounds[0]
        for t in range(first, bounds[history + 1] - bounds[0]):
            for state in range(states):
                if t == first:
                    predicted[state, t] = math.log(chain[states, state])
                else:
                    predicted[state, t] = following[state, 0] - step[t - 1]
                joint[state] = predicted[state, t] + log_emission[state, t]
            step[t] = _log_product(joint, arriving, scaled, following, 0)


@kernel
def log_backward(
    chain: Matrix, log_emission: Matrix, bounds: Integers, step: Vector, ahead: Matrix
) -> None:
    """Write log p(later slots | state) - log p(later slots | slots so far)."""
    states = chain.shape[1]
    onward, scaled = np.empty(states), np.empty(states)
    for history in range(bounds.size - 1):
        first, last = bounds[history] - bounds[0], bounds[history + 1] - bounds[0] - 1
        for state in range(states):
            ahead[state, last] = 0.0
        for t in range(last, first, -1):
            for state in range(states):
                onward[state] = log_emission[state, t] + ahead[state, t] - step[t]
            _log_product(onward, chain, scaled, ahead, t - 1)


@kernel
def forward(chains: Array, log_emissions: Array, bounds: Integers) -> tuple[Array, Array]:
    """Return `log_forward`'s predicted states and steps."""
    draws, _, slots = log_emissions.shape
    predicted, step = np.empty(log_emissions.shape), np.empty((draws, slots))
    for draw in range(draws):
        log_forward(chains[draw], log_emissions[draw], bounds, predicted[draw], step[draw])
    return predicted, step


@kernel
def backward(chains: Array, log_emissions: Array, bounds: Integers, step: Matrix) -> Array:
    """Return `log_backward`'s likelihood ratios of the later slots."""
    ahead = np.empty(log_emissions.shape)
    for draw in range(chains.shape[0]):
        log_backward(chains[draw], log_emissions[draw], bounds, step[draw], ahead[draw])
    return ahead


@kernel
def viterbi(log_chains: Array, log_emissions: Array, bounds: Integers) -> Array:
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
                    top = chain[states, state] if t == first else -math.inf
                    for earlier in range(states if t > first else 0):
                        score = best[t - 1, earlier] + chain[earlier, state]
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
    log_chains: Array, log_filtered: Array, bounds: Integers, draw_of: Integers, uniforms: Matrix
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
                    move = chain[state, path[run, t + 1]] if t < last else 0.0
                    weights[state] = filtered[state, t] + move
                    peak = max(peak, weights[state])
                for state in range(states):
                    weights[state] = math.exp(weights[state] - peak)
                path[run, t] = _pick(weights, uniforms[run, t])
    return path


@kernel
def sample_forward(
    chains: Array, predicted: Array, restarts: Array, draw_of: Integers, uniforms: Matrix
) -> Array:
    """Run the chain freely, drawing afresh from ``predicted[draw, slot]`` where it `restarts`."""
    path = np.empty(uniforms.shape, np.int64)
    for run in range(draw_of.size):
        draw = draw_of[run]
        for t in range(restarts.size):
            weights = predicted[draw, t] if restarts[t] else chains[draw, path[run, t - 1]]
            path[run, t] = _pick(weights, uniforms[run, t])
    return path
