"""Collapse a table that may be larger than memory to a table of cells.

A cell is the rows that agree in every covariate and group. Its row holds those labels, and a
`Tally` for each response. A saved fit keeps this table in place of the training rows.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from claimzoo.credibility.outcomes import Outcomes, blank_message, read_outcomes
from claimzoo.credibility.tally import Tally
from claimzoo.errors import DataError
from claimzoo.numerics.arrays import Array
from claimzoo.responses import Gamma, NegativeBinomial, Response
from claimzoo.responses.base import Observations
from claimzoo.tables import partitions
from claimzoo.tables.cells import cell_codes, first_rows
from claimzoo.tables.columns import select
from claimzoo.tables.formulas.covariates import refuse_blank_covariate
from claimzoo.tables.formulas.syntax import covariates_of
from claimzoo.tables.levels import refuse_blank_labels

if TYPE_CHECKING:
    from claimzoo.credibility.model import Credibility

MAX_CELLS = 1_000_000
_INDEX_NAME = "claimzoo_cell"


def is_cells(table: Any) -> bool:
    """Return whether this is a table that `collapse` made."""
    return isinstance(table, pd.DataFrame) and table.index.name == _INDEX_NAME


def tally_in(cells: pd.DataFrame, response: Response) -> tuple[Tally, Array]:
    """Return each cell's tally, and how many of its rows teach the formula."""
    *fields, teaching = (cells[name].to_numpy(np.float64) for name in _tally_columns(response))
    return Tally(*fields), teaching


def collapse(data: Any, models: Sequence["Credibility"]) -> tuple[pd.DataFrame, list[str]]:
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
    models: tuple["Credibility", ...]

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(name for model in self.models for name in model.columns))

    @property
    def labels(self) -> list[str]:
        names = [name for model in self.models for name in covariates_of(model.response.terms)]
        groups = (group for model in self.models for group in model.group_columns)
        return list(dict.fromkeys([*names, *(name for group in groups for name in group)]))

    def summarise(self, partition: pd.DataFrame, number: int) -> _Summary:
        table, tallies = select(partition, self.columns), []
        summary = _Summary(table, Counter(), Counter(), {})
        for model in self.models:
            outcomes, column = read_outcomes(model.response, table), model.response.column
            tallies.append(_tally_rows(model, table, outcomes))
            summary.blanks[column], summary.unpriced[column] = outcomes.blanks, outcomes.unpriced
            for message in outcomes.messages:
                summary.notes[column, message.partition(" in row")[0]] = [(number, message)]
        return summary._replace(cells=self._cells(table, tallies))

    def merge(self, summaries: list[_Summary]) -> _Summary:
        table, tallies = partitions.concat([each.cells for each in summaries]), []
        for model in self.models:
            tally, teaching = tally_in(table, model.response)
            seen = tally.rows > 0
            tallies.append((seen, tally.take(seen), teaching))
        merged = _Summary(self._cells(table, tallies), Counter(), Counter(), {})
        for each in summaries:
            merged.blanks.update(each.blanks)
            merged.unpriced.update(each.unpriced)
            for kind, messages in each.notes.items():
                merged.notes.setdefault(kind, []).extend(messages)
        return merged

    def _cells(
        self, table: pd.DataFrame, tallies: list[tuple[Array, Tally, Array]]
    ) -> pd.DataFrame:
        """Merge rows, given for each model those observed, their tallies and those that teach."""
        used = np.any([teaching > 0 for _, _, teaching in tallies], axis=0)
        labels = table.loc[used, self.labels]
        keys = [values.array for _, values in labels.items()]
        for seen, tally, _ in tallies:
            for field in filter(np.any, (tally.key, tally.offset)):
                keys.append(np.zeros(len(labels)))
                keys[-1][seen[used]] = field
        cell = cell_codes(keys, len(labels))
        cells = labels.iloc[first_rows(cell)].reset_index(drop=True)
        figures: dict[str, Array] = {}
        for model, (seen, tally, teaching) in zip(self.models, tallies, strict=True):
            fields = *tally.merged(cell[seen[used]], len(cells)), np.bincount(cell, teaching[used])
            figures |= zip(_tally_columns(model.response), fields, strict=True)
        cells = cells.assign(**figures)
        if len(cells) > MAX_CELLS:
            raise DataError(self._why_too_many(cells))
        return cells

    def _why_too_many(self, cells: pd.DataFrame) -> str:
        distinct, reasons = {name: cells[name].nunique() for name in self.labels}, ""
        for response in (model.response for model in self.models):
            tally = tally_in(cells, response)[0]
            if isinstance(response, NegativeBinomial) and response.exposure:
                distinct[response.exposure] = len(np.unique(tally.offset))
                reasons += " A negative binomial's rows add up only where the exposure is equal."
            elif isinstance(response, Gamma) and response.weights:
                distinct[response.weights] = len(np.unique(tally.key))
                reasons += " A gamma's rows add up only where the weight is equal."
        finest = ", ".join(
            f"{name!r} ({size:,})" for name, size in Counter(distinct).most_common(3)
        )
        return (
            f"The table has more than {MAX_CELLS:,} cells, the limit. The columns with the most "
            f"distinct values so far are {finest}.{reasons} Round or band a continuous column, "
            "or fit a table that is in memory."
        )


def _tally_rows(
    model: "Credibility", table: pd.DataFrame, outcomes: Outcomes
) -> tuple[Array, Tally, Array]:
    seen, response = outcomes.is_observed, model.response
    # These are refused here, while the rows can still be named.
    for name in (name for group in model.group_columns for name in group):
        refuse_blank_labels(table[name][seen])
    for name in covariates_of(response.terms):
        refuse_blank_covariate(table[name][seen])
    rows = Observations(np.empty((len(seen), 0)), outcomes.value, outcomes.offset, outcomes.weight)
    return seen, Tally.of(response, rows.take(seen)), outcomes.teaching(response, table)


def _tally_columns(response: Response) -> list[str]:
    return [f"{response.column} ({field})" for field in (*Tally._fields, "teaching")]
