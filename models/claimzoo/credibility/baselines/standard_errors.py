"""Standard errors of a point fit, from its Fisher information.

As in lme4, the variances count as known in the errors of the coefficients. An effect's error is
that of Henderson's equations, which allows for the fixed coefficients being estimated.
"""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse, special

from claimzoo.credibility.mixed_model import MixedModel
from claimzoo.gaussian.laplace import Curvature, effect_precision
from claimzoo.inference.intervals import parameter_table, tails
from claimzoo.numerics.arrays import Array, chunks
from claimzoo.responses.estimable import NullSpace
from claimzoo.responses.reader import Rows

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
    coef, dispersion, sds
        The estimates.
    """

    def __init__(self, problem: MixedModel, coef: Array, dispersion: float, sds: Array) -> None:
        self.problem, self.coef, self.dispersion, self.sds = problem, coef, dispersion, sds
        self.information = problem.portfolio.information(coef, dispersion)
        if not problem.portfolio.is_independent.all():
            return  # only a posterior has linked effects, and it asks only for the leverage
        shrinkage = effect_precision(problem.portfolio, self.information, sds)
        precision, width = np.r_[1e-8 / problem.units**2, shrinkage], problem.design.width
        curvature = Curvature(problem.portfolio, self.information, precision)
        self.loadings, self.own = curvature.covariance()
        given_fixed = self.own + (self.loadings[:, width:] ** 2).sum(axis=1)
        self._credibility = 1 - shrinkage * given_fixed[width:]

    def of_rows(self, rows: Rows) -> Array:
        """Return the variance of each row's predictor, without that of any new level's effect."""
        return np.where(self._free.moves(rows.design)[rows.pattern], np.nan, self._variances(rows))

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
        if not cells.is_independent.all():
            return np.minimum(self.information * self.problem.approximation.variance, 1.0)
        return np.minimum(self.information * self._variances(cells.risks), 1.0)

    @cached_property
    def of_log_sds(self) -> Array:
        """The variance of the logarithm of each term's sd; NaN at the boundary."""
        portfolio = self.problem.portfolio
        group = portfolio.by_effect(np.arange(len(self.sds)))
        by_level = np.bincount(group, self._credibility**2, len(self.sds))
        # One level's worth goes to the overall mean.
        information = 2 * by_level * (1 - 1 / portfolio.sizes)
        return 1 / np.where(information > 4 * _BOUNDARY**2, information, np.nan)

    @cached_property
    def of_log_dispersion(self) -> float:
        """The variance of the logarithm of the dispersion; NaN at the boundary."""
        portfolio, credibility = self.problem.portfolio, self._credibility
        nudged = self.dispersion * np.exp([-1e-3, 1e-3])
        below, above = (portfolio.log_likelihood(self.coef, each)[2] * each for each in nudged)
        information, rows = (below - above) / 2e-3, portfolio.rows.sum()
        if portfolio.dispersion_power:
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
        if response.dispersion_name:
            logged[response.dispersion_name] = self.of_log_dispersion
        if problem.excess is not None:
            logged["loading"] = problem.excess.log_variance
        groups = zip(problem.terms, problem.portfolio.blocks, self.of_log_sds, strict=True)
        for group, block, variance in groups:
            logged[f"{group.name}_sd"] = variance
            logged[f"{group.name}_variance"] = logged[f"{group.name}_between"] = 4 * variance
            plain[f"{group.name}_effect"] = each[block] + 0 * variance
        table, sizes = parameter_table(posterior, interval), [v.size for v in posterior.values()]
        found = [(plain | logged).get(str(name), np.nan) for name in posterior]
        variances = np.concatenate(list(map(np.broadcast_to, found, sizes)))
        mean = table["mean"].to_numpy()
        is_logged = np.repeat([name in logged for name in posterior], sizes)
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

    def _variances(self, rows: Rows) -> Array:
        portfolio, variances = self.problem.portfolio, np.zeros(len(rows))
        for some in chunks(len(rows), self.loadings.shape[1], 400_000):
            patterns, which = np.unique(rows.pattern[some], return_inverse=True)
            moves = (rows.design[patterns] @ self.loadings[: portfolio.width])[which]
            for term, block in enumerate(portfolio.blocks):
                is_known = rows.levels[term, some] < portfolio.sizes[term]
                at = block.start + rows.levels[term, some] * is_known
                multiplier = rows.multipliers[term, some] * is_known
                moves += self.loadings[at] * multiplier[:, None]
                variances[some] += self.own[at] * multiplier**2
            variances[some] += np.einsum("ij,ij->i", moves, moves)
        return variances
