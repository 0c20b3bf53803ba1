"""What every model can do."""

import time
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd
import xarray as xr

from claimzoo.display import html_card
from claimzoo.errors import DataWarning, require_choice, require_whole, suggest, warn
from claimzoo.inference import nuts
from claimzoo.inference.checks.predictive import PredictiveCheck, affordable_draws
from claimzoo.inference.problem import Outcomes, Problem
from claimzoo.inference.record import POSTERIOR_METHODS, Record, settled_seed
from claimzoo.numerics.arrays import Array
from claimzoo.numerics.jit import announce_compiling
from claimzoo.priors import Prior
from claimzoo.priors.parameters import draw_from_priors, prior_table
from claimzoo.responses import Response, Tweedie
from claimzoo.tables import columns
from claimzoo.tables.cells import cell_codes
from claimzoo.tables.levels import near_duplicates
from claimzoo.tables.limits import require_room_for_draws
from claimzoo.tables.periods import Calendar

if TYPE_CHECKING:
    from claimzoo.inference.fit import Fit


_EXTENDED = "Extended in PyMC with {}. To repeat the fit, give the same function as extend=."
_PRIORS_UNUSED = "method={!r} does not use priors, so those on {} had no effect. NUTS uses them."


class _Priors(Mapping[str, Prior]):
    """The user's priors, read-only, so that a model stays immutable and hashable."""

    def __init__(self, stated: Mapping[str, Any] | None) -> None:
        if not isinstance(stated, Mapping | None):
            raise TypeError("priors must map parameter names to PreliZ distributions.")
        self._priors = {name: Prior.read(name, prior) for name, prior in (stated or {}).items()}

    def __getitem__(self, name: str) -> Prior:
        return self._priors[name]

    def __iter__(self) -> Any:
        return iter(self._priors)

    def __len__(self) -> int:
        return len(self._priors)

    def __hash__(self) -> int:
        return hash(frozenset(self._priors))

    def __repr__(self) -> str:
        return repr(self._priors)


class Dependence(NamedTuple):
    """The columns that tie a model's rows together.

    Rows that share a `policy`, a `time` or a level of one of the `groups` are not independent.
    If a period depends on those before it, `series` holds the columns that tell independent
    histories apart, and is empty where the whole table is one history.
    """

    policy: str | None = None
    time: str | None = None
    groups: Sequence[tuple[str, ...]] = ()
    series: tuple[str, ...] | None = None

    def calendar(self, frame: pd.DataFrame) -> Calendar:
        """Return the periods of the `time` column, learned within each series."""
        assert self.time is not None
        keys = [columns.column(frame, name).array for name in self.series or ()]
        return Calendar.learn(columns.column(frame, self.time), cell_codes(keys, len(frame)))


class Model[F: "Fit"](ABC):
    """A description of hidden structure. Subclasses are frozen dataclasses, and hold no data."""

    __dataclass_fields__: ClassVar[dict[str, Any]]
    # Each method's options, as a dataclass.
    methods: ClassVar[Mapping[str, Any]]
    priors: Mapping[str, Any]
    # Whether its fit can learn from earlier held-out rows as it scores the later ones.
    _scores_one_step_ahead: ClassVar[bool] = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "priors", _Priors(self.priors))

    @property
    @abstractmethod
    def title(self) -> str:
        """The model in a few plain words."""

    @property
    @abstractmethod
    def columns(self) -> tuple[str, ...]:
        """The columns that a training table needs."""

    @abstractmethod
    def _bind(self, data: pd.DataFrame) -> Problem:
        """Validate and encode a table."""

    @abstractmethod
    def _make_fit(self, problem: Any, tree: xr.DataTree, record: Record) -> F:
        """Wrap draws in this model's kind of fit."""

    def _estimate(
        self, problem: Any, method: str, options: Any, seed: int, cores: int | None
    ) -> tuple[xr.Dataset, Record]:
        """Run a method other than NUTS. A point estimate is a posterior with one draw."""
        raise NotImplementedError(f"{type(self).__name__} lists method={method!r} and lacks it.")

    def build(self, data: pd.DataFrame) -> Any:
        """Return a plain PyMC model with named dimensions, to inspect, sample or extend.

        Parameters
        ----------
        data : DataFrame

        Returns
        -------
        pymc.Model
        """
        return self._read(data).build()

    def describe(self, data: pd.DataFrame) -> pd.DataFrame:
        """Return every parameter's prior, as it would be for this table.

        Parameters
        ----------
        data : DataFrame
            Default priors are scaled from it.

        Returns
        -------
        DataFrame
            A row per parameter. Its index holds the names that ``priors=`` accepts.
        """
        return prior_table(self._read(data).parameters)

    def prior_predictive(
        self, data: pd.DataFrame, *, draws: int | None = None, seed: int | None = None
    ) -> PredictiveCheck:
        """Simulate tables from the priors alone, and set them beside the real one.

        Parameters
        ----------
        data : DataFrame
        draws : int, optional
            The number of tables: 500, or fewer for a large one.
        seed : int, optional

        Returns
        -------
        PredictiveCheck
        """
        problem, rng = self._read(data), np.random.default_rng(seed)
        draws = affordable_draws(len(problem.table)) if draws is None else draws
        require_whole("draws", draws)
        width = len(problem.table) + sum(each.size for each in problem.parameters)
        require_room_for_draws(draws, width, "rows and parameters")
        values = draw_from_priors(problem.parameters, draws, rng)
        replicates = problem.replicate(problem.posterior(values), rng)
        return PredictiveCheck("Prior", problem.observed, replicates)

    def fit(
        self,
        data: pd.DataFrame,
        method: str = "nuts",
        *,
        seed: int | None = None,
        progress: bool = True,
        cores: int | None = None,
        **options: Any,
    ) -> F:
        """Fit the model to a table, which is left unchanged.

        Parameters
        ----------
        data : DataFrame
        method : str, default "nuts"
            "nuts" for the posterior, or one of the model's other methods, such as "em".
        seed : int, optional
            The same seed gives the same fit. Without one, a seed is drawn and kept in ``fit.seed``.
        progress : bool, default True
            Whether to show a progress bar, and to say when something is being compiled.
        cores : int, optional
            How many chains or restarts run at once. It does not change the result.
        **options
            Those of the method, below. The model's own docstring lists any further ones, and
            any default that it changes.

        Other Parameters
        ----------------
        draws, tune : int, optional
            NUTS: kept and warm-up draws per chain. By default 1000 and 1000, but a large model
            has its own. If `draws` is not given and R-hat or
            ESS fails, the chains run again with more, up to 9000. There are at most three runs:
            ``fit.record.options`` holds the last, and ``fit.diagnostics.notes`` the reasons.
        chains : int, default 4
            NUTS: the number of chains.
        sampler : {"nutpie", "pymc", "numpyro", "blackjax"}, default "nutpie"
            NUTS: whose implementation to use.
        target_accept : float, optional
            NUTS: the nearer to 1, the smaller the steps. By default 0.9, and after a divergence
            the chains run again with 0.99, then 0.999.
        extend : callable, optional
            NUTS: a function that is given the model of `build`, and adds PyMC terms to it:
            evidence, constraints or derived quantities. It may not alter or remove any.
        restarts : int, optional
            EM: the number of starts. The default falls as the table grows.
        max_iterations : int, default 2000
            EM: the cap for one start. A run that reaches it has not converged.
        tolerance : float, default 1e-9
            EM: the gain in log likelihood per row, over three iterations, at which it stops.
        variance_floor : float, default 1e-6
            EM: the least variance of a state, as a fraction of the one-state fit's.

        Returns
        -------
        Fit

        Raises
        ------
        DataError
            If the table cannot be used as it is.

        Warns
        -----
        ConvergenceWarning
            Once, if the fit fails its diagnostics.
        DataWarning
            If part of a row is treated as missing.
        """
        settings = self._options(method, options)
        seed = settled_seed(seed)
        if cores is not None:
            require_whole("cores", cores)
        began = time.perf_counter()
        with announce_compiling(progress):
            problem = self._read(data)
            tree, record = self._infer(problem, method, settings, seed, cores, progress)
            problems, notes = problem.check(tree["posterior"].to_dataset())
            unchecked = self._make_fit(problem, tree, record)
            misfits = unchecked._misfits()
        if not unchecked.is_bayesian:
            problems = [*problems, *_without_claims(unchecked._totals)]
            if stated := ", ".join(map(repr, self._stated_priors)):
                notes = [*notes, _PRIORS_UNUSED.format(method, stated)]
        diagnostics = record.diagnostics.adding(problems, [*notes, *problem.messages], misfits)
        record = replace(record, diagnostics=diagnostics, seconds=time.perf_counter() - began)
        diagnostics._warn_if_failed(self.title)
        return self._make_fit(problem, tree, record)

    def to_dict(self) -> dict[str, Any]:
        """Return the model as JSON-ready data."""
        settings = {each.name: getattr(self, each.name) for each in fields(self)}
        settings["priors"] = {name: prior.to_dict() for name, prior in self.priors.items()}
        responses = {k: v.to_dict() for k, v in settings.items() if isinstance(v, Response)}
        return settings | responses

    @classmethod
    def from_dict(cls, description: Mapping[str, Any]) -> Self:
        """Rebuild a model from `to_dict`."""
        settings = dict(description)
        priors = {name: Prior(**prior) for name, prior in settings.pop("priors").items()}
        settings |= {k: Response.from_dict(v) for k, v in settings.items() if isinstance(v, dict)}
        return cls(**settings | {"priors": priors})

    def __repr__(self) -> str:
        settings = ", ".join(f"{name}={value}" for name, value in self._settings().items())
        return f"{type(self).__name__}({settings})"

    def _repr_html_(self) -> str:
        return html_card(self.title, pd.Series(self._settings(), name="setting").to_frame())

    @property
    def _dependence(self) -> Dependence:
        """What ties rows together: by default the fields `policy` and `time`, if it has them."""
        return Dependence(getattr(self, "policy", None), getattr(self, "time", None))

    def _outcomes(self, frame: pd.DataFrame) -> Outcomes:
        """Return what the model explains in each row, for cross-validation."""
        found = Outcomes.of(self._bind(frame), (self._dependence.policy, self._dependence.time))
        if isinstance(getattr(self, "response", None), Tweedie):
            return found._replace(is_discrete=found.observed == 0)
        return found

    def _actual(self, frame: pd.DataFrame) -> Array:
        """Return each row's value of what `predict` gives by default, or NaN, for a backtest."""
        return self._outcomes(frame).actual

    def _periods(self, frame: pd.DataFrame) -> tuple[Array, pd.Index]:
        """Return the period in which each row became known, as a number and as a label."""
        name, series = self._dependence.time, self._dependence.series
        if name is None and series is None:
            raise TypeError(f"A backtest needs a model of time, such as a Trend, not {self!r}.")
        if name is None:
            raise ValueError("A backtest cuts the table by period. Give the model time=.")
        time, calendar = columns.column(frame, name), self._dependence.calendar(frame)
        return calendar.ordinals(time), calendar.advance(time, 0)

    def _training_rows(self, frame: pd.DataFrame, is_past: Array, is_next: Array) -> pd.DataFrame:
        """Return what a backtest's fit may see of the past rows, and of those that it forecasts."""
        return frame[is_past]

    def _with_priors(self, priors: Mapping[str, Prior], problem: Any) -> Self:
        """Return the model with these priors, and with all else fixed that `problem` settled."""
        return replace(self, priors=priors)

    @property
    def _stated_priors(self) -> list[str]:
        """The parameters on which the user has put a prior."""
        return list(self.priors)

    def _settings(self) -> dict[str, str]:
        """Return the arguments that differ from their defaults."""
        return {
            each.name: repr(value)
            for each in fields(self)
            if (value := getattr(self, each.name)) not in (each.default, {})
            or each.metadata.get("always_shown")
        }

    def _options(self, method: str, options: Mapping[str, Any]) -> Any:
        require_choice("method", method, self.methods)
        valid = [each.name for each in fields(self.methods[method])]
        for name in options:
            if name not in valid:
                raise TypeError(f"method={method!r} has no option {name!r}. {suggest(name, valid)}")
        return self.methods[method](**options)

    def _infer(
        self, problem: Any, method: str, options: Any, seed: int, cores: int | None, progress: bool
    ) -> tuple[xr.DataTree, Record]:
        priors = _priors_used(problem) if method in POSTERIOR_METHODS else {}
        if method != "nuts":
            posterior, record = self._estimate(problem, method, options, seed, cores)
            return xr.DataTree.from_dict({"posterior": posterior}), replace(record, priors=priors)
        tree, diagnostics, used = nuts.sample(problem, options, seed, cores, progress)
        settled = {name: value for name, value in vars(used).items() if name != "extend"}
        if added := list(problem.extension):
            diagnostics = diagnostics.adding([], [_EXTENDED.format(", ".join(map(repr, added)))])
        record = Record("nuts", seed, settled, diagnostics, diagnostics.ok, priors, extension=added)
        return tree, record

    def _read(self, data: pd.DataFrame) -> Problem:
        problem = self._bind(data)
        problem.messages += near_duplicates(problem.table)
        for message in problem.messages:
            warn(message, DataWarning)
        return problem


def _priors_used(problem: Problem) -> dict[str, dict[str, Any]]:
    described = prior_table(problem.parameters)
    return dict(described.astype(object).where(described.notna(), None).to_dict("index"))


def _without_claims(observed: pd.DataFrame) -> list[str]:
    return [
        f"Column {name!r} has no claim at all, so its estimated rate is zero. Use NUTS."
        for name, values in observed.items()
        if values.dtype.kind == "i" and not values.any()
    ]
