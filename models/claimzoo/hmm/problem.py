"""An HMM bound to its training table."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any, Literal, override

import numpy as np
import pandas as pd
import xarray as xr

from claimzoo.hmm import checks
from claimzoo.hmm.baselines.em import BaumWelch, BaumWelchOptions
from claimzoo.hmm.baselines.starts import ROUGH_EM, chain_starts
from claimzoo.hmm.compiled.likelihood import Panel
from claimzoo.hmm.compiled.panel import history_logliks, pack
from claimzoo.hmm.compiled.posterior import PosteriorData, log_posterior
from claimzoo.hmm.compiled.recursion import LEAST_PROBABILITY
from claimzoo.hmm.compiled.stationary import long_run_of_each
from claimzoo.hmm.emission import Emission
from claimzoo.hmm.estimates import Estimates
from claimzoo.hmm.prediction import outcomes
from claimzoo.hmm.prediction.timeline import Timeline
from claimzoo.hmm.rows import HistoryReader
from claimzoo.hmm.settings import HMMSettings
from claimzoo.inference.compiled import CompiledPosterior
from claimzoo.inference.problem import Problem, Values
from claimzoo.numerics.arrays import Array, floats, integers
from claimzoo.priors import Parameter, Prior
from claimzoo.priors.parameters import split, tabulate

_ROWS_FOR_NORMALITY = 20_000


class HMMProblem(Problem):
    """An HMM with its rows read and its parameters declared."""

    model: HMMSettings

    def __init__(self, model: HMMSettings, data: pd.DataFrame) -> None:
        self.model, self.reader = model, HistoryReader(model, data)
        self.table, self.messages = self.reader.table, self.reader.messages
        rows, self.is_observed = self.reader.rows, self.reader.rows.is_observed
        self.rows = rows if self.is_observed.all() else rows.take(self.is_observed)
        self.transitions = self.reader.transitions
        self.emissions: dict[str, Emission] = {}
        for role, response in model.responses.items():
            formula, seen = self.reader.formulas[role], self.rows.observed(role, response)[1]
            is_shared = model.shared_dispersion if role == "count" else model.shared_shape
            emission = Emission(role, formula, seen, model.states, model.shared_slopes, is_shared)
            self.emissions[role] = emission
        if model.states > 1 and not any(each.has_own_means for each in self.emissions.values()):
            raise ValueError(
                "With shared_slopes=True the states differ by their intercepts, and these "
                "formulas have none. Keep an intercept, or let the slopes differ."
            )

    @cached_property
    def packed(self) -> tuple[Panel, Array]:
        """The kernel's panel, and which of its histories stands for each observed row's."""
        return pack(self.rows, self.model.responses, self.model.states)

    def steps(self, options: BaumWelchOptions, repeats: Array | None = None) -> BaumWelch:
        """Return EM's steps."""
        given = self.packed[0], self.emissions, len(self.rows), self.model.initial == "stationary"
        return BaumWelch(*given, options, repeats)

    def log_likelihood(self, point: Estimates) -> float:
        """Return the whole table's log likelihood."""
        if point.chain.min() < LEAST_PROBABILITY:  # An impossible move needs logarithms.
            (whole,) = Timeline.of_observed(self.rows, self.model.responses).passes(point[None])
            return float(whole.one_step_score.sum())
        return float(history_logliks(self.packed[0], point) @ self.packed[0].repeats)

    @cached_property
    @override
    def observed(self) -> pd.DataFrame:
        values, seen = dict[str, Any](), self.rows.responses
        if count := self.model.count:
            values[count.column] = pd.array(seen["count"].value, dtype="Int64")
        if amount := self.model.amount:
            values[amount.column] = np.where(self.rows.claims == 0, 0.0, seen["amount"].value)
        return pd.DataFrame(values, index=self.table.index[self.is_observed])

    @property
    @override
    def coords(self) -> dict[str, Any]:
        return {"state": range(self.model.states), **super().coords}

    @property
    @override
    def adaptation(self) -> Literal["diag", "low_rank"]:
        # Slopes are correlated with one another; a few means and dispersions hardly are.
        has_slopes = self.transitions or any(e.design.slopes for e in self.emissions.values())
        return "low_rank" if has_slopes else "diag"

    @property
    @override
    def run_length(self) -> tuple[int, int] | None:
        # The chains start at the mode, and a normal's shape is learned in a few draws a parameter.
        tune = min(max(150, 4 * self.free_parameters), 1000)
        return (tune, 1000) if self.first_target_accept else None

    @property
    @override
    def first_target_accept(self) -> float | None:
        return 0.8 if len(self.rows) >= _ROWS_FOR_NORMALITY else None

    @override
    def default_parameters(self) -> list[Parameter]:
        states, chain = range(self.model.states), []
        if len(states) > 1:
            # Staying is as likely as all moves together and one more: states are meant to last.
            prior = Prior("Dirichlet", {"alpha": 1 + (len(states) - 1) * np.eye(len(states))})
            meaning = "probability of each state next period, given this period's"
            meaning += ", at average covariates" * bool(self.transitions)
            chain.append(Parameter("transition", meaning, {"state": states, "to": states}, prior))
        if len(states) > 1 and self.model.initial == "free":
            prior = Prior("Dirichlet", {"alpha": np.ones(len(states))})
            meaning = "probability of each state in a history's first period"
            chain.append(Parameter("initial", meaning, {"state": states}, prior))
        if self.transitions:
            chain.append(self.transitions.parameter())
        emitted = (each.parameters(self.saved_format) for each in self.emissions.values())
        return [*(each for own in emitted for each in own), *chain]

    def estimates(self, values: Mapping[str, Array], batch: tuple[int, ...] = ()) -> Estimates:
        """Return what named values, with leading axes `batch`, stand for."""
        transition = values.get("transition", np.ones((*batch, 1, 1)))
        initial = values["initial"] if "initial" in values else long_run_of_each(transition)
        chain = floats(np.concatenate([transition, initial[..., None, :]], axis=-2))
        regressions = {role: e.regression(values, batch) for role, e in self.emissions.items()}
        return Estimates(chain, regressions, self._slopes(values))

    def values(self, estimates: Estimates) -> Values:
        """Return the named values: the inverse of `estimates`."""
        named = {"transition": estimates.transition, "initial": estimates.initial}
        for role, emission in self.emissions.items():
            named |= emission.values(estimates.regressions[role])
        if self.transitions and estimates.slopes is not None:
            named |= self.transitions.values(estimates.slopes)
        return {each.name: named[each.name] for each in self.parameters}

    def draws(self, posterior: xr.Dataset) -> Estimates:
        """Return a posterior's draws along one axis, chain after chain."""
        size = posterior.sizes["chain"] * posterior.sizes["draw"]
        values = {str(k): v.to_numpy().reshape(size, *v.shape[2:]) for k, v in posterior.items()}
        return self.estimates(values, (size,))

    def in_order(self, estimates: Estimates) -> Estimates:
        """Number each draw's states by their mean count, and then by their mean amount."""
        ranks = [e.rank(estimates.regressions[role]) for role, e in self.emissions.items()]
        return estimates.reordered(np.lexsort(ranks[::-1]))

    @override
    def posterior(self, values: Mapping[str, Array]) -> xr.Dataset:
        batch = values[self.parameters[0].name].shape[:2]
        estimates = self.in_order(self.estimates(values, batch))
        posterior = super().posterior(self.values(estimates))
        for role, emission in self.emissions.items():
            if emission.design.intercept and emission.design.slopes:
                intercept = emission.intercept(estimates.regressions[role])
                posterior[f"{role}_intercept"] = ("chain", "draw", "state"), intercept
        return posterior

    @override
    def compile(self) -> CompiledPosterior | None:
        if self.model.recursion == "scan":
            return None
        # Send each value's position, counted from 2, through the layout; 0 and 1 stay as they are.
        size = sum(each.size for each in self.parameters)
        named = split(self.parameters, np.arange(2.0, size + 2))
        initial = named.get("initial", np.ones(self.model.states))
        chain, emissions = np.vstack([named.get("transition", 1.0), initial]), self.emissions
        regressions = {role: e.gather(named) for role, e in emissions.items()}
        source = Estimates(chain, regressions, self._slopes(named)).theta
        logged = [e for e in emissions.values() if e.response.link_name == "log"]
        is_logged = np.isin(source, [named[e.mean_name] for e in logged if e.design.intercept])
        layout = integers(source - 2), integers(is_logged), int(self.model.initial == "stationary")
        data = PosteriorData(tabulate(self.parameters), self.packed[0], *layout)
        return CompiledPosterior(log_posterior, data)

    @override
    def build(self) -> Any:
        from claimzoo.hmm.pymc_model import build

        self._refuse_inverse_link()
        return build(self)

    @override
    def starts(self, rng: np.random.Generator, cores: int | None) -> list[Values]:
        self._refuse_inverse_link()
        optima = chain_starts(self.steps(ROUGH_EM), self.rows, rng, cores)
        # A chain seldom swaps its states, so they start in the order of the priors on their means:
        # those of the first response whose priors tell them apart.
        points = [self.in_order(each) for each in optima]
        for role, emission in self.emissions.items():
            medians = {p.name: p.quantile(0.5) for p in self.parameters if p.name.startswith(role)}
            if np.ptp(stated := emission.rank(emission.regression(medians, ()))):
                ranks = np.argsort(np.argsort(stated, kind="stable"))
                rising = (np.argsort(emission.rank(p.regressions[role])) for p in points)
                points = [p.reordered(at[ranks]) for p, at in zip(points, rising, strict=True)]
                break
        return [self.values(each) for each in points]

    @override
    def replicate(self, posterior: xr.Dataset, rng: np.random.Generator) -> dict[str, Array]:
        return self.simulate(self.draws(posterior), rng)

    def simulate(self, draws: Estimates, rng: np.random.Generator) -> dict[str, Array]:
        """Return a new table's worth of each observed column per draw: ``(draws, rows)``."""
        timeline, draw_of = Timeline.of_observed(self.rows, {}), np.arange(len(draws))
        drawn = outcomes.simulate(self.model, draws, timeline, self.rows, draw_of, rng)
        return {r.column: np.nan_to_num(drawn[role]) for role, r in self.model.responses.items()}

    @override
    def joint_log_likelihood(self, posterior: xr.Dataset) -> Array:
        draws = self.draws(posterior)
        return np.array([self.log_likelihood(draws[at]) for at in range(len(draws))])

    @override
    def check(self, posterior: xr.Dataset) -> tuple[list[str], list[str]]:
        if self.model.states == 1:
            return [], []
        unused = checks.state_notes(self.emissions, self.packed[0], self.draws(posterior))
        return [], unused + checks.tie_notes(self.emissions)

    def _slopes(self, values: Mapping[str, Array]) -> Array | None:
        return self.transitions.slopes(values) if self.transitions else None

    def _refuse_inverse_link(self) -> None:
        if self.model.amount is not None and self.model.amount.link_name == "inverse":
            raise ValueError(
                "The inverse link allows negative means, which a sampler would run into. "
                "Use method='em', or the log link."
            )
