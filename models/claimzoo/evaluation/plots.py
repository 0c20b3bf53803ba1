"""The pictures of comparisons and backtests."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.ticker import MaxNLocator, PercentFormatter
from scipy import stats

from claimzoo.evaluation.verdicts import Criterion
from claimzoo.plotting import INK, Picture, colour, money_ticks, panels, shared_legend, styled
from claimzoo.tables.spellings import read_times

_TITLES = {
    "holdout": "Held-out log score behind the best, with two standard errors",
    "validation": "Refits' log score behind the best, with two standard errors",
    "loo": "LOO behind the best, with two standard errors",
    "bic": "BIC above the best",
}
_MOST_PANELS = 6


@styled
def gaps(criteria: list[Criterion]) -> Picture:
    """Draw each fit's gap to the best one; a cross marks a fit that failed its diagnostics."""
    criteria = [each for each in criteria if len(each.gaps) > 1] or criteria
    heights = [0.7 + 0.22 * len(each.gaps) for each in criteria]
    figure, grid = panels(len(heights), height=np.mean(heights), height_ratios=heights)
    for axes, criterion in zip(grid[:, 0], criteria, strict=True):
        table, places = criterion.gaps, np.arange(len(criterion.gaps))
        gap, error, sound = (table[name].to_numpy() for name in ("gap", "se", "sound"))
        gap = np.where(np.isfinite(gap), gap, np.nan)
        axes.axvline(0, color="#777777", lw=0.8)
        axes.hlines(places, gap - 2 * error, gap + 2 * error, color=colour(0))
        axes.plot(gap[sound], places[sound], "o", color=colour(0))
        axes.plot(gap[~sound], places[~sound], "x", color=colour(4))
        names = [name + " (failed)" * (not ok) for name, ok in table["sound"].items()]
        axes.set_yticks(places, names)
        axes.set(ylim=(len(places) - 0.5, -0.5), title=_TITLES[criterion.key])
        if np.nanmax(gap) > 200:
            axes.set_xscale("symlog", linthresh=10)
            lowest = np.nanmin(gap - 2 * np.nan_to_num(error))
            axes.set_xlim(min(2 * lowest, -2), 3 * np.nanmax(gap))
            axes.set_title(f"{_TITLES[criterion.key]} (log scale beyond 10)")
        money_ticks(axes.xaxis)
    return figure


@styled
def by_origin(table: pd.DataFrame, ok: pd.Series, interval: float) -> Picture:
    """Draw each model's RMSE and coverage at each origin."""
    figure, grid = panels(1, 2, sharex=True)
    error, coverage = grid[0]
    every_origin = table.index.unique("origin")
    every_origin = every_origin[read_times(every_origin.to_series()).argsort()]
    for name, sound in ok.items():
        own = table.loc[name].reindex(every_origin)
        origins, label = own.index.astype(str), name + " (failed)" * (not sound)
        error.plot(origins, own["rmse"], marker="o", ms=4, label=label)
        coverage.plot(origins, own["coverage"], marker="o", ms=4)
    coverage.axhline(interval, color=INK, lw=0.8, ls=":")
    error.set(title="RMSE of the forecasts", ylim=(0, 1.08 * table["rmse"].max() or 1))
    coverage.set(title=f"Share inside the {interval:.0%} interval", ylim=(-0.03, 1.05))
    coverage.yaxis.set_major_formatter(PercentFormatter(1))
    error.xaxis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1))
    money_ticks(error.yaxis)
    for axes in grid[0]:
        axes.set_xlabel("last period fitted")
    shared_legend(figure, error)
    return figure


@styled
def pit(percentiles: Mapping[str, pd.Series]) -> Picture:
    """Draw the first fits' histograms of the outcomes' percentiles, in the band of chance."""
    shown = list(percentiles.items())[:_MOST_PANELS]
    across = min(len(shown), 3)
    figure, grid = panels(-(-len(shown) // 3), across, 2.0, min(8.5, 4.5 * across), sharey=True)
    for axes, (name, values) in zip(grid.flat, shown, strict=False):
        size = max(int(values.count()), 1)
        bins = int(np.clip(np.sqrt(size) // 5 * 5, 5, 20))
        counts, edges = np.histogram(values.dropna(), bins, (0, 1))
        band = stats.binom.ppf([0.05, 0.95], size, 1 / bins) * bins / size
        axes.stairs(counts * bins / size, edges, fill=True, color=colour(0), alpha=0.75)
        axes.axhspan(*band, color=INK, alpha=0.15, lw=0, label="90% range of a bar by chance")
        axes.set(title=name, xlim=(0, 1), xlabel="percentile of the outcome")
        axes.xaxis.set_major_formatter(PercentFormatter(1))
    for axes in grid.flat[len(shown) :]:
        axes.set_axis_off()
    grid[0, 0].set_ylabel("outcomes over expected")
    shared_legend(figure, grid[0, 0])
    return figure
