"""Immature years: developed loss ratios with Cape Cod weights (Korn, 2018, section 9)."""

from typing import Any

import numpy as np
import pandas as pd

from claimzoo.errors import DataError
from claimzoo.tables import columns


def cape_cod_weights(
    data: Any, *, premium: Any = "premium", losses: str = "losses", development: Any = None
) -> pd.DataFrame:
    """Develop each period's loss ratio, and weight it by the premium that it has used up.

    Fit the result with ``Tweedie("loss_ratio", weights="used_premium")``. With no credibility
    for the changes that gives the Cape Cod loss ratio, and with full credibility the chain
    ladder's.

    Parameters
    ----------
    data : DataFrame or chainladder.Triangle
        A row per segment and period, or a triangle of losses.
    premium : str or Triangle, default "premium"
        The column of on-level premium. With a triangle, it may be a triangle of its own.
    losses : str, default "losses"
        The column of losses to date. A triangle with one column needs no name.
    development : str or chainladder estimator, optional
        For a table, the column of factors to ultimate, by default "development". For a triangle
        that has no pattern yet, what estimates one, by default ``chainladder.Development()``.

    Returns
    -------
    DataFrame
        A copy with ``loss_ratio``, the losses times the factor over the premium, and
        ``used_premium``, the premium over the factor. A triangle gives a row per index and
        ``origin``, with ``losses``, ``premium`` and ``development``.
    """
    if type(data).__module__.startswith("chainladder"):
        data = _latest_diagonal(data, losses, premium, development)
        losses, premium, development = "losses", "premium", None
    frame, development = columns.as_frame(data), development or "development"
    reported = columns.numbers(columns.column(frame, losses))
    known = ~np.isnan(reported)
    volumes = []
    for name in (premium, development):
        if not isinstance(name, str):
            raise TypeError("With a table, premium= and development= take the names of columns.")
        stated = columns.column(frame, name)
        volumes.append(columns.volumes(stated, known))
        remedy = "A loss ratio needs a positive premium and factor. Remove the row."
        columns.refuse_rows(stated, known & (volumes[-1] == 0), "is zero", remedy)
    used = volumes[0] / np.where(volumes[1] > 0, volumes[1], np.nan)
    return frame.assign(loss_ratio=reported / used, used_premium=used)


def _latest_diagonal(triangle: Any, losses: str, premium: Any, development: Any) -> pd.DataFrame:
    import chainladder

    def named(name: str) -> Any:
        columns.column(pd.DataFrame(columns=list(triangle.columns)), name)
        return triangle[name]

    paid = triangle if len(triangle.columns) == 1 else named(losses)
    paid = paid if paid.is_cumulative else paid.incr_to_cum()
    earned = (named(premium) if isinstance(premium, str) else premium).latest_diagonal
    if development is not None or not paid.has_ldf:
        paid = (development or chainladder.Development()).fit_transform(paid)
    latest = paid.latest_diagonal
    if earned.shape != latest.shape or not earned.index.equals(latest.index):
        raise DataError("The premium must be one column, with the losses' index and origins.")
    pattern = _values(paid.cdf_)[:, 0]
    age = (paid.valuation <= paid.valuation_date).reshape(paid.shape[2:], order="F").sum(axis=1)
    pattern = np.pad(pattern, ((0, 0), (0, paid.shape[3])), constant_values=1.0)
    reported = np.nan_to_num(_values(latest)[..., 0])
    factor = np.broadcast_to(np.nan_to_num(pattern[:, age - 1], nan=1.0), reported.shape)
    table = latest.index.loc[latest.index.index.repeat(len(paid.origin))].reset_index(drop=True)
    return table.assign(
        origin=paid.origin[np.tile(np.arange(len(paid.origin)), len(reported))],
        # chainladder stores a zero as a blank.
        losses=reported.ravel(),
        premium=np.nan_to_num(_values(earned)).ravel(),
        development=factor.ravel(),
    )


def _values(triangle: Any) -> Any:
    """Return a one-column triangle as an array over index, origin and age."""
    return triangle.set_backend("numpy").values[:, 0]
