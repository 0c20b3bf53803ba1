"""Actual against expected in parts of the portfolio: levels of a factor, or bands of premium."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from claimzoo.display import html_card, text_table
from claimzoo.errors import require_whole
from claimzoo.evaluation.premiums import inputs
from claimzoo.numerics.arrays import Array
from claimzoo.tables import columns

if TYPE_CHECKING:
    from claimzoo.plotting import Picture


@dataclass(frozen=True, repr=False, eq=False)
class Chart:
    """A `table` with its picture.

    Attributes
    ----------
    title : str
    table : DataFrame
    errors : DataFrame or None
        For risk ratios: each model's ``mae`` and ``mse`` from one, over the levels.
    """

    title: str
    table: pd.DataFrame
    _draw: Literal["ratios", "lift", "double_lift"]
    errors: pd.DataFrame | None = None
    _unit: str = ""

    def plot(self) -> "Picture":
        """Draw the table."""
        from claimzoo.evaluation.premiums import plots

        return getattr(plots, self._draw)(self)

    def __repr__(self) -> str:
        return f"{self.title}\n{text_table(self.table)}"

    def _repr_html_(self) -> str:
        return html_card(self.title, self.table)


def risk_ratios(actual: Any, predicted: Any, by: Any) -> Chart:
    """Return each level's actual over expected loss, divided by the portfolio's (Høiback, 9.3).

    Parameters
    ----------
    actual, predicted : array-like
        Each row's loss, and its expected loss or a dict of them by model.
    by : array-like
        Each row's level of one factor.

    Returns
    -------
    Chart
        Its `table` has a row per level, with the ``actual`` loss and a ratio for each model.
    """
    losses, premiums, _ = inputs.read(actual, predicted, None)
    levels = inputs.aligned(str(getattr(by, "name", None) or "level"), by, actual)
    columns.refuse_rows(levels, levels.isna(), "is blank", "Give every row a level.")
    by_position = levels.reset_index(drop=True)
    sums = pd.DataFrame(premiums).groupby(by_position, observed=True).sum()
    loss = pd.Series(losses, name="actual").groupby(by_position, observed=True).sum()
    ratios = (sums / sums.sum()).rdiv(loss / loss.sum(), axis=0)
    errors = pd.DataFrame({"mae": (ratios - 1).abs().mean(), "mse": ((ratios - 1) ** 2).mean()})
    table = pd.concat([loss, ratios], axis=1).rename_axis(levels.name)
    return Chart(f"Normalised risk ratios by {levels.name}", table, "ratios", errors)


def lift(actual: Any, predicted: Any, *, exposure: Any = None, bands: int = 10) -> Chart:
    """Return actual and expected loss per unit of exposure, in bands of rising premium.

    Parameters
    ----------
    actual, predicted, exposure : array-like
        Each row's loss, expected loss (or a dict of them by model), and exposure.
    bands : int, default 10
        Of about equal exposure. Tied rows stay together, so there may be fewer.

    Returns
    -------
    Chart
        Its `table` has ``exposure``, ``actual`` and ``expected`` by model and band.
    """
    losses, premiums, volume = inputs.read(actual, predicted, exposure)
    tables = {}
    for name, each in premiums.items():
        totals = {"actual": losses, "expected": each}
        tables[name] = _banded(inputs.ranks(each, volume), volume, totals, bands)
    return Chart("Lift", pd.concat(tables, names=["model"]), "lift", _unit=_unit(actual, exposure))


def double_lift(actual: Any, predicted: Any, *, exposure: Any = None, bands: int = 10) -> Chart:
    """Return the actual loss and two models', in bands of the first's premium over the second's.

    The arguments are those of `lift`, with exactly two models in `predicted`. Where they disagree
    most, in the outer bands, the better model is the one nearer the actual loss.

    Returns
    -------
    Chart
    """
    losses, premiums, volume = inputs.read(actual, predicted, exposure)
    if len(premiums) != 2 or {"actual", "exposure"} & set(premiums):
        raise ValueError("double_lift takes a dict of two models, not named actual or exposure.")
    table = _banded(inputs.ranks(*premiums.values()), volume, {"actual": losses, **premiums}, bands)
    title = "Double lift: bands of {} over {}".format(*premiums)
    return Chart(title, table, "double_lift", _unit=_unit(actual, exposure))


def _unit(actual: Any, exposure: Any) -> str:
    loss, volume = (getattr(each, "name", None) for each in (actual, exposure))
    per = "row" if exposure is None else f"unit of {volume or 'exposure'}"
    return f"{loss or 'loss'} per {per}"


def _banded(rank: Array, volume: Array, totals: dict[str, Array], bands: int) -> pd.DataFrame:
    require_whole("bands", bands)
    by_rank = np.bincount(rank, volume)
    middle = (by_rank.cumsum() - by_rank / 2) / by_rank.sum()
    band = np.minimum(middle * bands, bands - 1).astype(int)[rank] + 1
    sums = pd.DataFrame({"exposure": volume, **totals}).groupby(band).sum().rename_axis("band")
    return sums.div(sums["exposure"], axis=0).assign(exposure=sums["exposure"]).dropna()
