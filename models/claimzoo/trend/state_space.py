"""A trend's rows and components, which every way of fitting it shares."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, override

import numpy as np
import pandas as pd
import xarray as xr
from scipy import linalg

from claimzoo.errors import DataError, suggest
from claimzoo.inference.problem import Problem
from claimzoo.numerics.arrays import Array
from claimzoo.responses import Poisson, StudentT
from claimzoo.tables.cells import cell_codes, first_rows
from claimzoo.terms.component import Component
from claimzoo.trend.baselines.absurd import absurd_rows
from claimzoo.trend.noise import Noise
from claimzoo.trend.rows import TrendReader, TrendRows
from claimzoo.trend.scales import Scales
from claimzoo.trend.settings import TrendSettings


class StateSpace(Problem):
    """A trend with its rows read and its components laid out."""

    model: TrendSettings[Any]

    def __init__(self, model: TrendSettings[Any], data: pd.DataFrame) -> None:
        self.model, self.reader = model, TrendReader(model, data)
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

    def set_aside(self, method: str, penalty: float | None) -> Array:
        """Return the absurd rows that a penalised fit leaves out.

        It keeps them all if there is no other series to spoil, and at a penalty of zero or
        infinity, which stand for the chain ladder and the Cape Cod.
        """
        is_pooled = method in ("elastic_net", "factor") and len(self.reader.tiers[-1]) > 1
        return self.absurd & (is_pooled and penalty not in (0, np.inf))

    @cached_property
    def cells(self) -> TrendRows:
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
        scalars = [response.dispersion_name, *(f"{each.name}_scale" for each in components)]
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

    def _is_own(self, component: Component) -> bool:
        return component.is_timed and component.tier == len(self.reader.tiers) - 1 > 0


def _plain_name(name: str) -> str:
    """Return a column's name as part of a variable's, in which netCDF allows no slash."""
    return name.replace("/", "_")


def components_of(model: TrendSettings[Any], reader: TrendReader) -> list[Component]:
    """Return the model's components, on the reader's segments and periods."""
    labels = reader.labels(reader.periods)
    periods = list(labels if labels.dtype.kind == "i" else labels.astype(str))
    walk_start, found = 0 if model.reversion else 1, []

    def add(name: str, kind: str, tier: int = 0, first: int | None = None, **more: Any) -> None:
        axes: list[tuple[str, Sequence[Any]] | None] = [None, None, None]
        if tier:
            axes[0] = segment_axis(reader, tier)
        if first is not None:
            axes[1] = "step_period" if first else "period", periods[first:]
        if kind == "season":
            axes[1] = "season_number", range(1, (model.seasons or 0) + 1)
        if kind in ("axis_step", "surface_step"):
            axes[2] = "second_axis", [str(level) for level in reader.axis[1:]]
        one, two, three = (len(axis[1]) if axis else 1 for axis in axes)
        coords, shape = dict(filter(None, axes)), (one, two, three)
        found.append(Component(_plain_name(name), kind, tier, shape, coords, first or 0, **more))

    for depth, tier in enumerate(reader.tiers):
        prefix, is_shared = f"{tier.name}_" * (depth > 0), model.shared_walk and depth == 0
        if depth:
            add(f"{prefix}level", "level", depth)
        if is_shared or tier.name in model.tiers_with("walk"):
            add(f"{prefix}step", "step", depth, walk_start, is_loaded=is_shared)
        if tier.name in model.tiers_with("slope_walk"):
            add(f"{prefix}slope_step", "slope_step", depth, 1)
        if tier.name in model.tiers_with("shocks"):
            add(f"{prefix}shock", "shock", depth, 0)
    if model.seasons:
        add("season", "season")
    for name in model.varying:
        if name not in (slopes := reader.design.slopes):
            raise ValueError(
                f"varying= takes numeric terms of the formula, and {name!r} is not one. "
                + suggest(name, slopes)
            )
        add(f"{name}_coef_step", "coef_step", 0, walk_start, column=1 + slopes.index(name))
    if model.second_axis is not None:
        add("axis_step", "axis_step")
        add("surface_step", "surface_step", 0, 1)
    names = [each.name for each in found]
    if len(set(names)) < len(names):
        raise ValueError(f"Two components would share a name among {names}. Rename the segment.")
    return found


def segment_axis(reader: TrendReader, tier: int = -1) -> tuple[str, list[str]]:
    """Return the name and labels of a tier's dimension."""
    return f"{_plain_name(reader.tiers[tier].name)}_segment", list(reader.tiers[tier].labels)
