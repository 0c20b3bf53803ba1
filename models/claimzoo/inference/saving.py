"""The saved fit: one netCDF file of draws, training columns and JSON, and no code.

docs/saved-fits.md describes the format. A change to it raises FORMAT and adds a migration.
"""

import json
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import xarray as xr

from claimzoo.errors import FitFileError
from claimzoo.files import write_atomically
from claimzoo.inference.record import Record
from claimzoo.numerics.arrays import Array

if TYPE_CHECKING:
    from claimzoo.inference.model import Model

FORMAT = 1
# Large, and rebuilt from the draws and the training columns when they are next needed.
_DERIVED = ("log_likelihood", "posterior_predictive", "observed_data")


class Saved(NamedTuple):
    """The contents of a fit file."""

    kind: str
    model: dict[str, Any]
    table: pd.DataFrame
    tree: xr.DataTree
    record: Record


def write(
    path: str | os.PathLike[str],
    model: "Model[Any]",
    table: pd.DataFrame,
    tree: xr.DataTree,
    record: Record,
) -> None:
    """Save a fit."""
    description = {"kind": type(model).__name__, "model": model.to_dict(), "fit": record.to_dict()}
    text = json.dumps(description, default=lambda number: number.item())
    groups = {name: group for name, group in tree.children.items() if name not in _DERIVED}
    contents = xr.DataTree.from_dict(groups | {"training": xr.Dataset({"arrow": _encode(table)})})
    contents.attrs = {"claimzoo_format": FORMAT, "claimzoo_description": text}
    write_atomically(path, contents.to_netcdf(engine="h5netcdf"))


def read(path: str | os.PathLike[str]) -> Saved:
    """Read a fit file whole, and close it."""
    path = Path(path).expanduser()
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}.")
    try:
        with xr.open_datatree(path, engine="h5netcdf", phony_dims="sort") as opened:
            tree = opened.load()
    except (OSError, ValueError, KeyError, RuntimeError) as error:
        raise FitFileError(f"{path} is not a saved fit, or was cut short: {error}") from error
    version = tree.attrs.get("claimzoo_format")
    if version is None:
        raise FitFileError(f"{path} is a netCDF file, but not a fit that claimzoo saved.")
    if version != FORMAT:
        raise FitFileError(
            f"{path} has format {version}, and this claimzoo reads {FORMAT}. Upgrade claimzoo."
        )
    try:
        description = json.loads(tree.attrs["claimzoo_description"])
        table = _decode(tree["training"]["arrow"].to_numpy())
        groups = {name: group for name, group in tree.children.items() if name != "training"}
        record = Record.from_dict(description["fit"])
        draws = xr.DataTree.from_dict(groups)
        return Saved(description["kind"], description["model"], table, draws, record)
    except (KeyError, TypeError, ValueError, OSError) as error:
        raise FitFileError(f"{path} is damaged: {error!r}") from error


def _encode(table: pd.DataFrame) -> tuple[str, Array]:
    """Return the table as Arrow bytes, which keep its dates, periods, categories and index."""
    arrow = pa.Table.from_pandas(_storable(table))
    sink = pa.BufferOutputStream()
    options = pa.ipc.IpcWriteOptions(compression="zstd")
    with pa.ipc.new_file(sink, arrow.schema, options=options) as writer:
        writer.write_table(arrow)
    return "byte", np.frombuffer(sink.getvalue(), dtype=np.uint8)


def _decode(content: Array) -> pd.DataFrame:
    return pa.ipc.open_file(pa.py_buffer(content.tobytes())).read_pandas()


def _storable(table: pd.DataFrame) -> pd.DataFrame:
    """Turn row labels of mixed types, which Arrow cannot hold, into text."""
    if table.index.nlevels == 1 and table.index.inferred_type.startswith("mixed"):
        return table.set_axis(table.index.astype(str))
    return table
