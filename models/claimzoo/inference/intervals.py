"""Central intervals and risk measures of draws."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from claimzoo.errors import require_probability
from claimzoo.inference.diagnostics import elements
from claimzoo.numerics.arrays import Array


def tails(interval: float) -> list[float]:
    """Return the probabilities at which a central interval begins and ends."""
    require_probability("interval", interval)
    return [0.5 - interval / 2, 0.5 + interval / 2]


def summarise(draws: Array, index: pd.Index, interval: float) -> pd.DataFrame:
    """Return the mean and central interval of each column of ``(draws, rows)``.

    One draw says nothing of its own uncertainty, so its bounds are NaN.
    """
    lower, upper = np.quantile(draws, tails(interval), axis=0) + (np.nan if len(draws) == 1 else 0)
    return pd.DataFrame({"mean": draws.mean(axis=0), "lower": lower, "upper": upper}, index=index)


def parameter_table(posterior: xr.Dataset, interval: float) -> pd.DataFrame:
    """Return `summarise` of every element of a posterior, and any standard deviation."""
    labels, draws = elements(posterior)
    flat = draws.reshape(len(labels), -1).T
    table = summarise(flat, pd.Index(labels, name="parameter"), interval)
    if len(flat) > 1:
        table.insert(1, "sd", flat.std(axis=0, ddof=1))
    return table


def risk_measures(values: Array, levels: Sequence[float]) -> pd.DataFrame:
    """Return the mean, sd, VaR and TVaR of each column of simulations, leaving out any NaN."""
    values, used = np.sort(values, axis=0), (~np.isnan(values)).sum(axis=0)
    size = np.where(used > 0, used, np.nan)
    mean = np.nansum(values, axis=0) / size
    measures = {"mean": mean, "sd": np.sqrt(np.nansum((values - mean) ** 2, axis=0) / size)}
    for level in levels:
        require_probability("levels", level)
        rank = np.ceil(np.round(level * used, 9)).astype(int) - 1
        var = np.take_along_axis(values, rank[None], axis=0)[0]
        # This form of TVaR stays right when many simulations tie at the VaR, as zeros do.
        excess = np.nansum(np.maximum(values - var, 0), axis=0) / size
        measures[f"VaR {100 * level:g}%"] = var
        measures[f"TVaR {100 * level:g}%"] = var + excess / (1 - level)
    return pd.DataFrame(measures)
