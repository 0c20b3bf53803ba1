"""The mixture as a PyMC model, with the memberships summed out."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from claimzoo.numerics.arrays import Array
from claimzoo.priors.variables import add_variables, can_be_ordered

if TYPE_CHECKING:
    from claimzoo.mixture.problem import MixtureProblem


def build(problem: "MixtureProblem") -> Any:
    """Return the PyMC model. Its observed variable has a log likelihood for each claim."""
    coords = {**problem.coords, "row": problem.observed.index.to_flat_index()}
    with pm.Model(coords={dim: list(labels) for dim, labels in coords.items()}) as model:
        named = add_variables(problem.parameters, _ordered_parameter(problem)).values()
        lone_weight = [pt.ones(1)] * (problem.layout.parts == 1)
        claims = _Claims(problem)
        pm.CustomDist(
            "observed",
            pt.concatenate([*lone_weight, *map(pt.atleast_1d, named)]),
            logp=claims.logp,
            random=claims.random,
            signature="(p)->()",
            observed=problem.claims.amount,
            dims="row",
        )
    return model


class _Claims:
    """The density and random draws of the claims, given all the values as one vector."""

    def __init__(self, problem: "MixtureProblem") -> None:
        self.layout, self.claims = problem.layout, problem.claims

    def logp(self, value: Any, values: Any) -> Any:
        layout, claims, values = self.layout, self.claims, values.ravel()
        log_weight = pt.log(values[: layout.parts])
        if layout.lowest > -np.inf:
            reported = self._log_sf(np.array([layout.lowest]), values)[0]
            log_weight = log_weight[: layout.components].inc(-reported)
        is_censored = claims.is_censored
        at_mass = ~is_censored & np.isin(claims.amount, layout.masses)
        in_tail = ~is_censored & ~at_mass & (claims.amount > layout.threshold)
        logs = pt.zeros(len(is_censored))
        if (rows := np.flatnonzero(~is_censored & ~at_mass & ~in_tail)).size:
            joint = log_weight[: layout.components] + self._log_pdf(value[rows, None], values)
            logs = logs[rows].set(pt.logsumexp(joint, axis=1))
        if (rows := np.flatnonzero(at_mass)).size:
            part = layout.components + np.searchsorted(layout.masses, claims.amount[rows])
            logs = logs[rows].set(log_weight[part])
        if (rows := np.flatnonzero(in_tail)).size:
            left = self._log_sf(np.array([layout.threshold]), values)[0]
            share = pt.logsumexp(log_weight[: layout.components] + left)
            hazard = _pareto_hazard(value[rows] - layout.threshold, values)
            logs = logs[rows].set(share - pt.log(values[-2]) - (1 + values[-1]) * hazard)
        if (rows := np.flatnonzero(is_censored)).size:
            logs = logs[rows].set(self._log_reach(claims.limit[rows], log_weight, values))
        logs -= pt.logsumexp(log_weight)
        if (rows := np.flatnonzero(claims.threshold > -np.inf)).size:
            reach = self._log_reach(claims.threshold[rows], log_weight, values)
            logs = logs[rows].inc(pt.logsumexp(log_weight) - reach)
        return logs

    def random(self, values: Array, rng: np.random.Generator, size: Any = None) -> Array:
        size = size or self.claims.amount.shape
        tables = int(np.prod(size[:-1]))
        rows = np.reshape(values, (-1, np.shape(values)[-1]))
        severity = self.layout.severity(rows[np.arange(tables) * len(rows) // tables])
        return self.claims.simulate(severity, rng).reshape(size)

    def _log_pdf(self, x: Any, values: Any) -> Any:
        level, spread = values[self.layout.locations], values[self.layout.widths]
        if self.layout.family == "gamma":
            return pm.logp(pm.Gamma.dist(spread, spread / level), x)
        if self.layout.family == "lognormal":
            return pm.logp(pm.LogNormal.dist(pt.log(level), spread), x)
        return pm.logp(pm.Normal.dist(level, spread), x)

    def _log_sf(self, amounts: Array, values: Any) -> Any:
        x, level, spread = (
            amounts[:, None],
            values[self.layout.locations],
            values[self.layout.widths],
        )
        if self.layout.family == "gamma":
            return pt.log(pt.gammaincc(spread, x * spread / level))
        gap = pt.log(level / x) if self.layout.family == "lognormal" else level - x
        return pm.logcdf(pm.Normal.dist(), gap / spread)

    def _log_reach(self, edges: Array, log_weight: Any, values: Any) -> Any:
        """Return log P(X >= edge), short of the weights' total."""
        layout, (distinct, which) = self.layout, np.unique(edges, return_inverse=True)
        logs = self._log_sf(np.minimum(distinct, layout.threshold), values)
        if layout.has_tail:
            logs -= _pareto_hazard(np.maximum(distinct - layout.threshold, 0), values)[:, None]
        if layout.masses.size:
            reached = np.where(layout.masses >= distinct[:, None], 0.0, -1e300)
            logs = pt.concatenate([logs, reached], axis=1)
        return pt.logsumexp(log_weight + logs, axis=1)[which]


def _pareto_hazard(excess: Any, values: Any) -> Any:
    return pt.log1p(values[-1] * excess / values[-2]) / values[-1]


def _ordered_parameter(problem: "MixtureProblem") -> str | None:
    """Return the level, if holding it in rising order only removes mirror images."""
    size, name = problem.layout.components, problem.model.response.level_name
    for each in problem.parameters:
        if each.name == name and not can_be_ordered(each):
            return None
        if any(np.ptp(np.ravel(argument)[:size]) for argument in each.prior.arguments.values()):
            return None
    return name if size > 1 else None
