"""The model of levels that change over time."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any, ClassVar, override

import pandas as pd
import xarray as xr

from claimzoo.errors import require_choice, require_whole, suggest
from claimzoo.inference.model import Dependence, Model
from claimzoo.inference.nuts import NutsOptions
from claimzoo.inference.record import Record
from claimzoo.numerics.arrays import Array
from claimzoo.responses import Amount, Count, StudentT
from claimzoo.responses.ratios import Ratio
from claimzoo.responses.student import require_degrees_of_freedom
from claimzoo.tables import columns
from claimzoo.tables.formulas.syntax import covariates_of
from claimzoo.trend.baselines import BaggingOptions, NoOptions, fit_baseline
from claimzoo.trend.elastic_net import ElasticNetOptions, fit_elastic_net
from claimzoo.trend.encodings import require_share
from claimzoo.trend.fit import TrendFit
from claimzoo.trend.noise import Noise
from claimzoo.trend.problem import TrendProblem
from claimzoo.trend.segments import OVERALL

_TIERED = ("walk", "slope_walk", "shocks")


@dataclass(frozen=True, repr=False)
class Trend(Model[TrendFit]):
    """Loss ratios, frequencies or severities that move, with credibility over time and segments.

    Each period's level is shrunk toward the period's before, and each segment's level and steps
    toward its parent's (Korn, 2018).

    Parameters
    ----------
    response : Normal, StudentT, LogNormal, Gamma, Poisson, NegativeBinomial or Tweedie
        Its formula holds any covariates.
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
        For NUTS. "robust" has Student-t steps, outliers in a continuous response, and a
        volatility for each series. "normal" has none of these. "korn" is the paper's Bayesian
        model: "normal" with nearly flat priors on the noise and the steps.
    tail_df : float, default 4
        The degrees of freedom of the robust steps and outliers. The default rises for gamma or
        Tweedie losses so skewed that the largest carry their mean.
    priors : dict, optional
        PreliZ distributions by parameter name; `describe` lists the names.

    Notes
    -----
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

    response: Amount | Count | Ratio
    _: KW_ONLY
    time: str
    segments: Sequence[str] = ()
    policy: str | None = None
    walk: bool | Sequence[str] = True
    drift: bool = False
    slope_walk: bool | Sequence[str] = False
    shocks: bool | Sequence[str] = False
    momentum: float | str = 0.0
    reversion: float | str = 0.0
    seasons: int | None = None
    lags: Mapping[str, int] | Sequence[tuple[str, int]] = ()
    indices: Sequence[str] = ()
    varying: Sequence[str] = ()
    second_axis: str | None = None
    shared_walk: bool = False
    preset: str = "robust"
    tail_df: float = 4.0
    priors: Mapping[str, Any] = field(default_factory=dict)

    methods: ClassVar = {
        "nuts": NutsOptions,
        "elastic_net": ElasticNetOptions,
        "factor": ElasticNetOptions,
        "kalman": NoOptions,
        "kalman_bagged": BaggingOptions,
        "spline": NoOptions,
        "mean": NoOptions,
    }

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.response, Amount | Count | Ratio):
            raise TypeError(
                f"Trend takes a response such as Tweedie('loss_ratio'), not {self.response!r}."
            )
        if self.response.link_name == "inverse":
            raise ValueError("A walk could make an inverse link's mean negative. Use the log link.")
        self._freeze_names()
        for argument in ("momentum", "reversion"):
            if getattr(self, argument) != "auto":
                require_share(f"{argument}, unless it is 'auto',", getattr(self, argument))
        for argument in ("drift", "shared_walk"):
            if not isinstance(getattr(self, argument), bool):
                raise TypeError(f"{argument}= takes True or False.")
        if self.seasons is not None:
            require_whole("seasons", self.seasons, least=2)
        require_choice("preset", self.preset, ("robust", "normal", "korn"))
        require_degrees_of_freedom("tail_df", self.tail_df)
        if self.shared_walk and not self.segments:
            raise ValueError("shared_walk=True gives each series a loading; it needs segments=.")
        walks = self.tiers_with("walk") or self.shared_walk or self.varying
        if (self.momentum or self.reversion) and not walks:
            raise ValueError("momentum= and reversion= describe a walk, and this model has none.")

    @property
    def keys(self) -> tuple[str, ...]:
        """The columns that, with the period, tell rows apart."""
        return (*self.segments, *filter(None, (self.second_axis, self.policy)))

    @property
    def inputs(self) -> tuple[str, ...]:
        """The covariates, weights and exposures that a row needs."""
        claims = getattr(self.response, "claims_column", None)
        return tuple(dict.fromkeys(filter(None, (*self.response.inputs, claims))))

    @property
    def columns(self) -> tuple[str, ...]:
        """The columns that a training table needs."""
        return tuple(dict.fromkeys((*self.keys, self.time, self.response.column, *self.inputs)))

    @property
    def lag_pairs(self) -> tuple[tuple[str, int], ...]:
        """Each lagged covariate with its lag."""
        return tuple(dict(self.lags).items())

    @property
    @override
    def title(self) -> str:
        name = self.response.title[0].upper() + self.response.title[1:]
        return f"{name} trend" + f" by {' and '.join(self.segments)}" * bool(self.segments)

    def tiers_with(self, option: str) -> tuple[str, ...]:
        """Return the tiers in which "walk", "slope_walk" or "shocks" is on."""
        stated = getattr(self, option)
        return (OVERALL, *self.segments) * stated if isinstance(stated, bool) else stated

    def noise(self, method: str) -> Noise:
        """Return the rows' scatter as a method sees it. Only NUTS adds outliers to a response."""
        if isinstance(self.response, StudentT):
            return Noise(self.response, self.response.df)
        is_robust = method == "nuts" and self.preset == "robust" and not self.response.is_discrete
        return Noise(self.response, self.tail_df if is_robust else None)

    def as_fitted_by(self, method: str) -> "Trend":
        """Return the model whose components hold a method's result."""
        if method in ("nuts", "elastic_net"):
            return self
        if method != "factor":
            series = (OVERALL, *self.segments)[-1]
            return Trend(self.response, time=self.time, segments=self.segments, walk=series)
        still: dict[str, Any] = {"momentum": 0.0, "reversion": 0.0, "varying": ()}
        return replace(self, walk=False, slope_walk=False, shared_walk=False, shocks=True, **still)

    @property
    @override
    def _dependence(self) -> Dependence:
        tiers = [tuple(self.segments[: depth + 1]) for depth in range(len(self.segments))]
        return Dependence(self.policy, self.time, tiers, series=())

    @override
    def _actual(self, frame: pd.DataFrame) -> Array:
        return self._bind(frame).reader.values(frame)[0]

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
        if method in ("elastic_net", "factor"):
            return fit_elastic_net(problem, method, options, seed)
        return fit_baseline(problem, method, options, seed)

    def _freeze_names(self) -> None:
        """Check the arguments that name columns, and hold them as tuples."""
        for argument in ("time", "policy", "second_axis"):
            name = getattr(self, argument)
            if not isinstance(name, str) and (name is not None or argument == "time"):
                raise TypeError(f"{argument}= takes the name of one column.")
        for argument in ("segments", "indices", "varying", *_TIERED):
            stated = getattr(self, argument)
            if argument in _TIERED and isinstance(stated, bool):
                continue
            names = (stated,) if isinstance(stated, str) else () if stated is None else stated
            if not isinstance(names, Sequence) or not all(isinstance(n, str) for n in names):
                raise TypeError(f"{argument}= takes a list of names, not {stated!r}.")
            object.__setattr__(self, argument, tuple(names))
        try:
            object.__setattr__(self, "lags", self.lag_pairs)
        except (TypeError, ValueError):
            raise TypeError("lags= takes a dict such as {'interest': 1}.") from None
        for name, lag in self.lag_pairs:
            require_whole(f"The lag of {name!r}", lag, least=0)
        if OVERALL in self.segments:
            raise ValueError(f"{OVERALL!r} names the tier above the segments. Rename that column.")
        roles = [*self.keys, self.time, self.response.column]
        if repeated := [name for name in roles if roles.count(name) > 1]:
            raise ValueError(f"{repeated[0]!r} has two roles in this model. Give it one.")
        covariates, tiers = covariates_of(self.response.terms), (OVERALL, *self.segments)
        for argument, names, valid, what in (
            ("lags", dict(self.lags), covariates, "covariates of the formula"),
            ("indices", self.indices, covariates, "covariates of the formula"),
            *((option, self.tiers_with(option), tiers, "tiers") for option in _TIERED),
        ):
            for name in names:
                if name not in valid:
                    raise ValueError(
                        f"{argument}= takes {what}, not {name!r}. {suggest(name, valid)}"
                    )
