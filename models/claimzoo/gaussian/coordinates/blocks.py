"""Coordinates that measure each block from its conditional mean, given the blocks before it.

A block's precision is the data's part times one number plus the prior's part times another. One
generalised eigendecomposition makes both parts diagonal at once, for every value of the two
numbers. Each direction then needs only a division, so the map follows the variances at little
cost. Large groups are nearly diagonal as they stand, and are not rotated.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import linalg

from claimzoo.gaussian.algebra import SparseFactor
from claimzoo.gaussian.laplace import Laplace
from claimzoo.numerics.arrays import Array, Integers, Matrix, Vector, floats, integers
from claimzoo.numerics.jit import kernel
from claimzoo.numerics.special import add_scaled, dot, log

# The most group levels that are rotated: their cost per gradient grows with the square.
_DENSE_LEVELS = 400


class BlockCoordinates(NamedTuple):
    """Blocks in order: the small ones, the fixed coefficients, then the large groups.

    The first two kinds are *dense*: they are rotated, and later blocks are conditioned on them.
    The precisions are each of the model's blocks', then the factor on the approximation's data.
    """

    place: Integers  # of each coefficient, in z
    bounds: Integers  # of the blocks
    prior_at: Integers  # of each block among the precisions; -1 for the fixed coefficients
    rotation: Matrix  # block diagonal: a row per direction, a column per dense coordinate
    coupling: Matrix  # a row per dense coordinate, a column per direction
    pull: Vector  # the data's linear term in each direction
    information: Vector  # and its quadratic one


class Mapped(NamedTuple):
    """The image of z, whose other entries pass through unchanged; then what `pull_back` needs."""

    coef: Array
    log_jacobian: float
    pull: Array
    precision: Array
    z: Array


def plan(laplace: Laplace, place: Array, origin: Array, unit: Array) -> BlockCoordinates:
    """Return the map to coefficients at `place` in z, measured from an `origin` in a `unit`."""
    curvature, model = laplace.curvature, laplace.curvature.model
    width, sizes = model.width, model.sizes * model.is_independent
    # A group is conditioned on those with fewer levels, whose variances are less well known.
    by_size = np.argsort(sizes, kind="stable")
    small = int((np.cumsum(sizes[by_size]) <= _DENSE_LEVELS).sum())
    blocks = [*by_size[:small], -1, *by_size[small:]]
    members = [np.r_[model.blocks[b]] if b >= 0 else np.arange(width) for b in blocks]
    order, bounds = np.concatenate(members), np.cumsum([0, *map(len, members)])
    dense = bounds[small + 1]
    few, many = order[: dense - width] - width, order[dense:] - width

    cross, effects = curvature.cross * unit[:width], curvature.effects
    fixed = curvature.fixed * np.outer(unit[:width], unit[:width])
    precision = np.block([[effects[few][:, few].toarray(), cross[few]], [cross[few].T, fixed]])
    between = np.hstack([effects[many][:, few].toarray(), cross[many]])
    large = effects[many][:, many]
    offsetting = SparseFactor(large, model.by_effect(sizes)[many]).solve(between)
    precision -= between.T @ offsetting

    mode = ((laplace.coef - origin) / unit)[order]
    prior = np.r_[np.zeros(width), curvature.precision[width:]][order]
    rotation, coupling = np.zeros((dense, dense)), np.zeros((dense, len(order)))
    total, contrasts = np.r_[prior[:dense], large.diagonal()], model.contrasts[few][:, few]
    shape = linalg.block_diag((contrasts.T @ contrasts).toarray(), np.eye(width))
    coupling[:, dense:], pull = offsetting.T * total[dense:], total * mode
    for block in reversed(range(small + 1)):
        own, earlier = slice(bounds[block], bounds[block + 1]), slice(bounds[block])
        total[own], directions = linalg.eigh(precision[own, own], shape[own, own])
        total[own] = np.maximum(total[own], prior[own] if blocks[block] >= 0 else 1e-6)
        rotation[own, own] = directions.T
        coupling[earlier, own] = linked = precision[earlier, own] @ directions
        pull[own] = total[own] * (mode[own] @ shape[own, own] @ directions)
        precision[earlier, earlier] -= (linked / total[own]) @ linked.T
    pull += mode[:dense] @ coupling
    return BlockCoordinates(
        *map(integers, (place[order], bounds, blocks)),
        *map(floats, (rotation, coupling, pull, total - prior)),
    )


@kernel
def forward(coordinates: BlockCoordinates, precision: Vector, z: Vector) -> Mapped:
    """Map z. The log Jacobian leaves out a constant that the prior's own determinant cancels."""
    coef, pull, jacobian, data = z.copy(), coordinates.pull.copy(), 0.0, precision[-1]
    dense, moved = coordinates.rotation.shape[0], np.zeros(pull.size)
    for block, prior_at in enumerate(coordinates.prior_at):
        first, end = coordinates.bounds[block], coordinates.bounds[block + 1]
        prior = precision[prior_at] if prior_at >= 0 else 0.0
        for earlier in range(min(first, dense)):
            add_scaled(pull[first:end], -moved[earlier], coordinates.coupling[earlier][first:end])
        for j in range(first, end):
            total = data * coordinates.information[j] + prior
            along = data * pull[j] / total + z[coordinates.place[j]] / math.sqrt(total)
            jacobian -= 0.5 * log(total)
            if j < dense:
                add_scaled(moved[first:end], along, coordinates.rotation[j][first:end])
            else:
                moved[j] = along
    for j, at in enumerate(coordinates.place):
        coef[at] = moved[j]
    return Mapped(coef, jacobian, pull, precision, z)


@kernel
def pull_back(coordinates: BlockCoordinates, mapped: Mapped, gradient: Vector) -> Array:
    """Turn a gradient in the coefficients into z's, and return that in the log precisions."""
    _, _, pull, precision, z = mapped
    rotation, data = coordinates.rotation, precision[-1]
    dense, slope, pull_slope = rotation.shape[0], np.empty(pull.size), np.empty(pull.size)
    precision_slopes = np.zeros(precision.size)
    for j, at in enumerate(coordinates.place):
        slope[j] = gradient[at]
    for block in range(coordinates.prior_at.size - 1, -1, -1):
        first, end = coordinates.bounds[block], coordinates.bounds[block + 1]
        prior_at, data_slope, prior_slope = coordinates.prior_at[block], 0.0, 0.0
        prior = precision[prior_at] if prior_at >= 0 else 0.0
        for j in range(first, end):
            along = dot(slope[first:end], rotation[j][first:end]) if j < dense else slope[j]
            variance = 1 / (data * coordinates.information[j] + prior)
            sd, at = math.sqrt(variance), coordinates.place[j]
            total_slope = -variance * (along * (data * pull[j] * variance + 0.5 * z[at] * sd) + 0.5)
            data_slope += along * pull[j] * variance + total_slope * coordinates.information[j]
            prior_slope += total_slope
            gradient[at], pull_slope[j] = along * sd, along * data * variance
        for earlier in range(min(first, dense)):
            slope[earlier] -= dot(pull_slope[first:end], coordinates.coupling[earlier][first:end])
        precision_slopes[-1] += data * data_slope
        precision_slopes[prior_at] += prior * prior_slope
    return precision_slopes
