"""The default model's log likelihood and its gradient: `increments.py`, compiled.

The curves are linear in the effects, so the gradient goes back through the same running sums.
With three degrees of freedom a density is a ratio of polynomials, so many cells share a logarithm.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from claimzoo.development.increments import DF, MOST_SKEW, SHIFT, SPILL
from claimzoo.numerics.arrays import Integers, Matrix, Positions, Vector
from claimzoo.numerics.jit import inlined, summing

# The curves, in the order of `structure.CURVES`.
LEVEL, SPEED, ADEQUACY, SHARE, SETTLEMENT, REVISION, PAID_NOISE, REPORTED_NOISE = range(8)
PAID_SKEW, REPORTED_SKEW, PAID_SHOCK, CASE_SHOCK, PAID_SCATTER, REPORTED_SCATTER = range(8, 14)
CASE_WEIGHT, PASS_THROUGH, NEW_WEIGHT = range(14, 17)
# The columns of `Observations.cells`.
EXPOSURE, CASE, TILT, FLOOR, PAID, REPORTED = range(6)
_TINY, _HUGE = 1e-150, 1e150


class Steps(NamedTuple):
    """A sparse matrix from the parameters' values to the steps of each segment's curves."""

    bounds: Integers  # of each segment's entries
    step: Positions
    value: Positions
    weight: Vector


class Observations(NamedTuple):
    """The cells whose increments are known. One kind's may be NaN."""

    steps: Steps
    starts: Positions  # of the curves, laid end to end
    bounds: Integers  # of each segment's cells
    origin: Positions
    age: Positions
    calendar: Positions
    cells: Matrix
    has_paid: int
    has_reported: int
    constant: Vector


@inlined
def _skewed_t(gap: float, variance: float, skew: float) -> tuple[float, float, float, float]:
    """Return the unnormalised density, and its logarithm's slopes in mean, variance and skew."""
    inverse = 1 / math.sqrt(variance)
    from_mode = gap * inverse + SHIFT * skew
    side = math.copysign(1.0, from_mode)
    width = 1 + side * skew
    spread = DF * width * width
    reciprocal = 1 / (spread + from_mode * from_mode)
    pull, kept = (DF + 1) * from_mode * reciprocal, spread * reciprocal
    by_variance = 0.5 * inverse * inverse * (pull * gap * inverse - 1)
    by_skew = pull * (from_mode * side / width - SHIFT)
    return inverse * kept * kept, pull * inverse, by_variance, by_skew


@summing
def _transform(curves: Vector, starts: Positions, at: Vector) -> None:
    """Add up each curve's steps, and write it as the cells use it."""
    for curve in range(starts.size - 1):
        carried = 0.0
        for i in range(np.uint64(starts[curve]), np.uint64(starts[curve + 1])):
            carried = curves[i] = curves[i] + carried
            if curve in (ADEQUACY, REVISION, CASE_SHOCK, PASS_THROUGH):
                at[i] = curves[i]
            elif curve in (PAID_SKEW, REPORTED_SKEW):
                at[i] = MOST_SKEW * math.tanh(curves[i])
            elif curve in (PAID_NOISE, REPORTED_NOISE, PAID_SCATTER, REPORTED_SCATTER):
                at[i] = math.exp(2 * curves[i])
            else:
                at[i] = math.exp(curves[i])


@inlined
def _add_cell(
    gap: float, volume: float, floor: float, places: Any, at: Vector, by: Vector
) -> tuple[float, float, float, float]:
    """Return a density, and its logarithm's slopes in the mean, the volume and the floor.

    `places` says where its noise, scatter and skew are. The slopes in those are added.
    """
    noise, scatter, leaning = places
    skew = at[leaning]
    linear, square = at[noise] * volume, at[scatter] * volume * volume
    density, by_mean, by_variance, by_skew = _skewed_t(gap, linear + square + floor, skew)
    by[noise] += 2 * by_variance * linear
    by[scatter] += 2 * by_variance * square
    by[leaning] += by_skew * (MOST_SKEW - skew * skew * (1 / MOST_SKEW))
    return density, by_mean, by_variance * (at[noise] + 2 * at[scatter] * volume), by_variance


@summing
def _segment(data: Observations, segment: int, curves: Vector, at: Vector, by: Vector) -> float:
    """Return one segment's log likelihood, and add its slopes in the curves."""
    first, has_both = data.starts, data.has_paid and data.has_reported
    # The last kind is the one in which losses emerge, and with two kinds paid follows it.
    last, kind = (REPORTED, 1) if data.has_reported else (PAID, 0)
    weight, through, due_weight = at[first[CASE_WEIGHT] :]
    product, total = 1.0, 0.0
    by_weight = by_through = by_due = 0.0
    for i in range(np.uint64(data.bounds[segment]), np.uint64(data.bounds[segment + 1])):
        w, d, t = data.origin[i], data.age[i], data.calendar[i]
        case, size, tilt = data.cells[i, CASE], abs(data.cells[i, CASE]), data.cells[i, TILT]
        floor = data.cells[i, FLOOR] ** 2
        level, speed, adequacy = first[LEVEL] + w, first[SPEED] + w, first[ADEQUACY] + w
        share, settlement, revision = first[SHARE] + d, first[SETTLEMENT] + d, first[REVISION] + d
        paid_shock, case_shock = first[PAID_SHOCK] + t, first[CASE_SHOCK] + t
        new = data.cells[i, EXPOSURE] * at[level] * at[share]
        if last == PAID:
            new *= at[paid_shock] * math.exp(curves[speed] * tilt)
        rate = at[paid_shock] * at[speed] * at[settlement]
        follows = has_both and not math.isnan(data.cells[i, PAID])
        surprise = data.cells[i, PAID] - rate * (due_weight * new + case) if follows else 0.0
        by_new = by_surprise = 0.0
        if not math.isnan(data.cells[i, last]):
            revised = (at[adequacy] + at[revision] + at[case_shock]) * case
            gap = data.cells[i, last] - new - revised - through * surprise
            places = (
                first[PAID_NOISE + kind] + d,
                first[PAID_SCATTER + kind],
                first[PAID_SKEW + kind] + d,
            )
            density, by_mean, by_volume, by_floor = _add_cell(
                gap, new + weight * size, floor + (SPILL * surprise) ** 2, places, at, by
            )
            product *= density
            by_new = (by_mean + by_volume) * new
            by_surprise = by_mean * through + by_floor * 2 * SPILL**2 * surprise
            by[adequacy] += by_mean * case
            by[revision] += by_mean * case
            by[case_shock] += by_mean * case
            by_through += by_mean * surprise
            by_weight += by_volume * size * weight
        if follows:
            due = due_weight * new
            places = first[PAID_NOISE] + d, first[PAID_SCATTER], first[PAID_SKEW] + d
            density, by_mean, by_volume, _ = _add_cell(
                surprise, rate * (due + size), floor, places, at, by
            )
            product *= density
            by_mean -= by_surprise
            by_own = (by_mean + by_volume) * rate * due
            by_rate = by_own + rate * (by_mean * case + by_volume * size)
            by_new, by_due = by_new + by_own, by_due + by_own
            by[paid_shock] += by_rate
            by[speed] += by_rate
            by[settlement] += by_rate
        elif last == PAID:
            by[paid_shock] += by_new
            by[speed] += by_new * tilt
        by[level] += by_new
        by[share] += by_new
        if not _TINY < product < _HUGE:
            total, product = total + math.log(product), 1.0
    by[first[CASE_WEIGHT]], by[first[PASS_THROUGH]] = by_weight, by_through
    by[first[NEW_WEIGHT]] = by_due
    return total + math.log(product)


@summing
def log_likelihood(data: Observations, values: Vector, slopes: Vector) -> float:
    """Return the log likelihood, and add its slopes in the parameters' values."""
    size, steps, total = np.int64(data.starts[-1]), data.steps, data.constant[0]
    curves, at, by = np.empty(size), np.empty(size), np.empty(size)
    for segment in range(data.bounds.size - 1):
        entries = range(np.uint64(steps.bounds[segment]), np.uint64(steps.bounds[segment + 1]))
        for i in range(size):
            curves[i] = by[i] = 0.0
        for e in entries:
            curves[steps.step[e]] += steps.weight[e] * values[steps.value[e]]
        _transform(curves, data.starts, at)
        total += _segment(data, segment, curves, at, by)
        for curve in range(data.starts.size - 1):
            for i in range(data.starts[curve + 1] - 1, data.starts[curve], -1):
                by[i - 1] += by[i]
        for e in entries:
            slopes[steps.value[e]] += steps.weight[e] * by[steps.step[e]]
    return total
