"""What the responses share that are neither a count nor a claim amount."""

from dataclasses import KW_ONLY, dataclass
from typing import override

import numpy as np
import pandas as pd

from claimzoo.numerics.arrays import Array
from claimzoo.responses.base import Observations, Response
from claimzoo.responses.kernel import Cases
from claimzoo.tables import columns


@dataclass(frozen=True, repr=False)
class Ratio(Response):
    """A weighted figure that stands alone, such as a loss ratio or a pure premium."""

    _: KW_ONLY
    weights: str | None = None

    level_name = "mean"

    def read(self, frame: pd.DataFrame) -> Array:
        """Return the values, with NaN where blank."""
        return columns.numbers(columns.column(frame, self.column))

    @override
    def read_volumes(self, frame: pd.DataFrame, needed: Array) -> tuple[Array, Array]:
        weight = np.ones(len(frame))
        if self.weights is not None:
            stated = columns.column(frame, self.weights)
            weight = columns.volumes(stated, needed)
            remedy = "A weight is positive. Remove the row, or leave its value blank."
            columns.refuse_rows(stated, needed & (weight == 0), "is zero", remedy)
        return np.zeros(len(frame)), np.where(weight > 0, weight, np.nan)

    @override
    def cases(self, observed: Observations) -> Cases:
        raise TypeError(f"This model cannot fit a {self.title} response. Trend can.")
