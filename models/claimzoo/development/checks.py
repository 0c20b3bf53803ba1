"""Tests of whether a table, and a fit of it, are what the reserve takes them to be."""

from collections.abc import Mapping

import numpy as np
from scipy import stats

from claimzoo.development.rows import Triangles, link_ratios
from claimzoo.development.settings import PAID, REPORTED
from claimzoo.errors import DataError
from claimzoo.inference.checks.misfits import SIGNIFICANCE
from claimzoo.numerics.arrays import Array

_FEW_CELLS = 10
# The last observed factor beyond which a tail matters.
_STILL_MOVING = 1.01
# In standard deviations of a cell: the least drift over all diagonals, and the least outlier.
_NOTABLE_DRIFT, _OUTLIER = 0.75, 4.5


def read_with_care(triangles: Triangles) -> list[str]:
    """Return where the amounts seem not to be what the model was told, or refuse them."""
    model, messages = triangles.model, []
    if len(triangles.cumulative) == 2:
        gap = triangles.cumulative[PAID] - triangles.cumulative[REPORTED]
        if (gap > 0).sum() > max(3 * int((gap < 0).sum()), _FEW_CELLS / 2):
            raise DataError(
                f"Column {model.paid!r} exceeds {model.reported!r} in most cells. reported= takes "
                "the payments plus the case reserves, and not the case reserves alone."
            )
    kind, amounts = next(iter(triangles.cumulative.items()))
    steps = np.diff(amounts, prepend=0.0) if model.incremental else amounts
    # Early increments may rise, so only the later half of the ages is telling.
    later = steps[..., max(len(triangles.ages) // 2 - 1, 0) :]
    before, after = later[..., :-1], later[..., 1:]
    is_pair, name = (before > 0) & ~np.isnan(after), repr(model.amounts[kind])
    if is_pair.sum() >= _FEW_CELLS / 2:
        typical, rising = np.median(after[is_pair] / before[is_pair]), (after >= before)[is_pair]
        if model.incremental and rising.mean() > 0.9:
            messages.append(
                f"Column {name} hardly ever falls with age, so it seems to be cumulative. If it "
                "is, leave incremental= out."
            )
        elif not model.incremental and typical < 0.9:
            messages.append(
                f"Column {name} falls steeply with age, so it seems to hold increments. If it "
                "does, state incremental=True."
            )
    return messages


def tail_notes(triangles: Triangles, kind: str) -> list[str]:
    """Return a note if amounts are still rising at the last age, and no tail is stated."""
    last = link_ratios(triangles.cumulative[kind][..., -2:].reshape(-1, 2), blank=1.0).item()
    if triangles.model.tail != 1 or last <= _STILL_MOVING:
        return []
    return [
        f"The {kind} amounts still rose by {last - 1:.1%} at the last age, and the "
        "reserve allows for no later rise. State one with tail=."
    ]


def find(triangles: Triangles, residuals: Mapping[str, Array], has_calendar: bool) -> list[str]:
    """Return the misfits that residuals over ``(segment, origin, age)`` show."""
    misfits = []
    for kind, z in residuals.items():
        at = np.nonzero(~np.isnan(z))
        if (is_far := abs(np.nan_to_num(z)) > _OUTLIER)[triangles.cells].any():
            cells = triangles.name_cells(triangles.seen, is_far[triangles.cells])
            misfits.append(
                f"Some {kind} amounts lie far beyond the model's noise: {cells}. Check them. If "
                "they are real, reserve such claims apart."
            )
        diagonal = triangles.diagonal(*at[1:])
        if has_calendar or len(diagonal) < _FEW_CELLS or not np.ptp(z[at]):
            continue
        line = stats.linregress(diagonal, z[at])
        if line.pvalue < SIGNIFICANCE and abs(line.slope) * np.ptp(diagonal) > _NOTABLE_DRIFT:
            misfits.append(
                f"The {kind} residuals {'rise' if line.slope > 0 else 'fall'} over the calendar "
                "periods, as they do when inflation or claims handling changes. This model "
                "assumes no such change. Use the default preset, with NUTS."
            )
    return misfits
