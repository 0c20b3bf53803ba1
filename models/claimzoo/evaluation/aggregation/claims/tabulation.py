"""Tabulate the payment on one claim, when it may come from any of many different rows.

A row's loss is a common distribution times its own scale, so one fine table of that distribution
serves every row. Rows with nearly the same scale and deductible are merged into a cell at their
mean, which leaves an error of second order. Limits need no merging: they only say what share of a
cell's rows still pays at each amount.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from claimzoo.evaluation.aggregation.claims.policies import Policies
from claimzoo.inference.severity import ClaimSizes
from claimzoo.numerics.arrays import Array, Integers, Matrix, Vector, floats, integers
from claimzoo.numerics.jit import kernel
from claimzoo.tables.cells import cell_codes

# Steps on the log scale.
_FINE, _COARSE, _TABLE, _CELL = 0.02, 0.12, 0.01, 0.12
_MOST_KNOTS = 500
_COMMON_AMOUNTS = 40
_CELLS = 200
# Losses of exactly `above` are counted, and rounding must not push it past them.
NUDGE = 1 - 1e-10


class Cells(NamedTuple):
    """Merged rows: their mean terms, and their share of all claims that is covered at each knot."""

    scale: Array
    deductible: Array
    above: Array
    cover: Array  # (cells, knots); the last column is what has no limit


def knots_for(
    policies: Policies, sizes: tuple[float, float, float], edges: Sequence[float]
) -> Array:
    """Return knots for claims of a small, a rare and an unheard-of size, and a treaty's edges."""
    limits, top = policies.limit[policies.limit > 0], policies.limit.max()
    stated = np.r_[limits, edges][np.isfinite(np.r_[limits, edges])]
    top = max(sizes[2], stated.max(initial=0)) if np.isinf(top) else top
    high = min(max(sizes[1], np.r_[edges, 0.0][np.isfinite(np.r_[edges, 0.0])].max()), top)
    low = min(sizes[0], high / 10)
    counts = np.log([1e3, high / low, top / high]) / [_COARSE, _FINE, _COARSE]
    ends, even = [low / 1e3, low, high, top], []
    for at, count in enumerate(np.clip(counts, [1, 200, 1], [100, _MOST_KNOTS, 120])):
        even.append(np.geomspace(ends[at], ends[at + 1], int(count), endpoint=False))
    # The chance of paying more jumps at a limit, and bends where the counted losses begin.
    special = [np.asarray(edges, dtype=float), np.sort(limits)[-_COMMON_AMOUNTS:]]
    for amounts in (limits, policies.above * policies.growth - policies.deductible):
        values, times = np.unique(amounts, return_counts=True)
        special.append(values[np.argsort(-times, kind="stable")[:_COMMON_AMOUNTS]])
    knots = np.unique(np.concatenate([*even, *special]))
    knots = np.r_[knots[(knots > 0) & (knots < top)], top]
    return np.r_[0.0, knots[np.r_[np.diff(np.log(knots)) > 1e-6, True]]]


class Tabulator:
    """The rows' terms, laid against the knots."""

    def __init__(self, policies: Policies, knots: Array) -> None:
        self.knots, self.is_truncated = floats(knots), bool(np.isfinite(policies.above).any())
        above = np.maximum(policies.above, 0) * policies.growth
        self.terms = floats([policies.deductible, above])
        self.kind = cell_codes(self.terms, len(above))
        if self.kind.max() >= _COMMON_AMOUNTS:
            self.kind = cell_codes(np.log(self.terms + 1e-300) // _CELL, len(above))
        self.kinds = int(self.kind.max()) + 1
        place = np.interp(policies.limit, knots, np.arange(len(knots)))
        self.reach = floats(np.where(np.isinf(policies.limit), len(knots), place))

    def cells(self, shares: Array, scale: Array) -> Cells:
        """Merge rows, given each one's share of the claims and its scale."""
        logs = np.log(scale)
        low, high = logs.min(), logs.max()
        step = np.clip((high - low) * self.kinds / _CELLS, 1e-3, _CELL)
        keys = integers((logs - low) * (1 / step)) * self.kinds + self.kind
        sums, cover = _merge(
            keys, floats(shares), floats(scale), self.terms, self.reach, len(self.knots)
        )
        scale, deductible, above = (sums[:, 1:] / sums[:, :1]).T
        return Cells(scale, deductible, above, cover)

    def integrals(
        self, part: ClaimSizes, groups: Sequence[tuple[Cells, Array, Array]]
    ) -> tuple[Array, Array]:
        """Return scenarios' expected payments between the knots, and their moments beyond.

        A group is some cells, and for each of its scenarios a factor on their scales and one on
        the amount from which losses are counted. `part` is one draw's loss at a scale of one.
        """
        knots, starts = self.knots, np.cumsum([0, *(len(shift) for _, shift, _ in groups)])
        out, rest = np.zeros((starts[-1], len(knots) - 1)), np.zeros((starts[-1], 2))
        entries = []
        for (cells, shift, lift), start in zip(groups, starts, strict=False):
            scenario = start + np.arange(len(shift))[:, None]
            each = shift[:, None] * cells.scale, lift[:, None] * cells.above, cells.deductible
            entries.append(
                np.reshape(np.broadcast_arrays(*each, cells.cover[:, -1], scenario), (5, -1))
            )
        scale, above, deductible, unlimited, scenario = np.hstack(entries)
        if not scale.size:
            return out, rest
        floor = NUDGE * above / scale if self.is_truncated else np.full(len(scale), -np.inf)
        reported = np.ones(len(scale))
        if self.is_truncated:
            reported = np.maximum(part.sf(floor, inclusive=True)[0], 1e-300)
        top = (knots[-1] + deductible) / scale
        table = _table(part, knots[1] / scale.max(), max(top.max(), floor.max()))
        terms, done = floats([scale, above, scale / reported]), 0
        for (cells, shift, _), start in zip(groups, starts, strict=False):
            own = terms[:, done : (done := done + len(shift) * len(cells.scale))]
            some = out[start : start + len(shift)]
            _add_cells(knots, table, floats(cells.deductible), cells.cover, floats(own), some)
        if (at := np.flatnonzero(unlimited)).size:
            for power, moment in enumerate((part.layer, part.layer_square)):
                beyond = np.maximum(moment(top[at], np.inf, floor[at])[0], 0)
                beyond *= unlimited[at] * scale[at] ** (power + 1)
                rest[:, power] = np.bincount(scenario[at].astype(int), beyond, len(rest))
        return out, rest


def _table(part: ClaimSizes, low: float, high: float) -> Array:
    """Return steps of the survival function: the end, the integral beyond, the value and slope."""
    steps = np.arange(int(np.log(high / low) / _TABLE) + 3)
    edges = np.r_[0.0, low * np.exp(_TABLE * steps)]
    chances, widths = part.sf(edges)[0], np.diff(edges)
    integrals = np.maximum(part.layers(edges, 0.0)[0], 0) * part.sf(0.0, inclusive=True).item()
    mean = integrals / widths
    drop = np.maximum(np.minimum(chances[:-1] - mean, mean - chances[1:]), 0)
    beyond = np.r_[integrals[:0:-1].cumsum()[::-1], 0.0]
    if np.isnan(beyond).any():
        raise FloatingPointError("Some draws of the claim size overflow. Give a limit.")
    return floats(np.c_[edges[1:], beyond, mean - drop, drop / widths])


@kernel
def _merge(
    keys: Integers, shares: Vector, scale: Vector, terms: Matrix, reach: Vector, knots: int
) -> tuple[Array, Array]:
    cell, size = np.full(keys.max() + 1, -1), 0
    for row in range(keys.size):
        if shares[row] > 0 and cell[keys[row]] < 0:
            cell[keys[row]] = size
            size += 1
    sums, cover = np.zeros((size, 4)), np.zeros((size, knots))
    for row in range(keys.size):
        share = shares[row]
        if share > 0:
            at, whole = cell[keys[row]], int(reach[row])
            sums[at, 0] += share
            sums[at, 1] += share * scale[row]
            sums[at, 2] += share * terms[0, row]
            sums[at, 3] += share * terms[1, row]
            part = reach[row] - whole
            if whole:
                cover[at, whole - 1] += share * (1 - part)
            if part:
                cover[at, whole] += share * part
    for at in range(size):
        for knot in range(knots - 2, -1, -1):
            cover[at, knot] += cover[at, knot + 1]
    return sums, cover


@kernel
def _add_cells(
    knots: Vector, table: Matrix, deductible: Vector, cover: Matrix, terms: Matrix, out: Matrix
) -> None:
    logs, last = np.empty(knots.size), len(table) - 1
    for cell in range(len(cover)):
        size = 1
        while size < knots.size and cover[cell, size - 1] > 0:
            size += 1
        for knot in range(size):
            logs[knot] = np.log(knots[knot] + deductible[cell] + 1e-300) / _TABLE
        for scenario in range(len(out)):
            scale, above, factor = terms[:, scenario * len(cover) + cell]
            shift, inverse = 1 - np.log(scale * table[0, 0]) / _TABLE, 1 / scale
            log_above, before, certain_before = np.log(above + 1e-300) / _TABLE, 0.0, 0.0
            for knot in range(size):
                loss = knots[knot] + deductible[cell]
                at = min(int(max(max(logs[knot], log_above) + shift, 0.0)), last)
                left = table[at, 0] - max(loss, above) * inverse
                beyond = table[at, 1] + left * (table[at, 2] + left * table[at, 3])
                certain = min(loss, above)
                if knot:
                    paid = certain - certain_before + factor * (before - beyond)
                    out[scenario, knot - 1] += cover[cell, knot - 1] * paid
                before, certain_before = beyond, certain
