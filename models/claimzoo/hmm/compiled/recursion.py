"""Forward-backward: pure functions of initial probabilities, transitions and log emissions.

The likelihood is a sum over every path of states. By the Markov property it can be carried forward
a period at a time, as the probabilities of the current state, and a backward pass then gives each
period's states in the light of the whole history. Rescaling those probabilities to sum to one
keeps them from underflowing, and the scales multiply to the likelihood (Rabiner, 1989).

Emissions have a row per state and a column per slot. History ``h`` fills the columns from
``bounds[h] - bounds[0]`` up to ``bounds[h + 1] - bounds[0]``.
"""

import math

import numpy as np

from claimzoo.hmm.compiled.paths import log_backward, log_forward
from claimzoo.numerics.arrays import Array, Integers, Matrix, Vector
from claimzoo.numerics.jit import kernel
from claimzoo.numerics.special import add_scaled, dot, exp, log

# While every probability exceeds this, nothing that underflows in the scaled pass can matter.
_SAFE_TO_SCALE = 1e-100
# The fewest histories of one length that are worth vectorising across.
LEAST_BATCH = 16


@kernel
def forward_backward(
    chain: Matrix,
    log_emission: Matrix,
    bounds: Integers,
    repeats: Vector,
    loglik: Vector,
    chain_grad: Matrix,
    work: Matrix,
) -> None:
    """Write each history's log likelihood, and add the derivatives of their weighted sum.

    `chain` is the transition matrix with the initial probabilities as a last row. `work` has
    ``2 * states + 2`` rows; the first `states` end as smoothed probabilities times `repeats`,
    which are the derivatives in the log emissions.
    """
    states, slots = chain.shape[1], bounds[-1] - bounds[0]
    loglik[:] = 0.0
    for row in range(states + 1):
        for state in range(states):
            if not chain[row, state] > _SAFE_TO_SCALE:
                _in_log_space(chain, log_emission, bounds, repeats, loglik, chain_grad, work)
                return
    peak, scale = work[2 * states], work[2 * states + 1]
    for t in range(slots):
        peak[t] = log_emission[0, t]
    for state in range(1, states):
        for t in range(slots):
            peak[t] = max(peak[t], log_emission[state, t])
    is_batch = _is_batch(bounds)
    for state in range(states):
        emission, logs = work[state if is_batch else states + state], log_emission[state]
        for t in range(slots):
            emission[t] = exp(logs[t] - peak[t])
    _add_by_history(peak, bounds, loglik)
    if is_batch:
        lanes, periods = repeats.size, slots // repeats.size
        for state in range(states):
            _transpose(work[state], lanes, periods, work[states + state])
        _scaled_batch(chain, periods, repeats, loglik, chain_grad, work)
        for state in range(states):
            _transpose(work[states + state], periods, lanes, work[state])
        return
    _scaled(chain, bounds, repeats, chain_grad, work)
    for t in range(slots):
        scale[t] = -log(scale[t])
    _add_by_history(scale, bounds, loglik)


@kernel
def _is_batch(bounds: Integers) -> bool:
    for history in range(1, bounds.size - 1):
        if bounds[history + 1] - bounds[history] != bounds[1] - bounds[0]:
            return False
    return bounds.size > LEAST_BATCH


@kernel
def _transpose(source: Vector, rows: int, columns: int, target: Vector) -> None:
    # The longer side goes innermost, where the loop's own cost is dispersion thinnest.
    if rows > columns:
        for column in range(columns):
            for row in range(rows):
                target[np.uint64(column * rows + row)] = source[np.uint64(row * columns + column)]
        return
    for row in range(rows):
        for column in range(columns):
            target[np.uint64(column * rows + row)] = source[np.uint64(row * columns + column)]


@kernel
def _scaled_batch(
    chain: Matrix, periods: int, repeats: Vector, loglik: Vector, chain_grad: Matrix, work: Matrix
) -> None:
    """Run `_scaled` on equal-length histories a period at a time, vectorised across them.

    The emissions are laid out by period, and are replaced by the smoothed probabilities.
    """
    states, lanes = chain.shape[1], repeats.size
    for period in range(periods):
        now, before = period * lanes, (period - 1) * lanes
        scale = work[2 * states + 1][now : now + lanes]
        scale[:] = 0.0
        for state in range(states):
            joint, emission = work[state][now : now + lanes], work[states + state][now:]
            joint[:] = 0.0 if period else chain[states, state]
            for earlier in range(states if period else 0):
                add_scaled(joint, chain[earlier, state], work[earlier][before:now])
            for i in range(lanes):
                joint[i] *= emission[i]
                scale[i] += joint[i]
        for i in range(lanes):
            loglik[i] += log(scale[i])
            scale[i] = 1 / scale[i]
        for state in range(states):
            joint = work[state][now : now + lanes]
            for i in range(lanes):
                joint[i] *= scale[i]
    ahead, onward = np.zeros((states, lanes)), np.empty((states, lanes))
    for state in range(states):
        add_scaled(ahead[state], 1.0, repeats)
    for period in range(periods - 1, -1, -1):
        now, before = period * lanes, (period - 1) * lanes
        scale = work[2 * states + 1][now:]
        for state in range(states):
            filtered, emission = work[state][now:], work[states + state][now:]
            for i in range(lanes):
                onward[state, i] = ahead[state, i] * emission[i] * scale[i]
            for i in range(lanes):
                emission[i] = filtered[i] * ahead[state, i]
        for earlier in range(states if period else 0):
            ahead[earlier] = 0.0
            for state in range(states):
                add_scaled(ahead[earlier], chain[earlier, state], onward[state])
                chain_grad[earlier, state] += dot(onward[state], work[earlier][before:now])
    for state in range(states):
        for i in range(lanes):
            chain_grad[states, state] += onward[state, i]


@kernel
def _scaled(
    chain: Matrix, bounds: Integers, repeats: Vector, chain_grad: Matrix, work: Matrix
) -> None:
    """Run Rabiner's scaled recursions on the emissions in `work`, one history at a time."""
    states = chain.shape[1]
    one = np.uint64(1)  # unsigned slots spare every look-up a test for a negative position
    ahead, onward = np.empty(states), np.empty(states)
    for history in range(repeats.size):
        first = np.uint64(bounds[history] - bounds[0])
        end = np.uint64(bounds[history + 1] - bounds[0])
        for t in range(first, end):
            total = 0.0
            for state in range(states):
                predicted = chain[states, state]
                if t > first:
                    predicted = 0.0
                    for earlier in range(states):
                        predicted += work[earlier, t - one] * chain[earlier, state]
                    predicted *= work[2 * states + 1, t - one]
                work[state, t] = predicted * work[states + state, t]
                total += work[state, t]
            work[2 * states + 1, t] = 1 / total
        for state in range(states):
            ahead[state] = repeats[history]
        for back in range(end - first):
            t = end - one - back  # type: ignore[assignment]
            for state in range(states):
                ahead[state] *= work[2 * states + 1, t]
                onward[state] = ahead[state] * work[states + state, t]
                work[state, t] *= ahead[state]
            if t == first:
                break
            for earlier in range(states):
                filtered = work[earlier, t - one] * work[2 * states + 1, t - one]
                total = 0.0
                for state in range(states):
                    total += chain[earlier, state] * onward[state]
                    chain_grad[earlier, state] += filtered * onward[state]
                ahead[earlier] = total
        for state in range(states):
            chain_grad[states, state] += onward[state]


@kernel
def _add_by_history(by_slot: Vector, bounds: Integers, total: Vector) -> None:
    for history in range(total.size):
        running, first = total[history], np.uint64(bounds[history] - bounds[0])
        for t in range(first, np.uint64(bounds[history + 1] - bounds[0])):
            running += by_slot[t]
        total[history] = running


@kernel
def _in_log_space(
    chain: Matrix,
    log_emission: Matrix,
    bounds: Integers,
    repeats: Vector,
    loglik: Vector,
    chain_grad: Matrix,
    work: Matrix,
) -> None:
    """Do `forward_backward` slowly, and exactly even where a transition is impossible."""
    states = chain.shape[1]
    predicted, ahead, step = work[:states], work[states : 2 * states], work[2 * states]
    log_forward(chain, log_emission, bounds, predicted, step)
    log_backward(chain, log_emission, bounds, step, ahead)
    _add_by_history(step, bounds, loglik)
    for history in range(repeats.size):
        first, end = bounds[history] - bounds[0], bounds[history + 1] - bounds[0]
        for t in range(end - 1, first - 1, -1):
            for state in range(states):
                onward = log_emission[state, t] + ahead[state, t] - step[t]
                # The derivative at an impossible move can pass the largest float. It is capped, and
                # its only use is to be multiplied by that move's probability.
                if t == first:
                    chain_grad[states, state] += repeats[history] * math.exp(min(onward, 650.0))
                for earlier in range(states if t > first else 0):
                    known = predicted[earlier, t - 1] + log_emission[earlier, t - 1] - step[t - 1]
                    derivative = math.exp(min(known + onward, 650.0))
                    chain_grad[earlier, state] += repeats[history] * derivative
                work[state, t] = repeats[history] * math.exp(predicted[state, t] + onward)


@kernel
def value_and_gradient(
    chain: Matrix, log_emission: Matrix, bounds: Integers
) -> tuple[float, Array, Array]:
    """Return the total log likelihood, and its derivatives in the chain and the log emissions."""
    states, slots = log_emission.shape
    repeats, loglik = np.ones(bounds.size - 1), np.empty(bounds.size - 1)
    chain_grad, work = np.zeros((states + 1, states)), np.empty((2 * states + 2, slots))
    forward_backward(chain, log_emission, bounds, repeats, loglik, chain_grad, work)
    return loglik.sum(), chain_grad, work[:states]
