"""Rough sizes of what moves in a table, from which the default priors take their units."""

import numpy as np
import pandas as pd

from claimzoo.numerics.arrays import Array
from claimzoo.trend.components import Component
from claimzoo.trend.noise import Noise
from claimzoo.trend.reader import Reader

# A period's change holds two noises and one step. Knowing no better, the newest period gets a
# credibility of one half, which takes a step of half the noise's variance: a fifth of the whole.
_STEP_SHARE = 1 / 5


def robust_size(values: Array, fallback: float) -> float:
    """Return the root mean square, with each value capped at three robust deviations."""
    sizes = np.abs(values[np.abs(values) > 1e-9 * fallback])
    if not len(sizes):
        return fallback
    capped = np.minimum(sizes, 3 * np.median(sizes) / 0.6745)
    return float(np.sqrt((capped**2).sum() / len(values)))


def _squared_scale(df: float | None) -> float:
    """Return the squared scale of a Student-t of variance one, but at least a third."""
    return 1.0 if df is None else max(1 - 2 / df, 1 / 3)


class Scales:
    """Sizes on the link's scale, net of covariates, drift and seasons.

    Attributes
    ----------
    linked : ndarray
        Each row on the link's scale without its offset, with zeros lifted a little.
    centre, unit : float
        The typical level, and a change that would be very large.
    """

    def __init__(self, reader: Reader, noise: Noise) -> None:
        self.reader, self.noise, rows = reader, noise, reader.rows
        self.volume = rows.weight * np.exp((2 - noise.power) * rows.offset * noise.is_logged)
        self.ratio = rows.value * np.exp(-rows.offset)
        self.linked = self._link(self.ratio, self.volume)
        self.centre = float(np.median(self.linked))
        if not noise.is_gaussian and (self.ratio == 0).any():
            self.centre = float(np.log(np.average(self.ratio, weights=self.volume)))
        self.unit = 1.0
        if not noise.is_logged:
            self.unit = robust_size(self.linked - self.centre, abs(self.centre) or 1.0)
            self.unit = max(self.unit, 0.25 * abs(self.centre))
        self.explained = self._explained()

    def of(self, component: Component) -> float:
        """Return the size that one of the component's effects is expected to have."""
        reader, tier, fallback = self.reader, component.tier, 0.05 * self.unit
        if component.kind == "season":
            return 0.25 * self.unit
        if component.kind == "level":
            own = self._levels(tier, 0)[0] - self._levels(tier - 1, 0)[0]
            first = np.unique(reader.rows.segment[:, tier], return_index=True)[1]
            return self._bounded(robust_size(own[first], fallback))
        along = reader.rows.across if component.kind == "axis_step" else reader.rows.period
        own, first = self._levels(tier, along)
        if tier and any(reader.tiers[tier - 1].name in self._tiers(o) for o in ("walk", "shocks")):
            own = own - self._levels(tier - 1, along)[0]
        is_next = np.diff(reader.rows.segment[first, tier]) == 0
        size = robust_size(np.diff(own[first])[is_next], fallback)
        df = reader.model.tail_df if reader.model.preset == "robust" else None
        size = self._bounded(size * np.sqrt(_STEP_SHARE * _squared_scale(df)))
        if component.kind == "slope_step":
            return size / np.sqrt(min(reader.periods, 25))
        if component.kind == "coef_step":
            return size / reader.design.deviation[component.column - 1]
        return size

    def noise_variance(self) -> float:
        """Return the expected multiplier of the variance function, at a weight of one."""
        rows = self.reader.rows
        order = np.lexsort((rows.period, rows.across, rows.series))
        is_next = np.diff(rows.series[order]) == 0
        has_zeros = not self.noise.is_gaussian and (self.ratio == 0).any()
        level = self._levels(-1, 0)[0] + self.explained
        residual = self.ratio * np.exp(-level) if has_zeros else self.linked - self.explained
        information = self.volume
        if not self.noise.is_gaussian:
            information = self.volume * np.exp((2 - self.noise.power) * level)
        inverse = 1 / information[order]
        changes = (np.diff(residual[order]) / np.sqrt(inverse[1:] + inverse[:-1]))[is_next]
        size = robust_size(changes, 0.05 * self.unit * float(np.sqrt(np.median(information))))
        return (1 - _STEP_SHARE) * size**2 * _squared_scale(self.noise.df)

    def _tiers(self, option: str) -> tuple[str, ...]:
        return self.reader.model.tiers_with(option)

    def _bounded(self, size: float) -> float:
        return min(size, 1.0) if self.noise.is_logged else size

    def _link(self, ratio: Array, volume: Array) -> Array:
        if not self.noise.is_logged:
            return ratio
        totals = self.ratio * self.volume
        half_a_claim = 0.5 * totals[totals > 0].min()
        average = totals.sum() / self.volume.sum()
        return np.log(np.where(ratio > 0, ratio, 1 / (volume / half_a_claim + 1 / average)))

    def _explained(self) -> Array:
        """Return the least-squares effect of the covariates, the drift and the seasons."""
        rows, seasons = self.reader.rows, self.reader.model.seasons
        columns = rows.design[:, 1:]
        if seasons:
            columns = np.c_[columns, np.eye(seasons)[rows.period % seasons]]
        if not columns.shape[1]:
            return np.zeros(len(rows.period))
        columns = (columns - columns.mean(axis=0)) / np.maximum(columns.std(axis=0), 1e-300)
        within = pd.DataFrame(np.c_[self.linked, columns])
        within = (within - within.groupby(rows.series).transform("mean")).to_numpy()
        limit = 5 * robust_size(within[:, 0], self.unit)
        target = np.clip(within[:, 0], -limit, limit)
        return columns @ np.linalg.lstsq(within[:, 1:], target, rcond=1e-8)[0]

    def _levels(self, tier: int, along: Array | int) -> tuple[Array, Array]:
        """Return the typical level of each row's segment and place, and each cell's first row."""
        key = self.reader.rows.segment[:, tier] * (np.max(along) + 1) + along
        _, first, cell = np.unique(key, return_index=True, return_inverse=True)
        if self.noise.is_gaussian or (self.ratio > 0).all():
            medians = pd.Series(self.linked - self.explained).groupby(cell).transform("median")
            return medians.to_numpy(), first
        volume = np.bincount(cell, self.volume)
        ratio = np.bincount(cell, self.volume * self.ratio * np.exp(-self.explained)) / volume
        return self._link(ratio, volume)[cell], first
