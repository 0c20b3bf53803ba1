"""What each kind of model forecasts, as a backtest reads it from the table."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from claimzoo.inference.model import Model
from claimzoo.numerics.arrays import Array
from claimzoo.tables import columns
from claimzoo.tables.cells import cell_codes
from claimzoo.tables.periods import Calendar


@dataclass(frozen=True)
class Target:
    """Each row's period and the value to forecast, which is NaN where the row has none."""

    period: Array
    labels: pd.Index
    actual: Array

    @classmethod
    def of(cls, model: Model[Any], frame: pd.DataFrame) -> Self:
        """Read a table as this model would."""
        _, name, _, series = model._dependence
        if name is None and series is None:
            raise TypeError(f"A backtest needs a model of time, a Trend or an HMM, not {model!r}.")
        if name is None:
            raise ValueError("A backtest cuts the table by period. Give the model time=.")
        time, actual = columns.column(frame, name), model._actual(frame)
        keys = [columns.column(frame, each).array for each in series or ()]
        calendar = Calendar.learn(time, cell_codes(keys, len(frame)))
        return cls(calendar.ordinals(time), calendar.advance(time, 0), actual)

    def matches(self, other: "Target") -> bool:
        """Return whether both forecast the same values of the same periods."""
        is_same = np.allclose(self.actual, other.actual, rtol=1e-12, atol=0, equal_nan=True)
        return is_same and np.array_equal(self.period, other.period)
