"""The picture of a total loss."""

from typing import Any

import numpy as np
from matplotlib.ticker import FuncFormatter, MaxNLocator, NullFormatter

from claimzoo.display import number
from claimzoo.evaluation.aggregation.compound import curve_points
from claimzoo.evaluation.aggregation.result import AggregateLoss
from claimzoo.plotting import INK, Picture, colour, money_ticks, panels, styled

_BINS = 80


@styled
def distribution(loss: AggregateLoss) -> Picture:
    """Draw the distribution, and the chance of exceeding each total."""
    solution, terms, level = loss._solution, loss._terms, max(loss._levels)
    paid = terms.paid(solution.grid.totals)
    first, last = paid.take(np.searchsorted(solution.cdf, [1e-4, 1 - (1 - level) / 3]), mode="clip")
    last = last if last > first else first + 100 * solution.grid.step
    figure, grid = panels(1, 2, height=3.0, width=9.0)
    _bars(grid[0, 0], loss, first, last)
    _exceedance(grid[0, 1], loss, level)
    var, name = loss.quantile(level), f"VaR {100 * level:g}%"
    for axes, corner in zip(grid[0], ("upper right", "lower left"), strict=True):
        axes.axvline(var, ymax=0.8, color=colour(4), lw=1, label=f"{name}: {number(var)}")
        margin = 0.02 * (last - first)
        axes.set(xlabel="total paid", xlim=(first - margin, last + margin))
        axes.xaxis.set_major_locator(MaxNLocator(5))
        money_ticks(axes.xaxis)
        axes.yaxis.set_major_formatter(FuncFormatter(lambda share, _: f"{100 * share:.6g}%"))
        axes.legend(loc=corner)
    return figure


def _bars(axes: Any, loss: AggregateLoss, first: float, last: float) -> None:
    solution, terms = loss._solution, loss._terms
    paid, chances = terms.paid(solution.grid.totals), np.diff(solution.cdf, prepend=0.0)
    # Bins of whole grid steps, so that none holds one more point than its neighbour.
    width = solution.grid.step * np.ceil((last - first) / solution.grid.step / _BINS)
    edges = first + solution.grid.step / 4 + width * np.arange(_BINS + 1)
    inside = (paid > 0) & (paid < terms.aggregate_limit)
    heights = np.histogram(paid[inside], edges, weights=chances[inside])[0]
    axes.stairs(heights, edges, fill=True, color=colour(0), alpha=0.5)
    if np.isfinite(mean := loss.mean()):
        axes.axvline(mean, ymax=0.8, color=INK, lw=1, ls="--", label=f"mean: {number(mean)}")
    ends = {"nothing paid": loss.cdf(0.0)}
    if terms.aggregate_limit < np.inf:
        ends["limit used up"] = 1 - solution.cdf[paid < terms.aggregate_limit][-1]
    aside = [f"{name} {chance:.1%}" for name, chance in ends.items() if chance >= 5e-4]
    title = f"Distribution ({', '.join(aside)})" if aside else "Distribution"
    # The top fifth is left to the legend.
    axes.set(title=title, ylabel="chance of each bin", ylim=(0, 1.25 * heights.max() or 1))


def _exceedance(axes: Any, loss: AggregateLoss, level: float) -> None:
    solution, terms = loss._solution, loss._terms
    totals, paid = solution.grid.totals, terms.paid(solution.grid.totals)
    shown = (totals >= terms.aggregate_deductible) & (paid < terms.aggregate_limit)
    axes.plot(paid[shown], 1 - solution.cdf[shown], color=INK, lw=1.3, label="total")
    if len(solution.curves) > 1:
        at, interval = curve_points(solution.grid), loss._interval
        tails = [0.5 - interval / 2, 0.5, 0.5 + interval / 2]
        low, middle, high = np.quantile(1 - solution.curves[:, shown[at]], tails, axis=0)
        x = paid[at][shown[at]]
        axes.plot(x, middle, color=colour(0), lw=1, ls="--", label="process alone")
        label = f"parameters, {interval:.0%} interval"
        axes.fill_between(x, low, high, color=colour(0), alpha=0.25, lw=0, label=label)
    axes.set(title="Chance of a larger total", yscale="log", ylim=((1 - level) / 5, 1.2))
    axes.yaxis.set_minor_formatter(NullFormatter())
