"""Responses for amounts of money."""

import math
import numbers
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar, override

import numpy as np
import pandas as pd
from scipy import stats

from claimzoo.errors import require_choice
from claimzoo.numerics.arrays import Array
from claimzoo.numerics.special import HALF_LOG_TWO_PI
from claimzoo.responses import kernel
from claimzoo.responses.base import Observations, Response, make_cases
from claimzoo.tables import columns


@dataclass(frozen=True, repr=False)
class Amount(Response):
    """A row's total cost, or its average cost per claim."""

    _: KW_ONLY
    average: bool = False
    weights: str | None = None

    is_positive: ClassVar[bool] = True

    @property
    def is_per_claim(self) -> bool:
        """Whether the level is that of one claim, and not of the row's total."""
        return self.average or self.claims_column is not None

    @property
    def is_total(self) -> bool:
        """Whether the column is the sum of a known number of claims."""
        return self.claims_column is not None and not self.average

    @override
    def read(self, frame: pd.DataFrame, claims: Array | None = None) -> tuple[Array, list[str]]:
        column = columns.column(frame, self.column)
        amounts, messages = columns.numbers(column), []
        if self.is_positive:
            remedy = f"A {self.title} amount is positive. Correct the rows, or use Normal."
            columns.refuse_rows(column, amounts < 0, "is negative", remedy)
        if claims is not None:
            remedy = "Correct the count, or set the amount to zero."
            paid = np.abs(amounts) > 0
            columns.refuse_rows(column, paid & (claims == 0), "has an amount but no claim", remedy)
            unusable = np.isnan(amounts) | (self.is_positive & ~paid)
            if (unpaid := unusable & (claims > 0)).any():
                messages.append(
                    f"Column {self.column!r} has claims but no amount in "
                    f"{columns.name_rows(column, unpaid)}. The amount is treated as missing."
                )
            uncounted = np.isnan(claims) & (self.claims_column is not None)
            if (paid & uncounted).any():
                messages.append(
                    f"Column {self.column!r} has an amount but a blank count in "
                    f"{columns.name_rows(column, paid & uncounted)}. It is treated as missing."
                )
            amounts[unusable | uncounted | (claims == 0)] = np.nan
        elif self.is_positive:
            remedy = (
                f"A {self.title} amount is positive. Model the claim count beside it, so that "
                "claim-free rows need no amount: name its column in claims=, and for the cost of a "
                "policy use PurePremium or an HMM with both. Credibility and Trend also take a "
                "Tweedie, whose amounts may be zero."
            )
            columns.refuse_rows(column, amounts == 0, "is zero", remedy)
        return amounts, messages


@dataclass(frozen=True, repr=False)
class Gamma(Amount):
    """Gamma amounts, with variance ``mean**2 / shape``.

    Parameters
    ----------
    formula : str
        A column name, or a formula such as ``"cost ~ age"``.
    claims : str, optional
        The column of claim counts. The amount is then the total, or the average, of that many
        gamma claims, and the parameters describe one claim.
    average : bool, default False
        Whether the column is the row's average claim and not its total.
    weights : str, optional
        A column that divides the variance.
    link : {"log", "inverse"}, default "log"
        The canonical inverse link is for EM only.
    cap : float or "auto", optional
        For heavy tails, in `Credibility` and `PurePremium`. The relativities are learned with each
        row's average claim capped at this amount, and the excess returns as a ``loading`` on every
        premium. "auto" takes the 99.5th percentile, or in a small book a lower one, and
        ``fit.model`` then holds that amount. This is not a policy limit: predictions are of the
        whole cost.
    """

    _: KW_ONLY
    claims: str | None = None
    link: str = "log"
    cap: float | str | None = None

    title = "gamma"
    level_name = "mean"
    dispersion_name = "shape"
    dispersion_power = -1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        require_choice("link", self.link, ("log", "inverse"))
        if self.cap is None:
            return
        if not (isinstance(self.cap, str) and self.cap == "auto"):
            if isinstance(self.cap, bool) or not isinstance(self.cap, numbers.Real):
                raise TypeError(
                    f"cap= takes one amount for all claims, or 'auto', not {self.cap!r}."
                )
            if not 0 < float(self.cap) < math.inf:
                raise ValueError(f"cap must be a positive, finite amount, not {self.cap!r}.")
            object.__setattr__(self, "cap", float(self.cap))
        if self.weights is not None:
            raise ValueError(
                "cap= applies to each claim, and weights= does not say how many a row has. Name "
                "their number in claims=, with average=True if the column is their average."
            )

    @property
    @override
    def link_name(self) -> str:
        return self.link

    @override
    def predictor(self, linear: Array, offset: Array | float) -> Array:
        if self.link == "log":
            return linear + offset
        if (linear <= 0).any():
            raise ValueError(
                f"The inverse link gives {self.column!r} a negative mean at these covariates, "
                "which lie outside those it was fitted to. Use the log link."
            )
        return offset - np.log(linear)

    @override
    def cases(self, observed: Observations) -> kernel.Cases:
        family = kernel.GAMMA if self.link == "log" else kernel.INVERSE_LINK_GAMMA
        logs = np.log(observed.value)
        return make_cases(family, observed, logs, -logs, keyed=observed.weight)

    @override
    def distribution(self, predictor: Array, dispersion: Array, weight: Array | float) -> Any:
        return stats.gamma(dispersion * weight, scale=np.exp(predictor) / (dispersion * weight))

    @override
    def pymc_distribution(self, predictor: Any, dispersion: Any, weight: Any) -> Any:
        import pymc as pm

        return pm.Gamma.dist(dispersion * weight, dispersion * weight * pm.math.exp(-predictor))

    @override
    def information(self, linear: Array, dispersion: Array, cases: kernel.Cases) -> Array:
        return dispersion * cases.weight / (1.0 if self.link == "log" else linear**2)


@dataclass(frozen=True, repr=False)
class _Gaussian(Amount):
    """An amount that is normal, as it stands or after taking logarithms."""

    dispersion_name = "sigma"
    dispersion_power = 2.0

    @override
    def cases(self, observed: Observations) -> kernel.Cases:
        constant = 0.5 * np.log(observed.weight) - HALF_LOG_TWO_PI
        value = self.to_predictor(observed.value)
        jacobian = -value if self.is_positive else 0.0
        return make_cases(kernel.NORMAL, observed, value, constant + jacobian)

    @override
    def pymc_distribution(self, predictor: Any, dispersion: Any, weight: Any) -> Any:
        import pymc as pm

        family = pm.LogNormal if self.is_positive else pm.Normal
        return family.dist(predictor, dispersion / weight**0.5)

    @override
    def information(self, linear: Array, dispersion: Array, cases: kernel.Cases) -> Array:
        return cases.weight / dispersion**2


@dataclass(frozen=True, repr=False)
class Normal(_Gaussian):
    """Normal amounts, with an identity link.

    Parameters
    ----------
    formula : str
        A column name, or a formula such as ``"ratio ~ year"``.
    average : bool, default False
        Whether the column is the row's average claim and not its total.
    weights : str, optional
        A column that divides the variance.
    """

    title = "normal"
    level_name = "mean"
    is_positive = False

    @property
    @override
    def link_name(self) -> str:
        return "identity"

    @override
    def distribution(self, predictor: Array, dispersion: Array, weight: Array | float) -> Any:
        return stats.norm(predictor, dispersion / np.sqrt(weight))

    @override
    def mean(self, predictor: Array, dispersion: Array, weight: Array | float) -> Array:
        return predictor


@dataclass(frozen=True, repr=False)
class LogNormal(_Gaussian):
    """Lognormal amounts. The level is the median, and sigma the logarithm's standard deviation.

    Parameters
    ----------
    formula : str
        A column name, or a formula such as ``"cost ~ age"``.
    claims : str, optional
        The column of claim counts. The row's average claim is then lognormal, weighted by them.
    average : bool, default False
        Whether the column is the row's average claim and not its total.
    weights : str, optional
        A column that divides the variance of the logarithm.
    """

    _: KW_ONLY
    claims: str | None = None

    title = "lognormal"
    level_name = "median"

    @override
    def distribution(self, predictor: Array, dispersion: Array, weight: Array | float) -> Any:
        return stats.lognorm(dispersion / np.sqrt(weight), scale=np.exp(predictor))

    @override
    def mean(self, predictor: Array, dispersion: Array, weight: Array | float) -> Array:
        return np.exp(predictor + 0.5 * dispersion**2 / weight)
