"""A latent Gaussian model: any likelihood of a linear predictor, whose effects are normal.

GLMMs, smoothers and state space models are all of this kind (Rue, Martino and Chopin, 2009). The
predictor is a few fixed coefficients times a dense design, plus many effects times a sparse one.
The prior says that some *contrasts* of the effects are independent normals: a group's effects
themselves, say, or the steps of a walk. Every prior precision matrix can be written in that way.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from claimzoo.numerics.arrays import Array


class LatentGaussian(ABC):
    """The design and the shape of the prior. A subclass supplies the likelihood.

    The coefficients are one vector: the `width` fixed ones, then the effects in `blocks` that
    each have one variance. A prior's ``precision`` is a vector of the same length, for the fixed
    coefficients and then for the contrasts.

    Parameters
    ----------
    design, pattern : ndarray
        The distinct rows of the dense design, and which of them each observation has.
    effect_design : sparse array
        By ``(effect, observation)``.
    contrasts : sequence of sparse array
        For each block, the square matrix that turns its effects into its contrasts.
    """

    def __init__(
        self, design: Array, pattern: Array, effect_design: Any, contrasts: Sequence[Any]
    ) -> None:
        self.design, self.pattern, self.effect_design = design, pattern, effect_design
        self.width, self.sizes = design.shape[1], np.array([c.shape[0] for c in contrasts], int)
        ends = self.width + np.cumsum([0, *self.sizes])
        self.blocks, self.size = list(map(slice, ends[:-1], ends[1:])), int(ends[-1])
        self.contrasts = sparse.block_diag([sparse.csr_array((0, 0)), *contrasts], "csr")
        self.is_independent = np.array([is_identity(each) for each in contrasts], dtype=bool)
        self.patterns = sparse.eye_array(len(design), format="csr")[pattern]

    @abstractmethod
    def log_likelihood(self, coef: Array, dispersion: float) -> tuple[float, Array, float]:
        """Return the log likelihood, and its derivatives in the coefficients and the dispersion."""

    @abstractmethod
    def information(self, coef: Array, dispersion: float, observed: bool = False) -> Array:
        """Return each observation's expected, or observed, information about its predictor."""

    def predictor(self, coef: Array) -> Array:
        """Return each observation's linear predictor."""
        fixed = self.design @ coef[: self.width]
        return fixed[self.pattern] + self.effect_design.T @ coef[self.width :]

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
