"""Korn's regression-based state space model: an elastic net, tuned by cross-validation.

With a column for each step of each segment, a penalty on the coefficients is credibility over time
and segments at once. The lasso's part leaves most steps at zero, and the ridge's shares a change
among neighbours (Zou and Hastie, 2005; Korn, 2018).
"""

import itertools
import numbers
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from claimzoo.errors import DataError, require_choice, require_share, require_whole, suggest
from claimzoo.inference.diagnostics import Diagnostics
from claimzoo.inference.record import Record
from claimzoo.numerics.arrays import Array
from claimzoo.tables.cells import cell_medians
from claimzoo.trend.baselines.design import PenalisedDesign
from claimzoo.trend.baselines.encodings import require_credibility
from claimzoo.trend.baselines.point_fit import estimate_dispersion, per_unit, point_fit
from claimzoo.trend.baselines.solver import Solution, Solver, as_solved
from claimzoo.trend.scales import robust_size
from claimzoo.trend.segments import labels_of
from claimzoo.trend.state_space import StateSpace, components_of

_PATH = np.geomspace(1, 1e-7, 71)
_USUAL_PATH, _PATIENCE, _GAIN = 31, 5, 1e-3
_SHARES_TRIED = (0.0, 0.1, 0.25, 0.5, 0.75)
_SEARCH_TOLERANCE, _FINAL_TOLERANCE = 1e-4, 1e-8
_MAX_ROUNDS, _SETTLED = 200, 1e-4


@dataclass(frozen=True)
class ElasticNetOptions:
    """The options of ``method="elastic_net"`` and ``"factor"``, as `Trend` documents them."""

    penalty: float | None = None
    l1_ratio: float = 0.75
    folds: int = 5
    repeats: int | None = None
    folds_by: str | None = None
    relative_credibility: float | Mapping[str, float] = 1.0

    def __post_init__(self) -> None:
        penalty, stated = self.penalty, self.relative_credibility
        if penalty is not None and not (isinstance(penalty, numbers.Real) and penalty >= 0):
            raise ValueError(f"penalty must be a number of 0 or more, not {penalty!r}.")
        require_share("l1_ratio", self.l1_ratio)
        require_whole("folds", self.folds, least=2)
        if self.repeats is not None:
            require_whole("repeats", self.repeats)
        for each in stated.values() if isinstance(stated, Mapping) else [stated]:
            require_credibility(each)


class _Choice(NamedTuple):
    deviance: float
    dynamics: tuple[float, float]
    penalty: float
    is_at_floor: bool = False


class Regression:
    """The rows in units that do not matter, and the weights and loadings that are iterated."""

    def __init__(self, problem: StateSpace, method: str, options: ElasticNetOptions) -> None:
        self.problem, self.options, self.reader = problem, options, problem.reader
        self.model, self.noise = problem.model.as_fitted_by(method), problem.model.noise(method)
        self.components = components_of(self.model, self.reader)
        value, self.volume = per_unit(problem)
        self.set_aside = problem.set_aside(method, options.penalty)
        value = np.where(self.set_aside, np.median(value), value)
        self.volume = np.where(self.set_aside, 1e-9 * self.volume, self.volume)
        self.centre, self.unit = np.average(value, weights=self.volume), 1.0
        if self.noise.is_gaussian:
            self.unit = np.sqrt(np.average((value - self.centre) ** 2, weights=self.volume)) or 1.0
            if self.noise.df is not None:
                self.unit = robust_size(value - np.median(value), self.unit)
            self.value = (value - self.centre) / self.unit
        else:
            self.value, self.centre = value / self.centre, np.log(self.centre)
        self.weight, self.loading = self.volume, np.ones(len(self.reader.tiers[-1]))
        if self.noise.df is not None:
            medians = cell_medians(self.value, self.reader.rows.series)
            self.weight = self._reweighted(medians, self._scale(medians))
        self.credibility = self._credibility()

    def design(self, dynamics: tuple[float, float]) -> PenalisedDesign:
        """Return the design at this momentum and reversion."""
        return PenalisedDesign(
            self.reader, self.components, dynamics, self.credibility, self.loading
        )

    def penalties(self, matrix: Any) -> Array:
        """Return the path, from the least penalty at which every coefficient is zero."""
        residual = self.value - np.average(self.value, weights=self.weight)
        pull = np.abs((self.weight * residual) @ matrix).max(initial=0.0) / self.weight.sum()
        return (pull or 1.0) / max(self.options.l1_ratio, 0.01) * _PATH

    def cross_validate(self, splits: list[Array]) -> tuple[_Choice, Array]:
        """Return the best setting, and a row of figures for each that was tried."""
        options, choices, table = self.options, [], []
        for dynamics in self.candidates():
            matrix = as_solved(self.design(dynamics).matrix)
            penalties = self.penalties(matrix)
            if options.penalty is not None:
                penalties = np.array([float(options.penalty)])
            losses = self._held_out(matrix, penalties, splits)
            # As in the paper, the penalty is the mean of the repeats' best.
            best, curve = losses.argmin(axis=1), losses.mean(axis=0)
            is_at_floor = len(penalties) > 1 and bool((best == len(penalties) - 1).all())
            choices.append(_Choice(curve.min(), dynamics, penalties[best].mean(), is_at_floor))
            table += [(*dynamics, *pair) for pair in zip(penalties, curve, strict=False)]
        return min(choices), np.array(table)

    def candidates(self) -> list[tuple[float, float]]:
        """Return the momenta and reversions to try."""
        stated = (self.model.momentum, self.model.reversion)
        momenta, reversions = (_SHARES_TRIED if s == "auto" else (float(s),) for s in stated)
        return list(itertools.product(momenta, reversions))

    def solve(self, choice: _Choice) -> tuple[PenalisedDesign, Solution, bool]:
        """Fit all rows, alternating with the loadings and a Student-t's weights if it has any."""
        solver = Solver(self.noise, self.options.l1_ratio, _FINAL_TOLERANCE)
        is_iterated = self.model.shared_walk or self.noise.df is not None
        before, scale, solution = np.full(len(self.value), np.inf), None, None
        for _ in range(_MAX_ROUNDS):
            design = self.design(choice.dynamics)
            matrix = as_solved(design.matrix)
            solution = solver.path(matrix, self.value, self.weight, np.r_[choice.penalty], solution)
            linear = solution.linear(matrix)[:, 0]
            if not is_iterated or np.abs(linear - before).max() < _SETTLED:
                return design, solution, solution.converged
            before = linear
            if self.noise.df is not None:
                scale = scale or self._scale(linear)
                self.weight = self._reweighted(linear, scale)
            if self.model.shared_walk:
                self._update_loadings(design, solution, linear, choice.penalty)
        assert solution is not None
        return design, solution, False

    def _held_out(self, matrix: Any, penalties: Array, splits: list[Array]) -> Array:
        """Return the held-out deviance by repeat and penalty, as far as the path is followed."""
        solver = Solver(self.noise, self.options.l1_ratio, _SEARCH_TOLERANCE)
        folds = [(at, fold == each) for at, fold in enumerate(splits) for each in np.unique(fold)]
        paths: list[Any] = [None] * len(folds)
        losses = np.zeros((len(splits), len(penalties)))
        # Small penalties are slow to solve, so the path stops once it no longer gains.
        is_quick = self.noise.is_gaussian and isinstance(matrix, np.ndarray)
        at_once = _USUAL_PATH if is_quick else 2 * _PATIENCE
        bounds = [0, *range(at_once, len(penalties), 2), len(penalties)]
        for some in itertools.starmap(slice, itertools.pairwise(bounds)):
            for at, (repeat, held) in enumerate(folds):
                kept = matrix[~held], self.value[~held], self.weight[~held]
                paths[at] = solver.path(*kept, penalties[some], paths[at])
                deviance = solver.deviance(self.value[held, None], paths[at].linear(matrix[held]))
                losses[repeat, some] += self.weight[held] @ deviance / self.weight.sum()
            curve = losses[:, : some.stop].mean(axis=0)
            if curve[-_PATIENCE:].min() > (1 - _GAIN) * curve[:-_PATIENCE].min(initial=np.inf):
                break
        return losses[:, : some.stop]

    def _update_loadings(
        self, design: PenalisedDesign, solution: Solution, linear: Array, penalty: float
    ) -> None:
        """Regress each series on the fitted shared walk, with a ridge toward a loading of one."""
        rows, shared = self.reader.rows, self.components[0]
        steps = design.values(solution.coef[0])[shared.name]
        walk = shared.path(steps.reshape(1, -1, 1, 1), *design.dynamics, self.reader.periods)
        walk = walk.ravel()[rows.period]
        if not walk.any():
            return
        working, curvature = self.value, np.ones(len(walk))
        if not self.noise.is_gaussian:
            working, curvature = self.noise.expansion(self.value, linear)
        weight = curvature * self.weight / self.weight.sum()
        # Give back the series' own walk, or whichever of the two came first would keep the change.
        own = design.own_walk(solution.coef[0]) if penalty else 0.0
        target = working - linear + own + (self.loading[rows.series] - 1) * walk
        ridge = (1 - self.options.l1_ratio) * penalty * (2 * walk.std()) ** 2
        information = np.bincount(rows.series, weight * walk**2) + ridge + 1e-300
        departure = np.bincount(rows.series, weight * walk * target) / information
        # The best departures that sum to zero, so that the loadings' mean stays at one.
        shares = information.min() / information
        self.loading = 1 + departure - departure.sum() * shares / shares.sum()

    def _scale(self, linear: Array) -> float:
        least = np.sqrt(self.problem.scales.noise_variance()) / self.unit / 2
        return max(least, robust_size((self.value - linear) * np.sqrt(self.volume), least))

    def _reweighted(self, linear: Array, scale: float) -> Array:
        return self.volume * self.noise.kept(self.value, linear, scale, self.volume)

    def _credibility(self) -> Mapping[str, float]:
        stated, drift = self.options.relative_credibility, ["drift"] * self.model.drift
        if not isinstance(stated, Mapping):
            return dict.fromkeys([*drift, *(c.name for c in self.components if c.is_timed)], stated)
        valid = [*drift, *(each.name for each in self.components)]
        for name in stated:
            if name not in valid:
                raise ValueError(f"This fit has no component {name!r}. {suggest(name, valid)}")
        return stated


def fit_elastic_net(
    problem: StateSpace, method: str, options: ElasticNetOptions, seed: int
) -> tuple[xr.Dataset, Record]:
    """Return the fit at the given or cross-validated penalty, momentum and reversion."""
    regression, rows = Regression(problem, method, options), len(problem.reader.rows.value)
    options = replace(options, repeats=options.repeats or int(np.clip(600 // rows, 1, 10)))
    choice, table = _Choice(0.0, regression.candidates()[0], options.penalty or 0.0), None
    if options.penalty is None or len(regression.candidates()) > 1:
        splits = _splits(problem, options, np.random.default_rng(seed))
        choice, table = regression.cross_validate(splits)
        if regression.model.shared_walk or regression.noise.df is not None:
            regression.solve(choice)
            choice, table = regression.cross_validate(splits)
    design, solution, converged = regression.solve(choice)

    centre, unit = regression.centre, regression.unit
    values = design.values(unit * solution.coef[0])
    values |= {"intercept": centre + unit * solution.intercept[0], "penalty": choice.penalty}
    for name, share in zip(("momentum", "reversion"), choice.dynamics, strict=True):
        if getattr(regression.model, name) == "auto":
            values[name] = share
    if regression.model.shared_walk:
        values["loading"] = design.loading
    used = design.freedom(solution.coef[0], choice.penalty * (1 - options.l1_ratio))
    if (dispersion := problem.model.response.dispersion_name) is not None:
        linear = centre + unit * solution.linear(design.matrix)[:, 0]
        values[dispersion] = estimate_dispersion(problem, linear, used, ~regression.set_aside)
    stuck = (
        "The elastic net stopped at its cap on iterations. Raise penalty, or simplify the model."
    )
    floor = "Cross-validation chose the least penalty that it tried, so little is smoothed."
    verdict = Diagnostics((stuck,) * (not converged), (floor,) * choice.is_at_floor)
    posterior, record = point_fit(
        problem, method, values, regression.components, options, seed, verdict, used
    )
    if table is not None:
        posterior["cross_validation"] = ("chain", "draw", "setting", "figure"), table[None, None]
        posterior["figure"] = ["momentum", "reversion", "penalty", "deviance"]
    return posterior, record


def _splits(
    problem: StateSpace, options: ElasticNetOptions, rng: np.random.Generator
) -> list[Array]:
    """Return each row's fold, for each repeat. Row order and the periods' names play no part."""
    model, seen = problem.model, problem.table[problem.reader.used]
    names = [*model.keys, model.time]
    if (column := options.folds_by) is not None:
        require_choice("folds_by", column, names)
        names = names[: names.index(column) + 1] if column in model.segments else [column]
    counted = seen.assign(**{model.time: problem.reader.rows.period})
    entity, entities = pd.factorize(labels_of(counted, names), sort=True)
    if len(entities) < 2:
        raise DataError(f"folds_by={column!r} needs two or more values in that column.")
    orders = (rng.permutation(len(entities)) for _ in range(options.repeats or 1))
    return [order[entity] % options.folds for order in orders]
