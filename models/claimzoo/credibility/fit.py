"""A fitted credibility model."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import override

import numpy as np
import pandas as pd
import xarray as xr

from claimzoo.credibility import checks
from claimzoo.credibility.mixed_model import LEVELS_LISTED
from claimzoo.credibility.problem import CredibilityProblem
from claimzoo.credibility.rated_fit import RatedFit
from claimzoo.credibility.rating import experience, premiums
from claimzoo.credibility.rating.rater import Rater
from claimzoo.credibility.rows import read_for_scoring
from claimzoo.errors import DataError, DataWarning, require_choice, warn
from claimzoo.numerics.arrays import Array
from claimzoo.responses import Amount
from claimzoo.responses.reader import Rows, required_claims
from claimzoo.tables import columns
from claimzoo.tables.partitions import is_partitioned


class CredibilityFit(RatedFit):
    """A credibility model fitted by NUTS, backfitting or Monte Carlo EM.

    A new level of a group gets the population's distribution. An unknown level of a fixed
    factor is an error.

    ``of=`` names a quantity: "count" for a count; for an amount, "amount", the column as it is
    recorded, or "severity", one claim, where the response has ``claims=``.
    """

    _problem: CredibilityProblem

    @override
    def predict(
        self,
        new: pd.DataFrame,
        *,
        of: str | None = None,
        interval: float = 0.9,
        seed: int | None = None,
    ) -> pd.DataFrame:
        """Return each row's expected value.

        Parameters
        ----------
        new : DataFrame, Dask frame, or path of a Parquet data set
            The last two give a lazy Dask frame, which is worked out partition by partition.
        of : {"count", "amount", "severity"}, optional
        interval : float, default 0.9
        seed : int, optional
            Used only for a posterior's bounds of new levels.

        Returns
        -------
        DataFrame
            ``mean``, and ``lower`` and ``upper`` bounds on that expected value, on `new`'s index.
            A point fit's bounds are Wald's, and NaN where the data leave the value undetermined.
        """
        if is_partitioned(new):
            self._require_quantity(of)
            return self._predict_by_partition(new, self._parts, interval, of=of, seed=seed)
        new = columns.as_frame(new)
        parts = [(self._rater, self._read(new, of)[0])]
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
        drawn = self._rater.simulate(rows, self._simulation_draws(draws), self._rng(seed))
        drawn[:, claim_free] = np.nan if getattr(self._problem.response, "average", False) else 0.0
        return self._by_row(drawn, new.index, self._problem.response.column)

    @override
    def log_score(self, new: pd.DataFrame, *, seed: int | None = None) -> pd.Series:
        """Return the log predictive density of each held-out row; NaN if it observes nothing.

        A new level's effect is integrated out by quadrature, so `seed` is not needed.
        """
        new = columns.as_frame(new)
        scores = premiums.log_score([self._scored_part(new)])
        return pd.Series(scores, index=new.index, name="log_score")

    @override
    def relativities(self, *, interval: float = 0.9) -> pd.DataFrame:
        """Return the tariff; `claimzoo.write_table` exports it.

        The first row is the expected value of a risk with every factor at its base level. Multiply
        it by the rows that apply to a risk; for a Normal response, add them. Over the training
        rows, the result has the same total as `predict` in every level.

        Parameters
        ----------
        interval : float, default 0.9

        Returns
        -------
        DataFrame
            By ``factor`` and ``level``: whether it is the ``base`` level, its ``exposure`` (for an
            amount, its claims or weight), and its ``relativity`` with ``lower`` and ``upper``.
        """
        return self._tariff.table(interval)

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
            ``lower`` and ``upper``. Indicated is the experience, except that a gamma weighs each
            claim against its own manual rate. A lognormal's figures are geometric means.
        """
        return experience.credibility(self._rater, self.posterior, interval)

    @cached_property
    def _rater(self) -> Rater:
        return Rater(self._problem, self.posterior)

    @property
    @override
    def _raters(self) -> list[Rater]:
        return [self._rater]

    @override
    def _wald_summary(self, interval: float) -> pd.DataFrame:
        return self._rater.wald.summary(self._summarised, interval)

    @override
    def _misfits(self) -> list[str]:
        return checks.misfits(self._rater, self.posterior)

    @property
    @override
    def _summarised(self) -> xr.Dataset:
        groups, posterior = self._problem.terms, self.posterior
        long = [self._problem.dim(group.name) for group in groups if len(group) > LEVELS_LISTED]
        factors = [f"{group.name}_credibility" for group in groups]
        return posterior.drop_dims(long).drop_vars(factors, errors="ignore")

    @property
    @override
    def _parts(self) -> list[CredibilityProblem]:
        return [self._problem]

    def _require_quantity(self, of: str | None) -> None:
        response, valid = self._problem.response, ["count"]
        if isinstance(response, Amount):
            valid = ["amount", "severity"] if response.is_per_claim else ["amount"]
        require_choice("of", of or valid[0], valid)

    def _read(self, new: pd.DataFrame, of: str | None) -> tuple[Rows, Array]:
        """Return new rows for a quantity, and which of them have no claim to cost."""
        reader, response = self._problem.reader, self._problem.response
        rows, none = reader.read_for_prediction(new), np.zeros(len(new), dtype=bool)
        self._require_quantity(of)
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

    def _scored_part(self, new: pd.DataFrame) -> tuple[Rater, Array, Rows]:
        seen, rows, messages = read_for_scoring(self._problem.reader, new)
        for message in messages:
            warn(message, DataWarning)
        return self._rater, seen, rows

    def _row_log_likelihoods(self, positions: Array) -> Array:
        rows = self._problem.rows.take(positions)
        return self._rater.log_densities(rows)

    @override
    def _pointwise(self) -> Iterator[tuple[Array, Array]]:
        for some in premiums.row_chunks(self._problem.rows, self._draws):
            yield some, self._row_log_likelihoods(some)

    @override
    def _premiums(self, new: pd.DataFrame) -> pd.DataFrame | None:
        seen, rows, _ = read_for_scoring(self._problem.reader, new)
        response = self._problem.response
        if not seen.any() or self._problem.is_linear:
            return None
        expected = self.predict(new[seen])["mean"].to_numpy()
        # An average counts once for each of its claims.
        known = sum(term.offset(new[seen]) for term in response.rhs.known)
        totals = 1.0 if response.is_discrete else rows.weight * np.exp(known - rows.offset)
        exposure = np.exp(rows.offset) if response.is_discrete else rows.weight
        figures = {
            "actual": rows.value * totals,
            "expected": expected * totals,
            "exposure": exposure,
        }
        return pd.DataFrame(figures)
