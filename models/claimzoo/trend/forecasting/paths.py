"""From draws to rows: any period, and any segment, seen or not."""

import copy
import zlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from claimzoo.numerics.arrays import Array, chunks
from claimzoo.responses.counts import Count
from claimzoo.terms.component import Component
from claimzoo.trend.noise import widened
from claimzoo.trend.rows import TrendRows
from claimzoo.trend.state_space import StateSpace, components_of


class Piece(NamedTuple):
    """Some rows' positions, and the arguments of their noise over ``(row, draw)``."""

    rows: Array
    predictor: Array
    dispersion: Array
    weight: Array


class Paths:
    """A fit's draws, continued at random into the future and to new segments.

    Each segment of each component has its own stream of random numbers. A row's prediction thus
    does not depend on which other rows are asked for, and rows that share a parent move together.
    A point fit has no scales, and so takes no random steps.
    """

    def __init__(
        self,
        problem: StateSpace,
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
        self._values = {name: each.to_numpy().reshape(size, -1) for name, each in posterior.items()}

    def thinned(self, most: int) -> "Paths":
        """Return the paths of at most this many evenly spaced draws."""
        thinned = copy.copy(self)
        thinned.draws = min(most, self.draws)
        thinned._draw_of = self._draw_of[np.arange(thinned.draws) * self.draws // thinned.draws]
        return thinned

    def has(self, name: str) -> bool:
        """Return whether the fit has this variable."""
        return name in self._values

    def value(self, name: str, default: Any = None) -> Array:
        """Return a variable over ``(element, draw)``."""
        if name not in self._values:
            return np.full((1, self.draws), default, dtype=float)
        return self._values[name][self._draw_of].T

    @property
    def dynamics(self) -> list[Array]:
        """Each draw's momentum and reversion, whether stated or learned."""
        return [self.value(n, getattr(self.model, n))[0] for n in ("momentum", "reversion")]

    def pieces(self, rows: TrendRows) -> Iterator[Piece]:
        """Yield the rows in pieces that fit in memory."""
        return (piece for piece, _ in self._pieces(rows, is_integrated=False))

    def pieces_and_variances(self, rows: TrendRows) -> Iterator[tuple[Piece, Array]]:
        """Yield `pieces` without the new levels, shocks and future steps, and their variance.

        Given a draw those effects are normal, so they can be integrated out and not simulated.
        """
        return self._pieces(rows, is_integrated=True)

    def _pieces(self, rows: TrendRows, is_integrated: bool) -> Iterator[tuple[Piece, Array]]:
        periods = max(self.reader.periods, int(rows.period.max()) + 1)
        order = np.argsort(rows.series, kind="stable")
        _, firsts = np.unique(rows.series[order], return_index=True)
        bounds = np.r_[firsts, len(order)]
        names = [name for name in ("intercept", "coef", "drift") if name in self._values]
        coefficients = np.concatenate([self.value(name) for name in names])
        dispersion = self.value(str(self.model.response.dispersion_name), 1.0)
        for some in chunks(len(firsts), periods * self.draws):
            members = order[bounds[some.start] : bounds[some.stop]]
            segments = [np.unique(each) for each in rows.segment[members].T]
            paths = [
                self._path(each, segments[each.tier], periods, is_integrated)
                for each in self.components
            ]
            loading = self.of_series("loading", segments[-1])
            volatility = self.of_series("volatility", segments[-1])
            for run in chunks(len(members), self.draws):
                own = rows.take(members[run])
                places = list(map(np.searchsorted, segments, own.segment.T))
                predictor = own.design[:, : len(coefficients)] @ coefficients + own.offset[:, None]
                variance = np.zeros_like(predictor)
                for each, (path, unseen) in zip(self.components, paths, strict=True):
                    at = places[each.tier], *own.position(each, self.reader.origin)
                    multiplier = own.design[:, each.column, None]
                    multiplier = multiplier * loading[places[-1]] if each.is_loaded else multiplier
                    predictor += path[at] * multiplier
                    if unseen is not None:
                        variance += unseen[at] * multiplier**2
                weight = own.weight[:, None] / volatility[places[-1]] ** 2
                yield Piece(members[run], predictor, dispersion, weight), variance

    def simulate(self, rows: TrendRows, rng: np.random.Generator) -> Array:
        """Return a value for each draw and row."""
        values = np.empty((self.draws, len(rows.period)))
        for piece in self.pieces(rows):
            values[:, piece.rows] = self.noise.draw(*piece[1:], rng).T
        return values

    def simulate_rates(self, rows: TrendRows, rng: np.random.Generator) -> Array:
        """Return for each draw and row a rate, given which the count is Poisson."""
        rates, response = np.empty((self.draws, len(rows.period))), self.model.response
        assert isinstance(response, Count)
        for at, predictor, dispersion, _ in self.pieces(rows):
            rates[:, at] = response.draw_rate(np.minimum(predictor, 200), dispersion, rng).T
        return rates

    def path(self, component: Component, segments: Array, periods: int) -> Array:
        """Return what a component adds, over ``(segment, period, across, draw)``."""
        return self._path(component, segments, periods, is_integrated=False)[0]

    def _path(
        self, component: Component, segments: Array, periods: int, is_integrated: bool
    ) -> tuple[Array, Array | None]:
        known, fitted, across = component.shape
        length = periods - component.first if component.is_timed else fitted
        effects = np.zeros((len(segments), length, across, self.draws))
        is_known = segments < known
        stored = self._values[component.name].reshape(-1, *component.shape)
        picked = stored[np.ix_(self._draw_of, segments[is_known])]
        effects[is_known, :fitted] = np.moveaxis(picked, 0, -1)
        variance, (momentum, reversion) = None, self.dynamics
        if f"{component.name}_scale" in self._values and (length > fitted or not is_known.all()):
            scale, squares = self._scale(component, segments), np.zeros_like(effects)
            for at, segment in enumerate(segments):
                unknown = effects[at, fitted * is_known[at] :]
                sd = self._sd(component, segment, scale[at], unknown.shape)
                squares[at, fitted * is_known[at] :] = sd**2
                stream = self._stream(component.name, segment)
                unknown[:] = sd * stream.standard_normal(unknown.shape)
            if is_integrated:
                # A new segment's steps in the fitted periods are centred, and stay simulated.
                squares[:, : fitted * component.is_walk] = 0.0
                effects[squares > 0] = 0.0
                variance = component.variance(squares, momentum, reversion)
        return component.path(effects, momentum, reversion, self.reader.periods), variance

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

    def _scale(self, component: Component, segments: Array) -> Array:
        """Return the scale of each segment's unseen effects, over ``(segment, draw)``."""
        scale = self.value(f"{component.name}_scale")
        if len(scale) > 1:  # a baseline has one for each series
            known = np.vstack([scale, np.sqrt((scale**2).mean(axis=0))])
            return known[np.minimum(segments, len(scale))]
        scale = np.repeat(scale, len(segments), axis=0)
        is_volatile = self.problem.is_volatile(component)
        return scale * self.of_series("volatility", segments) if is_volatile else scale

    def _sd(
        self, component: Component, segment: int, scale: Array, shape: tuple[int, ...]
    ) -> Array:
        if self.method == "nuts" and self.problem.is_heavy(component):
            half = self.problem.scales.tail_df / 2
            factor = self._stream(f"{component.name}_factor", segment).gamma(half, 1 / half, shape)
            per_unit = self.reader.design.sd[component.column - 1] if component.column else 1
            scale = widened(scale * per_unit, factor, self.noise.is_logged) / per_unit
        return scale

    def _stream(self, name: str, segment: int) -> np.random.Generator:
        return np.random.default_rng([self.seed, zlib.crc32(name.encode()), int(segment)])
