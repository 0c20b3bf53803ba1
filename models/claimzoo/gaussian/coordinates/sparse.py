"""Coordinates from a sparse Cholesky factor, which is worked out again at every gradient.

Each observation and each contrast of the prior is an *equation*: a sparse linear function of the
coefficients, with a centre and a precision. Together they make a normal with precision L L' and
mean m, and the coefficients are m + inverse(L') z. The gradient runs back through the
factorisation, step by step in reverse (Smith, 1995).
"""

from typing import NamedTuple

import numpy as np

from claimzoo.gaussian.coordinates import cholesky
from claimzoo.numerics.arrays import Array, Positions, Vector
from claimzoo.numerics.jit import kernel
from claimzoo.numerics.special import log

_ONE = np.uint64(1)


class SparseCoordinates(NamedTuple):
    """The equations by rows. One's variance is floor + 1 / (curvature * precision)."""

    bounds: Positions
    column: Positions
    pattern: cholesky.Pattern
    pairs: Positions  # where each pair of an equation's entries adds to the factor
    centre: Vector
    curvature: Vector
    floor: Vector


class Mapped(NamedTuple):
    """The image of z; then what `pull_back` needs."""

    coef: Array
    log_jacobian: float
    weight: Array
    factor: Array
    whitened_mean: Array
    entries: Array


@kernel
def forward(
    coordinates: SparseCoordinates, precision: Vector, z: Vector, entries: Vector
) -> Mapped:
    """Map z, given the entries of the equations."""
    bounds, column, pattern, pairs, centre, curvature, floor = coordinates
    weight, coef, jacobian = np.empty(centre.size), np.empty(z.size), 0.0
    for r in range(centre.size):
        weight[r] = 1 / (floor[r] + 1 / (curvature[r] * precision[r]))
    factor, mean, pair = np.zeros(pattern.row.size), np.zeros(z.size), np.uint64(0)
    for r in range(centre.size):
        end = np.uint64(bounds[r + 1])
        for b in range(np.uint64(bounds[r]), end):
            held = weight[r] * entries[b]
            mean[column[b]] += held * centre[r]
            for a in range(b, end):
                factor[pairs[pair]] += held * entries[a]
                pair += _ONE
    cholesky.factorise(pattern, factor)
    cholesky.solve_lower(pattern, factor, mean)
    for j in range(z.size):
        coef[j] = mean[j] + z[j]
        jacobian -= log(factor[pattern.bounds[j]])
    cholesky.solve_upper(pattern, factor, coef)
    return Mapped(coef, jacobian, weight, factor, mean, entries)


@kernel
def pull_back(
    coordinates: SparseCoordinates, mapped: Mapped, gradient: Vector, entry_slopes: Vector
) -> Array:
    """Turn a gradient in the coefficients into z's, and return that in the log precisions.

    That in the entries is added to `entry_slopes`, which is empty if the entries never change.
    """
    bounds, column, pattern, pairs, centre, _, floor = coordinates
    coef, _, weights, factor, whitened_mean, entries = mapped
    cholesky.solve_lower(pattern, factor, gradient)
    mean_slopes, matrix_slopes = gradient.copy(), np.empty(factor.size)
    cholesky.solve_upper(pattern, factor, mean_slopes)
    for j in range(coef.size):
        top, own, mean = np.uint64(pattern.bounds[j]), gradient[j], whitened_mean[j]
        for a in range(top, np.uint64(pattern.bounds[j + 1])):
            matrix_slopes[a] = -coef[pattern.row[a]] * own - mean_slopes[pattern.row[a]] * mean
        matrix_slopes[top] -= 1 / factor[top]
    cholesky.pull_back(pattern, factor, matrix_slopes)

    precision_slopes, pair, is_varying = np.empty(centre.size), np.uint64(0), entry_slopes.size > 0
    for r in range(centre.size):
        end, weight, weight_slope = np.uint64(bounds[r + 1]), weights[r], 0.0
        for b in range(np.uint64(bounds[r]), end):
            held = centre[r] * mean_slopes[column[b]]
            for a in range(b, end):
                held += matrix_slopes[pairs[pair]] * entries[a]
                if is_varying:
                    entry_slopes[a] += weight * matrix_slopes[pairs[pair]] * entries[b]
                pair += _ONE
            if is_varying:
                entry_slopes[b] += weight * held
            weight_slope += held * entries[b]
        precision_slopes[r] = weight_slope * weight * (1 - floor[r] * weight)
    return precision_slopes
