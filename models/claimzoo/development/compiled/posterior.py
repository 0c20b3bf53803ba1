"""The default model's log posterior, in coordinates that suit NUTS.

The effects are strongly correlated, and a large segment's are known far better than a small one's.
So NUTS moves in coordinates in which a Laplace approximation is standard normal. When a standard
deviation moves, each direction's conditional mean and variance follow it, as they would in a linear
model: not at all if the data fix that direction, and in full if they say nothing of it. This
changes the speed, and not the posterior.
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
_MOST_SHARE, _TINY, _HUGE = 0.999, 1e-100, 1e100


class Shrinkage(NamedTuple):
    """How the standard deviations move each direction's precision, and its mean times that."""

    step: Vector  # in each log standard deviation, per unit of its position
    share: Singles  # of each direction's precision that is due to each, over (scale, direction)
    pull: Singles  # of each one's prior on each direction, at the centre

    @classmethod
    def of(cls, step: Array, share: Array, pull: Array) -> "Shrinkage":
        """Return it in the kernel's types, with shares that leave every precision positive."""
        share = share / (share.sum(axis=0) / _MOST_SHARE).clip(1)
        return cls(floats(step), *(np.ascontiguousarray(x, np.float32) for x in (share, pull)))

    def moments(self, position: Array) -> tuple[Array, Array]:
        """Return each direction's mean and standard deviation, given the scales' positions."""
        change = np.expm1(-2 * self.step * position[: len(self.step)])
        precision = 1 + change @ self.share
        return change @ self.pull / precision, precision**-0.5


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
    shrinkage: Shrinkage

    @classmethod
    def of(
        cls, shared: int, place: Array, free: Array, factor: Array, shrinkage: Shrinkage
    ) -> "Coordinates":
        """Return the map about a point of the free coordinates."""
        padded = np.pad(factor, [(0, 0), (0, -factor.shape[1] % _VECTOR)]).astype(np.float32, "C")
        own = factor.shape[1] - shared
        return cls(shared, own, positions(place), floats(free[place]), padded, shrinkage)

    @classmethod
    def plain(cls, shared: int, own: int, place: Array, free: Array) -> "Coordinates":
        """Return the free coordinates themselves, measured from a point."""
        factor, rows = np.zeros((len(place), shared + own), np.float32), np.arange(len(place))
        factor[rows, np.where(rows < shared, rows, shared + (rows - shared) % max(own, 1))] = 1
        none = np.zeros((0, len(place)))
        return cls.of(shared, place, free, factor, Shrinkage.of(np.zeros(0), none, none))


class PosteriorData(NamedTuple):
    """What NUTS samples."""

    priors: PriorTable
    observations: Observations
    coordinates: Coordinates


@summing
def _forward(by: Coordinates, position: Vector, free: Vector, mean: Vector, sd: Vector) -> float:
    """Write the free coordinates and `Shrinkage.moments`, and return the varying log Jacobian."""
    step, share, pull = by.shrinkage
    for i in range(sd.size):
        mean[i], sd[i] = 0.0, 1.0
    for k in range(step.size):
        change = math.expm1(-2 * step[k] * position[k])
        for i in range(sd.size):
            sd[i] += change * share[k, i]
            mean[i] += change * pull[k, i]
    for i in range(sd.size):
        variance = 1 / sd[i]
        mean[i], sd[i] = mean[i] * variance, math.sqrt(variance)
    log_jacobian, product = 0.0, 1.0
    for i in range(sd.size):
        product *= sd[i]
        if not _TINY < product < _HUGE:
            log_jacobian, product = log_jacobian + math.log(product), 1.0
    block, start, stop = np.zeros(by.factor.shape[1], np.float32), 0, by.shared
    while start < position.size:
        for i in range(start, stop):
            block[i - start + min(start, by.shared)] = mean[i] + position[i] * sd[i]
        for i in range(start, stop):
            row, total = by.factor[i], np.float32(0.0)
            for j in range(block.size):
                total += row[j] * block[j]
            free[by.place[i]] = by.centre[i] + total
        start, stop = stop, stop + by.own
    return log_jacobian + math.log(product)


@summing
def _pull_back(
    by: Coordinates, position: Vector, mean: Vector, sd: Vector, slopes: Vector, out: Vector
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
            out[i], block[within] = block[within] * sd[i], 0.0
        stop = start
    step, share, pull = by.shrinkage
    by_pull, by_precision = np.empty(out.size, np.float32), np.empty(out.size, np.float32)
    for i in range(out.size):
        by_pull[i] = out[i] * sd[i]
        by_precision[i] = -sd[i] * (out[i] * mean[i] + 0.5 * sd[i] * (out[i] * position[i] + 1))
    for k in range(step.size):
        total = np.float32(0.0)
        for i in range(out.size):
            total += pull[k, i] * by_pull[i] + share[k, i] * by_precision[i]
        out[k] -= total * 2 * step[k] * math.exp(-2 * step[k] * position[k])


_DATA = numba_type(PosteriorData)


def log_posterior(size: int, position: Any, out: Any, result: Any, pointer: Any) -> int:
    """The callback of `CompiledPosterior`."""
    data, free, mean, sd = restore(pointer, _DATA), np.empty(size), np.empty(size), np.empty(size)
    total = _forward(data.coordinates, carray(position, size), free, mean, sd)
    values, slopes, gradient = constrain(data.priors, free), np.zeros(size), np.empty(size)
    total += log_likelihood(data.observations, values, slopes)
    status = complete_posterior(data.priors, values, total, slopes, gradient, result)
    _pull_back(data.coordinates, carray(position, size), mean, sd, gradient, carray(out, size))
    return status


@kernel
def free_draws(by: Coordinates, drawn: Matrix) -> Matrix:
    """Return the free coordinates for each row of NUTS's positions."""
    free, mean, sd = np.empty(drawn.shape), np.empty(drawn.shape[1]), np.empty(drawn.shape[1])
    for i in range(len(drawn)):
        _forward(by, drawn[i], free[i], mean, sd)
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
        mean, sd = by.shrinkage.moments(found)
        return (found - mean) / sd
