"""Reduce claims to the sufficient statistics that the kernel reads.

Equal amounts, limits and truncation points each count as one weighted term, and the many distinct
amounts of a large table are also condensed by `quadrature`, at several resolutions.
"""

from typing import Any

import numpy as np

from claimzoo.mixture.compiled.likelihood import Body, Edges, Statistics
from claimzoo.mixture.compiled.quadrature import condense
from claimzoo.mixture.compiled.regression import Amounts, Regression, Sparse
from claimzoo.mixture.distribution.claims import Claims
from claimzoo.mixture.distribution.families import BRIDGE_START, LONGEST_SCALE
from claimzoo.mixture.distribution.layout import Layout
from claimzoo.numerics.arrays import Array, floats, integers

# Bin widths, as fractions of the claims' robust sd. A component must span three bins.
_BINS = 2.0 ** np.arange(-9, -2)
_BINS_PER_WIDTH = 3
# A wide gamma still falls steeply on its right, on the logarithmic scale.
_WIDEST_GAMMA_BIN = 0.125


def sufficient_statistics(
    layout: Layout, claims: Claims, amounts: Array, counts: Array
) -> Statistics:
    """Return those of some claims, given their distinct uncensored amounts and counts."""
    at_mass = np.isin(amounts, layout.masses)
    in_tail = ~at_mass & (amounts > layout.threshold)
    in_body = ~at_mass & ~in_tail
    value, count = layout.standardise(amounts[in_body]), floats(counts[in_body])
    jacobian = counts[~at_mass].sum() * np.log(layout.unit)
    jacobian += 0.0 if layout.family == "normal" else (count * value).sum()
    mass_count = np.zeros(len(layout.masses))
    mass_count[np.searchsorted(layout.masses, amounts[at_mass])] = counts[at_mass]
    is_gamma = layout.family == "gamma"
    body = _body(value, count, layout.robust_sd, is_gamma)
    edges = _edges(layout, claims, counts[in_tail].sum())
    tail = floats((amounts[in_tail] - layout.threshold) / layout.unit), floats(counts[in_tail])
    constants = layout.standardise(np.array([layout.lowest])), np.array([-jacobian])
    return Statistics(int(is_gamma), layout.components, body, edges, mass_count, *tail, *constants)


def regression_data(layout: Layout, claims: Claims) -> Regression:
    """Return claims with covariates as their kernel reads them."""
    covariates = layout.covariates
    assert covariates is not None
    patterns, start, is_pareto = covariates.patterns, layout.widths.stop, layout.family == "pareto"
    at_mass = ~claims.is_censored & np.isin(claims.amount, layout.masses)
    exact, censored = claims.take(~claims.is_censored & ~at_mass), claims.take(claims.is_censored)
    # Without a truncation point, only the weights are left of the denominator.
    alike = np.unique(patterns.weight_row, return_index=True)[1][patterns.weight_row]
    entering = np.where(claims.threshold > -np.inf, claims.pattern, alike[claims.pattern])
    signs = np.repeat([1.0, -1.0], [len(censored.limit), len(entering)])
    edges = np.r_[censored.limit, claims.threshold], np.r_[censored.pattern, entering], signs
    places, terms = np.arange(start, layout.coefficients.stop), covariates.term_of_level
    none = np.zeros(covariates.slopes.stop, dtype=int)
    threshold = (layout.pareto_start if is_pareto else layout.threshold) / layout.unit
    marks = [layout.standardise(np.array([layout.lowest]))[0], layout.centre / layout.unit]
    marks += [BRIDGE_START * threshold, threshold, np.log(LONGEST_SCALE * (threshold or 1))]
    return Regression(
        ["lognormal", "gamma", "normal", "pareto"].index(layout.family),
        layout.components,
        layout.tail_shape_at - 1 if is_pareto or layout.has_tail else 0,
        start + int(covariates.contrasts.start),
        _amounts(layout, exact.amount, exact.pattern),
        _amounts(layout, *edges),
        _amounts(layout, claims.amount[at_mass], claims.pattern[at_mass]),
        _sparse(patterns.design),
        floats(patterns.offset),
        _sparse(covariates.root),
        integers(np.r_[places[covariates.slopes], places[covariates.levels]]),
        integers(np.r_[none, places[covariates.sds][terms]]),
        floats(np.r_[none, covariates.powers[terms]]),
        floats(patterns.weight_design / covariates.weight_sd),
        floats(covariates.basis),
        floats([*marks, -len(exact.amount) * np.log(layout.unit)]),
    )


def _amounts(layout: Layout, amount: Array, pattern: Array, signs: Any = None) -> Amounts:
    assert layout.covariates is not None
    amounts, code = np.unique(amount, return_inverse=True)
    cells, which = np.unique(pattern * len(amounts) + code, return_inverse=True)
    pattern, code = np.divmod(cells, max(len(amounts), 1))
    amount, claims = amounts[code], floats(np.bincount(which, signs, len(cells)))
    logs = np.zeros(len(amount)) if layout.family == "normal" else layout.standardise(amount)
    places = pattern, layout.covariates.patterns.weight_row[pattern]
    first_mass = np.searchsorted(layout.masses, amount)
    return Amounts(amount / layout.unit, logs, claims, *map(integers, (*places, first_mass)))


def _sparse(matrix: Any) -> Sparse:
    return Sparse(integers(matrix.indptr), integers(matrix.indices), floats(matrix.data))


def claim_by_claim(stats: Statistics) -> Statistics:
    """Return the same statistics, to be summed without any quadrature rule."""
    return stats._replace(body=stats.body._replace(resolves=stats.body.resolves[:1]))


def _body(value: Array, count: Array, sd: float, is_gamma: bool) -> Body:
    rules, resolves = [(value, count)], [-np.inf]
    for width in _BINS * (min(sd, _WIDEST_GAMMA_BIN / _BINS[-1]) if is_gamma else sd):
        # The bins nest, so each rule is built from the one before.
        coarser = condense(*rules[-1], width)
        if len(coarser[0]) < 0.8 * len(rules[-1][0]):
            rules.append(coarser)
            resolves.append(np.log(_BINS_PER_WIDTH * width))
    values, counts = (np.concatenate(each) for each in zip(*rules, strict=True))
    bounds = integers(np.cumsum([0, *(len(rule[0]) for rule in rules)]))
    return Body(values, np.exp(values) if is_gamma else values, counts, bounds, floats(resolves))


def _edges(layout: Layout, claims: Claims, in_tail: int) -> Edges:
    limits, censored = np.unique(claims.limit[claims.is_censored], return_counts=True)
    thresholds, truncated = np.unique(claims.threshold, return_counts=True)
    edge, count = np.r_[limits, thresholds], np.r_[censored, -truncated]
    first_mass = np.searchsorted(layout.masses, edge)
    if in_tail:
        edge, count = np.r_[edge, layout.threshold], np.r_[count, in_tail]
        first_mass = np.r_[first_mass, len(layout.masses)]
    capped = layout.standardise(np.minimum(edge, layout.threshold))
    excess = np.maximum(edge - layout.threshold, 0) / layout.unit
    return Edges(capped, excess, floats(count), integers(first_mass))
