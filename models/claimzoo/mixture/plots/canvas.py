"""What the mixture's pictures share: the claims' own distribution, and the fit's bands."""

from collections.abc import Callable
from typing import Any

import numpy as np

from claimzoo.errors import require_choice
from claimzoo.inference.intervals import tails
from claimzoo.mixture.distribution.claims import Claims
from claimzoo.mixture.distribution.severity import Severity
from claimzoo.mixture.ground_up import CHECKED_DRAWS, GroundUp
from claimzoo.mixture.regression.as_if import as_if_sample, as_if_values
from claimzoo.numerics.arrays import Array
from claimzoo.plotting import Picture, colour, money_ticks, panels

DRAWS, POINTS = 512, 300


class Canvas:
    """A fit with the claims to draw it against. With covariates both are the average row's."""

    def __init__(self, fit: GroundUp, interval: float) -> None:
        values = fit._values[fit._spaced_draws(min(CHECKED_DRAWS, fit._draws))]
        sample = as_if_sample(fit._problem.sample, values)
        self.fit, self.interval, self.model = fit, interval, sample.model
        self.claims, self.layout = sample.claims, sample.layout
        self.lowest = float(self.claims.threshold.min())

    @property
    def observed_label(self) -> str:
        """What the legend calls the claims."""
        claims = self.claims
        is_plain = not claims.is_censored.any() and (claims.threshold == self.lowest).all()
        return "claims" if is_plain else "claims (Kaplan-Meier)"

    def is_log(self, scale: str | None) -> bool:
        """Return whether amounts are on a logarithmic axis."""
        if scale is None:
            return self.model.response.is_positive
        require_choice("scale", scale, ("log", "linear"))
        return scale == "log"

    def severity(self, fit: GroundUp, most: int = DRAWS) -> Severity:
        """Return some draws of the fit's distribution, or of a nearby fit's."""
        values = fit._values[fit._spaced_draws(min(most, fit._draws))]
        return self.layout.severity(as_if_values(fit._problem.layout, values))

    def bounds(self, curve: Callable[[Severity], Array], most: int = DRAWS) -> Array:
        """Return a curve's lower bound, middle and upper bound. EM's bounds may be NaN."""
        values = curve(self.severity(self.fit, most))
        if self.fit.is_bayesian:
            return np.quantile(values, np.insert(tails(self.interval), 1, 0.5), axis=0)
        ends = self.fit._wald_bounds(
            lambda fit: curve(self.severity(fit, most)), values, self.interval
        )
        return np.insert(ends, 1, values[0], axis=0)

    def survival(self, x: Array) -> Array:
        """Return the `bounds` of the share of the reported claims above each amount."""
        return np.minimum(self.bounds(lambda each: each.sf(x) / each.survival_to(self.lowest)), 1)

    def steps(self, is_log: bool) -> tuple[Array, Array]:
        """Return enough of `product_limit` to draw it."""
        amounts, left = product_limit(self.claims)
        kept = thinned(len(amounts), 1500)
        kept = kept[(amounts[kept] > 0) | (not is_log)]
        return amounts[kept], left[kept]

    def grid(self, low: float, high: float, is_log: bool) -> Array:
        """Return amounts at which to draw a curve, on both sides of each point mass."""
        masses = self.layout.masses[self.layout.masses > low]
        even = np.geomspace(low, high, POINTS) if is_log else np.linspace(low, high, 3 * POINTS)
        return np.unique(np.r_[even, masses, np.nextafter(masses, -np.inf)])

    def panel(self, title: str, ylabel: str, is_log: bool) -> tuple[Picture, Any]:
        """Return a figure with the amounts along its axis."""
        figure, grid = panels(height=3.2, width=7.5)
        axes, xlabel = grid[0, 0], self.model.response.column
        if self.model._covariate_columns:
            xlabel += ", restated at average covariates"
        elif self.layout.is_truncated:
            xlabel += f", from {self.lowest:.15g} up"
        axes.set(title=title, xlabel=xlabel, ylabel=ylabel, xscale="log" if is_log else "linear")
        money_ticks(axes.xaxis)
        return figure, axes

    def band(self, axes: Any, x: Array, bounds: Array) -> None:
        """Draw a fitted curve with its interval."""
        low, middle, high = bounds
        axes.plot(x, middle, color=colour(0), lw=1.4, label="fitted")
        if np.isfinite(low).any():
            label = f"{self.interval:.0%} interval"
            axes.fill_between(x, low, high, color=colour(0), alpha=0.25, lw=0, label=label)


def product_limit(claims: Claims) -> tuple[Array, Array]:
    """Return the distinct amounts, and the Kaplan-Meier share of losses above each.

    It allows for each claim's own threshold and limit, and without any it is the plain share.
    """
    amounts, ending = np.unique(claims.amount[~claims.is_censored], return_counts=True)
    entered = np.searchsorted(np.sort(claims.threshold), amounts, "right")
    at_risk = entered - np.searchsorted(np.sort(claims.amount), amounts, "left")
    return amounts, np.cumprod(1 - ending / at_risk)


def thinned(size: int, about: int) -> Array:
    """Return evenly spaced positions, with every one at both ends."""
    from_end = np.geomspace(1, size, about // 2).astype(int)
    even = np.linspace(0, size - 1, about).astype(int)
    return np.unique(np.r_[even, from_end - 1, size - from_end])
