"""The trend's log posterior and gradient, in coordinates that have no funnel.

Each observation and each effect is an *equation*: a sparse linear function of the states, with a
precision that depends on the scales. A Gaussian *guide* to all of them has precision L L' and
mean m, and NUTS moves z, where states = m + inverse(L') z. For a Gaussian response z is then
standard normal whatever the scales, which is to marginalise the walk; for the others it is nearly
so. The density is always the exact one, with the map's Jacobian.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numba import carray

from claimzoo.gaussian.coordinates.cholesky import (
    Pattern,
    factorise,
    pull_back,
    solve_lower,
    solve_upper,
)
from claimzoo.inference.compiled import complete_posterior
from claimzoo.numerics.arrays import Array, Matrix, Positions, Vector
from claimzoo.numerics.jit import kernel
from claimzoo.numerics.pointers import numba_type, restore
from claimzoo.numerics.special import HALF_LOG_TWO_PI, digamma_gap, dot, exp, log, stirling_error
from claimzoo.priors.kernel import PriorTable, constrain, unnormalised_log_prior
from claimzoo.responses.kernel import GAMMA, NEGATIVE_BINOMIAL, NORMAL, POISSON
from claimzoo.responses.tweedie_series import log_density as tweedie_log_density

TWEEDIE = NORMAL + 1
# What can multiply a coefficient: 1, the weights of the last two levels, then the loadings.
CONSTANT, LAST, BEFORE_LAST, LOADINGS = range(4)
SOURCES = 3
_ONE = np.uint64(1)


class Equations(NamedTuple):
    """A sparse matrix by rows, observations first. Parameters add parts to some entries."""

    bounds: Positions
    column: Positions
    fixed: Vector
    part_entry: Positions
    part_multiplier: Positions
    part: Vector


class Precisions(NamedTuple):
    """Each equation's precision: a base times powers of up to `SOURCES` parameters."""

    log_base: Vector
    source: Positions
    power: Vector


class Guide(NamedTuple):
    """The Gaussian stand-in. An equation's variance is floor + 1 / (curvature * precision)."""

    equations: Equations
    pattern: Pattern
    pairs: Positions
    centre: Vector
    curvature: Vector
    floor: Vector


class Observed(NamedTuple):
    """The rows. For a lognormal or gamma response, `value` is the logarithm."""

    family: int
    value: Vector
    offset: Vector
    constants: Vector  # the log density's constant, and the Tweedie power


class Target(NamedTuple):
    """What NUTS samples: the scales and their like, followed by one z for each effect."""

    priors: PriorTable
    scale_priors: PriorTable
    equations: Equations
    precisions: Precisions
    guide: Guide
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
def _dynamics(scales: Vector, target: Target) -> tuple[float, float]:
    """Return the momentum, and the share of the level that reversion leaves."""
    momentum = scales[target.momentum_at] if target.momentum_at >= 0 else target.given[0]
    reversion = scales[target.reversion_at] if target.reversion_at >= 0 else target.given[1]
    return momentum, 1 - reversion


@kernel
def _entries(equations: Equations, scales: Vector, target: Target) -> Array:
    if equations.part.size == 0:
        return equations.fixed
    momentum, kept = _dynamics(scales, target)
    multipliers = np.ones(LOADINGS + target.contrasts.shape[0])
    multipliers[LAST], multipliers[BEFORE_LAST] = momentum + kept, momentum * kept
    for series in range(target.contrasts.shape[0]):
        multipliers[LOADINGS + series] += dot(
            target.contrasts[series], scales[target.loadings_at :]
        )
    entries = equations.fixed.copy()
    for i in range(equations.part.size):
        multiplier = multipliers[equations.part_multiplier[i]]
        entries[equations.part_entry[i]] += equations.part[i] * multiplier
    return entries


@kernel
def _pull_back_entries(
    equations: Equations, entry_slopes: Vector, scales: Vector, target: Target, slopes: Vector
) -> None:
    pulled = np.zeros(LOADINGS + target.contrasts.shape[0])
    for i in range(equations.part.size):
        slope = entry_slopes[equations.part_entry[i]]
        pulled[equations.part_multiplier[i]] += equations.part[i] * slope
    momentum, kept = _dynamics(scales, target)
    if target.momentum_at >= 0:
        slopes[target.momentum_at] += pulled[LAST] + pulled[BEFORE_LAST] * kept
    if target.reversion_at >= 0:
        slopes[target.reversion_at] -= pulled[LAST] + pulled[BEFORE_LAST] * momentum
    for series in range(target.contrasts.shape[0]):
        for j in range(target.contrasts.shape[1]):
            slopes[target.loadings_at + j] += (
                target.contrasts[series, j] * pulled[LOADINGS + series]
            )


class _Forward(NamedTuple):
    log_precision: Array
    root_precision: Array
    weight: Array  # the guide's precisions
    entries: Array
    guide_entries: Array
    factor: Array
    whitened_mean: Array
    states: Array
    sides: Array  # each equation's left-hand side: a predictor, or an effect


@kernel
def forward(scales: Vector, z: Vector, target: Target) -> _Forward:
    """Map z to the states, and those to each row's predictor and each effect."""
    precisions, guide, count = target.precisions, target.guide, target.guide.centre.size
    logs = np.empty(scales.size)
    for i in range(scales.size):
        logs[i] = log(scales[i])
    log_precision, root, weight = precisions.log_base.copy(), np.empty(count), np.empty(count)
    for r in range(count):
        for i in range(SOURCES * r, SOURCES * (r + 1)):
            if precisions.power[i] != 0:
                log_precision[r] += precisions.power[i] * logs[precisions.source[i]]
    curvature, floor = guide.curvature, guide.floor
    for r in range(count):
        root[r] = exp(0.5 * log_precision[r])
        weight[r] = 1 / (floor[r] + 1 / (curvature[r] * root[r] * root[r]))

    guide_entries = _entries(guide.equations, scales, target)
    bounds, column, pairs = guide.equations.bounds, guide.equations.column, guide.pairs
    factor, mean, pair = np.zeros(guide.pattern.row.size), np.zeros(z.size), np.uint64(0)
    for r in range(count):
        end = np.uint64(bounds[r + 1])
        for b in range(np.uint64(bounds[r]), end):
            held = weight[r] * guide_entries[b]
            mean[column[b]] += held * guide.centre[r]
            for a in range(b, end):
                factor[pairs[pair]] += held * guide_entries[a]
                pair += _ONE
    factorise(guide.pattern, factor)
    solve_lower(guide.pattern, factor, mean)
    states = np.empty(z.size)
    for j in range(z.size):
        states[j] = mean[j] + z[j]
    solve_upper(guide.pattern, factor, states)

    entries, sides = _entries(target.equations, scales, target), np.empty(count)
    bounds, column = target.equations.bounds, target.equations.column
    for r in range(count):
        total = 0.0
        for a in range(np.uint64(bounds[r]), np.uint64(bounds[r + 1])):
            total += entries[a] * states[column[a]]
        sides[r] = total
    return _Forward(
        log_precision, root, weight, entries, guide_entries, factor, mean, states, sides
    )


@kernel
def _densities(
    at: _Forward, target: Target, side_slopes: Vector, precision_slopes: Vector
) -> float:
    """Return the log density of the rows and the effects, and write its slopes."""
    observed, priors = target.observed, target.priors
    rows, total = observed.value.size, observed.constants[0]
    for r in range(rows):
        predictor, precision = at.sides[r] + observed.offset[r], at.root_precision[r] ** 2
        density, side_slopes[r], precision_slopes[r] = row_log_density(
            observed, observed.value[r], predictor, at.log_precision[r], precision
        )
        total += density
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
def log_density(scales: Vector, z: Vector, target: Target, z_slopes: Vector) -> tuple[float, Array]:
    """Return all but the scales' prior, with its slopes in the scales; write those in z."""
    at, guide, exact = forward(scales, z, target), target.guide, target.equations
    count, pattern, factor, states = at.sides.size, guide.pattern, at.factor, at.states
    side_slopes, precision_slopes = np.empty(count), np.empty(count)
    total, slopes = _densities(at, target, side_slopes, precision_slopes), np.zeros(scales.size)
    is_varying = exact.part.size > 0

    z_slopes[:] = 0.0
    entry_slopes = np.empty(exact.fixed.size)
    for r in range(count):
        for a in range(np.uint64(exact.bounds[r]), np.uint64(exact.bounds[r + 1])):
            z_slopes[exact.column[a]] += side_slopes[r] * at.entries[a]
            entry_slopes[a] = side_slopes[r] * states[exact.column[a]]
    _pull_back_entries(exact, entry_slopes, scales, target, slopes)
    solve_lower(pattern, factor, z_slopes)
    mean_slopes = z_slopes.copy()
    solve_upper(pattern, factor, mean_slopes)
    matrix_slopes = np.empty(factor.size)
    for j in range(z.size):
        top, own, mean = np.uint64(pattern.bounds[j]), z_slopes[j], at.whitened_mean[j]
        for a in range(top, np.uint64(pattern.bounds[j + 1])):
            matrix_slopes[a] = -states[pattern.row[a]] * own - mean_slopes[pattern.row[a]] * mean
        total -= log(factor[top])
        matrix_slopes[top] -= 1 / factor[top]
    pull_back(pattern, factor, matrix_slopes)

    bounds, column, entries = guide.equations.bounds, guide.equations.column, at.guide_entries
    entry_slopes, pairs, pair = np.zeros(entries.size), guide.pairs, np.uint64(0)
    for r in range(count):
        end, weight, weight_slope = np.uint64(bounds[r + 1]), at.weight[r], 0.0
        for b in range(np.uint64(bounds[r]), end):
            held = guide.centre[r] * mean_slopes[column[b]]
            for a in range(b, end):
                held += matrix_slopes[pairs[pair]] * entries[a]
                if is_varying:
                    entry_slopes[a] += weight * matrix_slopes[pairs[pair]] * entries[b]
                pair += _ONE
            entry_slopes[b] += weight * held
            weight_slope += held * entries[b]
        precision_slopes[r] += weight_slope * weight * (1 - guide.floor[r] * weight)
    _pull_back_entries(guide.equations, entry_slopes, scales, target, slopes)
    source, power = target.precisions.source, target.precisions.power
    for r in range(count):
        for i in range(SOURCES * r, SOURCES * (r + 1)):
            if power[i] != 0:
                slopes[source[i]] += power[i] * precision_slopes[r] / scales[source[i]]
    return total, slopes


_TARGET = numba_type(Target)


def log_posterior(size: int, position: Any, gradient: Any, result: Any, pointer: Any) -> int:
    """The callback of `CompiledPosterior`."""
    target = restore(pointer, _TARGET)
    free, out = carray(position, size), carray(gradient, size)
    scales = constrain(target.scale_priors, free)
    total, slopes = log_density(scales, free[scales.size :], target, out[scales.size :])
    return complete_posterior(target.scale_priors, scales, total, slopes, out, result)


@kernel
def declared_position(free: Vector, target: Target, out: Vector) -> None:
    """Write a point in the coordinates of the declared parameters: standard effects for z."""
    scales = constrain(target.scale_priors, free)
    at, rows = forward(scales, free[scales.size :], target), target.observed.value.size
    for i in range(scales.size):
        out[i] = free[i]
    for r in range(rows, at.sides.size):
        out[scales.size + r - rows] = (at.sides[r] - target.guide.centre[r]) * at.root_precision[r]


def record_position(size: int, recorded: int, position: Any, out: Any, pointer: Any) -> int:
    """The callback by which nutpie stores a draw."""
    declared_position(carray(position, size), restore(pointer, _TARGET), carray(out, size))
    return 0
