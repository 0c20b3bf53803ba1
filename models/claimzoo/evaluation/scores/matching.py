"""Check that fits explain the same values, and pair their rows."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from claimzoo.errors import DataError
from claimzoo.evaluation import clusters
from claimzoo.evaluation.clusters import ClusterBy, Clusters
from claimzoo.inference.fit import Fit
from claimzoo.tables import columns


def named_fits(fits: Any, caller: str) -> dict[str, Fit]:
    """Return the user's dict of fits, checked."""
    if not isinstance(fits, Mapping) or not fits:
        raise TypeError(
            f"{caller} takes a dict of named fits, such as {{'two': fit2, 'three': fit3}}."
        )
    named = {str(name): fit for name, fit in fits.items()}
    for name, fit in named.items():
        if not isinstance(fit, Fit):
            kind = type(fit).__name__
            raise TypeError(f"{name!r} is a {kind}, not a fit. Call .fit(data) first.")
    return named


def row_orders(fits: dict[str, Fit]) -> dict[str, Any]:
    """Return the order of each fit's rows that pairs them, or refuse fits that do not match."""
    # The reference is a fit that has its single rows, if any does.
    reference = min(fits.items(), key=lambda named: named[1]._is_collapsed)
    return {name: _row_order(*reference, name, fit) for name, fit in fits.items()}


def training_clusters(
    fits: dict[str, Fit], orders: dict[str, Any], by: ClusterBy, is_needed: bool
) -> list[Clusters]:
    """Return the divisions of the fitted rows, from the columns that the fits have kept."""
    kept = {name: fit for name, fit in fits.items() if not fit._is_collapsed}
    if not kept:
        return []
    found: dict[str, Any] = {}
    for name, fit in kept.items():
        rows = fit._problem.table.iloc[fit._problem.observed_positions[orders[name]]]
        names = [*filter(None, rows.index.names), *rows.columns]
        found |= {each: columns.column(rows, each).array for each in names}
    if missing := [name for name in clusters.stated_columns(by) if name not in found]:
        if is_needed:
            raise DataError(
                f"No fit has kept a column {missing[0]!r} to cluster by. A fit keeps the columns "
                "that its model uses and the table's index, so make it a level of the index."
            )
        by = None
    models = [fit.model for fit in kept.values()]
    frame = pd.DataFrame(found, index=range(len(rows)))
    return clusters.candidates(models, frame, by, is_forecast=False)


def _row_order(first_name: str, first: Fit, name: str, fit: Fit) -> Any:
    """Return the order that matches a fit's rows with the first's, or refuse the pair."""
    reference, observed = first._totals, fit._totals
    refusal = f"{first_name!r} and {name!r} cannot be compared:"
    advice = "Likelihoods are comparable only for the same values, in the same units."
    kinds = _kinds(reference), _kinds(observed)
    if list(kinds[0].values()) != list(kinds[1].values()):
        one, other = (" and ".join(f"{c!r} as {kind}" for c, kind in k.items()) for k in kinds)
        raise DataError(f"{refusal} one explains {one}, the other {other}. {advice}")
    if first._size != fit._size:
        raise DataError(f"{refusal} they observe {first._size:,} and {fit._size:,} rows. {advice}")
    a, b = first._stands_for, fit._stands_for
    if (reason := a._incomparable_with(b) or b._incomparable_with(a)) is not None:
        raise DataError(f"{refusal} {reason}")
    if fit._is_collapsed:
        if not np.allclose(reference.to_numpy(float), observed.to_numpy(float), rtol=1e-9, atol=0):
            raise DataError(f"{refusal} they were fitted to different values. {advice}")
        return None
    reference, observed = first.observed, fit.observed
    wanted, found = (each.to_numpy(float, na_value=np.nan) for each in (reference, observed))
    orders = [np.arange(len(found))]
    if observed.index.is_unique and reference.index.isin(observed.index).all():
        orders.insert(0, observed.index.get_indexer(reference.index))
    for order in orders:
        differs = ~np.isclose(wanted, found[order], rtol=1e-12, atol=0, equal_nan=True)
        if not differs.any():
            return order
    column = differs.any(axis=0).argmax()
    rows = columns.name_rows(reference.iloc[:, column], differs[:, column])
    raise DataError(
        f"{refusal} they were fitted to different values of {reference.columns[column]!r}, "
        f"in {rows}. {advice}"
    )


def _kinds(observed: pd.DataFrame) -> dict[str, str]:
    types = observed.dtypes.items()
    return {name: "a count" if dtype.kind == "i" else "an amount" for name, dtype in types}
