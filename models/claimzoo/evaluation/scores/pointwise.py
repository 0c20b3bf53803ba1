"""Each row's log score: left out in turn, held out, or held out by refits."""

import warnings
from dataclasses import fields
from typing import Any

import numpy as np
import pandas as pd

from claimzoo.errors import DataError, DataWarning
from claimzoo.evaluation.backtesting import backtest
from claimzoo.evaluation.batches import Plan
from claimzoo.evaluation.clusters import ClusterBy
from claimzoo.evaluation.cross_validation import cross_validate
from claimzoo.evaluation.refits import Refits
from claimzoo.inference.fit import Fit
from claimzoo.numerics.arrays import Array
from claimzoo.tables import columns

MOST_REFITS = 20


def has_loo(fit: Fit) -> bool:
    """Return whether a fit has both a posterior and its single rows."""
    return fit.is_bayesian and not fit._is_collapsed


def is_unreliable(fit: Fit, loo: pd.DataFrame) -> Array:
    """Return the rows whose Pareto k is too high. Few draws lower the limit."""
    return (loo["pareto_k"] > min(0.7, 1 - 1 / np.log10(fit._draws))).to_numpy()


def loo_scores(name: str, fit: Fit, reloo: bool) -> pd.DataFrame:
    """Return `Fit.loo`; with `reloo`, each unreliable row is scored by a fit without it."""
    loo = fit.loo().assign(refitted=False)
    rows = np.flatnonzero(is_unreliable(fit, loo) & reloo)
    if len(rows) and fit._left_out != "rows":
        raise ValueError(
            f"{name!r} explains {fit._left_out}, which cannot be left out one at a time. "
            "Use validate=True, which holds out diagonals."
        )
    if len(rows) > MOST_REFITS:
        raise ValueError(
            f"Pareto k is too high in {len(rows):,} rows of {name!r}, and reloo=True refits at "
            f"most {MOST_REFITS}. Use validate=True, which needs only a few refits."
        )
    for row in rows:
        position, table = fit._problem.observed_positions[row], fit._problem.table
        is_kept, plan = np.arange(len(table)) != position, plan_of(name, fit)
        blanked = {
            each: table[each].where(is_kept) for each in fit._problem.observed if each in table
        }
        try:
            with warnings.catch_warnings(action="ignore", category=DataWarning):  # of that blank
                without = plan.fit(table.assign(**blanked), fit.seed)
                elpd = without._score_left_out(fit, position)
        except DataError:  # as for the only row of its level, which stays marked as unreliable
            continue
        if without.diagnostics.ok:
            within = loo["elpd"].iloc[row] + loo["p"].iloc[row]
            loo.iloc[row] = elpd, within - elpd, np.nan, True
    return loo


def held_out_scores(name: str, fit: Fit, holdout: pd.DataFrame, one_step_ahead: bool) -> Array:
    """Return each held-out row's log score, or refuse rows that the fit has seen."""
    if (seen := fit._fitted_rows(holdout)).any():
        rows = columns.name_rows(pd.Series(np.nan, index=holdout.index), seen)
        raise DataError(f"{name!r} was fitted to held-out {rows}. Fit it without them.")
    scores = fit._held_out_scores(holdout, one_step_ahead)
    if np.isnan(scores).all():
        raise DataError("The held-out rows have no observed values to score.")
    return scores


def is_in_time(fits: dict[str, Fit]) -> bool:
    """Return whether the whole table is one history, so that only a backtest can hold rows out."""
    return any(fit.model._dependence.series == () for fit in fits.values())


def validation(fits: dict[str, Fit], cluster_by: ClusterBy) -> Refits:
    """Refit every model by its own method, in a backtest or else a cross-validation."""
    plans = {name: tuple(plan_of(name, fit)) for name, fit in fits.items()}
    run = backtest if is_in_time(fits) else cross_validate
    return run(
        plans, _training_table(fits), cluster_by=cluster_by, seed=next(iter(fits.values())).seed
    )


def plan_of(name: str, fit: Fit) -> Plan:
    """Return how to fit a model again as it was fitted."""
    if fit._is_collapsed or fit.record.extension or fit.method not in fit.model.methods:
        why = (
            "a stack"
            if fit.method == "stack"
            else "extended"
            if fit.record.extension
            else "fitted to cells"
        )
        raise ValueError(
            f"{name!r} cannot be fitted again from what it holds, because it is {why}. "
            "Score it with holdout=."
        )
    valid = {each.name for each in fields(fit.model.methods[fit.method])}
    # Left open, these let a refit that fails its diagnostics run again.
    valid -= {"draws", "tune", "target_accept"} if fit.method == "nuts" else set()
    options: dict[str, Any] = {k: v for k, v in fit.record.options.items() if k in valid}
    return Plan(fit.model, {"method": fit.method, **options})


def _training_table(fits: dict[str, Fit]) -> pd.DataFrame:
    """Return one table with the columns that each fit has kept."""
    joined, *others = (fit._problem.table for fit in fits.values())
    for table in (each for each in others if not {*each.columns} <= {*joined.columns}):
        if not table.index.equals(joined.index):
            if not (table.index.is_unique and joined.index.isin(table.index).all()):
                raise DataError(
                    "The fits' tables have different index labels, so they cannot be joined. "
                    "Give the whole table to claimzoo.cross_validate or claimzoo.backtest."
                )
            table = table.loc[joined.index]
        joined = joined.assign(**{name: table[name].array for name in table if name not in joined})
    return joined
