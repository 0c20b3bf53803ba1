"""Point out the rows that a fit has all but set aside."""

import numpy as np
import pandas as pd

from claimzoo.display import number
from claimzoo.trend.paths import Paths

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
    rows = reader.table.loc[reader.used, [*model.keys, model.time, model.response.column]]
    return rows.assign(fitted=fitted, weight_kept=kept)


def notes(paths: Paths) -> list[str]:
    """Return a note that names the worst outliers, if there are any."""
    if paths.noise.df is None:
        return []
    rows = weighed_rows(paths).sort_values("weight_kept")
    rows = rows[rows["weight_kept"] < OUTLIER_WEIGHT]
    if rows.empty:
        return []
    named = "; ".join(
        f"{' '.join(map(str, row[:-3]))} ({number(row[-3])} against {number(row[-2])})"
        for row in rows.head(_NAMED).itertuples(index=False)
    )
    return [
        f"{len(rows):,} row{'s' * (len(rows) > 1)} of {paths.model.response.column!r} kept under "
        f"{OUTLIER_WEIGHT:.0%} of the usual weight as outliers, the worst first: {named}. "
        "Check them with outliers(): if they are real losses, load for them separately."
    ]
