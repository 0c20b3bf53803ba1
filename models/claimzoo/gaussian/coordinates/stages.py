"""Split a sparse system into many small ones of one shape, and the one that ties them together.

Given the coefficients that they share, the series of a book are independent. So each series' own
coefficients are eliminated first, eight series at a time, and their Schur complements are added to
the system of the shared ones. That is the same factorisation in another order (Duff and Reid,
1983). Where the series are too few or too unlike, everything counts as shared.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from claimzoo.gaussian.coordinates import cholesky
from claimzoo.numerics.arrays import Array, Positions, positions
from claimzoo.numerics.lanes import LANES

_LEAST_SERIES, _MOST_ROLES = 4, 200
# What it costs to move a number between the stages, in updates of the factor.
_MOVE = 1.5


class Stage(NamedTuple):
    """Equations by rows, in their own numbering, and where their numbers come from.

    The last three have an element for each system, in lanes. One past the end stands for none.
    """

    bounds: Positions
    column: Positions
    pattern: cholesky.Pattern
    pairs: Positions  # where each pair of an equation's entries adds to the factor
    equation: Positions
    entry: Positions
    coefficient: Positions


class Stages(NamedTuple):
    """The two stages, and where each series' leftover coefficients and factor are in the second."""

    series: Stage
    shared: Stage
    vector_link: Positions
    factor_link: Positions


def split(rows: sparse.csr_array, series: Array, role: Array) -> Stages:
    """Return the quicker arrangement of these equations.

    Parameters
    ----------
    rows : sparse array
        Its pattern is that of the equations. None may hold the own coefficients of two series.
    series, role : ndarray
        For each coefficient: its series or -1, and a code that its counterparts in other series,
        or in their parents, have too.
    """
    entries = pd.DataFrame(dict(zip(("equation", "coefficient"), rows.tocoo().coords, strict=True)))
    entries = entries.astype(int).assign(entry=np.arange(rows.nnz))
    owner = np.full(rows.shape[0], -1)
    np.maximum.at(owner, entries["equation"], series[entries["coefficient"]])
    if series.max() + 1 < _LEAST_SERIES or role.max() >= _MOST_ROLES:
        return _all_shared(entries, rows.shape)
    whole = _all_shared(entries, rows.shape)
    entries["series"], entries["role"] = owner[entries["equation"]], role[entries["coefficient"]]
    entries["is_own"] = series[entries["coefficient"]] >= 0
    first = _of_series(entries[entries["series"] >= 0], rows.shape, rows.nnz, _cost(whole))
    if first is None:
        return whole
    parted = _joined(first, entries[entries["series"] < 0], series < 0)
    return min(whole, parted, key=_cost)


def _cost(stages: Stages) -> float:
    total = _MOVE * (stages.vector_link.size + stages.factor_link.size)
    for stage in stages[:2]:
        width = LANES if stage is stages.series else 1
        batches = stage.entry.size / max(stage.column.size, 1) / width
        total += batches * (stage.pattern.updated.size + stage.pairs.size) * (1 + (width > 1))
        total += _MOVE * (stage.entry.size + stage.equation.size)
    return total


def _all_shared(entries: pd.DataFrame, shape: tuple[int, int]) -> Stages:
    none, zero = positions([]), positions([0])
    first = Stage(zero, none, cholesky.Pattern(zero, none, none, 0), none, none, none, none)
    return _joined(first, entries, np.ones(shape[1], dtype=bool))


def _of_series(
    entries: pd.DataFrame, shape: tuple[int, int], size: int, budget: float
) -> Stage | None:
    """Return the series' equations on one pattern; None if filling them out exceeds the budget."""
    role, count = entries["role"].to_numpy(), entries["series"].max() + 1
    # Equations are counterparts if they hold the same roles, and come in the same turn.
    tags = np.random.default_rng(0).integers(2**40, size=role.max() + 1)[role] * entries["is_own"]
    each = entries.assign(tag=tags).groupby("equation").agg({"tag": "sum", "series": "first"})
    each["turn"] = each.groupby(["tag", "series"]).cumcount()
    each["local"] = each.groupby(["tag", "turn"]).ngroup()
    local = each["local"].loc[entries["equation"]].to_numpy()
    own_roles = np.unique(role[entries["is_own"]])
    order = _order(_pattern(local, role))
    order = order[np.isin(order, role)]
    order = order[np.argsort(~np.isin(order, own_roles), kind="stable")]
    column = _inverse(order, role.max() + 1)[role]
    rows = _pattern(local, column)
    if _MOVE * rows.nnz * count > budget:
        return None

    def in_lanes(series: Array, place: Array, values: Array, width: int, none: int) -> Array:
        table = np.full((count, width), none)
        table[series, place] = values
        # Spare lanes repeat the last series, so that they too can be factorised.
        table = table[np.minimum(np.arange(-(-count // LANES) * LANES), count - 1)]
        return positions(table.reshape(-1, LANES, width).transpose(0, 2, 1).ravel())

    series, place = entries["series"], _places(rows, local, column)
    return Stage(
        positions(rows.indptr),
        positions(rows.indices),
        *cholesky.analyse(rows, len(own_roles)),
        in_lanes(each["series"], each["local"], each.index, rows.shape[0], shape[0]),
        in_lanes(series, place, entries["entry"], rows.nnz, size),
        in_lanes(series, column, entries["coefficient"], rows.shape[1], shape[1]),
    )


def _joined(first: Stage, entries: pd.DataFrame, is_shared: Array) -> Stages:
    """Return both stages, given the first and the entries of the equations that it leaves."""
    size, pattern = int(is_shared.sum()), first.pattern
    number = _inverse(np.flatnonzero(is_shared), len(is_shared) + 1)
    equation, row = np.unique(entries["equation"], return_inverse=True)
    column, own = number[entries["coefficient"]], pattern.eliminated
    width = len(pattern.bounds) - 1
    lanes = first.coefficient.reshape(-1, max(width, 1), LANES)
    left = number[lanes[:, own:]]
    if lanes.size:
        left[-1, :, 1:][:, np.diff(lanes[-1, 0].astype(int)) == 0] = size
    # The entries of the Schur complements, each as an equation in its row and its column.
    below = pattern.row[pattern.bounds[own] :].astype(int) - own
    beside = np.repeat(np.arange(width - own), np.diff(pattern.bounds[own:]))
    ends = np.array([left[:, below].ravel(), left[:, beside].ravel()])
    is_real = ends.max(axis=0) < size
    ties = np.unique(ends[:, is_real], axis=1)
    tie_rows = len(equation) + np.tile(np.arange(ties.shape[1]), 2)
    every_row, every_column = np.r_[row, tie_rows], np.r_[column, ties.ravel()]
    order = _order(_pattern(every_row, every_column))
    place = _inverse(order, size + 1)
    rows = _pattern(every_row, place[every_column])
    factor, pairs = cholesky.analyse(rows, size)
    rows = rows[: len(equation)]
    lengths = np.diff(rows.indptr)
    entry = np.empty(rows.nnz, dtype=np.uint32)
    entry[_places(rows, row, place[column])] = entries["entry"]
    second = Stage(
        positions(rows.indptr),
        positions(rows.indices),
        factor,
        pairs[: (lengths * (lengths + 1) // 2).sum()],
        positions(equation),
        entry,
        positions(np.flatnonzero(is_shared)[order]),
    )
    by_column = sparse.csr_array((np.ones(len(factor.row)), factor.row, factor.bounds))
    link = np.full(len(is_real), len(factor.row))
    link[is_real] = _places(by_column, *np.sort(place[ends[:, is_real]], axis=0))
    return Stages(first, second, positions(place[left].ravel()), positions(link))


def _pattern(row: Array, column: Array) -> sparse.csr_array:
    return sparse.csr_array((np.ones(len(row)), (row, column)))


def _order(rows: sparse.csr_array) -> Array:
    return np.argsort(cholesky.elimination_order(rows))


def _inverse(members: Array, size: int) -> Array:
    """Return each number's place among the members, or one past the last."""
    place = np.full(size, len(members))
    place[members] = np.arange(len(members))
    return place


def _places(rows: sparse.csr_array, row: Array, column: Array) -> Array:
    """Return where these entries are in a pattern."""
    stored = rows.tocoo().coords
    keys = stored[0].astype(np.int64) * rows.shape[1] + stored[1]
    return np.searchsorted(keys, row * rows.shape[1] + column)
