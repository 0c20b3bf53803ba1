"""The options that say how to read a file, for every command that reads one."""

import functools
import inspect
from collections.abc import Callable
from typing import Annotated, Any

import typer

_OPTIONS = {
    "decimal": Annotated[
        str | None, typer.Option(help="The decimal mark, if the file leaves doubt.")
    ],
    "dayfirst": Annotated[
        bool | None, typer.Option("--dayfirst/--monthfirst", help="How to read 01/02/2007.")
    ],
    "sheet": Annotated[str | None, typer.Option(help="The sheet, if a workbook has several.")],
    "encoding": Annotated[str | None, typer.Option(help="The code page, such as cp1250.")],
}


def reads_files(command: Callable[..., None]) -> Callable[..., None]:
    """Show Typer the options in place of the argument `reading`, which gets those stated."""

    @functools.wraps(command)
    def with_options(**arguments: Any) -> None:
        stated = {name: arguments.pop(name) for name in _OPTIONS}
        command(**arguments, reading={k: v for k, v in stated.items() if v is not None})

    own = [
        each for each in inspect.signature(command).parameters.values() if each.name != "reading"
    ]
    added = [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=option)
        for name, option in _OPTIONS.items()
    ]
    with_options.__signature__ = inspect.Signature([*own, *added])  # type: ignore[attr-defined]
    return with_options
