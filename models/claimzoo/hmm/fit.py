"""A fitted HMM."""

from collections.abc import Callable, Hashable, Sequence
from typing import TYPE_CHECKING, Self, override

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from claimzoo.hmm import checks
from claimzoo.hmm.baselines.em import BaumWelchOptions
from claimzoo.hmm.decoding import Decoding
from claimzoo.hmm.prediction import outcomes
from claimzoo.hmm.prediction.distributions import ClaimDistribution
from claimzoo.hmm.prediction.timeline import Timeline
from claimzoo.hmm.trend_check import trend_misfits
from claimzoo.inference.intervals import tails
from claimzoo.inference.wald import with_wald_bounds
from claimzoo.numerics.arrays import Array
from claimzoo.tables import columns

if TYPE_CHECKING:
    from claimzoo.plotting import Picture

_HEADLINE_DRAWS = 4_000


class HMMFit(Decoding):
    """A hidden Markov model fitted by NUTS or EM.

    A new row of a known policy continues from that policy's training rows before its period.
    A new policy starts from the initial probabilities.

    ``of=`` names a quantity: "count"; "total", the period's whole cost, which is the default
    where there is an amount; "severity", total over count; or "amount", the amount column in a
    period with a claim.
    """

    @override
    def predict(
        self,
        new: pd.DataFrame,
        *,
        of: str | None = None,
        interval: float = 0.9,
        seed: int | None = None,
    ) -> pd.DataFrame:
        """Return each row's expected value, any number of periods ahead.

        Parameters
        ----------
        new : DataFrame
            Policy, period, covariates and exposure. Any claims in it are ignored.
        of : {"total", "count", "severity", "amount"}, optional
            The expected total is the pure premium. Severity is expected total over expected count.
        interval : float, default 0.9
        seed : int, optional
            Not needed: an HMM's expected values are exact.

        Returns
        -------
        DataFrame
            ``mean``, and ``lower`` and ``upper`` bounds on that expected value, on `new`'s index.
        """
        new = columns.as_frame(new)
        table = with_wald_bounds(self, lambda fit: fit._pricer.predict(new, of, interval))
        # Given parameters are stated as known, and so the expected value is known too.
        is_given = self.method == "given"
        return table.assign(lower=table["mean"], upper=table["mean"]) if is_given else table

    @override
    def simulate(
        self,
        new: pd.DataFrame,
        *,
        of: str | None = None,
        draws: int | None = None,
        seed: int | None = None,
    ) -> xr.DataArray:
        """Return draws of what the rows will bring. A policy's future rows share one state path.

        Parameters
        ----------
        new : DataFrame
        of : {"total", "count", "severity", "amount"}, optional
            Severity and amount are NaN in a draw without a claim.
        draws : int, optional
            By default one per posterior draw, or 1,000 for a point fit.
        seed : int, optional

        Returns
        -------
        DataArray
            Over ``(chain, draw, row)``.
        """
        new = columns.as_frame(new)
        of, draw_of = self._quantity(of), self._simulation_draws(draws, new)
        return self._by_row(self._pricer.simulate(new, of, draw_of, self._rng(seed)), new.index, of)

    @override
    def log_score(
        self, new: pd.DataFrame, *, update: bool = True, seed: int | None = None
    ) -> pd.Series:
        """Return the log predictive density of each held-out row's count and amount together.

        Parameters
        ----------
        new : DataFrame
        update : bool, default True
            Score one step ahead: earlier rows of `new` inform the state, though never the
            parameters. If False, every row is forecast from the training rows alone.
        seed : int, optional
            Not needed: the scores are exact.

        Returns
        -------
        Series
            On `new`'s index; NaN where a row observes nothing.
        """
        return self._pricer.log_score(columns.as_frame(new), update)

    def future_rows(self, horizon: int, *, in_force: bool = False) -> pd.DataFrame:
        """Return each policy's next periods, with its last covariates and exposure, to edit.

        A covariate of the transitions that repeats in a fixed cycle, such as the season, goes on
        in that cycle.

        Parameters
        ----------
        horizon : int
        in_force : bool, default False
            Keep only the policies that have a row in the table's last period.

        Returns
        -------
        DataFrame
            Indexed by policy and period, and ready for `predict`, `simulate` and `risk`.
        """
        return self._pricer.future_rows(horizon, in_force)

    def forecast(
        self,
        horizon: int | pd.DataFrame,
        *,
        of: str | None = None,
        interval: float = 0.9,
        draws: int = 4_000,
        seed: int | None = None,
    ) -> pd.DataFrame:
        """Forecast the `future_rows`, with process noise in the bounds.

        Parameters
        ----------
        horizon : int or DataFrame
            A number of periods, or those rows with their covariates edited.
        of : {"total", "count", "severity", "amount"}, optional
        interval : float, default 0.9
        draws : int, default 4000
            Simulations behind the bounds. The mean is exact.
        seed : int, optional

        Returns
        -------
        DataFrame
            ``mean``, ``lower`` and ``upper``, indexed by period, or by policy and period.
        """
        of, future = self._quantity(of), self._rows_or_horizon(horizon)
        table = self._pricer.predict(future, of, interval)
        draw_of, ends = self._spaced_draws(draws), tails(interval)
        for piece, drawn in self._pricer.simulations(future, of, draw_of, self._rng(seed)):
            bounds, some = np.full((2, len(piece)), np.nan), ~np.isnan(drawn[of]).all(axis=0)
            bounds[:, some] = np.nanquantile(drawn[of][:, some], ends, 0, method="inverted_cdf")
            table.iloc[piece, 1:] = bounds.T
        return table

    def risk(
        self,
        new: pd.DataFrame | int,
        *,
        of: str | None = None,
        levels: float | Sequence[float] = (0.95, 0.99, 0.995),
        by: str | None = None,
        draws: int = 20_000,
        seed: int | None = None,
    ) -> pd.DataFrame:
        """Return VaR and TVaR of the sum over coming periods, by simulation.

        Parameters
        ----------
        new : DataFrame or int
            The rows to sum, or a horizon for the policies in force.
        of : {"total", "count", "severity"}, optional
            Severity is the summed total over the summed count, given at least one claim.
        levels : float or sequence of float, default (0.95, 0.99, 0.995)
            The VaR at a level is that quantile, so any quantile can be asked for.
        by : str, optional
            A column of the rows, such as the policy, for each of whose labels to give the figures.
        draws : int, default 20000
        seed : int, optional

        Returns
        -------
        DataFrame
            ``mean``, ``sd``, and columns such as ``VaR 99.5%`` and ``TVaR 99.5%``.
        """
        of = self._quantity(of)
        if of == "amount":
            raise ValueError("risk adds up periods, so it takes of='total', 'count' or 'severity'.")
        rows, draw_of = self._rows_or_horizon(new, in_force=True), self._spaced_draws(draws)
        wanted = np.atleast_1d(levels).tolist()
        return self._pricer.risk(rows, of, wanted, by, draw_of, self._rng(seed))

    def predict_states(self, new: pd.DataFrame | int) -> pd.DataFrame:
        """Return the probability of each state in coming periods.

        Parameters
        ----------
        new : DataFrame or int
            Rows with their policy and period, or a horizon.

        Returns
        -------
        DataFrame
            A column per state.
        """
        frame = self._rows_or_horizon(new)
        timeline = self._pricer.timeline(self._problem.reader.locate(frame))
        shares = timeline.mean_probabilities(self._estimates, "predicted")
        return self._by_state(shares, frame.index)

    def time_in_states(self, new: pd.DataFrame | int | None = None) -> pd.Series:
        """Return the expected number of periods in each state.

        Parameters
        ----------
        new : DataFrame or int, optional
            Coming rows, or a horizon. By default, the training rows.

        Returns
        -------
        Series
        """
        shares = self.state_probabilities() if new is None else self.predict_states(new)
        return shares.sum().rename("periods")

    def forecast_distribution(
        self, new: pd.DataFrame | int = 1, *, policy: Hashable | None = None
    ) -> ClaimDistribution:
        """Return the distribution of one coming period's claims.

        Parameters
        ----------
        new : DataFrame or int, default 1
            One row, or how many periods ahead.
        policy : label, optional
            With a number of periods, the policy of a panel.

        Returns
        -------
        ClaimDistribution
        """
        model, frame = self._problem.model, self._rows_or_horizon(new)
        if np.ndim(new) == 0:
            if model.policy is not None:
                frame = frame[columns.column(frame, model.policy).to_numpy() == policy]
            if len(frame) == 0:
                raise ValueError(f"policy={policy!r} is not one of the fitted policies. Name one.")
        elif len(frame) != 1:
            raise ValueError(f"A forecast distribution is for one row, not {len(frame):,}.")
        rows = self._problem.reader.read_for_prediction(frame, tuple(model.responses))
        passes = self._pricer.timeline(rows).passes(self._estimates)
        shares = self._per_draw(np.concatenate([each.predicted[..., -1] for each in passes]), "p")
        return ClaimDistribution(model, self._estimates, rows.take(np.array([-1])), shares)

    @override
    def _simulate_rates(self, new: pd.DataFrame, draw_of: Array, seed: int) -> Array:
        return self._pricer.simulate(new, "count", draw_of, self._rng(seed), as_rate=True)

    def _quantity(self, of: str | None) -> str:
        return outcomes.resolve(self._problem.model, of)[0]

    def _rows_or_horizon(self, new: pd.DataFrame | int, in_force: bool = False) -> pd.DataFrame:
        if np.ndim(new) == 0:
            self._pricer.warn_of_held_covariates()
            return self.future_rows(new, in_force=in_force)
        return columns.as_frame(new)

    @override
    def _misfits(self) -> list[str]:
        steps = self._problem.steps(BaumWelchOptions())
        found = checks.misfits(steps, self._estimates, self.method == "em")
        if self.method == "given":
            return found
        return found + trend_misfits(self._problem, self._estimates, self.is_bayesian)

    @override
    def _held_out_scores(self, new: pd.DataFrame, one_step_ahead: bool) -> Array:
        return self.log_score(new, update=one_step_ahead).to_numpy()

    @override
    def _fitted_rows(self, new: pd.DataFrame) -> Array:
        if self._problem.model.time is None:
            return columns.repeats_rows_of(self._problem.table, new)
        past, rows = self._problem.rows, self._problem.reader.locate(columns.as_frame(new), False)
        seen = pd.MultiIndex.from_arrays([past.policy, past.period])
        return pd.MultiIndex.from_arrays([rows.policy, rows.period]).isin(seen)

    @override
    def _own_pictures(self) -> dict[str, Callable[..., "Picture"]]:
        from claimzoo.hmm.plots import goodness, histories, parameters

        pictures: list[Callable[..., Picture]] = [histories.states, histories.history]
        pictures += [histories.forecast, goodness.densities, goodness.residuals]
        pictures += [parameters.transitions]
        pictures += [parameters.switching] if self._problem.transitions else []
        if any(each.design.slopes for each in self._problem.emissions.values()):
            is_panel = self._problem.model.policy is not None
            pictures.insert(0 if is_panel else len(pictures), parameters.coefficients)
        return {each.__name__: each for each in pictures}

    @override
    def _score_left_out(self, whole: Self, position: int) -> float:
        # As in LOO, the state is informed by the later rows as well as the earlier ones.
        rows = self._problem.reader.read_for_scoring(whole._problem.table)[0]
        own = np.flatnonzero((rows.policy == rows.policy[position]) & rows.is_observed)
        passes = Timeline.of_observed(rows.take(own), self._problem.model.responses).passes
        at = np.searchsorted(own, position)
        logs = np.concatenate([each.leave_one_out_score[:, at] for each in passes(self._estimates)])
        return float(special.logsumexp(logs) - np.log(len(logs)))

    @override
    def _headline(self) -> pd.DataFrame:
        future, model = self.future_rows(1, in_force=True), self._problem.model
        whose = f", for the {len(future):,} policies in force" * (model.policy is not None)
        kinds = {"count": "Claims", "total": "Cost"}
        wanted = [of for of, has in zip(kinds, (model.count, model.amount), strict=True) if has]
        risks = [
            self.risk(future, of=of, levels=tails(0.9), draws=_HEADLINE_DRAWS) for of in wanted
        ]
        table = pd.concat(risks)[["mean", "VaR 5%", "VaR 95%"]]
        labels = [f"{kinds[of]} in the next period{whose}" for of in wanted]
        return table.set_axis(["mean", "lower", "upper"], axis=1).set_axis(labels)

    @override
    def _report_pictures(self) -> list[str]:
        model = self._problem.model
        # One policy's claims have no place in a page that is sent to others.
        left_out = {"history"} if model.policy is None else {"states", "history", "forecast"}
        left_out |= {"states", "transitions"} if model.states == 1 else set()
        names = [name for name in super()._report_pictures() if name not in left_out]
        return sorted(names, key=lambda name: name != "forecast")

    @override
    def _report_tables(self) -> dict[str, pd.DataFrame]:
        tables = {"Normality of the pseudo-residuals": self.normality_test()}
        if self._problem.model.states > 1:
            table, by_draw = self.time_in_states().to_frame("fitted periods"), ("chain", "draw")
            table["long-run share"] = self.stationary_distribution().mean(by_draw).to_numpy()
            table["length of a stay"] = self.sojourn_times().median(by_draw).to_numpy()
            if self._problem.transitions:
                table.columns = [table.columns[0], *table.columns[1:] + ", at average covariates"]
            tables["Time in each state"] = table.rename(index="state {}".format)
        return tables
