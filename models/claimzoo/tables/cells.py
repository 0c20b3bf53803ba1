"""Find rows that are equal, so that their work is done once."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from claimzoo.numerics.arrays import Array


def cell_codes(columns: Iterable[Array], rows: int) -> Array:
    """Return a code per row, equal for equal rows and numbered in order of first appearance."""
    codes = np.zeros(rows, dtype=np.int64)
    for values in columns:
        levels, distinct = pd.factorize(values, use_na_sentinel=False)
        codes, cells = pd.factorize(codes * len(distinct) + levels)
        if len(cells) == rows:
            break
    return codes


def first_rows(codes: Array) -> Array:
    """Return the position of each cell's first row, for codes from `cell_codes`."""
    return np.flatnonzero(np.diff(np.maximum.accumulate(codes), prepend=-1))
