"""Korn's (2018) state space model in PyMC, with credibility over time and over segments.

    link(mean of row i) = intercept + covariates_i @ coef + drift * time_i + offset_i
                          + the paths of the row's segments, in the row's period
    a path              = the centred sum of its steps, or a level, a shock or a season
    a step              ~ Normal(0, that component's scale), or Student-t in the robust preset
    observed_i          ~ the response's family, with outliers in the robust preset

A Student-t is written as a normal whose precision has a gamma factor.
"""

from typing import Any

import pymc as pm
import pytensor.tensor as pt

from claimzoo.priors.variables import add_variables
from claimzoo.trend.state_space import StateSpace, segment_axis


def build(problem: StateSpace) -> Any:
    """Return the PyMC model, with each component's effects and each row's predictor named."""
    model, reader, rows = problem.model, problem.reader, problem.reader.rows
    coords = {**problem.coords, "row": problem.observed.index.to_flat_index()}
    with pm.Model(coords={dim: list(labels) for dim, labels in coords.items()}) as built:
        named = add_variables(problem.parameters)
        fixed = [pt.flatten(named[n]) for n in ("intercept", "coef", "drift") if n in named]
        predictor = pt.dot(rows.design, pt.concatenate(fixed)) + rows.offset

        dynamics = [named.get(name, getattr(model, name)) for name in ("momentum", "reversion")]
        for each in problem.components:
            effects = pm.Deterministic(each.name, problem.effects(each, named), dims=[*each.coords])
            path = each.to_pymc(effects.reshape(each.shape), *dynamics)
            added = path[rows.segment[:, each.tier], *rows.position(each, reader.origin)]
            if each.is_loaded:
                loading = 1 + pt.dot(problem.contrasts, named["loading_contrast"])
                loading = pm.Deterministic("loading", loading, dims=segment_axis(reader)[0])
                added *= loading[rows.series]
            predictor += added * rows.design[:, each.column]
        predictor = pm.Deterministic("predictor", predictor, dims="row")

        weight = pt.as_tensor(rows.weight) * named.get("row_factor", 1.0)
        if "volatility" in named:
            weight /= named["volatility"][rows.series] ** 2
        dispersion = named.get(str(model.response.dispersion_name), 1.0)
        family = problem.noise.given_factor.pymc_distribution(predictor, dispersion, weight)
        values = rows.value.astype(int) if model.response.is_discrete else rows.value
        built.register_rv(family, "observed", observed=values, dims=("row",))
    return built
