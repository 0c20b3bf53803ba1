"""Predictions for new rows, a few policies at a time so that memory stays small."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from claimzoo.errors import DataWarning, require_probability, require_whole, warn
from claimzoo.hmm.estimates import Estimates
from claimzoo.hmm.prediction import outcomes
from claimzoo.hmm.prediction.timeline import Timeline, by_policy
from claimzoo.hmm.problem import HMMProblem
from claimzoo.hmm.rows import HistoryRows
from claimzoo.hmm.transitions import cycle_rows
from claimzoo.inference.intervals import risk_measures, summarise
from claimzoo.inference.loadings import sigma_message, steadied_sigma
from claimzoo.numerics.arrays import Array
from claimzoo.responses import LogNormal
from claimzoo.responses.m_step import Regression
from claimzoo.tables import columns
from claimzoo.tables.levels import learn_levels, level_codes
from claimzoo.tables.limits import require_room_for_draws, require_room_for_horizon


@dataclass(frozen=True)
class Pricer:
    """Answers questions about new rows from a fit's draws and training histories."""

    problem: HMMProblem
    draws: Estimates
    is_posterior: bool

    def timeline(self, new: HistoryRows, reveal: bool = False) -> Timeline:
        """Place new rows after their policies' training histories."""
        return Timeline.continuing(self.problem.rows, new, self.problem.model.responses, reveal)

    def future_rows(self, horizon: int, in_force: bool) -> pd.DataFrame:
        """Return each policy's next periods, with the inputs of its last observed row."""
        require_whole("horizon", horizon)
        reader, model = self.problem.reader, self.problem.model
        rows, table = reader.rows, reader.table

        def last_by(*keys: Array) -> Array:
            order = np.lexsort((*keys, rows.policy))
            return order[np.flatnonzero(np.diff(rows.policy[order], append=-1))]

        latest, template = last_by(rows.period), last_by(rows.period, rows.is_observed)
        if in_force and model.time is not None:
            current = rows.period[latest] == rows.period.max()
            latest, template = latest[current], template[current]
        require_room_for_horizon(horizon, len(template))
        outcome = [response.column for response in model.responses.values()]
        future = table.drop(columns=outcome).iloc[np.repeat(template, horizon)]
        steps = np.tile(np.arange(1, horizon + 1), len(template))
        labels = pd.Index(steps, name="step")
        for name, cycle in self._cycles.items():
            if cycle is not None:
                place = (np.repeat(rows.period[latest], horizon) + steps) % len(cycle)
                future[name] = table[name].array[cycle[place]]
        if reader.calendar is not None:
            last = table[model.time].iloc[latest]
            ahead = [reader.calendar.advance(last, step) for step in range(1, horizon + 1)]
            at = (steps - 1) * len(latest) + np.repeat(np.arange(len(latest)), horizon)
            labels = ahead[0].append(ahead[1:])[at].rename(model.time)
            future = future.drop(columns=model.time)
        if model.policy is None:
            return future.set_axis(labels)
        index = pd.MultiIndex.from_arrays([future[model.policy].to_numpy(), labels])
        return future.drop(columns=model.policy).set_axis(index.set_names(model.policy, level=0))

    def warn_of_held_covariates(self) -> None:
        """Say which of the transitions' covariates have varied, but will not in `future_rows`."""
        if held := ", ".join(repr(name) for name, cycle in self._cycles.items() if cycle is None):
            warn(
                f"The transitions depend on {held}, whose coming values are unknown, so the last "
                "ones are held. To state them, edit future_rows() and pass those rows.",
                DataWarning,
            )

    def predict(self, new: pd.DataFrame, of: str | None, interval: float) -> pd.DataFrame:
        """Return each row's expected value, with bounds over the draws."""
        model = self.problem.model
        of, roles = outcomes.resolve(model, of)
        rows = self.problem.reader.read_for_prediction(new, roles)
        tables, draws = [], self._draws_for_mean() if "amount" in roles else self.draws
        for piece in by_policy(rows, len(self.draws)):
            some = rows.take(piece)
            means = [
                outcomes.expected(model, draws[each.positions], each.predicted, some, of)
                for each in self.timeline(some).passes(self.draws)
            ]
            tables.append(summarise(np.concatenate(means), pd.Index(piece), interval))
        return pd.concat(tables).sort_index().set_axis(new.index)

    def simulations(
        self, new: pd.DataFrame, of: str, draw_of: Array, rng: np.random.Generator
    ) -> Iterator[tuple[Array, dict[str, Array]]]:
        """Yield row positions and their simulated outcomes.

        Simulation ``i`` has the same parameters in every piece, so sums over pieces are valid.
        """
        model = self.problem.model
        rows = self.problem.reader.read_for_prediction(new, outcomes.resolve(model, of)[1])
        for piece in by_policy(rows, 4 * len(draw_of)):
            require_room_for_draws(len(draw_of), len(piece), "periods", copies=4)
            some = rows.take(piece)
            drawn = outcomes.simulate(model, self.draws, self.timeline(some), some, draw_of, rng)
            yield piece, drawn

    def simulate(
        self,
        new: pd.DataFrame,
        of: str,
        draw_of: Array,
        rng: np.random.Generator,
        as_rate: bool = False,
    ) -> Array:
        """Return ``(simulation, row)`` draws of one quantity, or of a count's Poisson rate."""
        values = np.empty((len(draw_of), len(new)))
        for piece, drawn in self.simulations(new, of, draw_of, rng):
            values[:, piece] = drawn["rate" if as_rate else of]
        return values

    def log_score(self, new: pd.DataFrame, update: bool) -> pd.Series:
        """Return each row's log predictive density, averaged over the draws."""
        rows, messages = self.problem.reader.read_for_scoring(new)
        for message in messages:
            warn(message, DataWarning)
        total = np.full(len(rows), -np.inf)
        for score in self._scores(rows, update):
            total = np.logaddexp(total, np.logaddexp.reduce(score, axis=0))
        total = np.where(rows.is_observed, total - np.log(len(self.draws)), np.nan)
        return pd.Series(total, index=new.index, name="log_score")

    def risk(
        self,
        new: pd.DataFrame,
        of: str,
        levels: Sequence[float],
        by: str | None,
        draw_of: Array,
        rng: np.random.Generator,
    ) -> pd.DataFrame:
        """Return VaR and TVaR of the sum over the rows, for each label of `by` or for them all."""
        for level in levels:
            require_probability("level", level)
        summed = ("total", "count") if of == "severity" else (of,)
        labels, codes = pd.Index(["portfolio"]), np.zeros(len(new), dtype=np.int64)
        if by is not None:
            values = columns.column(new, by)
            labels = learn_levels(values).rename(by)
            codes = level_codes(values, labels)
        # A label's sums are kept only until its last row has been simulated.
        unseen, begun, tables = np.bincount(codes), codes[:0], []
        sums = dict.fromkeys(summed, np.empty((len(draw_of), 0)))
        for piece, drawn in self.simulations(new, of, draw_of, rng):
            unseen -= np.bincount(codes[piece], minlength=len(unseen))
            both = np.r_[begun, codes[piece]]
            order = np.argsort(both, kind="stable")
            begun, firsts = np.unique(both[order], return_index=True)
            sums = {
                name: np.add.reduceat(np.hstack([each, drawn[name]])[:, order], firsts, axis=1)
                for name, each in sums.items()
            }
            is_whole = unseen[begun] == 0
            finished = {name: each[:, is_whole] for name, each in sums.items()}
            tables.append(_risk_measures(finished, levels).set_axis(begun[is_whole]))
            begun = begun[~is_whole]
            sums = {name: each[:, ~is_whole] for name, each in sums.items()}
        return pd.concat(tables).sort_index().set_axis(labels)

    @property
    def _cycles(self) -> dict[str, Array | None]:
        """Each covariate of the transitions that changes within a history, and any `cycle_rows`."""
        reader, transitions = self.problem.reader, self.problem.transitions
        found = {}
        for name in transitions.columns if transitions else ():
            codes = pd.factorize(reader.table[name])[0]
            by_policy = pd.Series(codes[codes >= 0]).groupby(reader.rows.policy[codes >= 0])
            if name != self.problem.model.time and by_policy.nunique().max() > 1:
                found[name] = cycle_rows(reader.rows.period, codes)
        return found

    def _draws_for_mean(self) -> Estimates:
        """Return the draws, but for those of a lognormal's sigma that would swamp its mean."""
        amount, (coef, sigma) = self.problem.model.amount, self.draws.regressions["amount"]
        if not (self.is_posterior and isinstance(amount, LogNormal)):
            return self.draws
        weight = float(np.nanmean(self.problem.rows.responses["amount"].weight))
        if (capped := steadied_sigma(sigma, weight)) is None:
            return self.draws
        warn(sigma_message(amount.column), DataWarning)
        regressions = self.draws.regressions | {"amount": Regression(coef, capped)}
        return replace(self.draws, regressions=regressions)

    def _scores(self, rows: HistoryRows, update: bool) -> Iterator[Array]:
        passes = self.timeline(rows, reveal=update).passes(self.draws)
        if update:
            yield from (each.one_step_score for each in passes)
            return
        # Each row alone is a history of one period, which gives its densities by state.
        alone = replace(rows, policy=np.arange(len(rows)), moves=None)
        densities = Timeline.of_observed(alone, self.problem.model.responses)
        for each in passes:
            joint = each.log_predicted[..., each.slot] + densities.log_emissions(each.draws)
            yield np.logaddexp.reduce(joint, axis=1)


def _risk_measures(sums: dict[str, Any], levels: Sequence[float]) -> pd.DataFrame:
    """Return a row for each column of simulations. A severity skips those without a claim."""
    values, *claims = sums.values()
    if claims:
        values = values / np.where(claims[0] > 0, claims[0], np.nan)
    return risk_measures(values, levels)
