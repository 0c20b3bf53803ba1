"""Read a table as claim histories."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from claimzoo.errors import DataError
from claimzoo.hmm.settings import HMMSettings
from claimzoo.hmm.transitions import MoveCovariates, Transitions
from claimzoo.numerics.arrays import Array
from claimzoo.responses import Response
from claimzoo.responses.base import Observations
from claimzoo.responses.reader import Reader, ResponseValues, read_values, required_claims
from claimzoo.tables import columns
from claimzoo.tables.histories import Histories, check_periods
from claimzoo.tables.levels import learn_levels, level_codes
from claimzoo.tables.periods import Calendar


@dataclass(frozen=True)
class HistoryRows:
    """A table as numbers.

    Attributes
    ----------
    policy, period : ndarray
        Each row's policy code and period ordinal.
    claims : ndarray
        Each row's number of claims, or NaN.
    responses : dict
        The "count" and "amount" rows. An amount's offset and weight are those of one claim.
    moves : MoveCovariates or None
        Those of the whole table, since a row that is left out may still drive a move.
    """

    policy: Array
    period: Array
    claims: Array
    responses: dict[str, Observations]
    moves: MoveCovariates | None = None

    def __len__(self) -> int:
        return len(self.policy)

    @property
    def is_observed(self) -> Array:
        """Which rows say anything about the state."""
        return np.any([~np.isnan(each.value) for each in self.responses.values()], axis=0)

    def take(self, chosen: Array) -> Self:
        """Return some of the rows."""
        responses = {role: each.take(chosen) for role, each in self.responses.items()}
        by_row = self.policy[chosen], self.period[chosen], self.claims[chosen]
        return type(self)(*by_row, responses, self.moves)

    def covariates_by_slot(self, histories: Histories) -> Array:
        """Return the design of the move into each slot of these rows' histories."""
        if self.moves is None:
            return np.empty((histories.slots, 0))
        policy, origin = np.empty((2, len(histories.lengths)), dtype=np.int64)
        policy[histories.history] = self.policy
        origin[histories.history] = self.period - histories.slot
        period = np.repeat(origin, histories.lengths) + np.arange(histories.slots)
        design = self.moves.leading_into(np.repeat(policy, histories.lengths), period)
        design[histories.bounds[:-1]] = 0.0
        return design

    def observed(self, role: str, response: Response) -> tuple[Array, Observations]:
        """Return where a response is observed, and those rows as its density takes them."""
        where = np.flatnonzero(~np.isnan(self.responses[role].value))
        seen = self.responses[role].take(where)
        offset, weight = response.given_claims(seen.offset, seen.weight, self.claims[where])
        return where, seen._replace(offset=offset, weight=weight)


class HistoryReader:
    """Learns a training table's policies, periods and formulas, and reads later tables alike.

    Attributes
    ----------
    table : DataFrame
        A copy of the columns used.
    rows : HistoryRows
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

        found, claims = _read_values(model, table)
        observed = np.any([each.is_observed for each in found.values()], axis=0)
        self.messages = [message for each in found.values() for message in each.messages]
        self.formulas: dict[str, Reader] = {}
        responses = {}
        for role, response in model.responses.items():
            if not found[role].is_observed.any():
                raise DataError(f"Column {response.column!r} has no value to fit.")
            formula = self.formulas[role] = Reader(
                response, table, observed, found[role].is_observed
            )
            responses[role] = _padded(formula.matrix[formula.pattern], observed, found[role])
            self.messages += formula.messages
        self.transitions, moves = None, None
        if model.transitions is not None:
            self.transitions = Transitions(
                model.transitions, model.states, table, policy, period, observed
            )
            moves = self.transitions.training
        self.rows = HistoryRows(policy, period, claims, responses, moves)

    def read_for_scoring(self, data: pd.DataFrame) -> tuple[HistoryRows, list[str]]:
        """Return new rows with their outcomes, and messages about them."""
        frame, responses = columns.as_frame(data), {}
        found, claims = _read_values(self.model, frame)
        for role, each in found.items():
            rows = self.formulas[role].encode(frame[each.is_observed], *each[:3])
            responses[role] = _padded(rows.design[rows.pattern], each.is_observed, each)
        messages = [message for each in found.values() for message in each.messages]
        located = self.locate(frame, np.any([each.is_observed for each in found.values()], axis=0))
        return replace(located, claims=claims, responses=responses), messages

    def read_for_prediction(self, data: pd.DataFrame, roles: tuple[str, ...]) -> HistoryRows:
        """Return new rows' covariates for some responses. Any outcomes in them are ignored."""
        frame, amount = columns.as_frame(data), self.model.amount
        located = self.locate(frame)
        for role in roles:
            rows = self.formulas[role].read_for_prediction(frame)
            located.responses[role] = rows.observations._replace(design=rows.design[rows.pattern])
        if self.model.count is None and amount and amount.claims_column and "amount" in roles:
            return replace(located, claims=required_claims(amount, frame))
        return located

    def locate(self, frame: pd.DataFrame, used: Array | bool = True) -> HistoryRows:
        """Return new rows without their responses. A new policy gets a new code."""
        policy = level_codes(self._policy_labels(frame), self.policies)
        period, used = self._periods(frame, policy), np.broadcast_to(used, len(frame))
        moves = self.transitions.read(frame, policy, period, used) if self.transitions else None
        return HistoryRows(policy, period, np.full(len(frame), np.nan), {}, moves)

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


def read_actual(model: HMMSettings, frame: pd.DataFrame) -> Array:
    """Return each row's value of what `predict` gives by default, or NaN."""
    found, claims = _read_values(model, frame)
    if model.amount is None:
        return found["count"].value
    amounts, claims = found["amount"].value, found["count"].value if model.count else claims
    is_average = model.amount.average and bool(model.count or model.amount.claims_column)
    return np.where(claims == 0, 0.0, amounts * claims if is_average else amounts)


def _read_values(
    model: HMMSettings, frame: pd.DataFrame
) -> tuple[dict[str, ResponseValues], Array]:
    """Return each response's values, and the rows' numbers of claims."""
    claims = None if model.count is None else model.count.read(frame)[0]
    found = {role: read_values(each, frame, claims) for role, each in model.responses.items()}
    return found, next(iter(found.values())).claims


def _padded(matrix: Array, rows: Array, found: ResponseValues) -> Observations:
    """Return all rows, with the design of some and zeros elsewhere."""
    full = np.zeros((len(rows), matrix.shape[1]))
    full[rows] = matrix
    return Observations(full, *found[:3])
