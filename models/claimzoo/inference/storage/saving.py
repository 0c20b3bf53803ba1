"""The saved fit: one netCDF file of draws, training columns and JSON, and no code.

docs/saved-fits.md describes the format. A change to it raises FORMAT and adds a migration.
"""

import json
import os
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
import xarray as xr

from claimzoo.errors import FitFileError
from claimzoo.files import write_atomically
from claimzoo.inference.record import FORMAT, Record
from claimzoo.tables import storage

# Large, and rebuilt from the draws and the training columns when they are next needed.
_DERIVED = ("log_likelihood", "posterior_predictive", "observed_data")


class Saved(NamedTuple):
    """The contents of a fit file."""

    kind: str
    model: dict[str, Any]
    table: pd.DataFrame
    tree: xr.DataTree
    record: Record


def write(path: str | os.PathLike[str], saved: Saved) -> None:
    """Save a fit."""
    # The view is released at once. Left in a failed write's traceback, it would crash the garbage
    # collector of Python 3.12.1.
    with packed(saved).to_netcdf(engine="h5netcdf") as content:
        write_atomically(path, content)


def packed(saved: Saved) -> xr.DataTree:
    """Return a file's contents as one tree."""
    description = {"kind": saved.kind, "model": saved.model, "fit": saved.record.to_dict()}
    text = json.dumps(description, default=lambda number: number.item())
    groups = {name: group for name, group in saved.tree.children.items() if name not in _DERIVED}
    layout, parts = storage.encode(saved.table)
    variables = {name: (f"{name}_byte", content) for name, content in parts.items()}
    training = xr.Dataset(variables, attrs={"layout": layout})
    contents = xr.DataTree.from_dict(groups | {"training": training})
    contents.attrs = {"claimzoo_format": FORMAT, "claimzoo_description": text}
    return contents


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
    return unpacked(tree, path)


def unpacked(tree: xr.DataTree, path: str | os.PathLike[str]) -> Saved:
    """Undo `packed`, for a tree from this file."""
    version = tree.attrs.get("claimzoo_format")
    if version is None:
        raise FitFileError(f"{path} is a netCDF file, but not a fit that claimzoo saved.")
    if version not in range(1, FORMAT + 1):
        raise FitFileError(
            f"{path} has format {version}, and this claimzoo reads 1 to {FORMAT}. Upgrade claimzoo."
        )
    if "posterior" not in tree or not tree["posterior"].sizes.get("draw"):
        raise FitFileError(f"{path} is damaged: it has no posterior. Fit the model again.")
    try:
        description = json.loads(tree.attrs["claimzoo_description"])
        parts = {str(name): each.to_numpy() for name, each in tree["training"].data_vars.items()}
        table = storage.decode(tree["training"].attrs["layout"], parts)
        groups = {name: group for name, group in tree.children.items() if name != "training"}
        record = Record.from_dict(description["fit"])
        draws = xr.DataTree.from_dict(groups)
        return Saved(description["kind"], description["model"], table, draws, record)
    except (KeyError, TypeError, ValueError, OSError) as error:
        raise FitFileError(f"{path} is damaged: {error!r}") from error
