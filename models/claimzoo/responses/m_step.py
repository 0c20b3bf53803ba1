"""EM's maximisation step: a weighted GLM in each state, for any family.

Given each state's share of each case, EM's objective is a weighted GLM's log likelihood. Any rise
in it raises the model's likelihood too, so a few Newton steps do, each halved until it gains.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from claimzoo.gaussian.algebra import solve_balanced
from claimzoo.gaussian.irls import penalised_irls
from claimzoo.numerics.arrays import Array, floats
from claimzoo.responses.base import Observations, Response
from claimzoo.responses.kernel import Cases, expected_log_density

_NEWTON_STEPS = 12
_HALVINGS = 25
_NUDGE = 1e-4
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

    def step(self, current: Regression, shares: Array) -> Regression:
        """Return parameters whose expected log likelihood is no lower, unless `moment` is set."""
        # A sliver of every case keeps an empty state's equations solvable.
        shares = floats(shares + 1e-200)
        with np.errstate(all="ignore"):
            coef = self._improve_coef(current, shares)
            if self.response.dispersion_name is None:
                return Regression(coef, current.dispersion)
            if self.moment:
                return Regression(coef, self._moment_shape(coef, shares))
            return Regression(coef, self._improve_dispersion(coef, current.dispersion, shares))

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
        is_low = (coef[:, 0] < _LEAST_LOG_LEVEL) & self.response.is_discrete
        return is_low & (is_low.any() and (self.cases.design[0] == 1).all())

    def linear(self, coef: Array) -> Array:
        """Return the ``(state, case)`` linear predictors."""
        linear, risk_class = coef @ self.cases.design, self.cases.risk_class
        return linear.take(risk_class, axis=1) if risk_class.size else linear

    def _improve_coef(self, current: Regression, shares: Array) -> Array:
        coef, dispersion = current
        design, free = self.cases.design, self.slots.max() + 1
        shared = free < self.slots.size

        def assess(trial: Array) -> tuple[Array, Array]:
            objective, score, _ = expected_log_density(self.cases, trial, dispersion, shares)
            objective[self.underflows(trial) & (trial[:, 0] < current.coef[:, 0])] = -np.inf
            return _pool(objective, shared), score

        objective, score = assess(coef)
        for _ in range(_NEWTON_STEPS):
            linear = self.linear(coef)
            information = self.response.information(linear, dispersion[:, None], self.cases)
            hessian = np.zeros((free, free))
            for slots, weight in zip(self.slots, shares * information, strict=True):
                if self.cases.risk_class.size:
                    weight = np.bincount(self.cases.risk_class, weight)
                hessian[slots[:, None], slots] += (design * weight) @ design.T
            gradient = np.bincount(self.slots.ravel(), score.ravel(), free)
            step = solve_balanced(hessian, gradient)[self.slots]
            promised = _pool((step * score).sum(axis=1), shared)
            coef, objective, score = _ascend(assess, coef, step, objective, promised)
            # Near the top Newton's error is its step squared, which the next iteration removes.
            if (promised <= 1e-3 * _pool(shares.sum(axis=1), shared)).all():
                break
        return coef

    def _improve_dispersion(self, coef: Array, dispersion: Array, shares: Array) -> Array:
        def assess(logs: Array) -> tuple[Array, Array]:
            trial, shared = np.exp(logs), self.shared_dispersion
            objective, _, score = expected_log_density(self.cases, coef, trial, shares)
            return _pool(objective, shared), _pool(score * trial, shared)

        limits = np.log(self.dispersion_range)
        logs = np.log(dispersion).clip(*limits)
        objective, score = assess(logs)
        for _ in range(_NEWTON_STEPS):
            curvature = (score - assess(logs + _NUDGE)[1]) / _NUDGE
            step = np.where(curvature > 0, score / curvature, np.sign(score))
            step = (logs + np.nan_to_num(step).clip(-2, 2)).clip(*limits) - logs
            logs, objective, score = _ascend(assess, logs, step, objective, step * score)
            if np.abs(step).max() < 0.05:
                break
        return np.exp(logs)

    def _moment_shape(self, coef: Array, shares: Array) -> Array:
        """Return one over Pearson's estimate of the gamma dispersion."""
        cases = self.cases
        predictor = self.response.predictor(self.linear(coef), cases.offset)
        pearson = (shares * cases.weight * np.expm1(cases.value - predictor) ** 2).sum(axis=1)
        freedom = _pool(shares.sum(axis=1), self.shared_dispersion) - coef.shape[1]
        shape = np.maximum(freedom, 1.0) / _pool(pearson, self.shared_dispersion)
        return shape.clip(*self.dispersion_range)


def fit_one_state(response: Response, observed: Observations, repeats: Array) -> Regression:
    """Return the ordinary GLM of rows that each count `repeats` times."""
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
        fitted, previous = maximiser.step(fitted, shares), objective
        objective = expected_log_density(cases, *fitted, shares)[0][0]
        if objective - previous < 1e-11 * repeats.sum():
            break
    return fitted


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


def _ascend(
    assess: Callable[[Array], tuple[Array, Array]],
    point: Array,
    step: Array,
    objective: Array,
    promised: Array,
) -> tuple[Array, Array, Array]:
    """Take each state's step, halved until its objective does not fall."""
    # A gain below the objective's rounding error cannot be checked, and needs no check.
    noise = 1e-13 * np.abs(objective)
    fraction = np.ones(len(point))
    for halving in range(_HALVINGS + 1):
        trial = floats(point + (step.T * fraction).T)
        reached, score = assess(trial)
        fell = ~(reached >= objective - noise) & (fraction > 0)
        if not fell.any():
            break
        worth_trying = (promised * fraction > noise) & (halving < _HALVINGS - 1)
        fraction[fell] *= 0.5 * worth_trying[fell]
    return trial, reached, score
