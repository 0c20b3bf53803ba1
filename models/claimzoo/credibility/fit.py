"""A fitted credibility model."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import override

import numpy as np
import pandas as pd
import xarray as xr

from claimzoo.credibility.cells.statistics import variance_power
from claimzoo.credibility.problem import CredibilityProblem
from claimzoo.credibility.rated_fit import RatedFit
from claimzoo.credibility.rating import experience, premiums
from claimzoo.credibility.rating.rater import Rater
from claimzoo.credibility.rows import read_for_scoring
from claimzoo.errors import DataError, require_choice
from claimzoo.inference.fit import Fit
from claimzoo.numerics.arrays import Array
from claimzoo.responses import Amount, Tweedie
from claimzoo.responses.reader import Rows, required_claims
from claimzoo.tables import columns


class CredibilityFit(RatedFit):
    """A credibility model fitted by NUTS, the Laplace approximation, backfitting or Monte Carlo EM.

    A new level of a group gets the population's distribution. An unknown level of a fixed
    factor is an error.

    ``of=`` names a quantity: "count" for a count; for an amount, "amount", the column as it is
    recorded, or "severity", one claim, where the response has ``claims=``.
    """

    _problem: CredibilityProblem

    @override
    def simulate(
        self,
        new: pd.DataFrame,
        *,
        of: str | None = None,
        draws: int | None = None,
        seed: int | None = None,
    ) -> xr.DataArray:
        """Return draws of what the rows will bring. Rows of one new level share its effect.

        Parameters
        ----------
        new : DataFrame
        of : {"count", "amount", "severity"}, optional
            In a row without claims, a total is zero and an average is NaN.
        draws : int, optional
            By default one per posterior draw, or 1,000 for a point fit.
        seed : int, optional

        Returns
        -------
        DataArray
            Over ``(chain, draw, row)``.
        """
        new = columns.as_frame(new)
        rows, claim_free = self._read(new, of)
        rows = replace(rows, offset=np.where(claim_free, 0.0, rows.offset))
        drawn = self._rater.simulate(rows, self._simulation_draws(draws, new), self._rng(seed))
        drawn[:, claim_free] = np.nan if getattr(self._problem.response, "average", False) else 0.0
        return self._by_row(drawn, new.index, self._problem.response.column)

    @override
    def credibility(self, *, interval: float = 0.9) -> pd.DataFrame:
        """Return each group level's weight, raw experience and shrunk estimate.

        Parameters
        ----------
        interval : float, default 0.9

        Returns
        -------
        DataFrame
            By ``group`` and ``level``: its ``weight``; its own ``experience`` per unit of weight;
            the ``manual`` rate that the rest of the model gives its risks; the rate
            ``indicated`` at full credibility; its ``credibility``; and the ``estimate``, with
            ``lower`` and ``upper``. Indicated is the experience, except that a gamma or Tweedie
            weighs each claim against its own manual rate. A lognormal's figures are geometric
            means. With a cap, every rate is of the capped amounts times the loading.
        """
        return self._labelled(experience.credibility(self._rater, interval))

    @cached_property
    def _rater(self) -> Rater:
        return Rater(self._problem, self.posterior)

    @property
    @override
    def _raters(self) -> dict[str, Rater]:
        return {"": self._rater}

    @override
    def _raters_of(self, of: str | None) -> list[Rater]:
        response = self._problem.response
        valid = ["count" if response.is_discrete else "amount"]
        if isinstance(response, Amount) and response.is_per_claim:
            valid.append("severity")
        require_choice("of", of or valid[0], valid)
        return [self._rater]

    @override
    def _rows_to_price(self, rater: Rater, new: pd.DataFrame, of: str | None) -> Rows:
        return self._read(new, of)[0]

    def _read(self, new: pd.DataFrame, of: str | None) -> tuple[Rows, Array]:
        """Return new rows for a quantity, and which of them have no claim to cost."""
        reader, response = self._problem.reader, self._problem.response
        rows, none = reader.read_for_prediction(new), np.zeros(len(new), dtype=bool)
        self._raters_of(of)
        if not isinstance(response, Amount) or response.claims_column is None or of == "severity":
            return rows, none
        if response.claims_column not in (*new.columns, *new.index.names):
            if response.average:
                return rows, none
            raise DataError(
                f"The total {response.column!r} depends on the column {response.claims_column!r}, "
                "which the table lacks. For the cost of one claim, use of='severity'."
            )
        claims = required_claims(response, new)
        return rows.given_claims(response, claims), claims == 0

    @override
    def _pointwise(self) -> Iterator[tuple[Array, Array]]:
        for some in premiums.row_chunks(rows := self._problem.rows, self._draws):
            yield some, self._rater.training_log_densities(rows.take(some))

    @override
    def _incomparable_with(self, other: Fit) -> str | None:
        responses = [getattr(each.model, "response", None) for each in (self, other)]
        own, others = (isinstance(each, Tweedie) for each in responses)
        if own and not others and not self._problem.statistics.ratio.all():
            return "a Tweedie gives a zero a probability, where the other gives it a density."
        return None

    @override
    def _premiums(self, new: pd.DataFrame) -> pd.DataFrame | None:
        seen, rows, _ = read_for_scoring(self._problem.reader, new)
        response = self._problem.response
        if not seen.any() or self._problem.is_linear:
            return None
        expected = self.predict(new[seen])["mean"].to_numpy()
        # An average counts once for each of its claims, and a ratio for each unit of its weight.
        volume = rows.offset - sum(term.offset(new[seen]) for term in response.rhs.known)
        exposure = rows.weight * np.exp((2 - variance_power(response)) * volume)
        totals = 1.0 if response.is_discrete else exposure * np.exp(-volume)
        exposure = np.exp(rows.offset) if response.is_discrete else exposure
        actual, expected = rows.value * totals, expected * totals
        return pd.DataFrame({"actual": actual, "expected": expected, "exposure": exposure})
