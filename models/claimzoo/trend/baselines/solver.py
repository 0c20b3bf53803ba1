"""Solve the elastic net along a path of penalties, with no standardisation by the solver.

scikit-learn solves the least-squares problems, and IRLS turns them into a GLM. glum
would do both, but it holds a dense Hessian, which thousands of segments' walks do not fit in.

Coordinate descent soon finds which coefficients are zero, but crawls among the others when a
segment's columns nearly repeat its parent's. Given the signs the problem is linear, so one sparse
solve leaps to its answer (Lee, Battle, Raina and Ng, 2007). Descent then confirms it, or goes on.
"""

import warnings
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from claimzoo.gaussian.algebra import SparseFactor
from claimzoo.gaussian.irls import Iteration, penalised_irls
from claimzoo.numerics.arrays import Array
from claimzoo.trend.noise import Noise

_DENSE_ENTRIES = 50_000
_MAX_SWEEPS, _QUICK_SWEEPS, _MAX_LEAPS = 100_000, 100, 20
# With more columns than rows, no penalty at all has many solutions. This picks the smallest.
_NO_PENALTY = 1e-11
_LONG = 1e5


class Solution(NamedTuple):
    """Intercepts, and coefficients by row, for each penalty."""

    intercept: Array
    coef: Array
    converged: bool

    def linear(self, matrix: Any) -> Array:
        """Return the linear predictor over ``(row, penalty)``."""
        return matrix @ self.coef.T + self.intercept


def as_solved(matrix: sparse.csr_array) -> Any:
    """Return a design in the form that is quickest to solve."""
    return matrix.toarray() if np.prod(matrix.shape) <= _DENSE_ENTRIES else matrix


@dataclass(frozen=True)
class Solver:
    """Minimises half the weighted mean deviance plus the elastic net's penalty.

    A Gaussian response's values are on the link's scale.
    """

    noise: Noise
    l1_ratio: float
    tolerance: float

    def deviance(self, value: Array, linear: Array) -> Array:
        """Return the unit deviance."""
        if self.noise.is_gaussian:
            return (value - linear) ** 2
        return self.noise.deviance(value, np.clip(linear, -100, 100))

    def path(
        self,
        matrix: Any,
        value: Array,
        weight: Array,
        penalties: Array,
        start: Solution | None = None,
    ) -> Solution:
        """Return the solution for each penalty, the largest first, carrying on from `start`."""
        from sklearn import config_context
        from sklearn.exceptions import ConvergenceWarning

        weight, coef = weight / weight.mean(), np.zeros((len(penalties), matrix.shape[1]))
        mean = np.mean(weight * value)
        level = mean if self.noise.is_gaussian else np.log(max(mean, 1e-12))
        intercept, settled = np.full(len(penalties), level), True
        if np.isinf(penalties).all() or not coef.size or np.ptp(value) == 0:
            return Solution(intercept, coef, settled)
        if start is not None:
            intercept[0], coef[0] = start.intercept[-1], start.coef[-1]
        if sparse.issparse(matrix):
            matrix = sparse.csc_array(matrix)
        problem = matrix, value, weight
        with (
            warnings.catch_warnings(record=True) as caught,
            config_context(skip_parameter_validation=True, assume_finite=True),
        ):
            warnings.simplefilter("always", ConvergenceWarning)
            if self.noise.is_gaussian:
                intercept, coef = self._least_squares(*problem, penalties, coef[0])
            for at, penalty in enumerate(() if self.noise.is_gaussian else penalties):
                last = np.r_[intercept[max(at - 1, 0)], coef[max(at - 1, 0)]]
                found, is_done = self._glm(*problem, penalty, last)
                intercept[at], coef[at] = found[0], found[1:]
                settled &= is_done
        # A failure to converge becomes the fit's verdict; any other warning is passed on.
        others = [each for each in caught if not issubclass(each.category, ConvergenceWarning)]
        for each in others:
            warnings.warn(each.message, stacklevel=2)
        return Solution(intercept, coef, settled and len(others) == len(caught))

    def _glm(
        self, matrix: Any, value: Array, weight: Array, penalty: float, start: Array
    ) -> tuple[Array, bool]:
        def assess(both: Array) -> tuple[float, Array]:
            linear, coef = matrix @ both[1:] + both[0], both[1:]
            size = self.l1_ratio * np.abs(coef).sum() + (1 - self.l1_ratio) * (coef @ coef) / 2
            loss = weight @ self.deviance(value, linear) / (2 * len(value))
            return -loss - penalty * size, linear

        def solve(both: Array, linear: Array) -> Array:
            working, curvature = self.noise.expansion(value, linear)
            mean = (curvature := curvature * weight).mean()
            level, coef = self._least_squares(
                matrix, working, curvature / mean, np.array([penalty / mean]), both[1:]
            )
            return np.concatenate([level, coef[0]]) - both

        def is_settled(last: Iteration[Array]) -> bool:
            return last.gain <= self.tolerance * max(-last.objective, 1e-6)

        return penalised_irls(assess, solve, start, is_settled)

    def _least_squares(
        self, matrix: Any, value: Array, weight: Array, penalties: Array, start: Array
    ) -> tuple[Array, Array]:
        """Return intercepts and coefficients, under weights of mean one."""
        from sklearn.linear_model import Ridge

        rows, is_dense, root = len(value), isinstance(matrix, np.ndarray), np.sqrt(weight)
        centre, mean = weight @ matrix / rows, weight @ value / rows
        if self.l1_ratio == 0 or not penalties.any():
            settings = {"solver": "svd" if is_dense else "lsqr", "tol": 1e-12}
            ridges = (Ridge(rows * max(each, _NO_PENALTY), **settings) for each in penalties)
            coef = np.array([ridge.fit(matrix, value, weight).coef_ for ridge in ridges])
            return mean - coef @ centre, coef
        if is_dense:
            weighted = np.asfortranarray((matrix - centre) * root[:, None])
        else:
            # scikit-learn's own sparse intercept visits every row for every column. A very long
            # column of ones costs nothing, and all but escapes the penalty.
            weighted = sparse.hstack([matrix, sparse.csc_array(np.full((rows, 1), _LONG))], "csc")
            weighted.data = weighted.data * root[weighted.indices]
            weighted.indices, weighted.indptr = sparse.safely_cast_index_arrays(weighted)
            start = np.r_[start, -(start @ centre) / _LONG]
        coef = self._descend(weighted, (value - mean) * root, penalties, start)[:, : len(centre)]
        return mean - coef @ centre, coef

    def _descend(self, matrix: Any, value: Array, penalties: Array, start: Array) -> Array:
        from sklearn.exceptions import ConvergenceWarning
        from sklearn.linear_model import enet_path

        options = {"l1_ratio": self.l1_ratio, "tol": self.tolerance, "return_n_iter": True}
        path = partial(enet_path, matrix, value, precompute=False, check_input=False, **options)
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            _, coef, _, sweeps = path(
                alphas=penalties, coef_init=start.copy(), max_iter=_QUICK_SWEEPS
            )
        for at in np.flatnonzero(np.array(sweeps) >= _QUICK_SWEEPS):
            for most in [_QUICK_SWEEPS] * _MAX_LEAPS + [_MAX_SWEEPS]:
                leap = self._given_signs(matrix, value, penalties[at], coef[:, at].copy())
                action: Any = "always" if most == _MAX_SWEEPS else "ignore"
                with warnings.catch_warnings(action=action, category=ConvergenceWarning):
                    _, found, _, (used,) = path(
                        alphas=penalties[[at]], coef_init=leap, max_iter=most
                    )
                coef[:, at] = found[:, 0]
                if used < most:
                    break
        return coef.T

    def _given_signs(self, matrix: Any, value: Array, penalty: float, coef: Array) -> Array:
        """Move toward the solution with these signs, and zero each that would change on the way."""
        lasso, ridge = len(value) * penalty * np.array([self.l1_ratio, 1 - self.l1_ratio])
        columns = sparse.csc_array(matrix[:, (active := np.flatnonzero(coef))])
        gram, score = (columns.T @ columns).tocsr(), value @ columns
        gram += sparse.diags_array(ridge + 1e-12 * gram.diagonal())
        for _ in range(_MAX_LEAPS):
            own = coef[active]
            step = (
                SparseFactor(gram, -np.diff(gram.indptr)).solve(score - lasso * np.sign(own)) - own
            )
            trials = own + 0.5 ** np.arange(12)[:, None] * step
            trials = np.vstack([trials * (trials * own > 0), own])
            losses = (trials * (trials @ gram / 2 - score) + lasso * np.abs(trials)).sum(axis=1)
            coef[active] = best = trials[losses.argmin()]
            if (kept := best != 0).all():
                break
            active, gram, score = active[kept], gram[kept][:, kept], score[kept]
        return coef
