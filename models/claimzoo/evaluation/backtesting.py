"""Rolling-origin backtests: refit on the past, and forecast what came next.

Each forecast is made from only what was known at its origin, so its error is the one that a user
would have met (Tashman, 2000).
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, override

import numpy as np
import pandas as pd

from claimzoo.display import number
from claimzoo.errors import DataError, require_probability, require_whole
from claimzoo.evaluation import batches, clusters
from claimzoo.evaluation.clusters import ClusterBy, Clusters
from claimzoo.evaluation.refits import Refits, error_metrics, read_by_each
from claimzoo.evaluation.scores.distributions import against_outcomes
from claimzoo.inference.model import Model
from claimzoo.inference.record import settled_seed
from claimzoo.numerics.arrays import Array
from claimzoo.tables import columns

if TYPE_CHECKING:
    from claimzoo.plotting import Picture

_SIMULATIONS = 2_000


class Backtest(Refits):
    """Forecasts beside what happened. Made by `backtest`.

    Attributes
    ----------
    table : DataFrame
        A row per model, with ``rmse``, ``mae``, ``bias`` (forecast less actual), the intervals'
        ``coverage``, the mean ``log_score``, whether every fit was ``ok``, and the mean ``crps``.
        Sound models come first, by ``rmse``. It covers the origins that every model completed.
    best : str or None
        The lowest ``rmse`` among the models whose fits all passed their diagnostics.
    forecasts : DataFrame
        A row per model, origin and held-out row, on the table's own index. ``origin`` is the
        last period that the fit saw.
    verdict : str
        The conclusion, in plain words.
    failures : dict
        By model and origin, why a fit could not be made.
    interval : float
    seed : int
    """

    _title, _split = "Backtest", "origin"

    def __init__(
        self,
        forecasts: pd.DataFrame,
        interval: float,
        seed: int,
        failures: dict[Any, str],
        divisions: Sequence[Clusters],
    ) -> None:
        super().__init__(forecasts, failures, seed, divisions)
        self.forecasts = forecasts.drop(columns="position")
        self.interval = interval
        table = _scores(self._compared, "model")
        self.table = table.sort_values(["ok", "rmse"], ascending=[False, True])
        self.best = next(iter(self.table.index[self.table["ok"]]), None)
        self.verdict = self._verdict()

    def by_origin(self) -> pd.DataFrame:
        """Return `table` for each model and each origin that it completed."""
        return _scores(self.forecasts.reset_index(drop=True), "model", "origin")

    def by_horizon(self) -> pd.DataFrame:
        """Return `table` for each model and number of periods ahead."""
        return _scores(self._compared, "model", "horizon")

    @override
    def _draw_scores(self) -> "Picture":
        from claimzoo.evaluation.plots import by_origin

        return by_origin(self.by_origin(), self.table["ok"], self.interval)

    def _verdict(self) -> str:
        rows = self._compared
        best, origins = self.table.iloc[0], rows["origin"].nunique()
        is_contest = self.table["ok"].sum() > 1
        lead = "has the lowest RMSE," if is_contest else "has an RMSE of"
        sentences = [
            f"Over {best['rows']:,} forecasts from {origins} origin{'s' * (origins > 1)}, "
            f"{best.name!r} {lead} {number(best['rmse'])}, and its {self.interval:.0%} intervals "
            f"cover {best['coverage']:.0%}."
        ]
        if is_contest and best["rows"] > 1:
            sentences.append(self._lead(*self.table.index[:2]))
        if failed := [repr(name) for name in self.table.index[~self.table["ok"]]]:
            sentences.append(
                f"Fits of {', '.join(failed)} failed their diagnostics, and are not ranked."
            )
        return " ".join([*sentences, *self._failure_sentences()])

    def _lead(self, first: str, second: str) -> str:
        own, other = (self._compared[self._compared["model"] == name] for name in (first, second))
        squares = [(each["mean"] - each["actual"]).to_numpy() ** 2 for each in (own, other)]
        gaps = pd.DataFrame({"gap": squares[1] - squares[0]})
        options = [each.take(own["position"].to_numpy()) for each in self._divisions]
        units = clusters.choose(options, gaps)
        is_clear = gaps.sum().item() > units.critical_value * units.standard_error(gaps).item()
        side = "beyond" if is_clear else "within"
        return f"Its lead over {second!r} is {side} the noise. {units.sentence()}"


def _scores(rows: pd.DataFrame, *by: str) -> pd.DataFrame:
    return error_metrics(rows, *by, coverage=("inside", "mean"), log_score=("log_score", "mean"))


def backtest(
    models: Any,
    data: pd.DataFrame,
    *,
    origins: int = 3,
    horizon: int = 1,
    interval: float = 0.9,
    cluster_by: ClusterBy = None,
    seed: int | None = None,
    executor: Any = None,
    progress: bool = True,
    **options: Any,
) -> Backtest:
    """Refit models up to each of several periods, and score their forecasts of the next ones.

    A forecast uses the held-out rows' covariates and exposure, and none of their claims.

    Parameters
    ----------
    models : Model with a time column, such as Trend or HMM, or dict
        By name: a model, or a pair of a model and its own options for `fit`, such as
        ``(model, {"method": "elastic_net"})``. They must forecast the same values. An HMM with
        an amount forecasts the total cost. A `Development` holds out diagonals, but for the cells
        of a new origin or a new age.
    data : DataFrame
    origins : int, default 3
        How many times to refit. The latest origin lies `horizon` periods before the end.
    horizon : int, default 1
        How many periods to forecast from each origin.
    interval : float, default 0.9
        The probability of the predictive intervals.
    cluster_by : str, sequence of str or False, optional
        What the verdict's standard error takes as independent, as in `compare`.
    seed : int, optional
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        Where the fits run; by default here, in turn. It does not change the result.
    progress : bool, default True
        Whether to count the fits as they finish.
    **options
        For `fit`. A model's own options come on top of these, or with another method replace them.

    Returns
    -------
    Backtest

    Warns
    -----
    ConvergenceWarning
        Once, if any fit fails its diagnostics.
    RuntimeWarning
        Once, if some fits cannot be made. If none can, the first error is raised.
    """
    require_whole("origins", origins)
    require_whole("horizon", horizon)
    require_probability("interval", interval)
    frame, plans = columns.as_frame(data), batches.plans_of(models, options, "backtest")
    seed = settled_seed(seed)
    timelines = read_by_each(_read, {k: plan.model for k, plan in plans.items()}, frame)
    (first_name, first), *_ = timelines.items()
    for name, timeline in timelines.items():
        is_same = np.allclose(first.actual, timeline.actual, rtol=1e-12, atol=0, equal_nan=True)
        if not (is_same and np.array_equal(first.period, timeline.period)):
            raise DataError(
                f"{first_name!r} and {name!r} forecast different values or periods, so their "
                "errors cannot be compared. Backtest them separately."
            )
    divisions = clusters.candidates([plans[name].model for name in timelines], frame, cluster_by)
    cuts = _origins(first, origins, horizon)
    origin_of = {first.labels[first.period == cut].sort_values().tolist()[0]: cut for cut in cuts}
    tasks = {
        (name, origin): (name, plan, cut, seed)
        for name, plan in plans.items()
        for origin, cut in origin_of.items()
    }
    shared = batches.narrowed(frame, plans.values()), timelines, horizon, interval
    tables, failures = batches.run_fits(
        _refit, tasks, shared, executor, progress, lambda key: f"{key[0]!r} up to {key[1]}"
    )
    forecasts = pd.concat([t.assign(model=name, origin=at) for (name, at), t in tables.items()])
    order = dict.fromkeys(["model", "origin", *forecasts.columns])
    return Backtest(forecasts[list(order)], interval, seed, failures, divisions)


class _Timeline(NamedTuple):
    """Each row's period, as a number and as a label, and its value to forecast or NaN."""

    period: Array
    labels: pd.Index
    actual: Array


def _read(model: Model[Any], frame: pd.DataFrame) -> _Timeline:
    return _Timeline(*model._periods(frame), model._actual(frame))


def _refit(
    frame: pd.DataFrame,
    timelines: dict[str, _Timeline],
    horizon: int,
    interval: float,
    name: str,
    plan: batches.Plan,
    cut: int,
    seed: int,
) -> batches.Done:
    timeline = timelines.get(name) or _read(plan.model, frame)  # which raises its fault again
    ahead = timeline.period - cut
    is_next = (ahead > 0) & (ahead <= horizon)
    fit = plan.fit(plan.model._training_rows(frame, ahead <= 0, is_next), seed)
    held = np.flatnonzero(is_next & ~np.isnan(timeline.actual))
    held = held[fit._can_predict(frame.iloc[held])]
    new = frame.iloc[held]
    judged = against_outcomes(fit, new, timeline.actual[held], interval, _SIMULATIONS)
    figures = {
        "position": held,
        "period": timeline.labels[held],
        "horizon": ahead[held],
        "actual": timeline.actual[held],
        "mean": fit._expected(new),
        "lower": judged["lower"].to_numpy(),
        "upper": judged["upper"].to_numpy(),
        "log_score": fit._held_out_scores(new, one_step_ahead=False),
        "ok": fit.diagnostics.ok,
        "crps": judged["crps"].to_numpy(),
        "pit": judged["pit"].to_numpy(),
    }
    return batches.Done(pd.DataFrame(figures, index=new.index), fit.diagnostics.problems)


def _origins(timeline: _Timeline, origins: int, horizon: int) -> Array:
    """Return the latest observed periods that have an observed one within the horizon."""
    periods = np.unique(timeline.period[~np.isnan(timeline.actual)])
    usable = periods[:-1][(np.diff(periods) <= horizon) & (periods[:-1] <= periods[-1:] - horizon)]
    usable = usable[usable > periods[:1]]
    if len(usable) < origins:
        raise DataError(
            f"With horizon={horizon} and two periods to fit to, the table's {len(periods)} "
            f"periods allow {len(usable)} origins, not {origins}."
        )
    return usable[-origins:]
