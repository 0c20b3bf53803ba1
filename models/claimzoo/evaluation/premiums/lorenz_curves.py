"""Lorenz curves and Gini coefficients.

If a premium ranks risks well, those that it calls cheap hold less than their share of the loss,
and the curve sags. The Gini is twice the area of the sag (Frees, Meyers and Cummings, 2011).
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from claimzoo.display import html_card, text_table
from claimzoo.errors import require_choice, require_probability, require_whole
from claimzoo.evaluation.premiums import inputs
from claimzoo.inference.intervals import tails
from claimzoo.numerics.arrays import Array
from claimzoo.tables.levels import learn_levels, level_codes

if TYPE_CHECKING:
    from claimzoo.plotting import Picture


@dataclass(frozen=True, repr=False, eq=False)
class Lorenz:
    """Lorenz curves. Made by `lorenz`.

    Attributes
    ----------
    against : str
    curves : dict of DataFrame
        For each model, the cumulative ``share`` and ``loss_share`` after each distinct rank.
    gini : DataFrame
        Each model's ``gini``, with ``lower`` and ``upper``. With several models, also its
        ``difference`` from the first, whose bounds come from the same resamples.
    """

    against: str
    curves: dict[str, pd.DataFrame]
    gini: pd.DataFrame

    def plot(self) -> "Picture":
        """Draw the curves."""
        from claimzoo.evaluation.premiums.plots import lorenz

        return lorenz(self.curves, self.gini, self.against)

    def __repr__(self) -> str:
        return f"Gini against {self.against}\n{text_table(self.gini)}"

    def _repr_html_(self) -> str:
        return html_card(f"Gini against {self.against}", self.gini)


def lorenz(
    actual: Any,
    predicted: Any,
    *,
    exposure: Any = None,
    against: str = "exposure",
    base: Any = None,
    cluster_by: Any = None,
    bootstrap: int = 200,
    interval: float = 0.9,
    seed: int | None = None,
) -> Lorenz:
    """Return Lorenz curves, and Gini coefficients with bootstrap intervals.

    Rows that tie form one straight piece of a curve, so their order changes nothing.

    Parameters
    ----------
    actual, predicted, exposure : array-like
        Each row's loss, expected loss (or a dict of them by model), and exposure.
    against : {"exposure", "premium", "base"}, default "exposure"
        "exposure" orders by premium per unit of exposure; a larger Gini ranks risks better.
        "premium" is Høiback's curve of loss share against premium share, ordered by premium; a
        calibrated model lies on the diagonal. "base" orders by relativity to a `base` premium,
        and plots against its share; a positive Gini improves on it.
    base : array-like, optional
    cluster_by : array-like, optional
        Each row's policy, or other label, if rows that share one are not independent. The
        bootstrap then draws whole policies.
    bootstrap : int, default 200
    interval : float, default 0.9
    seed : int, optional

    Returns
    -------
    Lorenz
    """
    require_choice("against", against, ("exposure", "premium", "base"))
    require_whole("bootstrap", bootstrap)
    require_probability("interval", interval)
    if (base is None) == (against == "base"):
        raise ValueError("against='base' and base= go together.")
    losses, premiums, volume = inputs.read(actual, predicted, exposure)
    if base is not None:
        volume = inputs.read(actual, {"base": base}, None)[1]["base"]
    if against == "premium":
        orders = {name: (inputs.ranks(p, np.ones(len(p))), p) for name, p in premiums.items()}
    else:
        orders = {name: (inputs.ranks(p, volume), volume) for name, p in premiums.items()}

    def curve(rank: Array, along: Array, repeats: Array | float) -> list[Array]:
        sums = (np.r_[0, np.bincount(rank, each * repeats).cumsum()] for each in (along, losses))
        return [each / each[-1] if each[-1] else each * np.nan for each in sums]

    def ginis(repeats: Array | float) -> list[float]:
        drawn = (curve(rank, along, repeats) for rank, along in orders.values())
        return [1 - 2 * float(np.trapezoid(loss_share, share)) for share, loss_share in drawn]

    unit = np.arange(len(losses))
    if cluster_by is not None:
        labels = inputs.aligned("cluster_by", cluster_by, actual)
        unit = level_codes(labels, learn_levels(labels))
    rng, size = np.random.default_rng(seed), unit.max() + 1
    point = np.array(ginis(1.0))
    resamples = (rng.integers(size, size=size) for _ in range(bootstrap))
    resampled = np.array([ginis(np.bincount(each, minlength=size)[unit]) for each in resamples])
    table = pd.DataFrame({"gini": point}, index=list(premiums))
    table[["lower", "upper"]] = np.nanquantile(resampled, tails(interval), axis=0).T
    if len(premiums) > 1:
        table["difference"] = point - point[0]
        bounds = np.nanquantile(resampled - resampled[:, :1], tails(interval), axis=0).T
        table[["difference_lower", "difference_upper"]] = bounds
    curves = {
        name: pd.DataFrame(np.transpose(curve(*each, 1.0)), columns=["share", "loss_share"])
        for name, each in orders.items()
    }
    return Lorenz(against, curves, table)
