"""PSIS leave-one-out cross-validation, a chunk of rows at a time."""

from collections.abc import Iterable

import numpy as np
import pandas as pd
import xarray as xr

from claimzoo.inference.diagnostics import elements
from claimzoo.numerics.arrays import Array

# Smoothing takes about a millisecond a row.
_ROWS_ALL_SMOOTHED = 20_000
# A row whose log likelihood varies less than this over the draws has nearly equal weights.
_NEGLIGIBLE_VARIANCE = 0.01


def leave_one_out(
    pointwise: Iterable[tuple[Array, Array]], index: pd.Index, posterior: xr.Dataset
) -> pd.DataFrame:
    """Return each row's ``elpd``, ``p`` and ``pareto_k``, from ``(draws, rows)`` chunks."""
    from arviz_stats.base import array_stats

    chains, efficiency = posterior.sizes["chain"], 1.0
    if chains > 1:
        draws = elements(posterior)[1]
        efficiency = np.nanmean(array_stats.ess(draws, method="mean")) / draws[0].size
    scores = np.full((len(index), 3), np.nan)
    for rows, chunk in pointwise:
        smoothed = np.ones(len(rows), dtype=bool)
        if len(index) > _ROWS_ALL_SMOOTHED:
            centre = chunk.mean(axis=0)
            variance = chunk.var(axis=0)
            smoothed = ~(variance < _NEGLIGIBLE_VARIANCE)
            # To second order, leaving a row out costs half its variance and keeping it adds half.
            scores[rows, 0], scores[rows, 2] = centre - variance / 2, variance
        if smoothed.any():
            by_chain = chunk[:, smoothed].T.reshape(smoothed.sum(), chains, -1)
            scores[rows[smoothed]] = np.transpose(array_stats.loo(by_chain, r_eff=efficiency))
    return pd.DataFrame(scores[:, [0, 2, 1]], index, ["elpd", "p", "pareto_k"])
