"""Check a stated dependence, and draw years from its copula.

The Gaussian and t copulas are the ranks of correlated normals, the t with one scale for the whole
year. The Gumbel and Clayton are the ranks of independent exponentials over one shared factor
(Marshall and Olkin, 1988). Scrambled Sobol points cover the cube more evenly than random ones.
"""

import warnings
from typing import Any

import numpy as np
import pandas as pd
from scipy import special
from scipy.stats import qmc

from claimzoo.errors import require_choice
from claimzoo.evaluation.aggregation.claims.policies import real
from claimzoo.numerics.arrays import Array

COPULAS = ("gaussian", "t", "gumbel", "clayton")
_ROUNDING = 1e-8
# The t's scale is interpolated between these normal scores, which is quicker than inverting each.
_SCORES = np.linspace(-7, 7, 2_000)


def read_correlation(correlation: Any, names: list[str]) -> Array:
    """Return a number, or a matrix with or without labels, as a checked correlation matrix."""
    size = len(names)
    if isinstance(correlation, pd.DataFrame):
        correlation = correlation.rename(index=str, columns=str)
        for axis in correlation.axes:
            if not axis.is_unique or not set(names) <= set(axis):
                raise ValueError(
                    f"correlation must have each of the lines {names} once among its rows and "
                    f"columns, and has {list(axis)}."
                )
        correlation = correlation.loc[names, names]
    try:
        matrix = np.array(correlation, dtype=float)
    except (TypeError, ValueError):
        raise TypeError("correlation must be a number, or a square matrix of numbers.") from None
    if not (np.abs(matrix) <= 1 + _ROUNDING).all():
        wrong = matrix[~(np.abs(matrix) <= 1 + _ROUNDING)][0]
        raise ValueError(f"A correlation lies from -1 to 1, such as 0.25, and cannot be {wrong:g}.")
    if matrix.ndim == 0:
        matrix = np.where(np.eye(size), 1.0, matrix)
    if matrix.shape != (size, size):
        raise ValueError(f"correlation has shape {matrix.shape}, and there are {size} lines.")
    if (np.abs(np.diag(matrix) - 1) > _ROUNDING).any():
        raise ValueError("correlation must have ones on its diagonal.")
    for i, j in np.argwhere(np.abs(matrix - matrix.T) > _ROUNDING)[:1]:
        raise ValueError(
            f"correlation is not symmetric: it has both {matrix[i, j]:g} and {matrix[j, i]:g} "
            f"for {names[i]!r} and {names[j]!r}."
        )
    if (least := np.linalg.eigvalsh(matrix)[0]) < -_ROUNDING:
        raise ValueError(
            "No lines can have all these correlations at once: the matrix is not positive "
            f"semidefinite, and its least eigenvalue is {least:.3g}. Multiplying every correlation "
            f"between lines by {np.floor(1000 / (1 - least)) / 1000:g} would mend it."
        )
    return matrix


def scores(
    copula: str, matrix: Array, df: float | None, years: int, rng: np.random.Generator
) -> Array:
    """Return ``(line, year)`` numbers whose ranks follow the copula."""
    require_choice("copula", copula, COPULAS)
    if df is not None and copula != "t":
        raise ValueError("df= belongs to copula='t'.")
    if not 1 <= (df := real("df", 4 if df is None else df)) < np.inf:
        raise ValueError(f"df must be a finite number of 1 or more, not {df:g}.")
    with warnings.catch_warnings():
        # Any number of points is unbiased; a power of two is only a little more even.
        warnings.filterwarnings("ignore", "The balance properties")
        points = qmc.Sobol(len(matrix) + 2, bits=52, rng=rng).random(years).T.clip(1e-16)
    own, (first, second) = points[:-2], points[-2:]
    if copula in ("gaussian", "t"):
        roots, axes = np.linalg.eigh(matrix)
        normals = (axes * np.sqrt(np.maximum(roots, 0)))[:, ::-1] @ special.ndtri(own)
        if copula == "gaussian":
            return normals
        scale = np.log(special.gammaincinv(df / 2, special.ndtr(_SCORES))) / 2
        return normals / np.exp(np.interp(special.ndtri(first), _SCORES, scale))
    pairs = matrix[np.triu_indices(len(matrix), 1)]
    if pairs.size and (np.ptp(pairs) > _ROUNDING or pairs[0] < 0):
        raise ValueError(
            f"The {copula} copula takes one correlation of 0 or more for all pairs of lines. For "
            "a matrix, use copula='t'."
        )
    # The same Kendall's tau as the Gaussian copula with this correlation.
    tau = np.clip(2 / np.pi * np.arcsin(min(pairs.max(initial=0), 1)), 1e-9, 1 - 1e-9)
    if copula == "clayton":
        shape = (1 - tau) / (2 * tau)
        log_factor = np.log(rng.gamma(shape + 1, size=years)) + np.log(first) / shape
    else:  # Kanter's formula for a positive stable variable
        alpha, angle = 1 - tau, np.pi * first
        log_factor = np.log(np.sin(alpha * angle)) - np.log(np.sin(angle)) / alpha
        log_factor += tau / alpha * np.log(np.sin(tau * angle) / -np.log(second))
    return log_factor - np.log(-np.log(own))
