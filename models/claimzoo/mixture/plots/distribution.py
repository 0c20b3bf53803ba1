"""Pictures of the whole distribution."""

import numpy as np

from claimzoo.mixture.distribution.claims import show
from claimzoo.mixture.distribution.severity import Severity
from claimzoo.mixture.ground_up import GroundUp
from claimzoo.mixture.plots.canvas import DRAWS, POINTS, Canvas, product_limit, thinned
from claimzoo.numerics.arrays import Array
from claimzoo.plotting import INK, PALETTE, Picture, colour, money_ticks, styled

_MOST_BINS = 400


@styled
def histogram(fit: GroundUp, scale: str | None = None, interval: float = 0.9) -> Picture:
    """Draw the claims in bins by Scott's rule, with each component and their sum.

    `scale` is "log" or "linear"; by default, "log" unless the components are normal.
    """
    canvas = Canvas(fit, interval)
    claims, severity, is_log = canvas.claims, canvas.severity(fit), canvas.is_log(scale)
    is_continuous = ~claims.is_censored & ~np.isin(claims.amount, severity.masses)
    amounts = claims.amount[is_continuous & ((claims.amount > 0) | (not is_log))]
    placed = np.log10(amounts) if is_log else amounts
    edges = np.histogram_bin_edges(placed, "scott")
    edges = edges if len(edges) <= _MOST_BINS else np.histogram_bin_edges(placed, _MOST_BINS)
    along = np.linspace(edges[0], edges[-1], 2 * POINTS)
    x = np.clip(10**along if is_log else along, amounts.min(), amounts.max())

    # A claim can show at x only between its own threshold and limit.
    terms, rows = claims.distinct_terms(5_000)
    is_open = (terms.threshold[:, None] <= x) & (x < terms.limit[:, None])

    def counts(each: Severity) -> Array:
        losses = (rows / each.survival_to(terms.threshold)) @ is_open
        densities = each.component_densities(x) * losses
        return densities * (edges[1] - edges[0]) * (x * np.log(10) if is_log else 1.0)

    parts = counts(severity).mean(axis=1)
    figure, axes = canvas.panel("Claims and fitted components", "claims in each bin", is_log)
    heights = np.histogram(placed, edges)[0]
    axes.stairs(heights, 10**edges if is_log else edges, fill=True, color="#D9D9D9", label="claims")
    for k, each in enumerate(parts if len(parts) > 1 else []):
        label = f"component {k}" if len(parts) < len(PALETTE) else None
        axes.plot(x, each, color=colour(k + 1), lw=1, ls="--", label=label)
    canvas.band(axes, x, canvas.bounds(lambda each: counts(each).sum(axis=0)))
    recorded, masses = fit._problem.claims.amount, fit._problem.layout.masses
    aside = [f"{(recorded == mass).sum():,} at {show(mass)}" for mass in masses]
    if len(aside) > 3:
        aside = [f"{np.isin(recorded, masses).sum():,} at point masses"]
    aside += [f"{claims.is_censored.sum():,} at a limit"] * bool(claims.is_censored.any())
    axes.set_ylim(0, 1.3 * heights.max())
    axes.set_title(f"not shown: {', '.join(aside)}" if aside else "", loc="right", fontsize=8)
    axes.legend()
    return figure


@styled
def ecdf(fit: GroundUp, scale: str | None = None, interval: float = 0.9) -> Picture:
    """Draw the empirical distribution function against the fit's."""
    canvas = Canvas(fit, interval)
    is_log = canvas.is_log(scale)
    amounts, left = canvas.steps(is_log)
    figure, axes = canvas.panel("Empirical and fitted distribution", "share at or below", is_log)
    x = canvas.grid(amounts[0], amounts[-1], is_log)
    axes.step(amounts, 1 - left, where="post", color=INK, lw=1.2, label=canvas.observed_label)
    canvas.band(axes, x, 1 - canvas.survival(x))
    axes.legend()
    return figure


@styled
def qq(fit: GroundUp, scale: str | None = None, interval: float = 0.9) -> Picture:
    """Draw each claim against the fitted quantile of its rank."""
    canvas = Canvas(fit, interval)
    is_log = canvas.is_log(scale)
    amounts, left = product_limit(canvas.claims)
    levels = 1 - (left + np.r_[1.0, left[:-1]]) / 2
    kept = thinned(len(amounts), 100)
    kept = kept[(levels[kept] < 1) & ((amounts[kept] > 0) | (not is_log))]

    fitted = canvas.bounds(lambda each: each.quantile(levels[kept], canvas.lowest), DRAWS // 2)
    low, middle, high = fitted
    figure, axes = canvas.panel("Quantiles", "observed quantile", is_log)
    if np.isfinite(low).any():
        label = f"fitted, {interval:.0%} interval"
        axes.fill_betweenx(amounts[kept], low, high, alpha=0.25, lw=0, label=label)
    ends = amounts[kept][[0, -1]]
    axes.plot(ends, ends, color=colour(0), lw=1, label="perfect fit")
    axes.plot(middle, amounts[kept], ".", color=INK, ms=3, label=canvas.observed_label)
    axes.set(xlabel=f"fitted quantile of {axes.get_xlabel()}", yscale=axes.get_xscale())
    money_ticks(axes.yaxis)
    axes.legend()
    return figure
