"""Simulate whole years, at a cost that hardly grows with the number of claims.

A year's claims are dealt into bands of size, cut wherever a layer starts or ends, so that within a
band every layer's share is linear in the claim. A band with few claims draws them one by one, which
covers all the large ones. A band with many holds only bounded claims, and their sum is drawn at
once from the shifted gamma with its first three moments.
"""

from collections.abc import Sequence

import numpy as np

from claimzoo.evaluation.aggregation.claims.counts import Count
from claimzoo.evaluation.aggregation.claims.payments import Payments
from claimzoo.numerics.arrays import Array, chunks

_ONE_BY_ONE = 16
_BAND_RATIO = 6.0


def simulate_years(
    weights: Array,
    counts: Sequence[Count],
    payments: Payments,
    layers: Sequence[tuple[float, float]],
    years: int,
    rng: np.random.Generator,
) -> tuple[Array, Array]:
    """Return each year's claims, and ``(layer, year)`` sums for each attachment and limit."""
    times = rng.multinomial(years, weights / weights.sum())
    claims, sums = np.empty(years, dtype=np.int64), np.empty((len(layers), years))
    order, ends = rng.permutation(years), np.cumsum(times)
    low, width = np.transpose(layers)
    edges = np.r_[0.0, low, low + width]
    for scenario in np.flatnonzero(times).tolist():
        chances, amounts = payments.curve(scenario % len(payments))
        # The chance of paying more than each edge, which is a knot or lies beyond them all.
        at = np.searchsorted(-amounts, -edges)
        beyond = chances[np.minimum(at, len(chances) - 1)]
        starts, stops = beyond[1:].reshape(2, -1, 1)
        own = order[ends[scenario] - times[scenario] : ends[scenario]]
        claims[own] = counts[scenario].draw(len(own), rng)
        steps = np.log(max(claims[own].max() * beyond[0] / 4, 1.0)) / np.log(_BAND_RATIO)
        cuts = np.unique(np.r_[0.0, beyond, beyond[0] / _BAND_RATIO ** np.arange(int(steps) + 1)])
        is_full, is_partly = cuts[1:] <= stops, (cuts[1:] <= starts) & (cuts[1:] > stops)
        each = np.where(is_full, width[:, None], -low[:, None] * is_partly)
        for some in chunks(len(own), _ONE_BY_ONE * len(cuts)):
            numbers = rng.multinomial(claims[own[some]], np.diff(cuts, append=1.0))[:, :-1]
            totals = _band_totals(numbers, cuts, chances, amounts, rng)
            sums[:, own[some]] = is_partly @ totals.T + each @ numbers.T
    return claims, np.maximum(sums, 0)


def _band_totals(
    numbers: Array, cuts: Array, chances: Array, amounts: Array, rng: np.random.Generator
) -> Array:
    """Return the sum of ``(year, band)`` numbers of claims, between the cuts' chances."""
    is_many = numbers > _ONE_BY_ONE
    is_many[:, :1] = False
    place = np.repeat(np.arange(numbers.size), np.where(is_many, 0, numbers).ravel())
    band = place % max(numbers.shape[1], 1)
    drawn = np.interp(cuts[band] + np.diff(cuts)[band] * rng.random(len(band)), chances, amounts)
    totals = np.bincount(place, drawn, numbers.size).astype(float).reshape(numbers.shape)
    for at in np.flatnonzero(is_many.any(axis=0)):
        corners = np.clip(chances, cuts[at], cuts[at + 1])
        widths = np.diff(corners)
        # Two Gauss points integrate a cubic exactly along each straight piece.
        points = corners[:-1][widths > 0] + np.outer([0.211325, 0.788675], widths[widths > 0])
        sizes = np.interp(points, chances, amounts)
        shares = widths[widths > 0] / (2 * widths.sum())
        mean = (sizes @ shares).sum()
        variance, third = (((sizes - mean) ** power @ shares).sum() for power in (2, 3))
        number, noise = numbers[is_many[:, at], at], 0.0
        if variance > (1e-9 * mean) ** 2:
            shape = 4 * number / max(third**2 / variance**3, 1e-6)
            noise = (
                np.copysign(1, third)
                * (rng.gamma(shape) - shape)
                * np.sqrt(variance / shape / number)
            )
        totals[is_many[:, at], at] = number * np.clip(mean + noise, sizes.min(), sizes.max())
    return totals
