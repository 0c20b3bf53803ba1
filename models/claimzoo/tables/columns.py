"""The one door for a user's table: read its columns, and say exactly what is wrong with them."""

import os
import sys
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from claimzoo.errors import DataError, suggest
from claimzoo.numerics.arrays import Array
from claimzoo.tables.canonical import canonical, from_arrow, from_polars
from claimzoo.tables.limits import MAX_ROWS
from claimzoo.tables.triangles import from_triangle

_ROWS_NAMED = 5
_TOO_MANY_FOR_CHANCE = 5


def is_dask_frame(table: Any) -> bool:
    """Return whether this is a Dask frame, without importing Dask."""
    return isinstance(table, getattr(sys.modules.get("dask.dataframe"), "DataFrame", ()))


def as_frame(table: Any) -> pd.DataFrame:
    """Return a pandas, Polars, Arrow or chainladder table as a pandas frame with rows, or raise."""
    if type(table).__module__.startswith("polars") and type(table).__name__ == "DataFrame":
        table = from_polars(table)
    elif isinstance(table, pa.Table):
        table = from_arrow(table)
    elif isinstance(table, getattr(sys.modules.get("chainladder"), "Triangle", ())):
        table = from_triangle(table)
    if is_dask_frame(table):
        raise TypeError(
            "Only fit and predict of Credibility and PurePremium take a Dask frame. Pass rows that "
            "are in memory, such as table.sample(frac=0.01).compute()."
        )
    if not isinstance(table, pd.DataFrame):
        kind = type(table).__name__
        remedy = " Read the file with claimzoo.read_table." * isinstance(table, str | os.PathLike)
        remedy += " Call .collect() first." * (kind == "LazyFrame")
        raise TypeError(f"Expected a pandas or Polars DataFrame, not {kind}.{remedy}")
    if len(table) == 0:
        raise DataError("The table has no rows.")
    if len(table) > MAX_ROWS:
        raise DataError(f"The table has {len(table):,} rows; the limit is {MAX_ROWS:,}.")
    return table


def column(frame: pd.DataFrame, name: str) -> pd.Series:
    """Return a column, or the index level of that name, in its canonical form."""
    if name in frame.columns:
        found = frame[name]
        if isinstance(found, pd.DataFrame):
            raise DataError(f"The table has {found.shape[1]} columns named {name!r}. Keep one.")
        return canonical(found)
    if name in frame.index.names:
        return canonical(frame.index.get_level_values(name).to_series(index=frame.index))
    raise DataError(f"The table has no column {name!r}. {suggest(name, frame.columns)}")


def select(frame: pd.DataFrame, names: Iterable[str]) -> pd.DataFrame:
    """Return a private copy of the named columns, on the same index."""
    columns = {name: column(frame, name).array for name in names}
    return pd.DataFrame(columns, index=frame.index, copy=True)


def name_rows(values: pd.Series, chosen: Array) -> str:
    """Describe the first chosen rows by index label and value: 'rows 3 (1.7), 8 (-1)'."""
    picked = values[np.asarray(chosen)]
    shown = [
        f"{label}" if pd.isna(value) else f"{label} ({value})"
        for label, value in picked.iloc[:_ROWS_NAMED].items()
    ]
    more = f" and {len(picked) - _ROWS_NAMED:,} more" if len(picked) > _ROWS_NAMED else ""
    return f"row{'s' * (len(picked) > 1)} {', '.join(shown)}{more}"


def refuse_rows(values: pd.Series, faulty: Array, fault: str, remedy: str) -> None:
    """Raise a DataError that names the column, the rows and the remedy, if any row is faulty."""
    if np.any(faulty):
        raise DataError(f"Column {values.name!r} {fault} in {name_rows(values, faulty)}. {remedy}")


def numbers(values: pd.Series) -> Array:
    """Return a column as finite floats, with NaN for blanks."""
    if values.dtype.kind in "mMc" or isinstance(values.dtype, pd.PeriodDtype):
        raise DataError(f"Column {values.name!r} holds {values.dtype}, and must hold numbers.")
    parsed = values
    if not pd.api.types.is_numeric_dtype(values):
        parsed = pd.to_numeric(values.astype(object), errors="coerce")
        unreadable = parsed.isna() & values.notna()
        refuse_rows(values, unreadable, "is not a number", "Correct it, or leave it blank.")
    blanks: dict[str, Any] = {} if isinstance(parsed.dtype, np.dtype) else {"na_value": np.nan}
    result = parsed.to_numpy(dtype=np.float64, copy=True, **blanks)
    refuse_rows(values, np.isinf(result), "is infinite", "Correct it, or leave it blank.")
    return result


def is_dates(values: pd.Series) -> bool:
    """Return whether a column holds dates or periods."""
    return values.dtype.kind == "M" or isinstance(values.dtype, pd.PeriodDtype)


def days(values: pd.Series) -> Array:
    """Return a column that held dates in the fit as days from 1970; a period's are its start's."""
    if not is_dates(values):
        raise DataError(f"Column {values.name!r} held dates in the fit, and must hold dates.")
    values = values.dt.start_time if values.dtype.kind != "M" else values.dt.tz_localize(None)
    return ((values - pd.Timestamp(0)) / pd.Timedelta(days=1)).to_numpy()


def counts(values: pd.Series) -> Array:
    """Return a column of whole numbers of claims as floats, with NaN for blanks."""
    result = numbers(values)
    whole = np.round(result)
    remedy = "Counts are whole numbers from 0. For a rate, give its count and name the exposure."
    refuse_rows(values, (result < 0) | (np.abs(result - whole) > 1e-9), "is not a count", remedy)
    return whole


def volumes(values: pd.Series, needed: Array) -> Array:
    """Return exposures or weights: never negative, and present in the rows that need them."""
    result = numbers(values)
    refuse_rows(values, result < 0, "is negative", "Correct it, or remove the row.")
    refuse_rows(values, np.isnan(result) & needed, "is blank", "Fill it in, or remove the row.")
    return result


def repeats_rows_of(table: pd.DataFrame, new: pd.DataFrame) -> Array:
    """Return which new rows are rows of the table.

    Unrelated tables share index labels, and a few rows by chance. So rows count if nearly all
    those with a shared label are the same, or if the table's rows are distinctive and every new
    one is among them.
    """
    both = [select(each, table.columns) for each in (table, new)]
    own, other = (_row_hashes(each, index=False) for each in both)
    are_distinctive = own.nunique() > 0.9 * len(own)
    if are_distinctive and len(other) >= _TOO_MANY_FOR_CHANCE and other.isin(own).all():
        return np.ones(len(new), dtype=bool)
    own, other = (_row_hashes(each, index=True) for each in both)
    same = other.isin(own).to_numpy()
    return same & (same.sum() > 0.9 * new.index.isin(table.index).sum())


def _row_hashes(table: pd.DataFrame, index: bool) -> pd.Series:
    """Return a number for each row, in which 2, 2.0 and a category 2 are the same."""
    stored = {name: getattr(values.dtype, "categories", values) for name, values in table.items()}
    floats = {name: float for name, values in stored.items() if values.dtype.kind in "biuf"}
    return pd.util.hash_pandas_object(table.astype(floats), index=index)
