"""What the data say of one term's scale, with its effects integrated out.

Along the eigenvectors of a term's posterior covariance, the working model falls apart into
independent normal observations. So the marginal likelihood is known in closed form for every value
of that scale, while the others stay as they are. A grid then gives its whole posterior, which
matters because a scale near zero is far from lognormal.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np
from scipy import special

from claimzoo.gaussian.working import Conditional
from claimzoo.numerics.arrays import Array

type LogDensity = Callable[[Array], Array]

_POINTS, _NEGLIGIBLE = 81, 12.0


class Scale(NamedTuple):
    """A usual value of a scale, and the log prior density and the support of its logarithm."""

    usual: float
    log_prior: LogDensity
    support: Array


class ScaleLikelihood(NamedTuple):
    """The data's information and score at zero, along directions of a term's contrasts."""

    information: Array
    score: Array
    directions: Array | None = None

    @classmethod
    def of_block(cls, normal: Conditional, at: int, coef: Array, precision: float) -> Self:
        """Take the prior out of a block's posterior. A large group's levels count as apart."""
        model, (table, own) = normal.working.model, normal.covariance
        block, directions = model.blocks[at], None
        variances, means = own[block], coef[block]
        if block != normal.working.many:
            contrasts = model.dense_contrasts(at)
            covariance = contrasts @ table[block, normal.working.columns_of(block)] @ contrasts.T
            variances, directions = np.linalg.eigh(covariance)
            variances = np.maximum(variances, 1e-14 * variances.max())
            means = contrasts @ means @ directions
        return cls(np.maximum(1 / variances - precision, 0), means / variances, directions)

    def __call__(self, logs: Array) -> Array:
        """Return the log likelihood at these log scales, less that without the term."""
        variance = np.exp(2 * logs)
        signal = np.multiply.outer(variance, self.information)
        return 0.5 * (variance * (1 / (1 + signal) @ self.score**2) - np.log1p(signal).sum(axis=-1))

    def discounted(self, dispersion: float) -> Self:
        """Return it for data that vary this many times as much as the model says."""
        return self._replace(
            information=self.information / dispersion, score=self.score / dispersion
        )

    def posterior(self, scale: Scale) -> "Grid":
        """Return the posterior of the log scale. Its total is the term's Bayes factor."""
        ends = (np.log(scale.usual) + np.array([-14, 8])).clip(*scale.support)
        return Grid.of(lambda logs: self(logs) + scale.log_prior(logs), *ends)


class Grid(NamedTuple):
    """A log density at evenly spaced points."""

    points: Array
    logs: Array

    @classmethod
    def of(cls, log_density: LogDensity, low: float, high: float) -> Self:
        """Close in on the part of a range that holds the mass."""
        for _ in range(8):
            points = np.linspace(low, high, _POINTS)
            with np.errstate(all="ignore"):
                logs = np.nan_to_num(log_density(points), nan=-np.inf, neginf=-np.inf)
            held = np.flatnonzero(logs >= logs.max() - _NEGLIGIBLE)
            if np.ptp(held) > _POINTS // 2:
                break
            low, high = points[max(held[0] - 1, 0)], points[min(held[-1] + 1, _POINTS - 1)]
        return cls(points, logs)

    @property
    def log_total(self) -> float:
        """The logarithm of the integral."""
        return float(special.logsumexp(self.logs) + np.log(self.points[1] - self.points[0]))

    @property
    def log_mean(self) -> float:
        """The logarithm of the mean of the points' exponentials."""
        return float(np.log(special.softmax(self.logs) @ np.exp(self.points)))

    @property
    def sd(self) -> float:
        """The standard deviation of the points."""
        weights = special.softmax(self.logs)
        return float(np.sqrt(weights @ (self.points - weights @ self.points) ** 2))

    def quantiles(self, probabilities: Array, power: float = 1.0) -> tuple[Array, Array]:
        """Return quantiles under a power of the density, and the log density that they follow."""
        density = np.exp(power * (self.logs - self.logs.max()))
        masses = (density[1:] + density[:-1]) * (density[1:] * density[:-1] > 0)
        below = np.r_[0, np.cumsum(masses)] / masses.sum()
        piece = np.searchsorted(below, probabilities) - 1
        return np.interp(probabilities, below, self.points), np.log(masses[piece])
