"""The default prior of a regression's slopes."""

import re

import numpy as np

from claimzoo.numerics.arrays import Array
from claimzoo.tables.formulas import Design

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
    columns = matrix[:, design.intercept :]
    shift = design.mean * design.intercept
    for at in np.flatnonzero(varies):
        squares = ((columns[:, at] + shift[at] - design.mean[at]) / design.deviation[at]) ** 2
        kurtosis = np.average(squares, weights=squares * (1 if repeats is None else repeats))
        deviations[at] *= min(1.0, np.sqrt(_KURTOSIS / kurtosis))
    for term, _, place in design.term_columns:
        if _SPLINE.search(term):
            # A spline's coefficients are heights of its curve, as a factor's are of its levels.
            largest = np.abs(columns[:, place] + shift[place]).max()
            deviations[place] = np.minimum(deviations[place], _DUMMY / largest)
    return deviations
