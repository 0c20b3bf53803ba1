"""What covariates do to a row's claims: they scale them, and shift the components' weights."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import special

from claimzoo.numerics.arrays import Array


class Patterns(NamedTuple):
    """The distinct covariates of a table, as numbers. All are centred on the training claims.

    Attributes
    ----------
    design : sparse array
        By pattern: the slopes' columns, the random terms' known levels, ones to centre those,
        and then any new levels.
    offset : ndarray
    term_of_new : ndarray
        The random term of each new level.
    weight_design, weight_row : ndarray
        The distinct design rows of ``weights_by``, and which of them each pattern has.
    """

    design: Any
    offset: Array
    term_of_new: Array
    weight_design: Array
    weight_row: Array


@dataclass(frozen=True, eq=False)
class Effects:
    """The coefficients under each draw, and the patterns that they are to be applied to."""

    coef: Array  # a column for each of the design's; a new level without one has no effect
    sd: Array  # of each random term
    weight_coef: Array  # by draw, part and column
    patterns: Patterns

    def __getitem__(self, draws: Array | slice) -> Self:
        names = ("coef", "sd", "weight_coef")
        return replace(self, **{name: getattr(self, name)[draws] for name in names})

    def applied_to(self, patterns: Patterns, rng: np.random.Generator) -> Self:
        """Return the effects for other rows, with one drawn for each of their new levels."""
        sd = self.sd[:, patterns.term_of_new]
        coef = np.hstack([self.coef, sd * rng.normal(size=sd.shape)])
        return replace(self, coef=coef, patterns=patterns)

    def scale(self, pattern: Array | slice) -> Array:
        """Return the factor on the average row's claims, over ``(draws, pattern)``."""
        design = self.patterns.design[pattern][:, : self.coef.shape[1]]
        logs = (design @ self.coef.T).T + self.patterns.offset[pattern]
        return np.exp(np.clip(logs, -100, 100))

    def shifted(self, weight: Array, pattern: Array | slice) -> Array:
        """Return the average row's `weight` for these patterns, as ``(draws, parts, pattern)``."""
        if not self.weight_coef.size:
            return weight[:, :, None]
        shifts = self.weight_coef @ self.patterns.weight_design[self.patterns.weight_row[pattern]].T
        return special.softmax(np.log(np.maximum(weight, 1e-300))[:, :, None] + shifts, axis=1)
