"""How far the estimates rest on the priors, by power scaling.

Raising the prior or the likelihood to a power near one changes the posterior so little that
reweighting the draws shows the effect, with no refit (Kallioinen and others, 2024).
"""

import itertools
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
# Components and states are renumbered in each draw, by the first parameter that they each have.
_LABELS = {"component": ("component", "part"), "state": ("state", "to")}
_MOST_PERMUTED = 4


def top_level_log_priors(
    parameters: Sequence[Parameter], posterior: xr.Dataset
) -> dict[str, Array]:
    """Return each parameter's log prior over ``(chain, draw)``, up to a constant.

    Group effects and steps are left out: their scale is learned, and has a prior of its own.

    Where the priors tell the levels of components or states apart, their order need not be that
    of the renumbered draws. The prior of such a draw is the sum over its relabellings, which does
    not split by parameter, and is named "joint".
    """
    listed = [each for each in parameters if each.scaled_by is None and each.name in posterior]
    levels = (p for p in listed if p.prior.family != "Dirichlet" and {*p.dims[:1]} & {*_LABELS})
    telling = (p for p in levels if np.ptp([p.quantile(0.25), p.quantile(0.75)], axis=1).any())
    if (level := next(telling, None)) is None:
        return {each.name: _log_prior([each], posterior) for each in listed}
    dims, logs = [dim for dim in _LABELS[level.dims[0]] if dim in posterior.dims], []
    for order in _orders(level):
        relabelled = {dim: np.r_[order, len(order) : posterior.sizes[dim]] for dim in dims}
        logs.append(_log_prior(listed, posterior.isel(relabelled)))
    return {"joint": special.logsumexp(logs, axis=0)}


def _orders(level: Parameter) -> list[Sequence[int]]:
    """Return every relabelling; of many labels, the priors' own order and its neighbours."""
    if level.shape[0] <= _MOST_PERMUTED:
        return list(itertools.permutations(range(level.shape[0])))
    medians = level.quantile(0.5).reshape(level.shape[0], -1)[:, 0]
    ranks = np.argsort(np.argsort(medians, kind="stable"))
    swaps = (ranks + (ranks == k) - (ranks == k + 1) for k in range(len(ranks) - 1))
    return [each.tolist() for each in (ranks, *swaps)]


def _log_prior(parameters: Sequence[Parameter], posterior: xr.Dataset) -> Array:
    total = np.zeros((posterior.sizes["chain"], posterior.sizes["draw"]))
    for each in parameters:
        density = each.prior.log_density(posterior[each.name].to_numpy())
        total += density.reshape(*total.shape, -1).sum(axis=-1)
    return total


def power_scaling(posterior: xr.Dataset, log_prior: Array, log_likelihood: Array) -> pd.DataFrame:
    """Return each element's sensitivity to the prior and to the likelihood, with its reading."""
    labels, draws = elements(posterior)
    prior, likelihood = _sensitivity(draws, log_prior), _sensitivity(draws, log_likelihood)
    table = pd.DataFrame({"prior": prior, "likelihood": likelihood}, labels)
    table.index.name = "parameter"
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
