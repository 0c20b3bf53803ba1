"""The payment on one claim in each scenario, as a table.

The chance of paying more than an amount is linear between knots, and may jump at them, as it does
at a limit. Its integral between two knots is exact, so the mean is kept. What lies beyond the last
knot is too rare to move a quantile, and is kept as two moments.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from claimzoo.inference.severity import finite
from claimzoo.numerics.arrays import Array, Matrix, Vector, floats
from claimzoo.numerics.jit import kernel


@dataclass(frozen=True, eq=False)
class Payments:
    """`ClaimSizes` for what is paid. Every claim counts, so `above` is not used."""

    knots: Array  # from zero
    heights: Array  # (scenarios, knots - 1): the mean chance of paying more, between two knots
    drops: Array  # how far that chance lies above its mean at the start, and below it at the end
    rest: Array  # (scenarios, 2): the mean and mean square of the excess over the last knot

    @classmethod
    def of_integrals(cls, knots: Array, integrals: Array, rest: Array) -> Self:
        """Return the table with these expected payments between the knots."""
        widths = np.diff(knots)
        heights = np.clip(integrals / widths, 0, 1)
        # Taking the gentler of the two neighbouring slopes keeps the chance from ever rising.
        slopes = np.maximum(-np.diff(heights), 0) / (widths[:-1] + widths[1:])
        drops = np.minimum(np.c_[slopes[:, :1], slopes], np.c_[slopes, slopes[:, -1:]]) * widths
        return cls(knots, heights, np.minimum(drops, np.minimum(heights, 1 - heights)), rest)

    def __len__(self) -> int:
        return len(self.heights)

    def __getitem__(self, some: Array | slice) -> Self:
        return replace(
            self, heights=self.heights[some], drops=self.drops[some], rest=self.rest[some]
        )

    def curve(self, scenario: int) -> tuple[Array, Array]:
        """Return the corners of the quantile function: rising chances, and falling payments."""
        height, drop = self.heights[scenario, ::-1], self.drops[scenario, ::-1]
        chances = np.r_[0.0, np.c_[height - drop, height + drop].ravel(), 1.0]
        return np.maximum.accumulate(chances), self.knots[::-1].repeat(2)

    def sf(self, x: Any, /, *, inclusive: bool = False) -> Array:
        """Return the chance of paying more than one amount, or as much."""
        at = np.searchsorted(self.knots, x, "left" if inclusive else "right") - 1
        if not 0 <= at < len(self.knots) - 1:
            return np.full((len(self), 1), float(at < 0))
        place = 2 * (x - self.knots[at]) / (self.knots[at + 1] - self.knots[at]) - 1
        return self.heights[:, [at]] - place * self.drops[:, [at]]

    def isf(self, chance: Array, /) -> Array:
        """Return the payments that are exceeded with these chances."""
        chances = np.broadcast_to(chance, (len(self), chance.shape[-1]))
        return np.array([np.interp(each, *self.curve(at)) for at, each in enumerate(chances)])

    def layers(self, edges: Array, above: float, /) -> Array:
        """Return the expected part of a payment between each pair of neighbouring edges."""
        out = np.zeros((len(self), len(edges) - 1))
        _integrate(self.knots, floats(self.heights), floats(self.drops), floats(edges), out)
        return out

    def layer(self, low: Any, high: Any, above: Any, /) -> Array:
        """Return the expected part of a payment between two amounts."""
        within = self.layers(np.array([low, high]), above)
        return within + self.rest[:, :1] if high == np.inf else within

    def layer_square(self, low: Any, high: Any, above: Any, /) -> Array:
        """Return the expected square of that part."""
        start, end = np.clip(self.knots[:-1], low, high), np.clip(self.knots[1:], low, high)
        widths, span, middle = np.diff(self.knots), end - start, (start + end) / 2
        place = 2 * (middle - self.knots[:-1]) / widths - 1
        level = 2 * span * (middle - low)
        within = self.heights @ level - self.drops @ (level * place + span**3 / (3 * widths))
        if high == np.inf:
            within += self.rest[:, 1] + 2 * (self.knots[-1] - low) * finite(self.rest[:, 0])
        return within[:, None]


@kernel
def _integrate(knots: Vector, heights: Matrix, drops: Matrix, edges: Vector, out: Matrix) -> None:
    first = max(np.searchsorted(knots, edges[0], "right") - 1, 0)
    for scenario in range(len(heights)):
        at, cell, start = first, 0, edges[0]
        while at < knots.size - 1 and cell < edges.size - 1:
            low, high = knots[at], knots[at + 1]
            height, slope = heights[scenario, at], drops[scenario, at] / (high - low)
            while cell < edges.size - 1:
                end = min(high, edges[cell + 1])
                out[scenario, cell] += (end - start) * (height - slope * (start + end - low - high))
                start = end
                if end == high:
                    break
                cell += 1
            at += 1
