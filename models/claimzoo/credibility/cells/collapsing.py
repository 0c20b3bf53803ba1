"""Collapse a table that may be larger than memory to a table of cells.

A cell is the rows that agree in every covariate and group. Its row holds those labels, and
each response's sufficient statistics. A saved fit keeps this table in place of the training rows.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from claimzoo.credibility.cells.capping import EXCESS_SUMS, excess_sums
from claimzoo.credibility.cells.statistics import SufficientStatistics
from claimzoo.credibility.settings import CredibilitySettings
from claimzoo.errors import DataError
from claimzoo.numerics.arrays import Array
from claimzoo.responses import Gamma, NegativeBinomial, Response, Tweedie
from claimzoo.responses.base import Observations
from claimzoo.responses.reader import ResponseValues, read_values
from claimzoo.tables import partitions
from claimzoo.tables.cells import cell_codes, first_rows
from claimzoo.tables.columns import numbers, select
from claimzoo.tables.formulas.covariates import refuse_blank_covariate
from claimzoo.tables.levels import refuse_blank_labels

MAX_CELLS = 1_000_000
_INDEX_NAME = "claimzoo_cell"

type _Sums = tuple[Array, SufficientStatistics, Array, Array]


def is_cells(table: Any) -> bool:
    """Return whether this is a table that `collapse` made."""
    return isinstance(table, pd.DataFrame) and table.index.name == _INDEX_NAME


def statistics_in(cells: pd.DataFrame, response: Response) -> tuple[SufficientStatistics, Array]:
    """Return each cell's statistics, and the sum of its `formula_weights`."""
    *fields, weights = (cells[name].to_numpy(np.float64) for name in _stored_columns(response))
    return SufficientStatistics(*fields), weights


def excess_in(cells: pd.DataFrame, response: Response) -> Array:
    """Return each cell's `excess_sums`."""
    return cells[_excess_columns(response)].to_numpy(np.float64).T


def collapse(data: Any, models: Sequence[CredibilitySettings]) -> tuple[pd.DataFrame, list[str]]:
    """Return the cells of a Dask frame or Parquet data set, and messages about its rows."""
    collapser = _Collapser(tuple(models))
    frame = partitions.open_partitions(data, collapser.columns)
    found = partitions.reduce_partitions(frame, collapser.summarise, collapser.merge)
    messages = []
    for (column, _), (first, *others) in found.notes.items():
        messages.append(f"In partition {first[0]}: {first[1]}")
        if others:
            messages[-1] += (
                f" {len(others) + 1:,} partitions have such rows, and in all "
                f"{found.unpriced[column]:,} rows with claims have no usable {column!r}."
            )
    messages += [blank_message(column, rows) for column, rows in found.blanks.items() if rows]
    return found.cells.rename_axis(_INDEX_NAME), messages


class _Summary(NamedTuple):
    """The cells of some partitions, and what was left out of them, by column."""

    cells: pd.DataFrame
    blanks: Counter[str]
    unpriced: Counter[str]
    notes: dict[tuple[str, str], list[tuple[int, str]]]  # each partition's message of one kind


@dataclass(frozen=True)
class _Collapser:
    models: tuple[CredibilitySettings, ...]

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(name for model in self.models for name in model.columns))

    @property
    def labels(self) -> list[str]:
        return list(dict.fromkeys(name for model in self.models for name in model.labels))

    def summarise(self, partition: pd.DataFrame, number: int) -> _Summary:
        table, by_model = select(partition, self.columns), []
        summary = _Summary(table, Counter(), Counter(), {})
        for model in self.models:
            found, column = read_values(model.response, table), model.response.column
            by_model.append(_sums_of_rows(model, table, found))
            summary.blanks[column] = count_blanks(model.response, table, found)
            if model.response.claims_column:
                has_claims = (found.claims > 0) | (np.abs(numbers(table[column])) > 0)
                summary.unpriced[column] = int((has_claims & ~found.is_observed).sum())
            for message in found.messages:
                summary.notes[column, message.partition(" in row")[0]] = [(number, message)]
        return summary._replace(cells=self._cells(table, by_model))

    def merge(self, summaries: list[_Summary]) -> _Summary:
        table, by_model = partitions.concat([each.cells for each in summaries]), []
        for model in self.models:
            sums, weights = statistics_in(table, model.response)
            seen, excess = sums.rows > 0, excess_in(table, model.response)
            by_model.append((seen, sums.take(seen), weights, excess[:, seen]))
        merged = _Summary(self._cells(table, by_model), Counter(), Counter(), {})
        for each in summaries:
            merged.blanks.update(each.blanks)
            merged.unpriced.update(each.unpriced)
            for kind, messages in each.notes.items():
                merged.notes.setdefault(kind, []).extend(messages)
        return merged

    def _cells(self, table: pd.DataFrame, by_model: list[_Sums]) -> pd.DataFrame:
        """Merge rows, given for each model those observed, their sums, all weights, and excess."""
        used = np.any([weights > 0 for _, _, weights, _ in by_model], axis=0)
        labels = table.loc[used, self.labels]
        keys = [values.array for _, values in labels.items()]
        for seen, sums, *_ in by_model:
            for field in filter(np.any, (sums.key, sums.offset)):
                keys.append(np.zeros(len(labels)))
                keys[-1][seen[used]] = field
        cell = cell_codes(keys, len(labels))
        cells = labels.iloc[first_rows(cell)].reset_index(drop=True)
        figures: dict[str, Array] = {}
        for model, (seen, sums, weights, excess) in zip(self.models, by_model, strict=True):
            fields = *sums.merged(cell[seen[used]], len(cells)), np.bincount(cell, weights[used])
            figures |= zip(_stored_columns(model.response), fields, strict=True)
            for name, each in zip(_excess_columns(model.response), excess, strict=True):
                figures[name] = np.bincount(cell[seen[used]], each, len(cells)).astype(np.float64)
        cells = cells.assign(**figures)
        if len(cells) > MAX_CELLS:
            raise DataError(self._why_too_many(cells))
        return cells

    def _why_too_many(self, cells: pd.DataFrame) -> str:
        distinct, reasons = {name: cells[name].nunique() for name in self.labels}, ""
        for response in (model.response for model in self.models):
            sums = statistics_in(cells, response)[0]
            if isinstance(response, NegativeBinomial) and sums.offset.any():
                distinct[response.exposure or "the offset"] = len(np.unique(sums.offset))
                reasons += " A negative binomial's rows add up only where the exposure is equal."
            elif isinstance(response, Gamma) and response.weights:
                distinct[response.weights] = len(np.unique(sums.key))
                reasons += " A gamma's rows add up only where the weight is equal."
            elif isinstance(response, Tweedie):
                distinct[response.column] = len(np.unique(sums.key))
                reasons += " A Tweedie's rows with a loss add up only where they are equal."
        finest = ", ".join(
            f"{name!r} ({size:,})" for name, size in Counter(distinct).most_common(3)
        )
        return (
            f"The table has more than {MAX_CELLS:,} cells, the limit. The columns with the most "
            f"distinct values so far are {finest}.{reasons} Round or band a continuous column, "
            "or fit a table that is in memory."
        )


def formula_weights(response: Response, table: pd.DataFrame, found: ResponseValues) -> Array:
    """Return which rows the formula is learned from.

    Claim-free rows show a severity model its factors' levels, so that it can price them.
    """
    is_whole = table[list(response.rhs.covariates)].notna().all(axis=1).to_numpy()
    return found.is_observed | (~np.isnan(found.claims) & is_whole)


def count_blanks(response: Response, table: pd.DataFrame, found: ResponseValues) -> int:
    """Return how many rows have neither a value nor claims to account for it."""
    return int((table[response.column].isna().to_numpy() & np.isnan(found.claims)).sum())


def blank_message(column: str, rows: int) -> str:
    """Return what the user is told of such rows."""
    return f"Column {column!r} is blank in {rows:,} rows, left out."


def _sums_of_rows(model: CredibilitySettings, table: pd.DataFrame, found: ResponseValues) -> _Sums:
    seen, response = found.is_observed, model.response
    # These are refused here, while the rows can still be named.
    for name in (name for term in model.random_terms for name in term.required_columns):
        refuse_blank_labels(table[name][seen])
    for name in response.rhs.covariates:
        refuse_blank_covariate(table[name][seen])
    rows = Observations(np.empty((seen.sum(), 0)), *found.of_rows(response, seen))
    sums, weights = SufficientStatistics.of(response, rows), formula_weights(response, table, found)
    return seen, sums, weights, excess_sums(response, rows.value, rows.weight)


def _excess_columns(response: Response) -> list[str]:
    has_cap = getattr(response, "cap", None) is not None
    return [f"{response.column} ({name})" for name in EXCESS_SUMS if has_cap]


def _stored_columns(response: Response) -> list[str]:
    # Saved fits hold the weights under the last of these names.
    return [f"{response.column} ({field})" for field in (*SufficientStatistics._fields, "teaching")]
