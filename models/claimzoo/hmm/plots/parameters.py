"""Pictures of the parameters."""

import numpy as np
import pandas as pd

from claimzoo.errors import require_choice
from claimzoo.hmm.decoding import Decoding
from claimzoo.plotting import INK, Picture, colour, level_labels, panels, shared_legend, styled


@styled
def transitions(fit: Decoding) -> Picture:
    """Draw the transition matrix, with 90% intervals for a posterior."""
    draws = fit._estimates.transition
    mean, (low, high) = draws.mean(axis=0), np.quantile(draws, [0.05, 0.95], axis=0)
    states = range(len(mean))
    figure, grid = panels(height=1.0 + 0.75 * len(mean), width=1.8 + 1.1 * len(mean))
    axes = grid[0, 0]
    axes.imshow(mean, cmap="Blues", vmin=0, vmax=1, aspect="auto")
    for (row, column), value in np.ndenumerate(mean):
        bounds = f"\n{low[row, column]:.2f} to {high[row, column]:.2f}" * fit.is_bayesian
        shade = "white" if value > 0.6 else INK
        axes.text(column, row, f"{value:.2f}{bounds}", ha="center", va="center", color=shade)
    axes.set(xticks=states, yticks=states, xlabel="next state", ylabel="this state")
    axes.set_title(
        "Transition probabilities" + "\nat average covariates" * bool(fit._problem.transitions)
    )
    axes.spines[:].set_visible(False)
    return figure


@styled
def switching(fit: Decoding, covariate: str | None = None) -> Picture:
    """Draw the chance of each move against one covariate, or against each of the first six.

    The other covariates are at their averages. A posterior gets 90% intervals.
    """
    learned = fit._problem.transitions
    assert learned is not None
    if covariate is not None:
        require_choice("covariate", covariate, learned.columns)
    names = learned.columns[:6] if covariate is None else (covariate,)
    columns, draws = min(len(names), 3), fit.thin(500)._estimates
    figure, grid = panels(-(-len(names) // 3), columns, width=min(8.5, 5.0 * columns), sharey=True)
    patterns, repeats = learned.formula.patterns, learned.formula.repeats
    typical = np.searchsorted(np.cumsum(repeats), (np.arange(200) + 0.5) / 200 * repeats.sum())
    for axes, name in zip(grid.flat, names, strict=False):
        values = patterns[name].drop_duplicates().sort_values()
        is_number = pd.api.types.is_numeric_dtype(values) and len(values) > 12
        values = values.iloc[np.unique(np.linspace(0, len(values) - 1, 60).round().astype(int))]
        rows = patterns.iloc[np.tile(typical, len(values))].copy()
        rows[name] = values.array.repeat(len(typical))
        design = learned.design(rows).reshape(len(values), len(typical), -1).mean(axis=1)
        chains, moves = draws.chains(design), np.argwhere(1 - np.eye(draws.states))
        for number, (was, to) in enumerate(moves):
            chance, shade = chains[..., was, to], colour(number)
            ends = np.quantile(chance, [0.05, 0.95], axis=0)
            if is_number:
                places = values.to_numpy(float)
                axes.fill_between(places, *ends, color=shade, alpha=0.2, lw=0)
            else:
                places = np.arange(len(values)) + 0.5 * ((number + 0.5) / len(moves) - 0.5)
                axes.vlines(places, *ends, color=shade)
            style, label = "-" if is_number else "o", f"state {was} to {to}"
            axes.plot(places, chance.mean(axis=0), style, ms=4, color=shade, label=label)
        if not is_number:
            labels = level_labels(values, 110 // columns // (1 + (columns == 1)))
            axes.set_xticks(range(len(values)), labels.names, rotation=labels.rotation)
        axes.set(xlabel=name, ylim=(0, 1))
    for axes in grid.flat[len(names) :]:
        axes.set_visible(False)
    grid[0, 0].set_title("Chance of a move" + ", with 90% intervals" * fit.is_bayesian)
    shared_legend(figure, grid[0, 0])
    return figure


@styled
def coefficients(fit: Decoding) -> Picture:
    """Draw each term's coefficient by state, with 90% intervals for a posterior."""
    emissions = [each for each in fit._problem.emissions.values() if each.design.slopes]
    terms = max(len(each.design.slopes) for each in emissions)
    series = 1 if emissions[0].shared_slopes else emissions[0].states
    figure, grid = panels(1, len(emissions), height=1.0 + terms * (0.2 + 0.08 * series))
    for axes, emission in zip(grid[0], emissions, strict=True):
        design = emission.design
        slopes = fit._estimates.regressions[emission.role].coef[..., design.intercept :]
        places = np.arange(len(design.slopes))
        for state in range(series):
            height = places + 0.6 * ((state + 0.5) / series - 0.5)
            label = "all states" if emission.shared_slopes else f"state {state}"
            draws, shade = slopes[:, state], colour(state)
            axes.hlines(height, *np.quantile(draws, [0.05, 0.95], axis=0), color=shade)
            axes.plot(draws.mean(axis=0), height, "o", ms=4, color=shade, label=label)
        axes.axvline(0, color="#777777", lw=0.8)
        axes.set_yticks(places, design.slopes)
        axes.set(ylim=(len(places) - 0.5, -0.5), title=emission.response.column)
        interval = ", with 90% interval" * fit.is_bayesian
        axes.set_xlabel(f"coefficient on the {emission.response.link_name} scale{interval}")
    shared_legend(figure, grid[0, 0])
    return figure
