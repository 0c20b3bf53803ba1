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

from claimzoo.errors import DataError
from claimzoo.parallel.tasks import DASK_MISSING
from claimzoo.tables import columns

_BLANK_FOLDER = "__HIVE_DEFAULT_PARTITION__"


class _RowGroup(NamedTuple):
    fragment: Any
    labels: pd.RangeIndex | None  # None if the file stores its own
    keys: dict[str, Any]  # the columns that its folders' names give


def open_parquet(path: str, needed: Sequence[str], optional: Sequence[str]) -> Any:
    """Return these columns, on an index that tells each row from every other."""
    if importlib.util.find_spec("dask") is None:
        raise ImportError(f"A path is read as a Parquet data set, by Dask. {DASK_MISSING}")
    import dask.dataframe as dd

    groups = _row_groups(path)
    empty = groups[0].fragment.physical_schema.empty_table().to_pandas().assign(**groups[0].keys)
    empty = empty if groups[0].labels is None else empty.set_axis(groups[0].labels[:0])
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
    for file, size, keys in zip(files, sizes, _folder_keys(path, files), strict=True):
        index, start = _range_index(file, size, before, len(files) == 1), 0
        for part in file.split_by_row_group():
            end = start + part.row_groups[0].num_rows
            groups.append(_RowGroup(part, None if index is None else index[start:end], keys))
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


def _folder_keys(path: str, files: list[Any]) -> list[dict[str, Any]]:
    """Read folders such as ``year=2020``: as numbers, unless they were written as labels."""
    folders = (PurePath(os.path.relpath(file.path, path)).parent.parts for file in files)
    pairs = ([part.partition("=") for part in each if "=" in part] for each in folders)
    named = [{unquote(name): unquote(text) for name, _, text in each} for each in pairs]
    keys = pd.DataFrame(named).replace(_BLANK_FOLDER, None)
    kinds = {each["name"]: each["pandas_type"] for each in _pandas_notes(files[0])["columns"]}
    for name, text in keys.items():
        numbers = pd.to_numeric(text, errors="coerce")
        is_label = (
            kinds.get(name) in ("unicode", "object", "categorical") or text.str.match(r"0\d").any()
        )
        if not is_label and numbers.count() == text.count():
            keys[name] = numbers
    return keys.to_dict("records") or named


def _read(group: _RowGroup, wanted: list[str]) -> pd.DataFrame:
    stored = group.fragment.physical_schema.names
    index = _pandas_notes(group.fragment)["index_columns"]
    rows = group.fragment.to_table(
        columns=[n for n in stored if n in (*wanted, *index)]
    ).to_pandas()
    rows = rows if group.labels is None else rows.set_axis(group.labels)
    rows = rows.assign(**{name: key for name, key in group.keys.items() if name in wanted})
    if missing := [name for name in wanted if name not in rows]:
        raise DataError(
            f"{group.fragment.path} has no column {missing[0]!r}, which other files have."
        )
    return rows[wanted]
