"""Baum-Welch: EM for a hidden Markov model (Baum, Petrie, Soules and Weiss, 1970).

If the states were known, the fit would be counts of their moves and a GLM in each. The E-step puts
their expected values in their place, and the M-step solves that easier problem, which cannot lower
the likelihood. Berry's HMM-GLM does so with a weighted GLM for each response and state.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from claimzoo.errors import require_choice
from claimzoo.hmm.baselines.logit import LogitMaximiser
from claimzoo.hmm.compiled.likelihood import Panel
from claimzoo.hmm.compiled.panel import ROLES, Statistics, expected_statistics, history_logliks
from claimzoo.hmm.compiled.stationary import long_run, pull_back
from claimzoo.hmm.emission import Emission, Emissions
from claimzoo.hmm.estimates import Estimates
from claimzoo.inference.em import EMOptions
from claimzoo.numerics.arrays import Array, floats
from claimzoo.responses.m_step import Maximiser, Regression

# Exactly zero, a probability could never rise again.
_LEAST_PROBABILITY = 1e-30


@dataclass(frozen=True)
class BaumWelchOptions(EMOptions):
    """The options of ``HMM.fit(method="em")``, as `HMM` documents them."""

    start: Mapping[str, Any] | None = None
    dispersion: str = "likelihood"
    sequence_weights: Any = "independent"

    def __post_init__(self) -> None:
        super().__post_init__()
        require_choice("dispersion", self.dispersion, ("likelihood", "moment"))


class BaumWelch:
    """The E- and M-steps for one panel.

    `repeats` weights each distinct history. Under uniform dependence, histories are weighted
    by their likelihood, which maximises the log of their mean likelihood.
    """

    def __init__(
        self,
        panel: Panel,
        emissions: Emissions,
        rows: int,
        is_stationary: bool,
        options: BaumWelchOptions,
        repeats: Array | None = None,
    ) -> None:
        self.panel, self.emissions, self.rows = panel, emissions, rows
        self.repeats = self.panel.repeats if repeats is None else floats(repeats)
        self.is_stationary, self.is_monotone = is_stationary, options.dispersion == "likelihood"
        self.by_likelihood = repeats is None and options.sequence_weights == "uniform"
        self.maximisers: dict[str, Maximiser] = {}
        for role, each in emissions.items():
            cases, is_shared = panel.channels[ROLES.index(role)].cases, each.shared_dispersion
            moment = role == "amount" and not self.is_monotone
            free = Maximiser(each.response, cases, each.slots, is_shared, moment=moment)
            pooled = each.pooled.dispersion[0]
            self.maximisers[role] = free.with_variance_floor(pooled, options.variance_floor)
        self.units = {role: _units(emission) for role, emission in emissions.items()}
        self.logit = LogitMaximiser(panel.covariates) if len(panel.covariates) else None

    def expect(self, point: Estimates) -> tuple[float, Statistics]:
        """Return the objective and the expected statistics."""
        repeats, policies = self.repeats, self.repeats.sum()
        if self.by_likelihood:
            logs = history_logliks(self.panel, point) + np.log(repeats)
            objective = special.logsumexp(logs) - np.log(policies)
            repeats = policies * special.softmax(logs)
        logliks, statistics = expected_statistics(self.panel, point, repeats)
        return float(objective if self.by_likelihood else (logliks * repeats).sum()), statistics

    def maximise(self, point: Estimates, statistics: Statistics) -> Estimates:
        """Return the next point."""
        regressions = {
            role: maximiser.step(point.regressions[role], statistics.shares[role])[0]
            for role, maximiser in self.maximisers.items()
        }
        if self.is_stationary:
            return Estimates(_stationary_chain(point.chain, statistics.moves), regressions)
        # A state that is never left keeps its row.
        chain = normalised(statistics.moves + 1e-200 * point.chain)
        if self.logit is None:
            return Estimates(chain, regressions)
        chain[:-1], slopes = self.logit.step(point, statistics.moves_by_slot)
        return Estimates(chain, regressions, slopes)

    def to_vector(self, point: Estimates) -> Array:
        """Return the point as unit-free coordinates."""
        parts = [np.sqrt(point.chain)]
        for role, (coef, dispersion) in point.regressions.items():
            parts += [coef * self.units[role], np.log(dispersion)]
        if self.logit:
            parts.append(point.slopes * self.logit.sd)
        return np.concatenate(parts, axis=None)

    def from_vector(self, vector: Array, near: Estimates) -> Estimates:
        """Return the valid point for extrapolated coordinates."""
        shaped = [near.chain, *(part for each in near.regressions.values() for part in each)]
        pieces = np.split(vector, np.cumsum([part.size for part in shaped]))
        roots, *others = (piece.reshape(p.shape) for piece, p in zip(pieces, shaped, strict=False))
        chain = normalised(np.maximum(np.maximum(roots, 0) ** 2, 0.01 * near.chain))
        if self.is_stationary:
            chain[-1] = long_run(chain)
        regressions = {}
        for role, coef, logs in zip(near.regressions, others[::2], others[1::2], strict=True):
            limits = np.log(self.maximisers[role].dispersion_range)
            regressions[role] = Regression(coef / self.units[role], np.exp(logs.clip(*limits)))
            if self.maximisers[role].underflows(regressions[role].coef).any():
                regressions[role] = near.regressions[role]
        if self.logit is None:
            return Estimates(chain, regressions)
        return Estimates(
            chain, regressions, pieces[-1].reshape(*chain[1:].shape, -1) / self.logit.sd
        )

    def is_collapsed(self, point: Estimates, statistics: Statistics) -> bool:
        """Return whether any state has collapsed."""
        return bool(self.collapsed_states(point, statistics).any())

    def collapsed_states(self, point: Estimates, statistics: Statistics) -> Array:
        """Return which states rest on the variance floor, or on too few amounts to have one."""
        if "amount" not in self.maximisers:
            return np.zeros(self.panel.states, dtype=bool)
        maximiser, emission = self.maximisers["amount"], self.emissions["amount"]
        amounts = statistics.shares["amount"].sum(axis=1) * self.panel.repeats.sum()
        amounts /= self.repeats.sum()
        own_terms = emission.design.intercept if emission.shared_slopes else emission.design.width
        has_own_variance = self.panel.states > 1 and not emission.shared_dispersion
        too_few = has_own_variance & (amounts < own_terms + 1.5)
        at_floor = maximiser.at_floor(point.regressions["amount"].dispersion)
        return (at_floor | too_few) & (amounts > 0.5)


def _units(emission: Emission) -> Array:
    """Return how far each coefficient moves the predictor, in prior standard deviations."""
    design, sd = emission.design, emission.mean_prior_sd
    if emission.response.link_name == "inverse":
        sd *= float(emission.pooled.coef[0] @ design.average_row)
    # A column may be zero in every row with a claim.
    least = 1e-6 * np.r_[[1.0] * design.intercept, np.hypot(design.sd, design.mean)]
    return np.maximum(np.sqrt(np.mean(emission.seen.design**2, axis=0)), least) / sd


def normalised(weights: Array) -> Array:
    """Return each row as probabilities, none of them zero."""
    shares = weights / weights.sum(axis=-1, keepdims=True)
    return floats(np.maximum(shares, _LEAST_PROBABILITY))


def _stationary_chain(chain: Array, moves: Array) -> Array:
    """Raise the expected log probability of the moves and first states, which share a matrix.

    There is no closed form. Counting the first states' pull as extra moves gives an uphill
    direction, whose fixed point is the maximum.
    """

    def with_start(transition: Array) -> tuple[Array, float]:
        whole = np.vstack([transition, np.maximum(long_run(transition), _LEAST_PROBABILITY)])
        return whole, float((moves * np.log(whole)).sum())

    chain, objective = with_start(floats(chain[:-1]))
    for _ in range(20):
        transition, shares = chain[:-1], chain[-1]
        pull = pull_back(transition, shares, moves[-1] / shares)
        counts = moves[:-1] + transition * (shares[:, None] * (pull - pull.min()) + 1e-200)
        step = normalised(counts) - transition
        for fraction in 0.5 ** np.arange(10):
            trial, reached = with_start(normalised(transition + fraction * step))
            if reached >= objective:
                break
        if not reached > objective:
            break
        chain, objective, gain = trial, reached, reached - objective
        if gain < 1e-10:
            break
    return chain
