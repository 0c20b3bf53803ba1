"""Special functions for kernels.

The C library's `exp` and `log` take one number at a time. These are plain arithmetic, so the
compiler runs a loop over them several lanes wide, which is most of the likelihood's speed.
"""

import math
from typing import Any

import numba
from numba.extending import intrinsic

from claimzoo.numerics.arrays import Vector
from claimzoo.numerics.jit import inlined, kernel, summing

HALF_LOG_TWO_PI = 0.5 * math.log(2 * math.pi)
# log 2 in two parts; the first has trailing zero bits, so that its multiples are exact.
_LOG_TWO_HIGH = 0.693147180369123816490
_LOG_TWO_LOW = 1.90821492927058770002e-10
_EXP_SERIES = tuple(1 / math.factorial(power) for power in range(2, 13))
_ATANH_SERIES = tuple(2 / power for power in range(21, 0, -2))
_BITS_OF_ROOT_HALF = 0x3FE6A09E667F3BCD
_ASYMPTOTIC_FROM = 12.0


def _reinterpreter(source: Any, target: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], context.get_value_type(target))

    return intrinsic(lambda typing_context, value: (target(source), generate))


_bits_of = _reinterpreter(numba.float64, numba.int64)
_from_bits = _reinterpreter(numba.int64, numba.float64)


@inlined
def _polynomial(x: float, coefficients: tuple[float, ...]) -> float:
    total = 0.0
    for position in range(len(coefficients)):
        total = total * x + coefficients[position]
    return total


@inlined
def exp(x: float) -> float:
    """Return e to the power x; 0 below -708 and infinity above 709."""
    # Adding 1.5 * 2**52 rounds to a whole number and leaves that number in the low bits.
    shifted = x * (1 / math.log(2)) + 6755399441055744.0
    twos = shifted - 6755399441055744.0
    rest = x - twos * _LOG_TWO_HIGH - twos * _LOG_TWO_LOW
    # Estrin's scheme: in Horner's, each product would wait for the one before.
    c, square = _EXP_SERIES, rest * rest
    fourth = square * square
    low = c[0] + c[1] * rest + (c[2] + c[3] * rest) * square
    middle = c[4] + c[5] * rest + (c[6] + c[7] * rest) * square
    high = c[8] + c[9] * rest + c[10] * square
    series = 1 + (rest + square * (low + fourth * (middle + fourth * high)))
    result = series * _from_bits((_bits_of(shifted) + 1023) << 52)
    result = 0.0 if x < -708.0 else result
    return math.inf if x > 709.0 else result


@inlined
def log(x: float) -> float:
    """Return the logarithm of a number above 1e-307; minus infinity at 0 and below."""
    twos = (_bits_of(x) - _BITS_OF_ROOT_HALF) >> 52
    mantissa = _from_bits(_bits_of(x) - (twos << 52))
    ratio = (mantissa - 1) / (mantissa + 1)
    series = ratio * _polynomial(ratio * ratio, _ATANH_SERIES)
    result = twos * _LOG_TWO_HIGH + (series + twos * _LOG_TWO_LOW)
    result = -math.inf if x <= 0.0 else result
    return result if x < math.inf else x


@inlined
def log1p(x: float) -> float:
    """Return log(1 + x), accurately for small x."""
    rounded = 1.0 + x
    return log(rounded) + (x - (rounded - 1.0)) / rounded


@kernel
def stirling_error(x: float) -> float:
    """Return log Gamma(x) less Stirling's approximation, without cancellation at large x."""
    if x < _ASYMPTOTIC_FROM:
        return math.lgamma(x) - (x - 0.5) * math.log(x) + x - HALF_LOG_TWO_PI
    return _polynomial(1 / (x * x), (1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12)) / x


@kernel
def digamma_gap(x: float) -> float:
    """Return log(x) - digamma(x), without cancellation at large x."""
    gap, shifted = 0.0, x
    if 0 < x < _ASYMPTOTIC_FROM:
        while shifted < _ASYMPTOTIC_FROM:
            gap += 1 / shifted
            shifted += 1
        gap += math.log(x / shifted)
    square = 1 / (shifted * shifted)
    series = _polynomial(square, (1 / 132, -1 / 240, 1 / 252, -1 / 120, 1 / 12))
    return gap + 0.5 / shifted + square * series


@summing
def dot(left: Vector, right: Vector) -> float:
    """Return the inner product, without the threads that BLAS would start inside a chain."""
    total = 0.0
    for i in range(left.size):
        total += left[i] * right[i]
    return total


@inlined
def add_scaled(total: Vector, factor: float, values: Vector) -> None:
    """Add `factor` times `values` to `total`."""
    for i in range(total.size):
        total[i] += factor * values[i]
