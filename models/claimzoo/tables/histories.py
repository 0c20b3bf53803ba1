"""Lay rows out as histories: one slot for every period, whether or not it has a row."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from claimzoo.errors import DataError
from claimzoo.numerics.arrays import Array, integers
from claimzoo.tables.limits import MAX_ROWS

MAX_GAP = 1_000


@dataclass(frozen=True)
class Histories:
    """Where each row falls when the policies' periods are laid end to end.

    Attributes
    ----------
    slot : ndarray
        The slot of each row. Slots without a row are skipped periods.
    bounds : ndarray
        History ``h`` fills slots ``bounds[h]`` up to ``bounds[h + 1]``.
    """

    slot: Array
    bounds: Array

    @classmethod
    def lay_out(cls, policy: Array, period: Array, opens: Array | None = None) -> Self:
        """Place rows by policy code and period ordinal.

        A history opens at the policy's first row for which `opens` is true. Each earlier row
        stands alone, so that a blank first year means the same as an absent one.
        """
        order = np.lexsort((period, policy))
        steps = np.diff(period[order], prepend=0)
        is_first = np.r_[True, np.diff(policy[order]) != 0]
        if opens is not None:
            opened_before = np.cumsum(opens[order]) - opens[order]
            is_first = opened_before == np.maximum.accumulate(opened_before * is_first)
        in_order = np.cumsum(np.where(is_first, 1, steps)) - 1
        if in_order[-1] >= MAX_ROWS:
            raise DataError(
                f"With their gaps, the histories span {in_order[-1] + 1:,} periods; the limit is "
                f"{MAX_ROWS:,}. Is the period a day where it should be a year?"
            )
        slot = np.empty_like(in_order)
        slot[order] = in_order
        return cls(slot, integers(np.r_[in_order[is_first], in_order[-1] + 1]))

    @property
    def slots(self) -> int:
        """The number of slots."""
        return int(self.bounds[-1])

    @property
    def lengths(self) -> Array:
        """The number of periods in each history."""
        return np.diff(self.bounds)

    @property
    def history(self) -> Array:
        """The history of each row."""
        return np.searchsorted(self.bounds, self.slot, side="right") - 1


def check_periods(policy: Array, period: Array, labels: pd.DataFrame) -> None:
    """Refuse two rows for one policy and period, and a gap that must be a typing error.

    `labels` holds the user's own policy and time columns, for the message.
    """
    order = np.lexsort((period, policy))
    steps = np.where(np.diff(policy[order]) == 0, np.diff(period[order]), 1)

    def name_pairs(faulty: Array) -> str:
        pairs = [labels.iloc[order[at : at + 2]] for at in np.flatnonzero(faulty)[:3]]
        named = [
            f"rows {pair.index[0]} and {pair.index[1]} ("
            + ", ".join(f"{key} {' and '.join(pair[key].astype(str).unique())}" for key in pair)
            + ")"
            for pair in pairs
        ]
        return "; ".join(named) + (f"; {faulty.sum() - 3:,} more" if faulty.sum() > 3 else "")

    if (steps == 0).any():
        remedy = "Combine them into one row"
        if labels.shape[1] == 1:
            remedy += ", or name the column that tells the series apart with policy="
        raise DataError(f"Two rows cover the same period: {name_pairs(steps == 0)}. {remedy}.")
    if (steps > MAX_GAP).any():
        raise DataError(
            f"More than {MAX_GAP:,} periods pass between {name_pairs(steps > MAX_GAP)}. "
            "Correct the period if it is mistyped, or number the periods 1, 2, 3."
        )
