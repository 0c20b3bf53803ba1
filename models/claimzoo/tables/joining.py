"""Join a table of claims to a table of policies."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from claimzoo.errors import DataError, DataWarning, warn
from claimzoo.tables import columns
from claimzoo.tables.levels import learn_levels, level_codes


class Joined(NamedTuple):
    """The result of `join_claims`.

    Attributes
    ----------
    table : DataFrame
        The policies, with their total amount and number of claims.
    orphans : DataFrame
        The claims that belong to no policy.
    mismatched : DataFrame
        The policies whose count is not their number of ``recorded`` amounts, with the
        ``recorded_total`` of those.
    """

    table: pd.DataFrame
    orphans: pd.DataFrame
    mismatched: pd.DataFrame


def join_claims(
    policies: pd.DataFrame,
    claims: pd.DataFrame,
    *,
    on: str | Sequence[str],
    amount: str,
    count: str = "claims",
) -> Joined:
    """Add each policy's total amount from a table of single claims, and say what did not match.

    Parameters
    ----------
    policies, claims : DataFrame
    on : str or sequence of str
        The columns, in both tables, that identify a policy row.
    amount : str
        The claims' column of amounts. The total keeps this name.
    count : str, default "claims"
        The policies' column of claim counts; it is added if they lack it. Where it differs from
        the number of amounts found, the total is left blank, because it is not that of all the
        policy's claims.

    Returns
    -------
    Joined

    Warns
    -----
    DataWarning
        Once, if anything did not match.
    """
    keys, table = [on] if isinstance(on, str) else list(on), columns.as_frame(policies).copy()
    claims = columns.as_frame(claims) if len(claims) else pd.DataFrame(claims)
    has_key = columns.select(claims, keys).notna().all(axis=1).to_numpy()
    if amount in table.columns:
        raise DataError(f"The policies already have a column {amount!r}. Rename or drop it.")
    known = {key: learn_levels(columns.column(table, key)) for key in keys}
    own, theirs = (
        pd.MultiIndex.from_arrays([level_codes(columns.column(each, k), known[k]) for k in keys])
        for each in (table, claims[has_key])
    )
    remedy = "Add the columns that tell these rows apart to on=."
    columns.refuse_rows(columns.column(table, keys[0]), own.duplicated(False), "repeats", remedy)
    row, amounts = np.full(len(claims), -1), columns.numbers(columns.column(claims, amount))
    row[has_key] = own.get_indexer(theirs)
    priced = (row >= 0) & ~np.isnan(amounts)
    recorded = np.bincount(row[priced], minlength=len(table))
    total = np.bincount(row[priced], amounts[priced], len(table))
    if count not in table.columns:
        table[count] = np.bincount(row[row >= 0], minlength=len(table))
    differs = columns.counts(columns.column(table, count)) != recorded
    mismatched = table[differs].assign(recorded=recorded[differs], recorded_total=total[differs])
    table[amount] = np.where(differs, np.nan, total)

    findings = []
    if (row < 0).any():
        findings.append(
            f"Claims that belong to no policy: {(row < 0).sum():,}, worth "
            f"{np.nansum(amounts[row < 0]):,.0f}; see .orphans."
        )
    if differs.any():
        findings.append(
            f"Policies whose {count!r} is not their number of amounts: {differs.sum():,}, of which "
            f"{(recorded[differs] == 0).sum():,} without any. Their total is blank; see "
            ".mismatched."
        )
    if findings:
        warn(" ".join(findings), DataWarning)
    return Joined(table, claims[row < 0].copy(), mismatched)
