"""Standard errors and intervals for a maximum-likelihood fit.

In large samples the estimator is normal, with the inverse of the observed information as its
covariance. Points of that normal, on the log and logit scales, carry its uncertainty through any
figure. The information says nothing of an estimate on a boundary, such as a probability of zero,
or of one that the data do not identify. Such estimates are held fixed, and a figure that depends
on them gets no interval (Zucchini, MacDonald and Langrock, 2016, section 3.6).
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
import xarray as xr
from scipy import stats

from claimzoo.inference.compiled import CompiledPosterior
from claimzoo.inference.problem import Problem
from claimzoo.numerics.arrays import Array, floats
from claimzoo.priors.kernel import add_prior, constrain
from claimzoo.priors.parameters import flatten, split

# A direction with less information has a standard error above 5 on the log scale.
_LEAST_INFORMATION = 0.04
_STEP = 1e-4
_TINY = 1e-100


@dataclass(frozen=True)
class Wald:
    """The normal approximation to an estimator's distribution, in the sampler's coordinates.

    Attributes
    ----------
    centre : ndarray
        The estimate.
    root : ndarray
        A row for each direction that the data determine, one standard error long.
    flat : ndarray
        A row of unit length for each other direction.
    """

    problem: Problem
    compiled: CompiledPosterior
    centre: Array
    root: Array
    flat: Array

    @classmethod
    def at(cls, problem: Problem, estimate: xr.Dataset, loglik: float) -> Self | None:
        """Return the approximation at an estimate with this log likelihood, if there is one."""
        if (compiled := problem.compile()) is None:
            return None
        values = flatten(problem.parameters, {str(k): v.to_numpy() for k, v in estimate.items()})
        with np.errstate(all="ignore"):
            centre = compiled.to_free(np.where(values == 0, _TINY, values))
        if not np.isfinite(centre).all():
            return None
        # The sampler's likelihood is not that of every estimator, as with an inverse link.
        if not np.isclose(_log_likelihood(compiled, centre)[0], loglik, rtol=1e-4, atol=1e-2):
            return None
        steps = _STEP * np.eye(len(centre))
        slopes = [
            _log_likelihood(compiled, centre - each)[1]
            - _log_likelihood(compiled, centre + each)[1]
            for each in steps
        ]
        information = (slopes + np.transpose(slopes)) / (4 * _STEP)
        if not np.isfinite(information).all():
            return None
        sizes, directions = np.linalg.eigh(information)
        is_known = sizes > _LEAST_INFORMATION
        root = directions.T[is_known] / np.sqrt(sizes[is_known, None])
        return cls(problem, compiled, centre, root, directions.T[~is_known])

    def draws(self, count: int, scale: float = 1.0) -> xr.Dataset:
        """Return evenly spread points of the normal, with its standard errors times `scale`."""
        return self._posterior(scale * _normal_points(count, len(self.root)) @ self.root)

    def flat_draws(self, scale: float = 1.0) -> xr.Dataset:
        """Return points that differ only in the directions that the data do not determine."""
        return self._posterior(scale * _normal_points(16, len(self.flat)) @ self.flat)

    def _posterior(self, moves: Array) -> xr.Dataset:
        values = self.compiled.to_values(floats(self.centre + moves))
        return self.problem.posterior(split(self.problem.parameters, values[None]))


def _log_likelihood(compiled: CompiledPosterior, free: Array) -> tuple[float, Array]:
    """Return the log posterior and its gradient, less the priors' part."""
    values, of_prior = constrain(compiled.priors, floats(free)), np.empty(len(free))
    log_prior = add_prior(compiled.priors, values, np.zeros(len(values)), of_prior)
    log_posterior, gradient = compiled(free)
    return log_posterior - log_prior, gradient - of_prior


def _normal_points(count: int, dimensions: int) -> Array:
    """Return mirrored quasi-random points whose covariance is exactly the identity."""
    if dimensions == 0:
        return np.zeros((2, 0))
    power = int(np.ceil(np.log2(max(count // 2, 2 * dimensions))))
    half = stats.norm.ppf(stats.qmc.Sobol(dimensions, rng=0).random_base2(power))
    whitened = np.linalg.solve(np.linalg.cholesky(half.T @ half / len(half)), half.T).T
    return np.vstack([whitened, -whitened])
