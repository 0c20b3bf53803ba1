"""A trend bound to its training table."""

from functools import cached_property
from typing import Any, override

import numpy as np
import xarray as xr

from claimzoo.inference.problem import Values
from claimzoo.numerics.arrays import Array
from claimzoo.priors import Parameter
from claimzoo.priors.kernel import REAL
from claimzoo.trend.compiled.posterior import TrendPosterior
from claimzoo.trend.forecasting import outliers
from claimzoo.trend.forecasting.paths import Paths
from claimzoo.trend.noise import Noise
from claimzoo.trend.priors import declare_effects, declare_scales
from claimzoo.trend.state_space import StateSpace

_STARTS = 8
_MANY_SERIES, _MANY_ROWS = 50, 500


class TrendProblem(StateSpace):
    """The state space model, with its priors, its two log posteriors and its simulations."""

    @cached_property
    def scale_parameters(self) -> list[Parameter]:
        """The parameters given which the effects are Gaussian."""
        return self.parameters[: -len(declare_effects(self))]

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_compiled"}

    @cached_property
    def _compiled(self) -> TrendPosterior:
        return TrendPosterior(self)

    @property
    @override
    def first_target_accept(self) -> float | None:
        # Thousands of nearly independent coordinates mix best near 0.65 (Beskos and others, 2013).
        is_wide = len(self.reader.tiers[-1]) >= _MANY_SERIES and len(self.cells.value) >= _MANY_ROWS
        return 0.65 if is_wide else None

    @property
    @override
    def run_length(self) -> tuple[int, int] | None:
        return (250, 2000) if self.first_target_accept else None

    @override
    def default_parameters(self) -> list[Parameter]:
        return [*declare_scales(self), *declare_effects(self)]

    @override
    def compile(self) -> TrendPosterior | None:
        effects = self.parameters[len(self.scale_parameters) :]
        if any(each.prior.support != REAL for each in effects):
            return None
        return self._compiled

    @override
    def build(self) -> Any:
        from claimzoo.trend.pymc_model import build

        return build(self)

    @override
    def starts(self, rng: np.random.Generator, cores: int | None) -> list[Values]:
        if all(each.prior.is_compiled for each in self.parameters):
            typical = self._compiled.typical
        else:
            typical = {each.name: each.quantile(0.5).copy() for each in self.parameters}
        scalars = [each for each in self.scale_parameters if not each.shape]
        drawn = {p.name: p.prior.quantile(rng.uniform(0.25, 0.75, _STARTS)) for p in scalars}
        return [typical | {name: each[at] for name, each in drawn.items()} for at in range(_STARTS)]

    @override
    def replicate(self, posterior: xr.Dataset, rng: np.random.Generator) -> dict[str, Array]:
        drawn = Paths(self, posterior).simulate(self.reader.rows, rng)
        return {self.model.response.column: drawn}

    @override
    def draw_from_likelihood(self, values: Values, rng: np.random.Generator) -> dict[str, Array]:
        # `replicate` caps a lognormal's outliers, so that its forecasts have a mean.
        paths, rows = Paths(self, self.posterior(values)), self.reader.rows
        drawn = np.empty((len(rows.value), paths.draws))
        noise = Noise(self.noise.given_factor, None)
        factor = values.get("row_factor", np.ones(drawn.T.shape)).reshape(drawn.T.shape).T
        for at, predictor, dispersion, weight in paths.pieces(rows):
            drawn[at] = noise.draw(predictor, dispersion, weight * factor[at], rng)
        return {self.model.response.column: drawn.T}

    @override
    def check(self, posterior: xr.Dataset) -> tuple[list[str], list[str]]:
        return [], outliers.notes(Paths(self, posterior))
