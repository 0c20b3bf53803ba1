"""The precisions of a model's parts, as products of powers of its scales."""

from typing import NamedTuple

import numpy as np

from claimzoo.numerics.arrays import Array, Positions, Vector
from claimzoo.numerics.jit import kernel

SOURCES = 3


class Precisions(NamedTuple):
    """Each precision is a base times powers of up to `SOURCES` parameters."""

    log_base: Vector
    source: Positions
    power: Vector

    @classmethod
    def constant(cls, log_base: Array) -> "Precisions":
        """Return precisions that `link` has yet to tie to any parameter."""
        size = SOURCES * len(log_base)
        return cls(log_base, np.zeros(size, np.uint32), np.zeros(size))

    def link(self, parts: Array | int, slot: int, source: Array | int, power: float) -> None:
        """Multiply some precisions by a power of the parameters at `source`."""
        at = slot * len(self.log_base) + parts
        self.source[at], self.power[at] = source, power


@kernel
def log_precisions(precisions: Precisions, logs: Vector) -> Array:
    """Return the log precisions, given the logarithms of the parameters."""
    found = np.empty(precisions.log_base.size)
    for part in range(found.size):
        found[part] = precisions.log_base[part]
    for slot in range(SOURCES):
        source, power = (
            precisions.source[slot * found.size :],
            precisions.power[slot * found.size :],
        )
        for part in range(found.size):
            if power[part] != 0:
                found[part] += power[part] * logs[source[part]]
    return found


@kernel
def add_log_slopes(precisions: Precisions, precision_slopes: Vector, slopes: Vector) -> None:
    """Add a gradient in the log precisions to one in the logarithms of the parameters."""
    size = precision_slopes.size
    for slot in range(SOURCES if slopes.size else 0):
        source, power = precisions.source[slot * size :], precisions.power[slot * size :]
        # Neighbours mostly share a source, so their sum is written once.
        last, total = source[0], 0.0
        for part in range(size):
            if source[part] != last:
                slopes[last] += total
                last, total = source[part], 0.0
            total += power[part] * precision_slopes[part]
        slopes[last] += total
