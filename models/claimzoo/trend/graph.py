"""The trend as a PyMC model, written the plain way: effects are standard normals times scales."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from claimzoo.priors.variables import add_variables
from claimzoo.trend.components import Component, segment_axis

if TYPE_CHECKING:
    from claimzoo.trend.problem import TrendProblem


def build(problem: "TrendProblem") -> Any:
    """Return the PyMC model, with each component's effects and each row's predictor named."""
    model, reader, rows = problem.model, problem.reader, problem.reader.rows
    coords = {**problem.coords, "row": problem.observed.index.to_flat_index()}
    with pm.Model(coords={dim: list(labels) for dim, labels in coords.items()}) as built:
        named = add_variables(problem.parameters)
        fixed = [
            pt.flatten(named[name]) for name in ("intercept", "coef", "drift") if name in named
        ]
        predictor = pt.dot(rows.design, pt.concatenate(fixed)) + rows.offset
        dynamics = [named.get(name, getattr(model, name)) for name in ("momentum", "reversion")]
        for each in problem.components:
            effects = pm.Deterministic(each.name, problem.effects(each, named), dims=[*each.coords])
            path = _path(each, effects.reshape(each.shape), *dynamics)
            added = path[rows.segment[:, each.tier], *each.position(rows, reader.origin)]
            if each.is_loaded:
                loading = 1 + pt.dot(problem.contrasts, named["loading_contrast"])
                added *= pm.Deterministic("loading", loading, dims=segment_axis(reader)[0])[
                    rows.series
                ]
            predictor += added * rows.design[:, each.column]
        predictor = pm.Deterministic("predictor", predictor, dims="row")
        weight = pt.as_tensor(rows.weight) * named.get("row_factor", 1.0)
        if "volatility" in named:
            weight /= named["volatility"][rows.series] ** 2
        spread = named.get(str(model.response.spread_name), 1.0)
        family = problem.noise.given_factor.pymc_distribution(predictor, spread, weight)
        values = rows.value.astype(int) if model.response.is_discrete else rows.value
        built.register_rv(family, "observed", observed=values, dims=("row",))
    return built


def _path(component: Component, effects: Any, momentum: Any, reversion: Any) -> Any:
    """Return `Component.path` of tensors over ``(segment, period, across)``."""
    if not component.is_walk:
        return effects
    segments, periods, across = np.add(component.shape, (0, component.first, component.is_across))
    path = pt.zeros((segments, periods, across))
    path = path[:, component.first :, int(component.is_across) :].set(effects)
    if component.is_timed:
        path = path.cumsum(axis=1) if component.kind == "slope_step" else path
        if component.has_momentum and momentum != 0:
            path = _faded(path, momentum, periods)
        if component.has_momentum and reversion != 0:
            path = _faded(path, 1 - reversion, periods)
        else:
            path = path.cumsum(axis=1)
    if component.is_across:
        path = path.cumsum(axis=2)
    return path - path.mean(axis=(1, 2), keepdims=True)


def _faded(steps: Any, kept: Any, periods: int) -> Any:
    """Return running sums along the periods, in which each period keeps a share of the last."""
    age = np.subtract.outer(np.arange(periods), np.arange(periods))
    return pt.matmul((age >= 0) * kept ** np.abs(age).astype(float), steps)
