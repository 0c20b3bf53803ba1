"""What the fits of credibility models and of pure premiums share."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, override

import numpy as np
import pandas as pd
import xarray as xr

from claimzoo.credibility.cells.collapsing import is_cells
from claimzoo.credibility.mixed_model import LEVELS_LISTED
from claimzoo.credibility.problem import CredibilityProblem
from claimzoo.credibility.rating.rater import Rater
from claimzoo.credibility.rating.tariff import Tariff
from claimzoo.errors import require_probability
from claimzoo.inference.fit import Fit
from claimzoo.inference.problem import Problem
from claimzoo.inference.record import Record
from claimzoo.numerics.arrays import Array
from claimzoo.tables import columns, partitions

if TYPE_CHECKING:
    from claimzoo.plotting import Picture


class RatedFit(Fit):
    """A fit that has a tariff, made from single rows or from cells."""

    def __init__(self, problem: Problem, tree: xr.DataTree, record: Record) -> None:
        super().__init__(problem, tree, record)
        self._is_collapsed = is_cells(problem.table)

    @abstractmethod
    def relativities(self, *, interval: float = 0.9) -> pd.DataFrame:
        """Return the tariff."""

    @abstractmethod
    def credibility(self, *, interval: float = 0.9) -> pd.DataFrame:
        """Return each group level's experience and estimate."""

    @override
    def summary(self, *, interval: float = 0.9) -> pd.DataFrame:
        """Return the parameters, as `Fit.summary` does.

        A point fit's ``sd``, ``lower`` and ``upper`` are Wald's, and NaN where there are none: for
        a level without claims, or a variance that is estimated at zero.
        """
        return (
            super().summary(interval=interval) if self.is_bayesian else self._wald_summary(interval)
        )

    @abstractmethod
    def _wald_summary(self, interval: float) -> pd.DataFrame:
        """Return a point fit's summary."""

    @cached_property
    def _tariff(self) -> Tariff:
        return Tariff(self._raters, self._problem.table)

    @property
    @abstractmethod
    def _raters(self) -> Sequence[Rater]:
        """The draws of each response, whose expected values multiply."""

    @property
    @abstractmethod
    def _parts(self) -> Sequence[CredibilityProblem]:
        """The problem of each response. The first has every observed row."""

    @property
    @override
    def _size(self) -> int:
        return int(self._parts[0].portfolio.rows.sum())

    @property
    @override
    def _totals(self) -> pd.DataFrame:
        totals = {}
        for part in self._parts:
            whole = part.portfolio.whole
            sums = np.r_[
                whole.rows * whole.value, whole.rows * whole.value**2 + whole.value_scatter
            ]
            totals[part.response.column] = (
                sums.round().astype(int) if part.response.is_discrete else sums
            )
        return pd.DataFrame(totals)

    def _predict_by_partition(
        self, new: Any, parts: Sequence[CredibilityProblem], interval: float, **options: Any
    ) -> Any:
        require_probability("interval", interval)
        needed = [name for part in parts for name in (*part.response.inputs, *part.settings.labels)]
        claims = [name for part in parts if (name := part.response.claims_column)]
        frame = partitions.open_partitions(new, needed, optional=claims)
        return partitions.predict_partitions(self, frame, interval=interval, **options)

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
            return rating.relativities(table, fit._tariff.terms, is_linear, interval)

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
    def _report_tables(self) -> dict[str, pd.DataFrame]:
        tariff = self.relativities()
        # A group with too many levels to read is left off the page.
        return {
            "Tariff": tariff[tariff.groupby(level=0)["base"].transform("size") <= LEVELS_LISTED]
        }
