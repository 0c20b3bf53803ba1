"""The log posterior that NUTS samples: `score`, between the priors' transform and density."""

import math
from typing import Any, NamedTuple

import numpy as np
from numba import carray

from claimzoo.inference.compiled import complete_posterior
from claimzoo.mixture.compiled.likelihood import Statistics, score
from claimzoo.mixture.compiled.regression import Regression, regression_score
from claimzoo.numerics.arrays import Array, Integers, Vector
from claimzoo.numerics.jit import inlined
from claimzoo.numerics.pointers import numba_type, restore
from claimzoo.priors.kernel import PriorTable, constrain


class PosteriorData(NamedTuple):
    """What NUTS samples. Theta ends in ``shift + slope * value``, of the logarithm if logged."""

    priors: PriorTable
    stats: Statistics
    is_logged: Integers
    shift: Vector
    slope: Vector


class RegressionPosteriorData(NamedTuple):
    """The same with covariates. A model without them then compiles none of their code."""

    priors: PriorTable
    stats: Regression
    is_logged: Integers
    shift: Vector
    slope: Vector


_DATA, _REGRESSION_DATA = numba_type(PosteriorData), numba_type(RegressionPosteriorData)


def log_posterior(size: int, position: Any, out: Any, result: Any, pointer: Any) -> int:
    """The callback of `CompiledPosterior`."""
    data = restore(pointer, _DATA)
    values, theta, by_theta = _to_theta(data, carray(position, size))
    loglik = score(theta, data.stats, by_theta)
    return _complete(data, values, loglik, by_theta, carray(out, size), result)


def regression_log_posterior(size: int, position: Any, out: Any, result: Any, pointer: Any) -> int:
    """The callback for a mixture with covariates."""
    data = restore(pointer, _REGRESSION_DATA)
    values, theta, by_theta = _to_theta(data, carray(position, size))
    loglik = regression_score(theta, data.stats, by_theta)
    return _complete(data, values, loglik, by_theta, carray(out, size), result)


@inlined
def _to_theta(data: Any, position: Vector) -> tuple[Array, Array, Array]:
    """Return the values, theta, and room for its gradient."""
    values, theta = constrain(data.priors, position), np.zeros(data.shift.size)
    # A lone component's weight is not among the values.
    skipped = theta.size - values.size
    for i in range(skipped, theta.size):
        value = math.log(values[i - skipped]) if data.is_logged[i] else values[i - skipped]
        theta[i] = data.shift[i] + data.slope[i] * value
    return values, theta, np.empty(theta.size)


@inlined
def _complete(
    data: Any, values: Vector, loglik: float, slopes: Vector, gradient: Vector, result: Any
) -> int:
    skipped = slopes.size - values.size
    for i in range(skipped, slopes.size):
        slopes[i] *= data.slope[i] / (values[i - skipped] if data.is_logged[i] else 1.0)
    return complete_posterior(data.priors, values, loglik, slopes[skipped:], gradient, result)
