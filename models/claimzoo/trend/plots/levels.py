"""Pictures of a trend's levels, its changes and its penalty."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.ticker import MaxNLocator, PercentFormatter

from claimzoo.errors import require_whole, suggest
from claimzoo.numerics.arrays import Array
from claimzoo.plotting import INK, Picture, colour, money_ticks, panels, shared_legend, styled
from claimzoo.trend.baselines.standard_errors import Errors
from claimzoo.trend.forecasting import outliers, views
from claimzoo.trend.forecasting.paths import Paths
from claimzoo.trend.segments import OVERALL

_PANELS = 12


@styled
def trend(
    paths: Paths,
    errors: Errors | None,
    only: Sequence[Any] | None = None,
    horizon: int = 0,
    interval: float = 0.9,
) -> Picture:
    """Draw each series' level in its band; by default, those of the twelve largest series."""
    require_whole("horizon", horizon, least=0)
    reader, series = paths.reader, _chosen(paths, only)
    levels = views.smoothed(paths, horizon, interval, series, errors).to_numpy()
    levels = levels.reshape(len(series), len(reader.axis), -1, 3).mean(axis=1)
    points, periods = _observed(paths), np.arange(levels.shape[1])
    figure, grid = _small_multiples(paths, series)
    for axes, one, (mean, lower, upper) in zip(grid, series, levels.swapaxes(1, 2), strict=True):
        if np.isfinite(lower).any():
            axes.fill_between(periods, lower, upper, alpha=0.25, lw=0, label=f"{interval:.0%} band")
        axes.plot(periods, mean, color=colour(0), label="level")
        own = points.loc[one]
        usual, odd = own[~own["is_odd"]], own[own["is_odd"]]
        size = 3 if len(periods) < 60 else 1.5
        axes.plot(usual.index, usual["value"], "o", color=INK, ms=size, label="observed")
        # An absurd value would flatten the rest, so it is drawn at the edge with its figure.
        low, high = axes.get_ylim()
        shown = odd["value"].clip(low, high)
        crosses = {"color": colour(4), "clip_on": False, "in_layout": False}
        axes.plot(odd.index, shown, "x", label="outlier", **crosses)
        for period, value in odd["value"][odd["value"] != shown].items():
            place = {"xytext": (5, -7 if value > high else 2), "textcoords": "offset points"}
            axes.annotate(f"{value:,.3g}", (period, shown[period]), color=colour(4), **place)
        axes.set_ylim(low, high)
        if horizon:
            axes.axvline(reader.periods - 0.5, color="#777777", lw=0.8, ls=":")
        _period_ticks(axes, reader.labels(len(periods)), len(series))
        money_ticks(axes.yaxis)
    if not points.loc[series, "is_odd"].any():
        grid[0].lines[2].set_label("_no outliers")
    figure.supylabel(_level_name(paths), fontsize=9)
    shared_legend(figure, grid[0])
    return figure


@styled
def changes(paths: Paths, most: int = 15, total: bool = False) -> Picture:
    """Draw the surest changes with their intervals; for a point fit, the largest."""
    require_whole("most", most)
    table = views.changes(paths, total, 0.9).head(most)
    figure, grid = panels(height=0.6 + 0.22 * max(len(table), 2))
    axes, places = grid[0, 0], np.arange(len(table))
    axes.axvline(0, color="#777777", lw=0.8)
    names = [
        f"{tier} {segment}".removeprefix(f"{OVERALL} ") + f", {table.index.names[-1]} {period}"
        for tier, segment, period in table.index
    ]
    title = "The largest changes" if len(table) else "The fit has no changes"
    if "lower" in table:
        axes.hlines(places, table["lower"], table["upper"], color=colour(0))
        names = [f"{name} ({p:.0%})" for name, p in zip(names, table["probability"], strict=True)]
        title = "The surest changes, with 90% intervals and the probability of their direction"
    axes.plot(table["mean"], places, "o", color=colour(0))
    axes.set_yticks(places, names)
    beyond = ", beyond the parent's" * (bool(paths.model.segments) and not total)
    axes.set(ylim=(max(len(table), 1) - 0.5, -0.5), title=title, xlabel=f"change in level{beyond}")
    if table.empty:
        axes.set_axis_off()
    if paths.noise.is_logged:
        axes.xaxis.set_major_formatter(PercentFormatter(1))
    return figure


@styled
def surface(paths: Paths, only: Sequence[Any] | None = None) -> Picture:
    """Draw each series' level over time and the second axis."""
    reader, series = paths.reader, _chosen(paths, only)
    levels = views.smoothed(paths, 0, 0.9, series)["mean"].to_numpy()
    limits = {"vmin": levels.min(), "vmax": levels.max()}
    figure, grid = _small_multiples(paths, series)
    for axes, level in zip(grid, levels.reshape(len(series), len(reader.axis), -1), strict=True):
        image = axes.imshow(level, origin="lower", aspect="auto", **limits)
        _period_ticks(axes, reader.labels(reader.periods), len(series))
        _label_ticks(axes.yaxis, reader.axis, 6)
    figure.supylabel(str(reader.axis.name), fontsize=9)
    figure.colorbar(image, ax=grid, label=_level_name(paths))
    return figure


@styled
def penalty_scores(table: pd.DataFrame, chosen: float) -> Picture:
    """Draw the held-out deviance against the penalty, for each momentum and reversion tried."""
    figure, grid = panels()
    axes, curves = grid[0, 0], table.groupby(["momentum", "reversion"])
    best = curves["deviance"].min().nsmallest(5).sort_index()
    for momentum, reversion in best.index:
        curve = curves.get_group((momentum, reversion))
        label = f"momentum {momentum:g}" + f", reversion {reversion:g}" * bool(reversion)
        axes.plot(curve["penalty"], curve["deviance"], marker=".", label=label)
    axes.axvline(chosen, color=INK, lw=0.8, ls=":", label="chosen")
    axes.set(xscale="log", xlabel="penalty", ylabel="held-out deviance", title="Cross-validation")
    figure.legend(loc="outside right center")
    return figure


def _chosen(paths: Paths, only: Sequence[Any] | None) -> Array:
    """Return the series under the named segments, of any tier, or else the largest ones."""
    reader = paths.reader
    volume = np.bincount(reader.rows.series, paths.problem.scales.volume)
    if only is None:
        return np.sort(np.argsort(-volume, kind="stable")[:_PANELS])
    labels, chosen = reader.tiers[-1].labels, []
    for each in only if isinstance(only, list | pd.Index) else [only]:
        name = " / ".join(map(str, each)) if isinstance(each, tuple) else str(each)
        found = np.flatnonzero((labels + " / ").str.startswith(f"{name} / "))
        if not len(found):
            raise ValueError(f"The fit has no segment {name!r}. {suggest(name, labels)}")
        chosen += sorted(found[np.argsort(-volume[found], kind="stable")[:_PANELS]])
    if not chosen:
        raise ValueError("only= names no segment to draw.")
    return pd.unique(np.array(chosen))


def _observed(paths: Paths) -> pd.DataFrame:
    """Return the mean value by series and period, per unit and at average covariates."""
    rows, scales, slopes = paths.reader.rows, paths.problem.scales, paths.reader.design.slopes
    value = scales.ratio
    if slopes:
        effect = rows.design[:, 1 : 1 + len(slopes)] @ paths.value("coef").mean(axis=1)
        value = paths.model.response.per_unit(value, effect)
    is_odd = outliers.weighed_rows(paths)["weight_kept"].to_numpy() < outliers.OUTLIER_WEIGHT
    parts = {"total": value * scales.volume, "volume": scales.volume, "odd": is_odd * scales.volume}
    sums = pd.DataFrame(parts).groupby([rows.series, rows.period]).sum()
    means = sums.div(sums["volume"], axis=0)
    return pd.DataFrame({"value": means["total"], "is_odd": means["odd"] > 0.5})


def _small_multiples(paths: Paths, series: Array) -> tuple[Picture, list[Any]]:
    across = 2 if len(series) == 4 else min(len(series), 3)
    figure, grid = panels(-(-len(series) // across), across, 2.8 if len(series) == 1 else 1.8)
    for axes in grid.flat[len(series) :]:
        axes.set_axis_off()
    tier = paths.reader.tiers[-1]
    for axes, one in zip(grid.flat, series, strict=False):
        title = tier.labels[one] if paths.model.segments else paths.model.title
        axes.set_title(f"{paths.model.segments[-1]} {title}" if title.isdigit() else title)
    return figure, list(grid.flat[: len(series)])


def _level_name(paths: Paths) -> str:
    response, claims = paths.model.response, paths.model.response.claims_column
    per = getattr(response, "exposure", None) or ("claim" if claims else None)
    return response.column + f" per {per}" * bool(per)


def _period_ticks(axes: Any, labels: pd.Index, panel_count: int) -> None:
    crowded = 4 if labels.dtype.kind == "i" else 3
    _label_ticks(axes.xaxis, labels, 8 if panel_count == 1 else crowded)


def _label_ticks(axis: Any, labels: pd.Index, most: int) -> None:
    text = labels.astype(str)
    axis.set_major_locator(MaxNLocator(most, integer=True))
    axis.set_major_formatter(lambda at, _: text[int(at)] if 0 <= at < len(text) else "")
