"""The compiled log prior, and the map from the sampler's free coordinates to the parameters.

NUTS moves freely, so a bounded value is a smooth function of a free coordinate, and the density
gains the logarithm of that function's slope. The transforms are PyMC's own, so that this density
and the built model's can be held equal.
"""

import math
from typing import NamedTuple

import numpy as np

from claimzoo.numerics.arrays import Array, Integers, Matrix, Vector
from claimzoo.numerics.jit import kernel

REAL, POSITIVE, INTERVAL, SIMPLEX = range(4)
# Every compiled prior is one of these shapes; a half-normal is a normal on POSITIVE, and so on.
NORMAL, STUDENT, LAPLACE, LOG_NORMAL, GAMMA, INVERSE_GAMMA, BETA = range(7)


class PriorTable(NamedTuple):
    """Every parameter's prior and transform, flattened in the order of declaration."""

    support: Integers  # of each block: one number, or one vector of probabilities
    free_bounds: Integers  # of the blocks, among the free coordinates
    value_bounds: Integers  # of the blocks, among the values
    origin: Vector  # a REAL or INTERVAL value is origin + unit * (a function of its coordinate)
    unit: Vector
    shape: Integers
    arguments: Matrix  # per value: three arguments, then the log of the normalising constant
    scale_at: Integers  # the value whose power (third argument) is this one's sd, or -1


@kernel
def constrain(table: PriorTable, free: Vector) -> Array:
    """Return the parameters' values at a point of the sampler's space."""
    values = np.empty(table.origin.size)
    for block in range(table.support.size):
        at, first = table.free_bounds[block], table.value_bounds[block]
        if table.support[block] == REAL:
            values[first] = table.origin[first] + table.unit[first] * free[at]
        elif table.support[block] == POSITIVE:
            values[first] = math.exp(free[at])
        elif table.support[block] == INTERVAL:
            values[first] = table.origin[first] + table.unit[first] / (1 + math.exp(-free[at]))
        else:
            last = table.value_bounds[block + 1] - 1
            values[last] = 0.0
            for i in range(first, last):
                values[i] = free[at + i - first]
                values[last] -= values[i]
            peak, total = -math.inf, 0.0
            for i in range(first, last + 1):
                peak = max(peak, values[i])
            for i in range(first, last + 1):
                values[i] = math.exp(values[i] - peak)
                total += values[i]
            for i in range(first, last + 1):
                values[i] /= total
    return values


@kernel
def constrain_draws(table: PriorTable, free: Matrix) -> Array:
    """Apply `constrain` to each row."""
    values = np.empty((free.shape[0], table.origin.size))
    for draw in range(free.shape[0]):
        row = constrain(table, free[draw])
        for i in range(row.size):
            values[draw, i] = row[i]
    return values


@kernel
def unnormalised_log_prior(
    shape: int, x: float, a: float, b: float, c: float
) -> tuple[float, float]:
    """Return one value's unnormalised log prior and its derivative."""
    if shape == GAMMA:
        return (a - 1) * math.log(x) - b * x, (a - 1) / x - b
    if shape == INVERSE_GAMMA:
        return -(a + 1) * math.log(x) - b / x, (b / x - a - 1) / x
    if shape == BETA:
        return (a - 1) * math.log(x) + (b - 1) * math.log1p(-x), (a - 1) / x - (b - 1) / (1 - x)
    if shape == LOG_NORMAL:
        z = (math.log(x) - a) / b
        return -0.5 * z * z - math.log(x), -(z / b + 1) / x
    z = (x - a) / b
    if shape == STUDENT:
        return -0.5 * (c + 1) * math.log1p(z * z / c), -(c + 1) * z / (b * (c + z * z))
    if shape == LAPLACE:
        return -abs(z), -math.copysign(1.0, z) / b
    return -0.5 * z * z, -z / b


@kernel
def add_prior(table: PriorTable, values: Vector, slopes: Vector, gradient: Vector) -> float:
    """Return the log prior with its Jacobians, and write the log posterior's gradient.

    `slopes` arrives as the log likelihood's derivatives in the values, and is overwritten.
    `gradient` receives the derivatives in the free coordinates.
    """
    total, scale_at, log_scale, precision = 0.0, -1, 0.0, 1.0
    for i in range(values.size):
        row = table.arguments[i]
        at = table.scale_at[i]
        if at >= 0:
            if at != scale_at:
                scale_at, log_scale = at, row[2] * math.log(values[at])
                precision = math.exp(-2 * log_scale)
            squared = values[i] * values[i] * precision
            density, slope = -0.5 * squared - log_scale, -values[i] * precision
            slopes[at] += (squared - 1) * row[2] / values[at]
        else:
            shape = table.shape[i]
            density, slope = unnormalised_log_prior(shape, values[i], row[0], row[1], row[2])
        total += density + row[3]
        slopes[i] += slope
    for block in range(table.support.size):
        at, first = table.free_bounds[block], table.value_bounds[block]
        if table.support[block] == REAL:
            total += 0.0 if table.unit[first] == 1 else math.log(table.unit[first])
            gradient[at] = slopes[first] * table.unit[first]
        elif table.support[block] == POSITIVE:
            total += math.log(values[first])
            gradient[at] = slopes[first] * values[first] + 1
        elif table.support[block] == INTERVAL:
            share = (values[first] - table.origin[first]) / table.unit[first]
            stretch = table.unit[first] * share * (1 - share)
            total += math.log(stretch)
            gradient[at] = slopes[first] * stretch + 1 - 2 * share
        else:
            last = table.value_bounds[block + 1] - 1
            total += math.log(last + 1 - first)
            common = 0.0
            for i in range(first, last + 1):
                total += math.log(values[i])
                slopes[i] = slopes[i] * values[i] + 1
                common += slopes[i]
            for i in range(first, last):
                gap = values[i] - values[last]
                gradient[at + i - first] = slopes[i] - slopes[last] - gap * common
    return total
