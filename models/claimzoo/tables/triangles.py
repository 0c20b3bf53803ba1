"""A chainladder Triangle as a long table."""

from typing import Any

import numpy as np
import pandas as pd

from claimzoo.errors import DataError

# The key in a frame's attrs which says that it came from a Triangle, and so is cumulative.
FROM_TRIANGLE = "claimzoo_from_triangle"


def from_triangle(triangle: Any) -> pd.DataFrame:
    """Return a row per known cell: its index, ``origin``, ``development`` and cumulative values."""
    if triangle.is_pattern or triangle.is_ultimate:
        raise DataError("This Triangle holds factors or projections. Pass the losses themselves.")
    triangle = triangle.val_to_dev()
    if triangle.is_cumulative is False:
        triangle = triangle.incr_to_cum()
    values = np.moveaxis(triangle.set_backend("numpy").values, 1, -1)
    key, origin, age = np.nonzero(~np.isnan(values).all(axis=-1))
    cells = triangle.index.iloc[key].reset_index(drop=True)
    cells["origin"] = triangle.origin[origin]
    cells["development"] = np.asarray(triangle.development)[age]
    cells[[str(name) for name in triangle.columns]] = values[key, origin, age]
    cells.attrs[FROM_TRIANGLE] = True
    return cells
