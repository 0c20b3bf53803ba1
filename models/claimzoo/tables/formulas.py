"""Turn the right-hand side of a formula into a design matrix."""

import ast
import re
import threading
import warnings
from dataclasses import dataclass
from functools import cache
from typing import Any, Self

import numpy as np
import pandas as pd

from claimzoo.errors import DataError, suggest
from claimzoo.numerics.arrays import Array
from claimzoo.tables import columns

MAX_TERMS = 1_000
MAX_CELLS = 1_000_000_000
_MAX_DEGREE = 100
_ELEMENTWISE = ("log", "log1p", "log2", "log10", "exp", "sqrt", "abs", "sin", "cos", "floor")
TRANSFORMS = frozenset(
    {"C", "I", "center", "scale", "poly", "bs", "cr", "cc", "log", "log2", "log10", "exp"}
    | {"Treatment", "Sum", "contr.treatment", "contr.sum"}
    | {f"np.{name}" for name in (*_ELEMENTWISE, "minimum", "maximum", "clip", "where", "pi")}
)
_PLAIN_SYNTAX = (
    *(ast.BinOp, ast.UnaryOp, ast.Compare, ast.Constant, ast.List, ast.Tuple, ast.keyword),
    *(ast.operator, ast.unaryop, ast.cmpop, ast.Load),
)
# Partitions are encoded on several threads, and warning filters belong to the whole process.
_BEYOND_A_SPLINE = (
    " A spline knows only the range that it was fitted to. To hold it level beyond that, fit with "
    "bs(..., extrapolation='clip')."
)
_FILTERS = threading.Lock()
_QUOTED_NAME = re.compile(r"`([^`]*)`")


@cache
def covariates_of(terms: str) -> tuple[str, ...]:
    """Return the columns that the terms use, and refuse any Python beyond `TRANSFORMS`.

    A formula is evaluated as Python and may come from a saved fit, so it is checked first.
    """
    if terms == "1":
        return ()
    from formulaic import SimpleFormula
    from formulaic.errors import FormulaicError

    try:
        parsed = _parse(terms)
    except (FormulaicError, SyntaxError) as error:
        raise ValueError(f"Cannot read the formula {terms!r}: {error}") from None
    if not isinstance(parsed, SimpleFormula) or len(parsed) == 0:
        raise ValueError(f"The formula {terms!r} must be one sum of terms, such as 'age + zone'.")
    factors = (factor for term in parsed for factor in term.factors)
    return tuple(dict.fromkeys(name for factor in factors for name in _columns_in(factor)))


def refuse_blank_covariate(values: pd.Series) -> None:
    """Raise if any row lacks the covariate."""
    remedy = "Fill it in, or remove the row."
    columns.refuse_rows(values, values.isna(), "is a covariate and is blank", remedy)


def _columns_in(factor: Any) -> list[str]:
    if factor.eval_method.value != "python":
        return [factor.expr] if factor.eval_method.value == "lookup" else []
    code = ast.parse(_QUOTED_NAME.sub("(0)", factor.expr).strip(), mode="eval")
    return _QUOTED_NAME.findall(factor.expr) + _names_in(code.body)


def _parse(terms: str) -> Any:
    from formulaic import Formula

    return Formula(terms)


def _is_vast(node: ast.AST) -> bool:
    """Return whether a slip could ask for a huge number or basis: 9**9**9, or poly(x, 5000)."""
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Pow):
        return isinstance(node.right, ast.BinOp) and not _names_in(node.left) + _names_in(
            node.right
        )
    if isinstance(node, ast.Call) and ast.unparse(node.func) in ("poly", "bs", "cr", "cc"):
        named = [each.value for each in node.keywords if each.arg in ("df", "degree")]
        sizes = [getattr(each, "value", -1) for each in (*node.args[1:2], *named)]
        return any(size not in (None, *range(_MAX_DEGREE + 1)) for size in sizes)
    return False


def _names_in(node: ast.AST) -> list[str]:
    if isinstance(node, ast.Name) and node.id not in ("Treatment", "Sum"):
        return [node.id]
    if _is_vast(node):
        raise ValueError(
            f"A formula cannot use {ast.unparse(node)!r}: it may be too large to compute."
        )
    if isinstance(node, _PLAIN_SYNTAX):
        children = list(ast.iter_child_nodes(node))
    else:
        name = ast.unparse(node.func if isinstance(node, ast.Call) else node)
        if name not in TRANSFORMS:
            raise ValueError(
                f"A formula cannot use {name!r}. Add the result to the table as a column. "
                + suggest(name, sorted(TRANSFORMS), limit=len(TRANSFORMS))
            )
        children = [*node.args, *node.keywords] if isinstance(node, ast.Call) else []
    return [name for child in children for name in _names_in(child)]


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
    mean, deviation, is_dummy : ndarray
        Of each slope's column over the training rows.
    """

    terms: str
    slopes: tuple[str, ...]
    intercept: bool
    mean: Array
    deviation: Array
    is_dummy: Array
    _spec: Any = None

    @classmethod
    def learn(
        cls, terms: str, frame: pd.DataFrame, repeats: Array | None = None
    ) -> tuple[Self, Array]:
        """Return the encoding of rows that each count `repeats` times, and their design matrix."""
        if not covariates_of(terms):
            nothing = np.empty(0)
            return cls(terms, (), True, nothing, nothing, nothing > 0), np.ones((len(frame), 1))
        covariates = _covariates(terms, frame)
        _refuse_identifiers(terms, covariates)
        raw, spec = _materialise(_parse(terms), terms, covariates, repeats)
        intercept = any(str(term) == "1" for term in spec.formula)
        varying = raw[:, intercept:]
        mean = np.average(varying, axis=0, weights=repeats)
        design = cls(
            terms,
            tuple(spec.column_names)[intercept:],
            intercept,
            mean,
            np.sqrt(np.average((varying - mean) ** 2, axis=0, weights=repeats)),
            ((varying == 0) | (varying == 1)).all(axis=0),
            spec,
        )
        matrix = design._centred(raw)
        if redundant := design.redundant_columns(matrix):
            raise DataError(
                f"In the formula {terms!r}, {', '.join(map(repr, redundant))} adds nothing to the "
                "terms before it, so its coefficient cannot be estimated. Remove it."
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
    def term_columns(self) -> list[tuple[str, tuple[str, ...], slice]]:
        """Each term's name, its covariates if all are factors, and its place among the slopes."""
        found = []
        for term, place in self._spec.term_slices.items() if self._spec else ():
            if str(term) != "1":
                kinds = [self._spec.encoder_state[each.expr][0].value for each in term.factors]
                names = [name for each in term.factors for name in _columns_in(each)]
                are_levels = set(kinds) == {"categorical"} and all(map(_is_column, term.factors))
                factors = tuple(dict.fromkeys(names)) if are_levels else ()
                among_slopes = slice(place.start - self.intercept, place.stop - self.intercept)
                found.append((str(term), factors, among_slopes))
        return found

    def matrix(self, frame: pd.DataFrame) -> Array:
        """Encode new rows as the training rows were encoded."""
        if self._spec is None or len(frame) == 0:
            return np.ones((len(frame), self.width))
        covariates = _covariates(self.terms, frame)
        for factor, (kind, state) in self._spec.encoder_state.items():
            if kind.value == "numerical" and factor in covariates:
                covariates[factor] = columns.numbers(covariates[factor])
            elif "categories" in state and (name := _bare_factor(factor)) in covariates:
                values, known = covariates[name], state["categories"]
                remedy = f"The fit knows only {', '.join(map(repr, known[:20]))}."
                columns.refuse_rows(values, ~values.isin(known), "has a new level", remedy)
                # Left as numbers, the levels would multiply the dummies' coefficients.
                if name == factor:
                    covariates[name] = pd.Categorical(values.astype(object), known)
        return self._centred(_materialise(self._spec, self.terms, covariates)[0])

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

    def unidentified(self, matrix: Array, column: str) -> list[str]:
        """Return a message if the rows in which a column is observed leave a term undetermined."""
        if names := ", ".join(self.redundant_columns(matrix)):
            return [
                f"The rows with a {column!r} cannot tell {names} from the other terms, so the "
                "data do not estimate it. Merge levels, or drop the term."
            ]
        return []

    def _centred(self, raw: Array) -> Array:
        return raw - np.r_[0.0, self.mean] if self.intercept else raw


def _is_column(factor: Any) -> bool:
    """Return whether a factor is a column as it stands, or that column in ``C()``."""
    return _columns_in(factor) == [_bare_factor(factor.expr)]


def _bare_factor(factor: str) -> str:
    wrapped = re.fullmatch(r"C\((`[^`]*`|\w+)(,.*)?\)", factor)
    return wrapped[1].strip("`") if wrapped else factor


def _refuse_identifiers(terms: str, covariates: pd.DataFrame) -> None:
    """Refuse a factor with too many levels at once; encoding it would take minutes."""
    for factor in {each.expr for term in _parse(terms) for each in term.factors}:
        values = covariates.get(_bare_factor(factor))
        is_factor = values is not None and (values.name != factor or values.dtype.kind == "O")
        if is_factor and (levels := values.nunique()) > MAX_TERMS:
            raise DataError(
                f"Factor {values.name!r} has {levels:,} levels; the limit is {MAX_TERMS:,}. Is it "
                "an identifier, or a number stored as text? Many levels suit a Credibility group."
            )


def _covariates(terms: str, frame: pd.DataFrame) -> pd.DataFrame:
    covariates = columns.select(frame, covariates_of(terms))
    derived = (each for term in _parse(terms) for each in term.factors if not _is_column(each))
    computed_with = {name for factor in derived for name in _columns_in(factor)}
    for name, values in covariates.items():
        refuse_blank_covariate(values)
        if pd.api.types.is_numeric_dtype(values):
            # Whole numbers would overflow in arithmetic, so only labels stay whole.
            is_label = values.dtype.kind in "iu" and name not in computed_with
            covariates[name] = values.to_numpy(np.int64 if is_label else float)
        elif values.dtype.kind in "mM":
            raise DataError(f"Covariate {name!r} holds dates. Convert it to a number or a label.")
        elif isinstance(values.dtype, pd.CategoricalDtype):
            covariates[name] = values.cat.remove_unused_categories()
        else:
            covariates[name] = values.astype(object).infer_objects()
            if not pd.api.types.is_numeric_dtype(covariates[name]):
                covariates[name] = values.astype(str).astype("category")
    return covariates


def _materialise(
    source: Any, terms: str, covariates: pd.DataFrame, repeats: Array | None = None
) -> tuple[Array, Any]:
    from formulaic.errors import DataMismatchWarning, FormulaicError

    from claimzoo.tables.transforms import weighted_transforms

    context = {} if repeats is None else weighted_transforms(repeats)
    try:
        with _FILTERS, warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("error", DataMismatchWarning)
            # Sparse, so that a vast interaction is refused before it fills memory.
            encoded = source.get_model_matrix(
                covariates.reset_index(drop=True),
                context=context,
                na_action="ignore",
                output="sparse",
            )
    except (FormulaicError, DataMismatchWarning, ValueError, TypeError) as error:
        remedy = _BEYOND_A_SPLINE * ("extend beyond" in str(error))
        raise DataError(
            f"Cannot apply the formula {terms!r} to this table: {error}{remedy}"
        ) from error
    if encoded.shape[1] > min(MAX_TERMS, MAX_CELLS // len(covariates)):
        raise DataError(
            f"The formula {terms!r} makes {encoded.shape[1]:,} columns for {len(covariates):,} "
            f"rows. The limits are {MAX_TERMS:,} columns and {MAX_CELLS:,} cells; merge levels."
        )
    matrix = np.asarray(encoded.toarray(), dtype=np.float64)
    for name, values in zip(encoded.model_spec.column_names, matrix.T, strict=True):
        term = pd.Series(values, index=covariates.index, name=name)
        columns.refuse_rows(term, ~np.isfinite(values), "is not finite", "Check the formula.")
    return matrix, encoded.model_spec
