"""The default prior of a regression's slopes."""

import re

import numpy as np

from claimzoo.numerics.arrays import Array
from claimzoo.tables.formulas.design import Design

# On the log scale: the effect of one deviation of a covariate, and of a factor's level.
_SLOPE = 1.0
_DUMMY = 1.5
# A column with a higher kurtosis than this owes its deviation to a few rows. A normal's is 3.
_KURTOSIS = 4.0
_SPLINE = re.compile(r"\b(bs|cr|cc)\(")
# On the identity scale, this many deviations of the response stand for 1 on the log scale.
LINEAR_REACH = 2.5


def slope_deviations(
    design: Design, matrix: Array | None = None, repeats: Array | None = None
) -> Array:
    """Return each slope's prior deviation on the log scale, whatever its covariate's units.

    A column that is flat but for a few rows has a tiny deviation, so one unit of effect for each
    deviation would allow absurd premiums in those rows. Given the training `matrix`, whose rows
    count `repeats` times, such a column is measured by its size where it is not flat. Without
    the matrix, the priors are those of fits saved in format 1.
    """
    varies = ~design.is_dummy & (design.deviation > 0)
    deviations = np.where(varies, _SLOPE / np.where(varies, design.deviation, 1), _DUMMY)
    if matrix is None:
        return deviations
    for term, _, _, place in design.term_columns:
        raw = matrix[:, design.intercept :][:, place] + design.mean[place] * design.intercept
        if _SPLINE.search(term):
            # A spline's coefficients are heights of its curve, as a factor's are of its levels.
            deviations[place] = np.minimum(deviations[place], _DUMMY / np.abs(raw).max())
        elif (at := np.arange(len(varies))[place][varies[place]]).size:
            scores = (raw[:, varies[place]] - design.mean[at]) / design.deviation[at]
            deviations[at] *= _narrowing(scores**2, repeats)
    return deviations


def _narrowing(squares: Array, repeats: Array | None) -> Array:
    """Return the factor on each prior of one term, from its columns' squared standard scores."""
    weights = squares if repeats is None else squares * repeats[:, None]
    shares = np.minimum(_KURTOSIS / np.average(squares, axis=0, weights=weights), 1.0)
    factors, is_skewed = np.sqrt(shares), shares < 1
    # The most extreme row's prior deviation is held to 5 for a nearly normal column, as it is in
    # any table of a usual size, and to 2 for a column that a few rows make up.
    widest = np.sqrt((squares @ (shares * is_skewed)).max())
    limit = 2 + 3 * shares.min()
    return np.where(is_skewed, factors * limit / max(widest, limit), factors)
