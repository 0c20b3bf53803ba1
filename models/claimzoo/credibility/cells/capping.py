"""Cap a severity's amounts, and sum what the cap takes off.

A few huge claims can outweigh all the others, and they fall on levels mostly by chance. So the
relativities are learned from capped amounts, and one loading spreads the excess over all risks in
proportion. A row tells only the sum of its claims, so it is their average that is capped.
"""

from collections import Counter
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from claimzoo.errors import DataError
from claimzoo.numerics.arrays import Array
from claimzoo.responses import Gamma, Response
from claimzoo.responses.reader import read_values
from claimzoo.tables import columns, partitions

EXCESS_SUMS = ("rows over the cap", "excess", "excess squared", "excess times claims")
# A gamma of a smaller shape has draws that round to zero.
_LEAST_SHAPE = 0.05


def auto_quantile(rows: float) -> float:
    """Return the share of rows that ``cap="auto"`` leaves whole; see benchmarks/severity.py.

    A small book's 99.5th percentile would be its largest claim, so about ten rows are capped.
    """
    return float(np.clip(1 - 10 / rows, 0.9, 0.995))


def with_settled_cap[R: Response](response: R, data: Any) -> R:
    """Return the response with an amount in the place of ``cap="auto"``."""
    if not isinstance(response, Gamma) or response.cap != "auto":
        return response
    if partitions.is_partitioned(data):
        frame = partitions.open_partitions(data, _columns(response))
        count = partial(_rounded_amounts, response)
        found = partitions.reduce_partitions(frame, count, _added)
    else:
        found = _rounded_amounts(response, columns.as_frame(data))
    if not found:
        raise DataError(f"Column {response.column!r} has no value to fit.")
    amounts, rows = np.array(sorted(found.items())).T
    cap = amounts[np.searchsorted(rows.cumsum(), auto_quantile(rows.sum()) * rows.sum() - 1e-6)]
    settled: Any = replace(response, cap=float(cap))
    return settled


def _added(counts: list[Counter[float]]) -> Counter[float]:
    return sum(counts, Counter[float]())


def _columns(response: Gamma) -> list[str]:
    return list(filter(None, [response.column, response.claims, *response.inputs]))


def _rounded_amounts(response: Gamma, table: pd.DataFrame, partition: int = 0) -> Counter[float]:
    """Count the rows by their average claim, rounded up to two figures so that counts add up."""
    found = read_values(response, columns.select(table, _columns(response)))
    value, _, claims = found.of_rows(response, found.is_observed)
    average = value / claims if response.is_total else value
    unit = 10 ** (np.floor(np.log10(average)) - 1)
    rounded, counted = np.ceil(average / unit - 1e-9) * unit, Counter[float]()
    for amount, rows in zip(*np.unique(rounded, return_counts=True), strict=True):
        counted[float(f"{amount:.2g}")] += int(rows)
    return counted


def capped(response: Response, value: Array, claims: Array) -> Array:
    """Return the values that the likelihood sees, of rows with these numbers of claims."""
    if not isinstance(response, Gamma) or not isinstance(response.cap, float):
        return value
    return np.minimum(value, response.cap * claims if response.is_total else response.cap)


def excess_sums(response: Response, value: Array, claims: Array) -> Array:
    """Return `EXCESS_SUMS` by ``(sum, row)``; there are none without a cap."""
    if not isinstance(response, Gamma) or response.cap is None:
        return np.empty((0, len(value)))
    excess = (value - capped(response, value, claims)) * (1.0 if response.is_total else claims)
    return np.array([excess > 0, excess, excess**2, excess * claims])


class Excess(NamedTuple):
    """What a cap takes off a table.

    Attributes
    ----------
    cap, claims, capped
        The cap, the number of claims, and their capped cost.
    rows, total, squares, times_claims
        The `EXCESS_SUMS`.
    """

    cap: float
    claims: float
    capped: float
    rows: Any
    total: Any
    squares: Any
    times_claims: Any

    @property
    def loading(self) -> float:
        """The whole cost over the capped cost."""
        return float(1 + self.total / self.capped)

    @property
    def second_moment(self) -> Any:
        """One excess's mean square over its squared mean; at least an exponential's."""
        return np.maximum(self.rows * self.squares / self.total**2, 2.0)

    @property
    def shape(self) -> float:
        """That of the gamma distribution of the loading less one.

        Its variance is what capping took from the variance of the total cost: the excess's own,
        as a compound Poisson sum, and twice its covariance with the capped cost. It rests on the
        observed squares and on no family, so one huge claim leaves the loading very uncertain.
        """
        own = self.second_moment * self.total**2 / self.rows
        shared = 2 * self.times_claims * (self.cap - self.capped / self.claims)
        return max(float(self.total**2 / (own + shared)), _LEAST_SHAPE)

    @property
    def log_variance(self) -> float:
        """The variance of the loading's logarithm."""
        return (1 - 1 / self.loading) ** 2 / self.shape

    def draw_loadings(self, size: tuple[int, ...], rng: np.random.Generator) -> Array:
        """Return draws of the loading."""
        return 1 + rng.gamma(self.shape, (self.loading - 1) / self.shape, size)

    def without(self, sums: Array) -> Self:
        """Return it with each of some rows left out in turn, given their `excess_sums`."""
        rows = self.rows - sums[0]
        # With no row left, the size of an excess plays no part, and only has to be a number.
        left = [np.maximum(a - b, 1e-12 * a) for a, b in zip(self[4:], sums[1:], strict=True)]
        return type(self)(self.cap, self.claims, self.capped, np.maximum(rows, 1e-300), *left)


def cap_note(response: Gamma, excess: Excess | None, rows: int) -> str:
    """Return what the user is told of a cap."""
    said = f"{response.column!r} is capped at {response.cap:,.10g} a claim"
    if excess is None:
        return f"{said}, which no row exceeds, so there is no loading."
    return (
        f"{said}, in {excess.rows:,.0f} of {rows:,} rows. The excess is "
        f"{1 - 1 / excess.loading:.1%} of the cost, and returns as a loading of "
        f"{excess.loading:.3f}."
    )
