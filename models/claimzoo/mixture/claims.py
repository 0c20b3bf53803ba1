"""Read claims with their deductibles and limits, and find the amounts that repeat."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from claimzoo.errors import DataError
from claimzoo.mixture.severity import Severity
from claimzoo.numerics.arrays import Array
from claimzoo.tables import columns

if TYPE_CHECKING:
    from claimzoo.mixture.model import Mixture

_HEAP_SHARE = 0.01
_HEAP_CLAIMS = 8
_HEAP_RATIO = 5
_NEIGHBOURS = 5


class Claims(NamedTuple):
    """Amounts capped at their limits. A claim without a threshold or limit has infinite ones."""

    amount: Array
    threshold: Array
    limit: Array

    @property
    def is_censored(self) -> Array:
        """Which claims are known only to have reached their limit."""
        return self.amount >= self.limit

    def take(self, rows: Array | slice) -> "Claims":
        """Return some of the claims."""
        return Claims(*(field[rows] for field in self))

    def distinct_terms(self, most: int) -> tuple["Claims", Array]:
        """Return the distinct thresholds and limits, and how many claims each stands for.

        Where nearly every claim has its own, an even sample of about `most` serves as well.
        """
        order = np.lexsort((self.limit, self.threshold))
        terms = np.c_[self.threshold, self.limit][order]
        firsts = np.flatnonzero(np.r_[True, (terms[1:] != terms[:-1]).any(axis=1)])
        firsts = firsts if len(firsts) <= most else np.arange(most) * len(order) // most
        repeats = np.diff(firsts, append=len(order))
        return self.take(order[firsts + repeats // 2]), repeats

    def log_densities(self, severity: Severity) -> Array:
        """Return each claim's log likelihood under each draw."""
        logs = severity.log_parts(self.amount, self.is_censored)
        peak = np.maximum(logs.max(axis=0), -1e300)
        with np.errstate(divide="ignore"):
            joint = peak + np.log(np.exp(logs - peak).sum(axis=0))
        thresholds, which = np.unique(self.threshold, return_inverse=True)
        return joint - np.log(severity.reach(thresholds))[:, which]

    def simulate(self, severity: Severity, rng: np.random.Generator) -> Array:
        """Return new amounts under the same thresholds and limits: ``(draws, claims)``."""
        return np.minimum(severity.sample(self.threshold, rng), self.limit)


def read_terms(model: "Mixture", frame: pd.DataFrame, needed: Array | None = None) -> Claims:
    """Return each row's threshold and limit, with no amount."""
    rows = len(columns.as_frame(frame))
    threshold, limit = np.full(rows, -np.inf), np.full(rows, np.inf)
    named = []
    if isinstance(model.truncated_below, str):
        named.append(columns.column(frame, model.truncated_below))
        threshold = columns.numbers(named[-1])
        blank = np.isnan(threshold) & (True if needed is None else needed)
        remedy = "Fill it in, with 0 where every claim is reported."
        columns.refuse_rows(named[-1], blank, "is blank", remedy)
    elif model.truncated_below is not None:
        threshold[:] = model.truncated_below
    if isinstance(model.censored_above, str):
        named.append(columns.column(frame, model.censored_above))
        limit = columns.numbers(named[-1].mask(named[-1].isin([np.inf])))
        limit[np.isnan(limit)] = np.inf
    elif model.censored_above is not None:
        limit[:] = model.censored_above
    if named:
        least = np.maximum(threshold, 0) if model.response.is_positive else threshold
        remedy = "Both are ground-up amounts. Leave a limit blank where there is none."
        fault = "puts the limit at or below the truncation point"
        columns.refuse_rows(named[-1], limit <= least, fault, remedy)
    if model.response.is_positive:
        threshold[threshold <= 0] = -np.inf
    return Claims(np.full(rows, np.nan), threshold, limit)


def read_claims(
    model: "Mixture", frame: pd.DataFrame, allow_zero: bool
) -> tuple[Claims, list[str]]:
    """Return every row as a claim, with NaN for a blank amount, and messages about them."""
    column, response = (
        columns.column(columns.as_frame(frame), model.response.column),
        model.response,
    )
    amount, messages = columns.numbers(column), []
    terms = read_terms(model, frame, ~np.isnan(amount))
    if response.is_positive:
        remedy = f"A {response.title} claim is positive. Correct the rows, or use Normal."
        columns.refuse_rows(column, amount < 0, "is negative", remedy)
        remedy = (
            "For claims closed without payment, use point_masses=[0]. If the rows are policies "
            "and not claims, the model for them is a Tweedie."
        )
        columns.refuse_rows(column, (amount == 0) & (not allow_zero), "is zero", remedy)
    remedy = (
        "The amounts must be ground-up losses: if they are payments net of the deductible, add it "
        "back. Otherwise lower truncated_below, or remove the rows."
    )
    columns.refuse_rows(column, amount < terms.threshold, "is below its truncation point", remedy)
    if (blank := np.isnan(amount)).any():
        messages.append(
            f"Column {column.name!r} is blank in {columns.name_rows(column, blank)}. "
            "Those rows are left out."
        )
    if (over := amount > terms.limit).any():
        messages.append(
            f"Column {column.name!r} is above its limit in {columns.name_rows(column, over)}. "
            "Those claims count only as having reached the limit."
        )
    return terms._replace(amount=np.minimum(amount, terms.limit)), messages


def find_heaps(counts: Array) -> Array:
    """Return the positions of the rising amounts whose counts are too high for a density.

    They must also stand out from their neighbours, as amounts that are all rounded do not.
    """
    heaps = []
    for at in np.flatnonzero(counts >= max(_HEAP_CLAIMS, _HEAP_SHARE * counts.sum())):
        around = np.r_[counts[max(0, at - _NEIGHBOURS) : at], counts[at + 1 : at + 1 + _NEIGHBOURS]]
        if around.size and counts[at] >= _HEAP_RATIO * np.quantile(around, 0.7):
            heaps.append(at)
    return np.array(heaps, dtype=np.intp)


def choose_masses(model: "Mixture", amounts: Array, counts: Array) -> Array:
    """Return the point masses, given the distinct uncensored amounts."""
    if isinstance(model.point_masses, str):
        zeros = amounts[(amounts == 0) & model.response.is_positive]
        return np.union1d(amounts[find_heaps(counts)], zeros)
    masses = np.array(model.point_masses, dtype=float)
    for mass in (mass for mass in masses if mass not in amounts):
        nearest = amounts[np.abs(amounts - mass).argmin()]
        raise DataError(
            f"point_masses has {show(mass)}, but no uncensored claim in column "
            f"{model.response.column!r} is that amount. The nearest is {float(nearest)!r}."
        )
    return masses


def show(amount: float) -> str:
    """Return an amount in full, as the user could type it."""
    return f"{amount:.15g}"
