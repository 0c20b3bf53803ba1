"""Standard errors and intervals for a maximum-likelihood fit.

In large samples the estimator is normal, with the inverse of the observed information as its
covariance. Points of that normal, on the log and logit scales, carry its uncertainty through any
figure. The information says nothing of an estimate on a boundary, such as a probability of zero,
or of one that the data do not identify. Such estimates are held fixed, and a figure that depends
on them gets no interval (Zucchini, MacDonald and Langrock, 2016, section 3.6).
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

from claimzoo.inference.compiled import CompiledPosterior
from claimzoo.inference.diagnostics import elements
from claimzoo.inference.intervals import parameter_table
from claimzoo.inference.problem import Problem
from claimzoo.numerics.arrays import Array, floats
from claimzoo.priors.kernel import add_prior, constrain
from claimzoo.priors.parameters import flatten, split

if TYPE_CHECKING:
    from claimzoo.inference.draws import Draws

# A direction with less information has a standard error above 5 on the log scale.
_LEAST_INFORMATION = 0.04
_STEP = 1e-4
_TINY = 1e-100
NEAR = 1e-3
_MOST_NUMBERS = 10_000_000
_ENDS = ["lower", "upper"]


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
        step = problem.curvature_step or _STEP
        steps = step * np.eye(len(centre))
        below = [_log_likelihood(compiled, each)[1] for each in centre - steps]
        above = [_log_likelihood(compiled, each)[1] for each in centre + steps]
        slopes = np.subtract(below, above)
        information = (slopes + np.transpose(slopes)) / (4 * step)
        if not np.isfinite(information).all():
            return None
        sizes, directions = np.linalg.eigh(information)
        is_known = sizes > _LEAST_INFORMATION
        root = directions.T[is_known] / np.sqrt(sizes[is_known, None])
        return cls(problem, compiled, centre, root, directions.T[~is_known])

    def draws(self, count: int, scale: float) -> xr.Dataset:
        """Return evenly spread points of the normal, with its standard errors times `scale`."""
        return self._posterior(scale * _normal_points(count, len(self.root)) @ self.root)

    def flat_draws(self, scale: float) -> xr.Dataset:
        """Return points that differ only in the directions that the data do not determine."""
        return self._posterior(scale * _normal_points(16, len(self.flat)) @ self.flat)

    def _posterior(self, moves: Array) -> xr.Dataset:
        values = self.compiled.to_values(floats(self.centre + moves))
        return self.problem.posterior(split(self.problem.parameters, values[None]))


def wald_ends[F: "Draws"](
    fit: F, ends_of: Callable[[F], Array], estimate: Array, scale: float = NEAR
) -> Array:
    """Return a point fit's lower and upper bounds on some figures, or NaN where it has none.

    `ends_of` gives the figures' quantiles over a fit's draws. A likelihood may have curved ridges,
    which draws of full size would leave. So by default they stay near the estimate, and their
    effect is magnified, on the log scale if no value is negative: this is the delta method.
    """
    if (wald := fit._wald) is None:
        return np.where(np.isinf(estimate), estimate, np.full((2, np.size(estimate)), np.nan))
    count = int(np.clip(_MOST_NUMBERS // max(np.size(estimate), 1), 64, 512))
    with np.errstate(all="ignore"):
        ends = ends_of(fit._at(wald.draws(count, scale)))
        is_known = ends[1] - ends[0] > 1e-12 * np.abs(estimate)
        if len(wald.flat):
            loose = ends_of(fit._at(wald.flat_draws(scale)))
            is_known &= loose[1] - loose[0] < ends[1] - ends[0]
        is_logged = (estimate > 0) & (not (fit._problem.observed < 0).any(axis=None))
        logged = estimate * (ends / estimate) ** (1 / scale)
        bounds = np.where(is_logged, logged, estimate + (ends - estimate) / scale)
    return np.where(np.isinf(estimate), estimate, np.where(is_known, bounds, np.nan))


def with_wald_bounds[F: "Draws"](
    fit: F, figures: Callable[[F], pd.DataFrame], scale: float = NEAR
) -> pd.DataFrame:
    """Return a table of `summarise`, whose bounds for a point fit are those of `wald_ends`."""
    table = figures(fit)
    if not fit.is_bayesian:
        table[_ENDS] = wald_ends(
            fit, lambda moved: figures(moved)[_ENDS].to_numpy().T, table["mean"].to_numpy(), scale
        ).T
    return table


def wald_summary(fit: "Draws", interval: float) -> pd.DataFrame:
    """Return the estimates with their standard errors and bounds."""
    assert fit._wald is not None
    # Each parameter's own transform keeps draws of full size inside its range.
    table = with_wald_bounds(fit, lambda each: parameter_table(each._summarised, interval), 1.0)
    near = elements(fit._at(fit._wald.draws(2, NEAR))._summarised)[1]
    table.insert(1, "sd", np.where(table["lower"].isna(), np.nan, near.std(axis=(1, 2)) / NEAR))
    return table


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
