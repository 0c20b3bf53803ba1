"""Baum-Welch."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy import special

from claimzoo.errors import require_choice
from claimzoo.hmm.emission import Emission
from claimzoo.hmm.estimates import Estimates
from claimzoo.hmm.kernel import sweep
from claimzoo.hmm.panel import ROLES
from claimzoo.hmm.starts import default_restarts, random_starts
from claimzoo.hmm.stationary import long_run, pull_back
from claimzoo.inference.em import EMOptions, run_from
from claimzoo.numerics.arrays import Array, floats
from claimzoo.responses.m_step import Maximiser, Regression

if TYPE_CHECKING:
    from claimzoo.hmm.problem import HMMProblem

# Exactly zero, a probability could never rise again, and would send the kernel into log space.
_LEAST_PROBABILITY = 1e-30
# Optima within this of the best may hold real posterior mass, so chains start at them too.
_RIVAL_LOGLIK = 2.0


@dataclass(frozen=True)
class BaumWelchOptions(EMOptions):
    """The options of ``HMM.fit(method="em")``, as `HMM` documents them."""

    start: Mapping[str, Any] | None = None
    dispersion: str = "likelihood"
    sequence_weights: Any = "independent"

    def __post_init__(self) -> None:
        super().__post_init__()
        require_choice("dispersion", self.dispersion, ("likelihood", "moment"))


class Statistics(NamedTuple):
    """What the E-step expects: moves and first states, and each state's share of each case."""

    links: Array
    shares: dict[str, Array]


class BaumWelch:
    """The E- and M-steps for one problem.

    `repeats` weights each distinct history. With `by_likelihood`, histories are also weighted
    by their likelihood, which maximises the log of their mean likelihood.
    """

    def __init__(
        self,
        problem: "HMMProblem",
        options: BaumWelchOptions,
        repeats: Array | None = None,
        by_likelihood: bool = False,
    ) -> None:
        self.problem, self.panel, self.rows = problem, problem.packed[0], len(problem.rows)
        self.repeats = self.panel.repeats if repeats is None else floats(repeats)
        self.by_likelihood = by_likelihood
        self.is_monotone = options.dispersion == "likelihood"
        self.maximisers = {
            role: Maximiser(
                emission.response,
                self.panel.channels[ROLES.index(role)].cases,
                emission.slots,
                emission.shared_spread,
                moment=role == "amount" and not self.is_monotone,
            ).with_variance_floor(emission.pooled.spread[0], options.variance_floor)
            for role, emission in problem.emissions.items()
        }
        # A coefficient times its unit is a move of the predictor, in plausible distances.
        self.units = {
            role: _column_sizes(emission)
            / (emission.level_deviation * _inverse_link_scale(emission))
            for role, emission in problem.emissions.items()
        }

    def history_logliks(self, point: Estimates) -> Array:
        """Return the log likelihood of each distinct history."""
        return sweep(point.theta, self.panel, self.repeats, np.empty((self.panel.states, 0)))[0]

    def expect(self, point: Estimates) -> tuple[float, Statistics]:
        """Return the objective and the expected statistics."""
        repeats, policies = self.repeats, self.repeats.sum()
        if self.by_likelihood:
            logs = self.history_logliks(point) + np.log(repeats)
            objective = special.logsumexp(logs) - np.log(policies)
            repeats = policies * special.softmax(logs)
        counts, amounts = (channel.cases.value.size for channel in self.panel.channels)
        shares = np.empty((self.panel.states, counts + amounts))
        logliks, slopes = sweep(point.theta, self.panel, repeats, shares)
        if not self.by_likelihood:
            objective = (logliks * repeats).sum()
        links = point.chain * slopes[: point.chain.size].reshape(point.chain.shape)
        by_role = {"count": shares[:, :counts], "amount": shares[:, counts:]}
        return float(objective), Statistics(links, by_role)

    def maximise(self, point: Estimates, statistics: Statistics) -> Estimates:
        """Return the next point."""
        regressions = {
            role: maximiser.step(point.regressions[role], statistics.shares[role])
            for role, maximiser in self.maximisers.items()
        }
        if self.problem.model.initial == "stationary":
            return Estimates(_stationary_chain(point.chain, statistics.links), regressions)
        # A state that is never left keeps its row.
        return Estimates(_normalised(statistics.links + 1e-200 * point.chain), regressions)

    def to_vector(self, point: Estimates) -> Array:
        """Return the point as unit-free coordinates."""
        parts = [np.sqrt(point.chain)]
        for role, (coef, spread) in point.regressions.items():
            parts += [coef * self.units[role], np.log(spread)]
        return np.concatenate(parts, axis=None)

    def from_vector(self, vector: Array, near: Estimates) -> Estimates:
        """Return the valid point for extrapolated coordinates."""
        shaped = [near.chain, *(part for each in near.regressions.values() for part in each)]
        pieces = np.split(vector, np.cumsum([part.size for part in shaped]))
        roots, *others = (piece.reshape(p.shape) for piece, p in zip(pieces, shaped, strict=False))
        chain = _normalised(np.maximum(np.maximum(roots, 0) ** 2, 0.01 * near.chain))
        if self.problem.model.initial == "stationary":
            chain[-1] = long_run(chain)
        regressions = {}
        for role, coef, logs in zip(near.regressions, others[::2], others[1::2], strict=True):
            limits = np.log(self.maximisers[role].spread_range)
            regressions[role] = Regression(coef / self.units[role], np.exp(logs.clip(*limits)))
            if self.maximisers[role].underflows(regressions[role].coef).any():
                regressions[role] = near.regressions[role]
        return Estimates(chain, regressions)

    def is_collapsed(self, point: Estimates, statistics: Statistics) -> bool:
        """Return whether any state has collapsed."""
        return bool(self.collapsed_states(point, statistics).any())

    def collapsed_states(self, point: Estimates, statistics: Statistics) -> Array:
        """Return which states rest on the variance floor, or on too few amounts to have one."""
        if "amount" not in self.maximisers:
            return np.zeros(self.panel.states, dtype=bool)
        maximiser, emission = self.maximisers["amount"], self.problem.emissions["amount"]
        amounts = statistics.shares["amount"].sum(axis=1) * self.panel.repeats.sum()
        amounts /= self.repeats.sum()
        own_terms = emission.design.intercept if emission.shared_slopes else emission.design.width
        has_own_variance = self.panel.states > 1 and not emission.shared_spread
        too_few = has_own_variance & (amounts < own_terms + 1.5)
        return (maximiser.at_floor(point.regressions["amount"].spread) | too_few) & (amounts > 0.5)


def chain_starts(
    problem: "HMMProblem", rng: np.random.Generator, cores: int | None
) -> list[Estimates]:
    """Return EM's best optima, moved off the boundaries where a posterior has no mass."""
    options = BaumWelchOptions(max_iterations=150, tolerance=1e-6, variance_floor=1e-4)
    steps = BaumWelch(problem, options)
    runs = run_from(
        steps,
        random_starts(problem, min(24, default_restarts(steps.rows, problem.model.states)), rng),
        options,
        cores,
    )
    starts = []
    for run in runs:
        if run.collapsed > runs[0].collapsed or run.objective < runs[0].objective - _RIVAL_LOGLIK:
            break
        statistics, regressions = steps.expect(run.point)[1], {}
        for role, emission in problem.emissions.items():
            coef, spread = run.point.regressions[role]
            # Two imaginary rows at the one-state fit steady a state that has few of its own.
            rows = statistics.shares[role].sum(axis=1, keepdims=True)
            trust = np.full_like(rows, rows.sum()) if emission.shared_slopes else rows
            pooled, reach = emission.centre, 3 / steps.units[role]
            coef = pooled + (coef - pooled).clip(-reach, reach) * trust / (trust + 2)
            if emission.response.spread_name is not None:
                spread = spread.clip(emission.typical_spread / 20, emission.typical_spread * 20)
            regressions[role] = Regression(coef, spread)
        starts.append(Estimates(_normalised(statistics.links + 1), regressions))
    return starts


def _column_sizes(emission: Emission) -> Array:
    """Return each design column's typical size; a column may be zero in every row with a claim."""
    design, sizes = emission.design, np.sqrt(np.mean(emission.seen.design**2, axis=0))
    own_unit = np.r_[[1.0] * design.intercept, np.hypot(design.deviation, design.mean)]
    return np.maximum(sizes, 1e-6 * own_unit)


def _inverse_link_scale(emission: Emission) -> float:
    if emission.response.link_name != "inverse":
        return 1.0
    return float(emission.pooled.coef[0] @ emission.design.average_row)


def _normalised(weights: Array) -> Array:
    shares = weights / weights.sum(axis=-1, keepdims=True)
    return floats(np.maximum(shares, _LEAST_PROBABILITY))


def _stationary_chain(chain: Array, links: Array) -> Array:
    """Raise the expected log probability of the moves and first states, which share a matrix.

    There is no closed form. Counting the first states' pull as extra moves gives an uphill
    direction, whose fixed point is the maximum.
    """

    def with_start(transition: Array) -> tuple[Array, float]:
        whole = np.vstack([transition, np.maximum(long_run(transition), _LEAST_PROBABILITY)])
        return whole, float((links * np.log(whole)).sum())

    chain, objective = with_start(floats(chain[:-1]))
    for _ in range(20):
        transition, shares = chain[:-1], chain[-1]
        pull = pull_back(transition, shares, links[-1] / shares)
        moves = links[:-1] + transition * (shares[:, None] * (pull - pull.min()) + 1e-200)
        step = _normalised(moves) - transition
        for fraction in 0.5 ** np.arange(10):
            trial, reached = with_start(_normalised(transition + fraction * step))
            if reached >= objective:
                break
        if not reached > objective:
            break
        chain, objective, gain = trial, reached, reached - objective
        if gain < 1e-10:
            break
    return chain
