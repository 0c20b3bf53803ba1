"""Find the risks whose premium a regression's data do not determine, and name them.

A premium is undetermined if some change of coefficients moves it, and moves no row that informs
the fit. Those changes are the null space of the informative rows' design.
"""

from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from claimzoo.gaussian.algebra import inverse_root
from claimzoo.numerics.arrays import Array

# A rate this many times below the same GLM's under the default priors is nearly zero.
FAR_BELOW = 100.0
_NAMED = 10
# A covariate with more values than this is named by its range.
_MOST_LEVELS = 1_000


class NullSpace:
    """The changes of coefficients that move none of a design matrix's `known` rows.

    Attributes
    ----------
    basis : ndarray
        A column for each such change.
    """

    def __init__(self, matrix: Array, known: Array) -> None:
        self.basis = np.empty((matrix.shape[1], 0))
        if not known.all():
            gram = matrix.T @ matrix
            # In orthonormal columns, neither units nor correlated terms can pass for freedom.
            self._squares, whitening = np.diag(gram), inverse_root(gram)
            rows = matrix[known] @ whitening
            shares, directions = np.linalg.eigh(rows.T @ rows)
            self.basis = whitening @ directions[:, shares < 1e-13]

    def moves(self, rows: Any) -> Array:
        """Return which combinations of coefficients, dense or sparse, are left undetermined."""
        if not self.basis.size:
            return np.zeros(rows.shape[0], dtype=bool)
        sizes = np.outer(rows**2 @ (1 / self._squares), self._squares @ self.basis**2)
        return ((rows @ self.basis) ** 2 > 1e-14 * sizes).any(axis=1)


def separated(matrix: Array, has_claims: Array) -> Array:
    """Return the rows whose maximum-likelihood rate is zero (Santos Silva and Tenreyro, 2010).

    They are those that some change of coefficients lowers, while it raises no row and moves
    none with a claim. A claim-free level is the simplest case.
    """
    from scipy.optimize import linprog

    free = NullSpace(matrix, has_claims)
    found, moved = np.zeros(len(matrix), dtype=bool), free.moves(matrix)
    while (open_rows := np.flatnonzero(moved & ~found)).size:
        moves = matrix[open_rows] @ free.basis
        moves /= np.abs(moves).max(axis=1, keepdims=True)
        limits = np.unique(moves.round(9), axis=0)
        best = linprog(limits.sum(axis=0), limits, np.full(len(limits), 1e-8), bounds=(-1, 1))
        if not best.success or not (lowered := moves @ best.x < -1e-5).any():
            break
        found[open_rows[lowered]] = True
    return found


def zero_rate_message(covariates: pd.DataFrame, chosen: Array) -> str:
    """Return what a point fit says of the rows that it prices at nearly nothing."""
    places = _places(covariates, chosen, "has no claims")
    return (
        f"{places}, so the premium there is nearly zero, which so little experience cannot show. "
        "Merge levels, simplify the term, make it a Credibility group, or use NUTS."
    )


def unidentified(matrix: Array, known: Array, covariates: pd.DataFrame, column: str) -> list[str]:
    """Return a message that names the rows about which the `known` ones say nothing."""
    unknown = NullSpace(matrix, known).moves(matrix)
    if not unknown.any():
        return []
    places = _places(covariates, unknown, f"has no {column!r}")
    return [f"{places}, so the data cannot tell its size there. Merge levels, or drop the term."]


def _places(covariates: pd.DataFrame, chosen: Array, lack: str) -> str:
    """Say what some rows lack, by the levels or pairs that hold no others, and else by range."""
    frame, left, places = covariates.reset_index(drop=True), chosen.copy(), []
    sizes = frame.nunique().sort_values(kind="stable")
    few = list(sizes.index[sizes <= min(_MOST_LEVELS, max(len(frame) / 2, 50))])
    pairs = combinations([name for name in frame if name in few], 2)
    for names in (*combinations(few, 1), *pairs):
        if not left.any():
            break
        keys = [frame[name] for name in names]
        whole = pd.Series(chosen).groupby(keys, observed=True).transform("all").to_numpy() & left
        levels = frame.loc[whole, list(names)].drop_duplicates().sort_values(list(names))
        # Many single values of a number are a range.
        if whole.any() and (len(levels) <= _NAMED or levels.select_dtypes("number").empty):
            labels = [":".join(map(str, each)) for each in levels.itertuples(index=False)]
            more = f" and {len(labels) - _NAMED:,} more" * (len(labels) > _NAMED)
            places.append(f"{':'.join(names)} {lack} at {', '.join(labels[:_NAMED])}{more}")
            left &= ~whole
    if left.any():
        ranges = [
            f"{name} from {values[left].min():g} to {values[left].max():g}"
            if values.dtype.kind in "iuf"
            else f"{name} {', '.join(map(str, values[left].unique()[:_NAMED]))}"
            for name, values in frame.items()
            if values[left].nunique() < sizes[name]
        ]
        table, rows = "the table" if places else "The table", " and ".join(ranges)
        places.append(f"{table} {lack} in the rows with {rows or 'rare covariates'}")
    return " and ".join(places)
