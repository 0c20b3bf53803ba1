"""A fitted mixture as `aggregate` takes it: a few distributions, and each row's scale for them."""

from dataclasses import replace

import numpy as np

from claimzoo.inference.severity import NewLevels, RowSizes
from claimzoo.mixture.distribution.effects import Patterns
from claimzoo.mixture.distribution.severity import Severity
from claimzoo.mixture.regression.covariates import Covariates
from claimzoo.numerics.arrays import Array


class MixtureRowSizes(RowSizes):
    """The `RowSizes` of some draws. Components stay together unless their weights vary by row."""

    def __init__(self, severity: Severity, pattern: Array, new_levels: list[NewLevels]) -> None:
        self._severity, self.pattern, self.new_levels = severity, pattern, new_levels
        self._every = np.arange(pattern.max(initial=0) + 1)
        every, size = np.arange(severity.weight.shape[1]), severity.loc.shape[1]
        varies = severity.effects is not None and severity.effects.weight_coef.size > 0
        members = np.split(every, len(every) if varies else [size])
        self._members = [each for each in members if each.size]
        self.parts = [severity.only(each) for each in self._members]
        self.is_scaled = [bool(each[0] < size) for each in self._members]

    def scale(self, patterns: Array | slice) -> Array:
        """Return the scales over ``(draws, patterns)``."""
        if self._severity.effects is None:
            return np.ones((len(self._severity), len(self._every[patterns])))
        return self._severity.effects.scale(patterns)

    def weights(self, patterns: Array | slice) -> Array:
        """Return the parts' ground-up probabilities over ``(parts, draws, patterns)``."""
        effects, weight = self._severity.effects, self._severity.weight
        weight = weight[:, :, None] if effects is None else effects.shifted(weight, patterns)
        summed = np.array([weight[:, each].sum(axis=1) for each in self._members])
        return np.broadcast_to(summed, (*summed.shape[:2], len(self._every[patterns])))


def with_new_levels_apart(
    severity: Severity, covariates: Covariates, patterns: Patterns
) -> tuple[Severity, list[NewLevels]]:
    """Take the effects of groups' new levels out of the scale, to be shocks to the total.

    A new level's random slope has a different effect in each row, so it stays in the scale.
    """
    effects = severity.effects
    assert effects is not None
    coef, found = effects.coef.copy(), []
    known = patterns.design.shape[1] - len(patterns.term_of_new)
    for at, term in enumerate(covariates.terms):
        own = known + np.flatnonzero(patterns.term_of_new == at)
        if own.size and not term.is_continuous:
            level = (patterns.design[:, own] @ np.arange(1, len(own) + 1)).astype(np.intp) - 1
            found.append(NewLevels(term.name, level, effects.sd[:, at]))
            coef[:, own] = 0.0
    return replace(severity, effects=replace(effects, coef=coef)), found
