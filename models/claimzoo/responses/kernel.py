"""Compiled log densities and their derivatives: the one likelihood behind EM, NUTS and scoring.

A family has a linear predictor and at most one further parameter, its *dispersion*: the negative
binomial's dispersion, the gamma's shape or the normal's standard deviation. A case depends on the
coefficients only through its predictor, so one slope per case gives the whole score. The costly
gamma function is worked out once per distinct count or weight, and the predictor once per class.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from claimzoo.numerics.arrays import Array, Matrix, Positions, Vector
from claimzoo.numerics.jit import kernel, summing
from claimzoo.numerics.special import (
    HALF_LOG_TWO_PI,
    add_scaled,
    digamma_gap,
    dot,
    exp,
    log,
    log1p,
    stirling_error,
)

POISSON, NEGATIVE_BINOMIAL, GAMMA, INVERSE_LINK_GAMMA, NORMAL = range(5)
DENSITY, SLOPE, DISPERSION_SLOPE = range(3)
_CHUNK = 2048


class Cases(NamedTuple):
    """Observations of one response, ready for the kernels."""

    family: int
    design: Matrix  # a row per coefficient, and a column per case or per risk class
    value: Vector  # the logarithm of the observation, for gamma and lognormal
    offset: Vector
    weight: Vector
    constant: Vector  # the part of the log density that no parameter touches
    keys: Vector  # the distinct counts or weights, on which the gamma function is needed
    key: Positions
    risk_class: Positions  # each case's column of the design; empty if each has its own


@kernel
def tabulate(cases: Cases, dispersion: Vector) -> Array:
    """Return the gamma-function terms and their derivatives, by state and key."""
    table = np.empty((dispersion.size, 2, cases.keys.size))
    for state in range(dispersion.size):
        for at in range(cases.keys.size):
            key = cases.keys[at]
            if cases.family == NEGATIVE_BINOMIAL:
                size = 1 / dispersion[state]
                growth = math.log1p(key / size)
                error = stirling_error(key + size) - stirling_error(size)
                table[state, 0, at] = (key + size - 0.5) * growth - key + error
                gap = digamma_gap(size) - digamma_gap(key + size)
                table[state, 1, at] = growth - key / size + gap
            else:
                shape = dispersion[state] * key
                error = stirling_error(shape)
                table[state, 0, at] = 0.5 * math.log(shape) - HALF_LOG_TWO_PI - error
                table[state, 1, at] = digamma_gap(shape)
    return table


@kernel
def by_class(cases: Cases, coef: Matrix) -> Array:
    """Return each state's `coef` for `evaluate`: with risk classes, their linear predictors."""
    if not cases.risk_class.size:
        return coef
    linear = np.zeros((coef.shape[0], cases.design.shape[1]))
    for state in range(coef.shape[0]):
        for term in range(coef.shape[1]):
            add_scaled(linear[state], coef[state, term], cases.design[term])
    return linear


@kernel
def write_by_term(cases: Cases, score: Matrix, coef_score: Matrix) -> None:
    """Turn the score in `by_class`'s result into that of the coefficients."""
    for state in range(coef_score.shape[0]):
        for term in range(coef_score.shape[1]):
            if cases.risk_class.size:
                coef_score[state, term] = dot(score[state], cases.design[term])
            else:
                coef_score[state, term] = score[state, term]


@kernel
def _write_linear(design: Matrix, coef: Vector, first: int, linear: Vector) -> None:
    """Take three terms at a time, since memory serves several streams faster than one."""
    linear[:] = 0.0
    for term in range(0, coef.size - 2, 3):
        a, b, c = design[term][first:], design[term + 1][first:], design[term + 2][first:]
        of_a, of_b, of_c = coef[term], coef[term + 1], coef[term + 2]
        for i in range(linear.size):
            linear[i] += of_a * a[i] + of_b * b[i] + of_c * c[i]
    for term in range(coef.size - coef.size % 3, coef.size):
        add_scaled(linear, coef[term], design[term][first:])


@kernel
def evaluate(
    cases: Cases, first: Any, last: int, coef: Vector, dispersion: float, table: Matrix, out: Matrix
) -> None:
    """Write one state's DENSITY, SLOPE in the predictor and DISPERSION_SLOPE for some cases."""
    size = last - first
    density, slope, dispersion_slope = out[DENSITY], out[SLOPE], out[DISPERSION_SLOPE]
    value, offset = cases.value[first:last], cases.offset[first:last]
    weight, constant = cases.weight[first:last], cases.constant[first:last]
    # Until the family's own loop, `slope` holds the predictor and the other two the table's terms.
    if cases.risk_class.size:
        risk_class = cases.risk_class[first:last]
        for i in range(size):
            slope[i] = coef[risk_class[i]]
    else:
        _write_linear(cases.design, coef, first, slope[:size])
    if cases.keys.size == 1:
        dispersion_slope[:size], common = table[1, 0], table[0, 0]
        for i in range(size):
            density[i] = common + constant[i]
    elif cases.keys.size:
        key = cases.key[first:last]
        for i in range(size):
            density[i] = table[0, key[i]] + constant[i]
            dispersion_slope[i] = table[1, key[i]]

    if cases.family == POISSON:
        for i in range(size):
            predictor = slope[i] + offset[i]
            mean = exp(predictor)
            density[i] = value[i] * predictor - mean + constant[i]
            slope[i] = value[i] - mean
    elif cases.family == NEGATIVE_BINOMIAL:
        trials = 1 / dispersion
        for i in range(size):
            predictor = slope[i] + offset[i]
            mean = exp(predictor)
            excess, shrink = log1p(dispersion * mean), 1 / (1 + dispersion * mean)
            density[i] += value[i] * predictor - (value[i] + trials) * excess
            slope[i] = (value[i] - mean) * shrink
            through_trials = trials * trials * (excess - dispersion_slope[i])
            dispersion_slope[i] = through_trials - (value[i] + trials) * mean * shrink
    elif cases.family == GAMMA:
        for i in range(size):
            log_ratio = value[i] - slope[i] - offset[i]
            surplus = exp(log_ratio) - 1
            density[i] += dispersion * weight[i] * (log_ratio - surplus)
            slope[i] = dispersion * weight[i] * surplus
            dispersion_slope[i] = weight[i] * (dispersion_slope[i] + log_ratio - surplus)
    elif cases.family == INVERSE_LINK_GAMMA:
        for i in range(size):
            log_ratio = value[i] + log(slope[i]) - offset[i]
            surplus = exp(log_ratio) - 1
            density[i] += dispersion * weight[i] * (log_ratio - surplus)
            slope[i] = -dispersion * weight[i] * surplus / slope[i]
            dispersion_slope[i] = weight[i] * (dispersion_slope[i] + log_ratio - surplus)
    else:
        log_dispersion, inverse = math.log(dispersion), 1 / dispersion
        for i in range(size):
            z = (value[i] - slope[i] - offset[i]) * inverse
            density[i] = constant[i] - log_dispersion - 0.5 * weight[i] * z * z
            slope[i] = weight[i] * z * inverse
            dispersion_slope[i] = (weight[i] * z * z - 1) * inverse


@kernel
def add_score(cases: Cases, first: int, share: Vector, out: Matrix, coef_score: Vector) -> float:
    """Add the score in `evaluate`'s `coef` from its output, and return the dispersion's.

    Case ``first + i`` counts ``share[i]`` times. The output is used up.
    """
    slope, dispersion_slope = out[SLOPE][: share.size], out[DISPERSION_SLOPE][: share.size]
    for i in range(share.size):
        # A case that the state cannot produce has no share, and may have an infinite slope.
        product = slope[i] * share[i]
        slope[i] = product if share[i] > 0 else 0.0
    if cases.risk_class.size:
        risk_class = cases.risk_class[first:]
        for i in range(share.size):
            coef_score[risk_class[i]] += slope[i]
    else:
        for term in range(coef_score.size):
            coef_score[term] += dot(slope, cases.design[term][first : first + share.size])
    return 0.0 if cases.family == POISSON else _weighted_sum(share, dispersion_slope)


@summing
def _weighted_sum(share: Vector, values: Vector) -> float:
    total = 0.0
    for i in range(share.size):
        product = share[i] * values[i]
        total += product if share[i] > 0 else 0.0
    return total


@kernel
def expected_log_density(
    cases: Cases, coef: Matrix, dispersion: Vector, shares: Matrix
) -> tuple[Array, Array, Array]:
    """Return EM's objective for each state, and its score in the coefficients and dispersion."""
    states, size = shares.shape
    objective, dispersion_score = np.zeros(states), np.zeros(states)
    levels = by_class(cases, coef)
    score, coef_score = np.zeros((states, levels.shape[1])), np.zeros((states, coef.shape[1]))
    table, out = tabulate(cases, dispersion), np.empty((3, min(size, _CHUNK)))
    for first in range(0, size, _CHUNK):
        last = min(first + _CHUNK, size)
        for state in range(states):
            evaluate(cases, first, last, levels[state], dispersion[state], table[state], out)
            share = shares[state][first:last]
            objective[state] += dot(share, out[DENSITY])
            dispersion_score[state] += add_score(cases, first, share, out, score[state])
    write_by_term(cases, score, coef_score)
    return objective, coef_score, dispersion_score


@kernel
def log_densities(cases: Cases, coef: Matrix, dispersion: Vector) -> Array:
    """Return the log density of every case under each row of coefficients."""
    size = cases.value.size
    result = np.empty((dispersion.size, size))
    levels, table, out = by_class(cases, coef), tabulate(cases, dispersion), np.empty((3, size))
    for row in range(dispersion.size):
        # A literal 0 would be a type of its own, and compile `evaluate` a second time.
        evaluate(cases, np.int64(0), size, levels[row], dispersion[row], table[row], out)
        for i in range(size):
            result[row, i] = out[DENSITY, i]
    return result


@kernel
def log_densities_at(cases: Cases, linear: Matrix, dispersion: Vector) -> Array:
    """Return the log density of every case under each row of linear predictors."""
    result, one = np.empty(linear.shape), np.ones((1, 1))
    for row in range(dispersion.size):
        own = Cases(cases.family, linear[row : row + 1], *cases[2:])
        for i, density in enumerate(log_densities(own, one, dispersion[row : row + 1])[0]):
            result[row, i] = density
    return result
