"""The Laplace approximation that gives NUTS its starts and its coordinates.

Fisher scoring finds the effects' mode given their standard deviations. Segments meet only through
the shared effects, so a Schur complement solves each step a segment at a time. The standard
deviations, and the cells' noise, are updated as in REML, which allows for what the effects have
absorbed. With heavy tails, the curvature at the mode is a poor guide to the posterior's bulk. So a
short pilot run follows, and the curvature is averaged over its draws. An error in any of this costs
time, and never changes the posterior.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from claimzoo.development.compiled.posterior import (
    Coordinates,
    PosteriorData,
    Preconditioned,
    Shrinkage,
    free_draws,
)
from claimzoo.development.increments import DF, Increment
from claimzoo.development.observed import Observed
from claimzoo.development.structure import CURVES, Effect
from claimzoo.inference.nuts import wait_for
from claimzoo.numerics.arrays import Array, floats
from claimzoo.priors import Parameter
from claimzoo.priors.kernel import constrain_draws
from claimzoo.priors.parameters import flatten, split, tabulate, unconstrain

_ROUNDS, _SETTLING_ROUNDS, _DAMPING, _LONGEST_MOVE, _NUDGE = 30, 5, 0.7, 0.7, 1e-5
_PILOT = {"tune": 60, "draws": 90, "chains": 1, "seed": 0, "target_accept": 0.75}
_PILOT_THINNING, _LEAST_CURVATURE = 3, 0.2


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

    def corrected(self, shared: Array, across: Array, own: Array) -> "_Covariance":
        """Return the covariance for blocks of a curvature, but never far wider than this one."""
        own = _bounded_inverse(own, self.own)
        regression = -own @ across
        schur = shared + (across.mT @ regression).sum(axis=0)
        return _Covariance(_bounded_inverse(schur, self.shared), own, regression)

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
        size, segments = len(self._priors.origin), len(observed.volumes.floor)
        index = split(parameters, np.arange(size))
        own = [index[p.name].reshape(segments, -1) for p in parameters if "segment" in p.dims]
        self._own = np.hstack([np.empty((segments, 0), dtype=int), *own])
        self._shared = np.arange(self._scales, size - self._own.size)
        self._mean, high = (
            unconstrain(
                self._priors, flatten(parameters, {p.name: p.quantile(q) for p in parameters})
            )
            for q in (0.5, special.ndtr(1))
        )
        self._precision = (high - self._mean) ** -2.0
        self._is_scaled = self._priors.scale_at >= 0
        self._scale_at = self._priors.scale_at.clip(0)
        self._free = self._mean.copy()
        self._designs = [_design(observed, each) for each in observed.structure.effects]
        for turn in range(_ROUNDS):
            self._improve(learns_scales=turn >= _SETTLING_ROUNDS)
        self._observations = observed.for_kernel()
        self._average(self._pilot_draws())

    def posterior(self) -> Preconditioned:
        """Return the compiled posterior, in coordinates that suit it."""
        return Preconditioned(PosteriorData(self._priors, self._observations, self._coordinates()))

    def start(self, rng: np.random.Generator) -> dict[str, Array]:
        """Return the mode of the effects, with the standard deviations moved at random."""
        free = self._free.copy()
        freedom = self._by_scale(self._credibility) + self._precision[: self._scales]
        free[: self._scales] += rng.standard_normal(self._scales) / np.sqrt(2 * freedom)
        return split(self._parameters, constrain_draws(self._priors, free[None])[0])

    def _coordinates(self) -> Coordinates:
        """Return the coordinates in which the approximation is standard normal."""
        scales, shared, own, found = self._scales, self._shared, self._own, self._covariance
        count, place = scales + len(shared), np.r_[np.arange(scales + len(shared)), own.ravel()]
        sd = (2 * self._by_scale(self._credibility**2) + self._precision[:scales]) ** -0.5
        (root,) = self._directions(found.shared[None], shared)
        blocks = np.concatenate([found.regression @ root, self._directions(found.own, own[0])], -1)
        factor = np.zeros((len(place), count + own.shape[1]))
        factor[:scales, :scales], factor[scales:count, scales:count] = np.diag(sd), root
        factor[count:, scales:] = blocks.reshape(own.size, blocks.shape[-1])

        def by_direction(weights: Array, power: int) -> Array:
            """Return sums down the factor's columns, over the effects under each scale."""
            under = weights * (self._priors.scale_at == np.arange(scales)[:, None])
            across, within = np.split(under[:, own].swapaxes(0, 1) @ blocks**power, [len(root)], -1)
            first = under[:, shared] @ root**power + across.sum(axis=0)
            return np.hstack([np.zeros((scales, scales)), first, *within])

        share, pull = (
            by_direction(self._precision, 2),
            by_direction(-self._precision * self._free, 1),
        )
        return Coordinates.of(count, place, self._free, factor, Shrinkage.of(sd, share, pull))

    def _directions(self, covariance: Array, at: Array) -> Array:
        """Return roots of covariances.

        A symmetric root keeps each column close to one effect. The columns under each scale are
        then turned so that the data inform them independently.
        """
        scale_at, unit = self._priors.scale_at[at], self._precision[at] ** -0.5
        variances, axes = np.linalg.eigh(covariance / np.outer(unit, unit))
        root = axes * np.sqrt(variances)[:, None] @ axes.mT
        for scale in range(self._scales):
            members = np.flatnonzero(scale_at == scale)
            root[..., members] @= np.linalg.eigh(root[:, members[:, None], members]).eigenvectors
        return unit[:, None] * root

    def _by_scale(self, values: Array) -> Array:
        return np.bincount(self._scale_at, values * self._is_scaled, self._scales)

    def _set_precisions(self) -> None:
        sd = constrain_draws(self._priors, self._free[None])[0, self._scale_at]
        self._precision = np.where(self._is_scaled, sd**-2.0, self._precision)

    def _adopt(self, found: _Covariance) -> None:
        variance = np.zeros(len(self._free))
        variance[self._shared] = np.diag(found.shared)
        explained = (found.regression @ found.shared * found.regression).sum(axis=-1)
        variance[self._own] = np.diagonal(found.own, axis1=1, axis2=2) + explained
        self._covariance, self._credibility = found, (1 - variance * self._precision).clip(0, 1)

    def _pilot_draws(self) -> Array:
        import nutpie

        by = self._coordinates()
        compiled = Preconditioned(PosteriorData(self._priors, self._observations, by))
        model = compiled.for_nutpie(lambda seed: np.full(len(self._free), 0.01))
        running = nutpie.sample(model, **_PILOT, progress_bar=False, blocking=False)
        return free_draws(by, floats(wait_for(running)["posterior"]["free"][0, ::_PILOT_THINNING]))

    def _average(self, draws: Array) -> None:
        """Take a Newton step from the draws' mean, with their mean slope and curvature."""
        shared, own, count = self._shared, self._own, self._scales + len(self._shared)
        self._free = draws.mean(axis=0)
        draws[:, : self._scales] = self._free[: self._scales]
        self._set_precisions()
        place = np.r_[np.arange(count), own.ravel()]
        plain = Coordinates.plain(count, own.shape[1], place, self._free)
        density = Preconditioned(PosteriorData(self._priors, self._observations, plain))
        slope, still = np.zeros(len(place)), np.zeros(len(place))
        # Segments do not meet, so one gradient gives a column of every segment's block.
        moved = [*shared, *own.T]
        curvature = np.zeros((len(moved), len(place)))
        for free in draws:
            plain.centre[:] = free[place]
            slope[place] += (here := density(still)[1]) / len(draws)
            for row, at in zip(curvature, moved, strict=True):
                nudged = free.copy()
                nudged[at] += _NUDGE
                plain.centre[:] = nudged[place]
                row[place] += (here - density(still)[1]) / (_NUDGE * len(draws))
        by_shared, by_own = np.split(curvature, [len(shared)])
        across, within = (each[:, own].transpose(1, 2, 0) for each in (by_shared, by_own))
        self._adopt(self._covariance.corrected(by_shared[:, shared], across, within))
        move = self._covariance.times(slope[shared], slope[own])
        self._free[shared] += move[0]
        self._free[own] += move[1]

    def _improve(self, learns_scales: bool) -> None:
        shared, own, free = self._shared, self._own, self._free
        self._set_precisions()
        jacobian, scores = self._linearised()
        found = _Covariance.of(
            jacobian.mT @ jacobian, self._precision[shared], self._precision[own[0]]
        )
        # A fitted mean hides its leverage's share of a cell's noise, which this gives back.
        cells = scores.shape[1] // 3
        leverage = found.variances(jacobian[:, :cells])
        scores[:, cells : 2 * cells] += leverage / np.sqrt(2 * DF / (DF + 3))
        pull, slope = (scores[:, None] @ jacobian)[:, 0], (self._mean - free) * self._precision
        count = len(shared)
        move = found.times(
            pull[:, :count].sum(axis=0) + slope[shared], pull[:, count:] + slope[own]
        )
        longest = abs(move[0] * self._priors.unit[shared]).max()
        free[shared] += _DAMPING * move[0] / max(1, longest / _LONGEST_MOVE)
        longest = np.maximum(longest, abs(move[1]).max(axis=1, initial=0))[:, None]
        free[own] += _DAMPING * move[1] / np.maximum(1, longest / _LONGEST_MOVE)
        self._adopt(found)
        if learns_scales:
            scales, squares = slice(self._scales), self._by_scale(free**2 * self._precision)
            freedom = self._by_scale(self._credibility)
            bend = freedom + squares + self._precision[scales]
            free[scales] += ((squares - freedom + slope[scales]) / bend).clip(-0.5, 0.5)

    def _linearised(self) -> tuple[Array, Array]:
        """Return the cells' slopes in the effects, and their scores, in standard errors.

        Both run over each cell's mode, then its log scale, then its skew.
        """
        observed, structure = self._observed, self._observed.structure
        flat, nudged = constrain_draws(self._priors, self._free + np.array([[0], [_NUDGE]]))
        segments, stretch = np.arange(len(self._own)), (nudged - flat) / _NUDGE
        at = observed.at_places(split(self._parameters, flat[None]), segments)
        # Draw i has curve i nudged, and the last draw none.
        nudges = _NUDGE * np.eye(len(CURVES), len(CURVES) + 1)[..., None, None]
        at = {name: at[name] + nudge for name, nudge in zip(CURVES, nudges, strict=True)}
        found = observed.distributions(at, segments)
        parts = [_standardised(each, observed.change[kind]) for kind, each in found.items()]
        slopes, scores = (np.stack(each, axis=-2) for each in zip(*parts, strict=True))
        by_curve = dict(zip(CURVES, slopes, strict=True))
        blocks = [
            (sum(by_curve[curve] for curve in each.curves) * each.loading[:, None, None, None])[
                ..., None
            ]
            * design
            for each, design in zip(structure.effects, self._designs, strict=True)
        ]
        jacobian = np.concatenate(blocks, axis=-1).reshape(len(segments), scores[0].size, -1)
        jacobian *= stretch[np.c_[np.tile(self._shared, (len(segments), 1)), self._own]][:, None]
        return jacobian, scores.reshape(len(segments), -1)


def _bounded_inverse(curvature: Array, covariance: Array) -> Array:
    """Invert noisy curvatures, after raising any that falls far below a known covariance's."""
    root = np.linalg.cholesky((covariance + covariance.mT) / 2)
    sizes, axes = np.linalg.eigh(root.mT @ (curvature + curvature.mT) @ root / 2)
    axes = root @ axes
    return axes / sizes.clip(_LEAST_CURVATURE)[..., None, :] @ axes.mT


def _design(observed: Observed, effect: Effect) -> Array:
    """Return what each element of an effect adds to its curve at each place."""
    name = effect.curves[0]
    return observed.at({name: effect.basis.T.cumsum(axis=1)}, observed.origin, observed.age)[name].T


def _standardised(found: Increment, value: Array) -> tuple[Array, Array]:
    """Return slopes over ``(curve, segment, part, place)``, and scores without the first axis."""
    now = Increment(*(each[-1] for each in found))
    z = np.nan_to_num(now.standardised(value))
    pull, side = (DF + 1) * z / (DF + z * z), 1 + np.sign(z) * now.skew
    # Weighting the mode's information, as IRLS does, keeps an outlier from posing as evidence.
    kept = (DF + 1) / (DF + 3) * (DF + 1) / (DF + z * z) / (1 - now.skew**2)
    information = kept / now.scale**2, 2 * DF / (DF + 3), 2 / (1 - now.skew**2)
    roots = np.sqrt(np.stack(np.broadcast_arrays(*information), axis=-2))
    scores = np.stack([pull / (side * now.scale), pull * z - 1, pull * abs(z) / side], axis=-2)
    parts = np.stack(np.broadcast_arrays(found.mode, np.log(found.scale), found.skew), axis=-2)
    return (parts[:-1] - parts[-1]) * (roots * ~np.isnan(value)[:, None] / _NUDGE), scores / roots
