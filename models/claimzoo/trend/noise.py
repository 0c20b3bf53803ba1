"""A row's scatter about its level, with or without outliers.

Outliers are tolerated in one way for every continuous response: each row's weight is multiplied
by an unknown gamma factor of mean one. For a normal response that is exactly Student's t.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special, stats

from claimzoo.numerics.arrays import Array
from claimzoo.responses import Gamma, LogNormal, Normal, Response, StudentT, Tweedie

# The trapezoid rule's nodes in the logarithm of the factor, counted from the likeliest.
_NODES = np.linspace(-10.0, 3.5, 28)


def widened(scale: Any, factor: Array, is_logged: bool) -> Array:
    """Return the deviation of a simulated step or outlier, given its gamma factor.

    The exponential of a Student-t has no mean, so on a log scale the widening stops at 1.
    """
    deviation = scale / np.sqrt(factor)
    return np.minimum(deviation, np.maximum(scale, 1.0)) if is_logged else deviation


@dataclass(frozen=True)
class Noise:
    """A response, and the degrees of freedom of its outliers if it has any."""

    response: Response
    df: float | None

    @cached_property
    def given_factor(self) -> Response:
        """The response of a row whose factor is known."""
        is_student = isinstance(self.response, StudentT)
        return Normal(self.response.formula) if is_student else self.response

    @property
    def is_logged(self) -> bool:
        """Whether the link is the logarithm."""
        return self.response.link_name == "log"

    @property
    def is_gaussian(self) -> bool:
        """Whether the values are normal on the link's scale, given their factors."""
        return isinstance(self.given_factor, Normal | LogNormal)

    @property
    def power(self) -> float:
        """The power of the mean in the variance; 0 if `is_gaussian`."""
        if isinstance(self.response, Tweedie):
            return float(self.response.power)
        return 0.0 if self.is_gaussian else 2.0 if isinstance(self.response, Gamma) else 1.0

    def precision(self, spread: Any, weight: Any) -> Array:
        """Return what divides the variance function."""
        return weight * spread**-self.response.spread_power

    def deviance(self, value: Array, predictor: Array) -> Array:
        """Return the unit deviance. A negative binomial has the Poisson's."""
        if self.is_gaussian:
            return (self.response.to_predictor(value) - predictor) ** 2
        mean, power = np.exp(predictor), self.power
        if power == 1:
            return 2 * special.kl_div(value, mean)
        if power == 2:
            return 2 * (value / mean - 1 - np.log(value / mean))
        saturated = value ** (2 - power) / ((1 - power) * (2 - power))
        return 2 * (saturated + mean ** (1 - power) * (mean / (2 - power) - value / (1 - power)))

    def expansion(self, value: Array, predictor: Array) -> tuple[Array, Array]:
        """Return the peak and curvature of the parabola that matches a log link's likelihood."""
        mean, power = np.exp(predictor), self.power
        bend = (power - 1) * value + (2 - power) * mean
        return predictor + (value - mean) / bend, bend * mean ** (1 - power)

    def kept(self, value: Array, predictor: Array, spread: Any, weight: Array) -> Array:
        """Return the expected factor of each row: near 1 for most, and near 0 for an outlier."""
        surprise = self.precision(spread, weight) * self.deviance(value, predictor)
        return np.ones_like(surprise) if self.df is None else (self.df + 1) / (self.df + surprise)

    def log_density(self, value: Array, predictor: Array, spread: Any, weight: Array) -> Array:
        """Return the log density on the scale of the user's column, over all factors."""
        if self.df is None:
            family = self.response.distribution(predictor, spread, weight)
            return family.logpmf(value) if self.response.is_discrete else family.logpdf(value)
        if self.is_gaussian:
            linked = self.response.to_predictor(value)
            density = stats.t.logpdf(linked, self.df, predictor, spread / np.sqrt(weight))
            return density - self.is_logged * linked
        likeliest, half = self.kept(value, predictor, spread, weight), self.df / 2
        nodes = _NODES * min(1.0, 2 / np.sqrt(self.df)) ** 0.8
        total = np.full(likeliest.shape, -np.inf)
        for node in nodes:
            factor = likeliest * np.exp(node)
            given = self.response.distribution(predictor, spread, weight * factor).logpdf(value)
            total = np.logaddexp(total, given + half * (np.log(half * factor) - factor))
        return total + np.log(nodes[1] - nodes[0]) - special.gammaln(half)

    def mean(self, predictor: Array, spread: Any, weight: Array) -> Array:
        """Return the mean of what `draw` gives."""
        if self.df is None or not isinstance(self.response, LogNormal):
            return self.response.mean(predictor, spread, weight)
        half, scale = self.df / 2, spread / np.sqrt(weight)
        logs = np.linspace(-14.0, 3.0, 69) * min(1.0, 2 / np.sqrt(self.df)) ** 0.8
        shares = special.softmax(half * (logs - np.exp(logs)))
        loading = sum(
            share * np.exp(widened(scale, np.exp(log), True) ** 2 / 2)
            for log, share in zip(logs, shares, strict=True)
        )
        return np.exp(predictor) * loading

    def draw(self, predictor: Array, spread: Any, weight: Array, rng: np.random.Generator) -> Array:
        """Return one random value for each element of `predictor`."""
        # A row without exposure brings nothing, and no family takes a mean of zero.
        is_idle = np.isneginf(predictor)
        predictor = np.where(is_idle, 0.0, predictor)
        if self.is_logged:
            predictor = np.clip(predictor, -200, 200)  # reached only from a very wide prior
        if self.df is not None:
            factor = rng.gamma(self.df / 2, 2 / self.df, predictor.shape)
            if isinstance(self.response, LogNormal):
                spread, weight = widened(spread / np.sqrt(weight), factor, True), np.ones(1)
            else:
                weight = weight * factor
        return np.where(is_idle, 0.0, self.given_factor.draw(predictor, spread, weight, rng))
