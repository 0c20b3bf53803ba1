"""The log posterior that NUTS samples: `score`, between the priors' transform and density."""

import math
from typing import Any, NamedTuple

import numpy as np
from numba import carray

from claimzoo.inference.compiled import complete_posterior
from claimzoo.mixture.compiled.likelihood import Statistics, score
from claimzoo.numerics.arrays import Integers, Vector
from claimzoo.numerics.pointers import numba_type, restore
from claimzoo.priors.kernel import PriorTable, constrain


class PosteriorData(NamedTuple):
    """What NUTS samples. Theta ends in ``shift + slope * value``, of the logarithm if logged."""

    priors: PriorTable
    stats: Statistics
    is_logged: Integers
    shift: Vector
    slope: Vector


_DATA = numba_type(PosteriorData)


def log_posterior(size: int, position: Any, out: Any, result: Any, pointer: Any) -> int:
    """The callback of `CompiledPosterior`."""
    data = restore(pointer, _DATA)
    values = constrain(data.priors, carray(position, size))
    theta, by_value = np.zeros(data.shift.size), np.empty(data.shift.size)
    # A lone component's weight is not among the values.
    skipped = theta.size - values.size
    for i in range(skipped, theta.size):
        value = math.log(values[i - skipped]) if data.is_logged[i] else values[i - skipped]
        theta[i] = data.shift[i] + data.slope[i] * value
    loglik = score(theta, data.stats, by_value)
    for i in range(skipped, theta.size):
        by_value[i] *= data.slope[i] / (values[i - skipped] if data.is_logged[i] else 1.0)
    gradient = carray(out, size)
    return complete_posterior(data.priors, values, loglik, by_value[skipped:], gradient, result)
