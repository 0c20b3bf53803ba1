"""Turn claims into what the kernel reads, and its vector of parameters back into amounts."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from claimzoo.mixture.claims import Claims
from claimzoo.mixture.families import FAMILIES
from claimzoo.mixture.kernel import Body, Edges, Evidence
from claimzoo.mixture.quadrature import condense
from claimzoo.mixture.severity import TINY, Severity
from claimzoo.numerics.arrays import Array, floats, integers

# Bin widths, as fractions of the claims' spread. A component must span three bins.
_BINS = 2.0 ** np.arange(-9, -2)
_BINS_PER_WIDTH = 3
# A wide gamma still falls steeply on its right, on the logarithmic scale.
_WIDEST_GAMMA_BIN = 0.125
# A probability, and a number of deviations.
_UNDERFLOW, _FURTHEST = 1e-200, 25.0


@dataclass(frozen=True, eq=False)
class Layout:
    """The shape of a mixture, and the units in which its kernel works."""

    family: str
    components: int
    masses: Array
    threshold: float  # of the tail; infinite without one
    lowest: float  # the lowest truncation point; minus infinity without one
    centre: float  # an amount in the middle of the claims
    unit: float  # of money: the claims' spread if they are normal, and otherwise `centre`

    @property
    def parts(self) -> int:
        """The number of components and point masses."""
        return self.components + len(self.masses)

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

    @cached_property
    def transform(self) -> tuple[Array, Array, Array]:
        """`Target`'s is_logged, shift and slope."""
        size = self.widths.stop + 2 * self.has_tail
        is_logged, shift, slope = np.ones(size, dtype=bool), np.zeros(size), np.ones(size)
        shift[self.locations] = -np.log(self.unit)
        if self.family == "normal":
            is_logged[self.locations], slope[self.locations] = False, 1 / self.unit
            shift[self.locations], shift[self.widths] = -self.centre / self.unit, -np.log(self.unit)
        elif self.family == "gamma":
            slope[self.widths] = -0.5
        if self.has_tail:
            shift[-2] = -np.log(self.unit)
        return is_logged, shift, slope

    def standardise(self, amounts: Array) -> Array:
        """Return amounts on the kernel's scale."""
        if self.family == "normal":
            return (amounts - self.centre) / self.unit
        with np.errstate(divide="ignore"):
            return np.log(np.maximum(amounts, 0) / self.unit)

    def to_values(self, theta: Array) -> Array:
        """Return weights, levels, spreads and the tail in the user's units, along the last axis."""
        is_logged, shift, slope = self.transform
        values = (theta - shift) / slope
        values[..., : self.parts] -= values[..., : self.parts].max(axis=-1, keepdims=True)
        values[..., is_logged] = np.exp(values[..., is_logged])
        values[..., : self.parts] /= values[..., : self.parts].sum(axis=-1, keepdims=True)
        return values

    def to_theta(self, values: Array) -> Array:
        """Undo `to_values`."""
        is_logged, shift, slope = self.transform
        return shift + slope * np.where(is_logged, np.log(np.maximum(values, TINY)), values)

    def severity(self, values: Array) -> Severity:
        """Return the ground-up distribution for each row of values."""
        family, weight = FAMILIES[self.family], values[:, : self.parts].copy()
        level, spread = values[:, self.locations], values[:, self.widths]
        if (is_lost := family.sf(self.lowest, level, spread) < _UNDERFLOW).any():
            level, spread = np.where(is_lost, self._nearer(level, spread), (level, spread))
        weight[:, : self.components] /= np.maximum(family.sf(self.lowest, level, spread), 1e-250)
        weight /= weight.sum(axis=1, keepdims=True)
        tail = values[:, self.widths.stop :]
        return Severity(family, weight, level, spread, self.masses, self.threshold, tail)

    def _nearer(self, level: Array, spread: Array) -> tuple[Array, Array]:
        """Return components `_FURTHEST` below the truncation point, with the same hazard there.

        Ties at that point draw a component so far below it that its share above would underflow.
        Only its exponential tail shows, which the hazard fixes.
        """
        with np.errstate(all="ignore"):
            if self.family == "gamma":
                hazard = spread * (self.lowest / level - 1)
                return self.lowest / (1 + _FURTHEST**2 / hazard), (hazard / _FURTHEST) ** 2
            if self.family == "normal":
                sigma = _FURTHEST * spread**2 / (self.lowest - level)
                return self.lowest - _FURTHEST * sigma, sigma
            sigma = _FURTHEST * spread**2 / np.log(self.lowest / level)
            return self.lowest * np.exp(-_FURTHEST * sigma), sigma


def middle_and_spread(value: Array, count: Array) -> tuple[float, float]:
    """Return the median of rising values, and a deviation that outliers and ties do not sway."""
    reached = np.cumsum(np.sqrt(count))
    low, middle, high = value[np.searchsorted(reached, reached[-1] * np.array([0.16, 0.5, 0.84]))]
    return float(middle), float((high - low) or (value[-1] - value[0])) / 2


def gather(
    layout: Layout, claims: Claims, amounts: Array, counts: Array, spread: float
) -> Evidence:
    """Reduce claims to their evidence. `amounts` and `counts` are the distinct uncensored ones."""
    at_mass = np.isin(amounts, layout.masses)
    in_tail = ~at_mass & (amounts > layout.threshold)
    in_body = ~at_mass & ~in_tail
    value, count = layout.standardise(amounts[in_body]), floats(counts[in_body])
    jacobian = counts[~at_mass].sum() * np.log(layout.unit)
    jacobian += 0.0 if layout.family == "normal" else (count * value).sum()
    mass_count = np.zeros(len(layout.masses))
    mass_count[np.searchsorted(layout.masses, amounts[at_mass])] = counts[at_mass]
    return Evidence(
        int(layout.family == "gamma"),
        layout.components,
        _body(value, count, spread, layout.family == "gamma"),
        _edges(layout, claims, counts[in_tail].sum()),
        mass_count,
        floats((amounts[in_tail] - layout.threshold) / layout.unit),
        floats(counts[in_tail]),
        layout.standardise(np.array([layout.lowest])),
        np.array([-jacobian]),
    )


def claim_by_claim(evidence: Evidence) -> Evidence:
    """Return the same evidence, to be summed without any quadrature rule."""
    return evidence._replace(body=evidence.body._replace(resolves=evidence.body.resolves[:1]))


def _body(value: Array, count: Array, spread: float, is_gamma: bool) -> Body:
    rules, resolves = [(value, count)], [-np.inf]
    for width in _BINS * (min(spread, _WIDEST_GAMMA_BIN / _BINS[-1]) if is_gamma else spread):
        # The bins nest, so each rule is built from the one before.
        coarser = condense(*rules[-1], width)
        if len(coarser[0]) < 0.8 * len(rules[-1][0]):
            rules.append(coarser)
            resolves.append(np.log(_BINS_PER_WIDTH * width))
    values, counts = (np.concatenate(each) for each in zip(*rules, strict=True))
    bounds = integers(np.cumsum([0, *(len(rule[0]) for rule in rules)]))
    return Body(values, np.exp(values) if is_gamma else values, counts, bounds, floats(resolves))


def _edges(layout: Layout, claims: Claims, in_tail: int) -> Edges:
    limits, censored = np.unique(claims.limit[claims.is_censored], return_counts=True)
    thresholds, truncated = np.unique(claims.threshold, return_counts=True)
    edge, count = np.r_[limits, thresholds], np.r_[censored, -truncated]
    first_mass = np.searchsorted(layout.masses, edge)
    if in_tail:
        edge, count = np.r_[edge, layout.threshold], np.r_[count, in_tail]
        first_mass = np.r_[first_mass, len(layout.masses)]
    return Edges(
        layout.standardise(np.minimum(edge, layout.threshold)),
        np.maximum(edge - layout.threshold, 0) / layout.unit,
        floats(count),
        integers(first_mass),
    )
