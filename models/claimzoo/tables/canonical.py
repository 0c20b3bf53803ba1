"""The one form of each kind of column, whichever of pandas, Arrow or Polars held it.

==========  ===========================================================================
Numbers     ``int64`` if stored whole and never blank, and otherwise ``float64``
Flags       ``bool``, or ``boolean`` with blanks
Text        ``str``. A mixture such as 17 and "A17", or any unknown object, becomes text.
Dates       ``datetime64``, with their time zone; periods, intervals and spans stay so
Categories  ``category``, in their own order, with the categories in one of these forms
==========  ===========================================================================
"""

import datetime
import decimal
import json
import numbers
import sys
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from claimzoo.numerics.arrays import Array

TEXT = pd.StringDtype(na_value=np.nan)
_EXACT_IN_FLOAT = 2**53


def canonical(values: pd.Series) -> pd.Series:
    """Return a column in its canonical form, without a copy if it has that form already."""
    stored = values.array
    array = _canonical(stored)
    if array is stored:
        return values
    return pd.Series(array, index=values.index, name=values.name, copy=False)


def from_arrow(table: pa.Table) -> pd.DataFrame:
    """Return an Arrow table in pandas, with the index and the types that pandas noted in it."""
    try:
        return table.to_pandas()
    except TypeError:  # pandas cannot parse its own note of an Arrow dictionary
        notes = table.schema.pandas_metadata
        for each in notes["columns"]:
            each["numpy_type"] = "object" if "<" in each["numpy_type"] else each["numpy_type"]
        return table.replace_schema_metadata({"pandas": json.dumps(notes)}).to_pandas()


def from_polars(table: Any) -> pd.DataFrame:
    """Return a Polars frame in pandas. Its Categorical, unlike its Enum, has no order to keep."""
    polars = sys.modules["polars"]
    return table.cast({polars.Categorical: polars.String}).to_pandas()


def categorical(codes: Any, levels: Any, ordered: bool) -> pd.Categorical:
    """Return the levels at these codes. Two levels may turn out to be one, as 17 and "17" do."""
    places, distinct = pd.factorize(levels)
    return pd.Categorical.from_codes(np.r_[places, -1][codes], distinct, ordered)


def _canonical(array: Any) -> Any:
    dtype = array.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return _of_categories(array)
    if isinstance(dtype, pd.ArrowDtype):
        return _of_arrow(pa.chunked_array(pa.array(array)))
    if isinstance(dtype, pd.StringDtype):
        return array if dtype == TEXT else array.astype(TEXT)
    if isinstance(dtype, pd.SparseDtype):
        return _canonical(pd.Series(array.to_dense()).array)
    if isinstance(dtype, pd.PeriodDtype | pd.IntervalDtype) or dtype.kind in "mMc":
        return array
    if dtype.kind in "biuf":
        return _of_numbers(array)
    return _of_objects(np.asarray(array, dtype=object))


def _of_numbers(array: Any) -> Any:
    kind, is_plain = array.dtype.kind, isinstance(array, pd.arrays.NumpyExtensionArray)
    if is_plain and array.dtype.numpy_dtype in (np.float64, np.int64, np.bool_):
        return array
    if kind == "f":
        return _as_typed(array.to_numpy(array.dtype.numpy_dtype, na_value=np.nan))
    has_blanks = array.isna().any()
    if kind == "b":
        return array if has_blanks else array.to_numpy(bool)
    known = array.dropna().to_numpy(array.dtype.numpy_dtype)
    largest = max(int(known.max(initial=0)), -int(known.min(initial=0)))
    if largest >= 2**63 or (has_blanks and largest > _EXACT_IN_FLOAT):
        return array  # identifiers, which a float would run together
    return array.to_numpy(np.float64, na_value=np.nan) if has_blanks else known.astype(np.int64)


def _as_typed(narrow: Array) -> Array:
    """Widen floats to the decimals that they stand for, so that a single-precision 0.1 is 0.1."""
    wide = narrow.astype(np.float64)
    if narrow.itemsize >= wide.itemsize:
        return wide
    with np.errstate(all="ignore"):
        has_fraction, magnitude = wide != np.round(wide), np.floor(np.log10(np.abs(wide))) + 1
        for digits in np.finfo(narrow.dtype).precision + np.array([1, 0]):
            shift = 10.0 ** (digits - magnitude)
            rounded = np.round(narrow * shift) / shift
            wide = np.where(has_fraction & (rounded.astype(narrow.dtype) == narrow), rounded, wide)
    return wide


def _of_categories(array: pd.Categorical) -> pd.Categorical:
    stored = array.categories.to_flat_index().array
    levels = _canonical(stored)
    return array if levels is stored else categorical(array.codes, pd.Index(levels), array.ordered)


def _of_arrow(array: Any) -> Any:
    kind = array.type
    if pa.types.is_dictionary(kind):
        plain = _of_arrow(array.cast(kind.value_type))
        if kind.ordered:
            levels = array.unify_dictionaries().combine_chunks().dictionary
            order = pd.Index(_of_arrow(pa.chunked_array([levels]))).dropna().unique()
            return pd.Categorical(plain, order, ordered=True)
        # Its order is that of first appearance, so it would change with the order of the rows.
        return plain if plain.dtype == TEXT else _of_categories(pd.Categorical(plain))
    if pa.types.is_string(kind) or pa.types.is_large_string(kind) or pa.types.is_string_view(kind):
        return pd.array(array.cast(pa.large_string()), dtype=TEXT)
    if pa.types.is_integer(kind) and array.null_count:
        nullable = pd.UInt64Dtype() if pa.types.is_uint64(kind) else pd.Int64Dtype()
        return _of_numbers(nullable.__from_arrow__(array))
    return _canonical(array.to_pandas(date_as_object=False).array)


def _of_objects(array: Array) -> Any:
    if pd.api.types.infer_dtype(array, skipna=True) == "string":
        return pd.array(array, dtype=TEXT)
    is_blank = pd.isna(array)
    known = array[~is_blank]
    types = set(map(type, known))

    def all_are(*kinds: type) -> bool:
        return all(issubclass(each, kinds) for each in types)

    if not types:
        return np.full(len(array), np.nan)
    typed = None
    if all_are(bool, np.bool_):
        typed = pd.array(known.astype(bool), dtype="boolean")
    elif all_are(numbers.Real, decimal.Decimal, np.bool_):
        typed = _of_real_numbers(known, all_are(numbers.Integral, decimal.Decimal))
    elif all_are(datetime.date, np.datetime64):
        typed = _of_dates(known)
    elif all_are(pd.Period, pd.Interval, datetime.timedelta):
        typed = pd.Index(list(known)).array
    if typed is None or typed.dtype.name == "object":
        typed = pd.array([_as_text(each) for each in known], dtype=TEXT)
    return _canonical(typed.take(np.where(is_blank, -1, np.cumsum(~is_blank) - 1), allow_fill=True))


def _of_real_numbers(known: Array, may_be_whole: bool) -> Any:
    floats = known.astype(np.float64)
    if not (may_be_whole and np.isfinite(floats).all() and (floats == np.round(floats)).all()):
        return pd.array(floats, dtype="Float64")
    if np.abs(floats).max() >= 2**63:
        return None  # identifiers, which only text can keep apart
    return pd.array([int(each) for each in known], dtype="Int64")


def _of_dates(known: Array) -> Any:
    codes, distinct = pd.factorize(known)
    moments = [pd.Timestamp(each) for each in distinct]
    # Offsets that change with the seasons belong to one place, whose clock time is what counts.
    if len({str(each.tz) for each in moments}) > 1:
        moments = [each.tz_localize(None) for each in moments]
    return pd.DatetimeIndex(moments).array[codes]


def _as_text(value: Any) -> str:
    return value.decode(errors="backslashreplace") if isinstance(value, bytes) else str(value)
