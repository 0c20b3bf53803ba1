"""A sparse Cholesky factor and its derivative, for a pattern that is known in advance.

Which entries of the factor are not zero depends only on which of the matrix's are not (Davis,
2006). So every update is listed once, and a factorisation is then one pass along that list. SciPy
has neither the factor nor its derivative, and NUTS needs both inside a C callback. The lower
triangle is stored by columns, each with its diagonal first.

Only the first `eliminated` columns are factorised, which leaves the Schur complement in the others.
The kernels take plain vectors, or the `lanes` of several matrices with one pattern.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from claimzoo.numerics.arrays import Array, Positions, Vector, positions
from claimzoo.numerics.jit import kernel

MAX_UPDATES = 100_000_000
_ONE = np.uint64(1)  # keeps positions unsigned, so that Numba does not test them for a sign


class Pattern(NamedTuple):
    """Where the factor is not zero."""

    bounds: Positions  # of the columns
    row: Positions
    updated: Positions  # the entry that each pair below a diagonal changes, in the order of work
    eliminated: int


def elimination_order(rows: sparse.csr_array) -> Array:
    """Return a new position for each column, under which ``rows.T @ rows`` fills in little."""
    links = _links(rows)
    dominant = sparse.csc_array(sparse.diags_array(links.sum(axis=0) + 1.0) - links / 2)
    return splu(dominant, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True}).perm_c


def analyse(rows: sparse.csr_array, eliminated: int) -> tuple[Pattern, Array]:
    """Return the factor's pattern for ``rows.T @ rows``, and where each row's pairs add to it."""
    lower = sparse.csc_array(sparse.tril(_links(rows), -1))
    below = [set(each.tolist()) for each in np.split(lower.indices, lower.indptr[1:-1])]
    columns, updates = [], 0
    for column, members in enumerate(below):
        ordered = sorted(members)
        if ordered and column < eliminated:
            # The first member passes the fill on when its own turn comes, if it ever does.
            for place in range(1 if ordered[0] < eliminated else len(ordered)):
                below[ordered[place]].update(ordered[place + 1 :])
        columns.append([column, *ordered])
        updates += len(ordered) * (len(ordered) + 1) // 2 * (column < eliminated)
        if updates > MAX_UPDATES:
            raise ValueError(
                "This model has too many periods and segments together for NUTS. Use longer "
                "periods, let fewer tiers walk, or use method='elastic_net'."
            )
    bounds = positions(np.cumsum([0, *map(len, columns)]))
    row = positions(np.concatenate(columns))
    updated = _pair_entries(bounds, row, bounds[: eliminated + 1], row, 1)
    pattern = Pattern(bounds, row, updated, eliminated)
    return pattern, _pair_entries(bounds, row, positions(rows.indptr), positions(rows.indices), 0)


def _links(rows: sparse.csr_array) -> sparse.csr_array:
    ones = sparse.csr_array((np.ones(rows.nnz), rows.indices, rows.indptr), rows.shape)
    return (ones.T @ ones).sign()


@kernel
def _pair_entries(
    bounds: Positions, row: Positions, sets: Positions, members: Positions, skipped: int
) -> Array:
    """Return the factor's entry for each pair within each sorted set, less its first few."""
    total = 0
    for each in range(sets.size - 1):
        size = sets[each + 1] - skipped - sets[each]
        total += size * (size + 1) // 2
    entries, count = np.empty(total, np.uint32), 0
    for each in range(sets.size - 1):
        for b in range(sets[each] + skipped, sets[each + 1]):
            at = np.int64(bounds[members[b]])
            for a in range(b, sets[each + 1]):
                while row[at] != members[a]:
                    at += 1
                entries[count] = at
                count += 1
    return entries


@kernel
def factorise(pattern: Pattern, entries: Vector) -> None:
    """Overwrite a matrix with its factor."""
    bounds, updated, pair = pattern.bounds, pattern.updated, np.uint64(0)
    for column in range(pattern.eliminated):
        top, end = np.uint64(bounds[column]), np.uint64(bounds[column + 1])
        entries[top] = math.sqrt(entries[top])
        inverse = 1 / entries[top]
        for a in range(top + _ONE, end):
            entries[a] *= inverse
        for b in range(top + _ONE, end):
            held = entries[b]
            for a in range(b, end):
                entries[updated[pair]] -= entries[a] * held
                pair += _ONE


@kernel
def pull_back(pattern: Pattern, factor: Vector, slopes: Vector) -> None:
    """Overwrite derivatives in the factor's entries with those in the matrix's."""
    bounds, updated, done = pattern.bounds, pattern.updated, np.uint64(pattern.updated.size)
    for column in range(pattern.eliminated - 1, -1, -1):
        top, end = np.uint64(bounds[column]), np.uint64(bounds[column + 1])
        done -= ((end - top) * (end - top - _ONE)) >> _ONE
        pair, inverse, diagonal = done, 1 / factor[top], slopes[top]
        for b in range(top + _ONE, end):
            held, total = factor[b], 0.0
            for a in range(b, end):
                slope = slopes[updated[pair]]
                slopes[a] -= slope * held
                total += slope * factor[a]
                pair += _ONE
            slopes[b] = (slopes[b] - total) * inverse
            diagonal -= slopes[b] * held
        slopes[top] = 0.5 * diagonal * inverse


@kernel
def solve_lower(pattern: Pattern, factor: Vector, vector: Vector) -> None:
    """Overwrite a vector with the factor's inverse times it."""
    bounds, row = pattern.bounds, pattern.row
    for column in range(pattern.eliminated):
        top = np.uint64(bounds[column])
        held = vector[column] / factor[top]
        vector[column] = held
        for a in range(top + _ONE, np.uint64(bounds[column + 1])):
            vector[row[a]] -= factor[a] * held


@kernel
def solve_upper(pattern: Pattern, factor: Vector, vector: Vector) -> None:
    """Overwrite a vector with the transposed factor's inverse times it."""
    bounds, row = pattern.bounds, pattern.row
    for column in range(pattern.eliminated - 1, -1, -1):
        top, total = np.uint64(bounds[column]), vector[column]
        for a in range(top + _ONE, np.uint64(bounds[column + 1])):
            total -= factor[a] * vector[row[a]]
        vector[column] = total / factor[top]
