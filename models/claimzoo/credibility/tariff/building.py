"""Tabulate a fit, and balance the tables to its premiums.

A posterior's premium is a mean of products, which is a little above the product of the means. The
tables therefore start from the mean of each term, and are balanced to the model's own premiums.
That correction is small and changes slowly from risk to risk, so a large book needs it only for a
sample, which holds all the risks of every thin level.
"""

import contextlib
import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cache

import numpy as np
import pandas as pd

from claimzoo.credibility.tariff import totals
from claimzoo.credibility.tariff.axes import Numbers, Places, Points
from claimzoo.credibility.tariff.book import Book
from claimzoo.credibility.tariff.effects import Coding, Effects
from claimzoo.credibility.tariff.layout import Layout, lay_out, open_columns
from claimzoo.credibility.tariff.table import NEW_LEVEL, Table, on_one_risk, places_in
from claimzoo.errors import DataError, DataWarning
from claimzoo.numerics.arrays import Array

# A sample has about this many risks times draws, within these numbers of risks.
_SAMPLED = 30_000_000
_RISKS = 8_000, 40_000
_IN_EACH_LEVEL = 10
_AS_NEW = 300


@dataclass(frozen=True, eq=False)
class Fitted:
    """A tariff as the fit gives it, before any edit.

    Attributes
    ----------
    base : float
        On the link's scale.
    notes : list of str
    """

    book: Book
    effects: Effects
    codings: dict[str, Coding]
    base: float
    tables: dict[str, Table]
    notes: list[str]
    _bounds: dict[tuple[str, int, float], Array] = field(default_factory=dict)

    def figures(self, name: str, base: int, interval: float) -> Array:
        """Return the estimate, lower and upper bound of each row of a table, against a base row."""
        coding, centre = self.codings[name], self.tables[name].based_on(base)[0].values
        if (key := (name, base, interval)) not in self._bounds:
            against = coding.plus(coding.take(np.full(len(centre), base)), -1.0)
            self._bounds[key] = self.effects.bounds(against, centre, interval, with_base=False)
        return np.vstack([centre, self._bounds[key]])

    def base_bounds(self, rows: dict[str, int], interval: float) -> Array:
        """Return the bounds of the premium of a risk in one row of each table."""
        coding, centre = self.effects.coding([], pd.DataFrame(index=[0])), self.base
        for name, row in rows.items():
            coding = coding.plus(self.codings[name].take([row]))
            centre += self.tables[name].values[row]
        return self.effects.bounds(coding, np.array([centre]), interval, with_base=True)[:, 0]


def tabulate(book: Book) -> Fitted:
    """Return the tables of a fit."""
    effects, tables, codings = Effects(book), [], {}
    base = sum(float(np.mean(rater.base)) for rater in book.raters)
    linear, thinnest = np.zeros(len(book.risks)), np.full(len(book.risks), np.inf)
    for layout in lay_out(book, effects):
        codings[layout.name] = coding = _coding(layout, effects)
        places = places_in(layout.axes, book.risks)
        table = _table(layout, coding, effects, places, book)
        tables.append(table)
        linear += places.of(table.values)
        if not table.is_held:
            moves = table.adjustments()
            company = moves @ (places.totals(np.ones(len(linear)), len(table)) @ moves)
            thinnest = np.minimum(thinnest, places.of(company))
    tables, shift = on_one_risk(tables, {})
    share = book.weight * (1.0 if book.is_additive else np.exp(linear - linear.max()))
    size = int(np.clip(_SAMPLED // book.raters[0].draws, *_RISKS))
    chance = np.maximum(size * share / share.sum(), _IN_EACH_LEVEL / thinnest).clip(1e-12, 1)
    chance = chance if len(chance) > size else np.ones(len(chance))
    chosen = _evenly(chance, linear)
    frames, weights = [book.risks.iloc[chosen]], [(book.weight / chance)[chosen]]
    # The row for other levels is balanced on ordinary risks, priced as if their level were new.
    ordinary = _evenly(share * _AS_NEW / share.sum(), linear)
    for name in open_columns(book):
        if not pd.api.types.is_bool_dtype(book.risks[name]):
            frames.append(book.risks.iloc[ordinary].assign(**{name: NEW_LEVEL}))
            slight = (book.weight / share)[ordinary]
            weights.append(1e-9 * book.weight.sum() * slight / slight.sum())
    target, notes = _premiums(book, frames)
    sampled, weight = [_places(table, frames) for table in tables], np.concatenate(weights)
    base, tables = totals.balanced(base + shift, tables, sampled, weight, target, book.is_additive)
    if book.raters[0].draws > 1 and not book.is_additive:
        tables = [_with_outer_rows(table, tables, book, ordinary) for table in tables]
    reached = totals.predictor(base, tables, sampled, len(weight))[: len(chosen)]
    notes.insert(0, _closeness(reached, target[: len(chosen)], weights[0], book.is_additive))
    return Fitted(book, effects, codings, base, {table.name: table for table in tables}, notes)


def _coding(layout: Layout, effects: Effects) -> Coding:
    try:
        return effects.of_table(layout.pieces, layout.axes)
    except DataError as error:
        raise DataError(
            f"The table of {layout.name} needs its terms at every combination of those columns' "
            f"values. Add the expression to the rows as a column, and fit again. {error}"
        ) from error


def _table(layout: Layout, coding: Coding, effects: Effects, places: Places, book: Book) -> Table:
    exposure = places.totals(book.exposure, math.prod(map(len, layout.axes)))
    # Balancing finds each level's uncertainty, but along a curve it has too few bends to do so.
    has_curve = any(isinstance(axis, Numbers) for axis in layout.axes)
    values = effects.mean_relativities(coding, exposure) if has_curve else effects.estimate(coding)
    if any(set(axis.columns) & set(book.missing) for axis in layout.axes):
        exposure = np.full(len(exposure), np.nan)
    is_known = not any(matrix.nnz for matrix in coding.matrices)
    return Table(layout.name, layout.axes, values, exposure, 0, is_known)


def _with_outer_rows(table: Table, tables: Sequence[Table], book: Book, ordinary: Array) -> Table:
    """Balance a curve's rows beyond the exposure, such as next year's, on risks moved there."""
    axis, used = table.axes[0], np.flatnonzero(table.exposure[: table.axes[0].ranked] > 0)
    if table.is_held or len(table.axes) > 1 or not isinstance(axis, Points) or not len(used):
        return table
    risks, values = book.risks.iloc[ordinary], table.values.copy()

    @cache
    def shortfall(row: int) -> float:
        moved = risks.assign(**{axis.column: axis.values[axis.column].iloc[row]})
        linear = totals.predictor(0.0, tables, [each.places(moved) for each in tables], len(moved))
        return float(np.mean(np.log(book.premiums(moved, book.encode(moved))) - linear))

    for row in (*range(used[0]), *range(used[-1] + 1, axis.ranked)):
        # Another term in the same column may stop short of this row.
        with contextlib.suppress(DataError, DataWarning), warnings.catch_warnings():
            warnings.simplefilter("error", DataWarning)
            values[row] += shortfall(row) - shortfall(int(np.clip(row, used[0], used[-1])))
    return replace(table, values=values)


def _evenly(chance: Array, premium: Array) -> Array:
    """Sample risks with these chances, at even steps from the lowest premium to the highest."""
    order = np.lexsort((chance, premium))
    passed = np.floor(chance[order].cumsum() + 0.5)
    return order[np.diff(passed, prepend=0) > 0]


def _premiums(book: Book, frames: Sequence[pd.DataFrame]) -> tuple[Array, list[str]]:
    """Return the model's premiums, and what it has to say of those of new levels."""
    parts = [book.encode(frame) for frame in frames]
    for rater, rows in parts[0]:
        rater.warn_of_means(rows)
    # The user may never rate a new level, so this is a note and not a warning.
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", DataWarning)
        for rater, rows in (each for own in parts[1:] for each in own):
            rater.warn_of_means(rows)
    premiums = np.concatenate(list(map(book.premiums, frames, parts)))
    return premiums, list(dict.fromkeys(str(each.message) for each in caught))


def _places(table: Table, frames: Sequence[pd.DataFrame]) -> Places:
    """Look up the risks of several frames, whose columns differ in type."""
    found = [table.places(frame) for frame in frames]
    if all(each.shares is None for each in found):
        return Places(np.hstack([each.rows for each in found]))
    corners, rows, shares = max(len(each.rows) for each in found), [], []
    for each in found:
        padding = (0, corners - len(each.rows)), (0, 0)
        rows.append(np.pad(each.rows, padding))
        shares.append(
            np.pad(np.ones(each.rows.shape) if each.shares is None else each.shares, padding)
        )
    return Places(np.hstack(rows), np.hstack(shares))


def _closeness(linear: Array, target: Array, weight: Array, is_additive: bool) -> str:
    with np.errstate(divide="ignore"):
        gaps = np.abs(linear - target if is_additive else np.expm1(linear - np.log(target)))
    gap = float(np.quantile(gaps, 0.99, weights=weight, method="inverted_cdf"))
    shown = f"{max(gap, 1e-4):.2g}" if is_additive else f"{math.ceil(gap * 1e4 + 1e-9) / 1e4:.2%}"
    return (
        f"As fitted, the tables are within {shown} of the model's premium for 99% of the exposure."
    )
