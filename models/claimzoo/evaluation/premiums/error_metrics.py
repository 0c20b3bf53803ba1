"""Error metrics of predictions: MSE, MAE and the Tweedie deviance."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from claimzoo.errors import DataError
from claimzoo.evaluation.premiums import inputs
from claimzoo.numerics.arrays import Array


def prediction_errors(
    actual: Any, predicted: Any, *, exposure: Any = None, power: float = 1.0
) -> pd.DataFrame:
    """Return the MSE, MAE and mean deviance of loss per unit of exposure, weighted by exposure.

    Parameters
    ----------
    actual, predicted, exposure : array-like
        Each row's loss, expected loss (or a dict of them by model), and exposure.
    power : float, default 1
        The deviance's Tweedie power: 0 for normal, 1 for Poisson, 2 for gamma, or between 1
        and 2 for a pure premium.

    Returns
    -------
    DataFrame
        A row per model, with ``mse``, ``mae``, ``deviance`` and ``actual_to_expected``.
    """
    if not (power == 0 or 1 <= power <= 2):
        raise ValueError(f"power is 0, or from 1 to 2, not {power!r}.")
    losses, premiums, volume = inputs.read(actual, predicted, exposure, allow_negative=power == 0)
    used = volume > 0
    ratio, rows = losses[used] / volume[used], {}
    if power == 2 and not ratio.all():
        raise DataError("A gamma deviance needs positive losses. Use a power below 2.")
    for name, premium in premiums.items():
        rate = premium[used] / volume[used]
        each = {"mse": (ratio - rate) ** 2, "mae": abs(ratio - rate)}
        each["deviance"] = _deviance(ratio, rate, power)
        rows[name] = {key: np.average(value, weights=volume[used]) for key, value in each.items()}
        rows[name]["actual_to_expected"] = losses.sum() / premium.sum()
    return pd.DataFrame.from_dict(rows, orient="index")


def _deviance(ratio: Array, rate: Array, power: float) -> Array:
    if power == 0:
        return (ratio - rate) ** 2
    if power == 1:
        return 2 * special.kl_div(ratio, rate)
    with np.errstate(divide="ignore", invalid="ignore"):
        if power == 2:
            half = ratio / rate - 1 - np.log(ratio / rate)
        else:
            low, high = 1 - power, 2 - power
            half = ratio**high / (low * high) - ratio * rate**low / low + rate**high / high
    # A premium of zero is exactly right without a loss, and infinitely wrong with one.
    return np.where(rate > 0, 2 * half, np.where(ratio > 0, np.inf, 0.0))
