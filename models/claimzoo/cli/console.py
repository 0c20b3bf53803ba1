"""Progress and mistakes go to standard error; results alone go to standard output."""

import json
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import typer

from claimzoo.errors import ConvergenceWarning, DataWarning

type ReadOptions = dict[str, Any]  # keyword arguments of `read_table`

DONE, BAD_INPUT, FAILED_DIAGNOSTICS, INTERRUPTED = 0, 2, 3, 130
MISTAKES = (ValueError, TypeError, OSError, ImportError, MemoryError)
_FLAGS = {
    r"dayfirst=True": "--dayfirst",
    r"validate=True": "--validate",
    r"dayfirst=False": "--monthfirst",
    r"unpivot=\['(\w+)', '(\w+)', '(\w+)'\]": r"--unpivot \1,\2,\3",
    r"\b(decimal|encoding|sheet|header|range|dash|unpivot|text)=(?=['\d])": r"--\1 ",
    r"\b(decimal|encoding|sheet|header|range|dash|unpivot|text|holdout)=": r"--\1",
}


def as_flags(text: str) -> str:
    """Return a message with Python's arguments spelt as the command's options."""
    for argument, flag in _FLAGS.items():
        text = re.sub(argument, flag, text)
    return text


def say(message: object) -> None:
    """Print a line of progress."""
    typer.echo(as_flags(str(message)), err=True)


def print_json(result: Any) -> None:
    """Print a result. A table becomes a list of records, with null for NaN."""

    def plain(table: Any) -> Any:
        flat = table.reset_index(allow_duplicates=True)
        labels = flat.select_dtypes(["datetime", "datetimetz", "category", "interval"]).columns
        labels = labels.union([name for name in flat if "period" in str(flat[name].dtype)])
        flat = flat.astype(dict.fromkeys(labels, str))
        return json.loads(flat.to_json(orient="records", double_precision=15))

    typer.echo(json.dumps(result, default=plain, indent=2))


@contextmanager
def reporting_mistakes(as_json: bool) -> Iterator[None]:
    """Turn a user's mistake into one message and an exit code, and warnings into plain lines."""
    shown: set[str] = set()

    def show(message: object, *details: object) -> None:
        if str(message) not in shown:
            shown.add(str(message))
            say(f"warning: {message}")

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", DataWarning)
            warnings.simplefilter("ignore", ConvergenceWarning)  # each command prints the verdict
            warnings.showwarning = show  # type: ignore[assignment]
            yield
    except BrokenPipeError:
        raise
    except MISTAKES as error:
        reason = str(error) or type(error).__name__
        say(f"claimzoo: {reason}")
        if as_json:
            print_json({"error": reason})
        raise typer.Exit(BAD_INPUT) from None
    except KeyboardInterrupt:
        say("claimzoo: interrupted. Finished files are whole.")
        raise typer.Exit(INTERRUPTED) from None
