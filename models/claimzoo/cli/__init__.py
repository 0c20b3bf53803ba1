"""The command line. It imports the numerical stack only inside a command."""

import functools
import gc
import inspect
from collections.abc import Callable
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer

from claimzoo import __version__
from claimzoo.cli.console import DONE, ReadOptions, reporting_mistakes
from claimzoo.files import require_folder

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    epilog="Exit codes: 0 done; 2 bad input; 3 a fit failed its diagnostics; 130 interrupted.",
)

Kind = StrEnum("Kind", ["hmm", "credibility", "trend", "mixture", "development"])
ModelKind = Annotated[Kind, typer.Argument(case_sensitive=False)]
Data = Annotated[Path, typer.Argument(help="A CSV, TSV, xlsx or Parquet file, gzipped or not.")]
SavedFit = Annotated[Path, typer.Argument(help="A saved fit.")]
SavedFits = Annotated[list[Path], typer.Argument(help="Saved fits, or folders of them.")]
Holdout = Annotated[Path | None, typer.Option(help="Rows that no fit has seen, to score.")]
Json = Annotated[bool, typer.Option("--json", help="Print the result as JSON.")]
Out = Annotated[Path | None, typer.Option(help="Write to this .csv or .xlsx file.")]
Of = Annotated[str | None, typer.Option(help="The quantity, such as count or total.")]
Interval = Annotated[float, typer.Option(help="The probability between lower and upper.")]
Scheduler = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Fit on the Dask cluster at this address.")
]
_READ_OPTIONS = {
    "decimal": (str, typer.Option(help="The decimal mark, if the file leaves doubt.")),
    "dayfirst": (bool, typer.Option("--dayfirst/--monthfirst", help="How to read 01/02/2007.")),
    "sheet": (str, typer.Option(help="The sheet, if a workbook has several.")),
    "encoding": (str, typer.Option(help="The code page, such as cp1250.")),
}


def _command(function: Callable[..., int | None]) -> Callable[..., None]:
    """Register a command that reports a user's mistakes, and may return an exit code.

    In place of an argument `reading`, Typer sees the `_READ_OPTIONS`. It gets those stated.
    """
    shown = dict(inspect.signature(function).parameters)
    options = _READ_OPTIONS if shown.pop("reading", None) else {}
    for name, (kind, option) in options.items():
        keyword = inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None)
        shown[name] = keyword.replace(annotation=Annotated[kind | None, option])

    @functools.wraps(function)
    def command(**arguments: Any) -> None:
        if stated := {name: arguments.pop(name) for name in options}:
            arguments["reading"] = {k: v for k, v in stated.items() if v is not None}
        with reporting_mistakes(arguments.get("json", False)):
            raise typer.Exit(function(**arguments) or DONE)

    command.__signature__ = inspect.Signature([*shown.values()])  # type: ignore[attr-defined]
    return app.command()(command)


def _print_version(asked: bool) -> None:
    if asked:
        typer.echo(f"claimzoo {__version__}")
        raise typer.Exit


@app.callback()
def main(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Bayesian models for non-life insurance."""


@_command
def check(reading: ReadOptions, data: Data, json: Json = False) -> None:
    """Show how a file is read, and what looks wrong in it."""
    from claimzoo.cli.inspection import check_file

    check_file(data, json, reading)


@_command
def init(reading: ReadOptions, kind: ModelKind, data: Data) -> None:
    """Print a commented starting spec, guessed from a file's columns."""
    from claimzoo.cli.starter import starting_spec

    typer.echo(starting_spec(kind, data, reading))


@_command
def fit(
    reading: ReadOptions,
    spec: Annotated[Path, typer.Argument(help="A TOML file that describes the models.")],
    data: Data,
    out: Annotated[Path, typer.Option(help="The folder for the fits and report.html.")],
    holdout: Holdout = None,
    scheduler: Scheduler = None,
    json: Json = False,
) -> int:
    """Fit a spec's models, save them, and write the report. A rerun keeps finished fits."""
    from claimzoo.cli.fitting import fit_spec

    return fit_spec(spec, data, out, holdout, json, reading, scheduler)


@_command
def predict(
    reading: ReadOptions,
    fit: SavedFit,
    data: Data,
    of: Of = None,
    interval: Interval = 0.9,
    out: Out = None,
    json: Json = False,
) -> int:
    """Add each row's expected value, with bounds on it."""
    from claimzoo.cli.results import predict_rows

    return predict_rows(fit, data, out, json, reading, of=of, interval=interval)


@_command
def forecast(
    fit: SavedFit,
    horizon: Annotated[int, typer.Option(help="The number of periods.")] = 1,
    of: Of = None,
    interval: Interval = 0.9,
    out: Out = None,
    json: Json = False,
) -> int:
    """Forecast the coming periods of an HMM or a trend, with process noise in the bounds."""
    from claimzoo.cli.results import forecast_periods

    return forecast_periods(fit, horizon, out, json, of=of, interval=interval)


@_command
def compare(
    reading: ReadOptions, fits: SavedFits, holdout: Holdout = None, json: Json = False
) -> int:
    """Compare saved fits of the same rows."""
    from claimzoo.cli.results import compare_files

    return compare_files(fits, holdout, None, json, reading)


@_command
def report(
    reading: ReadOptions,
    fits: SavedFits,
    out: Annotated[Path, typer.Option(help="The page to write.")] = Path("report.html"),
    holdout: Holdout = None,
    json: Json = False,
) -> int:
    """Write the report of saved fits."""
    from claimzoo.cli.results import compare_files

    return compare_files(fits, holdout, out, json, reading)


@_command
def demo(
    kind: ModelKind = Kind.hmm,
    out: Annotated[Path, typer.Option(help="The report to write.")] = Path("claimzoo-demo.html"),
    seed: Annotated[int, typer.Option(min=0, help="The seed of every fit.")] = 1,
) -> None:
    """Compare candidates of one model on data that needs no download, and write the report."""
    require_folder(out)
    from claimzoo.cli.demo import write_demo

    typer.echo(write_demo(kind, out, seed))


def run() -> None:
    """Run the command line as a process of its own."""
    # Importing and compiling make millions of lasting objects, which each collection would scan.
    gc.set_threshold(100_000)
    app(prog_name="claimzoo")
