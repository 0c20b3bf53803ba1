"""Pictures of rating tables: levels, curves, and two-way tables as heat maps."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.colors import LogNorm, Normalize
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import LogLocator, MaxNLocator

from claimzoo.credibility.tariff.axes import Axis, Bands, Levels, Numbers, Points, spelt
from claimzoo.credibility.tariff.table import Table
from claimzoo.numerics.arrays import Array
from claimzoo.plotting import Picture, colour, level_labels, money_ticks, panels, styled
from claimzoo.terms.group import Group

_GREY = "#E3E3E3"
_MOST_LEVELS = 30
_FEW_LINES = 6


@styled
def tables(frames: Mapping[Table, pd.DataFrame], is_additive: bool, interval: float) -> Picture:
    """Draw a panel for each table."""
    across, neutral = min(2, len(frames)), float(not is_additive)
    names = [frame.index[:_MOST_LEVELS] for table, frame in frames.items() if _is_listed(table)]
    height = 2.5 + max((level_labels(map(spelt, each), 50).height for each in names), default=0)
    figure, grid = panels(-(-len(frames) // across), across, height=height)
    for axes, (table, frame) in zip(grid.flat, frames.items(), strict=False):
        if _is_listed(table):
            _levels(axes, table, frame, neutral)
        elif len(table.axes) == 1:
            _curve(axes, table, frame, neutral)
        else:
            _two_way(axes, table, frame, is_additive)
    for axes in grid.flat[len(frames) :]:
        axes.set_axis_off()
    keys = {
        f"{'amount added' if is_additive else 'relativity'}": Line2D([], [], color=colour(0)),
        f"{interval:.0%} interval": Patch(color=colour(0), alpha=0.2, lw=0),
        "exposure": Patch(color=_GREY),
    }
    if any(_is_edited(frame) for frame in frames.values()):
        keys["as fitted"] = Line2D([], [], color=colour(1), ls="--", marker="x")
    if any(len(table.axes) == 1 or _is_listed(table) for table in frames):
        figure.legend(keys.values(), keys, loc="outside lower center", ncols=len(keys))
    return figure


def _is_listed(table: Table) -> bool:
    """Return whether a table is drawn row by row, as one of levels or of three columns is."""
    if len(table.axes) == 1:
        return isinstance(table.axes[0], Levels) or table.axes[0].ranked <= 2
    return len(table.axes) > 2


def _is_edited(frame: pd.DataFrame) -> bool:
    return "fitted" in frame and not np.allclose(frame["fitted"], frame["relativity"], 5e-3, 0)


def _levels(axes: Any, table: Table, frame: pd.DataFrame, neutral: float) -> None:
    Group((table.name,)).draw(
        axes, frame.set_axis(list(map(spelt, frame.index))), table.name, neutral
    )
    if _is_edited(frame):
        shown = frame.nlargest(_MOST_LEVELS, "exposure") if len(frame) > _MOST_LEVELS else frame
        axes.plot(np.arange(len(shown)), shown["fitted"], "x", ms=4, color=colour(1))


def _curve(axes: Any, table: Table, frame: pd.DataFrame, neutral: float) -> None:
    axis: Any = table.axes[0]
    rows, title, is_steps = frame.iloc[: axis.ranked], table.name, isinstance(axis, Bands)
    if axis.has_blank:
        title += f" (blank: {frame['relativity'].iloc[-1]:.3g})"
    exposure = np.nan_to_num(rows["exposure"].to_numpy())
    is_log, edges = _is_skewed(axis, exposure), _edges(axis)
    place = np.log(edges) if is_log else edges
    # Exposure is regrouped into even bins, since a narrow row has little merely by being narrow.
    bins = np.linspace(place[0], place[-1], min(len(rows), 60) + 1)
    bins = place if np.allclose(np.diff(place), np.diff(place)[0]) else bins
    heights = np.diff(np.interp(bins, place, np.r_[0, exposure.cumsum()]))
    bars = {"fill": True, "color": _GREY, "transform": axes.get_xaxis_transform(), "lw": 0}
    axes.stairs(0.33 * heights / (heights.max() or 1), np.exp(bins) if is_log else bins, **bars)
    x, rows = (edges, pd.concat([rows, rows[-1:]])) if is_steps else _between(axis, rows, neutral)
    step, style = ("post", "steps-post") if is_steps else (None, "default")
    axes.fill_between(x, rows["lower"], rows["upper"], step=step, color=colour(0), alpha=0.2, lw=0)
    if _is_edited(frame):
        axes.plot(x, rows["fitted"], "--", drawstyle=style, color=colour(1), lw=1)
    axes.plot(x, rows["relativity"], drawstyle=style, color=colour(0), zorder=3)
    axes.axhline(neutral, color="#777777", lw=0.8)
    # A wide interval in a thin tail would flatten the curve, so it may run off the panel.
    own = np.r_[rows["relativity"], rows.get("fitted", []), neutral]
    room = max(np.ptp(own), np.median(np.nan_to_num(rows["upper"] - rows["lower"])))
    ends = rows[["lower", "upper"]].to_numpy().clip(own.min() - room, own.max() + room)
    low, high = np.nanmin(np.r_[own, ends.ravel()]), np.nanmax(np.r_[own, ends.ravel()])
    margin = 0.1 * (high - low) or 0.1
    axes.set(title=title, xscale="log" if is_log else "linear", xlim=(edges[0], edges[-1]))
    axes.set_ylim(max(low - 3 * margin, 0 if neutral else -np.inf), high + margin)
    _number_ticks(axes.xaxis, axis)
    money_ticks(axes.yaxis)


def _between(axis: Points, rows: pd.DataFrame, neutral: float) -> tuple[Array, pd.DataFrame]:
    """Return a curve between its rows too, where it runs as the tariff interpolates."""
    x = np.interp(np.arange(10 * len(rows) - 9) / 10, np.arange(len(rows)), axis.numbers)
    at, points = (np.log(each) if axis.is_log else each for each in (x, axis.numbers))
    figures = rows.drop(columns=["exposure", "base"])
    with np.errstate(divide="ignore", invalid="ignore"):
        lines = np.log(figures) if neutral else figures
        dense = pd.DataFrame({name: np.interp(at, points, line) for name, line in lines.items()})
    return x, np.exp(dense) if neutral else dense


def _edges(axis: Any) -> Array:
    """Return where each row of a numeric axis begins and ends."""
    x = axis.numbers
    if isinstance(axis, Points):
        gaps = np.diff(x)
        margin = gaps[0] / 2 * (np.allclose(gaps, gaps[0]) and not 0 < x[0] <= gaps[0] / 2)
        return np.r_[x[0] - margin, x[:-1] + gaps / 2, x[-1] + margin]
    return np.r_[x, x[-1] + (x[-1] - x[-2] if len(x) > 1 else 1)]


def _is_skewed(axis: Any, exposure: Array) -> bool:
    """Return whether most of the exposure would be crowded at the left of a plain scale."""
    x = axis.numbers
    median = x[np.searchsorted(exposure.cumsum(), exposure.sum() / 2)]
    return bool(not axis.is_date and x[0] > 0 and x[-1] > 30 * x[0] and median < x[-1] / 10)


def _number_ticks(side: Any, axis: Any) -> None:
    if axis.is_date:  # Matplotlib counts days from 1970, as the axis does
        side.set_major_locator(dates := AutoDateLocator(minticks=2, maxticks=7))
        side.set_major_formatter(ConciseDateFormatter(dates))
        return
    money_ticks(side)
    if side.get_scale() == "linear" and isinstance(axis.labels[0][0], int):
        side.set_major_locator(MaxNLocator(6, integer=True, steps=[1, 2, 5, 10]))
    if np.all((axis.numbers > 1800) & (axis.numbers < 2200)):  # years have no separator
        side.set_major_formatter("{x:g}")


def _two_way(axes: Any, table: Table, frame: pd.DataFrame, is_additive: bool) -> None:
    figures, exposure = (
        frame[n].to_numpy().reshape(table.shape) for n in ("relativity", "exposure")
    )
    first, second = table.axes
    if isinstance(second, Numbers) and not isinstance(first, Numbers):
        first, second, figures, exposure = second, first, figures.T, exposure.T
    is_surface = isinstance(first, Points) and isinstance(second, Points)
    title = table.name
    if isinstance(first, Points) and isinstance(second, Levels) and len(second) <= _FEW_LINES:
        for line, label in zip(figures[: first.ranked].T, second.labels, strict=True):
            axes.plot(first.numbers, line, label=spelt(label))
        axes.legend(list(axes.lines), list(map(spelt, second.labels)), fontsize=7)
        is_log = _is_skewed(first, np.nan_to_num(exposure[: first.ranked]).sum(axis=1))
        axes.set(title=title, xlabel=first.column, xscale="log" if is_log else "linear")
        if not is_additive:  # a table that does nothing should look flat
            axes.set_ylim(min(axes.get_ylim()[0], 0.98), max(axes.get_ylim()[1], 1.02))
        _number_ticks(axes.xaxis, first)
        money_ticks(axes.yaxis)
        return
    x, kept_x = _side(axes.xaxis, first, np.nan_to_num(exposure).sum(axis=1), is_surface)
    y, kept_y = _side(axes.yaxis, second, np.nan_to_num(exposure).sum(axis=0), is_surface)
    if any(len(kept) < axis.ranked for kept, axis in ((kept_x, first), (kept_y, second))):
        title += ": the largest levels"
    # A cell without exposure is left white, which gives a map its coast.
    shown = np.ma.masked_where(exposure == 0, figures)[np.ix_(kept_x, kept_y)].T
    reach = max(np.abs(shown if is_additive else np.ma.log(shown)).max(), 0.01)
    norm = Normalize(-reach, reach) if is_additive else LogNorm(*np.exp([-reach, reach]))
    scale = axes.figure.colorbar(axes.pcolormesh(x, y, shown, cmap="coolwarm", norm=norm), ax=axes)
    is_wide = not is_additive and reach > 1
    scale.ax.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)) if is_wide else MaxNLocator(5))
    scale.ax.minorticks_off()
    money_ticks(scale.ax.yaxis)
    axes.set(title=title, xlabel=":".join(first.columns), ylabel=":".join(second.columns))


def _side(side: Any, axis: Axis, exposure: Array, is_to_scale: bool) -> tuple[Array, Array]:
    """Label one side of a heat map, and return its cells' edges and the rows that they show."""
    if is_to_scale:
        _number_ticks(side, axis)
        return _edges(axis), np.arange(axis.ranked)
    kept, room = np.arange(len(axis) - axis.has_other), 15 if side.axis_name == "y" else 25
    if isinstance(axis, Levels):
        kept = np.sort(np.argsort(-exposure[kept], kind="stable")[:room])
    every = slice(None, None, -(-len(kept) // room))
    names, rotation, _ = level_labels([spelt(axis.labels[at]) for at in kept[every]], 45)
    rotation *= side.axis_name == "x"
    side.set_ticks(np.arange(len(kept))[every] + 0.5, names, rotation=rotation, fontsize=7)
    return np.arange(len(kept) + 1), kept
