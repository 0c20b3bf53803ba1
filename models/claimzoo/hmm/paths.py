"""Kernels on the hidden states for many draws at once; the first axis is the draw."""

import math

import numpy as np

from claimzoo.hmm.log_recursion import log_backward, log_forward
from claimzoo.numerics.arrays import Array, Integers, Matrix, Vector
from claimzoo.numerics.jit import kernel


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
    """Return `log_backward`'s evidence from later slots."""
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
    """Return a path given all the evidence, for each row of `uniforms`."""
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
