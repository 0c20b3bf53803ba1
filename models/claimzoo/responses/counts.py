"""Responses for numbers of claims."""

from abc import abstractmethod
from dataclasses import KW_ONLY, dataclass
from typing import Any, override

import numpy as np
import pandas as pd
from scipy import special, stats

from claimzoo.numerics.arrays import Array
from claimzoo.responses import kernel
from claimzoo.responses.base import Observations, Response, make_cases
from claimzoo.tables import columns


def poisson(rate: Array, rng: np.random.Generator) -> Array:
    """Return Poisson counts as floats."""
    # NumPy refuses larger rates, which only a very wide prior can reach.
    return rng.poisson(np.minimum(rate, 1e18)).astype(np.float64)


@dataclass(frozen=True, repr=False)
class Count(Response):
    """A number of claims, whose mean is a rate times the exposure."""

    _: KW_ONLY
    exposure: str | None = None

    level_name = "rate"
    is_discrete = True

    @override
    def read(self, frame: pd.DataFrame, claims: Array | None = None) -> tuple[Array, list[str]]:
        claims = columns.counts(columns.column(frame, self.column))
        if self.exposure is not None:
            exposure = columns.column(frame, self.exposure)
            idle = (columns.numbers(exposure) == 0) & (claims > 0)
            fault = f"is zero although {self.column!r} has claims"
            remedy = "Give these rows their exposure, or remove them."
            columns.refuse_rows(exposure, idle, fault, remedy)
        return claims, []

    @override
    def draw(
        self, predictor: Array, dispersion: Array, weight: Array | float, rng: np.random.Generator
    ) -> Array:
        return poisson(self.draw_rate(predictor, dispersion, rng), rng)

    def draw_rate(self, predictor: Array, dispersion: Array, rng: np.random.Generator) -> Array:
        """Return random rates, given which the counts are Poisson."""
        rate = np.exp(predictor)
        if self.dispersion_name is None:
            return rate
        return rate * rng.gamma(1 / dispersion, dispersion, rate.shape)

    @abstractmethod
    def chance_of_claim(self, predictor: Array, dispersion: Array) -> Array:
        """Return the probability of at least one claim."""


@dataclass(frozen=True, repr=False)
class Poisson(Count):
    """Poisson claim counts, with a log link.

    Parameters
    ----------
    formula : str
        A column name, or a formula such as ``"claims ~ age + C(zone)"``.
    exposure : str, optional
        The column of exposure. The expected count is proportional to it.
    """

    title = "Poisson"
    dispersion_name = None

    @override
    def cases(self, observed: Observations) -> kernel.Cases:
        claims = observed.value
        return make_cases(kernel.POISSON, observed, claims, -special.gammaln(claims + 1))

    @override
    def distribution(self, predictor: Array, dispersion: Array, weight: Array | float) -> Any:
        return stats.poisson(np.exp(predictor))

    @override
    def pymc_distribution(self, predictor: Any, dispersion: Any, weight: Any) -> Any:
        import pymc as pm

        return pm.Poisson.dist(pm.math.exp(predictor))

    @override
    def information(self, linear: Array, dispersion: Array, cases: kernel.Cases) -> Array:
        return np.exp(linear + cases.offset)

    @override
    def chance_of_claim(self, predictor: Array, dispersion: Array) -> Array:
        return -np.expm1(-np.exp(predictor))


@dataclass(frozen=True, repr=False)
class NegativeBinomial(Count):
    """Overdispersed claim counts, with a log link and variance ``mean + dispersion * mean**2``.

    Parameters
    ----------
    formula : str
        A column name, or a formula such as ``"claims ~ age + C(zone)"``.
    exposure : str, optional
        The column of exposure. The expected count is proportional to it.
    """

    title = "negative binomial"
    dispersion_name = "dispersion"

    @override
    def cases(self, observed: Observations) -> kernel.Cases:
        claims = observed.value
        constant = -special.gammaln(claims + 1)
        return make_cases(kernel.NEGATIVE_BINOMIAL, observed, claims, constant, keyed=claims)

    @override
    def distribution(self, predictor: Array, dispersion: Array, weight: Array | float) -> Any:
        return stats.nbinom(1 / dispersion, 1 / (1 + dispersion * np.exp(predictor)))

    @override
    def pymc_distribution(self, predictor: Any, dispersion: Any, weight: Any) -> Any:
        import pymc as pm

        return pm.NegativeBinomial.dist(mu=pm.math.exp(predictor), alpha=1 / dispersion)

    @override
    def information(self, linear: Array, dispersion: Array, cases: kernel.Cases) -> Array:
        mean = np.exp(linear + cases.offset)
        return mean / (1 + dispersion * mean)

    @override
    def chance_of_claim(self, predictor: Array, dispersion: Array) -> Array:
        return -np.expm1(-np.log1p(dispersion * np.exp(predictor)) / dispersion)
