"""Coordinates from a sparse Cholesky factor, which is worked out again at every gradient.

Each observation and each contrast of the prior is an *equation*: a sparse linear function of the
coefficients, with a centre and a precision. Together they make a normal with precision L L' and
mean m, and the coefficients are m + inverse(L') z. The gradient runs back through the
factorisation, step by step in reverse (Smith, 1995).
"""

from typing import NamedTuple

import numpy as np

from claimzoo.gaussian.coordinates import cholesky
from claimzoo.gaussian.coordinates.stages import Stage, Stages
from claimzoo.numerics.arrays import Array, Positions, Vector, any_int
from claimzoo.numerics.jit import kernel, summing
from claimzoo.numerics.lanes import LANES, as_lanes
from claimzoo.numerics.special import log

_ONE = np.uint64(1)


class SparseCoordinates(NamedTuple):
    """The equations. One's variance is floor + 1 / (curvature * precision)."""

    stages: Stages
    centre: Vector
    curvature: Vector
    floor: Vector


class Numbers(NamedTuple):
    """A stage's numbers. Those of the series are in lanes, one batch of series after another."""

    weight: Array
    centre: Array
    entries: Array
    factor: Array
    whitened_mean: Array
    coef: Array


class Mapped(NamedTuple):
    """The image of z; then what `pull_back` needs."""

    coef: Array
    log_jacobian: float
    weight: Array
    series: Numbers
    shared: Numbers


@kernel
def forward(
    coordinates: SparseCoordinates, precision: Vector, z: Vector, entries: Vector
) -> Mapped:
    """Map z, given the entries of the equations."""
    (first, second, vector_link, factor_link), centre, curvature, floor = coordinates
    weight, coef, diagonal = np.empty(centre.size), np.empty(z.size), np.empty(z.size)
    for r in range(centre.size):
        held = curvature[r] * precision[r]
        weight[r] = held / (1 + floor[r] * held)
    batches = _batches(first)
    series = _numbers(first, batches * LANES, weight, centre, entries, z)
    shared = _numbers(second, any_int(1), weight, centre, entries, z)
    lanes = _in_lanes(series)
    for batch in range(batches):
        _eliminate(first, _batch(first, lanes, batch))
    own = first.pattern.eliminated
    _exchange(series.whitened_mean, own, batches, vector_link, shared.whitened_mean, True)
    _exchange(
        series.factor,
        any_int(first.pattern.bounds[own]),
        batches,
        factor_link,
        shared.factor,
        True,
    )
    _eliminate(second, shared)
    _substitute(second, shared)
    _exchange(series.coef, own, batches, vector_link, shared.coef, False)
    for batch in range(batches):
        _substitute(first, _batch(first, lanes, batch))
    # The shared stage comes last, and so overwrites what the series hold of its coefficients.
    _put(series.coef, first.coefficient, coef)
    _put(shared.coef, second.coefficient, coef)
    _put_diagonal(first, series.factor, any_int(LANES), diagonal)
    _put_diagonal(second, shared.factor, any_int(1), diagonal)
    return Mapped(coef, -_sum_of_logs(diagonal), weight, series, shared)


@kernel
def pull_back(
    coordinates: SparseCoordinates, mapped: Mapped, gradient: Vector, entry_slopes: Vector
) -> Array:
    """Turn a gradient in the coefficients into z's, and return that in the log precisions.

    That in the entries is written to `entry_slopes`, which is empty if the entries never change.
    """
    first, second, vector_link, factor_link = coordinates.stages
    batches, own, is_varying = _batches(first), first.pattern.eliminated, entry_slopes.size > 0
    series, shared = (
        _slopes(mapped.series, first, gradient),
        _slopes(mapped.shared, second, gradient),
    )
    # The gradient in a shared coefficient counts once, in the second stage.
    _exchange(series.coef, own, batches, vector_link, np.zeros(shared.coef.size), False)
    numbers, slopes = _in_lanes(mapped.series), _in_lanes(series)
    for batch in range(batches):
        factor = _batch(first, numbers, batch).factor
        cholesky.solve_lower(first.pattern, factor, _batch(first, slopes, batch).coef)
    _exchange(series.coef, own, batches, vector_link, shared.coef, True)
    cholesky.solve_lower(second.pattern, mapped.shared.factor, shared.coef)
    _reverse(second, mapped.shared, shared, is_varying)
    _exchange(series.whitened_mean, own, batches, vector_link, shared.whitened_mean, False)
    _exchange(
        series.factor,
        any_int(first.pattern.bounds[own]),
        batches,
        factor_link,
        shared.factor,
        False,
    )
    for batch in range(batches):
        _reverse(first, _batch(first, numbers, batch), _batch(first, slopes, batch), is_varying)

    weight, floor = mapped.weight, coordinates.floor
    precision_slopes = np.empty(weight.size)
    for stage, found in ((first, series), (second, shared)):
        _put(found.coef, stage.coefficient, gradient)
        _put(found.weight, stage.equation, precision_slopes)
        if is_varying:
            _put(found.entries, stage.entry, entry_slopes)
    for r in range(weight.size):
        precision_slopes[r] *= weight[r] * (1 - floor[r] * weight[r])
    return precision_slopes


@kernel
def _eliminate(stage: Stage, numbers: Numbers) -> None:
    """Add the equations to the matrix and its right-hand side, factorise, and solve forward."""
    bounds, column, pairs, pair = stage.bounds, stage.column, stage.pairs, np.uint64(0)
    weight, centre, entries, factor, mean, _ = numbers
    for r in range(bounds.size - 1):
        end = np.uint64(bounds[r + 1])
        for b in range(np.uint64(bounds[r]), end):
            held = weight[r] * entries[b]
            mean[column[b]] += held * centre[r]
            for a in range(b, end):
                factor[pairs[pair]] += held * entries[a]
                pair += _ONE
    cholesky.factorise(stage.pattern, factor)
    cholesky.solve_lower(stage.pattern, factor, mean)


@kernel
def _substitute(stage: Stage, numbers: Numbers) -> None:
    """Turn the eliminated part of `coef` from z into coefficients."""
    for j in range(stage.pattern.eliminated):
        numbers.coef[j] += numbers.whitened_mean[j]
    cholesky.solve_upper(stage.pattern, numbers.factor, numbers.coef)


@kernel
def _reverse(stage: Stage, numbers: Numbers, slopes: Numbers, is_varying: bool) -> None:
    """Carry the gradient in z, which `slopes.coef` holds, back to the weights and entries."""
    bounds, column, pattern, pairs = stage.bounds, stage.column, stage.pattern, stage.pairs
    weight, centre, entries, factor, whitened_mean, coef = numbers
    weight_slopes, _, entry_slopes, matrix_slopes, mean_slopes, gradient = slopes
    for j in range(pattern.eliminated):
        mean_slopes[j] = gradient[j]
    cholesky.solve_upper(pattern, factor, mean_slopes)
    for j in range(pattern.eliminated):
        top, own, mean = np.uint64(pattern.bounds[j]), gradient[j], whitened_mean[j]
        for a in range(top, np.uint64(pattern.bounds[j + 1])):
            matrix_slopes[a] = -coef[pattern.row[a]] * own - mean_slopes[pattern.row[a]] * mean
        matrix_slopes[top] -= 1 / factor[top]
    cholesky.pull_back(pattern, factor, matrix_slopes)

    pair = np.uint64(0)
    for r in range(bounds.size - 1):
        start, end, total = np.uint64(bounds[r]), np.uint64(bounds[r + 1]), 0.0
        for b in range(start, end if is_varying else start):
            entry_slopes[b] = 0.0
        for b in range(start, end):
            held = centre[r] * mean_slopes[column[b]]
            for a in range(b, end):
                held += matrix_slopes[pairs[pair]] * entries[a]
                if is_varying:
                    entry_slopes[a] += weight[r] * matrix_slopes[pairs[pair]] * entries[b]
                pair += _ONE
            if is_varying:
                entry_slopes[b] += weight[r] * held
            total += held * entries[b]
        weight_slopes[r] = total


@kernel
def _batches(stage: Stage) -> int:
    return stage.entry.size // (LANES * max(stage.column.size, 1))


@kernel
def _numbers(
    stage: Stage, systems: int, weight: Vector, centre: Vector, entries: Vector, z: Vector
) -> Numbers:
    """Gather a stage's numbers. Vectors that are linked end in a place for what has no link."""
    factor = np.zeros(systems * stage.pattern.row.size + 1)
    mean, coef = np.zeros(stage.coefficient.size + 1), _taken(z, stage.coefficient)
    weights, centres = _taken(weight, stage.equation), _taken(centre, stage.equation)
    return Numbers(weights, centres, _taken(entries, stage.entry), factor, mean, coef)


@kernel
def _slopes(numbers: Numbers, stage: Stage, gradient: Vector) -> Numbers:
    """Make room for the slopes in a stage's numbers, and gather those in its coefficients."""
    weight, entries = np.empty(numbers.weight.size), np.empty(numbers.entries.size)
    factor, mean = np.empty(numbers.factor.size), np.empty(numbers.whitened_mean.size)
    factor[-1], mean[-1] = 0.0, 0.0
    return Numbers(weight, weight, entries, factor, mean, _taken(gradient, stage.coefficient))


@kernel
def _in_lanes(numbers: Numbers) -> Numbers:
    a, b, c, d, e, f = numbers
    return Numbers(as_lanes(a), as_lanes(b), as_lanes(c), as_lanes(d), as_lanes(e), as_lanes(f))


@kernel
def _batch(stage: Stage, numbers: Numbers, batch: int) -> Numbers:
    """Return the numbers from one batch of series onward."""
    row, column = batch * (stage.bounds.size - 1), batch * (stage.pattern.bounds.size - 1)
    return Numbers(
        numbers.weight[row:],
        numbers.centre[row:],
        numbers.entries[batch * stage.column.size :],
        numbers.factor[batch * stage.pattern.row.size :],
        numbers.whitened_mean[column:],
        numbers.coef[column:],
    )


@kernel
def _taken(values: Vector, places: Positions) -> Array:
    taken = np.empty(places.size + 1)
    for i in range(places.size):
        taken[i] = values[places[i]] if places[i] < values.size else 0.0
    taken[-1] = 0.0
    return taken


@kernel
def _put(values: Vector, places: Positions, out: Vector) -> None:
    """Write values to their places, backwards, so that a series overwrites its spare copies."""
    for back in range(np.uint64(places.size)):
        i = np.uint64(places.size) - _ONE - back
        if places[i] < out.size:
            out[places[i]] = values[i]


@kernel
def _exchange(
    lanes: Vector, first: int, batches: int, link: Positions, shared: Vector, is_added: bool
) -> None:
    """Add each batch's numbers from the `first` on to the shared ones, or copy those to them."""
    for batch in range(batches):
        length = link.size // batches
        start = np.uint64(batch * (LANES * first + length) + LANES * first)
        links = np.uint64(batch * length)
        for i in range(np.uint64(length)):
            if is_added:
                shared[link[links + i]] += lanes[start + i]
            else:
                lanes[start + i] = shared[link[links + i]]
    shared[-1] = 0.0


@kernel
def _put_diagonal(stage: Stage, factor: Vector, width: int, out: Vector) -> None:
    bounds, size = stage.pattern.bounds, stage.pattern.row.size
    columns = bounds.size - 1
    for batch in range(stage.coefficient.size // max(columns * width, 1)):
        for j in range(stage.pattern.eliminated):
            at, top = (batch * columns + j) * width, (batch * size + bounds[j]) * width
            for lane in range(width - 1, -1, -1):
                out[stage.coefficient[np.uint64(at + lane)]] = factor[np.uint64(top + lane)]


@summing
def _sum_of_logs(values: Vector) -> float:
    total = 0.0
    for i in range(values.size):
        total += log(values[i])
    return total
