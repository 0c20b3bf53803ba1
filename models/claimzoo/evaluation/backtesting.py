"""Rolling-origin backtests: refit on the past, and forecast what came next."""

import secrets
import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from claimzoo.display import html_card, number, text_table
from claimzoo.errors import (
    ConvergenceWarning,
    DataError,
    require_probability,
    require_whole,
    warn,
)
from claimzoo.evaluation.backtest_targets import Target
from claimzoo.inference.model import Model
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
        A row per model, the lowest ``rmse`` first, with ``mae``, ``bias`` (forecast less actual),
        the intervals' ``coverage``, the mean ``log_score``, and whether every fit was ``ok``.
    forecasts : DataFrame
        A row per model, origin and held-out row, on the table's own index. ``origin`` is the
        last period that the fit saw.
    verdict : str
        The conclusion, in plain words.
    interval : float
    seed : int
    """

    def __init__(self, forecasts: pd.DataFrame, interval: float, seed: int) -> None:
        self.forecasts, self.interval, self.seed = forecasts, interval, seed
        self.table = self._scores(["model"]).sort_values("rmse", kind="stable")
        self.verdict = self._verdict()

    def by_origin(self) -> pd.DataFrame:
        """Return `table` for each model and origin."""
        return self._scores(["model", "origin"])

    def by_horizon(self) -> pd.DataFrame:
        """Return `table` for each model and number of periods ahead."""
        return self._scores(["model", "horizon"])

    def plot(self) -> "Picture":
        """Draw each model's error and coverage at each origin."""
        from claimzoo.evaluation.backtest_plots import scores

        return scores(self)

    def sections(self) -> dict[str, list[Any]]:
        """Return the backtest as ``sections=`` for `Comparison.to_html`."""
        return {"Backtest": [self.verdict, self.table, self.plot()]}

    def __repr__(self) -> str:
        return f"{self.verdict}\n{text_table(self.table)}"

    def _repr_html_(self) -> str:
        return html_card("Backtest", self.table, (self.verdict,))

    def _scores(self, by: list[str]) -> pd.DataFrame:
        rows = self.forecasts.reset_index(drop=True)
        error = rows["mean"] - rows["actual"]
        inside = rows["actual"].between(rows["lower"], rows["upper"])
        groups = rows.assign(rmse=error**2, mae=error.abs(), bias=error, coverage=inside).groupby(
            by, sort=False
        )
        table = groups[["rmse", "mae", "bias", "coverage", "log_score"]].mean()
        return table.assign(rmse=np.sqrt(table["rmse"]), rows=groups.size(), ok=groups["ok"].all())

    def _verdict(self) -> str:
        best, origins = self.table.iloc[0], self.forecasts["origin"].nunique()
        lead = "has the lowest RMSE," if len(self.table) > 1 else "has an RMSE of"
        sentences = [
            f"Over {best['rows']:,} forecasts from {origins} origin{'s' * (origins > 1)}, "
            f"{best.name!r} {lead} {number(best['rmse'])}, and its {self.interval:.0%} intervals "
            f"cover {best['coverage']:.0%}."
        ]
        if len(self.table) > 1 and best["rows"] > 1:
            squares = (self.forecasts["mean"] - self.forecasts["actual"]).to_numpy() ** 2
            first, second = (squares[self.forecasts["model"] == n] for n in self.table.index[:2])
            gap = second - first
            is_clear = gap.mean() > 2 * gap.std(ddof=1) / np.sqrt(len(gap))
            sentences.append(
                f"Its lead over {self.table.index[1]!r} is {'beyond' if is_clear else 'within'} "
                "two standard errors, taking the rows as independent."
            )
        if failed := [repr(name) for name in self.table.index[~self.table["ok"]]]:
            sentences.append(f"Fits of {', '.join(failed)} failed their diagnostics.")
        return " ".join(sentences)


def backtest(
    models: Any,
    data: pd.DataFrame,
    *,
    origins: int = 3,
    horizon: int = 1,
    interval: float = 0.9,
    seed: int | None = None,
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
    seed : int, optional
    **options
        For `fit`, for each model that is not paired with its own.

    Returns
    -------
    Backtest

    Warns
    -----
    ConvergenceWarning
        Once, if any fit fails its diagnostics.
    """
    require_whole("origins", origins)
    require_whole("horizon", horizon)
    require_probability("interval", interval)
    frame, plans = columns.as_frame(data), _plans(models, options)
    seed = secrets.randbelow(2**31) if seed is None else seed
    targets = {name: Target.of(model, frame) for name, (model, _) in plans.items()}
    (first_name, first), *_ = targets.items()
    for name, target in targets.items():
        if not first.matches(target):
            raise DataError(
                f"{first_name!r} and {name!r} forecast different values or periods, so their "
                "errors cannot be compared. Backtest them separately."
            )
    cuts = _origins(first, origins, horizon)
    tables, failures = [], []
    for name, (model, own) in plans.items():
        for cut in cuts:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", ConvergenceWarning)  # reported once, below
                settings = {"seed": seed, "progress": False, **own}
                fit = model.fit(targets[name].history(frame, cut, horizon), **settings)
            origin = first.labels[np.argmax(first.period == cut)]
            table = _forecasts(fit, targets[name], frame, cut, horizon, interval)
            tables.append(table.assign(model=name, origin=origin, ok=fit.diagnostics.ok))
            failures += [
                f"{name!r} up to {origin}: {text}" for text in fit.diagnostics.problems[:1]
            ]
    if failures:
        count = f"{len(failures)} of {len(tables)} fits failed their diagnostics."
        warn(f"{count} {failures[0]}", ConvergenceWarning)
    forecasts = pd.concat(tables)
    order = dict.fromkeys(["model", "origin", *forecasts.columns])
    return Backtest(forecasts[list(order)], interval, seed)


def _plans(models: Any, options: dict[str, Any]) -> dict[str, tuple[Model[Any], Mapping[str, Any]]]:
    named = {models.title: models} if isinstance(models, Model) else models
    if not isinstance(named, Mapping) or not named:
        raise TypeError("backtest takes a model, or a dict of named models. It fits them itself.")
    plans = {}
    for name, stated in named.items():
        pair = stated if isinstance(stated, tuple) else (stated, options)
        if len(pair) != 2 or not isinstance(pair[0], Model) or not isinstance(pair[1], Mapping):
            raise TypeError(f"{name!r} must be a model, or a model and a dict of options for fit.")
        plans[str(name)] = pair
    return plans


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
    new, tails = frame.iloc[held], [0.5 - interval / 2, 0.5 + interval / 2]
    bounds = np.empty((2, len(held)))
    for some in chunks(len(held), _SIMULATIONS, budget=20_000_000):
        drawn = fit.simulate(new.iloc[some], draws=_SIMULATIONS).to_numpy()
        bounds[:, some] = np.quantile(
            drawn.reshape(_SIMULATIONS, -1), tails, 0, method="inverted_cdf"
        )
    figures = {
        "period": target.labels[held],
        "horizon": ahead[held],
        "actual": target.actual[held],
        "mean": fit.predict(new)["mean"].to_numpy(),
        "lower": bounds[0],
        "upper": bounds[1],
        "log_score": fit.log_score(new, **target.score_options).to_numpy(),
    }
    return pd.DataFrame(figures, index=new.index)
