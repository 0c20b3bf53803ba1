"""Pictures that every fit has."""

from typing import Any

import numpy as np
from matplotlib.ticker import MaxNLocator
from scipy import stats

from claimzoo.inference.checks.predictive import PredictiveCheck
from claimzoo.inference.diagnostics import elements
from claimzoo.inference.draws import Draws
from claimzoo.numerics.arrays import Array
from claimzoo.plotting import INK, Picture, colour, money_ticks, panels, shared_legend, styled

_TRACES_SHOWN, _RANK_BINS = 6, 20
_FEW_COUNTS = 20


@styled
def check(result: PredictiveCheck) -> Picture:
    """Draw each column's cumulative distribution inside the band of simulated ones."""
    pairs = result.pairs()
    figure, grid = panels(1, len(pairs), height=2.8)
    for axes, (name, real, simulated) in zip(grid[0], pairs, strict=True):
        ends = np.r_[np.quantile(simulated, [0.01, 0.99]), real.min(), np.quantile(real, 0.995)]
        is_skewed = ends.min() >= 0 and ends.max() > 30 * np.median(real[real > 0].tolist() or [1])
        if is_skewed:
            unit = np.quantile(real[real > 0].tolist() or [1], 0.05)
            points = unit * np.expm1(np.linspace(0, np.log1p(ends.max() / unit), 300))
            axes.set_xscale("symlog", linthresh=10 ** np.ceil(np.log10(unit)))
        elif ends.max() <= _FEW_COUNTS and (real % 1 == 0).all():
            points = np.arange(np.floor(ends.min()), max(ends.max(), 2) + 2)
            axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        else:
            points = np.linspace(ends.min(), ends.max(), 300)
        shares = [np.searchsorted(np.sort(row), points, "right") for row in (real, *simulated)]
        seen, drawn = shares[0] / len(real), np.array(shares[1:]) / len(real)
        low, middle, high = np.quantile(drawn, [0.05, 0.5, 0.95], axis=0)
        axes.fill_between(points, low, high, step="post", alpha=0.25, lw=0, label="simulated, 90%")
        axes.step(points, middle, where="post", lw=1, label="simulated, median")
        axes.step(points, seen, where="post", color=INK, lw=1.2, label="observed")
        axes.set(xlabel=name, xlim=(points[0], points[-1]))
        money_ticks(axes.xaxis)
    grid[0, 0].set(ylabel="share of rows at or below", title=f"{result.source} predictive check")
    shared_legend(figure, grid[0, 0])
    return figure


@styled
def trace(fit: Draws) -> Picture:
    """Draw the chains of the parameters with the largest R-hat, or EM's objective."""
    if fit.method != "nuts":
        figure, grid = panels()
        grid[0, 0].plot(fit.trace, marker=".")
        grid[0, 0].set(xlabel="iteration", title=f"Progress of method={fit.method!r}")
        return figure
    figure, shown = _least_converged(fit)
    for axes, chains in shown:
        for chain, values in enumerate(chains):
            axes.plot(values, lw=0.4, alpha=0.7, color=colour(chain))
        money_ticks(axes.yaxis)
    figure.supxlabel("draw, with a colour for each chain", fontsize=9)
    return figure


@styled
def rank(fit: Draws) -> Picture:
    """Draw where each chain's draws rank among all, for the parameters with the largest R-hat."""
    figure, shown = _least_converged(fit)
    for axes, chains in shown:
        ranks = stats.rankdata(chains).reshape(chains.shape) / chains.size
        for chain, own in enumerate(ranks):
            axes.stairs(*np.histogram(own, _RANK_BINS, (0, 1), density=True), color=colour(chain))
        axes.axhline(1, color=INK, lw=0.8, ls=":")
    figure.supxlabel(
        "rank among all draws; chains that agree stay near the dotted line", fontsize=9
    )
    return figure


@styled
def energy(fit: Draws) -> Picture:
    """Draw the sampler's energies, and how far it moves them from one draw to the next."""
    statistics = fit._tree["sample_stats"].to_dataset().data_vars
    energies = {str(n): each.to_numpy() for n, each in statistics.items() if "energy" in str(n)}
    if not energies:
        raise ValueError("This fit's sampler did not record its energies.")
    figure, grid = panels(1, len(energies), height=2.2)
    for axes, (name, values) in zip(grid[0], energies.items(), strict=True):
        pair = {"energy, less its mean": values - values.mean(), "its moves": np.diff(values)}
        edges = np.histogram_bin_edges(np.concatenate([*pair.values()], axis=None), 40)
        for label, each in pair.items():
            axes.hist(each.ravel(), edges, density=True, alpha=0.5, label=label)
        axes.set(xlabel=name.replace("_", " "), yticks=[])
    grid[0, 0].set_title("Moves much narrower than the energy miss the tails")
    shared_legend(figure, grid[0, 0])
    return figure


def _least_converged(fit: Draws) -> tuple[Picture, list[tuple[Any, Array]]]:
    """Return a titled panel for each parameter with a large R-hat, with its chains."""
    labels, draws = elements(fit._summarised)
    rhat = fit._convergence["r_hat"].to_numpy()
    worst = np.argsort(-rhat)[:_TRACES_SHOWN]
    figure, grid = panels((len(worst) + 1) // 2, 2, height=1.4, sharex=True)
    for axes, element in zip(grid.flat, worst, strict=False):
        axes.set_title(f"{labels[element]}, R-hat {rhat[element]:.3f}")
    for axes in grid.flat[len(worst) :]:
        axes.set_axis_off()
    return figure, list(zip(grid.flat, draws[worst], strict=False))
