"""A Parquet file or folder as a Dask frame, with a partition for each row group.

Dask's own reader skips files by their extension, restarts the index in each row group, reorders
categories of numbers, and makes a factor of a folder's ``year=2020``. Each would change a tariff.
"""

import importlib.util
import os
from collections.abc import Sequence
from pathlib import PurePath
from typing import Any, NamedTuple
from urllib.parse import unquote

import pandas as pd
import pyarrow as pa

from claimzoo.errors import DataError, DataWarning, warn
from claimzoo.parallel.tasks import DASK_MISSING
from claimzoo.tables import columns
from claimzoo.tables.canonical import canonical, from_arrow

_BLANK_FOLDER = "__HIVE_DEFAULT_PARTITION__"
_DATE = r"\d{4}-\d\d-\d\d( 00:00:00(\.0+)?)?$"


class _RowGroup(NamedTuple):
    fragment: Any
    labels: pd.RangeIndex | None  # None if the file stores its own
    keys: dict[str, Any]  # the columns that its folders' names give
    dtypes: dict[str, Any]  # of those columns

    def with_keys(self, rows: pd.DataFrame) -> pd.DataFrame:
        rows = rows if self.labels is None else rows.set_axis(self.labels[: len(rows)])
        for name, key in self.keys.items():
            rows[name] = pd.Series([key], dtype=self.dtypes[name]).array.repeat(len(rows))
        return rows


def open_parquet(path: str, needed: Sequence[str], optional: Sequence[str]) -> Any:
    """Return these columns, on an index that tells each row from every other."""
    if importlib.util.find_spec("dask") is None:
        raise ImportError(f"A path is read as a Parquet data set, by Dask. {DASK_MISSING}")
    import dask.dataframe as dd

    groups = _row_groups(path)
    empty = groups[0].with_keys(from_arrow(groups[0].fragment.physical_schema.empty_table()))
    columns.select(empty, needed)
    wanted = [name for name in empty.columns if name in (*needed, *optional)]
    return dd.from_map(_read, groups, wanted=wanted, meta=empty[wanted], enforce_metadata=False)


def _row_groups(path: str) -> list[_RowGroup]:
    import pyarrow.dataset

    try:
        files = list(pyarrow.dataset.dataset(path, format="parquet").get_fragments())
        sizes = [file.metadata.num_rows for file in files]
    except FileNotFoundError:
        raise FileNotFoundError(f"There is no file or folder {path}.") from None
    except (pa.ArrowException, OSError) as error:
        raise _not_parquet(path, str(error)) from None
    if not files:
        raise _not_parquet(path, "It has no files.")
    groups, before = [], 0
    by_file, dtypes = _folder_keys(path, files)
    for file, size, keys in zip(files, sizes, by_file, strict=True):
        index, start = _range_index(file, size, before, len(files) == 1), 0
        for part in file.split_by_row_group():
            end = start + part.row_groups[0].num_rows
            labels = None if index is None else index[start:end]
            groups.append(_RowGroup(part, labels, keys, dtypes))
            start = end
        before += size
    if not groups:
        raise DataError("The table has no rows.")
    return groups


def _not_parquet(path: str, reason: str) -> DataError:
    return DataError(
        f"{path} is not a Parquet file or a folder of nothing else. For CSV or Excel, pass "
        f"claimzoo.read_table(path), or a Dask frame. {reason}"
    )


def _pandas_notes(file: Any) -> dict[str, Any]:
    return file.physical_schema.pandas_metadata or {"index_columns": [], "columns": []}


def _range_index(file: Any, size: int, before: int, is_alone: bool) -> pd.RangeIndex | None:
    """Return the rows' labels if the file stores none: its noted range, or their positions."""
    for noted in _pandas_notes(file)["index_columns"]:
        if isinstance(noted, str):
            return None
        own = pd.RangeIndex(noted["start"], noted["stop"], noted["step"], name=noted["name"])
        if len(own) == size and (is_alone or own.name is not None):
            return own
    return pd.RangeIndex(before, before + size)


def _folder_keys(path: str, files: list[Any]) -> tuple[list[dict[str, Any]], dict[str, Any]]:
    """Read folders such as ``year=2020``: each file's values, and each such column's type."""
    folders = (PurePath(os.path.relpath(file.path, path)).parent.parts for file in files)
    pairs = ([part.partition("=") for part in each if "=" in part] for each in folders)
    named = [{unquote(name): unquote(text) for name, _, text in each} for each in pairs]
    # Some writers keep the column in the files too, where it has its own type.
    stored = files[0].physical_schema.names
    keys = pd.DataFrame(named).replace(_BLANK_FOLDER, None).drop(columns=stored, errors="ignore")
    notes = {each["name"]: each for each in _pandas_notes(files[0])["columns"]}
    for name, text in keys.items():
        keys[name] = _as_written(text, notes.get(name, {}))
    return keys.to_dict("records") or [{} for _ in files], dict(keys.dtypes)


def _as_written(text: pd.Series, note: dict[str, Any]) -> pd.Series:
    """Return a folder key in the type that pandas noted for it, or else that it looks like."""
    kind = note.get("pandas_type")
    if kind == "unicode" or (kind == "object" and note["numpy_type"] != "object"):
        return canonical(text)
    dates = text.where(text.str.match(_DATE, na=False))
    readings = [
        text.str.lower().map({"true": True, "false": False}),
        pd.to_numeric(text.mask(text.str.match(r"-?0\d", na=False)), errors="coerce"),
        pd.to_datetime(dates, errors="coerce", format="ISO8601"),
    ]
    values = canonical(next((r for r in readings if r.count() == text.count()), text))
    if kind and kind.startswith("float"):
        return values.astype(float)
    if kind != "categorical":
        return values
    is_ordered = bool(note["metadata"]["ordered"])
    # A band such as "(18, 25]" or "5-9" is put in the order of its first number.
    levels = values.dropna().drop_duplicates().sort_values()
    if is_ordered and values.dtype.kind == "O":
        starts = pd.to_numeric(levels.str.extract(r"(-?\d+\.?\d*|-inf)")[0])
        levels = levels.iloc[starts.to_numpy().argsort(kind="stable")]
        if starts.hasnans or not starts.is_unique:
            warn(
                f"Folders do not keep the order of the categories of {text.name!r}. It is taken as "
                f"{', '.join(levels[:20])}, so the first is the base. To choose another, write "
                f"C({text.name}, Treatment('...')).",
                DataWarning,
            )
    return values.astype(pd.CategoricalDtype(levels, is_ordered))


def _read(group: _RowGroup, wanted: list[str]) -> pd.DataFrame:
    part = group.fragment
    index = _pandas_notes(part)["index_columns"]
    names = [name for name in part.physical_schema.names if name in (*wanted, *index)]
    rows = group.with_keys(from_arrow(part.to_table(columns=names)))
    if missing := [name for name in wanted if name not in rows]:
        raise DataError(f"{part.path} has no column {missing[0]!r}, which other files have.")
    return rows[wanted]
