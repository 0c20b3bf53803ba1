"""Place a table's rows in their segments and periods."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from claimzoo.errors import DataError
from claimzoo.numerics.arrays import Array
from claimzoo.responses.reader import Reader, read_values, required_claims, some_rows
from claimzoo.tables import columns
from claimzoo.tables.histories import MAX_GAP, check_periods
from claimzoo.tables.levels import positions_in
from claimzoo.tables.periods import Calendar
from claimzoo.terms.component import Component
from claimzoo.trend.segments import labels_of, learn_tiers
from claimzoo.trend.settings import TrendSettings


class TrendRows(NamedTuple):
    """Rows as numbers. A value of NaN is not observed."""

    segment: Array  # a column per tier
    period: Array  # counted from the first observed one
    across: Array  # the position on the second axis
    design: Array  # ones, the centred covariates, then centred time if there is a drift
    offset: Array
    weight: Array
    value: Array

    @property
    def series(self) -> Array:
        """Each row's innermost segment."""
        return self.segment[:, -1]

    def position(self, component: Component, origin: int) -> tuple[Array, Array]:
        """Return each row's place along the last two axes of a component's path."""
        return component.position(self.period, self.across, origin)

    def take(self, rows: Array | slice) -> "TrendRows":
        """Return some of the rows."""
        return TrendRows(*(field[rows] for field in self))


class TrendReader:
    """What the training table fixes: its segments, periods and encoding of covariates.

    Attributes
    ----------
    table : DataFrame
        A private copy of the model's columns.
    used : ndarray
        Which of its rows are observed.
    rows : TrendRows
        Those rows.
    """

    def __init__(self, model: TrendSettings[Any], data: pd.DataFrame) -> None:
        self.model = model
        self.table = table = columns.select(columns.as_frame(data), model.columns)
        time, unit = table[model.time], pd.factorize(labels_of(table, model.keys))[0]
        self.calendar = Calendar.learn(time, np.zeros(len(table), dtype=np.int64))
        ordinals = self.calendar.ordinals(time)
        _check_periods(unit, ordinals, table[[*model.keys, model.time]])
        covariates = self._covariates(table)
        unknown = np.any([covariates[name].isna() for name, _ in model.lag_pairs], axis=0)
        value, *_, self.messages = read_values(model.response, table, used=~unknown)
        if (early := unknown & ~np.isnan(value)).any():
            self.messages.append(
                f"A lagged covariate has no earlier value for {columns.name_rows(time, early)}, "
                "which are left out. To use them, add the earlier periods with a blank response."
            )
        self.used = ~np.isnan(value) & ~unknown
        if len(np.unique(ordinals[self.used])) < 2:
            raise DataError(
                f"A trend needs values of {model.response.column!r} in two or more periods of "
                f"{model.time!r}."
            )
        seen = some_rows(table, self.used)
        self.origin = int(ordinals[self.used].min())
        self.periods = int(ordinals[self.used].max()) - self.origin + 1
        self._times, self._labels = time.drop_duplicates(), dict[int, pd.Index]()
        self.tiers = learn_tiers(seen, model.segments)
        self.formula = Reader(model.response, covariates, self.used, self.used)
        self.design = self.formula.design
        if not self.design.intercept:
            raise ValueError("A trend is a level that moves, so its formula keeps the intercept.")
        self.axis = pd.Index([0])
        if model.second_axis is not None:
            self.axis = _ordered_levels(seen[model.second_axis])
        self.rows = self.read(seen)._replace(value=value[self.used])

    def read(self, frame: pd.DataFrame, known: pd.DataFrame | None = None) -> TrendRows:
        """Return all but the response. Lags may also look into the `known` rows."""
        model, (segment, period, across) = self.model, self.locate(frame)
        time = columns.column(frame, model.time)
        remedy = f"The fit starts at {self.labels(self.periods)[0]}, and does not look back."
        columns.refuse_rows(time, period < 0, "is too early", remedy)
        remedy = f"A forecast reaches at most {MAX_GAP:,} periods ahead."
        columns.refuse_rows(time, period >= self.periods + MAX_GAP, "is too late", remedy)
        if model.second_axis is not None:
            values = columns.column(frame, model.second_axis)
            remedy = f"The fit knows only {', '.join(map(str, self.axis[:20]))}."
            columns.refuse_rows(values, across < 0, "has a new level", remedy)
        covariates = self._covariates(frame, known)
        for name, lag in model.lag_pairs:
            remedy = f"Add rows that give {name!r} for the earlier periods."
            fault = f"has no {name!r} from {lag} earlier"
            columns.refuse_rows(time, covariates[name].isna().to_numpy(), fault, remedy)
        rows = self.formula.read_for_prediction(frame, covariates)
        rows = rows.given_claims(model.response, required_claims(model.response, frame))
        design = rows.design[rows.pattern]
        if model.drift:
            design = np.column_stack([design, self.centred(period)])
        return TrendRows(segment, period, across, design, rows.offset, rows.weight, rows.value)

    def locate(self, frame: pd.DataFrame) -> tuple[Array, Array, Array]:
        """Return each row's segments, period and place on the second axis."""
        segment = np.column_stack([tier.locate(frame) for tier in self.tiers])
        across = np.zeros(len(frame), dtype=np.int64)
        if self.model.second_axis is not None:
            values = columns.column(frame, self.model.second_axis)
            across = positions_in(self.axis, pd.Index(values.to_numpy()))
        period = self.calendar.ordinals(columns.column(frame, self.model.time)) - self.origin
        return segment, period, across

    def cells(self, frame: pd.DataFrame, earlier: int = 0) -> pd.MultiIndex:
        """Return what tells each row from every other: its history and its period."""
        ordinals = self.calendar.ordinals(columns.column(frame, self.model.time))
        return pd.MultiIndex.from_arrays([labels_of(frame, self.model.keys), ordinals - earlier])

    def centred(self, period: Array) -> Array:
        """Return the time since the middle of the fitted periods."""
        return period - (self.periods - 1) / 2

    def labels(self, count: int) -> pd.Index:
        """Return the labels of this many periods, from the first."""
        if count not in self._labels:
            self._labels[count] = self.calendar.labels(self._times, self.origin + np.arange(count))
        return self._labels[count].view()

    def _covariates(self, frame: pd.DataFrame, known: pd.DataFrame | None = None) -> pd.DataFrame:
        """Return the formula's columns, lagged and turned into indices."""
        model, lags = self.model, dict(self.model.lag_pairs)
        covariates = columns.select(frame, model.response.rhs.covariates)
        sources = [self.table, frame if known is None else known]
        for name in dict.fromkeys([*lags, *model.indices]):
            recorded = pd.concat(
                pd.Series(columns.numbers(columns.column(each, name)), self.cells(each))
                for each in sources
            ).dropna()
            recorded = recorded[~recorded.index.duplicated()]
            values = columns.numbers(covariates[name])
            if name in lags:
                values = recorded.reindex(self.cells(frame, lags[name])).to_numpy()
            if name in model.indices:
                first = recorded.sort_index().groupby(level=0).first()
                base = first.reindex(labels_of(frame, model.keys)).to_numpy()
                remedy = "An index is a ratio to that value. Use it as a plain covariate."
                columns.refuse_rows(covariates[name], base == 0, "starts from zero", remedy)
                values = values / base
            covariates[name] = values
        return covariates


def _check_periods(unit: Array, ordinals: Array, labels: pd.DataFrame) -> None:
    try:
        check_periods(unit, ordinals, labels)
        # The walk spans the whole table, so a gap between two histories counts as well.
        first = np.unique(ordinals, return_index=True)[1]
        check_periods(np.zeros_like(first), ordinals[first], labels.iloc[first])
    except DataError as error:
        fault, found, _ = str(error).partition(" Combine them")
        remedy = " Combine them, or name the column that tells them apart in segments= or policy=."
        raise DataError(fault + remedy * bool(found)) from None


def _ordered_levels(values: pd.Series) -> pd.Index:
    is_ordered = isinstance(values.dtype, pd.CategoricalDtype) and values.cat.ordered
    if not is_ordered and not pd.api.types.is_numeric_dtype(values):
        raise DataError(
            f"Column {values.name!r} is the second axis, so it needs an order. "
            "Use numbers, or an ordered pandas Categorical."
        )
    levels = pd.Index(values.drop_duplicates().sort_values().tolist(), name=values.name)
    if len(levels) < 2:
        raise DataError(f"Column {values.name!r} is the second axis, but has only one value.")
    return levels
