"""Monte Carlo EM for normal group effects (Høiback's Algorithm 6).

Each iteration samples the effects given the parameters, and climbs the average complete-data
log likelihood. Plain EM steps shrink with the share of information that the effects hide, and
would look like convergence long before it. So each step is lengthened to a Newton step on the
marginal likelihood, which has the same fixed point.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from claimzoo.credibility.approximation import Sketch
from claimzoo.credibility.newton import Curvature, climb
from claimzoo.credibility.portfolio import Portfolio
from claimzoo.errors import require_probability, require_whole
from claimzoo.numerics.arrays import Array
from claimzoo.responses.m_step import solve_balanced

_BATCHES = 10


@dataclass(frozen=True)
class MCEMOptions:
    """The options of ``Credibility.fit(method="mcem")``, as `Credibility` documents them."""

    max_iterations: int = 60
    tolerance: float = 0.05
    samples: int = 50
    max_samples: int = 20_000

    def __post_init__(self) -> None:
        require_whole("max_iterations", self.max_iterations)
        require_probability("tolerance", self.tolerance)
        require_whole("samples", self.samples, least=_BATCHES)
        require_whole("max_samples", self.max_samples, least=self.samples)


class Estimate(NamedTuple):
    """The result, with each iteration's sample size and largest step in standard errors."""

    coef: Array
    spread: float
    deviations: Array
    samples: list[int]
    steps: list[float]
    converged: bool


class _EffectSampler:
    """Hamiltonian Monte Carlo on the effects alone, with their curvature as the mass matrix."""

    def __init__(self, portfolio: Portfolio, rng: np.random.Generator) -> None:
        self.portfolio, self.rng, self.step_size = portfolio, rng, 0.5

    def prepare(self, mode: Array, spread: float, curvature: Curvature) -> None:
        """Move to new parameters, and run in while tuning the step size."""
        self.coef, self.spread, self.curvature = mode.copy(), spread, curvature
        self.precision = curvature.precision[self.portfolio.terms :]
        self.coef[self.portfolio.terms :] += 0.7 * curvature.solve_effects(self._momentum())
        self.state = self._assess(self.coef)
        for _ in range(20):
            self.step_size = min(0.8, self.step_size * np.exp(0.5 * (self.move() - 0.85)))

    def move(self) -> float:
        """Take one step, and return its probability of acceptance."""
        terms, velocity = self.portfolio.terms, self.curvature.solve_effects
        momentum, coef, state = self._momentum(), self.coef.copy(), self.state
        energy = 0.5 * momentum @ velocity(momentum) - state[0]
        # A quarter turn of a normal's orbit gives an independent draw.
        duration = self.rng.uniform(1.3, 1.8)
        leaps = int(np.ceil(duration / self.step_size))
        for _ in range(leaps):
            momentum = momentum + 0.5 * duration / leaps * state[1][terms:]
            coef[terms:] += duration / leaps * velocity(momentum)
            state = self._assess(coef)
            momentum = momentum + 0.5 * duration / leaps * state[1][terms:]
        gain = energy - 0.5 * momentum @ velocity(momentum) + state[0]
        chance = float(np.exp(min(gain, 0))) if np.isfinite(gain) else 0.0
        if self.rng.uniform() < chance:
            self.coef, self.state = coef, state
        return chance

    def _momentum(self) -> Array:
        information, normal = self.curvature.information, self.rng.standard_normal
        from_data = self.portfolio.membership @ (np.sqrt(information) * normal(len(information)))
        return from_data + np.sqrt(self.precision) * normal(len(self.precision))

    def _assess(self, coef: Array) -> tuple[float, Array, float]:
        value, score, spread_score = self.portfolio.log_likelihood(coef, self.spread)
        effects = coef[self.portfolio.terms :]
        score[self.portfolio.terms :] -= self.precision * effects
        return value - 0.5 * (self.precision * effects) @ effects, score, spread_score


def mcem(
    portfolio: Portfolio,
    start: Sketch,
    reach: Array,
    options: MCEMOptions,
    rng: np.random.Generator,
) -> Estimate:
    """Iterate until a step and twice its Monte Carlo error are within the tolerance.

    The sample grows whenever noise could explain the step (Booth and Hobert, 1999).
    """
    terms, sampler = portfolio.terms, _EffectSampler(portfolio, rng)
    coef, spread, variances = start.coef.copy(), start.spread, start.deviations**2
    size, samples, steps, converged = options.samples, list[int](), list[float](), False
    while not converged and len(steps) < options.max_iterations:
        shrinkage = portfolio.by_effect(1 / variances)
        centre = np.r_[coef[:terms], np.zeros(len(shrinkage))]
        mode = climb(portfolio, coef, spread, centre, np.r_[1e30 / reach**2, shrinkage])
        precision = np.r_[1e-8 / reach**2, shrinkage]
        curvature = Curvature(portfolio, portfolio.information(mode, spread), precision)
        with np.errstate(all="ignore"):
            sampler.prepare(mode, spread, curvature)
            by_batch, errors, effects = _newton_steps(sampler, mode, variances, size)
        step = by_batch.mean(axis=0)
        # A variance may fall by three quarters at most, so that it nears zero and never passes it.
        limit = np.r_[reach / 2, 0.75 * variances, 0.5]
        upper = np.r_[reach / 2, 3 * variances + errors[terms:-1], 0.5]
        noise = (
            np.where(step < -limit, 0, by_batch.std(axis=0, ddof=1) / np.sqrt(_BATCHES)) / errors
        )
        step = step.clip(-limit, upper)
        if portfolio.response.is_discrete and spread < 1e-6:
            step[-1] = max(step[-1], 0)
        coef = np.r_[
            mode[:terms] + step[:terms], mode[terms:] - curvature.offsetting @ step[:terms]
        ]
        variances, spread = variances + step[terms:-1], spread * np.exp(step[-1])
        samples.append(size)
        steps.append(float(np.abs(step / errors).max()))
        converged = bool(steps[-1] < options.tolerance and 2 * noise.max() < options.tolerance)
        if steps[-1] < 4 * noise.max():
            size = min(3 * size, options.max_samples)
    return Estimate(
        np.r_[mode[:terms], effects], spread, np.sqrt(variances), samples, steps, converged
    )


def _newton_steps(
    sampler: _EffectSampler, mode: Array, variances: Array, size: int
) -> tuple[Array, Array, Array]:
    """Return each batch's step, the standard errors, and the effects that give the mean premium.

    A step lists the fixed coefficients, the variances and the log spread.
    """
    portfolio, curvature, spread = sampler.portfolio, sampler.curvature, sampler.spread
    terms, group = portfolio.terms, portfolio.by_effect(np.arange(len(variances)))
    conditional, each = 1 / curvature.effects.diagonal(), -(-size // _BATCHES)
    credibility = 1 - conditional * sampler.precision
    is_logged = portfolio.response.link_name == "log"
    scores, relativity = np.zeros((_BATCHES, terms + len(variances) + 1)), np.zeros(len(group))
    power = 0.0 if portfolio.response.is_discrete else portfolio.response.spread_power
    # Adding a multiple of a score, whose mean is zero, removes most of the noise (Stein).
    for batch in np.repeat(np.arange(_BATCHES), each):
        sampler.move()
        (_, score, spread_score), effects = sampler.state, sampler.coef[terms:]
        own, away = score[terms:], effects - mode[terms:]
        squares = effects**2 + conditional * ((effects + mode[terms:]) * own + 1)
        variance_score = np.bincount(group, squares - variances[group]) / (2 * variances**2)
        steadier = (
            0.5
            * power
            * (credibility @ (away * own + 1) - 2 * mode[terms:] @ (own * (credibility - 1)))
        )
        fixed_score = score[:terms] - curvature.offsetting.T @ own
        scores[batch] += np.r_[fixed_score, variance_score, spread * spread_score + steadier] / each
        relativity += np.exp(away) if is_logged else away + conditional * own
    relativity /= _BATCHES * each

    nudged = [spread * np.exp(h) for h in (-1e-3, 1e-3)]
    below, above = (s * portfolio.log_likelihood(mode, s)[2] for s in nudged)
    rows = portfolio.rows.sum()
    spread_information = (below - above) / 2e-3
    if power:
        spread_information = 0.5 * power**2 * max(rows - credibility @ (2 - credibility), 1.0)
    information = np.r_[
        np.bincount(group, credibility**2) / (2 * variances**2),
        max(spread_information, abs(above), 1e-9),
    ]
    fixed = [solve_balanced(curvature.marginal, score[:terms]) for score in scores]
    covariance = np.array([solve_balanced(curvature.marginal, unit) for unit in np.eye(terms)])
    errors = np.sqrt(np.r_[np.diag(covariance), 1 / information])
    effects = mode[terms:] + (np.log(relativity) if is_logged else relativity)
    return np.hstack([fixed, scores[:, terms:] / information]), errors, effects
