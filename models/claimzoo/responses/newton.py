"""Newton's method for a weighted GLM in each state: the inside of EM's maximisation step.

Any rise in EM's objective raises the model's likelihood too, so a few steps do, each halved until
it gains. A short series takes thousands of them on a few dozen rows, which is why this is compiled.

A *point* has a row for each state: its coefficients, and then the logarithm of its dispersion.
"""

import math
from typing import NamedTuple

import numpy as np

from claimzoo.numerics.arrays import Array, Integers, Matrix, Vector, any_bool
from claimzoo.numerics.jit import kernel
from claimzoo.numerics.special import add_scaled, dot, exp
from claimzoo.responses.kernel import (
    INVERSE_LINK_GAMMA,
    NEGATIVE_BINOMIAL,
    NORMAL,
    Cases,
    by_class,
    expected_log_density,
)

_STEPS = 12
_HALVINGS = 25
_NUDGE = 1e-4
_CHUNK = 2048


class Constraints(NamedTuple):
    """What ties the states together, and what bounds them."""

    slots: Integers  # for each state and term in turn, which free coefficient it is
    free: int
    shared_dispersion: bool
    least_log_dispersion: float
    most_log_dispersion: float  # NaN if the dispersion is to be left alone
    least_intercept: float


@kernel
def improve(cases: Cases, limits: Constraints, shares: Matrix, point: Matrix) -> float:
    """Improve the coefficients and then the dispersions, in place, and return the objective."""
    states, terms = point.shape[0], point.shape[1] - 1
    sizes, step = np.zeros(states), np.zeros(point.shape)
    for state in range(states):
        for i in range(shares.shape[1]):
            sizes[state] += shares[state, i]
    is_shared = limits.free < limits.slots.size
    _pool(sizes, is_shared)
    objective, score = _assess(cases, shares, point)
    for _ in range(_STEPS):
        gradient = np.zeros(limits.free)
        for i in range(limits.slots.size):
            gradient[limits.slots[i]] += score[i // terms, i % terms]
        _solve(_information(cases, limits, shares, point), gradient)
        for i in range(limits.slots.size):
            step[i // terms, i % terms] = gradient[limits.slots[i]]
        promised, objective, score = _ascend(
            cases, limits, shares, point, step, objective, score, is_shared
        )
        # Near the top Newton's error is its step squared, which the next iteration removes.
        is_near = True
        for state in range(states):
            is_near &= promised[state] <= 1e-3 * sizes[state]
        if is_near:
            break
    is_shared, step = limits.shared_dispersion, np.zeros(point.shape)
    for _ in range(0 if math.isnan(limits.most_log_dispersion) else _STEPS):
        nudged, slope, later = point.copy(), np.empty(states), np.empty(states)
        for state in range(states):
            nudged[state, terms] += _NUDGE
        further, longest = _assess(cases, shares, nudged)[1], 0.0
        for state in range(states):
            slope[state], later[state] = score[state, terms], further[state, terms]
        _pool(slope, is_shared)
        _pool(later, is_shared)
        for state in range(states):
            fall = max((slope[state] - later[state]) / _NUDGE, 0.0)
            move = slope[state] / fall if fall > 0 else np.sign(slope[state])
            aim = point[state, terms] + (0.0 if math.isnan(move) else max(-2.0, min(move, 2.0)))
            aim = max(limits.least_log_dispersion, min(aim, limits.most_log_dispersion))
            step[state, terms] = aim - point[state, terms]
            longest = max(longest, abs(step[state, terms]))
        _, objective, score = _ascend(
            cases, limits, shares, point, step, objective, score, is_shared
        )
        if longest < 0.05:
            break
    _pool(objective, any_bool(True))
    return objective[0]


@kernel
def _split(point: Matrix) -> tuple[Array, Array]:
    coef, dispersion = np.empty((point.shape[0], point.shape[1] - 1)), np.empty(point.shape[0])
    for state in range(point.shape[0]):
        dispersion[state] = math.exp(point[state, -1])
        for term in range(coef.shape[1]):
            coef[state, term] = point[state, term]
    return coef, dispersion


@kernel
def _assess(cases: Cases, shares: Matrix, point: Matrix) -> tuple[Array, Array]:
    """Return each state's objective, and its derivatives in the point."""
    coef, dispersion = _split(point)
    objective, by_coef, by_dispersion = expected_log_density(cases, coef, dispersion, shares)
    score = np.empty(point.shape)
    for state in range(point.shape[0]):
        score[state, -1] = by_dispersion[state] * dispersion[state]
        for term in range(coef.shape[1]):
            score[state, term] = by_coef[state, term]
    return objective, score


@kernel
def _ascend(
    cases: Cases,
    limits: Constraints,
    shares: Matrix,
    point: Matrix,
    step: Matrix,
    objective: Vector,
    score: Matrix,
    is_shared: bool,
) -> tuple[Array, Array, Array]:
    """Take each state's step, halved until its objective does not fall.

    Return the gain that the whole step promised, and `_assess` at the new point.
    """
    states, start = point.shape[0], point.copy()
    promised, fraction = np.empty(states), np.ones(states)
    for state in range(states):
        promised[state] = dot(step[state], score[state])
    _pool(promised, is_shared)
    _pool(objective, is_shared)
    for halving in range(_HALVINGS + 1):
        for state in range(states):
            for i in range(point.shape[1]):
                point[state, i] = start[state, i] + fraction[state] * step[state, i]
        reached, score = _assess(cases, shares, point)
        pooled, has_fallen = reached.copy(), False
        for state in range(states):
            if point[state, 0] < min(limits.least_intercept, start[state, 0]):
                pooled[state] = -math.inf
        _pool(pooled, is_shared)
        for state in range(states):
            # A gain below the objective's rounding error cannot be checked, and needs no check.
            noise = 1e-13 * abs(objective[state])
            if fraction[state] > 0 and not pooled[state] >= objective[state] - noise:
                is_worth_trying = promised[state] * fraction[state] > noise
                fraction[state] *= 0.5 if is_worth_trying and halving < _HALVINGS - 1 else 0.0
                has_fallen = True
        if not has_fallen:
            break
    return promised, reached, score


@kernel
def _information(cases: Cases, limits: Constraints, shares: Matrix, point: Matrix) -> Array:
    """Return Fisher's information in the free coefficients."""
    coef, dispersion = _split(point)
    levels, (terms, columns) = by_class(cases, coef), cases.design.shape
    information, weighted = np.zeros((limits.free, limits.free)), np.empty(min(columns, _CHUNK))
    for state in range(point.shape[0]):
        weight, scale, slots = np.zeros(shares.shape[1]), dispersion[state], state * terms
        for i in range(cases.risk_class.size):
            weight[i] = levels[state, cases.risk_class[i]]
        for term in range(0 if cases.risk_class.size else terms):
            add_scaled(weight, coef[state, term], cases.design[term])
        if cases.family <= NEGATIVE_BINOMIAL:
            excess = scale if cases.family == NEGATIVE_BINOMIAL else 0.0
            for i in range(weight.size):
                weight[i] = shares[state, i] / (exp(-weight[i] - cases.offset[i]) + excess)
        else:
            precision = 1 / (scale * scale) if cases.family == NORMAL else scale
            for i in range(weight.size):
                link = weight[i] * weight[i] if cases.family == INVERSE_LINK_GAMMA else 1.0
                weight[i] = shares[state, i] * precision * cases.weight[i] / link
        if cases.risk_class.size:
            by_case, weight = weight, np.zeros(columns)
            for i in range(by_case.size):
                weight[cases.risk_class[i]] += by_case[i]
        for first in range(0, columns, _CHUNK):
            some = weight[first : first + _CHUNK]
            for row in range(terms):
                covariate = cases.design[row][first:]
                for i in range(some.size):
                    weighted[i] = some[i] * covariate[i]
                for column in range(row + 1):
                    product = dot(weighted[: some.size], cases.design[column][first:])
                    one, other = limits.slots[slots + row], limits.slots[slots + column]
                    information[one, other] += product
                    information[other, one] += product if column < row else 0.0
    return information


@kernel
def _solve(matrix: Matrix, right: Vector) -> None:
    """Solve in place, by elimination, with a ridge for what the rows say nothing about."""
    size = right.size
    for i in range(size):
        matrix[i, i] += 1e-12 * (matrix[i, i] if matrix[i, i] > 0 else 1.0)
    for i in range(size):
        for later in range(i + 1, size):
            factor = -matrix[i, later] / matrix[i, i]
            add_scaled(matrix[later][later:], factor, matrix[i][later:])
            right[later] += factor * right[i]
    for i in range(size - 1, -1, -1):
        solution = (right[i] - dot(matrix[i][i + 1 :], right[i + 1 :])) / matrix[i, i]
        right[i] = solution if math.isfinite(solution) else 0.0


@kernel
def _pool(by_state: Vector, is_shared: bool) -> None:
    total = 0.0
    for value in by_state:
        total += value
    for state in range(by_state.size if is_shared else 0):
        by_state[state] = total
