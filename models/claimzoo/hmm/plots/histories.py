"""Pictures of one history through time."""

from collections.abc import Hashable
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.ticker import FuncFormatter, MaxNLocator

from claimzoo.errors import suggest
from claimzoo.hmm.decoding import Decoding
from claimzoo.hmm.prediction.timeline import Timeline
from claimzoo.inference.checks.predictive import affordable_draws
from claimzoo.plotting import INK, Picture, colour, money_ticks, panels, shared_legend, styled

_FAN = {0.95: "#CCE3F0", 0.8: "#99C7E0", 0.5: "#66AAD1"}


class _History:
    """One policy's rows in time order; by default, the policy with the most periods of claims."""

    def __init__(self, fit: Decoding, policy: Hashable | None) -> None:
        self.reader = reader = fit._problem.reader
        self.model = model = reader.model
        if policy is None:
            weight = 1.0 * (reader.rows.claims > 0) + reader.rows.is_observed
            self.code = int(np.bincount(reader.rows.policy, weight).argmax())
        elif model.policy is not None and policy in reader.policies:
            self.code = reader.policies.get_loc(policy)
        else:
            known = reader.policies if model.policy else []
            raise ValueError(f"policy={policy!r} was not fitted. {suggest(policy, known, 5)}")
        own = np.flatnonzero(reader.rows.policy == self.code)
        self.where = own[np.argsort(reader.rows.period[own])]
        self.rows = reader.rows.take(self.where)
        self.step = self.rows.period - self.rows.period[0]
        self.every_step = np.arange(self.step[-1] + 1)
        self.timeline = Timeline.of_observed(self.rows, model.responses)
        self.draws = fit.thin(affordable_draws(len(own)))._estimates
        self.title = f"{model.policy} {reader.policies[self.code]}: " if model.policy else ""

    def draw_claims(self, height: float, spare: int = 0) -> tuple[Picture, Any]:
        """Draw each response on its own panel, with a break at every skipped period."""
        figure, grid = panels(len(self.model.responses) + spare, height=height, sharex=True)
        for axes, (role, response) in zip(grid[:, 0], self.model.responses.items(), strict=False):
            values = np.full(len(self.every_step), np.nan)
            values[self.step] = self.rows.responses[role].value
            size = 4 if len(values) < 150 else 1
            axes.plot(values, color=INK, lw=min(1, size / 3), marker="o", ms=size * 0.8)
            axes.set_ylabel(response.column)
            money_ticks(axes.yaxis)
            if response.is_discrete:
                axes.yaxis.set_major_locator(MaxNLocator(5, integer=True))
        return figure, grid[:, 0]

    def label(self, column: Any, title: str, ahead: int = 0) -> None:
        """Give a column of panels its title, and the user's own periods."""
        calendar, time, axes = self.reader.calendar, self.model.time, column[-1]
        column[0].set_title(self.title + title)

        @cache  # Matplotlib asks for every label at each pass of its layout
        def period(step: float, position: int) -> str:
            if calendar is None:
                return f"{step + 1:.0f}"
            moment = calendar.advance(self.reader.table[time].iloc[self.where[:1]], round(step))[0]
            return str(moment.date() if isinstance(moment, pd.Timestamp) else moment)

        axes.xaxis.set_major_locator(MaxNLocator(9, integer=True, steps=[1, 2, 3, 6, 10]))
        axes.xaxis.set_major_formatter(FuncFormatter(period))
        axes.set(xlabel=time or "period", xlim=(-0.5, self.step[-1] + ahead + 0.5))


@styled
def states(fit: Decoding, policy: Hashable | None = None) -> Picture:
    """Draw a history shaded by its Viterbi states."""
    past = _History(fit, policy)
    figure, column = past.draw_claims(2.1)
    decoded = np.full(len(past.every_step), -1)
    decoded[past.step] = past.timeline.decode(past.draws)
    edges = np.repeat(past.every_step, 2) + np.tile([-0.5, 0.5], len(decoded))
    for axes in column:
        style = {"transform": axes.get_xaxis_transform(), "alpha": 0.25, "lw": 0}
        for state in range(past.model.states):
            where, label = np.repeat(decoded == state, 2), f"state {state}"
            axes.fill_between(edges, 0, 1, where, color=colour(state), label=label, **style)
    past.label(column, "Claims, shaded by the likeliest path of states")
    shared_legend(figure, column[0])
    return figure


@styled
def history(fit: Decoding, policy: Hashable | None = None, filtered: bool = False) -> Picture:
    """Draw a history above its state probabilities."""
    past = _History(fit, policy)
    figure, column = past.draw_claims(1.6, spare=1)
    kind, axes = "filtered" if filtered else "smoothed", column[-1]
    shares = np.full((len(past.every_step), past.model.states), np.nan)
    shares[past.step] = past.timeline.mean_probabilities(past.draws, kind)
    edges, tops = np.arange(len(shares) + 1) - 0.5, shares.cumsum(axis=1)
    for state, top in enumerate(tops.T):
        label, bottom = f"state {state}", np.nan_to_num(top - shares[:, state])
        axes.stairs(top, edges, baseline=bottom, fill=True, color=colour(state), label=label)
    axes.set(ylabel=f"{kind} probability", ylim=(0, 1))
    past.label(column, "Claims and the probability of each state")
    shared_legend(figure, axes)
    return figure


@styled
def forecast(
    fit: Decoding,
    horizon: int | None = None,
    policy: Hashable | None = None,
    seed: int | None = None,
) -> Picture:
    """Draw a history and the fan of its future, by default a third as long and at most 12."""
    past = _History(fit, policy)
    model, length = past.model, len(past.every_step)
    horizon = int(np.clip(length // 3, 3, 12)) if horizon is None else horizon
    pricer, own = fit._pricer, slice(past.code * horizon, (past.code + 1) * horizon)
    future = pricer.future_rows(horizon, in_force=False).iloc[own]
    figure, column = past.draw_claims(2.1)
    steps, edges = length + np.arange(horizon), length + np.arange(horizon + 1) - 0.5
    for axes, role in zip(column, model.responses, strict=True):
        drawn = pricer.simulate(future, role, fit._spaced_draws(4_000), fit._rng(seed))
        for width, shade in _FAN.items():
            low, high = pd.DataFrame(drawn).quantile([0.5 - width / 2, 0.5 + width / 2]).to_numpy()
            label = f"{width:.0%} range"
            axes.stairs(high, edges, baseline=low, fill=True, color=shade, label=label)
        axes.plot(steps, pricer.predict(future, role, 0.9)["mean"], marker=".", label="expected")
        axes.use_sticky_edges = False
    past.label(column, f"Forecast for {horizon} periods", ahead=horizon)
    column[-1].set_xlim(left=max(0, length - 8 * horizon) - 0.5)
    shared_legend(figure, column[0])
    return figure
