"""The two passes over the observations that a Laplace approximation needs.

An observation has only a few effects, so X'WX is a sum of small weighted cross-tabulations, one for
each pair of terms, and the variances of the predictors are look-ups in the same tables of the
covariance (Wood, Li, Shaddick and Augustin, 2017). Taking one pair at a time keeps its table in the
processor's cache.

A table has a row for every coefficient, and a column for all but those of the largest group. The
`shift` of an entry is how far its columns lie before its rows, or -1 if it has no columns.
"""

from typing import NamedTuple

import numpy as np

from claimzoo.numerics.arrays import Array, Integers, Matrix, Vector
from claimzoo.numerics.jit import kernel, summing

_CHUNK = 16_384


class Entries(NamedTuple):
    """A sparse design by ``(entry, observation)``: a coefficient's place, and its multiplier."""

    places: Array
    values: Matrix


@kernel
def add_cross_products(
    entries: Entries,
    shift: Integers,
    design: Matrix,
    pattern: Integers,
    weight: Vector,
    out: Matrix,
) -> None:
    """Add each product of an effect with a fixed column, and each of two effects once."""
    for start in range(0, weight.size, _CHUNK):
        some = slice(start, start + _CHUNK)
        patterns = pattern[some]
        for a in range(shift.size):
            rows, weighted = entries.places[a][some], weight[some] * entries.values[a][some]
            for i in range(rows.size):
                for j in range(design.shape[1]):
                    out[rows[i], j] += weighted[i] * design[patterns[i], j]
            for b in range(shift.size):
                if shift[b] >= 0 and (b <= a or shift[a] < 0):
                    columns, values = entries.places[b][some], entries.values[b][some]
                    back, share = np.uint64(shift[b]), 0.5 if a == b else 1.0
                    for i in range(rows.size):
                        out[rows[i], columns[i] - back] += share * weighted[i] * values[i]


@summing
def add_quadratic_forms(
    entries: Entries, shift: Integers, design: Matrix, pattern: Integers, table: Matrix, out: Vector
) -> None:
    """Add to each observation's variance the covariances of those same products."""
    for start in range(0, out.size, _CHUNK):
        some = slice(start, start + _CHUNK)
        patterns = pattern[some]
        for a in range(shift.size):
            rows, total = entries.places[a][some], np.zeros(patterns.size)
            for i in range(rows.size):
                for j in range(design.shape[1]):
                    total[i] += table[rows[i], j] * design[patterns[i], j]
            for b in range(shift.size):
                if shift[b] >= 0 and (b <= a or shift[a] < 0):
                    columns, values = entries.places[b][some], entries.values[b][some]
                    back, share = np.uint64(shift[b]), 0.5 if a == b else 1.0
                    for i in range(rows.size):
                        total[i] += share * values[i] * table[rows[i], columns[i] - back]
            variances, own = out[some], entries.values[a][some]
            for i in range(rows.size):
                variances[i] += 2 * own[i] * total[i]
