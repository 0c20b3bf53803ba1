"""A fitted trend."""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import TYPE_CHECKING, Any, override

import numpy as np
import pandas as pd
import xarray as xr

from claimzoo.errors import DataWarning, require_probability, require_whole, warn
from claimzoo.inference.fit import Fit
from claimzoo.inference.intervals import tails
from claimzoo.numerics.arrays import Array
from claimzoo.responses import LogNormal, Tweedie
from claimzoo.responses.reader import read_values
from claimzoo.tables import columns
from claimzoo.trend import checks
from claimzoo.trend.baselines.standard_errors import Errors, error_draws, with_errors
from claimzoo.trend.forecasting import outliers, predictions, reporting, views
from claimzoo.trend.forecasting.paths import Paths
from claimzoo.trend.problem import TrendProblem

if TYPE_CHECKING:
    from claimzoo.plotting import Picture


class TrendFit(Fit):
    """A trend fitted by NUTS, Laplace's method, the elastic net or a baseline.

    A later period continues the walks, and a new segment starts from its parent. A posterior
    draws the steps and levels that it has not seen. A point fit takes them as zero, and allows
    for them in the Wald intervals of `predict`, `smoothed` and `forecast`.
    """

    _problem: TrendProblem

    @override
    def predict(
        self,
        new: pd.DataFrame,
        *,
        of: str | None = None,
        interval: float = 0.9,
        seed: int | None = None,
    ) -> pd.DataFrame:
        """Return each row's expected value, in a fitted or later period, for any segment.

        Parameters
        ----------
        new : DataFrame
            Segments, period, covariates and exposure. Any response in it is ignored.
        of : {"count", "amount"}, optional
            Not needed: it can only be what the response is.
        interval : float, default 0.9
        seed : int, optional
            For the steps that are still to come.

        Returns
        -------
        DataFrame
            ``mean``, and ``lower`` and ``upper`` bounds on that expected value, on `new`'s index.
            A point fit has no bounds for a level that it puts at about zero.

        Warns
        -----
        DataWarning
            If an expected value lies far beyond all that its series has seen.
        """
        self._require_sole_quantity(of)
        return self._predicted(new, interval, seed, self._errors(seed))

    def _predicted(
        self, new: pd.DataFrame, interval: float, seed: int | None, errors: Errors | None
    ) -> pd.DataFrame:
        frame, paths = columns.as_frame(new), self._paths(seed)
        response = paths.model.response
        weights = getattr(response, "weights", None)
        # Only a lognormal mean depends on the weight, so the others may leave it out.
        is_spare = not isinstance(response, LogNormal) and response.inputs.count(weights or "") == 1
        if is_spare:
            frame = frame.assign(**{str(weights): 1.0})
        rows = paths.reader.read(frame)
        table = predictions.expected(paths, rows, interval, errors)
        if message := checks.beyond_experience(paths, rows, table["mean"].to_numpy()):
            warn(message, DataWarning)
        return self._labelled(table.set_axis(frame.index))

    @override
    def simulate(
        self,
        new: pd.DataFrame,
        *,
        of: str | None = None,
        draws: int | None = None,
        seed: int | None = None,
    ) -> xr.DataArray:
        """Return draws of what the rows will bring. Within a draw, all rows share their walks.

        Parameters
        ----------
        new : DataFrame
        of : {"count", "amount"}, optional
            Not needed: it can only be what the response is.
        draws : int, optional
            By default one per posterior draw, or 1,000 for a point fit.
        seed : int, optional

        Returns
        -------
        DataArray
            Over ``(chain, draw, row)``, on the scale of the response's column.
        """
        self._require_sole_quantity(of)
        new = columns.as_frame(new)
        paths = self._paths(seed, self._simulation_draws(draws, new))
        values = paths.simulate(paths.reader.read(new), self._rng(seed))
        return self._by_row(values, new.index, paths.model.response.column)

    @override
    def log_score(self, new: pd.DataFrame, *, seed: int | None = None) -> pd.Series:
        """Return each held-out row's log predictive density, given the training rows alone.

        Parameters
        ----------
        new : DataFrame
        seed : int, optional
            For the steps that are still to come.

        Returns
        -------
        Series
            On `new`'s index; NaN where a row observes nothing.
        """
        new = columns.as_frame(new)
        paths = self._paths(seed)
        value, *_, messages = read_values(paths.model.response, new)
        for message in messages:
            warn(message, DataWarning)
        scores, seen = np.full(len(new), np.nan), np.flatnonzero(~np.isnan(value))
        if len(seen):
            rows = paths.reader.read(new.iloc[seen], new)._replace(value=value[seen])
            scores[seen] = predictions.log_scores(paths, rows, lambda: self._errors(seed))
        return pd.Series(scores, index=new.index, name="log_score")

    @override
    def summary(self, *, interval: float = 0.9) -> pd.DataFrame:
        table = super().summary(interval=interval)
        if self.is_bayesian:
            return table
        return with_errors(table, *self._error_draws, self._problem.model.response, interval)

    summary.__doc__ = Fit.summary.__doc__

    def future_rows(self, horizon: int, *, in_force: bool = False) -> pd.DataFrame:
        """Return the periods after the fit, with each series' last covariates and volume, to edit.

        Parameters
        ----------
        horizon : int
        in_force : bool, default False
            Keep only the series, or policies, that were observed in the last fitted period.

        Returns
        -------
        DataFrame
            Indexed by segments and period, and ready for `predict` and `simulate`. Values that
            the training table gives for those periods, beside a blank response, are used.
        """
        require_whole("horizon", horizon)
        return views.future_rows(self._problem.reader, horizon, in_force)

    def forecast(
        self,
        horizon: int,
        *,
        of: str | None = None,
        interval: float = 0.9,
        draws: int = 4_000,
        seed: int | None = None,
    ) -> pd.DataFrame:
        """Forecast the `future_rows`, with process noise in the bounds.

        Parameters
        ----------
        horizon : int
        of : {"count", "amount"}, optional
            Not needed: it can only be what the response is.
        interval : float, default 0.9
        draws : int, default 4000
            Simulations behind the bounds.
        seed : int, optional

        Returns
        -------
        DataFrame
            ``mean``, ``lower`` and ``upper``, indexed by segments and period.
        """
        future = self.future_rows(horizon)
        table = self.predict(future, of=of, interval=interval, seed=seed)
        paths, rng = self._paths(seed, self._spaced_draws(draws)), self._rng(seed)
        rows, errors = paths.reader.read(future), self._errors(seed)
        error = None if errors is None else errors.of_rows(rows)
        for piece in paths.pieces(rows):
            predictor = piece.predictor
            if errors is not None and error is not None:
                predictor = predictor + errors.draw(error[piece.rows], paths.draws, rng)
            drawn = paths.noise.draw(predictor, piece.dispersion, piece.weight, rng)
            ends = np.quantile(drawn, tails(interval), 1, method="inverted_cdf")
            table.iloc[piece.rows, 1:] = ends.T
        if error is not None:
            table.loc[np.isnan(error), ["lower", "upper"]] = np.nan
        return table

    def smoothed(
        self, *, horizon: int = 0, interval: float = 0.9, seed: int | None = None
    ) -> pd.DataFrame:
        """Return each series' level in every period, gaps included.

        It is the level per unit of exposure at average covariates; for a lognormal, the median.

        Parameters
        ----------
        horizon : int, default 0
            How many periods to add after the last fitted one.
        interval : float, default 0.9
        seed : int, optional

        Returns
        -------
        DataFrame
            ``mean``, ``lower`` and ``upper``, indexed by segments and period.
        """
        require_whole("horizon", horizon, least=0)
        table = views.smoothed(self._paths(seed), horizon, interval, errors=self._errors(seed))
        return self._labelled(table)

    def changes(self, *, total: bool = False, interval: float = 0.9) -> pd.DataFrame:
        """Return which segment moved when, by how much and how surely, the surest first.

        Parameters
        ----------
        total : bool, default False
            By default a segment's change is its own, beyond its parent's. The total adds its
            parents' and the drift. Shocks and seasons do not last, and are in neither.
        interval : float, default 0.9

        Returns
        -------
        DataFrame
            Indexed by tier, segment and period. ``mean`` is the change from the period before:
            a proportion under a log link, and otherwise a difference. A posterior adds ``lower``,
            ``upper`` and the ``probability`` that the change went in that direction. A point fit
            lists the changes that are not zero, the largest first.
        """
        require_probability("interval", interval)
        return self._labelled(views.changes(self._paths(None), total, interval))

    def outliers(self, *, below: float = outliers.OUTLIER_WEIGHT) -> pd.DataFrame:
        """Return the fitted rows that count for little, the most extreme first.

        Parameters
        ----------
        below : float, default 0.05
            List a row that keeps less than this share of its weight.

        Returns
        -------
        DataFrame
            The rows with their ``fitted`` level and ``weight_kept``. A point fit lists its
            absurd rows with a weight of 0, which is what they have in other series. Without the
            robust preset or a Student-t response the table is empty.
        """
        require_probability("below", below)
        return outliers.outliers(self._paths(None), below)

    def penalty_scores(self) -> pd.DataFrame:
        """Return the elastic net's held-out deviance for each setting that it tried.

        Returns
        -------
        DataFrame
            ``momentum``, ``reversion``, ``penalty`` and the weighted mean ``deviance``.
        """
        if "cross_validation" not in self.posterior:
            raise ValueError("Only 'elastic_net' and 'factor' cross-validate, without penalty=.")
        table = self.posterior["cross_validation"][0, 0].to_pandas()
        return table.rename_axis(index=None, columns=None)

    @override
    def _simulate_rates(self, new: pd.DataFrame, draw_of: Array, seed: int) -> Array:
        paths = self._paths(seed, draw_of)
        return paths.simulate_rates(paths.reader.read(new), self._rng(seed))

    def _paths(self, seed: int | None, draw_of: Array | None = None) -> Paths:
        return Paths(self._problem, self.posterior, self.seed if seed is None else seed, draw_of)

    def _errors(self, seed: int | None) -> Errors | None:
        """Return a point fit's standard errors."""
        if self.is_bayesian:
            return None
        draws, freedom = self._error_draws
        scattered = Paths(self._problem, draws, self.seed if seed is None else seed)
        return Errors(self._paths(seed), scattered, freedom)

    @cached_property
    def _error_draws(self) -> tuple[xr.Dataset, float]:
        return error_draws(self._paths(None), self.posterior, self.record)

    @override
    def _expected(self, new: pd.DataFrame) -> Array:
        return self._predicted(new, 0.9, None, None)["mean"].to_numpy()

    @override
    def _misfits(self) -> list[str]:
        return checks.find(self._paths(None), self.n_parameters)

    @cached_property
    @override
    def _summarised(self) -> xr.Dataset:
        """The level, coefficients and scales; `smoothed` and `changes` hold the effects."""
        effects = [each.name for each in self._paths(None).components if each.kind != "season"]
        left_out = [*effects, "volatility", "cross_validation"]
        return self.posterior.drop_vars(left_out, errors="ignore")

    @override
    def _pointwise(self) -> Iterator[tuple[Array, Array]]:
        paths, rows = self._paths(None), self._problem.reader.rows
        for piece in paths.pieces(rows):
            yield piece.rows, paths.noise.log_density(rows.value[piece.rows, None], *piece[1:]).T

    @override
    def _fitted_rows(self, new: pd.DataFrame) -> Array:
        reader = self._problem.reader
        return reader.cells(columns.as_frame(new)).isin(reader.cells(reader.table[reader.used]))

    @override
    def _incomparable_with(self, other: Fit) -> str | None:
        responses: list[Any] = [getattr(each.model, "response", None) for each in (self, other)]
        own, others = (isinstance(each, Tweedie) for each in responses)
        if own and not others and (self._problem.reader.rows.value == 0).any():
            return "a Tweedie gives a zero a probability, where the other gives it a density."
        return None

    @override
    def _own_pictures(self) -> dict[str, Callable[..., "Picture"]]:
        from claimzoo.trend.plots import levels

        paths, pictures = self._paths(None), dict[str, Callable[..., "Picture"]]()
        if self._problem.model.second_axis is not None:
            pictures["surface"] = lambda _, **options: levels.surface(paths, **options)
        pictures["trend"] = lambda _, **options: levels.trend(paths, self._errors(None), **options)
        pictures["changes"] = lambda _, **options: levels.changes(paths, **options)
        if "cross_validation" in self.posterior:
            scores, chosen = self.penalty_scores(), self.posterior["penalty"].item()
            pictures["penalty_scores"] = lambda _: levels.penalty_scores(scores, chosen)
        return pictures

    @override
    def _pictures(self) -> dict[str, Callable[..., "Picture"]]:
        pictures = super()._pictures()
        if self.method != "nuts":
            del pictures["trace"]
        return pictures

    @override
    def _headline(self) -> pd.DataFrame:
        return reporting.headline(self)

    @override
    def _report_sections(self, holdout: pd.DataFrame | None) -> dict[str, list[Any]]:
        return reporting.sections(self)

    @override
    def _report_pictures(self) -> list[str]:
        names = super()._report_pictures()
        return [name for name in names if name != "changes" or len(self.changes())]

    @override
    def _report_tables(self) -> dict[str, pd.DataFrame]:
        tables = {"The clearest changes": self.changes(), "Outliers": self.outliers()}
        return {caption: table.head(20) for caption, table in tables.items() if len(table)}
