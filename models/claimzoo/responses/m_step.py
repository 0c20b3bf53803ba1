"""EM's maximisation step: a weighted GLM in each state, for any family.

Given each state's share of each case, EM's objective is a weighted GLM's log likelihood.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from claimzoo.gaussian.algebra import solve_balanced
from claimzoo.gaussian.irls import penalised_irls
from claimzoo.numerics.arrays import Array, floats, integers
from claimzoo.responses.base import Observations, Response
from claimzoo.responses.kernel import Cases
from claimzoo.responses.newton import Constraints, improve

_LEAST_LOG_LEVEL = -600.0
# A dispersion this small is a Poisson for any count that a portfolio can have.
_DISPERSION_RANGE = (1e-10, 1e6)


class Regression(NamedTuple):
    """One response's coefficients ``(..., state, term)`` and dispersions ``(..., state)``."""

    coef: Array
    dispersion: Array


@dataclass(frozen=True)
class Maximiser:
    """Improves one response's parameters, given each state's share of each case.

    Attributes
    ----------
    response, cases
        What is fitted.
    slots : ndarray
        For each state and term, which free coefficient it is. States share by repeating a number.
    shared_dispersion : bool
        Whether all states have one dispersion.
    dispersion_range : tuple of float
        The dispersion's limits. They keep a state from shrinking onto a few values.
    moment : bool
        Whether the dispersion is Pearson's moment estimate and not the likelihood's maximum.
    """

    response: Response
    cases: Cases
    slots: Array
    shared_dispersion: bool = False
    dispersion_range: tuple[float, float] = _DISPERSION_RANGE
    moment: bool = False

    def step(self, current: Regression, shares: Array) -> tuple[Regression, float]:
        """Return better parameters, unless `moment` is set, and their expected log likelihood."""
        # A sliver of every case keeps an empty state's equations solvable.
        shares = floats(shares + 1e-200)
        point = np.empty((len(shares), current.coef.shape[1] + 1))
        point[:, :-1], point[:, -1] = current.coef, np.log(current.dispersion)
        if is_estimated := self.response.dispersion_name is not None and not self.moment:
            point[:, -1] = point[:, -1].clip(*self._constraints[3:5])
        objective = improve(self.cases, self._constraints, shares, point)
        coef = floats(point[:, :-1])
        dispersion = np.exp(point[:, -1]) if is_estimated else current.dispersion
        if self.moment:
            with np.errstate(all="ignore"):
                dispersion = self._moment_shape(coef, shares)
        return Regression(coef, dispersion), objective

    def with_variance_floor(self, pooled_dispersion: float, floor: float) -> Self:
        """Keep every state's variance above a fraction of the one-state fit's."""
        if self.response.is_discrete:
            return self
        limits = pooled_dispersion * np.array([floor, 1e12]) ** (1 / self.response.dispersion_power)
        return replace(self, dispersion_range=(limits.min(), limits.max()))

    def at_floor(self, dispersion: Array) -> Array:
        """Return which states' variances rest on the floor."""
        floor = self.dispersion_range[int(self.response.dispersion_power < 0)]
        return np.isclose(dispersion, floor, rtol=1e-3, atol=0) & (not self.response.is_discrete)

    def underflows(self, coef: Array) -> Array:
        """Return the states whose level nears the smallest number, as claim-free rows can ask."""
        return coef[:, 0] < self._constraints.least_intercept

    def linear(self, coef: Array) -> Array:
        """Return the ``(state, case)`` linear predictors."""
        linear, risk_class = coef @ self.cases.design, self.cases.risk_class
        return linear.take(risk_class, axis=1) if risk_class.size else linear

    @cached_property
    def _constraints(self) -> Constraints:
        is_estimated = self.response.dispersion_name is not None and not self.moment
        least, most = np.log(self.dispersion_range) if is_estimated else (np.nan, np.nan)
        has_rate = self.response.is_discrete and (self.cases.design[0] == 1).all()
        tied = integers(self.slots.ravel()), int(self.slots.max() + 1), bool(self.shared_dispersion)
        return Constraints(
            *tied, float(least), float(most), _LEAST_LOG_LEVEL if has_rate else -np.inf
        )

    def _moment_shape(self, coef: Array, shares: Array) -> Array:
        """Return one over Pearson's estimate of the gamma dispersion."""
        cases = self.cases
        predictor = self.response.predictor(self.linear(coef), cases.offset)
        pearson = (shares * cases.weight * np.expm1(cases.value - predictor) ** 2).sum(axis=1)
        freedom = _pool(shares.sum(axis=1), self.shared_dispersion) - coef.shape[1]
        shape = np.maximum(freedom, 1.0) / _pool(pearson, self.shared_dispersion)
        return shape.clip(*self.dispersion_range)


def fit_one_state(
    response: Response, observed: Observations, repeats: Array
) -> tuple[Regression, float]:
    """Return the ordinary GLM of rows that each count `repeats` times, and its log likelihood."""
    cases, width = response.cases(observed), observed.design.shape[1]
    if response.link_name == "identity":
        level = np.average(observed.value - observed.offset, weights=repeats)
        variance = np.average((observed.value - observed.offset - level) ** 2, weights=repeats)
        dispersion = np.sqrt(variance) or abs(level) or 1.0
    else:
        level = ((observed.value @ repeats) or 0.5) / (np.exp(observed.offset) @ repeats)
        dispersion = 1.0
    design, weighted = observed.design, observed.design.T * repeats
    coef = solve_balanced(weighted @ design, weighted.sum(axis=1) * response.to_predictor(level))
    maximiser = Maximiser(response, cases, np.arange(width)[None])
    maximiser = maximiser.with_variance_floor(dispersion, 1e-12)
    fitted = Regression(floats(coef[None]), floats([dispersion]))
    shares, objective = floats(repeats[None]), -np.inf
    for _ in range(50):
        previous, (fitted, objective) = objective, maximiser.step(fitted, shares)
        if objective - previous < 1e-11 * repeats.sum():
            break
    return fitted, objective


def penalised_counts(
    observed: Observations, repeats: Array, dispersion: float, sds: Array
) -> Array:
    """Return a count GLM's mode under normal priors around the overall rate, which is finite.

    A table without a claim is given the rate of one claim.
    """
    design, claims, offset = observed.design, observed.value, observed.offset
    level = np.log(max(claims @ repeats, 1.0) / (np.exp(offset) @ repeats))
    weighted = design.T * repeats
    centre = solve_balanced(weighted @ design, weighted.sum(axis=1) * level)

    def assess(coef: Array) -> tuple[float, Array]:
        mean = np.exp(linear := design @ coef + offset)
        cost = (claims + 1 / dispersion) * np.log1p(dispersion * mean) if dispersion else mean
        return repeats @ (claims * linear - cost) - (((coef - centre) / sds) ** 2).sum() / 2, mean

    def solve(coef: Array, mean: Array) -> Array:
        scaled = weighted / (1 + dispersion * mean)
        information = (scaled * mean) @ design + np.diag(sds**-2.0)
        return solve_balanced(information, scaled @ (claims - mean) - (coef - centre) / sds**2)

    if not claims.any():
        return centre
    with np.errstate(over="ignore", invalid="ignore"):
        mode = penalised_irls(assess, solve, centre, lambda it: abs(design @ it.step).max() < 1e-8)
    return mode[0]


def _pool(by_state: Array, shared: bool) -> Array:
    return np.full_like(by_state, by_state.sum()) if shared else by_state
