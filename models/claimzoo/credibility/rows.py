"""Read a training table as risks, whether it holds single rows or cells."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from claimzoo.credibility.cells.capping import capped
from claimzoo.credibility.cells.collapsing import (
    blank_message,
    count_blanks,
    formula_weights,
    statistics_in,
)
from claimzoo.credibility.cells.statistics import SufficientStatistics, is_multiplicative
from claimzoo.credibility.settings import CredibilitySettings
from claimzoo.errors import DataError
from claimzoo.numerics.arrays import Array
from claimzoo.responses import Amount, Response, Tweedie
from claimzoo.responses.reader import Reader, Rows, read_values, some_rows
from claimzoo.tables import columns

_NO_ROWS = (
    "This needs the single rows, and a Dask frame or Parquet data set is collapsed to cells. "
    "That rules out LOO, predictive checks and PyMC's route, which build(), another sampler and "
    "unusual priors take. Score held-out rows with log_score, or fit a sample that is in memory."
)


class Risks(NamedTuple):
    """A training table, which of its rows the likelihood has, and those rows as numbers."""

    table: pd.DataFrame
    is_observed: Array
    reader: Reader
    rows: Rows
    statistics: SufficientStatistics
    messages: list[str]


def read_rows(settings: CredibilitySettings, data: pd.DataFrame) -> Risks:
    """Read a table of single rows."""
    response, table = settings.response, columns.select(columns.as_frame(data), settings.columns)
    found = read_values(response, table)
    seen, messages = found.is_observed, found.messages
    value, offset, weight = found.of_rows(response, seen)
    _require_variation(response, response.per_unit(capped(response, value, weight), offset))
    if blanks := count_blanks(response, table, found):
        messages.append(blank_message(response.column, blanks))
    weights = formula_weights(response, table, found)
    reader = Reader(response, table, weights, seen, settings.random_terms)
    rows = reader.training_rows(some_rows(table, seen), value, offset, weight)
    statistics = SufficientStatistics.of(response, rows.observations)
    return Risks(table, seen, reader, rows, statistics, messages + reader.messages)


def read_cells(settings: CredibilitySettings, cells: pd.DataFrame) -> Risks:
    """Read a table of cells as `read_rows` would the rows that it was collapsed from."""
    response, terms = settings.response, settings.random_terms
    every, weights = statistics_in(cells, response)
    statistics = every.take(seen := every.rows > 0)
    whole = statistics.whole()
    extremes = whole.ratio + np.array([0, 1]) * np.sqrt(whole.scatter / whole.weight.clip(1e-300))
    per_claim = extremes if is_multiplicative(response) else response.to_level(extremes)
    _require_variation(response, per_claim if whole.rows.item() else np.empty(0))
    try:
        reader = Reader(response, cells, weights, every.rows, terms)
    except DataError:
        # A cell's number means nothing to the user, so the fault is named by its covariates.
        spelt = [
            f"{name}=" + cells[name].map(str) for name in response.rhs.covariates or settings.labels
        ]
        labels = ["with " + " and ".join(each) for each in zip(*spelt, strict=True)]
        reader = Reader(response, cells.set_axis(labels), weights, every.rows, terms)
    rows = _CellRows(reader.training_rows(cells[seen], *np.empty((3, 0))))
    return Risks(cells, seen, reader, rows, statistics, reader.messages)


def read_for_scoring(reader: Reader, frame: pd.DataFrame) -> tuple[Array, Rows, list[str]]:
    """Return which new rows are observed, those rows, and messages about them."""
    found = read_values(reader.response, frame)
    seen = found.is_observed
    return seen, reader.encode(frame[seen], *found.of_rows(reader.response, seen)), found.messages


class _CellRows(Rows):
    """Cells in the place of rows. Whatever asks for a single row's value is refused."""

    def __init__(self, rows: Rows) -> None:
        kept = ("design", "pattern", "levels", "multipliers", "terms")
        vars(self).update({name: getattr(rows, name) for name in kept})

    def __getattr__(self, name: str) -> Any:
        raise ValueError(_NO_ROWS) if name in self.__dataclass_fields__ else AttributeError(name)

    def __repr__(self) -> str:
        return f"{len(self):,} cells"


def _require_variation(response: Response, per_claim: Array) -> None:
    if not len(per_claim):
        raise DataError(f"Column {response.column!r} has no value to fit.")
    if np.allclose(per_claim, getattr(response, "cap", None) or np.nan, 1e-12, 0):
        raise DataError(
            f"No claim in {response.column!r} is below the cap of {per_claim[0]:,g}, so there is "
            "no variance to fit. Raise the cap."
        )
    if isinstance(response, Tweedie) and not per_claim.any():
        raise DataError(
            f"Column {response.column!r} has no loss at all, so nothing tells a Tweedie how large "
            "one is. Fit the number of claims with Poisson."
        )
    if isinstance(response, Amount | Tweedie) and np.allclose(per_claim, per_claim[0], 1e-12, 0):
        raise DataError(
            f"Every amount in {response.column!r} is {per_claim[0]:,g}, so there is no "
            "variance to fit. For a fixed benefit, multiply a frequency model by it."
        )
