"""Predictive checks: whether tables simulated from the model look like the real one.

If the model is right, the real table is one more of its simulations, so none of its statistics
should lie far out among theirs (Gelman, Meng and Stern, 1996).
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from claimzoo.display import html_card, text_table
from claimzoo.numerics.arrays import Array

if TYPE_CHECKING:
    from claimzoo.plotting import Picture

_SURPRISING = 0.01
_STATISTICS: dict[str, Callable[[Array], Array]] = {
    "mean": lambda values: values.mean(axis=-1),
    "deviation": lambda values: values.std(axis=-1),
    "smallest": lambda values: values.min(axis=-1),
    "largest": lambda values: values.max(axis=-1),
    "share of zeros": lambda values: (values == 0).mean(axis=-1),
}


def pick_draws(posterior: xr.Dataset, positions: Array) -> xr.Dataset:
    """Return some draws, counted chain after chain, as one chain."""
    at, draws = xr.DataArray(positions, dims="draw"), posterior.sizes["draw"]
    chain, draw = at // draws, at % draws
    return posterior.drop_vars(["chain", "draw"]).isel(chain=chain, draw=draw).expand_dims("chain")


def affordable_draws(rows: int) -> int:
    """Return how many draws a check or picture uses, so that large tables stay quick."""
    return int(np.clip(5_000_000 // rows, 50, 500))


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
        simulated[key] = log_likelihood.copy(data=drawn.reshape(log_likelihood.shape))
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


@dataclass(frozen=True, repr=False, eq=False)
class PredictiveCheck:
    """Simulated tables beside the observed one.

    Attributes
    ----------
    source : str
        "Prior", "Posterior" or "Fitted".
    observed : DataFrame
    replicates : dict of ndarray
        For each observed column, an array of simulations by rows.
    """

    source: str
    observed: pd.DataFrame
    replicates: dict[str, Array]

    @cached_property
    def table(self) -> pd.DataFrame:
        """Each statistic as observed, its simulated 90% range, and a verdict.

        ``p`` is the share of simulations below the observed value, with ties counted as half.
        """
        rows = {}
        for name, real, simulated in self.pairs():
            for statistic, compute in _STATISTICS.items():
                seen, drawn = compute(real), compute(simulated)
                if (drawn == seen).all():
                    continue
                below = (drawn < seen).mean() + 0.5 * (drawn == seen).mean()
                low, middle, high = np.quantile(drawn, [0.05, 0.5, 0.95])
                verdict = "fits" if _SURPRISING <= below <= 1 - _SURPRISING else "misfit"
                rows[name, statistic] = (seen, low, middle, high, below, verdict)
        names = ["observed", "5%", "median", "95%", "p", "verdict"]
        index = pd.MultiIndex.from_tuples(list(rows), names=["column", "statistic"])
        return pd.DataFrame(list(rows.values()), index=index, columns=names)

    def pairs(self) -> list[tuple[str, Array, Array]]:
        """Return each column's name, recorded values, and simulations of those same rows."""
        pairs = []
        for name, values in self.observed.items():
            recorded = values.notna().to_numpy()
            if recorded.any():
                real = values[recorded].to_numpy(dtype=float)
                pairs.append((str(name), real, self.replicates[str(name)][:, recorded]))
        return pairs

    def plot(self) -> "Picture":
        """Draw each column's cumulative distribution inside the band of simulated ones."""
        from claimzoo.inference.checks.plots import check

        return check(self)

    def __repr__(self) -> str:
        return f"{self.source} predictive check\n{text_table(self.table)}"

    def _repr_html_(self) -> str:
        return html_card(f"{self.source} predictive check", self.table)
