"""Find the rows that are so absurd that a point fit must keep them from other series.

NUTS discounts an outlier through its likelihood. Least squares cannot, so one ratio of 94 would
set the noise, the penalty and the shared walk of a whole book.
"""

import numpy as np
import pandas as pd
from scipy import special

from claimzoo.numerics.arrays import Array
from claimzoo.trend.scales import Scales, robust_size

# In robust standard deviations. The last period needs more: its move may be a jump that lasts.
_FAR, _FAR_AT_END = 10.0, 30.0
_MANY_SERIES = 5
# Losses whose logarithms have a smaller sd are not skewed, and are judged as they stand.
_STEADY = 0.35


def absurd_rows(scales: Scales) -> Array:
    """Return which rows lie far from their series' median and from the periods on both sides.

    A skewed loss or count is judged by its logarithm, and any loss or count only upward.
    """
    reader, noise = scales.reader, scales.noise
    is_absurd = np.zeros(len(reader.rows.value), dtype=bool)
    if reader.model.preset != "robust":
        return is_absurd
    judged = np.flatnonzero(noise.is_gaussian | (scales.ratio > 0))
    rows, value = reader.rows.take(judged), pd.Series((scales.linked - scales.explained)[judged])
    history = rows.series * len(reader.axis) + rows.across
    value -= value.groupby(history).transform("median")
    by_period = value.groupby(rows.period)
    value -= by_period.transform("median") * (by_period.transform("size") >= _MANY_SERIES)

    by_cell = value.groupby([history, rows.period])
    cells, cell = by_cell.median().groupby(level=0), by_cell.ngroup().to_numpy()
    # An absurd ratio often comes of a wrong, tiny premium, so its own weight only half excuses it.
    volume = pd.Series(scales.volume[judged])
    root = (volume * volume.groupby(history).transform("median")) ** 0.25
    before, after = ((value - cells.shift(k).to_numpy()[cell]) * root for k in (1, -1))
    if before.isna().all():
        return is_absurd
    pooled = robust_size(before.dropna().to_numpy(), 0.05 * scales.unit * float(np.median(root)))
    # One spike spoils two changes, which in a short series is half of them.
    sizes = (before / np.sqrt(2), value * root)
    own = np.fmin(*(each.abs().groupby(history).transform("median") for each in sizes)) / 0.6745
    sd = np.fmax(own, pooled / np.sqrt(2))
    if noise.response.is_discrete:
        typical = pd.Series(rows.value).groupby(history).transform("median")
        sd = np.maximum(sd, root / np.sqrt(typical))
    gaps = pd.concat([before, after, value * root], axis=1).div(sd, axis=0)
    if not noise.is_gaussian and scales.log_sd() < _STEADY:
        gaps = gaps.mul(special.exprel(value.clip(0, 50)), axis=0)
    distance = np.fmax(gaps.min(axis=1), -gaps.max(axis=1) if noise.is_gaussian else 0.0)
    is_absurd[judged] = distance > np.where(rows.period == reader.periods - 1, _FAR_AT_END, _FAR)
    return is_absurd
