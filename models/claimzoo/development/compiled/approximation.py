"""The Laplace approximation that gives NUTS its starts and its coordinates.

Fisher scoring finds the effects' mode given their standard deviations. Segments meet only through
the shared effects, so a Schur complement solves each step a segment at a time. The standard
deviations, and the cells' noise, are updated as in REML, which allows for what the effects have
absorbed. An error here costs time, and never changes the posterior.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from claimzoo.development.compiled.posterior import Coordinates
from claimzoo.development.increments import DF, SHIFT
from claimzoo.development.observed import Observed
from claimzoo.numerics.arrays import Array, floats, positions
from claimzoo.priors import Parameter
from claimzoo.priors.kernel import constrain_draws
from claimzoo.priors.parameters import flatten, split, tabulate, unconstrain

_ROUNDS, _SETTLING_ROUNDS, _DAMPING, _LONGEST_MOVE, _NUDGE = 30, 5, 0.7, 0.7, 1e-5


class _Covariance(NamedTuple):
    """Of the shared effects; and of each segment's own given those, with their regression."""

    shared: Array
    own: Array
    regression: Array

    @classmethod
    def of(cls, information: Array, shared_prior: Array, own_prior: Array) -> "_Covariance":
        count = len(shared_prior)
        across = information[:, count:, :count]
        own = np.linalg.inv(information[:, count:, count:] + np.diag(own_prior))
        regression = -own @ across
        schur = (information[:, :count, :count] + across.mT @ regression).sum(axis=0)
        return cls(np.linalg.inv(schur + np.diag(shared_prior)), own, regression)

    def times(self, shared: Array, own: Array) -> tuple[Array, Array]:
        first = self.shared @ (shared + (self.regression.mT @ own[..., None]).sum(axis=0)[:, 0])
        return first, (self.own @ own[..., None])[..., 0] + self.regression @ first

    def variances(self, rows: Array) -> Array:
        """Return the variance of linear functions, given over ``(segment, function, effect)``."""
        own = rows[..., len(self.shared) :]
        shared = rows[..., : len(self.shared)] + own @ self.regression
        return (shared @ self.shared * shared).sum(axis=-1) + (own @ self.own * own).sum(axis=-1)


class Approximation:
    """The approximate posterior of the parameters' free coordinates."""

    def __init__(self, observed: Observed, parameters: Sequence[Parameter]) -> None:
        self._observed, self._parameters = observed, parameters
        self._priors, self._scales = tabulate(parameters), len(observed.structure.scales)
        size, segments = len(self._priors.origin), len(observed.structure.floor)
        index = split(parameters, np.arange(size))
        own = [index[p.name].reshape(segments, -1) for p in parameters if "segment" in p.dims]
        self._own = np.hstack([np.empty((segments, 0), dtype=int), *own])
        self._shared = np.arange(self._scales, size - self._own.size)
        self._mean, high = (
            unconstrain(self._priors, flatten(parameters, {p.name: p.quantile(q) for p in parameters}))
            for q in (0.5, special.ndtr(1))
        )
        self._precision = (high - self._mean) ** -2.0
        self._is_scaled = self._priors.scale_at >= 0
        self._scale_at = self._priors.scale_at.clip(0)
        self._free = self._mean.copy()
        for turn in range(_ROUNDS):
            self._improve(learns_scales=turn >= _SETTLING_ROUNDS)

    def coordinates(self) -> Coordinates:
        """Return the coordinates in which the approximation is standard normal."""
        scales, shared, own, found = self._scales, self._shared, self._own, self._covariance
        count, power = scales + len(shared), self._is_scaled * (1 - self._credibility)
        information = 2 * self._by_scale(self._credibility**2) + self._precision[:scales]
        sd, by_scales = information**-0.5, np.zeros((len(power), scales))
        for at in range(scales):
            # How the mode moves with this scale, beyond what the power of the scale moves it.
            members = self._free * (self._priors.scale_at == at)
            pull = 2 * members * self._precision
            by_scales[shared, at], by_scales[own, at] = found.times(pull[shared], pull[own])
            by_scales[:, at] -= power * members
            by_scales[at, at] = 1.0
        place = np.r_[np.arange(count), own.ravel()]
        factor = np.zeros((len(place), count + own.shape[1]))
        factor[:, :scales] = by_scales[place] * sd
        factor[scales:count, scales:count] = root = np.linalg.cholesky(found.shared)
        blocks = np.concatenate([found.regression @ root, np.linalg.cholesky(found.own)], axis=-1)
        factor[count:, scales:] = blocks.reshape(own.size, blocks.shape[-1])
        parts = floats(self._free[place]), factor.astype(np.float32)
        scaling = positions(self._scale_at[place]), floats(power[place])
        return Coordinates(count, own.shape[1], positions(place), *parts, *scaling)

    def start(self, rng: np.random.Generator) -> dict[str, Array]:
        """Return the mode of the effects, with the standard deviations moved at random."""
        free = self._free.copy()
        freedom = self._by_scale(self._credibility) + self._precision[: self._scales]
        free[: self._scales] += rng.standard_normal(self._scales) / np.sqrt(2 * freedom)
        return split(self._parameters, constrain_draws(self._priors, free[None])[0])

    def _by_scale(self, values: Array) -> Array:
        return np.bincount(self._scale_at, values * self._is_scaled, self._scales)

    def _improve(self, learns_scales: bool) -> None:
        shared, own, free = self._shared, self._own, self._free
        sd = constrain_draws(self._priors, free[None])[0, self._scale_at]
        self._precision = np.where(self._is_scaled, sd**-2.0, self._precision)
        jacobian, scores = self._linearised()
        found = _Covariance.of(jacobian.mT @ jacobian, self._precision[shared], self._precision[own[0]])
        # A fitted mean hides its leverage's share of a cell's noise, which this gives back.
        cells = (scores.shape[1] // 3)
        leverage = found.variances(jacobian[:, :cells])
        scores[:, cells : 2 * cells] += leverage / np.sqrt(2 * DF / (DF + 3))
        pull, slope = (scores[:, None] @ jacobian)[:, 0], (self._mean - free) * self._precision
        count = len(shared)
        move = found.times(pull[:, :count].sum(axis=0) + slope[shared], pull[:, count:] + slope[own])
        longest = abs(move[0] * self._priors.unit[shared]).max()
        free[shared] += _DAMPING * move[0] / max(1, longest / _LONGEST_MOVE)
        longest = np.maximum(longest, abs(move[1]).max(axis=1, initial=0))[:, None]
        free[own] += _DAMPING * move[1] / np.maximum(1, longest / _LONGEST_MOVE)

        variance = np.zeros(len(free))
        variance[shared] = np.diag(found.shared)
        explained = (found.regression @ found.shared * found.regression).sum(axis=-1)
        variance[own] = np.diagonal(found.own, axis1=1, axis2=2) + explained
        self._covariance, self._credibility = found, (1 - variance * self._precision).clip(0, 1)
        if learns_scales:
            scales, squares = slice(self._scales), self._by_scale(free**2 * self._precision)
            freedom = self._by_scale(self._credibility)
            bend = freedom + squares + self._precision[scales]
            free[scales] += ((squares - freedom + slope[scales]) / bend).clip(-0.5, 0.5)

    def _linearised(self) -> tuple[Array, Array]:
        """Return each cell's slopes and scores in its mode, log scale and skew, standardised.

        The slopes are differences. One nudge serves the same own effect of every segment.
        """
        count, width = len(self._shared), len(self._shared) + self._own.shape[1]
        nudged = np.tile(self._free, (width + 1, 1))
        nudged[np.arange(count), self._shared] += _NUDGE
        nudged[np.arange(count, width), self._own] += _NUDGE
        values = split(self._parameters, constrain_draws(self._priors, nudged))
        slopes, scores = [], []
        observed = self._observed
        for kind, found in observed.distributions(values).items():
            value, is_known = np.nan_to_num(observed.change[kind]), ~np.isnan(observed.change[kind])
            now = found._make(each[-1] for each in found)
            z, narrowed = now.standardised(value), 1 - now.skew**2
            pull, side = (DF + 1) * z / (DF + z * z), 1 + np.sign(z) * now.skew
            parts = found.mean - SHIFT * found.skew * found.scale, np.log(found.scale), found.skew
            information = (DF + 1) / (DF + 3) / narrowed / now.scale**2, 2 * DF / (DF + 3), 2 / narrowed
            own = pull / (side * now.scale), pull * z - 1, pull * abs(z) / side
            roots = [np.sqrt(each) for each in information]
            slopes.append([(x[:-1] - x[-1]) * (r * is_known / _NUDGE) for x, r in zip(parts, roots, strict=True)])
            scores.append([x / r for x, r in zip(own, roots, strict=True)])
        by_part = [np.concatenate([each[part] for part in range(3) for each in found], -1) for found in (slopes, scores)]
        return np.ascontiguousarray(by_part[0].transpose(1, 2, 0)), by_part[1]
