"""What walks, curves and two-way tables share: axes, and effects that lean on their neighbours.

Such a term would repeat the intercept, so its prior holds its average over the training rows close
to zero. A blank, or a label that it does not know, then gets the average effect by getting none.
"""

import copy
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Self, override

import numpy as np
import pandas as pd
from scipy import sparse

from claimzoo.errors import DataError, suggest
from claimzoo.numerics.arrays import Array
from claimzoo.tables import columns
from claimzoo.tables.formulas.syntax import read_call
from claimzoo.terms.base import RandomTerm
from claimzoo.terms.group import BLANK
from claimzoo.terms.linked.axis import Axis

# The prior standard deviation of a term's average, as a share of that of its effects.
AVERAGE_SD = 0.05


class LinkedTerm(RandomTerm):
    """A call such as ``walk(age, bands=20)``.

    Attributes
    ----------
    function : str
    arity : range
        How many columns the call takes.
    limits : mapping
        The range of each option.
    axes : list of Axis
    options : dict
    spelling : str
        The call as a formula spells it.
    """

    function: ClassVar[str]
    arity: ClassVar[range]
    limits: ClassVar[Mapping[str, range]] = {}
    learns_from_claim_free = True

    def __init__(self, axes: Sequence[Axis], **options: int) -> None:
        self.axes, self.options = list(axes), options
        self.columns = tuple(dict.fromkeys(axis.column for axis in axes))
        stated = [f"{name}={value}" for name, value in options.items()]
        self.spelling = f"{self.function}({', '.join([*(a.spelling for a in axes), *stated])})"
        self.name = f"{self.function}({', '.join(a.name for a in axes)})".replace("/", "_")

    @classmethod
    @override
    def parse(cls, text: str) -> Sequence[Self]:
        if (call := read_call(text, cls.function)) is None:
            return ()
        axes, options = list(map(Axis, call[0])), call[1]
        if len(axes) not in cls.arity or len({axis.column for axis in axes}) < len(axes):
            least, most = cls.arity[0], cls.arity[-1]
            wanted = f"{least} to {most}" if least < most else least
            raise ValueError(f"{text} takes {wanted} column{'s, all different' * (most > 1)}.")
        for name, value in options.items():
            if (limit := cls.limits.get(name)) is None:
                raise ValueError(f"{text} has no option {name!r}. {suggest(name, cls.limits)}")
            if not (value.isdecimal() and int(value) in limit):
                raise ValueError(f"In {text}, {name} is a whole number, {limit[0]} to {limit[-1]}.")
        return [cls(axes, **{name: int(value) for name, value in options.items()})]

    @override
    def learn(self, frame: pd.DataFrame, repeats: Array) -> None:
        self.axes = list(map(copy.copy, self.axes))
        for axis in self.axes:
            axis.allows_blanks = self.allows_blanks
            axis.learn(frame, repeats)
            if len(axis.values) < 2:
                remedy = f"Remove {self.spelling}."
                if axis.has_blanks:
                    remedy = f"For {self.spelling}, fill its blanks with a second one."
                raise DataError(f"{axis.name!r} has only one value. {remedy}")

    @override
    def companions(self, frame: pd.DataFrame, covered: set[str]) -> list[RandomTerm]:
        blanks = {
            a.column: frame[a.column].isna() for a in self.axes if a.is_ordered and a.has_blanks
        }
        return [Blank(name) for name, blank in blanks.items() if 0 < blank.sum() < len(blank)]

    @override
    def levels(self, frame: pd.DataFrame) -> Array:
        return self.entries(frame)[0][0]

    @property
    @override
    def contrasts(self) -> Any:
        return self._contrasts

    def _set_prior(self, labels: Any, contrasts: Array) -> None:
        self.labels, self._contrasts = pd.Index(labels), sparse.csr_array(contrasts)


class Blank(RandomTerm):
    """One effect for the rows in which an ordered column is blank."""

    what_varies = "of the one effect of"

    def __init__(self, column: str) -> None:
        self.name, self.columns = f"blank({column})".replace("/", "_"), (column,)

    @override
    def learn(self, frame: pd.DataFrame, repeats: Array) -> None:
        self.labels = pd.Index([BLANK])

    @override
    def levels(self, frame: pd.DataFrame) -> Array:
        return np.zeros(len(frame), dtype=np.int64)

    @override
    def multipliers(self, frame: pd.DataFrame) -> Array:
        return columns.column(frame, self.columns[0]).isna().to_numpy(float)


def one_entry(codes: Array) -> tuple[Array, Array]:
    """Return the `entries` of rows that each have one effect, or none where the code is -1."""
    return np.maximum(codes, 0)[None], (codes >= 0).astype(float)[None]


def steps(shares: Array) -> Array:
    """Return a walk's contrasts: the steps between neighbours, and then its average."""
    average = shares / (AVERAGE_SD * walk_sd(shares))
    return np.vstack([np.diff(np.eye(len(shares)), axis=0), average])


def walk_sd(shares: Array) -> float:
    """Return how far a walk with steps of one strays from its average, in a typical row."""
    below = np.cumsum(shares)[:-1]
    return float(np.sqrt(below @ (1 - below)))
