"""Sort a model's terms into tables, one for each set of columns, and choose their axes."""

import ast
import contextlib
import math
import re
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from claimzoo.credibility.tariff.axes import (
    EVERYWHERE,
    Axis,
    Bands,
    Column,
    Levels,
    Points,
)
from claimzoo.credibility.tariff.book import Book
from claimzoo.credibility.tariff.effects import Effects, Piece
from claimzoo.credibility.tariff.points import Curve, Fineness, Marks, far_values, tabulated
from claimzoo.errors import DataError
from claimzoo.numerics.arrays import Array
from claimzoo.tables.columns import is_dates
from claimzoo.tables.formulas.syntax import covariates_of, expressions_of
from claimzoo.terms.base import FixedTerm
from claimzoo.terms.group import Group
from claimzoo.terms.linked.base import Blank

# How a term reads a column: as labels that may be new, may not, or are ordered; or as a number.
type Use = Literal["open", "closed", "ranked", "steps", "curve"]

MOST_ROWS = 1_000_000
_THRESHOLD = re.compile(r"[<>]=?\s*(-?\d+\.?\d*)")
_PROBES = 25
# Stand-ins for an offset's column that a fit to cells has not kept.
_USUAL = np.array([1.0, 2.0, 5.0, 10.0, 20.0, 50.0, 100.0])


class Layout(NamedTuple):
    """A table's name, what it adds up, and its axes."""

    name: str
    pieces: list[Piece]
    axes: tuple[Axis, ...]


def lay_out(book: Book, effects: Effects) -> list[Layout]:
    """Return the tables of one column, then those of several."""
    by_columns: dict[frozenset[str], list[Piece]] = {}
    for part, terms in enumerate(book.terms):
        for term in terms:
            by_columns.setdefault(frozenset(term.columns), []).append(Piece(part, term))
    _centre_interactions(by_columns, book)
    layouts: dict[str, Layout] = {}
    for key in sorted(by_columns, key=len):
        pieces = by_columns[key]
        axes = _axes(
            [name for name in pieces[0].term.columns if name in key], pieces, book, effects
        )
        name = ":".join(name for axis in axes for name in axis.columns)
        while name in layouts:  # a column may itself be called "a:b"
            name += "'"
        layouts[name] = Layout(name, pieces, axes)
    return list(layouts.values())


def open_columns(book: Book) -> list[str]:
    """Return the columns in which every term accepts a new label."""
    pieces = [Piece(part, term) for part, terms in enumerate(book.terms) for term in terms]
    return [name for name in book.risks if _uses(name, pieces, book) == {"open"}]


def _centre_interactions(by_columns: dict[frozenset[str], list[Piece]], book: Book) -> None:
    """Move what an interaction does at the usual values of its other columns into a column's table.

    In ``year * zone``, the table of zones would otherwise be that of the year 0.
    """
    for key, pieces in by_columns.items():
        for part, term, _, _ in list(pieces) if len(key) > 1 else ():
            for name in term.columns if isinstance(term, FixedTerm) else ():
                own = by_columns.get(frozenset([name]), [])
                if any(isinstance(each.term, FixedTerm) for each in own):
                    at = {other: _usual(book, other) for other in key - {name}}
                    own.append(Piece(part, term, 1.0, at))
                    pieces.append(Piece(part, term, -1.0, at))


def _usual(book: Book, name: str) -> object:
    """Return the value with the most exposure, or of a number with many values the median."""
    exposure = pd.Series(book.exposure).groupby(book.risks[name], observed=True).sum()
    if exposure.index.dtype.kind in "if" and len(exposure) > 150:
        return (exposure.cumsum() >= exposure.sum() / 2).idxmax()
    return exposure.idxmax()


def _uses(name: str, pieces: Sequence[Piece], book: Book) -> set[Use]:
    is_number, uses = book.risks[name].dtype.kind in "iuf", set[Use]()
    number: Use = "curve" if is_number else "closed"
    for part, term, _, _ in (each for each in pieces if name in each.term.columns):
        if isinstance(term, FixedTerm):
            stated = expressions_of(book.raters[part].response.rhs.fixed)
            is_factor = any(e.sole_column == name and isinstance(e.tree, ast.Call) for e in stated)
            uses.add("closed" if is_factor else number)
        elif isinstance(term, Blank):
            continue
        elif isinstance(term, Group):
            slope = getattr(term, "covariate", None)
            uses.add("open" if name in term.grouped_by else number)
            uses.update([number] if slope and name in covariates_of(f"I({slope})") else [])
        elif sides := _sides(name, term):
            ordered: Use = "curve" if getattr(term, "is_continuous", False) else "steps"
            ordered = ordered if is_number or is_dates(book.risks[name]) else "ranked"
            uses.update(ordered if each.is_ordered else "open" for each in sides)
        else:
            uses.add(number)
    return uses


def _axes(
    names: list[str], pieces: Sequence[Piece], book: Book, effects: Effects
) -> tuple[Axis, ...]:
    uses, found = {name: _uses(name, pieces, book) for name in names}, dict[str, Axis]()
    # A nested group lists only the combinations that occur.
    groupings = {frozenset(getattr(each.term, "grouped_by", ())) for each in pieces}
    nested = [name for name in names if name in next(iter(groupings))] * (len(groupings) == 1)
    if len(nested) < 2 or any(uses[name] != {"open"} for name in nested):
        nested = []
    curves, may_be_blank = [], [name for name in names if name not in book.never_blank]
    for name in names:
        values = book.risks[name]
        if name in nested:
            if name == nested[0]:
                found[name] = Levels(book.risks[nested], True, may_be_blank)
        elif uses[name] == {"steps"}:
            found[name] = _bands(name, pieces, book, effects)
        elif uses[name] <= {"steps", "curve"} or _is_number_too(uses[name], values):
            curves.append(name)
        else:
            has_other = uses[name] == {"open"} and not pd.api.types.is_bool_dtype(values)
            listed = _every_level(values, uses[name], name in may_be_blank and not has_other)
            found[name] = Levels(listed.to_frame(), has_other, may_be_blank)
    fineness = _fineness(len(names), len(curves), math.prod(map(len, found.values())), book)
    found |= {name: _points(name, pieces, book, effects, fineness) for name in curves}
    if (rows := math.prod(map(len, found.values()))) > MOST_ROWS:
        raise DataError(
            f"The table of {':'.join(names)} would have {rows:,} rows; the limit is {MOST_ROWS:,}. "
            "Merge levels, or rate with predict."
        )
    return tuple(found[name] for name in names if name in found)


def _is_number_too(uses: set[Use], values: pd.Series) -> bool:
    """Return whether a group's column is also a number, as in ``year + (1|year)``."""
    is_plain = isinstance(values.dtype, np.dtype) and values.dtype.kind in "iufM"
    return is_plain and "closed" not in uses and uses != {"open"}


def _every_level(values: pd.Series, uses: set[Use], has_blank: bool) -> pd.Series:
    """Return a column's values, with those that the model prices though no risk has them."""
    values = values.drop_duplicates().reset_index(drop=True)
    if "closed" not in uses and getattr(values.dtype, "ordered", False) and "ranked" in uses:
        values = pd.Series(values.dtype.categories, dtype=values.dtype, name=values.name)
    return values.reindex(range(len(values) + has_blank))


def _column(name: str, book: Book) -> Column:
    return Column(name, is_dates(book.risks[name]), name not in book.never_blank)


def _sides(name: str, term: object) -> list[Any]:
    return [side for side in getattr(term, "axes", ()) if side.column == name]


def _marks(name: str, pieces: Sequence[Piece], book: Book) -> Marks:
    """Return the column's own values at which its terms step, and at which they have knots."""
    jumps, knots = list[float](), list[float]()
    for term in (each.term for each in pieces):
        if isinstance(term, FixedTerm):
            jumps += map(float, _THRESHOLD.findall(term.name))
        for side in (each for each in _sides(name, term) if each.is_ordered):
            own = getattr(term, "knots", None)
            found = side.starts if own is None else own[getattr(term, "axes", []).index(side)]
            if side.name != name:  # the term holds a function of the column
                rows = book.risks[[name]].dropna().drop_duplicates().sort_values(name)
                places = np.searchsorted(found, side.numbers(rows), "right")
                found = _column(name, book).numbers(rows[name])[np.diff(places, prepend=-1) != 0]
            (jumps if own is None else knots).extend(found)
    return Marks(jumps, knots)


def _fineness(width: int, curves: int, other_rows: int, book: Book) -> Fineness:
    """Return how finely to tabulate: a table of several columns grows with each of them."""
    scale = book.raters[0].problem.scale
    if width == 1:
        return Fineness(150, 21, 600, 5e-4 * scale)
    listed, most = (int((rows / other_rows) ** (1 / max(curves, 1))) for rows in (2_000, 200_000))
    most = min(max(most, 2), 300 if curves == 1 else 60)
    return Fineness(min(listed, 150), min(most, 13), most, 2e-3 * scale)


def _curve(name: str, pieces: Sequence[Piece], book: Book, effects: Effects) -> Curve:
    others = {each for piece in pieces for each in piece.term.columns if each not in piece.at}
    # The curve may differ with the table's other columns, so it is followed for several risks.
    probes = book.risks[sorted(others)].drop(columns=name)
    if probes.shape[1]:
        probes = probes.drop_duplicates().sort_values(list(probes.columns))
    spaced = np.linspace(0, len(probes) - 1, _PROBES if probes.shape[1] else 1).astype(int)
    probes = probes.iloc[np.unique(spaced)]

    column = _column(name, book)

    def curve(values: Array) -> Array:
        frame = probes.iloc[np.tile(np.arange(len(probes)), len(values))].reset_index(drop=True)
        frame[name] = column.values(np.repeat(values, len(probes)))
        return effects.estimate(effects.coding(pieces, frame)).reshape(len(values), -1)

    return curve


def _bands(name: str, pieces: Sequence[Piece], book: Book, effects: Effects) -> Bands:
    """Return a column's bands. A function of it, such as its month, may not be level beyond."""
    column, known = _column(name, book), EVERYWHERE.copy()
    if any(side.name != name for each in pieces for side in _sides(name, each.term)):
        values, curve = column.numbers(book.risks[name]), _curve(name, pieces, book, effects)
        low, high = np.nanmin(values), np.nanmax(values)
        for at, (end, span) in enumerate([(low, low - high), (high, high - low)]):
            with contextlib.suppress(DataError):
                if np.ptp(curve(np.r_[end, far_values(end, span)]), axis=0).max() < 1e-9:
                    continue
            known[at] = end
    return Bands(column, np.unique(_marks(name, pieces, book).jumps), known)


def _points(
    name: str, pieces: Sequence[Piece], book: Book, effects: Effects, fineness: Fineness
) -> Points:
    column, marks = _column(name, book), _marks(name, pieces, book)
    curve = _curve(name, pieces, book, effects)
    if name not in book.missing:
        values = column.numbers(book.risks[name])
        if "open" in _uses(name, pieces, book):  # each known value stands out from the new ones
            known = np.unique(values[~np.isnan(values)])
            marks = Marks([*marks.jumps, *known], marks.knots)
            most = fineness.most + 3 * min(len(known), 1_000)
            fineness = fineness._replace(listed=len(known), most=most)
        return tabulated(column, values, book.weight, curve, marks, fineness)
    points = tabulated(column, _USUAL, np.ones(len(_USUAL)), curve, marks, fineness)
    if points.ends != ("straight", "straight") or len(points) > len(_USUAL):
        raise DataError(
            f"A fit to cells does not keep the values of {name!r}, so it can tabulate its offset "
            "only if that is straight in the column or in its logarithm. Add the offset's "
            "expression to the table as a column, and fit again."
        )
    return points
