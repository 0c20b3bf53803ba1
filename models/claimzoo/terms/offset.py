"""An offset: a known part of the predictor, such as the logarithm of a bonus-malus factor."""

import ast
import re
from collections.abc import Sequence
from typing import Self, override

import numpy as np
import pandas as pd

from claimzoo.numerics.arrays import Array
from claimzoo.tables.formulas.design import NumericColumn
from claimzoo.tables.formulas.expressions import LEARNED
from claimzoo.tables.formulas.syntax import covariates_of, expressions_of
from claimzoo.terms.base import TariffRows, Term

_SPELLING = re.compile(r"offset\s*\((.*)\)", re.DOTALL)
_CALL = re.compile(r"(?<![\w.])offset\s*\(")
_QUOTED = re.compile(r"`[^`]*`|'[^']*'|\"[^\"]*\"")


class Offset(Term):
    """``offset(log(bonus_malus))``, as in R: a slope that is fixed at one, on the link's scale."""

    def __init__(self, expression: str) -> None:
        self.expression, self.name = expression, f"offset({expression})"
        self.columns = covariates_of(f"I({expression})")

    @classmethod
    @override
    def parse(cls, text: str) -> Sequence[Self]:
        if not _CALL.search(_QUOTED.sub("", text)):
            return ()
        refusal = (
            f"In {text!r}, the offset must stand alone and hold one expression of the columns."
        )
        if not (found := _SPELLING.fullmatch(text)) or _CALL.search(_QUOTED.sub("", found[1])):
            raise ValueError(refusal)
        term = cls(found[1].strip())
        tree, *others = (each.tree for each in expressions_of(f"I({term.expression})"))
        if others or not term.columns or not isinstance(tree, ast.Call) or len(tree.args) != 1:
            raise ValueError(refusal)
        # Partitions are summed before any transform could have learned from all of them.
        called = {ast.unparse(node.func) for node in ast.walk(tree) if isinstance(node, ast.Call)}
        if learned := called & set(LEARNED):
            raise ValueError(
                f"An offset is known in advance, so it cannot use {min(learned)}(), which learns "
                "from the rows. Add the result to the table as a column."
            )
        return [term]

    @override
    def offset(self, frame: pd.DataFrame) -> Array:
        return NumericColumn(self.expression, frame).training if len(frame) else np.empty(0)

    @override
    def tariff_rows(self, risks: pd.DataFrame, volume: Array) -> TariffRows:
        return TariffRows(self.name, ["per unit"], np.nan, np.empty((1, 0)), known=1.0)
