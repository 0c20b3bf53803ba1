"""The long-run state probabilities of a transition matrix, and their derivatives.

Watching a chain only while it is outside one state gives a smaller chain, whose long-run
probabilities are in the same proportions. Removing states in turn needs no subtraction, so a chain
that hardly ever moves loses no accuracy (Grassmann, Taksar and Heyman, 1985).
"""

import numpy as np

from claimzoo.numerics.arrays import Array, Matrix, Vector, floats
from claimzoo.numerics.jit import kernel


@kernel
def _reduce(transition: Matrix) -> Array:
    """Remove states from the last down. The diagonal ends as the chance of a move down."""
    states = transition.shape[1]
    reduced = np.empty((states, states))
    for i in range(states):
        for j in range(states):
            reduced[i, j] = transition[i, j] + 1e-100
    for last in range(states - 1, 0, -1):
        reduced[last, last] = 0.0
        for j in range(last):
            reduced[last, last] += reduced[last, j]
        for i in range(last):
            reduced[i, last] /= reduced[last, last]
            for j in range(last):
                reduced[i, j] += reduced[i, last] * reduced[last, j]
    return reduced


@kernel
def long_run(transition: Matrix) -> Array:
    """Return the stationary probabilities."""
    reduced = _reduce(transition)
    shares = np.zeros(reduced.shape[0])
    shares[0] = 1.0
    for state in range(1, shares.size):
        for i in range(state):
            shares[state] += shares[i] * reduced[i, state]
        total = 1 + shares[state]
        for i in range(state + 1):
            shares[i] /= total
    return shares


@kernel
def pull_back(transition: Matrix, shares: Vector, gradient: Vector) -> Array:
    """Carry derivatives in the stationary probabilities to the transitions.

    The derivative in transition ``[i, j]`` is ``shares[i] * result[j]``, up to a constant for
    each row, which a move within the simplex cannot see.
    """
    reduced, result = _reduce(transition), np.empty(shares.size)
    average = 0.0
    for state in range(shares.size):
        average += shares[state] * gradient[state]
    # Solve (I - transition) result = gradient - average, by the same removal of states.
    for state in range(shares.size):
        result[state] = gradient[state] - average
    for last in range(shares.size - 1, 0, -1):
        for i in range(last):
            result[i] += reduced[i, last] * result[last]
    result[0] = 0.0
    for state in range(1, shares.size):
        for j in range(state):
            result[state] += reduced[state, j] * result[j]
        result[state] /= reduced[state, state]
    return result


def long_run_of_each(transitions: Array) -> Array:
    """Return the stationary probabilities of ``(..., state, state)`` matrices."""
    each = floats(transitions).reshape(-1, *transitions.shape[-2:])
    return np.array([long_run(matrix) for matrix in each]).reshape(transitions.shape[:-1])
