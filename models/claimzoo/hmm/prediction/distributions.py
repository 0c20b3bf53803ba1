"""One period's count and amount as a mixture over the states, for every draw."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from claimzoo.errors import require_probability, require_whole
from claimzoo.hmm.estimates import Estimates
from claimzoo.hmm.prediction.outcomes import predictors
from claimzoo.hmm.rows import HistoryRows
from claimzoo.hmm.settings import HMMSettings
from claimzoo.numerics.arrays import Array
from claimzoo.responses import Response

_BISECTIONS = 100


@dataclass(frozen=True, eq=False, repr=False)
class StateMixture:
    """The distribution of one response. Each figure has one value per ``(chain, draw)``."""

    _response: Response
    _weights: xr.DataArray
    _predictor: Array
    _dispersion: Array
    _volume: float

    def pdf(self, x: ArrayLike) -> xr.DataArray:
        """Return the density at each `x`; for a count, the probability."""
        return self._mixed("pmf" if self._response.is_discrete else "pdf", x)

    def cdf(self, x: ArrayLike) -> xr.DataArray:
        """Return the probability of `x` or less."""
        return self._mixed("cdf", x)

    def mean(self) -> xr.DataArray:
        """Return the expected value."""
        means = self._response.mean(self._predictor, self._dispersion, self._volume)
        return (self._weights * means).sum("state").rename(self._response.column)

    def quantile(self, p: float) -> xr.DataArray:
        """Return the least value whose `cdf` reaches `p`."""
        require_probability("p", p)
        by_state, weights = self._by_state, self._weights.to_numpy()
        ends = by_state.ppf(p)
        low, high = ends.min(axis=-1) - self._response.is_discrete, ends.max(axis=-1)
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            middle = np.floor(middle) if self._response.is_discrete else middle
            if ((middle == low) | (middle == high)).all():
                break
            reached = (weights * by_state.cdf(middle[..., None])).sum(axis=-1) >= p
            low, high = np.where(reached, low, middle), np.where(reached, middle, high)
        return self._weights.isel(state=0, drop=True).copy(data=high).rename(self._response.column)

    def __repr__(self) -> str:
        name, family = self._response.column, self._response.title
        return f"{name}: mixture of {family} states with mean {float(self.mean().mean()):,.6g}"

    @property
    def _by_state(self) -> Any:
        return self._response.distribution(self._predictor, self._dispersion, self._volume)

    def _mixed(self, function: str, x: ArrayLike) -> xr.DataArray:
        points = np.asarray(x, dtype=float)
        if points.ndim > 1:
            raise ValueError("x is a number or a list of numbers.")
        values = getattr(self._by_state, function)(np.atleast_1d(points)[:, None, None, None])
        by_point = xr.DataArray(values, {"x": np.atleast_1d(points)}, ("x", *self._weights.dims))
        mixed = (self._weights * by_point).sum("state").rename(self._response.column)
        return mixed if points.ndim else mixed.squeeze("x", drop=True)


class ClaimDistribution:
    """The joint distribution of one period's count and amount.

    Attributes
    ----------
    states : DataArray
        The probability of each state, over ``(chain, draw, state)``.
    """

    def __init__(
        self, model: HMMSettings, draws: Estimates, row: HistoryRows, states: xr.DataArray
    ) -> None:
        self.states, self._model, self._row = states, model, row
        self._parts = {
            role: (predictor.reshape(states.shape), dispersion.reshape(states.shape))
            for role, (predictor, dispersion) in predictors(model, draws, row).items()
        }

    @property
    def count(self) -> StateMixture:
        """The distribution of the count."""
        if self._model.count is None:
            raise AttributeError("This model has no count.")
        return StateMixture(self._model.count, self.states, *self._parts["count"], 1.0)

    @property
    def amount(self) -> StateMixture:
        """The distribution of the amount, given at least one claim.

        With ``claims=``, it is that of one claim; `amount_given` has the period's.
        """
        weights = self.states
        if self._model.count is not None:
            weights = weights * self._model.count.chance_of_claim(*self._parts["count"])
        return self._amount(weights, 1)

    def amount_given(self, claims: int) -> StateMixture:
        """Return the distribution of the amount in a period with this many claims."""
        require_whole("claims", claims)
        weights = self.states
        if self._model.count is not None:
            logs = self.count._by_state.logpmf(claims)
            weights = weights * np.exp(logs - logs.max(axis=-1, keepdims=True))
        return self._amount(weights, claims)

    def pdf(self, count: int, amount: ArrayLike) -> xr.DataArray:
        """Return the joint density of a count of one or more, and each amount."""
        return self.count.pdf(count) * self.amount_given(count).pdf(amount)

    def __repr__(self) -> str:
        shares = ", ".join(f"{p:.3f}" for p in self.states.mean(("chain", "draw")).to_numpy())
        lines = [repr(getattr(self, role)) for role in self._parts]
        return "\n".join([f"State probabilities: {shares}", *lines])

    def _amount(self, weights: xr.DataArray, claims: int) -> StateMixture:
        amount = self._model.amount
        if amount is None:
            raise AttributeError("This model has no amount.")
        predictor, dispersion = self._parts["amount"]
        volume = np.nan_to_num(self._row.responses["amount"].weight[0], nan=1.0)
        predictor, volume = amount.given_claims(predictor, volume, claims)
        return StateMixture(amount, weights / weights.sum("state"), predictor, dispersion, volume)
