"""The paper's baselines that take each series alone: mean, Kalman, bagged Kalman and spline."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from scipy import interpolate, sparse, special

from claimzoo.errors import require_whole
from claimzoo.inference.diagnostics import Diagnostics
from claimzoo.inference.record import Record
from claimzoo.numerics.arrays import Array
from claimzoo.responses import LogNormal
from claimzoo.trend.baselines import kalman
from claimzoo.trend.baselines.point_fit import estimate_dispersion, per_unit, point_fit
from claimzoo.trend.state_space import StateSpace, components_of

_COMPONENTS = ("drift", "seasons", "momentum", "reversion", "slope_walk", "shocks", "shared_walk")
FEWEST_PERIODS = {"mean": 1, "kalman": 3, "kalman_bagged": 3, "spline": 5}
_BAG_SHARE = 2 / 3
_SPLINE_PROBES = 50


@dataclass(frozen=True)
class NoOptions:
    """A method without options."""


@dataclass(frozen=True)
class BaggingOptions:
    """The option of ``method="kalman_bagged"``, as `Trend` documents it."""

    bags: int = 10

    def __post_init__(self) -> None:
        require_whole("bags", self.bags)


def fit_baseline(
    problem: StateSpace, method: str, options: Any, seed: int
) -> tuple[xr.Dataset, Record]:
    """Smooth each series, and hold the result as levels and steps."""
    reader, model, rows = problem.reader, problem.model, problem.reader.rows
    if reader.design.slopes or model.second_axis:
        raise ValueError(
            f"method={method!r} takes each series alone, without covariates or a second axis. "
            "Remove them, or use 'elastic_net'."
        )
    value, volume = per_unit(problem)
    totals, weights = by_period(problem)
    rng, levels, short = np.random.default_rng(seed), np.empty(totals.shape), 0
    used = np.empty(len(totals))
    for series, weight in enumerate(weights):
        seen = np.flatnonzero(weight)
        is_short = len(seen) < FEWEST_PERIODS[method]
        span = slice(seen[0], seen[-1] + 1)
        means = totals[series, span] / np.where(weight[span] > 0, weight[span], 1.0)
        level, used[series] = _smooth(
            "mean" if is_short else method, means, weight[span], options, rng, model.response
        )
        levels[series] = np.pad(level, (seen[0], len(weight) - span.stop), mode="edge")
        short += is_short
    if not problem.noise.is_gaussian:
        # A series without a claim has a level of zero, whose logarithm cannot be stored.
        levels = np.log(np.maximum(levels, 1e-6 * np.average(value, weights=volume)))
    components = components_of(model.as_fitted_by(method), reader)
    values = as_effects(problem, levels, components)
    if (dispersion := model.response.dispersion_name) is not None:
        # An absurd row drags its series' level, and with it all of that series' residuals.
        is_sound = _is_sound(problem)
        linear, counted = levels[rows.series, rows.period], is_sound[rows.series]
        values[dispersion] = estimate_dispersion(problem, linear, used[is_sound].sum(), counted)
    note = f"{short:,} series have under {FEWEST_PERIODS[method]} periods, and get their mean."
    stated = ", ".join(f"{name}=" for name in _COMPONENTS if getattr(model, name))
    unused = f"method={method!r} takes each series alone, and does not use {stated}."
    verdict = Diagnostics(notes=(note,) * (short > 0) + (unused,) * bool(stated))
    return point_fit(problem, method, values, components, options, seed, verdict, used.sum())


def by_period(problem: StateSpace) -> tuple[Array, Array]:
    """Return the weighted totals and the weights, over ``(series, period)``."""
    reader, (value, volume) = problem.reader, per_unit(problem)
    totals, weights = np.zeros((2, len(reader.tiers[-1]), reader.periods))
    np.add.at(totals, (reader.rows.series, reader.rows.period), value * volume)
    np.add.at(weights, (reader.rows.series, reader.rows.period), volume)
    return totals, weights


def _smooth(
    method: str, value: Array, weight: Array, options: Any, rng: np.random.Generator, response: Any
) -> tuple[Array, float]:
    """Return one series' level in each period, and its effective number of parameters."""
    seen = np.flatnonzero(weight)
    if method == "mean" or np.ptp(value[seen]) == 0:
        return np.full(len(value), np.average(value, weights=weight)), 1.0
    if method == "spline":
        return spline(value, weight)[:2]
    if method == "kalman":
        result = kalman.smooth(value, weight)
        return result.level, result.freedom
    bags = []
    for _ in range(options.bags):
        chosen = rng.choice(seen, round(_BAG_SHARE * len(seen)), replace=False)
        bags.append(kalman.smooth(value, weight, np.isin(np.arange(len(value)), chosen)))
    levels, freedom = np.array([each.level for each in bags]), np.mean([b.freedom for b in bags])
    if isinstance(response, LogNormal):  # the paper averages the bags after undoing the logarithm
        return special.logsumexp(levels, axis=0) - np.log(len(bags)), float(freedom)
    return levels.mean(axis=0), float(freedom)


def spline(value: Array, weight: Array) -> tuple[Array, float, float]:
    """Return the cubic smoothing spline that generalised cross-validation chooses.

    With it come its effective number of parameters, and its penalty at weights of mean one.
    """
    seen = np.flatnonzero(weight)
    size, shares = len(seen), weight[seen] / weight[seen].mean()
    # Smoothing unit vectors gives the hat matrix's diagonal; a long series needs only a sample.
    probes = np.unique(np.linspace(0, size - 1, _SPLINE_PROBES).round().astype(int))
    columns = np.column_stack([value[seen], np.arange(size)[:, None] == probes])
    candidates = []
    for stiffness in np.geomspace(0.01, min(len(value) ** 4, 1e10), 30):
        curve = interpolate.make_smoothing_spline(seen, columns, shares, stiffness)
        fitted = curve(np.arange(len(value)))
        freedom = size * fitted[seen[probes], 1 + np.arange(len(probes))].mean()
        score = shares @ (value - fitted[:, 0])[seen] ** 2 / (size - freedom) ** 2
        candidates.append((score, fitted[:, 0], freedom, stiffness))
    return min(candidates, key=lambda each: each[0])[1:]


def as_effects(problem: StateSpace, levels: Array, components: list[Any]) -> dict[str, Any]:
    """Split levels over ``(..., series, period)`` into the tiers' levels and the series' steps.

    A new segment thus gets its parent's weighted mean.
    """
    rows, steps = problem.reader.rows, components[-1]
    values = {steps.name: np.diff(levels).reshape(*levels.shape[:-2], *problem.dims_shape(steps))}
    level, weight = levels.mean(axis=-1), np.bincount(rows.series, problem.scales.volume)
    # Neither an absurd row nor the logarithm of a claim-free series may set a parent's level.
    has_claims = problem.noise.is_gaussian or np.bincount(rows.series, rows.value) > 0
    weight = weight * np.where(_is_sound(problem) & has_claims, 1.0, 1e-12)
    for tier, each in zip(problem.reader.tiers[:0:-1], components[-2::-1], strict=True):
        members = sparse.csr_array((weight, (np.arange(len(tier)), tier.parent)))
        weight = members.sum(axis=0)
        parents = level @ members / weight
        values[each.name], level = level - parents[..., tier.parent], parents
    return values | {"intercept": level[..., 0]}


def _is_sound(problem: StateSpace) -> Array:
    """Return which series have no absurd row; all of them, if none is without one."""
    is_sound = np.bincount(problem.reader.rows.series, problem.absurd) == 0
    return is_sound | ~is_sound.any()
