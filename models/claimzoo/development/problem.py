"""A development model bound to its training table."""

from abc import abstractmethod
from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any, override

import numpy as np
import pandas as pd
import xarray as xr

from claimzoo.development import checks
from claimzoo.development.compiled.approximation import Approximation
from claimzoo.development.increments import Increment
from claimzoo.development.observed import Observed
from claimzoo.development.projection import Square, project
from claimzoo.development.rows import Cells, Triangles
from claimzoo.development.settings import DevelopmentSettings
from claimzoo.inference.compiled import CompiledPosterior
from claimzoo.inference.problem import Problem, Values
from claimzoo.numerics.arrays import Array
from claimzoo.priors import Parameter

_STARTS, _TUNE, _DRAWS = 4, 150, 1000


def flat_draws(posterior: xr.Dataset) -> Values:
    """Return every variable with its chains and draws along one axis."""
    return {str(n): each.to_numpy().reshape(-1, *each.shape[2:]) for n, each in posterior.items()}


class TriangleProblem(Problem):
    """What the default model, Meyers' models and the chain ladder have in common.

    Attributes
    ----------
    triangles : Triangles
    kinds : list of str
        The kinds of amount that it develops.
    """

    model: DevelopmentSettings[Any]
    kinds: list[str]
    # What its pointwise likelihood is a density of.
    explains = "increments"

    def __init__(self, triangles: Triangles) -> None:
        self.triangles, self.model = triangles, triangles.model
        self.table = triangles.table
        self.messages = [*triangles.messages, *checks.read_with_care(triangles)]

    @property
    def ultimate_kind(self) -> str:
        """The kind of amount that develops into the ultimate, unless another is asked for."""
        return self.kinds[-1]

    @cached_property
    @override
    def observed_positions(self) -> Array:
        return np.flatnonzero(~np.isnan(self.triangles.values[self.model.scored]))

    @cached_property
    def cells(self) -> Cells:
        """The places of the `observed` rows."""
        return self.triangles.locate(self.table.iloc[self.observed_positions])

    @property
    @override
    def observed(self) -> pd.DataFrame:
        kind, at = self.model.scored, self.observed_positions
        values = self.triangles.values[kind][at]
        return pd.DataFrame({self.model.amounts[kind]: values}, self.table.index[at])

    @abstractmethod
    def square(
        self, values: Values, draw_of: Array, segment: int, seed: int, has_noise: bool
    ) -> Square:
        """Return a segment's completed square at each of some draws: simulated, or its mean."""

    def exact_means(self, values: Values, segment: int) -> dict[str, Array] | None:
        """Return each kind's mean square, if that needs no simulation."""
        return None

    def exact_variances(self, values: Values, segment: int, kind: str) -> Array | None:
        """Return the last age's variance by origin and in total, if that needs no simulation."""
        return None

    @abstractmethod
    def redrawn(self, values: Values, segment: int, seed: int) -> dict[str, Array]:
        """Return a segment's cumulative amounts with the fitted cells simulated afresh."""

    @abstractmethod
    def log_likelihoods(self, values: Values, segment: int) -> dict[str, Array]:
        """Return each kind's log densities over ``(draw, origin, age)``; 0 where none is fitted."""

    @abstractmethod
    def residuals(self, values: Values, segment: int) -> dict[str, Array]:
        """Return each kind's residuals as normal scores, over ``(draw, origin, age)``, or NaN."""

    def pointwise(self, posterior: xr.Dataset) -> Iterator[tuple[Array, Array]]:
        """Yield positions in `observed` and their log likelihoods, a segment at a time."""
        values = flat_draws(posterior)
        for segment in np.unique(self.cells.segment):
            rows = np.flatnonzero(self.cells.segment == segment)
            logs = self.log_likelihoods(values, segment)[self.model.scored]
            yield rows, logs[:, self.cells.origin[rows], self.cells.age[rows]]

    @override
    def check(self, posterior: xr.Dataset) -> tuple[list[str], list[str]]:
        return [], checks.tail_notes(self.triangles, self.ultimate_kind)

    @override
    def joint_log_likelihood(self, posterior: xr.Dataset) -> Array:
        values = flat_draws(posterior)
        parts = (self.log_likelihoods(values, at) for at in range(len(self.triangles.segments)))
        return np.sum([each.sum(axis=(1, 2)) for part in parts for each in part.values()], axis=0)

    @override
    def replicate(self, posterior: xr.Dataset, rng: np.random.Generator) -> dict[str, Array]:
        drawn = self._redrawn_rows(flat_draws(posterior), self.cells, rng)
        return {self.model.amounts[self.model.scored]: drawn[self.model.scored]}

    @override
    def simulate_table(
        self, values: Values, table: pd.DataFrame, rng: np.random.Generator
    ) -> pd.DataFrame:
        triangles, table = self.triangles, table.copy()
        drawn = self._redrawn_rows(flat_draws(self.posterior(values)), triangles.cells, rng)
        for kind, found in drawn.items():
            column = triangles.values[kind].copy()
            column[triangles.used] = np.where(np.isnan(column[triangles.used]), np.nan, found[0])
            table[self.model.amounts[kind]] = column
        return table

    def _redrawn_rows(self, values: Values, cells: Cells, rng: np.random.Generator) -> Values:
        """Return simulations of some rows as the table holds them: cumulative, or incremental."""
        seed, draws = int(rng.integers(2**31)), len(next(iter(values.values())))
        drawn = {kind: np.empty((draws, len(cells.age))) for kind in self.kinds}
        for segment in np.unique(cells.segment):
            rows = np.flatnonzero(cells.segment == segment)
            for kind, square in self.redrawn(values, segment, seed).items():
                square = np.diff(square, prepend=0.0) if self.model.incremental else square
                drawn[kind][:, rows] = square[:, cells.origin[rows], cells.age[rows]]
        return drawn


class DevelopmentProblem(TriangleProblem):
    """The default model, with its priors, its two log posteriors and its simulations."""

    def __init__(self, triangles: Triangles) -> None:
        super().__init__(triangles)
        self.kinds = list(triangles.cumulative)

    @cached_property
    def increments(self) -> Observed:
        """What the likelihood explains, with the model's structure."""
        return Observed(self.triangles)

    @cached_property
    def approximation(self) -> Approximation:
        """The Laplace approximation, under the default priors if the user's cannot be compiled."""
        is_compiled = all(each.prior.is_compiled for each in self.parameters)
        parameters = self.parameters if is_compiled else self.default_parameters()
        return Approximation(self.increments, parameters)

    @property
    @override
    def run_length(self) -> tuple[int, int]:
        # The coordinates leave little to tune.
        return _TUNE, _DRAWS

    @override
    def default_parameters(self) -> list[Parameter]:
        return self.increments.structure.parameters

    @override
    def build(self) -> Any:
        from claimzoo.development.pymc_model import build_default

        return build_default(self.increments, self.parameters)

    @override
    def compile(self) -> CompiledPosterior:
        return self.approximation.posterior()

    @override
    def starts(self, rng: np.random.Generator, cores: int | None) -> list[Values]:
        return [self.approximation.start(rng) for _ in range(_STARTS)]

    @override
    def judged(self, posterior: xr.Dataset) -> xr.Dataset:
        # A pool has thousands of own effects, and what counts is the ultimates that they lead to.
        values, sizes = flat_draws(posterior), (posterior.sizes["chain"], posterior.sizes["draw"])
        ultimates, every = {}, np.arange(np.prod(sizes))
        for at, name in enumerate(self.triangles.segments):
            square = self.square(values, every, at, 0, has_noise=False).amounts[self.ultimate_kind]
            if np.ptp(total := square[..., -1].sum(axis=1)):
                ultimates[f"ultimate[{name}]"] = ("chain", "draw"), total.reshape(sizes)
        return posterior.drop_dims("segment", errors="ignore").assign(ultimates)

    @override
    def square(
        self, values: Values, draw_of: Array, segment: int, seed: int, has_noise: bool
    ) -> Square:
        is_known = {k: ~np.isnan(each[segment]) for k, each in self.triangles.cumulative.items()}
        return project(self.increments, values, draw_of, segment, seed, has_noise, is_known)

    @override
    def redrawn(self, values: Values, segment: int, seed: int) -> dict[str, Array]:
        changes = {kind: each[None, segment] for kind, each in self.increments.change.items()}
        is_known = {
            kind: np.isnan(found[0]) & self.triangles.is_stated[kind][segment]
            for kind, found in self._in_squares(changes).items()
        }
        every = np.arange(len(values["share"]))
        return project(self.increments, values, every, segment, seed, True, is_known).amounts

    @override
    def log_likelihoods(self, values: Values, segment: int) -> dict[str, Array]:
        change, unit = self.increments.change, self.increments.volumes.unit[segment]
        found = self._distributions(values, segment)
        logs = {k: each.log_density(change[k][segment])[:, 0] for k, each in found.items()}
        return {k: np.nan_to_num(each - np.log(unit)) for k, each in self._in_squares(logs).items()}

    @override
    def residuals(self, values: Values, segment: int) -> dict[str, Array]:
        change = self.increments.change
        found = self._distributions(values, segment)
        return self._in_squares(
            {k: v.normal_score(change[k][segment])[:, 0] for k, v in found.items()}
        )

    def _distributions(self, values: Values, segment: int) -> dict[str, Increment]:
        segments = np.array([segment])
        return self.increments.distributions(self.increments.at_places(values, segments), segments)

    def _in_squares(self, by_place: Mapping[str, Array]) -> dict[str, Array]:
        squares = {}
        for kind, values in by_place.items():
            squares[kind] = np.full((len(values), *self.triangles.shape[1:]), np.nan)
            squares[kind][:, self.increments.origin, self.increments.age] = values
        return squares
