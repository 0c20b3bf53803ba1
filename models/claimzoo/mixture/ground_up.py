"""What a mixture's figures share: the draws' distributions, the warnings and the intervals."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from claimzoo.errors import DataWarning, warn
from claimzoo.inference.fit import Fit
from claimzoo.inference.intervals import summarise, tails
from claimzoo.inference.wald import wald_ends
from claimzoo.mixture.checks import ground_up_doubt
from claimzoo.mixture.distribution.claims import Claims
from claimzoo.mixture.distribution.effects import Patterns
from claimzoo.mixture.distribution.severity import Severity
from claimzoo.mixture.problem import MixtureProblem
from claimzoo.mixture.rows import read_claims
from claimzoo.mixture.validation.experience import burning_cost_conflict
from claimzoo.numerics.arrays import Array, chunks
from claimzoo.tables import columns

_LEAST_SURVIVAL, _HUGE = 1e-280, 1e300
CHECKED_DRAWS = 100

type Rows = pd.DataFrame | Mapping[str, Any] | pd.Series | None
type _Formula = Callable[[Severity, Array, float], Array]  # at some points, from a floor up


class GroundUp(Fit):
    """A fit that can evaluate a formula of its ground-up distribution under each draw."""

    _problem: MixtureProblem

    def _with_bounds(
        self, measure: Callable[[Self], Array], values: Array, interval: float
    ) -> pd.DataFrame:
        """Return the mean and bounds of a measure, given its `values` for this fit."""
        # Between two infinite draws, interpolation would give NaN.
        table = summarise(np.minimum(values, _HUGE), pd.RangeIndex(values.shape[1]), interval)
        if not self.is_bayesian:
            table[["lower", "upper"]] = self._wald_bounds(measure, values, interval).T
        return table.mask(table > 1e-20 * _HUGE, np.inf)

    def _wald_bounds(
        self, measure: Callable[[Self], Array], estimate: Array, interval: float
    ) -> Array:
        """Return a point fit's lower and upper bounds by the delta method, or NaN without any."""
        return wald_ends(self, lambda fit: np.quantile(measure(fit), tails(interval), 0), estimate)

    @cached_property
    def _values(self) -> Array:
        return self._problem.draws(self.posterior)

    @cached_property
    def _severity(self) -> Severity:
        return self._problem.layout.severity(self._values)

    @cached_property
    def _ground_up(self) -> Severity:
        return self._problem.layout.ground_up(self._values)

    def _from(self, floor: float, most: int | None = None) -> Severity:
        """Return the distribution that describes losses from `floor` up, or some of its draws."""
        severity = self._ground_up if floor < self._problem.layout.lowest else self._severity
        return severity if most is None else severity[self._spaced_draws(min(most, self._draws))]

    def _some_draws(self, most: int) -> Severity:
        return self._from(np.inf, most)

    def _patterns(self, frame: pd.DataFrame) -> tuple[Patterns | None, Array]:
        """Return a table's distinct covariates, if the model has any, and each row's."""
        if not self._problem.model._covariate_columns:
            return None, np.zeros(len(frame), dtype=np.intp)
        covariates = self._problem.layout.covariates
        assert covariates is not None
        for name in self._problem.model._covariate_columns:
            columns.column(frame, name)
        return covariates.read(frame)

    def _read(
        self, frame: pd.DataFrame, quietly: bool = False, seed: int | None = None
    ) -> tuple[Claims, Severity]:
        """Return a table's claims, and the distribution that goes with their patterns."""
        claims, messages = read_claims(self._problem.model, frame, 0 in self._severity.masses)
        for message in [] if quietly else messages:
            warn(message, DataWarning)
        is_recorded = ~np.isnan(claims.amount)
        patterns, claims.pattern[is_recorded] = self._patterns(frame[is_recorded])
        return claims, self._applied(self._severity, patterns, seed)

    def _applied(
        self, severity: Severity, patterns: Patterns | None, seed: int | None = None
    ) -> Severity:
        """Return the distribution, ready for rows with these patterns."""
        if patterns is None or severity.effects is None:
            return severity
        rng = self._rng(seed).spawn(1)[0]
        return replace(severity, effects=severity.effects.applied_to(patterns, rng))

    @cached_property
    def _doubt(self) -> str | None:
        return ground_up_doubt(self._problem.sample, self._values)

    def _floor(self, above: float | None) -> float:
        if above is None:
            return -np.inf
        if np.ndim(above):
            raise ValueError("above is one number.")
        floor = float(read_numbers("above", above))
        if (self._severity.survival_to(floor) < _LEAST_SURVIVAL).any():
            raise ValueError(f"The fit gives a loss of above={above!r} or more no chance at all.")
        return floor

    def _warn_if_unidentified(self, floor: float) -> None:
        if floor < self._problem.layout.lowest and self._doubt is not None:
            warn(self._doubt, DataWarning)

    def _warn_if_contradicted(self, starts: Any, ends: Any, above: float | None) -> str | None:
        severity, floor = self._some_draws(CHECKED_DRAWS), self._floor(above)
        is_suspect = bool(self.diagnostics.misfits)
        sample, layers = self._problem.sample, (starts, ends)
        if message := burning_cost_conflict(sample, severity, layers, floor, is_suspect):
            warn(message, DataWarning)
        return message

    def _warn_if_endless(self, values: Array) -> None:
        if endless := np.isinf(values).any(axis=1).mean():
            warn(
                f"The mean is infinite in {endless:.2%} of the draws, where tail_shape is 1 or "
                "more. Apply a limit, take the median over draws, or use a prior on tail_shape "
                "that stays below 1, such as a Beta.",
                DataWarning,
            )

    def _measure(
        self, name: str, dim: str, points: Array, above: float | None, at: Rows, compute: _Formula
    ) -> xr.DataArray:
        floor, flat, rows = self._floor(above), points.ravel(), self._rows(at)
        patterns, pattern = (None, np.zeros(1, np.intp)) if rows is None else self._patterns(rows)
        severity = self._applied(self._from(floor), patterns)
        self._warn_if_unidentified(floor)
        which, point = np.indices([int(pattern.max(initial=-1)) + 1, len(flat)]).reshape(2, -1)
        values = np.empty((len(severity), len(which)))
        for some in chunks(len(which), severity.weight.size):
            values[:, some] = compute(severity.at(which[some]), flat[point[some]], floor)
        self._warn_if_endless(values)
        coords: dict[str, Any] = {each: self.posterior[each] for each in ("chain", "draw")}
        if rows is not None:
            values = values.reshape(len(values), pattern.max(initial=-1) + 1, len(flat))[:, pattern]
            coords["row"] = rows.index.to_flat_index().rename("row")
        coords |= {dim: points} if points.ndim else {}
        return xr.DataArray(values.reshape(*map(len, coords.values())), coords, tuple(coords), name)

    def _rows(self, at: Rows) -> pd.DataFrame | None:
        if at is None:
            if names := self._problem.model._covariate_columns:
                raise ValueError(
                    f"The claims depend on {', '.join(map(repr, names))}, so say which rows the "
                    "figure is for: give at=, a table with those columns."
                )
            return None
        if isinstance(at, Mapping | pd.Series):
            is_one_row = all(np.ndim(value) == 0 for value in dict(at).values())
            at = pd.DataFrame([dict(at)] if is_one_row else at)
        return columns.as_frame(at)


def read_numbers(name: str, stated: Any, least: float = -np.inf) -> Array:
    """Return a checked number, or a flat list of them."""
    try:
        values = np.asarray(stated, dtype=float)
    except (TypeError, ValueError):
        raise TypeError(f"{name} is a number or a list of numbers, not {stated!r}.") from None
    if values.ndim > 1 or np.isnan(values).any():
        raise ValueError(f"{name} is a number or a flat list of numbers, with no blank.")
    if (values < least).any():
        raise ValueError(f"{name} must be {least:g} or more, not {values.min():g}.")
    return values
