"""Pictures of how well the model fits."""

from typing import Any

import numpy as np
from matplotlib.ticker import MaxNLocator
from scipy import special

from claimzoo.hmm.checks import normality_tests
from claimzoo.hmm.decoding import Decoding
from claimzoo.hmm.prediction.timeline import Timeline
from claimzoo.numerics.arrays import Array
from claimzoo.plotting import INK, Picture, colour, money_ticks, panels, shared_legend, styled

_ROWS_AVERAGED = 400
_DRAWS_AVERAGED = 20
_POINTS_DRAWN = 5_000


@styled
def densities(fit: Decoding) -> Picture:
    """Draw each state's part of the fitted distribution over the histogram.

    Covariates and exposure differ by row, so each curve is an average over the training rows.
    """
    problem, draws = fit._problem, fit.thin(_DRAWS_AVERAGED)._estimates
    responses = problem.model.responses
    shares = Timeline.of_observed(problem.rows, responses).mean_probabilities(draws, "smoothed")
    figure, grid = panels(1, len(responses), height=2.8)
    for axes, (role, response) in zip(grid[0], responses.items(), strict=True):
        where, seen = problem.rows.observed(role, response)
        bins, edges, scale = _bins(seen.value, response.is_discrete, axes)
        heights = np.histogram(seen.value, bins)[0] / len(where) / np.diff(scale(bins))
        axes.stairs(heights, bins, fill=True, color="#DDDDDD", label="observed")
        some = np.unique(np.linspace(0, len(where) - 1, _ROWS_AVERAGED).astype(int))
        sample, total = seen.take(some), np.zeros(len(edges) - 1)
        middles = (edges[1:] + edges[:-1]) / 2
        marker = "." if len(middles) < 30 else None
        for state in range(problem.model.states):
            coef, dispersion = (each[:, state] for each in draws.regressions[role])
            predictor = response.predictor(coef @ sample.design.T, sample.offset)
            family = response.distribution(predictor, dispersion[:, None], sample.weight)
            weight = shares[where[some], state] + 1e-300
            below = family.cdf(edges[:, None, None]).mean(axis=1) @ weight / weight.sum()
            part = shares[where, state].mean() * np.diff(below) / np.diff(scale(edges))
            axes.plot(middles, part, color=colour(state), marker=marker, label=f"state {state}")
            total += part
        axes.plot(middles, total, color=INK, ls="--", lw=1, label="all states")
        axes.set(xlabel=response.column, yticks=[], xlim=(edges[0], edges[-1]))
        money_ticks(axes.xaxis)
    grid[0, 0].set(ylabel="density", title="Each state's part of the distribution")
    shared_legend(figure, grid[0, 0])
    return figure


def _bins(values: Array, is_discrete: bool, axes: Any) -> tuple[Array, Array, Any]:
    """Return the histogram's edges, finer edges for the curves, and the axis's scale."""
    low, high = np.quantile(values, [0, 0.99], method="higher")
    number = int(np.clip(1.5 * np.sqrt(len(values)), 8, 40))
    if is_discrete and high - low < 40:
        edges = np.arange(max(low - 2, 0), high + 3) - 0.5
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        return edges, edges, np.asarray
    if not is_discrete and low > 0 and high > 50 * low:
        axes.set_xscale("log")
        low, high = np.quantile(values, [0.01, 1])
        return np.geomspace(low, high, number + 1), np.geomspace(low, high, 80), np.log
    margin = 0.15 * (high - low) or 0.1 * abs(high) or 1.0
    start = max(low - margin, 0) if low >= 0 else low - margin
    bins, edges = (np.linspace(start, high + margin, size) for size in (number + 1, 80))
    if is_discrete:
        bins, edges = np.unique(bins.round()) - 0.5, np.unique(edges.round()) - 0.5
    return bins, edges, np.asarray


@styled
def residuals(fit: Decoding, counts: str = "random", seed: int | None = None) -> Picture:
    """Draw each response's pseudo-residuals in time order, and against normal quantiles."""
    rows = fit._problem.reader.rows
    scores = fit.pseudo_residuals(counts=counts, seed=seed)
    scores, tests = scores.iloc[np.lexsort((rows.policy, rows.period))], normality_tests(scores)
    figure, grid = panels(scores.shape[1], 2, height=2.3, width_ratios=[2, 1], sharey="row")
    for (by_time, by_rank), (name, column) in zip(grid, scores.items(), strict=True):
        values = column.dropna().to_numpy()
        shown = np.unique(np.linspace(0, len(values) - 1, _POINTS_DRAWN).astype(int))
        size = 14 if len(values) < 300 else 2
        by_time.scatter(shown + 1, values[shown], s=size, lw=0)
        for limit, style in ((1.96, ":"), (2.58, "--")):
            for sign in (1, -1):
                by_time.axhline(sign * limit, color="#777777", ls=style, lw=0.8)
        by_time.set(title=f"{name}, with 95% and 99% limits", ylabel="pseudo-residual")
        expected = special.ndtri((shown + 0.5) / len(values))
        by_rank.scatter(expected, np.sort(values)[shown], s=size, lw=0)
        by_rank.axline((0, 0), slope=1, color=INK, lw=0.8)
        by_rank.set_title(f"{tests.loc[name, 'test']} p = {tests.loc[name, 'p']:.2g}")
    grid[-1, 0].set_xlabel("rows in time order")
    grid[-1, 1].set_xlabel("normal quantile")
    return figure
