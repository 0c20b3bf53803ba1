"""The forward and backward recursions on logarithms: slower than scaling, and never underflowing.

The arguments are laid out as in `claimzoo.hmm.recursion`.
"""

import math

import numpy as np

from claimzoo.numerics.arrays import Integers, Matrix, Vector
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
        level, row = peak, 0.0
        for j in range(logs.size):
            row += matrix[i, j] * scaled[j]
        if row < 1e-200:  # what underflowed may be all that there is
            level, row = -1e300, 0.0
            for j in range(logs.size):
                level = max(level, logs[j] + math.log(matrix[i, j]))
            for j in range(logs.size):
                row += math.exp(logs[j] + math.log(matrix[i, j]) - level)
        out[i, t] = level + log(row)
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
