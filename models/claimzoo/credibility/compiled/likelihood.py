"""The log likelihood of a portfolio from its cells' sufficient statistics.

A cell's predictor is the sum of a few parts, each computed once: that of its *pattern* of fixed
covariates, and those of its *combinations* of random effects. The coefficients arrive as one
vector, the fixed ones first and then each term's effects.
"""

import math
from typing import NamedTuple

import numpy as np

from claimzoo.credibility.compiled.combinations import Combinations, add_effect_slopes, sum_effects
from claimzoo.numerics.arrays import Array, Integers, Matrix, Vector
from claimzoo.numerics.jit import kernel, summing
from claimzoo.numerics.special import add_scaled, dot, exp, log1p
from claimzoo.responses.kernel import GAMMA, NEGATIVE_BINOMIAL, NORMAL, Cases, tabulate
from claimzoo.responses.tweedie_series import log_series

# A family beside those of `responses.kernel`, which has no Tweedie.
TWEEDIE = -1


class Cells(NamedTuple):
    """Cells in order of pattern. A *ratio* is a value per unit of exposure, or per claim."""

    keyed: Cases  # only its family and keys are used
    key_rows: Vector  # how many rows have each key; for a Tweedie, each node's weight
    design: Matrix  # a row per fixed coefficient and a column per pattern
    pattern_bounds: Integers  # among the cells
    combinations: Combinations
    rows: Vector
    weight: Vector  # the exposure, or the sum of the weights
    total: Vector  # the weighted sum of the ratios
    # What multiplies the predictor in a Poisson's or gamma's log likelihood, in two sets of sums.
    linear_by_pattern: Vector
    linear_by_combination: Vector
    # The log likelihood's constant; then for a gamma the constant that the shape multiplies, for
    # a normal the squares within cells, and for a Tweedie its power.
    constants: Vector


@kernel
def log_likelihood(cells: Cells, coef: Vector, dispersion: float) -> tuple[float, Array, float]:
    """Return the log likelihood, and its derivatives in the coefficients and the dispersion."""
    terms, patterns = cells.design.shape
    fixed, family = np.zeros(patterns), cells.keyed.family
    for term in range(terms):
        add_scaled(fixed, coef[term], cells.design[term])
    shrunk = sum_effects(cells.combinations, coef)

    # Each family leaves the derivatives in `fixed` and `shrunk` in their place.
    if family == TWEEDIE:
        table = _tabulate_series(cells.keyed.keys, dispersion, cells.constants[1])
    else:
        table = tabulate(cells.keyed, np.full(1, dispersion))[0]
    value, dispersion_slope, factor = cells.constants[0] + dot(cells.key_rows, table[0]), 0.0, 1.0
    if family == NORMAL:
        squares, rows = cells.constants[1] + _squares(cells, fixed, shrunk), cells.rows.sum()
        factor = 1 / dispersion**2
        value -= rows * math.log(dispersion) + 0.5 * squares * factor
        dispersion_slope = (squares * factor - rows) / dispersion
    elif family == NEGATIVE_BINOMIAL:
        part, dispersion_slope = _overdispersed(cells, fixed, shrunk, dispersion)
        value += part
        dispersion_slope -= dot(cells.key_rows, table[1]) / dispersion**2
    elif family == GAMMA:
        dispersion_slope = cells.constants[1] + _multiplicative(cells, fixed, shrunk, -1.0)
        value, factor = value + dispersion * dispersion_slope, dispersion
        for at, weight in enumerate(cells.keyed.keys):
            dispersion_slope += cells.key_rows[at] * weight * table[1, at]
    elif family == TWEEDIE:
        factor = 1 / dispersion
        part = factor * _tweedie(cells, fixed, shrunk, cells.constants[1])
        value += part
        dispersion_slope = -factor * (part + dot(cells.key_rows, table[1]))
    else:
        value += _multiplicative(cells, fixed, shrunk, 1.0)

    slopes = np.zeros(coef.size)
    for term in range(terms):
        slopes[term] = factor * dot(fixed, cells.design[term])
    add_effect_slopes(cells.combinations, factor, shrunk, slopes)
    return value, slopes, dispersion_slope


@summing
def _multiplicative(cells: Cells, fixed: Vector, shrunk: Vector, sign: float) -> float:
    """Sum ``sign * a * predictor - b * exp(sign * predictor)``.

    That is the Poisson with a the total and b the weight, and the gamma with them swapped.
    """
    value = sign * (dot(cells.linear_by_pattern, fixed) + dot(cells.linear_by_combination, shrunk))
    value -= _exponentials(cells, cells.weight if sign > 0 else cells.total, sign, fixed, shrunk)
    for i in range(fixed.size):
        fixed[i] = sign * (cells.linear_by_pattern[i] - fixed[i])
    for i in range(shrunk.size):
        shrunk[i] = sign * (cells.linear_by_combination[i] - shrunk[i])
    return value


@summing
def _tweedie(cells: Cells, fixed: Vector, shrunk: Vector, power: float) -> float:
    """Sum the part of a Tweedie's log likelihood that has the mean, at a dispersion of one."""
    by_pattern, by_combination = fixed.copy(), shrunk.copy()
    expected = _exponentials(cells, cells.weight, 2 - power, by_pattern, by_combination)
    seen = _exponentials(cells, cells.total, 1 - power, fixed, shrunk)
    add_scaled(fixed, -1.0, by_pattern)
    add_scaled(shrunk, -1.0, by_combination)
    return seen / (1 - power) - expected / (2 - power)


@summing
def _tabulate_series(log_peaks: Vector, dispersion: float, power: float) -> Array:
    """Return the rest of it, which only rows with a loss have, and its slope, at each node."""
    table, shift = np.empty((2, log_peaks.size)), math.log(dispersion)
    for at in range(log_peaks.size):
        table[0, at], table[1, at] = log_series(log_peaks[at] - shift, power)
    return table


@summing
def _exponentials(
    cells: Cells, curved: Vector, rate: float, fixed: Vector, shrunk: Vector
) -> float:
    """Sum ``curved * exp(rate * predictor)``, with no `exp` for each cell.

    The sums by pattern and by combination are left in `fixed` and `shrunk`.
    """
    value, factor = 0.0, np.empty(shrunk.size)
    for i in range(fixed.size):
        fixed[i] = exp(rate * fixed[i])
    for i in range(shrunk.size):
        factor[i] = exp(rate * shrunk[i])
        shrunk[i] = 0.0
    bounds, of_cell = cells.pattern_bounds, cells.combinations.of_cell
    parts, one = np.uint64(cells.combinations.parts), np.uint64(1)
    for pattern in range(fixed.size):
        own, expected = fixed[pattern], 0.0
        run = range(np.uint64(bounds[pattern]), np.uint64(bounds[pattern + 1]))
        # The usual numbers of parts are spelt out, which halves the time.
        if parts == 1:
            for cell in run:
                term = curved[cell] * own * factor[of_cell[cell]]
                shrunk[of_cell[cell]] += term
                expected += term
        elif parts == 3:
            for cell in run:
                at = cell * parts
                a, b, c = of_cell[at], of_cell[at + one], of_cell[at + one + one]
                term = curved[cell] * own * factor[a] * factor[b] * factor[c]
                shrunk[a] += term
                shrunk[b] += term
                shrunk[c] += term
                expected += term
        else:
            for cell in run:
                at, other, term = cell * parts, cell * parts, curved[cell] * own
                while other < at + parts:  # a range would be vectorised, at a loss
                    term *= factor[of_cell[other]]
                    other += one
                while at < other:
                    shrunk[of_cell[at]] += term
                    at += one
                expected += term
        value += expected
        fixed[pattern] = expected
    return value


@summing
def _predictors(cells: Cells, fixed: Vector, shrunk: Vector) -> Array:
    predictor, bounds = np.empty(cells.weight.size), cells.pattern_bounds
    for pattern in range(fixed.size):
        for cell in range(np.uint64(bounds[pattern]), np.uint64(bounds[pattern + 1])):
            predictor[cell] = fixed[pattern]
    parts = cells.combinations.parts
    for part in range(parts):
        for cell in range(predictor.size):
            predictor[cell] += shrunk[cells.combinations.of_cell[np.uint64(cell * parts + part)]]
    return predictor


@summing
def _collect(cells: Cells, slope: Vector, fixed: Vector, shrunk: Vector) -> None:
    shrunk[:], bounds, parts = 0.0, cells.pattern_bounds, cells.combinations.parts
    for pattern in range(fixed.size):
        own = 0.0
        for cell in range(np.uint64(bounds[pattern]), np.uint64(bounds[pattern + 1])):
            own += slope[cell]
        fixed[pattern] = own
    for part in range(parts):
        for cell in range(slope.size):
            shrunk[cells.combinations.of_cell[np.uint64(cell * parts + part)]] += slope[cell]


@summing
def _squares(cells: Cells, fixed: Vector, shrunk: Vector) -> float:
    slope, squares = _predictors(cells, fixed, shrunk), 0.0
    for cell in range(slope.size):
        slope[cell] = cells.total[cell] - cells.weight[cell] * slope[cell]
        squares += slope[cell] ** 2 / cells.weight[cell]
    _collect(cells, slope, fixed, shrunk)
    return squares


@summing
def _overdispersed(
    cells: Cells, fixed: Vector, shrunk: Vector, dispersion: float
) -> tuple[float, float]:
    """Sum the negative binomial's terms; the rows of one cell have the same exposure."""
    slope, trials = _predictors(cells, fixed, shrunk), 1 / dispersion
    value, dispersion_slope = 0.0, 0.0
    for cell in range(slope.size):
        rows, claims = cells.rows[cell], cells.total[cell]
        mean = exp(slope[cell]) * cells.weight[cell] / rows
        excess, shrink = log1p(dispersion * mean), 1 / (1 + dispersion * mean)
        value += claims * slope[cell] - (claims + rows * trials) * excess
        dispersion_slope += rows * trials**2 * excess - (claims + rows * trials) * mean * shrink
        slope[cell] = (claims - rows * mean) * shrink
    _collect(cells, slope, fixed, shrunk)
    return value, dispersion_slope
