"""The log posterior of Meyers' models, with their linear effects integrated out.

Given the variances, and gamma or rho, either model is a linear regression with normal priors. So
NUTS moves only those few, which removes the funnel between a small variance and the effects that
it pins down. The effects are then drawn exactly. The gradient is the full model's, averaged over
the effects' conditional posterior (Fisher's identity).
"""

import math
from typing import Any, NamedTuple, override

import numpy as np
from numba import carray

from claimzoo.inference.compiled import CompiledPosterior, complete_posterior
from claimzoo.numerics.arrays import (
    Array,
    Integers,
    Matrix,
    Positions,
    Vector,
    chunks,
    floats,
    integers,
    positions,
)
from claimzoo.numerics.jit import summing
from claimzoo.numerics.pointers import numba_type, restore
from claimzoo.priors.kernel import PriorTable, constrain


class Regression(NamedTuple):
    """The cells' residuals as a sparse matrix, which multiplies the effects followed by a 1.

    Each entry is a polynomial in the base, which is 1 - gamma or -rho.
    """

    bounds: Integers  # of each cell's entries
    column: Positions  # of each entry
    entry: Positions  # to which each term of a polynomial belongs
    power: Positions
    weight: Vector
    age: Positions  # of each cell
    prior_precision: Vector  # of the effects, which are measured from their prior means
    base_slope: int  # the base is 1 less this multiple of the last parameter
    constant: Vector

    @classmethod
    def of(
        cls, terms: Array, age: Array, precision: Array, slope: int, logs: Array
    ) -> "Regression":
        """Return the regression of terms over ``(power, cell, column)``."""
        cell, column = np.nonzero(terms.any(axis=0))
        power, entry = np.nonzero(terms[:, cell, column])
        constant = (np.log(precision).sum() - len(age) * np.log(2 * np.pi)) / 2 - logs.sum()
        return cls(
            integers(np.searchsorted(cell, np.arange(len(age) + 1))),
            positions(column),
            positions(entry),
            positions(power),
            floats(terms[power, cell[entry], column[entry]]),
            positions(age),
            floats(precision),
            slope,
            floats([constant]),
        )


class MarginalData(NamedTuple):
    """What NUTS samples: each age's step in the variance, and then gamma or rho."""

    priors: PriorTable
    regression: Regression


def draw_effects(
    terms: Array, base: Array, variance: Array, precision: Array, rng: np.random.Generator
) -> Array:
    """Return the effects, less their prior means, for each base and its cells' variances."""
    drawn = rng.standard_normal((len(base), len(precision), 1))
    for some in chunks(len(base), terms[0].size, budget=200_000):
        rows = np.tensordot(base[some, None] ** np.arange(len(terms)), terms, 1)
        products = (rows / variance[some, :, None]).mT @ rows
        information = products[:, :-1, :-1] + np.diag(precision)
        pull = np.linalg.cholesky(information) @ drawn[some] - products[:, :-1, -1:]
        drawn[some] = np.linalg.solve(information, pull)
    return drawn[..., 0]


@summing
def _sweep(matrix: Matrix) -> float:
    """Sweep all but the last row (Goodnight, 1979), and return their log determinant.

    That leaves minus their inverse, with the regression of the last row on them beside it.
    """
    size, log_determinant = len(matrix), 0.0
    column = np.empty(size)
    for k in range(size - 1):
        inverse = 1 / matrix[k, k]
        log_determinant -= math.log(inverse)
        for j in range(size):
            column[j] = matrix[k, j]
        for i in range(size):
            ratio, row = column[i] * inverse, matrix[i]
            for j in range(size):
                row[j] -= ratio * column[j]
        for j in range(size):
            matrix[k, j] = matrix[j, k] = column[j] * inverse
        matrix[k, k] = -inverse
    return log_determinant


@summing
def log_marginal(data: Regression, values: Vector, slopes: Vector) -> float:
    """Return the log likelihood, averaged over the effects' priors, and write its slopes."""
    ages, effects = values.size - 1, data.prior_precision.size
    base, variance, precision = 1 - data.base_slope * values[ages], 0.0, np.empty(ages)
    for d in range(ages - 1, -1, -1):
        variance += values[d]
        precision[d] = 1 / variance
    x, by_base = np.zeros(data.column.size), np.zeros(data.column.size)
    power, raised, slope = 0, 1.0, 0.0
    for term in range(data.weight.size):
        while power < data.power[term]:
            power, raised, slope = power + 1, raised * base, slope * base + raised
        x[data.entry[term]] += data.weight[term] * raised
        by_base[data.entry[term]] += data.weight[term] * slope

    matrix = np.zeros((effects + 1, effects + 1))
    for j in range(effects):
        matrix[j, j] = data.prior_precision[j]
    for cell in range(data.age.size):
        entries = range(np.uint64(data.bounds[cell]), np.uint64(data.bounds[cell + 1]))
        for e in entries:
            weighted, row = x[e] * precision[data.age[cell]], matrix[data.column[e]]
            for other in entries:
                row[data.column[other]] += weighted * x[other]
    total = data.constant[0] - 0.5 * _sweep(matrix)

    # The squares are summed afresh, because the swept corner has lost digits to cancellation.
    mean, counts, squares, pull = np.ones(effects + 1), np.zeros(ages), np.zeros(ages), 0.0
    for j in range(effects + 1):
        if j < effects:
            mean[j] = -matrix[j, effects]
            total -= 0.5 * data.prior_precision[j] * mean[j] ** 2
        matrix[j, effects] = matrix[effects, j] = 0.0
    for cell in range(data.age.size):
        entries = range(np.uint64(data.bounds[cell]), np.uint64(data.bounds[cell + 1]))
        d, residual = data.age[cell], 0.0
        for e in entries:
            residual += x[e] * mean[data.column[e]]
        for e in entries:
            moment, row = residual * mean[data.column[e]], matrix[data.column[e]]
            for other in entries:
                moment -= row[data.column[other]] * x[other]
            squares[d] += moment * x[e]
            pull += moment * by_base[e] * precision[d]
        counts[d] += 1
        total -= 0.5 * precision[d] * residual**2
    carried = 0.0
    for d in range(ages):
        total += 0.5 * counts[d] * math.log(precision[d])
        carried += 0.5 * precision[d] * (squares[d] * precision[d] - counts[d])
        slopes[d] = carried
    slopes[ages] = data.base_slope * pull
    return total


_DATA = numba_type(MarginalData)


def log_posterior(size: int, position: Any, out: Any, result: Any, pointer: Any) -> int:
    """The callback of `CompiledPosterior`."""
    data = restore(pointer, _DATA)
    values, slopes = constrain(data.priors, carray(position, size)), np.empty(size)
    total = log_marginal(data.regression, values, slopes)
    return complete_posterior(data.priors, values, total, slopes, carray(out, size), result)


class Marginal(CompiledPosterior):
    """The compiled posterior. The effects come last among the parameters, and are left blank."""

    def __init__(self, data: MarginalData) -> None:
        super().__init__(log_posterior, data)

    @override
    def to_free(self, values: Array) -> Array:
        return super().to_free(values[: self.size])

    @override
    def to_values(self, free: Array) -> Array:
        blank = np.full((len(free), len(self._target.regression.prior_precision)), np.nan)
        return np.hstack([super().to_values(free), blank])
