"""One rating table: a value for each combination of its axes' rows."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import optimize, sparse

from claimzoo.credibility.tariff.axes import Axis, Numbers, Places, Points, spelt
from claimzoo.errors import suggest
from claimzoo.numerics.arrays import Array

# A label that no table of the user's holds, so every group takes it for a new level.
NEW_LEVEL = "\ue002new"
# Balancing bends a curve only at these shares of its exposure.
_BENDS = (0.05, 0.35, 0.65, 0.95)


@dataclass(frozen=True, eq=False)
class Table:
    """A table's rows, in which the last axis changes fastest.

    Attributes
    ----------
    values : ndarray
        On the link's scale.
    base : int
        The row that the others are relative to.
    is_held : bool
        Whether balancing must leave it alone, as it must an offset or a table that was edited.
    """

    name: str
    axes: tuple[Axis, ...]
    values: Array
    exposure: Array
    base: int
    is_held: bool

    def __len__(self) -> int:
        return len(self.values)

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of rows along each axis."""
        return tuple(map(len, self.axes))

    @property
    def columns(self) -> list[str]:
        """The columns that it is looked up by."""
        return [name for axis in self.axes for name in axis.columns]

    @property
    def labels(self) -> list[Any]:
        """Each row's value of the one column, or its tuple of several."""
        rows = [sum(each, ()) for each in itertools.product(*(a.labels for a in self.axes))]
        return rows if len(self.columns) > 1 else [each[0] for each in rows]

    @property
    def index(self) -> pd.Index:
        """The labels, for a DataFrame."""
        if len(self.columns) > 1:
            return pd.MultiIndex.from_tuples(self.labels, names=self.columns)
        return pd.Index(self.labels, name=self.columns[0])

    @property
    def base_labels(self) -> tuple[Any, ...]:
        """The base row's value of each column."""
        along = np.unravel_index(self.base, self.shape)
        return sum((axis.labels[at] for axis, at in zip(self.axes, along, strict=True)), ())

    @property
    def reading_order(self) -> tuple[list[int], Axis | None]:
        """The axes' order on a page, and the last if it runs across: the shortest of several."""
        order = list(range(len(self.axes)))
        if len(order) == 1:
            return order, None
        single = [at for at in reversed(order) if len(self.axes[at].columns) == 1]
        last = min(single, key=self.shape.__getitem__)
        return [*(at for at in order if at != last), last], self.axes[last]

    def row(self, label: Any) -> int:
        """Return the position of the row that the user names."""
        labels = self.labels
        if isinstance(label, str) and label not in labels:  # a date, say, as it is printed
            labels = list(map(spelt, labels))
        if label in labels:
            return labels.index(label)
        example = f" Name one as {self.base_labels!r} is named." * (len(self.columns) > 1)
        raise ValueError(
            f"The table {self.name!r} has no row {label!r}.{example} {suggest(label, labels)}"
        )

    def places(self, frame: pd.DataFrame) -> Places:
        """Look some risks up."""
        return places_in(self.axes, frame)

    def based_on(self, row: int) -> tuple[Self, float]:
        """Return the table relative to a row, and what the base premium must take on for that."""
        shift = float(self.values[row])
        return replace(self, values=self.values - shift, base=row), shift

    def adjustments(self) -> Any:
        """Return the sparse ``(row, adjustment)`` matrix of the changes that balancing may make.

        Every level moves freely. Along a number the change is a line with a few bends, because a
        change for each value would put the noise of thin ones into a smooth curve.
        """
        exposure, matrices = np.nan_to_num(self.exposure).reshape(self.shape), []
        for at, axis in enumerate(self.axes):
            along = np.moveaxis(exposure, at, 0).reshape(len(axis), -1).sum(axis=1)
            is_curve = isinstance(axis, Numbers)
            matrices.append(_bends(axis, along) if is_curve else sparse.eye_array(len(axis)))
        return sparse.csr_array(reduce(sparse.kron, matrices))

    def monotone(self, at: int, increasing: bool, weights: Array, is_additive: bool) -> Array:
        """Return the nearest values that never fall, or never rise, along one axis.

        Neighbours in the wrong order are pooled at their weighted mean (Ayer and others, 1955).
        """
        figures = (self.values.copy() if is_additive else np.exp(self.values)).reshape(self.shape)
        weights = np.maximum(weights, 1e-9 * weights.max()).reshape(self.shape)
        lines, by_line = np.moveaxis(figures, at, -1), np.moveaxis(weights, at, -1)
        ranked = slice(self.axes[at].ranked)
        for line in np.ndindex(lines.shape[:-1]):
            own, weight = lines[line][ranked], by_line[line][ranked]
            own[:] = optimize.isotonic_regression(own, weights=weight, increasing=increasing).x
        return figures.ravel() if is_additive else np.log(figures.ravel())


def on_one_risk(tables: Sequence[Table], chosen: Mapping[str, int]) -> tuple[list[Table], float]:
    """Base the tables on rows that make up one risk, and return what the base must take on.

    A table has its `chosen` row, or else the one with the most exposure among those that agree
    with the base rows of the tables before it.
    """
    risk, based, shift = dict[str, Any](), [], 0.0
    for table in tables:
        agrees = reduce(np.kron, (axis.agrees_with(risk) for axis in table.axes))
        exposure = np.nan_to_num(table.exposure, nan=1.0)
        exposure = exposure * agrees if exposure @ agrees > 0 else exposure
        # The blanks of a number easily outweigh any one value, and make a useless base.
        rows = (
            np.arange(len(a)) < (a.ranked if isinstance(a, Numbers) else len(a)) for a in table.axes
        )
        is_stated = reduce(np.kron, rows)
        exposure = exposure * is_stated if exposure @ is_stated > 0 else exposure
        # Rounding settles a tie by the order of the rows, and not by that of the sums.
        largest = int(np.argmax((exposure / exposure.max()).round(10)))
        table, own = table.based_on(chosen.get(table.name, largest))
        risk, shift = dict(zip(table.columns, table.base_labels, strict=True)) | risk, shift + own
        based.append(table)
    return based, shift


def places_in(axes: Sequence[Axis], frame: pd.DataFrame) -> Places:
    """Look some risks up in a table with these axes."""
    places = axes[0].places(frame)
    for axis in axes[1:]:
        places = places.crossed(axis.places(frame), len(axis))
    return places


def rows_as_risks(axes: Sequence[Axis]) -> Iterator[tuple[Array, pd.DataFrame]]:
    """Yield the positions of some of a table's rows, and their values as a user would give them.

    The rows for other levels come apart, so that every column keeps one type.
    """
    shape = tuple(map(len, axes))
    along = np.unravel_index(np.arange(math.prod(shape)), shape)
    is_other = np.array([at >= len(axis.values) for axis, at in zip(axes, along, strict=True)])
    kinds = 2 ** np.arange(len(axes)) @ is_other
    for kind in np.unique(kinds):
        rows, found = np.flatnonzero(kinds == kind), dict[str, Any]()
        for axis, at, is_new in zip(axes, along, is_other[:, rows[0]], strict=True):
            for name, values in axis.values.items():
                found[name] = NEW_LEVEL if is_new else values.array[at[rows]]
        yield rows, pd.DataFrame(found, index=range(len(rows)))


def _bends(axis: Any, exposure: Array) -> Any:
    """Return a matrix whose columns each rise to one at a bend, and add up to one in every row."""
    numbers, exposure = axis.numbers, exposure[: len(axis.numbers)]
    if isinstance(axis, Points):
        place = np.log(numbers) if axis.is_log else numbers
    else:
        place = np.arange(len(numbers), dtype=float)
    used = np.flatnonzero(exposure > 0) if (exposure > 0).any() else np.zeros(1, dtype=int)
    if len(used) > len(_BENDS) + 2:
        inner = np.searchsorted(exposure.cumsum(), np.multiply(_BENDS, exposure.sum()))
        used = np.unique(np.r_[used[0], inner, used[-1]])
    hats = np.transpose([np.interp(place, place[used], each) for each in np.eye(len(used))])
    return sparse.block_diag([sparse.csr_array(hats), *[sparse.eye_array(1)] * axis.has_blank])
