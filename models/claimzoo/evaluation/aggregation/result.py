"""The distribution of a total loss, as `aggregate` returns it."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple, override

import numpy as np
import pandas as pd

from claimzoo.display import number
from claimzoo.errors import ConvergenceWarning, warn
from claimzoo.evaluation.aggregation import grids
from claimzoo.evaluation.aggregation.claims.payments import Payments
from claimzoo.evaluation.aggregation.claims.rates import Simulated
from claimzoo.evaluation.aggregation.compound import TILT, Compound, Solution, tail_figures
from claimzoo.evaluation.aggregation.total import Total, labels
from claimzoo.evaluation.aggregation.verdict import TotalDiagnostics
from claimzoo.evaluation.aggregation.years import simulate_years
from claimzoo.numerics.arrays import Array

if TYPE_CHECKING:
    from claimzoo.plotting import Picture

# Fewer simulated counts than this beyond a level leave its figures noisy.
_TAIL_SIMULATIONS = 4
# Each further grid is this many times as long as the last.
_GROWTH = 4
_MOST_GRIDS = 60
# Rounding in the transform hides smaller chances than this.
_LEAST_CHANCE = 1e-9


class Request(NamedTuple):
    """What was asked of `aggregate`, beside the fits and the terms."""

    levels: Sequence[float]
    interval: float
    tolerance: float
    seed: int
    stated: str  # the terms in words


class AggregateLoss(Total):
    """The total paid on the claims of some rows. Made by `aggregate`.

    Attributes
    ----------
    diagnostics : Diagnostics
        ``.ok``, and ``.messages`` on what limits the figures.
    checks : Series
        The grid, and the numerical errors: ``discretisation_error``, the relative change on a
        grid twice as coarse; ``wrap_around``, a bound on misplaced probability; and
        ``count_error``, the relative standard error that simulating counts leaves in the mean.
    """

    def __init__(
        self,
        compound: Compound,
        counts: Simulated,
        request: Request,
        verdict: TotalDiagnostics,
        tabulate: Callable[[], Payments] | None = None,
    ) -> None:
        levels, interval, tolerance = request[:3]
        solution, error = grids.solve(compound, levels, (1 - interval) / 4, tolerance)
        self._compound, self._solution, self._counts = compound, solution, counts
        self._terms, self._request, self._tabulate = compound.terms, request, tabulate
        self._levels, self._seed, self._grids = list(levels), request.seed, {0: solution}
        if error > tolerance:
            problem = (
                f"Even on {solution.grid.points:,} grid points, discretisation may move the "
                f"figures by {error:.2%}. Split the rows into smaller portfolios, or give a limit."
            )
            verdict = verdict.adding([problem], [])
            warn(problem, ConvergenceWarning)
        self.diagnostics = replace(verdict, notes=(*self._notes(), *verdict.notes))
        checks = {
            "draws": len(compound),
            "simulations": counts.simulations,
            "grid_points": solution.grid.points,
            "grid_step": solution.grid.step,
            "discretisation_error": error,
            "wrap_around": np.exp(-TILT) * (1 - solution.cdf[-1]) / -np.expm1(-TILT),
            "count_error": counts.error,
        }
        self.checks = pd.Series(checks, name="value", dtype=object)

    @property
    @override
    def table(self) -> pd.DataFrame:
        """The mean, sd, VaR and TVaR, with the two sources of uncertainty apart.

        ``total`` has both. ``process`` is the figure if the parameters were known: the median
        over the draws, and for ``sd`` the root of their mean variance. ``parameter`` is the
        figure of the expected total alone, as if chance played no part. ``lower`` and ``upper``
        bound the figure over the draws. The squares of the two ``sd`` add up to the total's.
        Two point fits say nothing of their parameters' uncertainty, so their bounds are NaN.
        """
        solution, by_draw = self._solution, self.by_draw
        tails = 0.5 + self._request.interval * np.array([-0.5, 0, 0.5])
        lower, process, upper = np.quantile(by_draw, tails, axis=0, method="nearest")
        process[:2] = self.mean(), np.sqrt(self._variances[0])
        # The scatter of the draws' means, less what simulating the counts adds to it.
        means, sd = solution.mean, np.sqrt(self._variances[1])
        total, parameter = [self.mean(), self.sd()], [self.mean(), sd]
        if np.isfinite(means).all() and means.std() > 0:
            means = self.mean() + (means - self.mean()) * sd / means.std()
        for level in self._levels:
            var = np.quantile(means, level, method="inverted_cdf")
            excess = np.maximum(means - var, 0).mean() if np.isfinite(var) else 0.0
            total += [self.quantile(level), self.tvar(level)]
            parameter += [var, var + excess / (1 - level)]
        figures = {"total": total, "process": process, "parameter": parameter}
        table = pd.DataFrame(figures | {"lower": lower, "upper": upper}, by_draw.columns)
        return table if len(by_draw) > 1 else table.assign(lower=np.nan, upper=np.nan)

    @property
    def by_draw(self) -> pd.DataFrame:
        """Each figure under each draw of the parameters; infinite beyond the grid's reach."""
        solution = self._solution
        tails = np.stack([solution.var, solution.tvar], axis=-1).reshape(len(solution.mean), -1)
        figures = np.c_[solution.mean, np.sqrt(solution.variance), tails]
        return pd.DataFrame(figures, columns=labels(self._levels)).rename_axis("draw")

    @override
    def mean(self) -> float:
        """Return the expected total."""
        return float(self._solution.mean.mean())

    @override
    def sd(self) -> float:
        """Return the standard deviation, from process and parameters together."""
        return float(np.sqrt(sum(self._variances)))

    @override
    def plot(self) -> "Picture":
        """Draw the distribution, and its tail with the band that the parameters allow."""
        return self._plot({})

    def _plot(self, others: Mapping[str, Total]) -> "Picture":
        from claimzoo.evaluation.aggregation.plots import distribution

        return distribution(self, self._solution, self._terms, self._request.interval, others)

    @override
    def _years(self, years: int, rng: np.random.Generator) -> dict[str, Array]:
        # A table that was made only for simulation already holds the claim's terms.
        low = 0.0 if self._tabulate else self._terms.deductible
        claims, sums = self._simulate_layers([(low, self._terms.limit)], years, rng)
        return {"claims": claims, "total": self._terms.paid(sums[0])}

    def _simulate_layers(
        self, layers: Sequence[tuple[float, float]], years: int, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        weights, counts = self._compound.weights.ravel(), self._compound.counts
        return simulate_years(weights, counts, self._payments, layers, years, rng)

    @cached_property
    def _payments(self) -> Payments:
        payments = self._tabulate() if self._tabulate else self._compound.severity
        assert isinstance(payments, Payments)
        return payments

    @override
    def _lines(self) -> list[str]:
        checks, claims = self.checks, number(self._compound.expected_claims)
        return [
            f"Total loss on {claims} expected claims{self._request.stated}",
            f"FFT on {checks['grid_points']:,} points under {checks['draws']:,} "
            f"draw{'s' * (checks['draws'] > 1)}: discretisation error "
            f"{checks['discretisation_error']:.2%}, wrap-around below {checks['wrap_around']:.0e}.",
        ]

    @cached_property
    def _variances(self) -> tuple[float, float]:
        """The process variance and the parameter variance."""
        solution = self._solution
        process = float(solution.variance.mean())
        if np.isinf(solution.mean).any():
            return process, np.inf if len(solution.mean) > 1 else 0.0
        between, noise = float(solution.mean.var()), 0.0
        if self._counts.noise:
            # Each draw's mean rests on its own simulated counts, whose noise is process risk.
            noise = min(between, self._variance_from_counts())
        return process + noise, between - noise

    def _variance_from_counts(self) -> float:
        claim: Array = self._compound.claim_moments()[0]
        if self._terms.exhaustion:
            # Aggregate terms pass on a small change only while the total lies between them.
            solution, terms = self._solution, self._terms
            at = np.array([terms.aggregate_deductible, terms.exhaustion]) // solution.grid.step
            low, high = solution.cdf[at.astype(int)]
            share = (high if terms.aggregate_limit < np.inf else 1.0) - low * (at[0] > 0)
            claim = share * self._compound.claim_moments(terms.exhaustion)[0]
        return self._counts.noise * float(np.mean(claim**2))

    def _grid(self, number: int) -> Solution:
        """Return the solution on one of a series of ever longer grids, each made when needed."""
        if number not in self._grids:
            step, points = self._solution.grid
            grid = grids.aligned(self._compound, step * points * _GROWTH**number, points)
            self._grids[number] = self._compound.solve(grid, self._levels)
        return self._grids[number]

    @override
    def _cdf(self, x: Array) -> Array:
        terms, found = self._terms, (x >= 0).astype(float)
        left = np.flatnonzero((x >= 0) & (x < terms.aggregate_limit))
        for each in range(_MOST_GRIDS):
            if not left.size:
                break
            grid, cdf = self._grid(each)[:2]
            at = (x[left] + terms.aggregate_deductible) / grid.step + 1e-9
            found[left] = cdf[np.minimum(at, grid.points - 1).astype(int)]
            left = left[(at >= grid.points) & (cdf[-1] < 1 - _LEAST_CHANCE)]
        return found

    @override
    def _tails(self, levels: Array) -> tuple[Array, Array]:
        if (1 - levels < 0.99 * _LEAST_CHANCE).any():
            raise ValueError(f"p may be at most 1 - {_LEAST_CHANCE:g}; beyond that is rounding.")
        found, mean = np.full((2, len(levels)), math.inf), np.array([self.mean()])
        for each in range(_MOST_GRIDS):
            if not (left := np.isinf(found[0])).any():
                return found[0], found[1]
            grid, cdf = self._grid(each)[:2]
            found[:, left] = np.vstack(
                tail_figures(cdf[None], grid, self._terms, mean, levels[left])
            )
        raise RuntimeError("The total loss is too heavy-tailed for any grid. Give a limit.")

    def _notes(self) -> list[str]:
        notes, solution, counts = [], self._solution, self._counts
        if endless := np.isinf(solution.mean).mean():
            notes.append(
                f"The mean and TVaR are infinite, because tail_shape is 1 or more in {endless:.1%} "
                "of the draws. VaR is not affected. Give a limit."
            )
        elif np.isinf(solution.variance).any():
            notes.append("The sd is infinite, because tail_shape can be 0.5 or more.")
        beyond = 1 - max(self._levels)
        if 0 < counts.simulations * beyond < 10 * _TAIL_SIMULATIONS:
            notes.append(
                f"Only {counts.simulations:,} counts were simulated, so the highest level is "
                "noisy if the count drives it. Raise simulations."
            )
        elif 0 < counts.own * beyond < _TAIL_SIMULATIONS:
            notes.append(
                f"Each draw has only {counts.own:,} simulated counts, which widens lower and upper "
                "but not the total. Raise simulations to narrow them."
            )
        return notes
