"""The log posterior that NUTS samples: `sweep`, between the priors' transform and density."""

import math
from typing import Any, NamedTuple

import numpy as np
from numba import carray

from claimzoo.hmm.compiled.likelihood import Panel, sweep
from claimzoo.hmm.compiled.recursion import LEAST_PROBABILITY
from claimzoo.hmm.compiled.stationary import long_run, pull_back
from claimzoo.inference.compiled import complete_posterior
from claimzoo.numerics.arrays import Integers
from claimzoo.numerics.pointers import numba_type, restore
from claimzoo.numerics.special import dot
from claimzoo.priors.kernel import PriorTable, constrain


class PosteriorData(NamedTuple):
    """What NUTS samples: the panel, the priors, and where each part of theta comes from."""

    priors: PriorTable
    panel: Panel
    source: Integers  # a position among the parameters' values; -1 and -2 for the constants 1 and 0
    is_logged: Integers
    is_stationary: int


_DATA = numba_type(PosteriorData)


def log_posterior(size: int, position: Any, out: Any, result: Any, pointer: Any) -> int:
    """The callback of `CompiledPosterior`.

    It calls `sweep` directly, since Numba compiles all of that again for each function above it.
    """
    data = restore(pointer, _DATA)
    values = constrain(data.priors, carray(position, size))
    states, theta = data.panel.states, np.empty(data.source.size)
    for i in range(theta.size):
        at = data.source[i]
        value = values[at] if at >= 0 else at + 2.0
        theta[i] = math.log(value) if data.is_logged[i] else value
    moves = states * states
    transition, initial = theta[:moves].reshape((states, states)), theta[moves : moves + states]
    if data.is_stationary:
        for state, share in enumerate(long_run(transition)):
            initial[state] = share
    loglik, gradient = sweep(theta, data.panel, data.panel.repeats, np.empty((states, 0)))
    for i in range(moves + states):
        gradient[i] /= max(theta[i], LEAST_PROBABILITY)
    if data.is_stationary:
        pulled = pull_back(transition, initial, gradient[moves : moves + states])
        for i in range(moves):
            gradient[i] += initial[i // states] * pulled[i % states]
    by_value = np.zeros(values.size)
    for i in range(theta.size):
        at = data.source[i]
        if at >= 0:
            by_value[at] += gradient[i] / values[at] if data.is_logged[i] else gradient[i]
    total = dot(loglik, data.panel.repeats)
    return complete_posterior(data.priors, values, total, by_value, carray(out, size), result)
