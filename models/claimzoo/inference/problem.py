"""A model bound to a table: all that the drivers and the fit need to know about it."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping, Sequence
from functools import cached_property
from typing import Any, Literal, NamedTuple, Protocol, Self

import numpy as np
import pandas as pd
import xarray as xr

from claimzoo.inference.compiled import CompiledPosterior
from claimzoo.inference.record import FORMAT
from claimzoo.numerics.arrays import Array
from claimzoo.priors import Parameter, Prior, apply_overrides

type Values = dict[str, Array]


class Specification(Protocol):
    """What a problem needs of its `Model`."""

    @property
    def priors(self) -> Mapping[str, Prior]:
        """The user's priors."""

    def _bind(self, data: pd.DataFrame) -> "Problem": ...


class Problem(ABC):
    """A model with its validated training rows.

    Attributes
    ----------
    model : Model
    table : DataFrame
        A private copy of the columns that the model uses.
    messages : list of str
        What the user should know about how the rows were read.
    saved_format : int
        The format of the release that made the fit. An older fit keeps its release's priors.
    as_saved : tuple of (Model, DataFrame) or None
        For an older fit, the model and table in its file, before they were migrated.
    curvature_step : float or None
        For a likelihood with kinks, the step over which to measure its second derivatives.
    extension : sequence of str
        What ``extend=`` has added, while the model is being fitted.
    """

    model: Specification
    table: pd.DataFrame
    messages: list[str]
    saved_format: int = FORMAT
    as_saved: tuple[Specification, pd.DataFrame] | None = None
    curvature_step: float | None = None
    extension: Sequence[str] = ()

    @cached_property
    def parameters(self) -> list[Parameter]:
        """The unknowns, under the user's priors where there are any."""
        return apply_overrides(self.default_parameters(), self.model.priors)

    @property
    def free_parameters(self) -> int:
        """The number of unknowns, for AIC and BIC."""
        return sum(each.free_size for each in self.parameters)

    @property
    def adaptation(self) -> Literal["diag", "low_rank"]:
        """The kind of mass matrix that nutpie should learn for the compiled posterior."""
        return "diag"

    @property
    def run_length(self) -> tuple[int, int] | None:
        """The warm-up and kept draws of a first run, where the usual ones do not suit."""
        return None

    @property
    def first_target_accept(self) -> float | None:
        """A lower one, where the posterior is so smooth that a first run may try long steps."""
        return None

    @property
    def coords(self) -> dict[str, Sequence[object]]:
        """The labels of every dimension."""
        return {dim: labels for each in self.parameters for dim, labels in each.coords.items()}

    @property
    @abstractmethod
    def observed(self) -> pd.DataFrame:
        """The values that the likelihood explains, in rows that have any; NaN where missing.

        Columns of counts have an integer type.
        """

    @cached_property
    def observed_positions(self) -> Array:
        """Where each row of `observed` is in `table`."""
        if len(self.observed) == len(self.table):
            return np.arange(len(self.table))
        if self.table.index.is_unique:
            return self.table.index.get_indexer(self.observed.index)
        return self.model._bind(self.table.reset_index(drop=True)).observed.index.to_numpy()

    @abstractmethod
    def default_parameters(self) -> list[Parameter]:
        """Return the unknowns, with priors scaled from the table."""

    @abstractmethod
    def build(self) -> Any:
        """Return the PyMC model."""

    def compile(self) -> CompiledPosterior | None:
        """Return the same posterior as a cached C function, or None to sample through PyMC."""
        return None

    def without_priors(self) -> Self:
        """Return the problem under its default priors, as a point estimator sees it."""
        defaults = self.default_parameters()  # first, so that the copy shares what this caches
        bare = copy.copy(self)
        bare.parameters = defaults
        return bare

    @abstractmethod
    def starts(self, rng: np.random.Generator, cores: int | None) -> list[Values]:
        """Return one or more points inside the posterior's bulk, for chains to start near."""

    def posterior(self, values: Mapping[str, Array]) -> xr.Dataset:
        """Label draws shaped ``(chain, draw, ...)``. Models add derived quantities here."""
        variables = {p.name: (("chain", "draw", *p.dims), values[p.name]) for p in self.parameters}
        chains, draws = next(iter(variables.values()))[1].shape[:2]
        coords = {"chain": range(chains), "draw": range(draws), **self.coords}
        return xr.Dataset(variables, {dim: list(labels) for dim, labels in coords.items()})

    def finish(self, posterior: xr.Dataset, rng: np.random.Generator) -> xr.Dataset:
        """Add draws of whatever was integrated out while sampling."""
        return posterior

    def judged(self, posterior: xr.Dataset) -> xr.Dataset:
        """Return the quantities whose R-hat and ESS decide the diagnostics."""
        return posterior

    @abstractmethod
    def replicate(self, posterior: xr.Dataset, rng: np.random.Generator) -> dict[str, Array]:
        """Return a new table's worth of each `observed` column per draw: ``(draws, rows)``."""

    def draw_from_likelihood(self, values: Values, rng: np.random.Generator) -> dict[str, Array]:
        """Like `replicate`, from the declared parameters, and with no cap on wild outcomes."""
        return self.replicate(self.posterior(values), rng)

    def simulate_table(
        self, values: Values, table: pd.DataFrame, rng: np.random.Generator
    ) -> pd.DataFrame:
        """Return the table with its responses drawn at one value of the parameters."""
        return self.filled(table, self.draw_from_likelihood(values, rng))

    def filled(self, table: pd.DataFrame, drawn: Mapping[str, Array]) -> pd.DataFrame:
        """Return the table with one simulation in its observed rows, and the others blank."""
        rows = self.observed.index
        return table.assign(**{name: pd.Series(values[0], rows) for name, values in drawn.items()})

    def joint_log_likelihood(self, posterior: xr.Dataset) -> Array | None:
        """Return log p(table | draw) for each draw, or None if it is the sum over the rows."""
        return None

    def check(self, posterior: xr.Dataset) -> tuple[list[str], list[str]]:
        """Return problems and notes about a fit that only this model can see."""
        return [], []


class Outcomes(NamedTuple):
    """What happened in every row of a table, as a model reads it. NaN is for nothing observed."""

    actual: Array  # of what `predict` gives by default
    observed: Array  # a column for each of `Problem.observed`
    is_discrete: Array  # which of those values have a probability, and not a density

    @classmethod
    def of(cls, problem: Problem, keys: Collection[str | None] = ()) -> Self:
        """Take the last response as the one predicted, and only counts as discrete.

        The columns `keys` only place a row, even if the problem lists its whole table as observed.
        """
        responses = problem.observed.drop(columns=list(keys), errors="ignore")
        observed = np.full((len(problem.table), responses.shape[1]), np.nan)
        observed[problem.observed_positions] = responses.to_numpy(float, na_value=np.nan)
        is_count = np.array([dtype.kind == "i" for dtype in responses.dtypes])
        return cls(observed[:, -1].copy(), observed, ~np.isnan(observed) & is_count)


def with_claims(
    table: pd.DataFrame, count: str, amount: str, claims: pd.Series, typical: float
) -> pd.DataFrame:
    """Return the table with these counts, and with amounts that only hold a place."""
    claims = claims.reindex(table.index)
    # A severity model refuses amounts that are all equal.
    amounts = claims * typical * np.linspace(1, 2, len(table))
    return table.assign(**{count: claims, amount: amounts})
