"""What grids, folds, segments and backtests share: many fits, of which some may fail."""

import re
import sys
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any, NamedTuple

import pandas as pd

from claimzoo.errors import ConvergenceWarning, DataError, DataWarning, warn
from claimzoo.inference.fit import Fit
from claimzoo.inference.model import Model
from claimzoo.numerics.jit import announce_compiling
from claimzoo.parallel import Outcome, run_tasks


class Plan(NamedTuple):
    """A model, and the arguments of its `fit`."""

    model: Model[Any]
    options: Mapping[str, Any]

    @classmethod
    def checked(cls, model: Model[Any], options: Mapping[str, Any]) -> "Plan":
        """Return the plan, or raise now for a misspelt option that would fail every fit."""
        own = {k: v for k, v in options.items() if k not in ("method", "seed", "progress", "cores")}
        model._options(options.get("method", "nuts"), own)
        return cls(model, dict(options))

    def fit(self, data: pd.DataFrame, seed: int) -> Fit:
        """Fit quietly."""
        return self.model.fit(data, **{"seed": seed, "progress": False, **self.options})


class Done(NamedTuple):
    """A task's result, and what its fit's diagnostics found."""

    result: Any
    problems: tuple[str, ...]


def plans_of(models: Any, options: Mapping[str, Any], caller: str) -> dict[str, Plan]:
    """Read a model, or a dict of models and of pairs of a model and its own options."""
    named = {models.title: models} if isinstance(models, Model) else models
    if not isinstance(named, Mapping) or not named:
        raise TypeError(f"{caller} takes a model, or a dict of named models. It fits them itself.")
    plans = {}
    for name, stated in named.items():
        pair = stated if isinstance(stated, tuple) else (stated, options)
        if len(pair) != 2 or not isinstance(pair[0], Model) or not isinstance(pair[1], Mapping):
            raise TypeError(f"{name!r} must be a model, or a model and a dict of options for fit.")
        if str(name) in plans:
            raise ValueError(f"Two models are named {str(name)!r}.")
        model, own = pair
        method = options.get("method", "nuts")
        # One method's options mean nothing to another.
        is_alike = own.get("method", method) == method
        shared = {key: value for key, value in options.items() if is_alike or key == "cores"}
        plans[str(name)] = Plan.checked(model, {**shared, **own})
    return plans


def narrowed(frame: pd.DataFrame, plans: Iterable[Plan]) -> pd.DataFrame:
    """Return the columns that the workers need; all, if a message must suggest another name."""
    needed = {name for plan in plans for name in plan.model.columns}
    if not needed <= {*frame.columns, *frame.index.names}:
        return frame
    return frame.loc[:, frame.columns.isin(needed)]


def read_by_each[T](
    read: Callable[[Any, pd.DataFrame], T], models: Mapping[str, Model[Any]], frame: pd.DataFrame
) -> dict[str, T]:
    """Return what each model reads in the table. One that cannot will fail in its own tasks."""
    found, errors = {}, []
    for name, model in models.items():
        try:
            found[name] = read(model, frame)
        except DataError as error:
            errors.append(error)
    if not found:
        raise errors[0]
    return found


def fit_one(data: pd.DataFrame, plan: Plan, seed: int) -> Done:
    """Fit a table: the task whose result is the fit itself."""
    fit = plan.fit(data, seed)
    return Done(fit, fit.diagnostics.problems)


def run_fits[K](
    work: Callable[..., Done],
    tasks: Mapping[K, tuple[Any, ...]],
    shared: tuple[Any, ...],
    executor: Any,
    progress: bool,
    describe: Callable[[K], str] = repr,
) -> tuple[dict[K, Any], dict[K, str]]:
    """Return the results, and why the other tasks have none. Raise only if none has one."""
    finished = 0

    def count(name: K, outcome: Outcome) -> None:
        nonlocal finished
        finished += 1
        ending = "\n" if finished == len(tasks) else "\r"
        print(f"Finished {finished:,} of {len(tasks):,} fits.", end=ending, file=sys.stderr)

    with announce_compiling(progress):
        outcomes = run_tasks(
            work,
            tasks,
            shared=shared,
            executor=executor,
            on_finish=count if progress else None,
            withhold=(ConvergenceWarning, DataWarning),
        )
    _warn_of_data(outcomes, describe)
    done = {name: each.value for name, each in outcomes.items() if each.error is None}
    failures = {name: each.failure for name, each in outcomes.items() if each.failure}
    if failures:
        first = next(iter(failures))
        if not done and (error := outcomes[first].error) is not None:
            error.add_note(f"No fit could be made. This is the error of {describe(first)}.")
            raise error
        warn(
            f"{len(failures):,} of {len(tasks):,} fits could not be made; .failures has them all. "
            f"{describe(first)}: {failures[first]}",
            RuntimeWarning,
        )
    if unsound := [name for name, each in done.items() if each.problems]:
        warn(
            f"{len(unsound):,} of {len(done):,} fits failed their diagnostics. "
            f"{describe(unsound[0])}: {done[unsound[0]].problems[0]}",
            ConvergenceWarning,
        )
    return {name: each.result for name, each in done.items()}, failures


def _warn_of_data[K](outcomes: Mapping[K, Outcome], describe: Callable[[K], str]) -> None:
    """Warn once of each kind of flaw, of which every fold or segment would name its own rows."""
    kinds: dict[str, dict[K, str]] = {}
    for name, outcome in outcomes.items():
        for each in outcome.warnings:
            if issubclass(each.category, DataWarning):
                kind = re.split(r" in (?:[\d,]+ )?rows?\b", each.message)[0]
                kinds.setdefault(kind, {}).setdefault(name, each.message)
    for messages in kinds.values():
        (first, message), *others = messages.items()
        more = f" Fits with such a message: {len(messages):,}." * bool(others)
        warn(f"{describe(first)}: {message}{more}", DataWarning)


def on_equal_terms(rows: pd.DataFrame, split: str) -> pd.DataFrame:
    """Return the rows of the origins or folds that every model completed.

    If there is none, the models that completed the fewest are left out until there is one.
    """
    completed = {name: set(own) for name, own in rows.groupby("model", sort=False)[split]}
    names = sorted(completed, key=lambda name: -len(completed[name]))
    while not (common := set.intersection(*(completed[name] for name in names))):
        names.pop()
    return rows[rows["model"].isin(names).to_numpy() & rows[split].isin(common).to_numpy()]


def errors_by(rows: pd.DataFrame, by: list[str]) -> tuple[Any, pd.DataFrame]:
    """Return held-out rows in groups, and each group's errors."""
    error = rows["mean"] - rows["actual"]
    groups = rows.assign(rmse=error**2, mae=error.abs(), bias=error).groupby(by, sort=False)
    table = groups[["rmse", "mae", "bias"]].mean()
    table["rmse"] **= 0.5
    return groups, table.assign(rows=groups.size(), ok=groups["ok"].all())


def failure_sentences(
    failures: Mapping[tuple[str, Any], str], compared: Collection[str], split: str
) -> list[str]:
    """Return what a verdict must say of the fits that could not be made."""
    failed = dict.fromkeys(name for name, _ in failures)
    sentences = []
    if partly := [repr(name) for name in failed if name in compared]:
        sentences.append(
            f"Some fits of {', '.join(partly)} could not be made, so the figures cover only the "
            f"{split}s that every model completed."
        )
    if wholly := [repr(name) for name in failed if name not in compared]:
        sentences.append(f"Left out for fits that could not be made: {', '.join(wholly)}.")
    return sentences


def failure_table(failures: Mapping[tuple[str, Any], str], split: str) -> list[pd.DataFrame]:
    """Return the failures as a block of a report, if there are any."""
    if not failures:
        return []
    return [
        pd.Series(failures, name="why it was not fitted").rename_axis(["model", split]).to_frame()
    ]
