"""The compiled posterior with covariates, whose random terms are sampled as innovations."""

from typing import override

from claimzoo.inference.compiled import CompiledPosterior
from claimzoo.mixture.compiled.posterior import RegressionPosteriorData, regression_log_posterior
from claimzoo.mixture.compiled.regression import Regression
from claimzoo.mixture.distribution.layout import Layout
from claimzoo.numerics.arrays import Array, integers
from claimzoo.priors import Parameter
from claimzoo.priors.parameters import tabulate


class RegressionPosterior(CompiledPosterior):
    """It takes and gives the effects themselves."""

    def __init__(self, layout: Layout, parameters: list[Parameter], claims: Regression) -> None:
        assert layout.covariates is not None
        self._covariates, (is_logged, shift, slope) = layout.covariates, layout.transform
        first = layout.coefficients.start - layout.first_free
        self._own = slice(first, first + layout.covariates.size)
        priors = tabulate(layout.covariates.as_sampled(parameters))
        data = RegressionPosteriorData(priors, claims, integers(is_logged), shift, slope)
        super().__init__(regression_log_posterior, data)

    @override
    def to_free(self, values: Array) -> Array:
        values = values.copy()
        values[self._own] = self._covariates.to_innovations(values[self._own])
        return super().to_free(values)

    @override
    def to_values(self, free: Array) -> Array:
        values = super().to_values(free)
        values[:, self._own] = self._covariates.to_effects(values[:, self._own])
        return values
