"""Transitions that differ by slot: a multinomial logit on each row of the matrix.

Each move's probability at average covariates is multiplied by the exponential of its own linear
predictor, and the row is rescaled to sum to one. The derivative in that predictor is the expected
number of such moves less the number that the row's probabilities would give.

Both functions lay the chain out as `forward_backward` does. Slopes have a row for each move.
"""

from claimzoo.hmm.compiled.recursion import LEAST_PROBABILITY
from claimzoo.numerics.arrays import Matrix, Vector
from claimzoo.numerics.jit import kernel
from claimzoo.numerics.special import add_scaled, dot, exp, log


@kernel
def write_chains(
    average: Vector, slopes: Matrix, covariates: Matrix, first: int, spare: Vector, chain: Matrix
) -> None:
    """Write the chain of as many slots as `spare` has numbers, from slot `first` on."""
    slots, states = spare.size, average.size - slopes.shape[0]
    for was in range(states):
        own = range(was * states, (was + 1) * states)
        spare[:] = -1e300
        for move in own:
            logits = chain[move][:slots]
            logits[:] = log(average[move])
            for term in range(slopes.shape[1]):
                add_scaled(logits, slopes[move, term], covariates[term][first:])
            for t in range(slots):
                spare[t] = max(spare[t], logits[t])
        for move in own:
            for t in range(slots):
                chain[move, t] = exp(chain[move, t] - spare[t])
        spare[:] = 0.0
        for move in own:
            add_scaled(spare, 1.0, chain[move])
        for move in own:
            for t in range(slots):
                chain[move, t] = max(chain[move, t] / spare[t], LEAST_PROBABILITY)
        chain[states * states + was][:slots] = average[states * states + was]


@kernel
def add_logit_score(
    chain: Matrix,
    moves: Matrix,
    covariates: Matrix,
    first: int,
    spare: Vector,
    by_log: Vector,
    by_slope: Matrix,
) -> None:
    """Add the derivatives in the slopes and in the average chain's logarithms.

    `moves` is the expected number of each move in each slot, and is used up.
    """
    slots, states = spare.size, by_log.size - by_slope.shape[0]
    for was in range(states):
        own = range(was * states, (was + 1) * states)
        spare[:] = 0.0
        for move in own:
            add_scaled(spare, 1.0, moves[move])
        for move in own:
            surplus = moves[move][:slots]
            by_log[move] -= dot(spare, chain[move])
            for t in range(slots):
                surplus[t] -= spare[t] * chain[move, t]
            for term in range(by_slope.shape[1]):
                by_slope[move, term] += dot(surplus, covariates[term][first:])
