"""The default model's effects and their priors.

A cell's distribution depends on a few curves: over the origins, the ages or the calendar periods.
Each curve is a running sum of steps, and each step is a sum of effects. Some effects are shared by
all segments. The others are a segment's own, and their learned standard deviation sets how far a
segment's experience is believed. That is credibility, and it gives a small triangle the pattern
of its peers.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from claimzoo.development.rows import Triangles, link_ratios
from claimzoo.development.settings import PAID, REPORTED
from claimzoo.numerics.arrays import Array
from claimzoo.priors import Parameter, Prior

# Each curve's axis. The kernel reads them in this order.
CURVES = {
    "level": "origin",
    "speed": "origin",
    "adequacy": "origin",
    "share": "age",
    "settlement": "age",
    "revision": "age",
    "paid_noise": "age",
    "reported_noise": "age",
    "paid_skew": "age",
    "reported_skew": "age",
    "paid_shock": "calendar",
    "case_shock": "calendar",
    "paid_scatter": "constant",
    "reported_scatter": "constant",
    "case_weight": "constant",
    "pass_through": "constant",
    "new_weight": "constant",
}
# The priors are stated for ten origins and ages. In a finer triangle the steps are shorter.
_USUAL_PERIODS = 10
# The noise's floor, as a share of the chain ladder's mean error, and its bounds in segments' units.
_FLOOR_SHARE, _FLOORS = 0.8, (0.001, 0.03)
# The weight of the age before in an age's mean error, as a share of the triangle's cells.
_FLOOR_CELLS = 0.8


@dataclass(frozen=True)
class Effect:
    """A parameter, and what it adds to the steps of some curves.

    Attributes
    ----------
    curves : tuple of str
    basis : ndarray
        The steps that each of its elements adds, over ``(step, element)``.
    loading : ndarray
        What multiplies them in each segment.
    """

    parameter: Parameter
    curves: tuple[str, ...]
    basis: Array
    loading: Array

    @property
    def is_own(self) -> bool:
        """Whether each segment has values of its own."""
        return "segment" in self.parameter.dims


class Volumes(NamedTuple):
    """What the amounts are measured against."""

    unit: Array  # each segment's typical ultimate for one origin
    exposure: Array  # each origin's premium over its segment's average
    size: Array  # the logarithm of the unit, less the average over the segments
    floor: Array  # the least scale of a cell over (segment, age), in each segment's unit
    loss_ratio: float | None


def measure_volumes(triangles: Triangles) -> Volumes:
    """Return the volumes, from the premium where there is one and from rough ultimates."""
    is_open, kind = triangles.is_open, list(triangles.cumulative)[-1]
    amounts, origins = triangles.cumulative[kind], is_open.sum(axis=1).clip(1)
    factors = link_ratios(amounts.reshape(-1, amounts.shape[-1]), blank=1.0)
    factors[factors <= 0] = 1.0
    developed = np.r_[1 / np.cumprod(factors[::-1])[::-1], 1.0, 0.0][triangles.latest_age(kind)]
    losses = (abs(triangles.latest(kind)) * is_open).sum(axis=1)
    # An origin may end at zero, so the largest amount keeps the unit positive.
    losses = np.maximum(losses, np.nan_to_num(abs(amounts)).max(axis=(1, 2)))
    if triangles.premium is None:
        exposure, ratio = is_open * 1.0, None
        unit = losses / (developed * is_open).sum(axis=1).clip(1e-3)
    else:
        premium = triangles.premium * is_open
        ratio = triangles.model.typical_loss_ratio or losses.sum() / (premium * developed).sum()
        unit = ratio * premium.sum(axis=1) / origins
        exposure = ratio * premium / np.where(unit > 0, unit, 1.0)[:, None]
    unit = np.where(unit > 0, unit, np.exp(np.log(unit[unit > 0]).mean()))
    size, floor = np.log(unit) - np.log(unit).mean(), _floor(triangles, unit)
    return Volumes(unit, exposure, size, floor, ratio and float(ratio))


def _floor(triangles: Triangles, unit: Array) -> Array:
    """Return a share of the chain ladder's mean error in each segment, from each age on.

    Old origins often stand still for years, and then a claim reopens. Without a floor the zeros
    would fit perfectly, and the model would rule such claims out. Late ages have few cells, so
    each age's mean error is shrunk toward that of the age before.
    """
    ages = len(triangles.ages)
    if (stated := triangles.model.noise_floor) is not None:
        return np.full((len(unit), ages), stated)
    amounts = next(iter(triangles.cumulative.values()))
    errors = abs(amounts[..., 1:] - link_ratios(amounts, blank=1.0)[:, None] * amounts[..., :-1])
    cells = (~np.isnan(errors) & triangles.is_open[..., None]).sum(axis=1)
    # Each factor uses up one cell.
    sums, counts = (
        each[:, ::-1].cumsum(axis=1)[:, ::-1]
        for each in (np.nansum(errors, axis=1) / unit[:, None], (cells - 1).clip(0))
    )
    error, is_known = sums[:, 0] / counts[:, 0].clip(1), counts[:, 0] > 0
    low, high = np.multiply(_FLOORS, _pace(ages))
    error[~is_known] = np.median(error[is_known]) if is_known.any() else high
    by_age, weight = [error], _FLOOR_CELLS * counts[:, 0].clip(1) / _pace(ages)
    for age in range(ages - 1):
        by_age.append((sums[:, age] + weight * by_age[-1]) / (counts[:, age] + weight))
    return np.clip(_FLOOR_SHARE * np.column_stack(by_age), low, high)


def _pace(periods: int) -> float:
    return min(1.0, _USUAL_PERIODS / periods)


class Structure:
    """The effects for one table, and the constants that go with them.

    Attributes
    ----------
    scales : list of Parameter
        The effects' standard deviations.
    effects : list of Effect
    lengths : dict
        Each axis's length, as far as the table goes.
    tilt : ndarray
        How a faster settlement moves the logarithm of each age's share of the payments.
    unsettled : ndarray
        The share of a lone amount that stands in for the case reserve, at each age.
    """

    def __init__(self, triangles: Triangles, volumes: Volumes) -> None:
        self._triangles, self._size = triangles, volumes.size
        segments, origins, ages = triangles.shape
        self.is_pooled = segments > 1
        self.lengths = {"origin": origins, "age": ages, "calendar": triangles.valuation + 1}
        self.lengths["constant"] = 1
        self._pace = _pace(ages)
        self.tilt = np.log(2.5) - np.log1p(self._pace * np.arange(ages))
        self._later = -np.diff(self.tilt, prepend=self.tilt[0])[:, None]
        self.unsettled = np.exp(-4 * np.arange(ages) / ages)
        self._labels = {
            "origin": list(map(str, triangles.origins)),
            "age": list(triangles.ages),
            "calendar": list(
                map(str, triangles.diagonal_labels(np.arange(triangles.valuation + 1)))
            ),
        }
        self.scales, self.effects = list[Parameter](), list[Effect]()
        self._kinds = list(triangles.cumulative)
        self._declare_movements()
        self._declare_patterns()
        self._declare_noise()
        self.effects.sort(key=lambda each: each.is_own)

    @property
    def parameters(self) -> list[Parameter]:
        """The scales, then the shared effects, then the segments' own."""
        return [*self.scales, *(each.parameter for each in self.effects)]

    def curves(self, values: Mapping[str, Array], segments: Array) -> dict[str, Array]:
        """Return each curve over ``(draw, segment, position)``.

        A parameter is over ``(draw, segment, element)``, with one segment if it is shared. The
        calendar's effects may run on beyond the table.
        """
        draws, steps = len(values[self.effects[0].parameter.name]), dict[str, Array]()
        for each in self.effects:
            found = values[each.parameter.name]
            is_shock = CURVES[each.curves[0]] == "calendar"
            added = found * each.basis[0, 0] if is_shock else found @ each.basis.T
            for curve in each.curves:
                steps[curve] = steps.get(curve, 0.0) + added * each.loading[segments, None]
        longest = self.lengths | {CURVES[name]: each.shape[-1] for name, each in steps.items()}
        return {
            name: steps[name].cumsum(axis=-1)
            if name in steps
            else np.broadcast_to(0.0, (draws, len(segments), longest[axis]))
            for name, axis in CURVES.items()
        }

    def _declare_movements(self) -> None:
        """Declare the walks over the origins and the calendar periods."""
        step = 0.1 if self._triangles.premium is not None else 0.2
        self._moving("level", "step in the log loss ratio", step, 0.04, -0.25)
        if self.is_pooled:
            self._random("level_offset", "log loss ratio at the start", ["level"], 0.3, [1.0])
        if PAID in self._kinds:
            self._moving("speed", "step in the log speed of settlement", 0.04, 0.02, 0.0)
            self._moving("paid_shock", "calendar shock to the log payments", 0.05, 0.03, -0.1)
        if REPORTED not in self._kinds:
            # No case reserve shows a change of speed, so it may run on, as in Meyers' CSR.
            origins, meaning = self.lengths["origin"], "drift in the log speed of settlement"
            steady = _pace(origins) * (np.arange(origins) > 0)[:, None]
            self._constant("speed_drift", meaning, 0.0, 0.05, "speed", steady)
            if self.is_pooled:
                self._random("speed_drift_own", meaning, ["speed"], 0.04, steady)
        else:
            self._moving("case_shock", "calendar shock to the case reserves", 0.05, 0.03, -0.1)
            self._moving("adequacy", "step in the case reserves' shortfall", 0.03, None, -0.1)

    def _declare_patterns(self) -> None:
        """Declare how each kind of amount emerges with age, and how case reserves run off."""
        ages, root = self.lengths["age"], np.sqrt(self._pace)
        first, decay = (-0.5, -7.0) if REPORTED in self._kinds else (-1.3, -5.0)
        meaning = "step in the log share of losses that emerges, from age to age"
        centre = np.r_[first + np.log(self._pace), np.full(ages - 1, decay / ages)]
        self._by_age("share", meaning, centre, np.r_[1.0, 1.0, np.full(ages - 2, 0.4 * root)])
        if self.is_pooled and REPORTED not in self._kinds:
            steps = np.r_[1.5, np.full(ages - 2, root)]
            self._random("share_own", meaning, ["share"], 0.2, steps, 1)
        if REPORTED not in self._kinds:
            return
        meaning = "step in the share by which a case reserve is revised, from age to age"
        sd = self._pace * np.r_[0.15, np.full(ages - 2, 0.04 * root)]
        self._by_age("revision", meaning, np.zeros(ages - 1), sd)
        if self.is_pooled:
            # A free pattern could trade off against the revisions, and the data could not say how.
            self._random("share_own", "slowness of reporting", ["share"], 0.6, self._later)
            steps = self._pace * np.r_[2.0, np.full(ages - 2, root)]
            self._random("revision_own", meaning, ["revision"], 0.04, steps, 1, -0.1)
        if PAID not in self._kinds:
            return
        meaning = "step in the log rate at which open claims are paid, from age to age"
        centre = np.r_[-1.0 + np.log(self._pace), np.zeros(ages - 1)]
        sd = np.r_[0.7, 0.5, np.full(ages - 2, 0.15 * root)]
        self._by_age("settlement", meaning, centre, sd)
        if self.is_pooled:
            steps = np.r_[3.0, 2.0, np.full(ages - 2, root)]
            self._random("settlement_own", meaning, ["settlement"], 0.1, steps)
        self._constant("new_weight", "log weight of newly emerging losses among them", 0.0, 0.3)

    def _declare_noise(self) -> None:
        """Declare the cells' scatter and skewness. Both are greater in a small segment."""
        ages, noises = self.lengths["age"], [f"{kind}_noise" for kind in self._kinds]
        for kind in self._kinds:
            meaning = f"step in the log noise of {kind} amounts, from age to age"
            sd = np.r_[1.0, np.full(ages - 1, 0.25 * np.sqrt(self._pace))]
            self._by_age(f"{kind}_noise", meaning, np.r_[-3.0, np.zeros(ages - 1)], sd)
            meaning = f"log of the noise that is proportional to {kind} amounts"
            self._constant(f"{kind}_scatter", meaning, np.log(0.05), 0.6)
            self._constant(f"{kind}_skew", f"skewness of {kind} amounts at the first age", 0.1, 0.2)
            meaning = f"rise in the skewness of {kind} amounts with age"
            self._constant(f"{kind}_late_skew", meaning, 0.1, 0.1, f"{kind}_skew", self._later)
        self._constant("case_weight", "log weight of the case reserve in the noise", 0.0, 0.7)
        if len(self._kinds) == 2:
            meaning = "share of an unexpected payment that is newly reported"
            self._constant("pass_through", meaning, 0.6, 0.3)
        if not self.is_pooled:
            return
        self._random("volatility", "log volatility", noises, 0.4, [1.0])
        late = -np.diff(self.tilt, prepend=0.0)[:, None]
        self._random("late_volatility", "rise of the log volatility with age", noises, 0.2, late)
        if len(noises) == 2:
            self._random("reported_volatility", "further log volatility", noises[1:], 0.2, [1.0])
        skews = [f"{kind}_skew" for kind in self._kinds]
        for name, curves, centre, sd in (("noise", noises, -0.3, 0.2), ("skew", skews, 0.0, 0.1)):
            meaning, prior = f"change in the {name} with a segment's log size", _normal(centre, sd)
            basis = np.eye(self.lengths[CURVES[curves[0]]], 1)
            parameter = Parameter(f"{name}_by_size", meaning, {}, prior)
            self.effects.append(Effect(parameter, tuple(curves), basis, self._size))

    def _moving(
        self, curve: str, meaning: str, own: float, shared: float | None, power: float
    ) -> None:
        """Declare a curve's random steps: each segment's own, and in a pool those of all."""
        axis = CURVES[curve]
        first = int(axis == "origin")
        pace = _pace(self.lengths[axis]) if first else self._pace
        # A revision is a rate per period, so a shorter period has less of it.
        weight = np.sqrt(pace) * (self._pace if curve in ("adequacy", "case_shock") else 1.0)
        steps = np.full(self.lengths[axis] - first, weight)
        self._random(curve, meaning, [curve], own, steps, first, power)
        if self.is_pooled and shared is not None:
            self._random(f"shared_{curve}", meaning, [curve], shared, steps, first, is_own=False)

    def _random(
        self,
        name: str,
        meaning: str,
        curves: Sequence[str],
        typical_sd: float,
        steps: Array | list[float],
        first: int = 0,
        power_of_size: float = 0.0,
        is_own: bool = True,
    ) -> None:
        """Declare normal effects with a learned standard deviation.

        `steps` holds each element's weight in its step, from the `first`; or a whole basis.
        """
        axis, basis = CURVES[curves[0]], np.asarray(steps)
        if basis.ndim == 1:
            basis = np.eye(self.lengths[axis], len(basis), -first) * basis
        is_own &= self.is_pooled
        coords = {"segment": list(self._triangles.segments)} if is_own else {}
        coords |= self._coords(axis, first) if basis.shape[1] > 1 or first else {}
        meaning = ("a segment's own " if is_own else "the ") + meaning
        prior = Prior("LogNormal", {"mu": np.log(typical_sd), "sigma": 0.4})
        self.scales.append(Parameter(f"{name}_sd", f"standard deviation of {meaning}", {}, prior))
        parameter = Parameter(name, meaning, coords, _normal(0, 1), scaled_by=(f"{name}_sd", 1.0))
        loading = np.exp(power_of_size * self._size)
        self.effects.append(Effect(parameter, tuple(curves), basis, loading))

    def _by_age(self, curve: str, meaning: str, centre: Array, sd: Array) -> None:
        first = self.lengths["age"] - len(centre)
        parameter = Parameter(curve, meaning, self._coords("age", first), _normal(centre, sd))
        basis = np.eye(self.lengths["age"], len(centre), -first)
        self.effects.append(Effect(parameter, (curve,), basis, np.ones(len(self._size))))

    def _constant(
        self,
        name: str,
        meaning: str,
        centre: float,
        sd: float,
        curve: str = "",
        steps: Array | None = None,
    ) -> None:
        """Declare one number, which by default is the first step of the curve of its name."""
        parameter, curve = Parameter(name, meaning, {}, _normal(centre, sd)), curve or name
        basis = np.eye(self.lengths[CURVES[curve]], 1) if steps is None else steps
        self.effects.append(Effect(parameter, (curve,), basis, np.ones(len(self._size))))

    def _coords(self, axis: str, first: int) -> dict[str, list[object]]:
        return {f"later_{axis}" if first else axis: list(self._labels[axis][first:])}


def _normal(centre: Array | float, sd: Array | float) -> Prior:
    return Prior("Normal", {"mu": centre, "sigma": sd})
