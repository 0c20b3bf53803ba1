"""From draws to rows: any period, and any segment, seen or not."""

import zlib
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import xarray as xr

from claimzoo.numerics.arrays import Array, chunks
from claimzoo.trend.components import Component, components_of
from claimzoo.trend.noise import widened
from claimzoo.trend.reader import Rows

if TYPE_CHECKING:
    from claimzoo.trend.problem import TrendProblem


class Piece(NamedTuple):
    """Some rows' positions, and the arguments of their noise over ``(row, draw)``."""

    rows: Array
    predictor: Array
    spread: Array
    weight: Array


class Paths:
    """A fit's draws, continued at random into the future and to new segments.

    Each segment of each component has its own stream of random numbers. A row's prediction thus
    does not depend on which other rows are asked for, and rows that share a parent move together.
    A point fit takes no random steps.
    """

    def __init__(
        self,
        problem: "TrendProblem",
        posterior: xr.Dataset,
        seed: int = 0,
        draw_of: Array | None = None,
    ) -> None:
        self.problem, self.reader, self.seed = problem, problem.reader, seed
        self.method = posterior.attrs.get("method", "nuts")
        self.model, self.components = problem.model.as_fitted_by(self.method), problem.components
        if self.model is not problem.model:
            self.components = components_of(self.model, self.reader)
        self.noise = problem.noise if self.method == "nuts" else problem.model.noise(self.method)
        size = posterior.sizes["chain"] * posterior.sizes["draw"]
        self._draw_of = np.arange(size) if draw_of is None else draw_of
        self.draws = len(self._draw_of)
        self._values = {
            name: variable.to_numpy().reshape(size, -1) for name, variable in posterior.items()
        }

    def value(self, name: str, default: Any = None) -> Array:
        """Return a variable over ``(element, draw)``."""
        if name not in self._values:
            return np.full((1, self.draws), default, dtype=float)
        return self._values[name][self._draw_of].T

    def pieces(self, rows: Rows) -> Iterator[Piece]:
        """Yield the rows in pieces that fit in memory."""
        periods = max(self.reader.periods, int(rows.period.max()) + 1)
        order = np.argsort(rows.series, kind="stable")
        _, firsts = np.unique(rows.series[order], return_index=True)
        bounds = np.r_[firsts, len(order)]
        names = [name for name in ("intercept", "coef", "drift") if name in self._values]
        coefficients = np.concatenate([self.value(name) for name in names])
        spread = self.value(str(self.model.response.spread_name), 1.0)
        for some in chunks(len(firsts), periods * self.draws):
            members = order[bounds[some.start] : bounds[some.stop]]
            segments = [np.unique(each) for each in rows.segment[members].T]
            paths = [self.path(each, segments[each.tier], periods) for each in self.components]
            loading = self.of_series("loading", segments[-1])
            volatility = self.of_series("volatility", segments[-1])
            for run in chunks(len(members), self.draws):
                own = rows.take(members[run])
                places = [
                    np.searchsorted(*pair) for pair in zip(segments, own.segment.T, strict=True)
                ]
                predictor = own.design[:, : len(coefficients)] @ coefficients + own.offset[:, None]
                for each, path in zip(self.components, paths, strict=True):
                    added = path[places[each.tier], *each.position(own, self.reader.origin)]
                    added *= own.design[:, each.column, None]
                    predictor += added * loading[places[-1]] if each.is_loaded else added
                weight = own.weight[:, None] / volatility[places[-1]] ** 2
                yield Piece(members[run], predictor, spread, weight)

    def simulate(self, rows: Rows, rng: np.random.Generator) -> Array:
        """Return a value for each draw and row."""
        values = np.empty((self.draws, len(rows.period)))
        for piece in self.pieces(rows):
            values[:, piece.rows] = self.noise.draw(*piece[1:], rng).T
        return values

    def path(self, component: Component, segments: Array, periods: int) -> Array:
        """Return what a component adds, over ``(segment, period, across, draw)``."""
        known, fitted, across = component.shape
        length = periods - component.first if component.is_timed else fitted
        effects = np.zeros((len(segments), length, across, self.draws))
        is_known = segments < known
        stored = self._values[component.name].reshape(-1, *component.shape)
        picked = stored[np.ix_(self._draw_of, segments[is_known])]
        effects[is_known, :fitted] = np.moveaxis(picked, 0, -1)
        if self.method == "nuts" and (length > fitted or not is_known.all()):
            scale = np.repeat(self.value(f"{component.name}_scale"), len(segments), axis=0)
            if self.problem.is_volatile(component):
                scale = scale * self.of_series("volatility", segments)
            for at, segment in enumerate(segments):
                unknown = effects[at, fitted * is_known[at] :]
                unknown[:] = self._random_effects(component, segment, scale[at], unknown.shape)
        momentum, reversion = (
            self.value(name, getattr(self.model, name))[0] for name in ("momentum", "reversion")
        )
        return component.path(effects, momentum, reversion, self.reader.periods)

    def of_series(self, name: str, series: Array) -> Array:
        """Return each series' "loading" or "volatility", over ``(series, draw)``."""
        values = np.ones((len(series), self.draws))
        if name not in self._values:
            return values
        stored = self._values[name]
        is_known = series < stored.shape[1]
        values[is_known] = stored[np.ix_(self._draw_of, series[is_known])].T
        for at in np.flatnonzero(~is_known) if self.method == "nuts" else ():
            # A new series is like one of the fitted ones, and nothing says which.
            like = self._stream(name, series[at]).integers(stored.shape[1], size=self.draws)
            values[at] = stored[self._draw_of, like]
        return values

    def _random_effects(
        self, component: Component, segment: int, scale: Array, shape: tuple[int, ...]
    ) -> Array:
        if self.problem.is_heavy(component):
            half = self.problem.scales.tail_df / 2
            factor = self._stream(f"{component.name}_factor", segment).gamma(half, 1 / half, shape)
            per_unit = self.reader.design.deviation[component.column - 1] if component.column else 1
            scale = widened(scale * per_unit, factor, self.noise.is_logged) / per_unit
        return scale * self._stream(component.name, segment).standard_normal(shape)

    def _stream(self, name: str, segment: int) -> np.random.Generator:
        return np.random.default_rng([self.seed, zlib.crc32(name.encode()), int(segment)])
