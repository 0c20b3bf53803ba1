"""Risk measures and prices of a fitted severity, each with one value per draw."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from claimzoo.errors import DataWarning, require_choice
from claimzoo.mixture.distribution.severity import Severity
from claimzoo.mixture.ground_up import CHECKED_DRAWS, GroundUp, Rows, read_numbers
from claimzoo.numerics.arrays import Array

_MEASURES = (
    *("pdf", "cdf", "survival", "quantile", "tvar", "mean", "limited_mean", "layer"),
    *("increased_limit_factor", "deductible_credit"),
)


class RiskMeasures(GroundUp):
    """The part of `MixtureFit` that describes the ground-up loss.

    A cost or quantile warns if the claims' own burning cost contradicts it.
    """

    def pdf(self, x: ArrayLike, *, above: float | None = None, at: Rows = None) -> xr.DataArray:
        """Return the density. Point masses are no part of it; `components` lists them.

        Parameters
        ----------
        x : float or sequence of float
        above : float, optional
            Describe only the losses of this amount and more.
        at : DataFrame, optional
            The rows to describe, which a model with covariates needs. The result then has a
            dimension ``row`` after ``draw``. A dict gives one row.

        Returns
        -------
        DataArray
            Over ``(chain, draw)``, and ``x`` for a sequence.
        """

        def density(severity: Severity, x: Array, floor: float) -> Array:
            return (x >= floor) * severity.pdf(x) / severity.survival_to(floor)

        return self._measure("pdf", "x", read_numbers("x", x), above, at, density)

    def cdf(self, x: ArrayLike, *, above: float | None = None, at: Rows = None) -> xr.DataArray:
        """Return the probability of a loss of `x` or less. Arguments and result are as in `pdf`."""
        return (1 - self.survival(x, above=above, at=at)).rename("cdf")

    def survival(
        self, x: ArrayLike, *, above: float | None = None, at: Rows = None
    ) -> xr.DataArray:
        """Return the probability of a loss above `x`. Arguments and result are as in `pdf`."""

        def chance(severity: Severity, x: Array, floor: float) -> Array:
            return np.minimum(severity.sf(x) / severity.survival_to(floor), 1.0)

        return self._measure("survival", "x", read_numbers("x", x), above, at, chance)

    def quantile(
        self, p: ArrayLike, *, above: float | None = None, at: Rows = None
    ) -> xr.DataArray:
        """Return the least loss whose `cdf` reaches `p`: one claim's value at risk.

        Parameters
        ----------
        p : float or sequence of float
            Between 0 and 1, such as 0.995.
        above : float, optional
            Describe only the losses of this amount and more.
        at : DataFrame, optional
            As in `pdf`.

        Returns
        -------
        DataArray
            Over ``(chain, draw)``, and ``p`` for a sequence.
        """
        amounts = self._measure("quantile", "p", _probabilities(p), above, at, Severity.quantile)
        # The cost of a thin layer is the chance of reaching it.
        typical = np.median(amounts, axis=(0, 1))
        self._warn_if_contradicted(typical, typical + 0.01 * np.abs(typical), above)
        return amounts

    def tvar(self, p: ArrayLike, *, above: float | None = None, at: Rows = None) -> xr.DataArray:
        """Return the mean of the worst ``1 - p`` of losses. The arguments are as in `quantile`."""

        def tail_mean(severity: Severity, p: Array, floor: float) -> Array:
            # This form stays right when the quantile falls on a point mass.
            var = severity.quantile(p, floor)
            return var + severity.layer(var, np.inf, floor) / (1 - p)

        levels, floor = _probabilities(p), self._floor(above)
        means = self._measure("tvar", "p", levels, above, at, tail_mean)
        typical = np.median(self._from(floor, CHECKED_DRAWS).quantile(levels.ravel(), floor), 0)
        self._warn_if_contradicted(typical, np.inf, above)
        return means

    def mean(self, *, above: float | None = None, at: Rows = None) -> xr.DataArray:
        """Return the expected loss over ``(chain, draw)``, given one of `above` or more."""
        return self.limited_mean(np.inf, above=above, at=at).rename("mean")

    def limited_mean(
        self, limit: ArrayLike, *, above: float | None = None, at: Rows = None
    ) -> xr.DataArray:
        """Return the expected value of the loss capped at a limit.

        Parameters
        ----------
        limit : float or sequence of float
        above : float, optional
            Describe only the losses of this amount and more.
        at : DataFrame, optional
            As in `pdf`.

        Returns
        -------
        DataArray
            Over ``(chain, draw)``, and ``limit`` for a sequence.
        """
        limits = read_numbers("limit", limit, least=0)
        self._warn_if_contradicted(0.0, limits, above)
        return self._measure("limited_mean", "limit", limits, above, at, Severity.limited_mean)

    def layer(
        self,
        attachment: ArrayLike,
        limit: ArrayLike,
        *,
        above: float | None = None,
        at: Rows = None,
    ) -> xr.DataArray:
        """Return the expected cost per loss of the layer `limit` in excess of `attachment`.

        Parameters
        ----------
        attachment, limit : float or sequence of float
            The layer pays ``min(max(loss - attachment, 0), limit)``. The limit may be infinite.
        above : float, optional
            Give the cost per loss of this amount and more.
        at : DataFrame, optional
            As in `pdf`.

        Returns
        -------
        DataArray
            Over ``(chain, draw)``, and ``layer`` for sequences, labelled as "40 xs 10".
        """
        starts, widths = read_layers(attachment, limit)

        def cost(severity: Severity, which: Array, floor: float) -> Array:
            return severity.layer(starts.ravel()[which], (starts + widths).ravel()[which], floor)

        positions = np.arange(starts.size).reshape(starts.shape)
        costs = self._measure("layer_cost", "layer", positions, above, at, cost)
        self._warn_if_contradicted(starts, starts + widths, above)
        return costs.assign_coords(layer=layer_labels(starts, widths)) if starts.ndim else costs

    def increased_limit_factor(
        self, limit: ArrayLike, basic_limit: float, *, above: float | None = None, at: Rows = None
    ) -> xr.DataArray:
        """Return the `limited_mean` at each limit, over that at the basic limit."""
        if np.ndim(basic_limit) or not read_numbers("basic_limit", basic_limit) > 0:
            raise ValueError(f"basic_limit must be one positive number, not {basic_limit!r}.")

        def factor(severity: Severity, limit: Array, floor: float) -> Array:
            return severity.limited_mean(limit, floor) / severity.limited_mean(basic_limit, floor)

        limits = read_numbers("limit", limit, least=0)
        self._warn_if_contradicted(basic_limit, limits[limits > basic_limit], above)
        return self._measure("increased_limit_factor", "limit", limits, above, at, factor)

    def deductible_credit(
        self,
        deductible: ArrayLike,
        *,
        cap: float = np.inf,
        above: float | None = None,
        at: Rows = None,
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
        at : DataFrame, optional
            As in `pdf`.

        Returns
        -------
        DataArray
            Over ``(chain, draw)``, and ``deductible`` for a sequence.
        """
        base = max(self._floor(above), 0.0)
        if np.ndim(cap) or not read_numbers("cap", cap) > base:
            raise ValueError(f"cap must be one number above {base:g}, not {cap!r}.")

        def credit(severity: Severity, deductible: Array, floor: float) -> Array:
            removed = severity.layer(base, np.minimum(deductible, cap), floor)
            return removed / severity.layer(base, cap, floor)

        amounts = read_numbers("deductible", deductible, least=base)
        self._warn_if_contradicted(amounts[amounts < cap], cap, above)
        return self._measure("deductible_credit", "deductible", amounts, above, at, credit)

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
            ``mean``, ``lower`` and ``upper``, with a row for each amount, level or layer, and
            each row of ``at=``. EM's bounds are NaN where the claims do not determine the figure.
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
        indexes = [values.indexes[dim] for dim in values.dims[2:]] or [pd.Index([figure])]
        return table.set_axis(pd.MultiIndex.from_product(indexes) if indexes[1:] else indexes[0])


def _probabilities(stated: Any) -> Array:
    p = read_numbers("p", stated)
    if ((p <= 0) | (p >= 1)).any():
        raise ValueError(f"p must lie between 0 and 1, such as 0.995, not {stated!r}.")
    return p


def read_layers(attachment: Any, limit: Any) -> tuple[Array, Array]:
    """Return checked attachments and limits of one shape."""
    starts, widths = read_numbers("attachment", attachment, 0), read_numbers("limit", limit, 0)
    if np.isinf(starts).any():
        raise ValueError("attachment must be finite.")
    if starts.size != widths.size and 1 not in (starts.size, widths.size):
        raise ValueError(f"There are {starts.size} attachments but {widths.size} limits.")
    starts, widths = np.broadcast_arrays(starts, widths)
    return starts, widths


def layer_labels(starts: Array, widths: Array) -> list[str]:
    """Return a label such as "40 xs 10" for each layer."""
    return [f"{w:,.10g} xs {s:,.10g}" for s, w in zip(starts, widths, strict=True)]
