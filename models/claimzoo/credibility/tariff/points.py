"""Choose the values at which a curve is tabulated.

A column with few values lists them all. Otherwise the table starts from round numbers that divide
the exposure evenly. Then the point where a straight line misses the curve most is added, again
and again, until no miss matters (Douglas and Peucker, 1973).
"""

import contextlib
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from claimzoo.credibility.tariff.axes import Column, End, Points
from claimzoo.errors import DataError
from claimzoo.numerics.arrays import Array

# Given some values of the column, a curve's ``(value, risk)`` heights for a few risks.
type Curve = Callable[[Array], Array]

_WHOLE_CANDIDATES = 1_500
# Heights that agree to this share of the tolerance lie on one line.
_EXACT = 1e-4


class Fineness(NamedTuple):
    """How many values are all listed, how many points start and end a search, and its tolerance."""

    listed: int
    least: int
    most: int
    tolerance: float


class Marks(NamedTuple):
    """The values at which a curve is known to jump, and those at which it bends."""

    jumps: Sequence[float]
    knots: Sequence[float]


def tabulated(
    column: Column, values: Array, exposure: Array, curve: Curve, marks: Marks, fine: Fineness
) -> Points:
    """Return the axis for a column's values as numbers, of which some may be blank."""
    stated = ~np.isnan(values)
    distinct, which = np.unique(values[stated], return_inverse=True)
    shares = np.bincount(which, exposure[stated]).cumsum()
    if len(distinct) == 1:
        distinct, shares = np.r_[distinct, distinct + 1], np.r_[shares, shares]
    is_whole, chosen = bool((distinct == np.round(distinct)).all()), distinct
    if len(distinct) > fine.listed and 0 < len(marks.knots) <= fine.most:
        chosen = np.union1d(marks.knots, distinct[[0, -1]])
    elif len(distinct) > fine.listed:
        even = np.searchsorted(shares, shares[-1] * np.arange(1, fine.least - 1) / (fine.least - 1))
        ends = distinct[[0, -1]] if marks.jumps else _round_ends(distinct, curve, is_whole)
        chosen = np.union1d(_rounded(distinct[even], distinct, 2, is_whole), ends)
    candidates = np.r_[chosen, distinct[[0, -1]], _candidates(distinct, marks.jumps, is_whole)]
    candidates = np.unique(candidates)
    try:
        heights = curve(candidates)
    except DataError:  # a term such as C(x // 10) knows only the values that it has seen
        candidates = distinct[np.unique(np.linspace(0, len(distinct) - 1, 2_000).astype(int))]
        chosen = distinct if len(distinct) <= fine.listed else candidates[:1]
        heights = curve(candidates)
    ends, scales = np.isin(candidates, candidates[[0, -1]]), [False]
    if distinct[0] > 0 and not column.is_date:
        plain, logged = (_refined(x, heights, ends, fine) for x in (candidates, np.log(candidates)))
        scales = [True] if 2 * logged.sum() <= plain.sum() else [False, True]
    span, tried = distinct[-1] - distinct[0], []
    step = 1.0 if is_whole and span < 150 else float(_rounded(span / 20, [0, span], 1, is_whole))
    for is_log in scales:
        place = np.log(candidates) if is_log else candidates
        points = candidates[_refined(place, heights, ends | np.isin(candidates, chosen), fine)]
        (below, low), (above, high) = (
            _beyond(end, side * step, span, curve, is_log, fine.tolerance * _EXACT)
            for end, side in ((points[1::-1], -1), (points[-2:], 1))
        )
        tried.append((is_log, points, below, low, above, high))
    # The second scale is taken if only it can follow the model upward, as for an offset.
    is_log, points, below, low, above, high = min(tried, key=lambda each: each[-1] == "unknown")
    # A short run of whole numbers is often years, and the next ones are those to be priced.
    if high == "straight" and not len(above) and is_whole and 3 <= len(distinct) == span + 1 <= 30:
        above = distinct[-1] + np.array([1.0, 2.0])
    return Points(column, np.r_[below[::-1], points, above], is_log, (low, high))


def _rounded(values: Array | float, limits: Array | list[float], digits: int, whole: bool) -> Array:
    """Round to a few digits of the column's range, or of a value that is small beside that."""
    low, high = limits[0], limits[-1]
    size = np.minimum(values, high - low) if low >= 0 else np.full_like(values, high - low)
    decimals = digits - 1 - np.floor(np.log10(np.maximum(size, 1e-12 * (high - low))))
    decimals = np.minimum(decimals, 0) if whole else decimals
    rounded = [round(float(x), int(d)) for x, d in np.broadcast(values, decimals)]
    return np.reshape(rounded, np.shape(values)).clip(low, high)


def _round_ends(distinct: Array, curve: Curve, is_whole: bool) -> Array:
    """Return round numbers just outside the values, unless the curve stops at those."""
    ends = distinct[[0, -1]]
    size = np.minimum(np.abs(ends), np.ptp(ends)) if ends[0] > 0 else np.full(2, np.ptp(ends))
    steps = 10.0 ** (np.floor(np.log10(size)) - 1)
    steps = np.maximum(steps, 1) if is_whole else steps
    outer = np.array([np.floor(ends[0] / steps[0]), np.ceil(ends[1] / steps[1])]) * steps
    outer = np.array([float(f"{each:.14g}") for each in outer])
    try:
        curve(outer)
    except DataError:
        return ends
    return outer


def _candidates(distinct: Array, jumps: Sequence[float], is_whole: bool) -> Array:
    low, high = distinct[[0, -1]]
    if is_whole and high - low <= _WHOLE_CANDIDATES:
        return np.arange(low, high + 1)
    spread = [np.quantile(distinct, np.linspace(0, 1, 600)), np.linspace(low, high, 400)]
    spread += [np.geomspace(low, high, 200)] if low > 0 else []
    # A step needs a point on either side of it.
    hair = 1.0 if is_whole else 10 ** np.floor(np.log10(high - low) - 6)
    sides = np.add.outer(np.asarray(jumps, dtype=float), [-hair, 0, hair]).clip(low, high)
    return np.r_[_rounded(np.concatenate(spread), distinct, 3, is_whole), sides.ravel()]


def _refined(place: Array, heights: Array, is_chosen: Array, fine: Fineness) -> Array:
    is_chosen = is_chosen.copy()
    while is_chosen.sum() < fine.most:
        lines = [np.interp(place, place[is_chosen], each[is_chosen]) for each in heights.T]
        misses = np.abs(heights.T - lines).max(axis=0)
        if misses.max() <= fine.tolerance:
            break
        is_chosen[misses.argmax()] = True
    return is_chosen


def far_values(end: float, span: float) -> Array:
    """Return values past an end and on its side of zero, to show a term that turns or repeats."""
    distances = abs(span) * np.geomspace(0.01, 100, 60)
    if end * span < 0:
        distances = distances / (1 + distances / abs(end))
    return end + np.sign(span) * distances


def _beyond(
    last_two: Array, step: float, span: float, curve: Curve, is_log: bool, tolerance: float
) -> tuple[Array, End]:
    """Return any further points that one end needs, and what the curve does past them."""
    end, none = last_two[-1], np.empty(0)
    # The first step lands on a round number.
    outer = np.round((np.round(end / step) + np.array([1.0, 2.0, 6.0])) * step, 12)
    is_crossing = end >= 0 > outer[1] or (end > 0 >= outer[1])
    if is_log and outer[-1] <= 0:
        outer, is_crossing = end / np.array([2.0, 4.0, 16.0]), True
    values = np.r_[last_two, outer]
    try:
        heights = curve(values)
    except DataError:
        return none, "unknown"
    further = far_values(outer[-1], np.sign(step) * span)
    with contextlib.suppress(DataError):
        heights, values = np.vstack([heights, curve(further)]), np.r_[values, further]
    place = np.log(values) if is_log else values

    def is_straight(first: int) -> bool:
        slope = (heights[first + 1] - heights[first]) / (place[first + 1] - place[first])
        line = heights[first] + np.outer(place[first:] - place[first], slope)
        return bool(np.abs(heights[first:] - line).max() <= tolerance)

    if np.ptp(heights[1:], axis=0).max() <= tolerance:
        return none, "level"
    if is_straight(0):
        return none, "straight"
    # Nobody wants rows for a negative age.
    if is_crossing:
        return none, "unknown"
    return outer[:2], "straight" if is_straight(2) else "unknown"
