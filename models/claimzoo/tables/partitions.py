"""Work through a table that may be larger than memory, one Dask partition at a time."""

import os
import uuid
from collections.abc import Callable, Sequence
from typing import Any

import pandas as pd

from claimzoo.errors import DataError
from claimzoo.tables import columns
from claimzoo.tables.parquet_sets import open_parquet

_MERGED_AT_ONCE = 4


def is_partitioned(data: Any) -> bool:
    """Return whether this is a Dask frame, or a path, which is taken for a Parquet data set."""
    return isinstance(data, str | os.PathLike) or columns.is_dask_frame(data)


def open_partitions(data: Any, needed: Sequence[str], optional: Sequence[str] = ()) -> Any:
    """Return a Dask frame of the columns that are needed, and any optional ones that it has."""
    if not columns.is_dask_frame(data):
        return open_parquet(os.path.expanduser(data), needed, optional)
    columns.select(data._meta, needed)
    return data[[name for name in data.columns if name in (*needed, *optional)]]


def reduce_partitions[T](
    frame: Any, summarise: Callable[[pd.DataFrame, int], T], merge: Callable[[list[T]], T]
) -> T:
    """Summarise each partition that has rows, with its number, and merge those in order."""
    import dask

    # Tuning joins partitions of which few columns are read, and would change their numbers.
    with dask.config.set({"optimization.tune.active": False}):
        partitions = frame.to_delayed()
    summarised = dask.delayed(_in_partition, pure=False)
    level = [summarised(summarise, each, number, number) for number, each in enumerate(partitions)]
    while len(level) > 1:
        runs = (level[at : at + _MERGED_AT_ONCE] for at in range(0, len(level), _MERGED_AT_ONCE))
        level = [dask.delayed(_merge, pure=False)(merge, *run) for run in runs]
    if not level or (result := level[0].compute()) is None:
        raise DataError("The table has no rows.")
    return result


def predict_partitions(fit: Any, frame: Any, **options: Any) -> Any:
    """Return a lazy frame of a fit's predictions, partitioned and indexed like the rows."""
    import dask

    # One key for all the partitions, so that a worker gets the draws once.
    shared = dask.delayed(fit, name=f"fit-{uuid.uuid4().hex}", traverse=False)
    return frame.map_partitions(_predict, shared, options, meta=_no_figures(frame._meta))


def concat(tables: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Stack tables. Categories that differ are united in order of appearance, as Dask does."""
    copies = [table.copy(deep=False) for table in tables]
    for name in tables[0]:
        types = [table[name].dtype for table in tables]
        if all(isinstance(each, pd.CategoricalDtype) for each in types):
            known = types[0].categories.append([each.categories for each in types[1:]]).unique()
            for table in copies:
                table[name] = table[name].cat.set_categories(known, ordered=types[0].ordered)
    return pd.concat(copies, ignore_index=True)


def _in_partition(work: Callable[..., Any], rows: pd.DataFrame, number: int, *more: Any) -> Any:
    """Return the work's result, or None for no rows. Row labels may restart in each partition."""
    try:
        return work(rows, *more) if len(rows) else None
    except DataError as error:
        raise DataError(f"In partition {number}: {error}") from None


def _merge[T](merge: Callable[[list[T]], T], *summaries: T | None) -> T | None:
    present = [each for each in summaries if each is not None]
    return merge(present) if len(present) > 1 else next(iter(present), None)


def _predict(
    rows: pd.DataFrame, fit: Any, options: dict[str, Any], partition_info: Any = None
) -> pd.DataFrame:
    figures = _in_partition(lambda new: fit.predict(new, **options), rows, partition_info["number"])
    return _no_figures(rows) if figures is None else figures.rename_axis(columns=None)


def _no_figures(empty: pd.DataFrame) -> pd.DataFrame:
    return pd.DataFrame(index=empty.index, columns=["mean", "lower", "upper"], dtype=float)
