"""The compiled posterior, in coordinates that are nearly independent standard normals.

A centred effect is a funnel when its level is thin, and a non-centred one when it is huge. Here
each block of coefficients is instead measured from its approximate conditional mean, in its
approximate conditional deviations, and both follow the current group deviation and spread. The
map is exact whatever the approximation; only the sampler's speed depends on it.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numba import carray

from claimzoo.credibility.kernel import Cells, log_likelihood
from claimzoo.inference.compiled import complete_posterior
from claimzoo.numerics.arrays import Array, Integers, Matrix, Vector
from claimzoo.numerics.jit import kernel
from claimzoo.numerics.pointers import numba_type, restore
from claimzoo.numerics.special import add_scaled, dot, log
from claimzoo.priors.kernel import PriorTable, constrain


class Transport(NamedTuple):
    """Blocks in order: the small groups, the fixed coefficients, then the large groups.

    The first two kinds are *dense*: they are rotated, and later blocks are conditioned on them.
    """

    place: Integers  # of each coordinate, among the free ones
    bounds: Integers  # of the blocks
    scale_at: Integers  # per block, the free coordinate of its prior's scale, or -1
    scale_power: Vector
    rotation: Matrix  # block diagonal: a row per direction, a column per dense coordinate
    coupling: Matrix  # a row per dense coordinate, a column per direction
    pull: Vector  # the data's linear term in each direction
    information: Vector  # and its quadratic one
    spread_at: int  # or -1
    spread: Vector  # its logarithm in the sketch, and the power with which variance follows it


class Target(NamedTuple):
    """What NUTS samples."""

    priors: PriorTable
    cells: Cells
    transport: Transport
    source: Integers  # of each coefficient, among the parameters' values
    level_is_logged: int


@kernel
def _precisions(transport: Transport, point: Vector, block: int) -> tuple[float, float]:
    """Return the factor on the data's precision, and the block's prior precision."""
    data, prior = 1.0, 0.0
    if transport.spread_at >= 0:
        data = math.exp(transport.spread[1] * (transport.spread[0] - point[transport.spread_at]))
    if transport.scale_at[block] >= 0:
        prior = math.exp(-2 * transport.scale_power[block] * point[transport.scale_at[block]])
    return data, prior


@kernel
def forward(transport: Transport, point: Vector) -> tuple[Array, Array, float]:
    """Return the free coordinates, the conditioned pulls, and the log Jacobian."""
    free, pull, jacobian = point.copy(), transport.pull.copy(), 0.0
    dense, moved = transport.rotation.shape[0], np.zeros(pull.size)
    for block in range(transport.scale_at.size):
        first, end = transport.bounds[block], transport.bounds[block + 1]
        data, prior = _precisions(transport, point, block)
        for earlier in range(min(first, dense)):
            add_scaled(pull[first:end], -moved[earlier], transport.coupling[earlier][first:end])
        for j in range(first, end):
            precision = data * transport.information[j] + prior
            along = data * pull[j] / precision + point[transport.place[j]] / math.sqrt(precision)
            jacobian -= 0.5 * log(precision)
            if j < dense:
                add_scaled(moved[first:end], along, transport.rotation[j][first:end])
            else:
                moved[j] = along
    for j, at in enumerate(transport.place):
        free[at] = moved[j]
    return free, pull, jacobian


@kernel
def _pull_back(transport: Transport, point: Vector, pull: Vector, gradient: Vector) -> None:
    """Turn a gradient in the free coordinates into one in the sampler's, Jacobian included."""
    dense, slope, pull_slope = transport.rotation.shape[0], np.empty(pull.size), np.empty(pull.size)
    for j, at in enumerate(transport.place):
        slope[j] = gradient[at]
    for block in range(transport.scale_at.size - 1, -1, -1):
        first, end = transport.bounds[block], transport.bounds[block + 1]
        data, prior = _precisions(transport, point, block)
        data_slope, prior_slope = 0.0, 0.0
        for j in range(first, end):
            along = (
                dot(slope[first:end], transport.rotation[j][first:end]) if j < dense else slope[j]
            )
            variance = 1 / (data * transport.information[j] + prior)
            deviation, at = math.sqrt(variance), transport.place[j]
            shift = data * pull[j] * variance + 0.5 * point[at] * deviation
            precision_slope = -variance * (along * shift + 0.5)
            data_slope += along * pull[j] * variance + precision_slope * transport.information[j]
            prior_slope += precision_slope
            gradient[at], pull_slope[j] = along * deviation, along * data * variance
        for earlier in range(min(first, dense)):
            slope[earlier] -= dot(pull_slope[first:end], transport.coupling[earlier][first:end])
        if transport.spread_at >= 0:
            gradient[transport.spread_at] -= data_slope * data * transport.spread[1]
        if transport.scale_at[block] >= 0:
            power = transport.scale_power[block]
            gradient[transport.scale_at[block]] -= 2 * power * prior * prior_slope


@kernel
def to_values(target: Target, points: Matrix) -> None:
    """Replace each row of sampler's points by the parameters' values."""
    for point in points:
        for i, value in enumerate(constrain(target.priors, forward(target.transport, point)[0])):
            point[i] = value


_TARGET = numba_type(Target)


def log_posterior(size: int, position: Any, gradient: Any, result: Any, pointer: Any) -> int:
    """The callback of `CompiledPosterior`."""
    target, point = restore(pointer, _TARGET), carray(position, size)
    free, pull, jacobian = forward(target.transport, point)
    values, spread_at = constrain(target.priors, free), target.transport.spread_at
    coef, slopes = np.empty(target.source.size), np.zeros(values.size)
    for i, at in enumerate(target.source):
        coef[i] = values[at]
    if target.level_is_logged:
        coef[0] = math.log(coef[0])
    spread = values[spread_at] if spread_at >= 0 else 1.0
    loglik, coef_slopes, spread_slope = log_likelihood(target.cells, coef, spread)
    for i, at in enumerate(target.source):
        slopes[at] = coef_slopes[i]
    if target.level_is_logged:
        slopes[target.source[0]] /= values[target.source[0]]
    if spread_at >= 0:
        slopes[spread_at] = spread_slope
    out = carray(gradient, size)
    status = complete_posterior(target.priors, values, loglik + jacobian, slopes, out, result)
    _pull_back(target.transport, point, pull, out)
    return status
