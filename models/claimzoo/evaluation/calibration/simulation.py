"""Fix a model's priors, and simulate truths and tables from exactly those."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from claimzoo.credibility.premium_fit import part_of
from claimzoo.credibility.pure_premium import PurePremium
from claimzoo.inference.model import Model
from claimzoo.inference.problem import Problem
from claimzoo.mixture.problem import MixtureProblem
from claimzoo.numerics.arrays import Array
from claimzoo.priors import Parameter
from claimzoo.priors.parameters import draw_from_priors

type Simulator = Callable[[xr.Dataset, pd.DataFrame, np.random.Generator], pd.DataFrame]


def with_fixed_priors(problem: Any, borrowed: Mapping[str, Parameter] | None = None) -> Any:
    """Return a problem's model with every prior stated, so that no later table can move one.

    A default prior gives way to that of a `borrowed` parameter with the same name and shape.
    """
    model, borrowed = problem.model, borrowed or {}
    if isinstance(model, PurePremium):
        parts = (
            with_fixed_priors(part, {name.removeprefix(key): p for name, p in borrowed.items()})
            for key, part in problem.parts.items()
        )
        return PurePremium(*parts)
    priors = {}
    for each in problem.parameters:
        other = borrowed.get(each.name, each)
        is_alike = other.shape == each.shape and other.scaled_by is None
        if each.scaled_by is None:
            priors[each.name] = (other if each.is_default and is_alike else each).prior
    if isinstance(problem, MixtureProblem):
        model = replace(model, point_masses=tuple(problem.layout.masses))
    return replace(model, priors=priors)


def design_of(problem: Problem, frame: pd.DataFrame) -> pd.DataFrame:
    """Return the user's table with its rows numbered, to be filled with simulations.

    For a model of counts and amounts every row gets a claim, so that every level has a true
    severity: it may have a claim in a simulation, and none in the data.
    """
    levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
    table = (frame.reset_index(levels) if levels else frame).reset_index(drop=True)
    problem = problem.model._bind(table)
    if problem.observed.shape[1] == 1:
        return table
    count, amount = problem.observed.columns
    typical = problem.observed[amount].abs().mean()
    counted = problem.observed.index[problem.observed[count].notna()]
    return _with_claims(table, count, amount, pd.Series(1.0, counted), typical)


def simulate(
    model: Model[Any], table: pd.DataFrame, simulator: Simulator | None, rng: np.random.Generator
) -> tuple[xr.Dataset, pd.DataFrame]:
    """Return a truth from a model's stated priors, as a posterior of one draw, and its table."""
    problem = model._bind(table)
    values = draw_from_priors(problem.parameters, 1, rng)
    # States and components are put in order here just as in every posterior draw.
    truth = problem.posterior(values)
    if simulator is not None:
        parameters = truth.isel(chain=0, draw=0, drop=True).copy(deep=True)
        return truth, simulator(parameters, table.copy(), rng)
    if isinstance(model, PurePremium):
        return truth, _premiums(model, problem, truth, table, rng)
    return truth, _written(table, problem, problem.draw_from_likelihood(values, rng))


def _premiums(
    model: PurePremium, problem: Any, truth: xr.Dataset, table: pd.DataFrame, rng: Any
) -> pd.DataFrame:
    """Simulate the counts, and then the amounts as the severity model's likelihood has them."""
    count, amount = problem.observed.columns
    drawn = problem.frequency.replicate(part_of(truth, "count_"), rng)[count][0]
    table = _with_claims(table, count, amount, pd.Series(drawn, problem.observed.index), 1.0)
    severity = model.severity_model._bind(table)
    known = part_of(truth, "amount_").sel({dim: list(at) for dim, at in severity.coords.items()})
    return _written(table, severity, severity.replicate(known, rng))


def _with_claims(
    table: pd.DataFrame, count: str, amount: str, claims: pd.Series, typical: float
) -> pd.DataFrame:
    """Return the table with these counts, and with amounts that only hold a place."""
    claims = claims.reindex(table.index)
    # A severity model refuses amounts that are all equal.
    amounts = claims * typical * np.linspace(1, 2, len(table))
    return table.assign(**{count: claims, amount: amounts})


def _written(table: pd.DataFrame, problem: Problem, drawn: dict[str, Array]) -> pd.DataFrame:
    """Return the table with one simulation in its observed rows, and the others blank."""
    rows = problem.observed.index
    return table.assign(**{name: pd.Series(values[0], rows) for name, values in drawn.items()})
