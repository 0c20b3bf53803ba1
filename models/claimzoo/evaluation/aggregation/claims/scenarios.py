"""Turn two fits into scenarios, within each of which claims are independent and alike.

A scenario is a draw of the parameters, a mix of rows and a value of the shock to all sizes. The
shock is integrated by the trapezoid rule, which for a normal weight needs very few points.
Each draw shifts its points, so that together they fill the line. Where several
shocks act, the rule follows the direction that moves the total, and Sobol points do the rest.
"""

from collections.abc import Iterator, Sequence
from itertools import repeat
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special
from scipy.stats import qmc

from claimzoo.evaluation.aggregation.claims.counts import Count
from claimzoo.evaluation.aggregation.claims.payments import Payments
from claimzoo.evaluation.aggregation.claims.policies import Policies
from claimzoo.evaluation.aggregation.claims.rates import Frequency, Simulated, Strata
from claimzoo.evaluation.aggregation.claims.tabulation import NUDGE, Cells, Tabulator, knots_for
from claimzoo.inference.severity import ClaimSizes, RowSizes, SeverityFit
from claimzoo.numerics.arrays import Array, chunks

_PILOT_DRAWS = 8
_CELLS_AT_ONCE = 5_000_000
_REACH = 4.4  # standard deviations
_POINTS = (8, 24)  # for each draw
_POINTS_IN_ALL = (400, 2_048)  # for one shock, and for several
_EVEN_SHOCKS = 32


class Scenarios(NamedTuple):
    """Each scenario's count and claim, in the order of `weights`."""

    weights: Array  # (draws, scenarios of a draw)
    counts: list[Count]
    claims: ClaimSizes  # or one for all
    simulated: Simulated


class _Draw(NamedTuple):
    """The rows' sizes under one draw."""

    parts: list[ClaimSizes]
    scale: Array  # by row
    weights: Array | None  # (parts, rows), if there are several
    sds: list[float]  # of each group's new levels


class Severity:
    """A fit's claim sizes in some rows, under the rows' terms and a shock with a log sd."""

    def __init__(
        self, fit: SeverityFit, new: pd.DataFrame, draws: Array, policies: Policies, shock: float
    ) -> None:
        self.fit, self.new, self.draws, self.policies, self.shock = fit, new, draws, policies, shock
        self._pilots = draws[:_PILOT_DRAWS]
        self._pilot = sizes = self._sizes(self._pilots)
        self._levels = [each.level[sizes.pattern] for each in sizes.new_levels]
        self._is_scaled = list(sizes.is_scaled)
        is_alike = not sizes.pattern.any() and len(sizes.parts) == 1 and not sizes.new_levels
        is_unscaled = is_alike and bool((sizes.scale(slice(None)) == 1).all())
        self.is_plain = is_unscaled and policies.is_uniform and not shock

    def plain(self) -> ClaimSizes:
        """Return the one distribution of all rows' losses, if `is_plain`."""
        return (
            self._pilot.parts[0][:1] if not self.draws.any() else self._sizes(self.draws).parts[0]
        )

    def costs(self) -> Array:
        """Return roughly the mean payment on a claim in each row, kept finite and above zero."""
        if self.is_plain:
            return np.ones(len(self.new))
        above, growth, deductible, limit = self.policies
        limit, total = np.minimum(limit, self._extremes(1.0)[1]), np.zeros(len(self.new))
        for draw in self._each(self._pilot, min(len(self._pilots), 1 + 100_000 // len(total))):
            for part, is_scaled, share in zip(
                draw.parts, self._is_scaled, self._mix(draw, draw.scale), strict=True
            ):
                scale = growth * (draw.scale if is_scaled else 1.0)
                layer = deductible / scale, (deductible + limit) / scale, above * growth / scale
                total += share * scale * np.maximum(part.layer(*layer)[0], 0)
        return total / total.max() + 1e-12 if total.any() else np.ones(len(total))

    def points(self, claims: float, scatter: float) -> int:
        """Return how many values of the shocks each draw takes, given the count's relative sd."""
        sds = [np.median(each.sd) for each in self._pilot.new_levels]
        if not (sd := np.linalg.norm([self.shock, *sds])):
            return 1
        # The year's other noise must bridge the gap between two points.
        needed = _REACH * sd / np.sqrt(scatter**2 + 2 / max(claims, 1e-9))
        shocks = bool(self.shock) + sum(level.max() + 1 for level in self._levels)
        least = _POINTS_IN_ALL[1] if shocks > 1 else _POINTS_IN_ALL[0]
        return int(max(np.clip(needed, *_POINTS), least // len(self.draws)))

    def tabulate(
        self,
        strata: Iterator[Strata],
        cost: Array,
        claims: float,
        points: int,
        edges: Sequence[float],
        rng: np.random.Generator,
    ) -> tuple[Payments, Array]:
        """Return the payments, and their weights over ``(draws, strata, points)``."""
        knots = knots_for(self.policies, self._extremes(claims), edges)
        tabulator, size = Tabulator(self.policies, knots), len(self.draws)
        shocks, found = 1 + sum(level.max() + 1 for level in self._levels), []
        spread = _spread(size, points, shocks, rng)
        for draw, own, (along, noise) in zip(self._all(), strata, spread, strict=False):
            chances, learned, stated = self._shocks(draw, own, cost, along, noise)
            groups = [self._cells(tabulator, draw, each, learned, stated) for each in own.shares]
            tables = [
                tabulator.integrals(part, [group for each in groups for group in each[at]])
                for at, part in enumerate(draw.parts)
            ]
            found.append((*map(sum, zip(*tables, strict=True)), np.outer(own.chances, chances)))
        integrals, rest, weights = zip(*found, strict=True)
        return Payments.of_integrals(knots, np.vstack(integrals), np.vstack(rest)), np.array(
            weights
        )

    def _sizes(self, draws: Array) -> RowSizes:
        return self.fit._row_sizes(self.new, draws, float(self.policies.above.min()))

    def _all(self) -> Iterator[_Draw]:
        patterns = (self._pilot.pattern.max() + 1) * len(self._is_scaled)
        for some in chunks(len(self.draws), patterns, _CELLS_AT_ONCE):
            yield from self._each(self._sizes(self.draws[some]), some.stop - some.start)

    def _each(self, sizes: RowSizes, draws: int) -> Iterator[_Draw]:
        scales = sizes.scale(slice(None))
        weights = sizes.weights(slice(None)) if len(sizes.parts) > 1 else None
        if not (scales.min() > 0 and scales.max() < np.inf):
            raise ValueError("severity_fit gives no finite claim size for some rows of new.")
        for at in range(draws):
            yield _Draw(
                [part[at : at + 1] for part in sizes.parts],
                scales[at][sizes.pattern],
                None if weights is None else weights[:, at, sizes.pattern],
                [float(each.sd[at]) for each in sizes.new_levels],
            )

    def _mix(self, draw: _Draw, scale: Array) -> Array:
        """Return each part's share of each row's counted losses."""
        if draw.weights is None:
            return np.ones((1, 1))
        if np.isinf(above := NUDGE * self.policies.above).all():
            return draw.weights
        reported = [
            part.sf(above / scale if is_scaled else above, inclusive=True)[0]
            for part, is_scaled in zip(draw.parts, self._is_scaled, strict=True)
        ]
        shares = draw.weights * np.array(reported)
        return shares / np.maximum(shares.sum(axis=0), 1e-300)

    def _extremes(self, claims: float) -> tuple[float, float, float]:
        """Return a small loss, one that is rare among so many claims, and one unheard of."""
        sizes, (above, growth, deductible, _) = self._pilot, self.policies
        scales = sizes.scale(slice(None))[:, sizes.pattern[:: 1 + len(above) // 5_000]]
        usual, largest = np.median(scales, axis=1, keepdims=True), scales.max(axis=1, keepdims=True)
        chances, found = np.array([0.9, 1e-4 / max(claims, 1), 1e-12 / max(claims, 1)]), []
        floor = max(np.median(above), 0.0), max(np.median(above), np.median(deductible))
        for part, is_scaled in zip(sizes.parts, self._is_scaled, strict=True):
            low, high = (usual, largest) if is_scaled else (1.0, 1.0)
            reported = [part.sf(each / low, inclusive=True) for each in floor]
            counted = np.maximum(chances * np.hstack([*reported, reported[1]]), 1e-250)
            amounts = part.isf(counted) * np.hstack(np.broadcast_arrays(low, high, high))
            found.append([*np.median(amounts[:, :2], axis=0), amounts[:, 2].max()])
        sd = np.linalg.norm([self.shock, *(each.sd.max() for each in sizes.new_levels)])
        small, rare, unheard = np.transpose(found) * growth.max()
        high = rare.max() * np.exp(sd)
        low = min(small[small > 0].min(initial=np.inf) / 2, high / 10)
        return low, high, min(10 * unheard.max() * np.exp(_REACH * sd), 1e30 * high)

    def _shocks(
        self,
        draw: _Draw,
        strata: Strata,
        cost: Array,
        along: Array,
        noise: Array,
    ) -> tuple[Array, list[Array], Array]:
        """Return the points' chances, each group's log effects by level, and the stated factors."""
        pulls = [np.array([self.shock])]
        for level, sd in zip(self._levels, draw.sds, strict=True):
            share = np.ones(1)
            if level.any():
                costs = strata.chances @ strata.shares * cost
                share = np.bincount(level + 1, costs)[1:] / max(costs.sum(), 1e-300)
            pulls.append(sd * share)
        sd = np.linalg.norm(pull := np.concatenate(pulls))
        # The mean square of the total comes from further out.
        along = along * 2 * (_REACH + min(sd, 1)) - _REACH
        direction = pull / max(sd, 1e-300)
        normals = noise + np.outer(along - noise @ direction, direction)
        stated, *learned = np.split(normals, np.cumsum([len(each) for each in pulls])[:-1], axis=1)
        chances = np.exp(-(along**2) / 2)
        effects = [sd * each for sd, each in zip(draw.sds, learned, strict=True)]
        return (
            chances / chances.sum(),
            effects,
            np.exp(self.shock * (stated[:, 0] - self.shock / 2)),
        )

    def _cells(
        self, tabulator: Tabulator, draw: _Draw, shares: Array, learned: list[Array], stated: Array
    ) -> list[list[tuple[Cells, Array, Array]]]:
        """Return for each part the groups that `Tabulator.integrals` takes.

        A learned effect scales the ground-up loss, as in the fit, whose counts already hold the
        losses that it lifts over `above`. A stated one multiplies the losses that were counted.
        """
        moves_mix = bool(learned) and draw.weights is not None and tabulator.is_truncated
        if moves_mix or any(level.any() for level in self._levels):
            cases = []
            for at in range(len(stated)):
                pairs = zip(learned, self._levels, strict=True)
                logs = sum(np.append(effects[at], 0.0)[level] for effects, level in pairs)
                cases.append((draw.scale * np.exp(logs), np.ones(1), stated[at : at + 1]))
        else:  # All rows move alike, so they are merged once for all points.
            cases = [(draw.scale, np.exp(sum(effects[:, 0] for effects in learned)), stated)]
        groups: list[list[tuple[Cells, Array, Array]]] = [[] for _ in draw.parts]
        growth = self.policies.growth
        for scale, common, lift in cases:
            for own, mix, is_scaled in zip(
                groups, self._mix(draw, scale), self._is_scaled, strict=True
            ):
                cells = tabulator.cells(shares * mix, growth * scale if is_scaled else growth)
                own.append((cells, lift * common if is_scaled else lift, lift))
        return groups


def _spread(
    draws: int, points: int, shocks: int, rng: np.random.Generator
) -> Iterator[tuple[Array, Array]]:
    """Yield each draw's evenly spaced points from 0 to 1, and normal values to go with them."""
    size = draws * points
    sobol = qmc.Sobol(min(shocks, _EVEN_SHOCKS), rng=rng).random_base2(size.bit_length())
    for first in rng.permutation(draws):
        at = np.arange(first, size, draws)
        noise = rng.standard_normal((points, shocks))
        noise[:, :_EVEN_SHOCKS] = special.ndtri(sobol[at].clip(1e-12))
        yield (at + 0.5) / size, noise


def scenarios(
    frequency: Frequency,
    severity: Severity,
    shock: float,
    edges: Sequence[float],
    rng: np.random.Generator,
) -> Scenarios:
    """Pair the draws of the two fits, given the count's stated shock and a treaty's edges."""
    cost, draws, totals = severity.costs(), len(severity.draws), []

    def recorded(size: int) -> Iterator[Strata]:
        for each in frequency.strata(cost, size):
            totals.append(each.totals)
            yield from repeat(each, draws // len(frequency))

    if severity.is_plain and not edges:
        weights = np.array([each.chances for each in recorded(1)])[:, :, None]
        claims = severity.plain()
    else:
        size, expected, scatter = frequency.survey(cost)
        points = severity.points(expected, np.hypot(scatter, shock))
        claims, weights = severity.tabulate(recorded(size), cost, expected, points, edges, rng)
    counts, simulated = frequency.counts(totals, shock)
    counts = [count for count in counts for _ in range(weights.shape[2])]
    return Scenarios(
        weights.reshape(draws, -1), counts * (draws // len(frequency)), claims, simulated
    )


def payments_of(severity: Severity, claims: float) -> Payments:
    """Return the table of payments for rows that are all alike, with a scenario for each draw."""
    policies = Policies(*(each[:1] for each in severity.policies))
    one = Severity(severity.fit, severity.new.iloc[:1], severity.draws, policies, 0.0)
    strata = repeat(Strata(np.ones(1), np.ones((1, 1)), []))
    return one.tabulate(strata, np.ones(1), claims, 1, (), np.random.default_rng(0))[0]
