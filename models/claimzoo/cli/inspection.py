"""The check command: what was read, and what looks wrong."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import typer

from claimzoo.cli.console import ReadOptions, print_json
from claimzoo.display import number, text_table
from claimzoo.tables import columns
from claimzoo.tables.reading.table import read_with_notes

_FAR = 100  # times the 1%-99% range


def kind_of(values: pd.Series) -> str:
    """Return a column's type in plain words."""
    if isinstance(values.dtype, pd.PeriodDtype):
        return "period"
    if pd.api.types.infer_dtype(values) == "boolean":
        return "yes or no"
    if values.dtype.kind in "iuf":
        return "whole number" if (values.dropna() % 1 == 0).all() else "number"
    return "date" if values.dtype.kind == "M" else "text"


def check_file(path: Path, as_json: bool, reading: ReadOptions) -> None:
    """Print each column's type and range, then the findings."""
    table, notes = read_with_notes(path, **reading)
    by_column = {name: _describe(values) for name, values in columns.as_frame(table).items()}
    described = pd.DataFrame.from_dict(by_column, orient="index").rename_axis("column")
    if (repeated := table.duplicated()).any() and table.shape[1] > 1:
        rows = columns.name_rows(pd.Series(np.nan, table.index), repeated)
        notes.append(f"An earlier row is repeated in full in {rows}.")
    notes += [note for _, values in table.items() for note in _oddities(values)]
    if as_json:
        print_json({"rows": len(table), "columns": described, "findings": notes})
        return
    typer.echo(f"{len(table):,} rows\n{text_table(described, max_rows=len(described))}")
    typer.echo("\n".join(f"- {note}" for note in notes) or "Nothing looks wrong.")


def _describe(values: pd.Series) -> dict[str, Any]:
    kind, seen = kind_of(values), values.dropna()
    ordered = seen.astype(str) if kind == "text" else seen
    show = number if kind == "number" else str
    return {
        "type": kind,
        "blank": len(values) - len(seen),
        "distinct": seen.nunique(),
        "lowest": show(ordered.min()) if len(seen) else "",
        "highest": show(ordered.max()) if len(seen) else "",
        "sum": seen.sum() if "number" in kind else None,
    }


def _oddities(values: pd.Series) -> list[str]:
    faults = {"is blank": values.isna()}
    if "number" in kind_of(values) and values.notna().sum() > 4:
        low, high = values.quantile([0.1, 0.9] if len(values) < 200 else [0.01, 0.99])
        if high > low:
            margin = _FAR * (high - low)
            is_far = (values < low - margin) | (values > high + margin)
            faults["is far from all other values"] = is_far
        if (values < 0).mean() < 0.1:
            faults["is negative"] = values < 0
    return [
        f"Column {values.name!r} {fault} in {columns.name_rows(values, rows.fillna(False))}."
        for fault, rows in faults.items()
        if rows.any()
    ]
