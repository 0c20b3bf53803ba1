"""A credibility model's rows, parameters and priors, which every way of fitting it shares."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, override

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from claimzoo.credibility.cells.capping import Excess, cap_note, excess_sums
from claimzoo.credibility.cells.collapsing import excess_in, is_cells
from claimzoo.credibility.cells.portfolio import Portfolio
from claimzoo.credibility.cells.statistics import has_zeros
from claimzoo.credibility.rows import read_cells, read_rows
from claimzoo.credibility.settings import CredibilitySettings
from claimzoo.gaussian.algebra import solve_balanced
from claimzoo.gaussian.laplace import Curvature, Laplace, approximate, posterior_mode
from claimzoo.gaussian.model import is_identity
from claimzoo.gaussian.scales import Scale
from claimzoo.gaussian.variational import Approximation, Priors
from claimzoo.inference.model import Model
from claimzoo.inference.problem import Problem, Values
from claimzoo.numerics.arrays import Array
from claimzoo.priors import Parameter, Prior
from claimzoo.responses import Gamma, estimable
from claimzoo.terms.linear import IDENTITY_SDS

# R-hat and ESS take milliseconds each, so a larger group is judged by a sample of its levels.
LEVELS_LISTED = 200
_REDONE = ("laplace", "approximation")
_STANDARD = Prior("Normal", {"mu": 0, "sigma": 1})


class MixedModel(Problem):
    """The rows read, with the random `terms` learned from them, and the parameters declared."""

    def __init__(
        self, model: Model[Any], settings: CredibilitySettings, data: pd.DataFrame
    ) -> None:
        self.model, self.settings, self.response = model, settings, settings.response
        read = (read_cells if is_cells(data) else read_rows)(settings, data)
        self.table, self.is_observed, self.reader, self.rows, self.statistics, self.messages = read
        self.terms, self.design = self.reader.random_terms, self.reader.design
        self.is_linear = self.response.link_name == "identity"
        suffix, power = ("variance", 0.5) if settings.preset == "hoiback" else ("sd", 1.0)
        self.effect_scales = [(f"{term.name}_{suffix}", power) for term in self.terms]
        self.fixed_names = [self.response.level_name] * self.design.intercept
        self.fixed_names += ["coef"] * bool(self.design.slopes)

    def __getstate__(self) -> dict[str, Any]:
        # A sparse factorisation cannot be pickled, and is soon redone.
        return {name: value for name, value in vars(self).items() if name not in _REDONE}

    @cached_property
    def portfolio(self) -> Portfolio:
        """The rows collapsed to cells."""
        contrasts = [term.contrasts for term in self.terms]
        return Portfolio(self.response, self.rows, self.statistics, contrasts)

    @cached_property
    @override
    def observed(self) -> pd.DataFrame:
        values = self.rows.value.astype(np.int64 if self.response.is_discrete else float)
        return pd.DataFrame({self.response.column: values}, self.table.index[self.is_observed])

    @cached_property
    def known_offset(self) -> Array | float:
        """The sum of the formula's offsets in each observed row, for a capped severity."""
        if self.response.rhs.known and is_cells(self.table):
            raise ValueError(
                "A cap on a severity with an offset needs the single rows. Fit a table that is "
                "in memory."
            )
        return sum(term.offset(self.table[self.is_observed]) for term in self.response.rhs.known)

    @cached_property
    def excess_sums(self) -> Array:
        """What a cap takes off each observed row or cell."""
        if is_cells(self.table):
            return excess_in(self.table, self.response)[:, self.is_observed]
        return excess_sums(self.response, self.rows.value, self.rows.weight)

    @cached_property
    def excess(self) -> Excess | None:
        """What a cap takes off the table, or None if there is nothing to load back."""
        cap, sums = getattr(self.response, "cap", None), self.statistics
        if cap is None or not self.excess_sums.any():
            return None
        cost = float(sums.weight @ (sums.ratio * np.exp(self.known_offset)))
        return Excess(cap, float(sums.weight.sum()), cost, *self.excess_sums.sum(axis=1))

    @cached_property
    def scale(self) -> float:
        """A large effect: 1 on the log scale, or the standard deviation of the values."""
        whole = self.portfolio.whole
        if self.is_linear and self.response.rhs.known:
            return np.sqrt(whole.scatter / whole.weight).item()
        return np.sqrt(whole.value_scatter / whole.rows).item() if self.is_linear else 1.0

    @cached_property
    def prior_sd(self) -> Array:
        """The default prior standard deviation of each fixed coefficient."""
        # A severity prices the patterns without a claim too.
        cells = self.portfolio
        repeats = np.maximum(np.bincount(cells.pattern, cells.rows, len(cells.design)), 1)
        if self.saved_format == 1:
            return self.units
        return self._with_level(self.reader.slope_prior_sd(repeats))

    @cached_property
    def units(self) -> Array:
        """A large step in each fixed coefficient, for the estimators that have no prior."""
        return self._with_level(self.reader.slope_prior_sd())

    @cached_property
    def pooled(self) -> tuple[Array, float]:
        """The coefficients and dispersion of the GLM without groups, under the default priors."""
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
        precision = np.r_[self.prior_sd**-2.0, np.zeros(portfolio.size - terms)]
        centre, usual = coef, np.sqrt(portfolio.weight.sum() / portfolio.rows.sum())
        dispersion = self.scale * usual if self.is_linear else 1.0
        for _ in range(2):
            dispersion = portfolio.best_dispersion(coef, dispersion, 0)
            coef = posterior_mode(portfolio, coef, dispersion, centre, precision, fixed_only=True)
        return coef, portfolio.best_dispersion(coef, dispersion, 0)

    @cached_property
    def separated(self) -> Array:
        """Which rows of the design have a maximum-likelihood rate of zero."""
        cells = self.portfolio
        if not has_zeros(self.response):
            return np.zeros(len(cells.design), dtype=bool)
        return estimable.separated(cells.design, np.bincount(cells.pattern, cells.ratio) > 0)

    @cached_property
    def laplace(self) -> Laplace:
        """An approximation that is near enough to the posterior to shape a sampler."""
        if not self.portfolio.is_independent.all():
            found, portfolio = self.approximation, self.portfolio
            curvature = Curvature(portfolio, found.information, found.precision)
            return Laplace(found.coef, found.dispersion, found.sds, curvature)
        largest = self.scale * np.array([term.unit for term in self.terms])
        # Without a claim, the likeliest dispersion is infinite.
        update = self.portfolio.best_dispersion if self.portfolio.ratio.any() else None
        return approximate(self.portfolio, *self.pooled, *self._fixed_priors(), largest, update)

    @cached_property
    def approximation(self) -> Approximation:
        """A closer and dearer one, which also serves linked effects."""
        return self.approximate()

    def approximate(self, **options: Any) -> Approximation:
        """Return `approximation` under other options."""
        named = {each.name: each.prior for each in self.parameters}
        scales = [scale_of(named[name], power) for name, power in self.effect_scales]
        dispersion = named.get(self.response.dispersion_name or "")
        of_dispersion = scale_of(dispersion, 1.0) if dispersion else None
        priors = Priors(*self._fixed_priors(), scales, of_dispersion)
        return Approximation(self.portfolio, priors, *self.pooled, **options)

    def credibility_of(self, term: int) -> tuple[Array, Array | None]:
        """Return the credibility of a term's effects, or of some directions of linked ones."""
        if self.portfolio.is_independent[term]:
            return self.laplace.curvature.credibility[self.portfolio.effects_of(term)], None
        found = self.approximation.likelihoods[term]
        signal = found.information * self.approximation.sds[term] ** 2
        return signal / (1 + signal), found.directions

    @override
    def default_parameters(self) -> list[Parameter]:
        response, design, (coef, dispersion) = self.response, self.design, self.pooled
        column, found = repr(response.column), []
        if design.intercept:
            family = "Normal" if self.is_linear else "LogNormal"
            prior = Prior(family, {"mu": coef[0], "sigma": self.prior_sd[0]})
            found.append(Parameter(response.level_name, response.level_meaning, {}, prior))
        if design.slopes:
            centre: Any = 0.0 if design.intercept else coef[: design.width]
            prior = Prior("Normal", {"mu": centre, "sigma": self.prior_sd[design.intercept :]})
            meaning = f"effect of one unit of each term on {column}, {response.link_name} scale"
            found.append(Parameter("coef", meaning, {"term": design.slopes}, prior))
            if self.settings.preset == "hoiback":
                found[-1] = replace(found[-1], prior=_STANDARD, scaled_by=("coef_variance", 0.5))
                prior = _variance_prior(self.scale)
                found.append(Parameter("coef_variance", "variance of the slopes", {}, prior))
        if response.dispersion_name is not None:
            if response.is_discrete:
                dispersion = max(dispersion, 0.2 / max(self.portfolio.whole.value.item(), 1.0))
            width = 2 / abs(response.dispersion_power)
            prior = Prior("LogNormal", {"mu": np.log(dispersion), "sigma": width})
            meaning = f"{response.title} {response.dispersion_name} of {column}"
            found.append(Parameter(response.dispersion_name, meaning, {}, prior))
        effects, scale = [], response.link_name + " scale"
        for term, (name, power) in zip(self.terms, self.effect_scales, strict=True):
            size, kind = self.scale * term.unit, "standard deviation" if power == 1 else "variance"
            prior = Prior("HalfNormal", {"sigma": size}) if power == 1 else _variance_prior(size)
            found.append(Parameter(name, f"{kind} {term.what_varies} {term.name!r}", {}, prior))
            named = f"{term.name}_effect", f"effect of each level of {term.name!r}, {scale}"
            own = Parameter(*named, {self.dim(term.name): term.labels}, _STANDARD)
            contrasts = None if is_identity(term.contrasts) else term.contrasts
            effects.append(replace(own, scaled_by=(name, power), contrasts=contrasts))
        return found + effects

    def dim(self, group: str) -> str:
        """Return the name of a group's dimension: its own, unless something else has that."""
        taken = ("chain", "draw", "term", "row", "coef", "intercept", "rate", "mean", "median")
        others = [f"{each.name}_{kind}" for each in self.terms for kind in ("sd", "effect")]
        others += ["loading", "excess_ratio"] * (self.excess is not None)
        return (
            f"{group}_level" if group in (*taken, *others, self.response.dispersion_name) else group
        )

    def values(self, coef: Array, dispersion: Array | float, sds: Array) -> Values:
        """Return the named values for a vector of coefficients, or for draws of it."""
        design, named = self.design, {"coef": coef[..., self.design.intercept : self.design.width]}
        named[self.response.level_name] = self.response.to_level(coef[..., 0])
        named[self.response.dispersion_name or "dispersion"] = np.array(dispersion)
        if design.slopes:
            named["coef_variance"] = np.mean(named["coef"] ** 2 + 1e-6, axis=-1)
        for group, block in enumerate(self.portfolio.blocks):
            name, power = self.effect_scales[group]
            named[name] = sds[..., group] ** (1 / power)
            named[f"{self.terms[group].name}_effect"] = coef[..., block]
        return {each.name: np.asarray(named[each.name]) for each in self.parameters}

    @override
    def posterior(self, values: Mapping[str, Array]) -> xr.Dataset:
        posterior = super().posterior(values)
        if self.design.intercept and self.design.slopes:
            level = self.response.to_predictor(values[self.response.level_name])
            posterior["intercept"] = ("chain", "draw"), level - values["coef"] @ self.design.mean
        for group, (name, power) in zip(self.terms, self.effect_scales, strict=True):
            posterior[f"{group.name}_sd"] = posterior[name] ** power
        if self.excess is not None:
            posterior["loading"] = xr.full_like(posterior["shape"], self.excess.loading)
        return posterior[sorted(posterior, key=lambda name: str(name).endswith("_effect"))]

    @override
    def finish(self, posterior: xr.Dataset, rng: np.random.Generator) -> xr.Dataset:
        if self.excess is None:
            return posterior
        drawn = self.excess.draw_loadings(posterior["shape"].shape, rng)
        return posterior.assign(loading=(("chain", "draw"), drawn))

    @override
    def check(self, posterior: xr.Dataset) -> tuple[list[str], list[str]]:
        if not isinstance(self.response, Gamma) or self.response.cap is None:
            return [], []
        return [], [cap_note(self.response, self.excess, int(self.statistics.rows.sum()))]

    @override
    def judged(self, posterior: xr.Dataset) -> xr.Dataset:
        sampled = {}
        for group, levels in zip(self.terms, self.portfolio.risks.levels, strict=False):
            if len(group) > LEVELS_LISTED:
                ranks = np.linspace(0, len(group) - 1, LEVELS_LISTED).astype(int)
                rows = np.bincount(levels, self.portfolio.rows, len(group))
                sampled[self.dim(group.name)] = np.argsort(rows)[ranks]
        # The loading's draws are independent, and not the sampler's.
        return posterior.isel(sampled).drop_vars(["loading"] * (self.excess is not None))

    @override
    def starts(self, rng: np.random.Generator, cores: int | None) -> list[Values]:
        coef, dispersion, sds = self.laplace.coef, self.laplace.dispersion, self.laplace.sds
        if self.response.is_discrete:
            dispersion = max(dispersion, 1e-3)
        factors = np.exp(rng.normal(size=(8, len(sds))) / np.sqrt(self.portfolio.sizes))
        return [self.values(coef, dispersion, sds * each) for each in factors]

    def _with_level(self, slopes: Array) -> Array:
        on_log_scale = np.r_[[2.0] * self.design.intercept, slopes]
        return on_log_scale * self.scale * (IDENTITY_SDS if self.is_linear else 1.0)

    def _fixed_priors(self) -> tuple[Array, Array]:
        """Return the centres and widths of normals like the fixed coefficients' priors."""
        fixed = self.parameters[: len(self.fixed_names)]
        low, centre, high = (
            np.concatenate([self._on_link_scale(each, each.quantile(p)) for each in fixed])
            for p in special.ndtr([-1, 0, 1])
        )
        return centre, (high - low) / 2

    def _on_link_scale(self, parameter: Parameter, values: Array) -> Array:
        if parameter.scaled_by is not None:
            return np.ravel(values) * self.scale
        is_level = parameter.name == self.response.level_name
        return np.ravel(self.response.to_predictor(values) if is_level else values)


def scale_of(prior: Prior, power: float) -> Scale:
    """Return a standard deviation that is this power of a parameter with this prior."""

    def log_prior(logs: Array) -> Array:
        return prior.log_density(np.exp(logs / power)) + logs / power - np.log(power)

    with np.errstate(divide="ignore"):
        low, middle, high = power * np.log(prior.quantile(np.array([0, 0.5, 1])))
    return Scale(np.exp(middle), log_prior, np.array([low + 1e-9, high - 1e-9]))


def _variance_prior(scale: float) -> Prior:
    # The thesis asks for small inverse gamma parameters, and gives no values.
    return Prior("InverseGamma", {"alpha": 0.5, "beta": 0.005 * scale**2})
