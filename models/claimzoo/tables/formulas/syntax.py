"""Read the text of a formula as terms, each a product of checked expressions.

Formulaic expands ``a*b`` and the like. It sees a plain stand-in for every name that it or Python
could misread, and it evaluates nothing.
"""

import ast
import itertools
import keyword
import re
import unicodedata
from functools import cache
from typing import Any, TypeGuard

from claimzoo.tables.formulas.expressions import Expression
from claimzoo.tables.formulas.size import TOO_DEEP, TooLargeError, require_modest_formula

# A literal factor, such as the intercept's 1, is kept as its text.
type Term = tuple[Expression | str, ...]

_STRING = r""""(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'"""
# A word that is not a function, an option, or part of a dotted name.
_WORD = r"(?<![\w.])[^\W\d]\w*+(?!\s*\(|\.|\s*=[^=])"
_PIECES = re.compile(rf"{_STRING}|`(?P<quoted>[^`]*)`|(?P<word>{_WORD})", re.DOTALL)
_SYNTAX_WORDS = ("True", "False", "None", "and", "or", "not", "in", "is", "if", "else", "for")
_TERMINAL_CODES = re.compile(r"\x1b\[[\d;]*m")
_RESPONSE = re.compile(r"\s*`([^`]*)`\s*(?:~(.*))?", re.DOTALL)


def split_formula(formula: str) -> tuple[str, str]:
    """Return the response's column and the right-hand side, which is "1" if there is none."""
    if quoted := _RESPONSE.fullmatch(formula):
        return quoted[1], "1" if quoted[2] is None else quoted[2].strip()
    name, tilde, terms = formula.partition("~")
    return (name.strip().strip("`"), terms.strip()) if tilde else (name, "1")


def summands(text: str) -> list[str]:
    """Cut a right-hand side before each + or - that is outside brackets and quotes."""
    depth, cuts = 0, [0]
    for found in re.finditer(rf"{_STRING}|`[^`]*`|[-+()\[\]{{}}]", text):
        depth += (found[0] in "([{") - (found[0] in ")]}")
        if found[0] in "+-" and depth == 0:
            cuts.append(found.start())
    return [text[start:end] for start, end in zip(cuts, [*cuts[1:], None], strict=True)]


@cache
def read_terms(text: str) -> tuple[Term, ...]:
    """Return the terms of a right-hand side, in the order of the design's columns."""
    from formulaic import Formula, SimpleFormula
    from formulaic.errors import FormulaicError

    names = _StandIns(text)
    try:
        require_modest_formula(names.text)
        parsed = Formula(names.text)
        is_one_sum = isinstance(parsed, SimpleFormula) and len(parsed) > 0
        terms = [tuple(map(names.factor, term.factors)) for term in parsed] if is_one_sum else []
    except TooLargeError as error:
        shown = f"{text[:60]!r}{'...' * (len(text) > 60)}"
        raise ValueError(f"The formula {shown} {error}") from None
    except (RecursionError, MemoryError):
        raise ValueError(f"The formula {text[:60]!r}... {TOO_DEEP}") from None
    # Formulaic's parser trips over some malformed text with an error that is not its own.
    except (FormulaicError, SyntaxError, ValueError, LookupError, AttributeError, TypeError) as e:
        reason = names.restore(_TERMINAL_CODES.sub("", str(e)).partition("\n")[0])
        raise ValueError(f"Cannot read the formula {text!r}: {reason}") from None
    if not terms:
        raise ValueError(f"The formula {text!r} must be one sum of terms, such as 'age + zone'.")
    if ("1",) in terms:
        splines = {f.label: f for term in terms for f in term if _is_uncentred_spline(f, term)}
        for each in splines.values():
            _centre(each)
        terms = [tuple(splines.get(getattr(f, "label", ""), f) for f in term) for term in terms]
    return tuple(terms)


@cache
def expressions_of(text: str) -> tuple[Expression, ...]:
    """Return the distinct expressions among the terms."""
    factors = (each for term in read_terms(text) for each in term)
    return tuple({each.key: each for each in factors if not isinstance(each, str)}.values())


@cache
def covariates_of(text: str) -> tuple[str, ...]:
    """Return the columns that the terms use, and refuse anything that is not allowed."""
    if text == "1":
        return ()
    try:
        return tuple(dict.fromkeys(name for each in expressions_of(text) for name in each.columns))
    except RecursionError:
        raise ValueError(f"The formula {text[:60]!r}... {TOO_DEEP}") from None


class _StandIns:
    """A formula in which each quoted or awkward name has a plain stand-in."""

    def __init__(self, text: str) -> None:
        self._prefix = "column"
        while self._prefix in unicodedata.normalize("NFKC", text):
            self._prefix += "x"
        self._quoted = {each["quoted"] for each in _PIECES.finditer(text)}
        self._names: list[str] = []
        self.text = _PIECES.sub(self._stand_in, text)

    def factor(self, factor: Any) -> Expression | str:
        if factor.eval_method.value == "literal":
            return factor.expr
        if factor.eval_method.value == "lookup":
            return Expression(name := self._name(factor.expr), ast.Name(name))
        tree = ast.parse(factor.expr.strip(), mode="eval").body
        for node in ast.walk(tree):
            if isinstance(node, ast.Name):
                node.id = self._name(node.id)
        return Expression(self.restore(factor.expr), tree)

    def restore(self, text: str) -> str:
        """Return text with the names as they were written."""

        def written(found: re.Match[str]) -> str:
            name = self._names[int(found[1])]
            return f"`{name}`" if name in self._quoted else name

        return re.sub(rf"{self._prefix}(\d+)_", written, text)

    def _name(self, word: str) -> str:
        found = re.fullmatch(rf"{self._prefix}(\d+)_", word)
        return self._names[int(found[1])] if found else word

    def _stand_in(self, piece: re.Match[str]) -> str:
        name = piece["word"] or piece["quoted"]
        if name is None or (piece["word"] and not self._is_awkward(name)):
            return piece[0]
        if name not in self._names:
            self._names.append(name)
        return f" {self._prefix}{self._names.index(name)}_ "

    def _is_awkward(self, word: str) -> bool:
        """Return whether Python would refuse or respell the word, or it is quoted elsewhere."""
        is_odd = keyword.iskeyword(word) or unicodedata.normalize("NFKC", word) != word
        return (is_odd or word in self._quoted) and word not in _SYNTAX_WORDS


def _is_uncentred_spline(factor: Expression | str, term: Term) -> TypeGuard[Expression]:
    call = getattr(factor, "tree", None)
    if len(term) > 1 or not isinstance(call, ast.Call):
        return False
    is_free = len(call.args) < 6 and "constraints" not in [each.arg for each in call.keywords]
    return is_free and ast.unparse(call.func) in ("cr", "cc")


def _centre(spline: Any) -> None:
    """Constrain a cubic spline, whose columns would otherwise add up to the intercept."""
    spline.tree.keywords.append(ast.keyword("constraints", ast.Constant("center")))


def read_call(text: str, function: str) -> tuple[list[str], dict[str, str]] | None:
    """Return the arguments and options of a summand that calls this function; None for another."""
    masked = re.sub(rf"{_STRING}|`[^`]*`", lambda quoted: "_" * len(quoted[0]), text)
    if not (calls := list(re.finditer(rf"(?<![\w.]){function}\s*\(", masked))):
        return None
    depth, cuts = 1, [calls[0].end()]
    for found in re.compile(r"[(\[{,)\]}]").finditer(masked, cuts[0]):
        depth += (found[0] in "([{") - (found[0] in ")]}")
        if depth == 0 or (depth == 1 and found[0] == ","):
            cuts.append(found.end())
        if depth == 0:
            break
    if len(calls) > 1 or calls[0].start() or depth or cuts[-1] < len(text):
        raise ValueError(f"In {text!r}, {function}() must stand alone between plus signs.")
    pieces = [text[start : end - 1].strip() for start, end in itertools.pairwise(cuts)]
    named = [re.fullmatch(r"(\w+)\s*=(?!=)\s*(.*)", each, re.DOTALL) for each in pieces]
    arguments = [each for each, option in zip(pieces, named, strict=True) if each and not option]
    return arguments, {option[1]: option[2] for option in named if option}


def quoted(name: str) -> str:
    """Return a column's name as a formula spells it."""
    is_plain = name.isascii() and name.isidentifier() and not keyword.iskeyword(name)
    return name if is_plain else f"`{name}`"
