"""A credibility model bound to its training table."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, override

import numpy as np
import pandas as pd
import xarray as xr

from claimzoo.credibility.approximation import Sketch, sketch
from claimzoo.credibility.cell_reader import CellReader
from claimzoo.credibility.collapsing import is_cells
from claimzoo.credibility.newton import climb
from claimzoo.credibility.portfolio import Portfolio
from claimzoo.credibility.rater import Rater
from claimzoo.credibility.rows import Reader
from claimzoo.credibility.whitening import WhitenedPosterior
from claimzoo.inference.compiled import CompiledPosterior
from claimzoo.inference.problem import Problem, Values
from claimzoo.numerics.arrays import Array
from claimzoo.priors import Parameter, Prior
from claimzoo.priors.slopes import LINEAR_REACH, slope_deviations
from claimzoo.responses import estimable
from claimzoo.responses.m_step import solve_balanced

if TYPE_CHECKING:
    from claimzoo.credibility.model import Credibility

# R-hat and ESS take milliseconds each, so a larger group is judged by a sample of its levels.
LEVELS_LISTED = 200
_STANDARD = Prior("Normal", {"mu": 0, "sigma": 1})


class CredibilityProblem(Problem):
    """A credibility model with its rows read and its parameters declared."""

    model: "Credibility"

    def __init__(self, model: "Credibility", data: pd.DataFrame) -> None:
        self.model, self.response = model, model.response
        self.reader = (CellReader if is_cells(data) else Reader)(model, data)
        self.table, self.messages = self.reader.table, self.reader.messages
        self.rows, self.groups, self.design = (
            self.reader.rows,
            self.reader.groups,
            self.reader.design,
        )
        self.is_linear = self.response.link_name == "identity"
        suffix, power = ("variance", 0.5) if model.preset == "hoiback" else ("sd", 1.0)
        self.effect_scales = [(f"{group.name}_{suffix}", power) for group in self.groups]
        self.coefficient_names = [
            *[self.response.level_name] * self.design.intercept,
            *["coef"] * bool(self.design.slopes),
            *(f"{group.name}_effect" for group in self.groups),
        ]

    def __getstate__(self) -> dict[str, Any]:
        # The sketch holds a sparse factorisation, which cannot be pickled and is soon redone.
        return {name: value for name, value in vars(self).items() if name != "sketch"}

    @cached_property
    def portfolio(self) -> Portfolio:
        """The rows collapsed to cells."""
        return Portfolio(self.response, self.rows, [len(group) for group in self.groups])

    @cached_property
    @override
    def observed(self) -> pd.DataFrame:
        values = self.rows.value.astype(np.int64 if self.response.is_discrete else float)
        return pd.DataFrame(
            {self.response.column: values}, self.table.index[self.reader.is_observed]
        )

    @cached_property
    def scale(self) -> float:
        """A large effect: 1 on the log scale, or the deviation of the observed values."""
        whole = self.portfolio.whole
        return np.sqrt(whole.value_scatter / whole.rows).item() if self.is_linear else 1.0

    @cached_property
    def reach(self) -> Array:
        """The default prior deviation of each fixed coefficient."""
        matrix, cells = self.rows.design, self.portfolio
        # A severity prices the patterns without a claim too.
        repeats = np.maximum(np.bincount(cells.pattern, cells.rows, len(matrix)), 1)
        if self.saved_format == 1:
            return self.units
        return self._with_level(slope_deviations(self.design, matrix, repeats))

    @cached_property
    def units(self) -> Array:
        """A large step in each fixed coefficient, for the estimators that have no prior."""
        return self._with_level(slope_deviations(self.design))

    @cached_property
    def pooled(self) -> tuple[Array, float]:
        """All coefficients and the spread of the GLM without groups, under the default priors."""
        portfolio, terms = self.portfolio, self.design.width
        level = np.average(portfolio.ratio, weights=portfolio.weight)
        if portfolio.is_multiplicative:
            level = np.log(level or 0.5 / portfolio.weight.sum())
        coef, design = np.zeros(portfolio.size), self.rows.design
        gram = design.T @ design
        coef[:terms] = solve_balanced(gram, design.sum(axis=0) * level)
        if self.response.is_discrete and not portfolio.ratio.any() and self.saved_format > 1:
            # Without a claim the likelihood has no peak, so the priors centre on one claim.
            coef[:terms] = solve_balanced(gram, design.sum(axis=0) * (level + np.log(2)))
            return coef, 0.2
        precision = np.r_[self.reach**-2.0, np.zeros(portfolio.size - terms)]
        centre, spread = (
            coef,
            self.scale * np.sqrt(portfolio.weight.sum() / portfolio.rows.sum())
            if self.is_linear
            else 1.0,
        )
        for _ in range(2):
            spread = portfolio.best_spread(coef, spread, 0)
            coef = climb(portfolio, coef, spread, centre, precision, fixed_only=True)
        return coef, portfolio.best_spread(coef, spread, 0)

    @cached_property
    def separated(self) -> Array:
        """Which rows of the design have a maximum-likelihood rate of zero."""
        cells = self.portfolio
        if not self.response.is_discrete:
            return np.zeros(len(cells.design), dtype=bool)
        return estimable.separated(cells.design, np.bincount(cells.pattern, cells.ratio) > 0)

    @cached_property
    def sketch(self) -> Sketch:
        """A Gaussian approximation, near enough to the posterior to shape a sampler."""
        fixed = [self._parameter(name) for name in self.coefficient_names if "_effect" not in name]
        low, centre, high = (
            np.concatenate([self._on_link_scale(each, each.quantile(p)) for each in fixed])
            for p in (0.16, 0.5, 0.84)
        )
        return sketch(self.portfolio, *self.pooled, centre, (high - low) / 2, self.scale)

    @override
    def default_parameters(self) -> list[Parameter]:
        response, design, (coef, spread) = self.response, self.design, self.pooled
        column, found = repr(response.column), []
        # The thesis asks for small inverse gamma parameters, and gives no values.
        variance = Prior("InverseGamma", {"alpha": 0.5, "beta": 0.005 * self.scale**2})
        if design.intercept:
            family = "Normal" if self.is_linear else "LogNormal"
            prior = Prior(family, {"mu": coef[0], "sigma": self.reach[0]})
            found.append(Parameter(response.level_name, response.level_meaning, {}, prior))
        if design.slopes:
            centre: Any = 0.0 if design.intercept else coef[: design.width]
            prior = Prior("Normal", {"mu": centre, "sigma": self.reach[design.intercept :]})
            meaning = f"effect of one unit of each term on {column}, {response.link_name} scale"
            found.append(Parameter("coef", meaning, {"term": design.slopes}, prior))
            if self.model.preset == "hoiback":
                found[-1] = replace(found[-1], prior=_STANDARD, scaled_by=("coef_variance", 0.5))
                found.append(Parameter("coef_variance", "variance of the slopes", {}, variance))
        if response.spread_name is not None:
            if response.is_discrete:
                spread = max(spread, 0.2 / max(self.portfolio.whole.value.item(), 1.0))
            width = 2 / abs(response.spread_power)
            prior = Prior("LogNormal", {"mu": np.log(spread), "sigma": width})
            meaning = f"{response.title} {response.spread_name} of {column}"
            found.append(Parameter(response.spread_name, meaning, {}, prior))
        for group, (name, power) in zip(self.groups, self.effect_scales, strict=True):
            prior = Prior("HalfNormal", {"sigma": self.scale}) if power == 1 else variance
            meaning = (
                f"{'deviation' if power == 1 else 'variance'} between levels of {group.name!r}"
            )
            found.append(Parameter(name, meaning, {}, prior))
        for group, scale in zip(self.groups, self.effect_scales, strict=True):
            meaning = f"effect of each level of {group.name!r}, {response.link_name} scale"
            coords = {self.dim(group.name): group.labels}
            found.append(Parameter(f"{group.name}_effect", meaning, coords, _STANDARD, True, scale))
        return found

    def dim(self, group: str) -> str:
        """Return the name of a group's dimension: its own, unless something else has that."""
        taken = ("chain", "draw", "term", "row", "coef", "intercept", "rate", "mean", "median")
        others = [f"{each.name}_{kind}" for each in self.groups for kind in ("sd", "effect")]
        return f"{group}_level" if group in (*taken, *others, self.response.spread_name) else group

    def values(self, coef: Array, spread: float, deviations: Array) -> Values:
        """Return the named values for a vector of coefficients."""
        design, named = self.design, {"coef": coef[self.design.intercept : self.design.width]}
        named[self.response.level_name] = self.response.to_level(coef[0])
        named[self.response.spread_name or "spread"] = np.array(spread)
        named["coef_variance"] = (
            np.mean(named["coef"] ** 2 + 1e-6) if design.slopes else np.ones(())
        )
        for group, block in enumerate(self.portfolio.blocks):
            name, power = self.effect_scales[group]
            named[name] = deviations[group] ** (1 / power)
            named[f"{self.groups[group].name}_effect"] = coef[block]
        return {each.name: np.asarray(named[each.name]) for each in self.parameters}

    @override
    def posterior(self, values: Mapping[str, Array]) -> xr.Dataset:
        posterior = super().posterior(values)
        if self.design.intercept and self.design.slopes:
            level = self.response.to_predictor(values[self.response.level_name])
            posterior["intercept"] = ("chain", "draw"), level - values["coef"] @ self.design.mean
        for group, (name, power) in zip(self.groups, self.effect_scales, strict=True):
            posterior[f"{group.name}_sd"] = posterior[name] ** power
        return posterior[
            sorted(posterior.data_vars, key=lambda name: str(name).endswith("_effect"))
        ]

    @override
    def judged(self, posterior: xr.Dataset) -> xr.Dataset:
        sampled = {}
        for group, levels in zip(self.groups, self.portfolio.levels, strict=True):
            if len(group) > LEVELS_LISTED:
                ranks = np.linspace(0, len(group) - 1, LEVELS_LISTED).astype(int)
                rows = np.bincount(levels, self.portfolio.rows)
                sampled[self.dim(group.name)] = np.argsort(rows)[ranks]
        return posterior.isel(sampled)

    @override
    def compile(self) -> CompiledPosterior | None:
        # The coordinates assume that a prior's support is that of the default.
        pairs = zip(self.parameters, self.default_parameters(), strict=True)
        if any(stated.prior.support != default.prior.support for stated, default in pairs):
            return None
        return WhitenedPosterior(self)

    @override
    def build(self) -> Any:
        from claimzoo.credibility.graph import build

        return build({"": self})

    @override
    def starts(self, rng: np.random.Generator, cores: int | None) -> list[Values]:
        coef, spread, deviations = self.sketch.coef, self.sketch.spread, self.sketch.deviations
        if self.response.is_discrete:
            spread = max(spread, 1e-3)
        wander = 1 / np.sqrt(self.portfolio.sizes)
        return [
            self.values(coef, spread, deviations * np.exp(wander * rng.normal(size=len(wander))))
            for _ in range(8)
        ]

    @override
    def replicate(self, posterior: xr.Dataset, rng: np.random.Generator) -> dict[str, Array]:
        rater = Rater(self, posterior)
        return {self.response.column: rater.simulate(self.rows, np.arange(rater.draws), rng)}

    @override
    def joint_log_likelihood(self, posterior: xr.Dataset) -> Array:
        rater = Rater(self, posterior)
        draws = zip(np.hstack([rater.fixed, *rater.effects]), rater.spread[:, 0], strict=True)
        return np.array([self.portfolio.log_likelihood(coef, spread)[0] for coef, spread in draws])

    def _with_level(self, slopes: Array) -> Array:
        on_log_scale = np.r_[[2.0] * self.design.intercept, slopes]
        return on_log_scale * self.scale * (LINEAR_REACH if self.is_linear else 1.0)

    def _parameter(self, name: str) -> Parameter:
        return next(each for each in self.parameters if each.name == name)

    def _on_link_scale(self, parameter: Parameter, values: Array) -> Array:
        if parameter.scaled_by is not None:
            return np.ravel(values) * self.scale
        is_level = parameter.name == self.response.level_name
        return np.ravel(self.response.to_predictor(values) if is_level else values)
