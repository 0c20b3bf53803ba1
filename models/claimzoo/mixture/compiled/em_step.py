"""One step of EM, and the bounds that it keeps to.

By Fisher's identity the score is the expected score of the complete data. So the gradient already
holds EM's expected sufficient statistics, those of censored and unreported claims included.
"""

import math

import numpy as np

from claimzoo.mixture.compiled.likelihood import Statistics, ground_up_score, to_ground_up
from claimzoo.mixture.compiled.survival import log_survival
from claimzoo.numerics.arrays import Array, Matrix, Vector
from claimzoo.numerics.jit import kernel
from claimzoo.numerics.special import digamma_gap

_NUDGE = 1e-6


@kernel
def em_step(theta: Vector, stats: Statistics, box: Matrix) -> tuple[float, Array]:
    """Return the log likelihood at theta, and EM's next theta."""
    size, parts = stats.components, stats.components + stats.mass_count.size
    ground_up, gradient = to_ground_up(theta, stats)[0], np.empty(theta.size)
    loglik, completed = ground_up_score(ground_up, stats, gradient)
    new = theta.copy()
    for k in range(parts):
        claims = max(gradient[k] + completed * math.exp(ground_up[k]), 1e-300)
        new[k] = math.log(claims)
        if k >= size:
            continue
        at, wide = parts + k, parts + size + k
        if claims > 1e-8:
            width = math.exp(theta[wide])
            by_location, by_width = gradient[at] / claims, gradient[wide] / claims
            if stats.is_gamma:
                surplus = max(by_location * width**2, -1 + 1e-15)
                mean_log = surplus - 0.5 * by_width * width**2 - digamma_gap(width**-2)
                new[at] += math.log1p(surplus)
                new[wide] = -0.5 * math.log(_gamma_shape(math.log1p(surplus) - mean_log))
            else:
                new[at] += by_location * width**2
                new[wide] += 0.5 * math.log(max(by_width + 1 - (by_location * width) ** 2, 1e-300))
            _confine_component(new, at, wide, stats, box)
            # Cutting the location short spoils EM's guarantee, so the Newton step takes over.
            if new[at] <= _least_location(new[wide], stats):
                new[at], new[wide] = theta[at], theta[wide]
        new[k] += log_survival(stats.is_gamma, stats.lowest[0], new[at], new[wide])[0]
    return loglik, confine(new.reshape((1, new.size)), stats, box)[0]


@kernel
def _gamma_shape(gap: float) -> float:
    """Solve ``log(shape) - digamma(shape) = gap``."""
    gap = max(gap, 1e-14)
    shape = 0.5 / gap
    for _ in range(20):
        shape *= digamma_gap(shape) / gap
    return shape


@kernel
def _least_location(log_width: float, stats: Statistics) -> float:
    """Keep about one in a million of a component's claims above the truncation point.

    Without this bound the likelihood can rise for ever as a component slides out of sight.
    """
    width = math.exp(log_width)
    below = math.log1p(5 * width + 10 * width**2) if stats.is_gamma else 5 * width
    return stats.lowest[0] - below


@kernel
def _confine_component(theta: Vector, at: int, wide: int, stats: Statistics, box: Matrix) -> None:
    theta[wide] = min(max(theta[wide], box[0, wide]), box[1, wide])
    theta[at] = min(max(theta[at], box[0, at], _least_location(theta[wide], stats)), box[1, at])


@kernel
def confine(thetas: Matrix, stats: Statistics, box: Matrix) -> Array:
    """Return each row inside the bounds, with weights that sum to one."""
    size, parts = stats.components, stats.components + stats.mass_count.size
    confined = thetas.copy()
    for row in range(confined.shape[0]):
        theta, peak, total = confined[row], -math.inf, 0.0
        for k in range(parts):
            peak = max(peak, theta[k])
        for k in range(parts):
            total += math.exp(theta[k] - peak)
        for i in range(theta.size):
            shift = peak + math.log(total) if i < parts else 0.0
            theta[i] = min(max(theta[i] - shift, box[0, i]), box[1, i])
        for k in range(size):
            _confine_component(theta, parts + k, parts + size + k, stats, box)
    return confined


@kernel
def free_moves(theta: Vector, score: Vector, unit: Vector, stats: Statistics, box: Matrix) -> Array:
    """Return a row for each direction, of zeros where a bound blocks the way up."""
    size, parts = stats.components, stats.components + stats.mass_count.size
    moves = np.zeros((theta.size, theta.size))
    for i in range(theta.size):
        room = box[1, i] - theta[i] if score[i] > 0 else theta[i] - box[0, i]
        moves[i, i] = room > 1e-9
    for at in range(parts, parts + size):
        wide = at + size
        least = _least_location(theta[wide], stats)
        if theta[at] <= least + 1e-6 and score[at] < 0:
            along = (_least_location(theta[wide] + _NUDGE, stats) - least) / _NUDGE
            moves[wide, at] = moves[wide, wide] * moves[at, at] * along * unit[wide] / unit[at]
            moves[at, at] = 0.0
    return moves
