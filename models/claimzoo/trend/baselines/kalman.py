"""The Kalman smoother of a random walk with noise, by maximum likelihood (Korn, 2016 and 2018).

The filter runs forward, and blends each period's value with the level before it by credibility.
Its one-step errors are independent, so they give the likelihood. A pass backward then lets each
level learn from the later periods too (Rauch, Tung and Striebel, 1965).
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import optimize

from claimzoo.numerics.arrays import Array, Vector, floats
from claimzoo.numerics.jit import kernel

_LOG_RATIOS = np.linspace(-16.0, 10.0, 27)


class Smoothed(NamedTuple):
    """A series' smoothed level, and the variances behind it."""

    level: Array
    noise_variance: float
    step_variance: float
    loglik: float
    freedom: float  # the effective number of parameters


@kernel
def _run(value: Vector, weight: Vector, learns: Vector, ratio: float) -> Smoothed:
    """Filter and smooth at one ratio of step to noise variance, at the likeliest noise.

    A period of zero weight is missing. One that does not learn is scored, but moves nothing.
    """
    size = value.size
    # The filtered level is `own + first * carried`, which gives `first` in closed form.
    own, carried, variance = np.zeros(size), np.ones(size), np.zeros(size)
    squares = cross = information = logs = count = 0.0
    for t in range(size):
        if t:
            own[t], carried[t], variance[t] = own[t - 1], carried[t - 1], variance[t - 1] + ratio
        if weight[t] > 0:
            total, error = variance[t] + 1 / weight[t], value[t] - own[t]
            squares += error * error / total
            cross += error * carried[t] / total
            information += carried[t] ** 2 / total
            logs, count = logs + math.log(total), count + 1
            gain = learns[t] * variance[t] / total
            own[t] += gain * error
            carried[t] *= 1 - gain
            variance[t] *= 1 - gain
    first = cross / information
    # The first level is integrated out. Maximising over it, as the paper does, fits the first
    # value exactly, and the likelihood then grows without bound as the noise vanishes.
    noise = max(squares - first * cross, 1e-300) / (count - 1)
    level, freedom = own + first * carried, 1.0
    for t in range(size - 1, -1, -1):
        if t < size - 1:
            share = variance[t] / (variance[t] + ratio)
            level[t] += share * (level[t + 1] - level[t])
            variance[t] += share**2 * (variance[t + 1] - variance[t] - ratio)
        freedom += learns[t] * weight[t] * variance[t]
    logs += math.log(information) + count * math.log(2 * math.pi)
    loglik = -0.5 * (logs + (count - 1) * (math.log(noise) + 1))
    return Smoothed(level, noise, noise * ratio, loglik, min(freedom, count))


def smooth(value: Array, weight: Array, learns: Array | None = None) -> Smoothed:
    """Return the smoother at the best ratio of variances. The first period must be observed."""
    centre, unit = np.average(value, weights=weight), weight[weight > 0].mean()
    learns = np.ones(len(value)) if learns is None else learns
    arguments = floats(value - centre), floats(weight / unit), floats(learns)

    def loss(log_ratio: float) -> float:
        return -_run(*arguments, math.exp(log_ratio)).loglik

    # The likelihood may have two peaks, so a grid finds the higher before it is refined.
    best = _LOG_RATIOS[np.argmin([loss(each) for each in _LOG_RATIOS])]
    found = optimize.minimize_scalar(loss, bounds=(best - 1, best + 1))
    result = _run(*arguments, math.exp(found.x))
    return result._replace(level=result.level + centre, noise_variance=result.noise_variance * unit)
