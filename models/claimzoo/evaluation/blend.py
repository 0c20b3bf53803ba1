"""The credibility blend of a portfolio's forecast with its classes' (Berry, section 3.3.2)."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from claimzoo.errors import DataWarning, warn
from claimzoo.inference.fit import Fit
from claimzoo.tables import columns


def credibility_blend(
    portfolio: Fit,
    classes: Mapping[Hashable, Fit],
    new: pd.DataFrame,
    *,
    by: str,
    credibility: float | Mapping[Hashable, float] | None = None,
    half_credibility_rows: float | None = None,
    **options: Any,
) -> pd.DataFrame:
    """Weight each row's class forecast by its credibility, and the portfolio's by the rest.

    Parameters
    ----------
    portfolio : Fit
        Fitted to all the rows.
    classes : mapping
        For each risk class, a fit to that class's rows alone.
    new : DataFrame
    by : str
        The column of `new` that holds the class. A class without a fit gets no credibility.
    credibility : float or mapping, optional
        The weight on the class forecast, for all classes or for each.
    half_credibility_rows : float, optional
        Instead, Bühlmann's k: a class fitted to n rows gets the weight ``n / (n + k)``.
    **options
        Passed to `predict`, such as ``of="count"``.

    Returns
    -------
    DataFrame
        The ``portfolio`` and ``class`` forecasts, the ``credibility``, and the blended ``mean``.
    """
    new = columns.as_frame(new)
    weights = _weights(classes, credibility, half_credibility_rows)
    labels = columns.column(new, by)
    overall = portfolio.predict(new, **options)["mean"].to_numpy()
    own, weight = np.full(len(new), np.nan), np.zeros(len(new))
    for label, fit in classes.items():
        if (rows := labels.isin([label]).to_numpy()).any():
            own[rows], weight[rows] = fit.predict(new[rows], **options)["mean"], weights[label]
    if (unfitted := ~labels.isin(list(classes))).any():
        warn(
            f"Column {by!r} has a class without a fit in {columns.name_rows(labels, unfitted)}. "
            "The portfolio's forecast is used.",
            DataWarning,
        )
    table = pd.DataFrame({"portfolio": overall, "class": own, "credibility": weight}, new.index)
    return table.assign(mean=overall + weight * np.nan_to_num(own - overall))


def _weights(
    classes: Mapping[Hashable, Fit],
    credibility: float | Mapping[Hashable, float] | None,
    half_rows: float | None,
) -> dict[Hashable, float]:
    if (credibility is None) == (half_rows is None):
        raise ValueError("Give either credibility= or half_credibility_rows=.")
    if half_rows is not None:
        if not half_rows >= 0:
            raise ValueError(f"half_credibility_rows cannot be {half_rows!r}; it counts rows.")
        return {label: 1 / (1 + half_rows / fit._size) for label, fit in classes.items()}
    stated: Any = credibility
    weights = dict(stated) if hasattr(stated, "keys") else dict.fromkeys(classes, stated)
    for label in classes:
        if not 0 <= weights.get(label, np.nan) <= 1:
            raise ValueError(f"Class {label!r} needs a credibility from 0 to 1.")
    return weights
