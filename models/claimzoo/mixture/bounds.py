"""Intervals for a mixture's figures: the posterior's, or for EM the delta method's."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from claimzoo.inference.intervals import summarise, tails
from claimzoo.inference.wald import wald_ends
from claimzoo.numerics.arrays import Array

if TYPE_CHECKING:
    from claimzoo.mixture.figures import Figures

_HUGE = 1e300

type Figure = Callable[["Figures"], Array]


def wald_bounds(fit: "Figures", figure: Figure, estimate: Array, interval: float) -> Array:
    """Return the lower and upper bounds of a point fit's `figure`, or NaN where it has none."""
    return wald_ends(fit, lambda near: np.quantile(figure(near), tails(interval), axis=0), estimate)


def table_of(fit: "Figures", figure: Figure, values: Array, interval: float) -> pd.DataFrame:
    """Return the mean and bounds of a figure, whose `values` are over ``(draws, points)``."""
    # Between two infinite draws, interpolation would give NaN.
    table = summarise(np.minimum(values, _HUGE), pd.RangeIndex(values.shape[1]), interval)
    if not fit.is_bayesian:
        table[["lower", "upper"]] = wald_bounds(fit, figure, values, interval).T
    return table.mask(table > 1e-20 * _HUGE, np.inf)
