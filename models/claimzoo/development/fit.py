"""A fitted development model."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, override

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from claimzoo.development import checks
from claimzoo.development.problem import TriangleProblem, flat_draws
from claimzoo.development.reserves import TOTAL, Discount, Projections, discounting
from claimzoo.development.rows import Cells
from claimzoo.development.settings import PAID
from claimzoo.inference.fit import Fit
from claimzoo.inference.intervals import summarise
from claimzoo.numerics.arrays import Array
from claimzoo.tables import columns

if TYPE_CHECKING:
    from claimzoo.plotting import Picture

_SIMULATIONS = 10_000
_MEANS = 2_000
_RESIDUAL_DRAWS = 200


class DevelopmentFit(Fit):
    """Triangles developed by NUTS, Mack's method or the bootstrap.

    `predict`, `simulate` and `log_score` take cells of the square: a segment, an origin and an age.
    Their amounts are cumulative, unless the model's are incremental, and ``of=`` is "paid" or
    "reported". The other methods add any tail, and give ultimates.
    """

    _problem: TriangleProblem

    @override
    def predict(
        self,
        new: pd.DataFrame,
        *,
        of: str | None = None,
        interval: float = 0.9,
        seed: int | None = None,
    ) -> pd.DataFrame:
        """Return each cell's expected amount. A known cell's is the amount itself.

        Parameters
        ----------
        new : DataFrame
            Segments, origin and age, as `future_rows` gives them.
        of : {"paid", "reported"}, optional
            By default paid, if the model develops it.
        interval : float, default 0.9
        seed : int, optional
            For the calendar's shocks that are still to come.

        Returns
        -------
        DataFrame
            ``mean``, and ``lower`` and ``upper`` bounds on that expected value, on `new`'s index.
        """
        new, squares = columns.as_frame(new), self._projections(max(self._draws, _MEANS), seed)
        kind, found = squares.kind(of, self._problem.model.scored), np.empty((len(new), 3))
        for rows, drawn in squares.by_row(self._cells(new), kind, has_noise=False):
            found[rows] = summarise(drawn, pd.Index(rows), interval)
        return pd.DataFrame(found, new.index, ["mean", "lower", "upper"])

    @override
    def simulate(
        self,
        new: pd.DataFrame,
        *,
        of: str | None = None,
        draws: int | None = None,
        seed: int | None = None,
    ) -> xr.DataArray:
        """Return joint draws of the cells' amounts, with process noise.

        Parameters
        ----------
        new : DataFrame
        of : {"paid", "reported"}, optional
            With the same `draws` and `seed`, both kinds come from the same simulated squares.
        draws : int, optional
            By default one per posterior draw, or 1,000 for a baseline.
        seed : int, optional

        Returns
        -------
        DataArray
            Over ``(chain, draw, row)``.
        """
        new, draws = columns.as_frame(new), len(self._simulation_draws(draws, new))
        squares, found = self._projections(draws, seed), np.empty((draws, len(new)))
        kind = squares.kind(of, self._problem.model.scored)
        for rows, drawn in squares.by_row(self._cells(new), kind, has_noise=True):
            found[:, rows] = drawn
        return self._by_row(found, new.index, self._problem.model.amounts[kind])

    @override
    def log_score(self, new: pd.DataFrame, *, seed: int | None = None) -> pd.Series:
        """Return each held-out cell's log predictive density, given the training cells alone.

        The amount scored is the one that `predict` gives by default. A baseline's density is
        normal, with the mean and variance of its simulations. Its standard deviation is at least a
        thousandth of an average origin's amount at the last age.

        Parameters
        ----------
        new : DataFrame
        seed : int, optional

        Returns
        -------
        Series
            On `new`'s index; NaN where the amount is blank. A cell that the fit has seen is
            scored by its likelihood.
        """
        new, model = columns.as_frame(new), self._problem.model
        values = columns.numbers(columns.column(new, model.amounts[model.scored]))
        scores, seen = np.full(len(new), np.nan), np.flatnonzero(~np.isnan(values))
        cells, squares = self._cells(new.iloc[seen]), self._projections(_SIMULATIONS, seed)
        is_known = ~np.isnan(self._problem.triangles.cumulative[model.scored][cells])
        for segment in np.unique(cells.segment):
            square, rows = squares.square(segment), np.flatnonzero(cells.segment == segment)
            if is_known[rows].any():
                fitted = self._problem.log_likelihoods(self._values, segment)[model.scored]
            for row, w, d in zip(rows, cells.origin[rows], cells.age[rows], strict=True):
                before = square.amounts[model.scored][:, w, d - 1] * (model.incremental and d > 0)
                amount = values[seen[row]] + before
                logs = fitted[:, w, d] if is_known[row] else square.log_density(w, d, amount)
                scores[seen[row]] = special.logsumexp(logs) - np.log(len(logs))
        return pd.Series(scores, new.index, name="log_score")

    def reserves(
        self,
        *,
        of: str | None = None,
        levels: float | Sequence[float] = (0.75, 0.95, 0.995),
        discount: float | Sequence[float] | None = None,
        draws: int = _SIMULATIONS,
        seed: int | None = None,
    ) -> pd.DataFrame:
        """Return the ultimate less the payments to date, by origin and in total.

        Without paid amounts, it is the ultimate less the reported ones: the IBNR.

        Parameters
        ----------
        of : {"paid", "reported"}, optional
            The amount whose value at the last age, times the tail, is the ultimate. The default
            model takes reported if it can, so that the case reserves that are then still open
            count. A baseline takes paid if it can.
        levels : float or sequence of float, default (0.75, 0.95, 0.995)
            The VaR at a level is that quantile, so any quantile can be asked for.
        discount : float or sequence of float, optional
            As in `cash_flows`. The ultimate is then discounted too.
        draws : int, default 10000
        seed : int, optional

        Returns
        -------
        DataFrame
            The ``latest`` amount, the mean ``ultimate`` and ``reserve``, and the reserve's ``sd``,
            VaR and TVaR. It is indexed by segments and origin, with rows labelled "total".
        """
        squares, wanted = self._projections(draws, seed), np.atleast_1d(levels).tolist()
        kind = squares.kind(of, self._problem.ultimate_kind)
        table = squares.reserves(kind, wanted, self._discounting(discount))
        table.insert(1, "ultimate", table["latest"] + table["mean"])
        return table.rename(columns={"mean": "reserve"})

    def ultimates(self, **options: Any) -> pd.DataFrame:
        """Return the ultimates' ``mean``, ``sd``, VaR and TVaR. The options are `reserves`'."""
        table = self.reserves(**options)
        risks = table.filter(like="VaR").add(table["latest"], axis=0)
        return pd.concat([table["ultimate"].rename("mean"), table["sd"], risks], axis=1)

    def cash_flows(
        self,
        *,
        of: str | None = None,
        discount: float | Sequence[float] | None = None,
        interval: float = 0.9,
        draws: int = _SIMULATIONS,
        seed: int | None = None,
    ) -> pd.DataFrame:
        """Return the payments to come in each calendar period. They add up to the reserve.

        Parameters
        ----------
        of : {"paid", "reported"}, optional
            As in `reserves`.
        discount : float or sequence of float, optional
            A yearly rate, or the spot rates for 1, 2 and more years. Payments fall in the middle
            of their period, and an origin's tail in the period after its last age.
        interval : float, default 0.9
        draws : int, default 10000
        seed : int, optional

        Returns
        -------
        DataFrame
            ``mean``, and ``lower`` and ``upper`` bounds with process noise, by segments and
            calendar period. The row "tail" holds all that is paid after the last age.
        """
        squares = self._projections(draws, seed)
        kind = squares.kind(of, self._problem.ultimate_kind)
        return squares.cash_flows(kind, interval, self._discounting(discount))

    def factors(self, *, of: str | None = None, interval: float = 0.9) -> pd.DataFrame:
        """Return the development factors that the forecast implies, from each age to the next.

        Each is weighted by volume over the origins that have that step to come. The last is the
        stated tail.

        Parameters
        ----------
        of : {"paid", "reported"}, optional
        interval : float, default 0.9

        Returns
        -------
        DataFrame
            By segments and age: ``mean``, ``lower`` and ``upper``, the product ``to_ultimate``,
            and the volume-weighted factor that was ``observed``.
        """
        squares = self._projections(max(self._draws, _MEANS), None)
        return squares.factors(squares.kind(of, self._problem.model.scored), interval)

    def loss_ratios(self, *, of: str | None = None) -> pd.DataFrame:
        """Return the ultimate loss ratios, with the weights by which a `Trend` should take them.

        Parameters
        ----------
        of : {"paid", "reported"}, optional
            As in `reserves`.

        Returns
        -------
        DataFrame
            A row per segment and origin, with ``premium``, ``loss_ratio``, its ``sd`` and
            ``used_premium``. That is the premium, lowered until the variance that it implies
            holds both a year's usual noise and the uncertainty of its development.
        """
        if self._problem.model.premium is None:
            raise ValueError("Loss ratios need a model with premium=.")
        squares = self._projections(_SIMULATIONS, None)
        return squares.loss_ratios(squares.kind(of, self._problem.ultimate_kind))

    def residuals(self) -> pd.DataFrame:
        """Return each fitted cell's residuals, which are near standard normal if the model fits.

        Returns
        -------
        DataFrame
            Segments, origin, age and ``calendar`` period, and a column for each kind of amount.
        """
        triangles, squares = self._problem.triangles, self._residuals
        at = Cells(*np.nonzero(~np.isnan(list(squares.values())).all(axis=0)))
        calendar = triangles.diagonal_labels(triangles.diagonal(at.origin, at.age))
        found = {kind: each[at] for kind, each in squares.items()}
        return triangles.labels(at).assign(calendar=calendar, **found)

    def future_rows(self) -> pd.DataFrame:
        """Return the cells after each origin's latest, ready for `predict` and `simulate`."""
        triangles = self._problem.triangles
        latest = triangles.latest_age(self._problem.model.scored)[..., None]
        is_future = (np.arange(len(triangles.ages)) > latest) & triangles.is_open[..., None]
        return triangles.labels(Cells(*np.nonzero(is_future)))

    @cached_property
    def _values(self) -> dict[str, Array]:
        return flat_draws(self.posterior)

    @cached_property
    def _residuals(self) -> dict[str, Array]:
        """Each kind's mean residuals over ``(segment, origin, age)``."""
        problem, used = self._problem, self._spaced_draws(min(self._draws, _RESIDUAL_DRAWS))
        values = {name: each[used] for name, each in self._values.items()}
        segments = (problem.residuals(values, at) for at in range(len(problem.triangles.segments)))
        means = [{kind: z.mean(axis=0) for kind, z in each.items()} for each in segments]
        return {kind: np.array([each[kind] for each in means]) for kind in problem.kinds}

    def _projections(self, draws: int, seed: int | None) -> Projections:
        seed = self.seed if seed is None else seed
        return Projections(self._problem, self._values, self._spaced_draws(draws), seed)

    def _discounting(self, rates: Any) -> Discount | None:
        if rates is None:
            return None
        return discounting(rates, self._problem.triangles.ages_per_year())

    def _cells(self, new: pd.DataFrame) -> Cells:
        triangles = self._problem.triangles
        cells = triangles.locate(new)
        fault = "Some cells lie outside the fitted segments, origins or ages"
        remedy = "For what follows the last age, state tail= and ask for reserves()."
        triangles.refuse(new, ~triangles.holds(cells), fault, remedy)
        return cells

    @override
    def _can_predict(self, new: pd.DataFrame) -> Array:
        return self._problem.triangles.holds(self._problem.triangles.locate(new))

    @override
    def _fitted_rows(self, new: pd.DataFrame) -> Array:
        triangles = self._problem.triangles
        cells = triangles.locate(columns.as_frame(new))
        is_held = triangles.holds(cells)
        inside = tuple(each * is_held for each in cells)
        return is_held & triangles.is_stated[self._problem.model.scored][inside]

    @override
    def _pointwise(self) -> Iterator[tuple[Array, Array]]:
        return self._problem.pointwise(self.posterior)

    @property
    @override
    def _left_out(self) -> str:
        return self._problem.explains

    @override
    def _total_draws(self) -> Array:
        return self._projections(_SIMULATIONS, None).total_reserve(self._problem.ultimate_kind)

    @override
    def _misfits(self) -> list[str]:
        has_calendar = self.is_bayesian and self._problem.model.preset == "default"
        return checks.find(self._problem.triangles, self._residuals, has_calendar)

    @cached_property
    @override
    def _summarised(self) -> xr.Dataset:
        """What the segments share; `reserves` and `factors` show where their own effects lead."""
        if self.is_bayesian:
            return self.posterior.drop_dims("segment", errors="ignore")
        listed = self.posterior.drop_dims("simulation", errors="ignore")
        return listed if self._problem.model.segments else listed.isel(segment=0, drop=True)

    @override
    def _own_pictures(self) -> dict[str, Callable[..., "Picture"]]:
        from claimzoo.development.plots import triangles

        squares, problem = self._projections(_MEANS, None), self._problem
        return {
            "fans": lambda _, **options: triangles.fans(squares, **options),
            "reserve": lambda _: triangles.reserve(self._total_draws()),
            "residuals": lambda _, **options: triangles.residuals(
                problem.triangles, self._residuals, **options
            ),
        }

    @override
    def _pictures(self) -> dict[str, Callable[..., "Picture"]]:
        pictures = super()._pictures()
        return {name: pictures[name] for name in pictures if name != "trace" or self.is_bayesian}

    @override
    def _headline(self) -> pd.DataFrame:
        drawn = self._total_draws()
        total = summarise(drawn[:, None], pd.Index(["Total reserve"]), 0.9)
        total.loc["Its VaR at 99.5%", "mean"] = np.quantile(drawn, 0.995)
        return total

    @override
    def _report_sections(self, holdout: pd.DataFrame | None) -> dict[str, list[Any]]:
        tables = {"Reserves": self.reserves(levels=(0.75, 0.995))}
        if PAID in self._problem.kinds:
            tables["Cash flows"] = self.cash_flows()
        if self._problem.model.segments:
            tables["Reserves"] = tables["Reserves"].xs(TOTAL, level=-1)
            tables |= {k: v.loc[TOTAL] for k, v in tables.items() if k == "Cash flows"}
        else:
            tables["Development factors"] = self.factors()
        return {heading: [table] for heading, table in tables.items()}
