"""Find rows that are equal, so that their work is done once."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from claimzoo.numerics.arrays import Array


def cell_codes(columns: Iterable[Array], rows: int) -> Array:
    """Return a code per row, equal for equal rows and numbered in order of first appearance."""
    codes, span = np.zeros(rows, dtype=np.int64), 1
    for values in columns:
        if isinstance(values, pd.Categorical):
            levels, size = values.codes.astype(np.int64) + 1, len(values.categories) + 1
        else:
            levels, distinct = pd.factorize(values, use_na_sentinel=False)
            size = len(distinct)
        codes, span = codes * size + levels, span * size
        if span > 2**31:  # renumber before the next column could overflow
            codes, cells = pd.factorize(codes)
            if (span := len(cells)) == rows:
                break
    return pd.factorize(codes)[0]


def first_rows(codes: Array) -> Array:
    """Return the position of each cell's first row, for codes from `cell_codes`."""
    return np.flatnonzero(np.diff(np.maximum.accumulate(codes), prepend=-1))


def cell_medians(values: Array, codes: Array) -> Array:
    """Return for each row the median of its cell's values that are not NaN, or else NaN."""
    ordered, sizes = values[np.lexsort((values, codes))], np.bincount(codes)
    start = (sizes.cumsum() - sizes)[codes]
    last = np.maximum(np.bincount(codes, ~np.isnan(values)).astype(int) - 1, 0)[codes]
    return (ordered[start + last // 2] + ordered[start + (last + 1) // 2]) / 2
