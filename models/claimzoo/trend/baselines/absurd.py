"""Find the rows that are so absurd that a point fit must keep them from other series.

NUTS discounts an outlier through its likelihood. Least squares cannot, so one ratio of 94 would
set the noise, the penalty and the shared walk of a whole book.
"""

import numpy as np
from scipy import special

from claimzoo.numerics.arrays import Array
from claimzoo.tables.cells import cell_medians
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
    rows, value = reader.rows.take(judged), (scales.linked - scales.explained)[judged]
    history = rows.series * len(reader.axis) + rows.across
    value -= cell_medians(value, history)
    value -= (
        cell_medians(value, rows.period) * (np.bincount(rows.period) >= _MANY_SERIES)[rows.period]
    )

    key = history * reader.periods + rows.period
    _, first, cell = np.unique(key, return_index=True, return_inverse=True)
    level, is_next = cell_medians(value, cell)[first], np.diff(history[first]) == 0
    earlier = np.r_[np.nan, np.where(is_next, level[:-1], np.nan)]
    later = np.r_[np.where(is_next, level[1:], np.nan), np.nan]
    # An absurd ratio often comes of a wrong, tiny premium, so its own weight only half excuses it.
    root = (scales.volume[judged] * cell_medians(scales.volume[judged], history)) ** 0.25
    before, _, alone = gaps = np.array([value - earlier[cell], value - later[cell], value]) * root
    if not is_next.any():
        return is_absurd
    pooled = robust_size(before[~np.isnan(before)], 0.05 * scales.unit * float(np.median(root)))
    # One spike spoils two changes, which in a short series is half of them.
    own = np.fmin(*(cell_medians(np.abs(each), history) for each in (before / np.sqrt(2), alone)))
    sd = np.fmax(own / 0.6745, pooled / np.sqrt(2))
    if noise.response.is_discrete:
        sd = np.maximum(sd, root / np.sqrt(cell_medians(rows.value, history)))
    gaps /= sd
    if not noise.is_gaussian and scales.log_sd() < _STEADY:
        gaps *= special.exprel(value.clip(0, 50))
    distance = np.fmax(np.fmin.reduce(gaps), -np.fmax.reduce(gaps) if noise.is_gaussian else 0.0)
    is_absurd[judged] = distance > np.where(rows.period == reader.periods - 1, _FAR_AT_END, _FAR)
    return is_absurd
