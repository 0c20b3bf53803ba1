"""The log density of a trend's rows, with a loop for each family so that it can be vectorised."""

import math
from typing import NamedTuple

import numpy as np

from claimzoo.numerics.arrays import Vector
from claimzoo.numerics.jit import summing
from claimzoo.numerics.special import HALF_LOG_TWO_PI, digamma_gap, exp, stirling_error
from claimzoo.responses.kernel import GAMMA, NEGATIVE_BINOMIAL, NORMAL, POISSON
from claimzoo.responses.tweedie_series import SeriesTable, look_up

TWEEDIE = NORMAL + 1


class Observed(NamedTuple):
    """The rows. For a lognormal, gamma or Tweedie response, `value` is the logarithm."""

    family: int
    value: Vector
    offset: Vector
    series: SeriesTable


@summing
def normal_log_density(
    centre: Vector,
    side: Vector,
    log_precision: Vector,
    precision: Vector,
    slope: Vector,
    precision_slope: Vector,
) -> float:
    """Return the log density of as many sides as there are centres, and write its slopes."""
    total = 0.0
    for r in range(centre.size):
        slope[r] = precision[r] * (centre[r] - side[r])
        square = slope[r] * (centre[r] - side[r])
        total += 0.5 * (log_precision[r] - square) - HALF_LOG_TWO_PI
        precision_slope[r] = 0.5 * (1 - square)
    return total


@summing
def log_likelihood(
    observed: Observed,
    side: Vector,
    log_precision: Vector,
    precision: Vector,
    slope: Vector,
    precision_slope: Vector,
) -> float:
    """Return the log density less a constant; write its slopes in sides and log precisions."""
    family, value, offset, (constants, coefficients) = observed
    predictor, total = np.empty(value.size), 0.0
    for r in range(value.size):
        predictor[r] = side[r] + offset[r]
    if family == NORMAL:
        return normal_log_density(
            value, predictor, log_precision, precision, slope, precision_slope
        )
    if family == POISSON:
        for r in range(value.size):
            mean = exp(predictor[r])
            total += value[r] * predictor[r] - mean
            slope[r], precision_slope[r] = value[r] - mean, 0.0
    elif family == GAMMA:
        for r in range(value.size):
            shape, surplus = precision[r], math.expm1(value[r] - predictor[r])
            misfit = shape * (value[r] - predictor[r] - surplus)
            total += misfit + 0.5 * log_precision[r] - HALF_LOG_TWO_PI - stirling_error(shape)
            slope[r], precision_slope[r] = shape * surplus, misfit + shape * digamma_gap(shape)
    elif family == NEGATIVE_BINOMIAL:
        for r in range(value.size):
            count, size, mean = value[r], precision[r], exp(predictor[r])
            growth, excess = math.log1p(count / size), math.log1p(mean / size)
            total += (count + size) * (growth - excess) - 0.5 * growth + count * (predictor[r] - 1)
            total += stirling_error(count + size) - stirling_error(size)
            slope[r] = (count - mean) * size / (size + mean)
            gap = digamma_gap(size) - digamma_gap(count + size)
            precision_slope[r] = size * (growth - excess + gap) - slope[r]
    else:
        rise, fall = 2 - constants[0], constants[0] - 1
        for r in range(value.size):
            claims = exp(log_precision[r] + rise * predictor[r]) / rise
            decay = exp(log_precision[r] + value[r] - fall * predictor[r]) / fall
            total -= claims + decay
            slope[r], precision_slope[r] = fall * decay - rise * claims, -claims - decay
        shift = math.log(rise)
        for r in range(value.size):
            if value[r] > -math.inf:
                log_peak = log_precision[r] + rise * value[r] - shift
                summed, pull = look_up(constants, coefficients, log_peak)
                total += summed
                precision_slope[r] += pull
    return total
