"""A table as named runs of Arrow bytes, which keep its dates, periods, categories and index."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from claimzoo.numerics.arrays import Array
from claimzoo.tables.canonical import canonical, categorical


def encode(table: pd.DataFrame) -> tuple[str, dict[str, Array]]:
    """Return a JSON layout, and bytes for each index level, column and list of categories."""
    levels = [table.index.get_level_values(level) for level in range(table.index.nlevels)]
    parts, ordered = {}, {}
    for position, values in enumerate([*levels, *(column for _, column in table.items())]):
        values = canonical(pd.Series(values)).array if _needs_converting(values) else values.array
        # Arrow's own dictionaries cannot bring back the intervals that pandas.cut makes.
        if isinstance(values, pd.Categorical):
            parts[f"categories_{position}"] = _to_bytes(values.categories)
            ordered[str(position)], values = bool(values.ordered), values.codes
        parts[f"values_{position}"] = _to_bytes(values)
    layout = {"index": list(table.index.names), "columns": list(table.columns), "ordered": ordered}
    return json.dumps(layout, default=str), parts


def decode(layout_text: str, parts: Mapping[str, Array]) -> pd.DataFrame:
    """Rebuild the table from `encode`."""
    layout, arrays = json.loads(layout_text), []
    levels = len(layout["index"])
    for position in range(levels + len(layout["columns"])):
        values = _from_bytes(parts[f"values_{position}"])
        if str(position) in layout["ordered"]:
            categories = _from_bytes(parts[f"categories_{position}"])
            values = categorical(values, categories, layout["ordered"][str(position)])
        arrays.append(values)
    index = pd.MultiIndex.from_arrays(arrays[:levels]) if levels > 1 else pd.Index(arrays[0])
    columns = dict(zip(layout["columns"], arrays[levels:], strict=True))
    return pd.DataFrame(columns).set_axis(index.set_names(layout["index"]))


def _needs_converting(values: Any) -> bool:
    """Return whether Arrow would refuse the values, such as a mixture of 17 and "A17"."""
    stored = getattr(values.dtype, "categories", values)
    if stored.dtype != object and not isinstance(stored.dtype, pd.SparseDtype):
        return False
    try:
        return pa.types.is_nested(pa.array(stored, from_pandas=True).type)
    except (pa.ArrowException, OverflowError, TypeError):
        return True


def _to_bytes(values: object) -> Array:
    arrow = pa.Table.from_pandas(pd.DataFrame({"values": values}), preserve_index=False)
    sink, options = pa.BufferOutputStream(), pa.ipc.IpcWriteOptions(compression="zstd")
    with pa.ipc.new_file(sink, arrow.schema, options=options) as writer:
        writer.write_table(arrow)
    return np.frombuffer(sink.getvalue(), dtype=np.uint8)


def _from_bytes(content: Array) -> Any:
    arrow = pa.ipc.open_file(pa.py_buffer(content.tobytes())).read_all()
    arrow.validate(full=True)
    # pandas cannot parse its own note of some Arrow types, and takes others for objects.
    if arrow.schema.pandas_metadata["columns"][0]["numpy_type"].endswith("[pyarrow]"):
        return pd.arrays.ArrowExtensionArray(arrow["values"])
    return arrow.to_pandas()["values"].array
