"""What `aggregate` needs of a fit of claim sizes."""

from abc import abstractmethod
from typing import Any, Protocol, Self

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


class SeverityFit(Fit):
    """A fit of the sizes of single claims."""

    @abstractmethod
    def _claim_sizes(self, above: float | None) -> tuple[ClaimSizes, float]:
        """Return the distribution of the losses from `above` up, and that amount or its default."""

    @abstractmethod
    def _check_layer(self, new: pd.DataFrame, low: float, high: float, above: float) -> Diagnostics:
        """Return what puts this layer's cost in doubt, and warn of what makes it wrong."""


def finite(x: Any) -> Array:
    """Put zero for infinity, in a moment's term that counts for nothing wherever it is infinite."""
    return np.where(np.isinf(x), 0.0, x)
