"""A log posterior as a C function, which nutpie's threads call without Python.

It is compiled once for a kind of model and kept on disk. Sizes, families and priors are all
data, so a new table or state count compiles nothing, and PyTensor is not involved.
"""

import ctypes
import math
from collections.abc import Callable
from typing import Any

import numba
import numpy as np

from claimzoo.numerics.arrays import Array, Vector, floats
from claimzoo.numerics.jit import c_function, kernel
from claimzoo.numerics.pointers import address_table
from claimzoo.priors.kernel import PriorTable, add_prior, constrain_draws
from claimzoo.priors.parameters import unconstrain

_DOUBLES = numba.types.CPointer(numba.float64)
_LOG_POSTERIOR = numba.int64(numba.uint64, _DOUBLES, _DOUBLES, _DOUBLES, numba.types.voidptr)
_RECORD = numba.int64(numba.uint64, numba.uint64, _DOUBLES, _DOUBLES, numba.types.voidptr)
# nutpie's code for a point that it should treat as a divergence and not as a failure.
_NOT_FINITE = 3

type Callback = Callable[..., int]


@kernel
def complete_posterior(
    priors: PriorTable, values: Vector, loglik: float, slopes: Vector, gradient: Vector, result: Any
) -> int:
    """Add the prior to a log likelihood, store both results, and return nutpie's status code."""
    result[0] = loglik + add_prior(priors, values, slopes, gradient)
    for i in range(gradient.size):
        if not math.isfinite(gradient[i]):
            return _NOT_FINITE
    return 0 if math.isfinite(result[0]) else _NOT_FINITE


def _record_position(size: int, recorded: int, position: Any, out: Any, pointer: Any) -> int:
    for i in range(size):
        out[i] = position[i]
    return 0


class CompiledPosterior:
    """A model's compiled log posterior, bound to one table.

    Parameters
    ----------
    callback : function
        ``callback(size, position, gradient, result, pointer)``. It restores `target` from the
        pointer, and ends in `complete_posterior`.
    target : NamedTuple
        The kernel's data, with the `PriorTable` in a field named ``priors``.
    """

    def __init__(self, callback: Callback, target: Any) -> None:
        self.priors: PriorTable = target.priors
        self.size = int(self.priors.free_bounds[-1])
        self._function = c_function(callback, _LOG_POSTERIOR)
        self._target = target
        self._addresses = address_table(target)

    def __call__(self, free: Array) -> tuple[float, Array]:
        """Return the log posterior and its gradient at a point of the sampler's space."""
        if np.shape(free) != (self.size,):
            raise ValueError(f"Expected {self.size} coordinates, not shape {np.shape(free)}.")
        return self.evaluate(free, self.size)

    def evaluate(self, free: Array, shape: int | tuple[int, ...]) -> tuple[float, Array]:
        """Run the callback, with room of this shape for what it writes as its gradient."""
        arrays = floats(free), np.empty(shape), np.empty(1)
        pointers = (each.ctypes.data_as(ctypes.POINTER(ctypes.c_double)) for each in arrays)
        self._function.ctypes(len(free), *pointers, self._addresses.ctypes.data)
        return float(arrays[2][0]), arrays[1]

    def to_free(self, values: Array) -> Array:
        """Return the sampler's point at, or near, the flattened values of the parameters."""
        return unconstrain(self.priors, values)

    def to_values(self, free: Array) -> Array:
        """Return the flattened values for each row of sampler's points, which it may overwrite."""
        return constrain_draws(self.priors, free)

    def for_nutpie(self, start: Callable[[Any], Array]) -> Any:
        """Return a model for `nutpie.sample`, whose one variable "free" is the position."""
        from nutpie.compile_pymc import CompiledPyMCModel

        return CompiledPyMCModel(
            dims={},
            compiled_logp_func=self._function,
            compiled_expand_func=c_function(_record_position, _RECORD),
            initial_point_func=start,
            shared_data={},
            shared_var_keys={},
            user_data=self._addresses,
            n_expanded=self.size,
            shape_info=(["free"], None, [(self.size,)]),
            logp_func=self,  # keeps the data alive for as long as the sampler
            expand_func=None,
            _n_dim=self.size,
            _shapes={"free": (self.size,)},
            _coords={},
        )
