"""A portfolio collapsed to cells, with the likelihood that every estimator uses."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, sparse

from claimzoo.credibility import kernel
from claimzoo.credibility.rows import Rows
from claimzoo.credibility.tally import is_multiplicative
from claimzoo.numerics.arrays import Array, floats, integers, positions
from claimzoo.responses import Gamma, NegativeBinomial, Response
from claimzoo.responses.base import Observations
from claimzoo.tables.cells import cell_codes, first_rows


class Portfolio:
    """The observed rows as cells. Collapsing is exact for every family.

    Attributes
    ----------
    cell : ndarray
        Each row's cell.
    pattern, levels : ndarray
        Each cell's row of the design, and its ``(group, cell)`` levels.
    rows, weight, ratio, scatter : ndarray
        Each cell's number of rows, their exposure or weight, their weighted mean ratio (of
        logarithms, for a lognormal), and their weighted squares around it.
    whole : Tally
        All the rows as one set.
    blocks : list of slice
        Each group's place in the vector of coefficients, after the fixed ones.
    """

    def __init__(self, response: Response, rows: Rows, sizes: Sequence[int]) -> None:
        self.response, self.design = response, rows.design
        self.is_multiplicative = is_multiplicative(response)
        # The power of the spread to which every cell's variance is proportional, if there is one.
        self.spread_power = 0.0 if response.is_discrete else response.spread_power
        self.terms, self.sizes = rows.design.shape[1], np.array(sizes, dtype=np.int64)
        ends = self.terms + np.cumsum([0, *sizes])
        self.blocks, self.size = list(map(slice, ends[:-1], ends[1:])), int(ends[-1])

        tally, combination = rows.tally(response), cell_codes(rows.levels, len(rows))
        cell = cell_codes([rows.pattern, combination, tally.offset], len(rows))
        first = first_rows(cell)
        order = np.lexsort((combination[first], rows.pattern[first]))
        cell, first = np.argsort(order)[cell], first[order]
        self.pattern, self.levels = rows.pattern[first], rows.levels[:, first]
        self.cell, by_cell = cell, tally.merged(cell, len(first))
        self.rows, self.weight, self.ratio, self.scatter = by_cell[:4]
        self.whole = by_cell.whole()

        second = self.whole.logs if isinstance(response, Gamma) else self.scatter.sum()
        key, keys = pd.factorize(tally.key)
        if not isinstance(response, Gamma | NegativeBinomial):
            key, keys = key[:0], keys[:0]
        nothing = Observations(np.empty((0, 0)), np.empty(0), np.empty(0), np.empty(0))
        combinations = first_rows(combination)
        self.cells = kernel.Cells(
            response.cases(nothing)._replace(keys=floats(keys)),
            floats(np.bincount(key, tally.rows[: len(key)])),
            floats(rows.design.T),
            integers(np.searchsorted(self.pattern, np.arange(len(rows.design) + 1))),
            positions(combination[first]),
            positions((rows.levels[:, combinations] + ends[:-1, None]).ravel()),
            len(combinations),
            self.rows,
            floats(self.weight),
            floats(self.weight * self.ratio),
            floats(np.r_[self.whole.constant, second]),
        )
        effects = (self.levels + ends[:-1, None] - self.terms).ravel()
        cells = np.tile(np.arange(len(first)), len(sizes))
        shape = (self.size - self.terms, len(first))
        self.membership = sparse.csr_array((np.ones(len(cells)), (effects, cells)), shape)
        self.patterns = sparse.eye_array(len(rows.design), format="csr")[self.pattern]

    def log_likelihood(self, coef: Array, spread: float) -> tuple[float, Array, float]:
        """Return the log likelihood, and its derivatives in the coefficients and the spread."""
        return kernel.log_likelihood(self.cells, floats(coef), float(spread))

    def predictor(self, coef: Array) -> Array:
        """Return each cell's linear predictor."""
        fixed = self.design @ coef[: self.terms]
        return fixed[self.pattern] + self.membership.T @ coef[self.terms :]

    def information(self, coef: Array, spread: float, observed: bool = False) -> Array:
        """Return each cell's expected, or observed, information about its predictor."""
        if not self.response.is_discrete:
            expected = self.weight / spread**self.spread_power
            if observed and self.is_multiplicative:
                return expected * self.ratio * np.exp(-self.predictor(coef))
            return expected
        claims = self.weight * np.exp(self.predictor(coef))
        excess = spread / self.rows if self.response.spread_name else 0.0
        seen = self.weight * self.ratio if observed else claims
        return claims * (1 + excess * seen) / (1 + excess * claims) ** 2

    def fixed_information(self, information: Array) -> Array:
        """Return the fixed coefficients' information matrix, from that of each cell."""
        by_pattern = np.bincount(self.pattern, information, len(self.design))
        return (self.design.T * by_pattern) @ self.design

    def mix(self, group: int, weight: Array) -> Any:
        """Return each level's weighted average row of the whole design, as a sparse matrix."""
        block = self.blocks[group]
        shares = self.membership[block.start - self.terms : block.stop - self.terms] * weight
        shares = sparse.diags_array(1 / shares.sum(axis=1)) @ shares
        fixed = sparse.csr_array((shares @ self.patterns) @ self.design)
        return sparse.hstack([fixed, shares @ self.membership.T], format="csr")

    def by_effect(self, by_group: Array) -> Array:
        """Repeat a number for each group over its levels."""
        return np.repeat(by_group, self.sizes)

    def best_spread(self, coef: Array, spread: float, used_freedom: float) -> float:
        """Return the likeliest spread, allowing for the freedom that the effects have used."""
        if self.response.spread_name is None:
            return spread
        allowance = 0.5 * self.spread_power * min(used_freedom, self.rows.sum() - 1)

        def slope(log_spread: float) -> float:
            trial = np.exp(log_spread)
            return trial * self.log_likelihood(coef, trial)[2] + allowance

        # Below 1e-6 a dispersion is a Poisson's, and its slope is rounding error.
        least = np.log(1e-6) if self.response.is_discrete else np.log(spread) - 20
        low, high = max(np.log(spread) - 0.1, least), np.log(spread) + 0.1
        while slope(low) < 0:
            if low == least:
                return float(np.exp(least))
            low = max(low - 2, least)
        for _ in range(10):
            if slope(high) < 0:
                return float(np.exp(optimize.brentq(slope, low, high, xtol=1e-12)))
            high += 2
        return float(np.exp(high))
