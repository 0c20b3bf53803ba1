"""Add lines of business under a copula, and allocate the capital back to them.

Each line is cut into equally likely values, which are put in the order of the copula's ranks, as
in Iman and Conover (1982). Every line thus keeps its own distribution, and only the pairing is
random. A line's part of TVaR is its mean in the total's worst years, so the parts add up.
"""

from collections.abc import Mapping, Sequence
from typing import Any, override

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from claimzoo.errors import ConvergenceWarning, require_probability, require_whole, warn
from claimzoo.evaluation.aggregation import copulas
from claimzoo.evaluation.aggregation.simulated import Known, SimulatedLoss
from claimzoo.evaluation.aggregation.total import LEAST_YEARS, Total, read_levels
from claimzoo.evaluation.aggregation.treaty import ReinsuredLoss
from claimzoo.evaluation.aggregation.verdict import TotalDiagnostics
from claimzoo.inference.fit import Fit
from claimzoo.numerics.arrays import Array
from claimzoo.tables.limits import require_room_for_years

_FAR = 0.99


class CombinedLoss(SimulatedLoss):
    """The sum of several lines. Made by `combine`."""

    def __init__(
        self,
        title: str,
        lines: dict[str, Total],
        by_line: Array,
        levels: Sequence[float],
        verdict: TotalDiagnostics,
        seed: int,
    ) -> None:
        self._own_variance = sum(each.sd() ** 2 for each in lines.values())
        has_variance = bool(np.isfinite(self._own_variance))
        known = Known(sum(each.mean() for each in lines.values()), has_variance)
        super().__init__(title, by_line.sum(axis=0), known, levels, verdict, seed)
        self._own_lines, self._by_line = lines, by_line

    @property
    def correlation(self) -> pd.DataFrame:
        """The linear correlation of the lines' losses, which skewness keeps below the copula's."""
        return pd.DataFrame(self._by_line.T, columns=list(self._own_lines)).corr()

    def allocation(self, p: float = 0.995) -> pd.DataFrame:
        """Return each line's part of the total's TVaR at a level.

        Parameters
        ----------
        p : float, default 0.995

        Returns
        -------
        DataFrame
            By line, and for the ``total``: the ``mean``; the TVaR that the line has ``alone``; the
            part ``allocated`` to it, which is its mean in the total's worst ``1 - p`` of years,
            and that part's ``share``; and the ``diversification``, alone less allocated.
        """
        require_probability("p", p)
        if endless := [name for name, line in self._own_lines.items() if np.isinf(line.mean())]:
            raise ValueError(
                f"{endless[0]!r} has an infinite mean, and so is TVaR. Give it a limit."
            )
        var, size = self.quantile(p), len(self._values) * (1 - p)
        is_beyond, is_tied = self._values > var, self._values == var
        # Years that tie at the VaR share what is left of the tail.
        weights = is_beyond + is_tied * (size - is_beyond.sum()) / is_tied.sum()
        figures = {name: (line.mean(), line.tvar(p)) for name, line in self._own_lines.items()}
        table = pd.DataFrame.from_dict(figures, "index", columns=["mean", "alone"])
        table["allocated"] = self._by_line @ weights / size
        table.loc["total"] = table.sum()
        table["share"] = table["allocated"] / table.loc["total", "allocated"]
        return table.assign(diversification=table["alone"] - table["allocated"]).rename_axis("line")

    @override
    def _sd(self, years: Array | slice) -> float:
        # Each line's own variance is known, so only the covariances come from the years.
        between = self._values[years].var() - self._by_line[:, years].var(axis=1).sum()
        return float(np.sqrt(max(self._own_variance + between, 0)))

    @override
    def _parts(self) -> dict[str, Total]:
        return self._own_lines

    @override
    def _years(self, years: int, rng: np.random.Generator) -> dict[str, Array]:
        picked = self._pick(years, rng)
        by_line = dict(zip(self._own_lines, self._by_line[:, picked], strict=True))
        return by_line | {"total": self._values[picked]}


def combine(
    lines: Mapping[str, Any],
    *,
    correlation: float | ArrayLike | pd.DataFrame,
    copula: str = "gaussian",
    df: float | None = None,
    levels: float | Sequence[float] = (0.95, 0.99, 0.995),
    years: int = 1_000_000,
    seed: int | None = None,
) -> CombinedLoss:
    """Return the distribution of the sum of several lines, under a stated dependence.

    Parameters
    ----------
    lines : mapping
        By name: a total from `aggregate` or `combine`, a treaty's ``net``, or a fit of a reserve.
    correlation : float, matrix or DataFrame
        The copula's correlation: one number for all pairs, a matrix in the order of `lines`, or
        a table labelled with their names. 0 is independence, except under the t copula.
    copula : {"gaussian", "t", "gumbel", "clayton"}, default "gaussian"
        Under the t and the Gumbel, very bad years tend to come together. The last two take one
        correlation, and have the same Kendall's tau as the Gaussian copula with it.
    df : float, optional
        The t copula's degrees of freedom, by default 4.
    levels : float or sequence of float, default (0.95, 0.99, 0.995)
        Of the VaR and TVaR.
    years : int, default 1,000,000
        How many are simulated.
    seed : int, optional
        By default, the first line's.

    Returns
    -------
    CombinedLoss

    Warns
    -----
    ConvergenceWarning
        If a line failed its diagnostics.
    """
    if not isinstance(lines, Mapping) or not lines:
        raise TypeError('lines must name each total, as in {"fire": fire, "motor": motor}.')
    wanted, names = read_levels(levels), [str(name) for name in lines]
    require_whole("years", years, LEAST_YEARS)
    require_room_for_years(years, len(lines))
    if {"year", "total"} & set(names) or len(set(names)) < len(names):
        raise ValueError("Each line needs a name of its own, other than 'year' and 'total'.")
    totals = {str(name): _as_total(str(name), line, wanted) for name, line in lines.items()}
    matrix = copulas.read_correlation(correlation, names)
    rng = np.random.default_rng(totals[names[0]]._seed if seed is None else seed)
    by_line = copulas.scores(copula, matrix, df, years, rng)
    for row, line in zip(by_line, totals.values(), strict=True):
        row[np.argsort(row)] = _equally_likely(line, years)
    # Consecutive Sobol points balance one another, which would hide the error between batches.
    by_line = by_line[:, rng.permutation(years)]

    problems = [f"{n!r} failed its diagnostics." for n, t in totals.items() if not t.diagnostics.ok]
    misfits = [f"In {n!r}: {m}" for n, t in totals.items() for m in t.diagnostics.misfits]
    notes = [
        f"{name!r} is gross of its treaty. For the net, pass its .net or .net_cost."
        for name, line in totals.items()
        if isinstance(line, ReinsuredLoss)
    ]
    notes += [f"In {n!r}: {note}" for n, t in totals.items() for note in t.diagnostics.notes]
    if problems:
        warn(" ".join(problems), ConvergenceWarning)
    title = (
        f"Total of {', '.join(names)}, under a {copula if copula == 't' else copula.title()} copula"
    )
    methods = (method for each in totals.values() for method in each.diagnostics.methods)
    verdict = TotalDiagnostics.of(methods).adding(problems, notes, misfits)
    return CombinedLoss(title, totals, by_line, wanted, verdict, int(rng.integers(2**31)))


def _as_total(name: str, line: Any, levels: Sequence[float]) -> Total:
    if isinstance(line, Total):
        return line
    if not isinstance(line, Fit) or (draws := line._total_draws()) is None:
        raise TypeError(
            f"{name!r} is a {type(line).__name__}, which has no total. A line is a result of "
            "aggregate or combine, or a fit of a reserve."
        )
    values = np.ravel(draws).astype(float)
    if not np.isfinite(values).all():
        raise ValueError(f"Some draws of the total of {name!r} are not finite.")
    known = Known(float(values.mean()), has_variance=True)
    own = line.diagnostics
    verdict = TotalDiagnostics.of([line.method]).adding(own.problems, own.notes, own.misfits)
    return SimulatedLoss(name, values, known, levels, verdict, line.seed)


def _equally_likely(line: Total, size: int) -> Array:
    """Return rising values, one for each of `size` equally likely ranges of a total."""
    middles = (np.arange(size) + 0.5) / size
    if isinstance(line, SimulatedLoss):
        values = line._sorted[(middles * len(line._sorted)).astype(int)]
        if line._known.control is not None:  # Its TVaR knows of years that it did not simulate.
            var, tvar = np.ravel(line._tails(np.array([_FAR])))
            if (excess := np.maximum(values - var, 0)).any():
                values = values + excess * ((tvar - var) * (1 - _FAR) / excess.mean() - 1)
        return values
    values = line._quantiles(middles)
    if np.isfinite(line.mean()):  # The last range holds the whole far tail.
        values[-1] = max(values[-1], line.tvar(1 - 1 / size))
    return values
