"""Read a mixture's formulas, and declare their coefficients.

A row's loss is its scale times the average row's, and the logarithm of the scale is linear in the
covariates: an accelerated failure time model (Kalbfleisch and Prentice, 2002). The logarithms of
the weights are linear too, as in a mixture of experts (Fung, Badescu and Lin, 2019). No component
is their reference, since components change places: the shifts sum to zero instead.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg, sparse, stats
from scipy.sparse.linalg import spsolve

from claimzoo.mixture.distribution.effects import Effects, Patterns
from claimzoo.mixture.settings import MixtureSettings
from claimzoo.numerics.arrays import Array
from claimzoo.priors import Parameter, Prior
from claimzoo.responses.reader import Reader
from claimzoo.tables.cells import cell_codes, first_rows
from claimzoo.terms.group import Group

# The first guess at a random term's standard deviation, on the logarithmic scale.
USUAL_SD = 0.2
_TAKEN = {"chain", "draw", "row", "term", "component", "part", "contrast", "weight_term", "coef"}
_TAKEN |= {"weight", "reported_weight", "weight_coef", "median", "mean", "sigma", "shape"}


class Covariates:
    """The terms of a mixture's scale and weights, learned from its claims.

    Their values come in this order: the slopes, each random term's standard deviation, each one's
    effects, and the weights' contrasts. Theta and the sampler have innovations in the place of the
    effects: a level's effect, or a step between linked levels, divided by a power of the standard
    deviation. Levels that hardly differ sample best when that power is 1, and distinct ones when
    it is 0 (Papaspiliopoulos, Roberts and Skold, 2007).

    Attributes
    ----------
    patterns, pattern
        Of the training claims, as `read` gives them.
    powers : ndarray
        That power, for each random term.
    level_averages : ndarray
        Each effect's average multiplier over the claims. They centre the random terms.
    basis : ndarray
        Orthonormal contrasts, with a row for each component and point mass.
    """

    def __init__(self, model: MixtureSettings, claims: pd.DataFrame, parts: int) -> None:
        response, each = model.response, np.ones(len(claims))
        self._scale = Reader(response, claims, each, each, response.rhs.random)
        by = model.weights_by if parts > 1 and model.weights_by else "1"
        self._weights = Reader(replace(response, formula=f"weight ~ {by}"), claims, each, each)
        self.terms, self.basis = self._scale.random_terms, linalg.helmert(parts).T
        self.weight_sd = self._weights.design.sd
        self._average_offset = self._offset(claims).mean()
        self.patterns, self.pattern = self.read(claims)
        self.powers = np.ones(len(self.terms))
        steps = [sparse.eye_array(0), *(term.contrasts for term in self.terms)]
        roots = [
            t.contrasts if isinstance(t, Group) else linalg.inv(t.contrasts.toarray())
            for t in self.terms
        ]
        self._to_steps = sparse.block_diag(steps, format="csr")
        self._from_steps = sparse.block_diag(
            [steps[0], *map(sparse.csr_array, roots)], format="csr"
        )
        self.units = np.array([term.unit for term in self.terms])
        self.term_of_level = np.repeat(np.arange(len(self.terms)), list(map(len, self.terms)))
        sizes = [len(self._scale.design.slopes), len(self.terms), len(self.term_of_level)]
        ends = np.cumsum([0, *sizes, (parts - 1) * len(self._weights.design.slopes)])
        self.slopes, self.sds, self.levels, self.contrasts = map(slice, ends[:-1], ends[1:])
        self.size = int(ends[-1])
        averages = np.bincount(self.pattern) @ self.patterns.design / len(claims)
        self.level_averages = averages[self.slopes.stop : -1]

    def read(self, frame: pd.DataFrame) -> tuple[Patterns, Array]:
        """Return a table's distinct covariates, and which of them each row has."""
        offset, unused = self._offset(frame) - self._average_offset, np.empty(len(frame))
        rows = self._scale.encode(frame, unused, offset, unused)
        weights = self._weights.encode(frame, unused, unused, unused)
        pattern = cell_codes([rows.pattern, *rows.effect_keys, offset, weights.pattern], len(frame))
        first = first_rows(pattern)
        blocks = [(term.design(frame.iloc[first]), len(term)) for term in self.terms]
        known, new = [b[:, :size] for b, size in blocks], [b[:, size:] for b, size in blocks]
        slopes = sparse.csr_array(rows.design[:, 1:])[rows.pattern[first]]
        design = sparse.hstack(
            [slopes, *known, sparse.csr_array(np.ones((len(first), 1))), *new], format="csr"
        )
        term_of_new = np.repeat(np.arange(len(new)), [each.shape[1] for each in new])
        by_weight = weights.design[:, 1:], weights.pattern[first]
        return Patterns(design, offset[first], term_of_new, *by_weight), pattern

    def parameters(self) -> list[Parameter]:
        """Return the unknowns, in order."""
        found = []
        if slopes := self._scale.design.slopes:
            prior = _centred_normal(self._scale.slope_prior_sd(self._scale.repeats))
            meaning = "effect of each term on the log of the claims' scale"
            found.append(Parameter("coef", meaning, {"term": slopes}, prior))
        for term in self.terms:
            meaning = f"standard deviation {term.what_varies} {term.name!r}"
            prior = Prior("HalfNormal", {"sigma": term.unit})
            found.append(Parameter(f"{term.name}_sd", meaning, {}, prior))
        for term in self.terms:
            meaning = f"effect of each level of {term.name!r}, on the log of the claims' scale"
            dim = f"{term.name}_level" if term.name in _TAKEN else term.name
            own = f"{term.name}_effect", meaning, {dim: term.labels}, _centred_normal(1.0)
            contrasts = None if isinstance(term, Group) else term.contrasts
            found.append(Parameter(*own, scaled_by=(f"{term.name}_sd", 1), contrasts=contrasts))
        if slopes := self._weights.design.slopes:
            prior = _centred_normal(self._weights.slope_prior_sd(self._weights.repeats))
            coords = {"contrast": range(self.basis.shape[1]), "weight_term": slopes}
            meaning = "effect of each term on a contrast between the log weights"
            found.append(Parameter("weight_contrast", meaning, coords, prior))
        return found

    def as_sampled(self, parameters: list[Parameter]) -> list[Parameter]:
        """Return a model's parameters with the priors of innovations in the place of effects'."""
        powers = iter(1 - self.powers)
        return [
            replace(each, scaled_by=(each.scaled_by[0], next(powers))) if each.scaled_by else each
            for each in parameters
        ]

    def to_innovations(self, values: Array) -> Array:
        """Return these values with innovations in the place of the effects."""
        steps, values = _times(self._to_steps, values[..., self.levels]), values.copy()
        values[..., self.levels] = steps / self._shrinkage(values)
        return values

    def to_effects(self, values: Array) -> Array:
        """Undo `to_innovations`."""
        steps, values = values[..., self.levels] * self._shrinkage(values), values.copy()
        values[..., self.levels] = _times(self._from_steps, steps)
        return values

    @property
    def transform(self) -> tuple[Array, Array, Array]:
        """As `Layout.transform`, for these values."""
        is_logged, shift = np.zeros(self.size, dtype=bool), np.zeros(self.size)
        is_logged[self.sds], shift[self.sds] = True, -np.log(self.units)
        levels = (self.units ** (self.powers - 1))[self.term_of_level]
        by_weight = np.tile(self.weight_sd, self.basis.shape[1])
        slope = np.r_[self._scale.design.sd, np.ones(len(self.terms)), levels, by_weight]
        return is_logged, shift, slope

    @property
    def root(self) -> Any:
        """The map from the slopes and steps, in the units of `transform`, to the design's own."""
        slopes = sparse.diags_array(1 / self._scale.design.sd)
        levels = self._from_steps @ sparse.diags_array(self.units[self.term_of_level])
        centred = sparse.vstack([levels, sparse.csr_array(-(self.level_averages @ levels)[None])])
        return sparse.block_diag([slopes, centred], format="csr")

    def effects(self, values: Array) -> Effects:
        """Return the effects for each row of these values."""
        levels = values[:, self.levels]
        coef = np.c_[values[:, self.slopes], levels, -levels @ self.level_averages]
        weight_coef = self.basis @ self._by_contrast(values)
        return Effects(coef, values[:, self.sds], weight_coef, self.patterns)

    def reordered(self, values: Array, order: Array) -> Array:
        """Return the values for the same weights, once the components are in this order."""
        if self.contrasts.start == self.size:
            return values
        shifts, size = self.basis @ self._by_contrast(values), order.shape[-1]
        shifts[..., :size, :] = np.take_along_axis(shifts[..., :size, :], order[..., None], -2)
        contrasts = (self.basis.T @ shifts).reshape(*values.shape[:-1], -1)
        return np.concatenate([values[..., : self.contrasts.start], contrasts], axis=-1)

    def first_guess(self, amount: Array, is_used: Array) -> Array:
        """Return values from a ridge regression of the log claims, which ignores policy terms.

        How clearly each group's levels differ in it also sets `powers`.
        """
        is_used = is_used & (amount != 0)
        pattern, values, levels = (
            self.pattern[is_used],
            np.zeros(self.size),
            len(self.term_of_level),
        )
        logs = np.log(np.abs(amount[is_used])) - self.patterns.offset[pattern]
        counts = np.bincount(pattern, minlength=len(self.patterns.offset))
        sums = np.bincount(pattern, logs - logs.mean(), len(counts))
        ones = sparse.csr_array(np.ones((len(counts), 1)))
        design = sparse.hstack([self.patterns.design @ self.root, ones], format="csr")
        ridge = np.r_[np.ones(self.slopes.stop), np.full(levels, USUAL_SD**-2), 1e-9]
        gram = (design.T * counts) @ design + sparse.diags_array(ridge)
        solved = np.atleast_1d(spsolve(gram.tocsc(), design.T @ sums))
        coef, residuals = self.root @ solved[:-1], logs - logs.mean() - (design @ solved)[pattern]
        values[self.slopes], values[self.levels] = coef[self.slopes], coef[self.slopes.stop : -1]
        values[self.sds] = USUAL_SD * self.units
        for at, term in enumerate(self.terms):
            if type(term) is Group:
                own = self.slopes.stop + np.flatnonzero(self.term_of_level == at)
                level = (self.patterns.design[:, own] @ np.arange(len(own))).astype(int)[pattern]
                self.powers[at] = _share_of_noise(residuals + coef[own][level], level)
        return values

    def _shrinkage(self, values: Array) -> Array:
        return (values[..., self.sds] ** self.powers)[..., self.term_of_level]

    def _by_contrast(self, values: Array) -> Array:
        shape = self.basis.shape[1], self.patterns.weight_design.shape[1]
        return values[..., self.contrasts].reshape(*values.shape[:-1], *shape)

    def _offset(self, frame: pd.DataFrame) -> Array:
        return self._scale.response.read_volumes(frame, np.ones(len(frame), dtype=bool))[0]


def _share_of_noise(values: Array, level: Array) -> float:
    """Return an upper bound on one minus the levels' credibility, by an analysis of variance."""
    counts = np.bincount(level)
    means = np.bincount(level, values) / np.maximum(counts, 1)
    between, within = (counts > 0).sum() - 1, len(values) - (counts > 0).sum()
    signal, noise = counts @ (means - values.mean()) ** 2, ((values - means[level]) ** 2).sum()
    if not (between and within and signal):
        return 1.0
    return min(stats.f.ppf(0.95, between, within) * (noise / within) / (signal / between), 1.0)


def _times(matrix: Any, vectors: Array) -> Array:
    """Apply a sparse matrix along the last axis."""
    if not vectors.size:
        return vectors
    return (matrix @ vectors.reshape(-1, vectors.shape[-1]).T).T.reshape(vectors.shape)


def _centred_normal(sd: Any) -> Prior:
    return Prior("Normal", {"mu": 0.0, "sigma": sd})
