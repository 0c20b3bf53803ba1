"""Fix a model's priors, and simulate truths and tables from exactly those."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from claimzoo.inference.model import Model
from claimzoo.inference.problem import Problem, with_claims
from claimzoo.priors import Parameter
from claimzoo.priors.parameters import draw_from_priors

type Simulator = Callable[[xr.Dataset, pd.DataFrame, np.random.Generator], pd.DataFrame]


def with_fixed_priors(problem: Any, borrowed: Mapping[str, Parameter] | None = None) -> Any:
    """Return a problem's model with every prior stated, so that no later table can move one.

    A default prior gives way to that of a `borrowed` parameter with the same name and shape.
    """
    priors, borrowed = {}, borrowed or {}
    for each in problem.parameters:
        other = borrowed.get(each.name, each)
        is_alike = other.shape == each.shape and other.scaled_by is None
        if each.scaled_by is None:
            priors[each.name] = (other if each.is_default and is_alike else each).prior
    return problem.model._with_priors(priors, problem)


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
    return with_claims(table, count, amount, pd.Series(1.0, counted), typical)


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
    return truth, problem.simulate_table(values, table, rng)
