"""For each kind of model, the specs to try on a table, the fullest first."""

import re
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from claimzoo.cli.starter.roles import Guess, words
from claimzoo.errors import DataError
from claimzoo.tables.formulas.syntax import quoted

PAID, REPORTED = r"paid|payments?|bezahlt|zahlung|payé|règlement", r"reported|incur|aufwand|charge"
AGE = r"\blag\b maturity ^dev(elop|\b) abwicklung"
_TRIANGLE_ROLES = {
    "age": r"lag \bage\b maturity ^dev abwicklung",
    "origin": r"origin accident underwriting ^[aup]y$ anfall survenance year|jahr|année quarter",
    "paid": PAID,
    "reported": REPORTED,
    "premium": r"prem.*net|net.*prem prem expo",
}
# Beyond these many rows, NUTS takes longer than a first look should.
_ROWS_FOR_LAPLACE, _ROWS_FOR_EM = 5_000, 50_000
_CLAIMS_FOR_A_TAIL = 300
_VALUES_FOR_A_CURVE = 20


class Recipe(NamedTuple):
    """A spec's [rows] table, its models with a comment on each, and why other columns are out."""

    rows: dict[str, Any]
    models: dict[str, tuple[str, dict[str, Any]]]
    unused: str


def credibility(guess: Guess) -> Iterator[Recipe]:
    """Yield a pure premium, then a frequency or a loss alone."""
    guess.need("count", "amount")
    roles, names = guess.roles, guess.covariates()
    if not names and "policy" in roles and guess.levels[roles["policy"]] < len(guess.table):
        names = [roles["policy"]]
    is_label = {name: guess.is_label(name) or name == roles.get("policy") for name in names}
    main = " + ".join(_main_effect(guess, name, is_label[name]) for name in names)
    searched = [
        f"C({quoted(n)})" if is_label[n] and guess.kinds[n] != "text" else quoted(n) for n in names
    ]
    terms = {"main_effects": main, "searched": f"auto({', '.join(searched)})"}
    if len(names) < 2:
        terms = {"main_effects": main, "flat": ""} if names else {"flat": ""}
    comments = {
        "main_effects": "A group for each label, and a curve or a walk for each number.",
        "searched": "auto() chooses each column's term, and the pairs that earn a place.",
        "flat": "One rate for all, to compare.",
    }
    has_blanks = bool(guess.table[names].isna().any(axis=None)) or None
    method = "laplace" if len(guess.table) > _ROWS_FOR_LAPLACE else "nuts"

    def part(response: dict[str, Any], rhs: str) -> dict[str, Any]:
        formula = f"{_column(response['formula'])} ~ {rhs}" if rhs else response["formula"]
        return {"response": response | {"formula": formula}, "blank_levels": has_blanks}

    def recipe(used: Sequence[str], settings: Callable[[str], dict[str, Any]]) -> Recipe:
        models = {k: (comments[k], settings(rhs) | {"method": method}) for k, rhs in terms.items()}
        for role, reason in (("time", "the period"), ("premium", "today's premium")):
            guess.reasons |= {roles[role]: reason} if role in roles else {}
        return Recipe(_usable_rows(guess, used), models, "not a rating factor")

    count, amount = _count(guess), _amount(guess)
    if count and amount and not _is_ratio(guess):
        size: dict[str, Any] = {"family": "Gamma", "formula": roles["amount"]}
        size["claims"] = roles["count"]
        size |= {"average": _is_average(guess) or None, "cap": "auto" if _is_heavy(guess) else None}
        yield recipe(
            [*count.values(), roles["amount"]],
            lambda rhs: {
                "kind": "PurePremium",
                "frequency_model": part(count, rhs),
                "severity_model": part(size, main if rhs else ""),
            },
        )

    def alone(response: dict[str, Any], rhs: str) -> dict[str, Any]:
        return {"kind": "Credibility"} | part(response, rhs)

    responses = (amount, count) if guess.is_stated or "exposure" in roles else (count, amount)
    for response in filter(None, responses):
        yield recipe(list(response.values()), partial(alone, response))


def trend(guess: Guess) -> Iterator[Recipe]:
    """Yield a trend of the amounts, then of the counts."""
    guess.need("time")
    guess.need("count", "amount")
    for rows, segments, count, amount in _series(guess, size=3):
        for response in filter(None, (amount, count)):
            shared = {"kind": "Trend", "response": response, "time": guess.roles["time"]}
            shared["segments"] = segments or None
            models = {
                "walk": ("A level that moves. Nested segments go outermost first.", shared),
                "drift": ("The same, with a steady change per period.", shared | {"drift": True}),
            }
            yield Recipe(_usable_rows(guess, list(response.values())) | rows, models, _why(rows))


def hmm(guess: Guess) -> Iterator[Recipe]:
    """Yield regimes of the counts and amounts together, then of either."""
    guess.need("count", "amount")
    for rows, policy, count, amount in _series(guess, size=1):
        size = amount and {"family": "Gamma", "formula": guess.roles["amount"]}
        if size and count and guess.table[guess.roles["count"]].median() < 100:
            size |= {"claims": guess.roles["count"], "average": _is_average(guess) or None}
        count = count and count | {"family": "NegativeBinomial"}
        normal = amount and {"family": "Normal", "formula": guess.roles["amount"]}
        for pair in ((count, size), (count, None) if count else (None, normal)):
            shared = {"kind": "HMM", "count": pair[0], "amount": pair[1]}
            shared |= {"time": guess.roles.get("time"), "policy": next(iter(policy), None)}
            shared["method"] = "em" if len(guess.table) > _ROWS_FOR_EM and not rows else None
            one, two = shared | {"states": 1}, shared | {"states": 2}
            models = {
                "one_state": ('No regimes. Add covariates as formula = "claims ~ age".', one),
                "two_states": ('Two regimes. method = "em" gives a point estimate.', two),
            }
            used = [name for each in filter(None, pair) for name in each.values()]
            yield Recipe(_usable_rows(guess, used) | rows, models, _why(rows))


def mixture(guess: Guess) -> Iterator[Recipe]:
    """Yield lognormals for single claims, with a Pareto tail if there are enough."""
    guess.need("amount")
    name, rows = guess.roles["amount"], dict[str, Any]()
    sizes = guess.table[name].dropna()
    if "count" in guess.roles and (guess.table[guess.roles["count"]] > 1).any():
        is_single = guess.table[guess.roles["count"]] == 1
        if is_single.any():
            rows["equal"], sizes = {guess.roles["count"]: 1}, guess.table[name][is_single].dropna()
    rows["positive"], sizes = [name] * bool((sizes <= 0).any()), sizes[sizes > 0]
    response = {"family": "LogNormal", "formula": name}
    shared: dict[str, Any] = {"kind": "Mixture", "response": response}
    shared["truncated_below"] = _threshold(sizes)
    shared["point_masses"] = (
        "auto" if sizes.value_counts().max() > max(4, len(sizes) / 100) else None
    )
    shared["method"] = "em" if len(sizes) > _ROWS_FOR_EM else None
    models = {
        "one": (
            "One lognormal. Check truncated_below, and add any censored_above.",
            shared | {"components": 1},
        ),
        "two": ("Two lognormals.", shared | {"components": 2}),
    }
    unused = f'add any as covariates, as in formula = "{_column(name)} ~ year"'
    if len(sizes) >= _CLAIMS_FOR_A_TAIL:
        tailed = shared | {"components": 1, "tail_above": "auto"}
        yield Recipe(rows, models | {"tail": ("A lognormal with a Pareto tail.", tailed)}, unused)
    yield Recipe(rows, models, unused)
    yield Recipe(rows, {"one": models["one"]}, unused)


def development(guess: Guess) -> Iterator[Recipe]:
    """Yield a model of all the amounts, then without the premium, then of the payments alone."""
    stated, found, table = guess.roles.get("amount"), dict[str, str](), guess.table
    for role, patterns in _TRIANGLE_ROLES.items():
        free = [name for name in guess.kinds if name not in found.values() and guess.levels[name]]
        if role not in ("age", "origin"):
            free = [name for name in free if "number" in guess.kinds[name]]
        found |= {role: named[0]} if (named := guess.named(patterns, free)) else {}
    if "age" not in found and (
        named := guess.named("valuation|calendar|evaluation", list(guess.kinds))
    ):
        found["age"] = named[0]
    if stated and (guess.is_stated or not {"paid", "reported"} & found.keys()):
        kind = "reported" if re.search(REPORTED, words(stated)) else "paid"
        found = {k: v for k, v in found.items() if k not in ("paid", "reported")} | {kind: stated}
    guess.roles = found
    for either in (["origin"], ["age"], ["paid", "reported"]):
        guess.need(*either)
    keys, amount = [found["origin"], found["age"]], found.get("paid") or found["reported"]
    segments = guess.key(keys)
    if segments is None:
        raise DataError(
            f"Several rows have the same {keys[0]!r} and {keys[1]!r}, and no labels tell their "
            "triangles apart. Add the rows up, or write the spec with sum_by in [rows]."
        )
    ordered = table.dropna(subset=[*keys, amount]).sort_values(keys)
    steps = ordered.groupby([*segments, keys[0]])[amount].diff().dropna()
    shared: dict[str, Any] = {"kind": "Development", **found, "segments": segments or None}
    shared["incremental"] = bool((steps < 0).mean() > 0.5) or None
    is_dated = guess.kinds[keys[1]] in ("date", "period") or (
        ordered[keys[1]].dtype.kind in "if" and ordered[keys[1]].min() > 1800
    )
    rows = {"age_from": keys} if is_dated else {}
    shared |= {"age": "age"} if is_dated else {}
    comment = "The amounts were taken as cumulative. If they are not, add incremental = true."
    if shared["incremental"]:
        comment = "The amounts fall with age, so they were taken as increments."
    comment += ' method = "mack" gives the chain ladder.'
    for less in ([], ["premium"], ["premium", "reported"] * ("paid" in found)):
        model = {key: value for key, value in shared.items() if key not in less}
        yield Recipe(rows, {"bayesian": (comment, model)}, "not needed for a triangle")


def _series(guess: Guess, size: int) -> Iterator[tuple[dict[str, Any], list[str], Any, Any]]:
    """Yield ways to get one row for each series and period: [rows], keys, count and amount."""
    roles, count, amount = guess.roles, _count(guess), _amount(guess)
    if "time" not in roles:
        has_histories = "policy" in roles and guess.table[roles["policy"]].duplicated().any()
        yield {}, [roles["policy"]] if has_histories else [], count, amount
        return
    times = guess.table[roles["time"]].dropna()
    period = None
    if times.dtype.kind == "M" and len(gaps := np.diff(np.unique(times.dt.tz_localize(None)))):
        years = (times.max() - times.min()).days / 365
        is_regular = pd.Series(gaps).dt.days.min() >= 7 or (times.is_unique and len(set(gaps)) == 1)
        if not is_regular:
            period = "year" if years > 5.5 else "quarter" if years > 2.5 else "month"
    most = len(guess.table) if size == 1 else 500
    keys = None if period else guess.key([roles["time"]], most, size)
    if keys is not None:
        yield {}, keys, count, amount
    rows = {"sum_by": [roles["time"]], "period": period}
    if not {"count", "exposure", "premium"} & roles.keys() and keys is None:
        name = "claims" if "claims" not in guess.kinds else "number of claims"
        yield rows | {"count": name}, [], {"family": "NegativeBinomial", "formula": name}, None
    elif not (amount and (_is_ratio(guess) or _is_average(guess))):
        yield rows, [], count and count | {"family": "NegativeBinomial"}, amount


def _why(rows: dict[str, Any]) -> str:
    return (
        "not kept when the rows are added up"
        if rows
        else "not needed to follow the series; add any as covariates"
    )


def _column(name: str) -> str:
    return quoted(name) if re.search(r"[~`]|^\s|\s$", name) else name


def _main_effect(guess: Guess, name: str, is_label: bool) -> str:
    values = guess.table[name].dropna()
    if is_label or guess.levels[name] == 2:
        return f"(1|{quoted(name)})"
    if guess.levels[name] <= _VALUES_FOR_A_CURVE:
        return f"walk({quoted(name)})"
    is_skewed = values.min() > 0 and values.max() > 20 * values.median()
    return (
        f"s(log({quoted(name)}))"
        if is_skewed and not guess.table[name].hasnans
        else f"s({quoted(name)})"
    )


def _count(guess: Guess) -> dict[str, Any] | None:
    if "count" not in guess.roles:
        return None
    counts = guess.table[guess.roles["count"]]
    family = (
        "NegativeBinomial" if counts.max() > 20 and counts.var() > 3 * counts.mean() else "Poisson"
    )
    return {
        "family": family,
        "formula": guess.roles["count"],
        "exposure": guess.roles.get("exposure"),
    }


def _amount(guess: Guess) -> dict[str, Any] | None:
    if "amount" not in guess.roles:
        return None
    name, volume = guess.roles["amount"], guess.roles.get("exposure") or guess.roles.get("premium")
    values = guess.table[name].dropna()
    if volume and not _is_ratio(guess) and not _is_average(guess):
        return {"family": "Tweedie", "formula": name, "exposure": volume}
    family = "Tweedie" if (values == 0).any() else "LogNormal"
    family = "Normal" if (values < 0).mean() > 0.02 else family
    weights = guess.roles.get("premium") or volume
    weights = guess.roles.get("count", weights) if _is_average(guess) else weights
    return {"family": family, "formula": name, "weights": weights}


def _is_ratio(guess: Guess) -> bool:
    name, premium = words(guess.roles["amount"]), words(guess.roles.get("premium", ""))
    return bool(re.search(r"(\b|loss)ratio|\b(rate|lr|per)\b", name) or "weight" in premium)


def _is_average(guess: Guess) -> bool:
    return bool(re.search(r"\b(average|avg|mean|severity)\b", words(guess.roles["amount"])))


def _is_heavy(guess: Guess) -> bool:
    """Return whether the largest 1% of the claims hold over a fifth of the cost."""
    sizes = guess.table[guess.roles["amount"]]
    sizes = sizes[sizes > 0]
    return len(sizes) > 200 and sizes[sizes > sizes.quantile(0.99)].sum() > sizes.sum() / 5


def _threshold(sizes: pd.Series) -> float | None:
    """Return the round amount at which the claims start at once, as above a reporting threshold."""
    if len(sizes) < 30:
        return None
    unit = 10 ** np.floor(np.log10(sizes.min())) / 2
    floor = float(f"{sizes.min() // unit * unit:.3g}")
    near = sizes[sizes < 1.1 * floor]
    return floor if len(near) > 0.04 * len(sizes) and near.nunique() > 3 else None


def _usable_rows(guess: Guess, used: Sequence[Any]) -> dict[str, Any]:
    """Return the [rows] tests that keep out what a model with these columns would refuse."""
    roles = {role: name for role, name in guess.roles.items() if name in used}
    table, rows = guess.table, dict[str, Any]()
    outcomes = [roles[role] for role in ("count", "amount") if role in roles]
    volumes = [roles[role] for role in ("exposure", "premium") if role in roles]
    has_claims = (table[outcomes].fillna(0) != 0).any(axis=1)
    rows["positive"] = [
        name for name in volumes if (~(table[name] >= 0) | (table[name] == 0) & has_claims).any()
    ]
    rows["not_negative"] = [
        name for name in outcomes if "Normal" not in used and (table[name] < 0).any()
    ]
    return rows
