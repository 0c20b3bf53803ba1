"""The Tweedie density, as the sum over the unseen number of claims (Dunn and Smyth, 2005).

The terms rise to one peak, whose place is known, and fall quickly on both sides. So the sum starts
there, and stops where they no longer count.

`precision` is the weight over the dispersion, so that the variance is mean**power / precision.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import chebyshev
from scipy import sparse

from claimzoo.numerics.arrays import Array, Matrix, Vector, floats
from claimzoo.numerics.jit import kernel

# Once the terms form a bell this wide, a few per sd give their sum to rounding error.
_WIDE, _TERMS_PER_SD = 5.0, 1.2
_NEGLIGIBLE = 1e-16
_MOST_TERMS = 96
_NODES = 14
_TABULATED, _MOST_STRETCHES = (-20.0, 10.0), 3_000


class SeriesTable(NamedTuple):
    """`log_series` for one power, as a polynomial on each of some equal stretches."""

    constants: Vector  # the power, the start of the first stretch, and stretches per unit
    coefficients: Matrix  # by stretch, from the highest power of a place between -1 and 1


@kernel
def log_density(
    value: float, log_mean: float, log_precision: float, power: float
) -> tuple[float, float, float]:
    """Return the log density, or log mass at zero, and its slopes in the two logarithms."""
    claims = math.exp(log_precision + (2 - power) * log_mean) / (2 - power)
    if value <= 0:
        return -claims if value == 0 else -math.inf, -(2 - power) * claims, -claims
    log_value = math.log(value)
    decay = value * math.exp(log_precision + (1 - power) * log_mean) / (power - 1)
    log_peak = log_precision + (2 - power) * log_value - math.log(2 - power)
    summed, slope = log_series(log_peak, power)
    return (
        summed - claims - decay - log_value,
        (power - 1) * decay - (2 - power) * claims,
        slope - claims - decay,
    )


@kernel
def log_series(log_peak: float, power: float) -> tuple[float, float]:
    """Return the log of the series, which the mean does not enter, and its slope.

    Its terms peak near ``precision * value**(2 - power) / (2 - power)`` claims.
    """
    shape = (2 - power) / (power - 1)
    growth = (1 + shape) * log_peak + shape * math.log(shape)
    peak = max(1.0, np.floor(math.exp(log_peak) + 0.5))
    sd = math.sqrt(peak * (power - 1))
    stride = 1.0 if sd < _WIDE else np.floor(sd / _TERMS_PER_SD)
    top = peak * growth - math.lgamma(peak + 1) - math.lgamma(peak * shape)
    total, moment = 1.0, peak
    for step in (stride, -stride):
        for distance in range(1, _MOST_TERMS):
            count = peak + distance * step
            if count < 1:
                break
            log_term = count * growth - math.lgamma(count + 1) - math.lgamma(count * shape)
            term = math.exp(log_term - top)
            total += term
            moment += count * term
            if not term > _NEGLIGIBLE * total:
                break
    return top + math.log(total * stride), (1 + shape) * moment / total


@kernel
def log_series_at(log_peaks: Vector, power: float) -> Array:
    """Return `log_series` of each element."""
    result = np.empty(log_peaks.size)
    for i in range(log_peaks.size):
        result[i] = log_series(log_peaks[i], power)[0]
    return result


def tabulate(power: float) -> SeriesTable:
    """Return the table for rows whose precisions move apart, as `interpolation`'s cannot."""
    if not 1 < power < 2:
        return SeriesTable(floats([power, 0.0, 1.0]), np.empty((0, _NODES)))
    width, own = _stretch(power), chebyshev.chebpts1(_NODES)
    starts = np.arange(*_TABULATED, width)[:_MOST_STRETCHES]
    values = log_series_at((starts[:, None] + width * (own + 1) / 2).ravel(), power)
    coefficients = np.linalg.solve(np.vander(own), values.reshape(-1, _NODES).T).T
    return SeriesTable(floats([power, starts[0], 1 / width]), floats(coefficients))


@kernel
def look_up(constants: Vector, coefficients: Matrix, log_peak: float) -> tuple[float, float]:
    """Return `log_series` from a table, or from the sum itself beyond the table's ends."""
    place = (log_peak - constants[1]) * constants[2]
    if not 0 <= place < coefficients.shape[0]:
        return log_series(log_peak, constants[0])
    stretch, value, slope = np.uint32(place), 0.0, 0.0
    within = 2 * (place - stretch) - 1
    for term in range(_NODES):
        value, slope = value * within + coefficients[stretch, term], slope * within + value
    return value, 2 * constants[2] * slope


def _stretch(power: float) -> float:
    return min(2 * (power - 1), 1.0)


def interpolation(points: Array, power: float) -> tuple[Array, Any]:
    """Return a few nodes, and the sparse matrix that turns the series there into that at `points`.

    The log series is smooth on a scale of ``power - 1``. So Chebyshev's polynomials on stretches
    of that size give it to about twelve digits, whatever is added to all the points. A sum over
    any number of rows then costs a hundred or so series.
    """
    width = _stretch(power)
    stretches, stretch = np.unique(np.floor(points / width), return_inverse=True)
    if len(points) <= _NODES * len(stretches):
        return points, sparse.eye_array(len(points), format="csr")
    own, within = chebyshev.chebpts1(_NODES), 2 * (points / width - stretches[stretch]) - 1
    at_points, at_nodes = (chebyshev.chebvander(each, _NODES - 1) for each in (within, own))
    places = _NODES * stretch[:, None] + np.arange(_NODES)
    starts = _NODES * np.arange(len(points) + 1)
    matrix = sparse.csr_array(
        ((at_points @ np.linalg.inv(at_nodes)).ravel(), places.ravel(), starts)
    )
    return width * (stretches[:, None] + (own + 1) / 2).ravel(), matrix


@kernel
def log_densities(value: Vector, log_mean: Vector, log_precision: Vector, power: float) -> Array:
    """Return `log_density` of each element."""
    result = np.empty(value.size)
    for i in range(value.size):
        result[i] = log_density(value[i], log_mean[i], log_precision[i], power)[0]
    return result


def symbolic_log_density(value: Any, log_mean: Any, log_precision: Any, power: float) -> Any:
    """Return the same density as a PyTensor expression, over a fixed number of terms."""
    import pytensor.tensor as pt
    from pytensor.gradient import disconnected_grad

    shape, positive = (2 - power) / (power - 1), pt.where(value > 0, value, 1.0)
    claims = pt.exp(log_precision + (2 - power) * log_mean) / (2 - power)
    decay = positive * pt.exp(log_precision + (1 - power) * log_mean) / (power - 1)
    log_peak = log_precision + (2 - power) * pt.log(positive) - math.log(2 - power)
    growth = (1 + shape) * log_peak + shape * math.log(shape)
    peak = disconnected_grad(pt.exp(log_peak))
    sd = pt.sqrt(peak * (power - 1))
    stride = pt.where(sd < _WIDE, 1.0, pt.floor(sd / _TERMS_PER_SD))
    first = pt.maximum(1.0, pt.floor(peak - 9 * sd) - 1)
    count = disconnected_grad(first[..., None] + stride[..., None] * np.arange(_MOST_TERMS))
    terms = count * growth[..., None] - pt.gammaln(count + 1) - pt.gammaln(count * shape)
    top = disconnected_grad(terms.max(axis=-1))
    series = top + pt.log(pt.exp(terms - top[..., None]).sum(axis=-1) * stride)
    at_zero = pt.where(value < 0, -np.inf, 0.0)
    return pt.where(value > 0, series - decay - pt.log(positive), at_zero) - claims
