"""Row-by-row values in the shape that ArviZ takes, and their total."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from claimzoo.numerics.arrays import Array

if TYPE_CHECKING:
    from claimzoo.inference.fit import Fit


def whole_log_likelihood(fit: "Fit") -> Array:
    """Return log p(table | parameters) over ``(chain, draw)``."""
    joint = fit._problem.joint_log_likelihood(fit.posterior)
    if joint is None:
        joint = np.sum([chunk.sum(axis=1) for _, chunk in fit._pointwise()], axis=0)
    return joint.reshape(fit.posterior.sizes["chain"], -1)


def by_row(values: Array, chains: int, index: pd.Index, name: str) -> xr.DataArray:
    """Label ``(draws, rows)`` values as ``(chain, draw, row)``."""
    chains = chains if len(values) % chains == 0 else 1
    by_chain = values.reshape(chains, -1, len(index))
    coords = {"chain": range(chains), "draw": range(by_chain.shape[1])}
    rows = index.to_flat_index().rename("row")
    return xr.DataArray(by_chain, coords | {"row": rows}, ("chain", "draw", "row"), name)


def arviz_groups(
    observed: pd.DataFrame, replicates: Mapping[str, Array], log_likelihood: xr.DataArray
) -> dict[str, xr.Dataset]:
    """Return the groups that ``az.loo`` and the predictive plots need."""
    seen, simulated = dict[str, xr.DataArray](), {}
    for name, column in observed.items():
        values, key = column.to_numpy(float, na_value=np.nan), _variable_name(name, seen)
        drawn = np.where(np.isnan(values), np.nan, replicates[name])
        if column.dtype.kind == "i" and not column.hasnans:
            values, drawn = values.astype(int), drawn.astype(int)
        simulated[key] = by_row(drawn, log_likelihood.sizes["chain"], observed.index, key)
        seen[key] = xr.DataArray(values, {"row": simulated[key]["row"]})
    joint = next(iter(seen)) if len(seen) == 1 else "observed"
    return {
        "observed_data": xr.Dataset(seen),
        "posterior_predictive": xr.Dataset(simulated),
        "log_likelihood": log_likelihood.to_dataset(name=joint),
    }


def _variable_name(column: str, taken: Mapping[str, object]) -> str:
    """Return a column's name, changed if it has a slash or is that of a dimension."""
    name = column.replace("/", "_")
    while name in ("chain", "draw", "row", *taken):
        name += "_"
    return name
