"""``method="laplace"``: integrate the levels out, and explore only what is left.

Given the scales, and which steps and rows are outliers, the levels are nearly normal, so Laplace's
method integrates them out. What is left is far from normal, because a spike may be an outlier or
a step. So two short chains explore it, and the levels are then drawn from their normal (Margossian
and others, 2020).

The exact gradient at those draws shows what the normal has missed. Its mean moves the levels by
their skewness, which corrects them, and its covariance with a level shows a wrong variance.
"""

import copy
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import xarray as xr

from claimzoo.inference import nuts
from claimzoo.inference.diagnostics import MOST_ERROR, Diagnostics, convergence_table
from claimzoo.inference.record import LaplaceOptions, Record
from claimzoo.numerics.arrays import Array
from claimzoo.priors.kernel import constrain_draws
from claimzoo.priors.parameters import flatten, split
from claimzoo.tables.limits import require_room_for_draws
from claimzoo.trend.compiled.posterior import TrendPosterior
from claimzoo.trend.problem import TrendProblem

_RUN = nuts.NutsOptions(tune=120, chains=2, target_accept=0.8)
_LEVELS_PER_SCALE = 2
_CHECKED = 200
# A 90% bound moves by these multiples of the skewness's shift, and of the variance's error.
_OF_SHIFT, _OF_VARIANCE = 0.57, 0.82


def estimate(
    problem: TrendProblem, options: LaplaceOptions, seed: int, cores: int | None
) -> tuple[xr.Dataset, Record]:
    """Return one chain of draws."""
    is_compiled = all(each.prior.is_compiled for each in problem.parameters)
    if not is_compiled or (exact := problem.compile()) is None:
        raise ValueError(
            "method='laplace' needs priors of the usual families, and effects that may take "
            "either sign. Use NUTS with these priors."
        )
    require_room_for_draws(options.draws, sum(p.size for p in problem.parameters), "parameters", 3)
    rng = np.random.default_rng(seed)
    scales, errors = _explore(problem, exact, options.draws, rng, cores)
    scales = scales[np.arange(options.draws) * len(scales) // options.draws]
    shift = np.zeros(exact.states)
    if not exact.data.is_at_mode:
        checked = scales[np.linspace(0, len(scales) - 1, _CHECKED).astype(int)]
        shift, biases = _skewness(problem, exact, checked, rng)
        errors |= {
            name: float(np.hypot(bias, errors.get(name, 0))) for name, bias in biases.items()
        }
    free = [exact.declared(np.r_[each, shift + rng.standard_normal(len(shift))]) for each in scales]
    values = split(problem.parameters, constrain_draws(exact.priors, np.array(free))[None])
    worst = max(errors, key=lambda name: np.nan_to_num(errors[name], nan=np.inf))
    problems = [
        f"The approximation misplaces {worst} by about {errors[worst]:.2f} posterior standard "
        f"deviations, and the limit is {MOST_ERROR}. Use NUTS."
    ] * (not errors[worst] <= MOST_ERROR)
    verdict = Diagnostics(tuple(problems), approximation_error=errors[worst])
    return problem.posterior(values), Record("laplace", seed, asdict(options), verdict, verdict.ok)


def _explore(
    problem: TrendProblem, exact: TrendPosterior, draws: int, rng: Any, cores: int | None
) -> tuple[Array, dict[str, float]]:
    """Return points of the scales and factors, and each single scale's Monte Carlo error."""
    integrated = copy.copy(exact)
    integrated.size = exact.scales
    if not exact.scales:
        return np.empty((1, 0)), {"the levels": 0.0}
    run = replace(_RUN, draws=max(draws // (_RUN.chains * _LEVELS_PER_SCALE), 100))
    start = integrated.to_free(flatten(problem.parameters, problem.starts(rng, cores)[0]))
    chains = nuts.free_draws(integrated, start, run, rng, cores)
    places = _single_scales(problem)
    single = {name: (("chain", "draw"), chains[..., at]) for name, at in places.items()}
    ess = convergence_table(xr.Dataset(single))["ess_bulk"] if single else {}
    errors = {str(name): float(size**-0.5) for name, size in ess.items()}
    return chains.reshape(-1, exact.scales), {"the levels": 0.0, **errors}


def _skewness(
    problem: TrendProblem, exact: TrendPosterior, scales: Array, rng: np.random.Generator
) -> tuple[Array, dict[str, float]]:
    """Return the mean of z under the exact posterior, and the errors that are left after it."""
    known, rows = exact.scales, exact.writer.count
    normal = rng.standard_normal((len(scales), exact.states))

    def missed(point: Array, z: Array) -> tuple[Array, Array]:
        """Return the even and odd parts of what the gradient has beyond a standard normal's."""
        up, down = (exact(np.r_[point, shift + each])[1] for each in (z, -z))
        return (up + down) / 2, (up - down)[known:] / 2 + z

    def moves(point: Array, *steps: Array) -> Array:
        still, *moved = (exact.mapped(np.r_[point, each])[0, :rows] for each in (0 * shift, *steps))
        return np.array(moved) - still

    shift, half = np.zeros(exact.states), len(scales) // 2
    for some in np.array_split(np.arange(0, len(scales), 2), 2):
        shift = shift + np.mean([missed(scales[i], normal[i])[0][known:] for i in some], axis=0)
    found, pull = np.empty((4, half, rows)), np.zeros(known)
    for i, (point, z) in enumerate(zip(scales[1::2], normal[1::2], strict=True)):
        even, odd = missed(point, z)
        found[:, i] = moves(point, z, shift, even[known:], odd)
        pull += (even[:known] - exact(np.r_[point, 0 * shift])[1][:known]) / half
    level, shifted, left, odd = found
    variance = (level**2).mean(axis=0)
    of_mean = _OF_SHIFT * np.abs(shifted.mean(axis=0)) + _beyond_noise(left)
    error = of_mean / np.sqrt(variance) + _OF_VARIANCE * _beyond_noise(level * odd) / variance
    of_scales = np.abs(pull) * scales.std(axis=0)
    errors = {name: float(of_scales[at]) for name, at in _single_scales(problem).items()}
    return shift, {"a level that few claims bear on": float(np.max(error)), **errors}


def _single_scales(problem: TrendProblem) -> dict[str, int]:
    """Return the place of each scale that is one number, as those in `summary` are."""
    listed = problem.scale_parameters
    ends = np.cumsum([each.size for each in listed])
    return {each.name: end - 1 for each, end in zip(listed, ends, strict=True) if not each.shape}


def _beyond_noise(values: Array) -> Array:
    """Return the size of each column's mean, less two of its standard errors."""
    return np.maximum(np.abs(values.mean(axis=0)) - 2 * values.std(axis=0) / len(values) ** 0.5, 0)
