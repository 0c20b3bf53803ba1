"""Read a table as claim histories."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from claimzoo.errors import DataError
from claimzoo.hmm.settings import HMMSettings
from claimzoo.numerics.arrays import Array
from claimzoo.responses import Amount, Response
from claimzoo.responses.base import Observations
from claimzoo.responses.estimable import unidentified
from claimzoo.tables import columns
from claimzoo.tables.formulas.design import Design
from claimzoo.tables.formulas.syntax import covariates_of
from claimzoo.tables.histories import check_periods
from claimzoo.tables.levels import learn_levels, level_codes
from claimzoo.tables.periods import Calendar


@dataclass(frozen=True)
class Rows:
    """A table as numbers.

    Attributes
    ----------
    policy, period : ndarray
        Each row's policy code and period ordinal.
    claims : ndarray
        Each row's number of claims, or NaN.
    responses : dict
        The "count" and "amount" rows. An amount's offset and weight are those of one claim.
    """

    policy: Array
    period: Array
    claims: Array
    responses: dict[str, Observations]

    def __len__(self) -> int:
        return len(self.policy)

    @property
    def is_observed(self) -> Array:
        """Which rows say anything about the state."""
        return np.any([~np.isnan(each.value) for each in self.responses.values()], axis=0)

    def take(self, chosen: Array) -> Self:
        """Return some of the rows."""
        responses = {role: each.take(chosen) for role, each in self.responses.items()}
        return type(self)(self.policy[chosen], self.period[chosen], self.claims[chosen], responses)

    def observed(self, role: str, response: Response) -> tuple[Array, Observations]:
        """Return where a response is observed, and those rows as its density takes them."""
        where = np.flatnonzero(~np.isnan(self.responses[role].value))
        seen = self.responses[role].take(where)
        if isinstance(response, Amount):
            offset, weight = response.given_claims(seen.offset, seen.weight, self.claims[where])
            seen = seen._replace(offset=offset, weight=weight)
        return where, seen


class Reader:
    """Learns a training table's policies, periods and formulas, and reads later tables alike.

    Attributes
    ----------
    table : DataFrame
        A copy of the columns used.
    rows : Rows
        The training rows. One that observes nothing needs no covariates, and gets zeros.
    """

    def __init__(self, model: HMMSettings, data: pd.DataFrame) -> None:
        self.model = model
        self.table = table = columns.select(columns.as_frame(data), model.columns)
        labels = self._policy_labels(table)
        self.policies = learn_levels(labels)
        policy = level_codes(labels, self.policies)
        self.calendar = None if model.time is None else Calendar.learn(table[model.time], policy)
        self._periods_so_far = np.zeros(0, dtype=np.int64)
        period = self._periods(table, policy)
        self._periods_so_far = np.bincount(policy)

        values, claims, self.messages = self._values(table)
        volumes = self._volumes(table, values)
        observed = np.any([~np.isnan(each) for each in values.values()], axis=0)
        self.designs: dict[str, Design] = {}
        responses = {}
        for role, response in model.responses.items():
            if np.isnan(values[role]).all():
                raise DataError(f"Column {response.column!r} has no value to fit.")
            self.designs[role], matrix = Design.learn(response.terms, table[observed])
            responses[role] = Observations(_padded(matrix, observed), values[role], *volumes[role])
            with_value = np.flatnonzero(~np.isnan(values[role][observed]))
            covariates = table.loc[observed, list(covariates_of(response.terms))]
            self.messages += unidentified(matrix, with_value, covariates, response.column)
        self.rows = Rows(policy, period, claims, responses)

    def read_for_scoring(self, data: pd.DataFrame) -> tuple[Rows, list[str]]:
        """Return new rows with their outcomes, and messages about them."""
        frame = columns.as_frame(data)
        values, claims, messages = self._values(frame)
        volumes, responses = self._volumes(frame, values), {}
        for role, design in self.designs.items():
            seen = ~np.isnan(values[role])
            matrix = _padded(design.matrix(frame[seen]), seen)
            responses[role] = Observations(matrix, values[role], *volumes[role])
        return replace(self.locate(frame), claims=claims, responses=responses), messages

    def read_for_prediction(self, data: pd.DataFrame, roles: tuple[str, ...]) -> Rows:
        """Return new rows' covariates for some responses. Any outcomes in them are ignored."""
        frame = columns.as_frame(data)
        rows, responses = self.locate(frame), {}
        everywhere, blank = np.ones(len(frame), dtype=bool), np.full(len(frame), np.nan)
        for role in roles:
            volumes = self.model.responses[role].read_volumes(frame, everywhere)
            responses[role] = Observations(self.designs[role].matrix(frame), blank, *volumes)
        amount, claims = self.model.amount, blank
        if self.model.count is None and amount and amount.claims_column and "amount" in roles:
            column = columns.column(frame, amount.claims_column)
            claims = columns.counts(column)
            columns.refuse_rows(column, np.isnan(claims), "is blank", "The amount depends on it.")
        return replace(rows, claims=claims, responses=responses)

    def locate(self, frame: pd.DataFrame) -> Rows:
        """Return new rows' policies and periods alone. A new policy gets a new code."""
        policy = level_codes(self._policy_labels(frame), self.policies)
        return Rows(policy, self._periods(frame, policy), np.full(len(frame), np.nan), {})

    def _policy_labels(self, frame: pd.DataFrame) -> pd.Series:
        if self.model.policy is None:
            return pd.Series(0, index=frame.index)
        return columns.column(frame, self.model.policy)

    def _periods(self, frame: pd.DataFrame, policy: Array) -> Array:
        if self.calendar is None or self.model.time is None:
            so_far = np.r_[self._periods_so_far, 0][np.minimum(policy, len(self._periods_so_far))]
            return so_far + pd.Series(policy).groupby(policy).cumcount().to_numpy()
        period = self.calendar.ordinals(columns.column(frame, self.model.time))
        keys = filter(None, (self.model.policy, self.model.time))
        check_periods(policy, period, columns.select(frame, keys))
        return period

    def _values(self, frame: pd.DataFrame) -> tuple[dict[str, Array], Array, list[str]]:
        count, amount = self.model.count, self.model.amount
        values, claims, messages = {}, None, list[str]()
        if count is not None:
            values["count"] = claims = count.read(frame)
        elif amount is not None and amount.claims_column is not None:
            claims = columns.counts(columns.column(frame, amount.claims_column))
        if amount is not None:
            values["amount"], messages = amount.read(frame, claims)
        return values, np.full(len(frame), np.nan) if claims is None else claims.copy(), messages

    def _volumes(
        self, frame: pd.DataFrame, values: dict[str, Array]
    ) -> dict[str, tuple[Array, Array]]:
        """Return offsets and weights, and blank the values of rows without exposure."""
        volumes = {}
        for role, response in self.model.responses.items():
            volumes[role] = response.read_volumes(frame, ~np.isnan(values[role]))
            values[role][np.isneginf(volumes[role][0])] = np.nan
        return volumes


def read_actual(model: HMMSettings, frame: pd.DataFrame) -> Array:
    """Return each row's value of what `predict` gives by default, or NaN."""
    count, amount, claims = model.count, model.amount, None
    if count is not None:
        claims = count.read(frame)
        claims[~np.isfinite(count.read_volumes(frame, ~np.isnan(claims))[0])] = np.nan
    if amount is None:
        assert claims is not None
        return claims
    if claims is None and amount.claims_column is not None:
        claims = columns.counts(columns.column(frame, amount.claims_column))
    amounts = amount.read(frame, claims)[0]
    if claims is None:
        return amounts
    return np.where(claims == 0, 0.0, amounts * claims if amount.average else amounts)


def _padded(matrix: Array, rows: Array) -> Array:
    """Return a design for all rows from that of some, with zeros elsewhere."""
    if rows.all():
        return matrix
    full = np.zeros((len(rows), matrix.shape[1]))
    full[rows] = matrix
    return full
