"""Choose a grid that is long and fine enough, and measure what error it leaves."""

import math
from collections.abc import Sequence

import numpy as np

from claimzoo.evaluation.aggregation.compound import Compound, Grid, Solution, tail_figures

MOST_POINTS = 2**20
_FIRST_POINTS = 2**12
_PILOT_DRAWS = 12
_MOST_ROUNDS = 60


def solve(
    compound: Compound, levels: Sequence[float], uncovered: float, tolerance: float
) -> tuple[Solution, float]:
    """Return the solution, and how far a grid twice as coarse moves its VaR and TVaR.

    The grid reaches every level in all but a share `uncovered` of the draws.
    """
    span, points = _first_span(compound, max(levels)), _FIRST_POINTS
    # A few draws find the size cheaply; all of them must then confirm it.
    pilot = compound[np.linspace(0, len(compound) - 1, _PILOT_DRAWS).astype(int)]
    for work in [pilot, compound] if len(compound) > 2 * _PILOT_DRAWS else [compound]:
        for _ in range(_MOST_ROUNDS):
            grid = aligned(compound, span, points)
            coarse = work.solve(Grid(2 * grid.step, points // 2), levels)
            top = tail_figures(coarse.cdf[None], coarse.grid, work.terms, np.zeros(1), levels)[0]
            if np.isinf(top).any() or np.isinf(coarse.var).any(axis=1).mean() > uncovered:
                span *= 2
                continue
            fine = work.solve(grid, levels)
            error = _gap(compound, fine, coarse, levels)
            if error <= tolerance or points >= MOST_POINTS:
                break
            growth = 2 ** math.ceil(math.log2(error / tolerance) / 2)
            points = min(MOST_POINTS, points * min(growth, 8))
        else:
            raise RuntimeError("The total loss is too heavy-tailed for any grid. Give a limit.")
    return fine, error


def _first_span(compound: Compound, level: float) -> float:
    """Guess the top quantile: many ordinary claims, and the one large claim that is likely."""
    terms = compound.terms
    if terms.aggregate_limit < np.inf:
        return 1.1 * terms.exhaustion
    some = compound[:: 1 + len(compound) // _PILOT_DRAWS]
    claims = max(some.weights.ravel() @ [each.high(level) for each in some.counts] / len(some), 1.0)
    rare, compound = np.array([1 - (1 - level) / max(some.expected_claims, 1.0)]), some
    chance = (1 - rare) * compound.severity.sf(terms.above, inclusive=True)
    largest = np.median(np.maximum(compound.severity.isf(chance), terms.above)) - terms.deductible
    largest = min(largest, terms.limit)
    if not largest > 0:
        mean, square = compound.claim_moments()
        sizes = (square / np.maximum(mean, 1e-300))[np.isfinite(square) & (mean > 0)]
        largest = min(np.median(sizes) if sizes.size else terms.deductible or 1.0, terms.limit)
    typical = np.median(compound.claim_moments(largest)[0])
    return float(max(2 * (claims * typical + largest), 1.1 * terms.exhaustion))


def aligned(compound: Compound, span: float, points: int) -> Grid:
    """Stretch the grid so that claims at their limit fall on it, and on the coarser one too."""
    step, limit = span / points, compound.terms.limit
    if 2 * step <= limit < span:
        step = limit / (2 * (limit // (2 * step)))
    return Grid(step, points)


def _gap(compound: Compound, fine: Solution, coarse: Solution, levels: Sequence[float]) -> float:
    def figures(solution: Solution) -> np.ndarray:
        mean = np.array([solution.mean.mean()])
        tails = tail_figures(solution.cdf[None], solution.grid, compound.terms, mean, levels)
        return np.r_[tails[0][0], tails[1][0], mean]

    ours, theirs = figures(fine), figures(coarse)
    usable = np.isfinite(ours) & np.isfinite(theirs)
    ours, theirs = ours[usable], theirs[usable]
    # A figure near zero is judged beside the largest, since no grid gets it relatively right.
    size = np.maximum(ours, max(0.1 * ours.max(initial=0), 1e-6 * fine.grid.step))
    # Two grids can agree by chance, yet a quantile is never known to better than half a step.
    quantiles = ours[: len(levels)]
    between = (quantiles > 0) & (quantiles < compound.terms.aggregate_limit)
    rounding = 0.5 * fine.grid.step / size[: len(levels)][between]
    return float(np.r_[np.abs(ours - theirs) / size, rounding].max(initial=0))
