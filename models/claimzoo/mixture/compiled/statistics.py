"""Reduce claims to the sufficient statistics that the kernel reads.

Equal amounts, limits and truncation points each count as one weighted term, and the many distinct
amounts of a large table are also condensed by `quadrature`, at several resolutions.
"""

import numpy as np

from claimzoo.mixture.compiled.likelihood import Body, Edges, Statistics
from claimzoo.mixture.compiled.quadrature import condense
from claimzoo.mixture.distribution.claims import Claims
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
