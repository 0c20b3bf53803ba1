"""Pictures of one history through time."""

from collections.abc import Hashable
from functools import cache
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from matplotlib.ticker import FuncFormatter, MaxNLocator

from claimzoo.errors import suggest
from claimzoo.hmm.states import viterbi_votes
from claimzoo.hmm.timeline import Timeline
from claimzoo.inference.checks.predictive import affordable_draws
from claimzoo.plotting import INK, Picture, colour, money_ticks, panels, shared_legend, styled

if TYPE_CHECKING:
    from claimzoo.hmm.fit import HMMFit

_FAN = {0.95: "#CCE3F0", 0.8: "#99C7E0", 0.5: "#66AAD1"}


class _History:
    """One policy's rows in time order; by default, the policy with the most periods of claims."""

    def __init__(self, fit: "HMMFit", policy: Hashable | None) -> None:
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

    def draw_claims(self, grid: Any) -> None:
        """Draw each response on its own panel, with a break at every skipped period."""
        for axes, (role, response) in zip(grid, self.model.responses.items(), strict=False):
            values = np.full(len(self.every_step), np.nan)
            values[self.step] = self.rows.responses[role].value
            size = 4 if len(values) < 150 else 1
            axes.plot(values, color=INK, lw=min(1, size / 3), marker="o", ms=size * 0.8)
            axes.set_ylabel(response.column)
            money_ticks(axes.yaxis)
            if response.is_discrete:
                axes.yaxis.set_major_locator(MaxNLocator(5, integer=True))

    def label_time(self, axes: Any, ahead: int = 0) -> None:
        """Label the steps with the user's own periods."""
        calendar, time = self.reader.calendar, self.model.time

        @cache  # Matplotlib asks for every label at each pass of its layout
        def label(step: float, position: int) -> str:
            if calendar is None:
                return f"{step + 1:.0f}"
            moment = calendar.advance(self.reader.table[time].iloc[self.where[:1]], round(step))[0]
            return str(moment.date() if isinstance(moment, pd.Timestamp) else moment)

        axes.xaxis.set_major_locator(MaxNLocator(9, integer=True, steps=[1, 2, 3, 6, 10]))
        axes.xaxis.set_major_formatter(FuncFormatter(label))
        axes.set(xlabel=time or "period", xlim=(-0.5, self.step[-1] + ahead + 0.5))


@styled
def states(fit: "HMMFit", policy: Hashable | None = None) -> Picture:
    """Draw a history shaded by its Viterbi states."""
    past = _History(fit, policy)
    figure, grid = panels(len(past.model.responses), height=2.1, sharex=True)
    past.draw_claims(grid[:, 0])
    decoded = np.full(len(past.every_step), -1)
    decoded[past.step] = viterbi_votes(past.timeline, past.draws).argmax(axis=1)
    edges = np.repeat(past.every_step, 2) + np.tile([-0.5, 0.5], len(decoded))
    for axes in grid[:, 0]:
        for state in range(past.model.states):
            axes.fill_between(
                edges,
                0,
                1,
                where=np.repeat(decoded == state, 2),
                transform=axes.get_xaxis_transform(),
                color=colour(state),
                alpha=0.25,
                lw=0,
                label=f"state {state}",
            )
    grid[0, 0].set_title(f"{past.title}Claims, shaded by the likeliest path of states")
    past.label_time(grid[-1, 0])
    shared_legend(figure, grid[0, 0])
    return figure


@styled
def history(fit: "HMMFit", policy: Hashable | None = None, filtered: bool = False) -> Picture:
    """Draw a history above its state probabilities."""
    past = _History(fit, policy)
    figure, grid = panels(len(past.model.responses) + 1, height=1.6, sharex=True)
    past.draw_claims(grid[:-1, 0])
    kind, axes = "filtered" if filtered else "smoothed", grid[-1, 0]
    shares = np.full((len(past.every_step), past.model.states), np.nan)
    shares[past.step] = past.timeline.mean_probabilities(past.draws, kind)
    edges, tops = np.arange(len(shares) + 1) - 0.5, shares.cumsum(axis=1)
    for state, top in enumerate(tops.T):
        label, bottom = f"state {state}", np.nan_to_num(top - shares[:, state])
        axes.stairs(top, edges, baseline=bottom, fill=True, color=colour(state), label=label)
    axes.set(ylabel=f"{kind} probability", ylim=(0, 1))
    grid[0, 0].set_title(f"{past.title}Claims and the probability of each state")
    past.label_time(axes)
    shared_legend(figure, axes)
    return figure


@styled
def forecast(
    fit: "HMMFit",
    horizon: int | None = None,
    policy: Hashable | None = None,
    seed: int | None = None,
) -> Picture:
    """Draw a history and the fan of its future, by default a third as long and at most 12."""
    past = _History(fit, policy)
    model, length = past.model, len(past.every_step)
    horizon = int(np.clip(length // 3, 3, 12)) if horizon is None else horizon
    future = fit.future_rows(horizon).iloc[past.code * horizon : (past.code + 1) * horizon]
    figure, grid = panels(len(model.responses), height=2.1, sharex=True)
    past.draw_claims(grid[:, 0])
    steps = length + np.arange(horizon)
    for axes, role in zip(grid[:, 0], model.responses, strict=True):
        drawn = (
            fit.simulate(future, of=role, draws=4_000, seed=seed).to_numpy().reshape(-1, horizon)
        )
        for width, shade in _FAN.items():
            bounds = pd.DataFrame(drawn).quantile([0.5 - width / 2, 0.5 + width / 2]).to_numpy()
            axes.stairs(
                bounds[1],
                np.r_[steps, steps[-1] + 1] - 0.5,
                baseline=bounds[0],
                fill=True,
                color=shade,
                label=f"{width:.0%} range",
            )
        axes.plot(steps, fit.predict(future, of=role)["mean"], marker=".", label="expected")
        axes.use_sticky_edges = False
    grid[0, 0].set_title(f"{past.title}Forecast for {horizon} periods")
    past.label_time(grid[-1, 0], ahead=horizon)
    grid[-1, 0].set_xlim(left=max(0, length - 8 * horizon) - 0.5)
    shared_legend(figure, grid[0, 0])
    return figure
