"""A trend's part of a report."""

from typing import Any

import numpy as np
import pandas as pd

from claimzoo.inference.intervals import tails
from claimzoo.tables import columns

_FEW_SERIES, _FEW_ROWS, _HORIZON = 4, 60, 3


def headline(fit: Any) -> pd.DataFrame:
    """Return the next period's forecast: of a few series, or of the whole book in force."""
    response = fit._problem.model.response
    if len(fit.future_rows(1)) <= _FEW_SERIES:
        table = fit.forecast(1)
        labels = table.index.to_frame().astype(str).agg(", ".join, axis=1)
        return table.set_axis([f"Forecast of {response.column} for {each}" for each in labels])
    future = fit.future_rows(1, in_force=True)
    is_total = response.is_discrete or getattr(response, "exposure", None)
    is_total = is_total or (response.claims_column and not response.average)
    shares = np.ones(len(future))
    if not is_total:
        if volume := getattr(response, "weights", None) or response.claims_column:
            shares = columns.numbers(columns.column(future, volume))
        shares = shares / shares.sum()
    bounds = np.quantile(fit.simulate(future, draws=1_000).to_numpy() @ shares, tails(0.9))
    label = f"{'Total' if is_total else 'Average'} {response.column} in the next period"
    mean = fit.predict(future)["mean"].to_numpy() @ shares
    return pd.DataFrame([[mean, *bounds]], [label], ["mean", "lower", "upper"])


def sections(fit: Any) -> dict[str, list[Any]]:
    """Return the forecast of each series, unless its rows are policies."""
    if fit._problem.model.policy is not None:
        return {}
    series = len(fit.future_rows(1))
    table = fit.forecast(_HORIZON if series * _HORIZON <= _FEW_ROWS else 1, draws=2_000)
    table = table.rename(columns={"mean": "expected", "lower": "5%", "upper": "95%"})
    reading = "Each series keeps its last covariates and volume. The ranges include chance."
    return {"Forecast": [reading, table if len(table) <= _FEW_ROWS else {"By series": table}]}
