"""The default model's log posterior, in coordinates that suit NUTS.

The effects are strongly correlated, and a large segment's are known far better than a small one's.
So NUTS moves in coordinates in which a Laplace approximation is standard normal. Each direction is
stretched by powers of the effects' standard deviations: not at all if the data fix it, and in full
if they say nothing of it. This changes the speed, and not the posterior.
"""

import math
from typing import Annotated, Any, NamedTuple, override

import numba
import numpy as np
from numba import carray

from claimzoo.development.compiled.likelihood import Observations, log_likelihood
from claimzoo.inference.compiled import CompiledPosterior, complete_posterior
from claimzoo.numerics.arrays import Array, Matrix, Positions, Vector, floats, positions
from claimzoo.numerics.jit import kernel, summing
from claimzoo.numerics.pointers import numba_type, restore
from claimzoo.priors.kernel import PriorTable, constrain

# Single precision halves the time of the map. It rounds a position, and the density is then exact.
Singles = Annotated[Array, numba.float32[:, ::1]]
# A vectorised loop takes this many numbers at a time, and any remainder one by one.
_VECTOR = 32


class Coordinates(NamedTuple):
    """The map from NUTS's position to the parameters' free coordinates.

    The position holds the scales, the other shared coordinates, and then each segment's own. A
    row of `factor` multiplies all the shared ones, followed by those of its segment, and is
    padded with zeros.
    """

    shared: int
    own: int
    place: Positions  # of each coordinate among the parameters
    centre: Vector
    factor: Singles
    log_stretch: Singles  # over (scale, coordinate), per unit of the scale's position

    @classmethod
    def of(
        cls, shared: int, place: Array, free: Array, factor: Array, log_stretch: Array
    ) -> "Coordinates":
        """Return the map about a point of the free coordinates."""
        padded = np.pad(factor, [(0, 0), (0, -factor.shape[1] % _VECTOR)])
        singles = (np.ascontiguousarray(each, np.float32) for each in (padded, log_stretch))
        own = factor.shape[1] - shared
        return cls(shared, own, positions(place), floats(free[place]), *singles)

    @classmethod
    def plain(cls, shared: int, own: int, place: Array, free: Array) -> "Coordinates":
        """Return the free coordinates themselves, measured from a point."""
        factor, rows = np.zeros((len(place), shared + own), np.float32), np.arange(len(place))
        factor[rows, np.where(rows < shared, rows, shared + (rows - shared) % max(own, 1))] = 1
        return cls.of(shared, place, free, factor, np.zeros((0, len(place))))


class PosteriorData(NamedTuple):
    """What NUTS samples."""

    priors: PriorTable
    observations: Observations
    coordinates: Coordinates


@summing
def _forward(by: Coordinates, position: Vector, free: Vector, stretch: Vector) -> float:
    """Write the free coordinates, and return the log Jacobian but for a constant."""
    block, log_jacobian = np.zeros(by.factor.shape[1], np.float32), 0.0
    moved = np.zeros(position.size)
    for k in range(len(by.log_stretch)):
        for i in range(moved.size):
            moved[i] += by.log_stretch[k, i] * position[k]
    for i in range(moved.size):
        stretch[i], log_jacobian = math.exp(moved[i]), log_jacobian + moved[i]
    start, stop = 0, by.shared
    while start < position.size:
        for i in range(start, stop):
            block[i - start + min(start, by.shared)] = position[i] * stretch[i]
        for i in range(start, stop):
            row, total = by.factor[i], np.float32(0.0)
            for j in range(block.size):
                total += row[j] * block[j]
            free[by.place[i]] = by.centre[i] + total
        start, stop = stop, stop + by.own
    return log_jacobian


@summing
def _pull_back(
    by: Coordinates, position: Vector, stretch: Vector, slopes: Vector, out: Vector
) -> None:
    """Write the gradient in the position, from that in the free coordinates."""
    block, stop = np.zeros(by.factor.shape[1], np.float32), out.size
    while stop > 0:
        start = stop - by.own if stop > by.shared else 0
        for i in range(start, stop):
            slope, row = np.float32(slopes[by.place[i]]), by.factor[i]
            for j in range(block.size):
                block[j] += row[j] * slope
        for i in range(start, stop):
            within = i - start + min(start, by.shared)
            out[i], block[within] = block[within] * stretch[i], 0.0
        stop = start
    # No scale is stretched, so adding to its slope changes no later sum.
    for k in range(len(by.log_stretch)):
        total = 0.0
        for i in range(out.size):
            total += by.log_stretch[k, i] * (out[i] * position[i] + 1)
        out[k] += total


_DATA = numba_type(PosteriorData)


def log_posterior(size: int, position: Any, out: Any, result: Any, pointer: Any) -> int:
    """The callback of `CompiledPosterior`."""
    data, free, stretch = restore(pointer, _DATA), np.empty(size), np.empty(size)
    total = _forward(data.coordinates, carray(position, size), free, stretch)
    values, slopes, gradient = constrain(data.priors, free), np.zeros(size), np.empty(size)
    total += log_likelihood(data.observations, values, slopes)
    status = complete_posterior(data.priors, values, total, slopes, gradient, result)
    _pull_back(data.coordinates, carray(position, size), stretch, gradient, carray(out, size))
    return status


@kernel
def free_draws(by: Coordinates, drawn: Matrix) -> Matrix:
    """Return the free coordinates for each row of NUTS's positions."""
    free, stretch = np.empty(drawn.shape), np.empty(drawn.shape[1])
    for i in range(len(drawn)):
        _forward(by, drawn[i], free[i], stretch)
    return free


class Preconditioned(CompiledPosterior):
    """The compiled posterior, whose starts are given as the parameters' values."""

    def __init__(self, data: PosteriorData) -> None:
        super().__init__(log_posterior, data)

    @override
    def to_values(self, free: Array) -> Array:
        return super().to_values(free_draws(self._target.coordinates, floats(free)))

    @override
    def to_free(self, values: Array) -> Array:
        by = self._target.coordinates
        gap, shared = super().to_free(values)[by.place] - by.centre, by.shared
        factor = by.factor.astype(float)
        found = np.linalg.solve(factor[:shared, :shared], gap[:shared])
        if by.own:
            rest = (gap[shared:] - factor[shared:, :shared] @ found).reshape(-1, by.own, 1)
            blocks = factor[shared:, shared : shared + by.own].reshape(-1, by.own, by.own)
            found = np.r_[found, np.linalg.solve(blocks, rest).ravel()]
        return found / np.exp(found[: len(by.log_stretch)] @ by.log_stretch)
