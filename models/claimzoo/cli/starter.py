"""The init command: a starting spec, guessed from a file's columns."""

import json
import re
from pathlib import Path
from typing import Any

import pandas as pd

from claimzoo.cli.console import ReadOptions
from claimzoo.cli.inspection import kind_of
from claimzoo.cli.results import read_rows
from claimzoo.errors import DataError

# For each role: words that its name tends to hold, and the kinds of column that can play it.
_ROLES = {
    "policy": (r"pol|\bid|id$", ("text", "whole number")),
    "exposure": (r"expo|duration|years", ("number", "whole number")),
    "time": (r"year|month|period|quarter|date", ("period", "date", "whole number")),
    "premium": (r"premium|weight", ("number", "whole number")),
    "count": (r"count|freq|nb|num|^claims$|^n$", ("whole number",)),
    "amount": (r"ratio|amount|cost|paid|loss|sever|incurred|claim|^y$", ("number", "whole number")),
}
_TRIANGLE_ROLES = {
    "age": r"lag|\bage|^dev",
    "origin": r"origin|accident|underwriting|^[au]y$|year|quarter",
    "paid": r"paid",
    "reported": r"reported|incur",
    "premium": r"prem|expo",
}
_MOST_LEVELS = 200


def starting_spec(kind: str, path: Path, reading: ReadOptions) -> str:
    """Return a spec that is meant to be read and edited before it is trusted."""
    table = read_rows(path, (), reading)
    kinds = {str(name): kind_of(values) for name, values in table.items()}
    roles = _guess_roles(table, kinds)
    unused = [name for name in kinds if kinds[name] == "text" and name not in roles.values()]
    levels = table[unused].nunique()
    factors = list(levels[levels.between(2, _MOST_LEVELS)].sort_values(kind="stable").index)
    lines = [
        "# Guessed from the names and types of the columns. Check every line, then run",
        "#     claimzoo fit THIS-FILE DATA --out results",
        "# The columns:",
        *(f"#     {_toml(name)}: {each}" for name, each in kinds.items()),
        f"title = {_toml(path.stem)}",
        "seed = 1",
    ]
    if reading:
        lines += ["", "[read]", *(f"{key} = {_toml(value)}" for key, value in reading.items())]
    writers = {"hmm": _hmm, "credibility": _credibility, "trend": _trend, "mixture": _mixture}
    writer = (writers | {"development": _development})[kind]
    for name, (comment, settings) in writer(roles, factors, table).items():
        lines += ["", f"# {comment}", f"[models.{name}]"]
        lines += [f"{key} = {_toml(value)}" for key, value in settings.items() if value is not None]
    return "\n".join(lines)


def _guess_roles(table: pd.DataFrame, kinds: dict[str, str]) -> dict[str, str]:
    roles: dict[str, str] = {}
    for role, (words, allowed) in _ROLES.items():
        free = [name for name in kinds if kinds[name] in allowed and name not in roles.values()]
        named = [name for word in words.split("|") for name in free if re.search(word, name, re.I)]
        if role == "time":
            named += [name for name in free if kinds[name] != "whole number"]
        if role == "amount" and "count" not in roles:
            named += sorted(free, key=lambda name: -table[name].nunique())
        if named:
            roles[role] = named[0]
    return roles


def _toml(value: Any) -> str:
    if isinstance(value, dict):
        pairs = (f"{key} = {_toml(each)}" for key, each in value.items() if each is not None)
        return f"{{ {', '.join(pairs)} }}"
    return json.dumps(value, ensure_ascii=False)


def _need(roles: dict[str, str], *either: str) -> None:
    if not any(role in roles for role in either):
        wanted = " or ".join(either)
        raise DataError(f"No column looks like the {wanted}. Start from a spec in data/.")


def _formula(column: str, factors: list[str]) -> str:
    terms = " + ".join(name if name.isidentifier() else f"`{name}`" for name in factors)
    return f"{column} ~ {terms}" if factors else column


def _count(roles: dict[str, str], family: str, factors: list[str]) -> dict[str, Any] | None:
    if "count" not in roles:
        return None
    formula = _formula(roles["count"], factors)
    return {"family": family, "formula": formula, "exposure": roles.get("exposure")}


type _Models = dict[str, tuple[str, dict[str, Any]]]


def _hmm(roles: dict[str, str], factors: list[str], table: pd.DataFrame) -> _Models:
    _need(roles, "count", "amount")
    shared = {
        "kind": "HMM",
        "count": _count(roles, "NegativeBinomial", []),
        "amount": {"family": "Gamma", "formula": roles["amount"]} if "amount" in roles else None,
        "time": roles.get("time"),
        "policy": roles.get("policy"),
    }
    one, two = shared | {"states": 1}, shared | {"states": 2}
    return {
        "one_state": ('No regimes. Add covariates as formula = "claims ~ age".', one),
        "two_states": ('Two regimes. method = "em" gives a point estimate.', two),
    }


def _credibility(roles: dict[str, str], factors: list[str], table: pd.DataFrame) -> _Models:
    _need(roles, "count", "amount")
    fixed, groups = factors[:-1], factors[-1:]
    frequency = {"response": _count(roles, "Poisson", fixed), "groups": groups}
    shared: dict[str, Any] = {"kind": "Credibility", **frequency}
    if "count" not in roles:
        formula, weights = _formula(roles["amount"], fixed), roles.get("premium")
        shared["response"] = {"family": "Normal", "formula": formula, "weights": weights}
    elif "amount" in roles:
        size = {"family": "Gamma", "formula": roles["amount"], "claims": roles["count"]}
        severity = {"response": size, "groups": groups}
        shared = {"kind": "PurePremium", "frequency_model": frequency, "severity_model": severity}
    return {
        "bayesian": ("The formula has the fixed factors; the levels of groups are shrunk.", shared),
        "classical": ("Bühlmann-Straub credibility, to compare.", shared | {"method": "backfit"}),
    }


def _trend(roles: dict[str, str], factors: list[str], table: pd.DataFrame) -> _Models:
    _need(roles, "time")
    _need(roles, "count", "amount")
    response = _count(roles, "Poisson", [])
    if "amount" in roles:
        family = "LogNormal" if (table[roles["amount"]].dropna() > 0).all() else "Normal"
        response = {"family": family, "formula": roles["amount"], "weights": roles.get("premium")}
    shared = {"kind": "Trend", "response": response, "time": roles["time"], "segments": factors}
    shared["policy"] = roles.get("policy")
    return {
        "walk": ("A level that moves. List nested segments with the outermost first.", shared),
        "drift": ("The same, with a steady change per period.", shared | {"drift": True}),
    }


def _mixture(roles: dict[str, str], factors: list[str], table: pd.DataFrame) -> _Models:
    _need(roles, "amount")
    shared = {"kind": "Mixture", "response": {"family": "LogNormal", "formula": roles["amount"]}}
    one, two = shared | {"components": 1}, shared | {"components": 2}
    return {
        "one": ("One lognormal. Add truncated_below or censored_above.", one),
        "two": ('Add point_masses = "auto" for fixed settlements.', two),
    }


def _development(roles: dict[str, str], factors: list[str], table: pd.DataFrame) -> _Models:
    found: dict[str, str] = {}
    for role, words in _TRIANGLE_ROLES.items():
        free = [str(name) for name in table if name not in found.values()]
        named = [name for word in words.split("|") for name in free if re.search(word, name, re.I)]
        found |= {role: named[0]} if named else {}
    for either in (["origin"], ["age"], ["paid", "reported"]):
        _need(found, *either)
    segments = [name for name in factors if name not in found.values()]
    shared = {"kind": "Development", **found, "segments": segments}
    return {"bayesian": ("Cumulative amounts. For increments, add incremental = true.", shared)}
