"""The ways in which release 0.1.0 read a table that later releases do not.

A saved fit holds its rows, and its design is rebuilt from them. Its draws mean something only
under the design that they were sampled on, so an old fit is rebuilt under its old encoding.
"""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from itertools import combinations, islice
from typing import Any, Self

import numpy as np
import pandas as pd

from claimzoo.tables.canonical import canonical

_MOST_TRIED = 20


@dataclass(frozen=True)
class Encoding:
    """Departures from today's encoding. The default has none.

    Attributes
    ----------
    dtypes : dict
        The types in which a formula reads some columns, such as decimals as a factor.
    drops_underscored_levels : bool
        Whether a level that starts with "__" gets no coefficient.
    keeps_short_periods : bool
        Whether Q2 and Q4 are quarters with gaps, and likewise a few quarter-end months.
    """

    dtypes: Mapping[str, Any] = field(default_factory=dict)
    drops_underscored_levels: bool = False
    keeps_short_periods: bool = False

    @classmethod
    def of_format_1(cls, covariates: pd.DataFrame) -> Iterator[Self]:
        """Yield the ways in which 0.1.0 may have encoded these columns, as it stored them.

        It took Python's decimals for a factor and Arrow's for numbers, and stored both alike.
        """
        dtypes = {name: _format_1_dtype(values.dropna()) for name, values in covariates.items()}
        dtypes = {name: each for name, each in dtypes.items() if each is not None}
        decimals = [k for k in dtypes if pd.api.types.infer_dtype(covariates[k]) == "decimal"]
        for size in dict.fromkeys([0, len(decimals), *range(len(decimals))]):
            for numbers in islice(combinations(decimals, size), _MOST_TRIED):
                yield cls(dtypes | dict.fromkeys(numbers, np.dtype(np.float64)), True, True)

    @contextmanager
    def applied(self) -> Iterator[None]:
        """Learn the designs and calendars of this block under this encoding."""
        token = _IN_FORCE.set(self)
        try:
            yield
        finally:
            _IN_FORCE.reset(token)


_IN_FORCE: ContextVar[Encoding] = ContextVar("encoding")


def in_force() -> Encoding:
    """Return the encoding under which to learn a table: today's, unless an old fit is opening."""
    return _IN_FORCE.get(Encoding())


def _format_1_dtype(values: pd.Series) -> Any:
    if pd.api.types.is_numeric_dtype(values):
        stored = getattr(values.dtype, "numpy_dtype", values.dtype)
        return stored if stored in (np.float16, np.float32) else None
    if values.dtype.kind in "mM" or isinstance(values.dtype, pd.CategoricalDtype | pd.StringDtype):
        return None
    distinct = values.astype(object).drop_duplicates()
    if pd.api.types.is_numeric_dtype(distinct.infer_objects()):
        return np.dtype(np.float64)
    levels = canonical(distinct.iloc[np.argsort(distinct.map(str).to_numpy(object))])
    is_plain = levels.dtype.kind in "biuf" or isinstance(levels.dtype, pd.StringDtype)
    return pd.CategoricalDtype(levels.unique()) if is_plain else None
