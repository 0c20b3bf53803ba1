"""What a tariff does to a portfolio: actual against expected, and the dislocation."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from claimzoo.credibility.tariff.axes import spelt
from claimzoo.credibility.tariff.book import Book, exposure_of
from claimzoo.display import html_card, number, text_table
from claimzoo.errors import DataError, DataWarning, warn
from claimzoo.inference.intervals import tails
from claimzoo.numerics.arrays import Array
from claimzoo.responses import Amount
from claimzoo.responses.reader import read_values
from claimzoo.tables import columns
from claimzoo.tables.levels import learn_levels, level_codes

if TYPE_CHECKING:
    from claimzoo.plotting import Picture

CHANGES: tuple[float, ...] = (-0.5, -0.25, -0.1, -0.05, 0.05, 0.1, 0.25, 0.5)
TOTAL = ("(all)", "")
_MOST_NUMBERS = 15


@dataclass(frozen=True, repr=False, eq=False)
class Exhibit:
    """A table about a tariff, with its picture.

    Attributes
    ----------
    title : str
    table : DataFrame
    """

    title: str
    table: pd.DataFrame
    _draw: Callable[[pd.DataFrame, str], "Picture"]

    def plot(self) -> "Picture":
        """Draw the table."""
        return self._draw(self.table, self.title)

    def __repr__(self) -> str:
        return f"{self.title}\n{text_table(self.table)}"

    def _repr_html_(self) -> str:
        return html_card(self.title, self.table)


class Experience(NamedTuple):
    """Which rows have an outcome, and theirs. A rate times `scale` is on the scale of `actual`."""

    seen: Array
    actual: Array
    exposure: Array
    scale: Array
    is_average: bool


def experience(book: Book, rows: pd.DataFrame) -> Experience:
    """Read the claims or the cost of some rows, as totals that add up over them."""
    responses = [rater.response for rater in book.raters]
    first, found = responses[0], [read_values(each, rows) for each in responses]
    for message in (text for each in found for text in each.messages):
        warn(message, DataWarning)
    if not (seen := found[0].is_observed).any():
        raise DataError(f"Column {first.column!r} has no value to compare with the tariff.")
    actual, exposure = found[0].value[seen], exposure_of(first, rows)[seen]
    if len(responses) > 1:
        claims = actual
        cost = found[1].value[seen] * (claims if getattr(responses[1], "average", False) else 1)
        # Leaving out only the policies with unpriced claims would flatter the actual cost.
        average = np.nansum(cost) / max(claims[~np.isnan(cost)].sum(), 1)
        actual = np.where(np.isnan(cost), claims * average, cost)
    # An average counts once for each of its claims, and a ratio for each unit of its weight.
    scale = exposure / book.volumes(rows[seen])
    return Experience(seen, actual * scale, exposure, scale, isinstance(first, Amount))


def actual_against_expected(
    found: Experience, expected: Array, by: pd.DataFrame, interval: float, is_additive: bool
) -> pd.DataFrame:
    """Return each level's totals, with an interval for their ratio or their difference.

    A level's variance is that of its own rows, or what the whole book suggests if that is more: a
    few rows that missed the large claims would otherwise look certain.
    """
    squares = (found.actual - expected) ** 2
    if is_additive:
        usual = found.exposure
    else:
        usual = expected**2 / found.exposure if found.is_average else expected
    figures = {"exposure": found.exposure, "actual": found.actual, "expected": expected}
    figures |= {"own": squares, "usual": usual * squares.sum() / usual.sum()}
    table = _totals_by(by, pd.DataFrame(figures))
    variance = np.maximum(table.pop("own"), table.pop("usual")).clip(lower=1e-300)
    low, high = tails(interval)
    if is_additive:
        gap = (table["actual"] - table["expected"]) / table["exposure"]
        error = special.ndtri(high) * np.sqrt(variance) / table["exposure"]
        return table.assign(difference=gap, lower=gap - error, upper=gap + error)
    # Garwood's (1936) interval, for the Poisson count that would be as uncertain as this total.
    ratio, count = table["actual"] / table["expected"], table["expected"] ** 2 / variance
    lower = (special.gammaincinv(ratio * count, low) / count).where(ratio > 0, 0.0)
    upper = special.gammaincinv(ratio * count + 1, high) / count
    return table.assign(ratio=ratio, lower=lower, upper=upper)


def current_premiums(current: Any, rows: pd.DataFrame, proposed: Array) -> pd.Series:
    """Read the premiums that some rows pay now, from a column's name or from their values."""
    if isinstance(current, str):
        current = columns.column(rows, current)
    elif isinstance(current, pd.DataFrame):
        current = columns.column(current, "mean")
    if np.ndim(current) != 1 or len(current) != len(rows):
        raise DataError(
            f"current needs a column's name, or a premium for each of {len(rows):,} rows."
        )
    if isinstance(current, pd.Series) and not current.index.equals(rows.index):
        raise DataError("current is not on the index of the rows. Put them in one order.")
    stated = pd.Series(current, rows.index, name=getattr(current, "name", None) or "current")
    now = columns.volumes(stated, np.ones(len(rows), dtype=bool))
    remedy = "A change from nothing has no percentage, so leave such rows out."
    columns.refuse_rows(stated, (now == 0) & ((proposed != 0) | ~now.any()), "is zero", remedy)
    return pd.Series(now, rows.index)


def dislocation(
    current: pd.Series, proposed: Array, exposure: Array, by: pd.DataFrame, edges: Sequence[float]
) -> pd.DataFrame:
    """Return the current and proposed premiums by band of change, and by each column of `by`."""
    cuts = np.asarray(edges, dtype=float)
    if cuts.ndim != 1 or not len(cuts) or not np.isfinite(cuts).all() or (np.diff(cuts) <= 0).any():
        raise ValueError(f"bands takes rising changes, such as [-0.1, 0, 0.1], not {edges!r}.")
    now = current.to_numpy()
    # A row with no premium either way, such as one without exposure, has not changed.
    change = np.divide(proposed, now, out=np.ones(len(now)), where=now > 0) - 1
    names = [f"{100 * each:+.4g}%".replace("+0%", "0%") for each in cuts]
    inner = [f"{low} to {high}" for low, high in itertools.pairwise(names)]
    labels = [f"below {names[0]}", *inner, f"{names[-1]} and above"]
    bands = pd.Categorical.from_codes(np.searchsorted(cuts, change.round(12), "right"), labels)
    figures = {"rows": 1, "exposure": exposure, "current": now, "proposed": proposed}
    amounts = pd.DataFrame(figures)
    by_change = amounts.groupby(bands, observed=False).sum().set_axis(labels)
    others = _totals_by(by, amounts)
    table = pd.concat([others[:1], pd.concat({"(change)": by_change}), others[1:]])
    table.insert(2, "share", table["exposure"] / exposure.sum())
    change = table["proposed"] / table["current"].where(table["current"] > 0) - 1
    return table.assign(change=change).rename_axis(["factor", "level"])


def _totals_by(by: pd.DataFrame, amounts: pd.DataFrame) -> pd.DataFrame:
    """Return the totals of all the rows, and then those of each level of each column."""
    tables = [amounts.groupby(np.zeros(len(amounts))).sum()]
    index: list[tuple[str, Any]] = [TOTAL]
    for name, values in by.items():
        codes, labels = _levels(values, amounts["exposure"].to_numpy())
        tables.append(amounts.groupby(codes).sum())
        index += [(name, labels[code]) for code in tables[-1].index]
    return pd.concat(tables).set_axis(pd.MultiIndex.from_tuples(index, names=["factor", "level"]))


def _levels(values: pd.Series, exposure: Array) -> tuple[Array, list[str]]:
    """Return a column's levels; for a number with many values, bands of about equal exposure."""
    stated = values.notna().to_numpy()
    known = learn_levels(values[stated])
    own, labels = level_codes(values[stated], known), [spelt(each) for each in known]
    if (values.dtype.kind in "iuf" or columns.is_dates(values)) and len(known) > _MOST_NUMBERS:
        weight = np.bincount(own, exposure[stated]) + 1e-300
        middle = (weight.cumsum() - weight / 2) / weight.sum()
        _, first, band = np.unique((middle * 10).astype(int), True, True)
        ends = zip(known[first], known[np.r_[first[1:], len(known)] - 1], strict=True)
        shown = number if values.dtype.kind == "f" else spelt
        own, labels = band[own], [shown(a) + f" to {shown(b)}" * int(b > a) for a, b in ends]
    codes = np.full(len(values), len(labels))
    codes[stated] = own
    return codes, [*labels, "(blank)"]
