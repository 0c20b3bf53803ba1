"""How far the estimates rest on the priors, by power scaling (Kallioinen and others, 2024)."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from claimzoo.inference.diagnostics import elements
from claimzoo.numerics.arrays import Array
from claimzoo.priors import Parameter

# The threshold and powers of the paper, and of ArviZ.
SENSITIVE = 0.05
_POWERS = (0.99, 1.01)


def top_level_log_prior(parameters: Sequence[Parameter], posterior: xr.Dataset) -> Array:
    """Return each draw's log prior over ``(chain, draw)``, up to a constant.

    Group effects and steps are left out: their scale is learned, and has a prior of its own.
    """
    total = np.zeros((posterior.sizes["chain"], posterior.sizes["draw"]))
    for each in parameters:
        if each.scaled_by is None and each.name in posterior:
            density = each.prior.log_density(posterior[each.name].to_numpy())
            total += density.reshape(*total.shape, -1).sum(axis=-1)
    return total


def power_scaling(posterior: xr.Dataset, log_prior: Array, log_likelihood: Array) -> pd.DataFrame:
    """Return each element's sensitivity to the prior and to the likelihood, with its reading."""
    labels, draws = elements(posterior)
    table = pd.DataFrame(
        {
            "prior": _sensitivity(draws, log_prior),
            "likelihood": _sensitivity(draws, log_likelihood),
        },
        pd.Index(labels, name="parameter"),
    )
    by_prior, by_data = (table >= SENSITIVE).to_numpy().T
    readings = ["prior and data both pull", "rests on the prior"]
    return table.assign(reading=np.select([by_prior & by_data, by_prior], readings, "robust"))


def _sensitivity(draws: Array, logs: Array) -> Array:
    from arviz_stats.base import array_stats

    # A flat prior moves nothing at any power, and ArviZ refuses weights that are all equal.
    if not np.ptp(logs):
        return np.zeros(len(draws))
    log_weights = (array_stats.power_scale_lw(logs, power, axis=(0, 1)) for power in _POWERS)
    lower, upper = (np.broadcast_to(special.softmax(each), draws.shape) for each in log_weights)
    return np.asarray(array_stats.power_scale_sense(draws, lower, upper, *_POWERS))
