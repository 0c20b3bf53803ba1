"""Stand a few weighted points in for many claims.

The log density is smooth across a bin that is narrow beside every component. Its sum over the
bin's claims is then given, almost to rounding, by the Gauss rule of those claims: four points
that share their first eight moments (Gautschi, 2004). A million claims become a few hundred points.
"""

import math

import numpy as np

from claimzoo.numerics.arrays import Array, Vector
from claimzoo.numerics.jit import kernel

_POINTS = 4
# A bin whose claims vary less than this about a shorter rule is already described by it.
_DEGENERATE = 1e-11


@kernel
def condense(value: Vector, count: Vector, width: float) -> tuple[Array, Array]:
    """Return rising points and their weights, for rising values cut into bins of this width."""
    points, weights = np.empty(value.size), np.empty(value.size)
    centres, norms = np.zeros(_POINTS), np.zeros(_POINTS)
    first = used = 0
    while first < value.size:
        last, end = first + 1, (math.floor(value[first] / width) + 1) * width
        while last < value.size and value[last] < end:
            last += 1
        if last - first <= _POINTS:
            for i in range(first, last):
                points[used], weights[used] = value[i], count[i]
                used += 1
        else:
            low, high = value[first], value[last - 1]
            middle, half = (low + high) / 2, (high - low) / 2
            order = _recurrence(value[first:last], count[first:last], middle, half, centres, norms)
            _roots(order, centres, norms, points[used:], weights[used:])
            for i in range(used, used + order):
                points[i] = middle + half * points[i]
            used += order
        first = last
    return points[:used].copy(), weights[:used].copy()


@kernel
def _polynomial(order: int, x: float, centres: Vector, norms: Vector) -> tuple[float, float]:
    """Return the claims' monic orthogonal polynomial of this order, and its derivative."""
    before, now, slope_before, slope = 0.0, 1.0, 0.0, 0.0
    for j in range(order):
        ratio = norms[j] / norms[j - 1] if j else 0.0
        slope_before, slope = slope, now + (x - centres[j]) * slope - ratio * slope_before
        before, now = now, (x - centres[j]) * now - ratio * before
    return now, slope


@kernel
def _recurrence(
    value: Vector, count: Vector, middle: float, half: float, centres: Vector, norms: Vector
) -> int:
    """Fill in the polynomials' recurrence by Stieltjes' procedure, and return the rule's order."""
    if not half > 0:
        centres[0], norms[0] = 0.0, count.sum()
        return 1
    for order in range(_POINTS):
        norm = moment = 0.0
        for i in range(value.size):
            x = (value[i] - middle) / half
            square = count[i] * _polynomial(order, x, centres, norms)[0] ** 2
            norm += square
            moment += square * x
        if order and norm < _DEGENERATE * norms[0]:
            return order
        centres[order], norms[order] = moment / norm, norm
    return _POINTS


@kernel
def _roots(order: int, centres: Vector, norms: Vector, points: Vector, weights: Vector) -> None:
    for found in range(order):
        # All roots are real, so Newton's method from the left finds the least one that remains.
        x = -1.5
        for _ in range(100):
            height, slope = _polynomial(order, x, centres, norms)
            for known in range(found):
                slope -= height / (x - points[known])
            x -= height / slope
            if abs(height / slope) < 1e-14:
                break
        total = 0.0
        for j in range(order):
            total += _polynomial(j, x, centres, norms)[0] ** 2 / norms[j]
        points[found], weights[found] = x, 1 / total
