"""Sort a formula's right-hand side into its terms."""

from functools import cache
from typing import Any, NamedTuple

from claimzoo.tables.formulas.syntax import covariates_of, read_terms, summands
from claimzoo.terms.base import RandomTerm, Term
from claimzoo.terms.group import Group
from claimzoo.terms.linked.auto import Auto
from claimzoo.terms.linked.pair import Pair
from claimzoo.terms.linked.smooth import Smooth
from claimzoo.terms.linked.walk import Walk
from claimzoo.terms.offset import Offset
from claimzoo.terms.random_slope import RandomSlope

# Each summand is offered to these in turn. What none of them takes is a slope or a factor.
KINDS: list[type[Term]] = [Group, Offset, RandomSlope, Walk, Smooth, Pair, Auto]


class Formula(NamedTuple):
    """A right-hand side: the text of its slopes and factors, and its other terms."""

    fixed: str
    known: tuple[Term, ...]
    random: tuple[RandomTerm, ...]

    @property
    def covariates(self) -> tuple[str, ...]:
        """The columns of the slopes and factors."""
        return covariates_of(self.fixed)

    @property
    def columns(self) -> tuple[str, ...]:
        """The columns of all the terms. Raises ValueError if any uses what is not allowed."""
        others = (name for term in (*self.known, *self.random) for name in term.columns)
        return tuple(dict.fromkeys([*self.covariates, *others]))


@cache
def parse_formula(text: str) -> Formula:
    """Return the terms of a right-hand side. They are shared, so copy one before it learns."""
    rest, terms = "", dict[str, Term]()
    for summand in summands(text):
        stated = summand.strip().removeprefix("+").strip()
        found = next(filter(None, (kind.parse(stated) for kind in KINDS)), ())
        for term in found:
            earlier = terms.setdefault(term.name, term)
            if getattr(earlier, "spelling", None) != getattr(term, "spelling", None):
                raise ValueError(f"The formula has {term.name} twice, in different ways. Keep one.")
        rest += "" if found else summand
    random = tuple(term for term in terms.values() if isinstance(term, RandomTerm))
    if sum(isinstance(term, Auto) for term in random) > 1:
        raise ValueError("A formula takes one auto(). List all its columns in that one.")
    known = tuple(term for term in terms.values() if not isinstance(term, RandomTerm))
    fixed = rest.strip().removeprefix("+").strip() or "1"
    if random and fixed.replace(" ", "") in ("0", "-1", "1-1"):
        raise ValueError(f"In {text!r}, {random[0].name} is centred on an intercept. Keep that.")
    return Formula(fixed if terms else text, known, random)


def slopes_formula(argument: str, stated: Any) -> str | None:
    """Return an argument of slopes and factors around an intercept as a formula; None if empty."""
    if isinstance(stated, list | tuple) and all(isinstance(name, str) for name in stated):
        stated = " + ".join(f"`{name}`" for name in stated) or None
    if stated is None:
        return None
    if not isinstance(stated, str) or not stated.strip():
        raise TypeError(
            f"{argument}= takes columns' names, or terms such as 'a + b', not {stated!r}."
        )
    formula = parse_formula(stated := stated.strip().removeprefix("~").strip())
    for term in (*formula.known, *formula.random):
        raise ValueError(f"{argument}= takes slopes and factors, and not {term.name!r}.")
    if ("1",) not in read_terms(formula.fixed):
        raise ValueError(
            f"{argument}= measures its effects from the average row, so {stated!r} needs its "
            "intercept."
        )
    return stated if formula.columns else None
