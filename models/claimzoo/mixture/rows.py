"""Read claims with their deductibles and limits, and find the amounts that repeat."""

import copy
from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from claimzoo.errors import DataError
from claimzoo.mixture.compiled.likelihood import Statistics, scores
from claimzoo.mixture.compiled.regression import Regression, regression_scores
from claimzoo.mixture.compiled.statistics import regression_data, sufficient_statistics
from claimzoo.mixture.distribution.claims import Claims, show
from claimzoo.mixture.distribution.layout import Layout
from claimzoo.mixture.regression.covariates import Covariates
from claimzoo.mixture.settings import MixtureSettings
from claimzoo.numerics.arrays import Array, floats
from claimzoo.tables import columns

_HEAP_SHARE = 0.01
_HEAP_CLAIMS = 8
_HEAP_RATIO = 5
_NEIGHBOURS = 5
_HEAPS_NAMED = 6
_LEAST_TAIL_CLAIMS = 5


class ClaimSample:
    """A training table's claims, and the shape of the mixture that is to describe them.

    Attributes
    ----------
    amounts, counts : ndarray
        The distinct uncensored amounts, rising, and how many claims have each. With covariates
        they are of the claims divided by a first guess at their scales.
    heaps : ndarray
        Amounts that are too common for a density, and are not point masses.
    first_guess : ndarray
        At the covariates' values.
    """

    def __init__(self, model: MixtureSettings, data: pd.DataFrame) -> None:
        self.model, self.table = model, columns.select(columns.as_frame(data), model.columns)
        allow_zero = isinstance(model.point_masses, str) or 0 in model.point_masses
        claims, self.messages = read_claims(model, self.table, allow_zero)
        self.is_observed = ~np.isnan(claims.amount)
        self.claims = claims if self.is_observed.all() else claims.take(self.is_observed)
        self._count(self.claims)
        self._components = 1 if model._is_plain_pareto else int(model.components)
        self._require_distinct(len(self.amounts))
        masses = _choose_masses(model, self.amounts, self.counts)
        threshold = np.inf if model._is_plain_pareto else float(model.tail_above or np.inf)
        has_covariates, covariates = bool(model._covariate_columns), None
        is_free = ~np.isin(self.amounts, masses)
        self.heaps = self._note_heaps(is_free & (has_covariates | (self.amounts <= threshold)))
        if has_covariates or model._is_plain_pareto:
            self._require_distinct(int(is_free.sum()))
            parts = self._components + len(masses)
            covariates = Covariates(model, self.table[self.is_observed], parts)
            self.claims = self.claims._replace(pattern=covariates.pattern)
            is_used = ~np.isin(self.claims.amount, masses)
            self.first_guess = covariates.first_guess(self.claims.amount, is_used)
            self._count(self._roughly_deflated(covariates, self.first_guess, masses))
        layout = self._lay_out(masses, threshold)
        if model._is_plain_pareto:
            layout = replace(
                layout, family="pareto", pareto_start=layout.lowest * (not has_covariates)
            )
        self.layout = replace(layout, covariates=covariates, is_bridged=has_covariates)

    @cached_property
    def statistics(self) -> Statistics:
        """The claims as the kernel for a model without covariates reads them."""
        if self.layout.covariates is not None:
            return self.deflated(self.first_guess).statistics
        return sufficient_statistics(self.layout, self.claims, self.amounts, self.counts)

    @cached_property
    def regression(self) -> Regression:
        """The claims as the kernel for covariates reads them."""
        return regression_data(self.layout, self.claims)

    def scores(self, thetas: Array) -> tuple[Array, Array]:
        """Return the log likelihood of each theta, and its gradient."""
        if self.layout.covariates is None:
            return scores(floats(thetas), self.statistics)
        return regression_scores(floats(thetas), self.regression)

    def with_claims(self, claims: Claims, layout: Layout | None = None) -> Self:
        """Return a twin with other claims, such as simulated ones, in the same units."""
        twin = copy.copy(self)
        twin.__dict__.pop("statistics", None)
        twin.__dict__.pop("regression", None)
        twin.claims, twin.layout = claims, layout or self.layout
        twin._count(claims)
        return twin

    def deflated(self, coefficients: Array) -> Self:
        """Return a twin without covariates, whose claims are roughly those of the average row."""
        covariates = self.layout.covariates
        assert covariates is not None
        claims = self._roughly_deflated(covariates, coefficients, self.layout.masses)
        return self.with_claims(claims, replace(self.layout, covariates=None))

    def _roughly_deflated(self, covariates: Covariates, values: Array, masses: Array) -> Claims:
        # Rounding keeps the distinct truncation points few.
        logs = np.log(covariates.effects(values[None]).scale(slice(None))[0])
        claims, scale = self.claims, np.exp(np.round(50 * logs) / 50)[self.claims.pattern]
        scale[~claims.is_censored & np.isin(claims.amount, masses)] = 1.0
        amount, threshold, limit = (each / scale for each in claims[:3])
        return Claims(amount, threshold, limit, np.zeros_like(claims.pattern))

    def _count(self, claims: Claims) -> None:
        exact = claims.amount[~claims.is_censored]
        self.amounts, self.counts = np.unique(exact, return_counts=True)

    def _lay_out(self, masses: Array, threshold: float) -> Layout:
        response, is_free = self.model.response, ~np.isin(self.amounts, masses)
        in_body = is_free & (self.amounts <= threshold)
        self._require_distinct(int(in_body.sum()))
        in_tail = int(self.counts[is_free & ~in_body].sum())
        if threshold < np.inf and in_tail < _LEAST_TAIL_CLAIMS:
            raise DataError(
                f"Column {response.column!r} has {in_tail} uncensored claims above "
                f"tail_above={show(threshold)}"
                f"{', at average covariates' * bool(self.model._covariate_columns)}, and a tail "
                f"needs at least {_LEAST_TAIL_CLAIMS}. Lower it."
            )
        amounts, counts = self.amounts[in_body], self.counts[in_body]
        family = "lognormal" if self.model._is_plain_pareto else response.title
        centre, sd = _middle_and_sd(amounts, counts)
        lowest, unit = float(self.claims.threshold.min()), sd if family == "normal" else centre
        layout = Layout(family, self._components, masses, threshold, lowest, centre, unit)
        return replace(layout, robust_sd=_middle_and_sd(layout.standardise(amounts), counts)[1])

    def _require_distinct(self, distinct: int) -> None:
        components = self._components
        if distinct < 3 * components:
            raise DataError(
                f"Column {self.model.response.column!r} has {distinct} distinct amounts, apart "
                f"from limits, point masses and the tail. {components} "
                f"component{'s need' if components > 1 else ' needs'} at least {3 * components}: "
                "use fewer components, or more claims."
            )

    def _note_heaps(self, in_body: Array) -> Array:
        heaps = _find_heaps(self.counts)
        heaps = heaps[in_body[heaps] & (not self.model._is_plain_pareto)]
        heaps = heaps[np.argsort(-self.counts[heaps], kind="stable")]
        if heaps.size:
            shares = self.counts[heaps] / len(self.claims.amount)
            named = [show(amount) for amount in self.amounts[heaps[:_HEAPS_NAMED]]]
            listed = [f"{each} ({share:.1%})" for each, share in zip(named, shares, strict=False)]
            self.messages.append(
                f"Column {self.model.response.column!r} has many tied claims, of exactly "
                f"{', '.join(listed)}. A density cannot describe them, so components are kept "
                "wide enough not to collapse onto them. For fixed-amount settlements use "
                f"point_masses=[{', '.join(named)}] or point_masses='auto'; for a policy limit, "
                "censored_above=."
            )
        return self.amounts[heaps]


def read_terms(model: MixtureSettings, frame: pd.DataFrame, needed: Array | None = None) -> Claims:
    """Return each row's threshold and limit, with no amount and no covariates."""
    threshold, limit = np.full(len(frame), -np.inf), np.full(len(frame), np.inf)
    named = []
    if isinstance(model.truncated_below, str):
        named.append(columns.column(frame, model.truncated_below))
        threshold = columns.numbers(named[-1])
        blank = np.isnan(threshold) & (True if needed is None else needed)
        remedy = "Fill it in, with 0 where every claim is reported."
        columns.refuse_rows(named[-1], blank, "is blank", remedy)
    elif model.truncated_below is not None:
        threshold[:] = model.truncated_below
    if isinstance(model.censored_above, str):
        named.append(columns.column(frame, model.censored_above))
        limit = columns.numbers(named[-1].mask(named[-1].isin([np.inf])))
        limit[np.isnan(limit)] = np.inf
    elif model.censored_above is not None:
        limit[:] = model.censored_above
    if named:
        least = np.maximum(threshold, 0) if model.response.is_positive else threshold
        remedy = "Both are ground-up amounts. Leave a limit blank where there is none."
        fault = "puts the limit at or below the truncation point"
        columns.refuse_rows(named[-1], limit <= least, fault, remedy)
    if model.response.is_positive:
        threshold[threshold <= 0] = -np.inf
    return Claims(np.full(len(frame), np.nan), threshold, limit, np.zeros(len(frame), np.intp))


def read_claims(
    model: MixtureSettings, frame: pd.DataFrame, allow_zero: bool
) -> tuple[Claims, list[str]]:
    """Return every row as a claim, with NaN for a blank amount, and messages about them."""
    response, column = model.response, columns.column(frame, model.response.column)
    amount, messages = columns.numbers(column), []
    terms = read_terms(model, frame, ~np.isnan(amount))
    if response.is_positive:
        remedy = f"A {response.title} claim is positive. Correct the rows, or use Normal."
        columns.refuse_rows(column, amount < 0, "is negative", remedy)
        remedy = (
            "For claims closed without payment, use point_masses=[0]. If the rows are policies "
            "and not claims, the model for them is a Tweedie."
        )
        columns.refuse_rows(column, (amount == 0) & (not allow_zero), "is zero", remedy)
    remedy = (
        "The amounts must be ground-up losses: if they are payments net of the deductible, add it "
        "back. Otherwise lower truncated_below, or remove the rows."
    )
    columns.refuse_rows(column, amount < terms.threshold, "is below its truncation point", remedy)
    if (blank := np.isnan(amount)).any():
        messages.append(
            f"Column {column.name!r} is blank in {columns.name_rows(column, blank)}. "
            "Those rows are left out."
        )
    if (over := amount > terms.limit).any():
        messages.append(
            f"Column {column.name!r} is above its limit in {columns.name_rows(column, over)}. "
            "Those claims count only as having reached the limit."
        )
    return terms._replace(amount=np.minimum(amount, terms.limit)), messages


def _find_heaps(counts: Array) -> Array:
    """Return the positions of the rising amounts whose counts are too high for a density.

    They must also stand out from their neighbours, as amounts that are all rounded do not.
    """
    heaps = []
    for at in np.flatnonzero(counts >= max(_HEAP_CLAIMS, _HEAP_SHARE * counts.sum())):
        around = np.r_[counts[max(0, at - _NEIGHBOURS) : at], counts[at + 1 : at + 1 + _NEIGHBOURS]]
        if around.size and counts[at] >= _HEAP_RATIO * np.quantile(around, 0.7):
            heaps.append(at)
    return np.array(heaps, dtype=np.intp)


def _choose_masses(model: MixtureSettings, amounts: Array, counts: Array) -> Array:
    """Return the point masses, given the distinct uncensored amounts."""
    if isinstance(model.point_masses, str):
        zeros = amounts[(amounts == 0) & model.response.is_positive]
        return np.union1d(amounts[_find_heaps(counts)], zeros)
    masses = np.array(model.point_masses, dtype=float)
    for mass in (mass for mass in masses if mass not in amounts):
        nearest = amounts[np.abs(amounts - mass).argmin()]
        raise DataError(
            f"point_masses has {show(mass)}, but no uncensored claim in column "
            f"{model.response.column!r} is that amount. The nearest is {float(nearest)!r}."
        )
    return masses


def _middle_and_sd(value: Array, count: Array) -> tuple[float, float]:
    """Return the median of rising values, and a standard deviation robust to outliers and ties."""
    reached = np.cumsum(np.sqrt(count))
    low, middle, high = value[np.searchsorted(reached, reached[-1] * np.array([0.16, 0.5, 0.84]))]
    return float(middle), float((high - low) or (value[-1] - value[0])) / 2
