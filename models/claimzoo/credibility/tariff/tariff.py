"""A base premium and rating tables, which rate by look-up and can be edited."""

import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from claimzoo.credibility.tariff import edits, exhibits
from claimzoo.credibility.tariff.building import Fitted
from claimzoo.credibility.tariff.exhibits import Exhibit
from claimzoo.credibility.tariff.table import Table, on_one_risk
from claimzoo.display import html_card, number, text_table
from claimzoo.errors import DataWarning, require_choice, require_whole, warn
from claimzoo.numerics.arrays import Array
from claimzoo.tables import columns

if TYPE_CHECKING:
    from claimzoo.plotting import Picture


@dataclass(frozen=True, repr=False, eq=False)
class Tariff:
    """A base premium, and a table for each rating factor and pair. Made by ``fit.tariff()``.

    A risk's premium is the base, times its relativity from each table, times its exposure. For a
    Normal response the tables hold amounts to add. ``tariff["age"]`` is one of `tables`. A tariff
    never changes: each edit returns a new one.
    """

    _fitted: Fitted
    _description: tuple[str, ...]
    _interval: float
    _base: float
    _tables: Mapping[str, Table]
    _corner: str | None
    _edits: tuple[str, ...] = ()
    _decimals: int | None = None

    @property
    def base(self) -> float:
        """The premium for one unit of exposure of a risk in every table's base row."""
        return float(self._shown(np.array(self._base)))

    @property
    def base_interval(self) -> tuple[float, float]:
        """The fit's bounds on the expected cost of that risk."""
        rows = {name: table.base for name, table in self._tables.items()}
        lower, upper = self._shown(self._fitted.base_bounds(rows, self._interval))
        return float(lower), float(upper)

    @property
    def tables(self) -> dict[str, pd.DataFrame]:
        """Each table by the name of its column, or as "a:b" by those of several.

        The index has the columns' own values. Each row has its training ``exposure``, its
        ``relativity``, the fit's ``lower`` and ``upper`` bounds, and whether it is the ``base``.
        After an edit, ``fitted`` is the relativity that the fit gave.
        """
        return {name: self[name] for name in self._tables}

    @property
    def notes(self) -> list[str]:
        """How near the tables are to the model, and the edits that have been made since."""
        rounding = f"Relativities are rounded to {self._decimals} decimals."
        return [*self._fitted.notes, *self._edits, *[rounding] * (self._decimals is not None)]

    def summary(self) -> pd.DataFrame:
        """Return each table's size, its rule of look-up, its base row and its range."""
        return edits.overview({table: self._relativities(table) for table in self._tables.values()})

    def rate(self, rows: pd.DataFrame, *, per_unit: bool = False) -> pd.Series:
        """Return each row's premium, from the tables alone.

        Parameters
        ----------
        rows : DataFrame
        per_unit : bool, default False
            Whether to rate one unit of exposure, or for a severity one claim, and not the row's.

        Returns
        -------
        Series
            On the index of `rows`, and on the scale of ``fit.predict(rows)["mean"]``.
        """
        rows, book = columns.as_frame(rows), self._fitted.book
        volume = 1.0 if per_unit else book.volumes(rows)
        risks, linear = book.as_risks(rows, per_unit), np.full(len(rows), self._base)
        for table in self._tables.values():
            linear += table.places(risks).of(table.values)
        return pd.Series(self._shown(linear) * volume, rows.index, name="premium")

    def rebase(self, levels: Mapping[str, Any]) -> Self:
        """Return the tariff with other base rows. No premium changes.

        Parameters
        ----------
        levels : dict
            A row for some of the tables, such as ``{"zone": "B", "age:fuel": (40, "diesel")}``.
            A pair that is not named follows its columns.
        """
        edits.require_mapping("rebase", levels, "{'zone': 'B'}")
        chosen = {name: self._table(name).row(label) for name, label in levels.items()}
        moved = {name for table in chosen for name in self._tables[table].columns}
        for name, table in self._tables.items():
            if len(table.columns) == 1 or not moved & set(table.columns):
                chosen.setdefault(name, table.base)
        tables, shift = on_one_risk(list(self._tables.values()), chosen)
        by_name = {table.name: table for table in tables}
        return replace(self, _base=self._base + shift, _tables=by_name, _decimals=None)

    def round(self, decimals: int = 2) -> Self:
        """Return the tariff with rounded relativities. The base moves to keep the total premium.

        Round last, since any other edit brings the decimals back.
        """
        require_whole("decimals", decimals, least=-12 if self._is_additive else 0, most=12)
        tables = [edits.rounded(t, decimals, self._is_additive) for t in self._tables.values()]
        for table in tables:
            if not table.values.any() and np.ptp(self._tables[table.name].values) > 0:
                warn(
                    f"With {decimals} decimals, the table {table.name!r} does nothing.", DataWarning
                )
        return replace(self._rebalanced(tables, None, "base"), _decimals=decimals)

    def fix(self, name: str, relativities: Mapping[Any, float], *, rebalance: str = "all") -> Self:
        """Return the tariff with some relativities set by hand, and the rest rebalanced.

        Parameters
        ----------
        name : str
            Of a table. Its other rows stay as they are, now and through later edits.
        relativities : dict
            By row, such as ``{18: 2.0, 19: 1.8}``.
        rebalance : {"all", "base"}, default "all"
            Whether the other tables move to keep their own totals over the training rows, or only
            the base moves. The total premium is kept either way. A table that would simply undo
            the edit, such as a pair with the same column, is left alone.
        """
        edits.require_mapping("fix", relativities, "{18: 2.0}")
        table = edits.fixed(self._table(name), relativities, self._is_additive)
        listed = ", ".join(f"{row} at {number(value)}" for row, value in relativities.items())
        return self._edited(table, f"{name} has {listed}.", rebalance)

    def monotone(
        self, name: str, direction: str, *, along: str | None = None, rebalance: str = "all"
    ) -> Self:
        """Return the tariff with one table made monotone, and the rest rebalanced.

        Neighbouring rows in the wrong order get one relativity, which keeps their joint premium.

        Parameters
        ----------
        name : str
            Of a table. Its rows count in the order in which they are listed.
        direction : {"increasing", "decreasing"}
        along : str, optional
            The column, in a table of several.
        rebalance : {"all", "base"}, default "all"
            As in `fix`.
        """
        require_choice("direction", direction, ("increasing", "decreasing"))
        book, table = self._fitted.book, self._table(name)
        premiums = self._premiums() * book.weight
        others = list(self._tables.values())
        table = edits.monotone(table, along, direction == "increasing", others, book, premiums)
        note = f"{name} is made {direction}{f' along {along}' * (along is not None)}."
        return self._edited(table, note, rebalance)

    def actual_vs_expected(
        self, rows: pd.DataFrame | None = None, *, by: str | Sequence[str] | None = None
    ) -> Exhibit:
        """Return the claims or cost of each level beside what the tariff expects.

        Parameters
        ----------
        rows : DataFrame, optional
            With their outcomes. By default the training rows; held-out ones are a sterner test.
        by : str or list of str, optional
            Any columns of the rows; by default those of the tariff. A number with more than 15
            values is cut into ten bands of about equal exposure.

        Returns
        -------
        Exhibit
            Its `table` has ``exposure``, ``actual``, ``expected`` and their ``ratio`` by factor
            and level. ``lower`` and ``upper`` allow for chance in the actual, so bounds that leave
            out one are evidence against the tariff. A Normal response has the ``difference`` for
            each unit of weight instead.
        """
        from claimzoo.credibility.plots import exhibits as plots

        book = self._fitted.book
        rows = book.training_rows if rows is None else columns.as_frame(rows)
        found = exhibits.experience(book, rows)
        rows = rows if found.seen.all() else rows[found.seen]
        expected = self.rate(rows).to_numpy() * found.scale
        factors = columns.select(rows, _names(by, [n for n in book.risks if n not in book.loaded]))
        table = exhibits.actual_against_expected(
            found, expected, factors, self._interval, self._is_additive
        )
        title = f"Actual against expected {book.raters[-1].response.column}"
        return Exhibit(title, table, partial(plots.actual_vs_expected, interval=self._interval))

    def dislocation(
        self,
        rows: pd.DataFrame,
        current: Any,
        *,
        by: str | Sequence[str] | None = None,
        bands: Sequence[float] = exhibits.CHANGES,
        same_total: bool = False,
    ) -> Exhibit:
        """Return how far the tariff would move each row's premium from its current one.

        Parameters
        ----------
        rows : DataFrame
        current : str, array-like or Tariff
            The column of current premiums, their values, or the tariff that gives them.
        by : str or list of str, optional
            Columns to show the change by, as well.
        bands : list of float
            The changes at which the bands meet: 0.1 is a rise of 10%.
        same_total : bool, default False
            Whether to scale the tariff to the current total first, as suits a current premium
            that includes expenses.

        Returns
        -------
        Exhibit
            Its `table` has the ``rows``, ``exposure``, ``share`` of exposure, ``current`` and
            ``proposed`` premium and ``change``: in all, by band of change, and by level.
        """
        from claimzoo.credibility.plots import exhibits as plots

        rows = columns.as_frame(rows)
        proposed, exposure = self.rate(rows).to_numpy(), self._fitted.book.volumes(rows)
        current = current.rate(rows) if isinstance(current, Tariff) else current
        now = exhibits.current_premiums(current, rows, proposed)
        proposed = proposed * (now.sum() / proposed.sum() if same_total else 1.0)
        factors = columns.select(rows, _names(by, []))
        table = exhibits.dislocation(now, proposed, exposure, factors, bands)
        overall = "the same total" if same_total else f"{table['change'].iloc[0]:+z.1%} in total"
        return Exhibit(f"Dislocation, with {overall}", table, plots.dislocation)

    def plot(self, names: str | Sequence[str] | None = None) -> "Picture":
        """Draw some tables, or all of them, over their exposure."""
        from claimzoo.credibility.plots import tariff as plots

        chosen = {self._table(name): self[name] for name in _names(names, list(self._tables))}
        if not chosen:
            raise ValueError("The tariff has only a base premium, so there is no table to draw.")
        return plots.tables(chosen, self._is_additive, self._interval)

    def to_excel(self, path: str | os.PathLike[str]) -> Path:
        """Write a workbook with a calculator of live formulas, and a sheet for each table.

        Parameters
        ----------
        path : str or path
            Ending in .xlsx. An existing file is replaced only once the new one is whole.

        Returns
        -------
        Path
        """
        from claimzoo.credibility.tariff import workbook
        from claimzoo.credibility.tariff.workbook.cells import Rules

        workbook.require_path(path)
        frames = {table: self[name] for name, table in self._tables.items()}
        lines = [*self._description, self._base_line(), *self.notes]
        book = self._fitted.book
        rules = Rules(self.base, book.volume, self._is_additive, self._decimals, self._interval)
        return workbook.write(path, frames, self.summary(), lines, rules)

    def __getitem__(self, name: str) -> pd.DataFrame:
        table = self._table(name)
        fitted, lower, upper = self._shown(self._fitted.figures(name, table.base, self._interval))
        figures = {"exposure": table.exposure, "relativity": self._relativities(table)}
        figures |= {"lower": lower, "upper": upper} | ({"fitted": fitted} if self._edits else {})
        figures["base"] = np.arange(len(table)) == table.base
        return pd.DataFrame(figures, table.index).rename_axis(columns=self._corner)

    def __iter__(self) -> Iterator[str]:
        return iter(self._tables)

    def __repr__(self) -> str:
        listing = [text_table(self.summary())] * bool(self._tables)
        return "\n".join([self._description[0], self._base_line(), *listing, *self.notes])

    def _repr_html_(self) -> str:
        return html_card(self._description[0], self.summary(), (self._base_line(), *self.notes))

    @property
    def _is_additive(self) -> bool:
        return self._fitted.book.is_additive

    def _base_line(self) -> str:
        (lower, upper), volume = self.base_interval, self._fitted.book.volume
        line = f"Base {number(self.base)}{f' per unit of {volume}' * bool(volume)}"
        kind = f"{self._corner or ''} {self._interval:.0%}".strip()
        bounds = f"; the fit's {kind} interval is {number(lower)} to {number(upper)}"
        return line + bounds * bool(np.isfinite(lower)) + "."

    def _table(self, name: str) -> Table:
        require_choice("table", name, self._tables)
        return self._tables[name]

    def _shown(self, linear: Array) -> Array:
        with np.errstate(over="ignore"):
            return linear if self._is_additive else np.exp(linear)

    def _relativities(self, table: Table) -> Array:
        # The logarithm and back leaves 1.1 as 1.0999999999999999.
        figures = self._shown(table.values)
        short = figures.round(10)
        return np.where(np.abs(short - figures) <= 1e-14 * np.abs(figures), short, figures)

    def _premiums(self) -> Array:
        """Return the rate of each training risk."""
        risks = self._fitted.book.risks
        parts = (table.places(risks).of(table.values) for table in self._tables.values())
        return self._shown(sum(parts, np.full(len(risks), self._base)))

    def _edited(self, table: Table, note: str, rebalance: str) -> Self:
        require_choice("rebalance", rebalance, ("all", "base"))
        tables = list({**self._tables, table.name: table}.values())
        return self._rebalanced(tables, table.name, rebalance, note)

    def _rebalanced(
        self, tables: Sequence[Table], edited: str | None, rebalance: str, note: str = ""
    ) -> Self:
        before, book = list(self._tables.values()), self._fitted.book
        free_to_move = edited if rebalance == "all" else None
        base, tables, moved = edits.rebalanced(self._base, before, tables, free_to_move, book)
        what = f"the base and {', '.join(moved)}" if moved else "the base"
        notes = (*self._edits, f"{note} Rebalanced by {what}.") if note else self._edits
        by_name = {table.name: table for table in tables}
        return replace(self, _base=base, _tables=by_name, _edits=notes, _decimals=None)


def _names(stated: str | Sequence[str] | None, default: list[str]) -> list[str]:
    return default if stated is None else [stated] if isinstance(stated, str) else list(stated)
