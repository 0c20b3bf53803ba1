"""Korn's dummy encodings, which turn a penalised regression into a state space model.

A column for each period that is zero before it and one from then on makes each coefficient a step
of the level. Penalising the coefficients then shrinks each period toward the one before.
"""

import numbers
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from claimzoo.errors import require_share, require_whole
from claimzoo.numerics.arrays import Array
from claimzoo.terms.component import carry


def require_credibility(value: object) -> None:
    """Raise unless a relative credibility is a finite number of zero or more."""
    if not isinstance(value, numbers.Real) or not 0 <= float(value) < np.inf:
        raise ValueError(f"relative_credibility must be a number of 0 or more, not {value!r}.")


def divisors(columns: Array) -> Array:
    """Return section 5's scale of each uncentred column: the root of its squared changes."""
    return np.sqrt((np.diff(columns, axis=0, prepend=0.0) ** 2).sum(axis=0))


def walk_encoding(
    periods: int | Iterable[Any],
    *,
    momentum: float = 0.0,
    reversion: float = 0.0,
    relative_credibility: float = 1.0,
    centre: bool = True,
    scale: bool = True,
) -> pd.DataFrame:
    """Return the regression columns of a random walk (Korn, 2018, sections 4 to 6).

    Parameters
    ----------
    periods : int or sequence
        The number of periods, or their labels, in order and without gaps.
    momentum : float, default 0
        The share of a period's change that repeats in the next. At 0 the level walks (Table 3),
        and at 1 the slope does (Table 4). Table 5's "25% mean reversion" is a momentum of 0.75.
    reversion : float, default 0
        The share of the level's departure that fades each period (section 6.4). Above 0 the
        first period has a column too; at 1 the columns are the period as a factor.
    relative_credibility : float, default 1
        Multiplies the columns. Above 1 they are penalised less than others.
    centre : bool, default True
        Whether each column sums to zero, so that a segment's own coefficient is its average.
    scale : bool, default True
        Whether each column is divided by the root of the sum of its squared changes.

    Returns
    -------
    DataFrame
        A row per period, and a column per period in which the walk can step.

    Examples
    --------
    >>> import claimzoo as cz
    >>> cz.walk_encoding([2013, 2014, 2015], centre=False)
          2014  2015
    2013   0.0   0.0
    2014   1.0   0.0
    2015   1.0   1.0
    """
    labels = _labels(periods)
    require_share("momentum", momentum)
    require_share("reversion", reversion)
    require_credibility(relative_credibility)
    first = 0 if reversion else 1
    columns = carry(np.eye(len(labels))[:, first:], momentum, reversion)
    if scale:
        columns /= divisors(columns)
    if centre:
        columns -= columns.mean(axis=0)
    return pd.DataFrame(columns * relative_credibility, labels, labels[first:])


def drift_encoding(periods: int | Iterable[Any]) -> pd.Series:
    """Return the centred and scaled regression column of a steady trend (Korn, 2018, 6.1).

    Parameters
    ----------
    periods : int or sequence
        The number of periods, or their labels, in order and without gaps.

    Returns
    -------
    Series
    """
    return walk_encoding(periods, momentum=1.0).iloc[:, 0].rename("drift")


def _labels(periods: int | Iterable[Any]) -> pd.Index:
    if not isinstance(periods, Iterable):
        require_whole("periods", periods, least=2)
        return pd.RangeIndex(1, periods + 1)
    labels = pd.Index(list(periods))
    if len(labels) < 2 or labels.has_duplicates:
        raise ValueError("periods must name two or more periods, each of them once.")
    return labels
