"""The distribution of a row's whole cost, under a severity that was fitted to capped amounts.

Each claim is large with a chance in proportion to its risk's capped mean. A large claim is the cap
plus a lognormal excess, with the mean and variance of the observed ones. The other claims are
gamma, with the mean that is left. So a row's mean is exactly its capped mean times the loading.

A row of several claims either has no large one and is gamma, or is the cap plus one lognormal with
the mean and variance of all the rest. Simulations and densities share this one distribution.
"""

from typing import NamedTuple

import numpy as np

from claimzoo.credibility.cells.capping import Excess
from claimzoo.numerics.arrays import Array
from claimzoo.numerics.special import HALF_LOG_TWO_PI

# Beyond this chance, a dearer risk has larger excesses and not more of them.
_MOST_CHANCE = 0.5


class WholeCost(NamedTuple):
    """The total of each row's claims. The arrays broadcast together.

    Attributes
    ----------
    log_ordinary : ndarray
        The log of the chance that no claim is large.
    ordinary_share : ndarray
        The mean of such a claim, over the capped mean.
    log_median, sigma : ndarray
        Of the total above the `cap`, given that a claim is large.
    """

    cap: float
    log_ordinary: Array
    ordinary_share: Array
    log_median: Array
    sigma: Array

    def draw(self, capped_totals: Array, rng: np.random.Generator) -> Array:
        """Return random totals, given draws from the gamma of the capped ones."""
        is_large = rng.random(capped_totals.shape) > np.exp(self.log_ordinary)
        totals = capped_totals * self.ordinary_share
        totals[is_large] = self.cap + rng.lognormal(self.log_median[is_large], self.sigma[is_large])
        return totals

    def large_log_density(self, totals: Array) -> Array:
        """Return the log of the chance of a large claim times the density of these totals."""
        logs = np.log(np.where(totals > self.cap, totals - self.cap, 1.0))
        z = (logs - self.log_median) / self.sigma
        density = -0.5 * z**2 - np.log(self.sigma) - logs - HALF_LOG_TWO_PI
        return np.where(totals > self.cap, density + np.log(-np.expm1(self.log_ordinary)), -np.inf)


def whole_cost(excess: Excess, scale: Array, mean: Array, claims: Array, shape: Array) -> WholeCost:
    """Return the cost of rows whose `claims` each have this capped `mean` and gamma `shape`.

    `scale` is each draw's excess over the observed one.
    """
    cap, expected = excess.cap, np.maximum(mean * excess.rows / excess.capped, 1e-300)
    chance = np.minimum(expected, _MOST_CHANCE)
    size = scale * excess.total / np.maximum(excess.rows, 1) * expected / chance
    size = np.maximum(size, 1e-6 * cap)
    share = (1 - chance * cap / mean) / (1 - chance)
    ordinary, log_ordinary = mean * share, claims * np.log1p(-chance)
    # The mean and variance of the number of large claims, given that there is one.
    large = np.maximum(claims * chance / -np.expm1(log_ordinary), 1.0)
    spread = np.maximum(large * (1 + (claims - 1) * chance - large), 0.0) * (claims > 1)
    others = np.maximum(claims - large, 0.0)
    above = large * size + (large - 1) * cap + others * ordinary
    variance = large * size**2 * (excess.second_moment - 1) + others * ordinary**2 / shape
    variance += spread * (cap + size - ordinary) ** 2
    squared = np.log1p(variance / above**2)
    return WholeCost(cap, log_ordinary, share, np.log(above) - squared / 2, np.sqrt(squared))
