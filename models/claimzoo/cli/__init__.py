"""The command line. It imports the numerical stack only inside a command."""

import gc
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer

from claimzoo import __version__
from claimzoo.cli.console import reporting_mistakes
from claimzoo.cli.file_options import reads_files

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    epilog="Exit codes: 0 done; 2 bad input; 3 a fit failed its diagnostics; 130 interrupted.",
)


class Kind(StrEnum):
    """The four models."""

    hmm = "hmm"
    credibility = "credibility"
    trend = "trend"
    mixture = "mixture"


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


@app.command()
@reads_files
def check(
    data: Data,
    json: Json = False,
    *,
    reading: dict[str, Any],
) -> None:
    """Show how a file is read, and what looks wrong in it."""
    with reporting_mistakes(json):
        from claimzoo.cli.inspection import check_file

        check_file(data, json, reading)


@app.command()
@reads_files
def init(
    kind: Annotated[Kind, typer.Argument(case_sensitive=False)],
    data: Data,
    *,
    reading: dict[str, Any],
) -> None:
    """Print a commented starting spec, guessed from a file's columns."""
    with reporting_mistakes(False):
        from claimzoo.cli.starter import starting_spec

        typer.echo(starting_spec(kind, data, reading))


@app.command()
@reads_files
def fit(
    spec: Annotated[Path, typer.Argument(help="A TOML file that describes the models.")],
    data: Data,
    out: Annotated[Path, typer.Option(help="The folder for the fits and report.html.")],
    holdout: Holdout = None,
    scheduler: Scheduler = None,
    json: Json = False,
    *,
    reading: dict[str, Any],
) -> None:
    """Fit a spec's models, save them, and write the report. A rerun keeps finished fits."""
    with reporting_mistakes(json):
        from claimzoo.cli.fitting import fit_spec

        raise typer.Exit(fit_spec(spec, data, out, holdout, json, reading, scheduler))


@app.command()
@reads_files
def predict(
    fit: SavedFit,
    data: Data,
    of: Of = None,
    interval: Interval = 0.9,
    out: Out = None,
    json: Json = False,
    *,
    reading: dict[str, Any],
) -> None:
    """Add each row's expected value, with bounds on it."""
    with reporting_mistakes(json):
        from claimzoo.cli.results import predict_rows

        raise typer.Exit(predict_rows(fit, data, of, interval, out, json, reading))


@app.command()
def forecast(
    fit: SavedFit,
    horizon: Annotated[int, typer.Option(help="The number of periods.")] = 1,
    of: Of = None,
    interval: Interval = 0.9,
    out: Out = None,
    json: Json = False,
) -> None:
    """Forecast the coming periods of an HMM or a trend, with process noise in the bounds."""
    with reporting_mistakes(json):
        from claimzoo.cli.results import forecast_periods

        raise typer.Exit(forecast_periods(fit, horizon, of, interval, out, json))


@app.command()
@reads_files
def compare(
    fits: SavedFits,
    holdout: Holdout = None,
    json: Json = False,
    *,
    reading: dict[str, Any],
) -> None:
    """Compare saved fits of the same rows."""
    with reporting_mistakes(json):
        from claimzoo.cli.results import compare_files

        raise typer.Exit(compare_files(fits, holdout, None, json, reading))


@app.command()
@reads_files
def report(
    fits: SavedFits,
    out: Annotated[Path, typer.Option(help="The page to write.")] = Path("report.html"),
    holdout: Holdout = None,
    json: Json = False,
    *,
    reading: dict[str, Any],
) -> None:
    """Write the report of saved fits."""
    with reporting_mistakes(json):
        from claimzoo.cli.results import compare_files

        raise typer.Exit(compare_files(fits, holdout, out, json, reading))


@app.command()
def demo(
    kind: Annotated[Kind, typer.Argument(case_sensitive=False)] = Kind.hmm,
    out: Annotated[Path, typer.Option(help="The report to write.")] = Path("claimzoo-demo.html"),
    seed: Annotated[int, typer.Option(min=0, help="The seed of every fit.")] = 1,
) -> None:
    """Compare candidates of one model on data that needs no download, and write the report."""
    with reporting_mistakes(False):
        from claimzoo.files import require_folder

        require_folder(out)
        from claimzoo.cli.demo import write_demo

        typer.echo(write_demo(kind, out, seed))


def run() -> None:
    """Run the command line as a process of its own."""
    # Importing and compiling make millions of lasting objects, which each collection would scan.
    gc.set_threshold(100_000)
    app(prog_name="claimzoo")
