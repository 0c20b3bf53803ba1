"""The trend's parameters and their default priors."""

from typing import Any

import numpy as np

from claimzoo.priors import Parameter, Prior
from claimzoo.trend.state_space import StateSpace, segment_axis

_STANDARD = Prior("Normal", {"mu": 0.0, "sigma": 1.0})


def _about(size: float, shape: float = 3.0) -> Prior:
    """Return a prior with this mean, from which the data can pull a scale far toward zero."""
    return Prior("Gamma", {"alpha": shape, "beta": shape / size})


def declare_scales(problem: StateSpace) -> list[Parameter]:
    """Return the parameters given which the effects are Gaussian."""
    model, scales, declared = problem.model, problem.scales, []

    def add(name: str, meaning: str, prior: Prior, coords: Any = ()) -> None:
        declared.append(Parameter(name, meaning, dict(coords), prior))

    if (dispersion := model.response.dispersion_name) is not None:
        add(dispersion, "noise of a row of weight one", _dispersion_prior(problem))
    for each in problem.components:
        # A short series hardly corrects the step's prior, so a narrow one would be false certainty.
        prior = _about(scales.of(each), 1.5 if each.kind == "step" else 2.0)
        if scales.is_erratic(each):
            # A gamma's tail would let the walk follow noise, and would then drive the forecast.
            prior = Prior("HalfNormal", {"sigma": scales.of(each) * np.sqrt(np.pi / 2)})
        if scales.is_wild(each):
            # No family of noise fits such periods well, so only a bound keeps the walk off them.
            prior = Prior("Uniform", {"lower": 0.0, "upper": 2 * scales.of(each)})
        if model.preset == "korn" and each.kind == "step":
            prior = Prior("HalfCauchy", {"beta": 5 * scales.unit})
        add(f"{each.name}_scale", f"scale of a {each.meaning}", prior)
    for name, meaning in (
        ("momentum", "share of a change that repeats in the next period"),
        ("reversion", "share of a departure that fades each period"),
    ):
        if getattr(model, name) == "auto":
            add(name, meaning, Prior("Beta", {"alpha": 2.0, "beta": 4.0}))
    if model.shared_walk:
        coords = {"contrast": range(problem.contrasts.shape[1])}
        add("loading_contrast", "differences between loadings of mean one", _STANDARD, coords)
    if problem.has_volatility:
        prior = Prior("LogNormal", {"mu": 0.0, "sigma": 0.5})
        meaning = "multiplier of a series' noise and own steps"
        add("volatility", meaning, prior, [segment_axis(problem.reader)])
    if problem.noise.df is not None:
        coords = {"row": range(len(problem.observed))}
        meaning = "multiplier of a row's weight; small for an outlier"
        add("row_factor", meaning, _about(1.0, problem.noise.df / 2), coords)
    for each in filter(problem.is_heavy, problem.components):
        meaning = "multiplier of an effect's precision; small for a jump"
        add(f"{each.name}_factor", meaning, _about(1.0, scales.tail_df / 2), each.coords)
    return declared


def declare_effects(problem: StateSpace) -> list[Parameter]:
    """Return the design's coefficients, then each component's effects in units of their scale."""
    scales, design = problem.scales, problem.reader.design

    def normal(centre: float, sd: Any) -> Prior:
        return Prior("Normal", {"mu": centre, "sigma": sd * scales.unit})

    meaning = "average level on the link's scale, at average covariates"
    declared = [Parameter("intercept", meaning, {}, normal(scales.centre, 2.0))]
    if design.slopes:
        prior = normal(0.0, 1.5 / scales.covariate_units)
        declared.append(Parameter("coef", "effect of a covariate", {"term": design.slopes}, prior))
    if problem.model.drift:
        prior = normal(0.0, 4 / problem.reader.periods)
        declared.append(Parameter("drift", "steady change per period", {}, prior))
    return declared + [
        Parameter(
            f"{each.name}_standard", f"{each.meaning}, over its scale", each.coords, _STANDARD
        )
        for each in problem.components
    ]


def _dispersion_prior(problem: StateSpace) -> Prior:
    response, scales = problem.model.response, problem.scales
    if response.is_discrete:
        return Prior("LogNormal", {"mu": np.log(0.1), "sigma": 2.5})
    dispersion = scales.noise_variance() ** (1 / response.dispersion_power)
    if not problem.noise.is_gaussian:
        return Prior("LogNormal", {"mu": np.log(dispersion), "sigma": 1.25})
    if problem.model.preset == "korn":
        upper = 2 * scales.unit * np.sqrt(np.median(problem.reader.rows.weight))
        return Prior("Uniform", {"lower": 0.0, "upper": max(upper, 5 * dispersion)})
    return _about(dispersion)
