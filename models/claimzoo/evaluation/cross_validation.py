"""Cross-validation: refit without each fold in turn, and score the rows that were left out.

A score estimates the skill on new risks only if the held-out rows are independent of the fitted
ones (Stone, 1974). So a policy's history stays in one fold, and a time series is refused.
"""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, override

import numpy as np
import pandas as pd

from claimzoo.display import number
from claimzoo.errors import DataError, require_whole
from claimzoo.evaluation import batches, clusters, verdicts
from claimzoo.evaluation.batches import Plan
from claimzoo.evaluation.clusters import ClusterBy, Clusters
from claimzoo.evaluation.refits import Refits, error_metrics, read_by_each
from claimzoo.evaluation.scores.distributions import of_rows
from claimzoo.inference.fit import Fit
from claimzoo.inference.model import Model
from claimzoo.inference.problem import Outcomes
from claimzoo.inference.record import settled_seed
from claimzoo.numerics.arrays import Array
from claimzoo.tables import columns
from claimzoo.tables.levels import learn_levels, level_codes

if TYPE_CHECKING:
    from claimzoo.plotting import Picture

# If a fit cannot predict more of a fold than this, the rest would not stand for it.
_MOST_REFUSED = 0.1
_SIMULATIONS = 400


class CrossValidation(Refits):
    """Held-out predictions beside what happened. Made by `cross_validate`.

    Attributes
    ----------
    table : DataFrame
        A row per model, the best first. ``holdout_score`` is the sum of the log scores, and
        ``holdout_diff`` its gap to the best sound model's, with a standard error. Then come
        ``rmse``, ``mae``, ``bias`` (prediction less actual), whether every fit was ``ok``, the
        mean ``crps``, and the ``coverage`` of the 90% predictive intervals.
        It covers the folds that every model completed.
    predictions : DataFrame
        A row per model and held-out row, on the table's own index.
    verdict : str
        The conclusion, in plain words.
    best : str or None
        The leading model of those whose fits all passed their diagnostics.
    failures : dict
        By model and fold, why a fit could not be made.
    seed : int
    """

    _title, _split, _fewest_drawn = "Cross-validation", "fold", 2

    def __init__(
        self,
        predictions: pd.DataFrame,
        failures: dict[tuple[str, int], str],
        seed: int,
        refusals: list[str],
        divisions: Sequence[Clusters],
    ) -> None:
        super().__init__(predictions, failures, seed, divisions)
        self.predictions, rows = predictions.drop(columns="position"), self._compared
        table = _scores(rows, "model")
        scores, options = self._log_scores()
        self._criterion = verdicts.Criterion.from_pointwise("holdout", scores, table["ok"], options)
        gaps = self._criterion.gaps
        table.insert(1, "holdout_diff", gaps["gap"])
        table.insert(2, "holdout_diff_se", gaps["se"])
        self.table = table.loc[gaps.index]
        self.best = next(iter(self._criterion.contenders), None)
        self.verdict = self._verdict(rows["fold"].nunique())
        if refusals:
            self.verdict += (
                f" Rows left out because a model could not predict them without their fold: "
                f"{len(refusals):,}. The first: {refusals[0]}"
            )

    def by_fold(self) -> pd.DataFrame:
        """Return the score and errors of each model in each fold that it completed."""
        return _scores(self.predictions.reset_index(drop=True), "model", "fold")

    @override
    def _draw_scores(self) -> "Picture":
        from claimzoo.evaluation.plots import gaps

        return gaps([self._criterion])

    def _verdict(self, folds: int) -> str:
        first = self.table.loc[self.best or self.table.index[0]]
        sentences = [
            f"Over {first['rows']:,} rows in {folds} fold{'s' * (folds > 1)}, “{first.name}” has a "
            f"log score of {first['holdout_score']:,.1f} and an RMSE of {number(first['rmse'])}."
        ]
        if len(self.table) > 1 or self.best is None:
            sentences += verdicts.paragraphs([self._criterion], self.table)
        return " ".join([*sentences, *self._failure_sentences()])


def cross_validate(
    models: Any,
    data: pd.DataFrame,
    *,
    folds: int = 5,
    folds_by: str | None = None,
    cluster_by: ClusterBy = None,
    seed: int | None = None,
    executor: Any = None,
    progress: bool = True,
    **options: Any,
) -> CrossValidation:
    """Refit models without each of several random folds, and score the rows of that fold.

    Parameters
    ----------
    models : Model or dict
        By name: a model, or a pair of a model and its own options for `fit`. They must explain
        the same values. For a `Trend` or a single series, use `backtest`.
    data : DataFrame
    folds : int, default 5
    folds_by : str, optional
        A column whose rows stay in one fold, such as the policy. With an HMM it is the HMM's
        policy unless stated; otherwise rows are dealt one by one.
    cluster_by : str, sequence of str or False, optional
        What the standard errors take as independent, as in `compare`. By default `folds_by`.
    seed : int, optional
        That of the folds, and of every fit.
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        Where the fits run; by default here, in turn. It does not change the result.
    progress : bool, default True
        Whether to count the fits as they finish.
    **options
        For `fit`. A model's own options come on top of these, or with another method replace them.

    Returns
    -------
    CrossValidation

    Warns
    -----
    ConvergenceWarning
        Once, if any fit fails its diagnostics.
    RuntimeWarning
        Once, if some fits cannot be made. If none can, the first error is raised.

    Notes
    -----
    The errors are those of `predict`. Of a count with an amount that is the total cost, and a
    claim without an amount counts at the average claim. An HMM predicts a held-out policy as a
    new one. If every model is an HMM, the log score takes each period given the earlier ones.

    A row that some model cannot predict without its own fold, such as the only one of its level,
    is left out for every model, and the verdict says so.
    """
    require_whole("folds", folds, least=2)
    plans, seed = batches.plans_of(models, options, "cross_validate"), settled_seed(seed)
    frame, named = columns.as_frame(data), {name: plan.model for name, plan in plans.items()}
    units = _units(named, frame, folds_by)
    cluster_by = folds_by if cluster_by is None else cluster_by
    divisions = clusters.candidates(named.values(), frame, cluster_by)
    actual = _actual_values(named, frame)
    fold = _deal(units, ~np.isnan(actual), folds, seed)
    update = all(model._scores_one_step_ahead for model in named.values())
    tasks = {(name, k): (plan, k) for name, plan in plans.items() for k in range(folds)}
    shared = batches.narrowed(frame, plans.values()), fold, ~np.isnan(actual), seed, update
    results, failures = batches.run_fits(
        _score_fold, tasks, shared, executor, progress, lambda key: f"{key[0]!r} in fold {key[1]}"
    )
    tables, refusals = [], {row: why for *_, own in results.values() for row, why in own.items()}
    for (name, k), (held, figures, _) in results.items():
        labels = {"model": name, "fold": k, "position": held, "actual": actual[held]}
        table = pd.DataFrame(labels | figures, index=frame.index[held])
        tables.append(table[~np.isin(held, list(refusals))])
    return CrossValidation(pd.concat(tables), failures, seed, list(refusals.values()), divisions)


def _units(models: Mapping[str, Model[Any]], frame: pd.DataFrame, by: str | None) -> Array:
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
        fault = f"has a history that folds_by={by!r} would split"
        remedy = "An HMM's folds hold whole policies. To hold out periods, use claimzoo.backtest."
        columns.refuse_rows(own, spans.to_numpy() > 1, fault, remedy)
    return units


def _actual_values(models: Mapping[str, Model[Any]], frame: pd.DataFrame) -> Array:
    """Return what the models predict of each row, having checked that all explain the same.

    It is NaN where a row observes nothing.
    """
    found = read_by_each(_outcomes, models, frame)
    (first, own), *others = found.items()
    for name, other in others:
        if not (_same(own.actual, other.actual) and _same(own.observed, other.observed)):
            raise DataError(
                f"{first!r} and {name!r} explain different values, so their scores cannot be "
                "compared. Cross-validate them separately."
            )
        if not np.array_equal(own.is_discrete, other.is_discrete):
            raise DataError(
                f"{first!r} and {name!r} cannot be compared: one has a probability where the other "
                "has a density. Give both the same point_masses= and censored_above=, and either "
                "both or neither a response of counts."
            )
    return own.actual


def _same(one: Array, other: Array) -> bool:
    return one.shape == other.shape and np.allclose(one, other, 1e-12, 0, equal_nan=True)


def _outcomes(model: Model[Any], frame: pd.DataFrame) -> Outcomes:
    """Return the model's outcomes, in which a claim without an amount costs the average."""
    actual, observed, is_discrete = model._outcomes(columns.select(frame, model.columns))
    if observed.shape[1] == 2:
        # Dropping only the rows with unpriced claims would flatter the actual cost.
        claims, priced = observed[:, 0], ~np.isnan(actual)
        average = actual[priced].sum() / max(np.nansum(claims[priced]), 1)
        actual = np.where(priced, actual, claims * average)
        observed[claims == 0, 1] = 0.0
    return Outcomes(actual, observed, is_discrete)


def _deal(units: Array, is_scored: Array, folds: int, seed: int) -> Array:
    """Return each row's fold. Every fold gets its share of the units that have a value."""
    has_value = np.bincount(units, is_scored) > 0
    if has_value.sum() < folds:
        raise DataError(
            f"folds={folds} needs as many rows, policies or levels of folds_by= with a value to "
            f"score, and the table has {has_value.sum()}."
        )
    order = np.random.default_rng(seed).permutation(len(has_value))
    order = order[np.argsort(~has_value[order], kind="stable")]
    return (np.argsort(order) % folds)[units]


def _score_fold(
    frame: pd.DataFrame, fold: Array, is_scored: Array, seed: int, update: bool, plan: Plan, k: int
) -> batches.Done:
    fit, rows = plan.fit(frame[fold != k], seed), np.flatnonzero(fold == k)
    held, refusals = rows[is_scored[rows]], dict[int, str]()
    try:
        mean = fit._expected(frame.iloc[held])
    except DataError:
        refusals = _refusals(fit, frame, held, int(_MOST_REFUSED * len(held)))
        if not refusals or len(refusals) > _MOST_REFUSED * len(held):
            raise
        rows, held = (np.setdiff1d(each, list(refusals)) for each in (rows, held))
        mean = fit._expected(frame.iloc[held])
    figures = {
        "mean": mean,
        # Rows without a value stay in, because a history may count its periods by its rows.
        "log_score": fit._held_out_scores(frame.iloc[rows], update)[is_scored[rows]],
        "ok": fit.diagnostics.ok,
    }
    figures |= of_rows(fit, frame.iloc[held], _SIMULATIONS).drop(columns="actual").to_dict("list")
    return batches.Done((held, figures, refusals), fit.diagnostics.problems)


def _refusals(fit: Fit, frame: pd.DataFrame, rows: Array, enough: int) -> dict[int, str]:
    """Find the rows that a fit cannot predict, by halving, and stop beyond `enough` of them."""
    light, found, waiting = fit.thin(1), dict[int, str](), [rows]
    while waiting and len(found) <= enough:
        some = waiting.pop()
        try:
            light._expected(frame.iloc[some])
        except DataError as error:
            if len(some) == 1:
                found[int(some[0])] = str(error)
            else:
                waiting += np.array_split(some, 2)[::-1]
    return found


def _scores(rows: pd.DataFrame, *by: str) -> pd.DataFrame:
    table = error_metrics(rows, *by, holdout_score=("log_score", "sum"))
    return table[["holdout_score", *table.columns.drop("holdout_score")]]
