"""Standard errors of a point fit, from its Fisher information.

As in lme4, the variances count as known in the errors of the coefficients. An effect's error is
that of Henderson's equations, which allows for the fixed coefficients being estimated.
"""

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse, special

from claimzoo.credibility.newton import Curvature, effect_precision
from claimzoo.credibility.rows import Rows
from claimzoo.inference.intervals import parameter_table, tails
from claimzoo.numerics.arrays import Array, chunks
from claimzoo.responses.estimable import NullSpace, inverse_root

if TYPE_CHECKING:
    from claimzoo.credibility.problem import CredibilityProblem

# With more levels than this outside the largest group, the effects' errors are simulated.
_EXACT_LEVELS = 600
_SIMULATIONS = 600
# A variance below this many of its standard errors is at its boundary, where Wald's theory fails.
_BOUNDARY = 0.1


def bounds(centre: Array, variance: Array, interval: float) -> Array:
    """Return the ``(2, ...)`` ends of normal intervals; NaN where there is no positive variance."""
    error = np.sqrt(np.where(variance > 0, variance, np.nan))
    return centre + np.multiply.outer(special.ndtri(tails(interval)), error)


class Wald:
    """The covariance of all the coefficients, as ``loadings @ loadings.T + diag(own)``.

    Attributes
    ----------
    coef, spread, deviations
        The estimates.
    """

    def __init__(
        self, problem: "CredibilityProblem", coef: Array, spread: float, deviations: Array
    ) -> None:
        self.problem, self.coef, self.spread, self.deviations = problem, coef, spread, deviations
        portfolio, terms = problem.portfolio, problem.portfolio.terms
        self.information = portfolio.information(coef, spread)
        shrinkage = effect_precision(portfolio, self.information, deviations)
        precision = np.r_[1e-8 / problem.units**2, shrinkage]
        curvature = Curvature(portfolio, self.information, precision)
        root = inverse_root(curvature.marginal)
        given_fixed, own = self._effects_given_fixed(curvature)
        self.own = np.r_[np.zeros(terms), own]
        self.loadings = np.block(
            [
                [root, np.zeros((terms, given_fixed.shape[1]))],
                [-curvature.offsetting @ root, given_fixed],
            ]
        )
        self._credibility = 1 - shrinkage * (own + (given_fixed**2).sum(axis=1))

    def of_rows(self, rows: Rows) -> Array:
        """Return the variance of each row's predictor, without that of any new level's effect."""
        variances = self._of_cells(rows.design, rows.pattern, rows.levels)
        is_unknown = self._free.moves(rows.design)[rows.pattern]
        return np.where(is_unknown, np.nan, variances)

    def of_combinations(self, matrix: Any) -> Array:
        """Return the variance of each row of a sparse matrix times the coefficients."""
        variances = matrix.power(2) @ self.own
        for some in chunks(matrix.shape[0], self.loadings.shape[1]):
            variances[some] += ((matrix[some] @ self.loadings) ** 2).sum(axis=1)
        return np.where(self._free.moves(matrix[:, : self.problem.design.width]), np.nan, variances)

    @property
    def leverage(self) -> Array:
        """Each cell's share in its own fitted value."""
        cells = self.problem.portfolio
        variances = self._of_cells(cells.design, cells.pattern, cells.levels)
        return np.minimum(self.information * variances, 1.0)

    @cached_property
    def of_log_deviations(self) -> Array:
        """The variance of the logarithm of each group's deviation; NaN at the boundary."""
        portfolio = self.problem.portfolio
        group = portfolio.by_effect(np.arange(len(self.deviations)))
        by_level = np.bincount(group, self._credibility**2, len(self.deviations))
        # One level's worth goes to the overall mean.
        information = 2 * by_level * (1 - 1 / portfolio.sizes)
        return 1 / np.where(information > 4 * _BOUNDARY**2, information, np.nan)

    @cached_property
    def of_log_spread(self) -> float:
        """The variance of the logarithm of the spread; NaN at the boundary."""
        portfolio, credibility = self.problem.portfolio, self._credibility
        nudged = self.spread * np.exp([-1e-3, 1e-3])
        below, above = (portfolio.log_likelihood(self.coef, each)[2] * each for each in nudged)
        information, rows = (below - above) / 2e-3, portfolio.rows.sum()
        if portfolio.spread_power:
            # The fitted effects have taken their share from the residuals once already.
            information *= (rows - credibility @ (2 - credibility)) / (rows - credibility.sum())
        return 1 / information if information > _BOUNDARY**2 else np.nan

    def summary(self, posterior: xr.Dataset, interval: float) -> pd.DataFrame:
        """Return the estimates with ``sd``, ``lower`` and ``upper``.

        A positive parameter's interval is symmetric on the log scale.
        """
        problem, design, response = self.problem, self.problem.design, self.problem.response
        each = self.of_combinations(sparse.eye_array(len(self.coef), format="csr"))
        plain, logged = {"coef": each[design.intercept : design.width]}, dict[str, Any]()
        (plain if problem.is_linear else logged)[response.level_name] = each[0]
        if design.intercept:
            at_zero = np.r_[1.0, -design.mean, np.zeros(len(each) - design.width)]
            plain["intercept"] = self.of_combinations(sparse.csr_array(at_zero[None]))
        if response.spread_name:
            logged[response.spread_name] = self.of_log_spread
        groups = zip(problem.groups, problem.portfolio.blocks, self.of_log_deviations, strict=True)
        for group, block, variance in groups:
            logged[f"{group.name}_sd"] = variance
            logged[f"{group.name}_variance"] = logged[f"{group.name}_between"] = 4 * variance
            plain[f"{group.name}_effect"] = each[block] + 0 * variance
        table, sizes = parameter_table(posterior, interval), [v.size for v in posterior.values()]
        found = [(plain | logged).get(str(name), np.nan) for name in posterior]
        variances = np.concatenate(list(map(np.broadcast_to, found, sizes)))
        mean, is_logged = (
            table["mean"].to_numpy(),
            np.repeat([n in logged for n in posterior], sizes),
        )
        away = bounds(0 * mean, variances, interval)
        with np.errstate(over="ignore", invalid="ignore"):
            lower, upper = np.where(is_logged, mean * np.exp(away), mean + away)
        error = np.sqrt(variances) * np.where(is_logged, mean, 1.0)
        return table[["mean"]].assign(sd=error, lower=lower, upper=upper)

    @cached_property
    def _free(self) -> NullSpace:
        """The changes of the fixed coefficients that no row with a positive mean resists."""
        cells = self.problem.portfolio
        known = np.bincount(cells.pattern, minlength=len(cells.design)) > 0
        return NullSpace(cells.design, known & ~self.problem.separated)

    def _of_cells(self, design: Array, pattern: Array, levels: Array) -> Array:
        portfolio, variances = self.problem.portfolio, np.zeros(len(pattern))
        for some in chunks(len(pattern), self.loadings.shape[1], 400_000):
            patterns, which = np.unique(pattern[some], return_inverse=True)
            moves = (design[patterns] @ self.loadings[: portfolio.terms])[which]
            for block, level in zip(portfolio.blocks, levels[:, some], strict=True):
                is_known = level < block.stop - block.start
                at = block.start + level * is_known
                moves += self.loadings[at] * is_known[:, None]
                variances[some] += self.own[at] * is_known
            variances[some] += np.einsum("ij,ij->i", moves, moves)
        return variances

    def _effects_given_fixed(self, curvature: Curvature) -> tuple[Array, Array]:
        """Return the loadings and own variances of the effects, if the fixed part were known.

        Given the other groups, the levels of the largest are independent, so only the others
        need a dense matrix.
        """
        portfolio, effects = self.problem.portfolio, curvature.effects
        group = portfolio.by_effect(np.arange(len(portfolio.sizes)))
        is_largest = group == (portfolio.sizes.argmax() if len(group) else 0)
        few, many = np.flatnonzero(~is_largest), np.flatnonzero(is_largest)
        own = is_largest / effects.diagonal()
        offsetting = effects[many][:, few] * own[many][:, None]
        if len(few) <= _EXACT_LEVELS:
            root = inverse_root(
                (effects[few][:, few] - effects[few][:, many] @ offsetting).toarray()
            )
        else:
            rng = np.random.default_rng(0)
            drawn = [
                curvature.solve_effects(curvature.draw_score(rng))[few] for _ in range(_SIMULATIONS)
            ]
            root = np.transpose(drawn) / np.sqrt(_SIMULATIONS)
        loadings = np.empty((len(group), root.shape[1]))
        loadings[few], loadings[many] = root, -offsetting @ root
        return loadings, own
