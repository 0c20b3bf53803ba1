"""The increments that the default model explains, and their distributions at given parameters."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from claimzoo.development.compiled.likelihood import Observations, Steps
from claimzoo.development.increments import LOG_PEAK, Increment, Place, increments
from claimzoo.development.rows import Triangles
from claimzoo.development.settings import PAID, REPORTED
from claimzoo.development.structure import CURVES, Structure, measure_volumes
from claimzoo.errors import DataError
from claimzoo.numerics.arrays import Array, floats, integers, positions
from claimzoo.priors.parameters import split


class Observed:
    """The cells that follow a known cell, or open an origin.

    A cell after a gap starts its origin afresh. The model conditions on it and does not explain it.

    Attributes
    ----------
    origin, age : ndarray
        The places at which any segment has such a cell.
    change : dict of ndarray
        Each kind's increments over ``(segment, place)``, in the segment's unit, or NaN.
    case : ndarray
        The case reserve before each.
    """

    def __init__(self, triangles: Triangles) -> None:
        self.triangles, self.kinds = triangles, list(triangles.cumulative)
        self.volumes = measure_volumes(triangles)
        self.structure = Structure(triangles, self.volumes)
        self.amounts = {
            k: v / self.volumes.unit[:, None, None] for k, v in triangles.cumulative.items()
        }
        before = {k: np.insert(v[..., :-1], 0, 0.0, axis=-1) for k, v in self.amounts.items()}
        case = self.case_reserve(before, np.arange(len(triangles.ages)))
        is_step = ~np.isnan(case) & triangles.is_open[..., None]
        is_known = {kind: is_step & triangles.is_stated[kind] for kind in self.kinds}
        for kind, known in is_known.items():
            if not known[..., 1:].any():
                raise DataError(
                    f"Column {triangles.model.amounts[kind]!r} shows no development, because none "
                    "of its cells follows an age at which every amount is known. Fill the gaps, "
                    "or leave out a kind of amount that is known only at the latest date."
                )
        self.origin, self.age = np.nonzero(np.any(list(is_known.values()), axis=(0, 1)))
        at = slice(None), self.origin, self.age
        self.calendar, self.case = triangles.diagonal(*at[1:]), np.nan_to_num(case[at])
        self.change = {
            kind: np.where(known, self.amounts[kind] - before[kind], np.nan)[at]
            for kind, known in is_known.items()
        }

    def case_reserve(self, before: Mapping[str, Array], age: Array | int) -> Array:
        """Return reported less paid. With one kind, a share of it that falls with age stands in."""
        if len(before) == 2:
            return before[REPORTED] - before[PAID]
        return before[self.kinds[0]] * self.structure.unsettled[age]

    def by_segment(self, values: Mapping[str, Array], segments: Array) -> dict[str, Array]:
        """Return the effects, given over ``(draw, ...)``, as `Structure.curves` takes them."""
        found = {}
        for each in self.structure.effects:
            drawn = values[each.parameter.name]
            drawn = drawn[:, segments] if each.is_own else drawn[:, None]
            found[each.parameter.name] = drawn.reshape(*drawn.shape[:2], -1)
        return found

    def at(self, curves: Mapping[str, Array], origin: Array, age: Array) -> dict[str, Array]:
        """Return the curves' values at some cells."""
        calendar = self.triangles.diagonal(origin, age)
        place = {"origin": origin, "age": age, "calendar": calendar, "constant": np.array([0])}
        return {name: each[..., place[CURVES[name]]] for name, each in curves.items()}

    def at_places(self, values: Mapping[str, Array], segments: Array) -> dict[str, Array]:
        """Return the curves' values over ``(draw, segment, place)``."""
        curves = self.structure.curves(self.by_segment(values, segments), segments)
        return self.at(curves, self.origin, self.age)

    def distributions(self, at: Mapping[str, Array], segments: Array) -> dict[str, Increment]:
        """Return the increments' distributions there. The reported one is given the payment."""
        exposure = self.volumes.exposure[segments][:, self.origin]
        tilt, floor = self.structure.tilt[self.age], self.volumes.floor[segments][:, self.age]
        found = increments(at, Place(exposure, self.case[segments], tilt, floor), self.kinds)
        if len(found) == 2:
            surprise = np.nan_to_num(self.change[PAID][segments] - found[PAID].mean)
            found[REPORTED] = found[REPORTED].given_payment(surprise, at["pass_through"])
        return found

    def for_kernel(self) -> Observations:
        """Return the cells, and the map from parameters to curves, as the kernel takes them."""
        structure, blank = self.structure, np.full(self.case.shape, np.nan)
        change = np.array([self.change.get(kind, blank) for kind in (PAID, REPORTED)])
        segment, place = np.nonzero(~np.isnan(change).all(axis=0))
        origin, age = self.origin[place], self.age[place]
        known = (
            self.volumes.exposure[segment, origin],
            self.case[segment, place],
            structure.tilt[age],
            self.volumes.floor[segment, age],
        )
        lengths = [structure.lengths[axis] for axis in CURVES.values()]
        starts = np.cumsum([0, *lengths])
        constant = (~np.isnan(change)).sum(axis=(0, 2)) @ (LOG_PEAK - np.log(self.volumes.unit))
        return Observations(
            self._steps(dict(zip(CURVES, starts, strict=False))),
            positions(starts),
            integers(np.searchsorted(segment, np.arange(len(self.case) + 1))),
            positions(origin),
            positions(age),
            positions(self.calendar[place]),
            floats(np.column_stack([*known, *change[:, segment, place]])),
            int(PAID in self.kinds),
            int(REPORTED in self.kinds),
            floats([constant]),
        )

    def _steps(self, starts: Mapping[str, Any]) -> Steps:
        parameters, segments = self.structure.parameters, len(self.case)
        index, parts = split(parameters, np.arange(sum(each.size for each in parameters))), []
        for each in self.structure.effects:
            step, element = np.nonzero(each.basis)
            value = index[each.parameter.name].reshape(-1, each.basis.shape[1])[:, element]
            weight = np.outer(each.loading, each.basis[step, element])
            parts += [np.broadcast_arrays(starts[c] + step, value, weight) for c in each.curves]
        steps, values, weights = (np.hstack(each).ravel() for each in zip(*parts, strict=True))
        bounds = np.arange(segments + 1) * (len(steps) // segments)
        return Steps(integers(bounds), positions(steps), positions(values), floats(weights))
