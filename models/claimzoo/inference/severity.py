"""What `aggregate` needs of a fit of claim sizes."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol, Self

import numpy as np
import pandas as pd

from claimzoo.inference.diagnostics import Diagnostics
from claimzoo.inference.fit import Fit
from claimzoo.numerics.arrays import Array


class ClaimSizes(Protocol):
    """The distribution of a ground-up loss X under each draw. Results have a row per draw."""

    def __len__(self) -> int: ...

    def __getitem__(self, draws: Array | slice, /) -> Self: ...

    def sf(self, x: Any, /, *, inclusive: bool = False) -> Array:
        """Return P(X > x), or P(X >= x)."""

    def isf(self, chance: Array, /) -> Array:
        """Return the least amount that is exceeded with this probability or less."""

    def layer(self, low: Any, high: Any, above: Any, /) -> Array:
        """Return the expected part of a loss between two amounts, given that X >= `above`."""

    def layer_square(self, low: Any, high: Any, above: Any, /) -> Array:
        """Return the expected square of that part."""

    def layers(self, edges: Array, above: float, /) -> Array:
        """Return `layer` between each pair of neighbouring edges."""


class NewLevels(NamedTuple):
    """The levels of a group that the fit has not seen, such as a coming year.

    Each adds a normal effect of its own to the logarithm of the scale of all its rows.
    """

    name: str
    level: Array  # by pattern: numbered from 0, or -1 for a level that the fit knows
    sd: Array  # by draw


class RowSizes(Protocol):
    """Each row's ground-up loss under some draws: one of `parts`, times the row's scale.

    Attributes
    ----------
    parts : sequence of ClaimSizes
        At a scale of one. There is a single part unless covariates move the weights, or some
        amounts are fixed in money.
    is_scaled : sequence of bool
        For each part. A point mass is not scaled.
    pattern : ndarray
        For each row, from 0. Rows of one pattern have one distribution.
    new_levels : sequence of NewLevels
        Their effects are not in `scale`.
    """

    parts: Sequence[ClaimSizes]
    is_scaled: Sequence[bool]
    pattern: Array
    new_levels: Sequence[NewLevels]

    def scale(self, patterns: Array | slice, /) -> Array:
        """Return the scales over ``(draws, patterns)``."""

    def weights(self, patterns: Array | slice, /) -> Array:
        """Return the parts' ground-up probabilities over ``(parts, draws, patterns)``."""


class SeverityFit(Fit):
    """A fit of the sizes of single claims."""

    @abstractmethod
    def _row_sizes(self, new: pd.DataFrame, draws: Array, above: float) -> RowSizes:
        """Return these rows' distributions under some draws, for the losses from `above` up."""

    @abstractmethod
    def _counted_from(self, above: float | None) -> float:
        """Return the amount from which losses are counted, checked, or its default."""

    @abstractmethod
    def _check_layer(self, new: pd.DataFrame, low: float, high: float, above: float) -> Diagnostics:
        """Return what puts this layer's cost in doubt, and warn of what makes it wrong."""


def finite(x: Any) -> Array:
    """Put zero for infinity, in a moment's term that counts for nothing wherever it is infinite."""
    return np.where(np.isinf(x), 0.0, x)
