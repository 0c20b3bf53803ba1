"""PSIS leave-one-out cross-validation, a chunk of rows at a time.

Weighting each draw by the reciprocal of a row's likelihood gives the posterior without that row,
with no refit. The largest weights are smoothed by a generalised Pareto, whose shape k says whether
the result can be trusted (Vehtari, Gelman and Gabry, 2017).
"""

from collections.abc import Iterable

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from claimzoo.inference.diagnostics import elements
from claimzoo.numerics.arrays import Array

# Smoothing takes about a millisecond a row.
_ROWS_ALL_SMOOTHED = 20_000
# A row whose log likelihood varies less than this over the draws has nearly equal weights.
_NEGLIGIBLE_VARIANCE = 0.01
_SHORTEST_TAIL = 5


def leave_one_out(
    pointwise: Iterable[tuple[Array, Array]], index: pd.Index, posterior: xr.Dataset
) -> pd.DataFrame:
    """Return each row's ``elpd``, ``p`` and ``pareto_k``, from ``(draws, rows)`` chunks."""
    from arviz_stats.base import array_stats

    chains, efficiency = posterior.sizes["chain"], 1.0
    if chains > 1:
        draws = elements(posterior)[1]
        efficiency = np.nanmean(array_stats.ess(draws, method="mean")) / draws[0].size
    total = chains * posterior.sizes["draw"]
    efficiency = efficiency if np.isfinite(efficiency) and efficiency > 0 else 1.0
    tail = int(min(3 * np.sqrt(total / efficiency), total / 5))
    scores, is_large = np.full((len(index), 3), np.nan), len(index) > _ROWS_ALL_SMOOTHED
    for rows, chunk in pointwise:
        with np.errstate(invalid="ignore"):
            centre, variance = chunk.mean(axis=0), chunk.var(axis=0)
        smoothed = ~(variance < (_NEGLIGIBLE_VARIANCE if is_large else 0.0))
        smoothed[smoothed] = _has_tail(chunk[:, smoothed], tail)
        # To second order, leaving a row out costs half its variance and keeping it adds half.
        scores[rows, 0], scores[rows, 2] = centre - variance / 2, variance
        if (plain := ~smoothed & ~(variance < _NEGLIGIBLE_VARIANCE)).any():
            scores[rows[plain]] = _unsmoothed(chunk[:, plain])
        if smoothed.any():
            by_chain = chunk[:, smoothed].T.reshape(smoothed.sum(), chains, -1)
            scores[rows[smoothed]] = np.transpose(array_stats.loo(by_chain, r_eff=efficiency))
    return pd.DataFrame(scores[:, [0, 2, 1]], index, ["elpd", "p", "pareto_k"])


def _has_tail(chunk: Array, length: int) -> Array:
    """Return which rows have enough distinct large weights for a Pareto to be fitted to them."""
    if length < _SHORTEST_TAIL:
        return np.zeros(chunk.shape[1], dtype=bool)
    least, edge = chunk.min(axis=0), np.partition(chunk, length - 1, axis=0)[length - 1]
    return np.isfinite(least) & (edge - least > 1e-12)


def _unsmoothed(chunk: Array) -> Array:
    """Return plain importance sampling's figures, with an infinite k: nothing vouches for them."""
    within, left_out = (special.logsumexp(s * chunk, axis=0) - np.log(len(chunk)) for s in (1, -1))
    return np.column_stack([-left_out, np.full(len(within), np.inf), within + left_out])
