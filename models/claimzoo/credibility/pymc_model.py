"""Høiback's hierarchical credibility model in PyMC: a generalised linear mixed model.

    link(mean of row i) = level + covariates_i @ coef + the effects of row i + offset_i
    a group's effects   ~ Normal(0, that group's sd)
    a walk's steps      ~ Normal(0, that walk's sd), and likewise a curve's bends
    observed_i          ~ the response's family

A thin level's effect is shrunk toward zero, and a large one's follows its own experience. For a
normal response that is exactly Bühlmann and Straub's credibility.

With a cap, the observed amounts are the capped ones, and a premium is their mean times `loading`.
"""

from collections.abc import Mapping
from typing import Any

import pymc as pm
import pytensor.tensor as pt

from claimzoo.credibility.cells.capping import capped
from claimzoo.credibility.mixed_model import MixedModel


def build(parts: Mapping[str, MixedModel]) -> Any:
    """Return one model for all the parts, whose names and dimensions take each key as a prefix."""
    with pm.Model() as model:
        for prefix, problem in parts.items():
            coords = {**problem.coords, "row": problem.observed.index.to_flat_index()}
            model.add_coords({prefix + dim: list(labels) for dim, labels in coords.items()})
            _add_part(model, problem, prefix)
    return model


def _add_part(model: Any, problem: MixedModel, prefix: str) -> None:
    response, rows, named = problem.response, problem.rows, dict[str, Any]()
    dims = {each.name: tuple(prefix + dim for dim in each.dims) for each in problem.parameters}
    for each in sorted(problem.parameters, key=lambda each: each.scaled_by is not None):
        name, own = prefix + each.name, dims[each.name]
        if each.scaled_by is None:
            named[each.name] = each.prior.to_pymc(name, dims=own or None)
        elif each.name == "coef":  # the thesis's preset learns the slopes' variance too
            named["coef"] = pm.Normal(name, 0, named["coef_variance"] ** 0.5, dims=own)

    fixed = pt.zeros(len(rows.design))
    if problem.design.intercept:
        level = named[response.level_name]
        fixed += level if problem.is_linear else pt.log(level)
    for slopes in problem.reader.fixed_terms:
        fixed += slopes.to_pymc(named["coef"])
    predictor = fixed[rows.pattern] + rows.offset

    for at, term in enumerate(problem.terms):
        (scale, power), name = problem.effect_scales[at], f"{term.name}_effect"
        sd = named[scale] ** power
        effects = term.to_pymc(prefix + name, sd, dims[name], *problem.credibility_of(at))
        for entry in (rows.terms == at).nonzero()[0]:
            predictor += effects[rows.levels[entry]] * rows.multipliers[entry]

    dispersion = named.get(response.dispersion_name or "")
    family = response.pymc_distribution(predictor, dispersion, rows.weight)
    observed = capped(response, problem.observed.iloc[:, 0].to_numpy(), rows.weight)
    if (excess := problem.excess) is not None:  # the large claims are already in this distribution
        ratio = pm.Gamma(f"{prefix}excess_ratio", excess.shape, excess.shape / (excess.loading - 1))
        pm.Deterministic(f"{prefix}loading", 1 + ratio)
    model.register_rv(family, f"{prefix}observed", observed=observed, dims=(f"{prefix}row",))
