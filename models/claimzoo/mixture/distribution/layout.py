"""The parameters as one vector: `values` in the user's units, and `theta` in the kernel's.

Both hold the weights, the locations, the dispersions, any coefficients and any tail, in that order.
Theta is free of units and of constraints, so EM's steps and tolerances mean the same in any
currency. A plain Pareto is a lone component, whose location is its scale.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from claimzoo.mixture.distribution.claims import show
from claimzoo.mixture.distribution.families import FAMILIES, ParetoFamily
from claimzoo.mixture.distribution.severity import TINY, Severity
from claimzoo.mixture.regression.covariates import Covariates
from claimzoo.numerics.arrays import Array

# A probability, and a number of standard deviations.
_UNDERFLOW, _FURTHEST = 1e-200, 25.0
# A component is a heap if its reported claims exceed the truncation point by less than this share
# of the claims' robust sd. No component is allowed to be as narrow where claims are tied.
_HEAP_WIDTH = 0.1


@dataclass(frozen=True, eq=False)
class Layout:
    """The shape of a mixture, and the units in which its kernel works."""

    family: str
    components: int
    masses: Array
    threshold: float  # of the tail; infinite without one
    lowest: float  # the lowest truncation point; minus infinity without one
    centre: float  # an amount in the middle of the claims
    unit: float  # of money: the claims' robust sd if they are normal, and otherwise `centre`
    robust_sd: float = 1.0  # of the standardised claims; it scales priors, floors and starts
    covariates: Covariates | None = None
    is_bridged: bool = False
    pareto_start: float = 0.0

    @property
    def parts(self) -> int:
        """The number of components and point masses."""
        return self.components + len(self.masses)

    @property
    def first_free(self) -> int:
        """Where the parameters begin among the values: a lone component's weight is not one."""
        return int(self.parts == 1)

    @property
    def part_labels(self) -> list[int] | list[str]:
        """The components' numbers; with point masses, as text and followed by those."""
        numbers, masses = list(range(self.components)), [f"at {show(at)}" for at in self.masses]
        return [*map(str, numbers), *masses] if masses else numbers

    @property
    def is_truncated(self) -> bool:
        """Whether no claim could have been seen below some amount."""
        return self.lowest > -np.inf

    @property
    def has_tail(self) -> bool:
        """Whether there is a Pareto tail."""
        return self.threshold < np.inf

    @property
    def locations(self) -> slice:
        """Where theta keeps the locations."""
        return slice(self.parts, self.parts + self.components)

    @property
    def widths(self) -> slice:
        """Where theta keeps the log widths."""
        return slice(self.parts + self.components, self.parts + 2 * self.components)

    @property
    def coefficients(self) -> slice:
        """Where theta keeps the covariates' values."""
        size = 0 if self.covariates is None else self.covariates.size
        return slice(self.widths.stop, self.widths.stop + size)

    @property
    def tail_shape_at(self) -> int:
        """Where theta keeps the shape of the tail, or of a plain Pareto."""
        return self.widths.start if self.family == "pareto" else self.coefficients.stop + 1

    @property
    def curvature_step(self) -> float | None:
        """A step for second derivatives that spans a bridge's kinks, if there are any."""
        return 5e-3 if self.is_bridged and self.has_tail else None

    @cached_property
    def transform(self) -> tuple[Array, Array, Array]:
        """`PosteriorData`'s is_logged, shift and slope."""
        size = self.coefficients.stop + 2 * self.has_tail
        is_logged, shift, slope = np.ones(size, dtype=bool), np.zeros(size), np.ones(size)
        shift[self.locations] = -np.log(self.unit)
        if self.family == "normal":
            is_logged[self.locations], slope[self.locations] = False, 1 / self.unit
            shift[self.locations], shift[self.widths] = -self.centre / self.unit, -np.log(self.unit)
        elif self.family == "gamma":
            slope[self.widths] = -0.5
        if self.has_tail:
            shift[-2] = -np.log(self.unit)
        if self.covariates is not None:
            own = self.coefficients
            is_logged[own], shift[own], slope[own] = self.covariates.transform
        return is_logged, shift, slope

    def standardise(self, amounts: Array) -> Array:
        """Return amounts on the kernel's scale."""
        if self.family == "normal":
            return (amounts - self.centre) / self.unit
        with np.errstate(divide="ignore"):
            return np.log(np.maximum(amounts, 0) / self.unit)

    def to_values(self, theta: Array) -> Array:
        """Return the values of each theta along the last axis."""
        is_logged, shift, slope = self.transform
        values = (theta - shift) / slope
        values[..., : self.parts] -= values[..., : self.parts].max(axis=-1, keepdims=True)
        values[..., is_logged] = np.exp(values[..., is_logged])
        values[..., : self.parts] /= values[..., : self.parts].sum(axis=-1, keepdims=True)
        if self.covariates is not None:
            own = self.coefficients
            values[..., own] = self.covariates.to_effects(values[..., own])
        return values

    def to_theta(self, values: Array) -> Array:
        """Undo `to_values`."""
        is_logged, shift, slope = self.transform
        if self.covariates is not None:
            values, own = values.copy(), self.coefficients
            values[..., own] = self.covariates.to_innovations(values[..., own])
        return shift + slope * np.where(is_logged, np.log(np.maximum(values, TINY)), values)

    def in_order(self, values: Array, ranks: Array | None = None) -> Array:
        """Number each draw's components from the lowest location, or to have these ranks."""
        order = np.argsort(values[..., self.locations], axis=-1, kind="stable")
        order, ordered = order if ranks is None else order[..., ranks], values.copy()
        for block in (slice(self.components), self.locations, self.widths):
            ordered[..., block] = np.take_along_axis(values[..., block], order, axis=-1)
        if self.covariates is not None:
            own = self.coefficients
            ordered[..., own] = self.covariates.reordered(values[..., own], order)
        return ordered

    def severity(self, values: Array) -> Severity:
        """Return the ground-up distribution for each row of values."""
        family = FAMILIES.get(self.family) or ParetoFamily(self.pareto_start)
        weight = values[:, : self.parts].copy()
        loc, dispersion = values[:, self.locations], values[:, self.widths]
        if (is_lost := family.sf(self.lowest, loc, dispersion) < _UNDERFLOW).any():
            loc, dispersion = np.where(is_lost, self._nearer(loc, dispersion), (loc, dispersion))
        weight[:, : self.components] /= np.maximum(family.sf(self.lowest, loc, dispersion), 1e-250)
        weight /= weight.sum(axis=1, keepdims=True)
        tail = self.threshold, values[:, self.coefficients.stop :], self.is_bridged
        severity = Severity(family, weight, loc, dispersion, self.masses, *tail)
        if self.covariates is None or self.pareto_start:
            return severity
        return replace(severity, effects=self.covariates.effects(values[:, self.coefficients]))

    def ground_up(self, values: Array) -> Severity:
        """Return `severity`, but with no unreported losses behind a heap at the truncation point.

        A component describes such a heap by sliding below the point until only a sliver shows.
        Its unseen bulk would be nearly all of the losses, so the sliver alone is put in its place.
        """
        fitted, lowest, values = self.severity(values), self.lowest, values.copy()
        if not self.is_truncated or self.covariates is not None:
            return fitted
        family, loc, dispersion = fitted.family, fitted.loc, fitted.dispersion
        reported = family.sf(lowest, loc, dispersion)
        unit = self.unit if self.family == "normal" else lowest
        narrow = _HEAP_WIDTH * self.robust_sd * unit
        ends = lowest + 20 * narrow, lowest
        top, bottom = (family.limited_moment(1, x, loc, dispersion) for x in ends)
        excess = np.maximum((top - bottom) / np.maximum(reported, 1e-300), 1e-6 * narrow)
        is_heap = (reported < 0.5) & (excess < narrow)
        # Six standard deviations above the truncation point, so that none of it is unseen.
        width = excess / 6 / (1.0 if self.family == "normal" else lowest + excess)
        sliver = width**-2 if self.family == "gamma" else width
        values[:, self.locations] = np.where(is_heap, lowest + excess, loc)
        values[:, self.widths] = np.where(is_heap, sliver, dispersion)
        return self.severity(values)

    def _nearer(self, loc: Array, dispersion: Array) -> tuple[Array, Array]:
        """Return components `_FURTHEST` below the truncation point, with the same hazard there.

        Ties at that point draw a component so far below it that its share above would underflow.
        Only its exponential tail shows, which the hazard fixes.
        """
        with np.errstate(all="ignore"):
            if self.family == "gamma":
                hazard = dispersion * (self.lowest / loc - 1)
                return self.lowest / (1 + _FURTHEST**2 / hazard), (hazard / _FURTHEST) ** 2
            if self.family == "normal":
                sigma = _FURTHEST * dispersion**2 / (self.lowest - loc)
                return self.lowest - _FURTHEST * sigma, sigma
            sigma = _FURTHEST * dispersion**2 / np.log(self.lowest / loc)
            return self.lowest * np.exp(-_FURTHEST * sigma), sigma
