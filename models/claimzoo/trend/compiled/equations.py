"""Write the rows and the effects as sparse linear functions of the states.

A state is the value of an uncentred path, and there is one for each effect. A step is then a
difference of neighbouring states, and a row reads one state of each component.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from claimzoo.numerics.arrays import Array, floats, positions
from claimzoo.terms.component import Component
from claimzoo.trend.compiled.kernel import BEFORE_LAST, CONSTANT, LAST, LOADINGS, Equations
from claimzoo.trend.state_space import StateSpace

# A path's mean ties all of its states together. The approximation makes do with this many.
_TIED_STATES = 12


class Parts(NamedTuple):
    """Entries of the equations, each a number times one of the kernel's multipliers."""

    equation: Array
    state: Array
    value: Array
    multiplier: Array

    def pattern(self, shape: tuple[int, int]) -> sparse.csr_array:
        """Return a matrix that is positive wherever there is an entry."""
        return sparse.csr_array((np.ones(len(self.state)), (self.equation, self.state)), shape)

    def packed(self, shape: tuple[int, int]) -> Equations:
        """Return the kernel's form."""
        keys, entry = np.unique(self.equation * shape[1] + self.state, return_inverse=True)
        varies = self.multiplier != CONSTANT
        return Equations(
            positions(np.searchsorted(keys, np.arange(shape[0] + 1) * shape[1])),
            positions(keys % shape[1]),
            floats(np.bincount(entry, self.value * ~varies)),
            positions(entry[varies]),
            positions(self.multiplier[varies]),
            floats(self.value[varies]),
        )


class Writer:
    """Lays out a problem's states: the design's coefficients, then each component's."""

    def __init__(self, problem: StateSpace) -> None:
        self.problem, self.reader, self.rows = problem, problem.reader, problem.cells
        self.count, width = self.rows.design.shape
        starts = np.cumsum([width, *(each.size for each in problem.components)])
        self.states = {
            each.name: start + np.arange(each.size).reshape(each.shape)
            for each, start in zip(problem.components, starts, strict=False)
        }
        self.shape = self.count + int(starts[-1]), int(starts[-1])

    def counterparts(self) -> tuple[Array, Array]:
        """Return each state's series, or -1, and a code for its component and place in time."""
        series, role = np.full(self.shape[1], -1), np.arange(self.shape[1])
        first = self.rows.design.shape[1]
        for each in self.problem.components:
            states = self.states[each.name].reshape(each.shape[0], -1)
            role[states], first = first + np.arange(states.shape[1]), first + states.shape[1]
            if each.tier == len(self.reader.tiers) - 1 > 0:
                series[states] = np.arange(len(states))[:, None]
        return series, role

    @property
    def is_centred_exactly(self) -> bool:
        """Whether the approximate equations are the exact ones."""
        walks = (each for each in self.problem.components if each.is_walk)
        return all(each.size <= _TIED_STATES * each.shape[0] for each in walks)

    def parts(self, approximate: bool) -> Parts:
        """Return the entries of all equations."""
        design = self.rows.design
        coefficients = np.arange(design.shape[1])
        pieces: list[tuple[Any, ...]] = [
            (np.arange(self.count)[:, None], coefficients, design, CONSTANT),
            (self.count + coefficients, coefficients, 1.0, CONSTANT),
        ]
        for each in self.problem.components:
            pieces += [self._readings(each), *self._differences(each)]
            if each.is_walk:
                pieces.append(self._centring(each, approximate))
        flat = [[each.ravel() for each in np.broadcast_arrays(*piece)] for piece in pieces]
        equation, state, value, multiplier = map(np.concatenate, zip(*flat, strict=True))
        kinds = int(multiplier.max()) + 1
        keys, key = np.unique(equation * kinds + multiplier, return_inverse=True)
        summed = sparse.csr_array((value, (key, state)), (len(keys), self.shape[1])) @ self._basis()
        summed.eliminate_zeros()
        entries = summed.tocoo()
        key = keys[entries.row]
        return Parts(key // kinds, entries.col.astype(np.int64), entries.data, key % kinds)

    def _readings(self, each: Component) -> tuple[Any, ...]:
        period, across = self.rows.position(each, self.reader.origin)
        period, across = period - each.first, across - each.is_across
        at = np.flatnonzero((period >= 0) & (across >= 0))
        state = self.states[each.name][self.rows.segment[at, each.tier], period[at], across[at]]
        multiplier = LOADINGS + self.rows.series[at] if each.is_loaded else CONSTANT
        return at, state, self.rows.design[at, each.column], multiplier

    def _differences(self, each: Component) -> Iterator[tuple[Any, ...]]:
        """Yield the entries that give each effect from its own state and earlier ones."""
        model, states = self.problem.model, self.states[each.name]
        lags: list[tuple[float, int]] = [(1.0, CONSTANT)]
        if each.has_momentum and "auto" in (model.momentum, model.reversion):
            lags += [(-1.0, LAST), (float(model.momentum != 0), BEFORE_LAST)]
        elif each.is_walk and each.is_timed:
            momentum, reversion = each.dynamics(model.momentum, model.reversion)
            lags += [(reversion - 1 - momentum, CONSTANT), (momentum * (1 - reversion), CONSTANT)]
        for lag, (value, multiplier) in enumerate(lags):
            for later, earlier, sign in each.contrasts(states, lag):
                yield self.count + later, earlier, sign * value, multiplier

    def _centring(self, each: Component, approximate: bool) -> tuple[Any, ...]:
        """Return the entries that add a walk's mean to the level or coefficient it moves."""
        states = self.states[each.name].reshape(each.shape[0], -1)
        size = states.shape[1]
        share = 1 / ((each.shape[1] + each.first) * (each.shape[2] + each.is_across))
        if approximate and size > _TIED_STATES:
            evenly = (np.arange(_TIED_STATES) + 0.5) * size / _TIED_STATES
            states = states[:, evenly.astype(int)]
            share *= size / _TIED_STATES
        tier = len(self.reader.tiers) - 1 if each.is_loaded else each.tier
        moved = self._of_kind("level", tier) if tier else np.array([each.column])
        assert moved is not None
        moved = moved.reshape(-1, 1)
        multiplier = LOADINGS + np.arange(len(moved))[:, None] if each.is_loaded else CONSTANT
        return self.count + moved, states, share, multiplier

    def _of_kind(self, kind: str, tier: int) -> Array | None:
        if (kind, tier) == ("level", 0):
            return np.zeros((1, 1, 1), dtype=np.int64)
        found = [c for c in self.problem.components if (c.kind, c.tier) == (kind, tier)]
        return self.states[found[0].name] if found and not found[0].is_loaded else None

    def _basis(self) -> sparse.csr_array:
        """Let an outer tier's states include their parents', so that a row reads only two tiers."""
        size = self.shape[1]
        basis = sparse.eye_array(size, format="csr")
        for each in self.problem.components:
            outer = self._of_kind(each.kind, each.tier - 1)
            if outer is not None and each.tier < len(self.reader.tiers) - 1:
                parents = outer[self.reader.tiers[each.tier].parent].ravel()
                links = np.ones(each.size), (self.states[each.name].ravel(), parents)
                basis = basis - sparse.csr_array(links, (size, size))
        return basis
