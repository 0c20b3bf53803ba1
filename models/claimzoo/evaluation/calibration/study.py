"""Fix a model's priors, simulate truths and tables from exactly those, and fit each table."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from claimzoo.errors import DataError, require_whole
from claimzoo.evaluation.batches import Plan, run_counted
from claimzoo.evaluation.calibration.ranking import ranks
from claimzoo.evaluation.calibration.result import Calibration
from claimzoo.inference.model import Model
from claimzoo.inference.problem import Problem, with_claims
from claimzoo.inference.record import settled_seed
from claimzoo.parallel import Outcome, require_executor
from claimzoo.priors import Parameter
from claimzoo.priors.parameters import draw_from_priors, element_labels
from claimzoo.tables import columns

_LEAST_REPLICATIONS = 10

type Simulator = Callable[[xr.Dataset, pd.DataFrame, np.random.Generator], pd.DataFrame]


def calibrate(
    model: Model[Any],
    data: pd.DataFrame,
    *,
    replications: int = 200,
    simulator: Model[Any] | Simulator | None = None,
    seed: int | None = None,
    executor: Any = None,
    progress: bool = True,
    **options: Any,
) -> Calibration:
    """Test whether a model's posteriors are right, by simulation-based calibration.

    Each replication draws a truth from the priors, simulates a table from it, fits that table,
    and ranks the truth among the posterior's draws. If the posteriors are right, the ranks are
    uniform (Talts and others, 2018). This tests the computation, and not whether the model suits
    the real claims.

    Parameters
    ----------
    model : Model
    data : DataFrame
        The design: covariates, exposure, periods and groups. Its claims serve only to scale any
        default priors, once, as `Model.describe` prints them.
    replications : int, default 200
    simulator : Model or function, optional
        Simulate otherwise than `model` assumes, to see what that does to its intervals. For the
        parameters that both have, another model takes `model`'s priors unless it states its own,
        and only those are ranked. A function is called as ``simulator(truth, data, rng)``, with
        the true parameters as an xarray Dataset, and returns the table with every response drawn.
    seed : int, optional
        The same seed gives the same ranks, on any executor.
    executor : concurrent.futures.Executor or distributed.Client, optional
        Where the replications run. By default, here, one after another.
    progress : bool, default True
        Whether to count the fits as they finish.
    **options
        Those of `Model.fit` for NUTS, such as ``draws=`` or ``chains=``.

    Returns
    -------
    Calibration

    Raises
    ------
    DataError
        If `data` cannot be used as it is.
    Exception
        The first replication's own, if none of them could be fitted.
    """
    if not isinstance(model, Model):
        raise TypeError(
            f"calibrate takes a model such as Trend(...), not a {type(model).__name__}. "
            "A fit has its own as fit.model."
        )
    if not (simulator is None or isinstance(simulator, Model) or callable(simulator)):
        raise TypeError("simulator= takes a model, or a function of (truth, data, rng).")
    if options.pop("method", "nuts") != "nuts":
        raise ValueError("Only a posterior can be calibrated, so the method is always 'nuts'.")
    require_whole("replications", replications, least=_LEAST_REPLICATIONS)
    require_executor(executor)
    seed = settled_seed(seed)

    frame = columns.as_frame(data)
    problem = model._read(frame)
    source = with_fixed_priors(model, problem, {})
    plan = Plan.checked(source, options)
    design = design_of(simulator if isinstance(simulator, Model) else model, frame)
    if isinstance(simulator, Model):
        parameters = {each.name: each for each in problem.parameters}
        problem = simulator._read(frame)
        _require_shared(parameters, problem.parameters)
        source, simulator = with_fixed_priors(simulator, problem, parameters), None
    source._bind(design)  # so that a design that cannot be read fails once, and now
    tasks = {number: (seed, number) for number in range(replications)}
    outcomes = run_counted(_replicate, tasks, (plan, source, design, simulator), executor, progress)
    if all(each.error is not None for each in outcomes.values()):
        first: Any = outcomes[0].error
        first.add_note(f"None of the {replications} simulated tables could be fitted.")
        raise first
    ranked = {number: each.value[0] for number, each in outcomes.items() if each.error is None}
    statuses = pd.DataFrame(map(_status, outcomes.values()), columns=["status", "message"])
    statuses = statuses.rename_axis("replication")
    found = pd.concat(ranked, axis=1, sort=False).T.reindex(statuses.index)
    return Calibration(model.title, found.rename_axis(columns="quantity"), statuses, seed)


def with_fixed_priors[M: Model[Any]](
    model: M, problem: Problem, borrowed: Mapping[str, Parameter]
) -> M:
    """Return the model with every prior stated, so that no later table can move one.

    A default prior gives way to that of a `borrowed` parameter with the same name and shape.
    """
    priors = {}
    for each in problem.parameters:
        other = borrowed.get(each.name, each)
        is_alike = other.shape == each.shape and other.scaled_by is None
        if each.scaled_by is None:
            priors[each.name] = (other if each.is_default and is_alike else each).prior
    return model._with_priors(priors, problem)


def design_of(model: Model[Any], frame: pd.DataFrame) -> pd.DataFrame:
    """Return the user's table with its rows numbered, to be filled with simulations.

    For a model of counts and amounts every row gets a claim, so that every level has a true
    severity: it may have a claim in a simulation, and none in the data.
    """
    levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
    table = (frame.reset_index(levels) if levels else frame).reset_index(drop=True)
    problem = model._bind(table)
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


def _replicate(
    plan: Plan, source: Model[Any], design: pd.DataFrame, simulator: Simulator | None, *seed: int
) -> tuple[pd.Series, tuple[str, ...]]:
    rng = np.random.default_rng(seed)
    truth, table = simulate(source, design, simulator, rng)
    if not isinstance(table, pd.DataFrame):
        raise TypeError(f"The simulator must return a DataFrame, not a {type(table).__name__}.")
    fit = plan.fit(table, int(rng.integers(2**31)))
    return ranks(fit, truth, rng), fit.diagnostics.problems


def _status(outcome: Outcome) -> tuple[str, str]:
    if outcome.error is not None:
        return "refused" if isinstance(outcome.error, DataError) else "failed", str(outcome.failure)
    problems = outcome.value[1]
    return "unconverged" if problems else "converged", " ".join(problems)


def _require_shared(fitted: dict[str, Any], simulated: list[Any]) -> None:
    own, others = (
        {label for each in parameters for label in element_labels(each.name, each.coords)}
        for parameters in (fitted.values(), simulated)
    )
    if not own & others:
        raise ValueError(
            f"The simulator has none of the model's parameters ({', '.join(fitted)}), so there is "
            "no truth to rank. Use a function that simulates from them."
        )
