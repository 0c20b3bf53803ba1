"""A trend bound to its training table."""

from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any, override

import numpy as np
import pandas as pd
import xarray as xr
from scipy import linalg

from claimzoo.errors import DataError
from claimzoo.inference.compiled import CompiledPosterior
from claimzoo.inference.problem import Problem, Values
from claimzoo.numerics.arrays import Array
from claimzoo.priors import Parameter
from claimzoo.priors.kernel import REAL
from claimzoo.responses import Poisson, StudentT
from claimzoo.tables.cells import cell_codes, first_rows
from claimzoo.trend import review
from claimzoo.trend.absurd import absurd_rows
from claimzoo.trend.components import Component, components_of, segment_axis
from claimzoo.trend.defaults import declare_effects, declare_scales
from claimzoo.trend.kernel import Target
from claimzoo.trend.noise import Noise
from claimzoo.trend.paths import Paths
from claimzoo.trend.reader import Reader, Rows
from claimzoo.trend.scales import Scales
from claimzoo.trend.target import GuidedPosterior, make_target

if TYPE_CHECKING:
    from claimzoo.trend.model import Trend

_STARTS = 8


class TrendProblem(Problem):
    """A trend with its rows read and its parameters declared."""

    model: "Trend"

    def __init__(self, model: "Trend", data: pd.DataFrame) -> None:
        self.model, self.reader = model, Reader(model, data)
        self.table, self.messages = self.reader.table, self.reader.messages
        self.components = components_of(model, self.reader)
        if model.response.link_name == "log" and not self.reader.rows.value.any():
            raise DataError(f"Column {model.response.column!r} is zero in every row.")
        if model.shared_walk and len(self.reader.tiers[-1]) < 2:
            raise DataError("shared_walk=True needs two or more series, and the table has one.")

    @cached_property
    def scales(self) -> Scales:
        """Rough sizes of what moves in the table."""
        return Scales(self.reader, self.model.noise("nuts"), self.saved_format == 1)

    @property
    def noise(self) -> Noise:
        """The rows' scatter under NUTS."""
        return self.scales.noise

    @cached_property
    def absurd(self) -> Array:
        """Which rows lie too far from their series for the point fits to pool them with others."""
        if self.saved_format == 1 or isinstance(self.model.response, StudentT):
            return np.zeros(len(self.reader.rows.value), dtype=bool)
        return absurd_rows(self.scales)

    @cached_property
    def cells(self) -> Rows:
        """The rows for the kernel. Poisson rows with one predictor are summed, at no loss."""
        rows = self.reader.rows
        if not isinstance(self.model.response, Poisson):
            return rows
        cell = cell_codes([rows.series, rows.period, rows.across, *rows.design.T], len(rows.value))
        claims, exposure = np.bincount(cell, rows.value), np.bincount(cell, np.exp(rows.offset))
        return rows.take(first_rows(cell))._replace(value=claims, offset=np.log(exposure))

    @cached_property
    def contrasts(self) -> Array:
        """Orthonormal columns that sum to zero. They hold the loadings' mean at one."""
        if not self.model.shared_walk:
            return np.empty((0, 0))
        return linalg.helmert(len(self.reader.tiers[-1])).T

    @cached_property
    def scale_parameters(self) -> list[Parameter]:
        """The parameters given which the effects are Gaussian."""
        return self.parameters[: -len(declare_effects(self))]

    @cached_property
    def target(self) -> tuple[Target, Values]:
        """The kernel's data, and scales and factors to start from."""
        return make_target(self)

    @cached_property
    @override
    def observed(self) -> pd.DataFrame:
        response, value = self.model.response, self.reader.rows.value
        values = pd.array(value, dtype="Int64") if response.is_discrete else value
        return pd.DataFrame({response.column: values}, index=self.table.index[self.reader.used])

    @property
    def has_volatility(self) -> bool:
        """Whether each series has its own multiplier of its noise and its own steps."""
        is_used = not self.model.response.is_discrete or any(map(self._is_own, self.components))
        return self.model.preset == "robust" and len(self.reader.tiers[-1]) > 1 and is_used

    def is_volatile(self, component: Component) -> bool:
        """Return whether the series' volatility multiplies a component's scale."""
        return self.has_volatility and self._is_own(component)

    def is_heavy(self, component: Component) -> bool:
        """Return whether a component's effects are Student-t."""
        return self.model.preset == "robust" and (component.is_walk or component.is_timed)

    @staticmethod
    def dims_shape(component: Component) -> tuple[int, ...]:
        """Return a component's shape without the axes that it lacks."""
        return tuple(map(len, component.coords.values()))

    def effects(self, component: Component, values: Mapping[str, Any]) -> Any:
        """Return a component's effects from the declared parameters; arrays or tensors."""
        name, axes = component.name, len(component.coords)
        effects = values[f"{name}_standard"] * values[f"{name}_scale"][(..., *[None] * axes)]
        if self.is_heavy(component):
            effects = effects / values[f"{name}_factor"] ** 0.5
        return effects * values["volatility"][..., None] if self.is_volatile(component) else effects

    @override
    def default_parameters(self) -> list[Parameter]:
        return [*declare_scales(self), *declare_effects(self)]

    @override
    def posterior(self, values: Mapping[str, Array]) -> xr.Dataset:
        named = dict(values) | {each.name: self.effects(each, values) for each in self.components}
        if self.model.shared_walk:
            named["loading"] = 1 + values["loading_contrast"] @ self.contrasts.T
        return self.label(named, self.components)

    def label(self, values: Mapping[str, Array], components: list[Component]) -> xr.Dataset:
        """Return ``(chain, draw, ...)`` values as a posterior, those of the summary first."""
        response, series = self.model.response, dict([segment_axis(self.reader)])
        values = {**values, "level": response.to_level(values["intercept"])}
        layout: dict[str, Mapping[str, Any]] = {"level": {}, "intercept": {}, "drift": {}}
        layout["coef"] = {"term": self.reader.design.slopes}
        scalars = [response.spread_name, *(f"{each.name}_scale" for each in components)]
        layout |= {str(name): {} for name in (*scalars, "momentum", "reversion", "penalty")}
        layout |= {each.name: each.coords for each in components if each.kind == "season"}
        layout |= {"loading": series, "volatility": series}
        layout |= {each.name: each.coords for each in components}
        chains, draws = values["intercept"].shape
        variables, coords = {}, {"chain": list(range(chains)), "draw": list(range(draws))}
        for name, own in layout.items():
            if name in values:
                variables[name] = ("chain", "draw", *own), values[name]
                coords |= {dim: list(labels) for dim, labels in own.items()}
        return xr.Dataset(variables, coords)

    @override
    def compile(self) -> CompiledPosterior | None:
        effects = self.parameters[len(self.scale_parameters) :]
        if any(each.prior.support != REAL for each in effects):
            return None
        return GuidedPosterior(self.target[0])

    @override
    def build(self) -> Any:
        from claimzoo.trend.graph import build

        return build(self)

    @override
    def starts(self, rng: np.random.Generator, cores: int | None) -> list[Values]:
        if all(each.prior.is_compiled for each in self.parameters):
            typical = self.target[1]
        else:
            typical = {each.name: each.quantile(0.5).copy() for each in self.parameters}
        spread = {
            each.name: each.prior.quantile(rng.uniform(0.25, 0.75, _STARTS))
            for each in self.scale_parameters
            if not each.shape
        }
        return [typical | {name: spread[name][at] for name in spread} for at in range(_STARTS)]

    @override
    def replicate(self, posterior: xr.Dataset, rng: np.random.Generator) -> dict[str, Array]:
        drawn = Paths(self, posterior).simulate(self.reader.rows, rng)
        return {self.model.response.column: drawn}

    @override
    def draw_from_likelihood(self, values: Values, rng: np.random.Generator) -> dict[str, Array]:
        # `replicate` caps a lognormal's outliers, so that its forecasts have a mean.
        paths, rows = Paths(self, self.posterior(values)), self.reader.rows
        drawn, noise = (
            np.empty((len(rows.value), paths.draws)),
            Noise(self.noise.given_factor, None),
        )
        factor = values.get("row_factor", np.ones(drawn.T.shape)).reshape(drawn.T.shape).T
        for at, predictor, spread, weight in paths.pieces(rows):
            drawn[at] = noise.draw(predictor, spread, weight * factor[at], rng)
        return {self.model.response.column: drawn.T}

    @override
    def review(self, posterior: xr.Dataset) -> tuple[list[str], list[str]]:
        return [], review.notes(Paths(self, posterior))

    def _is_own(self, component: Component) -> bool:
        return component.is_timed and component.tier == len(self.reader.tiers) - 1 > 0
