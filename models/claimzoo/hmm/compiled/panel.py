"""Pack observed rows for the kernel: identical histories merged, and cut into blocks.

Most policies have short histories with few claims, so many are the same and need be evaluated only
once. Equal observations likewise share one density. The likelihood stays exactly as it was.
"""

from collections.abc import Mapping

import numpy as np

from claimzoo.hmm.compiled.likelihood import Channel, Channels, Panel, sweep
from claimzoo.hmm.compiled.recursion import LEAST_BATCH
from claimzoo.hmm.estimates import Estimates
from claimzoo.hmm.rows import HistoryRows
from claimzoo.numerics.arrays import Array, floats, integers, positions
from claimzoo.responses import Poisson, Response
from claimzoo.responses.base import Observations
from claimzoo.responses.kernel import Cases
from claimzoo.tables.cells import cell_codes, first_rows
from claimzoo.tables.histories import Histories

ROLES = ("count", "amount")
_BLOCK_SLOTS = 2048
_LANES = 192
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

    twin = _first_twin(histories, cell_codes(symbol, histories.slots))
    kept = np.unique(twin)
    # Histories of one length can run as a batch, and neighbours in one class repeat their cases.
    lengths = histories.lengths[kept]
    cohort = np.where(np.bincount(lengths)[lengths] >= LEAST_BATCH, lengths, 0)
    order = np.lexsort((risk_class[histories.bounds[kept]], cohort))
    kept, lengths, cohort = kept[order], lengths[order], cohort[order]
    place = np.empty(len(twin), dtype=np.int64)
    place[kept] = np.arange(len(kept))
    bounds = np.r_[0, np.cumsum(lengths)]
    slots = np.repeat(histories.bounds[kept] - bounds[:-1], lengths) + np.arange(bounds[-1])
    stretch = np.where(cohort > 0, np.arange(len(kept)) // _LANES, bounds[:-1] // _BLOCK_SLOTS)
    blocks = np.r_[first_rows(cell_codes([cohort, stretch], len(kept))), len(kept)]
    block = np.repeat(np.arange(len(blocks) - 1), np.diff(bounds[blocks]))

    channels, theta_start = [], (states + 1) * states
    for which, (role, seen) in enumerate(zip(ROLES, observed, strict=True)):
        response = responses.get(role, Poisson("absent"))
        packed = _channel(response, seen, source[which, slots], symbol[which, slots], block)
        channels.append(Channel(*packed, theta_start))
        theta_start += states * (seen.design.shape[1] + 1)
    repeats, longest = floats(np.bincount(place[twin])), int(np.diff(bounds[blocks]).max())
    panel = Panel(states, integers(bounds), repeats, integers(blocks), longest, Channels(*channels))
    return panel, place[twin][histories.history]


def history_logliks(panel: Panel, point: Estimates) -> Array:
    """Return the log likelihood of each distinct history."""
    return sweep(point.theta, panel, panel.repeats, np.empty((panel.states, 0)))[0]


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
) -> tuple[Cases, Array, Array]:
    seen = source >= 0
    codes = cell_codes([block[seen], symbol[seen]], int(seen.sum()))
    first = first_rows(codes)
    case_bounds = np.searchsorted(block[seen][first], np.arange(block[-1] + 2))
    case = np.diff(case_bounds)[block]
    case[seen] = codes - case_bounds[block[seen]]
    cases = response.cases(observed.take(source[seen][first]))
    return _with_risk_classes(cases), integers(case_bounds), positions(case)


def _with_risk_classes(cases: Cases) -> Cases:
    """Keep each distinct row of the design once, where cases differ mostly in their exposure."""
    codes = cell_codes(cases.design, cases.value.size)
    distinct = first_rows(codes)
    if len(cases.design) < _TERMS_FOR_CLASSES or len(distinct) > len(codes) / 2:
        return cases
    return cases._replace(design=floats(cases.design[:, distinct]), risk_class=positions(codes))
