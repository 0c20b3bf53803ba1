"""A fitted pure premium."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, override

import numpy as np
import pandas as pd
import xarray as xr

from claimzoo.credibility.fit import CredibilityFit
from claimzoo.credibility.problem import CredibilityProblem
from claimzoo.credibility.rated_fit import RatedFit
from claimzoo.credibility.rating import premiums
from claimzoo.credibility.rating.rater import Rater
from claimzoo.credibility.rows import read_for_scoring
from claimzoo.errors import require_choice
from claimzoo.numerics.arrays import Array
from claimzoo.tables import columns
from claimzoo.tables.partitions import is_partitioned

if TYPE_CHECKING:
    from claimzoo.credibility.pure_premium import PremiumProblem

_QUANTITIES = ("total", "count", "severity")


class PurePremiumFit(RatedFit):
    """A frequency fit and a severity fit, whose draws are paired.

    ``of=`` names a quantity: "total", the policy's cost and the default; "count"; or "severity",
    the cost of one claim.
    """

    _problem: "PremiumProblem"

    @cached_property
    def frequency(self) -> CredibilityFit:
        """The frequency part, as a fit of its own."""
        return self._part("count_")

    @cached_property
    def severity(self) -> CredibilityFit:
        """The severity part, as a fit of its own."""
        return self._part("amount_")

    @override
    def predict(
        self,
        new: pd.DataFrame,
        *,
        of: str | None = None,
        interval: float = 0.9,
        seed: int | None = None,
    ) -> pd.DataFrame:
        """Return each row's pure premium: the mean over draws of frequency times severity.

        The arguments and the result are as in `CredibilityFit.predict`.
        """
        both = {"total": (self.frequency, self.severity), "count": (self.frequency,)}
        fits = both.get(_quantity(of), (self.severity,))
        if is_partitioned(new):
            problems = [fit._problem for fit in fits]
            return self._predict_by_partition(new, problems, interval, of=of, seed=seed)
        new = columns.as_frame(new)
        parts = [(fit._rater, fit._problem.reader.read_for_prediction(new)) for fit in fits]
        return premiums.expected_product(parts, interval, self._rng(seed)).set_axis(new.index)

    @override
    def simulate(
        self,
        new: pd.DataFrame,
        *,
        of: str | None = None,
        draws: int | None = None,
        seed: int | None = None,
    ) -> xr.DataArray:
        """Return draws of each row's cost, as in `CredibilityFit.simulate`."""
        new = columns.as_frame(new)
        of, draw_of, rng = _quantity(of), self._simulation_draws(draws), self._rng(seed)
        first = self.severity if of == "severity" else self.frequency
        drawn = first._rater.simulate(first._problem.reader.read_for_prediction(new), draw_of, rng)
        if of == "total":
            risks = self._problem.severity.reader.read_for_prediction(new)
            drawn = self.severity._rater.simulate_totals(risks, drawn, draw_of, rng)
        return self._by_row(drawn, new.index, of)

    @override
    def log_score(self, new: pd.DataFrame, *, seed: int | None = None) -> pd.Series:
        """Return the log predictive density of each held-out row's count and amount together."""
        new = columns.as_frame(new)
        parts = [fit._scored_part(new) for fit in (self.frequency, self.severity)]
        return pd.Series(premiums.log_score(parts), new.index, name="log_score")

    @override
    def relativities(self, *, interval: float = 0.9) -> pd.DataFrame:
        """Return the pure premium's tariff, laid out as in `CredibilityFit.relativities`.

        A level that both parts have is one row. Over the training rows, the tariff has the same
        total as `predict` in every level, and ``exposure`` is the frequency's throughout.
        """
        return self._tariff.table(interval)

    def credibility(self, *, interval: float = 0.9) -> pd.DataFrame:
        """Return `CredibilityFit.credibility` of the parts that have groups, by ``part``."""
        parts = {"frequency": self.frequency, "severity": self.severity}
        grouped = {k: f for k, f in parts.items() if f._problem.portfolio.is_group.any()} or parts
        return pd.concat(
            {k: fit.credibility(interval=interval) for k, fit in grouped.items()}, names=["part"]
        )

    @property
    @override
    def _parts(self) -> list[CredibilityProblem]:
        return list(self._problem.parts.values())

    @property
    @override
    def _raters(self) -> list[Rater]:
        return [self.frequency._rater, self.severity._rater]

    @override
    def _wald_summary(self, interval: float) -> pd.DataFrame:
        parts = {"count_": self.frequency, "amount_": self.severity}
        return pd.concat(
            fit._wald_summary(interval).add_prefix(prefix, axis=0) for prefix, fit in parts.items()
        )

    @override
    def _misfits(self) -> list[str]:
        parts = {"Frequency": self.frequency, "Severity": self.severity}
        return [f"{name}: {text}" for name, fit in parts.items() for text in fit._misfits()]

    def _part(self, prefix: str) -> CredibilityFit:
        groups = [name for name in ("posterior", "sample_stats") if name in self._tree]
        own = {name: part_of(self._tree[name].to_dataset(), prefix) for name in groups}
        problem = self._problem.parts[prefix]
        record, label = (
            self._record.parts[prefix],
            "Frequency: " if prefix == "count_" else "Severity: ",
        )
        misfits = [
            text.removeprefix(label) for text in self.diagnostics.misfits if text.startswith(label)
        ]
        record = replace(record, diagnostics=record.diagnostics.adding([], [], misfits))
        return CredibilityFit(problem, xr.DataTree.from_dict(own), record)

    @property
    @override
    def _summarised(self) -> xr.Dataset:
        parts = {"count_": self.frequency, "amount_": self.severity}
        names = [f"{p}{name}" for p, fit in parts.items() for name in fit._summarised.data_vars]
        return self.posterior[names]

    @override
    def _pointwise(self) -> Iterator[tuple[Array, Array]]:
        place = np.full(len(self._problem.observed), -1)
        place[self._problem.with_amount] = np.arange(len(self._problem.with_amount))
        for some, counts in self.frequency._pointwise():
            if (paid := place[some] >= 0).any():
                counts[:, paid] += self.severity._row_log_likelihoods(place[some][paid])
            yield some, counts

    @override
    def _premiums(self, new: pd.DataFrame) -> pd.DataFrame | None:
        counted, counts, _ = read_for_scoring(self._problem.frequency.reader, new)
        paid, amounts, _ = read_for_scoring(self._problem.severity.reader, new[counted])
        is_average = getattr(self._problem.severity.response, "average", False)
        actual = np.where(counts.value == 0, 0.0, np.nan)
        actual[paid] = amounts.value * (counts.value[paid] if is_average else 1)
        # Dropping only the policies with unpriced claims would flatter the actual cost.
        average = actual[paid].sum() / max(counts.value[paid].sum(), 1)
        actual = np.where(np.isnan(actual), counts.value * average, actual)
        expected = self.predict(new[counted])["mean"].to_numpy()
        figures = {"actual": actual, "expected": expected, "exposure": np.exp(counts.offset)}
        return pd.DataFrame(figures)


def part_of(dataset: xr.Dataset, prefix: str) -> xr.Dataset:
    """Return one part's variables, under their own names."""
    own = dataset[[name for name in dataset.data_vars if str(name).startswith(prefix)]]
    return own.rename({name: str(name).removeprefix(prefix) for name in own.variables})


def _quantity(of: str | None) -> str:
    require_choice("of", of or "total", _QUANTITIES)
    return of or "total"
