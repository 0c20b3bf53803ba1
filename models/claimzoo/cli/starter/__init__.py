"""The init command: a starting spec, guessed from a file's columns and tried on its rows."""

import json
import re
import textwrap
import tomllib
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd

from claimzoo.cli.console import ReadOptions, say
from claimzoo.cli.rows import read_rows
from claimzoo.cli.spec import Spec, spec_from
from claimzoo.cli.starter import recipes
from claimzoo.cli.starter.roles import Guess, words
from claimzoo.errors import DataError, DataWarning
from claimzoo.tables.reading import formats
from claimzoo.tables.reading.layout.wide import heading_runs, is_period
from claimzoo.tables.reading.table import TITLES, read_with_notes
from claimzoo.tables.reading.workbooks import Workbook

_WIDTH = 100


def starting_spec(kind: str, path: Path, reading: ReadOptions, response: str | None = None) -> str:
    """Return a spec whose models accept the file. It is a guess, to read before it is trusted."""
    reading = reading | _long_form(kind, path, reading)
    guess = Guess(read_rows(path, (), reading), response)
    refusals: list[str] = []
    for recipe in getattr(recipes, kind)(guess):
        try:
            body, spec, notes = _tried(recipe, guess.table, path, reading)
        except ValueError as error:
            refusals.append(str(error))
            continue
        used = {*spec.columns, *spec.rows.columns}
        left_out = {n: guess.reasons.get(n, recipe.unused) for n in guess.kinds if n not in used}
        notes += [f"A fuller model was tried first, and refused: {why}" for why in refusals[:1]]
        if recipe.rows.get("sum_by") and (ages := guess.named(recipes.AGE, list(left_out))):
            notes.append(
                f"Column {ages[0]!r} suggests a triangle, whose cumulative amounts would count "
                "many times in a sum. Choose one age with equal in [rows], or use init development."
            )
        for note in notes:
            say(f"warning: {note}")
        if left_out:
            say(f"Left out: {', '.join(left_out)}. The spec says why.")
        return "\n".join([*_preface(guess, left_out, notes), *body])
    raise DataError(refusals[0] if refusals else "The rows cannot be added up to one a period.")


def _tried(
    recipe: recipes.Recipe, table: pd.DataFrame, path: Path, reading: ReadOptions
) -> tuple[list[str], Spec, list[str]]:
    """Return a recipe's text, spec and notes, or raise if one of its models refuses the rows."""
    rows = {key: value for key, value in recipe.rows.items() if value}
    spec = spec_from(tomllib.loads("\n".join(_body(recipe, rows, path, reading))), path)
    models = [each.model for each in spec.candidates.values()]
    keys = [getattr(m, key, None) for m in models for key in ("time", "policy", "origin", "age")]
    keys += [name for each in models for name in getattr(each, "segments", ())]
    if blank := [name for name in table if name in keys and table[name].hasnans]:
        rows["filled"] = blank
    body, notes = _body(recipe, rows, path, reading), list[str]()
    spec = spec_from(tomllib.loads("\n".join(body)), path)
    chosen = spec.rows.apply(table, notes)
    with warnings.catch_warnings(action="ignore", category=DataWarning):  # fit will give them
        for model in models:
            model._bind(chosen)
    return body, spec, notes


def _preface(guess: Guess, left_out: dict[str, str], notes: list[str]) -> Iterator[str]:
    yield "# Guessed from the names and values of the columns. Check every line, then run"
    yield "#     claimzoo fit THIS-FILE DATA --out results"
    yield "# The columns in use:"
    for name, kind in guess.kinds.items():
        if name not in left_out:
            is_code = kind == "whole number" and name in guess.free and guess.is_label(name)
            yield f"#     {_toml(name)}: {'numbers, taken as labels' if is_code else kind}"
    yield from ["# The columns that are left out:"] * bool(left_out)
    alike = {why: [_toml(n) for n in left_out if left_out[n] == why] for why in left_out.values()}
    lines = [(f"    {', '.join(names)}: {why}", 8) for why, names in alike.items()]
    for line, indent in [*lines, *((note, 0) for note in notes)]:
        printable = "".join(each if each.isprintable() else " " for each in line)
        wrapped = textwrap.wrap(printable, _WIDTH - 2, subsequent_indent=" " * indent)
        yield from (f"# {each}" for each in wrapped)


def _body(
    recipe: recipes.Recipe, rows: dict[str, Any], path: Path, reading: ReadOptions
) -> list[str]:
    lines = [f"title = {_toml(path.stem)}", "seed = 1"]
    for name, table in (("read", reading), ("rows", rows)):
        lines += ["", f"[{name}]", *_settings(table)] * bool(table)
    for name, (comment, settings) in recipe.models.items():
        lines += ["", f"# {comment}", f"[models.{name}]", *_settings(settings)]
    return lines


def _settings(table: dict[str, Any], prefix: str = "") -> Iterator[str]:
    for key, value in table.items():
        if key.endswith("_model"):
            yield from _settings(value, f"{key}.")
        elif value is not None:
            yield f"{prefix}{key} = {_toml(value)}"


def _toml(value: Any) -> str:
    if isinstance(value, dict):
        pairs = (
            f"{key if re.fullmatch('[A-Za-z_]+', key) else _toml(key)} = {_toml(each)}"
            for key, each in value.items()
            if each is not None
        )
        return f"{{ {', '.join(pairs)} }}"
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")


def _long_form(kind: str, path: Path, reading: ReadOptions) -> ReadOptions:
    """Return the options that make the file long, if it holds a triangle or a pivot table."""
    if "unpivot" in reading:
        return {}
    sheets = reading.get("sheet") or (_triangle_sheets(path) if kind == "development" else None)
    first = sheets[0] if isinstance(sheets, list) else sheets
    table, _ = read_with_notes(path, **reading | {"sheet": first})
    runs = heading_runs(table)
    longest = max([{}, *runs.values()], key=len)
    headings = list(longest)
    is_dated = all(is_period(each) or re.fullmatch(r"(19|20)\d\d", each) for each in headings)
    is_triangle = kind == "development" and len(table.columns) - sum(map(len, runs.values())) < 5
    if not headings or not (is_dated or is_triangle):
        return {}
    titles = f"{table.attrs.get(TITLES, '')} {' '.join(runs)} {first or ''}"
    about = words(titles) or words(path.stem)
    if kind == "development":
        names = _triangle_names(table, headings, is_dated)
        is_reported = re.search(recipes.REPORTED, about) and not re.search(recipes.PAID, about)
        names.append("reported" if is_reported else "paid")
    else:
        values = table[list(longest.values())].select_dtypes("number").stack().dropna()
        is_count = (values % 1 == 0).all() and values.median() < 1000
        is_count = is_count and not re.search(r"paid|cost|amount|incurred", about)
        names = ["period", "ratio" if "ratio" in about else "claims" if is_count else "amount"]
    return {"unpivot": names} | ({"sheet": sheets} if sheets else {})


def _triangle_names(table: pd.DataFrame, headings: list[str], is_dated: bool) -> list[str]:
    """Return names for the labels as far as the one that runs down the side, and for the top."""
    labels = list(table.columns[: max(1, len(table.columns) - len(headings))])[:4]

    def has_periods(name: str) -> bool:
        cells = map(str, table[name].dropna().head(20))
        return all(
            is_period(each[:10]) or re.fullmatch(r"(19|20)\d\d(\.0)?", each) for each in cells
        )

    side = next((at for at, name in enumerate(labels) if has_periods(name)), None)
    if side is None:
        return ["age", "origin"] if is_dated else ["origin", "age"]
    return [*labels[:side], "origin", "valuation" if is_dated else "age"]


def _triangle_sheets(path: Path) -> list[str] | str | None:
    """Return the sheets of paid and of reported losses, if a workbook's names show which."""
    content, kind, _ = formats.read_content(path, None)
    if kind in (formats.TEXT, formats.PARQUET) or len(names := Workbook(content, kind).visible) < 2:
        return None
    found = [
        [n for n in names if re.search(each, words(n))] for each in (recipes.PAID, recipes.REPORTED)
    ]
    sheets = list(dict.fromkeys(name for each in found for name in each))
    if max(map(len, found)) != 1:
        return None
    return sheets if len(sheets) > 1 else sheets[0]
