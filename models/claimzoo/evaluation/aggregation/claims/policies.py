"""Each row's terms and inflation, read from numbers or from columns, and checked."""

import math
import numbers
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from claimzoo.errors import DataWarning, warn
from claimzoo.numerics.arrays import Array
from claimzoo.tables import columns


class Policies(NamedTuple):
    """By row: a loss that reaches `above` grows by `growth`, and then pays under the terms."""

    above: Array
    growth: Array
    deductible: Array
    limit: Array  # the most that a claim pays, which the sum insured may lower

    @property
    def is_uniform(self) -> bool:
        """Whether all rows have the same terms, and no inflation."""
        return all((each == each[0]).all() for each in self) and self.growth[0] == 1


def read_policies(
    new: pd.DataFrame,
    above: Array,
    deductible: float | str,
    limit: float | str | None,
    sum_insured: float | str | None,
    inflation: float,
    years: float | str,
) -> Policies:
    """Return the terms of each row."""
    deductibles = amounts(new, "deductible", deductible)
    limits, insured = _caps(new, "limit", limit), _caps(new, "sum_insured", sum_insured)
    if (is_void := insured <= deductibles).all():
        raise ValueError("The deductible is as large as the sum insured, so nothing would be paid.")
    if is_void.any():
        named = columns.name_rows(pd.Series(insured, new.index), is_void)
        warn(
            f"The sum insured is within the deductible in {named}, which pay nothing.", DataWarning
        )
    if not -1 < real("inflation", inflation) < 1:
        raise ValueError(
            f"inflation is a yearly rate between -1 and 1, such as 0.05, not {inflation!r}."
        )
    if isinstance(years, str):
        elapsed = columns.numbers(values := columns.column(new, years))
        columns.refuse_rows(values, np.isnan(elapsed), "is blank", "Give each row its years.")
    else:
        elapsed = np.full(len(new), real("inflation_years", years))
    if not np.abs(elapsed).max() <= 100:
        raise ValueError(
            "inflation_years is the time from the claims' prices to the row's, such as 1.5, and "
            f"cannot be {np.abs(elapsed).max():g}."
        )
    paid = np.clip(insured - deductibles, 0, limits)
    return Policies(above, (1.0 + inflation) ** elapsed, deductibles, paid)


def amounts(new: pd.DataFrame, name: str, stated: Any) -> Array:
    """Return an amount of zero or more for each row."""
    if not isinstance(stated, str):
        return np.full(len(new), amount(name, stated, " or the name of a column"))
    found = columns.numbers(values := columns.column(new, stated))
    columns.refuse_rows(values, np.isnan(found), "is blank", "Write 0 where there is none.")
    columns.refuse_rows(values, found < 0, "is negative", f"{name}= takes amounts of 0 or more.")
    return found


def _caps(new: pd.DataFrame, name: str, stated: Any) -> Array:
    if not isinstance(stated, str):
        return np.full(len(new), cap(name, stated, " or the name of a column"))
    values = columns.column(new, stated)
    found = columns.numbers(values.mask(values.isin([math.inf])))
    columns.refuse_rows(values, found <= 0, "is not positive", f"For no {name}, leave it blank.")
    return np.where(np.isnan(found), np.inf, found)


def real(name: str, value: Any, otherwise: str = "") -> float:
    """Return an argument that must be one number."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be one number{otherwise}, not a {type(value).__name__}.")
    return float(value)


def amount(name: str, value: Any, otherwise: str = "") -> float:
    """Return an argument that must be a finite amount of zero or more."""
    if not 0 <= real(name, value, otherwise) < math.inf:
        raise ValueError(f"{name} must be a finite amount of 0 or more, not {value!r}.")
    return float(value)


def cap(name: str, value: Any, otherwise: str = "") -> float:
    """Return a limit, which is infinite if there is none."""
    if value is None or real(name, value, otherwise) == math.inf:
        return math.inf
    if amount(name, value) == 0:
        raise ValueError(f"{name}=0 would pay nothing. For no limit, leave it out.")
    return float(value)


def log_sd(name: str, variation: Any) -> float:
    """Return the log standard deviation of a lognormal shock with this coefficient of variation."""
    if not 0 <= real(name, variation) <= 2:
        raise ValueError(
            f"{name} is a coefficient of variation from 0 to 2, such as 0.1, not {variation!r}."
        )
    return math.sqrt(math.log1p(variation**2))
