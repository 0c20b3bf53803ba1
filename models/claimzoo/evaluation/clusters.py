"""Standard errors of a total over rows that share a policy, a group or a period.

One policy's luck runs through all its rows, and one year's weather through all its series. Taken
as independent, such rows overstate the evidence. So the rows of each cluster are added up, and
the standard error comes from the variance between clusters. The small-sample correction and the
degrees of freedom are those of Bell and McCaffrey (2002).
"""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from claimzoo.errors import DataError
from claimzoo.inference.model import Model
from claimzoo.numerics.arrays import Array
from claimzoo.tables import columns
from claimzoo.tables.cells import cell_codes
from claimzoo.tables.levels import refuse_blank_labels
from claimzoo.tables.spellings import read_times

# With fewer levels, a group is more a division of the book than a sample of its kind.
_FEW_LEVELS = 5
_FEW_CLUSTERS = 10
_PERIODS_FOR_RUNS = 8
# Of the test that another unit is more dependent. Very few units cost much power, so need more.
_SIGNIFICANCE, _SIGNIFICANCE_IF_FEW = 0.05, 0.01

type ClusterBy = str | Sequence[str] | bool | None


@dataclass(frozen=True, eq=False)
class Clusters:
    """A division of rows into sets that are taken as independent.

    Attributes
    ----------
    name : str
        What one of them is, in words.
    codes : ndarray
        Each row's cluster.
    precedence : int
        The lowest is used unless the scores show a stronger dependence in another: 0 for the
        user's choice, 1 for a policy, 2 for a period or group, 3 for rows, 4 for runs.
    """

    name: str
    codes: Array
    precedence: int

    @property
    def sizes(self) -> Array:
        """The number of rows in each cluster."""
        return np.bincount(self.codes)

    @property
    def degrees_of_freedom(self) -> float:
        """One less than the number of clusters, or fewer if their sizes differ."""
        shares = self.sizes / len(self.codes)
        if len(shares) < 2:
            return 1.0
        weights = shares**2 / (1 - shares)
        return float(1 / (shares @ shares + weights.sum() ** 2 - weights @ weights))

    @property
    def critical_value(self) -> float:
        """The number of standard errors that chance exceeds one time in twenty."""
        return float(stats.t.ppf(0.975, self.degrees_of_freedom))

    def take(self, rows: Array) -> "Clusters":
        """Return the division of some of the rows."""
        return Clusters(self.name, pd.factorize(self.codes[rows])[0], self.precedence)

    def standard_error(self, scores: pd.DataFrame) -> pd.Series:
        """Return the standard error of each column's sum."""
        if len(self.sizes) < 2:
            return pd.Series(np.nan, scores.columns)
        finite = scores.where(np.isfinite(scores))
        totals = (finite - finite.mean()).groupby(self.codes).sum()
        return np.sqrt((totals**2).div(1 - self.sizes / len(self.codes), axis=0).sum())

    def sentence(self) -> str:
        """Return what the standard errors assume, in words."""
        count = len(self.sizes)
        if count == len(self.codes):
            return "The standard errors take the rows as independent."
        said = f"The standard errors take each {self.name} as one independent unit, of {count:,}."
        if count == 1:
            return f"{said} One unit gives no standard error."
        if self.degrees_of_freedom < _FEW_CLUSTERS - 1.5:
            said += f" With so few, a gap must exceed {self.critical_value:.1f} of them to count."
        return said


def candidates(
    models: Iterable[Model[Any]], frame: pd.DataFrame, by: ClusterBy, *, is_forecast: bool = True
) -> list[Clusters]:
    """Return the user's division of these rows, or every one that the models suggest."""
    if by is False:
        return [Clusters("row", np.arange(len(frame)), 0)]
    if by is not None:
        return [_by_columns(frame, stated_columns(by), 0)]
    found = {"": Clusters("row", np.arange(len(frame)), 3)}
    for shared in (model._dependence for model in models):
        listed: list[Clusters] = []
        # A model that cannot read the table says so itself, when it is fitted or scored.
        with suppress(DataError):
            listed += [_by_columns(frame, (name,), 1) for name in filter(None, [shared.policy])]
            groups = (_by_columns(frame, names, 2) for names in shared.groups)
            listed += [each for each in groups if len(each.sizes) >= _FEW_LEVELS]
            if shared.time is not None:
                listed += _by_time(columns.column(frame, shared.time), is_forecast)
        for each in listed:
            if each.name not in found or each.precedence < found[each.name].precedence:
                found[each.name] = each
    return list(found.values())


def stated_columns(by: ClusterBy) -> tuple[str, ...]:
    """Return the columns that ``cluster_by=`` names."""
    names = () if by is None or by is False else (by,) if isinstance(by, str) else by
    if not isinstance(names, Sequence) or not all(isinstance(each, str) for each in names):
        raise TypeError("cluster_by= takes the name of a column, several names, or False for rows.")
    return tuple(names)


def choose(options: Sequence[Clusters], gaps: pd.DataFrame) -> Clusters:
    """Return the division for these gaps between the models' scores, which have a row per row."""
    usable = [c for c in options if c.precedence in (0, 3) or 1 < len(c.sizes) < len(c.codes)]
    chosen = min(usable, key=lambda each: (each.precedence, len(each.sizes)))
    # From fine to coarse, so that runs of periods must show more than the periods themselves do.
    for rival in sorted((c for c in usable if c.precedence != 3), key=lambda c: -len(c.sizes)):
        ratios = (rival.standard_error(gaps) / chosen.standard_error(gaps)) ** 2
        freedom = rival.degrees_of_freedom
        significance = _SIGNIFICANCE_IF_FEW if rival.precedence == 4 else _SIGNIFICANCE
        if ratios.mean() > stats.chi2.isf(significance, freedom) / freedom:
            chosen = rival
    return chosen


def _by_columns(frame: pd.DataFrame, names: Sequence[str], precedence: int) -> Clusters:
    table = columns.select(frame, names)
    for _, values in table.items() if precedence == 0 else ():
        refuse_blank_labels(values)
    codes = cell_codes([values.array for _, values in table.items()], len(table))
    name = " and ".join(f"“{each}”" for each in names)
    return Clusters(name, codes, precedence)


def _by_time(values: pd.Series, is_forecast: bool) -> list[Clusters]:
    """Return the periods and, since a forecast's errors persist, runs of them."""
    order, periods = pd.factorize(read_times(values), sort=True)
    found = [Clusters(f"period of “{values.name}”", order, 2)]
    if is_forecast and len(periods) >= _PERIODS_FOR_RUNS:
        runs = order * round(np.sqrt(len(periods))) // len(periods)
        found.append(Clusters(f"run of successive periods of “{values.name}”", runs, 4))
    return found
