"""The mixture in PyMC: Teodorescu (2009), with point masses, a Pareto tail and policy terms.

A loss comes from component k with probability weight[k], and is then lognormal, gamma or normal.
NUTS cannot sample that choice, so it is summed out:

    f(x)      = sum_k weight[k] f_k(x)
    P(X >= x) = sum_k weight[k] S_k(min(x, u)) G(max(x - u, 0)) + the point masses from x up

G is the generalised Pareto's survival function, above any threshold u. A claim contributes its
density, its point mass, or P(X >= limit) if it is censored, over P(X >= its truncation point).
`regression.pymc_likelihood` gives each claim its own scale and weights.
"""

from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from claimzoo.mixture.problem import MixtureProblem
from claimzoo.mixture.regression import pymc_likelihood as regression
from claimzoo.mixture.rows import ClaimSample
from claimzoo.numerics.arrays import Array
from claimzoo.priors.variables import add_variables, can_be_ordered


def build(problem: MixtureProblem) -> Any:
    """Return the PyMC model. Its observed variable has a log likelihood for each claim."""
    coords = {**problem.coords, "row": problem.observed.index.to_flat_index()}
    with pm.Model(coords={dim: list(labels) for dim, labels in coords.items()}) as model:
        top_level = [each for each in problem.parameters if not each.scaled_by]
        named = add_variables(top_level, _ordered_parameter(problem))
        regression.add_effects(
            problem.sample, [p for p in problem.parameters if p.scaled_by], named
        )
        variables = [named[each.name] for each in problem.parameters]
        is_plain = problem.layout.covariates is None
        pm.CustomDist(
            "observed",
            pt.concatenate([pt.ones(problem.layout.first_free), *map(pt.flatten, variables)]),
            logp=partial(log_likelihood if is_plain else regression.log_likelihood, problem.sample),
            random=partial(_random_tables, problem.sample),
            signature="(p)->()",
            observed=problem.claims.amount,
            dims="row",
        )
    return model


def log_likelihood(sample: ClaimSample, amount: Any, values: Any) -> Any:
    """Return each claim's log likelihood."""
    layout, claims, loss = sample.layout, sample.claims, GroundUpLoss(sample, values.ravel())
    at_mass = ~claims.is_censored & np.isin(claims.amount, layout.masses)
    has_density, in_tail = ~claims.is_censored & ~at_mass, claims.amount > layout.threshold
    logs = pt.zeros(len(at_mass))
    if (rows := np.flatnonzero(has_density & ~in_tail)).size:
        logs = logs[rows].set(loss.log_pdf(amount[rows]))
    if (rows := np.flatnonzero(has_density & in_tail)).size:
        logs = logs[rows].set(loss.log_tail_pdf(amount[rows]))
    if (rows := np.flatnonzero(at_mass)).size:
        logs = logs[rows].set(loss.log_mass[np.searchsorted(layout.masses, claims.amount[rows])])
    if (rows := np.flatnonzero(claims.is_censored)).size:
        logs = logs[rows].set(loss.log_survival_to(claims.limit[rows]))
    if (rows := np.flatnonzero(claims.threshold > -np.inf)).size:
        logs = logs[rows].inc(-loss.log_survival_to(claims.threshold[rows]))
    return logs


class GroundUpLoss:
    """The distribution of X, given the parameters as `Layout` orders them."""

    def __init__(self, sample: ClaimSample, values: Any) -> None:
        self.layout = layout = sample.layout
        self.response, size = sample.model.response, layout.components
        self.location, self.dispersion = values[layout.locations], values[layout.widths]
        self.tail_scale, self.tail_shape = values[-2], values[-1]
        logs = pt.log(values[: layout.parts])
        if layout.is_truncated:  # the sampled weights are then those among the reported claims
            logs = logs[:size].inc(-self._log_sf(np.array([layout.lowest]))[0])
        logs -= pt.logsumexp(logs)
        self.log_weight, self.log_mass = logs[:size], logs[size:]

    def log_pdf(self, x: Any) -> Any:
        """Return log f(x), up to the tail's threshold."""
        predictor = pt.log(self.location) if self.response.is_positive else self.location
        components = self.response.pymc_distribution(predictor, self.dispersion, 1.0)
        return pt.logsumexp(self.log_weight + pm.logp(components, x[:, None]), axis=1)

    def log_tail_pdf(self, x: Any) -> Any:
        """Return log f(x), above the tail's threshold."""
        share = pt.logsumexp(self.log_weight + self._log_sf(np.array([self.layout.threshold])))
        log_sf = self._pareto_log_sf(x - self.layout.threshold)
        return share - pt.log(self.tail_scale) + (1 + self.tail_shape) * log_sf

    def log_survival_to(self, x: Array) -> Any:
        """Return log P(X >= x)."""
        layout, (x, which) = self.layout, np.unique(x, return_inverse=True)
        logs = self.log_weight + self._log_sf(np.minimum(x, layout.threshold))
        if layout.has_tail:
            logs += self._pareto_log_sf(np.maximum(x - layout.threshold, 0))[:, None]
        if layout.masses.size:
            masses = self.log_mass + np.where(layout.masses >= x[:, None], 0.0, -1e300)
            logs = pt.concatenate([logs, masses], axis=1)
        return pt.logsumexp(logs, axis=1)[which]

    def _log_sf(self, amounts: Array) -> Any:
        family, x = self.layout.family, amounts[:, None]
        return regression.component_log_sf(family, x, self.location, self.dispersion)

    def _pareto_log_sf(self, excess: Any) -> Any:
        return -pt.log1p(self.tail_shape * excess / self.tail_scale) / self.tail_shape


def _random_tables(
    sample: ClaimSample, values: Array, rng: np.random.Generator, size: Any = None
) -> Array:
    size = size or sample.claims.amount.shape
    tables, rows = int(np.prod(size[:-1])), np.reshape(values, (-1, np.shape(values)[-1]))
    severity = sample.layout.severity(rows[np.arange(tables) * len(rows) // tables])
    return sample.claims.simulate(severity, rng).reshape(size)


def _ordered_parameter(problem: MixtureProblem) -> str | None:
    """Return the location to hold in rising order, if every other order is only a mirror image."""
    size, location = problem.layout.components, problem.parameters[1 - problem.layout.first_free]
    own = [each for each in problem.parameters if {"component", "part"} & set(each.dims)]
    arguments = (value for each in own for value in each.prior.arguments.values())
    is_exchangeable = size > 1 and not any(np.ptp(np.ravel(value)[:size]) for value in arguments)
    return location.name if is_exchangeable and can_be_ordered(location) else None
