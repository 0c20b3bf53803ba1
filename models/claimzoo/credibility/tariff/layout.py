"""Sort a model's terms into tables, one for each set of columns, and choose their axes."""

import ast
import math
import re
from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from claimzoo.credibility.tariff.axes import Axis, Bands, Levels, Points
from claimzoo.credibility.tariff.book import Book
from claimzoo.credibility.tariff.effects import Effects, Piece
from claimzoo.credibility.tariff.points import Fineness, tabulated
from claimzoo.errors import DataError
from claimzoo.numerics.arrays import Array
from claimzoo.tables import columns
from claimzoo.tables.formulas.syntax import covariates_of, expressions_of
from claimzoo.terms.base import FixedTerm
from claimzoo.terms.group import Group

# A term reads a column as labels, which may be new if it is open, or as a number.
type Use = Literal["open", "closed", "steps", "curve"]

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
        axes = _axes([name for name in pieces[0].term.columns if name in key], pieces, book, effects)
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
        elif isinstance(term, Group):
            slope = getattr(term, "covariate", None)
            uses.add("open" if name in term.grouped_by else number)
            uses.update([number] if slope and name in covariates_of(f"I({slope})") else [])
        elif sides := [each for each in getattr(term, "axes", ()) if each.column == name]:
            ordered: Use = "steps" if is_number else "closed"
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
    nested = [name for name in names if {name} <= next(iter(groupings))] * (len(groupings) == 1)
    if len(nested) < 2 or any(uses[name] != {"open"} for name in nested):
        nested = []
    curves = []
    for name in names:
        values = book.risks[name]
        if name in nested:
            found |= {name: Levels(book.risks[nested], True)} if name == nested[0] else {}
        elif "closed" in uses[name] or uses[name] == {"open"}:
            has_other = uses[name] == {"open"} and not pd.api.types.is_bool_dtype(values)
            found[name] = Levels(values.to_frame(), has_other)
        elif uses[name] == {"steps"}:
            found[name] = Bands(name, np.unique(_starts(name, pieces)), bool(values.isna().any()))
        else:
            curves.append(name)
    fineness = _fineness(len(names), len(curves), math.prod(map(len, found.values())), book)
    found |= {name: _points(name, pieces, book, effects, fineness) for name in curves}
    if (rows := math.prod(map(len, found.values()))) > MOST_ROWS:
        raise DataError(
            f"The table of {':'.join(names)} would have {rows:,} rows; the limit is {MOST_ROWS:,}. "
            "Merge levels, or rate with predict."
        )
    return tuple(found[name] for name in names if name in found)


def _starts(name: str, pieces: Sequence[Piece]) -> list[float]:
    sides = [side for each in pieces for side in getattr(each.term, "axes", ())]
    return [x for side in sides if side.column == name and side.is_ordered for x in side.starts]


def _fineness(width: int, curves: int, other_rows: int, book: Book) -> Fineness:
    """Return how finely to tabulate: a table of several columns grows with each of them."""
    scale = book.raters[0].problem.scale
    if width == 1:
        return Fineness(150, 21, 600, 5e-4 * scale)
    listed, most = (int((rows / other_rows) ** (1 / max(curves, 1))) for rows in (2_000, 200_000))
    most = min(max(most, 2), 300 if curves == 1 else 60)
    return Fineness(min(listed, 150), min(most, 13), most, 2e-3 * scale)


def _points(
    name: str, pieces: Sequence[Piece], book: Book, effects: Effects, fineness: Fineness
) -> Points:
    others = list({each for piece in pieces for each in piece.term.columns - piece.at.keys()})
    # The curve may differ with the table's other columns, so it is followed for several risks.
    probes = book.risks[sorted(others)].drop(columns=name)
    if probes.shape[1]:
        probes = probes.drop_duplicates().sort_values(list(probes.columns))
    spaced = np.linspace(0, len(probes) - 1, _PROBES if probes.shape[1] else 1).astype(int)
    probes = probes.iloc[np.unique(spaced)]

    def curve(values: Array) -> Array:
        frame = probes.iloc[np.tile(np.arange(len(probes)), len(values))].reset_index(drop=True)
        frame[name] = np.repeat(values, len(probes))
        return effects.estimate(effects.coding(pieces, frame)).reshape(len(values), -1)

    jumps = [float(x) for each in pieces for x in _THRESHOLD.findall(each.term.name)]
    jumps += _starts(name, pieces)
    if name not in book.missing:
        values = columns.numbers(book.risks[name])
        return tabulated(name, values, book.weight, curve, jumps, fineness)
    points = tabulated(name, _USUAL, np.ones(len(_USUAL)), curve, jumps, fineness)
    if points.ends != ("straight", "straight") or len(points) > len(_USUAL):
        raise DataError(
            f"A fit to cells does not keep the values of {name!r}, so it can tabulate its offset "
            "only if that is straight in the column or in its logarithm. Add the offset's "
            "expression to the table as a column, and fit again."
        )
    return points
