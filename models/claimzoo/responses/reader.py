"""Read a response's values, volumes and formula from a table. Every model's rows come this way."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from claimzoo.numerics.arrays import Array
from claimzoo.responses.base import Observations, Response
from claimzoo.responses.estimable import unidentified
from claimzoo.tables import columns
from claimzoo.tables.cells import cell_codes, first_rows
from claimzoo.tables.formulas.covariates import refuse_blank_covariate
from claimzoo.tables.formulas.design import Design
from claimzoo.terms.base import FixedTerm, RandomTerm
from claimzoo.terms.factor import Factor
from claimzoo.terms.linear import Linear


class ResponseValues(NamedTuple):
    """Each row's value and number of claims, or NaN, and the offset and weight of one claim."""

    value: Array
    offset: Array
    weight: Array
    claims: Array
    messages: list[str]

    @property
    def is_observed(self) -> Array:
        """Which rows the likelihood has."""
        return ~np.isnan(self.value)

    def of_rows(self, response: Response, chosen: Array) -> tuple[Array, Array, Array]:
        """Return some observed rows' values, and their offsets and weights for all their claims."""
        volumes = self.offset[chosen], self.weight[chosen], self.claims[chosen]
        return self.value[chosen], *response.given_claims(*volumes)


def read_values(
    response: Response, frame: pd.DataFrame, claims: Array | None = None, used: Array | bool = True
) -> ResponseValues:
    """Read and check a response. A model that counts the `claims` itself passes them in.

    Only the rows that are `used` and have a value need their volumes.
    """
    if claims is None and response.claims_column is not None:
        claims = columns.counts(columns.column(frame, response.claims_column))
    value, messages = response.read(frame, claims)
    offset, weight = response.read_volumes(frame, ~np.isnan(value) & used)
    value[np.isneginf(offset)] = np.nan
    claims = np.full(len(frame), np.nan) if claims is None else claims.copy()
    return ResponseValues(value, offset, weight, claims, messages)


def required_claims(response: Response, frame: pd.DataFrame) -> Array:
    """Return the numbers of claims whose amounts are to be predicted; ones if they play no part."""
    if response.claims_column is None:
        return np.ones(len(frame))
    column = columns.column(frame, response.claims_column)
    claims = columns.counts(column)
    columns.refuse_rows(column, np.isnan(claims), "is blank", "The amount depends on it.")
    return claims


@dataclass(frozen=True)
class Rows:
    """A table as numbers.

    Attributes
    ----------
    design, pattern : ndarray
        A design row for each distinct pattern of covariates, and each row's pattern.
    levels, multipliers : ndarray
        By ``(entry, row)``: an effect's code, and what multiplies it. Each random term's first
        entry is at its own position, and any further ones follow all of those.
    terms : ndarray
        Each entry's random term.
    value, offset, weight : ndarray
        As in `Observations`.
    """

    design: Array
    pattern: Array
    levels: Array
    multipliers: Array
    terms: Array
    value: Array
    offset: Array
    weight: Array

    def __len__(self) -> int:
        return len(self.pattern)

    @property
    def observations(self) -> Observations:
        """The rows without their design, for a density that is given the predictor."""
        return Observations(np.empty((len(self), 0)), self.value, self.offset, self.weight)

    @property
    def effect_keys(self) -> list[Array]:
        """What rows must agree in for their random terms to be the same."""
        return [*self.levels, *(each for each in self.multipliers if (each != 1).any())]

    def take(self, chosen: Array | slice) -> Self:
        """Return some of the rows."""
        by_row = ("pattern", "levels", "multipliers", "value", "offset", "weight")
        return replace(self, **{name: getattr(self, name)[..., chosen] for name in by_row})

    def given_claims(self, response: Response, claims: Array) -> Self:
        """Return rows of one claim each as rows of this many. A total of none has no mean."""
        offset, weight = response.given_claims(self.offset, self.weight, np.fmax(claims, 1))
        if response.claims_column and not getattr(response, "average", False):
            offset = np.where(claims == 0, -np.inf, offset)
        return replace(self, offset=offset, weight=weight)


class Reader:
    """Learns a response's terms from a training table, and encodes later tables alike.

    Parameters
    ----------
    weights : ndarray
        How many times each row counts toward the slopes and factors. A row without a value may
        count, so that it can be priced.
    observed : ndarray
        How many observations each row holds. Groups learn from these alone.

    Attributes
    ----------
    fixed_terms, random_terms : list of Term
    patterns : DataFrame
        The distinct covariates of the rows that count.
    pattern : ndarray
        Which of them each such row has.
    matrix, repeats, observed : ndarray
        Each pattern's row of the `design`, the sum of its weights, and its observed rows.
    """

    def __init__(
        self,
        response: Response,
        table: pd.DataFrame,
        weights: Array,
        observed: Array,
        random_terms: Sequence[RandomTerm] = (),
    ) -> None:
        self.response, self.random_terms = response, list[RandomTerm]()
        self._learn_random_terms(list(random_terms), table, weights, observed)
        self.patterns, self.pattern = self._distinct(some_rows(table, weights > 0))
        self.repeats = np.bincount(self.pattern, weights[weights > 0])
        self.design, self.matrix = Design.learn(response.rhs.fixed, self.patterns, self.repeats)
        learned = self.design, self.patterns, self.matrix
        self.fixed_terms: list[FixedTerm] = [
            (Factor if are_levels else Linear)(name, names, place, *learned)
            for name, names, are_levels, place in self.design.term_columns
        ]
        self.observed_pattern = self.pattern[observed[weights > 0] > 0]
        self.observed = np.bincount(self.observed_pattern, minlength=len(self.matrix))
        self.messages = unidentified(self.matrix, self.observed > 0, self.patterns, response.column)

    def slope_prior_sd(self, repeats: Array | None = None) -> Array:
        """Return every slope's `FixedTerm.prior_sd`."""
        return np.concatenate([[], *(term.prior_sd(repeats) for term in self.fixed_terms)])

    def training_rows(self, observed: pd.DataFrame, *outcomes: Array) -> Rows:
        """Return the observed training rows with their value, offset and weight."""
        return Rows(self.matrix, self.observed_pattern, *self._effects(observed), *outcomes)

    def encode(self, frame: pd.DataFrame, *outcomes: Array) -> Rows:
        """Return any rows with their value, offset and weight."""
        patterns, pattern = self._distinct(frame)
        return Rows(self.design.matrix(patterns), pattern, *self._effects(frame), *outcomes)

    def read_for_prediction(
        self, frame: pd.DataFrame, covariates: pd.DataFrame | None = None
    ) -> Rows:
        """Return new rows of one claim each, with their own covariates or others."""
        volumes = self.response.read_volumes(frame, np.ones(len(frame), dtype=bool))
        blank = np.full(len(frame), np.nan)
        return self.encode(frame if covariates is None else covariates, blank, *volumes)

    def _learn_random_terms(
        self, waiting: list[RandomTerm], table: pd.DataFrame, weights: Array, observed: Array
    ) -> None:
        """Keep a learned copy of each term, and of the companions that they ask for."""
        covered = {term.columns[0] for term in waiting if len(term.columns) == 1}
        covered |= set(self.response.rhs.covariates)
        for term in map(copy.copy, waiting):
            frame, repeats = table[list(term.columns)], observed
            if term.learns_from_claim_free:
                repeats = weights * ((observed > 0) | frame.notna().all(axis=1).to_numpy())
            term.learn(some_rows(frame, repeats > 0), repeats[repeats > 0])
            self.random_terms.append(term)
            for other in term.companions(some_rows(frame, observed > 0), covered):
                other.allows_blanks = term.allows_blanks
                if other.name not in [each.name for each in waiting]:
                    waiting.append(other)

    def _distinct(self, frame: pd.DataFrame) -> tuple[pd.DataFrame, Array]:
        names = self.response.rhs.covariates
        covariates = [columns.column(frame, name) for name in names]
        pattern = cell_codes([values.array for values in covariates], len(frame))
        first = first_rows(pattern)
        distinct = {values.name: values.array[first] for values in covariates}
        patterns = pd.DataFrame(distinct, frame.index[first])
        if names and patterns.isna().any(axis=None):
            for values in covariates:
                refuse_blank_covariate(values)
        return patterns, pattern

    def _effects(self, frame: pd.DataFrame) -> tuple[Array, Array, Array]:
        found = [term.entries(frame) for term in self.random_terms]
        order = [(at, 0) for at in range(len(found))]
        order += [(at, i) for at, (levels, _) in enumerate(found) for i in range(1, len(levels))]
        levels, multipliers = (
            np.array([found[at][part][i] for at, i in order], kind).reshape(len(order), len(frame))
            for part, kind in enumerate((np.int64, np.float64))
        )
        return levels, multipliers, np.array([at for at, _ in order], dtype=np.int64)


def some_rows(frame: pd.DataFrame, chosen: Array) -> pd.DataFrame:
    """Return the chosen rows, without a copy if they are all of them."""
    return frame if chosen.all() else frame[chosen]
