"""What `aggregate` needs of a fit of claim counts, to know on which rows the claims fall.

Every count here is Poisson once its rate is known. What rows share, such as a year's effect or a
hidden state, is all in the rates, and so is the gamma factor that makes a negative binomial.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from claimzoo.numerics.arrays import Array


class NewEffects(NamedTuple):
    """A group's unseen levels. Each adds a normal effect of its own to its rows' log rates."""

    level: Array  # by row: numbered from 0, or -1 for a level that the fit knows
    multiplier: Array  # by row: one, but for a random slope
    sd: Array  # by draw


class RowRates(NamedTuple):
    """Rates that are known under each draw, but for new levels and a gamma factor in each row."""

    known: Callable[[Array], Array]  # from positions of draws to ``(draws, rows)``
    dispersion: Array  # by draw: the gamma factor's variance
    new_effects: Sequence[NewEffects]
