"""The parts of the linear predictor that credibility shrinks, declared once for every method."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from claimzoo.errors import suggest
from claimzoo.numerics.arrays import Array
from claimzoo.trend.encodings import carry
from claimzoo.trend.reader import Reader, Rows

if TYPE_CHECKING:
    from claimzoo.trend.model import Trend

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

    def position(self, rows: Rows, origin: int) -> tuple[Array, Array]:
        """Return each row's place along the last two axes of a `path`."""
        nowhere = np.zeros_like(rows.period)
        if self.kind == "season":
            return (rows.period + origin) % self.shape[1], nowhere
        return rows.period if self.is_timed else nowhere, rows.across if self.is_across else nowhere

    def path(self, effects: Array, momentum: Any, reversion: Any, periods: int) -> Array:
        """Return what effects over ``(segment, period, across, draw)`` add to the predictor.

        They may run past the fitted `periods`, over which alone a walk is centred.
        """
        if not self.is_walk:
            return effects
        path = np.pad(effects, ((0, 0), (self.first, 0), (int(self.is_across), 0), (0, 0)))
        if not self.has_momentum:
            momentum, reversion = float(self.kind == "slope_step"), 0.0
        path = carry(path.swapaxes(0, 1), momentum, reversion).swapaxes(0, 1)
        if self.is_across:
            path = path.cumsum(axis=2)
        return path - path[:, :periods].mean(axis=(1, 2), keepdims=True)


def plain_name(name: str) -> str:
    """Return a column's name as part of a variable's, in which netCDF allows no slash."""
    return name.replace("/", "_")


def components_of(model: "Trend", reader: Reader) -> list[Component]:
    """Return the model's components, on the reader's segments and periods."""
    labels = reader.labels(reader.periods)
    periods = list(labels if labels.dtype.kind == "i" else labels.astype(str))
    walk_start, found = 0 if model.reversion else 1, []

    def add(name: str, kind: str, tier: int = 0, first: int | None = None, **more: Any) -> None:
        axes: list[tuple[str, Sequence[Any]] | None] = [None, None, None]
        if tier:
            axes[0] = segment_axis(reader, tier)
        if first is not None:
            axes[1] = "step_period" if first else "period", periods[first:]
        if kind == "season":
            axes[1] = "season_number", range(1, (model.seasons or 0) + 1)
        if kind in ("axis_step", "surface_step"):
            axes[2] = "second_axis", [str(level) for level in reader.axis[1:]]
        one, two, three = (len(axis[1]) if axis else 1 for axis in axes)
        coords, shape = dict(filter(None, axes)), (one, two, three)
        found.append(Component(plain_name(name), kind, tier, shape, coords, first or 0, **more))

    for depth, tier in enumerate(reader.tiers):
        prefix, is_shared = f"{tier.name}_" * (depth > 0), model.shared_walk and depth == 0
        if depth:
            add(f"{prefix}level", "level", depth)
        if is_shared or tier.name in model.tiers_with("walk"):
            add(f"{prefix}step", "step", depth, walk_start, is_loaded=is_shared)
        if tier.name in model.tiers_with("slope_walk"):
            add(f"{prefix}slope_step", "slope_step", depth, 1)
        if tier.name in model.tiers_with("shocks"):
            add(f"{prefix}shock", "shock", depth, 0)
    if model.seasons:
        add("season", "season")
    for name in model.varying:
        if name not in (slopes := reader.design.slopes):
            raise ValueError(
                f"varying= takes numeric terms of the formula, and {name!r} is not one. "
                + suggest(name, slopes)
            )
        add(f"{name}_coef_step", "coef_step", 0, walk_start, column=1 + slopes.index(name))
    if model.second_axis is not None:
        add("axis_step", "axis_step")
        add("surface_step", "surface_step", 0, 1)
    names = [each.name for each in found]
    if len(set(names)) < len(names):
        raise ValueError(f"Two components would share a name among {names}. Rename the segment.")
    return found


def segment_axis(reader: Reader, tier: int = -1) -> tuple[str, list[str]]:
    """Return the name and labels of a tier's dimension."""
    return f"{plain_name(reader.tiers[tier].name)}_segment", list(reader.tiers[tier].labels)
