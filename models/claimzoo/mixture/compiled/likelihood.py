"""The mixture's log likelihood and gradient, for EM and NUTS alike.

A claim's score is each component's own score, weighted by the probability that the claim came from
it. So one pass gives the gradient and EM's expected statistics (McLachlan and Peel, 2000).

The parameters arrive as one vector, `theta`: the log weights of the components and then of the
point masses; the locations; the log widths; and with a tail, its log scale and log shape.
The weights are those among claims that reach the lowest truncation point, because the data
speak of these directly. Only their ratios matter.
"""

import math
from typing import NamedTuple

import numpy as np

from claimzoo.mixture.compiled.survival import gamma_constant, log_survival, pareto_log_survival
from claimzoo.numerics.arrays import Array, Integers, Matrix, Vector
from claimzoo.numerics.jit import kernel, summing
from claimzoo.numerics.special import HALF_LOG_TWO_PI, digamma_gap, dot, exp, log

_CHUNK = 256


class Body(NamedTuple):
    """The exactly known claims below any tail: all distinct values, then ever coarser rules."""

    value: Vector
    ratio: Vector  # exp(value), for gamma components
    claims: Vector
    bounds: Integers  # of the rules
    resolves: Vector  # the least log width of a component that each rule is good for


class Edges(NamedTuple):
    """Terms ``claims * log P(X >= edge)``: positive for censoring and negative for truncation."""

    value: Vector  # of the edge, or of the tail's threshold if that is lower
    excess: Vector  # over the tail's threshold
    claims: Vector
    first_mass: Integers  # the lowest point mass at or above the edge


class Statistics(NamedTuple):
    """The sufficient statistics of a table, in standardised amounts."""

    is_gamma: int
    components: int
    body: Body
    edges: Edges
    mass_count: Vector
    tail_excess: Vector
    tail_count: Vector
    lowest: Vector  # one number: the lowest truncation point
    constant: Vector  # one number: the Jacobian back to the user's amounts


@kernel
def score(theta: Vector, stats: Statistics, gradient: Vector) -> float:
    """Return the log likelihood, and write its gradient."""
    size, parts = stats.components, stats.components + stats.mass_count.size
    ground_up, log_sf_grad = to_ground_up(theta, stats)
    loglik = ground_up_score(ground_up, stats, gradient)[0]
    for k in range(size):
        gradient[parts + k] -= gradient[k] * log_sf_grad[k, 0]
        gradient[parts + size + k] -= gradient[k] * log_sf_grad[k, 1]
    return loglik


@kernel
def to_ground_up(theta: Vector, stats: Statistics) -> tuple[Array, Array]:
    """Return theta with ground-up weights, and the derivatives of each log chance of a report."""
    size, parts = stats.components, stats.components + stats.mass_count.size
    ground_up, log_sf_grad = theta.copy(), np.empty((size, 2))
    for k in range(size):
        reported, log_sf_grad[k, 0], log_sf_grad[k, 1] = log_survival(
            stats.is_gamma, stats.lowest[0], theta[parts + k], theta[parts + size + k]
        )
        ground_up[k] -= reported
    return ground_up, log_sf_grad


@kernel
def ground_up_score(theta: Vector, stats: Statistics, gradient: Vector) -> tuple[float, float]:
    """Like `score`, for ground-up weights; also return ground-up claims per unit of weight."""
    for i in range(gradient.size):
        gradient[i] = 0.0
    loglik, completed = _add_edges(theta, stats, gradient)
    loglik += stats.constant[0] + _add_body(theta, stats, gradient)
    for j in range(stats.mass_count.size):
        loglik += stats.mass_count[j] * theta[stats.components + j]
        gradient[stats.components + j] += stats.mass_count[j]
    scale, shape = math.exp(theta[-2]), math.exp(theta[-1])
    for i in range(stats.tail_excess.size):
        count = stats.tail_count[i]
        value, by_scale, by_shape = pareto_log_survival(stats.tail_excess[i], scale, shape)
        loglik += count * ((1 + shape) * value - theta[-2])
        gradient[-2] += count * ((1 + shape) * by_scale - 1)
        gradient[-1] += count * ((1 + shape) * by_shape + shape * value)
    return loglik, completed


@kernel
def _add_edges(theta: Vector, stats: Statistics, gradient: Vector) -> tuple[float, float]:
    edges, size = stats.edges, stats.components
    parts = size + stats.mass_count.size
    terms, loglik, completed = np.empty((parts, 3)), 0.0, 0.0
    for i in range(edges.claims.size):
        beyond = by_scale = by_shape = 0.0
        if edges.excess[i] > 0:
            beyond, by_scale, by_shape = pareto_log_survival(
                edges.excess[i], math.exp(theta[-2]), math.exp(theta[-1])
            )
        peak, total = -math.inf, 0.0
        for k in range(parts):
            if k < size:
                value, terms[k, 1], terms[k, 2] = log_survival(
                    stats.is_gamma, edges.value[i], theta[parts + k], theta[parts + size + k]
                )
                terms[k, 0] = theta[k] + value + beyond
            else:
                terms[k, 0] = theta[k] if k - size >= edges.first_mass[i] else -math.inf
            peak = max(peak, terms[k, 0])
        for k in range(parts):
            terms[k, 0] = math.exp(terms[k, 0] - peak)
            total += terms[k, 0]
        loglik += edges.claims[i] * (peak + math.log(total))
        if edges.claims[i] < 0:
            completed -= edges.claims[i] * math.exp(-peak) / total
        for k in range(parts):
            share = edges.claims[i] * terms[k, 0] / total
            gradient[k] += share
            if k < size and share != 0:
                gradient[parts + k] += share * terms[k, 1]
                gradient[parts + size + k] += share * terms[k, 2]
                gradient[-2] += share * by_scale
                gradient[-1] += share * by_shape
    return loglik, completed


@kernel
def _add_body(theta: Vector, stats: Statistics, gradient: Vector) -> float:
    body, size = stats.body, stats.components
    parts = size + stats.mass_count.size
    locations, log_widths = theta[parts : parts + size], theta[parts + size : parts + 2 * size]
    rule = body.resolves.size - 1
    for k in range(size):
        while rule and body.resolves[rule] > log_widths[k]:
            rule -= 1
    work, loglik = np.empty((size + 2, _CHUNK)), 0.0
    for first in range(body.bounds[rule], body.bounds[rule + 1], _CHUNK):
        last = min(first + _CHUNK, body.bounds[rule + 1])
        value, ratio = body.value[first:last], body.ratio[first:last]
        count = body.claims[first:last]
        peak, total = work[size][: value.size], work[size + 1][: value.size]
        for i in range(value.size):
            peak[i], total[i] = -math.inf, 0.0
        for k in range(size):
            row, location, precision = work[k], locations[k], math.exp(-2 * log_widths[k])
            if stats.is_gamma:
                height, rate = theta[k] + gamma_constant(precision), math.exp(-location)
                for i in range(value.size):
                    row[i] = height + precision * (value[i] - location + 1 - ratio[i] * rate)
            else:
                height = theta[k] - log_widths[k] - HALF_LOG_TWO_PI
                for i in range(value.size):
                    row[i] = height - 0.5 * precision * (value[i] - location) ** 2
            for i in range(value.size):
                peak[i] = row[i] if row[i] > peak[i] else peak[i]
        for k in range(size):
            row = work[k]
            for i in range(value.size):
                row[i] = exp(row[i] - peak[i])
                total[i] += row[i]
        for i in range(value.size):
            peak[i] += log(total[i])
            total[i] = count[i] / total[i]
        loglik += dot(count, peak)
        for k in range(size):
            precision = math.exp(-2 * log_widths[k])
            claims, gap, square, surplus = _moments(work[k], total, value, ratio, locations[k])
            gradient[k] += claims
            if stats.is_gamma:
                by_shape = claims * digamma_gap(precision) + gap - surplus
                gradient[parts + k] += precision * surplus
                gradient[parts + size + k] -= 2 * precision * by_shape
            else:
                gradient[parts + k] += precision * gap
                gradient[parts + size + k] += precision * square - claims
    return loglik


@summing
def _moments(
    density: Vector, factor: Vector, value: Vector, ratio: Vector, location: float
) -> tuple[float, float, float, float]:
    """Return a component's expected claims, and the sums over them that its score needs."""
    claims = gap = square = surplus = 0.0
    rate = math.exp(min(-location, 700.0))
    for i in range(value.size):
        share, distance = density[i] * factor[i], value[i] - location
        claims += share
        gap += share * distance
        square += share * distance * distance
        surplus += share * (ratio[i] * rate - 1)
    return claims, gap, square, surplus


@kernel
def scores(thetas: Matrix, stats: Statistics) -> tuple[Array, Array]:
    """Apply `score` to each row."""
    logliks, gradients = np.empty(thetas.shape[0]), np.empty(thetas.shape)
    for row in range(logliks.size):
        logliks[row] = score(thetas[row], stats, gradients[row])
    return logliks, gradients
