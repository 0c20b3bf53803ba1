"""Pictures of a fitted mixture, each against the claims as they were reported."""

from typing import Any

import numpy as np

from claimzoo.errors import require_choice
from claimzoo.inference.intervals import tails
from claimzoo.mixture.distribution.claims import Claims, show
from claimzoo.mixture.risk_measures import Measure, RiskMeasures
from claimzoo.numerics.arrays import Array
from claimzoo.plotting import INK, PALETTE, Picture, colour, money_ticks, panels, styled

_DRAWS = 512
_POINTS = 300
_MOST_BINS = 400


@styled
def histogram(fit: RiskMeasures, scale: str | None = None, interval: float = 0.9) -> Picture:
    """Draw the claims in bins by Scott's rule, with each component and their sum.

    `scale` is "log" or "linear"; by default, "log" unless the components are normal.
    """
    claims, severity, is_log = fit._problem.claims, fit._some_draws(_DRAWS), _is_log(fit, scale)
    is_continuous = ~claims.is_censored & ~np.isin(claims.amount, severity.masses)
    amounts = claims.amount[is_continuous & ((claims.amount > 0) | (not is_log))]
    placed = np.log10(amounts) if is_log else amounts
    edges = np.histogram_bin_edges(placed, "scott")
    edges = edges if len(edges) <= _MOST_BINS else np.histogram_bin_edges(placed, _MOST_BINS)
    along = np.linspace(edges[0], edges[-1], 2 * _POINTS)
    x = np.clip(10**along if is_log else along, amounts.min(), amounts.max())

    def counts(fit: RiskMeasures) -> Array:
        # A claim can show at x only between its own threshold and limit.
        densities = fit._some_draws(_DRAWS).component_densities(x) * _exposure(fit, x)
        return densities * (edges[1] - edges[0]) * (x * np.log(10) if is_log else 1.0)

    parts = counts(fit).mean(axis=1)
    figure, axes = _panel(fit, "Claims and fitted components", "claims in each bin", is_log)
    heights = np.histogram(placed, edges)[0]
    axes.stairs(heights, 10**edges if is_log else edges, fill=True, color="#D9D9D9", label="claims")
    for k, each in enumerate(parts if len(parts) > 1 else []):
        label = f"component {k}" if len(parts) < len(PALETTE) else None
        axes.plot(x, each, color=colour(k + 1), lw=1, ls="--", label=label)
    _band(axes, x, _bounds(fit, lambda fit: counts(fit).sum(axis=0), interval), interval)
    aside = [f"{(claims.amount == mass).sum():,} at {show(mass)}" for mass in severity.masses]
    if len(aside) > 3:
        aside = [f"{np.isin(claims.amount, severity.masses).sum():,} at point masses"]
    aside += [f"{claims.is_censored.sum():,} at a limit"] * bool(claims.is_censored.any())
    axes.set_ylim(0, 1.3 * heights.max())
    axes.set_title(f"not shown: {', '.join(aside)}" if aside else "", loc="right", fontsize=8)
    axes.legend()
    return figure


@styled
def ecdf(fit: RiskMeasures, scale: str | None = None, interval: float = 0.9) -> Picture:
    """Draw the empirical distribution function against the fit's."""
    is_log = _is_log(fit, scale)
    amounts, left = _steps(fit._problem.claims, is_log)
    figure, axes = _panel(fit, "Empirical and fitted distribution", "share at or below", is_log)
    x = _grid(fit, amounts[0], amounts[-1], is_log)
    axes.step(amounts, 1 - left, where="post", color=INK, lw=1.2, label=_observed_label(fit))
    _band(axes, x, 1 - _fitted_survival(fit, x, interval), interval)
    axes.legend()
    return figure


@styled
def survival(fit: RiskMeasures, interval: float = 0.9) -> Picture:
    """Draw the chance of exceeding each amount on log-log axes, where a Pareto tail is straight."""
    amounts, left = _steps(fit._problem.claims, is_log=True)
    figure, axes = _panel(fit, "The tail", "share above", is_log=True)
    x = _grid(fit, amounts[0], 2 * amounts[-1], is_log=True)
    # Halfway down each step, so that the largest claim has a place on a logarithmic axis.
    middles = (left + np.r_[left[0], left[:-1]]) / 2
    axes.plot(amounts, middles, ".", color=INK, ms=3, label=_observed_label(fit))
    _band(axes, x, _fitted_survival(fit, x, interval), interval)
    if (threshold := fit._problem.model.tail_above) is not None:
        axes.axvline(threshold, color=PALETTE[-1], lw=0.8, ls=":", label="Pareto tail begins")
    axes.set(yscale="log", ylim=(middles[middles > 0].min() / 5, 1.3))
    money_ticks(axes.yaxis)
    axes.legend(loc="lower left")
    return figure


@styled
def qq(fit: RiskMeasures, scale: str | None = None, interval: float = 0.9) -> Picture:
    """Draw each claim against the fitted quantile of its rank."""
    is_log = _is_log(fit, scale)
    amounts, left = product_limit(fit._problem.claims)
    levels = 1 - (left + np.r_[1.0, left[:-1]]) / 2
    kept = _thinned(len(amounts), 100)
    kept = kept[(levels[kept] < 1) & ((amounts[kept] > 0) | (not is_log))]

    def fitted(fit: RiskMeasures) -> Array:
        return fit._some_draws(_DRAWS // 2).quantile(levels[kept], fit._problem.layout.lowest)

    low, middle, high = _bounds(fit, fitted, interval)
    figure, axes = _panel(fit, "Quantiles", "observed quantile", is_log)
    if np.isfinite(low).any():
        label = f"fitted, {interval:.0%} interval"
        axes.fill_betweenx(amounts[kept], low, high, alpha=0.25, lw=0, label=label)
    ends = amounts[kept][[0, -1]]
    axes.plot(ends, ends, color=colour(0), lw=1, label="perfect fit")
    axes.plot(middle, amounts[kept], ".", color=INK, ms=3, label=_observed_label(fit))
    axes.set(xlabel=f"fitted quantile of {axes.get_xlabel()}", yscale=axes.get_xscale())
    money_ticks(axes.yaxis)
    axes.legend()
    return figure


def product_limit(claims: Claims) -> tuple[Array, Array]:
    """Return the distinct amounts, and the Kaplan-Meier share of losses above each.

    It allows for each claim's own threshold and limit, and without any it is the plain share.
    """
    amounts, ending = np.unique(claims.amount[~claims.is_censored], return_counts=True)
    entered = np.searchsorted(np.sort(claims.threshold), amounts, "right")
    at_risk = entered - np.searchsorted(np.sort(claims.amount), amounts, "left")
    return amounts, np.cumprod(1 - ending / at_risk)


def _steps(claims: Claims, is_log: bool) -> tuple[Array, Array]:
    amounts, left = product_limit(claims)
    kept = _thinned(len(amounts), 1500)
    kept = kept[(amounts[kept] > 0) | (not is_log)]
    return amounts[kept], left[kept]


def _thinned(size: int, about: int) -> Array:
    """Return evenly spaced positions, with every one at both ends."""
    from_end = np.geomspace(1, size, about // 2).astype(int)
    even = np.linspace(0, size - 1, about).astype(int)
    return np.unique(np.r_[even, from_end - 1, size - from_end])


def _exposure(fit: RiskMeasures, x: Array) -> Array:
    """Return the ground-up losses that could have been recorded as each amount, by draw."""
    claims, severity = fit._problem.claims, fit._some_draws(_DRAWS)
    terms, rows = claims.distinct_terms(5_000)
    is_open = (terms.threshold[:, None] <= x) & (x < terms.limit[:, None])
    return (rows / severity.survival_to(terms.threshold)) @ is_open


def _fitted_survival(fit: RiskMeasures, x: Array, interval: float) -> Array:
    def chance(fit: RiskMeasures) -> Array:
        severity = fit._some_draws(_DRAWS)
        return severity.sf(x) / severity.survival_to(fit._problem.layout.lowest)

    return np.minimum(_bounds(fit, chance, interval), 1)


def _grid(fit: RiskMeasures, low: float, high: float, is_log: bool) -> Array:
    masses = fit._problem.layout.masses
    masses = masses[masses > low]
    even = np.geomspace(low, high, _POINTS) if is_log else np.linspace(low, high, 3 * _POINTS)
    return np.unique(np.r_[even, masses, np.nextafter(masses, -np.inf)])


def _bounds(fit: RiskMeasures, curve: Measure, interval: float) -> Array:
    """Return a curve's lower bound, middle and upper bound. EM's bounds may be NaN."""
    values = curve(fit)
    if fit.is_bayesian:
        return np.quantile(values, np.insert(tails(interval), 1, 0.5), axis=0)
    return np.insert(fit._wald_bounds(curve, values, interval), 1, values[0], axis=0)


def _band(axes: Any, x: Array, bounds: Array, interval: float) -> None:
    low, middle, high = bounds
    axes.plot(x, middle, color=colour(0), lw=1.4, label="fitted")
    if np.isfinite(low).any():
        label = f"{interval:.0%} interval"
        axes.fill_between(x, low, high, color=colour(0), alpha=0.25, lw=0, label=label)


def _is_log(fit: RiskMeasures, scale: str | None) -> bool:
    if scale is None:
        return fit._problem.model.response.is_positive
    require_choice("scale", scale, ("log", "linear"))
    return scale == "log"


def _observed_label(fit: RiskMeasures) -> str:
    claims = fit._problem.claims
    is_plain = not claims.is_censored.any() and (claims.threshold == claims.threshold[0]).all()
    return "claims" if is_plain else "claims (Kaplan-Meier)"


def _panel(fit: RiskMeasures, title: str, ylabel: str, is_log: bool) -> tuple[Picture, Any]:
    figure, grid = panels(height=3.2, width=7.5)
    problem, axes = fit._problem, grid[0, 0]
    given = f", from {show(problem.layout.lowest)} up" if problem.layout.is_truncated else ""
    axes.set(title=title, xlabel=problem.model.response.column + given, ylabel=ylabel)
    axes.set_xscale("log" if is_log else "linear")
    money_ticks(axes.xaxis)
    return figure, axes
