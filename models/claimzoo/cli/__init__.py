"""The command line. It imports the numerical stack only inside a command."""

from pathlib import Path
from typing import Annotated

import typer

from claimzoo import __version__

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)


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
def demo(
    out: Annotated[Path, typer.Option(help="The report to write.")] = Path("claimzoo-demo.html"),
    seed: Annotated[int, typer.Option(min=0, help="The seed of every fit.")] = 1,
) -> None:
    """Compare hidden Markov models of Istanbul's motor claims, and write the report."""
    from claimzoo.files import require_folder

    try:
        require_folder(out)
        from claimzoo.cli.demo import istanbul_report

        typer.echo(istanbul_report(out, seed))
    except OSError as error:
        typer.echo(f"claimzoo: {error}", err=True)
        raise typer.Exit(2) from None
