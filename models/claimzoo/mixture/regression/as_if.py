"""Restate every claim as if it had come from the average row, for checks and pictures.

It is the actuary's indexing of old claims to today's money. A claim, its deductible and its limit
are divided by the row's scale. Where the weights vary too, each goes to the amount that the average
row exceeds as often. If the model is right, the result is a sample of one distribution.
"""

from dataclasses import replace

import numpy as np

from claimzoo.mixture.distribution.claims import Claims
from claimzoo.mixture.distribution.layout import Layout
from claimzoo.mixture.rows import ClaimSample
from claimzoo.numerics.arrays import Array

# An estimate of the distribution begins where this many claims could have been seen.
_LEAST_ENTERED = 30


def as_if_sample(sample: ClaimSample, values: Array) -> ClaimSample:
    """Return the restated claims, without those at point masses, which do not scale."""
    layout = sample.layout
    if layout.covariates is None:
        return sample
    claims = sample.claims
    claims = claims.take(claims.is_censored | ~np.isin(claims.amount, layout.masses))
    plain = replace(layout, covariates=None, masses=np.empty(0))
    effects = layout.covariates.effects(values[:, layout.coefficients].mean(axis=0, keepdims=True))
    amounts = np.array(claims[:3]) / effects.scale(claims.pattern)
    if effects.weight_coef.size and layout.components > 1:
        typical = values[[sample.scores(layout.to_theta(values))[0].argmax()]]
        own = np.arange(layout.components)
        rows = layout.severity(typical).at(claims.pattern).only(own)
        average = plain.severity(as_if_values(layout, typical))
        for stated, moved in zip(claims[:3], amounts, strict=True):
            chances, which = np.unique(rows.sf(stated)[0], return_inverse=True)
            placed = average.isf(np.clip(chances, 1e-300, 1 - 1e-15))[0, which]
            moved[:] = np.where(np.isfinite(stated), placed, stated)
    amount, threshold, limit = amounts
    lowest = np.sort(threshold)[min(_LEAST_ENTERED, len(threshold) // 4)]
    restated = Claims(amount, np.maximum(threshold, lowest), limit, np.zeros_like(claims.pattern))
    return sample.with_claims(restated.take(amount >= lowest), plain)


def as_if_values(layout: Layout, values: Array) -> Array:
    """Return the values that describe `as_if_sample`, which has no coefficients or masses."""
    if layout.covariates is None:
        return values
    weight = values[:, : layout.components]
    rest = values[:, layout.parts : layout.widths.stop], values[:, layout.coefficients.stop :]
    return np.hstack([weight / weight.sum(axis=1, keepdims=True), *rest])
