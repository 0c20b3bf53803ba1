"""Complete a segment's square by the default model."""

import zlib
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from claimzoo.development.increments import Increment, Place, increments
from claimzoo.development.observed import Observed
from claimzoo.development.settings import PAID, REPORTED
from claimzoo.development.structure import CURVES
from claimzoo.numerics.arrays import Array


class Square(NamedTuple):
    """One segment's cumulative amounts of each kind, over ``(draw, origin, age)``.

    A known cell holds its amount. `log_density(origin, age, value)` is that of the scored kind in
    a cell that is not known, for each draw, given that draw's earlier cells.
    """

    amounts: dict[str, Array]
    log_density: Callable[[int, int, Array], Array]


def stream(seed: int, name: str, segment: int = -1) -> np.random.Generator:
    """Return random numbers for one purpose, so that no answer depends on what else is asked."""
    return np.random.default_rng([seed, zlib.crc32(name.encode()), segment + 1])


def project(
    observed: Observed,
    values: Mapping[str, Array],
    draw_of: Array,
    segment: int,
    seed: int,
    has_noise: bool,
    is_known: Mapping[str, Array],
) -> Square:
    """Develop each origin an age at a time. Without noise, the result is the mean at each draw."""
    structure, kinds, unit = observed.structure, observed.kinds, observed.volumes.unit[segment]
    curves = _future_curves(observed, values, draw_of, segment, seed)
    rng = stream(seed, "noise", segment)
    _, origins, ages = observed.triangles.shape
    shape = len(curves["level"]), origins, ages
    # Ages come first in memory, so that each step reads and writes one block.
    amounts = {kind: np.empty((ages, origins, shape[0])).T for kind in kinds}
    steps = {}
    for age in range(ages):
        for kind in kinds:
            amounts[kind][..., age] = np.nan_to_num(observed.amounts[kind][segment, :, age])
        is_unknown = np.any([~is_known[kind][:, age] for kind in kinds], axis=0)
        origin = np.flatnonzero(is_unknown & observed.triangles.is_open[segment])
        if not origin.size:
            continue
        before = {k: amounts[k][:, origin, age - 1] if age else np.zeros(1) for k in kinds}
        exposure, case = (
            observed.volumes.exposure[segment, origin],
            observed.case_reserve(before, age),
        )
        at = observed.at(curves, origin, np.array([age]))
        place = Place(exposure, case, structure.tilt[age], observed.volumes.floor[segment, age])
        found = increments(at, place, kinds)
        steps[age] = origin, found[kinds[0]]._replace(mean=found[kinds[0]].mean + before[kinds[0]])
        for kind in kinds:
            each = found[kind]
            drawn = before[kind] + (each.draw(rng) if has_noise else each.mean)
            drawn = np.where(is_known[kind][origin, age], amounts[kind][:, origin, age], drawn)
            amounts[kind][:, origin, age] = drawn
            if kind == PAID and REPORTED in kinds:
                surprise = drawn - before[kind] - each.mean
                found[REPORTED] = found[REPORTED].given_payment(surprise, at["pass_through"])

    def log_density(origin: int, age: int, value: Array) -> Array:
        if not observed.triangles.is_open[segment, origin]:
            return np.full(shape[0], np.nan)
        among, found = steps[age]
        column = np.searchsorted(among, origin)
        own = Increment(*(np.broadcast_to(each, found.mean.shape)[:, column] for each in found))
        return own.log_density(value / unit) - np.log(unit)

    for kind, square in amounts.items():
        square *= unit
        # Undo the rounding of the change of unit, so that a settled origin's reserve is exactly 0.
        square[:, is_known[kind]] = observed.triangles.cumulative[kind][segment][is_known[kind]]
    return Square(amounts, log_density)


def _future_curves(
    observed: Observed, values: Mapping[str, Array], draw_of: Array, segment: int, seed: int
) -> dict[str, Array]:
    """Return a segment's curves, with new shocks as far as the square's last diagonal."""
    triangles, structure = observed.triangles, observed.structure
    effects = {k: v[draw_of] for k, v in observed.by_segment(values, np.array([segment])).items()}
    _, origins, ages = triangles.shape
    ahead = triangles.ages_per_origin * (origins - 1) + ages - 1 - triangles.valuation
    for each in structure.effects:
        if CURVES[each.curves[0]] == "calendar":
            name = each.parameter.name
            sd, rng = (
                values[f"{name}_sd"][draw_of],
                stream(seed, name, segment if each.is_own else -1),
            )
            future = sd[:, None, None] * rng.standard_normal((len(sd), 1, ahead))
            effects[name] = np.concatenate([effects[name], future], axis=-1)
    curves = structure.curves(effects, np.array([segment]))
    return {name: each[:, 0] for name, each in curves.items()}
