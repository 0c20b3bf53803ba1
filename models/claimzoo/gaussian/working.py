"""The working model: the normal likelihood that has the data's curvature at one point.

Under it the posterior is normal for any scales, and costs one Cholesky factorisation with no pass
over the observations (Breslow and Clayton, 1993). Walks and tables fill the precision matrix, so it
is held dense. Only the levels of one large group, which share no observation, are eliminated first.
"""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg, sparse

from claimzoo.gaussian import products
from claimzoo.gaussian.model import LatentGaussian
from claimzoo.numerics.arrays import Array, floats, integers

# A dense matrix of this side holds 300 MB, and is inverted in a few seconds.
MOST_DENSE = 6_000


class WorkingModel:
    """The data's information about the coefficients, given that of each observation.

    Attributes
    ----------
    dense, between, diagonal
        Its blocks: among `few`, between `many` and `few`, and among `many`.
    """

    def __init__(self, model: LatentGaussian, information: Array) -> None:
        self.model, self.many, width = model, model.largest_group, model.width
        self.few = np.r_[: self.many.start, self.many.stop : model.size]
        if len(self.few) > MOST_DENSE:
            raise ValueError(
                f"Beside its largest group the model has {len(self.few):,} coefficients, and the "
                f"limit is {MOST_DENSE:,}. Use fewer or coarser terms; for groups alone, use NUTS."
            )
        first = model.entries.places[:, 0].astype(int)
        shift = (first >= self.many.stop) * (model.size - len(self.few))
        shift[(first >= self.many.start) & (first < self.many.stop)] = -1
        self._shift, table = integers(shift), np.zeros((model.size, len(self.few)))
        products.add_cross_products(*self._design, floats(information), table)
        half = table[self.few] if len(self.few) < model.size else table
        self.dense = half + half.T
        self.dense[:width, :width] = model.fixed_information(information)
        between = table[self.many]
        is_sparse = np.count_nonzero(between) < 0.03 * between.size
        self.between: Any = sparse.csr_array(between) if is_sparse else between.copy()
        self.diagonal = np.zeros(len(between))
        for places, values in self._of_many():
            self.diagonal += np.bincount(places, information * values**2, len(between))

    def variances(self, table: Array, own: Array) -> Array:
        """Return the variance of each observation's predictor, from `Conditional.covariance`."""
        model = self.model
        fixed = model.design @ table[: model.width, : model.width]
        found = np.einsum("ij,ij->i", fixed, model.design)[model.pattern]
        products.add_quadratic_forms(*self._design, floats(table), found)
        for places, values in self._of_many():
            found += own[self.many][places] * values**2
        return found

    def columns_of(self, block: slice) -> slice:
        """Return the place among `few` of a block of coefficients."""
        shift = (block.start >= self.many.stop) * len(self.diagonal)
        return slice(block.start - shift, block.stop - shift)

    @property
    def _design(self) -> tuple[products.Entries, Array, Array, Array]:
        model = self.model
        return model.entries, self._shift, floats(model.design), integers(model.pattern)

    def _of_many(self) -> list[tuple[Array, Array]]:
        places, values = self.model.entries
        return [(places[a] - self.many.start, values[a]) for a in np.flatnonzero(self._shift < 0)]


class Conditional:
    """The normal posterior given a prior `precision`, with the data counted `weight` times."""

    def __init__(self, working: WorkingModel, precision: Array, weight: float = 1.0) -> None:
        self.working, model = working, working.model
        schur, on_diagonal = weight * working.dense, precision.copy()
        # The ridge keeps terms that repeat one another apart under a nearly flat prior.
        schur[np.diag_indices_from(schur)] *= 1 + 1e-12
        for at, shape in model.shapes.items():
            block, own = model.blocks[at], working.columns_of(model.blocks[at])
            schur[own, own] += precision[block.start] * shape
            on_diagonal[block] = 0.0
        schur[np.diag_indices_from(schur)] += on_diagonal[working.few]
        self._diagonal = weight * working.diagonal + precision[working.many]
        self._offsetting = working.between * (weight / self._diagonal)[:, None]
        if len(self._diagonal):
            schur -= weight * working.between.T @ self._offsetting
        self._root = linalg.cholesky(schur.T, lower=True, overwrite_a=True, check_finite=False)

    @property
    def log_determinant(self) -> float:
        """That of the posterior's precision matrix."""
        return float(2 * np.log(self._root.diagonal()).sum() + np.log(self._diagonal).sum())

    def solve(self, score: Array) -> Array:
        """Return the covariance times a score, which is the Newton step."""
        few, many, step = self.working.few, self.working.many, np.empty(len(score))
        reduced = score[few] - score[many] @ self._offsetting
        step[few] = linalg.cho_solve((self._root, True), reduced, check_finite=False)
        step[many] = score[many] / self._diagonal - self._offsetting @ step[few]
        return step

    def errors(self, normals: Array) -> Array:
        """Turn ``(coefficient, draw)`` standard normals into distances from the mean."""
        few, many, drawn = self.working.few, self.working.many, np.empty(normals.shape)
        drawn[few] = linalg.solve_triangular(
            self._root, normals[few], "T", True, check_finite=False
        )
        own = normals[many] / np.sqrt(self._diagonal)[:, None]
        drawn[many] = own - self._offsetting @ drawn[few]
        return drawn

    @cached_property
    def covariance(self) -> tuple[Array, Array]:
        """The covariances of all the coefficients with `few`, and the variances of all."""
        few, many, size = self.working.few, self.working.many, self.working.model.size
        half = linalg.lapack.dpotri(self._root, lower=True)[0]
        own, dense = np.empty(size), half.T + half
        own[few] = dense[np.diag_indices_from(dense)] = half.diagonal()
        if len(few) == size:
            return dense, own
        table = np.empty((size, len(few)))
        table[few], table[many] = dense, -(self._offsetting @ dense)
        own[many] = 1 / self._diagonal - (self._offsetting * table[many]).sum(axis=1)
        return table, own
