"""The training risks that a tariff is weighted by, and the model's premiums for them."""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd

from claimzoo.credibility.cells.collapsing import is_cells
from claimzoo.credibility.cells.statistics import has_zeros, variance_power
from claimzoo.credibility.rating import premiums
from claimzoo.credibility.rating.rater import Rater
from claimzoo.errors import DataError
from claimzoo.numerics.arrays import Array
from claimzoo.responses import LogNormal, Response
from claimzoo.responses.reader import Rows
from claimzoo.tables import columns
from claimzoo.tables.cells import cell_codes, first_rows
from claimzoo.terms.base import Term

# The weight of a risk without exposure, as a share of the least with some: enough to price it.
_SLIGHT = 1e-4


class Loading:
    """The part of a lognormal's mean that falls as a row's weight, or its claims, rise."""

    name = "the lognormal's mean"

    def __init__(self, rater: Rater, names: Sequence[str]) -> None:
        self.rater = rater
        self.columns = self.required_columns = tuple(names)

    def weight(self, frame: pd.DataFrame) -> Array:
        """Return what divides each row's variance."""
        found = {name: columns.numbers(frame[name]) for name in self.columns}
        claims = self.rater.response.claims_column
        return np.prod([np.fmax(v, 1) if name == claims else v for name, v in found.items()], 0)

    def offset(self, frame: pd.DataFrame) -> Array:
        """Return the logarithm of each row's mean over that of a row of the usual weight."""
        weights, which = np.unique(self.weight(frame), return_inverse=True)
        rater, every = self.rater, np.r_[weights, self.rater.usual_weight]
        if weights[0] <= 0:
            raise DataError(f"The weights in {self.columns[0]!r} must be positive.")
        with np.errstate(over="ignore"):
            means = rater.response.mean(0 * every, rater.dispersion_for_mean, every).mean(axis=0)
        return np.log(np.minimum(means[:-1] / means[-1], 1e300))[which]


class Book:
    """The distinct training risks.

    Attributes
    ----------
    terms : list of list
        Each part's terms.
    risks : DataFrame
    exposure : ndarray
        For an amount, its claims or weight.
    weight : ndarray
        The same, but a little above zero for a risk that has none.
    never_blank : list of str
        The columns in which the model refuses a blank.
    missing : list of str
        The columns of offsets that a fit to cells has not kept. The risks have 1 for them.
    volume : str or None
        The column that multiplies a rate.
    """

    def __init__(self, raters: Sequence[Rater], table: pd.DataFrame) -> None:
        self.raters, self.table, first = list(raters), table, raters[0].response
        self.is_additive = raters[0].problem.is_linear
        self.loadings = [_loading(rater, table, len(raters) == 1) for rater in raters]
        self.terms: list[list[Term | Loading]] = [
            [*each.fixed_terms, *each.response.rhs.known, *each.random_terms, *filter(None, [own])]
            for each, own in zip([r.problem.reader for r in raters], self.loadings, strict=True)
        ]
        is_total = not getattr(first, "average", False)
        self.volume = getattr(first, "exposure", None) or (
            first.claims_column if is_total else None
        )
        names = list(dict.fromkeys(n for part in self.terms for t in part for n in t.columns))
        strict = {name for part in self.terms for term in part for name in term.required_columns}
        self.never_blank = [name for name in names if name in strict]
        self.missing = [name for name in names if name not in table]
        rows, exposure = self._usable(table.assign(**dict.fromkeys(self.missing, 1.0)), names)
        cell = cell_codes([values.array for _, values in rows.items()], len(rows))
        self.risks = rows.iloc[first_rows(cell)].reset_index(drop=True)
        self.exposure = np.bincount(cell, exposure)
        self.weight = self.exposure.clip(_SLIGHT * self.exposure[self.exposure > 0].min())

    @property
    def training_rows(self) -> pd.DataFrame:
        """The single rows that were fitted."""
        if is_cells(self.table):
            raise ValueError(
                "A Dask frame or Parquet data set is collapsed to cells, so the fit has no single "
                "rows. Pass some that are in memory."
            )
        return self.table

    @property
    def loaded(self) -> list[str]:
        """The columns that a lognormal's mean depends on, though they describe no risk."""
        return [name for each in self.loadings if each for name in each.columns]

    def volumes(self, rows: pd.DataFrame) -> Array:
        """Return what multiplies each row's rate."""
        if self.volume is None:
            return np.ones(len(rows))
        if self.volume not in (*rows.columns, *rows.index.names):
            raise DataError(
                f"The premium is a rate times the column {self.volume!r}, which the table lacks. "
                "For the rate alone, use rate(rows, per_unit=True)."
            )
        return columns.volumes(columns.column(rows, self.volume), np.ones(len(rows), dtype=bool))

    def as_risks(self, rows: pd.DataFrame, per_unit: bool) -> pd.DataFrame:
        """Return new rows as the tables need them: with one claim, unless they say how many."""
        claims = self.raters[0].response.claims_column
        is_stated = claims in (*rows.columns, *rows.index.names) and not per_unit
        return rows.assign(**{claims: 1}) if claims in self.loaded and not is_stated else rows

    def encode(self, risks: pd.DataFrame) -> list[tuple[Rater, Rows]]:
        """Return some risks as each part's rows of unit volume."""
        zeros, parts = np.zeros(len(risks)), []
        for rater, loading in zip(self.raters, self.loadings, strict=True):
            weight = loading.weight(risks) if loading else zeros + rater.usual_weight
            parts.append((rater, rater.problem.reader.encode(risks, zeros, zeros, weight)))
        return parts

    def premiums(self, risks: pd.DataFrame, parts: Sequence[tuple[Rater, Rows]]) -> Array:
        """Return the model's premiums for one unit of volume, of risks that are encoded."""
        known = [term for rater in self.raters for term in rater.response.rhs.known]
        offset = sum(term.offset(risks) for term in known)
        return self.raters[0].response.per_unit(premiums.expected_means(parts), -offset)

    def _usable(self, table: pd.DataFrame, names: list[str]) -> tuple[pd.DataFrame, Array]:
        """Return the training rows that can be priced, and their exposure."""
        problem = self.raters[0].problem
        response, usable, exposure = problem.response, problem.is_observed, np.zeros(len(table))
        if not is_cells(table):
            exposure[usable] = exposure_of(response, table)[usable]
        else:
            exposure[usable] = problem.statistics.weight
            # A count's or a Tweedie's weight includes its offsets, which the tables hold instead.
            for term in response.rhs.known if has_zeros(response) else ():
                if not set(term.columns) & set(self.missing):
                    exposure[usable] *= np.exp(
                        (variance_power(response) - 2) * term.offset(table[usable])
                    )
        if response.claims_column:  # a severity prices the rows without a claim too
            usable = usable | (is_cells(table) or table[response.claims_column].notna().to_numpy())
        for rater, loading in zip(self.raters, self.loadings, strict=True):
            if loading and (name := getattr(rater.response, "weights", None)) in loading.columns:
                stated = columns.numbers(table[name])
                table = table.assign(**{name: np.where(stated > 0, stated, rater.usual_weight)})
        usable = usable & table[self.never_blank].notna().all(axis=1).to_numpy()
        return table.loc[usable, names], exposure[usable]


def exposure_of(response: Response, rows: pd.DataFrame) -> Array:
    """Return each row's exposure; for an amount, its claims or weight."""
    names = filter(
        None, (getattr(response, each, None) for each in ("exposure", "weights", "claims"))
    )
    found = (columns.numbers(columns.column(rows, name)) for name in names)
    return math.prod(found, start=np.ones(len(rows)))


def _loading(rater: Rater, table: pd.DataFrame, is_alone: bool) -> Loading | None:
    """Return a lognormal's loading, if it varies. A pure premium prices each claim singly."""
    response = rater.response
    stated = [getattr(response, "weights", None), response.claims_column if is_alone else None]
    names = [name for name in stated if name and name in table]
    return Loading(rater, names) if isinstance(response, LogNormal) and names else None
