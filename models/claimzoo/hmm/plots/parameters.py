"""Pictures of the parameters."""

import numpy as np

from claimzoo.hmm.decoding import Decoding
from claimzoo.plotting import INK, Picture, colour, panels, shared_legend, styled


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
    axes.set_title("Transition probabilities")
    axes.spines[:].set_visible(False)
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
