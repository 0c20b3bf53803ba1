"""How large a formula will turn out, worked out before it is expanded or its design is made."""

import ast
import math
from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from claimzoo.errors import DataError
from claimzoo.tables.limits import MAX_CELLS, require_memory

MAX_TERMS = 1_000
MAX_CHARACTERS = 50_000
MAX_ORDER = 10
MAX_DEPTH = 100
# Products of terms that are tried, of which many may turn out the same.
_MAX_PRODUCTS = 20_000
TOO_DEEP = (
    f"is too long or too deep. The limit is a chain of {MAX_DEPTH} operations in one expression. "
    "Add its result to the table as a column."
)
_TOO_MANY = (
    f"expands to too many terms. The limit is {MAX_TERMS:,}. List the interactions that matter, "
    "or let auto() search for them."
)


class TooLargeError(Exception):
    """Its message finishes a sentence that starts with the formula."""


def require_modest_formula(text: str) -> None:
    """Raise if expanding the formula, or evaluating one of its factors, is beyond the limits."""
    from formulaic.parser import DefaultFormulaParser

    if len(text) > MAX_CHARACTERS:
        raise TooLargeError(f"is too long. The limit is {MAX_CHARACTERS:,} characters.")
    _expanded(DefaultFormulaParser().get_ast(text))


def design_width(terms: Sequence[Sequence[str]], factors: Mapping[str, Any]) -> int:
    """Return the number of columns of a design of full rank, or a lower one beyond the limit.

    A term spans the contrasts of every subset of its factors, times its numeric columns. Each
    such piece is counted once, however many terms hold it.
    """
    levels = {name: count for name, each in factors.items() if (count := _levels(each))}
    pieces: dict[frozenset[str], int] = {}
    for term in terms:
        numeric = [name for name in term if name not in levels]
        columns = math.prod(_columns(factors[name]) for name in numeric)
        labels = [name for name in term if name in levels]
        for size in range(len(labels) + 1):
            for chosen in combinations(labels, size):
                contrasts = math.prod(levels[name] - 1 for name in chosen)
                pieces[frozenset([*numeric, *chosen])] = columns * contrasts
    return sum(pieces.values())


def require_modest_design(terms: str, width: int, rows: int) -> None:
    """Raise if a design is beyond the limits, or beyond the memory."""
    made = f"The formula {terms[:200]!r} makes {width:,} columns for {rows:,} rows"
    if width > min(MAX_TERMS, MAX_CELLS // rows):
        raise DataError(
            f"{made}. The limits are {MAX_TERMS:,} columns and {MAX_CELLS:,} cells; merge levels."
        )
    require_memory(16 * width * rows, f"{made}, which", "Merge levels, or drop interactions.")


def _expanded(node: Any) -> tuple[int, int]:
    """Return upper bounds on the number of a node's terms, and of the factors in one of them."""
    terms, order, waiting = 0, 0, [node]
    while waiting:  # a loop, because a long sum is a deep tree
        node = waiting.pop()
        symbol = getattr(getattr(node, "operator", None), "symbol", None)
        if symbol in (":", "*", "/", "in", "**", "^"):
            own = _product(symbol, *node.args)
        elif symbol is not None:
            waiting += node.args
            continue
        else:
            _require_shallow(node)
            own = 1, 1
        terms, order = terms + own[0], max(order, own[1])
        if terms > _MAX_PRODUCTS:
            raise TooLargeError(_TOO_MANY)
    return terms, order


def _product(symbol: str, left: Any, right: Any) -> tuple[int, int]:
    (a, a_order), (b, b_order) = _expanded(left), _expanded(right)
    tried = terms = a * b + (a + b) * (symbol != ":")
    order = a_order + b_order
    if symbol in ("**", "^"):
        power = int(text) if (text := str(getattr(right, "token", ""))).isdecimal() else 1
        tried, order = max(a, 2) ** min(power, 64), min(power, a) * a_order
        terms = sum(math.comb(a, size + 1) for size in range(min(power, a, 64)))
    elif symbol in ("/", "in"):
        terms, order = a + b, a * a_order + b_order if symbol == "/" else b * b_order + a_order
    if tried > _MAX_PRODUCTS or terms > 2 * MAX_TERMS:
        raise TooLargeError(_TOO_MANY)
    if order > MAX_ORDER:
        raise TooLargeError(f"has an interaction of more than {MAX_ORDER} factors, the limit.")
    return terms, order


def _require_shallow(token: Any) -> None:
    if getattr(getattr(token, "kind", None), "value", None) != "python":
        return
    level: list[ast.AST] = [ast.parse(token.token.strip(), mode="eval")]
    for _ in range(MAX_DEPTH + 4):
        level = [child for node in level for child in ast.iter_child_nodes(node)]
    if level:
        raise TooLargeError(TOO_DEEP)


def _levels(values: Any) -> int:
    """Return the number of a factor's levels, or 0 for numbers."""
    kind = getattr(getattr(values, "__formulaic_metadata__", None), "kind", None)
    values = getattr(values, "__wrapped__", values)
    is_category = isinstance(getattr(values, "dtype", None), pd.CategoricalDtype)
    if np.ndim(values) == 1 and (is_category or getattr(kind, "value", "") == "categorical"):
        return int(pd.Series(values).nunique())
    return 0


def _columns(values: Any) -> int:
    return len(values) if isinstance(values, dict) else math.prod(np.shape(values)[1:])
