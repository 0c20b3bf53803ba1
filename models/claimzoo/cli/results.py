"""The commands that use saved fits."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd
import typer

from claimzoo.catalogue import load
from claimzoo.cli.console import DONE, FAILED_DIAGNOSTICS, ReadOptions, as_flags, print_json, say
from claimzoo.cli.rows import read_rows
from claimzoo.display import text_table
from claimzoo.errors import require_whole
from claimzoo.evaluation.comparison import Comparison, compare
from claimzoo.files import require_writable
from claimzoo.inference.fit import Fit
from claimzoo.responses import Response
from claimzoo.tables.writing import csv_text, require_room, require_table_path, write_table


def open_fit(path: Path, able_to: str, needs: str) -> Any:
    """Open a fit that has the method `able_to`; of a folder's fits, the recommended one."""
    fits = _load_all([path])
    name: Any = next(iter(fits))
    if not hasattr(fits[name], able_to):
        raise ValueError(f"{needs}, and {path} holds: {fits[name].model.title}.")
    if len(fits) > 1:
        comparison = compare(fits)
        if (name := comparison.recommended or comparison.best) is None:
            files = ", ".join(f"{each}.nc" for each in fits)
            raise ValueError(f"No fit in {path} is both sound and ranked. Name one: {files}.")
        why = "is recommended" if comparison.recommended else "leads"
        say(f"Using {name}.nc, which {why} among the {len(fits)} fits in {path}.")
    return fits[name]


def require_output(out: Any, data: Path | None = None) -> Any:
    """Return the path, if any, of a table to write, once it is known that it can be written."""
    if out is not None and data is not None and out.resolve() == data.resolve():
        raise ValueError(f"The output would replace the data file {data}. Name another file.")
    return out and require_table_path(out)


def rows_for(
    fits: Sequence[Fit], path: Path, reading: ReadOptions, others: Sequence[str] = ()
) -> pd.DataFrame:
    """Read new rows as the fits read theirs. Without an exposure column, each is one unit."""
    needed = [name for fit in fits for name in fit.model.columns]
    like = {
        name: own.reset_index(drop=True) for f in fits for name, own in f._problem.table.items()
    }
    rows = read_rows(path, list(dict.fromkeys([*needed, *others])), reading, pd.DataFrame(like))
    for response in (each for fit in fits for each in _responses(fit.model)):
        name = getattr(response, "exposure", None)
        if name is not None and name not in rows and name not in response.rhs.columns:
            say(
                f"{path.name} has no column {name!r}, so each row's figures are for one unit of it."
            )
            rows = rows.assign(**{name: 1.0})
    return rows


def _responses(model: Any) -> list[Response]:
    parts = getattr(model, "parts", {"": model}).values()
    return [each for part in parts for each in vars(part).values() if isinstance(each, Response)]


def _load_all(paths: Sequence[Path]) -> dict[str, Fit]:
    files = [file for at in paths for file in (sorted(at.glob("*.nc")) if at.is_dir() else [at])]
    if not files:
        raise FileNotFoundError(f"There is no saved fit in {', '.join(map(str, paths))}.")
    stems_differ = len({file.stem for file in files}) == len(files)
    return {file.stem if stems_differ else str(file): load(file) for file in files}


def predict_rows(
    path: Path, data: Path, out: Path | None, as_json: bool, reading: ReadOptions, **asked: Any
) -> int:
    """Show a file's rows with their predictions, and return the exit code."""
    require_output(out, data)
    fit = open_fit(path, "predict", "")
    rows = rows_for([fit], data, reading)
    if out is not None:
        require_room(out, len(rows))
    table = rows.join(fit.predict(rows, **asked), rsuffix=" predicted")
    return _show_table(table, fit, out, as_json)


def forecast_periods(
    path: Path, horizon: int, out: Path | None, as_json: bool, **asked: Any
) -> int:
    """Show a forecast, and return the exit code."""
    require_output(out)
    require_whole("horizon", horizon)
    fit = open_fit(path, "predict", "")
    if not hasattr(fit, "forecast"):
        raise ValueError(f"A {fit.model.title} has no periods to forecast. Use 'claimzoo predict'.")
    return _show_table(fit.forecast(horizon, **asked), fit, out, as_json)


def compare_files(
    paths: list[Path],
    holdout: Path | None,
    validate: bool,
    out: Path | None,
    as_json: bool,
    reading: ReadOptions,
) -> int:
    """Compare saved fits, write their report if asked, and return the exit code."""
    if out is not None and require_writable(out).suffix.lower() not in (".html", ".htm"):
        raise ValueError(f"The report is a web page, so {out} should end in .html.")
    fits, held_out = _load_all(paths), None
    if holdout is not None:
        tables = pd.concat([fit._problem.table.head(1) for fit in fits.values()])
        needed = [name for fit in fits.values() for name in fit.model.columns]
        held_out = read_rows(holdout, list(dict.fromkeys(needed)), reading, like=tables)
    comparison = compare(fits, held_out, validate=validate)
    return show_comparison(comparison, out and comparison.to_html(out), as_json)


def show_comparison(comparison: Comparison, report: Path | None, as_json: bool, **more: Any) -> int:
    """Print a comparison, and return the exit code."""
    if as_json:
        verdicts = {name: fit.diagnostics.to_dict() for name, fit in comparison.fits.items()}
        result = {"verdict": comparison.verdict, "best": comparison.best, "table": comparison.table}
        result["recommended"] = comparison.recommended
        print_json(result | {"diagnostics": verdicts, "report": report and str(report)} | more)
    else:
        typer.echo(as_flags(comparison.verdict))
        typer.echo(text_table(comparison.table.drop(columns="model")))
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
