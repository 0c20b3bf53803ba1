"""The commands that use saved fits."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd
import typer

from claimzoo.catalogue import load
from claimzoo.cli.console import DONE, FAILED_DIAGNOSTICS, ReadOptions, print_json, say
from claimzoo.display import text_table
from claimzoo.evaluation.comparison import Comparison, compare
from claimzoo.files import require_folder
from claimzoo.inference.fit import Fit
from claimzoo.tables import columns
from claimzoo.tables.reading.table import read_with_notes
from claimzoo.tables.writing import csv_text, write_table


def read_rows(
    path: Path, needed: Sequence[str], reading: ReadOptions, like: pd.DataFrame | None = None
) -> pd.DataFrame:
    """Read a file, indexed by its own row numbers so that messages point into it.

    Columns that are text in the table `like` stay text, so that a policy 17 among A17s matches.
    """
    known = [] if like is None else [like[name] for name in needed if name in like]
    text = [each.name for each in known if pd.api.types.infer_dtype(each) == "string"]
    stated = reading.get("text", [])
    reading = reading | {"text": [*text, *([stated] if isinstance(stated, str) else stated)]}
    table, notes = read_with_notes(path, columns=needed, **reading)
    for note in notes:
        say(f"warning: {path.name}: {note}")
    return columns.as_frame(table).rename_axis("row")


def predict_rows(
    path: Path, data: Path, out: Path | None, as_json: bool, reading: ReadOptions, **asked: Any
) -> int:
    """Show a file's rows with their predictions, and return the exit code."""
    fit = load(path)
    if out is not None and out.resolve() == data.resolve():
        raise ValueError(f"--out would replace the data file {data}. Name another file.")
    rows = read_rows(data, fit.model.columns, reading, like=fit._problem.table)
    table = rows.join(fit.predict(rows, **asked), rsuffix=" predicted")
    return _show_table(table, fit, out, as_json)


def forecast_periods(
    path: Path, horizon: int, out: Path | None, as_json: bool, **asked: Any
) -> int:
    """Show a forecast, and return the exit code."""
    fit = load(path)
    if not hasattr(fit, "forecast"):
        raise ValueError(f"A {fit.model.title} has no periods to forecast. Use 'claimzoo predict'.")
    return _show_table(fit.forecast(horizon, **asked), fit, out, as_json)


def compare_files(
    paths: list[Path], holdout: Path | None, out: Path | None, as_json: bool, reading: ReadOptions
) -> int:
    """Compare saved fits, write their report if asked, and return the exit code."""
    if out is not None and require_folder(out).suffix.lower() not in (".html", ".htm"):
        raise ValueError(f"The report is a web page, so {out} should end in .html.")
    files = [file for at in paths for file in (sorted(at.glob("*.nc")) if at.is_dir() else [at])]
    if not files:
        raise FileNotFoundError(f"There is no saved fit in {', '.join(map(str, paths))}.")
    stems_differ = len({file.stem for file in files}) == len(files)
    fits = {file.stem if stems_differ else str(file): load(file) for file in files}
    held_out = None
    if holdout is not None:
        tables = pd.concat([fit._problem.table.head(1) for fit in fits.values()])
        needed = [name for fit in fits.values() for name in fit.model.columns]
        held_out = read_rows(holdout, list(dict.fromkeys(needed)), reading, like=tables)
    comparison = compare(fits, held_out)
    return show_comparison(comparison, out and comparison.to_html(out), as_json)


def show_comparison(comparison: Comparison, report: Path | None, as_json: bool, **more: Any) -> int:
    """Print a comparison, and return the exit code."""
    if as_json:
        verdicts = {name: fit.diagnostics.to_dict() for name, fit in comparison.fits.items()}
        result = {"verdict": comparison.verdict, "best": comparison.best, "table": comparison.table}
        print_json(result | {"diagnostics": verdicts, "report": report and str(report)} | more)
    else:
        typer.echo(f"{comparison.verdict}\n{text_table(comparison.table.drop(columns='model'))}")
        if report is not None:
            typer.echo(f"Report: {report}")
    return DONE if comparison.table["ok"].all() else FAILED_DIAGNOSTICS


def _show_table(table: pd.DataFrame, fit: Fit, out: Path | None, as_json: bool) -> int:
    if out is not None:
        say(f"Wrote {write_table(table, out)}.")
    if as_json:
        print_json(table)
    elif out is None:
        typer.echo(csv_text(table), nl=False)
    if fit.diagnostics.misfits or not fit.diagnostics.ok:
        say(fit.diagnostics)
    return DONE if fit.diagnostics.ok else FAILED_DIAGNOSTICS
