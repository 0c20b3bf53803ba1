"""What every fit can do, and what each model's fit must supply for that."""

import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self, cast

import numpy as np
import pandas as pd
import xarray as xr

from claimzoo.display import html_card, text_table
from claimzoo.errors import require_choice, require_whole
from claimzoo.inference.checks import predictive, sensitivity
from claimzoo.inference.checks.loo import leave_one_out
from claimzoo.inference.checks.predictive import PredictiveCheck
from claimzoo.inference.draws import Draws
from claimzoo.inference.frequency import RowRates
from claimzoo.inference.intervals import parameter_table
from claimzoo.inference.storage import saving
from claimzoo.inference.wald import wald_summary
from claimzoo.numerics.arrays import Array

if TYPE_CHECKING:
    from claimzoo.inference.model import Model
    from claimzoo.plotting import Picture

# Up to this many rows times draws, `idata` has the row-by-row groups without being asked.
_SMALL = 2_000_000


class Fit(Draws, ABC):
    """A fitted model. Made by `Model.fit` or `claimzoo.load`."""

    # Whether it was fitted to cells, and never held the single rows.
    _is_collapsed = False

    @property
    def model(self) -> "Model[Any]":
        """The model that was fitted."""
        return cast("Model[Any]", (self._problem.as_saved or (self._problem.model,))[0])

    @property
    def idata(self) -> xr.DataTree:
        """The fit as ArviZ takes it. For a large table, see `add_pointwise`."""
        if not self._is_collapsed and self._draws * self._size <= _SMALL:
            return self.add_pointwise()
        return self._tree

    @abstractmethod
    def predict(
        self,
        new: pd.DataFrame,
        *,
        of: str | None = None,
        interval: float = 0.9,
        seed: int | None = None,
    ) -> pd.DataFrame:
        """Return the expected value of each row, with bounds on that expected value."""

    @abstractmethod
    def simulate(
        self,
        new: pd.DataFrame,
        *,
        of: str | None = None,
        draws: int | None = None,
        seed: int | None = None,
    ) -> xr.DataArray:
        """Return predictive draws over ``(chain, draw, row)``, with process noise."""

    @abstractmethod
    def log_score(self, new: pd.DataFrame, *, seed: int | None = None) -> pd.Series:
        """Return the log predictive density of each held-out row."""

    @abstractmethod
    def _pointwise(self) -> Iterator[tuple[Array, Array]]:
        """Yield positions in `observed` and their ``(draws, rows)`` log p(row | other rows)."""

    @abstractmethod
    def _own_pictures(self) -> dict[str, Callable[..., "Picture"]]:
        """Return the pictures that suit this fit by name, the most useful first."""

    @abstractmethod
    def _fitted_rows(self, new: pd.DataFrame) -> Array:
        """Return which of these rows the fit has already seen."""

    def _misfits(self) -> list[str]:
        """Return where the data contradict what this fit's figures rest on, with the remedies.

        It runs once after every fit, so it must be quick, and must seldom blame a right model.
        """
        return []

    def _can_predict(self, new: pd.DataFrame) -> Array:
        """Return which of a backtest's held-out rows are within the fit's range."""
        return np.ones(len(new), dtype=bool)

    @property
    def _left_out(self) -> str:
        """What LOO leaves out, in the plural. It ranks only fits that leave out the same."""
        return "rows"

    def _report_sections(self, holdout: pd.DataFrame | None) -> dict[str, list[Any]]:
        """Return the results that follow a report's verdict, by heading.

        A section holds paragraphs, tables, pictures, and dicts of tables to fold away by name.
        """
        return {}

    def _report_tables(self) -> dict[str, pd.DataFrame]:
        """Return further tables for this fit's part of a report, by caption."""
        return {}

    def _premiums(self, new: pd.DataFrame) -> pd.DataFrame | None:
        """Return held-out rows' actual, expected and exposure, if the fit is a tariff."""
        return None

    def _row_rates(self, new: pd.DataFrame) -> RowRates | None:
        """Return the rows' claim rates, if a formula gives them under each draw."""
        return None

    def _simulate_rates(self, new: pd.DataFrame, draw_of: Array, seed: int) -> Array | None:
        """Return ``(simulation, row)`` claim rates, given which the counts are Poisson."""
        return None

    def _total_draws(self) -> Array | None:
        """Return equally likely draws of a total that `combine` can add, such as a reserve."""
        return None

    def _incomparable_with(self, other: Any) -> str | None:
        """Return why this fit's densities cannot be ranked against another's of the same rows."""
        return None

    def _held_out_scores(self, new: pd.DataFrame, one_step_ahead: bool) -> Array:
        """Return `log_score`; unless `one_step_ahead`, given the training rows alone."""
        return self.log_score(new).to_numpy()

    def _report_pictures(self) -> list[str]:
        """Return the names of the pictures for this fit's part of a report."""
        return list(self.plots)

    @property
    def _complexity(self) -> int:
        """The size of the model, which is the same whatever method fitted it."""
        return self._problem.free_parameters

    @property
    def _stands_for(self) -> "Fit":
        """The fit whose kind of density this one has: itself, unless it blends others."""
        return self

    def _was_tuned_on(self, holdout: pd.DataFrame | None) -> bool:
        """Return whether it was chosen to score well on these rows, or without any on LOO."""
        return False

    def _headline(self) -> pd.DataFrame:
        """Return the few figures that a report opens with: ``mean`` and its 90% bounds."""
        return self.summary().reindex(columns=["mean", "lower", "upper"]).head(5)

    def _actual(self, new: pd.DataFrame) -> Array:
        """Return each held-out row's value of what `simulate` gives by default, or NaN."""
        return self.model._actual(new)

    def _score_left_out(self, whole: Self, position: int) -> float:
        """Return the log score of a row of another fit's table, which this fit had as blank."""
        return float(self.log_score(whole._problem.table.iloc[[position]]).iloc[0])

    def summary(self, *, interval: float = 0.9) -> pd.DataFrame:
        """Return the parameters, in the user's own units and labels.

        Parameters
        ----------
        interval : float, default 0.9
            The probability between ``lower`` and ``upper``.

        Returns
        -------
        DataFrame
            ``mean``, ``sd``, ``lower`` and ``upper``, and for NUTS ``r_hat`` and the ESS.
            A point fit's ``sd`` is its standard error and its bounds are Wald's, where its
            method has those. They are NaN for an estimate on a boundary.
        """
        table = parameter_table(self._summarised, interval)
        if not self.is_bayesian:
            return table[["mean"]] if self._wald is None else wald_summary(self, interval)
        if self.is_approximate:
            return self._labelled(table)
        return table.assign(**{name: each.to_numpy() for name, each in self._convergence.items()})

    def log_likelihood(self) -> xr.DataArray:
        """Return log p(row | all other rows, parameters) over ``(chain, draw, row)``."""
        observed = self._problem.observed
        values = np.empty((self._draws, len(observed)))
        for rows, chunk in self._pointwise():
            values[:, rows] = chunk
        return self._by_row(values, observed.index, "log_likelihood")

    def loo(self) -> pd.DataFrame:
        """Return each row's PSIS leave-one-out score, computed in chunks.

        Returns
        -------
        DataFrame
            ``elpd``, ``p`` (the row's part of the effective parameters) and ``pareto_k``.
            A row that does not move the posterior, or beyond 20,000 rows hardly does, needs no
            Pareto smoothing, and its ``pareto_k`` is NaN. With too few draws to smooth, it is
            infinite.
        """
        if not self.is_bayesian:
            raise ValueError("LOO needs a posterior. For a point fit, use aic or bic.")
        return self._loo.copy()

    def prior_sensitivity(self) -> pd.DataFrame:
        """Return how far each estimate moves when the priors, or the data, count a little more.

        This is ArviZ's power scaling, and needs no refit. A figure of 0.05 or more is sensitive.

        Returns
        -------
        DataFrame
            For each row of `summary`, the sensitivity to the ``prior`` and to the ``likelihood``,
            and a ``reading``: "robust", "rests on the prior" or "prior and data both pull".
        """
        log_prior = np.sum(list(self._log_priors().values()), axis=0)
        return sensitivity.power_scaling(self._summarised, log_prior, self._joint_log_likelihood())

    def add_log_prior(self) -> xr.DataTree:
        """Add the log priors that ``az.psense`` and ArviZ's other power scaling need.

        Returns
        -------
        DataTree
            `idata`, with a group "log_prior" of the priors that `prior_sensitivity` scales.
        """
        logs = {name: (("chain", "draw"), each) for name, each in self._log_priors().items()}
        self._tree["log_prior"] = xr.Dataset(
            logs, {n: self.posterior[n] for n in ("chain", "draw")}
        )
        return self.idata

    def add_pointwise(self) -> xr.DataTree:
        """Add the row-by-row groups that ``az.loo`` and ArviZ's predictive plots need.

        Each holds rows times draws numbers; for a very large table, call `thin` first.

        Returns
        -------
        DataTree
            `idata`, with "log_likelihood", "posterior_predictive" and "observed_data".
        """
        if "log_likelihood" not in self._tree:
            observed = self._problem.observed
            replicates = self._problem.replicate(self.posterior, self._rng(None))
            groups = predictive.arviz_groups(observed, replicates, self.log_likelihood())
            for name, group in groups.items():
                self._tree[name] = group
        return self._tree

    def predictive_check(
        self, *, draws: int | None = None, seed: int | None = None
    ) -> PredictiveCheck:
        """Simulate the training table again from the fit, and set it beside the real one.

        Parameters
        ----------
        draws : int, optional
            The number of tables: 500, or fewer for a large one.
        seed : int, optional

        Returns
        -------
        PredictiveCheck
        """
        draws = predictive.affordable_draws(len(self._problem.table)) if draws is None else draws
        draw_of = self._spaced_draws(draws, len(self._problem.table))
        picked = predictive.pick_draws(self.posterior, draw_of)
        replicates = self._problem.replicate(picked, self._rng(seed))
        source = "Posterior" if self.is_bayesian else "Fitted"
        return PredictiveCheck(source, self.observed, replicates)

    def thin(self, draws: int) -> Self:
        """Return the fit with about this many evenly spaced draws in all, for quicker work."""
        require_whole("draws", draws)
        every = slice(None, None, max(1, self._draws // draws))
        kept = self._tree.isel(draw=every, missing_dims="ignore")
        return type(self)(self._problem, kept, self._record)

    @property
    def plots(self) -> tuple[str, ...]:
        """The names that `plot` accepts."""
        return tuple(self._pictures())

    def plot(self, kind: str | None = None, **options: Any) -> "Picture":
        """Draw the model's most useful picture, or another by name.

        Parameters
        ----------
        kind : str, optional
            One of `plots`.
        **options
            Those of the picture, such as ``horizon=`` for a forecast.

        Returns
        -------
        matplotlib.figure.Figure
        """
        pictures = self._pictures()
        kind = next(iter(pictures)) if kind is None else kind
        require_choice("kind", kind, pictures)
        picture = pictures[kind](self, **options)
        if self.is_approximate:
            picture.suptitle("Laplace approximation", x=0.99, ha="right", size=8, color="#777777")
        return picture

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit, with its training columns, to one netCDF file for `claimzoo.load`.

        An existing file is replaced only once the new one is whole.
        """
        saving.write(path, self._saved())

    def _saved(self) -> saving.Saved:
        table = self._problem.as_saved[1] if self._problem.as_saved else self._problem.table
        kind, model = type(self.model).__name__, self.model.to_dict()
        return saving.Saved(kind, model, table, self._tree, self._record)

    def __repr__(self) -> str:
        parts = [self.model.title, self._method_line(), repr(self.diagnostics)]
        return "\n".join([*parts, text_table(self.summary())])

    def _repr_html_(self) -> str:
        verdict = self.diagnostics._repr_html_()
        return html_card(self.model.title, self.summary(), (self._method_line(),), verdict)

    def _method_line(self) -> str:
        rows = f"{self._size:,} rows"
        if self.is_approximate:
            return f"Laplace approximation on {rows}: {self._draws:,} draws, seed {self.seed}."
        if self.is_bayesian:
            chains = "{chain} chains of {draw:,} draws".format_map(self.posterior.sizes)
            return f"NUTS on {rows}: {chains}, seed {self.seed}."
        if self._record.loglik is None:
            return f"Method {self.method!r} on {rows}, seed {self.seed}."
        return (
            f"{self.method.upper()} on {rows}: log likelihood {self.loglik:,.2f}, AIC "
            f"{self.aic:,.2f}, BIC {self.bic:,.2f}, seed {self.seed}."
        )

    def _pictures(self) -> dict[str, Callable[..., "Picture"]]:
        from claimzoo.inference.checks import plots

        def check(fit: Fit, seed: int | None = None) -> "Picture":
            return fit.predictive_check(seed=seed).plot()

        pictures = self._own_pictures().copy()
        pictures.update(check=check, trace=plots.trace)
        if self.method == "nuts":
            pictures.update(rank=plots.rank, energy=plots.energy)
        return pictures

    @cached_property
    def _loo(self) -> pd.DataFrame:
        judged = self._problem.judged(self.posterior)
        return leave_one_out(self._pointwise(), self._problem.observed.index, judged)

    def _log_priors(self) -> dict[str, Array]:
        if not self.is_bayesian:
            raise ValueError("A point fit has no priors. Fit by NUTS.")
        return sensitivity.top_level_log_priors(self._problem.parameters, self._summarised)

    def _joint_log_likelihood(self) -> Array:
        """Return log p(table | parameters) over ``(chain, draw)``."""
        joint = self._problem.joint_log_likelihood(self.posterior)
        if joint is None:
            joint = np.sum([chunk.sum(axis=1) for _, chunk in self._pointwise()], axis=0)
        return joint.reshape(self.posterior.sizes["chain"], -1)

    def _expected(self, new: pd.DataFrame) -> Array:
        """Return the mean of `predict`, without the work of a point fit's bounds."""
        fit = self._at(self.posterior) if self.method == "em" else self
        return fit.predict(new)["mean"].to_numpy()

    def _require_sole_quantity(self, of: str | None) -> None:
        """Check ``of=`` for a fit with one response, which is a "count" or an "amount"."""
        if of is not None:
            is_count = self._problem.observed.dtypes.iloc[0].kind == "i"
            require_choice("of", of, ["count" if is_count else "amount"])
