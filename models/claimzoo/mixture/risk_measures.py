"""Risk measures and prices of a fitted severity, each with one value per draw."""

import warnings
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from claimzoo.errors import DataWarning, require_choice, warn
from claimzoo.inference.fit import Fit
from claimzoo.inference.intervals import summarise, tails
from claimzoo.inference.wald import wald_ends
from claimzoo.mixture.checks import ground_up_doubt
from claimzoo.mixture.distribution.severity import Severity
from claimzoo.mixture.experience import burning_cost_conflict
from claimzoo.mixture.problem import MixtureProblem
from claimzoo.numerics.arrays import Array, chunks

_LEAST_SURVIVAL, _HUGE = 1e-280, 1e300
CHECKED_DRAWS = 100
_MEASURES = (
    *("pdf", "cdf", "survival", "quantile", "tvar", "mean", "limited_mean", "layer"),
    *("increased_limit_factor", "deductible_credit"),
)

# A fit's values of something, over ``(draws, points)``.
type Measure = Callable[["RiskMeasures"], Array]
type _Formula = Callable[[Severity, Array, float], Array]  # at some points, from a floor up


class RiskMeasures(Fit):
    """The part of `MixtureFit` that describes the ground-up loss.

    A cost or quantile warns if the claims' own burning cost contradicts it.
    """

    _problem: MixtureProblem

    def pdf(self, x: ArrayLike, *, above: float | None = None) -> xr.DataArray:
        """Return the density. Point masses are no part of it; `components` lists them.

        Parameters
        ----------
        x : float or sequence of float
        above : float, optional
            Describe only the losses of this amount and more.

        Returns
        -------
        DataArray
            Over ``(chain, draw)``, and ``x`` for a sequence.
        """

        def density(severity: Severity, x: Array, floor: float) -> Array:
            return (x >= floor) * severity.pdf(x) / severity.survival_to(floor)

        return self._measure("pdf", "x", _numbers("x", x), above, density)

    def cdf(self, x: ArrayLike, *, above: float | None = None) -> xr.DataArray:
        """Return the probability of a loss of `x` or less. Arguments and result are as in `pdf`."""
        return (1 - self.survival(x, above=above)).rename("cdf")

    def survival(self, x: ArrayLike, *, above: float | None = None) -> xr.DataArray:
        """Return the probability of a loss above `x`. Arguments and result are as in `pdf`."""

        def chance(severity: Severity, x: Array, floor: float) -> Array:
            return np.minimum(severity.sf(x) / severity.survival_to(floor), 1.0)

        return self._measure("survival", "x", _numbers("x", x), above, chance)

    def quantile(self, p: ArrayLike, *, above: float | None = None) -> xr.DataArray:
        """Return the least loss whose `cdf` reaches `p`: one claim's value at risk.

        Parameters
        ----------
        p : float or sequence of float
            Between 0 and 1, such as 0.995.
        above : float, optional
            Describe only the losses of this amount and more.

        Returns
        -------
        DataArray
            Over ``(chain, draw)``, and ``p`` for a sequence.
        """
        amounts = self._measure("quantile", "p", _probabilities(p), above, Severity.quantile)
        # The cost of a thin layer is the chance of reaching it.
        typical = np.median(amounts, axis=(0, 1))
        self._warn_if_contradicted(typical, typical + 0.01 * np.abs(typical), above)
        return amounts

    def tvar(self, p: ArrayLike, *, above: float | None = None) -> xr.DataArray:
        """Return the mean of the worst ``1 - p`` of losses. The arguments are as in `quantile`."""

        def tail_mean(severity: Severity, p: Array, floor: float) -> Array:
            # This form stays right when the quantile falls on a point mass.
            var = severity.quantile(p, floor)
            return var + severity.layer(var, np.inf, floor) / (1 - p)

        levels, floor = _probabilities(p), self._floor(above)
        means = self._measure("tvar", "p", levels, above, tail_mean)
        typical = np.median(self._from(floor, CHECKED_DRAWS).quantile(levels.ravel(), floor), 0)
        self._warn_if_contradicted(typical, np.inf, above)
        return means

    def mean(self, *, above: float | None = None) -> xr.DataArray:
        """Return the expected loss over ``(chain, draw)``, given one of `above` or more."""
        return self.limited_mean(np.inf, above=above).rename("mean")

    def limited_mean(self, limit: ArrayLike, *, above: float | None = None) -> xr.DataArray:
        """Return the expected value of the loss capped at a limit.

        Parameters
        ----------
        limit : float or sequence of float
        above : float, optional
            Describe only the losses of this amount and more.

        Returns
        -------
        DataArray
            Over ``(chain, draw)``, and ``limit`` for a sequence.
        """
        limits = _numbers("limit", limit, least=0)
        self._warn_if_contradicted(0.0, limits, above)
        return self._measure("limited_mean", "limit", limits, above, Severity.limited_mean)

    def layer(
        self, attachment: ArrayLike, limit: ArrayLike, *, above: float | None = None
    ) -> xr.DataArray:
        """Return the expected cost per loss of the layer `limit` in excess of `attachment`.

        Parameters
        ----------
        attachment, limit : float or sequence of float
            The layer pays ``min(max(loss - attachment, 0), limit)``. The limit may be infinite.
        above : float, optional
            Give the cost per loss of this amount and more.

        Returns
        -------
        DataArray
            Over ``(chain, draw)``, and ``layer`` for sequences, labelled as "40 xs 10".
        """
        starts, widths = _numbers("attachment", attachment, 0), _numbers("limit", limit, 0)
        if np.isinf(starts).any():
            raise ValueError("attachment must be finite.")
        if starts.size != widths.size and 1 not in (starts.size, widths.size):
            raise ValueError(f"There are {starts.size} attachments but {widths.size} limits.")
        starts, widths = np.broadcast_arrays(starts, widths)

        def cost(severity: Severity, at: Array, floor: float) -> Array:
            return severity.layer(starts.ravel()[at], (starts + widths).ravel()[at], floor)

        positions = np.arange(starts.size).reshape(starts.shape)
        costs = self._measure("layer_cost", "layer", positions, above, cost)
        self._warn_if_contradicted(starts, starts + widths, above)
        if not starts.ndim:
            return costs
        labels = [f"{w:,.10g} xs {s:,.10g}" for s, w in zip(starts, widths, strict=True)]
        return costs.assign_coords(layer=labels)

    def increased_limit_factor(
        self, limit: ArrayLike, basic_limit: float, *, above: float | None = None
    ) -> xr.DataArray:
        """Return the `limited_mean` at each limit, over that at the basic limit."""
        if np.ndim(basic_limit) or not _numbers("basic_limit", basic_limit) > 0:
            raise ValueError(f"basic_limit must be one positive number, not {basic_limit!r}.")

        def factor(severity: Severity, limit: Array, floor: float) -> Array:
            return severity.limited_mean(limit, floor) / severity.limited_mean(basic_limit, floor)

        limits = _numbers("limit", limit, least=0)
        self._warn_if_contradicted(basic_limit, limits[limits > basic_limit], above)
        return self._measure("increased_limit_factor", "limit", limits, above, factor)

    def deductible_credit(
        self, deductible: ArrayLike, *, cap: float = np.inf, above: float | None = None
    ) -> xr.DataArray:
        """Return the share of the cost that a deductible removes: the loss elimination ratio.

        Parameters
        ----------
        deductible : float or sequence of float
        cap : float, optional
            Losses are first capped at this ground-up amount.
        above : float, optional
            The base deductible. The credit is then a share of the cost in excess of it, which
            truncated claims can tell.

        Returns
        -------
        DataArray
            Over ``(chain, draw)``, and ``deductible`` for a sequence.
        """
        base = max(self._floor(above), 0.0)
        if np.ndim(cap) or not _numbers("cap", cap) > base:
            raise ValueError(f"cap must be one number above {base:g}, not {cap!r}.")

        def credit(severity: Severity, deductible: Array, floor: float) -> Array:
            removed = severity.layer(base, np.minimum(deductible, cap), floor)
            return removed / severity.layer(base, cap, floor)

        amounts = _numbers("deductible", deductible, least=base)
        self._warn_if_contradicted(amounts[amounts < cap], cap, above)
        return self._measure("deductible_credit", "deductible", amounts, above, credit)

    def bounds(
        self, figure: str, *arguments: Any, interval: float = 0.9, **options: Any
    ) -> pd.DataFrame:
        """Return a figure with its interval: the posterior's, or Wald's for a fit by EM.

        Parameters
        ----------
        figure : str
            The name of a method, such as "layer" or "quantile".
        *arguments, **options
            That method's.
        interval : float, default 0.9

        Returns
        -------
        DataFrame
            ``mean``, ``lower`` and ``upper``, with a row for each amount, level or layer. EM's
            bounds are NaN where the claims do not determine the figure.
        """
        require_choice("figure", figure, _MEASURES)
        values = getattr(self, figure)(*arguments, **options)

        def nearby(fit: RiskMeasures) -> Array:
            # The estimate itself has given the warnings.
            with warnings.catch_warnings(action="ignore", category=DataWarning):
                near = getattr(fit, figure)(*arguments, **options)
            return near.to_numpy().reshape(fit._draws, -1)

        table = self._with_bounds(nearby, values.to_numpy().reshape(self._draws, -1), interval)
        table = table.clip(upper=1) if figure in ("cdf", "survival", "deductible_credit") else table
        return table.set_axis(values.indexes[values.dims[2]] if values.ndim > 2 else [figure])

    def _with_bounds(self, measure: Measure, values: Array, interval: float) -> pd.DataFrame:
        """Return the mean and bounds of a measure, given its `values` for this fit."""
        # Between two infinite draws, interpolation would give NaN.
        table = summarise(np.minimum(values, _HUGE), pd.RangeIndex(values.shape[1]), interval)
        if not self.is_bayesian:
            table[["lower", "upper"]] = self._wald_bounds(measure, values, interval).T
        return table.mask(table > 1e-20 * _HUGE, np.inf)

    def _wald_bounds(self, measure: Measure, estimate: Array, interval: float) -> Array:
        """Return a point fit's lower and upper bounds by the delta method, or NaN without any."""
        return wald_ends(self, lambda fit: np.quantile(measure(fit), tails(interval), 0), estimate)

    @cached_property
    def _values(self) -> Array:
        return self._problem.draws(self.posterior)

    @cached_property
    def _severity(self) -> Severity:
        return self._problem.layout.severity(self._values)

    @cached_property
    def _ground_up(self) -> Severity:
        return self._problem.layout.ground_up(self._values)

    def _from(self, floor: float, most: int | None = None) -> Severity:
        """Return the distribution that describes losses from `floor` up, or some of its draws."""
        severity = self._ground_up if floor < self._problem.layout.lowest else self._severity
        return severity if most is None else severity[self._spaced_draws(min(most, self._draws))]

    def _some_draws(self, most: int) -> Severity:
        return self._from(np.inf, most)

    @cached_property
    def _doubt(self) -> str | None:
        return ground_up_doubt(self._problem.sample, self._values)

    def _floor(self, above: float | None) -> float:
        if above is None:
            return -np.inf
        if np.ndim(above):
            raise ValueError("above is one number.")
        floor = float(_numbers("above", above))
        if (self._severity.survival_to(floor) < _LEAST_SURVIVAL).any():
            raise ValueError(f"The fit gives a loss of above={above!r} or more no chance at all.")
        return floor

    def _warn_if_unidentified(self, floor: float) -> None:
        if floor < self._problem.layout.lowest and self._doubt is not None:
            warn(self._doubt, DataWarning)

    def _warn_if_contradicted(self, starts: Any, ends: Any, above: float | None) -> str | None:
        severity, floor = self._some_draws(CHECKED_DRAWS), self._floor(above)
        is_suspect = bool(self.diagnostics.misfits)
        sample, layers = self._problem.sample, (starts, ends)
        if message := burning_cost_conflict(sample, severity, layers, floor, is_suspect):
            warn(message, DataWarning)
        return message

    def _warn_if_endless(self, values: Array) -> None:
        if endless := np.isinf(values).any(axis=1).mean():
            warn(
                f"The mean is infinite in {endless:.2%} of the draws, where tail_shape is 1 or "
                "more. Apply a limit, take the median over draws, or use a prior on tail_shape "
                "that stays below 1, such as a Beta.",
                DataWarning,
            )

    def _measure(
        self, name: str, dim: str, points: Array, above: float | None, compute: _Formula
    ) -> xr.DataArray:
        floor, flat = self._floor(above), points.ravel()
        severity = self._from(floor)
        self._warn_if_unidentified(floor)
        values = np.empty((len(severity), len(flat)))
        for some in chunks(len(flat), severity.weight.size):
            values[:, some] = compute(severity, flat[some], floor)
        self._warn_if_endless(values)
        coords: dict[str, Any] = {each: self.posterior[each] for each in ("chain", "draw")}
        shaped = values.reshape(len(coords["chain"]), len(coords["draw"]), *points.shape)
        coords |= {dim: points} if points.ndim else {}
        return xr.DataArray(shaped, coords, tuple(coords), name)


def _numbers(name: str, stated: Any, least: float = -np.inf) -> Array:
    try:
        values = np.asarray(stated, dtype=float)
    except (TypeError, ValueError):
        raise TypeError(f"{name} is a number or a list of numbers, not {stated!r}.") from None
    if values.ndim > 1 or np.isnan(values).any():
        raise ValueError(f"{name} is a number or a flat list of numbers, with no blank.")
    if (values < least).any():
        raise ValueError(f"{name} must be {least:g} or more, not {values.min():g}.")
    return values


def _probabilities(stated: Any) -> Array:
    p = _numbers("p", stated)
    if ((p <= 0) | (p >= 1)).any():
        raise ValueError(f"p must lie between 0 and 1, such as 0.995, not {stated!r}.")
    return p
