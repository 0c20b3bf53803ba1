"""A fitted pure premium."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, override

import numpy as np
import pandas as pd
import xarray as xr

from claimzoo.credibility.fit import CredibilityFit
from claimzoo.credibility.rated_fit import LABELS, RatedFit
from claimzoo.credibility.rating.rater import Rater
from claimzoo.credibility.rows import read_for_scoring
from claimzoo.errors import require_choice
from claimzoo.numerics.arrays import Array
from claimzoo.tables import columns

if TYPE_CHECKING:
    from claimzoo.credibility.pure_premium import PremiumProblem

_QUANTITIES = {"total": ("count_", "amount_"), "count": ("count_",), "severity": ("amount_",)}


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
        (first, *others), rng = self._raters_of(of), self._rng(seed)
        draw_of = self._simulation_draws(draws, new)
        drawn = first.simulate(self._rows_to_price(first, new, of), draw_of, rng)
        for each in others:
            drawn = each.simulate_totals(self._rows_to_price(each, new, of), drawn, draw_of, rng)
        return self._by_row(drawn, new.index, of or "total")

    @override
    def credibility(self, *, interval: float = 0.9) -> pd.DataFrame:
        """Return `CredibilityFit.credibility` of the parts that have groups, by ``part``."""
        parts = {"frequency": self.frequency, "severity": self.severity}
        grouped = {k: f for k, f in parts.items() if f._problem.portfolio.is_group.any()} or parts
        tables = {name: fit.credibility(interval=interval) for name, fit in grouped.items()}
        return pd.concat(tables, names=["part"])

    @property
    @override
    def _raters(self) -> dict[str, Rater]:
        return {"count_": self.frequency._rater, "amount_": self.severity._rater}

    @override
    def _raters_of(self, of: str | None) -> list[Rater]:
        require_choice("of", of or "total", _QUANTITIES)
        return [self._raters[prefix] for prefix in _QUANTITIES[of or "total"]]

    def _part(self, prefix: str) -> CredibilityFit:
        groups = [name for name in ("posterior", "sample_stats") if name in self._tree]
        own = {name: part_of(self._tree[name].to_dataset(), prefix) for name in groups}
        record, label = self._record.parts[prefix], LABELS[prefix]
        misfits = [m.removeprefix(label) for m in self.diagnostics.misfits if m.startswith(label)]
        record = replace(record, diagnostics=record.diagnostics.adding([], [], misfits))
        return CredibilityFit(self._problem.parts[prefix], xr.DataTree.from_dict(own), record)

    @override
    def _pointwise(self) -> Iterator[tuple[Array, Array]]:
        place = np.full(len(self._problem.observed), -1)
        place[self._problem.with_amount] = np.arange(len(self._problem.with_amount))
        for some, counts in self.frequency._pointwise():
            if (paid := place[some] >= 0).any():
                amounts = self._problem.severity.rows.take(place[some][paid])
                counts[:, paid] += self.severity._rater.training_log_densities(amounts)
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
