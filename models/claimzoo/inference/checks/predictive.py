"""Predictive checks: whether tables simulated from the model look like the real one."""

from collections.abc import Callable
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
    chain, draw = (
        xr.DataArray(at, dims="draw") for at in divmod(positions, posterior.sizes["draw"])
    )
    return posterior.drop_vars(["chain", "draw"]).isel(chain=chain, draw=draw).expand_dims("chain")


def affordable_draws(rows: int) -> int:
    """Return how many draws a check or picture uses, so that large tables stay quick."""
    return int(np.clip(5_000_000 // rows, 50, 500))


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
                seen, spread = compute(real), compute(simulated)
                if (spread == seen).all():
                    continue
                below = (spread < seen).mean() + 0.5 * (spread == seen).mean()
                low, middle, high = np.quantile(spread, [0.05, 0.5, 0.95])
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
