"""Judge a whole predictive distribution against what happened.

The continuous ranked probability score (CRPS) is the mean absolute error extended to a
distribution. The probability integral transform (PIT) is the outcome's percentile in it, which is
uniform if the distributions are right (Gneiting, Balabdaoui and Raftery, 2007).
"""

import warnings

import numpy as np
import pandas as pd

from claimzoo.errors import DataError, DataWarning
from claimzoo.inference.fit import Fit
from claimzoo.inference.intervals import tails
from claimzoo.numerics.arrays import Array, chunks

_MOST_DRAWS, _FEWEST_DRAWS, _NUMBERS = 2_000, 200, 10_000_000
_FIGURES = ["lower", "upper", "crps", "pit"]


def against_outcomes(
    fit: Fit, new: pd.DataFrame, actual: Array, interval: float = 0.9, draws: int | None = None
) -> pd.DataFrame:
    """Return each row's predictive bounds, ``crps`` and ``pit``, from simulations of it."""
    from scoringrules import crps_ensemble

    draws = draws or int(np.clip(_NUMBERS // max(len(new), 1), _FEWEST_DRAWS, _MOST_DRAWS))
    found, rng = np.empty((len(new), len(_FIGURES))), fit._rng(None).spawn(1)[0]
    for some in chunks(len(new), draws, budget=2 * _NUMBERS):
        # The rows' log scores have given the warnings about them.
        with warnings.catch_warnings(action="ignore", category=DataWarning):
            drawn = fit.simulate(new.iloc[some], draws=draws).to_numpy().reshape(draws, -1)
        drawn, outcome = np.sort(drawn.T.astype(float), axis=1), actual[some]
        found[some, :2] = np.quantile(drawn, tails(interval), 1, method="inverted_cdf").T
        found[some, 2] = crps_ensemble(outcome, drawn, estimator="pwm", sorted_ensemble=True)
        # An outcome that ties with draws, as a count does, takes a random place among them.
        below, tied = (
            (drawn < outcome[:, None]).sum(axis=1),
            (drawn == outcome[:, None]).sum(axis=1),
        )
        found[some, 3] = (below + rng.random(len(outcome)) * (tied + 1)) / (draws + 1)
    found[np.isnan(actual)] = np.nan
    return pd.DataFrame(found, new.index, _FIGURES)


def of_holdout(fit: Fit, holdout: pd.DataFrame, is_scored: Array) -> pd.DataFrame:
    """Return `against_outcomes` and the ``actual`` value, for the held-out rows that have one."""
    # Without a time column, a history's blank rows keep the others in their periods.
    is_ordered = fit.model._dependence.series is not None and fit.model._dependence.time is None
    rows = holdout if is_ordered else holdout[is_scored]
    return of_rows(fit, rows).dropna(subset="actual")


def of_rows(fit: Fit, rows: pd.DataFrame, draws: int | None = None) -> pd.DataFrame:
    """Return `against_outcomes` and the ``actual`` values; NaN if the fit cannot simulate them."""
    try:
        actual = fit._actual(rows)
        return against_outcomes(fit, rows, actual, draws=draws).assign(actual=actual)
    except (DataError, NotImplementedError):  # The log scores still rank it.
        return pd.DataFrame(np.nan, rows.index, [*_FIGURES, "actual"])


def is_covered(rows: pd.DataFrame) -> pd.Series:
    """Return whether each outcome lies inside its interval; NaN without an outcome."""
    inside = rows["actual"].between(rows["lower"], rows["upper"]).astype(float)
    return inside.where(rows["lower"].notna())
