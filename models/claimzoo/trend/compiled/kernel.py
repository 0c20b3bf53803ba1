"""The trend's log posterior and gradient, in `gaussian`'s sparse coordinates.

Each observation and each effect is an equation in the states, with a precision that depends on
the scales. For a Gaussian response those coordinates marginalise the walk exactly, as a Kalman
filter would. The equations that shape them may be simpler than the exact ones of the density.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numba import carray

from claimzoo.gaussian.coordinates import sparse
from claimzoo.gaussian.coordinates.precisions import Precisions, add_log_slopes, log_precisions
from claimzoo.inference.compiled import complete_posterior
from claimzoo.numerics.arrays import Array, Matrix, Positions, Vector
from claimzoo.numerics.jit import kernel
from claimzoo.numerics.pointers import numba_type, restore
from claimzoo.numerics.special import (
    HALF_LOG_TWO_PI,
    add_scaled,
    digamma_gap,
    dot,
    exp,
    log,
    stirling_error,
)
from claimzoo.priors.kernel import PriorTable, constrain, unnormalised_log_prior
from claimzoo.responses.kernel import GAMMA, NEGATIVE_BINOMIAL, NORMAL, POISSON
from claimzoo.responses.tweedie_series import log_density as tweedie_log_density

TWEEDIE = NORMAL + 1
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


class Observed(NamedTuple):
    """The rows. For a lognormal or gamma response, `value` is the logarithm."""

    family: int
    value: Vector
    offset: Vector
    constants: Vector  # the log density's constant, and the Tweedie power


class TrendData(NamedTuple):
    """What NUTS samples: the scales and their like, followed by one z for each effect."""

    priors: PriorTable
    scale_priors: PriorTable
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


@kernel
def row_log_density(
    observed: Observed, value: float, predictor: float, log_precision: float, precision: float
) -> tuple[float, float, float]:
    """Return one row's log density, and its slopes in the predictor and the log precision."""
    if observed.family == NORMAL:
        pull = precision * (value - predictor)
        square = pull * (value - predictor)
        return 0.5 * (log_precision - square) - HALF_LOG_TWO_PI, pull, 0.5 * (1 - square)
    if observed.family == POISSON:
        mean = exp(predictor)
        return value * predictor - mean, value - mean, 0.0
    if observed.family == GAMMA:
        surplus = math.expm1(value - predictor)
        misfit = precision * (value - predictor - surplus)
        density = misfit + 0.5 * log_precision - HALF_LOG_TWO_PI - stirling_error(precision)
        return density, precision * surplus, misfit + precision * digamma_gap(precision)
    if observed.family == NEGATIVE_BINOMIAL:
        size, mean = precision, exp(predictor)
        growth, excess = math.log1p(value / size), math.log1p(mean / size)
        density = (value + size) * (growth - excess) - 0.5 * growth + value * (predictor - 1)
        density += stirling_error(value + size) - stirling_error(size)
        pull = (value - mean) * size / (size + mean)
        gap = digamma_gap(size) - digamma_gap(value + size)
        return density, pull, size * (growth - excess + gap) - pull
    return tweedie_log_density(value, predictor, log_precision, observed.constants[1])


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


class _Forward(NamedTuple):
    log_precision: Array
    root_precision: Array
    entries: Array
    mapped: sparse.Mapped  # its coefficients are the states
    sides: Array  # each equation's left-hand side: a predictor, or an effect


@kernel
def forward(scales: Vector, z: Vector, data: TrendData) -> _Forward:
    """Map z to the states, and those to each row's predictor and each effect."""
    logs = np.empty(scales.size)
    for i in range(scales.size):
        logs[i] = log(scales[i])
    log_precision = log_precisions(data.precisions, logs)
    count = log_precision.size
    root, precision, sides = np.empty(count), np.empty(count), np.empty(count)
    for r in range(count):
        root[r] = exp(0.5 * log_precision[r])
        precision[r] = root[r] * root[r]
    approximate = _entries(data.approximate, scales, data)
    mapped = sparse.forward(data.coordinates, precision, z, approximate)
    entries, states = _entries(data.equations, scales, data), mapped.coef
    bounds, column = data.equations.bounds, data.equations.column
    for r in range(count):
        total = 0.0
        for a in range(np.uint64(bounds[r]), np.uint64(bounds[r + 1])):
            total += entries[a] * states[column[a]]
        sides[r] = total
    return _Forward(log_precision, root, entries, mapped, sides)


@kernel
def log_likelihood(
    observed: Observed, at: _Forward, side_slopes: Vector, precision_slopes: Vector
) -> float:
    """Return the log density of the rows, and write its slopes."""
    total = observed.constants[0]
    for r in range(observed.value.size):
        predictor, precision = at.sides[r] + observed.offset[r], at.root_precision[r] ** 2
        density, side_slopes[r], precision_slopes[r] = row_log_density(
            observed, observed.value[r], predictor, at.log_precision[r], precision
        )
        total += density
    return total


@kernel
def _densities(
    at: _Forward, data: TrendData, side_slopes: Vector, precision_slopes: Vector
) -> float:
    """Return the log density of the rows and the effects, and write its slopes."""
    priors, rows = data.priors, data.observed.value.size
    total = log_likelihood(data.observed, at, side_slopes, precision_slopes)
    shift = priors.origin.size - at.sides.size
    for r in range(rows, at.sides.size):
        # An effect's parameter is the effect over its scale; a coefficient's is the coefficient.
        i = r + shift
        a, b, c = priors.arguments[i, 0], priors.arguments[i, 1], priors.arguments[i, 2]
        stretch = priors.unit[i] * at.root_precision[r]
        value = at.sides[r] * stretch
        density, slope = unnormalised_log_prior(priors.shape[i], value, a, b, c)
        total += density + priors.arguments[i, 3] + log(stretch)
        side_slopes[r], precision_slopes[r] = slope * stretch, 0.5 * (slope * value + 1)
    return total


@kernel
def log_density(
    scales: Vector, z: Vector, data: TrendData, z_slopes: Vector
) -> tuple[float, Array]:
    """Return all but the scales' prior, with its slopes in the scales; write those in z."""
    at, exact, approximate = forward(scales, z, data), data.equations, data.approximate
    side_slopes, precision_slopes = np.empty(at.sides.size), np.empty(at.sides.size)
    total = _densities(at, data, side_slopes, precision_slopes) + at.mapped.log_jacobian
    slopes, log_slopes, states = np.zeros(scales.size), np.zeros(scales.size), at.mapped.coef

    z_slopes[:] = 0.0
    entry_slopes = np.empty(exact.fixed.size)
    for r in range(at.sides.size):
        for a in range(np.uint64(exact.bounds[r]), np.uint64(exact.bounds[r + 1])):
            z_slopes[exact.column[a]] += side_slopes[r] * at.entries[a]
            entry_slopes[a] = side_slopes[r] * states[exact.column[a]]
    _pull_back_entries(exact, entry_slopes, scales, data, slopes)
    entry_slopes = np.zeros(approximate.fixed.size * (approximate.part.size > 0))
    of_map = sparse.pull_back(data.coordinates, at.mapped, z_slopes, entry_slopes)
    _pull_back_entries(approximate, entry_slopes, scales, data, slopes)
    add_scaled(precision_slopes, 1.0, of_map)
    add_log_slopes(data.precisions, precision_slopes, log_slopes)
    for i in range(scales.size):
        if log_slopes[i] != 0:
            slopes[i] += log_slopes[i] / scales[i]
    return total, slopes


_DATA = numba_type(TrendData)


def log_posterior(size: int, position: Any, gradient: Any, result: Any, pointer: Any) -> int:
    """The callback of `CompiledPosterior`."""
    data = restore(pointer, _DATA)
    free, out = carray(position, size), carray(gradient, size)
    scales = constrain(data.scale_priors, free)
    total, slopes = log_density(scales, free[scales.size :], data, out[scales.size :])
    return complete_posterior(data.scale_priors, scales, total, slopes, out, result)


@kernel
def declared_position(free: Vector, data: TrendData, out: Vector) -> None:
    """Write a point in the coordinates of the declared parameters: standard effects for z."""
    scales = constrain(data.scale_priors, free)
    at, rows = forward(scales, free[scales.size :], data), data.observed.value.size
    for i in range(scales.size):
        out[i] = free[i]
    for r in range(rows, at.sides.size):
        away = at.sides[r] - data.coordinates.centre[r]
        out[scales.size + r - rows] = away * at.root_precision[r]


def record_position(size: int, recorded: int, position: Any, out: Any, pointer: Any) -> int:
    """The callback by which nutpie stores a draw."""
    declared_position(carray(position, size), restore(pointer, _DATA), carray(out, size))
    return 0
