"""What a credibility model's likelihood and default priors need to know of a set of rows.

Rows with one predictor enter an exponential family's likelihood only through a few sums. Those
add up from partition to partition, and so do the squares about a mean once the distance between
the means is allowed for (Chan, Golub and LeVeque, 1983).
"""

from typing import NamedTuple, Self

import numpy as np

from claimzoo.credibility.cells.capping import capped
from claimzoo.numerics.arrays import Array
from claimzoo.responses import Gamma, NegativeBinomial, Response, Tweedie
from claimzoo.responses.base import Observations


class SufficientStatistics(NamedTuple):
    """The sums, for each of several sets of observed rows.

    Attributes
    ----------
    rows, weight : ndarray
        The number of rows, and their exposure or weight.
    ratio, scatter : ndarray
        Their weighted mean ratio (of logarithms, for a lognormal), and the squares around it.
    value, value_scatter : ndarray
        The same of the values as they were recorded, without weights or a cap.
    constant, logs : ndarray
        The log likelihood's constant, and for a gamma the one that the shape multiplies.
    key : ndarray
        What the gamma function is needed on: a negative binomial's count, or a gamma's weight.
        For a Tweedie, where its series peaks, which is zero in a row without a loss.
    offset : ndarray
        A negative binomial's, whose rows can be summed only where their exposure is the same.
    """

    rows: Array
    weight: Array
    ratio: Array
    scatter: Array
    value: Array
    value_scatter: Array
    constant: Array
    logs: Array
    key: Array
    offset: Array

    @classmethod
    def of(cls, response: Response, rows: Observations) -> Self:
        """Return those of each single row."""
        recorded, rows = rows.value, rows._replace(value=capped(response, rows.value, rows.weight))
        zeros, ones = (np.broadcast_to(each, len(rows.value)) for each in (0.0, 1.0))
        if isinstance(response, Tweedie):
            weight = rows.weight * np.exp((2 - response.power) * rows.offset)
            ratios = weight, rows.value * np.exp(-rows.offset), zeros
            constant = -np.log(np.where(rows.value > 0, rows.value, 1.0))
            key = response.series_peaks(rows.value, rows.weight)
            return cls(ones, *ratios, recorded, zeros, constant, zeros, key, zeros)
        cases = response.cases(rows)
        if is_multiplicative(response):
            ratio = rows.value * np.exp(-rows.offset)
            weight = np.exp(rows.offset) if response.is_discrete else rows.weight
        else:
            ratio, weight = cases.value - rows.offset, rows.weight
        return cls(
            rows=ones,
            weight=weight,
            ratio=ratio,
            scatter=zeros,
            value=recorded,
            value_scatter=zeros,
            constant=cases.constant + (rows.value * rows.offset if response.is_discrete else 0.0),
            logs=weight * (np.log(ratio) + 1) if isinstance(response, Gamma) else zeros,
            key=cases.keys[cases.key] if len(cases.key) else zeros,
            offset=rows.offset if isinstance(response, NegativeBinomial) else zeros,
        )

    def take(self, chosen: Array) -> Self:
        """Return some of the sets."""
        return type(self)(*(field[chosen] for field in self))

    def merged(self, into: Array, size: int) -> Self:
        """Return `size` larger sets. `key` and `offset` hold only where their members agree."""

        def total(values: Array) -> Array:
            return np.bincount(into, values, size).astype(np.float64, copy=False)

        # Squares are taken around each set's own mean, because raw ones would cancel.
        def moments(weight: Array, mean: Array, scatter: Array) -> tuple[Array, Array, Array]:
            summed = total(weight)
            joint = total(weight * mean) / np.where(summed > 0, summed, 1.0)
            return summed, joint, total(scatter + weight * (mean - joint[into]) ** 2)

        rows, *values = moments(self.rows, self.value, self.value_scatter)
        key, offset = np.zeros((2, size))
        key[into], offset[into] = self.key, self.offset
        ratios = moments(self.weight, self.ratio, self.scatter)
        sums = total(self.constant), total(self.logs)
        return type(self)(rows, *ratios, values[0], values[1], *sums, key, offset)

    def whole(self) -> Self:
        """Return all the sets as one."""
        return self.merged(np.zeros(len(self.rows), dtype=np.int64), 1)


def is_multiplicative(response: Response) -> bool:
    """Return whether the effects multiply the mean of the ratios."""
    return response.is_discrete or isinstance(response, Gamma | Tweedie)


def variance_power(response: Response) -> float:
    """Return the power of the mean to which a multiplicative family's variance is proportional."""
    return float(getattr(response, "power", 1 if response.is_discrete else 2))


def has_zeros(response: Response) -> bool:
    """Return whether a row without claims is observed as zero, so that a level's mean may be."""
    return response.is_discrete or isinstance(response, Tweedie)
