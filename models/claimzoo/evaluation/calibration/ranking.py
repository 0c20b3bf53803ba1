"""Where a truth falls among a posterior's draws.

A truth drawn from the prior is one more draw from the posterior of the table that it generates.
So its rank is uniform if the posterior is computed correctly (Talts and others, 2018).
"""

import numpy as np
import pandas as pd
import xarray as xr

from claimzoo.inference.diagnostics import elements
from claimzoo.inference.fit import Fit
from claimzoo.numerics.arrays import Array

LOG_LIKELIHOOD = "log_likelihood"
# More draws would place a rank more finely than a few hundred replications can use.
_DRAWS = 400


def ranks(fit: Fit, truth: xr.Dataset, rng: np.random.Generator) -> pd.Series:
    """Return the rank of each quantity that both have; it is uniform if the posterior is right."""
    fit = fit.thin(max(_DRAWS, 8 * fit.posterior.sizes["chain"]))
    (labels, draws), (known, values) = elements(fit.posterior), elements(truth)
    true = pd.Series(values.ravel(), known)
    if set(labels) <= set(known):
        # A parameter can be ranked uniformly by a posterior that ignores the data. The log
        # likelihood cannot (Modrák and others, 2023).
        own = truth[list(fit.posterior)].sel(fit.posterior.drop_vars(["chain", "draw"]).coords)
        true[LOG_LIKELIHOOD] = fit._at(own)._joint_log_likelihood().item()
        labels.append(LOG_LIKELIHOOD)
        draws = np.concatenate([draws, fit._joint_log_likelihood()[None]])
    shared = (pair for pair in zip(labels, draws, strict=True) if pair[0] in true.index)
    return pd.Series({label: _rank(true[label], each, rng) for label, each in shared}, dtype=float)


def _rank(truth: float, chains: Array, rng: np.random.Generator) -> float:
    """Return the share of nearly independent draws below the truth, spread evenly over its step."""
    from arviz_stats.base import array_stats

    if np.isnan(truth) or not np.isfinite(chains).all():
        raise FloatingPointError("A quantity to be ranked is not a number.")
    # Correlated draws bunch together, and would put too many ranks at the ends.
    bulk = array_stats.ess(chains, method="bulk")
    effective = min(bulk, array_stats.ess(chains, method="tail", prob=(0.05, 0.95)))
    kept = chains[:, :: int(np.ceil(chains.size / np.fmax(effective, 1)))]
    return ((kept < truth).sum() + rng.uniform() * ((kept == truth).sum() + 1)) / (kept.size + 1)
