"""A component of a state space model: levels, walks, shocks or seasons, by segment and period.

It owns its design, the contrasts that its prior makes independent, its PyMC form, and its mean and
variance in later periods. A model's arguments state it, not a formula, and it has no tariff.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from claimzoo.numerics.arrays import Array

_MEANINGS = {
    "level": "departure of the average level from the parent's",
    "step": "step of the level",
    "slope_step": "step of the slope",
    "shock": "shock that lasts one period",
    "season": "effect of a season",
    "coef_step": "step of the coefficient",
    "axis_step": "step along the second axis",
    "surface_step": "step in time and along the second axis together",
}


@dataclass(frozen=True)
class Component:
    """An array of effects with one scale.

    Attributes
    ----------
    name, kind : str
        The kind is a key of `_MEANINGS`.
    tier : int
    shape : tuple of int
        The effects by segment, period and place on the second axis; 1 where it has no such axis.
    coords : dict
        The labels of the axes that it has.
    first : int
        The first period with an effect. A plain walk starts at rest, so its first is 1.
    column : int
        The design column that multiplies it; 0 is the ones.
    is_loaded : bool
        Whether each series' loading multiplies it.
    """

    name: str
    kind: str
    tier: int
    shape: tuple[int, int, int]
    coords: dict[str, Sequence[Any]]
    first: int = 0
    column: int = 0
    is_loaded: bool = False

    @property
    def size(self) -> int:
        """The number of effects."""
        return int(np.prod(self.shape))

    @property
    def meaning(self) -> str:
        """What one effect is."""
        return _MEANINGS[self.kind]

    @property
    def is_walk(self) -> bool:
        """Whether the effects add up along an axis. Such a path is centred."""
        return self.kind.endswith("step")

    @property
    def is_timed(self) -> bool:
        """Whether a new period brings a new effect."""
        return self.kind not in ("level", "season", "axis_step")

    @property
    def is_across(self) -> bool:
        """Whether it walks along the second axis."""
        return self.kind in ("axis_step", "surface_step")

    @property
    def has_momentum(self) -> bool:
        """Whether the model's momentum and reversion apply to it."""
        return self.kind in ("step", "coef_step")

    def dynamics(self, momentum: Any, reversion: Any) -> tuple[Any, Any]:
        """Return its own momentum and reversion, given the model's. A slope's step lasts."""
        return (momentum, reversion) if self.has_momentum else (float(self.kind == "slope_step"), 0)

    def contrasts(self, states: Array, lag: int) -> Iterator[tuple[Array, Array, float]]:
        """Yield effects, the states of the path `lag` periods earlier that they read, and signs."""
        later, earlier = states[:, lag:], states[:, : max(0, states.shape[1] - lag)]
        yield later, earlier, 1.0
        if self.is_across:
            yield later[..., 1:], earlier[..., :-1], -1.0

    def position(self, period: Array, across: Array, origin: int) -> tuple[Array, Array]:
        """Return each row's place along the last two axes of a `path`."""
        nowhere = np.zeros_like(period)
        if self.kind == "season":
            return (period + origin) % self.shape[1], nowhere
        return period if self.is_timed else nowhere, across if self.is_across else nowhere

    def path(self, effects: Array, momentum: Any, reversion: Any, periods: int) -> Array:
        """Return what effects over ``(segment, period, across, draw)`` add to the predictor.

        They may run past the fitted `periods`, over which alone a walk is centred.
        """
        if not self.is_walk:
            return effects
        path = np.pad(effects, ((0, 0), (self.first, 0), (int(self.is_across), 0), (0, 0)))
        path = carry(path.swapaxes(0, 1), *self.dynamics(momentum, reversion)).swapaxes(0, 1)
        if self.is_across:
            path = path.cumsum(axis=2)
        return path - path[:, :periods].mean(axis=(1, 2), keepdims=True)

    def variance(self, squares: Array, momentum: Array, reversion: Array) -> Array:
        """Return the variance of a `path` whose future effects have these variances."""
        from scipy import signal

        if not self.is_walk:
            return squares
        squares = np.pad(squares, ((0, 0), (self.first, 0), (int(self.is_across), 0), (0, 0)))
        variance, dynamics = squares.cumsum(axis=1), self.dynamics(momentum, reversion)
        if np.any(dynamics):
            impulse = np.zeros((squares.shape[1], squares.shape[3]))
            impulse[0] = 1.0
            response = carry(impulse, *dynamics)[None, :, None] ** 2
            summed = signal.fftconvolve(squares, response, axes=1)[:, : len(impulse)]
            variance = np.where(variance > 0, np.maximum(summed, 0.0), 0.0)
        return variance.cumsum(axis=2)

    def to_pymc(self, effects: Any, momentum: Any, reversion: Any) -> Any:
        """Return the `path` of a tensor over ``(segment, period, across)``."""
        import pytensor.tensor as pt

        if not self.is_walk:
            return effects
        path = pt.zeros(tuple(np.add(self.shape, (0, self.first, self.is_across))))
        path = path[:, self.first :, int(self.is_across) :].set(effects)
        momentum, reversion = self.dynamics(momentum, reversion)
        age = np.subtract.outer(*[np.arange(self.shape[1] + self.first, dtype=float)] * 2)
        # Two running sums, in which each period keeps a share of the last.
        for kept in (momentum, 1 - reversion) if self.is_timed else ():
            if kept == 1:
                path = path.cumsum(axis=1)
            elif kept != 0:
                path = pt.matmul((age >= 0) * kept ** np.abs(age), path)
        if self.is_across:
            path = path.cumsum(axis=2)
        return path - path.mean(axis=(1, 2), keepdims=True)


def carry(steps: Array, momentum: Any, reversion: Any) -> Array:
    """Return the path that steps make along the first axis, from a standstill at zero."""
    if not np.any(momentum) and not np.any(reversion):
        return np.cumsum(steps, axis=0)
    path, level, move = np.empty_like(steps), 0.0, 0.0
    for period, step in enumerate(steps):
        move = momentum * move + step
        path[period] = level = (1 - reversion) * level + move
    return path
