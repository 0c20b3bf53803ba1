"""Pictures of how premiums meet losses."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from claimzoo.evaluation.premiums.by_level import Chart
from claimzoo.plotting import (
    INK,
    Picture,
    colour,
    level_labels,
    money_ticks,
    panels,
    shared_legend,
    styled,
)

_AXES = {
    "exposure": "share of exposure, from the lowest premium rate",
    "premium": "share of premium, from the lowest premium",
    "base": "share of base premium, from the lowest relativity",
}
_LINES = ("-", "--", ":", "-.")
_MARKERS = "osD^v"


@styled
def lorenz(curves: Mapping[str, pd.DataFrame], ginis: pd.DataFrame, against: str) -> Picture:
    """Draw Lorenz curves."""
    figure, grid = panels(height=3.8, width=5.2)
    axes = grid[0, 0]
    axes.plot([0, 1], [0, 1], color="#777777", lw=0.8)
    for at, (name, curve) in enumerate(curves.items()):
        gini, lower, upper = ginis.loc[name, ["gini", "lower", "upper"]]
        label = f"{name}: Gini {gini:.3f} ({lower:.3f} to {upper:.3f})"
        axes.plot("share", "loss_share", _LINES[at % 4], data=curve, color=colour(at), label=label)
    axes.set(xlabel=_AXES[against], ylabel="share of loss", title="Lorenz curves")
    axes.legend(loc="upper left")
    return figure


@styled
def ratios(chart: Chart) -> Picture:
    """Draw risk ratios over each level's share of the loss."""
    names, rotation, height = level_labels(chart.table.index, 90)
    figure, grid = panels(height=2.8 + 1.3 * height)
    axes, places = grid[0, 0], np.arange(len(chart.table))
    loss, models = chart.table.iloc[:, 0], chart.table.iloc[:, 1:]
    on_axis, bars = axes.get_xaxis_transform(), 0.33 * loss / loss.max()
    axes.bar(places, bars, color="#E3E3E3", transform=on_axis, label="actual loss")
    for at, (name, values) in enumerate(models.items()):
        beside = places + 0.5 * ((at + 0.5) / models.shape[1] - 0.5)
        axes.plot(beside, values, _MARKERS[at % 5], ms=4, color=colour(at), label=name)
    axes.axhline(1, color="#777777", lw=0.8)
    axes.set_xticks(places, names, rotation=rotation)
    axes.set(title=chart.title, ylabel="actual over expected", xlim=(-0.7, len(names) - 0.3))
    shared_legend(figure, axes)
    return figure


@styled
def lift(chart: Chart) -> Picture:
    """Draw each model's lift."""
    models = chart.table.index.unique("model")
    across = min(3, len(models))
    figure, grid = panels(-(-len(models) // across), across, sharey=True)
    for axes, name in zip(grid.flat, models, strict=False):
        table = chart.table.loc[name]
        axes.plot(table["actual"], "o-", color=INK, ms=4, label="actual")
        axes.plot(table["expected"], "s--", ms=4, label="expected")
        axes.set(title=f"Lift of {name}", xticks=table.index, xlabel="band of premium rate")
        money_ticks(axes.yaxis)
    for axes in grid.flat[len(models) :]:
        axes.set_axis_off()
    grid[0, 0].set_ylabel(chart._unit)
    shared_legend(figure, grid[0, 0])
    return figure


@styled
def double_lift(chart: Chart) -> Picture:
    """Draw two models against the actual loss, where they disagree."""
    figure, grid = panels(height=2.8)
    axes = grid[0, 0]
    axes.plot(chart.table["actual"], "o-", color=INK, ms=4, label="actual")
    for at, name in enumerate(chart.table.columns[2:]):
        axes.plot(chart.table[name], f"{_MARKERS[at + 1]}--", ms=4, color=colour(at), label=name)
    axes.set(title=chart.title, xticks=chart.table.index, xlabel="band")
    axes.set_ylabel(chart._unit)
    money_ticks(axes.yaxis)
    shared_legend(figure, axes)
    return figure
