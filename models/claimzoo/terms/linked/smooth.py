"""Penalised curves and surfaces, whose prior makes bending costly.

The effects are the heights at a grid of knots, and a row's value is interpolated between them. The
prior's precision is the integral of the squared second derivatives, in finite elements (Lindgren
and Rue, 2008). That is the penalty of the cubic spline, and in two dimensions of the thin-plate
spline (Wood, 2017). A straight line has no bend, so it gets a wide prior under the same scale, as
in the shrinkage smoothers of Marra and Wood (2011). Each column is measured by its range.
"""

import itertools
from collections.abc import Sequence
from typing import Any, ClassVar, override

import numpy as np
import pandas as pd
from scipy import linalg

from claimzoo.errors import DataError
from claimzoo.numerics.arrays import Array
from claimzoo.terms.linked.axis import Axis
from claimzoo.terms.linked.base import AVERAGE_SD, LinkedTerm

_KNOTS = {1: 30, 2: 20}
_MOST_EFFECTS = 2_500
# Knots closer than this share of the range would make the precision matrix lose its digits.
_LEAST_GAP = 0.00499
# Rows are sparse where they are this many times thinner than among the middle 80%.
_SPARSE = 16.0
# The straight part's prior standard deviation, as a multiple of that of the bends.
_SLOPE_SD = 3.0


class Smooth(LinkedTerm):
    """``s(value)`` or ``s(long, lat)``, as in mgcv. Beyond the fitted range it is level."""

    function, arity, is_continuous = "s", range(1, 3), True
    what_varies = "around a straight line of"
    limits: ClassVar = {"k": range(3, 201)}

    @override
    def learn(self, frame: pd.DataFrame, repeats: Array) -> None:
        super().learn(frame, repeats)
        count = self.options.get("k", _KNOTS[len(self.axes)])
        if count ** len(self.axes) > _MOST_EFFECTS:
            raise ValueError(f"In {self.spelling}, k is the knots along each side: at most 50.")
        for axis in self.axes:
            if not axis.is_numeric or len(axis.values) < 3:
                raise DataError(
                    f"{self.spelling} needs numbers with three values or more in {axis.name!r}. "
                    "For ordered categories use walk(), and for labels a group."
                )
        self.knots, places = zip(*(_knots(axis, count) for axis in self.axes), strict=True)
        spelt = (axis.spelt(knots) for axis, knots in zip(self.axes, self.knots, strict=True))
        labels = list(map(":".join, itertools.product(*spelt)))
        levels, multipliers = self.entries(frame)
        shares = np.bincount(levels.ravel(), (multipliers * repeats).ravel(), len(labels))
        if not shares.any():
            raise DataError(f"No row has both columns of {self.spelling}.")
        self._set_prior(labels, _contrasts(places, shares / shares.sum()))

    @override
    def entries(self, frame: pd.DataFrame) -> tuple[Array, Array]:
        levels, multipliers = np.zeros((1, len(frame)), dtype=np.int64), np.ones((1, len(frame)))
        for axis, knots in zip(self.axes, self.knots, strict=True):
            place = np.interp(axis.numbers(frame), knots, np.arange(len(knots)))
            below = np.minimum(np.nan_to_num(place).astype(np.int64), len(knots) - 2)
            near = np.nan_to_num([below + 1 - place, place - below])
            levels = np.vstack([levels * len(knots) + below, levels * len(knots) + below + 1])
            multipliers = np.vstack([multipliers * near[0], multipliers * near[1]])
        return levels, multipliers

    @override
    def draw(self, axes: Any, rows: pd.DataFrame, title: str, neutral: float | None) -> None:
        from claimzoo.terms.linked import pictures

        if len(self.axes) == 1:
            pictures.curve(axes, self.axes[0], self.knots[0], rows, title, neutral)
        else:
            pictures.surface(axes, self.axes, self.knots, rows, title, neutral)


def _knots(axis: Axis, count: int) -> tuple[Array, Array]:
    """Return knots that are spread half by the rows and half by distance, and their distances.

    Across a long and nearly empty tail a spline is free to swing so far that its mean premium is
    absurd. So where the rows are sparse, distance is measured by their number instead.
    """
    values, rank = axis.values, np.cumsum(axis.repeats) - axis.repeats / 2
    rank = (rank - rank[0]) / np.ptp(rank)
    marks = np.unique(np.searchsorted(rank, np.linspace(0, 1, 201) - 1e-9))
    bulk = np.ptp(np.interp([0.1, 0.9], rank, values))
    gaps = np.minimum(np.diff(values[marks]), _SPARSE * bulk * np.diff(rank[marks]))
    distance = np.interp(values, values[marks], np.r_[0, np.cumsum(gaps)]) / gaps.sum()
    chosen = np.arange(len(values))
    if len(values) > count:
        # Each knot is a value of the column, so that the tariff's rows are in the user's terms.
        nearest = np.interp(np.linspace(0, 2, count), rank + distance, chosen)
        chosen = np.unique(np.round(nearest + 1e-9).astype(int))
    kept = [0]
    for at in chosen[1:-1]:
        if min(distance[at] - distance[kept[-1]], 1 - distance[at]) > _LEAST_GAP:
            kept.append(at)
    if len(kept) == 1:
        return np.linspace(values[0], values[-1], 3), np.linspace(0, 1, 3)
    return values[[*kept, -1]], distance[[*kept, -1]]


def _contrasts(places: Sequence[Array], shares: Array) -> Array:
    """Return a root of the precision, scaled so that the bends have variance one in a usual row."""
    integrals = [_integrals(each) for each in places]
    bending = integrals[0][2]
    if len(places) == 2:
        across, up = integrals
        bending = np.kron(across[2], up[0]) + np.kron(across[0], up[2])
        bending = bending + 2 * np.kron(across[1], up[1])
    grid = np.array([each.ravel() for each in np.meshgrid(*places, indexing="ij")]).T
    # Points along one line say nothing of the slope across it, so every knot counts a little.
    shares = 0.999 * shares + 0.001 / len(shares)
    lines = np.linalg.qr(np.sqrt(shares)[:, None] * np.c_[np.ones(len(grid)), grid])[0]
    straight = lines.T * np.sqrt(shares)
    variance = shares @ np.diag(linalg.inv(bending + straight.T @ straight)) - len(straight)
    sds = np.r_[AVERAGE_SD, np.full(len(places), _SLOPE_SD / np.sqrt(len(places)))]
    return linalg.cholesky(variance * bending + (straight.T / sds**2) @ straight)


def _integrals(places: Array) -> list[Array]:
    """Return the matrices that integrate a curve's square, its slope's and its curvature's."""
    gaps = np.diff(places)
    widths = np.convolve(gaps, [0.5, 0.5])
    slopes = np.diff(np.eye(len(places)), axis=0) / gaps[:, None]
    bends = np.diff(slopes, axis=0)
    return [np.diag(widths), (slopes.T * gaps) @ slopes, (bends.T / widths[1:-1]) @ bends]
