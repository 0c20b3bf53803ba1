"""Rebuild a fit that release 0.1.0 made, under the encoding that its draws were sampled on."""

import re
import warnings
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Any

import pandas as pd
import xarray as xr

from claimzoo.errors import DataError, DataWarning, warn
from claimzoo.inference.model import Dependence, Model
from claimzoo.inference.problem import Problem
from claimzoo.inference.storage.saving import Saved
from claimzoo.tables import columns
from claimzoo.tables.formulas.syntax import covariates_of, expressions_of, split_formula
from claimzoo.tables.old_encodings import Encoding

# Inside an expression, 0.1.0 took these for the contrasts, and never for columns.
_CONTRASTS = {"Sum", "Treatment"}
_REFIT = "It answers as it was fitted. Fit the model again."


def rebind_format_1(stated: Model[Any], saved: Saved) -> tuple[Problem, Saved]:
    """Return the problem as 0.1.0 bound it, and the contents with a note of what was misread."""
    formulas = list(_formulas(saved.model))
    fitted = stated.from_dict(_with_formulas(saved.model, _as_fitted))
    problem, encoding = _bound_as_sampled(fitted, saved)
    problem.as_saved = stated, saved.table
    faults = [fault for each in formulas for fault in _formula_faults(each, saved.table, encoding)]
    faults += _period_faults(fitted._dependence, saved.table, encoding)
    notes = [f"claimzoo 0.1.0 made this fit, and {f}. {_REFIT}" for f in dict.fromkeys(faults)]
    for note in notes:
        warn(note, DataWarning)
    verdict = saved.record.diagnostics
    verdict = verdict.adding([], [each for each in notes if each not in verdict.notes])
    record = replace(saved.record, diagnostics=verdict)
    return problem, saved._replace(tree=_in_todays_order(saved.tree, problem), record=record)


def _bound_as_sampled(model: Model[Any], saved: Saved) -> tuple[Problem, Encoding]:
    """Bind under whichever of the file's possible encodings gives the terms of its draws."""
    stored, found, errors = saved.tree["posterior"].indexes, [], []
    sides = (split_formula(each)[1] for each in _formulas(saved.model))
    used = {name for side in sides for name in covariates_of(side)}
    for encoding in Encoding.of_format_1(saved.table[[c for c in saved.table if c in used]]):
        try:
            with encoding.applied():
                problem = model._bind(saved.table)
        except DataError as error:
            errors.append(error)
            continue
        for each in (problem, *getattr(problem, "parts", {}).values()):
            each.saved_format = 1
        found.append((problem, encoding))
        terms = (dim for dim in stored if str(dim).endswith("term") and dim in problem.coords)
        if all(_unpadded(stored[dim]) == _unpadded(problem.coords[dim]) for dim in terms):
            return problem, encoding
    if not found:
        raise errors[0]
    return found[0]


def _unpadded(terms: Iterable[object]) -> list[str]:
    """Return the terms' names, with levels such as 2.50 and 20.0 written as 2.5 and 20."""
    return [re.sub(r"(\d\.\d*[1-9])0+]|(\d)\.0+]", r"\1\2]", str(each)) for each in terms]


def _formulas(description: dict[str, Any]) -> Iterator[str]:
    for name, value in description.items():
        if isinstance(value, dict):
            yield from _formulas(value)
        elif name == "formula":
            yield value


def _with_formulas(description: Any, change: Callable[[str], str]) -> Any:
    if not isinstance(description, dict):
        return description
    return {
        name: change(value) if name == "formula" else _with_formulas(value, change)
        for name, value in description.items()
    }


def _as_fitted(formula: str) -> str:
    """Return the formula without the terms that 0.1.0 lost."""
    terms = split_formula(formula)[1]
    if not covariates_of(terms):
        return formula
    is_bare = any(each.label in _CONTRASTS for each in expressions_of(terms))
    kept = "1" if set(covariates_of(terms)) <= _CONTRASTS and not is_bare else terms
    # A column named 1 was taken for the intercept.
    kept = re.sub(r"(^|\+)\s*`1`\s*(?=\+|$)", r"\1 1 ", kept)
    return formula if kept == terms else formula.rpartition(terms)[0] + kept


def _formula_faults(formula: str, table: pd.DataFrame, encoding: Encoding) -> Iterator[str]:
    if (fitted := _as_fitted(formula)) != formula:
        yield f"lost part of the formula {formula!r}, which it fitted as {fitted!r}"
    terms = split_formula(fitted)[1]
    for name in covariates_of(terms):
        values = columns.column(table, name)
        is_bare = name in [each.label for each in expressions_of(terms)]
        was_factor = isinstance(encoding.dtypes.get(name), pd.CategoricalDtype)
        if is_bare and was_factor and values.dtype.kind in "if":
            yield f"read the numbers in {name!r} as the levels of a factor, with no slope"
        if values.dtype.kind == "O" and any(str(each).startswith("__") for each in values.unique()):
            yield f"priced the levels of {name!r} that start with '__' as the base level"


def _period_faults(dependence: Dependence, table: pd.DataFrame, encoding: Encoding) -> list[str]:
    if dependence.time is None:
        return []
    time = columns.column(table, dependence.time)
    fault = [f"miscounted the periods between the rows of {time.name!r}"]
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        with encoding.applied():
            old = dependence.calendar(table)
        try:
            new = dependence.calendar(table)
        except DataError:
            return fault
    return fault if len(set(old.ordinals(time) - new.ordinals(time))) > 1 else []


def _in_todays_order(tree: xr.DataTree, problem: Problem) -> xr.DataTree:
    """Reorder a group's levels if 0.1.0 sorted them otherwise, as it did a dictionary's."""
    posterior = tree["posterior"].to_dataset()
    for dim, labels in problem.coords.items():
        if dim in posterior.indexes:
            stored, wanted = posterior.indexes[dim].astype(str), pd.Index(labels).astype(str)
            if stored.is_unique and sorted(stored) == sorted(wanted):
                posterior = posterior.isel({dim: stored.get_indexer(wanted)})
    tree["posterior"] = posterior
    return tree
