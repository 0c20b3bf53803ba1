"""Forward-backward: pure functions of initial probabilities, transitions and log emissions.

Emissions have a row per state and a column per slot. History ``h`` fills the columns from
``bounds[h] - bounds[0]`` up to ``bounds[h + 1] - bounds[0]``.
"""

import math

import numpy as np

from claimzoo.numerics.arrays import Array, Integers, Matrix, Vector
from claimzoo.numerics.jit import inlined, kernel
from claimzoo.numerics.special import exp, log

# While every probability exceeds this, nothing that underflows in the scaled pass can matter.
_SAFE_TO_SCALE = 1e-100


@kernel
def forward_backward(
    chain: Matrix,
    log_emission: Matrix,
    bounds: Integers,
    repeats: Vector,
    loglik: Vector,
    chain_slope: Matrix,
    work: Matrix,
) -> None:
    """Write each history's log likelihood, and add the derivatives of their weighted sum.

    `chain` is the transition matrix with the initial probabilities as a last row. `work` has
    ``2 * states + 2`` rows; the first `states` end as smoothed probabilities times `repeats`,
    which are the derivatives in the log emissions.
    """
    states, slots = chain.shape[1], bounds[-1] - bounds[0]
    for row in range(states + 1):
        for state in range(states):
            if not chain[row, state] > _SAFE_TO_SCALE:
                _in_log_space(chain, log_emission, bounds, repeats, loglik, chain_slope, work)
                return
    peak, scale = work[2 * states], work[2 * states + 1]
    for t in range(slots):
        peak[t] = log_emission[0, t]
    for state in range(1, states):
        for t in range(slots):
            peak[t] = max(peak[t], log_emission[state, t])
    for state in range(states):
        emission, logs = work[states + state], log_emission[state]
        for t in range(slots):
            emission[t] = exp(logs[t] - peak[t])
    # With a constant state count the compiler unrolls the inner loops.
    if states == 2:
        _scaled(2, chain, bounds, repeats, chain_slope, work)
    elif states == 3:
        _scaled(3, chain, bounds, repeats, chain_slope, work)
    else:
        _scaled(states, chain, bounds, repeats, chain_slope, work)
    for t in range(slots):
        peak[t] -= log(scale[t])
    _sum_by_history(peak, bounds, loglik)


@inlined
def _scaled(
    states: int, chain: Matrix, bounds: Integers, repeats: Vector, chain_slope: Matrix, work: Matrix
) -> None:
    """Run Rabiner's scaled recursions on the emissions in `work`."""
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
                    chain_slope[earlier, state] += filtered * onward[state]
                ahead[earlier] = total
        for state in range(states):
            chain_slope[states, state] += onward[state]


@kernel
def _sum_by_history(by_slot: Vector, bounds: Integers, total: Vector) -> None:
    for history in range(total.size):
        running = 0.0
        for value in by_slot[bounds[history] - bounds[0] : bounds[history + 1] - bounds[0]]:
            running += value
        total[history] = running


@kernel
def _in_log_space(
    chain: Matrix,
    log_emission: Matrix,
    bounds: Integers,
    repeats: Vector,
    loglik: Vector,
    chain_slope: Matrix,
    work: Matrix,
) -> None:
    """Do `forward_backward` slowly, and exactly even where a transition is impossible."""
    states = chain.shape[1]
    predicted, ahead, step = work[:states], work[states : 2 * states], work[2 * states]
    log_forward(chain, log_emission, bounds, predicted, step)
    log_backward(chain, log_emission, bounds, step, ahead)
    _sum_by_history(step, bounds, loglik)
    for history in range(repeats.size):
        first, end = bounds[history] - bounds[0], bounds[history + 1] - bounds[0]
        for t in range(end - 1, first - 1, -1):
            for state in range(states):
                onward = log_emission[state, t] + ahead[state, t] - step[t]
                # The slope at an impossible move can pass the largest float. It is capped, and
                # its only use is to be multiplied by that move's probability.
                if t == first:
                    chain_slope[states, state] += repeats[history] * math.exp(min(onward, 650.0))
                for earlier in range(states if t > first else 0):
                    known = predicted[earlier, t - 1] + log_emission[earlier, t - 1] - step[t - 1]
                    slope = math.exp(min(known + onward, 650.0))
                    chain_slope[earlier, state] += repeats[history] * slope
                work[state, t] = repeats[history] * math.exp(predicted[state, t] + onward)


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


@kernel
def value_and_slopes(
    chain: Matrix, log_emission: Matrix, bounds: Integers
) -> tuple[float, Array, Array]:
    """Return the total log likelihood, and its derivatives in the chain and the log emissions."""
    states, slots = log_emission.shape
    repeats, loglik = np.ones(bounds.size - 1), np.empty(bounds.size - 1)
    chain_slope, work = np.zeros((states + 1, states)), np.empty((2 * states + 2, slots))
    forward_backward(chain, log_emission, bounds, repeats, loglik, chain_slope, work)
    return loglik.sum(), chain_slope, work[:states]
