"""The elastic net's sparse design, centred and scaled by Korn's rules."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import sparse

from claimzoo.numerics.arrays import Array
from claimzoo.terms.component import Component
from claimzoo.trend.baselines.encodings import divisors
from claimzoo.trend.rows import TrendReader

# Above this size, the effective parameters are counted and not computed.
_MOST_ENTRIES = 5_000_000


class PenalisedDesign:
    """The columns of the covariates, the drift and each component, without the intercept.

    Parameters
    ----------
    credibility : mapping
        What multiplies the columns of "drift" or of a component, by name.
    loading : ndarray, optional
        Each series' loading on the shared walk.
    """

    def __init__(
        self,
        reader: TrendReader,
        components: list[Component],
        dynamics: tuple[float, float],
        credibility: Mapping[str, float],
        loading: Array | None = None,
    ) -> None:
        self.reader, self.components, self.dynamics = reader, components, dynamics
        self.loading, design, rows = loading, reader.design, reader.rows
        # Gelman's rule: a number is divided by two sds, and a dummy is left alone.
        self._column_units = np.r_[1.0, 1 / np.where(design.is_dummy, 1.0, 2 * design.sd)]
        drift = [credibility.get("drift", 1.0) / np.sqrt(reader.periods - 1)] * reader.model.drift
        units = [np.r_[self._column_units[1:], drift]]
        blocks = [sparse.csr_array(rows.design[:, 1:])]
        for each in components:
            block, unit = self._block(each)
            blocks.append(block)
            units.append(unit * credibility.get(each.name, 1.0))
        self.units = np.concatenate(units)
        self.matrix = sparse.csr_array(sparse.hstack(blocks) @ sparse.diags_array(self.units))

    def values(self, coefficients: Array) -> dict[str, Any]:
        """Return the coefficients along the last axis by name, in their own units."""
        sizes = [len(self.reader.design.slopes), self.reader.model.drift]
        sizes += [each.size for each in self.components]
        coef, drift, *effects = np.split(coefficients * self.units, np.cumsum(sizes)[:-1], -1)
        values = {"coef": coef} if coef.size else {}
        if drift.size:
            values["drift"] = drift[..., 0]
        for each, own in zip(self.components, effects, strict=True):
            values[each.name] = own.reshape((*own.shape[:-1], *map(len, each.coords.values())))
        return values

    def own_walk(self, coefficients: Array) -> Array:
        """Return what the segments' own steps add to each row."""
        is_own = [each.kind == "step" and each.tier > 0 for each in self.components]
        mask = np.repeat(np.array(is_own, dtype=bool), [each.size for each in self.components])
        return self.matrix @ (coefficients * np.pad(mask, (len(coefficients) - len(mask), 0)))

    def freedom(self, coefficients: Array, ridge: float) -> float:
        """Return the effective number of parameters (Zou, Hastie and Tibshirani, 2007)."""
        active = self.matrix[:, np.flatnonzero(coefficients)]
        rows, count = active.shape
        if not count or rows * count > _MOST_ENTRIES:
            return min(rows, count + 1.0)
        dense = active.toarray()
        squares = np.linalg.svd(dense - dense.mean(axis=0), compute_uv=False) ** 2 / rows
        squares = squares[squares > 1e-12 * squares[0]]
        return 1 + float((squares / (squares + ridge)).sum())

    def _block(self, each: Component) -> tuple[sparse.csr_array, Array]:
        """Return a component's columns, and what scales each of them."""
        rows, (segments, periods, across) = self.reader.rows, each.shape
        width, count = periods * across, len(rows.period)
        place = rows.position(each, self.reader.origin)
        unit, start = np.full(width, self._column_units[each.column]), rows.segment[:, each.tier]
        if not each.is_walk:
            entries = np.ones(count), (np.arange(count), start * width + place[0])
            return sparse.csr_array(entries, (count, each.size)), np.tile(unit, segments)
        one_each = np.eye(width).reshape(1, periods, across, width)
        encoding = each.path(one_each, *self.dynamics, self.reader.periods)[0]
        if not each.is_across:
            # Undo the centring, so that a step in the first period is measured from zero.
            unit /= divisors(encoding[:, 0] - encoding[0, 0] + (not each.first) * np.eye(width)[0])
        multiplier = rows.design[:, each.column]
        if each.is_loaded and self.loading is not None:
            multiplier = multiplier * self.loading[rows.series]
        values = (encoding[place] * multiplier[:, None]).ravel()
        columns = (start[:, None] * width + np.arange(width)).ravel()
        by_row = values, columns, np.arange(count + 1) * width
        return sparse.csr_array(by_row, (count, each.size)), np.tile(unit, segments)
