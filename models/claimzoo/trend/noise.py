"""A row's scatter about its level, with or without outliers.

Outliers are tolerated in one way for every continuous response: each row's weight is multiplied
by an unknown gamma factor of mean one. For a normal response that is exactly Student's t.
"""

from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import numpy as np
from scipy import interpolate, special, stats

from claimzoo.numerics.arrays import Array
from claimzoo.responses import (
    Gamma,
    LogNormal,
    NegativeBinomial,
    Normal,
    Response,
    StudentT,
    Tweedie,
)

# The trapezoid rule's nodes in the logarithm of the factor, counted from the likeliest.
_NODES = np.linspace(-10.0, 3.5, 28)
_SPACING = 0.02


def widened(scale: Any, factor: Array, is_logged: bool) -> Array:
    """Return the standard deviation of a simulated step or outlier, given its gamma factor.

    The exponential of a Student-t has no mean, so on a log scale the widening stops at 1.
    """
    sd = scale / np.sqrt(factor)
    return np.minimum(sd, np.maximum(scale, 1.0)) if is_logged else sd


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

    def precision(self, dispersion: Any, weight: Any) -> Array:
        """Return what divides the variance function."""
        return weight * dispersion**-self.response.dispersion_power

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

    def log_kernel(self, value: Array, predictor: Array, precision: Array) -> float:
        """Return the part of a log link's total log likelihood that the predictors move."""
        with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
            if isinstance(self.response, NegativeBinomial):
                excess = np.logaddexp(0, predictor - np.log(precision))
                return float(value @ predictor - (value + precision) @ excess)
            return float(-0.5 * precision @ self.deviance(value, predictor))

    def expansion(self, value: Array, predictor: Array) -> tuple[Array, Array]:
        """Return the peak and curvature of the parabola that matches a log link's likelihood."""
        mean, power = np.exp(predictor), self.power
        bend = (power - 1) * value + (2 - power) * mean
        return predictor + (value - mean) / bend, bend * mean ** (1 - power)

    def kept(self, value: Array, predictor: Array, dispersion: Any, weight: Array) -> Array:
        """Return the expected factor of each row: near 1 for most, and near 0 for an outlier."""
        surprise = self.precision(dispersion, weight) * self.deviance(value, predictor)
        return np.ones_like(surprise) if self.df is None else (self.df + 1) / (self.df + surprise)

    def log_density(self, value: Array, predictor: Array, dispersion: Any, weight: Array) -> Array:
        """Return the log density on the scale of the user's column, over all factors."""
        if self.df is None:
            family = self.response.distribution(predictor, dispersion, weight)
            return family.logpmf(value) if self.response.is_discrete else family.logpdf(value)
        if self.is_gaussian:
            linked = self.response.to_predictor(value)
            density = stats.t.logpdf(linked, self.df, predictor, dispersion / np.sqrt(weight))
            return density - self.is_logged * linked
        return self._over_factors(value, predictor, self.precision(dispersion, weight), self.df)

    def mean(self, predictor: Array, dispersion: Any, weight: Array) -> Array:
        """Return the mean of what `draw` gives."""
        if self.df is None or not isinstance(self.response, LogNormal):
            return self.response.mean(predictor, dispersion, weight)
        scale = dispersion / np.sqrt(weight)
        loading = np.interp(scale, *_lognormal_loadings(self.df))
        return np.exp(predictor + np.maximum(loading, scale**2 / 2))

    def draw(
        self, predictor: Array, dispersion: Any, weight: Array, rng: np.random.Generator
    ) -> Array:
        """Return one random value for each element of `predictor`."""
        # A row without exposure brings nothing, and no family takes a mean of zero.
        is_idle = np.isneginf(predictor)
        predictor = np.where(is_idle, 0.0, predictor)
        if self.is_logged:
            predictor = np.clip(predictor, -200, 200)  # reached only from a very wide prior
        if self.df is not None:
            factor = rng.gamma(self.df / 2, 2 / self.df, predictor.shape)
            if isinstance(self.response, LogNormal):
                dispersion, weight = widened(dispersion / np.sqrt(weight), factor, True), np.ones(1)
            else:
                weight = weight * factor
        return np.where(is_idle, 0.0, self.given_factor.draw(predictor, dispersion, weight, rng))

    def _over_factors(self, value: Array, predictor: Array, precision: Array, df: float) -> Array:
        """Integrate a gamma or Tweedie density over the factor, by the trapezoid rule."""
        misfit = precision * self.deviance(value, predictor)
        likeliest, nodes = np.log((df + 1) / (df + misfit)), _NODES * _narrowing(df)
        log_value = np.log(np.where(value > 0, value, 1.0))
        # At its own mean, a value's density depends on one number, so it is tabulated once.
        size = np.log(precision) + (2 - self.power) * log_value + likeliest
        ends = (size.min() + nodes[0]) // _SPACING - 2, (size.max() + nodes[-1]) // _SPACING + 4
        grid = _SPACING * np.arange(*ends)
        at_mean = self.response.distribution(np.zeros(1), np.ones(1), np.exp(grid)).logpdf(1.0)
        spline, total = interpolate.CubicSpline(grid, at_mean), np.full(size.shape, -np.inf)
        for node in nodes:
            factor = likeliest + node
            given = (value > 0) * spline(size + node) - np.exp(factor) * (df + misfit) / 2
            total = np.logaddexp(total, given + df / 2 * factor)
        constant = np.log(nodes[1] - nodes[0]) + df / 2 * np.log(df / 2) - special.gammaln(df / 2)
        return total + constant - log_value


def _narrowing(df: float) -> float:
    """Return what draws the nodes together for a factor that varies less than at 4 degrees."""
    return min(1.0, 4 / df) ** 0.4


@cache
def _lognormal_loadings(df: float) -> tuple[Array, Array]:
    """Return scales up to 1, and the logarithm of a lognormal's mean over its median at each."""
    scales, logs = np.linspace(0, 1, 2001), np.linspace(-14.0, 3.0, 171) * _narrowing(df)
    shares = special.softmax(df / 2 * (logs - np.exp(logs)))
    return scales, np.log(np.exp(widened(scales[:, None], np.exp(logs), True) ** 2 / 2) @ shares)
