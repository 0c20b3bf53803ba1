"""The distribution of the total claim count under each draw of a frequency fit.

Rows may share a hidden state or a random effect, so their total has no closed form. It is
simulated, which asks nothing of a model but `simulate`.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from claimzoo.errors import require_whole
from claimzoo.inference.fit import Fit
from claimzoo.numerics.arrays import Array

_CELLS_AT_ONCE = 10_000_000
_CELLS_IN_ALL = 50_000_000
_SIMULATIONS = (2_000, 400_000)
# With fewer simulations than this, one draw's own say little about its tail.
_FEW = 500
_LARGE_COUNT = 50
_POOLED = 2_000


class Counts(NamedTuple):
    """Equally likely total counts, with a row per draw, or one row for a point fit."""

    totals: Array
    simulations: int  # in all
    own: int  # the simulations behind each row's own mean; 0 if its noise has been taken out
    error: float  # the relative standard error that simulation leaves in the mean


def simulate_counts(
    fit: Fit, new: pd.DataFrame, draws: int, simulations: int | None, rng: np.random.Generator
) -> Counts:
    """Simulate the rows' total count under about `draws` of the fit's draws."""
    if simulations is None:  # as many as take a few seconds
        simulations = int(np.clip(_CELLS_IN_ALL // len(new), *_SIMULATIONS))
    require_whole("simulations", simulations)
    light = fit.thin(draws)
    each = max(2, simulations // light._draws)
    # Rows share states and group effects, so the work is cut by simulation and never by row.
    at_once = max(1, _CELLS_AT_ONCE // (light._draws * len(new)))
    pieces = []
    for done in range(0, each, at_once):
        size, seed = light._draws * min(at_once, each - done), int(rng.integers(2**31))
        simulated = light.simulate(new, of="count", draws=size, seed=seed).to_numpy()
        pieces.append(simulated.sum(axis=-1).reshape(light._draws, -1))
    totals = np.concatenate(pieces, axis=1)
    if not np.isfinite(totals).all():
        raise ValueError("frequency_fit gives no finite count for some rows of new.")
    error = np.sqrt(totals.var(axis=1, ddof=1).mean() / totals.size) / max(totals.mean(), 1e-300)
    if each < _FEW and len(totals) > 1 and totals.min() >= _LARGE_COUNT:
        return Counts(_pooled(totals), totals.size, 0, float(error))
    return Counts(np.sort(totals, axis=1).astype(np.int64), totals.size, each, float(error))


def _pooled(totals: Array) -> Array:
    """Give every draw the process noise of all, in proportion to the root of its own mean.

    A large portfolio affords few simulations per draw, but its counts have much the same shape
    in each. The draws' means are shrunk by the part of their scatter that is only that noise.
    """
    each, means = totals.shape[1], totals.mean(axis=1, keepdims=True)
    noise = np.sort((totals - means) / np.sqrt(means * (1 - 1 / each)), axis=None)
    if noise.size > _POOLED:
        noise = np.array([part.mean() for part in np.array_split(noise, _POOLED)])
        noise -= noise.mean()
    real = 1 - totals.var(axis=1, ddof=1).mean() / each / max(means.var(), 1e-300)
    means = means.mean() + np.sqrt(max(real, 0.0)) * (means - means.mean())
    return np.maximum(np.rint(means + np.sqrt(means) * noise), 0).astype(np.int64)
