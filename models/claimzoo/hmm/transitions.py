"""Covariates in the transitions: a multinomial logit on each row of the matrix.

A row's covariates drive the move into its own period. A period that has no row has no covariates
either, so the policy's next row drives that move too. Nothing moves into a history's first period,
so its covariates are never read (Zucchini, MacDonald and Langrock, 2016, section 10.2).
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from claimzoo.errors import DataError
from claimzoo.numerics.arrays import Array
from claimzoo.priors import Parameter, Prior
from claimzoo.responses import Poisson
from claimzoo.responses.reader import Reader
from claimzoo.tables import columns
from claimzoo.terms.formula import parse_formula

COEF = "transition_coef"
_NEVER = 2**62
_LONGEST_CYCLE = 366


@dataclass(frozen=True)
class MoveCovariates:
    """The rows that drive a move: their policy codes, period ordinals and design."""

    policy: Array
    period: Array
    design: Array

    def before(self, others: Self, policies: Array) -> Self:
        """Return both sets' rows for some policies. Of two for one period, this set's is used."""
        parts = [
            (each.policy[chosen], each.period[chosen], each.design[chosen])
            for each in (self, others)
            for chosen in [np.isin(each.policy, policies)]
        ]
        return type(self)(*map(np.concatenate, zip(*parts, strict=True)))

    def leading_into(self, policy: Array, period: Array) -> Array:
        """Return the design of the move into each of these periods.

        Beyond a policy's last covariates, those are held.
        """
        if not len(self.policy):
            return np.zeros((len(policy), self.design.shape[1]))
        ranks = np.unique(np.r_[self.period, period], return_inverse=True)[1]
        keys = np.r_[self.policy, policy] * len(ranks) + ranks
        known, row = np.unique(keys[: len(self.policy)], return_index=True)
        at = np.searchsorted(known, keys[len(self.policy) :])
        at -= np.r_[self.policy[row], -1][at] != policy
        return self.design[row[at]]


class Transitions:
    """The formula of ``transitions=``, learned from the rows that lead up to an observation.

    Attributes
    ----------
    formula : Reader
    training : MoveCovariates
    """

    def __init__(
        self,
        terms: str,
        states: int,
        table: pd.DataFrame,
        policy: Array,
        period: Array,
        seen: Array,
    ) -> None:
        self.columns, self._is_move = parse_formula(terms).columns, ~np.eye(states, dtype=bool)
        self._opening = np.empty(0, dtype=np.int64)
        self._opening, closing = self._openings(policy, period, seen), np.full(len(policy), -_NEVER)
        np.maximum.at(closing, policy[seen], period[seen])
        used = self._drives(table, policy, period, seen) & (period <= closing[policy])
        if not used.any():
            raise DataError(
                "No history has a second observed period, so there is no move for transitions= to "
                "explain. Check time= and policy=."
            )
        self.formula = Reader(Poisson(f"move ~ {terms}"), table, used, used)
        self.training = self.read(table, policy, period, seen)

    def read(
        self, frame: pd.DataFrame, policy: Array, period: Array, used: Array
    ) -> MoveCovariates:
        """Return the covariates of some rows. Those that are not `used` may leave them blank."""
        drives = self._drives(frame, policy, period, used)
        return MoveCovariates(policy[drives], period[drives], self.design(frame[drives]))

    def design(self, frame: pd.DataFrame) -> Array:
        """Return each row's terms, less their averages."""
        rows = self.formula.encode(frame, *np.empty((3, len(frame))))
        return rows.design[rows.pattern, 1:]

    def parameter(self) -> Parameter:
        """Return the slopes, with the priors that a count's slopes have."""
        moves = [f"{was} to {to}" for was, to in np.argwhere(self._is_move)]
        coords = {"move": moves, "transition_term": self.formula.design.slopes}
        prior = Prior(
            "Normal", {"mu": 0, "sigma": self.formula.slope_prior_sd(self.formula.repeats)}
        )
        meaning = "effect of one unit of each term on the log odds of a move against staying"
        return Parameter(COEF, meaning, coords, prior)

    def slopes(self, values: Mapping[str, Array]) -> Array:
        """Lay the named slopes out as `Estimates` holds them."""
        *batch, _, terms = values[COEF].shape
        slopes = np.zeros((*batch, *self._is_move.shape, terms))
        slopes[..., self._is_move, :] = values[COEF]
        return slopes

    def values(self, slopes: Array) -> dict[str, Array]:
        """Return the named slopes: the inverse of `slopes`."""
        return {COEF: slopes[..., self._is_move, :]}

    def _openings(self, policy: Array, period: Array, used: Array) -> Array:
        """Return each policy's first period, among these rows and the training table's."""
        first = np.r_[self._opening, np.full(policy.max(initial=0) + 1, _NEVER)]
        np.minimum.at(first, policy[used], period[used])
        return first

    def _drives(self, frame: pd.DataFrame, policy: Array, period: Array, used: Array) -> Array:
        is_complete = columns.select(frame, self.columns).notna().all(axis=1).to_numpy()
        return (period > self._openings(policy, period, used)[policy]) & (used | is_complete)


def cycle_rows(period: Array, codes: Array) -> Array | None:
    """Return a row for each place in the shortest cycle of periods that fixes a coded column.

    The cycle must have come round twice. A blank has the code -1.
    """
    known = np.flatnonzero(codes >= 0)
    periods, first, place = np.unique(period[known], return_index=True, return_inverse=True)
    rows = known[first]
    if (codes[rows][place] != codes[known]).any():
        return None
    for length in range(2, min(len(periods) // 2, _LONGEST_CYCLE) + 1):
        cycle = np.full(length, -1)
        cycle[periods % length] = rows
        if cycle.min() >= 0 and (codes[cycle[periods % length]] == codes[rows]).all():
            return cycle
    return None
