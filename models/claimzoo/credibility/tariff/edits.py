"""Changes that an actuary makes to a table by hand, and the rebalancing that follows them."""

import numbers
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from claimzoo.credibility.tariff import totals
from claimzoo.credibility.tariff.axes import Places, spelt
from claimzoo.credibility.tariff.book import Book
from claimzoo.credibility.tariff.table import Table
from claimzoo.errors import DataWarning, require_choice, warn
from claimzoo.numerics.arrays import Array

# A table that could undo more than this share of an edit is not rebalanced.
_UNDOING = 0.5


def require_mapping(method: str, stated: object, example: str) -> None:
    """Raise unless an argument has something for some names."""
    if not isinstance(stated, Mapping | pd.Series) or not len(stated):
        raise TypeError(f"{method} takes a dict such as {example}, not {stated!r}.")


def rounded(table: Table, decimals: int, is_additive: bool) -> Table:
    """Return a table with rounded relativities."""
    if is_additive:
        return replace(table, values=table.values.round(decimals))
    figures = np.exp(table.values).round(decimals)
    if not figures.all():
        row = int(np.argmin(table.values))
        raise ValueError(
            f"In the table {table.name!r}, {table.labels[row]!r} has the relativity "
            f"{np.exp(table.values[row]):.2g}, which would round to zero. Keep more decimals, "
            "rebase the table, or fix that row first."
        )
    return replace(table, values=np.log(figures))


def fixed(table: Table, relativities: Mapping[Any, float], is_additive: bool) -> Table:
    """Return a table with some relativities replaced."""
    values = table.values.copy()
    for label, figure in relativities.items():
        is_number = isinstance(figure, numbers.Real) and np.isfinite(figure)
        if not is_number or not (is_additive or figure > 0):
            kind = "number" if is_additive else "positive number"
            raise ValueError(f"The relativity of {label!r} must be a {kind}, not {figure!r}.")
        values[table.row(label)] = figure if is_additive else np.log(figure)
    if values[table.base] != 0:
        raise ValueError(
            f"{table.labels[table.base]!r} is the base row of {table.name!r}, so its relativity is "
            f"{int(not is_additive)}. Rebase the table on another row first."
        )
    return replace(table, values=values, is_held=True)


def monotone(
    table: Table,
    along: str | None,
    increasing: bool,
    tables: Sequence[Table],
    book: Book,
    premiums: Array,
) -> Table:
    """Return a table made monotone along a column, given the training risks' total premiums."""
    single = {axis.columns[0]: at for at, axis in enumerate(table.axes) if len(axis.columns) == 1}
    if not single:
        raise ValueError(f"The table {table.name!r} is a nested group, whose rows have no order.")
    if along is None and len(table.axes) > 1:
        raise ValueError(f"The table {table.name!r} has several columns. Name one with along=.")
    require_choice("along", along := table.columns[0] if along is None else along, single)
    at, places = single[along], table.places(book.risks)
    # Weighted by its premium at the base row, a pooled relativity keeps the rows' total.
    weight = book.weight if book.is_additive else premiums * np.exp(-places.of(table.values))
    values = table.monotone(at, increasing, places.totals(weight, len(table)), book.is_additive)
    others = [each for each in tables if each is not table and along in each.columns]
    if against := [each.name for each in others if _goes_against(each, along, increasing)]:
        warn(
            f"{along!r} is also in {', '.join(map(repr, against))}, so a risk's premium can still "
            f"move the other way with it. To prevent that, make those monotone along it too.",
            DataWarning,
        )
    return replace(table, values=values, is_held=True).based_on(table.base)[0]


def rebalanced(
    base: float, before: Sequence[Table], after: Sequence[Table], edited: str | None, book: Book
) -> tuple[float, list[Table], list[str]]:
    """Return the base and the tables that restore the totals, and the names of those that moved.

    Unless a table is named as `edited`, only the base moves.
    """
    places = [table.places(book.risks) for table in before]
    linear = totals.predictor(base, before, places, len(book.risks))
    target = linear if book.is_additive else np.exp(linear)
    is_free = np.zeros(len(after), dtype=bool)
    if edited is not None:
        at = [table.name for table in after].index(edited)
        change = places[at].of(after[at].values - before[at].values)
        weight = book.weight * (1.0 if book.is_additive else target)
        for other, (table, own) in enumerate(zip(after, places, strict=True)):
            is_apart = not table.is_held and not set(table.columns) & set(after[at].columns)
            is_free[other] = is_apart and _explained(change, weight, table, own) <= _UNDOING
    trial = [replace(table, is_held=not free) for table, free in zip(after, is_free, strict=True)]
    base, tables = totals.balanced(base, trial, places, book.weight, target, book.is_additive)
    tables = [replace(new, is_held=old.is_held) for new, old in zip(tables, after, strict=True)]
    return base, tables, [table.name for table, free in zip(after, is_free, strict=True) if free]


def overview(relativities: Mapping[Table, Array]) -> pd.DataFrame:
    """Return a line about each table."""
    lines = {
        table.name: [
            len(table),
            ", ".join(axis.rule for axis in table.axes),
            ", ".join(map(spelt, table.base_labels)),
            figures.min(),
            figures.max(),
        ]
        for table, figures in relativities.items()
    }
    names = ["rows", "look-up", "base", "lowest", "highest"]
    return pd.DataFrame.from_dict(lines, "index", columns=names).rename_axis("table")


def _goes_against(table: Table, column: str, increasing: bool) -> bool:
    at, axis = next((at, a) for at, a in enumerate(table.axes) if column in a.columns)
    steps = np.diff(table.values.reshape(table.shape).take(range(axis.ranked), at), axis=at)
    return bool((steps * (1 if increasing else -1) < -1e-12).any())


def _explained(change: Array, weight: Array, table: Table, places: Places) -> float:
    """Return the share of the variance of a change that lies between a table's adjustments."""
    change, moves = change - np.average(change, weights=weight), table.adjustments()
    sums, weights = (places.totals(each, len(table)) @ moves for each in (weight * change, weight))
    between = (sums[weights > 0] ** 2 / weights[weights > 0]).sum()
    return float(between / whole) if (whole := weight @ change**2) > 1e-24 * weight.sum() else 0.0
