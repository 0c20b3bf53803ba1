"""The default model's log posterior, in coordinates that suit NUTS.

The effects are strongly correlated, and a large segment's are known far better than a small one's.
So NUTS moves in coordinates in which a Laplace approximation is standard normal. Each effect is
then multiplied by a power of its standard deviation: none if the data fix it, and all if they say
nothing. This changes the speed, and not the posterior.
"""

import math
from typing import Annotated, Any, NamedTuple, override

import numba
import numpy as np
from numba import carray

from claimzoo.development.compiled.likelihood import Observations, log_likelihood
from claimzoo.inference.compiled import CompiledPosterior, complete_posterior
from claimzoo.numerics.arrays import Array, Positions, Vector
from claimzoo.numerics.jit import inner
from claimzoo.numerics.pointers import numba_type, restore
from claimzoo.priors.kernel import PriorTable, constrain

# Single precision halves the memory that each gradient reads. The sums are still in double.
Factor = Annotated[Array, numba.float32[:, ::1]]


class Coordinates(NamedTuple):
    """The map from NUTS's position to the parameters' free coordinates.

    The position holds the shared coordinates, and then each segment's own. A row of `factor` is
    lower triangular in the shared coordinates followed by those of its segment.
    """

    shared: int
    own: int
    place: Positions  # of each coordinate among the parameters
    centre: Vector
    factor: Factor
    scale_at: Positions  # the place of its standard deviation
    power: Vector


class PosteriorData(NamedTuple):
    """What NUTS samples."""

    priors: PriorTable
    observations: Observations
    coordinates: Coordinates


@inner
def _forward(by: Coordinates, position: Vector, free: Vector, stretch: Vector) -> float:
    """Write the free coordinates, and return the log Jacobian but for a constant."""
    block, log_jacobian = np.empty(by.shared + by.own), 0.0
    for j in range(by.shared):
        block[j] = position[j]
    for i in range(position.size):
        within = i if i < by.shared else by.shared + (i - by.shared) % by.own
        if within == by.shared:
            for j in range(by.own):
                block[by.shared + j] = position[i + j]
        row, total = by.factor[i], 0.0
        for j in range(np.uint64(within + 1)):
            total += row[j] * block[j]
        stretch[i] = 1.0
        if by.power[i] != 0:
            # The standard deviations come first, so theirs are already written.
            moved = by.power[i] * (free[by.scale_at[i]] - by.centre[by.scale_at[i]])
            stretch[i] = math.exp(moved)
            log_jacobian += moved
        free[by.place[i]] = (by.centre[i] + total) * stretch[i]
    return log_jacobian


@inner
def _pull_back(by: Coordinates, free: Vector, stretch: Vector, slopes: Vector, out: Vector) -> None:
    """Write the gradient in the position, from that in the free coordinates."""
    block = np.zeros(by.shared + by.own)
    for i in range(out.size - 1, -1, -1):
        within = i if i < by.shared else by.shared + (i - by.shared) % by.own
        slope, row = slopes[by.place[i]], by.factor[i]
        slopes[by.scale_at[i]] += by.power[i] * (slope * free[by.place[i]] + 1)
        slope *= stretch[i]
        for j in range(np.uint64(within + 1)):
            block[j] += row[j] * slope
        out[i], block[within] = block[within], 0.0


_DATA = numba_type(PosteriorData)


def log_posterior(size: int, position: Any, out: Any, result: Any, pointer: Any) -> int:
    """The callback of `CompiledPosterior`."""
    data, free, stretch = restore(pointer, _DATA), np.empty(size), np.empty(size)
    total = _forward(data.coordinates, carray(position, size), free, stretch)
    values, slopes, gradient = constrain(data.priors, free), np.zeros(size), np.empty(size)
    total += log_likelihood(data.observations, values, slopes)
    status = complete_posterior(data.priors, values, total, slopes, gradient, result)
    _pull_back(data.coordinates, free, stretch, gradient, carray(out, size))
    return status


def record_position(size: int, recorded: int, position: Any, out: Any, pointer: Any) -> int:
    """The callback by which nutpie stores a draw."""
    coordinates = restore(pointer, _DATA).coordinates
    _forward(coordinates, carray(position, size), carray(out, size), np.empty(size))
    return 0


class Preconditioned(CompiledPosterior):
    """The compiled posterior, whose starts are given as the parameters' values."""

    def __init__(self, data: PosteriorData) -> None:
        super().__init__(log_posterior, data, record_position)

    @override
    def to_free(self, values: Array) -> Array:
        by, free = self._target.coordinates, super().to_free(values)
        moved = by.power * (free[by.scale_at] - by.centre[by.scale_at])
        gap, shared = free[by.place] / np.exp(moved) - by.centre, by.shared
        factor = by.factor.astype(float)
        first = np.linalg.solve(factor[:shared, :shared], gap[:shared])
        if not by.own:
            return first
        rest = (gap[shared:] - factor[shared:, :shared] @ first).reshape(-1, by.own, 1)
        blocks = factor[shared:, shared:].reshape(-1, by.own, by.own)
        return np.r_[first, np.linalg.solve(blocks, rest).ravel()]
