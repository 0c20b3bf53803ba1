"""A latent Gaussian model: any likelihood of a linear predictor, whose effects are normal.

GLMMs, smoothers and state space models are all of this kind (Rue, Martino and Chopin, 2009). The
predictor is a few fixed coefficients times a dense design, plus many effects times a sparse one.
The prior says that some *contrasts* of the effects are independent normals: a group's effects
themselves, say, or the steps of a walk. Every prior precision matrix can be written in that way.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from claimzoo.gaussian.products import Entries
from claimzoo.numerics.arrays import Array

_MANY_LEVELS = 300


class LatentGaussian(ABC):
    """The design and the shape of the prior. A subclass supplies the likelihood.

    The coefficients are one vector: the `width` fixed ones, then the effects in `blocks` that
    each have one variance. A prior's ``precision`` is a vector of the same length, for the fixed
    coefficients and then for the contrasts.

    Parameters
    ----------
    design, pattern : ndarray
        The distinct rows of the dense design, and which of them each observation has.
    entries : Entries
        The sparse design. Each entry lies in one block, and a block's first is at its position.
    contrasts : sequence of sparse array
        For each block, the square matrix that turns its effects into its contrasts.
    """

    def __init__(
        self, design: Array, pattern: Array, entries: Entries, contrasts: Sequence[Any]
    ) -> None:
        self.design, self.pattern, self.entries = design, pattern, entries
        self.width, self.sizes = design.shape[1], np.array([c.shape[0] for c in contrasts], int)
        ends = self.width + np.cumsum([0, *self.sizes])
        self.blocks, self.size = list(map(slice, ends[:-1], ends[1:])), int(ends[-1])
        self.contrasts = sparse.block_diag([sparse.csr_array((0, 0)), *contrasts], "csr")
        self.is_independent = np.array([is_identity(each) for each in contrasts], dtype=bool)
        self._contrasts = list(contrasts)

    @abstractmethod
    def log_likelihood(self, coef: Array, dispersion: float) -> tuple[float, Array, float]:
        """Return the log likelihood, and its derivatives in the coefficients and the dispersion."""

    @abstractmethod
    def information(self, coef: Array, dispersion: float, observed: bool = False) -> Array:
        """Return each observation's expected, or observed, information about its predictor."""

    @abstractmethod
    def derivatives(
        self, predictor: Array, dispersion: float, variance: Array, at: Array | slice = slice(None)
    ) -> tuple[Array, Array, Array]:
        """Return the log likelihood, score and observed information of the observations `at`.

        Each is an average over a normal predictor with this variance. The log likelihood may leave
        out what the predictor does not touch.
        """

    @cached_property
    def effect_design(self) -> Any:
        """The sparse design by ``(effect, observation)``."""
        return self._by_row.T.tocsr()[self.width :]

    @cached_property
    def patterns(self) -> Any:
        """The sparse matrix that picks each observation's row of the dense design."""
        return sparse.eye_array(len(self.design), format="csr")[self.pattern]

    @cached_property
    def shapes(self) -> dict[int, Array]:
        """The dense prior precision of each block of linked effects, at a scale of one."""
        linked = np.flatnonzero(~self.is_independent).tolist()
        return {at: self.dense_contrasts(at).T @ self.dense_contrasts(at) for at in linked}

    @property
    def largest_group(self) -> slice:
        """The block with the most independent effects, if it has many; or else an empty one."""
        sizes = np.r_[_MANY_LEVELS, self.sizes * (self.is_independent & self._has_one_entry)]
        return [slice(self.size, self.size), *self.blocks][np.argmax(sizes)]

    @property
    def largest_multipliers(self) -> Array:
        """For each effect, the largest multiplier in its block's first entry."""
        first = self.entries.values[: len(self.sizes)]
        return self.by_effect(np.array([np.abs(each).max() for each in first]))

    def dense_contrasts(self, block: int) -> Array:
        """Return one block's contrasts as a dense matrix."""
        return self._contrasts[block].toarray()

    def predictor(self, coef: Array) -> Array:
        """Return each observation's linear predictor."""
        return (self.design @ coef[: self.width])[self.pattern] + self._by_row @ coef

    def score(self, slopes: Array) -> Array:
        """Turn derivatives in the observations' predictors into those in the coefficients."""
        score = slopes @ self._by_row
        score[: self.width] = np.bincount(self.pattern, slopes, len(self.design)) @ self.design
        return score

    def row(self, observation: int) -> Array:
        """Return an observation's row of the whole design."""
        places, values = (each[:, observation] for each in self.entries)
        row = np.bincount(places, values, self.size).astype(float)
        row[: self.width] = self.design[self.pattern[observation]]
        return row

    @cached_property
    def _by_row(self) -> Any:
        (places, values), rows = self.entries, len(self.pattern)
        kind = np.int32 if places.size < 2**31 else np.int64
        starts = len(places) * np.arange(rows + 1, dtype=kind)
        held = values.T.flatten(), places.T.astype(kind, order="C").ravel(), starts
        return sparse.csr_array(held, (rows, self.size))

    @property
    def _has_one_entry(self) -> Array:
        first = self.entries.places[:, 0]
        return np.array(
            [((first >= b.start) & (first < b.stop)).sum() == 1 for b in self.blocks], bool
        )

    def fixed_information(self, information: Array) -> Array:
        """Return the fixed coefficients' information matrix, from that of each observation."""
        by_pattern = np.bincount(self.pattern, information, len(self.design))
        return (self.design.T * by_pattern) @ self.design

    def by_effect(self, by_block: Array) -> Array:
        """Repeat a number for each block over its effects."""
        return np.repeat(by_block, self.sizes)

    def effects_of(self, block: int) -> slice:
        """Return a block's place among the effects alone."""
        return slice(self.blocks[block].start - self.width, self.blocks[block].stop - self.width)

    def prior_matrix(self, precision: Array) -> Any:
        """Return the effects' prior precision matrix."""
        if self.is_independent.all():
            return sparse.diags_array(precision[self.width :], format="csr")
        return (self.contrasts.T * precision[self.width :]) @ self.contrasts

    def prior_pull(self, away: Array, precision: Array) -> Array:
        """Return the whole prior precision matrix times a distance from the prior's mean."""
        if self.is_independent.all():
            return precision * away
        pull = precision * np.r_[away[: self.width], self.contrasts @ away[self.width :]]
        pull[self.width :] = pull[self.width :] @ self.contrasts
        return pull


def is_identity(matrix: Any) -> bool:
    """Return whether a sparse square matrix is the identity."""
    return bool(matrix.nnz == matrix.shape[0] and (matrix.diagonal() == 1).all())
