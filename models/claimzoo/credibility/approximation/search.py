"""Choose the terms of ``auto()`` by their Bayes factors, on the training rows alone.

One approximate fit has both a walk and a curve for each numeric column, and keeps those that earn
their place. Pairs then join one at a time, the best first. Each is scored against what the fit and
the earlier pairs leave unexplained, which needs a cross-tabulation and no refit, as in the forward
search of Lou and others (2013).
"""

import copy
import itertools
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from claimzoo.credibility.mixed_model import MixedModel, scale_of
from claimzoo.credibility.problem import CredibilityProblem
from claimzoo.credibility.settings import CredibilitySettings
from claimzoo.errors import DataError
from claimzoo.gaussian.scales import Scale, ScaleLikelihood
from claimzoo.inference.model import Model
from claimzoo.numerics.arrays import Array
from claimzoo.priors import Prior
from claimzoo.responses import Response
from claimzoo.tables.formulas.syntax import quoted, summands
from claimzoo.terms.base import RandomTerm
from claimzoo.terms.formula import parse_formula
from claimzoo.terms.linked.auto import Auto
from claimzoo.terms.linked.axis import MOST_VALUES, Axis
from claimzoo.terms.linked.base import LinkedTerm
from claimzoo.terms.linked.pair import Pair, main_effect
from claimzoo.terms.linked.smooth import Smooth

# The log Bayes factors that a pair needs, and a second term on one column.
_PAIR_EVIDENCE, _SECOND_EVIDENCE = 0.5, 1.0
_MOST_PAIRS, _MOST_PAIR_EFFECTS = 20, 2_500
_VALUES_FOR_A_CURVE, _MOST_DISPERSION = 8, 2.0


def spell_out(model: Model[Any], settings: CredibilitySettings, table: pd.DataFrame) -> str:
    """Return the response's formula with the terms that its ``auto()`` stands for."""
    (auto,) = (term for term in settings.random_terms if isinstance(term, Auto))
    if (column := settings.response.column) in auto.columns:
        raise ValueError(f"auto() lists {column!r}, which is the response. Leave it out.")
    stated = [term for term in settings.random_terms if term is not auto]

    def bound(terms: list[RandomTerm]) -> MixedModel:
        for term in terms:
            term.allows_blanks = auto.allows_blanks
        trial = settings._replace(random_terms=[*stated, *terms], preset="default")
        return CredibilityProblem(model, trial, table)

    plain = bound([])
    frame = plain.table[plain.is_observed]
    axes = _learned(auto, frame, np.ones(len(frame)))
    axes = [axis for axis in axes if len(axis.values) + axis.has_blanks > 1]
    covered = {term.columns[0] for term in stated if len(term.columns) == 1}
    covered |= set(settings.response.rhs.covariates)
    rivals = [_main_effects(axis) for axis in axes if axis.column not in covered]
    search = _Search(bound([term for each in rivals for term in each]))
    chosen = [term for each in rivals for term in search.best_of(each)]
    joint = search.pairs(auto, [set(term.columns) for term in stated])
    if mapped := {name for term in joint if isinstance(term, Smooth) for name in term.columns}:
        # A surface holds its columns' own effects, so their terms must earn their places again.
        search = _Search(bound(chosen + [term for term in joint if isinstance(term, Smooth)]))
        chosen = [t for t in chosen if t.columns[0] not in mapped or search.earns_a_place(t)]
    chosen += joint
    return with_terms(settings.response, [_spelling(term) for term in chosen])


def with_terms(response: Response, spellings: list[str]) -> str:
    """Return a formula with these terms in the place of its ``auto()``."""
    pieces = []
    for summand in summands(response.terms):
        text = summand.strip().removeprefix("+").strip()
        is_auto = text and any(isinstance(term, Auto) for term in parse_formula(text).random)
        pieces.append(f"+ {' + '.join(spellings or ['1'])} " if is_auto else summand)
    return f"{quoted(response.column)} ~ {''.join(pieces).strip().removeprefix('+').strip()}"


def _spelling(term: RandomTerm) -> str:
    return term.spelling if isinstance(term, LinkedTerm) else f"(1|{quoted(term.columns[0])})"


def _learned(auto: Auto, frame: pd.DataFrame, repeats: Array) -> list[Axis]:
    axes = list(map(copy.copy, auto.axes))
    for axis in axes:
        axis.allows_blanks = auto.allows_blanks
        axis.learn(frame, repeats)
    return axes


def _main_effects(axis: Axis) -> list[RandomTerm]:
    """Return the terms that a column might get. A skewed one's curve is in its logarithm."""
    if not axis.is_numeric or len(axis.values) < _VALUES_FOR_A_CURVE:
        return [main_effect(axis)]
    least, middle, most = np.quantile(axis.values, [0, 0.5, 1])
    is_skewed = least > 0 and middle - least < 0.1 * (most - least) and not axis.is_date
    return [main_effect(axis), Smooth([Axis(f"log({axis.spelling})") if is_skewed else axis])]


class _Search:
    """The fit of the main effects, and what it leaves unexplained."""

    def __init__(self, problem: MixedModel) -> None:
        self.problem, self.found = problem, problem.without_priors().approximate(tolerance=0.3)
        self.residual, self.weight = self.found.score.copy(), self.found.information

    @property
    def dispersion(self) -> float:
        """How many times more the rows vary than the family allows. It discounts all evidence."""
        expected = self.weight @ (1 - self.weight * self.found.variance).clip(0.05)
        return max(1.0, float(self.residual @ self.residual / expected))

    def evidence(self, term: RandomTerm) -> float:
        """Return the log Bayes factor of one of the fit's terms, given the others."""
        at = [each.name for each in self.problem.terms].index(term.name)
        likelihood = self.found.likelihoods[at].discounted(self.dispersion)
        return likelihood.posterior(self.found.priors.scales[at]).log_total

    def earns_a_place(self, term: RandomTerm) -> bool:
        """Return whether a term is worth keeping beside another on the same column."""
        return self.evidence(term) >= _SECOND_EVIDENCE

    def best_of(self, rivals: list[RandomTerm]) -> list[RandomTerm]:
        """Return the best of a column's terms, with any other that still earns a place."""
        best = max(rivals, key=self.evidence)
        if self.dispersion >= _MOST_DISPERSION and not self.earns_a_place(best):
            return rivals[-1:]  # a curve has less freedom to follow the noise than a walk has
        return [term for term in rivals if term is best or self.earns_a_place(term)]

    def pairs(self, auto: Auto, taken: list[set[str]]) -> list[RandomTerm]:
        """Return the two-way tables and surfaces that earn a place, the best first."""
        if not (most := auto.options.get("pairs", _MOST_PAIRS)):
            return []
        waiting = [each for each in self._candidates(auto) if set(each.term.columns) not in taken]
        chosen: list[RandomTerm] = []
        while waiting and len(chosen) < most:
            dispersion = self.dispersion
            evidence = [each.evidence(self.residual, dispersion) for each in waiting]
            best = waiting[int(np.argmax(evidence))]
            if max(evidence) < _PAIR_EVIDENCE:
                break
            chosen.append(best.term)
            self.residual -= self.weight * best.fitted()
            room = _MOST_PAIR_EFFECTS - sum(map(len, chosen))
            waiting = [
                each
                for each, found in zip(waiting, evidence, strict=True)
                if found > -1 and each.term.columns != best.term.columns and len(each.term) <= room
            ]
        # The final fit trusts its family, so it would hardly shrink the pairs, and would fit noise.
        return chosen if self.dispersion < _MOST_DISPERSION else []

    def _candidates(self, auto: Auto) -> list["_Candidate"]:
        problem, cells = self.problem, self.problem.portfolio
        example = np.empty(len(cells.rows), dtype=np.int64)
        example[cells.cell] = np.flatnonzero(problem.is_observed)
        frame, codes, found = problem.table.iloc[example], dict[str, Array](), []
        axes = [axis for axis in _learned(auto, frame, cells.rows) if len(axis.values) > 1]
        for both in itertools.combinations(axes, 2):
            (pair := Pair(both)).lay_out()
            for axis in (axis for axis in pair.axes if axis.column not in codes):
                codes[axis.column] = axis.codes(frame).astype(np.int16)
            entries = pair.entries_at(*(codes[name] for name in pair.columns))
            shape = [len(axis.labels) for axis in pair.axes]
            found.append(_Candidate(pair, shape, entries, self.weight, problem.scale))
            if all(axis.is_numeric and len(axis.values) > MOST_VALUES for axis in both):
                (surface := Smooth(both)).allows_blanks = auto.allows_blanks
                try:
                    surface.learn(frame, cells.rows)
                except DataError:  # the two are never stated in the same row
                    continue
                shape, entries = list(map(len, surface.knots)), surface.entries(frame)
                found.append(_Candidate(surface, shape, entries, self.weight, problem.scale))
        return found


class _Candidate:
    """A term of two columns, whose main effects are free to move when it joins."""

    def __init__(
        self,
        term: RandomTerm,
        shape: list[int],
        entries: tuple[Array, Array],
        weight: Array,
        scale: float,
    ) -> None:
        self.term, size = term, len(term)
        self._scale: Scale = scale_of(Prior("HalfNormal", {"sigma": scale * term.unit}), 1.0)
        self._levels = entries[0].astype(np.int16)
        self._multipliers = entries[1].astype(np.float32 if term.is_continuous else bool)
        information: Array = np.zeros(size * size)
        for (a, first), (b, second) in itertools.product(zip(*entries, strict=True), repeat=2):
            place = a.astype(np.int64) * size + b
            information += np.bincount(place, weight * first * second, size * size)
        information = information.reshape(size, size)
        rows, across = (np.eye(each) for each in shape)
        margins = np.c_[np.repeat(rows, shape[1], axis=0), np.tile(across, (shape[0], 1))]
        inverse = linalg.pinvh(margins.T @ information @ margins, rtol=1e-10)
        beyond_margins = np.eye(size) - information @ margins @ inverse @ margins.T
        whitening = np.linalg.solve(term.contrasts.toarray().T, beyond_margins)
        sizes, directions = np.linalg.eigh(whitening @ information @ whitening.T)
        self._likelihood = ScaleLikelihood(sizes.clip(0), 0 * sizes, directions.T @ whitening)

    def evidence(self, residual: Array, dispersion: float) -> float:
        """Return its log Bayes factor against these scores of the cells."""
        weighted = (self._multipliers * residual).ravel()
        totals = np.bincount(self._levels.ravel(), weighted, len(self.term))
        self._likelihood = self._likelihood._replace(score=self._likelihood.directions @ totals)
        self._posterior = self._likelihood.discounted(dispersion).posterior(self._scale)
        return self._posterior.log_total

    def fitted(self) -> Array:
        """Return what it adds to each cell's predictor, as of the last `evidence`."""
        information, score, directions = self._likelihood
        means = score / (information + np.exp(-2 * self._posterior.log_mean))
        return ((means @ directions)[self._levels] * self._multipliers).sum(axis=0)
