"""Intervals for a mixture's figures: the posterior's, or for EM the delta method's.

Under truncation or overlap the likelihood has curved ridges. Wald's draws of the parameters leave
them, and give absurd figures. So the draws stay close to the estimate, and their effect on each
figure is magnified, on the log scale where the figure is positive.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from claimzoo.inference.intervals import summarise, tails
from claimzoo.numerics.arrays import Array

if TYPE_CHECKING:
    from claimzoo.mixture.figures import Figures

_NEAR, _DRAWS, _HUGE = 1e-3, 512, 1e300

type Figure = Callable[["Figures"], Array]


def wald_bounds(fit: "Figures", figure: Figure, estimate: Array, interval: float) -> Array:
    """Return the lower and upper bounds of a point fit's `figure`, or NaN where it has none."""
    if (wald := fit._wald) is None:
        return np.where(np.isinf(estimate), estimate, np.nan).repeat(2, axis=0)
    with np.errstate(all="ignore"):
        near = figure(fit._at(wald.draws(_DRAWS, _NEAR)))
        ends = np.quantile(near, tails(interval), axis=0)
        is_known = ends[1] - ends[0] > 1e-12 * np.abs(estimate)
        if len(wald.flat):
            loose = figure(fit._at(wald.flat_draws(_NEAR)))
            is_known &= np.ptp(loose, axis=0) < ends[1] - ends[0]
        logged = estimate * (ends / estimate) ** (1 / _NEAR)
        bounds = np.where(estimate > 0, logged, estimate + (ends - estimate) / _NEAR)
    return np.where(np.isinf(estimate), estimate, np.where(is_known, bounds, np.nan))


def table_of(fit: "Figures", figure: Figure, values: Array, interval: float) -> pd.DataFrame:
    """Return the mean and bounds of a figure, whose `values` are over ``(draws, points)``."""
    # Between two infinite draws, interpolation would give NaN.
    table = summarise(np.minimum(values, _HUGE), pd.RangeIndex(values.shape[1]), interval)
    if not fit.is_bayesian:
        table[["lower", "upper"]] = wald_bounds(fit, figure, values, interval).T
    return table.mask(table > 1e-20 * _HUGE, np.inf)
