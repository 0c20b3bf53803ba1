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
        self.source[SOURCES * parts + slot], self.power[SOURCES * parts + slot] = source, power


@kernel
def log_precisions(precisions: Precisions, logs: Vector) -> Array:
    """Return the log precisions, given the logarithms of the parameters."""
    found = precisions.log_base.copy()
    for part in range(found.size):
        for i in range(SOURCES * part, SOURCES * (part + 1)):
            if precisions.power[i] != 0:
                found[part] += precisions.power[i] * logs[precisions.source[i]]
    return found


@kernel
def add_log_slopes(precisions: Precisions, precision_slopes: Vector, slopes: Vector) -> None:
    """Add a gradient in the log precisions to one in the logarithms of the parameters."""
    for part in range(precision_slopes.size):
        for i in range(SOURCES * part, SOURCES * (part + 1)):
            if precisions.power[i] != 0:
                slopes[precisions.source[i]] += precisions.power[i] * precision_slopes[part]
