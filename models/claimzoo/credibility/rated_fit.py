"""What the fits of credibility models and of pure premiums share."""

from abc import abstractmethod
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any, override

import numpy as np
import pandas as pd
import xarray as xr

from claimzoo.credibility import checks
from claimzoo.credibility.cells.collapsing import is_cells
from claimzoo.credibility.mixed_model import LEVELS_LISTED, MixedModel
from claimzoo.credibility.rating import premiums
from claimzoo.credibility.rating.rater import Rater
from claimzoo.credibility.rating.relativities import Relativities
from claimzoo.credibility.rows import read_for_scoring
from claimzoo.credibility.tariff import reporting
from claimzoo.credibility.tariff.book import Book
from claimzoo.credibility.tariff.building import Fitted, tabulate
from claimzoo.credibility.tariff.tariff import Tariff
from claimzoo.errors import DataError, DataWarning, require_probability, warn
from claimzoo.inference.fit import Fit
from claimzoo.inference.frequency import RowRates
from claimzoo.inference.problem import Problem
from claimzoo.inference.record import Record
from claimzoo.numerics.arrays import Array
from claimzoo.responses.reader import Rows
from claimzoo.tables import columns, partitions

if TYPE_CHECKING:
    from claimzoo.plotting import Picture

LABELS = {"": "", "count_": "Frequency: ", "amount_": "Severity: "}


class RatedFit(Fit):
    """A fit that has a tariff, made from single rows or from cells."""

    def __init__(self, problem: Problem, tree: xr.DataTree, record: Record) -> None:
        super().__init__(problem, tree, record)
        self._is_collapsed = is_cells(problem.table)

    @override
    def predict(
        self,
        new: pd.DataFrame,
        *,
        of: str | None = None,
        interval: float = 0.9,
        seed: int | None = None,
    ) -> pd.DataFrame:
        """Return each row's expected value; for a pure premium, of frequency times severity.

        Parameters
        ----------
        new : DataFrame, Dask frame, or path of a Parquet data set
            The last two give a lazy Dask frame, which is worked out partition by partition.
        of : str, optional
            One of the quantities that the class lists.
        interval : float, default 0.9
        seed : int, optional
            Used only for a posterior's bounds of new levels.

        Returns
        -------
        DataFrame
            ``mean``, and ``lower`` and ``upper`` bounds on that expected value, on `new`'s index.
            A point fit's bounds are Wald's, and NaN where the data leave the value undetermined.
        """
        raters = self._raters_of(of)
        if partitions.is_partitioned(new):
            require_probability("interval", interval)
            needed = [n for r in raters for n in (*r.response.inputs, *r.problem.settings.labels)]
            claims = [name for each in raters if (name := each.response.claims_column)]
            frame = partitions.open_partitions(new, needed, optional=claims)
            return partitions.predict_partitions(self, frame, interval=interval, of=of, seed=seed)
        new = columns.as_frame(new)
        parts = [(each, self._rows_to_price(each, new, of)) for each in raters]
        table = premiums.expected_product(parts, interval, self._rng(seed))
        return self._labelled(table.set_axis(new.index))

    @override
    def log_score(self, new: pd.DataFrame, *, seed: int | None = None) -> pd.Series:
        """Return the log predictive density of each held-out row; NaN if it observes nothing.

        A pure premium scores the count and the amount together. A new level's effect is
        integrated out by quadrature, so `seed` is not needed.
        """
        new, parts = columns.as_frame(new), []
        for rater in self._raters.values():
            seen, rows, messages = read_for_scoring(rater.problem.reader, new)
            parts.append((rater, seen, rows))
            for message in messages:
                warn(message, DataWarning)
        return pd.Series(premiums.log_score(parts), index=new.index, name="log_score")

    def tariff(self, *, interval: float = 0.9) -> Tariff:
        """Return the fit as a base premium and rating tables, in the columns' own values.

        All the terms on one column, or on one set of columns, make one table. A factor's base is
        its row with the most exposure, and a pair's is where those of its columns meet. The tables
        are balanced to give the same total as `predict`.

        Parameters
        ----------
        interval : float, default 0.9

        Returns
        -------
        Tariff
        """
        require_probability("interval", interval)
        fitted, verdict = self._tabulated, self.diagnostics
        about = self.model.title, repr(self.model), self._method_line(), verdict.headline
        lines, corner = (*about, *verdict.messages), "approximate" if self.is_approximate else None
        return Tariff(fitted, lines, interval, fitted.base, fitted.tables, corner)

    def relativities(self, *, interval: float = 0.9) -> pd.DataFrame:
        """Return a row for each level and coefficient. For rating tables, see `tariff`.

        The first row is the expected value of a risk with every factor at its base level. Multiply
        it by the rows that apply to a risk; for a Normal response, add them. Over the training
        rows, the result has the same total as `predict` in every level. In a pure premium, a level
        that both parts have is one row, and ``exposure`` is the frequency's throughout.

        Parameters
        ----------
        interval : float, default 0.9

        Returns
        -------
        DataFrame
            By ``factor`` and ``level``: whether it is the ``base`` level, its ``exposure`` (for an
            amount, its claims or weight), and its ``relativity`` with ``lower`` and ``upper``.
        """
        return self._labelled(self._relativities.table(interval))

    @abstractmethod
    def credibility(self, *, interval: float = 0.9) -> pd.DataFrame:
        """Return each group level's experience and estimate."""

    @override
    def summary(self, *, interval: float = 0.9) -> pd.DataFrame:
        """Return the parameters, as `Fit.summary` does.

        A point fit's ``sd``, ``lower`` and ``upper`` are Wald's, and NaN where there are none: for
        a level without claims, or a variance that is estimated at zero.
        """
        if self.is_bayesian:
            return super().summary(interval=interval)
        tables = {p: r.wald.summary(_listed(r), interval) for p, r in self._raters.items()}
        return pd.concat(table.add_prefix(prefix, axis=0) for prefix, table in tables.items())

    @property
    @abstractmethod
    def _raters(self) -> Mapping[str, Rater]:
        """The draws of each response, by the prefix of its names. The first sees every row."""

    @abstractmethod
    def _raters_of(self, of: str | None) -> list[Rater]:
        """Return those whose expected values multiply to a quantity."""

    def _rows_to_price(self, rater: Rater, new: pd.DataFrame, of: str | None) -> Rows:
        return rater.problem.reader.read_for_prediction(new)

    @property
    def _parts(self) -> list[MixedModel]:
        return [rater.problem for rater in self._raters.values()]

    @cached_property
    def _relativities(self) -> Relativities:
        return Relativities(list(self._raters.values()), self._problem.table)

    @cached_property
    def _tabulated(self) -> Fitted:
        return tabulate(Book(list(self._raters.values()), self._problem.table))

    @override
    def _row_rates(self, new: pd.DataFrame) -> RowRates:
        (rater,) = self._raters_of("count")
        return rater.rates(self._rows_to_price(rater, new, "count"))

    @override
    def _misfits(self) -> list[str]:
        return [LABELS[p] + text for p, r in self._raters.items() for text in checks.misfits(r)]

    @property
    @override
    def _summarised(self) -> xr.Dataset:
        names = [f"{p}{n}" for p, r in self._raters.items() for n in _listed(r)]
        names += [name for name in self.record.extension if name in self.posterior]
        return self.posterior[list(dict.fromkeys(names))]

    @property
    @override
    def _size(self) -> int:
        return int(self._parts[0].portfolio.rows.sum())

    @property
    @override
    def _totals(self) -> pd.DataFrame:
        totals = {}
        for part in self._parts:
            whole, response = part.portfolio.whole, part.response
            sums = whole.rows * np.r_[whole.value, whole.value**2] + np.r_[0, whole.value_scatter]
            totals[response.column] = sums.round().astype(int) if response.is_discrete else sums
        return pd.DataFrame(totals)

    @override
    def _fitted_rows(self, new: pd.DataFrame) -> Array:
        if self._is_collapsed:  # It cannot tell, and a comparison's verdict says so.
            return np.zeros(len(new), dtype=bool)
        return columns.repeats_rows_of(self._problem.table, new)

    @override
    def _own_pictures(self) -> dict[str, Callable[..., "Picture"]]:
        from claimzoo.credibility.plots import rating

        def relativities(fit: RatedFit, interval: float = 0.9) -> "Picture":
            table, is_linear = fit.relativities(interval=interval), fit._parts[0].is_linear
            return rating.relativities(table, fit._relativities.terms, is_linear, interval)

        pictures: dict[str, Callable[..., Picture]] = {"relativities": relativities}
        if any(part.portfolio.is_group.any() for part in self._parts):
            pictures["credibility"] = lambda fit: rating.credibility(fit.credibility())
        return pictures

    @override
    def _pictures(self) -> dict[str, Callable[..., "Picture"]]:
        pictures = super()._pictures()
        if self._is_collapsed:
            del pictures["check"]
        return pictures

    @override
    def _report_sections(self, holdout: pd.DataFrame | None) -> dict[str, list[Any]]:
        try:
            tariff = self.tariff()
        except DataError as error:  # the rest of the report still stands
            return {"Tariff": [str(error)]}
        return reporting.sections(tariff, holdout, has_rows=not self._is_collapsed)

    @override
    def _headline(self) -> pd.DataFrame:
        try:
            return reporting.headline(self.tariff())
        except DataError:
            return super()._headline()

    @override
    def _actual(self, new: pd.DataFrame) -> Array:
        responses = [rater.response for rater in self._raters.values()]
        values = columns.numbers(columns.column(new, responses[-1].column))
        if len(responses) == 1:
            return values
        claims = columns.numbers(columns.column(new, responses[0].column))
        costs = values * claims if getattr(responses[1], "average", False) else values
        return np.where(claims == 0, 0.0, np.where(costs > 0, costs, np.nan))

    @override
    def _report_pictures(self) -> list[str]:
        return [name for name in super()._report_pictures() if name != "relativities"]


def _listed(rater: Rater) -> xr.Dataset:
    """Return the part of one response's posterior that a summary lists."""
    terms = rater.problem.terms
    is_long = (portfolio := rater.problem.portfolio).sizes > LEVELS_LISTED
    long = [
        rater.problem.dim(terms[at].name)
        for at in np.flatnonzero(is_long | ~portfolio.is_independent)
    ]
    factors = [f"{term.name}_credibility" for term in terms]
    return rater.posterior.drop_dims(long).drop_vars(factors, errors="ignore")
