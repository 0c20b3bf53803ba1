"""Penalised iteratively reweighted least squares (Nelder and Wedderburn, 1972; Green, 1987).

Near any point, a GLM's log likelihood is close to a parabola in the linear predictor, so its peak
is close to the solution of a weighted least-squares problem. Solving that problem again and again
is Newton's method, and a prior or penalty only changes how it is solved. A step that overshoots
is halved until the objective no longer falls.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from claimzoo.numerics.arrays import Array

_HALVINGS = 40


class Iteration[State](NamedTuple):
    """The step that was proposed, the state that it started from, and how the objective rose."""

    step: Array
    state: State
    gain: float
    objective: float


def penalised_irls[State](
    assess: Callable[[Array], tuple[float, State]],
    solve: Callable[[Array, State], Array],
    start: Array,
    is_settled: Callable[[Iteration[State]], bool | np.bool],
    max_iterations: int = 100,
) -> tuple[Array, bool]:
    """Return the coefficients that maximise an objective, and whether they settled in time.

    `assess` gives the objective at some coefficients, with whatever `solve` needs to know there,
    such as the score. `solve` gives the step to the solution of the least-squares problem.
    """
    coef, (objective, state) = start, assess(start)
    for _ in range(max_iterations):
        step = solve(coef, state)
        for halving in range(_HALVINGS):
            trial = coef + step / 2**halving
            reached, next_state = assess(trial)
            if reached >= objective - 1e-13 * abs(objective):
                break
        else:
            return coef, True  # no step gains more than rounding error
        if is_settled(Iteration(step, state, reached - objective, reached)):
            return trial, True
        coef, objective, state = trial, reached, next_state
    return coef, False
