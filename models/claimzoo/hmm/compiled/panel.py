"""Pack observed rows for the kernel: identical histories merged, and cut into blocks.

Most policies have short histories with few claims, so many are the same and need be evaluated only
once. Equal observations likewise share one density. The likelihood stays exactly as it was.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from claimzoo.hmm.compiled.likelihood import Channel, Channels, Panel, sweep
from claimzoo.hmm.estimates import Estimates
from claimzoo.hmm.rows import HistoryRows
from claimzoo.numerics.arrays import Array, floats, integers, positions
from claimzoo.numerics.jit import kernel
from claimzoo.numerics.lanes import LANES
from claimzoo.responses import Poisson, Response
from claimzoo.responses.base import Observations
from claimzoo.responses.kernel import Cases
from claimzoo.tables.cells import cell_codes, first_rows
from claimzoo.tables.histories import Histories

ROLES = ("count", "amount")
_BLOCK_SLOTS = 2048
# Merging equal observations pays if it leaves fewer cases than this share of the slots.
_WORTH_MERGING = 0.5
# With fewer terms, the product is quicker than looking a predictor up.
_TERMS_FOR_CLASSES = 4
_NO_ROWS = Observations(np.empty((0, 0)), np.empty(0), np.empty(0), np.empty(0))


def pack(rows: HistoryRows, responses: Mapping[str, Response], states: int) -> tuple[Panel, Array]:
    """Return the kernel's panel, and for each row the distinct history that stands for its own."""
    histories = Histories.lay_out(rows.policy, rows.period)
    # By slot: a row of each response's observations, and a code that equal ones share; or -1.
    source, symbol = np.full((2, 2, histories.slots), -1)
    observed = [_NO_ROWS, _NO_ROWS]
    risk_class = np.zeros(histories.slots, dtype=np.int64)
    for role in reversed(list(responses)):
        which = ROLES.index(role)
        where, seen = rows.observed(role, responses[role])
        in_order = np.argsort(histories.slot[where])
        slots, observed[which] = histories.slot[where][in_order], seen.take(in_order)
        design, *others = observed[which]
        risk_class[slots] = cell_codes(design.T, len(slots))
        source[which, slots] = np.arange(len(slots))
        symbol[which, slots] = cell_codes([risk_class[slots], *others], len(slots))

    covariates = rows.covariates_by_slot(histories)
    symbols = cell_codes([*symbol, *covariates.T], histories.slots)
    twin = _first_twin(histories, symbols)
    kept = np.unique(twin)
    # Neighbours in one class repeat their cases.
    kept = kept[np.lexsort((risk_class[histories.bounds[kept]], histories.lengths[kept]))]
    order, interleaved = _groups_first(histories.lengths[kept])
    kept, lengths = kept[order], histories.lengths[kept[order]]
    place = np.empty(len(twin), dtype=np.int64)
    place[kept] = np.arange(len(kept))
    bounds, number = np.r_[0, np.cumsum(lengths)], np.arange(len(kept))
    lanes = np.where(number < interleaved, LANES, 1)
    history, lane = np.repeat(number, lengths), number % lanes
    step, opening = np.arange(bounds[-1]) - bounds[history], bounds[number - lane]
    slots = np.empty_like(step)
    slots[(opening + lane)[history] + step * lanes[history]] = (
        histories.bounds[kept][history] + step
    )
    blocks = np.r_[first_rows(cell_codes([lanes, opening // _BLOCK_SLOTS], len(kept))), len(kept)]
    block = np.repeat(np.arange(len(blocks) - 1), np.diff(bounds[blocks]))

    channels, theta_start = [], (states + 1) * states
    for which, (role, seen) in enumerate(zip(ROLES, observed, strict=True)):
        response = responses.get(role, Poisson("absent"))
        packed = _channel(response, seen, source[which, slots], symbol[which, slots], block)
        channels.append(Channel(*packed, theta_start))
        theta_start += states * (seen.design.shape[1] + 1)
    repeats, longest = floats(np.bincount(place[twin])), int(np.diff(bounds[blocks]).max())
    layout = integers(bounds), repeats, integers(blocks), interleaved, longest
    panel = Panel(states, *layout, Channels(*channels), floats(covariates[slots].T))
    return panel, place[twin][histories.history]


def history_logliks(panel: Panel, point: Estimates) -> Array:
    """Return the log likelihood of each distinct history."""
    return _sweep(point.theta, panel, panel.repeats, np.empty((panel.states, 0)))[0]


class Statistics(NamedTuple):
    """The expected sufficient statistics.

    Attributes
    ----------
    moves : ndarray
        The number of each move and of each first state, laid out as the chain is.
    shares : dict
        By role, each state's share of each case.
    moves_by_slot : ndarray
        Over ``(state, next state, slot)``; without covariates in the transitions, over no slots.
    """

    moves: Array
    shares: dict[str, Array]
    moves_by_slot: Array


def expected_statistics(panel: Panel, point: Estimates, repeats: Array) -> tuple[Array, Statistics]:
    """Return each distinct history's log likelihood, and the statistics of them all."""
    states, slots = panel.states, panel.bounds[-1] if len(panel.covariates) else 0
    counts, amounts = (channel.cases.value.size for channel in panel.channels)
    shares = np.empty((states, counts + amounts + states * slots))
    logliks, gradient = _sweep(point.theta, panel, repeats, shares)
    by_role = {"count": shares[:, :counts], "amount": shares[:, counts : counts + amounts]}
    moves = gradient[: point.chain.size].reshape(point.chain.shape)
    by_slot = shares[:, counts + amounts :].reshape(states, states, slots)
    return logliks, Statistics(moves, by_role, by_slot)


def _groups_first(lengths: Array) -> tuple[Array, int]:
    """Order histories of rising length so that whole groups come first, and count those in them."""
    rank = np.arange(len(lengths)) - np.searchsorted(lengths, lengths)
    is_left_over = rank >= np.bincount(lengths)[lengths] // LANES * LANES
    return np.argsort(is_left_over, kind="stable"), int((~is_left_over).sum())


def _first_twin(histories: Histories, symbols: Array) -> Array:
    """Return, for each history, the first one that is the same in every slot."""
    twin = np.arange(len(histories.lengths))
    for length in np.unique(histories.lengths):
        alike = np.flatnonzero(histories.lengths == length)
        starts = histories.bounds[alike]
        codes = cell_codes((symbols[starts + step] for step in range(length)), len(alike))
        twin[alike] = alike[first_rows(codes)][codes]
    return twin


def _channel(
    response: Response, observed: Observations, source: Array, symbol: Array, block: Array
) -> tuple[Cases, Array, Array, int]:
    seen = source >= 0
    codes = cell_codes([block[seen], symbol[seen]], int(seen.sum()))
    first = first_rows(codes)
    owner, chosen = block[seen][first], source[seen][first]
    if not (is_merged := len(first) < _WORTH_MERGING * len(source)):
        # A slot that observes nothing borrows a row, which gets no share.
        owner, chosen, codes = block, source.clip(0), np.flatnonzero(seen)
    case_bounds = np.searchsorted(owner, np.arange(block[-1] + 2))
    case = np.diff(case_bounds)[block]
    case[seen] = codes - case_bounds[block[seen]]
    cases = _with_risk_classes(response.cases(observed.take(chosen)))
    return cases, integers(case_bounds), positions(case), int(is_merged)


def _with_risk_classes(cases: Cases) -> Cases:
    """Keep each distinct row of the design once, where cases differ mostly in their exposure."""
    codes = cell_codes(cases.design, cases.value.size)
    distinct = first_rows(codes)
    if len(cases.design) < _TERMS_FOR_CLASSES or len(distinct) > len(codes) / 2:
        return cases
    return cases._replace(design=floats(cases.design[:, distinct]), risk_class=positions(codes))


@kernel
def _sweep(theta: Array, panel: Panel, repeats: Array, shares: Array) -> tuple[Array, Array]:
    """Call `sweep` as NUTS does, so that Numba translates its long body only once."""
    return sweep(theta, panel, repeats, shares)
