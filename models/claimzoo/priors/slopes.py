"""The default prior of a regression's slopes."""

import numpy as np

from claimzoo.numerics.arrays import Array
from claimzoo.tables.formulas import Design

# On the log scale: the effect of one deviation of a covariate, and of a factor's level.
_SLOPE = 1.0
_DUMMY = 1.5
# On the identity scale, this many deviations of the response stand for 1 on the log scale.
LINEAR_REACH = 2.5


def slope_deviations(design: Design) -> Array:
    """Return each slope's prior deviation on the log scale, whatever its covariate's units."""
    varies = ~design.is_dummy & (design.deviation > 0)
    return np.where(varies, _SLOPE / np.where(varies, design.deviation, 1), _DUMMY)
