"""Credibility models as PyMC models, with an observed value for each row."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform

from claimzoo.numerics.arrays import Array

if TYPE_CHECKING:
    from claimzoo.credibility.problem import CredibilityProblem


class PartlyCentred(Transform):
    """Sample each effect centred as far as its level is credible, and non-centred for the rest."""

    name = "recentred"  # PyMC allows no underscore here
    ndim_supp = 0

    def __init__(self, credibility: Array) -> None:
        self.power = 1 - credibility

    def forward(self, value: Any, *inputs: Any) -> Any:
        """Divide by a power of the deviation, which is the normal's last input."""
        return value / inputs[-1] ** self.power

    def backward(self, value: Any, *inputs: Any) -> Any:
        """Multiply by it."""
        return value * inputs[-1] ** self.power

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        """Return the logarithm of that factor."""
        return self.power * pt.log(inputs[-1])


def build(parts: Mapping[str, "CredibilityProblem"]) -> Any:
    """Return one model for all the parts, whose names and dimensions take each key as a prefix."""
    with pm.Model() as model:
        for prefix, problem in parts.items():
            coords = {**problem.coords, "row": problem.observed.index.to_flat_index()}
            model.add_coords({prefix + dim: list(labels) for dim, labels in coords.items()})
            _add(model, problem, prefix)
    return model


def _add(model: Any, problem: "CredibilityProblem", prefix: str) -> None:
    response, design, rows, named = problem.response, problem.design, problem.rows, dict[str, Any]()
    blocks = dict(
        zip(problem.coefficient_names[::-1], problem.portfolio.blocks[::-1], strict=False)
    )
    for each in sorted(problem.parameters, key=lambda each: each.scaled_by is not None):
        options: dict[str, Any] = {"dims": tuple(prefix + dim for dim in each.dims) or None}
        if each.scaled_by is None:
            named[each.name] = each.prior.to_pymc(prefix + each.name, **options)
            continue
        if block := blocks.get(each.name):
            own = slice(block.start - design.width, block.stop - design.width)
            options["transform"] = PartlyCentred(problem.sketch.curvature.credibility[own])
        deviation = named[each.scaled_by[0]] ** each.scaled_by[1]
        named[each.name] = pm.Normal(prefix + each.name, 0, deviation, **options)

    fixed = pt.zeros(len(rows.design))
    if design.intercept:
        level = named[response.level_name]
        fixed += level if problem.is_linear else pt.log(level)
    if design.slopes:
        fixed += rows.design[:, design.intercept :] @ named["coef"]
    predictor = fixed[rows.pattern] + rows.offset
    for group, levels in zip(problem.groups, rows.levels, strict=True):
        predictor += named[f"{group.name}_effect"][levels]
    family = response.pymc_distribution(
        predictor, named.get(response.spread_name or ""), rows.weight
    )
    observed = problem.observed.iloc[:, 0].to_numpy()
    model.register_rv(family, f"{prefix}observed", observed=observed, dims=(f"{prefix}row",))
