"""The log likelihood and gradient of a mixture whose claims each have their own scale.

Dividing a claim, its deductible and its limit by its scale gives those of the average row. But the
quotient moves with the coefficients, so claims cannot be condensed, and any of them may fall in the
body, on the bridge or in the tail. A chunk of claims is first taken as if all were in the body,
which vectorises, and the few others are then put right one by one.
"""

import math
from typing import NamedTuple

import numpy as np

from claimzoo.mixture.compiled.survival import gamma_constant, log_survival, pareto_log_survival
from claimzoo.numerics.arrays import Array, Integers, Matrix, Vector
from claimzoo.numerics.jit import inlined, kernel, summing
from claimzoo.numerics.special import HALF_LOG_TWO_PI, digamma_gap, dot, exp, log

_CHUNK = 128
LOGNORMAL, GAMMA, NORMAL, PARETO = range(4)
# A component's log density or log survival, and its derivatives. The last two are by the log of
# the row's scale and by the log of the tail's.
_LOG, _BY_LOCATION, _BY_WIDTH, _BY_ROW, _BY_TAIL = range(5)
# Places in `Regression.marks`.
_LOWEST, _CENTRE, _BRIDGE, _THRESHOLD, _LONGEST, _CONSTANT = range(6)


class Sparse(NamedTuple):
    """A matrix in compressed rows."""

    bounds: Integers
    column: Integers
    value: Vector


class Amounts(NamedTuple):
    """Distinct pairs of an amount, in the layout's unit, and a pattern of covariates."""

    amount: Vector
    log_amount: Vector
    claims: Vector  # negative for truncation
    pattern: Integers
    weight_row: Integers
    first_mass: Integers  # the lowest point mass at or above the amount


class Regression(NamedTuple):
    """A table as the kernel reads it."""

    family: int
    components: int
    tail_scale_at: int  # in theta; the shape follows it
    contrasts_at: int
    exact: Amounts
    edges: Amounts  # the limits that were reached, and the truncation points
    at_mass: Amounts
    design: Sparse
    offset: Vector
    root: Sparse  # as in `Covariates`
    coef_at: Integers  # for each column of `root`
    sd_at: Integers
    sd_power: Vector  # zero for a slope
    weight_design: Matrix
    basis: Matrix
    marks: Vector


@kernel
def regression_score(theta: Vector, data: Regression, gradient: Vector) -> float:
    """Return the log likelihood, and write its gradient."""
    size, parts, columns = data.components, data.basis.shape[0], data.coef_at.size
    for i in range(gradient.size):
        gradient[i] = 0.0
    factor, steps, coef = np.empty(columns), np.empty(columns), np.zeros(columns + 1)
    for j in range(columns):
        factor[j] = exp(data.sd_power[j] * theta[data.sd_at[j]])
        steps[j] = factor[j] * theta[data.coef_at[j]]
    scales, by_scale = np.empty((2, data.offset.size)), np.zeros(data.offset.size)
    for p in range(data.offset.size):
        scales[0, p] = data.offset[p]
    _add_product(data.root, steps, coef)
    _add_product(data.design, coef, scales[0])
    for p in range(data.offset.size):
        scales[1, p] = exp(-scales[0, p])
    log_weight, by_reported = _log_weights(theta, data)
    by_weight, bridges = np.zeros(log_weight.shape), _bridges(theta, data)
    loglik = data.marks[_CONSTANT]
    for kind in range(2):
        amounts = data.exact if kind == 0 else data.edges
        loglik += _add_amounts(
            theta,
            data,
            amounts,
            kind == 0,
            scales,
            log_weight,
            bridges,
            gradient,
            by_scale,
            by_weight,
        )
    for i in range(data.at_mass.claims.size):
        k, row = size + data.at_mass.first_mass[i], data.at_mass.weight_row[i]
        loglik += data.at_mass.claims[i] * log_weight[k, row]
        by_weight[k, row] += data.at_mass.claims[i]
    width = data.weight_design.shape[1]
    for k in range(parts):
        for row in range(by_weight.shape[1]):
            gradient[k] += by_weight[k, row]
            for c in range(parts - 1):
                for j in range(width):
                    slope = data.basis[k, c] * data.weight_design[row, j]
                    gradient[data.contrasts_at + c * width + j] += by_weight[k, row] * slope
        if k < size:
            gradient[parts + k] -= gradient[k] * by_reported[k, 0]
            gradient[parts + size + k] -= gradient[k] * by_reported[k, 1]
    by_steps = _transposed_product(
        data.root, _transposed_product(data.design, by_scale, columns + 1), columns
    )
    for j in range(columns):
        gradient[data.coef_at[j]] += by_steps[j] * factor[j]
        gradient[data.sd_at[j]] += by_steps[j] * steps[j] * data.sd_power[j]
    return loglik


@kernel
def regression_scores(thetas: Matrix, data: Regression) -> tuple[Array, Array]:
    """Apply `regression_score` to each row."""
    logliks, gradients = np.empty(thetas.shape[0]), np.empty(thetas.shape)
    for row in range(logliks.size):
        logliks[row] = regression_score(thetas[row], data, gradients[row])
    return logliks, gradients


@summing
def _add_product(matrix: Sparse, vector: Vector, total: Vector) -> None:
    for row in range(total.size):
        for at in range(matrix.bounds[row], matrix.bounds[row + 1]):
            total[row] += matrix.value[at] * vector[matrix.column[at]]


@summing
def _transposed_product(matrix: Sparse, vector: Vector, columns: int) -> Array:
    total = np.zeros(columns)
    for row in range(vector.size):
        for at in range(matrix.bounds[row], matrix.bounds[row + 1]):
            total[matrix.column[at]] += matrix.value[at] * vector[row]
    return total


@summing
def _log_weights(theta: Vector, data: Regression) -> tuple[Array, Array]:
    """Return ground-up log weights by part and row, and each log chance of a report's slopes."""
    size, parts, (rows, width) = data.components, data.basis.shape[0], data.weight_design.shape
    log_weight, by_reported = np.empty((parts, rows)), np.zeros((size, 2))
    for k in range(parts):
        reported = 0.0
        if k < size and data.family == PARETO:
            excess = max(math.exp(data.marks[_LOWEST]) - data.marks[_THRESHOLD], 0.0)
            reported, by_reported[k, 0], by_reported[k, 1] = pareto_log_survival(
                excess, math.exp(theta[parts]), math.exp(theta[parts + 1])
            )
        elif k < size:
            reported, by_reported[k, 0], by_reported[k, 1] = _log_survival(
                theta, data, k, data.marks[_LOWEST]
            )
        for row in range(rows):
            log_weight[k, row] = theta[k] - reported
            for c in range(parts - 1):
                for j in range(width):
                    slope = data.basis[k, c] * data.weight_design[row, j]
                    log_weight[k, row] += theta[data.contrasts_at + c * width + j] * slope
    return log_weight, by_reported


@inlined
def _log_survival(theta: Vector, data: Regression, k: int, y: float) -> tuple[float, float, float]:
    at = data.basis.shape[0] + k
    return log_survival(1 if data.family == GAMMA else 0, y, theta[at], theta[at + data.components])


@summing
def _log_densities(theta: Vector, data: Regression, value: Vector, y: Vector, out: Array) -> None:
    """Write each component's log density of y, the standardised `value`, and its derivatives."""
    for k in range(data.components):
        location = theta[data.basis.shape[0] + k]
        log_width = theta[data.basis.shape[0] + data.components + k]
        precision = math.exp(-2 * log_width)
        logs, by_location, by_width = out[_LOG, k], out[_BY_LOCATION, k], out[_BY_WIDTH, k]
        if data.family == GAMMA:
            height, rate = gamma_constant(precision), math.exp(-location)
            by_shape = digamma_gap(precision)
            for i in range(y.size):
                gap, surplus = y[i] - location, value[i] * rate - 1
                logs[i], by_location[i] = height + precision * (gap - surplus), precision * surplus
                by_width[i] = -2 * precision * (by_shape + gap - surplus)
        else:
            for i in range(y.size):
                by_location[i] = precision * (y[i] - location)
                square = by_location[i] * (y[i] - location)
                logs[i], by_width[i] = -log_width - HALF_LOG_TWO_PI - 0.5 * square, square - 1
        by_row, by_tail, is_normal = out[_BY_ROW, k], out[_BY_TAIL, k], data.family == NORMAL
        for i in range(y.size):
            by_row[i] = by_location[i] * value[i] - 1 if is_normal else by_location[i]
            by_tail[i] = 0.0


@summing
def _bridges(theta: Vector, data: Regression) -> Array:
    """Return for each component, with derivatives as in `_LOG`, three logarithms.

    They are of its survival to the bridge, its reciprocal hazard there, and its survival across.
    """
    found, start = np.zeros((data.components, 3, 5)), data.marks[_BRIDGE]
    if data.family == PARETO or start == math.inf:
        return found
    y = start - data.marks[_CENTRE] if data.family == NORMAL else math.log(start)
    density = np.empty((5, data.components, 1))
    _log_densities(theta, data, np.full(1, start), np.full(1, y), density)
    for k in range(data.components):
        own = found[k]
        own[0, _LOG], own[0, _BY_LOCATION], own[0, _BY_WIDTH] = _log_survival(theta, data, k, y)
        for j in range(_BY_WIDTH + 1):
            own[1, j] = own[0, j] - density[j, k, 0]
        own[1, _LOG] += 0.0 if data.family == NORMAL else y
        if own[1, _LOG] > data.marks[_LONGEST]:
            own[1, _LOG], own[1, _BY_LOCATION], own[1, _BY_WIDTH] = data.marks[_LONGEST], 0.0, 0.0
        _across(theta, data, own, data.marks[_THRESHOLD], 0.0, own[2])
    return found


@summing
def _across(
    theta: Vector, data: Regression, bridge: Matrix, value: float, is_exact: float, out: Vector
) -> None:
    """Write a component's log survival on the bridge, or its log density, with derivatives."""
    own, tail = math.exp(bridge[1, _LOG]), math.exp(theta[data.tail_scale_at])
    excess, length = value - data.marks[_BRIDGE], data.marks[_THRESHOLD] - data.marks[_BRIDGE]
    share = excess / length
    here = (1 - share) * own + share * tail  # the reciprocal hazard
    growth, of_tail = math.log(here) - bridge[1, _LOG], share * tail / here
    if abs(growth) < 1e-5:
        hazard, bend = excess / own * (1 - growth / 2), -0.5 - growth / 12
    else:
        hazard, bend = excess * growth / (here - own), 1 / growth - here / (here - own)
    by_own = hazard * (1 + bend * of_tail) - is_exact * (1 - of_tail)
    out[_LOG] = bridge[0, _LOG] - hazard - is_exact * math.log(here)
    out[_BY_LOCATION] = bridge[0, _BY_LOCATION] + by_own * bridge[1, _BY_LOCATION]
    out[_BY_WIDTH] = bridge[0, _BY_WIDTH] + by_own * bridge[1, _BY_WIDTH]
    out[_BY_ROW] = value / here * (1 + is_exact * (tail - own) / length) - is_exact
    out[_BY_TAIL] = -of_tail * (hazard * bend + is_exact)


@summing
def _add_amounts(
    theta: Vector,
    data: Regression,
    amounts: Amounts,
    is_exact: bool,
    scales: Matrix,
    log_weight: Matrix,
    bridges: Array,
    gradient: Vector,
    by_scale: Vector,
    by_weight: Matrix,
) -> float:
    """Add the terms of exact claims, or else of edges. `scales` has logarithms and reciprocals."""
    size, parts, marks = data.components, data.basis.shape[0], data.marks
    out, work, one = np.empty((5, parts, _CHUNK)), np.empty((6, _CHUNK)), np.empty(5)
    tail_scale, shape = math.exp(theta[data.tail_scale_at]), math.exp(theta[data.tail_scale_at + 1])
    loglik, exact, used = 0.0, 1.0 if is_exact else 0.0, size if is_exact else parts
    for first in range(0, amounts.claims.size, _CHUNK):
        n = min(_CHUNK, amounts.claims.size - first)
        value, y, peak, total = work[0, :n], work[1, :n], work[2, :n], work[3, :n]
        jacobian, by_row = work[4, :n], work[5, :n]
        claims, pattern = amounts.claims[first : first + n], amounts.pattern[first : first + n]
        for i in range(n):
            value[i] = amounts.amount[first + i] * scales[1, pattern[i]]
            if data.family == NORMAL:
                y[i], jacobian[i] = value[i] - marks[_CENTRE], -scales[0, pattern[i]]
            else:
                jacobian[i] = -amounts.log_amount[first + i]
                y[i] = -jacobian[i] - scales[0, pattern[i]]
        if is_exact and data.family != PARETO:
            _log_densities(theta, data, value, y, out)
        for i in range(n):
            if data.family == PARETO or value[i] > marks[_THRESHOLD]:
                # The components share the tail, so it adds to them all alike.
                excess = max(value[i] - marks[_THRESHOLD], 0.0)
                beyond, by_tail, by_shape = pareto_log_survival(excess, tail_scale, shape)
                power, jacobian[i] = 1 + exact * shape, -scales[0, pattern[i]]
                rate = value[i] / (tail_scale + shape * excess) if excess > 0 else 0.0
                y[i] = power * by_shape + exact * shape * beyond  # y's place is free now
                for k in range(size):
                    for j in range(5):
                        out[j, k, i] = bridges[k, 2, j]
                    out[_LOG, k, i] += power * beyond - exact * theta[data.tail_scale_at]
                    out[_BY_ROW, k, i] = power * rate - exact
                    out[_BY_TAIL, k, i] += power * by_tail - exact
                continue
            if value[i] > marks[_BRIDGE]:
                jacobian[i] = -scales[0, pattern[i]]
                for k in range(size):
                    _across(theta, data, bridges[k], value[i], exact, one)
                    for j in range(5):
                        out[j, k, i] = one[j]
            elif not is_exact:
                stretch = value[i] if data.family == NORMAL and y[i] > -math.inf else 1.0
                for k in range(size):
                    logs, by_location, by_width = _log_survival(theta, data, k, y[i])
                    out[_LOG, k, i], out[_BY_LOCATION, k, i] = logs, by_location
                    out[_BY_WIDTH, k, i], out[_BY_TAIL, k, i] = by_width, 0.0
                    out[_BY_ROW, k, i] = by_location * stretch
            y[i] = 0.0
        for k in range(size, used):
            for i in range(n):
                is_above = k - size >= amounts.first_mass[first + i]
                out[_LOG, k, i] = 0.0 if is_above else -1e300
        weight_row = amounts.weight_row[first : first + n]
        _memberships(out[_LOG], used, log_weight, weight_row, claims, peak, total)
        loglik += dot(claims, peak) + (dot(claims, jacobian) if is_exact else 0.0)
        for i in range(n):
            by_row[i] = 0.0
        for k in range(used):
            share = out[_LOG, k, :n]
            if by_weight.shape[1] == 1:
                by_weight[k, 0] += share.sum()
            else:
                for i in range(n):
                    by_weight[k, weight_row[i]] += share[i]
            if k < size:
                gradient[parts + k] += dot(share, out[_BY_LOCATION, k, :n])
                gradient[parts + size + k] += dot(share, out[_BY_WIDTH, k, :n])
                gradient[data.tail_scale_at] += dot(share, out[_BY_TAIL, k, :n])
                gradient[data.tail_scale_at + 1] += dot(share, y)
                slopes = out[_BY_ROW, k]
                for i in range(n):
                    by_row[i] += share[i] * slopes[i]
        for i in range(n):
            by_scale[pattern[i]] += by_row[i]
    return loglik


@summing
def _memberships(
    logs: Matrix,
    parts: int,
    log_weight: Matrix,
    weight_row: Integers,
    claims: Vector,
    peak: Vector,
    total: Vector,
) -> None:
    """Turn `logs` into each part's expected claims, and leave the log of their sum in `peak`."""
    for i in range(claims.size):
        peak[i], total[i] = -math.inf, 0.0
    for k in range(parts):
        row, weights = logs[k], log_weight[k]
        for i in range(claims.size):
            row[i] += weights[weight_row[i]]
        for i in range(claims.size):
            peak[i] = row[i] if row[i] > peak[i] else peak[i]
    for k in range(parts):
        row = logs[k]
        for i in range(claims.size):
            row[i] = exp(row[i] - peak[i])
            total[i] += row[i]
    for i in range(claims.size):
        peak[i] += log(total[i])
        total[i] = claims[i] / total[i]
    for k in range(parts):
        row = logs[k]
        for i in range(claims.size):
            row[i] *= total[i]
