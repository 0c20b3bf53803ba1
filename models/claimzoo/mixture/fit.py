"""A fitted mixture."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import TYPE_CHECKING, override

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from claimzoo.errors import (
    require_choice,
    require_probability,
)
from claimzoo.inference.diagnostics import Diagnostics
from claimzoo.inference.fit import Fit
from claimzoo.inference.severity import RowSizes, SeverityFit
from claimzoo.mixture import checks
from claimzoo.mixture.distribution.claims import Claims, show
from claimzoo.mixture.distribution.effects import Patterns
from claimzoo.mixture.ground_up import CHECKED_DRAWS, GroundUp
from claimzoo.mixture.regression.row_sizes import MixtureRowSizes, with_new_levels_apart
from claimzoo.mixture.risk_measures import RiskMeasures
from claimzoo.mixture.rows import read_terms
from claimzoo.mixture.validation.against_claims import AgainstClaims
from claimzoo.mixture.validation.experience import tail_misfit
from claimzoo.numerics.arrays import Array, chunks
from claimzoo.tables import columns
from claimzoo.tables.cells import cell_codes, first_rows

if TYPE_CHECKING:
    from claimzoo.plotting import Picture


class MixtureFit(RiskMeasures, AgainstClaims, SeverityFit):
    """A mixture of claim sizes fitted by NUTS or EM.

    `cdf`, `quantile`, `layer` and the other figures describe the ground-up loss, with one value
    per draw; ``above=`` restricts them to losses of that amount and more, and ``at=`` gives the
    covariates. `predict`, `simulate` and `log_score` describe a row's recorded amount, under its
    own truncation point and limit.
    """

    @property
    def selection(self) -> pd.DataFrame:
        """The score of each number of components that ``components="auto"`` tried."""
        if "selection" not in self._tree:
            raise AttributeError("Only a fit with components='auto' has a selection.")
        return self._tree["selection"].to_dataset().to_dataframe()

    def components(self, scale: str = "amount") -> pd.DataFrame:
        """Return a row for each component and point mass, averaged over the draws.

        With covariates they are those of the average training row.

        Parameters
        ----------
        scale : {"amount", "log", "log10"}, default "amount"
            The logarithmic scales are for lognormal components. "log10" is that of Table 2 in
            Teodorescu (2009).

        Returns
        -------
        DataFrame
            The ground-up ``weight``, and the family's two parameters; on a logarithmic scale,
            the mean ``mu`` and the ``variance`` of the logarithm.
        """
        require_choice("scale", scale, ("amount", "log", "log10"))
        response, severity = self._problem.model.response, self._ground_up
        names = [response.level_name, response.dispersion_name]
        loc, dispersion, masses = severity.loc, severity.dispersion, severity.masses
        if (family := self._problem.layout.family) == "pareto":
            names = ["tail_scale", "tail_shape"]
        if scale != "amount":
            if family != "lognormal":
                raise ValueError(f"scale={scale!r} is for lognormal components only.")
            base, names = np.log(10) if scale == "log10" else 1.0, ["mu", "variance"]
            loc, dispersion = np.log(loc) / base, (dispersion / base) ** 2
            masses = np.log(np.where(masses > 0, masses, np.nan)) / base
        table = {
            "weight": severity.weight.mean(axis=0),
            names[0]: np.r_[loc.mean(axis=0), masses],
            names[1]: np.r_[dispersion.mean(axis=0), np.full(len(masses), np.nan)],
        }
        return pd.DataFrame(table, pd.Index(self._problem.layout.part_labels, name="component"))

    def memberships(
        self, new: pd.DataFrame | None = None, *, per_draw: bool = False
    ) -> pd.DataFrame | xr.DataArray:
        """Return the probability that each claim came from each component or point mass.

        Parameters
        ----------
        new : DataFrame, optional
            By default, the training claims.
        per_draw : bool, default False
            Keep the draws, which takes rows times draws times components numbers.

        Returns
        -------
        DataFrame or DataArray
            A row per claim and a column per component, NaN for a blank amount; or over
            ``(chain, draw, row, component)``.
        """
        frame = self._problem.table if new is None else columns.as_frame(new)
        claims, severity = self._read(frame, quietly=new is None)
        labels = pd.Index(self._problem.layout.part_labels, name="component")
        shares = np.full((len(severity) if per_draw else 1, len(frame), len(labels)), np.nan)
        for rows, some in self._pieces(claims):
            logs = severity.at(some.pattern).log_parts(some.amount, some.is_censored)
            each = np.moveaxis(special.softmax(logs, axis=0), 0, -1)
            shares[:, rows] = each if per_draw else each.mean(axis=0)
        if not per_draw:
            return pd.DataFrame(shares[0], frame.index, labels)
        by_part = [self._by_row(p, frame.index, "membership") for p in np.moveaxis(shares, -1, 0)]
        return xr.concat(by_part, labels).transpose(..., "component")

    @override
    def predict(
        self,
        new: pd.DataFrame,
        *,
        of: str | None = None,
        interval: float = 0.9,
        seed: int | None = None,
    ) -> pd.DataFrame:
        """Return each row's expected amount, given that it is reported and capped at its limit.

        Parameters
        ----------
        new : DataFrame
            It needs the covariates, and any columns of ``truncated_below`` and ``censored_above``.
        of : {"amount"}, optional
        interval : float, default 0.9
        seed : int, optional
            For the effects of a group's new levels. The expected values are otherwise exact.

        Returns
        -------
        DataFrame
            ``mean``, and ``lower`` and ``upper`` bounds on that expected value, on `new`'s index.
            EM's bounds are Wald's, or NaN where it has none.
        """
        self._require_sole_quantity(of)
        new = columns.as_frame(new)
        require_probability("interval", interval)
        terms, patterns = self._terms(new)
        cell = cell_codes(terms[1:], len(new))
        distinct, tables = terms.take(first_rows(cell)), []
        for some in chunks(len(distinct.limit), max(self._draws, 1_000)):
            measure = partial(
                _recorded_mean, terms=distinct.take(some), patterns=patterns, seed=seed
            )
            self._warn_if_endless(means := measure(self))
            tables.append(self._with_bounds(measure, means, interval))
        return pd.concat(tables).iloc[cell].set_axis(new.index)

    @override
    def simulate(
        self,
        new: pd.DataFrame,
        *,
        of: str | None = None,
        draws: int | None = None,
        seed: int | None = None,
    ) -> xr.DataArray:
        """Return draws of each row's amount, as `predict` describes it.

        Parameters
        ----------
        new : DataFrame
        of : {"amount"}, optional
        draws : int, optional
            By default one per posterior draw, or 1,000 for a point fit.
        seed : int, optional

        Returns
        -------
        DataArray
            Over ``(chain, draw, row)``.
        """
        self._require_sole_quantity(of)
        new = columns.as_frame(new)
        (terms, patterns), draw_of = self._terms(new), self._simulation_draws(draws, new)
        severity = self._applied(self._from(terms.threshold.min())[draw_of], patterns, seed)
        amounts, rng = np.empty((len(draw_of), len(new))), self._rng(seed)
        for some in chunks(len(draw_of), len(new)):
            amounts[some] = terms.simulate(severity[some], rng)
        return self._by_row(amounts, new.index, self._problem.model.response.column)

    @override
    def log_score(self, new: pd.DataFrame, *, seed: int | None = None) -> pd.Series:
        """Return each claim's log predictive density; at a limit or point mass, log probability.

        Parameters
        ----------
        new : DataFrame
        seed : int, optional
            As in `predict`.

        Returns
        -------
        Series
            On `new`'s index; NaN where the amount is blank.
        """
        new = columns.as_frame(new)
        claims, severity = self._read(new, seed=seed)
        scores = np.full(len(new), np.nan)
        for rows, some in self._pieces(claims):
            scores[rows] = special.logsumexp(some.log_densities(severity), axis=0)
        return pd.Series(scores - np.log(self._draws), new.index, name="log_score")

    def _terms(self, new: pd.DataFrame) -> tuple[Claims, Patterns | None]:
        terms, (patterns, pattern) = read_terms(self._problem.model, new), self._patterns(new)
        self._warn_if_unidentified(terms.threshold.min())
        return terms._replace(pattern=pattern), patterns

    def _pieces(self, claims: Claims) -> Iterator[tuple[Array, Claims]]:
        recorded = np.flatnonzero(~np.isnan(claims.amount))
        for some in chunks(len(recorded), self._severity.weight.size, budget=500_000):
            yield recorded[some], claims.take(recorded[some])

    @override
    def _actual(self, new: pd.DataFrame) -> Array:
        return self._read(new, quietly=True)[0].amount

    @override
    def _headline(self) -> pd.DataFrame:
        floor = float(self._problem.claims.threshold.min())
        if self._problem.model._covariate_columns:  # Only these need no covariates to be stated.
            layers = self.burning_cost().rename(columns={"price": "mean"}).head(3)
            layers = layers.rename(index="Cost per listed claim of {}".format)
            return layers[["mean", "lower", "upper"]] if len(layers) else super()._headline()
        above, whose = (floor, f" above {show(floor)}") if floor > 0 else (None, "")
        table = pd.concat(
            [self.bounds("mean", above=above), self.bounds("quantile", [0.99, 0.999], above=above)]
        )
        names = "Mean claim{}", "One claim{} in 100 exceeds", "One claim{} in 1,000 exceeds"
        return table.set_axis([each.format(whose) for each in names])

    @override
    def _misfits(self) -> list[str]:
        values = self._values[self._spaced_draws(min(CHECKED_DRAWS, self._draws))]
        return list(filter(None, [tail_misfit(self._problem.sample, values)]))

    @override
    def _row_sizes(self, new: pd.DataFrame, draws: Array, above: float) -> RowSizes:
        (patterns, pattern), covariates = self._patterns(new), self._problem.layout.covariates
        severity = self._applied(self._from(above)[draws], patterns)
        if patterns is None or covariates is None:
            return MixtureRowSizes(severity, pattern, [])
        severity, new_levels = with_new_levels_apart(severity, covariates, patterns)
        return MixtureRowSizes(severity, pattern, new_levels)

    @override
    def _counted_from(self, above: float | None) -> float:
        if above is None:
            thresholds = self._problem.claims.threshold
            if thresholds.min() != thresholds.max():
                raise ValueError(
                    "The claims have different truncation points, so say which losses the counts "
                    "are of: above=0 for all of them, or above= the amount from which they are "
                    "counted."
                )
            above = thresholds[0]
        floor = self._floor(above)
        self._warn_if_unidentified(floor)
        return floor

    @override
    def _check_layer(self, new: pd.DataFrame, low: float, high: float, above: float) -> Diagnostics:
        conflict, notes = self._warn_if_contradicted(low, high, above), []
        if low < above:
            notes.append(checks.uncounted(self._from(low, CHECKED_DRAWS), low, high, above))
        notes += checks.terms_not_applied(self._problem.sample, new, high)
        return Diagnostics(notes=tuple(notes), misfits=(conflict,) if conflict else ())

    @override
    def _pointwise(self) -> Iterator[tuple[Array, Array]]:
        for rows, some in self._pieces(self._problem.claims):
            yield rows, some.log_densities(self._severity)

    @override
    def _fitted_rows(self, new: pd.DataFrame) -> Array:
        # Claims have no key, and two tables may both count their rows from 0. So a row has been
        # seen if its label and amount match, and not merely by the chance of a tied amount.
        problem = self._problem
        past = columns.numbers(problem.table[problem.model.response.column])
        amount = columns.numbers(columns.column(new, problem.model.response.column))
        known, labels = problem.table.index.to_flat_index(), new.index.to_flat_index()
        pairs = pd.MultiIndex.from_arrays([labels, amount])
        same = pairs.isin(pd.MultiIndex.from_arrays([known, past])) & ~np.isnan(amount)
        if same.all():
            return same
        amounts, counts = np.unique(
            problem.claims.amount[~problem.claims.is_censored], return_counts=True
        )
        return same & np.isin(amount, amounts[counts == 1])

    @override
    def _incomparable_with(self, other: Fit) -> str | None:
        masses, censored = self._severity.masses, int(self._problem.claims.is_censored.sum())
        their_masses, their_censored = np.empty(0), 0
        if isinstance(other, MixtureFit):
            their_masses = other._severity.masses
            their_censored = int(other._problem.claims.is_censored.sum())
        clash = (
            "A probability and a density are in different units, so the ranking would change "
            "with the currency."
        )
        if (unshared := np.setxor1d(masses, their_masses)).size:
            return (
                f"one has point masses at {', '.join(map(show, unshared))}, where the other has "
                f"a density. {clash} Give both the same point_masses=."
            )
        if censored != their_censored:
            return (
                f"they treat {censored:,} and {their_censored:,} claims as censored. {clash} "
                "Give both the same censored_above=."
            )
        return None

    @override
    def _own_pictures(self) -> dict[str, Callable[..., "Picture"]]:
        from claimzoo.mixture.plots import distribution, tail

        whole = distribution.histogram, distribution.ecdf, distribution.qq
        return {p.__name__: p for p in (*whole, tail.survival, tail.mean_excess, tail.hill)}

    @property
    @override
    def _summarised(self) -> xr.Dataset:
        return self.posterior.drop_vars(["weight_contrast", "contrast"], errors="ignore")


def _recorded_mean(
    fit: GroundUp, terms: Claims, patterns: Patterns | None, seed: int | None
) -> Array:
    """Return the mean under each threshold and limit, over ``(draws, terms)``."""
    severity = fit._applied(fit._severity, patterns, seed).at(terms.pattern)
    means = severity.limited_mean(terms.limit, terms.threshold)
    if (is_below := terms.threshold < fit._problem.layout.lowest).any() and patterns is None:
        return np.where(is_below, fit._ground_up.limited_mean(terms.limit, terms.threshold), means)
    return means
