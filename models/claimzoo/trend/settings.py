"""A trend's arguments, their checks, and what follows from them alone."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any, Self, override

from claimzoo.errors import require_choice, require_share, require_whole, suggest
from claimzoo.inference.fit import Fit
from claimzoo.inference.model import Model
from claimzoo.responses import Amount, Count, StudentT
from claimzoo.responses.ratios import Ratio
from claimzoo.responses.student import require_degrees_of_freedom
from claimzoo.trend.noise import Noise
from claimzoo.trend.segments import OVERALL

_TIERED = ("walk", "slope_walk", "shocks")


@dataclass(frozen=True, repr=False)
class TrendSettings[F: Fit](Model[F]):
    """All of a `Trend` but the ways of fitting it. That class documents the arguments."""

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

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.response, Amount | Count | Ratio):
            raise TypeError(
                f"Trend takes a response such as Tweedie('loss_ratio'), not {self.response!r}."
            )
        if self.response.link_name == "inverse":
            raise ValueError("A walk could make an inverse link's mean negative. Use the log link.")
        self.response.refuse_random_terms("Trend", "Name the columns in segments=.")
        self.response.refuse_cap("Trend", "Cap the column, and price the excess with Mixture.")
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
        names = *self.response.inputs, self.response.claims_column
        return tuple(dict.fromkeys(filter(None, names)))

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

    def as_fitted_by(self, method: str) -> Self:
        """Return the model whose components hold a method's result."""
        if method in ("nuts", "elastic_net"):
            return self
        if method != "factor":
            series = (OVERALL, *self.segments)[-1]
            return type(self)(self.response, time=self.time, segments=self.segments, walk=series)
        still: dict[str, Any] = {"momentum": 0.0, "reversion": 0.0, "varying": ()}
        return replace(self, walk=False, slope_walk=False, shared_walk=False, shocks=True, **still)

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
        # An offset is read as it stands, so none of its columns can be lagged or made an index.
        rhs, tiers = self.response.rhs, (OVERALL, *self.segments)
        covariates = [c for c in rhs.covariates if not any(c in t.columns for t in rhs.known)]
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
