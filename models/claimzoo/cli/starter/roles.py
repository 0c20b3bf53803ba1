"""Guess what each column is, from its name and its values."""

import re
from collections.abc import Sequence
from itertools import combinations

import numpy as np
import pandas as pd

from claimzoo.cli.inspection import kind_of
from claimzoo.errors import DataError, suggest
from claimzoo.tables.reading.layout.wide import is_period

_NUMBERS, _WHOLE = ("number", "whole number"), ("whole number",)
# For each role: patterns for the words of its name, the surest first, and the kinds that fit.
_ROLES = {
    "policy": (
        r"^(id\W?)?(pol|policy|police|contract|vertrag)(\W?(id|no|nr|num|number))?$ ^id$",
        ("text", *_WHOLE),
    ),
    "exposure": (
        r"expo duration (policy|car|vehicle|earned|insured|risk).years ^years$ payroll "
        r"jahreseinheiten",
        _NUMBERS,
    ),
    "time": (
        r"\b(accident|loss|claim|calendar).(year|quarter|month|date) "
        r"\b(year|yr|ay|uy|jahr|année|año|anno)\b "
        r"\b(month|period|quarter|week|mois|monat|time)\b",
        ("period", "date", *_WHOLE),
    ),
    "premium": (r"prem|prämie|\bprime\b|^pr$|\b[gn][we]p\b weight|volume", _NUMBERS),
    "count": (
        r"(claims?|loss(es)?).(count|nb|cnt|n)\b"
        r"|\b(nb|n|num|number|no|count).(of.)?(claims?|losses)|^n?claims$|numclaims "
        r"\b(count|freq|frequency|anzahl|nombre)\b|^(n|nb|sinistres|schäden|siniestros|losses)$",
        _WHOLE,
    ),
    "amount": (
        r"(\b|loss)ratio amount|montant|betrag|importe cost|coût|aufwand incurred paid loss sever "
        r"claim|^size$ ^y$",
        _NUMBERS,
    ),
}
_NOT = {
    "time": r"\b(birth|built|construction|vehicle|model|licen[cs]e|dev\w*)\b",
    "count": r"\b(credit|bonus|discount|free|policies|doors|seats|drivers|vehicles|employees"
    r"|prior|previous)\b",
    "amount": r"\b(insured|limit|deduct\w*|credit|bonus|free|id|no|num|number|code|year"
    r"|prior|previous|status)\b",
}
_CODE = re.compile(
    r"code|\b(zone|region|class|cl|group|state|territory|area|type|id|no|nr|num|number|category"
    r"|segment|line|lob|branch|brand|make|district|county|zip|company|insurer|product|occupation"
    r"|industry|channel|agent|broker|peril|cover|department|plz|kanton|series)\b"
)
_ORDERED = re.compile(r"bonus|malus|\b(age|band|size|power|ncd|of)\b")
_OUTCOME = re.compile(
    r"\b(claims?|loss(es)?|paid|incurred|cost|reserves?|severity|frequency|ratio)\b"
)
_KNOWN_BEFORE = re.compile(r"\b(no claims?|free|prior|previous|last|credit|bonus|history)\b")
_MOST_LEVELS, _MOST_COVARIATES, _MOST_SERIES = 200, 15, 500
_SAMPLE = 20_000


def words(name: str) -> str:
    """Return a name in lower case, with a space between its words: "ClaimNb" is "claim nb"."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|[\W_]+", " ", name)
    return " ".join(spaced.lower().split())


class Guess:
    """A table, the roles of its columns, and why each other column is left out.

    Attributes
    ----------
    roles : dict
        The column that plays each of policy, exposure, time, premium, count and amount, if any.
    reasons : dict
        Why a column is of no use, for those that have been judged so.
    """

    def __init__(self, table: pd.DataFrame, response: str | None) -> None:
        self.table, self.roles, self.reasons = table, dict[str, str](), dict[str, str]()
        self.kinds = {str(name): _kind(values) for name, values in table.items()}
        self.levels = table.nunique()
        self.reasons = {name: "it is blank" for name in self.kinds if self.levels[name] == 0}
        if response is not None and self.kinds.get(response) not in _NUMBERS:
            numbers = [name for name, kind in self.kinds.items() if kind in _NUMBERS]
            raise DataError(f"--response names a column of numbers. {suggest(response, numbers)}")
        for role, (patterns, kinds) in _ROLES.items():
            fitting = [name for name in self.free if self.kinds[name] in kinds]
            if role in _NOT:
                fitting = [name for name in fitting if not re.search(_NOT[role], words(name))]
            if role == "count":
                fitting = [name for name in fitting if self._may_count(name)]
            if role == "amount" and "count" in self.roles:
                # A vehicle's cost is there in the rows without a claim too.
                quiet = table[table[self.roles["count"]] == 0]
                fitting = [n for n in fitting if not (quiet[n].abs() > 0).mean() > 0.5]
            named = self.named(patterns, fitting)
            named += [
                name for name in fitting if role == "time" and self.kinds[name] != "whole number"
            ]
            if response is not None:
                is_its_role = role == "amount" or (role == "count" and response in named)
                is_open = is_its_role and response not in self.roles.values()
                named = [response] if is_open else [each for each in named if each != response]
                named = [] if role == "amount" and not is_open else named
            self.roles |= {role: named[0]} if named else {}
        self.is_stated = response is not None
        if not {"count", "amount"} & self.roles.keys():
            numbers = [n for n in self.free if self.kinds[n] in _NUMBERS and not self.is_label(n)]
            numbers = [n for n in numbers if not (table[n].diff().dropna() == 1).all()]
            self.roles |= {"amount": max(numbers, key=self.levels.get)} if numbers else {}

    @property
    def free(self) -> list[str]:
        """The columns that have no role, and have not been ruled out."""
        taken = {*self.roles.values(), *self.reasons}
        return [name for name in self.kinds if name not in taken]

    def named(self, patterns: str, among: Sequence[str]) -> list[str]:
        """Return the columns whose words match one of the patterns, in the patterns' order."""
        return [name for each in patterns.split() for name in among if re.search(each, words(name))]

    def need(self, *either: str) -> None:
        """Raise unless a column plays one of these roles."""
        if not any(role in self.roles for role in either):
            remedy = "Name it with --response" if "amount" in either else "Rename it"
            raise DataError(
                f"No column looks like the {' or '.join(either)}. {remedy}, or write the spec "
                f"yourself. The columns are {', '.join(map(repr, list(self.kinds)[:30]))}."
            )

    def is_label(self, name: str) -> bool:
        """Return whether a column holds labels, even if they are written as numbers."""
        if self.kinds[name] != "whole number":
            return self.kinds[name] in ("text", "yes or no")
        if _ORDERED.search(words(name)):
            return False
        values = self.table[name].dropna().unique()
        # Codes such as 101, 205 and 930 are of one length, far apart, and not round.
        is_sparse = np.ptp(values) > 5 * len(values) and 2 < len(values) < len(self.table) / 5
        is_even = len({len(str(int(each))) for each in values[:999]}) == 1 and values.min() >= 100
        is_coded = is_sparse and is_even and len(values) <= 100 and (values % 5 > 0).mean() > 0.5
        return bool(_CODE.search(words(name)) or is_coded)

    def covariates(self) -> list[str]:
        """Return the columns that may rate a risk, and record why the others may not."""
        sample = self.table.sample(min(len(self.table), _SAMPLE), random_state=0)
        outcomes = [self.roles[role] for role in ("count", "amount") if role in self.roles]
        chosen: list[str] = []
        for name in self.free:
            values, levels = sample[name], self.levels[name]
            twin = next((each for each in chosen if _say_the_same(values, sample[each])), None)
            is_outcome = _OUTCOME.search(words(name)) and not _KNOWN_BEFORE.search(words(name))
            is_serial = (
                self.kinds[name] == "whole number" and (self.table[name].diff().iloc[1:] == 1).all()
            )
            is_unique = levels == len(self.table) and (levels > _MOST_LEVELS or bool(chosen))
            if levels == 1:
                self.reasons[name] = "it has one value"
            elif self.kinds[name] in ("date", "period"):
                self.reasons[name] = "it holds dates"
            elif (is_serial and not self.is_label(name)) or (self.is_label(name) and is_unique):
                self.reasons[name] = "it tells single rows apart"
            elif self.is_label(name) and levels > max(
                _MOST_LEVELS, min(len(self.table) / 50, 2_000)
            ):
                self.reasons[name] = f"it has {levels:,} labels, too many for a rating table"
            elif is_outcome or any(_follows(values, sample[each]) for each in outcomes):
                self.reasons[name] = "it seems to be known only after the claims"
            elif twin is not None:
                self.reasons[name] = f"it says the same as {twin}"
            elif values.isna().mean() > 0.5:
                self.reasons[name] = "it is mostly blank"
            elif "`" in name or len(chosen) == _MOST_COVARIATES:
                self.reasons[name] = (
                    "its name has a backtick" if "`" in name else f"{len(chosen)} others come first"
                )
            else:
                chosen.append(name)
        return chosen

    def key(
        self, within: Sequence[str], most: int = _MOST_SERIES, size: int = 3
    ) -> list[str] | None:
        """Return the fewest labels that tell rows with the same `within` apart, outermost first."""
        table = self.table.dropna(subset=list(within))
        options = [
            n for n in (*self.free, *filter(None, [self.roles.get("policy")])) if n not in within
        ]
        options = [n for n in options if self.kinds[n] in ("text", "whole number", "yes or no")]
        options = [n for n in options if 1 < self.levels[n] <= min(most, len(table) / 2)]
        options = sorted(options, key=lambda name: (not self.is_label(name), self.levels[name]))[:8]
        for chosen in (c for n in range(size + 1) for c in combinations(options, n)):
            if not table.duplicated([*within, *chosen]).any():
                series = len(table.drop_duplicates(list(chosen))) if chosen else 1
                if series <= min(most, max(len(table) / 2, 1)):
                    return sorted(chosen, key=self.levels.get)
        return None

    def _may_count(self, name: str) -> bool:
        """Return whether whole numbers are not a claim's reference, or an amount of money."""
        values = self.table[name].dropna()
        is_plain = words(name) in ("claims", "losses", "sinistres", "schäden", "siniestros")
        return bool(values.min() >= -1 and not (is_plain and values.median() > 50_000))


def _kind(values: pd.Series) -> str:
    kind = kind_of(values)
    labels = values.dropna().unique()[:50] if kind == "text" else ()
    return "period" if len(labels) and all(is_period(str(each)) for each in labels) else kind


def _say_the_same(one: pd.Series, other: pd.Series) -> bool:
    """Return whether two columns are a code and its name, or a number and its logarithm."""
    if one.nunique() != other.nunique():
        return False
    if one.nunique() > len(one) / 2:
        are_numbers = one.dtype.kind in "iuf" and other.dtype.kind in "iuf"
        return are_numbers and abs(one.rank().corr(other.rank())) > 0.9999
    return len(pd.concat([one, other], axis=1).dropna().drop_duplicates()) == one.nunique()


def _follows(values: pd.Series, outcome: pd.Series) -> bool:
    """Return whether a column is empty just where there is no claim, or is the outcome's twin."""
    is_empty, has_none = values.isna() | (values == 0), outcome.fillna(0) == 0
    if min(has_none.sum(), (~has_none).sum()) >= 10:
        return bool(is_empty[has_none].mean() > 0.99 and is_empty[~has_none].mean() < 0.1)
    return len(values) > 30 and _say_the_same(values, outcome)
