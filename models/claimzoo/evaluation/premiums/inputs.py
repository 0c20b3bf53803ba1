"""Read the losses, premiums and exposures that the evaluations share."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from claimzoo.errors import DataError
from claimzoo.numerics.arrays import Array
from claimzoo.tables import columns


def aligned(name: str, values: Any, actual: Any) -> pd.Series:
    """Return one value per row of `actual`. A frame from `predict` stands for its mean."""
    if isinstance(values, pd.DataFrame):
        values = columns.column(values, "mean")
    if np.ndim(values) != 1 or len(values) != len(actual) or len(values) == 0:
        raise DataError(f"{name} needs one value for each of {len(actual):,} rows.")
    are_labelled = isinstance(values, pd.Series) and isinstance(actual, pd.Series)
    if are_labelled and not values.index.equals(actual.index):
        raise DataError(f"{name} is not on the index of actual. Put the rows in one order.")
    return pd.Series(values, name=name)


def amounts(name: str, values: Any, actual: Any, allow_negative: bool = False) -> Array:
    """Return `aligned` numbers, with none blank."""
    column, every_row = aligned(name, values, actual), np.ones(len(actual), dtype=bool)
    if not allow_negative:
        return columns.volumes(column, every_row)
    columns.refuse_rows(column, column.isna(), "is blank", "Fill it in, or remove the row.")
    return columns.numbers(column)


def read(
    actual: Any, predicted: Any, exposure: Any, allow_negative: bool = False
) -> tuple[Array, dict[str, Array], Array]:
    """Return the losses, each model's premiums, and the exposures."""
    models = predicted if isinstance(predicted, Mapping) else {"predicted": predicted}
    if not models:
        raise DataError("predicted is an empty dict. Give it at least one model.")
    losses = amounts("actual", actual, actual, allow_negative)
    premiums = {str(k): amounts(str(k), each, actual, allow_negative) for k, each in models.items()}
    volume = np.ones(len(losses)) if exposure is None else amounts("exposure", exposure, actual)
    remedy = "Give the row its exposure, or remove it."
    idle, column = (volume == 0) & (losses != 0), aligned("actual", actual, actual)
    columns.refuse_rows(column, idle, "has a loss without exposure", remedy)
    for name, values in {"actual": losses, "exposure": volume, **premiums}.items():
        if not allow_negative and not values.any():
            raise DataError(f"{name} is zero in every row, so there are no shares to compare.")
    return losses, premiums, volume


def ranks(top: Array, bottom: Array) -> Array:
    """Rank rows by a ratio. Ratios that differ only by rounding error are tied."""
    ratio = np.divide(top, bottom, out=np.where(top > 0, np.inf, 0.0), where=bottom > 0)
    order = np.argsort(ratio)
    steps = ~np.isclose(ratio[order][1:], ratio[order][:-1], rtol=1e-11, atol=0)
    rank = np.empty(len(ratio), dtype=np.int64)
    rank[order] = np.r_[0, np.cumsum(steps)]
    return rank
