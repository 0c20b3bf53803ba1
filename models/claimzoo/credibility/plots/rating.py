"""Pictures of a tariff and of credibility."""

from collections.abc import Mapping

import pandas as pd

from claimzoo.plotting import (
    Picture,
    colour,
    level_labels,
    money_ticks,
    panels,
    shared_legend,
    styled,
)
from claimzoo.terms.base import Term
from claimzoo.terms.group import Group


@styled
def relativities(
    table: pd.DataFrame, terms: Mapping[str, Term], is_linear: bool, interval: float
) -> Picture:
    """Let each of a tariff's estimated terms draw its panel; without any, draw the base."""
    factors = list(terms) or [table.index[0][0]]
    across = min(2, len(factors))
    height = 2.2 + max(level_labels(table.loc[name].index[:30], 50).height for name in factors)
    figure, grid = panels(-(-len(factors) // across), across, height=height)
    for axes, name in zip(grid.flat, factors, strict=False):
        rows, neutral = table.loc[[name]].droplevel("factor"), float(not is_linear)
        terms.get(name, Group((name,))).draw(axes, rows, name, neutral if terms else None)
    for axes in grid.flat[len(factors) :]:
        axes.remove()
    for axes in [each for each in grid.flat if each.lines][:1]:  # a map has no line
        axes.lines[0].set_label(f"relativity, {interval:.0%} interval")
        shared_legend(figure, axes)
    return figure


@styled
def credibility(table: pd.DataFrame) -> Picture:
    """Draw how far each level's experience is pulled toward its manual rate, by its weight."""
    groups = list(table.groupby(level=list(range(table.index.nlevels - 1)), sort=False))
    across = min(2, len(groups))
    figure, grid = panels(-(-len(groups) // across), across, height=2.7)
    for axes, (name, rows) in zip(grid.flat, groups, strict=False):
        rows = rows.iloc[:: -(-len(rows) // 2_000)]
        weight, manual, rates = rows["weight"], rows["manual"], rows[["indicated", "estimate"]]
        is_ratio, size = (manual > 0).all(), 4 if len(rows) < 100 else 1.5
        relative = rates.div(manual, axis=0) if is_ratio else rates.sub(manual, axis=0)
        own, shrunk = relative.to_numpy().T
        axes.vlines(weight, own, shrunk, color="#CCCCCC", lw=0.8)
        axes.plot(weight, own, "o", ms=size, color=colour(1), label="own experience")
        axes.plot(weight, shrunk, "o", ms=size, color=colour(0), label="credibility estimate")
        axes.axhline(int(is_ratio), color="#777777", lw=0.8)
        axes.set(title=", ".join(name), xlabel="weight of the level")
        axes.set_ylabel(f"{'ratio to' if is_ratio else 'difference from'} manual rate")
        if weight.max() > 30 * weight.min():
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
