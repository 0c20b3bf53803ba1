"""Read a table as risks: fixed covariates, group levels and volumes."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Self

import numpy as np
import pandas as pd

from claimzoo.credibility.outcomes import blank_message, read_outcomes
from claimzoo.credibility.tally import Tally
from claimzoo.errors import DataError
from claimzoo.numerics.arrays import Array
from claimzoo.responses import Amount, Response
from claimzoo.responses.base import Observations
from claimzoo.responses.estimable import unidentified
from claimzoo.tables import columns
from claimzoo.tables.cells import cell_codes, first_rows
from claimzoo.tables.formulas.design import Design
from claimzoo.tables.formulas.syntax import covariates_of
from claimzoo.tables.levels import learn_levels, level_codes

if TYPE_CHECKING:
    from claimzoo.credibility.model import Credibility


@dataclass(frozen=True)
class Rows:
    """A table as numbers.

    Attributes
    ----------
    design, pattern : ndarray
        A design row for each distinct pattern of covariates, and each row's pattern.
    levels : ndarray
        ``(group, row)`` codes. One beyond a group's known levels is a new level.
    value, offset, weight : ndarray
        As in `Observations`.
    """

    design: Array
    pattern: Array
    levels: Array
    value: Array
    offset: Array
    weight: Array

    def __len__(self) -> int:
        return len(self.pattern)

    @property
    def observations(self) -> Observations:
        """The rows without their design, for a density that is given the predictor."""
        return Observations(np.empty((len(self), 0)), self.value, self.offset, self.weight)

    def tally(self, response: Response) -> Tally:
        """Return the sufficient statistics of each row."""
        return Tally.of(response, self.observations)

    def take(self, chosen: Array | slice) -> Self:
        """Return some of the rows."""
        fields = {name: getattr(self, name)[..., chosen] for name in _BY_ROW}
        return replace(self, **fields)


_BY_ROW = ("pattern", "levels", "value", "offset", "weight")


class Group:
    """A column, or a combination of columns, whose levels each get a shrunk effect."""

    def __init__(self, names: tuple[str, ...], frame: pd.DataFrame) -> None:
        self.columns, self.name = names, ":".join(names).replace("/", "_")
        self._known = [learn_levels(frame[name]) for name in names]
        self._combinations = self._combine(frame).unique().sort_values()
        parts = [
            known[self._combinations.get_level_values(i)] for i, known in enumerate(self._known)
        ]
        self.labels = parts[0]
        if len(parts) > 1:
            self.labels = pd.Index([":".join(map(str, each)) for each in zip(*parts, strict=True)])
        elif self.labels.inferred_type not in ("integer", "floating"):
            self.labels = self.labels.astype(str)
        if len(self) < 2:
            raise DataError(f"Group {self.name!r} has one level, so it has no variance. Remove it.")

    def __len__(self) -> int:
        return len(self.labels)

    def codes(self, frame: pd.DataFrame) -> Array:
        """Return each row's level. Rows of one new level share a code beyond the known ones."""
        combined = self._combine(frame)
        codes = self._combinations.get_indexer(combined)
        if (is_new := codes < 0).any():
            codes[is_new] = len(self) + pd.factorize(combined[is_new], sort=True)[0]
        return codes

    def _combine(self, frame: pd.DataFrame) -> pd.MultiIndex:
        pairs = zip(self.columns, self._known, strict=True)
        return pd.MultiIndex.from_arrays(
            [level_codes(columns.column(frame, name), known) for name, known in pairs]
        )


class Reader:
    """Learns a training table's formula and group levels, and reads later tables alike.

    Attributes
    ----------
    table : DataFrame
        A copy of the columns used.
    is_observed : ndarray
        Which of its rows the likelihood has.
    rows : Rows
        Those rows.
    patterns : DataFrame
        The covariates of each row of ``rows.design``.
    """

    def __init__(self, model: "Credibility", data: pd.DataFrame) -> None:
        self.response = response = model.response
        self.table = table = columns.select(columns.as_frame(data), model.columns)
        found = read_outcomes(response, table)
        self.is_observed = seen = found.is_observed
        self.messages = found.messages
        value, offset, weight = found.value[seen], found.offset[seen], found.weight[seen]
        self._require_variation(value * np.exp(-offset))
        if found.blanks:
            self.messages.append(blank_message(response.column, found.blanks))
        self.rows = Rows(
            *self._learn(model, found.teaching(response, table)), value, offset, weight
        )

    def read_for_scoring(self, data: pd.DataFrame) -> tuple[Array, Rows, list[str]]:
        """Return which new rows are observed, those rows, and messages about them."""
        frame = columns.as_frame(data)
        found = read_outcomes(self.response, frame)
        seen = found.is_observed
        rows = self._encode(frame[seen], found.value[seen], found.offset[seen], found.weight[seen])
        return seen, rows, found.messages

    def read_for_prediction(self, data: pd.DataFrame) -> Rows:
        """Return new rows, with an amount's offset and weight those of one claim."""
        frame = columns.as_frame(data)
        volumes = self.response.read_volumes(frame, np.ones(len(frame), dtype=bool))
        return self._encode(frame, np.full(len(frame), np.nan), *volumes)

    def _require_variation(self, per_claim: Array) -> None:
        column = self.response.column
        if not len(per_claim):
            raise DataError(f"Column {column!r} has no value to fit.")
        if isinstance(self.response, Amount) and np.allclose(per_claim, per_claim[0], 1e-12, 0):
            raise DataError(
                f"Every amount in {column!r} is {per_claim[0]:,g}, so there is no "
                "variance to fit. For a fixed benefit, multiply a frequency model by it."
            )

    def _learn(self, model: "Credibility", teaching: Array) -> tuple[Array, Array, Array]:
        """Learn the groups and the formula, and return the first three fields of `rows`.

        `teaching` is how often each row of the table counts toward the formula.
        """
        seen, teaches = self.is_observed, teaching > 0
        observed = self.table[seen]
        self.groups = [Group(names, observed) for names in model.group_columns]
        covariates = self.table.loc[teaches, list(covariates_of(self.response.terms))]
        pattern, first = self._patterns(covariates)
        self.patterns = covariates.iloc[first]
        self.design, matrix = self._learn_design(np.bincount(pattern, teaching[teaches]))
        pattern = pattern[seen[teaches]]
        self.messages += unidentified(
            matrix, np.unique(pattern), self.patterns, self.response.column
        )
        return matrix, pattern, self._levels(observed)

    def _learn_design(self, repeats: Array) -> tuple[Design, Array]:
        return Design.learn(self.response.terms, self.patterns, repeats)

    def _encode(self, frame: pd.DataFrame, value: Array, offset: Array, weight: Array) -> Rows:
        pattern, first = self._patterns(frame)
        design = self.design.matrix(frame.iloc[first])
        return Rows(design, pattern, self._levels(frame), value, offset, weight)

    def _patterns(self, frame: pd.DataFrame) -> tuple[Array, Array]:
        names = covariates_of(self.response.terms)
        pattern = cell_codes([columns.column(frame, name).array for name in names], len(frame))
        return pattern, first_rows(pattern)

    def _levels(self, frame: pd.DataFrame) -> Array:
        codes = [group.codes(frame) for group in self.groups]
        return np.array(codes, dtype=np.int64).reshape(len(codes), len(frame))
