"""One model's draws as arrays, which give predictors, simulations and densities of rows."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import xarray as xr
from scipy import sparse, special

from claimzoo.credibility.baselines.standard_errors import Wald
from claimzoo.credibility.cells.capping import Excess, capped, excess_sums
from claimzoo.credibility.mixed_model import MixedModel
from claimzoo.credibility.rating.large_claims import WholeCost, whole_cost
from claimzoo.credibility.rating.new_levels import (
    integrated_log_densities,
    tweedie_log_densities,
    variances_for_mean,
)
from claimzoo.errors import DataWarning, warn
from claimzoo.inference.frequency import NewEffects, RowRates
from claimzoo.inference.loadings import sigma_message, steadied_sigma
from claimzoo.numerics.arrays import Array, chunks, floats
from claimzoo.responses import LogNormal, Tweedie
from claimzoo.responses.kernel import log_densities_at
from claimzoo.responses.reader import Rows

# A new level's bounds are found from at least this many points of its population.
_POPULATION_POINTS = 1_000


class Rater:
    """A posterior's draws along one axis, ready to rate rows.

    A new level's effect is normal with the group's variance. Backfitting makes its relativity
    average one; the other methods make the effect average zero.
    """

    def __init__(self, problem: MixedModel, posterior: xr.Dataset) -> None:
        self.problem, self.response, self.posterior = problem, problem.response, posterior
        self.design = design = problem.design
        self.draws = size = posterior.sizes["chain"] * posterior.sizes["draw"]

        def flat(name: str) -> Array:
            return posterior[name].to_numpy().reshape(size, -1)

        self.fixed = np.hstack([flat(name) for name in problem.fixed_names])
        if design.intercept:
            self.fixed[:, 0] = self.response.to_predictor(self.fixed[:, 0])
        dispersion = self.response.dispersion_name
        self.dispersion = flat(dispersion) if dispersion else np.ones((size, 1))
        self.loading = np.ones((size, 1)) if problem.excess is None else flat("loading")
        self.effects = [flat(f"{group.name}_effect") for group in problem.terms]
        self.sds = [flat(f"{group.name}_sd") for group in problem.terms]
        self.is_backfit = any(f"{group.name}_within" in posterior for group in problem.terms)
        self._mean_is_one = self.is_backfit and problem.portfolio.is_multiplicative

    @cached_property
    def mean_coef(self) -> Array:
        """The mean of every coefficient, the fixed ones first."""
        return np.concatenate([each.mean(axis=0) for each in (self.fixed, *self.effects)])

    @cached_property
    def wald(self) -> Wald:
        """The normal approximation around the estimate, or around the posterior's centre."""
        sds = np.array([np.median(each) for each in self.sds])
        return Wald(self.problem, self.mean_coef, float(np.median(self.dispersion)), sds)

    @cached_property
    def usual_weight(self) -> float:
        """The weight of a typical row with one claim."""
        if getattr(self.response, "weights", None) is None:
            return 1.0
        problem = self.problem
        claims, cells = problem.table.get(self.response.claims_column), problem.portfolio
        counted = cells.rows if claims is None else claims[problem.is_observed]
        return float(cells.weight.sum() / counted.sum())

    @cached_property
    def dispersion_for_mean(self) -> Array:
        """The dispersion, but for the draws of a lognormal's sigma that would swamp its mean."""
        is_lognormal = isinstance(self.response, LogNormal)
        capped = steadied_sigma(self.dispersion, self.usual_weight) if is_lognormal else None
        return self.dispersion if capped is None else capped

    @property
    def base(self) -> Array:
        """The draws, on the link's scale, of a usual row's mean where every term is zero."""
        base = np.log(self.loading[:, 0])
        if self.design.intercept:
            base += self.fixed[:, 0] - self.fixed[:, 1:] @ self.design.mean
        if isinstance(self.response, LogNormal):
            base += 0.5 * self.dispersion_for_mean[:, 0] ** 2 / self.usual_weight
        return base

    def loading_variance(self, weight: Array) -> Array | float:
        """Return the variance that a cap's loading, or a lognormal's sigma, adds to a log mean."""
        if self.problem.excess is not None:
            return self.problem.excess.log_variance
        if not isinstance(self.response, LogNormal):
            return 0.0
        return (self.wald.dispersion**2 / weight) ** 2 * self.wald.of_log_dispersion

    def is_new(self, rows: Rows) -> Array:
        """Return, by ``(group, row)``, whether the row's level is one that the fit has not seen."""
        known = np.array([each.shape[1] for each in self.effects])
        return rows.levels[: len(known)] >= known[:, None]

    def sizes(self, rows: Rows) -> list[int]:
        """Return each group's number of levels, with the new ones of these rows."""
        pairs = zip(self.effects, rows.levels, strict=False)
        return [max(known.shape[1], levels.max(initial=0) + 1) for known, levels in pairs]

    def new_variance(self, rows: Rows, draw_of: Array) -> Array:
        """Return the ``(draw, row)`` variance of the sum of a row's new effects."""
        sds = np.hstack([np.empty((self.draws, 0)), *self.sds])
        return sds[draw_of] ** 2 @ (self.is_new(rows) * rows.multipliers[: len(self.sds)] ** 2)

    def warn_of_means(self, rows: Rows) -> None:
        """Say where these rows' premiums are not plain means over the draws."""
        for group in np.flatnonzero(self.is_new(rows).any(axis=1)):
            if message := self._variances_for_mean[group][1]:
                warn(message, DataWarning)
        if self.dispersion_for_mean is not self.dispersion:
            warn(sigma_message(self.response.column), DataWarning)

    @cached_property
    def _variances_for_mean(self) -> list[tuple[Array, str | None]]:
        if self.draws == 1 or self.problem.is_linear:
            return [(sd**2, None) for sd in self.sds]
        priors = {each.name: each.prior for each in self.problem.parameters}
        each = zip(self.problem.terms, self.sds, self.problem.effect_scales, strict=True)
        return [variances_for_mean(t, sd**2, priors[name], power) for t, sd, (name, power) in each]

    def draws_for(self, is_new: bool) -> Array:
        """Return the draws to average over: each once, or repeated to spread a new level."""
        points = max(self.draws, _POPULATION_POINTS) if is_new else self.draws
        return np.arange(points) * self.draws // points

    def linear(self, rows: Rows, draw_of: Array, population: Sequence[Array] | None) -> Array:
        """Return ``(draw, row)`` predictors without the offset.

        `population` has each group's standard normal values for new levels, as ``(draw, 1)`` or
        ``(draw, new level)``. With None, a new level gets the effect that gives its mean.
        """
        patterns, pattern = np.unique(rows.pattern, return_inverse=True)
        linear = (self.fixed[draw_of] @ rows.design[patterns].T).take(pattern, axis=1)
        starts, linked = self._linked
        if (entries := np.flatnonzero(starts[rows.terms] >= 0)).size:
            places = rows.levels[entries].T + starts[rows.terms[entries]]
            held = rows.multipliers[entries].T.ravel(), places.ravel()
            bounds = len(entries) * np.arange(len(rows) + 1)
            design = sparse.csr_array((*held, bounds), (len(rows), len(linked)))
            if np.array_equal(draw_of, np.arange(self.draws)):
                linear += (design @ linked).T
            else:
                linear += (design @ linked[:, draw_of]).T
        for group in np.flatnonzero(starts < 0).tolist():
            known, levels = self.effects[group], rows.levels[group]
            size, sd, multiplier = known.shape[1], self.sds[group][draw_of], rows.multipliers[group]
            used, level = np.unique(np.minimum(levels, size - 1), return_inverse=True)
            effect = known[draw_of[:, None], used].take(level, axis=1)
            if (is_new := levels >= size).any():
                if population is None:
                    drawn = self.mean_effect(group)[draw_of] * multiplier[is_new]
                else:
                    normals = population[group]
                    drawn = sd * normals[:, (levels[is_new] - size) % normals.shape[1]]
                    drawn -= 0.5 * sd**2 * self._mean_is_one
                effect[:, is_new] = drawn
            linear += effect if (multiplier == 1).all() else effect * multiplier
        return linear

    @cached_property
    def _linked(self) -> tuple[Array, Array]:
        """Where each term of linked effects starts, or -1, in a matrix of them by draw."""
        is_linked = ~self.problem.portfolio.is_independent
        sizes = self.problem.portfolio.sizes * is_linked
        draws = [each.T for each, chosen in zip(self.effects, is_linked, strict=True) if chosen]
        matrix = floats(np.vstack([np.empty((0, self.draws)), *draws]))
        return np.where(is_linked, np.cumsum(sizes) - sizes, -1), matrix

    def mean_effect(self, group: int) -> Array:
        """Return the ``(draw, 1)`` effect that gives a new level's expected value."""
        is_skewed = self.response.link_name == "log" and not self._mean_is_one
        return 0.5 * self._variances_for_mean[group][0] * is_skewed

    def even_population(self, points: int, rng: np.random.Generator) -> list[Array]:
        """Return evenly spread normal values for each group, in a random order."""
        quantiles = special.ndtri((np.arange(points) + 0.5) / points)
        return [rng.permutation(quantiles)[:, None] for _ in self.effects]

    def simulations(
        self, rows: Rows, draw_of: Array, rng: np.random.Generator
    ) -> Iterator[tuple[slice, Array, Array]]:
        """Yield simulations' predictors and dispersions. A new level's rows share its effect."""
        pairs = zip(self.effects, self.sizes(rows), strict=True)
        unseen = [max(1, size - known.shape[1]) for known, size in pairs]
        for some in chunks(len(draw_of), len(rows)):
            population = [rng.normal(size=(len(draw_of[some]), size)) for size in unseen]
            predictor = self.linear(rows, draw_of[some], population) + rows.offset
            yield some, predictor, self.dispersion[draw_of[some]]

    def simulate(self, rows: Rows, draw_of: Array, rng: np.random.Generator) -> Array:
        """Return ``(simulation, row)`` draws of the response."""
        drawn = np.empty((len(draw_of), len(rows)))
        for some, predictor, dispersion in self.simulations(rows, draw_of, rng):
            drawn[some] = self.response.draw(predictor, dispersion, rows.weight, rng)
            if (excess := self.problem.excess) is not None:
                to_total = self._to_total(rows)
                mean = np.exp(predictor) * to_total / rows.weight
                cost = self._whole_cost(excess, draw_of[some, None], mean, rows.weight)
                drawn[some] = cost.draw(drawn[some] * to_total, rng) / to_total
        return drawn

    def rates(self, rows: Rows) -> RowRates:
        """Return a count's rates, with the effects of new levels left to be drawn."""

        def known(draws: Array) -> Array:
            linear = self.linear(rows, draws, [np.zeros((len(draws), 1))] * len(self.effects))
            linear += rows.offset
            return np.exp(linear, out=linear)

        effects = []
        for group in np.flatnonzero(self.is_new(rows).any(axis=1)):
            level = np.maximum(rows.levels[group].astype(int) - self.effects[group].shape[1], -1)
            effects.append(NewEffects(level, rows.multipliers[group], self.sds[group][:, 0]))
        is_mixed = self.response.dispersion_name is not None
        return RowRates(known, self.dispersion[:, 0] * is_mixed, effects)

    def simulate_totals(
        self, rows: Rows, claims: Array, draw_of: Array, rng: np.random.Generator
    ) -> Array:
        """Return the cost of ``(simulation, row)`` numbers of claims."""
        totals = np.zeros(claims.shape)
        for some, predictor, dispersion in self.simulations(rows, draw_of, rng):
            run, row = np.nonzero(claims[some])
            number = claims[some][run, row]
            # Lognormal claims are drawn one by one, unless they are very many.
            pieces = np.where((number <= 1_000) & isinstance(self.response, LogNormal), number, 1)
            each = np.repeat(np.arange(len(run)), pieces.astype(int))
            share, at = (number / pieces)[each], (run[each], row[each])
            level, weight = predictor[at], rows.weight[at[1]]
            cost = self.response.draw(level, dispersion[at[0], 0], weight * share, rng)
            cost *= self.response.mean(0 * level, dispersion[at[0], 0], weight)
            cost /= self.response.mean(0 * level, dispersion[at[0], 0], weight * share)
            cost = np.bincount(each, cost * share, len(run))
            if (excess := self.problem.excess) is not None:
                whole = self._whole_cost(excess, draw_of[some][run], np.exp(level), number)
                cost = whole.draw(cost, rng)
            totals[some][run, row] = cost
        return totals

    def log_densities(self, rows: Rows) -> Array:
        """Return ``(draw, row)`` log densities of observed rows in known levels."""
        linear = self.linear(rows, np.arange(self.draws), [])
        return self._whole_densities(rows, linear, None, self.problem.excess)

    def training_log_densities(self, rows: Rows) -> Array:
        """Return the same for fitted rows, as LOO needs them.

        LOO must weight the draws by the likelihood, which is that of the capped amounts, but score
        the whole amounts. A constant for each row, added to the likelihood, does both.
        """
        if (excess := self.problem.excess) is None:
            return self.log_densities(rows)
        linear, outcome = self.linear(rows, np.arange(self.draws), []), (rows.value, rows.weight)
        fitted = self._densities(replace(rows, value=capped(self.response, *outcome)), linear, None)
        others = excess.without(excess_sums(self.response, *outcome))
        gain = self._whole_densities(rows, linear, None, others) - fitted
        return fitted + special.logsumexp(gain, axis=0) - np.log(self.draws)

    def new_log_densities(self, rows: Rows) -> Array:
        """Return the same for rows in new levels, whose effects are integrated out."""
        draw_of = np.arange(self.draws)
        centre = self.linear(rows, draw_of, [np.zeros((self.draws, 1))] * len(self.effects))
        # A variance of zero is the limit of small ones.
        variance = np.maximum(self.new_variance(rows, draw_of), (1e-12 * self.problem.scale) ** 2)
        return self._whole_densities(rows, centre, variance, self.problem.excess)

    def _densities(self, rows: Rows, linear: Array, variance: Array | None) -> Array:
        """Return the family's log densities, around `linear` with this variance if it has one."""
        if isinstance(self.response, Tweedie):
            return tweedie_log_densities(self.response, rows, linear, variance, self.dispersion)
        cases = self.response.cases(rows.observations)
        if variance is None:
            return log_densities_at(cases, floats(linear), floats(self.dispersion[:, 0]))
        return integrated_log_densities(self.response, cases, linear, variance, self.dispersion)

    def _whole_densities(
        self, rows: Rows, linear: Array, variance: Array | None, excess: Excess | None
    ) -> Array:
        """Return `_densities` with any large claims put back."""
        if excess is None:
            return self._densities(rows, linear, variance)
        # A new level's large claims are taken at its mean.
        to_total, lift = self._to_total(rows), 0.0 if variance is None else variance / 2
        mean = np.exp(linear + np.minimum(lift, 50) + rows.offset) * to_total / rows.weight
        cost = self._whole_cost(excess, np.arange(self.draws)[:, None], mean, rows.weight)
        ordinary = self._densities(rows, linear + np.log(cost.ordinary_share), variance)
        large = cost.large_log_density(rows.value * to_total) + np.log(to_total)
        return np.logaddexp(cost.log_ordinary + ordinary, large)

    def _whole_cost(self, excess: Excess, draw_of: Array, mean: Array, claims: Array) -> WholeCost:
        assert self.problem.excess is not None
        scale = (self.loading[draw_of, 0] - 1) / (self.problem.excess.loading - 1)
        return whole_cost(excess, scale, mean, claims, self.dispersion[draw_of, 0])

    def _to_total(self, rows: Rows) -> Array | float:
        """Return what turns a capped severity's column into the sum of a row's claims."""
        return 1.0 if getattr(self.response, "is_total", False) else rows.weight
