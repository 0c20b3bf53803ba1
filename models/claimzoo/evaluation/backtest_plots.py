"""The picture of a backtest."""

from typing import TYPE_CHECKING

from matplotlib.ticker import MaxNLocator, PercentFormatter

from claimzoo.plotting import INK, Picture, money_ticks, panels, shared_legend, styled
from claimzoo.tables.spellings import read_times

if TYPE_CHECKING:
    from claimzoo.evaluation.backtesting import Backtest


@styled
def scores(result: "Backtest") -> Picture:
    """Draw each model's RMSE and coverage at each origin."""
    table, (figure, grid) = result.by_origin(), panels(1, 2, sharex=True)
    error, coverage = grid[0]
    every_origin = table.index.unique("origin")
    every_origin = every_origin[read_times(every_origin.to_series()).argsort()]
    for name, sound in result.table["ok"].items():
        own = table.loc[name].reindex(every_origin)
        origins, label = own.index.astype(str), name + " (failed)" * (not sound)
        error.plot(origins, own["rmse"], marker="o", ms=4, label=label)
        coverage.plot(origins, own["coverage"], marker="o", ms=4)
    coverage.axhline(result.interval, color=INK, lw=0.8, ls=":")
    error.set(title="RMSE of the forecasts", ylim=(0, 1.08 * table["rmse"].max() or 1))
    coverage.set(title=f"Share inside the {result.interval:.0%} interval", ylim=(-0.03, 1.05))
    coverage.yaxis.set_major_formatter(PercentFormatter(1))
    error.xaxis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1))
    money_ticks(error.yaxis)
    for axes in grid[0]:
        axes.set_xlabel("last period fitted")
    shared_legend(figure, error)
    return figure
