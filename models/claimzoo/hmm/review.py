"""Notice states that the data do not need, and amounts that could trap one."""

from typing import TYPE_CHECKING

import numpy as np

from claimzoo.hmm.estimates import Estimates
from claimzoo.hmm.kernel import Panel, sweep
from claimzoo.numerics.arrays import Array

if TYPE_CHECKING:
    from claimzoo.hmm.problem import HMMProblem

_DRAWS_REVIEWED = 40
_TIED_SHARE = 0.1
_EMPTY = 0.5  # expected periods
_SAME = 0.02  # as a fraction of the plausible distance between levels


def state_notes(problem: "HMMProblem", draws: Estimates) -> list[str]:
    """Return a note that names any states which are empty, or copies of a lower one."""
    if problem.model.states == 1:
        return []
    spaced = np.unique(np.linspace(0, len(draws) - 1, _DRAWS_REVIEWED).astype(int))
    unused = np.array(
        [
            (_occupancy(problem.packed[0], draws[i]) < _EMPTY) | _copies(problem, draws[i])
            for i in spaced
        ]
    )
    # An empty state follows its prior, so its number changes from draw to draw.
    spare = int(np.median(unused.sum(axis=1)))
    if not spare:
        return []
    named = ", ".join(map(str, np.sort(np.argsort(-unused.mean(axis=0), kind="stable")[:spare])))
    return [
        f"State{'s' * (spare > 1)} {named} {'are' if spare > 1 else 'is'} unused: empty, or the "
        f"same as another. Try states={problem.model.states - spare}."
    ]


def tie_notes(problem: "HMMProblem") -> list[str]:
    """Return a note if many amounts are exactly equal."""
    if problem.model.states == 1 or "amount" not in problem.emissions:
        return []
    amounts = problem.emissions["amount"].seen.value
    values, counts = np.unique(amounts, return_counts=True)
    if counts.max() < max(5, _TIED_SHARE * len(amounts)):
        return []
    share, value = counts.max() / len(amounts), values[counts.argmax()]
    return [
        f"{share:.0%} of the amounts are exactly {value:,g}. "
        "A state can shrink onto them; shared_shape=True prevents that."
    ]


def _occupancy(panel: Panel, point: Estimates) -> Array:
    slopes = sweep(point.theta, panel, panel.repeats, np.empty((panel.states, 0)))[1]
    return (point.chain * slopes[: point.chain.size].reshape(point.chain.shape)).sum(axis=0)


def _copies(problem: "HMMProblem", point: Estimates) -> Array:
    alike = np.tri(problem.model.states, k=-1, dtype=bool)
    for role, emission in problem.emissions.items():
        coef, spread = point.regressions[role]
        design, response = emission.seen.design[:1000], emission.response
        predictor = response.predictor(coef @ design.T, 0.0)
        alike &= (
            np.abs(predictor[:, None] - predictor).max(axis=-1) < _SAME * emission.level_deviation
        )
        if response.is_discrete:
            spread = 1 + spread * emission.seen.value.mean()
        alike &= np.abs(np.log(spread[:, None] / spread)) < _SAME
    return alike.any(axis=1)
