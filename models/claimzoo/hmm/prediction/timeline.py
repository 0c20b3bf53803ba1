"""The rows that are asked about, placed in time among the rows that were observed.

A period with nothing observed has the same likelihood in every state, so the recursions only move
the chain through it. Gaps, blanks and the future are then one case, and filtering, smoothing and
forecasting are one pass (Zucchini, MacDonald and Langrock, 2016).
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from claimzoo.errors import DataError
from claimzoo.hmm.compiled import paths
from claimzoo.hmm.estimates import Estimates
from claimzoo.hmm.rows import HistoryRows
from claimzoo.numerics.arrays import Array, chunks, floats, integers
from claimzoo.responses import Response
from claimzoo.responses.kernel import Cases, log_densities
from claimzoo.tables.cells import cell_codes, first_rows
from claimzoo.tables.histories import MAX_GAP, Histories

_PIECE = 10_000_000


@dataclass(frozen=True)
class Timeline:
    """Histories with a slot for each row asked about.

    Attributes
    ----------
    histories : Histories
        Its ``slot`` lists the rows asked about.
    observations : list
        For each group of them: its role, its slots, and its cases.
    covariates, pattern : ndarray
        The distinct rows of the transitions' design, and which of them leads into each slot.
    """

    histories: Histories
    observations: list[tuple[str, Array, Cases]]
    covariates: Array
    pattern: Array

    @classmethod
    def of_observed(cls, rows: HistoryRows, responses: Mapping[str, Response]) -> Self:
        """Place rows along with their own values of these responses, which may be none."""
        histories = Histories.lay_out(rows.policy, rows.period, rows.is_observed)
        observations = _observations(rows, histories.slot, responses)
        return cls(histories, observations, *_patterns(rows, histories))

    @classmethod
    def continuing(
        cls, past: HistoryRows, new: HistoryRows, responses: Mapping[str, Response], reveal: bool
    ) -> Self:
        """Place new rows among their policies' observed past.

        With `reveal`, the new rows are observed too, in place of any past row for their period.
        """
        past = past.take(np.flatnonzero(np.isin(past.policy, new.policy)))
        moves = new.moves.before(past.moves, new.policy) if new.moves and past.moves else None
        policy, period = np.r_[new.policy, past.policy], np.r_[new.period, past.period]
        # New rows come first, so a past row that one of them repeats has that one's position.
        code = cell_codes([policy, period], len(policy))[len(new) :]
        distinct = np.r_[np.arange(len(new)), len(new) + np.flatnonzero(code >= len(new))]
        opens = np.zeros(len(distinct), dtype=bool)
        opens[: len(new)] = new.is_observed if reveal else ~np.isin(new.policy, past.policy)
        opens[code] = True
        histories = Histories.lay_out(policy[distinct], period[distinct], opens)
        if (gap := np.diff(np.sort(histories.slot), prepend=0).max()) > MAX_GAP:
            raise DataError(
                f"A new row lies {gap:,} periods after its policy's last one; the limit is "
                f"{MAX_GAP:,}. Correct the period if it is mistyped."
            )
        slots, past_slots = histories.slot[: len(new)], histories.slot[code]
        observations = _observations(new, slots, responses) if reveal else []
        kept = np.flatnonzero((code >= len(new)) | (not reveal))
        observations += _observations(past.take(kept), past_slots[kept], responses)
        placed = HistoryRows(policy[distinct], period[distinct], np.empty(0), {}, moves)
        return cls(Histories(slots, histories.bounds), observations, *_patterns(placed, histories))

    @property
    def slot(self) -> Array:
        """The slot of each row asked about."""
        return self.histories.slot

    def log_emissions(self, draws: Estimates) -> Array:
        """Return ``(draw, state, slot)`` log densities, zero where nothing is observed."""
        size, states = draws.initial.shape
        total = np.zeros((size * states, self.histories.slots))
        for role, slots, cases in self.observations:
            coef, dispersion = draws.regressions[role]
            flat = floats(coef.reshape(size * states, -1)), floats(dispersion.ravel())
            total[:, slots] += log_densities(cases, *flat)
        return total.reshape(size, states, -1)

    def passes(self, draws: Estimates) -> Iterator["Pass"]:
        """Yield the recursions for a few draws at a time, in order."""
        cost = (self.histories.slots + len(self.covariates) * draws.states) * draws.states
        for some in chunks(len(draws), cost, budget=300_000):
            yield Pass(self, draws[some], some)

    def passes_for(self, draws: Estimates, draw_of: Array) -> Iterator[tuple["Pass", Array]]:
        """Yield `passes` over the draws that simulations use, and each simulation's among them.

        Simulation ``i`` uses draw ``draw_of[i]``, which must not fall.
        """
        used, draw_of = np.unique(draw_of, return_inverse=True)
        for each in self.passes(draws[used]):
            first, stop = each.positions.start, each.positions.stop
            yield each, integers(draw_of[(draw_of >= first) & (draw_of < stop)] - first)

    def mean_probabilities(self, draws: Estimates, kind: str) -> Array:
        """Return one of `Pass`'s state probabilities as ``(row, state)``, averaged over draws."""
        total = sum(getattr(each, kind).sum(axis=0) for each in self.passes(draws))
        return np.transpose(total) / len(draws)

    def decode(self, draws: Estimates) -> Array:
        """Return the state that most draws' likeliest paths give each row."""
        votes = np.zeros((len(self.slot), draws.states))
        for each in self.passes(draws):
            path = paths.viterbi(each.log_chains, self.pattern, each.log_emissions, each.bounds)
            votes += (path[:, self.slot, None] == np.arange(draws.states)).sum(axis=0)
        return votes.argmax(axis=1)

    def sample_states(self, draws: Estimates, draw_of: Array, rng: np.random.Generator) -> Array:
        """Return ``(simulation, row)`` states, given all the observations."""
        sampled = []
        for each, own in self.passes_for(draws, draw_of):
            noise = rng.uniform(size=(len(own), self.histories.slots))
            given = each.log_chains, self.pattern, each.log_filtered, each.bounds
            path = paths.sample_backward(*given, own, noise)
            sampled.append(path[:, self.slot].astype(np.int16))
        return np.concatenate(sampled)


class Pass:
    """Forward-backward for some draws. Probabilities are ``(draw, state, row)``."""

    def __init__(self, timeline: Timeline, draws: Estimates, positions: slice) -> None:
        self.draws, self.positions = draws, positions
        self.bounds, self.slot = timeline.histories.bounds, timeline.slot
        self.log_emissions = timeline.log_emissions(draws)
        self.chains, self.pattern = draws.chains(timeline.covariates), timeline.pattern

    @cached_property
    def _forward(self) -> tuple[Array, Array]:
        return paths.forward(self.chains, self.pattern, self.log_emissions, self.bounds)

    @cached_property
    def _ahead(self) -> Array:
        given = self.chains, self.pattern, self.log_emissions, self.bounds
        return paths.backward(*given, self._forward[1])[..., self.slot]

    @property
    def log_chains(self) -> Array:
        """The logarithms of the transition and initial probabilities."""
        with np.errstate(divide="ignore"):
            return np.log(self.chains)

    @property
    def log_predicted(self) -> Array:
        """Log P(state | earlier slots), for every slot."""
        return self._forward[0]

    @property
    def log_filtered(self) -> Array:
        """Log P(state | slots so far), for every slot."""
        return self.log_predicted + self.log_emissions - self._forward[1][:, None]

    @property
    def predicted(self) -> Array:
        """P(state | earlier rows)."""
        return np.exp(self.log_predicted[..., self.slot])

    @property
    def filtered(self) -> Array:
        """P(state | this row and earlier ones)."""
        return np.exp(self.log_filtered[..., self.slot])

    @property
    def smoothed(self) -> Array:
        """P(state | all rows)."""
        return np.exp(self.log_filtered[..., self.slot] + self._ahead)

    @property
    def given_others(self) -> Array:
        """P(state | all rows but this one)."""
        logs = self.log_predicted[..., self.slot] + self._ahead
        return np.exp(logs - np.logaddexp.reduce(logs, axis=1, keepdims=True))

    @property
    def one_step_score(self) -> Array:
        """Log p(row | earlier rows), as ``(draw, row)``."""
        return self._forward[1][:, self.slot]

    @property
    def leave_one_out_score(self) -> Array:
        """Log p(row | all other rows), as ``(draw, row)``."""
        logs = self.log_predicted[..., self.slot] + self._ahead
        return self.one_step_score - np.logaddexp.reduce(logs, axis=1)


def by_policy(rows: HistoryRows, cost_of_row: int) -> list[Array]:
    """Cut row positions into pieces of whole policies, each holding about `_PIECE` numbers."""
    order = np.argsort(rows.policy, kind="stable")
    starts = np.flatnonzero(np.diff(rows.policy[order], prepend=-1))
    piece = starts // max(1, _PIECE // cost_of_row)
    return np.split(order, starts[np.flatnonzero(np.diff(piece)) + 1])


def _patterns(rows: HistoryRows, histories: Histories) -> tuple[Array, Array]:
    covariates = rows.covariates_by_slot(histories)
    pattern = cell_codes(covariates.T, histories.slots)
    return covariates[first_rows(pattern)], integers(pattern)


def _observations(
    rows: HistoryRows, slots: Array, responses: Mapping[str, Response]
) -> list[tuple[str, Array, Cases]]:
    found = {role: rows.observed(role, response) for role, response in responses.items()}
    return [
        (role, slots[where], responses[role].cases(seen))
        for role, (where, seen) in found.items()
        if len(where)
    ]
