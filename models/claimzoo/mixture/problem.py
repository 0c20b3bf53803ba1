"""A mixture bound to its claims."""

from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any, override

import numpy as np
import pandas as pd
import xarray as xr

from claimzoo.errors import DataError
from claimzoo.inference.compiled import CompiledPosterior
from claimzoo.inference.problem import Problem, Values
from claimzoo.mixture import em, kernel, review
from claimzoo.mixture.claims import choose_masses, find_heaps, read_claims, show
from claimzoo.mixture.evidence import Layout, gather, middle_and_spread
from claimzoo.mixture.ground_up import ground_up
from claimzoo.mixture.modes import Mode, find_modes
from claimzoo.mixture.priors import default_parameters
from claimzoo.numerics.arrays import Array, chunks, integers
from claimzoo.priors import Parameter
from claimzoo.priors.parameters import split, tabulate
from claimzoo.tables import columns

if TYPE_CHECKING:
    from claimzoo.mixture.model import Mixture

_LEAST_TAIL_CLAIMS = 5
_HEAPS_NAMED = 6


class MixtureProblem(Problem):
    """A mixture with its claims read.

    Attributes
    ----------
    amounts, counts : ndarray
        The distinct uncensored amounts, rising, and how many claims have each.
    heaps : ndarray
        Amounts that are too common for a density, and are not point masses.
    spread : float
        Of the standardised claims. Priors, floors and starts are scaled from it.
    modes : list of Mode
        Where the chains were started, once they have been.
    """

    model: "Mixture"

    def __init__(self, model: "Mixture", data: pd.DataFrame) -> None:
        if isinstance(model.components, str):
            raise ValueError(
                "components='auto' is settled by fit(). Give a number here, or use fit.model."
            )
        self.model, self.table = model, columns.select(columns.as_frame(data), model.columns)
        allow_zero = isinstance(model.point_masses, str) or 0 in model.point_masses
        claims, self.messages = read_claims(model, self.table, allow_zero)
        self.is_observed = ~np.isnan(claims.amount)
        self.claims = claims if self.is_observed.all() else claims.take(self.is_observed)
        exact = self.claims.amount[~self.claims.is_censored]
        self.amounts, self.counts = np.unique(exact, return_counts=True)
        self._require_distinct(len(self.amounts), model.components)
        masses = choose_masses(model, self.amounts, self.counts)
        threshold = np.inf if model.tail_above is None else model.tail_above
        is_free = ~np.isin(self.amounts, masses)
        in_body = is_free & (self.amounts <= threshold)
        self._require_distinct(int(in_body.sum()), model.components)
        self._require_tail(int(self.counts[is_free & ~in_body].sum()))
        amounts, counts = self.amounts[in_body], self.counts[in_body]
        self.modes: list[Mode] = []
        self.heaps = self._note_heaps(in_body)
        family, lowest = model.response.title, float(self.claims.threshold.min())
        centre, deviation = middle_and_spread(amounts, counts)
        unit = deviation if family == "normal" else centre
        self.layout = Layout(family, model.components, masses, threshold, lowest, centre, unit)
        self.spread = middle_and_spread(self.layout.standardise(amounts), counts)[1]

    @cached_property
    def evidence(self) -> kernel.Evidence:
        """The claims as the kernel reads them."""
        return gather(self.layout, self.claims, self.amounts, self.counts, self.spread)

    @property
    def is_truncated(self) -> bool:
        """Whether no claim could have been seen below some amount."""
        return self.layout.lowest > -np.inf

    @property
    def variance_floor(self) -> float:
        """The default least variance of a component, as a fraction of the claims'."""
        return em.HEAPED_VARIANCE_FLOOR if self.heaps.size else em.VARIANCE_FLOOR

    def steps(self, floor: float | None = None) -> em.MixtureSteps:
        """Return EM's steps, under the user's variance floor or the default."""
        floor = floor or self.variance_floor
        shuns_floor = floor < em.HEAPED_VARIANCE_FLOOR
        return em.MixtureSteps(self.layout, self.evidence, self.spread, floor, shuns_floor)

    @cached_property
    @override
    def observed(self) -> pd.DataFrame:
        index = self.table.index[self.is_observed]
        return pd.DataFrame({self.model.response.column: self.claims.amount}, index=index)

    @override
    def default_parameters(self) -> list[Parameter]:
        return default_parameters(self)

    def flat(self, values: Any) -> Array:
        """Join named ``(chain, draw, ...)`` values along a last axis, in the order of theta."""
        arrays = [np.asarray(values[each.name]) for each in self.parameters]
        batch = arrays[0].shape[:2]
        lone_weight = [np.ones((*batch, 1))] * (self.layout.parts == 1)
        return np.concatenate([*lone_weight, *(each.reshape(*batch, -1) for each in arrays)], -1)

    def draws(self, posterior: xr.Dataset) -> Array:
        """Return a row of values for each draw, chain after chain."""
        values = self.flat(posterior)
        return values.reshape(-1, values.shape[-1])

    def named(self, values: Array) -> Values:
        """Undo `flat`."""
        return split(self.parameters, values[..., int(self.layout.parts == 1) :])

    def in_order(self, values: Array) -> Array:
        """Number each draw's components from the lowest level."""
        order = np.argsort(values[..., self.layout.locations], axis=-1, kind="stable")
        return self._reordered(values, order)

    def as_sampled(self, values: Array) -> Array:
        """Number the components as the priors on their levels do, which may not be rising."""
        level = next(p for p in self.parameters if p.name == self.model.response.level_name)
        ranks = np.argsort(np.argsort(level.quantile(0.5), kind="stable"))
        return self._reordered(self.in_order(values), ranks[(None,) * (values.ndim - 1)])

    def _reordered(self, values: Array, order: Array) -> Array:
        layout, ordered = self.layout, values.copy()
        for block in (slice(layout.components), layout.locations, layout.widths):
            ordered[..., block] = np.take_along_axis(values[..., block], order, axis=-1)
        return ordered

    def label(self, values: Array) -> xr.Dataset:
        """Return ``(chain, draw, value)`` as a posterior, with the ground-up weights."""
        posterior = super().posterior(self.named(values))
        if "reported_weight" in posterior:
            reported = posterior["reported_weight"]
            weight = ground_up(self, values.reshape(-1, values.shape[-1])).weight
            posterior["weight"] = reported.copy(data=weight.reshape(reported.shape))
        return posterior

    @override
    def posterior(self, values: Mapping[str, Array]) -> xr.Dataset:
        return self.label(self.in_order(self.flat(values)))

    @override
    def build(self) -> Any:
        from claimzoo.mixture import graph

        return graph.build(self)

    @override
    def compile(self) -> CompiledPosterior:
        is_logged, shift, slope = self.layout.transform
        priors = tabulate(self.parameters)
        target = kernel.Target(priors, self.evidence, integers(is_logged), shift, slope)
        return CompiledPosterior(kernel.log_posterior, target)

    @override
    def starts(self, rng: np.random.Generator, cores: int | None) -> list[Values]:
        self.modes = find_modes(self, rng)
        return [mode.values for mode in self.modes]

    @override
    def judged(self, posterior: xr.Dataset) -> xr.Dataset:
        return review.figures_that_are_read(self, posterior)

    @override
    def replicate(self, posterior: xr.Dataset, rng: np.random.Generator) -> dict[str, Array]:
        severity, rows = self.layout.severity(self.draws(posterior)), len(self.claims.amount)
        pieces = [self.claims.simulate(severity[some], rng) for some in chunks(len(severity), rows)]
        return {self.model.response.column: np.concatenate(pieces)}

    @override
    def review(self, posterior: xr.Dataset) -> tuple[list[str], list[str]]:
        return review.review(self, posterior)

    def _require_distinct(self, distinct: int, components: int) -> None:
        if distinct < 3 * components:
            raise DataError(
                f"Column {self.model.response.column!r} has {distinct} distinct amounts, apart "
                f"from limits, point masses and the tail. {components} "
                f"component{'s need' if components > 1 else ' needs'} at least {3 * components}: "
                "use fewer components, or more claims."
            )

    def _require_tail(self, claims: int) -> None:
        if self.model.tail_above is not None and claims < _LEAST_TAIL_CLAIMS:
            raise DataError(
                f"Column {self.model.response.column!r} has {claims} uncensored claims above "
                f"tail_above={show(self.model.tail_above)}, and a tail needs at least "
                f"{_LEAST_TAIL_CLAIMS}. Lower it."
            )

    def _note_heaps(self, in_body: Array) -> Array:
        heaps = find_heaps(self.counts)
        heaps = heaps[in_body[heaps]]
        heaps = heaps[np.argsort(-self.counts[heaps], kind="stable")]
        if heaps.size:
            shares = self.counts[heaps] / len(self.claims.amount)
            named = [show(amount) for amount in self.amounts[heaps[:_HEAPS_NAMED]]]
            listed = [f"{each} ({share:.1%})" for each, share in zip(named, shares, strict=False)]
            self.messages.append(
                f"Column {self.model.response.column!r} has many tied claims, of exactly "
                f"{', '.join(listed)}. A density cannot describe them, so components are kept "
                "wide enough not to collapse onto them. For fixed-amount settlements use "
                f"point_masses=[{', '.join(named)}] or point_masses='auto'; for a policy limit, "
                "censored_above=."
            )
        return self.amounts[heaps]
