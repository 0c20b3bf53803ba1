"""Turn the right-hand side of a formula into a design matrix.

Each expression is evaluated here. Formulaic gets the results under internal names, and codes the
factors and multiplies out the interactions, so no column's name can mean anything to it.
"""

import re
import threading
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
import pandas as pd

from claimzoo.errors import DataError
from claimzoo.numerics.arrays import Array
from claimzoo.tables import columns, old_encodings
from claimzoo.tables.formulas.covariates import learn_dtypes, read_covariates, refuse_new_levels
from claimzoo.tables.formulas.expressions import Expression
from claimzoo.tables.formulas.size import MAX_TERMS, design_width, require_modest_design
from claimzoo.tables.formulas.syntax import covariates_of, expressions_of, read_terms

_BEYOND_A_SPLINE = (
    " A spline knows only the range that it was fitted to. To hold it level beyond that, fit with "
    "bs(..., extrapolation='clip')."
)
_WRONG_ARGUMENT = (
    ValueError,
    TypeError,
    LookupError,
    AttributeError,
    ArithmeticError,
    RuntimeError,
)
# Partitions are encoded on several threads, and warning filters belong to the whole process.
_FILTERS = threading.Lock()
# Internal names are made of Unicode's private characters.
_INTERNAL_NAME = re.compile("\ue000(\\d+)\ue000")
_SHIELD = "\ue001"


@dataclass(frozen=True)
class Design:
    """How a formula encodes rows, as learned from the training table.

    With an intercept, the first column is ones and the others are centred. The first coefficient
    is then the level at average covariates, which is nearly independent of the slopes.

    Attributes
    ----------
    terms : str
        The formula's right-hand side.
    slopes : tuple of str
        Names of the columns other than the intercept.
    intercept : bool
        Whether the formula has one.
    mean, sd, is_dummy : ndarray
        Of each slope's column over the training rows.
    """

    terms: str
    slopes: tuple[str, ...]
    intercept: bool
    mean: Array
    sd: Array
    is_dummy: Array
    _encoder: "_Encoder | None" = None

    @classmethod
    def learn(
        cls, terms: str, frame: pd.DataFrame, repeats: Array | None = None
    ) -> tuple[Self, Array]:
        """Return the encoding of rows that each count `repeats` times, and their design matrix."""
        if not covariates_of(terms):
            nothing = np.empty(0)
            return cls(terms, (), True, nothing, nothing, nothing > 0), np.ones((len(frame), 1))
        old = old_encodings.in_force()
        dtypes = {k: old.dtypes.get(k, v) for k, v in learn_dtypes(terms, frame).items()}
        encoder = _Encoder(terms, dtypes, "" if old.drops_underscored_levels else _SHIELD)
        raw = encoder.encode(frame, repeats)
        intercept = ("1",) in read_terms(terms)
        varying = raw[:, intercept:]
        weights = np.ones(len(raw)) if repeats is None else repeats
        mean = weights @ varying / weights.sum()
        sd = np.sqrt(weights @ (varying - mean) ** 2 / weights.sum())
        is_dummy = ((varying == 0) | (varying == 1)).all(axis=0)
        slopes = encoder.column_names[intercept:]
        design = cls(terms, slopes, intercept, mean, sd, is_dummy, encoder)
        matrix = design._centred(raw)
        if redundant := design.redundant_columns(matrix):
            raise DataError(
                f"In the formula {terms!r}, {', '.join(map(repr, redundant))} adds nothing to the "
                "terms before it, so its coefficient cannot be estimated. Remove it."
                + _spline_hint(redundant)
            )
        return design, matrix

    @property
    def width(self) -> int:
        """The number of columns."""
        return self.intercept + len(self.slopes)

    @property
    def average_row(self) -> Array:
        """The design row at the average of the training covariates."""
        return np.eye(self.width)[0] if self.intercept else self.mean

    @property
    def term_columns(self) -> list[tuple[str, tuple[str, ...], bool, slice]]:
        """Each term's name and covariates, whether all are factors, and its place in `slopes`."""
        found = []
        for factors, are_levels, place in self._encoder.term_places() if self._encoder else ():
            names = dict.fromkeys(name for each in factors for name in each.columns)
            among_slopes = slice(place.start - self.intercept, place.stop - self.intercept)
            label = ":".join(each.label for each in factors)
            found.append((label, tuple(names), are_levels, among_slopes))
        return found

    def matrix(self, frame: pd.DataFrame) -> Array:
        """Encode new rows as the training rows were encoded."""
        if self._encoder is None or len(frame) == 0:
            return np.ones((len(frame), self.width))
        return self._centred(self._encoder.encode(frame))

    def uncentred(self, matrix: Array) -> Array:
        """Return the slopes' columns of some design rows, as they were before centring."""
        return matrix[:, self.intercept :] + self.mean * self.intercept

    def redundant_columns(self, matrix: Array) -> list[str]:
        """Return the names of the columns that are combinations of earlier ones in these rows."""
        gram = matrix.T @ matrix
        lengths = np.diag(gram).copy()
        redundant = []
        for j, name in enumerate(("Intercept",) * self.intercept + self.slopes):
            if gram[j, j] <= 1e-11 * lengths[j]:
                redundant.append(name)
            else:
                gram[j:, j:] -= np.outer(gram[j:, j], gram[j, j:]) / gram[j, j]
        return redundant

    def _centred(self, raw: Array) -> Array:
        return raw - np.r_[0.0, self.mean] if self.intercept else raw


class NumericColumn:
    """One expression that gives each row a number. The first table fixes what it learns."""

    def __init__(self, expression: str, frame: pd.DataFrame, repeats: Array | None = None) -> None:
        terms = f"0 + I({expression})"
        self._encoder = _Encoder(terms, learn_dtypes(terms, frame), _SHIELD)
        self.training = self._encoder.encode(frame, repeats)[:, 0]
        if self._encoder.column_names != (expressions_of(terms)[0].label,):
            raise DataError(f"In the formula, {expression!r} must give each row one number.")

    def values(self, frame: pd.DataFrame) -> Array:
        """Return the number of each new row."""
        return self._encoder.encode(frame)[:, 0] if len(frame) else np.empty(0)


@dataclass
class _Encoder:
    """The first table that it encodes fixes the levels and knots for every later one."""

    terms: str
    dtypes: dict[str, Any]
    # Formulaic leaves out a level that starts with "__", so such a level gets this in front.
    shield: str
    learned: dict[str, Any] = field(default_factory=dict)
    spec: Any = None

    @property
    def expressions(self) -> dict[str, Expression]:
        """The formula's expressions by their internal names."""
        return {f"\ue000{i}\ue000": each for i, each in enumerate(expressions_of(self.terms))}

    @property
    def column_names(self) -> tuple[str, ...]:
        return tuple(map(self._in_users_words, self.spec.column_names))

    def term_places(self) -> list[tuple[list[Expression], bool, slice]]:
        """Return each term's expressions, whether all are columns of levels, and its columns."""
        found = []
        for term, place in self.spec.term_slices.items():
            if own := {f.expr: e for f in term.factors if (e := self.expressions.get(f.expr))}:
                are_levels = all(e.sole_column and self._levels(name) for name, e in own.items())
                found.append((list(own.values()), are_levels, place))
        return found

    def encode(self, frame: pd.DataFrame, repeats: Array | None = None) -> Array:
        from formulaic.errors import DataMismatchWarning, FormulaicError

        covariates = read_covariates(frame, self.dtypes)
        try:
            with np.errstate(all="ignore"):
                factors = self._evaluate(frame, covariates, repeats)
            require_modest_design(self.terms, self._width(factors), len(frame))
            with _FILTERS, warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("error", DataMismatchWarning)
                encode = (self.spec or self._formula()).get_model_matrix
                rows = pd.DataFrame(index=range(len(frame)))
                encoded = encode(rows, context=factors, na_action="ignore", output="sparse")
        except (DataError, MemoryError):
            raise
        # Formulaic's transforms answer a wrong argument with every kind of error.
        except (FormulaicError, DataMismatchWarning, *_WRONG_ARGUMENT) as error:
            remedy = _BEYOND_A_SPLINE * ("extend beyond" in str(error))
            raise DataError(
                f"Cannot apply the formula {self.terms!r} to this table: "
                f"{self._in_users_words(str(error))}{remedy}"
            ) from error
        self.spec = self.spec or encoded.model_spec
        matrix = np.asarray(encoded.toarray(), dtype=np.float64)
        for place in np.flatnonzero(~np.isfinite(matrix).all(axis=0))[:1]:
            name = re.sub(r"^I\((.*)\)$", r"\1", self.column_names[place])
            term = pd.Series(matrix[:, place], index=frame.index, name=name)
            columns.refuse_rows(term, ~np.isfinite(term), "is not finite", "Check the formula.")
        return matrix

    def _width(self, factors: dict[str, Any]) -> int:
        """Return the number of columns, without making them."""
        if self.spec is not None:
            return len(self.spec.column_names)
        terms = ([each.expr for each in term.factors] for term in self._formula())
        return design_width([[name for name in term if name in factors] for term in terms], factors)

    def _formula(self) -> Any:
        from formulaic import SimpleFormula
        from formulaic.parser.types import Factor, Term

        names = {each.key: name for name, each in self.expressions.items()}

        def factor(each: Expression | str) -> Any:
            if isinstance(each, str):
                return Factor(each, eval_method="literal")
            return Factor(names[each.key], eval_method="lookup")

        terms = [Term(map(factor, term)) for term in read_terms(self.terms)]
        return SimpleFormula(terms, _ordering="none")

    def _evaluate(
        self, frame: pd.DataFrame, covariates: Mapping[str, pd.Series], repeats: Array | None
    ) -> dict[str, Any]:
        from claimzoo.tables.formulas.transforms import formula_transforms

        transforms = formula_transforms(repeats, self._as_levels, self._shielded)
        factors = {}
        for name, each in self.expressions.items():
            if (column := each.sole_column) is not None:
                self._check_levels(name, columns.column(frame, column), covariates[column])
            value = each.evaluate(covariates, self.learned, transforms)
            if isinstance(value, np.ndarray) and value.ndim == 1 and value.dtype.kind in "OU":
                value = pd.Series(value, dtype="category")
            if not isinstance(value, dict) and np.shape(value)[:1] != (len(frame),):
                raise ValueError(f"{each.label} does not give a value for each row.")
            is_factor = type(value) is pd.Series and isinstance(value.dtype, pd.CategoricalDtype)
            factors[name] = self._as_levels(value) if is_factor else value
        return factors

    def _check_levels(self, name: str, stated: pd.Series, read: pd.Series) -> None:
        """Refuse a new level, or so many levels that encoding them would take minutes."""
        if self.spec is not None:
            if known := [self._in_users_words(each) for each in self._levels(name)]:
                refuse_new_levels(stated, ~read.isin(known).to_numpy(), known)
            return
        is_factor = self.expressions[name].label != read.name or read.dtype == "category"
        if is_factor and (levels := read.nunique()) > MAX_TERMS:
            raise DataError(
                f"Factor {read.name!r} has {levels:,} levels; the limit is {MAX_TERMS:,}. Is it "
                "an identifier, or a number stored as text? Many levels suit a Credibility group."
            )

    def _levels(self, name: str) -> list[Any]:
        return self.spec.encoder_state.get(name, (None, {}))[1].get("categories", [])

    def _as_levels(self, values: Any) -> pd.Series:
        if np.ndim(values) != 1:
            raise ValueError("C takes one column.")
        levels = pd.Series(getattr(values, "__wrapped__", values)).astype("category")
        return levels.cat.remove_unused_categories().cat.rename_categories(self._shielded)

    def _shielded(self, level: Any) -> Any:
        return self.shield + level if isinstance(level, str) and level.startswith("__") else level

    def _in_users_words(self, text: Any) -> Any:
        if not isinstance(text, str):
            return text
        known = self.expressions
        restored = _INTERNAL_NAME.sub(lambda n: getattr(known.get(n[0]), "label", n[0]), text)
        return restored.replace(f"{_SHIELD}__", "__")


def _spline_hint(redundant: list[str]) -> str:
    is_spline = any(re.match(r"c[rc]\(", name) for name in redundant)
    return " Or, as it is a cubic spline, add constraints='center'." * is_spline
