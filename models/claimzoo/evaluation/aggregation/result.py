"""The distribution of a total loss, as `aggregate` returns it."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from claimzoo.display import html_card, number, text_table
from claimzoo.errors import require_probability
from claimzoo.evaluation.aggregation.compound import TILT, Compound, Solution, tail_figures
from claimzoo.evaluation.aggregation.counts import Counts
from claimzoo.inference.diagnostics import Diagnostics
from claimzoo.numerics.arrays import Array

if TYPE_CHECKING:
    from claimzoo.plotting import Picture

# Fewer simulated counts than this beyond a level leave its figures noisy.
_TAIL_SIMULATIONS = 4


class AggregateLoss:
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
        solution: Solution,
        counts: Counts,
        levels: Sequence[float],
        interval: float,
        error: float,
        verdict: Diagnostics,
    ) -> None:
        self._compound, self._solution, self._counts = compound, solution, counts
        self._terms, self._levels, self._interval = compound.terms, list(levels), interval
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
    def table(self) -> pd.DataFrame:
        """The mean, sd, VaR and TVaR, with the two sources of uncertainty apart.

        ``total`` has both. ``process`` is the figure if the parameters were known: the median
        over the draws, and for ``sd`` the root of their mean variance. ``parameter`` is the
        figure of the expected total alone, as if chance played no part. ``lower`` and ``upper``
        bound the figure over the draws. The squares of the two ``sd`` add up to the total's.
        Two point fits say nothing of their parameters' uncertainty, so their bounds are NaN.
        """
        solution, by_draw = self._solution, self.by_draw
        tails = [0.5 - self._interval / 2, 0.5, 0.5 + self._interval / 2]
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
        figures = {"mean": solution.mean, "sd": np.sqrt(solution.variance)}
        for at, level in enumerate(self._levels):
            figures[f"VaR {100 * level:.10g}%"] = solution.var[:, at]
            figures[f"TVaR {100 * level:.10g}%"] = solution.tvar[:, at]
        return pd.DataFrame(figures).rename_axis("draw")

    def mean(self) -> float:
        """Return the expected total."""
        return float(self._solution.mean.mean())

    def sd(self) -> float:
        """Return the standard deviation, from process and parameters together."""
        return float(np.sqrt(sum(self._variances)))

    def quantile(self, p: ArrayLike) -> Any:
        """Return the value at risk: the total's quantile at a level such as 0.995, or at each."""
        return _for_each(lambda level: self._tail(level)[0], p)

    def tvar(self, p: ArrayLike) -> Any:
        """Return the mean of the worst ``1 - p`` of outcomes, for a level or for each."""
        return _for_each(lambda level: self._tail(level)[1], p)

    def cdf(self, x: ArrayLike) -> Any:
        """Return the probability that the total is this amount or less, or each of these."""
        return _for_each(self._cdf, x)

    def plot(self) -> "Picture":
        """Draw the distribution, and its tail with the band that the parameters allow."""
        from claimzoo.evaluation.aggregation.plots import distribution

        return distribution(self)

    def __repr__(self) -> str:
        return "\n".join([*self._lines(), repr(self.diagnostics), text_table(self.table)])

    def _repr_html_(self) -> str:
        title, *lines = self._lines()
        return html_card(title, self.table, tuple(lines), self.diagnostics._repr_html_())

    def _lines(self) -> list[str]:
        terms, checks = self._terms._asdict(), self.checks
        stated = [f"{name}={number(value)}" for name, value in terms.items() if 0 < value < np.inf]
        return [
            f"Total loss on {number(self._compound.counts.mean())} expected claims"
            + (f", with {', '.join(stated)}" if stated else ""),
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
        if len(self._compound.counts) > 1 and self._counts.own:
            # Each draw's mean rests on its own simulated counts, whose noise is process risk.
            noise = min(between, self._variance_from_counts() / (self._counts.own - 1))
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
        return float((self._compound.counts.var(axis=1) * claim**2).mean())

    def _cdf(self, x: float) -> float:
        if np.isnan(x):
            raise ValueError("x must be a number.")
        if x < 0 or x >= self._terms.aggregate_limit:
            return float(x >= 0)
        at = (x + self._terms.aggregate_deductible) / self._solution.grid.step + 1e-9
        if at >= self._solution.grid.points and self._solution.cdf[-1] < 1 - 1e-9:
            raise ValueError(
                f"{number(x)} lies beyond the computed range, where the probability has "
                f"reached {self._solution.cdf[-1]:.6f}. Call aggregate with higher levels=."
            )
        return float(self._solution.cdf[int(min(at, self._solution.grid.points - 1))])

    def _tail(self, level: float) -> tuple[float, float]:
        require_probability("p", level)
        solution, mean = self._solution, np.array([self.mean()])
        var, tvar = tail_figures(solution.cdf[None], solution.grid, self._terms, mean, [level])
        if np.isinf(var).any():
            raise ValueError(
                f"Level {level} lies beyond the computed range. Call aggregate with it in levels=."
            )
        return var.item(), tvar.item()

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
        if counts.simulations * beyond < 10 * _TAIL_SIMULATIONS:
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


def _for_each(figure: Callable[[float], float], points: Any) -> Any:
    """Return a float for a number, and otherwise an array of the same shape."""
    values = np.array([figure(each) for each in np.ravel(points).tolist()])
    return values.reshape(np.shape(points)) if np.ndim(points) else values.item()
