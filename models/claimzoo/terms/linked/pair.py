"""A two-way table of how two columns act together, beyond what each does alone.

Along an ordered column the table is a random walk, and along labels it is a group. Its precision
is the Kronecker product of the two (Clayton, 1996; Knorr-Held, 2000). Every row and column of the
table averages nearly zero, so the two main effects keep their meaning.
"""

import copy
import itertools
from typing import Any, ClassVar, override

import numpy as np
import pandas as pd

from claimzoo.errors import DataError
from claimzoo.numerics.arrays import Array
from claimzoo.terms.base import RandomTerm
from claimzoo.terms.group import Group
from claimzoo.terms.linked.axis import Axis
from claimzoo.terms.linked.base import AVERAGE_SD, LinkedTerm, one_entry, steps, walk_sd
from claimzoo.terms.linked.walk import Walk

_BANDS, _LEVELS, _MOST_EFFECTS = 16, 30, 4_000


class Pair(LinkedTerm):
    """``pair(age, brand)``. It adds a main effect for a column that has none in the formula."""

    function, arity, unit = "pair", range(2, 3), 0.5
    limits: ClassVar = {"bands": range(2, 151), "levels": range(2, 1001)}

    @override
    def learn(self, frame: pd.DataFrame, repeats: Array) -> None:
        super().learn(frame, repeats)
        self.lay_out()

    def lay_out(self) -> None:
        """Fix the table from axes that have learned their values."""
        self.axes = list(map(copy.copy, self.axes))
        bands, levels = self.options.get("bands", _BANDS), self.options.get("levels", _LEVELS)
        for axis in self.axes:
            axis.cut(bands if axis.is_ordered else levels)
        labels = list(map(":".join, itertools.product(*(axis.labels for axis in self.axes))))
        if len(labels) > _MOST_EFFECTS:
            raise DataError(
                f"{self.spelling} has {len(labels):,} cells, and the limit is {_MOST_EFFECTS:,}. "
                "Lower bands= or levels=."
            )
        self._set_prior(labels, np.kron(*map(_margin, self.axes)))

    @override
    def companions(self, frame: pd.DataFrame, covered: set[str]) -> list[RandomTerm]:
        alone = [main_effect(axis) for axis in self.axes if axis.column not in covered]
        return [*alone, *super().companions(frame, covered)]

    @override
    def entries(self, frame: pd.DataFrame) -> tuple[Array, Array]:
        return self.entries_at(*(axis.codes(frame) for axis in self.axes))

    def entries_at(self, first: Array, second: Array) -> tuple[Array, Array]:
        """Return `entries`, given each row's level of the two axes."""
        cell = first * len(self.axes[1].labels) + second
        return one_entry(np.where((first < 0) | (second < 0), -1, cell))

    @override
    def draw(self, axes: Any, rows: pd.DataFrame, title: str, neutral: float | None) -> None:
        from claimzoo.terms.linked.pictures import heat_map

        heat_map(axes, self.axes, rows, title, neutral)


def main_effect(axis: Axis) -> RandomTerm:
    """Return a walk for an ordered column, and a group for labels."""
    return Walk([axis]) if axis.is_ordered and len(axis.values) > 1 else Group((axis.column,))


def _margin(axis: Axis) -> Array:
    """Return one direction's contrasts, scaled so that a usual row's effect has variance one."""
    if axis.is_ordered:
        return steps(axis.shares) * walk_sd(axis.shares)
    return np.eye(len(axis.shares)) + (1 / AVERAGE_SD - 1) * axis.shares
