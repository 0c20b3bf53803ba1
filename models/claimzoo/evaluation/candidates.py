"""Make candidate models from choices of their arguments, and fit them all."""

import itertools
from collections.abc import Iterable, Mapping
from dataclasses import fields, replace
from typing import Any

import numpy as np
import pandas as pd

from claimzoo.errors import suggest
from claimzoo.evaluation import batches
from claimzoo.inference.model import Model
from claimzoo.inference.record import settled_seed
from claimzoo.tables import columns


class Candidates(batches.NamedFits):
    """Fits of one table by name, as `compare` takes them. Made by `fit_candidates`.

    Attributes
    ----------
    failures : dict
        By name, why each of the other models could not be fitted.
    seed : int
    """

    _noun = "candidate"


def grid[M: Model[Any]](model: M, /, **choices: Any) -> dict[str, M]:
    """Return a model for every combination of choices, by name.

    Parameters
    ----------
    model : Model
        It supplies the arguments that do not vary.
    **choices
        For any of the model's arguments, a list of values, or a dict of them by short names.

    Returns
    -------
    dict
        For `fit_candidates`, `cross_validate` or `backtest`.

    Examples
    --------
    >>> import claimzoo as cz
    >>> counts = {"Poisson": cz.Poisson("claims"), "NB": cz.NegativeBinomial("claims")}
    >>> list(cz.grid(cz.HMM(counts["NB"]), count=counts, states=[2, 3]))
    ['Poisson, states=2', 'Poisson, states=3', 'NB, states=2', 'NB, states=3']
    """
    if not isinstance(model, Model):
        raise TypeError(f"grid varies a model, such as HMM(...), not a {type(model).__name__}.")
    if not choices:
        raise TypeError("grid needs choices for an argument, such as states=[2, 3].")
    valid = [each.name for each in fields(model)]
    for argument in choices:
        if argument not in valid:
            kind = type(model).__name__
            raise TypeError(f"{kind} has no argument {argument!r}. {suggest(argument, valid)}")
    models = {}
    for combination in itertools.product(*itertools.starmap(_labelled, choices.items())):
        labels, values = zip(*combination, strict=True)
        name = ", ".join(labels)
        if name in models:
            raise ValueError(f"The candidate {name!r} comes twice. Remove the repeated choice.")
        try:
            models[name] = replace(model, **dict(zip(choices, values, strict=True)))
        except (TypeError, ValueError) as error:
            kind_of_error = TypeError if isinstance(error, TypeError) else ValueError
            raise kind_of_error(f"The candidate {name!r} is not a valid model: {error}") from error
    return models


def _labelled(argument: str, values: Any) -> list[tuple[str, Any]]:
    if isinstance(values, Mapping):
        pairs = [(str(label), value) for label, value in values.items()]
    # A set has no steady order, and text would be taken letter by letter.
    elif isinstance(values, Iterable) and not isinstance(values, str | set | frozenset):
        plain = (each.item() if isinstance(each, np.generic) else each for each in values)
        pairs = [(f"{argument}={v if isinstance(v, str) else repr(v)}", v) for v in plain]
    else:
        raise TypeError(f"{argument}= takes a list of choices, or a dict of them, not {values!r}.")
    if not pairs:
        raise ValueError(f"{argument}= has no choices.")
    return pairs


def fit_candidates(
    models: Any,
    data: pd.DataFrame,
    *,
    seed: int | None = None,
    executor: Any = None,
    progress: bool = True,
    **options: Any,
) -> Candidates:
    """Fit several models to one table. One that fails does not stop the others.

    Parameters
    ----------
    models : Model or dict
        By name: a model, or a pair of a model and its own options for `fit`. See `grid`.
    data : DataFrame
    seed : int, optional
        That of every fit.
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        Where the fits run; by default here, in turn. It does not change the result.
    progress : bool, default True
        Whether to count the fits as they finish.
    **options
        For `fit`. A model's own options come on top of these, or with another method replace them.

    Returns
    -------
    Candidates

    Warns
    -----
    ConvergenceWarning
        Once, if any fit fails its diagnostics.
    RuntimeWarning
        Once, if some fits cannot be made. If none can, the first error is raised.
    """
    plans, seed = batches.plans_of(models, options, "fit_candidates"), settled_seed(seed)
    frame = batches.narrowed(columns.as_frame(data), plans.values())
    tasks = {name: (plan, seed) for name, plan in plans.items()}
    return Candidates(*batches.run_fits(batches.fit_one, tasks, (frame,), executor, progress), seed)
