"""The questions that every total answers, however it was computed."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from claimzoo.display import html_card, text_table
from claimzoo.errors import require_probability, require_whole
from claimzoo.evaluation.aggregation.verdict import TotalDiagnostics
from claimzoo.numerics.arrays import Array
from claimzoo.tables.limits import require_room_for_years

if TYPE_CHECKING:
    from claimzoo.plotting import Picture

# The fewest simulated years from which tail figures are worked out.
LEAST_YEARS = 1_000


class Total(ABC):
    """The distribution of a total loss."""

    diagnostics: TotalDiagnostics
    _levels: list[float]
    _seed: int

    @property
    @abstractmethod
    def table(self) -> pd.DataFrame:
        """The mean, sd, VaR and TVaR."""

    @abstractmethod
    def mean(self) -> float:
        """Return the expected total."""

    @abstractmethod
    def sd(self) -> float:
        """Return the standard deviation."""

    @abstractmethod
    def plot(self) -> "Picture":
        """Draw the distribution and its tail."""

    @abstractmethod
    def _tails(self, levels: Array) -> tuple[Array, Array]:
        """Return VaR and TVaR at each level."""

    @abstractmethod
    def _cdf(self, x: Array) -> Array:
        """Return the chance of each amount or less."""

    @abstractmethod
    def _years(self, years: int, rng: np.random.Generator) -> dict[str, Array]:
        """Return the columns of a year-loss table."""

    @abstractmethod
    def _lines(self) -> list[str]:
        """Return a title, and then how the figures were found."""

    def quantile(self, p: ArrayLike) -> Any:
        """Return the value at risk: the total's quantile at a level such as 0.995, or at each."""
        return _shaped(self._quantiles(_probabilities(p)), p)

    def tvar(self, p: ArrayLike) -> Any:
        """Return the mean of the worst ``1 - p`` of outcomes, for a level or for each."""
        return _shaped(self._tails(_probabilities(p))[1], p)

    def cdf(self, x: ArrayLike) -> Any:
        """Return the probability that the total is this amount or less, or each of these."""
        amounts = np.ravel(x)
        if amounts.dtype.kind not in "iufO" or np.isnan(amounts := amounts.astype(float)).any():
            raise ValueError("x must be a number.")
        return _shaped(self._cdf(amounts), x)

    def simulate(self, years: int = 10_000, *, seed: int | None = None) -> pd.DataFrame:
        """Return a year-loss table, which `write_table` exports.

        Parameters
        ----------
        years : int, default 10,000
            Each is one outcome of the whole period that the rows cover.
        seed : int, optional

        Returns
        -------
        DataFrame
            By equally likely ``year``, from 1: its total, and the total's parts.
        """
        require_whole("years", years)
        require_room_for_years(years)
        drawn = self._years(years, np.random.default_rng(self._seed if seed is None else seed))
        return pd.DataFrame(drawn, pd.RangeIndex(1, years + 1, name="year"))

    def __repr__(self) -> str:
        return "\n".join([*self._lines(), repr(self.diagnostics), text_table(self._shown())])

    def _repr_html_(self) -> str:
        title, *lines = self._lines()
        return html_card(title, self._shown(), tuple(lines), self.diagnostics._repr_html_())

    def _shown(self) -> pd.DataFrame:
        return self.table

    def _quantiles(self, levels: Array) -> Array:
        return self._tails(levels)[0]

    def _figures(self, levels: Sequence[float]) -> pd.Series:
        tails = np.transpose(self._tails(np.array(levels))).ravel()
        return pd.Series([self.mean(), self.sd(), *tails], labels(levels))


def labels(levels: Sequence[float]) -> list[str]:
    """Return the names of a table's figures."""
    return ["mean", "sd", *(f"{k} {100 * p:.10g}%" for p in levels for k in ("VaR", "TVaR"))]


def read_levels(levels: float | Sequence[float]) -> list[float]:
    """Return the levels of VaR and TVaR, checked and without repeats."""
    if not (wanted := np.atleast_1d(levels).tolist()):
        raise ValueError("levels needs at least one level, such as 0.995.")
    for level in wanted:
        require_probability("level", level)
    return list(dict.fromkeys(wanted))


def _probabilities(p: Any) -> Array:
    levels = np.ravel(p)
    is_numeric = levels.dtype.kind == "f"
    for level in (levels[~((levels > 0) & (levels < 1))] if is_numeric else levels).tolist():
        require_probability("p", level)
    return levels.astype(float)


def _shaped(values: Array, like: Any) -> Any:
    """Return a float for a number, and otherwise an array of the same shape."""
    return values.reshape(np.shape(like)) if np.ndim(like) else values.item()
