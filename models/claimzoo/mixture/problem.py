"""A mixture bound to its claims."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any, Literal, override

import numpy as np
import pandas as pd
import xarray as xr

from claimzoo.inference.compiled import CompiledPosterior
from claimzoo.inference.problem import Problem, Values
from claimzoo.mixture import checks
from claimzoo.mixture.baselines.modes import Mode, find_modes, missed_modes
from claimzoo.mixture.baselines.regression import steps_for
from claimzoo.mixture.compiled.posterior import PosteriorData, log_posterior
from claimzoo.mixture.priors import default_parameters
from claimzoo.mixture.regression.sampling import RegressionPosterior
from claimzoo.mixture.rows import ClaimSample
from claimzoo.mixture.settings import MixtureSettings
from claimzoo.numerics.arrays import Array, chunks, integers
from claimzoo.priors import Parameter
from claimzoo.priors.parameters import split, tabulate


class MixtureProblem(Problem):
    """A mixture with its claims read and its parameters declared."""

    model: MixtureSettings

    def __init__(self, model: MixtureSettings, data: pd.DataFrame) -> None:
        if isinstance(model.components, str) and not model._is_plain_pareto:
            raise ValueError(
                "components='auto' is settled by fit(). Give a number here, or use fit.model."
            )
        self.sample = sample = ClaimSample(model, data)
        self.model, self.table, self.messages = model, sample.table, sample.messages
        self.layout, self.claims = sample.layout, sample.claims
        self.is_observed = sample.is_observed
        self.curvature_step = self.layout.curvature_step
        self.modes: list[Mode] = []  # where the chains were started, once they have been

    @cached_property
    @override
    def observed(self) -> pd.DataFrame:
        index = self.table.index[self.is_observed]
        return pd.DataFrame({self.model.response.column: self.claims.amount}, index=index)

    @property
    @override
    def adaptation(self) -> Literal["diag", "low_rank"]:
        return "low_rank" if self.layout.is_bridged else "diag"

    @override
    def default_parameters(self) -> list[Parameter]:
        return default_parameters(self.sample)

    def flat(self, values: Any) -> Array:
        """Join named ``(chain, draw, ...)`` values along a last axis, in the order of theta."""
        arrays = [np.asarray(values[each.name]) for each in self.parameters]
        batch = arrays[0].shape[:2]
        lone_weight = [np.ones((*batch, 1))] * self.layout.first_free
        return np.concatenate([*lone_weight, *(each.reshape(*batch, -1) for each in arrays)], -1)

    def draws(self, posterior: xr.Dataset) -> Array:
        """Return a row of values for each draw, chain after chain."""
        values = self.flat(posterior)
        return values.reshape(-1, values.shape[-1])

    def label(self, values: Array) -> xr.Dataset:
        """Return ``(chain, draw, value)`` as a posterior, with the ground-up weights."""
        posterior = super().posterior(split(self.parameters, values[..., self.layout.first_free :]))
        if "reported_weight" in posterior:
            reported = posterior["reported_weight"]
            weight = self.layout.ground_up(values.reshape(-1, values.shape[-1])).weight
            posterior["weight"] = reported.copy(data=weight.reshape(reported.shape))
        if "weight_contrast" in posterior and self.layout.covariates is not None:
            dims = (
                "chain",
                "draw",
                "part" if self.layout.masses.size else "component",
                "weight_term",
            )
            shifts = self.layout.covariates.basis @ posterior["weight_contrast"].to_numpy()
            posterior["weight_coef"] = dims, shifts
        return posterior

    @override
    def posterior(self, values: Mapping[str, Array]) -> xr.Dataset:
        return self.label(self.layout.in_order(self.flat(values)))

    @override
    def build(self) -> Any:
        from claimzoo.mixture.pymc_model import build

        return build(self)

    @override
    def compile(self) -> CompiledPosterior:
        if self.layout.covariates is not None:
            return RegressionPosterior(self.layout, self.parameters, self.sample.regression)
        is_logged, shift, slope = self.layout.transform
        priors = tabulate(self.parameters)
        data = PosteriorData(priors, self.sample.statistics, integers(is_logged), shift, slope)
        return CompiledPosterior(log_posterior, data)

    @override
    def starts(self, rng: np.random.Generator, cores: int | None) -> list[Values]:
        # With a random term the highest peak is at no variance, and holds no probability.
        has_peaks = all(p.prior.is_compiled and p.scaled_by is None for p in self.parameters)
        compiled = self.compile() if has_peaks else None
        self.modes = find_modes(steps_for(self.sample), self.parameters, compiled, rng)
        return [mode.values for mode in self.modes]

    @override
    def judged(self, posterior: xr.Dataset) -> xr.Dataset:
        return checks.judged_quantities(self.sample, self.draws(posterior), posterior)

    @override
    def replicate(self, posterior: xr.Dataset, rng: np.random.Generator) -> dict[str, Array]:
        severity, rows = self.layout.severity(self.draws(posterior)), len(self.claims.amount)
        pieces = [self.claims.simulate(severity[some], rng) for some in chunks(len(severity), rows)]
        return {self.model.response.column: np.concatenate(pieces)}

    @override
    def check(self, posterior: xr.Dataset) -> tuple[list[str], list[str]]:
        values = self.draws(posterior)
        notes = checks.fit_notes(self.sample, values)
        if len(values) == 1:
            return checks.spike_problems(self.sample, values), notes
        if self.layout.components == 1:
            return [], notes
        problems = checks.collapse_problems(self.sample, values)
        if not self.extension:  # The modes are those of the model without it.
            problems += missed_modes(self.layout, self.parameters, self.modes, values)
        own = [p.name for p in self.parameters if p.scaled_by is None]
        return problems, notes + checks.overlap_notes(posterior[own])
