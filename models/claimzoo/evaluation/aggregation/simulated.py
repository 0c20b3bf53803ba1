"""A total that is known from simulated years.

A heavy tail's mean hangs on years too rare to simulate. So the mean is given from outside, and
the sd and TVaR are corrected by a control variate: a total from the same years that is exact.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple, override

import numpy as np
import pandas as pd

from claimzoo.errors import DataWarning, warn
from claimzoo.evaluation.aggregation.total import Total
from claimzoo.evaluation.aggregation.verdict import TotalDiagnostics
from claimzoo.numerics.arrays import Array

if TYPE_CHECKING:
    from claimzoo.plotting import Picture

_BATCHES = 16
_FEWEST_BEYOND = 10


class Known(NamedTuple):
    """What is known of a simulated total without simulation."""

    mean: float
    has_variance: bool
    control: tuple[Array, Total] | None = None  # another total's values in the same years


class SimulatedLoss(Total):
    """A total that is known from simulated years, such as the net of a treaty.

    Attributes
    ----------
    diagnostics : Diagnostics
        ``.ok``, and ``.messages`` on what limits the figures.
    """

    def __init__(
        self,
        title: str,
        values: Array,
        known: Known,
        levels: Sequence[float],
        verdict: TotalDiagnostics,
        seed: int,
    ) -> None:
        self._title, self._values, self._known = title, values, known
        self._levels, self.diagnostics, self._seed = list(levels), verdict, seed

    @property
    @override
    def table(self) -> pd.DataFrame:
        """The mean, sd, VaR and TVaR as ``total``, and the standard ``error`` of simulation."""
        total, levels, errors = self._figures(self._levels), np.array(self._levels), []
        for part in np.array_split(np.arange(len(self._values)), _BATCHES):
            sd = self._sd(part) if self._known.has_variance else 0.0
            var = np.quantile(self._values[part], levels, method="inverted_cdf")
            errors.append(np.r_[0.0, sd, np.c_[var, self._tvar(levels, var, part)].ravel()])
        error = np.std(errors, axis=0, ddof=1) / np.sqrt(_BATCHES)
        return pd.DataFrame({"total": total, "error": np.where(np.isinf(total), np.nan, error)})

    @override
    def mean(self) -> float:
        """Return the expected total, which is exact and not an average of the years."""
        return self._known.mean

    @override
    def sd(self) -> float:
        """Return the standard deviation."""
        return self._sd(slice(None)) if self._known.has_variance else np.inf

    def _sd(self, years: Array | slice) -> float:
        squares = (self._values[years] - self._values[years].mean()) ** 2
        if (control := self._known.control) is None or np.isinf(known := control[1].sd()):
            return float(np.sqrt(squares.mean()))
        other = (control[0][years] - control[0][years].mean()) ** 2
        return float(np.sqrt(_controlled(squares, other, known**2)))

    @override
    def plot(self) -> "Picture":
        """Draw the distribution and its tail."""
        from claimzoo.evaluation.aggregation.plots import simulated

        return simulated(self, self._values, self._parts())

    def _parts(self) -> dict[str, Total]:
        return {}

    @cached_property
    def _sorted(self) -> Array:
        return np.sort(self._values)

    @override
    def _quantiles(self, levels: Array) -> Array:
        size = len(self._values)
        if (1 - levels.max(initial=0)) * size < _FEWEST_BEYOND * (1 - 1e-9):
            warn(
                f"Fewer than {_FEWEST_BEYOND} of the {size:,} simulated years lie beyond level "
                f"{levels.max():.10g}, so its figures are mostly noise. Raise years=.",
                DataWarning,
            )
        return self._sorted[np.maximum(np.ceil(np.round(levels * size, 6)).astype(int) - 1, 0)]

    @override
    def _tails(self, levels: Array) -> tuple[Array, Array]:
        var = self._quantiles(levels)
        if np.isinf(self.mean()):
            return var, np.full(len(var), np.inf)
        return var, self._tvar(levels, var, slice(None))

    def _tvar(self, levels: Array, var: Array, years: Array | slice) -> Array:
        found = np.empty(len(levels))
        for at, level in enumerate(levels):
            excess = np.maximum(self._values[years] - var[at], 0)
            found[at] = excess.mean()
            if (control := self._known.control) is not None:
                start, known = np.ravel(control[1]._tails(levels[[at]]))
                other = np.maximum(control[0][years] - start, 0)
                found[at] = _controlled(excess, other, (known - start) * (1 - level))
        return var + found / (1 - levels)

    @override
    def _cdf(self, x: Array) -> Array:
        return np.searchsorted(self._sorted, x, "right") / len(self._values)

    def _pick(self, years: int, rng: np.random.Generator) -> Array:
        return rng.choice(len(self._values), years, replace=years > len(self._values))

    @override
    def _years(self, years: int, rng: np.random.Generator) -> dict[str, Array]:
        return {"total": self._values[self._pick(years, rng)]}

    @override
    def _lines(self) -> list[str]:
        return [self._title, f"From {len(self._values):,} simulated years."]


def _controlled(values: Array, others: Array, known: float) -> float:
    """Return the mean of values of zero or more, given that of others from the same years."""
    slope = np.mean(values * (others - others.mean())) / max(others.var(), 1e-300)
    return max(float(values.mean() + np.clip(slope, 0, 1) * (known - others.mean())), 0.0)
