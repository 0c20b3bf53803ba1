"""Slopes: a number, a transform or spline of one, or its interaction with anything."""

import re
from typing import override

import numpy as np
import pandas as pd

from claimzoo.numerics.arrays import Array
from claimzoo.terms.base import FixedTerm, TariffRows

# On the log scale: the effect of one standard deviation of a covariate, and of an indicator.
_SLOPE = 1.0
_DUMMY = 1.5
# A column with a higher kurtosis than this owes its variance to a few rows. A normal's is 3.
_KURTOSIS = 4.0
_SPLINE = re.compile(r"\b(bs|cr|cc)\(")
# On the identity scale, this many standard deviations of the response stand for 1 on the log scale.
IDENTITY_SDS = 2.5


class Linear(FixedTerm):
    """A coefficient for each column, which a tariff shows per unit."""

    @override
    def prior_sd(self, repeats: Array | None) -> Array:
        sd = self.design.sd[self.place]
        varies = ~self.design.is_dummy[self.place] & (sd > 0)
        prior = np.where(varies, _SLOPE / np.where(varies, sd, 1), _DUMMY)
        if repeats is None or not varies.any():
            return prior
        raw = self.design.uncentred(self.matrix[repeats > 0])[:, self.place]
        if _SPLINE.search(self.name):
            # A spline's coefficients are heights of its curve, as a factor's are of its levels.
            return np.minimum(prior, _DUMMY / np.abs(raw).max())
        scores = (raw - self.design.mean[self.place])[:, varies] / sd[varies]
        prior[varies] *= _narrowing(scores**2, repeats[repeats > 0])
        return prior

    @override
    def tariff_rows(self, risks: pd.DataFrame, volume: Array) -> TariffRows:
        pairs = zip(self.design.slopes[self.place], self.design.is_dummy[self.place], strict=True)
        labels = [self._label(*each) for each in pairs]
        return TariffRows(self.name, labels, np.nan, np.eye(len(labels)))

    def _label(self, column: str, is_dummy: bool) -> str:
        """Label a number's column, or a derived factor's, whose base level has no row."""
        if column == self.name:
            return "per unit"
        return column.removeprefix(self.name) if is_dummy else f"{column}, per unit"


def _narrowing(squares: Array, repeats: Array) -> Array:
    """Return the factor on each prior, from its column's squared standard scores.

    A column that is flat but for a few rows has a tiny standard deviation, so one unit of effect
    for each would allow absurd premiums in those rows. It is measured by its size in them instead.
    """
    kurtosis = np.average(squares, axis=0, weights=squares * repeats[:, None])
    shares = np.minimum(_KURTOSIS / kurtosis, 1.0)
    factors, is_skewed = np.sqrt(shares), shares < 1
    # The most extreme row's prior standard deviation is held to 5 for a nearly normal column, as
    # it is in any table of a usual size, and to 2 for a column that a few rows make up.
    widest = np.sqrt((squares @ (shares * is_skewed)).max())
    limit = 2 + 3 * shares.min()
    return np.where(is_skewed, factors * limit / max(widest, limit), factors)
