"""Sum the random effects once for each combination of levels, and not once for each cell.

With nine terms nearly every policy is a combination of its own. But three terms at a time have only
a few thousand combinations, so the terms are dealt into *parts*. A cell then costs a look-up for
each part, and under a log link a product in place of an exponential.
"""

from typing import NamedTuple

import numpy as np

from claimzoo.gaussian.products import Entries
from claimzoo.numerics.arrays import Array, Integers, Positions, Vector, floats, integers, positions
from claimzoo.numerics.jit import summing
from claimzoo.tables.cells import cell_codes, first_rows

# A part's tables stay in the processor's cache up to about this many combinations.
_MOST_COMBINATIONS, _FEW_COMBINATIONS = 16_000, 500


class Combinations(NamedTuple):
    """The combinations of all the parts, numbered in one run."""

    of_cell: Positions  # for each cell in turn, its combination in each part
    parts: int
    size: int
    first: Integers  # for each entry of the design, its part's first combination
    bounds: Integers  # and its place in the next two
    effects: Positions  # the coefficient of each of its part's combinations
    multipliers: Vector


def combine(entries: Entries, terms: Array, whole: Array) -> Combinations:
    """Deal the terms into parts. `whole` numbers the cells' combinations of all of them."""
    cells, parts = len(whole), [(cell_codes([whole], len(whole)), np.arange(len(terms)))]
    # A combination costs about as much for each of its terms as a cell does for each part.
    most = np.clip(cells / 16, _FEW_COMBINATIONS, _MOST_COMBINATIONS)
    if whole.max() > max(most, cells / 4) and terms.max(initial=0) > 0:
        parts = []
        for term in range(terms.max() + 1):
            own = np.flatnonzero(terms == term)
            varying = (each for each in entries.values[own] if (each != 1).any())
            codes = cell_codes([entries.places[own[0]], *varying], cells)
            for at, (others, members) in enumerate(parts):
                joint = cell_codes([others * (codes.max() + 1) + codes], cells)
                if joint.max() <= max(most, others.max(), codes.max()):
                    parts[at] = joint, np.r_[members, own]
                    break
            else:
                parts.append((codes, own))
    examples = [first_rows(codes) for codes, _ in parts]
    starts = np.cumsum([0, *map(len, examples)])
    runs = [(entry, at) for at, (_, members) in enumerate(parts) for entry in members]
    effects, multipliers = (
        np.concatenate([[], *(field[entry, examples[at]] for entry, at in runs)])
        for field in entries
    )
    return Combinations(
        positions((np.transpose([codes for codes, _ in parts]) + starts[:-1]).ravel()),
        len(parts),
        int(starts[-1]),
        integers([starts[at] for _, at in runs]),
        integers(np.cumsum([0, *(len(examples[at]) for _, at in runs)])),
        positions(effects),
        floats(multipliers),
    )


@summing
def sum_effects(combinations: Combinations, coef: Vector) -> Array:
    """Return each combination's part of the predictor."""
    sums = np.zeros(combinations.size)
    for entry, first in enumerate(combinations.first):
        run = slice(combinations.bounds[entry], combinations.bounds[entry + 1])
        own, multipliers = sums[first:], combinations.multipliers[run]
        for i, effect in enumerate(combinations.effects[run]):
            own[i] += coef[effect] * multipliers[i]
    return sums


@summing
def add_effect_slopes(
    combinations: Combinations, factor: float, by_combination: Vector, slopes: Vector
) -> None:
    """Turn derivatives in those parts into ones in the coefficients, times a factor."""
    for entry, first in enumerate(combinations.first):
        run = slice(combinations.bounds[entry], combinations.bounds[entry + 1])
        own, multipliers = by_combination[first:], combinations.multipliers[run]
        for i, effect in enumerate(combinations.effects[run]):
            slopes[effect] += factor * own[i] * multipliers[i]
