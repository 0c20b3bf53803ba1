"""Rolling-origin backtests: refit on the past, and forecast what came next."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from claimzoo.display import html_card, number, text_table
from claimzoo.errors import DataError, require_probability, require_whole
from claimzoo.evaluation import batches, clusters
from claimzoo.evaluation.backtest_targets import Target
from claimzoo.evaluation.clusters import ClusterBy, Clusters
from claimzoo.inference.intervals import tails
from claimzoo.inference.record import settled_seed
from claimzoo.numerics.arrays import Array, chunks
from claimzoo.tables import columns

if TYPE_CHECKING:
    from claimzoo.plotting import Picture

_SIMULATIONS = 2_000


class Backtest:
    """Forecasts beside what happened. Made by `backtest`.

    Attributes
    ----------
    table : DataFrame
        A row per model, with ``rmse``, ``mae``, ``bias`` (forecast less actual), the intervals'
        ``coverage``, the mean ``log_score``, and whether every fit was ``ok``. Sound models come
        first, by ``rmse``. It covers the origins that every model completed.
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

    def __init__(
        self,
        forecasts: pd.DataFrame,
        interval: float,
        seed: int,
        failures: dict[Any, str],
        divisions: Sequence[Clusters] = (),
    ) -> None:
        self.forecasts = forecasts.drop(columns="position", errors="ignore")
        self.interval, self.seed, self.failures = interval, seed, failures
        self._divisions = divisions
        self._compared = batches.on_equal_terms(forecasts.reset_index(drop=True), "origin")
        self.table = _scores(self._compared, ["model"]).sort_values(
            ["ok", "rmse"], ascending=[False, True]
        )
        self.best = next(iter(self.table.index[self.table["ok"]]), None)
        self.verdict = self._verdict()

    def by_origin(self) -> pd.DataFrame:
        """Return `table` for each model and each origin that it completed."""
        return _scores(self.forecasts.reset_index(drop=True), ["model", "origin"])

    def by_horizon(self) -> pd.DataFrame:
        """Return `table` for each model and number of periods ahead."""
        return _scores(self._compared, ["model", "horizon"])

    def plot(self) -> "Picture":
        """Draw each model's error and coverage at each origin."""
        from claimzoo.evaluation.backtest_plots import scores

        return scores(self)

    def sections(self) -> dict[str, list[Any]]:
        """Return the backtest as ``sections=`` for `Comparison.to_html`."""
        failures = batches.failure_table(self.failures, "origin")
        return {"Backtest": [self.verdict, self.table, self.plot(), *failures]}

    def __repr__(self) -> str:
        return f"{self.verdict}\n{text_table(self.table)}"

    def _repr_html_(self) -> str:
        return html_card("Backtest", self.table, (self.verdict,))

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
        sentences += batches.failure_sentences(self.failures, self.table.index, "origin")
        return " ".join(sentences)

    def _lead(self, first: str, second: str) -> str:
        own, other = (self._compared[self._compared["model"] == name] for name in (first, second))
        squares = [(each["mean"] - each["actual"]).to_numpy() ** 2 for each in (own, other)]
        gaps = pd.DataFrame({"gap": squares[1] - squares[0]})
        options = [each.take(own["position"].to_numpy()) for each in self._divisions]
        units = clusters.choose(options or [Clusters.of_rows(len(own))], gaps)
        is_clear = gaps.sum().item() > units.critical_value * units.standard_error(gaps).item()
        side = "beyond" if is_clear else "within"
        return f"Its lead over {second!r} is {side} the noise. {units.sentence()}"


def _scores(rows: pd.DataFrame, by: list[str]) -> pd.DataFrame:
    groups, table = batches.errors_by(rows, by)
    inside = rows["actual"].between(rows["lower"], rows["upper"])
    table.insert(3, "coverage", inside.groupby([rows[name] for name in by], sort=False).mean())
    table.insert(4, "log_score", groups["log_score"].mean())
    return table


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
    models : Trend, HMM, or dict
        By name: a model, or a pair of a model and its own options for `fit`, such as
        ``(model, {"method": "elastic_net"})``. They must forecast the same values. An HMM with
        an amount forecasts the total cost.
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
    targets = batches.read_by_each(Target.of, {k: plan.model for k, plan in plans.items()}, frame)
    (first_name, first), *_ = targets.items()
    for name, target in targets.items():
        if not first.matches(target):
            raise DataError(
                f"{first_name!r} and {name!r} forecast different values or periods, so their "
                "errors cannot be compared. Backtest them separately."
            )
    divisions = clusters.candidates([plans[name].model for name in targets], frame, cluster_by)
    cuts = _origins(first, origins, horizon)
    origin_of = {first.labels[first.period == cut].sort_values().tolist()[0]: cut for cut in cuts}
    tasks = {
        (name, origin): (name, plan, cut, seed)
        for name, plan in plans.items()
        for origin, cut in origin_of.items()
    }
    shared = batches.narrowed(frame, plans.values()), targets, horizon, interval
    tables, failures = batches.run_fits(
        _refit, tasks, shared, executor, progress, lambda key: f"{key[0]!r} up to {key[1]}"
    )
    forecasts = pd.concat([t.assign(model=name, origin=at) for (name, at), t in tables.items()])
    order = dict.fromkeys(["model", "origin", *forecasts.columns])
    return Backtest(forecasts[list(order)], interval, seed, failures, divisions)


def _refit(
    frame: pd.DataFrame,
    targets: dict[str, Target],
    horizon: int,
    interval: float,
    name: str,
    plan: batches.Plan,
    cut: int,
    seed: int,
) -> batches.Done:
    target = targets.get(name) or Target.of(plan.model, frame)  # which raises its fault again
    ahead = target.period - cut
    seen = plan.model._training_rows(frame, ahead <= 0, (ahead > 0) & (ahead <= horizon))
    fit = plan.fit(seen, seed)
    table = _forecasts(fit, target, frame, cut, horizon, interval)
    return batches.Done(table.assign(ok=fit.diagnostics.ok), fit.diagnostics.problems)


def _origins(target: Target, origins: int, horizon: int) -> Array:
    """Return the latest observed periods that have an observed one within the horizon."""
    periods = np.unique(target.period[~np.isnan(target.actual)])
    usable = periods[:-1][(np.diff(periods) <= horizon) & (periods[:-1] <= periods[-1:] - horizon)]
    usable = usable[usable > periods[:1]]
    if len(usable) < origins:
        raise DataError(
            f"With horizon={horizon} and two periods to fit to, the table's {len(periods)} "
            f"periods allow {len(usable)} origins, not {origins}."
        )
    return usable[-origins:]


def _forecasts(
    fit: Any, target: Target, frame: pd.DataFrame, cut: int, horizon: int, interval: float
) -> pd.DataFrame:
    ahead = target.period - cut
    held = np.flatnonzero((ahead > 0) & (ahead <= horizon) & ~np.isnan(target.actual))
    new = frame.iloc[held]
    bounds = np.empty((2, len(held)))
    for some in chunks(len(held), _SIMULATIONS, budget=20_000_000):
        drawn = fit.simulate(new.iloc[some], draws=_SIMULATIONS).to_numpy()
        bounds[:, some] = np.quantile(
            drawn.reshape(_SIMULATIONS, -1), tails(interval), 0, method="inverted_cdf"
        )
    figures = {
        "position": held,
        "period": target.labels[held],
        "horizon": ahead[held],
        "actual": target.actual[held],
        "mean": fit._expected(new),
        "lower": bounds[0],
        "upper": bounds[1],
        "log_score": fit._held_out_scores(new, one_step_ahead=False),
    }
    return pd.DataFrame(figures, index=new.index)
