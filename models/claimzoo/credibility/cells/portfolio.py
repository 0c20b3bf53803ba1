"""A portfolio collapsed to cells, with the likelihood that every estimator uses."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, override

import numpy as np
import pandas as pd
from scipy import optimize, sparse, special

from claimzoo.credibility.cells.statistics import SufficientStatistics, is_multiplicative
from claimzoo.credibility.compiled import likelihood
from claimzoo.credibility.compiled.combinations import combine
from claimzoo.gaussian.model import LatentGaussian
from claimzoo.gaussian.products import Entries
from claimzoo.numerics.arrays import Array, floats, integers, positions
from claimzoo.responses import Gamma, NegativeBinomial, Response, Tweedie
from claimzoo.responses.base import Observations, make_cases
from claimzoo.responses.reader import Rows
from claimzoo.responses.tweedie_series import interpolation
from claimzoo.tables.cells import cell_codes, first_rows


class Portfolio(LatentGaussian):
    """The observed rows as cells. Collapsing is exact for every family.

    Attributes
    ----------
    cell : ndarray
        Each row's cell.
    risks : Rows
        The cells as rows of unit volume.
    rows, weight, ratio, scatter : ndarray
        Each cell's `SufficientStatistics` of those names.
    whole : SufficientStatistics
        All the rows as one set.
    is_group : ndarray
        Which random terms are independent effects that nothing multiplies.
    """

    def __init__(
        self, response: Response, rows: Rows, sums: SufficientStatistics, contrasts: Sequence[Any]
    ) -> None:
        self.response, self.is_multiplicative = response, is_multiplicative(response)
        # Every cell's variance is proportional to this power of the dispersion, if to any.
        self.dispersion_power = 0.0 if response.is_discrete else response.dispersion_power
        combination = cell_codes(rows.effect_keys, len(rows))
        cell = cell_codes([rows.pattern, combination, sums.offset], len(rows))
        first = first_rows(cell)
        order = np.lexsort((combination[first], rows.pattern[first]))
        self.cell, first = np.argsort(order)[cell], first[order]
        by_cell, ones = sums.merged(self.cell, len(first)), np.ones(len(first))
        self.rows, self.weight, self.ratio, self.scatter = by_cell[:4]
        self.whole = by_cell.whole()
        terms = rows.levels.take(first, 1), rows.multipliers.take(first, 1), rows.terms
        self.risks = risks = Rows(rows.design, rows.pattern[first], *terms, ones, 0 * ones, ones)

        starts = rows.design.shape[1] + np.cumsum([0, *(each.shape[0] for each in contrasts)])
        places = positions(risks.levels) + positions(starts[rows.terms, None])
        super().__init__(
            rows.design, risks.pattern, Entries(places, floats(risks.multipliers)), contrasts
        )
        is_plain = (risks.multipliers == 1).all(axis=1)
        self.is_group = self.is_independent & (np.bincount(rows.terms, ~is_plain) == 0)
        self._combination, (key, keys) = combination[first], pd.factorize(sums.key)
        if not isinstance(response, Gamma | NegativeBinomial | Tweedie):
            key, keys = key[:0], keys[:0]
        self._keys, self._key_rows = floats(keys), floats(np.bincount(key, sums.rows[: len(key)]))
        if isinstance(response, Tweedie):
            nodes, shares = interpolation(np.log(keys[keys > 0]), response.power)
            self._keys, self._key_rows = floats(nodes), floats(self._key_rows[keys > 0] @ shares)

    @cached_property
    def cells(self) -> likelihood.Cells:
        """The cells as the compiled likelihood takes them."""
        second = self.whole.logs if isinstance(self.response, Gamma) else self.scatter.sum()
        nothing = Observations(np.empty((0, 0)), np.empty(0), np.empty(0), np.empty(0))
        total = floats(self.weight * self.ratio)
        linear = total if self.response.is_discrete else self.weight
        if isinstance(self.response, Tweedie):
            keyed = make_cases(likelihood.TWEEDIE, nothing, nothing.value, nothing.value)
            second = self.response.power
        else:
            keyed = self.response.cases(nothing)
        return likelihood.Cells(
            keyed._replace(keys=self._keys),
            self._key_rows,
            floats(self.design.T),
            integers(np.searchsorted(self.pattern, np.arange(len(self.design) + 1))),
            combinations := combine(self.entries, self.risks.terms, self._combination),
            self.rows,
            floats(self.weight),
            total,
            floats(np.bincount(self.pattern, linear, len(self.design))),
            floats(np.bincount(combinations.of_cell, np.repeat(linear, combinations.parts))),
            floats(np.r_[self.whole.constant, second]),
        )

    @override
    def log_likelihood(self, coef: Array, dispersion: float) -> tuple[float, Array, float]:
        return likelihood.log_likelihood(self.cells, floats(coef), float(dispersion))

    @override
    def information(self, coef: Array, dispersion: float, observed: bool = False) -> Array:
        if isinstance(self.response, Tweedie):
            power, mean = self.response.power, np.exp(self.predictor(coef))
            expected = self.weight / dispersion * mean ** (2 - power)
            if observed:
                return expected * (2 - power + (power - 1) * self.ratio / mean.clip(1e-300))
            return expected
        if not self.response.is_discrete:
            expected = self.weight / dispersion**self.dispersion_power
            if observed and self.is_multiplicative:
                return expected * self.ratio * np.exp(-self.predictor(coef))
            return expected
        claims = self.weight * np.exp(self.predictor(coef))
        excess = dispersion / self.rows if self.response.dispersion_name else 0.0
        seen = self.weight * self.ratio if observed else claims
        return claims * (1 + excess * seen) / (1 + excess * claims) ** 2

    @override
    def derivatives(
        self, predictor: Array, dispersion: float, variance: Array, at: Array | slice = slice(None)
    ) -> tuple[Array, Array, Array]:
        weight, ratio = self.weight[at] / dispersion**self.dispersion_power, self.ratio[at]
        if isinstance(self.response, NegativeBinomial):
            return _overdispersed(predictor, variance, weight, ratio, dispersion / self.rows[at])
        if not self.is_multiplicative:
            residual = ratio - predictor
            return -0.5 * weight * (residual**2 + variance), weight * residual, weight
        if self.response.is_discrete:
            claims, expected = weight * ratio, weight * np.exp(predictor + variance / 2)
            return claims * predictor - expected, claims - expected, expected
        if isinstance(self.response, Tweedie):
            up, down = 2 - self.response.power, self.response.power - 1
            expected = weight * np.exp(up * predictor + up**2 * variance / 2)
            seen = weight * ratio * np.exp(down**2 * variance / 2 - down * predictor)
            return -expected / up - seen / down, seen - expected, up * expected + down * seen
        relative = weight * ratio * np.exp(variance / 2 - predictor)
        return -relative - weight * predictor, relative - weight, relative

    def mix(self, group: int, weight: Array) -> Any:
        """Return each level's weighted average row of the whole design, as a sparse matrix."""
        shares = self.effect_design[self.effects_of(group)] * weight
        shares = sparse.diags_array(1 / shares.sum(axis=1)) @ shares
        fixed = sparse.csr_array((shares @ self.patterns) @ self.design)
        return sparse.hstack([fixed, shares @ self.effect_design.T], format="csr")

    def best_dispersion(self, coef: Array, dispersion: float, used_freedom: float) -> float:
        """Return the likeliest dispersion, allowing for the freedom that the effects have used."""
        if self.response.dispersion_name is None:
            return dispersion
        # Only a Tweedie's rows with a loss bound its dispersion from above.
        rows = self._key_rows if isinstance(self.response, Tweedie) else self.rows
        allowance = 0.5 * self.dispersion_power * min(used_freedom, rows.sum() - 1)

        def slope(log_dispersion: float) -> float:
            trial = np.exp(log_dispersion)
            return trial * self.log_likelihood(coef, trial)[2] + allowance

        # Below 1e-6 a dispersion is a Poisson's, and its slope is rounding error.
        least = np.log(1e-6) if self.response.is_discrete else np.log(dispersion) - 20
        low, high = max(np.log(dispersion) - 0.1, least), np.log(dispersion) + 0.1
        while slope(low) < 0:
            if low == least:
                return float(np.exp(least))
            low = max(low - 2, least)
        for _ in range(10):
            if slope(high) < 0:
                return float(np.exp(optimize.brentq(slope, low, high, xtol=1e-12)))
            high += 2
        return float(np.exp(high))


def _overdispersed(
    predictor: Array, variance: Array, exposure: Array, ratio: Array, excess: Array
) -> tuple[Array, Array, Array]:
    """Return a negative binomial's `derivatives`, by Gauss-Hermite quadrature."""
    nodes, weights = special.roots_hermitenorm(3 if variance.max(initial=0) < 1 else 7)
    claims, sd, found = exposure * ratio, np.sqrt(variance), np.zeros((3, len(predictor)))
    for node, share in zip(nodes, weights / weights.sum(), strict=True):
        mean = exposure * np.exp(linear := predictor + node * sd)
        shrink = 1 / (1 + excess * mean)
        found[0] += share * (claims * linear - (claims + 1 / excess) * np.log1p(excess * mean))
        found[1] += share * (claims - mean) * shrink
        found[2] += share * mean * (1 + excess * claims) * shrink**2
    return found[0], found[1], found[2]
