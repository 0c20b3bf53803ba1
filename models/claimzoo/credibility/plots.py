"""Pictures of a tariff and of credibility."""

from typing import Any

import numpy as np

from claimzoo.credibility.tariff import BASE
from claimzoo.plotting import (
    Picture,
    colour,
    level_labels,
    money_ticks,
    panels,
    shared_legend,
    styled,
)

_LEVELS_DRAWN = 30


@styled
def relativities(fit: Any, interval: float = 0.9) -> Picture:
    """Draw each factor's relativities over its exposure; of a long group, the 30 largest levels."""
    table = fit.relativities(interval=interval)
    neutral = 0 if getattr(fit._problem, "is_linear", False) else 1
    factors = [name for name in table.index.unique("factor") if name != BASE[0]] or [BASE[0]]
    across = min(2, len(factors))
    labels = [level_labels(table.loc[factor].index[:_LEVELS_DRAWN], 50) for factor in factors]
    height = 2.2 + max(each.height for each in labels)
    figure, grid = panels(-(-len(factors) // across), across, height=height)
    for axes, factor in zip(grid.flat, factors, strict=False):
        rows, title = table.loc[[factor]].droplevel("factor"), factor
        if len(rows) > _LEVELS_DRAWN:
            title += f": the {_LEVELS_DRAWN} largest of {len(rows):,} levels"
            rows = rows.nlargest(_LEVELS_DRAWN, "exposure")
        places = np.arange(len(rows))
        # The bars share the panel, and fill its lowest third.
        heights = 0.33 * np.nan_to_num(rows["exposure"] / rows["exposure"].max())
        axes.bar(
            places, heights, color="#E3E3E3", transform=axes.get_xaxis_transform(), label="exposure"
        )
        axes.vlines(places, rows["lower"], rows["upper"], color=colour(0))
        axes.plot(
            places, rows["relativity"], "o", ms=4, label=f"relativity, {interval:.0%} interval"
        )
        if factor != BASE[0]:
            axes.axhline(neutral, color="#777777", lw=0.8)
        names, rotation, _ = level_labels(rows.index, 50)
        axes.set_xticks(places, names, rotation=rotation, fontsize=7 if rotation else 8)
        # A point fit has no bounds where the data leave a level undetermined.
        shown = rows[["relativity", "lower", "upper"]].to_numpy()
        shown = shown[np.isfinite(shown)]
        low, high = shown.min(initial=neutral), shown.max(initial=neutral)
        margin = 0.1 * (high - low) or 0.1
        axes.set(title=title, xlim=(-0.7, len(rows) - 0.3), ylim=(low - 3 * margin, high + margin))
        money_ticks(axes.yaxis)
    for axes in grid.flat[len(factors) :]:
        axes.set_axis_off()
    shared_legend(figure, grid[0, 0])
    return figure


@styled
def credibility(fit: Any) -> Picture:
    """Draw how far each level's experience is pulled toward its manual rate, by its weight."""
    table = fit.credibility()
    groups = list(table.groupby(level=list(range(table.index.nlevels - 1)), sort=False))
    across = min(2, len(groups))
    figure, grid = panels(-(-len(groups) // across), across, height=2.7)
    for axes, (name, rows) in zip(grid.flat, groups, strict=False):
        rows = rows.iloc[:: -(-len(rows) // 2_000)]
        is_ratio = (rows["manual"] > 0).all()
        relative = rows[["indicated", "estimate"]]
        relative = (
            relative.div(rows["manual"], axis=0)
            if is_ratio
            else relative.sub(rows["manual"], axis=0)
        )
        size = 4 if len(rows) < 100 else 1.5
        axes.vlines(rows["weight"], *relative.to_numpy().T, color="#CCCCCC", lw=0.8)
        axes.plot(
            rows["weight"],
            relative["indicated"],
            "o",
            ms=size,
            color=colour(1),
            label="own experience",
        )
        axes.plot(
            rows["weight"],
            relative["estimate"],
            "o",
            ms=size,
            color=colour(0),
            label="credibility estimate",
        )
        axes.axhline(int(is_ratio), color="#777777", lw=0.8)
        axes.set(title=", ".join(name), xlabel="weight of the level")
        axes.set_ylabel(f"{'ratio to' if is_ratio else 'difference from'} manual rate")
        if rows["weight"].max() > 30 * rows["weight"].min():
            axes.set_xscale("log")
        if is_ratio and relative.max(axis=None) > 8:
            axes.set_yscale("symlog", linthresh=1)
            axes.set_ylim(bottom=-0.1)
        money_ticks(axes.xaxis)
        money_ticks(axes.yaxis)
    for axes in grid.flat[len(groups) :]:
        axes.set_axis_off()
    shared_legend(figure, grid[0, 0])
    return figure
