"""The picture of a total loss."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.ticker import FuncFormatter, MaxNLocator, NullFormatter

from claimzoo.display import number
from claimzoo.evaluation.aggregation.compound import Solution, Terms, curve_points
from claimzoo.evaluation.aggregation.total import Total
from claimzoo.numerics.arrays import Array
from claimzoo.plotting import INK, Picture, colour, money_ticks, panels, styled

_BINS = 80


@styled
def distribution(
    loss: Total, solution: Solution, terms: Terms, interval: float, others: Mapping[str, Total]
) -> Picture:
    """Draw the distribution, and the chance of exceeding each total."""
    paid, level = terms.paid(solution.grid.totals), max(loss._levels)
    first, last = paid.take(np.searchsorted(solution.cdf, [1e-4, 1 - (1 - level) / 3]), mode="clip")
    last = last if last > first else first + 100 * solution.grid.step
    figure, ((left, right),) = panels(1, 2, height=3.0, width=9.0)
    _bars(left, loss, solution, terms, first, last)
    _exceedance(right, solution, terms, interval, "gross" if others else "total")
    _finish(left, right, loss, others, first, last)
    return figure


@styled
def simulated(loss: Total, values: Array, others: Mapping[str, Total]) -> Picture:
    """Draw the same for a total that is known from simulated years."""
    first, last = loss.quantile([1e-4, 1 - (1 - max(loss._levels)) / 3])
    last = last if last > first else first + 1
    figure, ((left, right),) = panels(1, 2, height=3.0, width=9.0)
    heights, edges = np.histogram(values[values != 0], _BINS, (first, last))
    _histogram(left, loss, heights / len(values), edges, {"nothing paid": np.mean(values == 0)})
    _curve(right, loss, "total", INK)
    _finish(left, right, loss, others, first, last)
    return figure


def _finish(
    left: Any, right: Any, loss: Total, others: Mapping[str, Total], first: float, last: float
) -> None:
    level, lowest = max(loss._levels), first
    for at, (name, other) in enumerate(others.items()):
        lowest = min(lowest, _curve(right, other, name, colour(at + 1)))
    right.set(title="Chance of a larger total", yscale="log", ylim=((1 - level) / 5, 1.2))
    right.yaxis.set_minor_formatter(NullFormatter())
    var, name = loss.quantile(level), f"VaR {100 * level:g}%"
    for axes, start in ((left, first), (right, lowest)):
        axes.axvline(var, ymax=0.8, color=colour(4), lw=1, label=f"{name}: {number(var)}")
        margin = 0.02 * (last - start)
        axes.set(xlabel="total paid", xlim=(start - margin, last + margin))
        axes.xaxis.set_major_locator(MaxNLocator(5))
        money_ticks(axes.xaxis)
        axes.yaxis.set_major_formatter(FuncFormatter(lambda share, _: f"{100 * share:.6g}%"))
    left.legend(loc="upper right")
    right.legend(
        **{"loc": "upper left", "bbox_to_anchor": (1, 1)} if others else {"loc": "lower left"}
    )


def _curve(axes: Any, loss: Total, name: str, shade: str) -> float:
    """Draw the chance of a larger total, and return the least amount drawn."""
    chances = np.geomspace(0.999, (1 - max(loss._levels)) / 5, 400)
    amounts = loss.quantile(1 - chances)
    axes.plot(amounts, chances, color=shade, lw=1.3, label=name)
    return amounts[0]


def _bars(
    axes: Any, loss: Total, solution: Solution, terms: Terms, first: float, last: float
) -> None:
    paid, chances = terms.paid(solution.grid.totals), np.diff(solution.cdf, prepend=0.0)
    # Bins of whole grid steps, so that none holds one more point than its neighbour.
    width = solution.grid.step * np.ceil((last - first) / solution.grid.step / _BINS)
    edges = first + solution.grid.step / 4 + width * np.arange(_BINS + 1)
    inside = (paid > 0) & (paid < (1 - 1e-9) * terms.aggregate_limit)
    heights = np.histogram(paid[inside], edges, weights=chances[inside])[0]
    ends = {"nothing paid": loss.cdf(0.0)}
    if terms.aggregate_limit < np.inf:
        ends["limit used up"] = solution.exhausted(terms)
    _histogram(axes, loss, heights, edges, ends)


def _histogram(axes: Any, loss: Total, heights: Array, edges: Array, ends: dict[str, Any]) -> None:
    axes.stairs(heights, edges, fill=True, color=colour(0), alpha=0.5)
    if np.isfinite(mean := loss.mean()):
        axes.axvline(mean, ymax=0.8, color=INK, lw=1, ls="--", label=f"mean: {number(mean)}")
    aside = [f"{name} {chance:.1%}" for name, chance in ends.items() if chance >= 5e-4]
    title = f"Distribution ({', '.join(aside)})" if aside else "Distribution"
    # The top fifth is left to the legend.
    axes.set(title=title, ylabel="chance of each bin", ylim=(0, 1.25 * heights.max() or 1))


def _exceedance(axes: Any, solution: Solution, terms: Terms, interval: float, name: str) -> None:
    totals, paid = solution.grid.totals, terms.paid(solution.grid.totals)
    shown = (totals >= terms.aggregate_deductible) & (paid < terms.aggregate_limit)
    axes.plot(paid[shown], 1 - solution.cdf[shown], color=INK, lw=1.3, label=name)
    if len(solution.curves) > 1:
        at = curve_points(solution.grid)
        tails = [0.5 - interval / 2, 0.5, 0.5 + interval / 2]
        low, middle, high = np.quantile(1 - solution.curves[:, shown[at]], tails, axis=0)
        x = paid[at][shown[at]]
        axes.plot(x, middle, color=colour(0), lw=1, ls="--", label="process alone")
        label = f"parameters, {interval:.0%} interval"
        axes.fill_between(x, low, high, color=colour(0), alpha=0.25, lw=0, label=label)
