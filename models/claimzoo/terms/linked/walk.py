"""A random walk along an ordered column: Korn's (2021) prior for time, run along age or value.

Each level is shrunk toward its neighbours, and not toward the portfolio. The steps are normal
with one learned standard deviation, whatever the distance between the values. So only the order of
the values counts, and a skewed column needs no logarithm.
"""

from typing import Any, ClassVar, override

import numpy as np
import pandas as pd

from claimzoo.errors import DataError
from claimzoo.numerics.arrays import Array
from claimzoo.terms.linked.base import LinkedTerm, one_entry, steps


class Walk(LinkedTerm):
    """``walk(age)``. A new value takes the level at or below it, or else the lowest."""

    function, arity = "walk", range(1, 2)
    what_varies = "of one step of"
    limits: ClassVar = {"bands": range(2, 1001)}

    @override
    def learn(self, frame: pd.DataFrame, repeats: Array) -> None:
        super().learn(frame, repeats)
        (axis,) = self.axes
        if not axis.is_ordered:
            raise DataError(
                f"{self.spelling} needs an order, and {axis.name!r} holds labels. Make it numbers "
                f"or an ordered Categorical, or write (1|{axis.column}) for a group."
            )
        axis.cut(self.options.get("bands"))
        self._set_prior(axis.labels, steps(axis.shares))
        self.unit = min(1.0, 2 / np.sqrt(len(self)))

    @override
    def entries(self, frame: pd.DataFrame) -> tuple[Array, Array]:
        return one_entry(self.axes[0].codes(frame))

    @override
    def draw(self, axes: Any, rows: pd.DataFrame, title: str, neutral: float | None) -> None:
        from claimzoo.terms.linked.pictures import curve

        curve(axes, self.axes[0], None, rows, title, neutral)
