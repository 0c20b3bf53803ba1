"""Point out the rows that a fit has all but set aside."""

import numpy as np
import pandas as pd

from claimzoo.display import number
from claimzoo.trend.forecasting.paths import Paths

# Fewer than one row in a thousand of a Student-t with 4 degrees of freedom keeps less.
OUTLIER_WEIGHT = 0.05
_NAMED = 5


def weighed_rows(paths: Paths) -> pd.DataFrame:
    """Return the fitted rows with their fitted level and the share of its weight each keeps."""
    reader, model = paths.reader, paths.model
    fitted, kept = np.empty((2, len(reader.rows.value)))
    for piece in paths.pieces(reader.rows):
        fitted[piece.rows] = model.response.to_level(piece.predictor).mean(axis=1)
        value = reader.rows.value[piece.rows, None]
        kept[piece.rows] = paths.noise.kept(value, *piece[1:]).mean(axis=1)
    if paths.method != "nuts":
        kept[paths.problem.absurd] = 0.0
    rows = reader.table.loc[reader.used, [*model.keys, model.time, model.response.column]]
    rows = rows.rename(columns={name: f"{name} (column)" for name in ("fitted", "weight_kept")})
    return rows.assign(fitted=fitted, weight_kept=kept)


def outliers(paths: Paths, below: float) -> pd.DataFrame:
    """Return the rows that keep less than this share of their weight, the most extreme first."""
    rows = weighed_rows(paths)
    miss = np.abs(paths.reader.rows.value - rows["fitted"].to_numpy())
    rows = rows.iloc[np.lexsort((-miss, rows["weight_kept"]))]
    return rows[rows["weight_kept"] < below]


def notes(paths: Paths) -> list[str]:
    """Return a note that names the worst outliers, if there are any."""
    is_robust = paths.noise.df is not None
    if not is_robust and (paths.method == "nuts" or not paths.problem.absurd.any()):
        return []
    rows = outliers(paths, OUTLIER_WEIGHT)
    if rows.empty:
        return []
    named = "; ".join(
        f"{' '.join(map(str, row[:-3]))} ({number(row[-3])} against {number(row[-2])})"
        for row in rows.head(_NAMED).itertuples(index=False)
    )
    counted = f"{len(rows):,} row{'s' * (len(rows) > 1)} of {paths.model.response.column!r}"
    if is_robust:
        return [
            f"{counted} kept under {OUTLIER_WEIGHT:.0%} of the usual weight as outliers, the worst "
            f"first: {named}. Check them with outliers(): if they are real losses, load for them "
            "separately."
        ]
    penalty = paths.value("penalty", 0.0).item()
    if paths.problem.set_aside(paths.method, penalty).any():
        effect = "They were left out of the fit. If they are real, load for them separately"
    elif paths.method in ("elastic_net", "factor"):
        effect = "They count in full. If they are errors, leave them blank"
    else:
        effect = "They count only in their own series. If they are errors, leave them blank"
    return [
        f"{counted} lay absurdly far from the periods around them, the worst first: {named}. "
        f"{effect}; outliers() lists them, and preset='normal' treats them as any other."
    ]
