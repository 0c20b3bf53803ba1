"""Pictures of what a tariff does to a portfolio."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.ticker import PercentFormatter

from claimzoo.plotting import Picture, colour, level_labels, panels, shared_legend, styled
from claimzoo.terms.group import Group

_MOST_LEVELS = 30


@styled
def actual_vs_expected(table: pd.DataFrame, title: str, interval: float) -> Picture:
    """Draw each factor's ratios of actual to expected, over its exposure."""
    is_ratio = "ratio" in table
    figure, shown = _by_factor(table.iloc[1:] if len(table) > 1 else table, title)
    for axes, name, rows in shown:
        rows = rows.rename(columns={"ratio" if is_ratio else "difference": "relativity"})
        Group((name,)).draw(axes, rows, name, float(is_ratio))
        if is_ratio:  # a thin level's upper bound would flatten all the others
            low, high = axes.get_ylim()
            high = min(high, max(2.5, 1.1 * rows["relativity"].max()))
            axes.set_ylim(max(low, -0.03 * high), high)
    measure = "actual over expected" if is_ratio else "actual less expected"
    shown[0][0].lines[0].set_label(f"{measure}, {interval:.0%} interval")
    shared_legend(figure, shown[0][0])
    return figure


@styled
def dislocation(table: pd.DataFrame, title: str) -> Picture:
    """Draw the exposure in each band of change, and each level's average change."""
    figure, shown = _by_factor(table.iloc[1:], title)
    for at, (axes, name, rows) in enumerate(shown):
        if at and len(rows) > _MOST_LEVELS:
            name += f": the {_MOST_LEVELS} largest of {len(rows):,} levels"
            rows = rows.nlargest(_MOST_LEVELS, "exposure")
        heights, places = rows["change" if at else "share"], np.arange(len(rows))
        colours = [colour(4 if change > 0 else 0) for change in rows["change"]]
        for place in np.flatnonzero(rows.index.str.fullmatch(r"-.* to \+.*")) if not at else ():
            colours[place] = colour(7)
        bars = axes.bar(places, heights, color=colours)
        if not at:
            axes.bar_label(bars, [f"{each:.0%}" if each else "" for each in heights], fontsize=7)
        names, rotation, _ = level_labels(rows.index, 50 if len(shown) > 1 else 130)
        if not at and not rotation:
            names = [each.replace(" to ", " to\n").replace(" and", "\nand") for each in names]
        axes.set_xticks(places, names, rotation=rotation, fontsize=7 if rotation else 8)
        axes.axhline(0, color="#777777", lw=0.8)
        axes.yaxis.set_major_formatter(PercentFormatter(1))
        axes.set_title(f"change by {name}" if at else "share of exposure, by change in premium")
    return figure


def _by_factor(table: pd.DataFrame, title: str) -> tuple[Picture, list[tuple[Any, str, Any]]]:
    """Return a figure, and for each factor its panel, its name and its rows."""
    parts = {name: rows.droplevel(0) for name, rows in table.groupby(level=0, sort=False)}
    across = min(2, len(parts))
    room = 50 if across > 1 else 130
    height = 2.3 + max(level_labels(each.index[:30], room).height for each in parts.values())
    figure, grid = panels(-(-len(parts) // across), across, height=height)
    figure.suptitle(title, x=0.01, ha="left", fontsize=11)
    for axes in grid.flat[len(parts) :]:
        axes.set_axis_off()
    return figure, [(axes, *part) for axes, part in zip(grid.flat, parts.items(), strict=False)]
