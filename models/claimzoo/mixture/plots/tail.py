"""Pictures of the tail, in each of which a Pareto is a straight line."""

from typing import Any

import numpy as np

from claimzoo.errors import DataError
from claimzoo.mixture.distribution.severity import Severity
from claimzoo.mixture.ground_up import GroundUp
from claimzoo.mixture.plots.canvas import DRAWS, Canvas, product_limit, thinned
from claimzoo.numerics.arrays import Array
from claimzoo.plotting import INK, PALETTE, Picture, money_ticks, styled

# An average over fewer claims than this is only noise.
_FEWEST = 5


@styled
def survival(fit: GroundUp, interval: float = 0.9) -> Picture:
    """Draw the chance of exceeding each amount, on logarithmic axes."""
    canvas = Canvas(fit, interval)
    amounts, left = canvas.steps(is_log=True)
    figure, axes = canvas.panel("The tail", "share above", is_log=True)
    x = canvas.grid(amounts[0], 2 * amounts[-1], is_log=True)
    # Halfway down each step, so that the largest claim has a place on a logarithmic axis.
    middles = (left + np.r_[left[0], left[:-1]]) / 2
    axes.plot(amounts, middles, ".", color=INK, ms=3, label=canvas.observed_label)
    canvas.band(axes, x, canvas.survival(x))
    axes.set(yscale="log", ylim=(middles[middles > 0].min() / 5, 1.3))
    money_ticks(axes.yaxis)
    _finish(canvas, axes, "lower left")
    return figure


@styled
def mean_excess(fit: GroundUp, interval: float = 0.9) -> Picture:
    """Draw the average excess over each amount. It rises in a line where the tail is Pareto.

    If claims reach a limit, both the claims' average and the fit's stop at the largest one.
    """
    canvas = Canvas(fit, interval)
    (amounts, left), claims = product_limit(canvas.claims), canvas.claims
    top = claims.amount.max()
    areas = np.cumsum((left * np.diff(amounts, append=top))[::-1])[::-1]
    kept = _with_claims_above(canvas, amounts, left > 0)
    figure, axes = canvas.panel("Mean excess", "average excess over the amount", is_log=False)
    x = np.linspace(amounts[0], amounts[kept[-1]], 200)
    end = top if claims.is_censored.any() else np.inf
    own = areas[kept] / left[kept]
    axes.plot(amounts[kept], own, ".", color=INK, ms=3, label=canvas.observed_label)
    canvas.band(axes, x, canvas.bounds(lambda each: each.layer(x, end, np.nextafter(x, np.inf))))
    axes.set_ylim(0, min(axes.get_ylim()[1], 3 * own.max()))
    money_ticks(axes.yaxis)
    _finish(canvas, axes, "upper left")
    return figure


@styled
def hill(fit: GroundUp, interval: float = 0.9) -> Picture:
    """Draw Hill's (1975) estimate of the tail's shape from the claims above each amount.

    It levels off where the tail is Pareto. The shape is one over the Pareto index.
    """
    canvas = Canvas(fit, interval)
    claims, amounts = canvas.claims, np.unique(canvas.claims.amount)
    is_high = amounts >= np.quantile(claims.amount, 0.5)
    x = amounts[_with_claims_above(canvas, amounts, (amounts > 0) & is_high)]
    top = claims.take(claims.amount > x[0])
    exact = np.sort(top.amount[~top.is_censored])
    # A claim counts from its own truncation point, and one at its limit has not ended.
    logs = _log_excesses(top.amount, x) - _log_excesses(top.threshold, x)
    own = logs / (len(exact) - np.searchsorted(exact, x, "right"))
    grid = np.r_[np.geomspace(x[0], x[-1], 100), x[-1] * np.geomspace(1.05, 1e9, 300)]
    grid = grid[(grid <= claims.limit.max()) | (np.arange(len(grid)) < 100)]

    def fitted(each: Severity) -> Array:
        chance = each.sf(grid)
        areas = (chance[:, 1:] + chance[:, :-1]) / 2 * np.diff(np.log(grid))
        ending = np.maximum(chance[:, :99] - chance[:, -1:], 1e-300)
        return np.cumsum(areas[:, ::-1], axis=1)[:, ::-1][:, :99] / ending

    figure, axes = canvas.panel("Hill plot", "shape, from the claims above the amount", is_log=True)
    axes.plot(x, own, ".", color=INK, ms=3, label="claims")
    canvas.band(axes, grid[:99], canvas.bounds(fitted, DRAWS // 2))
    axes.set_ylim(0, 1.4 * own.max())
    _finish(canvas, axes, "lower left")
    return figure


def _with_claims_above(canvas: Canvas, amounts: Array, is_usable: Array) -> Array:
    """Return the positions of some rising amounts that enough uncensored claims exceed."""
    exact = np.sort(canvas.claims.amount[~canvas.claims.is_censored])
    beyond = len(exact) - np.searchsorted(exact, amounts, "right")
    if not (
        places := np.flatnonzero(is_usable & (beyond >= min(_FEWEST, len(exact) // 4 or 1)))
    ).size:
        raise DataError("There are too few large, uncensored claims to draw their tail.")
    return places[thinned(len(places), 600)]


def _log_excesses(values: Array, x: Array) -> Array:
    """Return the sum of log(value / x) over the values above each x."""
    logs = np.log(np.sort(values[values > x[0]]))
    first = np.searchsorted(logs, np.log(x), "right")
    return np.r_[np.cumsum(logs[::-1])[::-1], 0.0][first] - (len(logs) - first) * np.log(x)


def _finish(canvas: Canvas, axes: Any, legend: str) -> None:
    if canvas.layout.has_tail:
        label = "Pareto tail begins"
        axes.axvline(canvas.layout.threshold, color=PALETTE[-1], lw=0.8, ls=":", label=label)
    axes.legend(loc=legend)
