"""The default model's distribution of a cell's increments, given the cell before.

The mean is linear in the case reserve, so a zero or a negative amount needs no special case, and
no forecast can run away as a product of link ratios can. The noise is Student's t with a longer
side and a shorter one (Fernández and Steel, 1998), shifted so that its mean is zero: one large
claim then bends no pattern, and large claims to come are still in the reserve.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from claimzoo.development.settings import PAID
from claimzoo.numerics.arrays import Array

DF = 3
MOST_SKEW = 0.8
# The share of an unexpected payment that joins the noise of the reported amount.
SPILL = 0.3
# For three degrees of freedom: twice the mean of |t|, and the logarithm of the density at zero.
SHIFT = 4 * np.sqrt(3) / np.pi
LOG_PEAK = np.log(2 / (np.pi * np.sqrt(3)))


class Increment(NamedTuple):
    """A skewed t. Its sides have the scales ``scale * (1 - skew)`` and ``scale * (1 + skew)``."""

    mean: Array
    scale: Array
    skew: Array

    @property
    def mode(self) -> Array:
        """Where the two sides meet."""
        return self.mean - SHIFT * self.skew * self.scale

    def standardised(self, value: Array) -> Array:
        """Return the distance from the mode, in the scale of that side."""
        gap = value - self.mode
        return gap / (self.scale * (1 + np.sign(gap) * self.skew))

    def log_density(self, value: Array) -> Array:
        """Return the log density."""
        return LOG_PEAK - np.log(self.scale) - 2 * np.log1p(self.standardised(value) ** 2 / DF)

    def normal_score(self, value: Array) -> Array:
        """Return the standard normal value that is as far out."""
        z = self.standardised(value)
        beyond = special.stdtr(DF, -abs(z)) * (1 + np.sign(z) * self.skew)
        return np.where(z > 0, -1, 1) * special.ndtri(beyond)

    def given_payment(self, surprise: Array, pass_through: Array) -> "Increment":
        """Return a reported increment once the cell's payment, less its mean, is known."""
        scale = np.sqrt(self.scale**2 + (SPILL * surprise) ** 2)
        return Increment(self.mean + pass_through * surprise, scale, self.skew)

    def draw(self, rng: np.random.Generator) -> Array:
        """Return one random value for each mean."""
        shape = np.broadcast_shapes(*map(np.shape, self))
        side = np.where(rng.random(shape) < (1 + self.skew) / 2, 1.0, -1.0)
        return self.mode + self.scale * (side + self.skew) * abs(rng.standard_t(DF, shape))


class Place(NamedTuple):
    """What is known of some cells before their increments are. Amounts are in segments' units."""

    exposure: Array
    case: Array  # the case reserve at the age before, or what stands in for it
    tilt: Array
    floor: Array


def increments(at: Mapping[str, Array], place: Place, kinds: Sequence[str]) -> dict[str, Increment]:
    """Return each kind's distribution, from the curves' values at the cells.

    With both kinds, the reported one is not yet `given_payment`.
    """
    level, case, size = place.exposure * np.exp(at["level"]), place.case, abs(place.case)
    revised = (at["adequacy"] + at["revision"] + at["case_shock"]) * case
    at_risk = np.exp(at["case_weight"]) * size
    new, shock, parts = level * np.exp(at["share"]), np.exp(at["paid_shock"]), {}
    if len(kinds) == 2:
        rate, due = shock * np.exp(at["settlement"] + at["speed"]), new * np.exp(at["new_weight"])
        parts[PAID] = rate * (due + case), rate * (due + size)
    elif PAID in kinds:
        new = new * shock * np.exp(at["speed"] * place.tilt)
    parts[kinds[-1]] = new + revised, new + at_risk
    found = {}
    for kind, (mean, volume) in parts.items():
        noise, scatter = (np.exp(2 * at[f"{kind}_{name}"]) for name in ("noise", "scatter"))
        scale = np.sqrt(noise * volume + scatter * volume**2 + place.floor**2)
        found[kind] = Increment(mean, scale, MOST_SKEW * np.tanh(at[f"{kind}_skew"]))
    return found
