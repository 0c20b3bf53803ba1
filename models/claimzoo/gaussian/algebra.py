"""Linear algebra for information matrices, whose rows may be in very different units.

A slope per dollar and a slope per year can differ by more digits than a number holds. Dividing
each row and column by the root of its diagonal removes the units, and is nearly the best scaling
there is (van der Sluis, 1969).
"""

from typing import Any

import numpy as np
from scipy.sparse.linalg import splu

from claimzoo.numerics.arrays import Array


def solve_balanced(information: Array, score: Array) -> Array:
    """Solve in each coefficient's own units, with a ridge for those the rows say nothing about."""
    balanced, scale = _balanced(information)
    step = np.linalg.solve(balanced, score / scale) / scale
    return np.where(np.isfinite(step), step, 0.0)


def standard_errors(information: Array) -> Array:
    """Return the square roots of the diagonal of the inverse."""
    balanced, scale = _balanced(information)
    return np.sqrt(np.diag(np.linalg.inv(balanced))) / scale


def inverse_root(information: Array) -> Array:
    """Return a matrix whose product with its transpose is the inverse."""
    scale = np.sqrt(np.abs(np.diag(information)))
    sizes, axes = np.linalg.eigh(information / scale / scale[:, None])
    return axes / np.sqrt(np.maximum(sizes, 1e-15)) / scale[:, None]


def _balanced(information: Array) -> tuple[Array, Array]:
    scale = np.sqrt(information.diagonal())
    scale[~(scale > 0)] = 1.0
    return information / scale / scale[:, None] + 1e-12 * np.eye(len(scale)), scale


class SparseFactor:
    """The factorisation of a sparse precision matrix.

    The coefficients of the highest `priority` are eliminated first. With the levels of the
    largest group first, the factor is nearly as sparse as the matrix.
    """

    def __init__(self, matrix: Any, priority: Array) -> None:
        self._order = np.argsort(-priority, kind="stable")
        ordered, options = matrix[self._order][:, self._order].tocsc(), {"SymmetricMode": True}
        self._factors = splu(ordered, "NATURAL", 0.0, options=options) if len(priority) else None

    @property
    def log_determinant(self) -> float:
        """The logarithm of the matrix's determinant."""
        return float(np.log(self._factors.U.diagonal()).sum()) if self._factors else 0.0

    def solve(self, right: Array) -> Array:
        """Return the matrix's inverse times a vector or matrix."""
        solution = np.empty_like(right)
        if self._factors:
            solution[self._order] = self._factors.solve(right[self._order])
        return solution
