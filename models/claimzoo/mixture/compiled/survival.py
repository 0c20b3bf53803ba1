"""Compiled log survival functions of one component, with their derivatives.

A component has a location and a log width, on the scale where claims are standardised. A gamma's
location is its log mean, and its width is its coefficient of variation. Far in the tail the
probability itself underflows, so its logarithm comes from a continued fraction for its ratio to the
density (Abramowitz and Stegun, 1964).
"""

import math

from claimzoo.numerics.jit import kernel
from claimzoo.numerics.special import HALF_LOG_TWO_PI, stirling_error

_MOST_TERMS = 100_000
_STEP = 1e-5


@kernel
def log_survival(
    is_gamma: int, y: float, location: float, log_width: float
) -> tuple[float, float, float]:
    """Return log P(Y > y), and its derivatives in the location and the log width."""
    if y == -math.inf:
        return 0.0, 0.0, 0.0
    if is_gamma:
        value, hazard = _gamma(y - location, log_width)
        # The derivative in the shape has no closed form.
        wider = _gamma(y - location, log_width + _STEP)[0]
        narrower = _gamma(y - location, log_width - _STEP)[0]
        return value, hazard, (wider - narrower) / (2 * _STEP)
    width = math.exp(log_width)
    z = (y - location) / width
    log_density = -0.5 * z * z - HALF_LOG_TWO_PI
    if z < 30:
        value = math.log(0.5 * math.erfc(z / math.sqrt(2)))
    else:
        value = log_density - math.log(z + 1 / (z + 2 / (z + 3 / (z + 4 / z))))
    hazard = math.exp(log_density - value)
    return value, hazard / width, hazard * z


@kernel
def gamma_constant(shape: float) -> float:
    """Return the log density of the logarithm of a gamma amount, at its mean."""
    return 0.5 * math.log(shape) - HALF_LOG_TWO_PI - stirling_error(shape)


@kernel
def _gamma(log_ratio: float, log_width: float) -> tuple[float, float]:
    """Return the log survival and the hazard of log X, at X = mean * exp(log_ratio)."""
    shape = math.exp(-2 * log_width)
    x = shape * math.exp(log_ratio)
    log_density = gamma_constant(shape) + shape * (log_ratio - math.expm1(log_ratio))
    if x < shape + 1:
        term = total = 1 / shape
        for n in range(1, _MOST_TERMS):
            term *= x / (shape + n)
            total += term
            if not term > 1e-17 * total:
                break
        value = math.log1p(-total * math.exp(log_density))
        return value, math.exp(log_density - value)
    # Legendre's continued fraction, by Lentz's method.
    base = x + 1 - shape
    upper, lower = math.inf, 1 / base
    total = lower
    for n in range(1, _MOST_TERMS):
        base += 2
        lower = 1 / (base - n * (n - shape) * lower)
        upper = base - n * (n - shape) / upper
        total *= upper * lower
        if not abs(upper * lower - 1) > 4e-16:
            break
    return log_density + math.log(total), 1 / total


@kernel
def pareto_log_survival(excess: float, scale: float, shape: float) -> tuple[float, float, float]:
    """Return the generalised Pareto's log survival, and its derivatives in both logarithms."""
    value = -math.log1p(shape * excess / scale) / shape
    by_scale = excess / (scale + shape * excess)
    return value, by_scale, -value - by_scale
