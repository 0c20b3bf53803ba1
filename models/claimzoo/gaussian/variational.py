"""The Laplace approximation, corrected for skewness, with the uncertainty of the scales.

A normal at the mode overprices thin risks, since the mean of an exponential exceeds its value at
the mean. So the likelihood's slope and curvature are averaged over the approximation itself, which
makes it the best normal in the variational sense (Opper and Archambeau, 2009; van Niekerk and Rue,
2024). The premiums then add up to the claims, as the exact posterior's do.

Each scale is drawn from its own posterior given the others, and importance weights over the few
scales restore their dependence. The coefficients are normal given the scales.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import interpolate, optimize, special

from claimzoo.gaussian.irls import penalised_irls
from claimzoo.gaussian.model import LatentGaussian
from claimzoo.gaussian.scales import Grid, Scale, ScaleLikelihood
from claimzoo.gaussian.working import Conditional, WorkingModel
from claimzoo.numerics.arrays import Array

# No set of scales counts for more than this many times the average (Ionides, 2008).
_MOST_WEIGHT = 3
# The scales are proposed from this power of their densities, which is a little wider.
_WIDER = 0.85
# The sets of scales are as many as this number of operations can factorise, within limits.
_OPERATIONS, _SETS = 6e10, (32, 500)


class Priors(NamedTuple):
    """The fixed coefficients' normal priors, each block's scale, and any dispersion's."""

    centre: Array
    sd: Array
    scales: Sequence[Scale]
    dispersion: Scale | None


class Draws(NamedTuple):
    """Draws along the first axis, and the share of the scales' weight that was cut off."""

    coef: Array
    dispersion: Array
    sds: Array
    lost_weight: float


class Approximation:
    """The normal approximation at central values of the scales.

    Attributes
    ----------
    coef, dispersion, sds
    variance, score, information : ndarray
        Of each observation's predictor.
    normal : Conditional
    likelihoods : list of ScaleLikelihood
    moves : list of float
        The largest change at each iteration, in posterior standard deviations.
    """

    def __init__(
        self,
        model: LatentGaussian,
        priors: Priors,
        coef: Array,
        dispersion: float,
        tolerance: float | None = None,
        max_iterations: int = 100,
    ) -> None:
        self.model, self.priors, self.coef, self.dispersion = model, priors, coef, dispersion
        self._centre = np.r_[priors.centre, np.zeros(model.size - model.width)]
        self.sds = np.array([0.3 * scale.usual for scale in priors.scales])
        self.variance, self.moves = np.zeros(len(model.pattern)), list[float]()
        # A large table's steps are dear, and its figures nearly normal.
        tolerance = tolerance or (0.02 if model.entries.places.size < 1e6 else 0.1)
        pace, before = np.ones(len(self.sds)), np.zeros(len(self.sds))
        while True:
            moved = self._update_coefficients()
            pairs = zip(self.likelihoods, priors.scales, strict=True)
            self.posteriors = [likelihood.posterior(scale) for likelihood, scale in pairs]
            step = np.array([each.log_mean for each in self.posteriors]) - np.log(self.sds)
            errors = np.abs(step) / [each.sd for each in self.posteriors]
            self.moves.append(float(max(moved, self._update_dispersion(), *errors)))
            self.converged = self.moves[-1] < tolerance and len(self.moves) > 1
            if self.converged or len(self.moves) == max_iterations:
                break
            # Two terms that explain the same thing would otherwise take turns for ever.
            pace = np.where(step * before < 0, pace / 2, np.minimum(1.5 * pace, 1))
            self.sds, before = self.sds * np.exp(pace * step.clip(-2, 2)), step

    @property
    def precision(self) -> Array:
        """The prior precision of the fixed coefficients and the contrasts."""
        return self._precision(self.sds)

    def draws(self, count: int, rng: np.random.Generator) -> Draws:
        """Return draws in pairs on opposite sides of their mean, in a random order."""
        model, working = self.model, self.normal.working
        cost = len(working.few) ** 2 * (len(working.few) / 3 + 500) + 300 * working.between.size
        pairs, grids = -(-count // 2), self.posteriors + self._dispersion_grids()
        sets = min(int(np.clip(_OPERATIONS / cost, *_SETS)), pairs) if grids else 1
        logs, weights = np.zeros((sets, len(self.sds) + 1)), np.zeros(sets)
        logs[:, -1] = np.log(self.dispersion)
        log_priors = [scale.log_prior for scale in self.priors.scales]
        for at, grid in enumerate(grids):
            logs[:, at], density = grid.quantiles((rng.permutation(sets) + 0.5) / sets, _WIDER)
            weights -= density
            if at < len(self.sds):
                weights += log_priors[at](logs[:, at])
        power, shifts = 0.0, logs[:, -1] - np.log(self.dispersion)
        if self.priors.dispersion is not None:
            # The data's weight moves with the dispersion, as the freedom that it uses shows.
            power = -2 * self._allowance / (self.information @ self.variance)
            weights += np.interp(logs[:, -1], *grids[-1]) - self._allowance * logs[:, -1]

        most, means, errors = min(pairs, -(-_MOST_WEIGHT * pairs // sets) + 1), [], []
        score, away = model.score(self.score), self.coef - self._centre
        for at, weight in enumerate(np.exp(power * shifts)):
            precision = self._precision(np.exp(logs[at, :-1]))
            normal, pull = (
                Conditional(working, precision, weight),
                model.prior_pull(away, precision),
            )
            step = normal.solve(slope := weight * score - pull)
            weights[at] += 0.5 * (slope @ step - pull @ away - normal.log_determinant)
            weights[at] += 0.5 * np.log(precision).sum()
            means.append(self.coef + step)
            errors.append(normal.errors(rng.standard_normal((model.size, most))).T)
        weights = special.softmax(weights)
        kept = _truncated(weights)
        taken = np.diff(np.floor(np.r_[0, np.cumsum(kept)] * pairs + 0.5)).astype(int)
        each = zip(means, errors, taken, strict=True)
        coef = np.vstack([m + sign * e[:n] for m, e, n in each for sign in (1, -1)])
        order = rng.permutation(len(coef))[:count]
        scales = np.exp(np.repeat(logs, 2 * taken, axis=0)[order])
        return Draws(coef[order], scales[:, -1], scales[:, :-1], np.abs(weights - kept).sum() / 2)

    def _precision(self, sds: Array) -> Array:
        return np.r_[self.priors.sd**-2.0, self.model.by_effect(sds**-2.0)]

    def _update_coefficients(self) -> float:
        """Renew the curvature, the mean and the variances, and return how far they moved."""
        model, precision, start = self.model, self.precision, self.coef

        def assess(coef: Array) -> tuple[float, Array]:
            with np.errstate(over="ignore", invalid="ignore"):
                value, score, _ = self._derivatives(coef)
            pull = model.prior_pull(coef - self._centre, precision)
            return value.sum() - 0.5 * pull @ (coef - self._centre), model.score(score) - pull

        self.information = self._derivatives(start)[2]
        working = WorkingModel(model, self.information)
        self.normal = normal = Conditional(working, precision)
        self.coef = penalised_irls(
            assess, lambda _, score: normal.solve(score), start, lambda it: it.gain < 0.01, 3
        )[0]
        self.score, information = self._derivatives(self.coef)[1:]
        change = working.variances(*normal.covariance) - self.variance
        # A large variance adds information, which lowers it again, so it moves part of the way.
        self.variance = self.variance + change / (1 + (self.variance + change.clip(0)) / 2)
        self.likelihoods = [
            ScaleLikelihood.of_block(normal, at, self.coef, sd**-2.0)
            for at, sd in enumerate(self.sds)
        ]
        moved = np.abs(self.coef - start) / np.sqrt(normal.covariance[1])
        shift = (self._derivatives(self.coef)[1] - self.score) * (1 + self.variance / 2)
        return float(max(moved.max(), np.sqrt(shift @ (shift / information.clip(1e-300)))))

    def _derivatives(self, coef: Array) -> tuple[Array, Array, Array]:
        return self.model.derivatives(self.model.predictor(coef), self.dispersion, self.variance)

    def _log_dispersion_density(self, log: float) -> float:
        assert self.priors.dispersion is not None
        value = self.model.log_likelihood(self.coef, np.exp(log))[0] + self._allowance * log
        return float(np.fmax(value + self.priors.dispersion.log_prior(np.array(log)), -1e100))

    def _update_dispersion(self) -> float:
        """Move the dispersion to its mode, and return how many standard deviations that is."""
        if self.priors.dispersion is None:
            return 0.0
        predictor, start = self.model.predictor(self.coef), np.log(self.dispersion)
        # What the coefficients' uncertainty costs the likelihood, at two dispersions.
        below, above = (
            self.model.derivatives(predictor, each, self.variance)[0].sum()
            - self.model.derivatives(predictor, each, 0 * self.variance)[0].sum()
            for each in self.dispersion * np.exp([-0.01, 0.01])
        )
        self._allowance, density = (above - below) / 0.02, self._log_dispersion_density
        support = self.priors.dispersion.support
        bounds = (start.clip(*support) + np.array([-3, 3])).clip(*support)
        best = optimize.minimize_scalar(lambda log: -density(log), bounds=bounds)
        self.dispersion = float(np.exp(best.x))
        return float(np.sqrt(2 * max(-best.fun - density(start), 0.0)))

    def _dispersion_grids(self) -> list[Grid]:
        """Return the dispersion's posterior, if there is one, from a few values of it."""
        if self.priors.dispersion is None:
            return []
        mode, density = np.log(self.dispersion), self._log_dispersion_density
        ends, top = [], density(mode)
        for reach in (-1e-3, 1e-3):
            while abs(reach) < 16 and density(mode + reach) > top - 12:
                reach *= 2
            ends.append(
                np.linspace(mode, np.clip(mode + reach, *self.priors.dispersion.support), 13)
            )
        points = np.unique(ends)
        logs = np.maximum([density(each) - top for each in points], -1e3)
        return [Grid.of(interpolate.PchipInterpolator(points, logs), points[0], points[-1])]


def _truncated(weights: Array) -> Array:
    """Return weights that add up to one, with none above `_MOST_WEIGHT` times the average."""
    weights = np.maximum(weights, 1e-12)
    for _ in range(200):
        weights = np.minimum(weights / weights.sum(), _MOST_WEIGHT / len(weights))
    return weights / weights.sum()
