"""Choose the one value for each row of a tariff, so that the rows multiply to the premiums.

A premium is a mean over draws of a product, which is not the product of the means: a thin base
level makes the base and all its relativities uncertain in opposite directions, and each mean
then carries a loading for that. So the tariff is fitted to the model's own premiums by the
method of marginal totals (Bailey, 1963), which is a Poisson GLM. Over the training rows it then
gives the same total as `predict`, in every level of every factor and group.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from claimzoo.credibility.cells.portfolio import Portfolio
from claimzoo.credibility.cells.statistics import SufficientStatistics
from claimzoo.credibility.rating import premiums
from claimzoo.credibility.rating.rater import Rater
from claimzoo.gaussian.laplace import posterior_mode
from claimzoo.numerics.arrays import Array, chunks
from claimzoo.responses import LogNormal, Poisson
from claimzoo.responses.reader import Rows
from claimzoo.tables.cells import cell_codes, first_rows

# Rows that repeat one another, as a group does the intercept, share a change by their variances.
_RIDGE = 1e-6


class Values(NamedTuple):
    """A tariff on the link's scale: its base, and each part's slopes and then its effects."""

    base: float
    parts: list[Array]


def balanced(parts: Sequence[tuple[Rater, Rows]], volume: Array) -> Values:
    """Return the tariff for some rows with their volumes. New levels follow each group's own."""
    starts = [_start(rater, rows) for rater, rows in parts]
    cuts = [len(rater.design.slopes) for rater, _ in parts]
    slopes = [mean[:cut] for (mean, _), cut in zip(starts, cuts, strict=True)]
    base = sum(float(np.mean(rater.base)) for rater, _ in parts)
    if parts[0][0].response.link_name == "identity":
        return Values(base, [mean for mean, _ in starts])

    has_level = any(r.design.intercept or isinstance(r.response, LogNormal) for r, _ in parts)
    has_level |= any(rater.problem.excess is not None for rater, _ in parts)
    cells, origin = _cells(parts, volume, has_level)

    def joined(level: float, by_part: Sequence[Array]) -> Array:
        halves = [np.split(each, [cut]) for each, cut in zip(by_part, cuts, strict=True)]
        return np.concatenate([[level], *(h[0] for h in halves), *(h[1] for h in halves)])

    coef = joined(base + origin @ np.concatenate(slopes), [mean for mean, _ in starts])
    variances = joined(1.0 if has_level else 1e-30, [variance for _, variance in starts])

    def excess() -> Array:
        return np.exp(cells.predictor(coef)) - cells.ratio

    if (np.abs(excess()) > 1e-9 * cells.ratio).any():
        coef[0] -= np.log1p(excess() @ cells.weight / (cells.ratio @ cells.weight)) * has_level
        coef = posterior_mode(cells, coef, 1.0, coef, _RIDGE / variances, tolerance=1e-10)
        coef[0] -= np.log1p(excess() @ cells.weight / (cells.ratio @ cells.weight))
    slopes = np.split(coef[1 : cells.width], np.cumsum(cuts)[:-1])
    sizes = [len(mean) - cut for (mean, _), cut in zip(starts, cuts, strict=True)]
    effects = np.split(coef[cells.width :], np.cumsum(sizes)[:-1])
    base = coef[0] - origin @ coef[1 : cells.width]
    return Values(base, [np.r_[each] for each in zip(slopes, effects, strict=True)])


def _start(rater: Rater, rows: Rows) -> tuple[Array, Array]:
    """Return each coefficient's own estimate, and its variance or a stand-in for that."""
    slopes = rater.fixed[:, rater.design.intercept :]
    means, variances = [slopes.mean(axis=0)], [slopes.var(axis=0)]
    if rater.draws == 1:
        variances = [rater.problem.prior_sd[rater.design.intercept :] ** 2]
    for group, (draws, size) in enumerate(zip(rater.effects, rater.sizes(rows), strict=True)):
        unseen, is_group = size - draws.shape[1], rater.problem.portfolio.is_group[group]
        is_log = is_group and not rater.problem.is_linear
        pieces = [draws[:, some] for some in chunks(draws.shape[1], rater.draws)]
        variance = np.concatenate([each.var(axis=0) for each in pieces])
        variance = np.r_[variance, np.full(unseen, np.mean(rater.sds[group] ** 2))]
        pieces += [rater.mean_effect(group) * is_group] * bool(unseen)
        each = [np.log(np.exp(p).mean(axis=0)) if is_log else p.mean(axis=0) for p in pieces]
        means.append(np.pad(mean := np.concatenate(each), (0, size - len(mean)), "edge"))
        variance = np.maximum(variance, 1e-8 * rater.problem.terms[group].unit ** 2)
        # A knot that hardly touches any row would otherwise move far to balance it.
        variances.append(variance * _RIDGE ** ((rows.terms == group).sum() > 1))
    return np.concatenate(means), np.concatenate(variances)


def _cells(
    parts: Sequence[tuple[Rater, Rows]], volume: Array, is_centred: bool
) -> tuple[Portfolio, Array]:
    """Return the model's premiums as if they were counts, and the centre of each slope's column."""
    cell, distinct = premiums.distinct_cells(parts)
    premium, volume = premiums.expected_means(distinct), np.bincount(cell, volume)
    # The total is fixed, so that the unit of money changes nothing.
    volume *= max(len(cell), 1e3) / (volume @ premium)
    pattern = cell_codes([rows.pattern for _, rows in distinct], len(premium))
    first, named, columns = first_rows(pattern), dict[str, Array](), []
    for rater, rows in distinct:
        design, raw = rater.design, rater.design.uncentred(rows.design[rows.pattern[first]])
        # A tariff has one row for a term of both parts, although each has its own knots or scale.
        columns += [named.setdefault(*each) for each in zip(design.slopes, raw.T, strict=True)]
    origin = np.array([each.mean() * is_centred for each in columns])
    matrix = np.column_stack([np.ones(len(first)), *columns]) - np.r_[0.0, origin]
    levels = np.vstack([rows.levels for _, rows in distinct])
    multipliers = np.vstack([rows.multipliers for _, rows in distinct])
    before = np.cumsum([0, *(len(rater.effects) for rater, _ in distinct)])
    terms = np.concatenate([rows.terms + before[at] for at, (_, rows) in enumerate(distinct)])
    outcomes = premium * volume, np.log(volume), volume**0
    counts = Rows(matrix, pattern, levels, multipliers, terms, *outcomes)
    contrasts = [sparse.eye_array(size) for rater, rows in distinct for size in rater.sizes(rows)]
    sums = SufficientStatistics.of(response := Poisson("premium"), counts.observations)
    return Portfolio(response, counts, sums, contrasts), origin
