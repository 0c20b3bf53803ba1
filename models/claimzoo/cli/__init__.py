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
from claimzoo.files import require_writable

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    epilog="Exit codes: 0 done; 2 bad input; 3 a fit failed its diagnostics; 130 interrupted.",
)

Kind = StrEnum("Kind", ["hmm", "credibility", "trend", "mixture", "development"])
ModelKind = Annotated[Kind, typer.Argument(case_sensitive=False)]
Data = Annotated[Path, typer.Argument(help="A workbook, or a CSV or Parquet file, packed or not.")]
SavedFit = Annotated[
    Path, typer.Argument(help="A saved fit, or a folder whose recommended fit to use.")
]
SpecFile = Annotated[Path, typer.Argument(help="A TOML file that describes the models.")]
SavedFits = Annotated[list[Path], typer.Argument(help="Saved fits, or folders of them.")]
Holdout = Annotated[Path | None, typer.Option(help="Rows that no fit has seen, to score.")]
Validate = Annotated[
    bool, typer.Option("--validate", help="Refit to parts of the rows, and score the rest.")
]
Json = Annotated[bool, typer.Option("--json", help="Print the result as JSON.")]
Out = Annotated[Path | None, typer.Option(help="Write to this .csv or .xlsx file.")]
Of = Annotated[str | None, typer.Option(help="The quantity, such as count or total.")]
Interval = Annotated[float, typer.Option(help="The probability between lower and upper.")]
Layers = Annotated[
    list[str] | None,
    typer.Option(metavar="'LIMIT xs ATTACHMENT'", help="A layer. Repeat it for a tower."),
]
Levels = Annotated[
    list[float] | None, typer.Option(help="A level of VaR and TVaR, such as 0.995. Repeatable.")
]
PerClaim = Annotated[
    str | None, typer.Option(metavar="AMOUNT|COLUMN", help="A term of each claim.")
]
PerYear = Annotated[str | None, typer.Option(metavar="AMOUNT", help="A term of the total.")]
Shock = Annotated[float, typer.Option(help="The coefficient of variation of a year-wide factor.")]
Scheduler = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Fit on the Dask cluster at this address.")
]
_READ_OPTIONS = {
    "decimal": (str, typer.Option(help="The decimal mark, if the file leaves doubt.")),
    "dayfirst": (bool, typer.Option("--dayfirst/--monthfirst", help="How to read 01/02/2007.")),
    "sheet": (list[str], typer.Option(help="The sheet, if a workbook has several.")),
    "header": (str, typer.Option(metavar="ROWS", help="The header's row, or rows as in 3,4.")),
    "range": (str, typer.Option(metavar="CELLS", help="The cells to read, such as B3:F20.")),
    "unpivot": (str, typer.Option(metavar="NAMES", help="Make it long, as in origin,age,paid.")),
    "dash": (str, typer.Option(help="What a dash among numbers means: zero or blank.")),
    "text": (list[str], typer.Option(metavar="COLUMN", help="A column to keep as text.")),
    "separator": (str, typer.Option(help="The character between cells.")),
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
        with reporting_mistakes(arguments.get("json", False)):
            if stated := {name: arguments.pop(name) for name in options}:
                arguments["reading"] = _reading(stated)
            raise typer.Exit(function(**arguments) or DONE)

    command.__signature__ = inspect.Signature([*shown.values()])  # type: ignore[attr-defined]
    return app.command()(command)


def _reading(flags: dict[str, Any]) -> ReadOptions:
    """Return the stated flags as `read_table` takes them."""
    stated = {name: value for name, value in flags.items() if value not in (None, [])}
    if len(stated.get("sheet", ())) == 1:
        stated["sheet"] = stated["sheet"][0]
    for name in stated.keys() & {"header", "unpivot"}:
        parts = [each.strip() for each in stated[name].split(",")]
        stated[name] = [int(p) if name == "header" and p.isdecimal() else p for p in parts]
    return stated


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
def init(
    reading: ReadOptions,
    kind: ModelKind,
    data: Data,
    response: Annotated[
        str | None, typer.Option(metavar="COLUMN", help="What to model, if the guess is wrong.")
    ] = None,
) -> None:
    """Print a commented starting spec, guessed from a file's columns."""
    from claimzoo.cli.starter import starting_spec

    typer.echo(starting_spec(kind, data, reading, response))


@_command
def fit(
    reading: ReadOptions,
    spec: SpecFile,
    data: Data,
    out: Annotated[Path, typer.Option(help="The folder for the fits and report.html.")],
    holdout: Holdout = None,
    validate: Validate = False,
    scheduler: Scheduler = None,
    json: Json = False,
) -> int:
    """Fit a spec's models, save them, and write the report. A rerun keeps finished fits."""
    from claimzoo.cli.fitting import fit_spec

    return fit_spec(spec, data, out, holdout, validate, json, reading, scheduler)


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
    reading: ReadOptions,
    fits: SavedFits,
    holdout: Holdout = None,
    validate: Validate = False,
    json: Json = False,
) -> int:
    """Compare saved fits of the same rows."""
    from claimzoo.cli.results import compare_files

    return compare_files(fits, holdout, validate, None, json, reading)


@_command
def report(
    reading: ReadOptions,
    fits: SavedFits,
    out: Annotated[Path, typer.Option(help="The page to write.")] = Path("report.html"),
    holdout: Holdout = None,
    validate: Validate = False,
    json: Json = False,
) -> int:
    """Write the report of saved fits."""
    from claimzoo.cli.results import compare_files

    return compare_files(fits, holdout, validate, out, json, reading)


@_command
def tariff(
    fit: SavedFit,
    out: Annotated[Path, typer.Option(help="The workbook to write.")] = Path("tariff.xlsx"),
    decimals: Annotated[int | None, typer.Option(help="Round the relativities to these.")] = None,
    interval: Interval = 0.9,
    json: Json = False,
) -> int:
    """Write the rating tables of a credibility fit, with a calculator of live formulas."""
    from claimzoo.cli.deliverables import write_tariff

    return write_tariff(fit, out, decimals, interval, json)


@_command
def layers(
    reading: ReadOptions,
    fit: SavedFit,
    layer: Layers = None,
    at: Annotated[
        Path | None, typer.Option(help="Risks to price, if sizes have covariates.")
    ] = None,
    interval: Interval = 0.9,
    out: Out = None,
    json: Json = False,
) -> int:
    """Price layers per claim from a fit of claim sizes, beside their burning cost."""
    from claimzoo.cli.deliverables import price_layers

    return price_layers(fit, layer or [], at, interval, out, json, reading)


@_command
def aggregate(
    reading: ReadOptions,
    counts: Annotated[Path, typer.Argument(help="A fit of claim counts, or a folder of them.")],
    sizes: Annotated[Path, typer.Argument(help="A fit of claim sizes, or a folder of them.")],
    data: Annotated[Path | None, typer.Argument(help="The policies or periods to add up.")] = None,
    horizon: Annotated[
        int | None, typer.Option(help="Without DATA, the coming periods: 1.")
    ] = None,
    deductible: PerClaim = None,
    limit: PerClaim = None,
    sum_insured: PerClaim = None,
    above: Annotated[str | None, typer.Option(help="The least loss that is counted.")] = None,
    aggregate_deductible: PerYear = None,
    aggregate_limit: PerYear = None,
    inflation: Annotated[float, typer.Option(help="The growth of losses, such as 0.05.")] = 0.0,
    inflation_years: Annotated[
        str | None, typer.Option(help="The years of that growth: 1.")
    ] = None,
    frequency_shock: Shock = 0.0,
    severity_shock: Shock = 0.0,
    layer: Layers = None,
    level: Levels = None,
    years: Annotated[int, typer.Option(help="The rows of the year-loss table.")] = 10_000,
    year_losses: Annotated[Path | None, typer.Option(help="Write that table to this file.")] = None,
    out: Out = None,
    json: Json = False,
) -> int:
    """Give the VaR and TVaR of the total loss, any treaty's prices, and a year-loss table."""
    from claimzoo.cli.deliverables import total_loss

    terms = {"deductible": deductible, "limit": limit, "sum_insured": sum_insured, "above": above}
    terms |= {"aggregate_deductible": aggregate_deductible, "aggregate_limit": aggregate_limit}
    growth = {"inflation": inflation, "inflation_years": inflation_years}
    shocks = {"frequency_shock": frequency_shock, "severity_shock": severity_shock}
    asked = {**terms, **growth, **shocks, "treaty": layer, "levels": level}
    outs = out, year_losses
    return total_loss((counts, sizes), data, horizon, years, outs, json, reading, **asked)


@_command
def reserves(
    fit: SavedFit,
    of: Annotated[str | None, typer.Option(help="What to develop: paid or reported.")] = None,
    level: Levels = None,
    discount: Annotated[
        list[float] | None, typer.Option(help="A yearly rate; repeated, the spot rates.")
    ] = None,
    out: Out = None,
    json: Json = False,
) -> int:
    """Give a development fit's reserves by origin, with their VaR, cash flows and factors."""
    from claimzoo.cli.deliverables import show_reserves

    return show_reserves(fit, of, level or [], discount or [], out, json)


@_command
def backtest(
    reading: ReadOptions,
    spec: SpecFile,
    data: Data,
    origins: Annotated[int, typer.Option(help="How many times to refit.")] = 3,
    horizon: Annotated[int, typer.Option(help="The periods forecast from each origin.")] = 1,
    interval: Interval = 0.9,
    out: Out = None,
    scheduler: Scheduler = None,
    json: Json = False,
) -> int:
    """Refit a spec's models on the past, and score their forecasts of what came next."""
    from claimzoo.cli.deliverables import backtest_spec

    asked = {"origins": origins, "horizon": horizon, "interval": interval}
    return backtest_spec(spec, data, out, scheduler, json, reading, **asked)


@_command
def demo(
    kind: ModelKind = Kind.hmm,
    out: Annotated[Path, typer.Option(help="The report to write.")] = Path("claimzoo-demo.html"),
    seed: Annotated[int, typer.Option(min=0, help="The seed of every fit.")] = 1,
) -> None:
    """Compare candidates of one model on data that needs no download, and write the report."""
    require_writable(out)
    from claimzoo.cli.demo import write_demo

    typer.echo(write_demo(kind, out, seed))


def run() -> None:
    """Run the command line as a process of its own."""
    # Importing and compiling make millions of lasting objects, which each collection would scan.
    gc.set_threshold(100_000)
    app(prog_name="claimzoo")
