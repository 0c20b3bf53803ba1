"""Balance rating tables to some premiums, by the method of marginal totals (Bailey, 1963).

Each table in turn is scaled so that its rows' totals are those of the premiums, until none moves.
The result is that of a Poisson GLM in which the tables that are held are offsets.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from claimzoo.credibility.tariff.axes import Places
from claimzoo.credibility.tariff.table import Table
from claimzoo.numerics.arrays import Array

_TOLERANCE = 1e-8
# Tables that overlap settle slowly, but by then only trade what changes no premium.
_LOOK_UPS = 400_000_000
_ROUNDS = 25, 400


def predictor(base: float, tables: Sequence[Table], places: Sequence[Places], risks: int) -> Array:
    """Return each risk's premium on the link's scale."""
    total = np.full(risks, base)
    for table, own in zip(tables, places, strict=True):
        total += own.of(table.values)
    return total


def balanced(
    base: float,
    tables: Sequence[Table],
    places: Sequence[Places],
    weight: Array,
    target: Array,
    is_additive: bool,
) -> tuple[float, list[Table]]:
    """Return the base and the tables that give some risks' `target` premiums in total."""
    linear = predictor(base, tables, places, len(weight))
    premium, wanted = weight * (linear if is_additive else np.exp(linear)), weight * target
    unit = np.average(np.abs(target), weights=weight) if is_additive else 1.0

    def step(aim: Array, reached: Array, volume: Array) -> Array:
        if is_additive:
            return (aim - reached) / np.where(volume > 0, volume, np.inf)
        return np.log(np.divide(aim, reached, out=np.ones(len(aim)), where=aim * reached > 0))

    def level(premium: Array) -> tuple[float, Array]:
        shift = float(step(*(each.sum(keepdims=True) for each in (wanted, premium, weight)))[0])
        return shift, premium + shift * weight if is_additive else premium * np.exp(shift)

    free: list[tuple[str, Places, Places, Any, Array, Array]] = []
    for table, own in zip(tables, places, strict=True):
        if not table.is_held:
            # A risk beyond a table's end counts toward that end alone.
            inside = own if own.shares is None else own._replace(shares=own.shares.clip(0, 1))
            moves = table.adjustments()
            aim, volume = (inside.totals(each, len(table)) @ moves for each in (wanted, weight))
            free.append((table.name, own, inside, moves, aim, volume))
    values = {table.name: table.values.copy() for table in tables}
    shift, premium = level(premium)
    base, work = base + shift, sum(own.rows.size for _, own, *_ in free)
    for _ in range(int(np.clip(_LOOK_UPS // max(work, 1), *_ROUNDS))):
        largest = 0.0
        for name, own, inside, moves, aim, volume in free:
            change = moves @ step(aim, inside.totals(premium, moves.shape[0]) @ moves, volume)
            values[name] += change
            if is_additive:
                premium += weight * own.of(change)
            else:
                premium *= own.of(np.exp(change)) if own.shares is None else np.exp(own.of(change))
            largest = max(largest, np.abs(change).max())
        if largest <= _TOLERANCE * unit:
            break
    based = [replace(each, values=values[each.name]).based_on(each.base) for each in tables]
    return base + level(premium)[0] + sum(shift for _, shift in based), [each for each, _ in based]
