"""Meyers' (2019) changing settlement rate and correlated accident year models, bound to a table."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any, override

import numpy as np
import xarray as xr
from scipy import stats

from claimzoo.development.compiled.marginal import Marginal, MarginalData, Regression, draw_effects
from claimzoo.development.problem import TriangleProblem, flat_draws
from claimzoo.development.projection import Square, stream
from claimzoo.development.rows import Triangles
from claimzoo.development.structure import measure_volumes
from claimzoo.inference.compiled import CompiledPosterior
from claimzoo.inference.problem import Values
from claimzoo.numerics.arrays import Array
from claimzoo.priors import Parameter, Prior
from claimzoo.priors.parameters import split, tabulate

# As in Meyers' scripts. Without it, an origin that stops moving would take a variance to zero.
_LEAST_VARIANCE = 1e-5


class MeyersProblem(TriangleProblem):
    """One triangle of lognormal cumulative amounts.

    Attributes
    ----------
    logs : ndarray
        The logarithms of the fitted cells over ``(origin, age)``, and NaN elsewhere.
    """

    explains = "cumulative amounts"

    def __init__(self, triangles: Triangles) -> None:
        super().__init__(triangles)
        self.kinds, self._is_csr = [self.model.scored], self.model.preset == "csr"
        self._amounts = triangles.cumulative[self.model.scored][0]
        self._is_open = triangles.is_open[0, :, None]
        is_stated = triangles.is_stated[self.model.scored][0] & self._is_open
        self._is_fitted = is_stated & (self._amounts > 0)
        self.logs = np.log(np.where(self._is_fitted, self._amounts, np.nan))
        premium = (
            measure_volumes(triangles).unit if triangles.premium is None else triangles.premium
        )
        self._log_premium = np.log(np.where(triangles.is_open, premium, 1.0))[0]
        self._check_cells(is_stated)

    @override
    def default_parameters(self) -> list[Parameter]:
        origins, ages = list(map(str, self.triangles.origins)), list(self.triangles.ages)
        vague = Prior("Normal", {"mu": 0.0, "sigma": np.sqrt(10)})
        usual = Prior("Normal", {"mu": -0.4, "sigma": np.sqrt(10)})
        uniform = Prior("Uniform", {"lower": _LEAST_VARIANCE, "upper": 1.0})
        speed = Prior("Normal", {"mu": 0.0, "sigma": 0.05})
        beta = Prior("Beta", {"alpha": 2.0, "beta": 2.0})
        return [
            Parameter("a", "fall in the variance after each age", {"age": ages}, uniform),
            Parameter("gamma", "rise in the speed of settlement per origin", {}, speed)
            if self._is_csr
            else Parameter("rho_unit", "(rho + 1) / 2, for the origins' correlation", {}, beta),
            Parameter("logelr", "log expected loss ratio of the first origin", {}, usual),
            Parameter("alpha", "log loss ratio beyond that", {"later_origin": origins[1:]}, vague),
            Parameter("beta", "log share developed", {"earlier_age": ages[:-1]}, vague),
        ]

    @override
    def build(self) -> Any:
        from claimzoo.development.pymc_model import build_meyers

        return build_meyers(self.logs, self._log_premium, self.parameters)

    @override
    def compile(self) -> CompiledPosterior | None:
        if any(each.prior.family != "Normal" for each in self.parameters[2:]):
            return None
        age, slope = np.nonzero(self._is_fitted)[1], 1 if self._is_csr else 2
        logs, precision = self.logs[self._is_fitted], self._effect_priors[1]
        regression = Regression.of(self._terms, age, precision, slope, logs)
        return Marginal(MarginalData(tabulate(self.parameters[:2]), regression))

    @override
    def starts(self, rng: np.random.Generator, cores: int | None) -> list[Values]:
        ages, moving = len(self.triangles.ages), self.parameters[1]
        start = {"a": np.geomspace(1e-2, 1e-4, ages), moving.name: moving.quantile(0.5)}
        effects = self._drawn_effects({name: each[None] for name, each in start.items()}, rng)
        return [start | {name: each[0] for name, each in effects.items()}]

    @override
    def posterior(self, values: Mapping[str, Array]) -> xr.Dataset:
        posterior = super().posterior(values)
        posterior["sigma"] = posterior["a"].dims, np.sqrt(_variances(values["a"]))
        return posterior if self._is_csr else posterior.assign(rho=2 * posterior["rho_unit"] - 1)

    @override
    def finish(self, posterior: xr.Dataset, rng: np.random.Generator) -> xr.Dataset:
        if posterior["logelr"].isnull().all():
            for name, drawn in self._drawn_effects(flat_draws(posterior), rng).items():
                posterior[name] = posterior[name].copy(data=drawn.reshape(posterior[name].shape))
        return posterior

    @override
    def square(
        self, values: Values, draw_of: Array, segment: int, seed: int, has_noise: bool
    ) -> Square:
        values = {name: each[draw_of] for name, each in values.items()}
        is_free, sigma = np.isnan(self._amounts) & self._is_open, values["sigma"][:, None]
        noise = sigma * stream(seed, "noise").standard_normal((len(draw_of), *is_free.shape))
        mu = self._log_means(values, self._is_fitted, is_free, noise * has_noise)
        if not has_noise:
            # A cell also inherits the variance of the residual before it, if that is unknown.
            follows = np.insert(is_free[:-1], 0, False, axis=0)
            noise = sigma**2 * (1 + follows * self._rho(values)[..., None] ** 2) / 2
        amounts = np.where(is_free, np.exp(mu + noise), np.nan_to_num(self._amounts))

        def log_density(origin: int, age: int, value: Array) -> Array:
            median = np.exp(mu[:, origin, age])
            return stats.lognorm.logpdf(value, sigma[:, 0, age], scale=median)

        return Square({self.kinds[0]: amounts}, log_density)

    @override
    def redrawn(self, values: Values, segment: int, seed: int) -> dict[str, Array]:
        sigma, is_fitted = values["sigma"][:, None], self._is_fitted
        noise = sigma * stream(seed, "noise").standard_normal((len(sigma), *is_fitted.shape))
        mu = self._log_means(values, np.zeros_like(is_fitted), is_fitted, noise)
        return {
            self.kinds[0]: np.where(is_fitted, np.exp(mu + noise), np.nan_to_num(self._amounts))
        }

    @override
    def log_likelihoods(self, values: Values, segment: int) -> dict[str, Array]:
        ((kind, z),) = self.residuals(values, segment).items()
        logs = stats.norm.logpdf(z) - np.log(values["sigma"][:, None]) - self.logs
        return {kind: np.where(self._is_fitted, logs, 0.0)}

    @override
    def residuals(self, values: Values, segment: int) -> dict[str, Array]:
        nowhere = np.zeros_like(self._is_fitted)
        mu = self._log_means(values, self._is_fitted, nowhere, nowhere[None])
        return {self.kinds[0]: (self.logs - mu) / values["sigma"][:, None]}

    def _rho(self, values: Values) -> Array:
        return values.get("rho", np.zeros(1))[:, None]

    def _log_means(self, values: Values, is_given: Array, is_free: Array, noise: Array) -> Array:
        """Return each cell's log mean. A residual is given, or is the noise, or else is zero."""
        alpha, beta = np.pad(values["alpha"], [(0, 0), (1, 0)]), values["beta"]
        level = self._log_premium + values["logelr"][:, None] + alpha
        speed = (1 - values.get("gamma", np.zeros(1)))[:, None] ** np.arange(level.shape[1])
        mu = level[..., None] + speed[..., None] * np.pad(beta, [(0, 0), (0, 1)])[:, None]
        for w in range(1, 0 if self._is_csr else len(is_given)):
            unknown = noise[:, w - 1] * (is_free[w - 1] & is_free[w])
            residual = np.where(is_given[w - 1], self.logs[w - 1] - mu[:, w - 1], unknown)
            mu[:, w] += self._rho(values) * residual
        return mu

    @cached_property
    def _effect_priors(self) -> tuple[Array, Array]:
        """The means and precisions of logelr, alpha and beta, if their priors are normal."""
        mean, high = (
            np.concatenate([each.quantile(q).ravel() for each in self.parameters[2:]])
            for q in stats.norm.cdf([0, 1])
        )
        return mean, (high - mean) ** -2.0

    @cached_property
    def _terms(self) -> Array:
        """The residuals as `Regression` describes them, over ``(power, cell, column)``."""
        origins, ages = self.logs.shape
        terms = np.zeros((origins, origins, ages, origins + ages))
        w, d = np.nonzero(self._is_fitted)
        terms[0, w, d, 0] = terms[0, w, d, w] = 1.0
        terms[w * self._is_csr, w, d, origins + d] = 1.0
        # The last age has no beta, so its column is free for the amounts.
        terms[..., -1] = terms[..., :-1] @ self._effect_priors[0]
        terms[0, w, d, -1] += self._log_premium[w] - self.logs[w, d]
        for w in range(1, 0 if self._is_csr else origins):
            terms[1:, w] += terms[:-1, w - 1] * self._is_fitted[w, :, None]
        return terms[:, self._is_fitted]

    def _drawn_effects(self, values: Values, rng: np.random.Generator) -> Values:
        base = 1 - (values["gamma"] if self._is_csr else 2 * values["rho_unit"])
        variance = _variances(values["a"])[:, np.nonzero(self._is_fitted)[1]]
        mean, precision = self._effect_priors
        drawn = draw_effects(self._terms, base, variance, precision, rng)
        return split(self.parameters[2:], mean + drawn)

    def _check_cells(self, is_stated: Array) -> None:
        triangles, at = self.triangles, self.triangles.cells[1:]
        fault = f"preset={self.model.preset!r} takes logarithms of {self.kinds[0]} amounts"
        is_blind = self._is_open & ~self._is_fitted.any(axis=1, keepdims=True)
        is_blind = is_blind | (
            np.arange(len(triangles.ages)) > np.nonzero(self._is_fitted)[1].max()
        )
        remedy = "Use the default preset, which takes any amount."
        unknown = f"{fault}, and an origin, or the last age, has no positive one"
        triangles.refuse(triangles.seen, is_blind[at], unknown, remedy)
        if (left_out := (is_stated & ~self._is_fitted)[at]).any():
            cells = triangles.name_cells(triangles.seen, left_out)
            self.messages.append(f"{fault}, so it leaves out those at {cells}. {remedy}")


def _variances(steps: Array) -> Array:
    return np.cumsum(steps[..., ::-1], axis=-1)[..., ::-1]
