"""The model of levels that change over time."""

from dataclasses import dataclass
from typing import Any, ClassVar, override

import pandas as pd
import xarray as xr

from claimzoo.inference.model import Dependence
from claimzoo.inference.nuts import NutsOptions
from claimzoo.inference.record import LaplaceOptions, Record
from claimzoo.numerics.arrays import Array
from claimzoo.responses.reader import read_values
from claimzoo.tables import columns
from claimzoo.trend.baselines.elastic_net import ElasticNetOptions, fit_elastic_net
from claimzoo.trend.baselines.smoothers import BaggingOptions, NoOptions, fit_baseline
from claimzoo.trend.compiled import laplace
from claimzoo.trend.fit import TrendFit
from claimzoo.trend.problem import TrendProblem
from claimzoo.trend.settings import TrendSettings


@dataclass(frozen=True, repr=False)
class Trend(TrendSettings[TrendFit]):
    """Loss ratios, frequencies or severities that move, with credibility over time and segments.

    Each period's level is shrunk toward the period's before, and each segment's level and steps
    toward its parent's (Korn, 2018).

    Parameters
    ----------
    response : Normal, StudentT, LogNormal, Gamma, Poisson, NegativeBinomial or Tweedie
        Its formula holds any covariates, and any ``offset()``.
    time : str
        The column of periods: whole numbers, dates, or labels such as 2019Q3. Gaps are allowed.
    segments : sequence of str, optional
        Nested segment columns, the outermost first. The innermost segments are the series.
    policy : str, optional
        The column that tells a series' rows of one period apart. It has no effect of its own.
    walk : bool or sequence of str, default True
        Where the level walks: everywhere, nowhere, or in the named tiers, which are "overall"
        and the segment columns.
    drift : bool, default False
        A steady change per period, for the whole book.
    slope_walk, shocks : bool or sequence of str, default False
        Where the slope walks, and where a period has a shock that does not last; as for `walk`.
    momentum : float or "auto", default 0
        The share of a change that repeats in the next period. NUTS learns "auto", and the
        elastic net chooses it by cross-validation.
    reversion : float or "auto", default 0
        The share of a walk's departure from its long-run level that fades each period.
    seasons : int, optional
        The number of periods in a cycle, such as 4 or 12.
    lags : dict, optional
        For covariates of the formula, how many periods earlier to read them.
    indices : sequence of str, optional
        Covariates of the formula to divide by their first value in each series.
    varying : sequence of str, optional
        Numeric terms of the formula whose coefficients walk.
    second_axis : str, optional
        An ordered column, such as an age band, along which the level walks as well as in time.
        It is not for a triangle's development ages, on which it overstates the reserve.
    shared_walk : bool, default False
        Whether each series follows the overall walk by a loading of its own, of mean one.
    preset : {"robust", "normal", "korn"}, default "robust"
        For a posterior. "robust" has Student-t steps, outliers in a continuous response, and a
        volatility for each series. "normal" has none of these. "korn" is the paper's Bayesian
        model: "normal" with nearly flat priors on the noise and the steps.
    tail_df : float, default 4
        The degrees of freedom of the robust steps and outliers. The default rises for gamma or
        Tweedie losses so skewed that the largest carry their mean.
    priors : dict, optional
        PreliZ distributions by parameter name; `describe` lists the names.

    Notes
    -----
    ``method="laplace"`` gives approximate posterior draws (``draws=1000``) of the same model as
    NUTS, in a fraction of the time for a book of many series. It checks its own accuracy.

    ``method="elastic_net"`` is the paper's penalised regression, and ``method="factor"`` the same
    with the period as a factor in place of the walks. Both take:

    penalty : float
        By default it is cross-validated. 0 is full credibility, and ``math.inf`` none.
    l1_ratio : float, default 0.75
        The lasso's share of the penalty.
    folds, repeats : int
        5 folds by default, repeated up to 10 times for a small table.
    folds_by : str
        The policy or segment column whose rows stay together in a fold.
    relative_credibility : float or dict, default 1
        Multiplies the columns of everything that changes over time, or of components by name.

    The methods "mean", "kalman", "kalman_bagged" (with ``bags=10``) and "spline" take each series
    alone, and use none of the components.

    Examples
    --------
    >>> import claimzoo as cz
    >>> model = cz.Trend(cz.LogNormal("observed"), time="year")
    >>> model.fit(cz.datasets.korn(seed=1), seed=1, progress=False).forecast(2).index.tolist()
    [11, 12]
    """

    methods: ClassVar = {
        "nuts": NutsOptions,
        "laplace": LaplaceOptions,
        "elastic_net": ElasticNetOptions,
        "factor": ElasticNetOptions,
        "kalman": NoOptions,
        "kalman_bagged": BaggingOptions,
        "spline": NoOptions,
        "mean": NoOptions,
    }

    @property
    @override
    def _dependence(self) -> Dependence:
        tiers = [tuple(self.segments[: depth + 1]) for depth in range(len(self.segments))]
        return Dependence(self.policy, self.time, tiers, series=())

    @override
    def _actual(self, frame: pd.DataFrame) -> Array:
        return read_values(self.response, frame, used=False).value

    @override
    def _training_rows(self, frame: pd.DataFrame, is_past: Array, is_next: Array) -> pd.DataFrame:
        if not self.lags:
            return frame[is_past]
        # Lags read covariates from the periods to be forecast, so only the response is hidden.
        hidden = columns.column(frame, self.response.column).where(is_past)
        return frame.assign(**{self.response.column: hidden})[is_past | is_next]

    @override
    def _bind(self, data: pd.DataFrame) -> TrendProblem:
        return TrendProblem(self, data)

    @override
    def _make_fit(self, problem: TrendProblem, tree: xr.DataTree, record: Record) -> TrendFit:
        return TrendFit(problem, tree, record)

    @override
    def _estimate(
        self, problem: TrendProblem, method: str, options: Any, seed: int, cores: int | None
    ) -> tuple[xr.Dataset, Record]:
        if method == "laplace":
            return laplace.estimate(problem, options, seed, cores)
        if method in ("elastic_net", "factor"):
            return fit_elastic_net(problem, method, options, seed)
        return fit_baseline(problem, method, options, seed)
