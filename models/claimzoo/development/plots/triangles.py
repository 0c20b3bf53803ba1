"""Development fans, the reserve's distribution, and residuals along a triangle's three axes."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.ticker import MaxNLocator

from claimzoo.development.reserves import Projections
from claimzoo.development.rows import Triangles
from claimzoo.errors import require_choice
from claimzoo.numerics.arrays import Array
from claimzoo.plotting import INK, Picture, colour, money_ticks, panels, shared_legend, styled

_MOST_FANS, _ACROSS = 9, 3


@styled
def fans(projections: Projections, only: Any = None) -> Picture:
    """Draw origins' amounts to date, and their 50% and 90% ranges to come.

    Segments are added up, unless `only` names one.
    """
    triangles, totals = projections.triangles, dict[str, Array]()
    segments = np.intersect1d(_chosen(triangles, only), projections.segments).tolist()
    for segment in segments:
        for kind, each in projections.amounts(segment).items():
            totals[kind] = totals.get(kind, 0.0) + each
    is_open = triangles.is_open[segments].any(axis=0)
    is_young = is_open & np.ptp(totals[projections.problem.kinds[0]][..., -1], axis=0).astype(bool)
    origins = np.flatnonzero(is_young if is_young.any() else is_open)
    origins = origins[np.unique(np.linspace(0, len(origins) - 1, _MOST_FANS).round().astype(int))]
    across = min(_ACROSS, len(origins))
    figure, grid = panels(-(-len(origins) // across), across, height=1.8, sharex=True, sharey=True)
    ages = triangles.ages.to_numpy()
    for axes, origin in zip(grid.flat, origins, strict=False):
        for position, (kind, square) in enumerate(totals.items()):
            drawn, shade = square[:, origin], {"color": colour(position)}
            for ends in ([0.05, 0.95], [0.25, 0.75]):
                axes.fill_between(ages, *np.quantile(drawn, ends, 0), alpha=0.22, lw=0, **shade)
            axes.plot(ages, drawn.mean(axis=0), lw=1, label=f"{kind}, 50% and 90%", **shade)
            is_known = np.ptp(drawn, axis=0) == 0
            axes.plot(ages[is_known], drawn[0, is_known], "o", ms=3, **shade)
        axes.set_title(str(triangles.origins[origin]))
        money_ticks(axes.yaxis)
    for axes in grid.flat[len(origins) :]:
        axes.set_axis_off()
    for axes in grid.flat[len(origins) - across : len(origins)]:
        axes.set_xlabel(triangles.model.age)
        axes.tick_params(labelbottom=True)
    shared_legend(figure, grid[0, 0])
    return figure


@styled
def reserve(draws: Array) -> Picture:
    """Draw the distribution of the total reserve."""
    figure, grid = panels()
    axes, ends = grid[0, 0], np.quantile(draws, [0.001, 0.998])
    axes.hist(draws, 70, range=tuple(ends), alpha=0.6)
    axes.axvline(draws.mean(), color=INK, lw=1, label="mean")
    for position, level in enumerate((0.75, 0.95, 0.995), 1):
        label = f"VaR {100 * level:g}%"
        axes.axvline(np.quantile(draws, level), color=colour(position), lw=1, label=label)
    axes.set(title="The total reserve", ylabel="simulations")
    money_ticks(axes.xaxis)
    shared_legend(figure, axes)
    return figure


@styled
def residuals(triangles: Triangles, squares: Mapping[str, Array], only: Any = None) -> Picture:
    """Draw the residuals and their means by origin, age and calendar period."""
    figure, grid = panels(len(squares), 3, height=2.2, sharey=True, sharex="col")
    periods = triangles.diagonal_labels(np.arange(triangles.valuation + 1))
    for position, (row, (kind, square)) in enumerate(zip(grid, squares.items(), strict=True)):
        square = square[_chosen(triangles, only)]
        _, origin, age = at = np.nonzero(~np.isnan(square))
        places = origin, age, triangles.diagonal(origin, age)
        dots = {"ms": 3, "mew": 0, "alpha": np.clip(15 / np.sqrt(len(age) + 1), 0.15, 0.7)}
        for axes, place, labels in zip(
            row, places, (triangles.origins, triangles.ages, periods), strict=True
        ):
            axes.axhline(0, color="#999999", lw=0.6)
            axes.plot(place, square[at], "o", color=colour(position), **dots)
            axes.plot(pd.Series(square[at]).groupby(place).mean(), color=INK, lw=1.2)
            names = labels.astype(str)
            ticks = MaxNLocator(24 // max(names.str.len().max(), 4), integer=True)
            shown = [int(each) for each in ticks.tick_values(0, len(names)) if each < len(names)]
            axes.set_xticks(shown, names[shown])
            axes.set_title(f"{kind.capitalize()} by {labels.name}")
        row[0].set_ylabel("residual")
    return figure


def _chosen(triangles: Triangles, only: Any) -> Array:
    if only is None:
        return np.arange(len(triangles.segments))
    label = " / ".join(map(str, only)) if isinstance(only, tuple) else str(only)
    require_choice("only", label, list(triangles.segments))
    return triangles.segments.get_indexer([label])
