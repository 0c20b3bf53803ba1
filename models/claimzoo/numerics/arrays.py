"""Array types. Those with a Numba type attached may be fields of a kernel's data."""

from collections.abc import Callable
from typing import Annotated, Any, cast

import numba
import numpy as np
from numpy.typing import ArrayLike, NDArray

Array = NDArray[Any]
Vector = Annotated[Array, numba.float64[::1]]
Matrix = Annotated[Array, numba.float64[:, ::1]]
Integers = Annotated[Array, numba.int64[::1]]
# Unsigned, so that Numba indexes with them without testing for a negative position.
Positions = Annotated[Array, numba.uint32[::1]]


def floats(values: ArrayLike) -> Array:
    """Return the one array layout that kernels are compiled for; another would recompile."""
    return np.require(values, np.float64, ["C", "W", "A", "E"])


def integers(values: Any) -> Array:
    """Return whole numbers in the layout that kernels are compiled for."""
    return np.require(values, np.int64, ["C", "W", "A", "E"])


def positions(values: ArrayLike) -> Array:
    """Return array positions in the layout that kernels are compiled for."""
    return np.require(values, np.uint32, ["C", "W", "A", "E"])


def chunks(total: int, cost_of_each: int, budget: int = 2_000_000) -> list[slice]:
    """Cut `total` items into runs that each hold about `budget` numbers."""
    step = max(1, budget // max(1, cost_of_each))
    return [slice(start, min(start + step, total)) for start in range(0, total, step)]


# Numba compiles a kernel again for each literal that it is given, but not for these.
any_int = cast(Callable[[object], int], np.int64)
any_bool = cast(Callable[[object], bool], np.bool_)
