"""The compiled forward-backward kernel as a PyTensor operation."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType
from pytensor.graph import Apply, Op
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_and_cache_key

from claimzoo.hmm.compiled.recursion import value_and_gradient
from claimzoo.numerics.arrays import floats, integers
from claimzoo.numerics.jit import source_digest
from claimzoo.tables.histories import Histories


def forward_compiled(transition: Any, initial: Any, by_row: Any, histories: Histories) -> Any:
    """Return the log likelihood of ``(state, row)`` log emissions.

    `transition` is one matrix, or the one that leads into each slot.
    """
    by_slot = pt.zeros((by_row.shape[0], histories.slots))[:, histories.slot].set(by_row)
    moves = transition.reshape((-1, by_row.shape[0] ** 2)).T
    starts = pt.broadcast_to(initial[:, None], (initial.shape[0], moves.shape[1]))
    chain = pt.concatenate([moves, starts])
    return ForwardBackward()(chain, by_slot, pt.as_tensor(histories.bounds))[0]


class ForwardBackward(Op):
    """The log likelihood of log emissions, with its gradient as two further outputs."""

    __props__ = ()

    def make_node(self, chain: Any, log_emission: Any, bounds: Any) -> Any:
        """Declare the inputs and outputs."""
        inputs = [pt.cast(chain, "float64"), pt.cast(log_emission, "float64"), bounds]
        return Apply(self, inputs, [pt.dscalar(), pt.dmatrix(), pt.dmatrix()])

    def perform(self, node: Any, inputs: Any, outputs: Any) -> None:
        """Run the kernel, on the back ends that call Python."""
        results = value_and_gradient(floats(inputs[0]), floats(inputs[1]), integers(inputs[2]))
        for output, result in zip(outputs, results, strict=True):
            output[0] = np.asarray(result)

    def infer_shape(self, *arguments: Any) -> list[Any]:
        """Give each derivative the shape of its input."""
        return [(), *arguments[-1][:2]]

    def connection_pattern(self, node: Any) -> list[list[bool]]:
        """Say that nothing is differentiable in the bounds."""
        return [[True] * 3, [True] * 3, [False] * 3]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        """Reuse the derivatives that the forward pass has already computed."""
        if not all(isinstance(each.type, DisconnectedType) for each in cotangents[1:]):
            raise NotImplementedError("Second derivatives need recursion='scan'.")
        return [cotangents[0] * outputs[1], cotangents[0] * outputs[2], DisconnectedType()()]


@register_funcify_and_cache_key(ForwardBackward)
def _compile_for_numba(op: ForwardBackward, node: Any, **options: Any) -> tuple[Any, str]:
    @numba_njit
    def forward_backward(chain: Any, logs: Any, bounds: Any) -> Any:
        value, by_chain, shares = value_and_gradient(chain.copy(), logs.copy(), bounds.copy())
        return np.asarray(value), by_chain, shares

    return forward_backward, source_digest(__file__)
