"""Read a response's values and volumes, and say which rows have none."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from claimzoo.numerics.arrays import Array
from claimzoo.responses import Amount, Count
from claimzoo.tables import columns
from claimzoo.tables.formulas.syntax import covariates_of


class Outcomes(NamedTuple):
    """Each row's value, offset and weight as in `Observations`, and the claims behind an amount.

    Attributes
    ----------
    blanks : int
        The rows that have neither a value nor claims to account for it.
    unpriced : int
        The rows with claims whose amount cannot be used, which `messages` name.
    """

    value: Array
    offset: Array
    weight: Array
    claims_known: Array
    blanks: int
    unpriced: int
    messages: list[str]

    @property
    def is_observed(self) -> Array:
        """Which rows the likelihood has."""
        return ~np.isnan(self.value)

    def teaching(self, response: Count | Amount, table: pd.DataFrame) -> Array:
        """Return the rows that the formula is learned from.

        Claim-free rows teach a severity model its factors' levels, so that it can price them.
        """
        is_whole = table[list(covariates_of(response.terms))].notna().all(axis=1).to_numpy()
        return self.is_observed | (self.claims_known & is_whole)


def read_outcomes(response: Count | Amount, frame: pd.DataFrame) -> Outcomes:
    """Read and check a table's response."""
    name = response.claims_column if isinstance(response, Amount) else None
    claims = None if name is None else columns.counts(columns.column(frame, name))
    recorded, known, unpriced = (
        columns.column(frame, response.column),
        np.zeros(len(frame), bool),
        0,
    )
    if isinstance(response, Count):
        value, messages = response.read(frame), list[str]()
    else:
        value, messages = response.read(frame, claims)
    offset, weight = response.read_volumes(frame, ~np.isnan(value))
    if isinstance(response, Amount) and claims is not None:
        offset, weight = response.given_claims(offset, weight, np.fmax(claims, 1))
        known = ~np.isnan(claims)
        has_claims = (claims > 0) | (np.abs(columns.numbers(recorded)) > 0)
        unpriced = int((has_claims & np.isnan(value)).sum())
    value[np.isneginf(offset)] = np.nan
    blanks = int((recorded.isna().to_numpy() & ~known).sum())
    return Outcomes(value, offset, weight, known, blanks, unpriced, messages)


def blank_message(column: str, rows: int) -> str:
    """Return what the user is told of rows without a value."""
    return f"Column {column!r} is blank in {rows:,} rows, left out."
