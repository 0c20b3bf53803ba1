"""The trend's log posterior and gradient, in `gaussian`'s sparse coordinates.

Each observation and each effect is an equation in the states, with a precision that depends on
the scales. For a Gaussian response those coordinates marginalise the walk exactly, as a Kalman
filter would, so NUTS need not move z at all. The equations that shape the coordinates may be
simpler than the exact ones of the density.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import carray

from claimzoo.gaussian.coordinates import sparse
from claimzoo.gaussian.coordinates.precisions import Precisions, add_log_slopes, log_precisions
from claimzoo.inference.compiled import complete_posterior
from claimzoo.numerics.arrays import Array, Matrix, Positions, Vector
from claimzoo.numerics.jit import kernel, summing
from claimzoo.numerics.pointers import numba_type, restore
from claimzoo.numerics.special import HALF_LOG_TWO_PI, add_scaled, dot, exp, log
from claimzoo.priors.kernel import PriorTable, constrain, unnormalised_log_prior
from claimzoo.trend.compiled.likelihood import Observed, log_likelihood, normal_log_density

# What can multiply a coefficient: 1, the weights of the last two levels, then the loadings.
CONSTANT, LAST, BEFORE_LAST, LOADINGS = range(4)


class Equations(NamedTuple):
    """A sparse matrix by rows, observations first. Parameters add parts to some entries."""

    bounds: Positions
    column: Positions
    fixed: Vector
    part_entry: Positions
    part_multiplier: Positions
    part: Vector


class TrendData(NamedTuple):
    """What NUTS samples: the scales, then the gamma factors, then one z for each effect."""

    priors: PriorTable
    scale_priors: PriorTable
    factor_priors: Matrix  # the shapes, then the rates
    not_normal: Positions  # the coefficients and effects that have another kind of prior
    constant: Vector
    equations: Equations
    precisions: Precisions
    approximate: Equations
    coordinates: sparse.SparseCoordinates
    observed: Observed
    given: Vector  # momentum and reversion where they are fixed
    momentum_at: int  # among the scales, or -1 if fixed
    reversion_at: int
    loadings_at: int
    contrasts: Matrix  # loadings = 1 + contrasts @ their parameters
    is_at_mode: int  # whether a z of zero is the exact mode of the states
    only_maps: int  # if so, each equation's side and then its precision replace the gradient


@kernel
def _dynamics(scales: Vector, data: TrendData) -> tuple[float, float]:
    """Return the momentum, and the share of the level that reversion leaves."""
    momentum = scales[data.momentum_at] if data.momentum_at >= 0 else data.given[0]
    reversion = scales[data.reversion_at] if data.reversion_at >= 0 else data.given[1]
    return momentum, 1 - reversion


@kernel
def _entries(equations: Equations, scales: Vector, data: TrendData) -> Array:
    if equations.part.size == 0:
        return equations.fixed
    momentum, kept = _dynamics(scales, data)
    multipliers = np.ones(LOADINGS + data.contrasts.shape[0])
    multipliers[LAST], multipliers[BEFORE_LAST] = momentum + kept, momentum * kept
    for series in range(data.contrasts.shape[0]):
        multipliers[LOADINGS + series] += dot(data.contrasts[series], scales[data.loadings_at :])
    entries = equations.fixed.copy()
    for i in range(equations.part.size):
        multiplier = multipliers[equations.part_multiplier[i]]
        entries[equations.part_entry[i]] += equations.part[i] * multiplier
    return entries


@kernel
def _pull_back_entries(
    equations: Equations, entry_slopes: Vector, scales: Vector, data: TrendData, slopes: Vector
) -> None:
    pulled = np.zeros(LOADINGS + data.contrasts.shape[0])
    for i in range(equations.part.size):
        slope = entry_slopes[equations.part_entry[i]]
        pulled[equations.part_multiplier[i]] += equations.part[i] * slope
    momentum, kept = _dynamics(scales, data)
    if data.momentum_at >= 0:
        slopes[data.momentum_at] += pulled[LAST] + pulled[BEFORE_LAST] * kept
    if data.reversion_at >= 0:
        slopes[data.reversion_at] -= pulled[LAST] + pulled[BEFORE_LAST] * momentum
    for series in range(data.contrasts.shape[0]):
        for j in range(data.contrasts.shape[1]):
            slopes[data.loadings_at + j] += data.contrasts[series, j] * pulled[LOADINGS + series]


@summing
def _factor_prior(priors: Matrix, logs: Vector, gradient: Vector) -> float:
    """Return the log prior of the factors' logarithms less a constant, and add its gradient."""
    shape, rate, cost, total = priors[0], priors[1], np.empty(priors.shape[1]), 0.0
    for i in range(cost.size):
        cost[i] = rate[i] * exp(logs[i])
    for i in range(cost.size):
        total += shape[i] * logs[i] - cost[i]
    for i in range(cost.size):
        gradient[i] += shape[i] - cost[i]
    return total


@kernel
def _sides(equations: Equations, entries: Vector, states: Vector) -> Array:
    """Return each equation's left-hand side: a row's predictor, or an effect."""
    bounds, column = equations.bounds, equations.column
    sides = np.empty(bounds.size - 1)
    for r in range(sides.size):
        total = 0.0
        for a in range(np.uint64(bounds[r]), np.uint64(bounds[r + 1])):
            total += entries[a] * states[column[a]]
        sides[r] = total
    return sides


@kernel
def _effects_prior(
    data: TrendData,
    side: Vector,
    log_precision: Vector,
    precision: Vector,
    slope: Vector,
    precision_slope: Vector,
) -> float:
    """Like `log_likelihood`, for the equations of the coefficients and effects."""
    priors, centre = data.priors, data.coordinates.centre[data.observed.value.size :]
    total = normal_log_density(centre, side, log_precision, precision, slope, precision_slope)
    for r in data.not_normal:
        total -= 0.5 * log_precision[r] - 0.5 + precision_slope[r] - HALF_LOG_TWO_PI
        # An effect's parameter is the effect over its scale; a coefficient's is the coefficient.
        i = priors.origin.size - side.size + r
        a, b, c = priors.arguments[i, 0], priors.arguments[i, 1], priors.arguments[i, 2]
        stretch = priors.unit[i] * exp(0.5 * log_precision[r])
        density, pull = unnormalised_log_prior(priors.shape[i], side[r] * stretch, a, b, c)
        total += density + priors.arguments[i, 3] + log(stretch)
        slope[r], precision_slope[r] = pull * stretch, 0.5 * (pull * side[r] * stretch + 1)
    return total


_DATA = numba_type(TrendData)


def log_posterior(size: int, position: Any, gradient: Any, result: Any, pointer: Any) -> int:
    """The callback of `CompiledPosterior`. A position without its z stands for a z of zero."""
    data = restore(pointer, _DATA)
    exact, approximate, rows = data.equations, data.approximate, data.observed.value.size
    free, out = carray(position, size), carray(gradient, size)
    scales = constrain(data.scale_priors, free)
    known = scales.size + data.factor_priors.shape[1]
    logs, z = np.empty(known), np.zeros(data.priors.origin.size - known)
    for i in range(known):
        logs[i] = free[i]
    for i in range(scales.size):
        logs[i] = log(scales[i])
    for i in range(size - known):
        z[i] = free[np.uint64(known + i)]
    log_precision = log_precisions(data.precisions, logs)
    count = log_precision.size
    precision = np.empty(count)
    for r in range(count):
        precision[r] = exp(log_precision[r])
    mapped = sparse.forward(data.coordinates, precision, z, _entries(approximate, scales, data))
    entries, states = _entries(exact, scales, data), mapped.coef
    side = _sides(exact, entries, states)
    if data.only_maps:
        both = carray(gradient, (2, count))
        for r in range(count):
            both[0, r], both[1, r] = side[r], precision[r]
        return 0

    slope, precision_slope = np.empty(count), np.empty(count)
    total = log_likelihood(data.observed, side, log_precision, precision, slope, precision_slope)
    effects = side[rows:], log_precision[rows:], precision[rows:]
    total += _effects_prior(data, *effects, slope[rows:], precision_slope[rows:])
    total += data.constant[0] + mapped.log_jacobian

    slopes, z_slopes = np.zeros(scales.size), np.zeros(z.size)
    entry_slopes = np.empty(exact.fixed.size if exact.part.size else 0)
    # At the states' exact mode this gradient is zero.
    for r in range(0 if size == known and data.is_at_mode else count):
        for a in range(np.uint64(exact.bounds[r]), np.uint64(exact.bounds[r + 1])):
            z_slopes[exact.column[a]] += slope[r] * entries[a]
    for r in range(count if exact.part.size else 0):
        for a in range(np.uint64(exact.bounds[r]), np.uint64(exact.bounds[r + 1])):
            entry_slopes[a] = slope[r] * states[exact.column[a]]
    _pull_back_entries(exact, entry_slopes, scales, data, slopes)
    entry_slopes = np.empty(approximate.fixed.size if approximate.part.size else 0)
    of_map = sparse.pull_back(data.coordinates, mapped, z_slopes, entry_slopes)
    _pull_back_entries(approximate, entry_slopes, scales, data, slopes)
    add_scaled(precision_slope, 1.0, of_map)
    for i in range(known):
        out[i] = 0.0
    add_log_slopes(data.precisions, precision_slope, out[:known])
    for i in range(size - known):
        out[np.uint64(known + i)] = z_slopes[i]
    for i in range(scales.size):
        if out[i] != 0:
            slopes[i] += out[i] / scales[i]
    total += _factor_prior(data.factor_priors, free[scales.size :], out[scales.size :])
    return complete_posterior(data.scale_priors, scales, total, slopes, out, result)
