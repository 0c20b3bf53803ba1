"""What cross-validation holds out, and what it asks each kind of model to predict."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from claimzoo.errors import DataError
from claimzoo.evaluation.batches import read_by_each
from claimzoo.inference.model import Model
from claimzoo.numerics.arrays import Array
from claimzoo.tables import columns
from claimzoo.tables.levels import learn_levels, level_codes


def units_of(models: Mapping[str, Model[Any]], frame: pd.DataFrame, by: str | None) -> Array:
    """Return each row's unit, which is held out whole: its `by`, its policy, or the row itself."""
    if not isinstance(by, str | None):
        raise TypeError("folds_by= takes the name of one column, such as 'policy'.")
    policies: list[str] = []
    for name, model in models.items():
        if (series := model._dependence.series) == ():
            raise ValueError(
                f"{name!r} is a model of time, so random folds would let it see the periods on "
                "both sides of a held-out one. Use claimzoo.backtest."
            )
        policies += series or ()
    by = by or next(iter(policies), None)
    if by is None:
        return np.arange(len(frame))
    labels = columns.column(frame, by)
    units = level_codes(labels, learn_levels(labels))
    for policy in dict.fromkeys(policies):
        own = columns.column(frame, policy)
        spans = pd.Series(units).groupby(pd.factorize(own)[0]).transform("nunique")
        columns.refuse_rows(
            own,
            spans.to_numpy() > 1,
            f"has a history that folds_by={by!r} would split",
            "An HMM's folds hold whole policies. To hold out periods, use claimzoo.backtest.",
        )
    return units


def actual_values(models: Mapping[str, Model[Any]], frame: pd.DataFrame) -> Array:
    """Return what the models predict of each row, having checked that all explain the same.

    It is NaN where a row observes nothing.
    """
    found = read_by_each(_explained, models, frame)
    (first, (actual, observed, exact)), *others = found.items()
    for name, (their_actual, their_observed, their_exact) in others:
        if not (_same(actual, their_actual) and _same(observed, their_observed)):
            raise DataError(
                f"{first!r} and {name!r} explain different values, so their scores cannot be "
                "compared. Cross-validate them separately."
            )
        if not np.array_equal(exact, their_exact):
            raise DataError(
                f"{first!r} and {name!r} cannot be compared: one has a probability where the other "
                "has a density. Give both the same point_masses= and censored_above=, and either "
                "both or neither a response of counts."
            )
    return actual


def _same(one: Array, other: Array) -> bool:
    return one.shape == other.shape and np.allclose(one, other, 1e-12, 0, equal_nan=True)


def _explained(model: Model[Any], frame: pd.DataFrame) -> tuple[Array, Array, Array]:
    """Return each row's value to predict, its observed values, and which have a probability."""
    actual, observed, exact = model._outcomes(columns.select(frame, model.columns))
    if observed.shape[1] == 2:
        # Dropping only the rows with unpriced claims would flatter the actual cost.
        claims, priced = observed[:, 0], ~np.isnan(actual)
        average = actual[priced].sum() / max(np.nansum(claims[priced]), 1)
        actual = np.where(priced, actual, claims * average)
        observed[claims == 0, 1] = 0.0
    return actual, observed, exact
