"""A group, or random effect: each level's effect is shrunk toward zero by credibility."""

import re
from collections.abc import Sequence
from typing import Any, Self, override

import numpy as np
import pandas as pd

from claimzoo.errors import DataError
from claimzoo.numerics.arrays import Array
from claimzoo.tables import columns
from claimzoo.tables.levels import learn_levels, level_codes, level_codes_with_blank
from claimzoo.terms.base import RandomTerm

BLANK = "(blank)"
_PIECE = re.compile(r"`([^`]*)`|([/:])|([^`/:]+)")
_SPELLING = re.compile(r"\(\s*1\s*\|((?:`[^`]*`|[^`|()+*])*)\)")


class Group(RandomTerm):
    """``(1|zone)``, or ``groups=["zone"]``: a column, or a combination of columns, of levels."""

    def __init__(self, names: tuple[str, ...]) -> None:
        self.columns = self.grouped_by = names
        self.name = ":".join(names).replace("/", "_")

    @classmethod
    @override
    def parse(cls, text: str) -> Sequence[Self]:
        found = _SPELLING.fullmatch(text)
        return [cls(names) for names in nested_columns(found[1])] if found else ()

    @override
    def learn(self, frame: pd.DataFrame, repeats: Array) -> None:
        stated = [columns.column(frame, name) for name in self.grouped_by]
        self._known = [
            learn_levels(each.dropna() if self.allows_blanks else each) for each in stated
        ]
        self._has_blank = [each.hasnans for each in stated]
        pairs = zip(self._known, self._has_blank, strict=True)
        levels = [pd.Index([*map(_spelt, k), BLANK]) if has_blank else k for k, has_blank in pairs]
        self.labels = levels[0]
        if len(levels) > 1:
            found = pd.MultiIndex.from_arrays(self._codes(frame)).unique().sort_values()
            parts = [known[found.get_level_values(i)] for i, known in enumerate(levels)]
            self.labels = pd.Index([":".join(map(str, each)) for each in zip(*parts, strict=True)])
            self._combinations = found
        elif self.labels.inferred_type not in ("integer", "floating"):
            self.labels = self.labels.astype(str)
        if len(self) < 2:
            raise DataError(f"Group {self.name!r} has one level, so it has no variance. Remove it.")

    @override
    def levels(self, frame: pd.DataFrame) -> Array:
        by_column = self._codes(frame)
        if len(by_column) == 1:  # the column's own codes number new levels in the same way
            return by_column[0]
        combined = pd.MultiIndex.from_arrays(by_column)
        codes = self._combinations.get_indexer(combined)
        if (is_new := codes < 0).any():
            codes[is_new] = len(self) + pd.factorize(combined[is_new], sort=True)[0]
        return codes

    @override
    def to_pymc(
        self, name: str, sd: Any, dims: tuple[str, ...], credibility: Array, directions: Any
    ) -> Any:
        import pymc as pm

        from claimzoo.priors.variables import PartlyCentred

        return pm.Normal(name, 0, sd, dims=dims, transform=PartlyCentred(credibility))

    def _codes(self, frame: pd.DataFrame) -> Array:
        """Return each column's codes. A blank's follows those of the known labels."""
        found = []
        for name, known, has_blank in zip(
            self.grouped_by, self._known, self._has_blank, strict=True
        ):
            values = columns.column(frame, name)
            needs_blank = self.allows_blanks and (has_blank or values.hasnans)
            found.append((level_codes_with_blank if needs_blank else level_codes)(values, known))
        return np.array(found)


def _spelt(label: object) -> str:
    return str(label).removesuffix(".0") if isinstance(label, float) else str(label)


def nested_columns(group: str) -> list[tuple[str, ...]]:
    """Return the columns of each group in a spelling: "a/b" stands for "a" and "a:b"."""
    found, names = [], [""]
    for quoted, operator, plain in _PIECE.findall(f"{group}/"):
        if operator == "/":
            found.append(tuple(names))
        names = [*names, ""] if operator else [*names[:-1], names[-1] + quoted + plain.strip()]
    if not all(found[-1] if found else [""]):
        raise ValueError(f"The group {group!r} has an empty name.")
    return found
