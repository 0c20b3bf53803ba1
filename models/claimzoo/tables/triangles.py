"""A chainladder Triangle as a long table."""

from typing import Any

import numpy as np
import pandas as pd

from claimzoo.errors import DataError
from claimzoo.numerics.arrays import Array

# The key in a frame's attrs which says that it came from a Triangle, and so is cumulative.
FROM_TRIANGLE = "claimzoo_from_triangle"


def from_triangle(triangle: Any) -> pd.DataFrame:
    """Return a row per known cell: its index, ``origin``, ``development`` and cumulative values."""
    if triangle.is_pattern or triangle.is_ultimate:
        raise DataError("This Triangle holds factors or projections. Pass the losses themselves.")
    triangle = triangle.val_to_dev()
    if triangle.is_cumulative is False:
        triangle = triangle.incr_to_cum()
    values = np.moveaxis(_with_leading_zeros(triangle), 1, -1)
    key, origin, age = np.nonzero(~np.isnan(values).all(axis=-1))
    cells = triangle.index.iloc[key].reset_index(drop=True)
    cells["origin"] = triangle.origin[origin]
    cells["development"] = np.asarray(triangle.development)[age]
    cells[[str(name) for name in triangle.columns]] = values[key, origin, age]
    cells.attrs[FROM_TRIANGLE] = True
    return cells


def _with_leading_zeros(triangle: Any) -> Array:
    """Return the values, with zeros for the blanks that open an origin once records have begun.

    chainladder stores a zero as a blank. Left so, a year with nothing paid would get no reserve.
    """
    values = triangle.set_backend("numpy").values
    dates = triangle.valuation.to_numpy().reshape(values.shape[2:], order="F")
    latest, is_known = np.datetime64(triangle.valuation_date), ~np.isnan(values)
    first = np.where(is_known, dates, latest).min(axis=(2, 3), keepdims=True)
    is_leading = ~np.logical_or.accumulate(is_known, axis=-1)
    return np.where(is_leading & (dates >= first) & (dates <= latest), 0.0, values)
