"""Check and evaluate the expressions inside a formula, such as ``log(age - 17)``.

A formula may come from a saved fit, so none of its text ever reaches Python's ``eval``. One walk
over the syntax tree serves as both the check and the evaluation, and it can call only the
functions in `TRANSFORMS`. What was checked is therefore what is evaluated.
"""

import ast
import operator
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from claimzoo.errors import DataWarning, suggest, warn

_MAX_DEGREE = 100
_MAX_REPEATED = 10_000
_ELEMENTWISE = ("log", "log1p", "log2", "log10", "exp", "sqrt", "abs", "sin", "cos", "floor")
# Each function with the most arguments that it may take: NumPy would write into one more.
_NUMPY: dict[str, tuple[Callable[..., Any], int]] = {
    **{name: (getattr(np, name), 1) for name in ("log", "log2", "log10", "exp")},
    **{f"np.{name}": (getattr(np, name), 1) for name in _ELEMENTWISE},
    **{f"np.{name}": (getattr(np, name), 2) for name in ("minimum", "maximum")},
    **{f"np.{name}": (getattr(np, name), 3) for name in ("clip", "where")},
}
_BOUNDS = ("a_min", "a_max", "min", "max")
# Each basis with the positions of the arguments that set its size.
_BASES = {"poly": (1,), "bs": (1, 3), "cr": (1,), "cc": (1,)}
LEARNED = ("center", "scale", *_BASES)
_CONTRASTS = ("Treatment", "Sum", "contr.treatment", "contr.sum")
TRANSFORMS = frozenset({"C", "I", "np.pi", *LEARNED, *_CONTRASTS, *_NUMPY})
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.MatMult: operator.matmul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: operator.pow,
    ast.UAdd: operator.pos,
    ast.USub: operator.neg,
    ast.BitAnd: operator.and_,
    ast.BitOr: operator.or_,
    ast.BitXor: operator.xor,
    ast.Invert: operator.invert,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}
_LOGICAL = (ast.BitAnd, ast.BitOr, ast.BitXor, ast.Invert)
# The value, during the check, of anything that waits for a table.
_UNKNOWN: Any = object()


@dataclass(frozen=True)
class Expression:
    """A factor of a formula: a column, or arithmetic and transforms of columns.

    Attributes
    ----------
    label : str
        As the user wrote it.
    tree : ast.expr
        Each ``ast.Name`` holds a column's own name, whatever its characters.
    """

    label: str
    tree: ast.expr

    @cached_property
    def key(self) -> str:
        """What tells it from another: a column named "log(x)" has the label of log(x)."""
        return ast.dump(self.tree)

    @property
    def columns(self) -> tuple[str, ...]:
        """The columns that it uses. Raises ValueError if it uses anything that is not allowed."""
        walk = _Walk(None, {}, {})
        walk.value(self.tree)
        return tuple(dict.fromkeys(walk.used))

    @property
    def sole_column(self) -> str | None:
        """The column's name, if this is a column as it stands or that column in ``C()``."""
        node = self.tree
        if isinstance(node, ast.Call) and _name(node.func) == "C" and node.args:
            node = node.args[0]
        return node.id if isinstance(node, ast.Name) else None

    def evaluate(
        self,
        covariates: Mapping[str, pd.Series],
        learned: dict[str, Any],
        transforms: Mapping[str, Callable[..., Any]],
    ) -> Any:
        """Return its values. `learned` keeps what `transforms` learn, such as a spline's knots."""
        return _Walk(covariates, learned, transforms).value(self.tree)


@dataclass
class _Walk:
    """Evaluate a tree. Without covariates, work out its constants and note its columns."""

    covariates: Mapping[str, pd.Series] | None
    learned: dict[str, Any]
    transforms: Mapping[str, Callable[..., Any]]
    used: list[str] = field(default_factory=list, init=False)

    def value(self, node: ast.expr) -> Any:
        match node:
            case ast.Constant(value=None | str() | int() | float()):
                return node.value
            case ast.Name(id=name):
                self.used.append(name)
                return _UNKNOWN if self.covariates is None else self.covariates[name]
            case ast.Attribute() if _name(node) == "np.pi":
                return np.pi
            case ast.List(elts=items) | ast.Tuple(elts=items):
                values = [self.value(item) for item in items]
                return _UNKNOWN if _waits(*values) else values
            case ast.UnaryOp(op=op, operand=operand) if type(op) in _OPERATORS:
                return _arithmetic(node, op, self.value(operand))
            case ast.BinOp(op=op, left=left, right=right) if type(op) in _OPERATORS:
                return _arithmetic(node, op, self.value(left), self.value(right))
            case ast.Compare(ops=[op], left=left, comparators=[right]) if type(op) in _OPERATORS:
                return _comparison(node, op, self.value(left), self.value(right))
            case ast.Call(func=function) if _name(function) in TRANSFORMS - {"np.pi"}:
                return self._call(_name(function), node)
        name = _name(node.func if isinstance(node, ast.Call) else node)
        quote = " If it is a column's name, put it in backticks." * isinstance(node, ast.Attribute)
        raise ValueError(
            f"A formula cannot use {name!r}. Add the result to the table as a column.{quote} "
            + suggest(name, sorted(TRANSFORMS), limit=len(TRANSFORMS))
        )

    def _call(self, name: str, call: ast.Call) -> Any:
        args = [self._argument(name, place, each) for place, each in enumerate(call.args)]
        options = {str(k.arg): self._argument(name, k.arg, k.value) for k in call.keywords}
        _check_arguments(name, call, args, options)
        if self.covariates is None:
            return _UNKNOWN
        if name in _NUMPY:
            _require_one_shape(call, *args, *options.values())
            return _NUMPY[name][0](*map(_as_numbers, args), **options)
        if name in LEARNED:
            args[0] = _as_numbers(args[0])
            if name in _BASES and np.shape(args[0])[1:] not in ((), (1,)):
                raise ValueError(f"{name} takes one column.")
            options["_state"] = self.learned.setdefault(ast.dump(call), {})
        return self.transforms[name](*args, **options)

    def _argument(self, function: str, place: int | str | None, node: ast.expr) -> Any:
        """Return an argument. Only its place tells the contrast ``Sum`` from a column "Sum"."""
        if function == "C" and place in (1, "contrasts") and _name(node) in _CONTRASTS:
            return _UNKNOWN if self.covariates is None else self.transforms[_name(node)]()
        return self.value(node)


def _name(node: ast.expr) -> str:
    return ast.unparse(node)


def _waits(*values: Any) -> bool:
    return any(each is _UNKNOWN for each in values)


def _refusal(node: ast.expr, reason: str) -> ValueError:
    return ValueError(f"A formula cannot use {_name(node)!r}: {reason}.")


def _check_arguments(name: str, call: ast.Call, args: list[Any], options: dict[str, Any]) -> None:
    for keyword in call.keywords:
        is_foreign = name in _NUMPY and keyword.arg not in _BOUNDS
        if keyword.arg is None or keyword.arg.startswith("_") or is_foreign:
            raise _refusal(call, f"{name} has no such option here")
    if name in _NUMPY and len(args) > _NUMPY[name][1]:
        raise _refusal(call, f"{name} takes fewer arguments")
    if name in LEARNED and not args:
        raise _refusal(call, f"{name} takes its column first")
    if name in _BASES:
        sizes = [args[place] for place in _BASES[name] if place < len(args)]
        sizes += [options.get("df"), options.get("degree")]
        if any(size not in (None, *range(_MAX_DEGREE + 1)) for size in sizes):
            raise _refusal(call, "it may be too large to compute")


def _arithmetic(node: ast.expr, op: ast.AST, *operands: Any) -> Any:
    if _waits(*operands):
        return _UNKNOWN
    if all(isinstance(each, None | str | int | float | list) for each in operands):
        return _constant(node, op, *operands)
    _require_one_shape(node, *operands)
    values = [_as_numbers(each) for each in operands]
    if any(np.asarray(each).dtype.kind not in "biuf" for each in values):
        raise _refusal(node, "arithmetic needs numbers")
    if isinstance(op, _LOGICAL) and all(np.isin(each, (0, 1)).all() for each in values):
        values = [np.not_equal(each, 0) for each in values]
    return _OPERATORS[type(op)](*values)


def _constant(node: ast.expr, op: ast.AST, *operands: Any) -> Any:
    """Return arithmetic on constants, in which a slip such as 9**9**9 could take for ever."""
    sequences = [each for each in operands if isinstance(each, str | list)]
    try:
        if isinstance(op, ast.Pow):
            float(operands[0]) ** operands[1]
        elif sequences and isinstance(op, ast.Mult):
            times = next((each for each in operands if isinstance(each, int)), 1)
            if times * len(repr(sequences[0])) > _MAX_REPEATED:
                raise OverflowError
        elif sequences and not isinstance(op, ast.Add):
            raise TypeError("arithmetic needs numbers")
        result = _OPERATORS[type(op)](*operands)
    except OverflowError:
        raise _refusal(node, "it may be too large to compute") from None
    except (ArithmeticError, TypeError, ValueError) as error:
        raise _refusal(node, str(error)) from None
    if isinstance(result, complex):
        raise _refusal(node, "it is not a real number")
    return float(result) if isinstance(result, int) and 2**63 <= abs(result) < 2**1023 else result


def _comparison(node: ast.expr, op: ast.AST, *sides: Any) -> Any:
    if _waits(*sides):
        return _UNKNOWN
    _require_one_shape(node, *sides)
    # Only an ordered category compares by the order of its levels.
    left, right = (
        each if getattr(getattr(each, "dtype", None), "ordered", False) else _as_plain(each)
        for each in sides
    )
    if _is_text(left) != _is_text(right) and np.ndim(left) + np.ndim(right):
        warn(
            f"The formula's {_name(node)!r} compares text with a number, and those are never "
            "equal. Convert the column, or write the value as the column has it.",
            DataWarning,
        )
    try:
        return _OPERATORS[type(op)](left, right)
    except TypeError as error:
        raise _refusal(node, str(error).rstrip(".")) from None


def _require_one_shape(node: ast.expr, *values: Any) -> None:
    """Refuse a column beside a matrix, which NumPy would spread to rows by rows."""
    if len({np.shape(each) for each in values} - {(), (1,)}) > 1:
        raise _refusal(node, "its parts differ in shape")


def _as_plain(values: Any) -> Any:
    is_factor = isinstance(values, pd.Series) and isinstance(values.dtype, pd.CategoricalDtype)
    return values.astype(object) if is_factor and _is_text(values) else _as_numbers(values)


def _as_numbers(values: Any) -> Any:
    """Return a category of numbers as those numbers, and anything else as it is."""
    levels = getattr(getattr(values, "dtype", None), "categories", None)
    is_numeric = levels is not None and levels.dtype.kind in "biuf"
    return values.astype(float) if is_numeric else values


def _is_text(values: Any) -> bool:
    dtype = getattr(values, "dtype", None)
    dtype = getattr(dtype, "categories", values).dtype if dtype is not None else None
    return isinstance(values, str) or (dtype is not None and dtype.kind in "OU")
