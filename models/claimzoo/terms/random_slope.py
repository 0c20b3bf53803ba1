"""Random slopes: each level of a group has its own departure from a slope, shrunk toward zero."""

import re
from collections.abc import Sequence
from typing import Any, Self, override

import numpy as np
import pandas as pd

from claimzoo.errors import DataError
from claimzoo.numerics.arrays import Array
from claimzoo.tables.formulas.design import NumericColumn
from claimzoo.tables.formulas.syntax import covariates_of, read_terms
from claimzoo.terms.base import TariffRows, joined_labels
from claimzoo.terms.group import Group, nested_columns

_SPELLING = re.compile(r"\((.+?)\|\|?((?:`[^`]*`|[^`|(){}+*])*)\)", re.DOTALL)


class RandomSlope(Group):
    """``(0 + age|zone)``, as in lme4. The slopes are independent of any effects of the group."""

    is_continuous = True

    def __init__(self, covariate: str, names: tuple[str, ...]) -> None:
        super().__init__(names)
        self.covariate = covariate
        self.name = f"{covariate.strip('`') if _is_quoted(covariate) else covariate}|{self.name}"
        self.name = self.name.replace("/", "_")
        self.columns = tuple(dict.fromkeys([*covariates_of(f"I({covariate})"), *names]))

    @classmethod
    @override
    def parse(cls, text: str) -> Sequence[Self]:
        if not (found := _SPELLING.fullmatch(text)):
            return ()
        terms, group = read_terms(found[1]), found[2].strip()
        slopes = [":".join(getattr(each, "label", "1") for each in term) for term in terms]
        if len(terms) > 1 or slopes == ["1"]:
            apart = " + ".join(f"({'0 + ' * (each != '1')}{each}|{group})" for each in slopes)
            raise ValueError(
                f"In lme4, {text} gives each level several correlated effects. Here every random "
                f"term is independent of the others: write {apart}."
            )
        (factor, *others) = terms[0]
        if others or isinstance(factor, str):
            raise ValueError(f"{text} takes one number. For a product, write I(a * b).")
        covariate = factor.label
        if factor.sole_column == covariate and f"`{covariate}`" in found[1]:
            covariate = f"`{covariate}`"
        return [cls(covariate, names) for names in nested_columns(group)]

    @property
    @override
    def required_columns(self) -> tuple[str, ...]:
        return covariates_of(f"I({self.covariate})") if self.allows_blanks else self.columns

    @override
    def learn(self, frame: pd.DataFrame, repeats: Array) -> None:
        super().learn(frame, repeats)
        self._column = NumericColumn(self.covariate, frame, repeats)
        self.largest_multiplier = float(np.abs(self._column.training).max())
        if self.largest_multiplier == 0:
            raise DataError(f"{self.covariate!r} is zero in every row, so it has no slopes.")
        self.unit = np.average(self._column.training**2, weights=repeats) ** -0.5

    @override
    def multipliers(self, frame: pd.DataFrame) -> Array:
        return self._column.values(frame)

    @override
    def tariff_rows(self, risks: pd.DataFrame, volume: Array) -> TariffRows:
        rows = super().tariff_rows(risks, volume)
        return rows._replace(levels=[f"{level}, per unit" for level in rows.levels])

    @override
    def draw(self, axes: Any, rows: pd.DataFrame, title: str, neutral: float | None) -> None:
        levels = rows.index.str.removesuffix(", per unit")
        super().draw(axes, rows.set_axis(levels), f"{title}, per unit", neutral)

    @override
    def _new_labels(self, rows: pd.DataFrame) -> list[str]:
        return joined_labels(rows, self.grouped_by)


def _is_quoted(covariate: str) -> bool:
    return re.fullmatch(r"`[^`]*`", covariate) is not None
