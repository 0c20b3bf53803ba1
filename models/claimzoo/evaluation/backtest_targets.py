"""What each kind of model forecasts, as a backtest reads it from the table."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from claimzoo.hmm.model import HMM
from claimzoo.numerics.arrays import Array
from claimzoo.tables import columns
from claimzoo.tables.periods import Calendar
from claimzoo.trend.model import Trend


@dataclass(frozen=True)
class Target:
    """Each row's period and the value to forecast, which is NaN where the row has none.

    Attributes
    ----------
    blanked : str or None
        The response of a model whose lags read covariates from the held-out periods.
    """

    period: Array
    labels: pd.Index
    actual: Array
    blanked: str | None = None

    @classmethod
    def of(cls, model: Any, frame: pd.DataFrame) -> Self:
        """Read a table as this model would."""
        if not isinstance(model, HMM | Trend):
            raise TypeError(f"A backtest needs a model of time, a Trend or an HMM, not {model!r}.")
        if model.time is None:
            raise ValueError("A backtest cuts the table by period. Give the model time=.")
        time = columns.column(frame, model.time)
        if isinstance(model, HMM):
            policy = columns.column(frame, model.policy) if model.policy else np.zeros(len(frame))
            calendar = Calendar.learn(time, pd.factorize(policy)[0])
            return cls(calendar.ordinals(time), calendar.advance(time, 0), claims_of(model, frame))
        reader = model._bind(frame).reader
        period, labels = reader.calendar.ordinals(time), reader.calendar.advance(time, 0)
        blanked = model.response.column if model.lags else None
        return cls(period, labels, reader.values(frame)[0], blanked)

    def matches(self, other: "Target") -> bool:
        """Return whether both forecast the same values of the same periods."""
        is_same = np.allclose(self.actual, other.actual, rtol=1e-12, atol=0, equal_nan=True)
        return is_same and np.array_equal(self.period, other.period)

    def history(self, frame: pd.DataFrame, cut: int, horizon: int) -> pd.DataFrame:
        """Return the table that a fit at this origin may see."""
        if self.blanked is None:
            return frame[self.period <= cut]
        hidden = columns.column(frame, self.blanked).where(self.period <= cut)
        return frame.assign(**{self.blanked: hidden})[self.period <= cut + horizon]


def claims_of(model: HMM, frame: pd.DataFrame) -> Array:
    """Return each row's value of what the HMM predicts by default: the total cost if it can."""
    claims = None
    if model.count is not None:
        claims = model.count.read(frame)
        claims[~np.isfinite(model.count.read_volumes(frame, ~np.isnan(claims))[0])] = np.nan
    if model.amount is None:
        assert claims is not None
        return claims
    if claims is None and model.amount.claims_column is not None:
        claims = columns.counts(columns.column(frame, model.amount.claims_column))
    amounts = model.amount.read(frame, claims)[0]
    if claims is None:
        return amounts
    return np.where(claims == 0, 0.0, amounts * claims if model.amount.average else amounts)
