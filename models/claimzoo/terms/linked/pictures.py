"""The panels of curves, two-way tables and maps. Each draws a term's rows of the tariff."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colors, ticker
from scipy import ndimage

from claimzoo.numerics.arrays import Array
from claimzoo.plotting import colour, level_labels, money_ticks
from claimzoo.terms.linked.axis import Axis

_TICKS = 7


def curve(
    axes: Any,
    axis: Axis,
    knots: Array | None,
    rows: pd.DataFrame,
    title: str,
    neutral: float | None,
) -> None:
    """Draw relativities with their band, over the exposure; without knots, as even steps."""
    at, is_stepped = np.arange(len(rows)) if knots is None else knots, knots is None
    edges = np.r_[1.5 * at[0] - at[1] / 2, (at[1:] + at[:-1]) / 2, 1.5 * at[-1] - at[-2] / 2]
    density = rows["exposure"].to_numpy() / np.diff(edges)
    bars = {"color": "#E3E3E3", "transform": axes.get_xaxis_transform(), "label": "exposure"}
    axes.bar(edges[:-1], 0.33 * density / density.max(), np.diff(edges), align="edge", **bars)
    band = {"step": "mid" if is_stepped else None, "alpha": 0.25, "lw": 0, "color": colour(0)}
    axes.fill_between(at, rows["lower"], rows["upper"], **band)
    style = "steps-mid" if is_stepped else "default"
    axes.plot(at, rows["relativity"], drawstyle=style, label="relativity")
    if neutral is not None:
        axes.axhline(neutral, color="#777777", lw=0.8)
    if is_stepped:
        shown = np.unique(np.linspace(0, len(at) - 1, _TICKS).round().astype(int))
        names, rotation, _ = level_labels((each.split(" to ")[0] for each in rows.index[shown]), 45)
        axes.set_xticks(shown, names, rotation=rotation / 3, fontsize=8)
    else:
        _number_ticks(axes.xaxis, axis)
    axes.set(title=title, xlim=edges[[0, -1]])
    money_ticks(axes.yaxis)


def heat_map(
    axes: Any, margins: Sequence[Axis], rows: pd.DataFrame, title: str, neutral: float | None
) -> None:
    """Draw a two-way table, with its longer side across. A cell without exposure is grey."""
    shape = [len(axis.labels) for axis in margins]
    table = rows["relativity"].where(rows["exposure"] > 0).to_numpy().reshape(shape)
    up, across = margins
    if shape[0] > shape[1]:
        table, up, across = table.T, across, up
    axes.set(facecolor="#E3E3E3", title=title, xlabel=across.name, ylabel=up.name)
    drawn = axes.imshow(table, aspect="auto", origin="lower", **_colours(table, neutral))
    for axis, margin, room in ((axes.xaxis, across, 50), (axes.yaxis, up, 10**6)):
        starts = [
            each.partition(" to ")[0] if margin.is_ordered else each for each in margin.labels
        ]
        names, rotation, _ = level_labels(starts, room)
        axis.set_ticks(range(len(names)), [each[:18] for each in names], rotation=rotation, size=7)
    _colour_bar(axes, drawn)


def surface(
    axes: Any,
    margins: Sequence[Axis],
    knots: Sequence[Array],
    rows: pd.DataFrame,
    title: str,
    neutral: float | None,
) -> None:
    """Draw a map with contours, left blank away from the exposure."""
    shape = list(map(len, knots))
    grid = np.meshgrid(*(np.linspace(0, size - 1, 8 * size) for size in shape), indexing="ij")
    height, cover = (
        ndimage.map_coordinates(each.to_numpy(float).reshape(shape), grid, order=1)
        for each in (rows["relativity"], rows["exposure"] > 0)
    )
    height[cover < 0.75] = np.nan
    x, y = (np.interp(g, np.arange(len(k)), k) for g, k in zip(grid, knots, strict=True))
    drawn = axes.pcolormesh(x, y, height, shading="nearest", **_colours(height, neutral))
    axes.contour(x, y, height, levels=6, colors="#555555", linewidths=0.4)
    axes.set(title=title, xlabel=margins[0].name, ylabel=margins[1].name)
    _number_ticks(axes.xaxis, margins[0])
    _number_ticks(axes.yaxis, margins[1])
    _colour_bar(axes, drawn)


def _number_ticks(drawn: Any, axis: Axis) -> None:
    if axis.is_date:
        drawn.set_major_locator(ticker.MaxNLocator(4))
        drawn.set_major_formatter(lambda day, _: axis.spelt(np.array([day]))[0])
    else:
        money_ticks(drawn)


def _colours(values: Array, neutral: float | None) -> dict[str, Any]:
    """Return a scale that is white where the term does nothing, and alike on both sides."""
    reach = max(np.nanmax(np.abs(np.log(values) if neutral else values)), 1e-9)
    norm = colors.LogNorm(*np.exp([-reach, reach])) if neutral else colors.Normalize(-reach, reach)
    return {"cmap": "RdBu_r", "norm": norm}


def _colour_bar(axes: Any, drawn: Any) -> None:
    ticks = ticker.FixedLocator(drawn.norm.inverse(np.linspace(0, 1, 5)).round(12))
    bar = axes.figure.colorbar(drawn, ax=axes, ticks=ticks, format="{x:,.3g}", pad=0.02)
    bar.minorticks_off()
    bar.ax.tick_params(labelsize=7)
