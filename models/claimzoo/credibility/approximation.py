"""A quick Gaussian sketch of the posterior. It shapes the samplers, and is never a result."""

from dataclasses import dataclass

import numpy as np

from claimzoo.credibility.newton import Curvature, climb
from claimzoo.credibility.portfolio import Portfolio
from claimzoo.numerics.arrays import Array


@dataclass(frozen=True)
class Sketch:
    """The coefficients' mode and curvature, at plausible group deviations and spread."""

    coef: Array
    spread: float
    deviations: Array
    curvature: Curvature


def sketch(
    portfolio: Portfolio, coef: Array, spread: float, centre: Array, reach: Array, scale: float
) -> Sketch:
    """Alternate Newton's method with Schall's (1991) update of the variances.

    The fixed coefficients have normal priors with this `centre` and deviation `reach`, and
    `scale` is the largest plausible deviation of a group.
    """
    centre = np.r_[centre, np.zeros(portfolio.size - portfolio.terms)]
    variances = np.full(len(portfolio.blocks), (0.5 * scale) ** 2)
    for _ in range(25):
        precision = np.r_[reach**-2.0, portfolio.by_effect(1 / variances)]
        coef = climb(portfolio, coef, spread, centre, precision, tolerance=1e-2)
        own = np.r_[
            np.zeros(portfolio.terms), portfolio.membership @ portfolio.information(coef, spread)
        ]
        shares = own / (own + precision)
        before = np.r_[variances, spread]
        for group, block in enumerate(portfolio.blocks):
            freedom = shares[block].sum() * (1 - 1 / len(shares[block]))
            # A variance is not known to be less than its standard error at zero.
            least = min(0.7 / np.linalg.norm(own[block]), 0.25 * scale**2)
            variances[group] = max((coef[block] ** 2).sum() / freedom, least)
        if portfolio.ratio.any():  # Without a claim, the likeliest dispersion is infinite.
            spread = portfolio.best_spread(coef, spread, shares.sum())
        if np.abs(np.log(np.r_[variances, spread] / before)).max() < 0.03:
            break
    precision = np.r_[reach**-2.0, portfolio.by_effect(1 / variances)]
    coef = climb(portfolio, coef, spread, centre, precision, tolerance=1e-2)
    curvature = Curvature(portfolio, portfolio.information(coef, spread), precision)
    return Sketch(coef, spread, np.sqrt(variances), curvature)
