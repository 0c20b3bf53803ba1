"""Forward-backward: pure functions of initial probabilities, transitions and log emissions.

The likelihood is a sum over every path of states. By the Markov property it can be carried forward
a period at a time, as the probabilities of the current state, and a backward pass then gives each
period's states in the light of the whole history. Rescaling those probabilities to sum to one
keeps them from underflowing, and the scales multiply to the likelihood (Rabiner, 1989).

Every matrix here has a column for each slot, and the histories follow one another. Each period
waits for the one before, so one history cannot use the processor's vector instructions. Eight of
the same length can, if their slots are interleaved, and the same code then runs them as one.
"""

from typing import Any

import numpy as np

from claimzoo.numerics.arrays import Array, Integers, Matrix, Vector, any_int
from claimzoo.numerics.jit import inlined, kernel
from claimzoo.numerics.lanes import LANES, as_lanes
from claimzoo.numerics.special import exp, log

# While no probability is below this, nothing that underflows in the scaled pass can matter.
LEAST_PROBABILITY = 1e-100


@kernel
def forward_backward(
    chain: Matrix,
    stride: int,
    bounds: Integers,
    lanes: int,
    repeats: Vector,
    loglik: Vector,
    chain_grad: Matrix,
    work: Matrix,
) -> None:
    """Write each history's log likelihood, and add the derivatives of their weighted sum.

    A column of `chain` is a transition matrix and then the initial probabilities, flattened. With
    a `stride` of 1 it leads into its own slot; with 0 there is one for all, in `LANES` copies.

    `work` has ``2 * states + 2`` rows. The first `states` arrive as log emissions. They leave as
    smoothed probabilities times `repeats`, which are the derivatives in those.
    """
    states, slots = work.shape[0] // 2 - 1, bounds[-1] - bounds[0]
    peak, scale = work[2 * states], work[2 * states + 1]
    for t in range(slots):
        peak[t] = work[0, t]
    for state in range(1, states):
        for t in range(slots):
            peak[t] = max(peak[t], work[state, t])
    for state in range(states):
        emission, logs = work[states + state], work[state]
        for t in range(slots):
            emission[t] = exp(logs[t] - peak[t])
    carried = np.empty((2, states * LANES))
    if lanes == 1:
        _scaled(states, chain, stride, bounds, lanes, repeats, chain_grad, work, carried)
    else:
        views = as_lanes(repeats), as_lanes(chain_grad), as_lanes(work), as_lanes(carried)
        if states == 2:  # The usual case gets its own copy, with the loops over states unrolled.
            _scaled(any_int(2), as_lanes(chain), stride, bounds, lanes, *views)
        else:
            _scaled(states, as_lanes(chain), stride, bounds, lanes, *views)
    for t in range(slots):
        peak[t] -= log(scale[t])
    if lanes == 1:
        _sum_by_history(peak, bounds, lanes, loglik)
    else:
        _sum_by_history(as_lanes(peak), bounds, lanes, as_lanes(loglik))


@inlined
def _span(bounds: Integers, lanes: int, history: int) -> tuple[Any, Any]:
    """Return a history's columns. Unsigned, they spare each look-up a test for a negative one."""
    first, end = bounds[history * lanes] - bounds[0], bounds[(history + 1) * lanes] - bounds[0]
    if lanes == 1:
        return np.uint64(first), np.uint64(end)
    return np.uint64(first // LANES), np.uint64(end // LANES)


@inlined
def _scaled(
    states: int,
    chain: Matrix,
    stride: int,
    bounds: Integers,
    lanes: int,
    repeats: Vector,
    chain_grad: Matrix,
    work: Matrix,
    carried: Matrix,
) -> None:
    """Run Rabiner's recursions. The last row of `work` is left with one over each scale."""
    scales, initial, step, one = 2 * states + 1, states * states, np.uint64(stride), np.uint64(1)
    for history in range(repeats.size):
        first, end = _span(bounds, lanes, history)
        for t in range(first, end):
            total = 0.0
            for state in range(states):
                predicted = chain[initial + state, t * step]
                if t > first:
                    predicted = 0.0
                    for was in range(states):
                        predicted += work[was, t - one] * chain[was * states + state, t * step]
                    predicted *= work[scales, t - one]
                work[state, t] = predicted * work[states + state, t]
                total += work[state, t]
            work[scales, t] = 1 / total
        for state in range(states):
            carried[0, state] = repeats[history]
        for back in range(end - first):
            t = end - one - back
            for state in range(states):
                ahead = carried[0, state] * work[scales, t]
                carried[1, state] = ahead * work[states + state, t]
                work[state, t] *= ahead
            for was in range(states if t > first else 0):
                filtered, total = work[was, t - one] * work[scales, t - one], 0.0
                for state in range(states):
                    total += chain[was * states + state, t * step] * carried[1, state]
                    chain_grad[was * states + state, t * step] += filtered * carried[1, state]
                carried[0, was] = total
        for state in range(states):
            chain_grad[initial + state, first * step] += carried[1, state]


@kernel
def _sum_by_history(by_slot: Vector, bounds: Integers, lanes: int, totals: Vector) -> None:
    for history in range(totals.size):
        first, end = _span(bounds, lanes, history)
        total = by_slot[first]
        for t in range(first + np.uint64(1), end):
            total += by_slot[t]
        totals[history] = total


@kernel
def value_and_gradient(
    chain: Matrix, log_emission: Matrix, bounds: Integers
) -> tuple[float, Array, Array]:
    """Return the total log likelihood, and its derivatives in the chain and the log emissions.

    `chain` has one column, or one for each slot.
    """
    states, slots = log_emission.shape
    repeats, loglik = np.ones(bounds.size - 1), np.empty(bounds.size - 1)
    chain_grad, work = np.zeros(chain.shape), np.empty((2 * states + 2, slots))
    for state in range(states):
        for t in range(slots):
            work[state, t] = log_emission[state, t]
    floored, stride = np.maximum(chain, LEAST_PROBABILITY), any_int(chain.shape[1] > 1)
    forward_backward(floored, stride, bounds, any_int(1), repeats, loglik, chain_grad, work)
    return loglik.sum(), chain_grad, work[:states]
