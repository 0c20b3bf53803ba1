"""Claims as they are recorded: seen only above a threshold, and capped at a limit."""

from typing import NamedTuple

import numpy as np

from claimzoo.mixture.distribution.severity import Severity
from claimzoo.numerics.arrays import Array


class Claims(NamedTuple):
    """Amounts capped at their limits. A claim without a threshold or limit has infinite ones."""

    amount: Array
    threshold: Array
    limit: Array
    pattern: Array  # of its covariates

    @property
    def is_censored(self) -> Array:
        """Which claims are known only to have reached their limit."""
        return self.amount >= self.limit

    @property
    def have_same_terms(self) -> bool:
        """Whether all the claims have one threshold, one limit and the same covariates."""
        return all((field == field[0]).all() for field in self[1:])

    def take(self, rows: Array | slice) -> "Claims":
        """Return some of the claims."""
        return Claims(*(field[rows] for field in self))

    def distinct_terms(self, most: int) -> tuple["Claims", Array]:
        """Return the distinct terms and covariates, and how many claims each stands for.

        Where nearly every claim has its own, an even sample of about `most` serves as well.
        """
        if self.have_same_terms:
            return self.take(slice(1)), np.array([len(self.amount)])
        order = np.lexsort((self.pattern, self.limit, self.threshold))
        terms = np.c_[self.threshold, self.limit, self.pattern][order]
        firsts = np.flatnonzero(np.r_[True, (terms[1:] != terms[:-1]).any(axis=1)])
        firsts = firsts if len(firsts) <= most else np.arange(most) * len(order) // most
        repeats = np.diff(firsts, append=len(order))
        return self.take(order[firsts + repeats // 2]), repeats

    def log_densities(self, severity: Severity) -> Array:
        """Return each claim's log likelihood under each draw."""
        severity = severity.at(self.pattern)
        logs = severity.log_parts(self.amount, self.is_censored)
        peak = np.maximum(logs.max(axis=0), -1e300)
        with np.errstate(divide="ignore"):
            joint = peak + np.log(np.exp(logs - peak).sum(axis=0))
        thresholds, which = severity.distinct(self.threshold)
        return joint - np.log(severity.survival_to(thresholds))[:, which]

    def simulate(self, severity: Severity, rng: np.random.Generator) -> Array:
        """Return new amounts under the same thresholds and limits: ``(draws, claims)``."""
        return np.minimum(severity.at(self.pattern).sample(self.threshold, rng), self.limit)


def show(amount: float) -> str:
    """Return an amount in full, as the user could type it."""
    return f"{amount:.15g}"
