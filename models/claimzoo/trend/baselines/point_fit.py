"""What the point fits share: the values they work on, their dispersion and their record."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np
import xarray as xr
from scipy import optimize, stats

from claimzoo.inference.diagnostics import Diagnostics
from claimzoo.inference.record import Record
from claimzoo.numerics.arrays import Array
from claimzoo.responses import StudentT
from claimzoo.terms.component import Component
from claimzoo.trend.state_space import StateSpace


def per_unit(problem: StateSpace) -> tuple[Array, Array]:
    """Return values without an offset, and their weights. A lognormal's are logarithms."""
    scales = problem.scales
    return scales.linked if problem.noise.is_gaussian else scales.ratio, scales.volume


def estimate_dispersion(problem: StateSpace, linear: Array, used: float, counted: Array) -> float:
    """Return Pearson's dispersion in the `counted` rows, given the parameters used."""
    noise, rows, response = problem.noise, problem.reader.rows.take(counted), problem.model.response
    predictor, count = linear[counted] + rows.offset, len(rows.value)
    if count - used < 1:
        # A saturated fit has no residuals, so the changes between periods have to serve.
        variance = 1e-8 if response.is_discrete else problem.scales.noise_variance()
        return float(variance ** (1 / response.dispersion_power))
    inflation = count / (count - used)
    if noise.is_gaussian:
        squares = inflation * rows.weight * noise.deviance(rows.value, predictor)
    else:
        mean = np.exp(predictor)
        squares = inflation * rows.weight * (rows.value - mean) ** 2 / mean**noise.power
    variance = squares.mean()
    if response.is_discrete:
        excess = lambda dispersion: np.mean(squares / (1 + dispersion * mean)) - 1  # noqa: E731
        return optimize.brentq(excess, 1e-8, 1e12) if excess(1e-8) > 0 else 1e-8
    if isinstance(response, StudentT):
        variance = np.median(squares) / stats.t.ppf(0.75, response.df) ** 2
    floor = 1e-12 * problem.scales.noise_variance()
    return float(max(variance, floor) ** (1 / response.dispersion_power))


def point_fit(
    problem: StateSpace,
    method: str,
    values: Mapping[str, Any],
    components: list[Component],
    options: Any,
    seed: int,
    diagnostics: Diagnostics,
    used: float,
) -> tuple[xr.Dataset, Record]:
    """Return estimates as a posterior with one draw, and their record."""
    posterior = problem.label({k: np.asarray(v)[None, None] for k, v in values.items()}, components)
    size = round(used) + (problem.model.response.dispersion_name is not None)
    record = Record(method, seed, asdict(options), diagnostics, diagnostics.ok, parameters=size)
    return posterior.assign_attrs(method=method), record
