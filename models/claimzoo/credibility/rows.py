"""Read a table as risks: fixed covariates, group levels and volumes."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Self

import numpy as np
import pandas as pd

from claimzoo.errors import DataError
from claimzoo.numerics.arrays import Array
from claimzoo.responses import Amount, Count
from claimzoo.responses.base import Observations
from claimzoo.tables import columns
from claimzoo.tables.cells import cell_codes, first_rows
from claimzoo.tables.formulas import Design, covariates_of, learns_from_every_row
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
        codes[codes < 0] = len(self) + pd.factorize(combined[codes < 0], sort=True)[0]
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
        value, offset, weight, self.messages = self._outcomes(table)
        self.is_observed = seen = ~np.isnan(value)
        if not seen.any():
            raise DataError(f"Column {response.column!r} has no value to fit.")
        per_claim = (value * np.exp(-offset))[seen] if isinstance(response, Amount) else None
        if per_claim is not None and np.allclose(per_claim, per_claim[0], rtol=1e-12, atol=0):
            raise DataError(
                f"Every amount in {response.column!r} is {per_claim[0]:,g}, so there is no "
                "variance to fit. For a fixed benefit, multiply a frequency model by it."
            )
        if blank := int((table[response.column].isna() & ~self._claims_known(table)).sum()):
            self.messages.append(
                f"Column {response.column!r} is blank in {blank:,} rows, left out."
            )
        self.groups = [Group(names, table[seen]) for names in model.group_columns]

        # Claim-free rows teach a severity model its factors' levels, so that it can price them.
        covariates = table[list(covariates_of(response.terms))]
        teaching = seen | (self._claims_known(table) & covariates.notna().all(axis=1).to_numpy())
        pattern, first = self._patterns(table[teaching])
        self.patterns = covariates[teaching].iloc[first]
        if learns_from_every_row(response.terms):
            self.design, matrix = Design.learn(response.terms, table[teaching])
            matrix = matrix[first]
        else:
            self.design, matrix = Design.learn(response.terms, self.patterns, np.bincount(pattern))
        pattern = pattern[seen[teaching]]
        self.messages += self.design.unidentified(matrix[np.unique(pattern)], response.column)
        levels = self._levels(table[seen])
        self.rows = Rows(matrix, pattern, levels, value[seen], offset[seen], weight[seen])

    def read_for_scoring(self, data: pd.DataFrame) -> tuple[Array, Rows, list[str]]:
        """Return which new rows are observed, those rows, and messages about them."""
        frame = columns.as_frame(data)
        value, offset, weight, messages = self._outcomes(frame)
        seen = ~np.isnan(value)
        return seen, self._encode(frame[seen], value[seen], offset[seen], weight[seen]), messages

    def read_for_prediction(self, data: pd.DataFrame) -> Rows:
        """Return new rows, with an amount's offset and weight those of one claim."""
        frame = columns.as_frame(data)
        volumes = self.response.read_volumes(frame, np.ones(len(frame), dtype=bool))
        return self._encode(frame, np.full(len(frame), np.nan), *volumes)

    def claims(self, frame: pd.DataFrame) -> Array | None:
        """Return the claim counts that an amount depends on, if it does."""
        name = self.response.claims_column if isinstance(self.response, Amount) else None
        return None if name is None else columns.counts(columns.column(frame, name))

    def _claims_known(self, frame: pd.DataFrame) -> Array:
        claims = self.claims(frame)
        return np.zeros(len(frame), dtype=bool) if claims is None else ~np.isnan(claims)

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

    def _outcomes(self, frame: pd.DataFrame) -> tuple[Array, Array, Array, list[str]]:
        response, claims, messages = self.response, self.claims(frame), list[str]()
        if isinstance(response, Count):
            value = response.read(frame)
        else:
            value, messages = response.read(frame, claims)
        offset, weight = response.read_volumes(frame, ~np.isnan(value))
        if isinstance(response, Amount) and claims is not None:
            offset, weight = response.given_claims(offset, weight, np.fmax(claims, 1))
        value[np.isneginf(offset)] = np.nan
        return value, offset, weight, messages
