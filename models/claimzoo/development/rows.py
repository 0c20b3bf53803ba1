"""Place a table's rows in triangles, and say which cells keep it from being one."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from claimzoo.development.settings import DevelopmentSettings
from claimzoo.errors import DataError
from claimzoo.numerics.arrays import Array
from claimzoo.tables import columns
from claimzoo.tables.levels import labels_of
from claimzoo.tables.periods import Calendar
from claimzoo.tables.triangles import FROM_TRIANGLE

# How many ages an origin period may span: a year has four quarters, and so on.
_AGES_PER_ORIGIN = (1, 2, 3, 4, 6, 12)
_CELLS_NAMED, _MOST_PERIODS, _LEAST_AGES = 5, 400, 3
# A longer run of origins or ages without a row is more likely a typing error than a gap.
_LONGEST_GAP = 12
_PER_YEAR = {"Y": 1, "Q": 4, "yyyyq": 4, "M": 12, "yyyymm": 12, "W": 365.25 / 7, "D": 365.25}
_YEARS = 1800, 2200


class Cells(NamedTuple):
    """Positions in the arrays of `Triangles`, which this tuple can index."""

    segment: Array
    origin: Array
    age: Array


class Layout:
    """The segments, origins and ages of a table, and where its diagonals run.

    Attributes
    ----------
    table : DataFrame
        A private copy of the model's columns.
    values : dict of ndarray
        Each row's amount of each kind, as it stands in the table.
    used : ndarray
        Which rows have an amount.
    cells : Cells
        The place of each of those.
    segments, origins, ages : Index
        The labels along the three axes.
    members : DataFrame
        Each segment's values in the segment columns.
    ages_per_origin : int
        The number of ages by which each origin trails the one before.
    valuation : int
        The latest diagonal, counted from the first cell's.
    """

    def __init__(self, model: DevelopmentSettings[Any], data: pd.DataFrame) -> None:
        self.model, frame = model, columns.as_frame(data)
        if model.incremental and frame.attrs.get(FROM_TRIANGLE):
            raise ValueError("A Triangle knows whether it is incremental. Leave incremental= out.")
        self.table = columns.select(frame, model.columns)
        self.values = {kind: columns.numbers(self.table[n]) for kind, n in model.amounts.items()}
        self.used = ~np.isnan(list(self.values.values())).all(axis=0)
        if not self.used.any():
            raise DataError(f"Column {model.amounts[model.scored]!r} is blank in every row.")
        self.seen = self.table[self.used]
        self._learn_segments()
        self._learn_origins()
        self._learn_ages()
        self.shape = len(self.segments), len(self.origins), len(self.ages)
        self.cells = self.locate(self.seen)
        flat = pd.Series(np.ravel_multi_index(self.cells, self.shape))
        remedy = "Add them up, or name the column that tells the triangles apart in segments=."
        self.refuse(self.seen, flat.duplicated(keep=False), "Some cells have several rows", remedy)
        self._learn_diagonals()

    def locate(self, frame: pd.DataFrame) -> Cells:
        """Return each row's place. It may lie outside the axes, and a new segment's is -1."""
        origin = self.calendar.ordinals(columns.column(frame, self.model.origin))
        stated = columns.column(frame, self.model.age)
        steps = (_ages(stated) - self.ages[0]) / self.age_step
        remedy = f"The ages start at {self.ages[0]} and rise by {self.age_step:g}."
        columns.refuse_rows(stated, abs(steps - steps.round()) > 1e-6, "is between ages", remedy)
        segment = self.segments.get_indexer(labels_of(frame, self.model.segments))
        return Cells(segment, origin - self._first_origin, steps.round().astype(np.int64))

    def diagonal(self, origin: Array, age: Array) -> Array:
        """Return the calendar period of cells, counted from the first cell's."""
        return self.ages_per_origin * origin + age

    def diagonal_labels(self, diagonals: Array) -> pd.Index:
        """Return calendar periods in the origins' spelling; or, if shorter, as origin + ages."""
        whole, part = np.divmod(diagonals, self.ages_per_origin)
        labels = self.calendar.labels(self._times, self._first_origin + whole)
        if self.ages_per_origin > 1:
            share = [f" {each + 1:02}/{self.ages_per_origin:02}" for each in part]
            labels = labels.astype(str) + pd.Index(share)
        return labels.rename("calendar")

    def labels(self, cells: Cells) -> pd.DataFrame:
        """Undo `locate`."""
        frame = self.members.iloc[cells.segment].reset_index(drop=True)
        frame[self.model.origin] = self.origins[cells.origin]
        frame[self.model.age] = self.ages[cells.age]
        return frame

    def ages_per_year(self) -> float:
        """Return the number of diagonals in a year."""
        unit, count = self.calendar.unit.partition("-")[0], self.model.origins_per_year
        if count is None and unit in _PER_YEAR:
            count = _PER_YEAR[unit] / self.calendar.step
        if count is None and not _YEARS[0] <= self._first_origin <= _YEARS[1]:
            raise ValueError(
                f"Column {self.model.origin!r} does not say how long an origin is, which "
                "discounting needs. Give the model origins_per_year=, such as 1 or 4."
            )
        return (count or 1) * self.ages_per_origin

    def name_cells(self, frame: pd.DataFrame, chosen: Any) -> str:
        """Describe the first chosen cells, as in 'year 1990, lag 3 (row 17)'."""
        picked = columns.select(frame, self.model.keys)[np.asarray(chosen)]
        shown = [
            ", ".join(map("{} {}".format, self.model.keys, values)) + f" (row {label})"
            for label, *values in picked.head(_CELLS_NAMED).itertuples()
        ]
        more = len(picked) - _CELLS_NAMED
        return "; ".join(shown) + f" and {more:,} more" * (more > 0)

    def refuse(self, frame: pd.DataFrame, faulty: Any, fault: str, remedy: str) -> None:
        """Raise a DataError that names the cells, if any is faulty."""
        if np.any(faulty):
            raise DataError(f"{fault}: {self.name_cells(frame, faulty)}. {remedy}")

    def _learn_segments(self) -> None:
        names = list(self.model.segments)
        labels = pd.Index(labels_of(self.seen, names))
        members, labels = self.seen.loc[~labels.duplicated(), names], labels.unique()
        codes = [pd.factorize(members[name], sort=True)[0] for name in names[::-1]]
        order = np.lexsort(codes) if names else [0]
        self.segments, self.members = labels[order], members.iloc[order].reset_index(drop=True)

    def _learn_origins(self) -> None:
        stated = self.seen[self.model.origin]
        self.calendar = Calendar.learn(stated, np.zeros(len(stated), dtype=np.int64))
        ordinals = self.calendar.ordinals(stated)
        self._refuse_strays(ordinals, "origins")
        self._first_origin, self._times = int(ordinals.min()), stated.drop_duplicates()
        self.origins = self.calendar.labels(
            self._times, np.arange(ordinals.min(), ordinals.max() + 1)
        )

    def _learn_ages(self) -> None:
        stated = _ages(self.seen[self.model.age])
        distinct = np.unique(stated.round(9))
        if len(distinct) < _LEAST_AGES or len(self.origins) < 2:
            raise DataError(
                f"A triangle needs at least 2 origins and {_LEAST_AGES} ages. Column "
                f"{self.model.origin!r} has {len(self.origins)}, and {self.model.age!r} has "
                f"{len(distinct)}."
            )
        self.age_step = float(pd.Series(np.diff(distinct).round(9)).mode().min())
        # The grid is anchored on the commonest age, so that a stray one takes the blame.
        steps = (stated - pd.Series(stated).mode().min()) / self.age_step
        remedy = f"The other ages are {self.age_step:g} apart. Correct these, or remove them."
        is_off = abs(steps - steps.round()) > 1e-6
        self.refuse(self.seen, is_off, "Some cells lie between the ages", remedy)
        self._refuse_strays(steps.round(), "ages")
        ages = (distinct[0] + self.age_step * np.arange(round(np.ptp(steps)) + 1)).round(9)
        self.ages = pd.Index(ages if (ages % 1).any() else ages.astype(int), name=self.model.age)

    def _refuse_strays(self, places: Array, axis: str) -> None:
        distinct = np.unique(places)
        run = np.searchsorted(distinct[1:][np.diff(distinct) > _LONGEST_GAP], places, side="right")
        fault = f"Some cells lie far from all the other {axis}"
        self.refuse(self.seen, run != np.bincount(run).argmax(), fault, "Correct them.")
        if np.ptp(places) >= _MOST_PERIODS:
            raise DataError(
                f"The table spans {np.ptp(places) + 1:,.0f} {axis}, and the limit is "
                f"{_MOST_PERIODS}. Add the amounts up by month, quarter or year."
            )

    def _learn_diagonals(self) -> None:
        segment, origin, age = self.cells
        by_origin = pd.Series(age).groupby(origin)
        first, last = by_origin.min(), by_origin.max()
        if first.is_monotonic_increasing and first.is_unique:
            raise DataError(
                f"Each origin starts at a later {self.model.age!r} than the one before, so that "
                "column seems to hold valuation dates. Give the age: valuation less origin."
            )
        # The right slope puts the latest cells of most origins on one diagonal.
        ends = [(each * last.index + last).value_counts().max() for each in _AGES_PER_ORIGIN]
        self.ages_per_origin = _AGES_PER_ORIGIN[np.argmax(ends)]
        diagonal = self.diagonal(origin, age)
        begun = np.unique(np.c_[segment, origin], axis=0)[:, 1:]
        room = np.bincount(self.diagonal(begun, np.arange(len(self.ages))).ravel())
        filled = np.bincount(diagonal, minlength=len(room))
        # A late cell or two is a mistake. Several are the first figures of a new diagonal.
        is_whole = (filled > 0) & ((3 * filled >= room) | (filled >= len(self.origins)))
        # Near the square's corner one cell would be enough, so it must follow on from the others.
        is_whole &= (filled > 1) | np.r_[True, filled[:-1] > 0]
        self.valuation = int(np.flatnonzero(is_whole).max(initial=0))
        fault = "The table is not a triangle, because some cells lie beyond its latest diagonal"
        remedy = "Correct their origin or age, or leave their amounts blank."
        self.refuse(self.seen, diagonal > self.valuation, fault, remedy)


class Triangles(Layout):
    """A table as arrays over ``(segment, origin, age)``.

    Attributes
    ----------
    cumulative : dict of ndarray
        The amounts of each kind, with NaN where they are not known.
    is_stated : dict of ndarray
        Which of those the table gives. In an incremental table, the others are only carried on.
    premium : ndarray or None
        Over ``(segment, origin)``.
    is_open : ndarray
        Which origins of which segments have business, and so are developed.
    messages : list of str
    """

    def __init__(self, model: DevelopmentSettings[Any], data: pd.DataFrame) -> None:
        super().__init__(model, data)
        self.messages: list[str] = []
        self.cumulative, self.is_stated = dict[str, Array](), dict[str, Array]()
        for kind, values in self.values.items():
            amounts = np.full(self.shape, np.nan)
            amounts[self.cells] = values[self.used]
            self.is_stated[kind] = ~np.isnan(amounts)
            self.cumulative[kind] = (
                self._accumulated(kind, amounts) if model.incremental else amounts
            )
            if not (self.cumulative[kind] > 0).any():
                raise DataError(
                    f"Column {model.amounts[kind]!r} has no positive amount. Losses are positive, "
                    "so change the sign if yours are booked as negative."
                )
        has_losses = np.any([np.nan_to_num(each) != 0 for each in self.cumulative.values()], (0, 3))
        self._has_amounts = np.any(list(self.is_stated.values()), axis=(0, 3))
        self.premium = None if model.premium is None else self._read_premium(has_losses)
        has_business = has_losses.any(axis=1)[:, None] if self.premium is None else self.premium > 0
        self.is_open = self._has_amounts & has_business
        self._report_blank_origins()

    def holds(self, cells: Cells) -> Array:
        """Return which cells belong to an origin with a known amount, at one of the ages."""
        is_inside = np.all(
            [(at >= 0) & (at < n) for at, n in zip(cells, self.shape, strict=True)], 0
        )
        return is_inside & self._has_amounts[cells.segment * is_inside, cells.origin * is_inside]

    def latest_age(self, kind: str) -> Array:
        """Return each origin's last age with an amount, or -1."""
        return np.where(self.is_stated[kind], np.arange(len(self.ages)), -1).max(axis=-1)

    def latest(self, kind: str) -> Array:
        """Return each origin's amount to date, or 0."""
        at = self.latest_age(kind).clip(0)[..., None]
        return np.nan_to_num(np.take_along_axis(self.cumulative[kind], at, axis=-1)[..., 0])

    def _report_blank_origins(self) -> None:
        begun = np.logical_or.accumulate(self._has_amounts, axis=1)
        is_lacking = begun & np.logical_or.accumulate(self._has_amounts[:, ::-1], axis=1)[:, ::-1]
        is_lacking &= ~self._has_amounts
        places = [self.labels(Cells(*np.nonzero(is_lacking[..., None])))]
        blank = self.table.loc[~self.used, list(self.model.keys)].dropna()
        if len(blank):
            at = self.locate(blank)
            is_past = self.diagonal(at.origin, at.age) <= self.valuation
            places.append(blank[is_past & ~self.holds(at._replace(age=0 * at.age))])
        found = {
            ", ".join(map("{} {}".format, self.model.keys, values[:-1])): None
            for each in places
            for values in each.itertuples(index=False)
        }
        if found:
            self.messages.append(
                f"Some origins have no amount at any age, and so get no reserve: "
                f"{'; '.join(list(found)[:_CELLS_NAMED])}. If they had business and nothing has "
                "been paid or reported yet, write 0."
            )

    def _accumulated(self, kind: str, increments: Array) -> Array:
        is_past = np.arange(len(self.ages)) <= self.latest_age(kind)[..., None]
        if (is_hole := is_past & np.isnan(increments)).any():
            place = self.labels(Cells(*np.nonzero(is_hole))).astype(str).iloc[0]
            self.messages.append(
                f"Column {self.model.amounts[kind]!r} lacks {is_hole.sum():,} of its past "
                f"increments, the first at {', '.join(place.index + ' ' + place)}. They are not "
                "fitted, and the amounts to date leave them out. If nothing moved in those cells, "
                "write 0."
            )
        return np.where(is_past, np.nancumsum(increments, axis=-1), np.nan)

    def _read_premium(self, has_losses: Array) -> Array:
        """Return each origin's premium, which any of its rows with an amount may give."""
        name, at = repr(self.model.premium), self.cells[:2]
        stated = columns.numbers(self.seen[self.model.premium])
        high = np.full(self.shape[:2], np.nan)
        np.fmax.at(high, at, stated)
        remedy = "Give each origin its whole premium, the same in all its rows or in just one."
        differs = (high[at] - stated > 1e-9 * abs(high[at])) & (stated != 0)
        self.refuse(self.seen, differs, f"Column {name} changes within an origin", remedy)
        remedy = "Correct it, remove those origins, or leave premium= out."
        is_lacking = (np.isnan(high) | (has_losses & (high <= 0)))[at]
        self.refuse(self.seen, is_lacking, f"Column {name} is blank or not positive", remedy)
        return np.nan_to_num(high).clip(0)


def link_ratios(amounts: Array, blank: float = np.nan) -> Array:
    """Return the volume-weighted factors of cumulative amounts over ``(..., origin, age)``."""
    is_pair = ~np.isnan(amounts[..., 1:] + amounts[..., :-1])
    after, before = (each.sum(-2, where=is_pair) for each in (amounts[..., 1:], amounts[..., :-1]))
    return np.divide(after, before, out=np.full(after.shape, blank), where=before > 0)


def _ages(values: pd.Series) -> Array:
    if columns.is_dates(values):
        raise DataError(
            f"Column {values.name!r} holds dates. Give each cell's age as a number, such as the "
            "months from the start of its origin to its valuation."
        )
    ages = columns.numbers(values)
    columns.refuse_rows(values, np.isnan(ages), "is blank", "Fill it in, or remove the row.")
    columns.refuse_rows(values, ages < 0, "is negative", "No loss is valued before its origin.")
    return ages
