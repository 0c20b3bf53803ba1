"""Newton's method on the penalised log likelihood."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from claimzoo.credibility.portfolio import Portfolio
from claimzoo.numerics.arrays import Array
from claimzoo.responses.m_step import solve_balanced


class Curvature:
    """The penalised log likelihood's Fisher information, with the effects eliminated.

    Attributes
    ----------
    effects : sparse array
        The effects' own block, with their prior precision.
    cross : ndarray
        ``(effect, fixed)``: the block between them.
    fixed : ndarray
        The fixed coefficients' own block.
    """

    def __init__(self, portfolio: Portfolio, information: Array, precision: Array) -> None:
        design, terms = portfolio.design, portfolio.terms
        self.information, self.precision = information, precision
        self._membership = portfolio.membership
        self.fixed = portfolio.fixed_information(information) + np.diag(precision[:terms])
        weighted = portfolio.membership * information
        self.cross = (weighted @ portfolio.patterns) @ design
        self.effects = (
            weighted @ portfolio.membership.T + sparse.diags_array(precision[terms:])
        ).tocsr()
        self._solver = Eliminator(self.effects, portfolio.by_effect(portfolio.sizes))
        self.solve_effects = self._solver.solve
        self.offsetting = self.solve_effects(self.cross)
        self.marginal = self.fixed - self.cross.T @ self.offsetting

    @property
    def credibility(self) -> Array:
        """For each effect, the share of its precision that comes from its own rows."""
        return 1 - self.precision[len(self.fixed) :] / self.effects.diagonal()

    @property
    def log_determinant(self) -> float:
        """That of the effects' block."""
        return self._solver.log_determinant

    def draw_score(self, rng: np.random.Generator) -> Array:
        """Return a normal draw whose covariance is the effects' block."""
        prior, normal = self.precision[len(self.fixed) :], rng.standard_normal
        from_data = self._membership @ (np.sqrt(self.information) * normal(len(self.information)))
        return from_data + np.sqrt(prior) * normal(len(prior))

    def solve(self, score: Array) -> Array:
        """Return the Newton step for a score in all the coefficients."""
        terms = len(self.fixed)
        fixed = solve_balanced(self.marginal, score[:terms] - self.offsetting.T @ score[terms:])
        return np.r_[fixed, self.solve_effects(score[terms:]) - self.offsetting @ fixed]


class Eliminator:
    """A sparse factorisation that takes the levels of the largest group first, for least fill."""

    def __init__(self, matrix: Any, group_size: Array) -> None:
        self._order = np.argsort(-group_size, kind="stable")
        ordered = matrix[self._order][:, self._order].tocsc()
        options = {
            "permc_spec": "NATURAL",
            "diag_pivot_thresh": 0,
            "options": {"SymmetricMode": True},
        }
        self._factors = splu(ordered, **options) if len(group_size) else None

    @property
    def log_determinant(self) -> float:
        """The logarithm of the matrix's determinant."""
        return float(np.log(self._factors.U.diagonal()).sum()) if self._factors else 0.0

    def solve(self, right: Array) -> Array:
        """Return the matrix's inverse times a vector or matrix."""
        solution = np.empty_like(right)
        if self._factors:
            solution[self._order] = self._factors.solve(right[self._order])
        return solution


def climb(
    portfolio: Portfolio,
    coef: Array,
    spread: float,
    centre: Array,
    precision: Array,
    fixed_only: bool = False,
    tolerance: float = 1e-8,
) -> Array:
    """Return the mode under normal priors; with `fixed_only`, the GLM with effects as offsets."""
    terms = portfolio.terms

    def assess(trial: Array) -> tuple[float, Array]:
        value, score, _ = portfolio.log_likelihood(trial, spread)
        pull = precision * (trial - centre)
        return value - 0.5 * pull @ (trial - centre), score - pull

    value, score = assess(coef)
    for _ in range(100):
        information = portfolio.information(coef, spread, observed=True)
        if fixed_only:
            step = np.zeros(len(coef))
            block = portfolio.fixed_information(information) + np.diag(precision[:terms])
            step[:terms] = solve_balanced(block, score[:terms])
        else:
            step = Curvature(portfolio, information, precision).solve(score)
        promised = step @ score
        for _ in range(40):
            reached, new_score = assess(coef + step)
            if reached >= value - 1e-13 * abs(value):
                coef, value, score = coef + step, reached, new_score
                break
            step = step / 2
        if promised < tolerance:
            break
    return coef


def effect_precision(portfolio: Portfolio, information: Array, deviations: Array) -> Array:
    """Return each effect's prior precision, which stays finite for a deviation of zero."""
    return portfolio.by_effect(np.maximum(deviations, 1e-6 / np.sqrt(information.sum())) ** -2.0)


def laplace_loglik(portfolio: Portfolio, coef: Array, spread: float, deviations: Array) -> float:
    """Return the log likelihood with the effects integrated out; exact for a normal response."""
    terms = portfolio.terms
    information = portfolio.information(coef, spread)
    shrinkage = effect_precision(portfolio, information, deviations)
    # An overwhelming prior holds the fixed coefficients where they are.
    precision = np.r_[1e30 * information.sum() * np.mean(portfolio.design**2, axis=0), shrinkage]
    centre = np.r_[coef[:terms], np.zeros(len(shrinkage))]
    mode = climb(portfolio, centre, spread, centre, precision)
    information = portfolio.information(mode, spread, observed=True)
    penalty = shrinkage @ mode[terms:] ** 2 - np.log(shrinkage).sum()
    penalty += Curvature(portfolio, information, precision).log_determinant
    return portfolio.log_likelihood(mode, spread)[0] - 0.5 * penalty


def standard_errors(information: Array) -> Array:
    """Return the square roots of the diagonal of an information matrix's inverse."""
    scale = np.sqrt(np.diag(information))
    balanced = information / scale / scale[:, None] + 1e-12 * np.eye(len(scale))
    return np.sqrt(np.diag(np.linalg.inv(balanced))) / scale
