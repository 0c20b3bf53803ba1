"""Standard errors of the point fits.

Every one of them is the mode of a Gaussian model, or nearly so: a penalty is a prior, and a
smoother has a walk behind it (Wahba, 1983). The errors are draws from that model's posterior,
held as a fit's draws are, so that `Paths` carries them to any row, period or new segment.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr
from scipy import linalg, sparse, stats

from claimzoo.gaussian.laplace import draw_errors
from claimzoo.inference.diagnostics import elements
from claimzoo.inference.intervals import tails
from claimzoo.inference.record import Record
from claimzoo.numerics.arrays import Array
from claimzoo.responses import NegativeBinomial, Response
from claimzoo.trend.baselines import kalman, smoothers
from claimzoo.trend.baselines.elastic_net import ElasticNetOptions, Regression
from claimzoo.trend.forecasting.paths import Paths
from claimzoo.trend.rows import TrendRows
from claimzoo.trend.scales import rows_in_order

_NUMBERS, _DRAWS = 4_000_000, (20, 2_000)
# On the log scale. A wider error belongs to a level of about zero, where Wald's theory fails.
_WIDEST = 3.0
# A series' own noise is weighed against this many degrees of freedom of the book's.
_POOLED_FREEDOM = 2.0

type _Values = dict[str, Array]


@dataclass(frozen=True)
class Errors:
    """A point fit's paths, the same scattered by their errors, and the degrees of freedom."""

    estimate: Paths
    scattered: Paths
    freedom: float

    def of_rows(self, rows: TrendRows) -> Array:
        """Return the standard error of each row's predictor, or NaN if it has none."""
        rows, error = rows._replace(offset=np.zeros(len(rows.period))), np.empty(len(rows.period))
        for piece in self.estimate.pieces(rows):
            error[piece.rows] = piece.predictor[:, 0]
        for piece, variance in self.scattered.pieces_and_variances(rows):
            squares = (piece.predictor - error[piece.rows, None]) ** 2 + variance
            error[piece.rows] = np.sqrt(squares.mean(axis=1))
        return np.where(self.estimate.noise.is_logged & (error > _WIDEST), np.nan, error)

    def shifts(self, rows: TrendRows, interval: float) -> Array:
        """Return what moves each row's predictor to its lower and its upper bound."""
        return self.of_rows(rows)[:, None] * stats.t.ppf(tails(interval), self.freedom)

    def draw(self, error: Array, draws: int, rng: np.random.Generator) -> Array:
        """Return random errors of these sizes, over ``(row, draw)``."""
        return np.nan_to_num(error)[:, None] * rng.standard_t(self.freedom, (len(error), draws))


def with_errors(
    table: pd.DataFrame, scattered: xr.Dataset, freedom: float, response: Response, interval: float
) -> pd.DataFrame:
    """Add standard errors and bounds to a summary. The dispersion and the penalty have none."""
    names = [name for name in ("intercept", "coef", "drift", "season") if name in scattered]
    labels, draws = elements(scattered[names])
    estimate = table["mean"].reindex(labels).to_numpy()
    error = np.sqrt(((draws[:, 0] - estimate[:, None]) ** 2).mean(axis=1))
    bounds = estimate[:, None] + error[:, None] * stats.t.ppf(tails(interval), freedom)
    found = pd.DataFrame(np.c_[error, bounds], labels, ["sd", "lower", "upper"])
    slope = table.loc["level", "mean"] if response.link_name == "log" else 1.0
    found.loc["level"] = [error[0] * slope, *response.to_level(bounds[0])]
    return table.join(found)


def error_draws(paths: Paths, posterior: xr.Dataset, record: Record) -> tuple[xr.Dataset, float]:
    """Return the estimates with random errors added, and the errors' degrees of freedom."""
    problem, rows = paths.problem, paths.reader.rows
    size = len(rows.value) + sum(each.size for each in paths.components)
    draws, rng = int(np.clip(_NUMBERS // size, *_DRAWS)), np.random.default_rng(0)
    predictor = np.empty(len(rows.value))
    for piece in paths.pieces(rows):
        predictor[piece.rows] = piece.predictor[:, 0]
    if record.method in ("elastic_net", "factor"):
        errors, scales = _penalised(paths, predictor, record, draws, rng)
    else:
        errors, scales = _smoothed(paths, predictor, draws, rng)
    estimates = posterior.drop_vars(["cross_validation", "level"], errors="ignore")
    values = {
        str(name): each.to_numpy().repeat(draws, axis=1) + errors.get(str(name), 0.0)
        for name, each in estimates.items()
    }
    scattered = problem.label(values, paths.components).assign_attrs(method=record.method)
    for name, scale in scales.items():
        dims = ("chain", "draw", f"{name}_owner")
        scattered[f"{name}_scale"] = dims, np.broadcast_to(scale, (1, draws, np.size(scale)))
    has_dispersion = paths.model.response.dispersion_name is not None
    freedom = len(rows.value) - (record.parameters or 1) + 1 if has_dispersion else 1e9
    return scattered, max(freedom, 3.0)


def _information(paths: Paths, predictor: Array) -> Array:
    """Return each fitted row's Fisher information about its predictor."""
    noise, response = paths.noise, paths.model.response
    dispersion = paths.value(str(response.dispersion_name), 1.0).item()
    if isinstance(response, NegativeBinomial):
        return 1 / (np.exp(-predictor) + dispersion)
    precision = noise.precision(dispersion, paths.reader.rows.weight)
    if not noise.is_gaussian:
        return precision * np.exp((2 - noise.power) * predictor)
    return precision if noise.df is None else precision * (noise.df + 1) / (noise.df + 3)


def _standard_normal(size: int, draws: int, rng: np.random.Generator) -> Array:
    """Return rows of normal draws, each with a mean square of exactly one."""
    z = rng.standard_normal((size, draws))
    return z / np.sqrt((z**2).mean(axis=1, keepdims=True))


def _penalised(
    paths: Paths, predictor: Array, record: Record, draws: int, rng: np.random.Generator
) -> tuple[_Values, _Values]:
    """Return the errors under a normal prior as wide as the one that the penalty stands for."""
    options, penalty = ElasticNetOptions(**record.options), paths.value("penalty").item()
    regression = Regression(paths.problem, record.method, options)
    regression.loading = paths.of_series("loading", np.arange(len(regression.loading)))[:, 0]
    momentum, reversion = (each.item() for each in paths.dynamics)
    design, unit = regression.design((momentum, reversion)), regression.unit
    information = _information(paths, predictor) * unit**2 * ~regression.set_aside
    prior = _prior_variance(penalty * information.sum(), options.l1_ratio)
    names = [*(n for n in ("coef", "drift") if paths.has(n)), *(c.name for c in paths.components)]
    estimate = np.concatenate([np.empty(0), *(paths.value(name)[:, 0] for name in names)])
    estimate = np.divide(estimate / unit, design.units, 0 * estimate, where=design.units > 0)
    # The lasso shrinks a large effect less than a normal prior of the same variance would.
    precision, order = np.r_[1e-12, 1 / (prior + estimate**2)], rows_in_order(paths.reader)
    rows = sparse.hstack([np.ones((len(order), 1)), design.matrix], "csr")[order]
    equations = sparse.vstack([rows, sparse.eye_array(len(precision), format="csr")[::-1]])
    normals = _standard_normal(equations.shape[0], draws, rng)
    error = unit * draw_errors(equations, np.r_[information[order], precision[::-1]], normals).T
    errors = design.values(error[:, 1:]) | {"intercept": error[:, 0]}
    scales = {
        each.name: np.sqrt(np.mean(errors[each.name] ** 2) + np.mean(paths.value(each.name) ** 2))
        for each in paths.components
    }
    return errors, scales


def _prior_variance(strength: float, l1_ratio: float) -> float:
    """Return the variance of the density whose logarithm is minus this much penalty, up to 1."""
    if strength == np.inf or strength < 1e-6:
        return 1e-20 if strength > 1 else 1.0
    effect = np.linspace(0, 30, 3001) / max(strength * l1_ratio, np.sqrt(strength * (1 - l1_ratio)))
    density = np.exp(-strength * (l1_ratio * effect + (1 - l1_ratio) * effect**2 / 2))
    return min(1.0, float(np.trapezoid(effect**2 * density) / np.trapezoid(density)))


def _smoothed(
    paths: Paths, predictor: Array, draws: int, rng: np.random.Generator
) -> tuple[_Values, _Values]:
    """Return the errors of each series' smoother, by the walk that it stands for."""
    problem, rows = paths.problem, paths.reader.rows
    totals, weights = smoothers.by_period(problem)
    information = np.zeros(weights.shape)
    np.add.at(information, (rows.series, rows.period), _information(paths, predictor))
    errors, (steps, used) = np.empty((draws, *weights.shape)), np.zeros((2, len(weights)))
    used += 1
    for series, weight in enumerate(weights):
        seen = np.flatnonzero(weight)
        own = slice(seen[0], seen[-1] + 1)
        value = totals[series, own] / np.where(weight[own] > 0, weight[own], 1.0)
        is_flat = paths.method == "mean" or len(seen) < smoothers.FEWEST_PERIODS[paths.method]
        typical = information[series, seen].mean()
        if is_flat or np.ptp(value[seen - seen[0]]) == 0:
            error = _standard_normal(1, draws, rng) / np.sqrt(len(seen) * typical)
        else:
            walk = kalman.smooth(value, weight[own])
            ratio = walk.step_variance * weight[seen].mean() / walk.noise_variance
            order, stiffness, used[series] = 1, 1 / ratio, walk.freedom
            if paths.method == "spline":
                order, (_, used[series], stiffness) = 2, smoothers.spline(value, weight[own])
            shares = weight / weight[seen].mean()
            # Beyond its own periods a series stays level, as a walk of the level does.
            inside = _walk_errors(shares[own], order, stiffness, draws, rng) / np.sqrt(typical)
            error = np.pad(inside, ((seen[0], len(weight) - own.stop), (0, 0)), mode="edge")
            level = 1.0 if paths.noise.is_gaussian else np.average(value, weights=weight[own])
            steps[series] = np.sqrt(walk.step_variance) / level
        errors[:, series] = error.T
    errors *= _own_noise(paths, predictor, used)[:, None]
    # Each period outside a series' own span is one more step from what it has seen.
    period, is_seen = np.arange(weights.shape[1]), weights > 0
    first, last = is_seen.argmax(axis=1), period[-1] - is_seen[:, ::-1].argmax(axis=1)
    outside = np.abs(period - np.clip(period, first[:, None], last[:, None]))
    errors += _standard_normal(len(steps), draws, rng).T[..., None] * steps[:, None] * outside**0.5
    scales = {paths.components[-1].name: steps}
    for each in paths.components[:-1]:
        levels = paths.value(each.name)[:, 0]
        scales[each.name] = np.sqrt(levels @ levels / max(len(levels) - 1, 1))
    return smoothers.as_effects(problem, errors, paths.components), scales


def _own_noise(paths: Paths, predictor: Array, used: Array) -> Array:
    """Return each series' noise over the book's, by credibility to its own residuals."""
    rows, noise = paths.reader.rows, paths.noise
    if noise.df is not None or paths.model.response.dispersion_name is None:
        return np.ones(len(used))
    squares = noise.deviance(rows.value, predictor)
    if not noise.is_gaussian:
        squares = (rows.value * np.exp(-predictor) - 1) ** 2
    squares = np.bincount(rows.series, squares * _information(paths, predictor))
    freedom = np.maximum(np.bincount(rows.series) - used, 0)
    return np.sqrt((squares + _POOLED_FREEDOM) / (freedom + _POOLED_FREEDOM))


def _walk_errors(
    weight: Array, order: int, stiffness: float, draws: int, rng: np.random.Generator
) -> Array:
    """Draw from the normal whose precision is the weights plus a penalty on differences."""
    size, differences = len(weight), sparse.eye_array(len(weight), format="csr")
    for _ in range(order):
        differences = differences[1:] - differences[:-1]
    precision = sparse.diags_array(weight) + stiffness * differences.T @ differences
    bands = np.array([np.pad(precision.diagonal(k), (k, 0)) for k in range(order, -1, -1)])
    z = _standard_normal(size, draws, rng)
    return linalg.solve_banded((0, order), linalg.cholesky_banded(bands), z)
