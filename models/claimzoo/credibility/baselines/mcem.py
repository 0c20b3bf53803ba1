"""Monte Carlo EM for normal group effects (Høiback's Algorithm 6).

Each iteration samples the effects given the parameters, and raises the average complete-data
log likelihood. Plain EM steps shrink with the share of information that the effects hide, and
would look like convergence long before it. So each step is lengthened to a Newton step on the
marginal likelihood, which has the same fixed point.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg

from claimzoo.credibility.cells.portfolio import Portfolio
from claimzoo.credibility.cells.statistics import has_zeros
from claimzoo.errors import require_probability, require_whole
from claimzoo.gaussian.algebra import solve_balanced, standard_errors
from claimzoo.gaussian.laplace import Curvature, Laplace, posterior_mode
from claimzoo.numerics.arrays import Array

_BATCHES = 10
_LEAST_STEP = 0.02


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
    dispersion: float
    sds: Array
    samples: list[int]
    steps: list[float]
    converged: bool


class _EffectSampler:
    """Hamiltonian Monte Carlo on the effects alone, with their curvature as the mass matrix."""

    def __init__(self, portfolio: Portfolio, rng: np.random.Generator) -> None:
        self.portfolio, self.rng, self.step_size = portfolio, rng, 0.5

    def prepare(self, mode: Array, dispersion: float, curvature: Curvature) -> None:
        """Move to new parameters, and run in while tuning the step size."""
        self.coef, self.dispersion, self.curvature = mode.copy(), dispersion, curvature
        self.precision = curvature.precision[self.portfolio.width :]
        self.coef[self.portfolio.width :] += 0.7 * curvature.factor.solve(self._momentum())
        self.state = self._assess(self.coef)
        for _ in range(20):
            self.step_size = min(0.8, self.step_size * np.exp(0.5 * (self.move() - 0.85)))

    def move(self) -> float:
        """Take one step, and return its probability of acceptance."""
        terms, velocity = self.portfolio.width, self.curvature.factor.solve
        momentum, coef, state = self._momentum(), self.coef.copy(), self.state
        energy = 0.5 * momentum @ velocity(momentum) - state[0]
        # A quarter turn of a normal's orbit gives an independent draw.
        duration = self.rng.uniform(1.3, 1.8)
        leaps = int(np.ceil(duration / max(self.step_size, _LEAST_STEP)))
        for _ in range(leaps):
            momentum = momentum + 0.5 * duration / leaps * state[1][terms:]
            coef[terms:] += duration / leaps * velocity(momentum)
            state = self._assess(coef)
            momentum = momentum + 0.5 * duration / leaps * state[1][terms:]
        gain = energy - 0.5 * momentum @ velocity(momentum) + state[0]
        chance = float(np.exp(np.minimum(gain, 0))) if np.isfinite(gain) else 0.0
        if self.rng.uniform() < chance:
            self.coef, self.state = coef, state
        return chance

    def _momentum(self) -> Array:
        return self.curvature.draw_score(self.rng)

    def _assess(self, coef: Array) -> tuple[float, Array, float]:
        value, score, dispersion_score = self.portfolio.log_likelihood(coef, self.dispersion)
        effects = coef[self.portfolio.width :]
        score[self.portfolio.width :] -= self.precision * effects
        return value - 0.5 * (self.precision * effects) @ effects, score, dispersion_score


def mcem(
    portfolio: Portfolio,
    start: Laplace,
    units: Array,
    options: MCEMOptions,
    rng: np.random.Generator,
) -> Estimate:
    """Iterate until a step and twice its Monte Carlo error are within the tolerance.

    The sample grows whenever noise could explain the step (Booth and Hobert, 1999). A step lists
    the fixed coefficients, the variances and the log dispersion.
    """
    terms, sampler = portfolio.width, _EffectSampler(portfolio, rng)
    coef, dispersion, variances = start.coef.copy(), start.dispersion, start.sds**2
    size, samples, steps, converged = options.samples, list[int](), list[float](), False
    pace, previous = 1.0, np.zeros(terms + len(variances) + 1)
    while not converged and len(steps) < options.max_iterations:
        shrinkage = portfolio.by_effect(1 / variances)
        centre = np.r_[coef[:terms], np.zeros(len(shrinkage))]
        held, precision = np.r_[1e30 / units**2, shrinkage], np.r_[1e-8 / units**2, shrinkage]
        mode = posterior_mode(portfolio, coef, dispersion, centre, held)
        curvature = Curvature(portfolio, portfolio.information(mode, dispersion), precision)
        with np.errstate(all="ignore"):
            sampler.prepare(mode, dispersion, curvature)
            scores, effects = _sample_scores(sampler, mode, variances, size)
        information = _marginal_information(sampler, mode, variances)
        errors = standard_errors(information)
        # A variance may fall by three quarters at most, so that it nears zero and never passes it.
        is_poisson = portfolio.response.is_discrete and dispersion < 1e-6
        lower = -np.r_[units / 2, 0.75 * variances, 0.0 if is_poisson else 0.5]
        upper = np.r_[units / 2, 3 * variances + errors[terms:-1], 0.5]
        step = _bounded_step(information, scores.mean(axis=0), lower, upper)
        by_batch = [_bounded_step(information, score, lower, upper) for score in scores]
        noise = (np.std(by_batch, axis=0, ddof=1) / np.sqrt(_BATCHES) / errors).max()
        samples.append(size)
        steps.append(float(np.abs(step / errors).max()))
        converged = bool(steps[-1] < options.tolerance and 2 * noise < options.tolerance)
        if steps[-1] < 4 * noise:
            size = min(3 * size, options.max_samples)
        elif (step / errors) @ previous < -0.5 * previous @ previous:
            pace /= 2  # the information is approximate, and the last step overshot
        previous, step = step / errors, pace * step
        moved = mode[terms:] - curvature.offsetting @ step[:terms]
        coef = np.r_[mode[:terms] + step[:terms], moved]
        variances, dispersion = variances + step[terms:-1], dispersion * np.exp(step[-1])
    coef = np.r_[mode[:terms], effects]
    return Estimate(coef, dispersion, np.sqrt(variances), samples, steps, converged)


def _sample_scores(
    sampler: _EffectSampler, mode: Array, variances: Array, size: int
) -> tuple[Array, Array]:
    """Return each batch's mean complete-data score, and the effects that give the mean premium.

    To each is added a term whose expectation is zero by Stein's identity. For a normal response
    with one group it cancels the noise exactly, and otherwise most of it.
    """
    portfolio, curvature, dispersion = sampler.portfolio, sampler.curvature, sampler.dispersion
    terms, group = portfolio.width, portfolio.by_effect(np.arange(len(variances)))
    conditional, each = 1 / curvature.effects.diagonal(), -(-size // _BATCHES)
    credibility, peak = curvature.credibility, mode[terms:]
    is_logged = portfolio.is_group[group] & (portfolio.response.link_name == "log")
    scores, relativity = np.zeros((_BATCHES, terms + len(variances) + 1)), np.zeros(len(group))
    for batch in np.repeat(np.arange(_BATCHES), each):
        sampler.move()
        (_, score, dispersion_score), effects = sampler.state, sampler.coef[terms:]
        own, away = score[terms:], effects - peak
        squares = effects**2 + conditional * ((effects + peak) * own + 1)
        variance_score = np.bincount(group, squares - variances[group]) / (2 * variances**2)
        steadier = credibility @ (away * own + 1) - 2 * peak @ (own * (1 - credibility))
        log_score = dispersion * dispersion_score + 0.5 * portfolio.dispersion_power * steadier
        fixed_score = score[:terms] - curvature.offsetting.T @ own
        scores[batch] += np.r_[fixed_score, variance_score, log_score] / each
        relativity += np.where(is_logged, np.exp(away * is_logged), away + conditional * own)
    relativity /= _BATCHES * each
    return scores, peak + np.log(relativity, out=relativity, where=is_logged)


def _marginal_information(sampler: _EffectSampler, mode: Array, variances: Array) -> Array:
    """Return the information that is left when the effects are unknown, approximately."""
    portfolio, curvature, dispersion = sampler.portfolio, sampler.curvature, sampler.dispersion
    group, credibility = portfolio.by_effect(np.arange(len(variances))), curvature.credibility
    # Under a log link a variance also raises a thin level's mean, much as the intercept does.
    is_lifted = portfolio.is_multiplicative * portfolio.is_group
    lift = 0.5 * (1 - credibility)[:, None] * np.diag(is_lifted)[group]
    pulled = sampler.precision[:, None] * lift
    cross = curvature.offsetting.T @ pulled
    own = pulled.T @ curvature.factor.solve(curvature.effects @ lift - pulled)
    own += np.diag(np.bincount(group, credibility**2) / (2 * variances**2))
    if not has_zeros(portfolio.response):
        freedom = max(portfolio.rows.sum() - credibility @ (2 - credibility), 1.0)
        of_dispersion = 0.5 * portfolio.dispersion_power**2 * freedom
    else:
        nudged = dispersion * np.exp([-1e-3, 1e-3])
        below, above = (each * portfolio.log_likelihood(mode, each)[2] for each in nudged)
        of_dispersion = max((below - above) / 2e-3, abs(above), 1e-9)
    return linalg.block_diag(np.block([[curvature.schur, cross], [cross.T, own]]), of_dispersion)


def _bounded_step(information: Array, score: Array, lower: Array, upper: Array) -> Array:
    """Return Newton's step. What would pass a bound stops there, and the rest allow for it."""
    step, free = np.zeros(len(score)), np.ones(len(score), dtype=bool)
    while free.any():
        held = information[free][:, ~free] @ step[~free]
        step[free] = solve_balanced(information[free][:, free], score[free] - held)
        beyond = (step < lower) | (step > upper)
        if not beyond.any():
            break
        step, free = step.clip(lower, upper), free & ~beyond
    return step
