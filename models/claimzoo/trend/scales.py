"""Rough sizes of what moves in a table, from which the default priors take their units."""

from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from claimzoo.numerics.arrays import Array
from claimzoo.tables.cells import cell_medians
from claimzoo.terms.component import Component
from claimzoo.trend.noise import Noise
from claimzoo.trend.rows import TrendReader
from claimzoo.trend.segments import labels_of

# A period's change holds two noises and one step. Knowing no better, the newest period gets a
# credibility of one half, which takes a step of half the noise's variance: a fifth of the whole.
_STEP_SHARE = 1 / 5
# On the log scale. A level seldom steps by more, so larger changes are noise unless they last.
_ORDINARY_STEP = 0.08
# Over more periods than this, a wild series' walk is allowed no further in all.
_SHORT = 12
# Of the logarithm of a loss. From the first sd to the second, the tolerance of outliers
# fades out: the largest of such skewed losses cannot be told from errors, and carry their mean.
_SKEWED, _DEFAULT_DF, _NORMAL_DF = (0.6, 1.4), 4.0, 1_000.0


def robust_size(values: Array, fallback: float) -> float:
    """Return the root mean square, with each value capped at three robust sds."""
    sizes = np.abs(values[np.abs(values) > 1e-9 * fallback])
    if not len(sizes):
        return fallback
    capped = np.minimum(sizes, 3 * np.median(sizes) / 0.6745)
    return float(np.sqrt((capped**2).sum() / len(values)))


def rows_in_order(reader: TrendReader) -> Array:
    """Return the fitted rows by series, period and policy, whatever the table's order."""
    rows, policy = reader.rows, list(filter(None, [reader.model.policy]))
    labels = labels_of(reader.table[reader.used], policy)
    return np.lexsort((pd.factorize(labels, sort=True)[0], rows.period, rows.across, rows.series))


def _squared_scale(df: float | None) -> float:
    """Return the squared scale of a Student-t of variance one, but at least a third."""
    return 1.0 if df is None else max(1 - 2 / df, 1 / 3)


def _persistence(levels: Array, segment: Array) -> float:
    """Return from 0 to 1 how surely a departure lasts, by the autocorrelation of the ranks.

    It is 0 up to what independent periods reach by chance (Bartels, 1982).
    """
    by_segment = pd.Series(levels.round(9)).groupby(segment)
    count, is_next = by_segment.transform("size").to_numpy(), np.diff(segment) == 0
    ranks = (by_segment.rank().to_numpy() - (count + 1) / 2) / count
    if not (squares := ranks**2 @ (count > 1)):
        return 0.0
    correlation = 1 - (np.diff(ranks)[is_next] ** 2).sum() / (2 * squares)
    by_chance = 2 / np.sqrt(is_next.sum() + 4)
    return float(np.clip(2 * (correlation - by_chance) / (1 - by_chance), 0, 1))


class Scales:
    """Sizes on the link's scale, net of covariates, drift and seasons.

    Parameters
    ----------
    as_format_1 : bool
        Whether to measure as release 0.1.0 did, whose saved fits keep their priors.

    Attributes
    ----------
    linked : ndarray
        Each row on the link's scale without its offset, with zeros lifted a little.
    centre, unit : float
        The typical level, and a change that would be very large.
    tail_df : float
        The degrees of freedom of the robust steps and outliers.
    """

    def __init__(self, reader: TrendReader, noise: Noise, as_format_1: bool = False) -> None:
        self.reader, self.noise, rows = reader, noise, reader.rows
        self.as_format_1 = as_format_1
        # A larger offset brings more information, unless the values are normal on the link's scale.
        grows = noise.is_logged and (as_format_1 or not noise.is_gaussian)
        self.volume = rows.weight * np.exp((2 - noise.power) * rows.offset * grows)
        self.ratio = noise.response.per_unit(rows.value, rows.offset)
        self.linked = self._link(self.ratio, self.volume)
        self.centre = float(np.median(self.linked))
        if not noise.is_gaussian and (self.ratio == 0).any():
            self.centre = float(np.log(np.average(self.ratio, weights=self.volume)))
        self.unit = 1.0
        if not noise.is_logged:
            self.unit = robust_size(self.linked - self.centre, abs(self.centre) or 1.0)
            self.unit = max(self.unit, 0.25 * abs(self.centre))
        self.explained, self.tail_df = self._explained(), reader.model.tail_df
        is_loss = not (noise.is_gaussian or noise.response.is_discrete or as_format_1)
        if is_loss and (fading := float(np.interp(self.log_sd(), _SKEWED, (0, 1)))):
            self.centre = float(np.log(np.average(self.ratio, weights=self.volume)))
            if noise.df == _DEFAULT_DF:
                self.tail_df = round(noise.df * (_NORMAL_DF / noise.df) ** fading)
                self.noise = replace(noise, df=self.tail_df)

    @property
    def covariate_units(self) -> Array:
        """The change in each design column to which a prior gives one unit of effect."""
        design = self.reader.design
        return np.where(design.is_dummy, 1.0, design.sd) * self._widening

    @cached_property
    def _widening(self) -> Array:
        """What multiplies the standard deviation of a column that is flat but for a few rows."""
        formula = self.reader.formula
        repeats = None if self.as_format_1 else formula.repeats
        return formula.slope_prior_sd() / formula.slope_prior_sd(repeats)

    def of(self, component: Component) -> float:
        """Return the size that one of the component's effects is expected to have."""
        reader, tier, fallback = self.reader, component.tier, 0.05 * self.unit
        if component.kind == "season":
            return 0.25 * self.unit
        if component.kind == "level":
            own = self._levels(tier, 0)[0] - self._levels(tier - 1, 0)[0]
            first = np.unique(reader.rows.segment[:, tier], return_index=True)[1]
            return self._bounded(robust_size(own[first], fallback))
        size = self._step(component)
        if self.is_erratic(component) and component.is_walk:
            least = _ORDINARY_STEP
            if self.is_wild(component):
                least *= min(1.0, np.sqrt(_SHORT / reader.periods))
            size = least + (size - least) * _persistence(*self._series(component))
        if component.kind == "slope_step":
            return size / np.sqrt(min(reader.periods, 25))
        if component.kind == "coef_step":
            return size / (reader.design.sd * self._widening)[component.column - 1]
        return size

    def is_erratic(self, component: Component) -> bool:
        """Return whether a log link's periods differ by more than ordinary steps explain."""
        if self.as_format_1 or not self.noise.is_logged or component.kind in ("season", "level"):
            return False
        return self._step(component) > _ORDINARY_STEP

    def is_wild(self, component: Component) -> bool:
        """Return whether a walk's periods differ threefold, with little sign of lasting."""
        if not (self.is_erratic(component) and component.is_walk):
            return False
        is_large = self.noise.response.dispersion_name and self._change(component) > np.log(3)
        return bool(is_large) and _persistence(*self._series(component)) < 0.25

    def noise_variance(self) -> float:
        """Return the expected multiplier of the variance function, at a weight of one."""
        rows = self.reader.rows
        order = rows_in_order(self.reader)
        if self.as_format_1:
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
        if has_zeros and not self.as_format_1:
            changes = self._root_deviances(residual[order], information[order])[is_next]
        size = robust_size(changes, 0.05 * self.unit * float(np.sqrt(np.median(information))))
        return (1 - _STEP_SHARE) * size**2 * _squared_scale(self.noise.df)

    def _root_deviances(self, ratio: Array, weight: Array) -> Array:
        """Return how far each two neighbours lie from their mean.

        Most differences of skewed losses are tiny, so their robust size would be far too small.
        """
        pairs, weights = (np.stack([each[1:], each[:-1]]) for each in (ratio, weight))
        mean = np.maximum(np.average(pairs, axis=0, weights=weights), 1e-100)
        deviance = (weights * self.noise.deviance(pairs, np.log(mean))).sum(axis=0)
        return np.sqrt(np.maximum(deviance, 0.0))

    def _series(self, component: Component) -> tuple[Array, Array]:
        """Return each segment's own typical levels in order, and the segment of each."""
        reader, tier = self.reader, component.tier
        along = reader.rows.across if component.kind == "axis_step" else reader.rows.period
        own, first = self._levels(tier, along)
        if tier and any(reader.tiers[tier - 1].name in self._tiers(o) for o in ("walk", "shocks")):
            own = own - self._levels(tier - 1, along)[0]
        return own[first], reader.rows.segment[first, tier]

    def _step(self, component: Component) -> float:
        """Return a step's share of the change from one period to the next."""
        df = self.tail_df if self.reader.model.preset == "robust" else None
        return self._bounded(self._change(component) * np.sqrt(_STEP_SHARE * _squared_scale(df)))

    def _change(self, component: Component) -> float:
        levels, segment = self._series(component)
        return robust_size(np.diff(levels)[np.diff(segment) == 0], 0.05 * self.unit)

    def log_sd(self) -> float:
        """Return the robust sd of a positive loss's logarithm about its neighbours'."""
        rows = self.reader.rows
        order = rows_in_order(self.reader)
        order = order[self.ratio[order] > 0]
        changes = np.diff((self.linked - self.explained)[order])[np.diff(rows.series[order]) == 0]
        return robust_size(changes, 0.05) / np.sqrt(2)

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
            return cell_medians(self.linked - self.explained, cell), first
        volume = np.bincount(cell, self.volume)
        ratio = np.bincount(cell, self.volume * self.ratio * np.exp(-self.explained)) / volume
        return self._link(ratio, volume)[cell], first
