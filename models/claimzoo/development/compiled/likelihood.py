"""The default model's log likelihood and its gradient: `increments.py`, compiled.

The curves are linear in the effects, so the gradient goes back through the same running sums.
With three degrees of freedom a density is a ratio of polynomials, so many cells share a logarithm.
"""

import math
from typing import NamedTuple

import numpy as np

from claimzoo.development.increments import DF, MOST_SKEW, SHIFT
from claimzoo.numerics.arrays import Integers, Matrix, Positions, Vector
from claimzoo.numerics.jit import inlined, inner

# The curves, in the order of `structure.CURVES`.
LEVEL, SPEED, ADEQUACY, PAID_SHARE, REPORTED_SHARE, SETTLEMENT, REVISION = range(7)
PAID_NOISE, REPORTED_NOISE, PAID_SHOCK, CASE_SHOCK, PAID_SKEW, REPORTED_SKEW = range(7, 13)
PAID_SCATTER, REPORTED_SCATTER, CASE_WEIGHT, PASS_THROUGH = range(13, 17)
# The columns of `Observations.cells`.
EXPOSURE, CASE, TILT, PAID, REPORTED = range(5)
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
    starts: Integers  # of the curves, laid end to end
    persistence: Vector  # the share of the position before that each position keeps
    bounds: Integers  # of each segment's cells
    origin: Positions
    age: Positions
    calendar: Positions
    cells: Matrix
    floor: Vector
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


@inner
def _transform(curves: Vector, starts: Integers, out: Vector, slope: Vector) -> None:
    """Write each curve as the cells use it, and the slope of that function."""
    for curve in range(starts.size - 1):
        for i in range(starts[curve], starts[curve + 1]):
            if curve in (ADEQUACY, REVISION, CASE_SHOCK, PASS_THROUGH):
                out[i], slope[i] = curves[i], 1.0
            elif curve == SETTLEMENT:
                out[i] = 1 / (1 + math.exp(-curves[i]))
                slope[i] = out[i] * (1 - out[i])
            elif curve in (PAID_SKEW, REPORTED_SKEW):
                out[i] = MOST_SKEW * math.tanh(curves[i])
                slope[i] = MOST_SKEW - out[i] * out[i] / MOST_SKEW
            else:
                is_squared = curve in (PAID_NOISE, REPORTED_NOISE, PAID_SCATTER, REPORTED_SCATTER)
                power = 2.0 if is_squared else 1.0
                out[i] = math.exp(power * curves[i])
                slope[i] = power * out[i]


@inner
def _segment(data: Observations, segment: int, curves: Vector, at: Vector, by: Vector) -> float:
    """Return one segment's log likelihood, and add its slopes in the transformed curves `at`."""
    first = data.starts
    level, speed, adequacy = first[LEVEL], first[SPEED], first[ADEQUACY]
    paid_share, reported_share = first[PAID_SHARE], first[REPORTED_SHARE]
    settlement, revision = first[SETTLEMENT], first[REVISION]
    paid_noise, reported_noise = first[PAID_NOISE], first[REPORTED_NOISE]
    paid_shock, case_shock = first[PAID_SHOCK], first[CASE_SHOCK]
    paid_skew, reported_skew, paid_scatter, reported_scatter, weight, through = at[first[PAID_SKEW] :]
    by_paid_skew = by_reported_skew = by_paid_scatter = by_reported_scatter = 0.0
    by_weight = by_through = total = 0.0
    floor, product, has_both = data.floor[segment] ** 2, 1.0, data.has_paid and data.has_reported
    for i in range(data.bounds[segment], data.bounds[segment + 1]):
        w, d, t = data.origin[i], data.age[i], data.calendar[i]
        case, size = data.cells[i, CASE], abs(data.cells[i, CASE])
        ultimate = data.cells[i, EXPOSURE] * at[np.uint64(level + w)]
        revised = at[np.uint64(adequacy + w)] + at[np.uint64(revision + d)]
        revised = (revised + at[np.uint64(case_shock + t)]) * case
        has_payment = not math.isnan(data.cells[i, PAID])
        surprise = by_surprise = by_revised = by_ultimate = new = rate = volume = tilted = 0.0
        shock = at[np.uint64(paid_shock + t)]
        if has_payment:
            tilted = math.exp(curves[np.uint64(speed + w)] * data.cells[i, TILT])
            new = ultimate * tilted * at[np.uint64(paid_share + d)]
            if has_both:
                rate = at[np.uint64(speed + w)] * at[np.uint64(settlement + d)]
                mean, volume = shock * (new + rate * case), shock * (new + rate * size)
            else:
                mean, volume = shock * new + revised, shock * new + weight * size
            surprise = data.cells[i, PAID] - mean
        if not math.isnan(data.cells[i, REPORTED]):
            share, noise = at[np.uint64(reported_share + d)], at[np.uint64(reported_noise + d)]
            own = ultimate * share + weight * size
            gap = data.cells[i, REPORTED] - ultimate * share - revised - through * surprise
            variance = (noise + reported_scatter * own) * own + floor
            density, by_mean, by_variance, by_skew = _skewed_t(gap, variance, reported_skew)
            product *= density
            by_volume = by_variance * (noise + 2 * reported_scatter * own)
            by[np.uint64(reported_noise + d)] += by_variance * own
            by[np.uint64(reported_share + d)] += (by_mean + by_volume) * ultimate
            by_ultimate, by_revised = (by_mean + by_volume) * share, by_mean
            by_surprise = by_mean * through
            by_through += by_mean * surprise
            by_weight += by_volume * size
            by_reported_scatter += by_variance * own * own
            by_reported_skew += by_skew
        if has_payment:
            noise = at[np.uint64(paid_noise + d)]
            variance = (noise + paid_scatter * volume) * volume + floor
            density, by_mean, by_variance, by_skew = _skewed_t(surprise, variance, paid_skew)
            product *= density
            by_mean -= by_surprise
            by_volume = by_variance * (noise + 2 * paid_scatter * volume)
            by_new, by_rate = by_mean + by_volume, by_mean * case + by_volume * size
            by[np.uint64(paid_noise + d)] += by_variance * volume
            by[np.uint64(paid_share + d)] += by_new * shock * ultimate * tilted
            by[np.uint64(paid_shock + t)] += by_new * new + by_rate * rate
            by_ultimate += by_new * shock * tilted * at[np.uint64(paid_share + d)]
            by_log_speed = shock * (by_new * new * data.cells[i, TILT] + by_rate * rate)
            by[np.uint64(speed + w)] += by_log_speed / at[np.uint64(speed + w)]
            if has_both:
                by[np.uint64(settlement + d)] += by_rate * shock * at[np.uint64(speed + w)]
            else:
                by_revised = by_mean
                by_weight += by_volume * size
            by_paid_scatter += by_variance * volume * volume
            by_paid_skew += by_skew
        by[np.uint64(level + w)] += by_ultimate * data.cells[i, EXPOSURE]
        by[np.uint64(adequacy + w)] += by_revised * case
        by[np.uint64(revision + d)] += by_revised * case
        by[np.uint64(case_shock + t)] += by_revised * case
        if not _TINY < product < _HUGE:
            total, product = total + math.log(product), 1.0
    by[first[PAID_SKEW]], by[first[REPORTED_SKEW]] = by_paid_skew, by_reported_skew
    by[first[PAID_SCATTER]], by[first[REPORTED_SCATTER]] = by_paid_scatter, by_reported_scatter
    by[first[CASE_WEIGHT]], by[first[PASS_THROUGH]] = by_weight, by_through
    return total + math.log(product)


@inner
def log_likelihood(data: Observations, values: Vector, slopes: Vector) -> float:
    """Return the log likelihood, and add its slopes in the parameters' values."""
    size, steps, total = data.persistence.size, data.steps, data.constant[0]
    curves, at, slope, by = np.empty(size), np.empty(size), np.empty(size), np.empty(size)
    for segment in range(data.floor.size):
        entries = range(np.uint64(steps.bounds[segment]), np.uint64(steps.bounds[segment + 1]))
        for i in range(size):
            curves[i] = by[i] = 0.0
        for e in entries:
            curves[steps.step[e]] += steps.weight[e] * values[steps.value[e]]
        carried = 0.0
        for i in range(size):
            carried = curves[i] = curves[i] + data.persistence[i] * carried
        _transform(curves, data.starts, at, slope)
        total += _segment(data, segment, curves, at, by)
        carried = 0.0
        for i in range(size - 1, -1, -1):
            by[i] = by[i] * slope[i] + carried
            carried = data.persistence[i] * by[i]
        for e in entries:
            slopes[steps.value[e]] += steps.weight[e] * by[steps.step[e]]
    return total
