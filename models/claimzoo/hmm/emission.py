"""One response in every state: its named parameters and their default priors.

A state that the data do not need is held only by its priors, so vague ones would let it wander to
absurd means. They are therefore centred and scaled on the one-state GLM, which also makes them free
of the data's units. A "mean" is at average covariates, and for a lognormal it is the median.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from claimzoo.numerics.arrays import Array
from claimzoo.priors import Parameter, Prior
from claimzoo.responses import Response
from claimzoo.responses.base import Observations
from claimzoo.responses.m_step import Regression, fit_one_state, penalised_counts
from claimzoo.responses.reader import Reader
from claimzoo.tables.cells import cell_codes, first_rows
from claimzoo.tables.formulas.design import Design
from claimzoo.terms.linear import IDENTITY_SDS

# Prior standard deviations on the log scale; docs/hmm.md gives the reasons.
_WIDEST_MEAN_SD = 2.0
_LOG_VARIANCE_SD = 1.0
# The one-state fit rests on too few claims if the priors would move its log rate by this much.
_ADRIFT = 0.5


@dataclass(frozen=True, eq=False)
class Emission:
    """A response with its design, its observed rows, and what the states share."""

    role: str
    formula: Reader
    seen: Observations
    states: int
    shared_slopes: bool
    shared_dispersion: bool

    @property
    def response(self) -> Response:
        """What is observed."""
        return self.formula.response

    @property
    def design(self) -> Design:
        """How its covariates are encoded."""
        return self.formula.design

    @property
    def mean_name(self) -> str:
        """The name of the mean at average covariates, such as "count_rate"."""
        return f"{self.role}_{self.response.level_name}"

    @property
    def coef_name(self) -> str:
        """The name of the slopes."""
        return f"{self.role}_coef"

    @property
    def dispersion_name(self) -> str:
        """The name of the dispersion, such as "amount_shape"."""
        return f"{self.role}_{self.response.dispersion_name}"

    @property
    def has_own_means(self) -> bool:
        """Whether the states can differ in this response's mean."""
        return self.design.intercept or not self.shared_slopes

    @property
    def slots(self) -> Array:
        """For each state and design column, which free coefficient it is."""
        slots = np.arange(self.states * self.design.width).reshape(self.states, -1)
        if self.shared_slopes:
            slots[:, self.design.intercept :] = slots[0, self.design.intercept :]
        return np.unique(slots, return_inverse=True)[1].reshape(slots.shape)

    @cached_property
    def pooled(self) -> Regression:
        """The one-state fit, from which priors, starts and the variance floor take their scale."""
        return fit_one_state(self.response, *self._distinct)[0]

    @cached_property
    def _distinct(self) -> tuple[Observations, Array]:
        codes = cell_codes([*self.seen.design.T, *self.seen[1:]], len(self.seen.value))
        return self.seen.take(first_rows(codes)), np.bincount(codes)

    @cached_property
    def penalised(self) -> Array:
        """A count's one-state coefficients under the default priors of the slopes."""
        seen, repeats = self._distinct
        slopes = self.formula.slope_prior_sd(self.formula.observed)
        sds = np.r_[[_WIDEST_MEAN_SD] * self.design.intercept, slopes]
        dispersion = self.pooled.dispersion[0] if self.response.dispersion_name else 0.0
        return penalised_counts(seen, repeats, dispersion, sds)

    @cached_property
    def centre(self) -> Array:
        """The coefficients on which the priors centre: the one-state fit's, if claims fix them.

        Where rows have few claims or none, that fit runs toward a rate of zero, and `penalised`
        takes its place.
        """
        coef = self.pooled.coef[0]
        if not self.response.is_discrete:
            return coef
        # With an intercept, the priors use no other coefficient.
        rows = self.design.average_row if self.design.intercept else self.seen.design
        return self.penalised if np.abs(rows @ (coef - self.penalised)).max() > _ADRIFT else coef

    @cached_property
    def residuals(self) -> Array:
        """Each observed row's distance from the one-state fit, on the log or identity scale."""
        fitted = self.response.predictor(self.seen.design @ self.pooled.coef[0], self.seen.offset)
        if self.response.link_name == "identity":
            return self.seen.value - fitted
        if self.response.is_discrete:
            return np.log((self.seen.value + 0.5) / (np.exp(fitted) + 0.5))
        return np.log(self.seen.value) - fitted

    @cached_property
    def mean_prior_sd(self) -> float:
        """The prior standard deviation of a state's mean about the one-state fit's."""
        sd = 2 * np.sqrt(np.mean(self.residuals**2))
        if self.response.link_name == "identity":
            return float(sd or self.pooled.dispersion[0])
        # Small counts hide large differences in rate.
        hidden = 1 / max(self.seen.value.mean(), 0.01) if self.response.is_discrete else 1e-12
        return float(min(np.sqrt(sd**2 + hidden), _WIDEST_MEAN_SD))

    @property
    def typical_dispersion(self) -> float:
        """The dispersion at half the one-state variance: states explain the rest."""
        pooled = self.pooled.dispersion[0]
        if self.response.is_discrete:
            pooled = max(pooled, 0.2 / max(self.seen.value.mean(), 1.0))
        return float(
            pooled * (0.5 if self.states > 1 else 1) ** (1 / self.response.dispersion_power)
        )

    def parameters(self, saved_format: int) -> list[Parameter]:
        """Return the unknowns, with priors on the scale of the data."""
        response, design, is_old = self.response, self.design, saved_format == 1
        coef = self.pooled.coef[0] if is_old else self.centre
        each_state: dict[str, Sequence[object]] = {"state": range(self.states)}
        column, found = repr(response.column), []
        is_linear = response.link_name == "identity"
        if design.intercept:
            mean = response.to_level(coef[0])
            centre: Any = mean if is_linear else np.log(mean)
            family = "Normal" if is_linear else "LogNormal"
            prior = Prior(family, {"mu": centre, "sigma": self.mean_prior_sd})
            found.append(Parameter(self.mean_name, response.level_meaning, each_state, prior))
        if design.slopes:
            sds = self.formula.slope_prior_sd(None if is_old else self.formula.repeats)
            sds *= (
                IDENTITY_SDS * ((self.seen.value - self.seen.offset).std() or 1.0)
                if is_linear
                else 1.0
            )
            # Without an intercept the slopes carry the mean, so zero is no natural centre.
            centre = 0.0 if design.intercept else coef
            terms = {f"{self.role}_term": design.slopes}
            coords = terms if self.shared_slopes else each_state | terms
            meaning = f"effect of one unit of each term on {column}, {response.link_name} scale"
            prior = Prior("Normal", {"mu": centre, "sigma": sds})
            found.append(Parameter(self.coef_name, meaning, coords, prior))
        if response.dispersion_name is not None:
            sd = (
                _LOG_VARIANCE_SD
                * (1.5 if response.is_discrete else 1)
                / abs(response.dispersion_power)
            )
            is_claim_free = response.is_discrete and not self.seen.value.any()
            dispersion = 0.2 if is_claim_free and not is_old else self.typical_dispersion
            prior = Prior("LogNormal", {"mu": np.log(dispersion), "sigma": sd})
            meaning = f"{response.title} {response.dispersion_name} of {column}"
            coords = {} if self.shared_dispersion else each_state
            found.append(Parameter(self.dispersion_name, meaning, coords, prior))
        return found

    def gather(self, values: Mapping[str, Any], batch: tuple[int, ...] = ()) -> Regression:
        """Lay named values out by state and design column, before the link is applied."""
        parts = [values[self.mean_name][..., None]] if self.design.intercept else []
        if self.design.slopes:
            slopes = (
                values[self.coef_name][..., None, :]
                if self.shared_slopes
                else values[self.coef_name]
            )
            parts.append(np.broadcast_to(slopes, (*batch, self.states, len(self.design.slopes))))
        dispersion = np.asarray(values.get(self.dispersion_name, np.ones(())))
        if self.response.dispersion_name is not None and self.shared_dispersion:
            dispersion = dispersion[..., None]
        by_state = dispersion + np.zeros((*batch, self.states))
        return Regression(np.concatenate(parts, axis=-1), by_state)

    def regression(self, values: Mapping[str, Array], batch: tuple[int, ...]) -> Regression:
        """Return the coefficients and dispersions that named values stand for."""
        coef, dispersion = self.gather(values, batch)
        if self.design.intercept:
            coef[..., 0] = self.response.to_predictor(coef[..., 0])
        return Regression(coef, dispersion)

    def values(self, regression: Regression) -> dict[str, Array]:
        """Return the named values: the inverse of `regression`."""
        coef, dispersion = regression
        named = {}
        if self.design.intercept:
            named[self.mean_name] = self.response.to_level(coef[..., 0])
        if self.design.slopes:
            slopes = coef[..., self.design.intercept :]
            named[self.coef_name] = slopes[..., 0, :] if self.shared_slopes else slopes
        if self.response.dispersion_name is not None:
            named[self.dispersion_name] = (
                dispersion[..., 0] if self.shared_dispersion else dispersion
            )
        return named

    def intercept(self, regression: Regression) -> Array:
        """Return the usual GLM intercept: the predictor where every term is zero."""
        return regression.coef[..., 0] - regression.coef[..., 1:] @ self.design.mean

    def rank(self, regression: Regression) -> Array:
        """Return a number for each state that rises with its mean at average covariates."""
        linear = (regression.coef * self.design.average_row).sum(axis=-1)
        return -linear if self.response.link_name == "inverse" else linear


# By role: "count" and "amount", as far as the model has them.
type Emissions = Mapping[str, Emission]
