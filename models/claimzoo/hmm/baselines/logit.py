"""EM's step for transitions with covariates: a weighted multinomial regression for each state.

The expected moves out of a state take the place of observed ones. Their log likelihood is concave,
so a Newton step, halved until it gains, raises it.
"""

import numpy as np
from scipy import sparse, special

from claimzoo.gaussian.algebra import solve_balanced
from claimzoo.hmm.estimates import Estimates
from claimzoo.numerics.arrays import Array
from claimzoo.tables.cells import cell_codes, first_rows

# Where a move is never made, its log odds run to minus infinity. They do so by this much a step.
_LONGEST_STEP = 4.0
_HALVINGS = 20
# The kernel cannot tell smaller probabilities apart.
_WIDEST_LOG_ODDS = 200.0


class LogitMaximiser:
    """Improves the transitions, given the ``(term, slot)`` covariates."""

    def __init__(self, covariates: Array) -> None:
        slots = covariates.shape[1]
        pattern = cell_codes(covariates, slots)
        first = first_rows(pattern)
        self._design = np.vstack([np.ones(len(first)), covariates[:, first]])
        self._by_pattern = sparse.csr_array((np.ones(slots), (pattern, np.arange(slots))))
        self.sd = np.sqrt(np.mean(covariates**2, axis=1))

    def step(self, point: Estimates, moves_by_slot: Array) -> tuple[Array, Array]:
        """Return a better transition matrix at average covariates, and its slopes."""
        assert point.slopes is not None
        coef = np.concatenate([np.log(point.transition)[..., None], point.slopes], axis=-1)
        for state, moves in enumerate(moves_by_slot):
            coef[state] = self._improved(coef[state], (self._by_pattern @ moves.T).T, state)
        return special.softmax(coef[..., 0], axis=-1), coef[..., 1:]

    def _improved(self, coef: Array, moves: Array, state: int) -> Array:
        design, leaves = self._design, np.arange(len(coef)) != state
        logs, visits = special.log_softmax(coef @ design, axis=0), moves.sum(axis=0)
        chances = np.exp(logs[leaves])
        score = (moves[leaves] - visits * chances) @ design.T
        covariance = (np.eye(len(chances))[..., None] - chances) * (chances * visits)[:, None]
        blocks = [[(design * weight) @ design.T for weight in row] for row in covariance]
        step = np.zeros_like(coef)
        step[leaves] = solve_balanced(np.block(blocks), score.ravel()).reshape(score.shape)
        step /= max(1.0, np.abs(step @ design).max() / _LONGEST_STEP)
        objective = (moves * logs).sum()
        for trial in coef + step * 0.5 ** np.arange(_HALVINGS)[:, None, None]:
            reached = (moves * special.log_softmax(trial @ design, axis=0)).sum()
            if reached >= objective and np.ptp(trial[:, 0]) < _WIDEST_LOG_ODDS:
                return trial
        return coef
