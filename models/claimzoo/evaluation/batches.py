"""What grids, folds, segments and backtests share: many fits, of which some may fail."""

import itertools
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, ClassVar, NamedTuple

import pandas as pd

from claimzoo.display import html_card, say, text_table
from claimzoo.errors import ConvergenceWarning, DataWarning, suggest, warn
from claimzoo.inference.fit import Fit
from claimzoo.inference.model import Model
from claimzoo.numerics.jit import announce_compiling
from claimzoo.parallel import Outcome, run_tasks

_FAILURES_SHOWN = 10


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


class NamedFits(Mapping[Any, Fit]):
    """A read-only dict of fits, with those that could not be made."""

    _noun: ClassVar[str]

    def __init__(self, fits: dict[Any, Fit], failures: dict[Any, str], seed: int) -> None:
        self._fits, self.failures, self.seed = fits, failures, seed

    def __getitem__(self, name: Any) -> Fit:
        if name in self._fits:
            return self._fits[name]
        if name in self.failures:
            raise KeyError(f"{name!r} could not be fitted. {self.failures[name]}")
        raise KeyError(f"There is no {self._noun} {name!r}. {suggest(name, self._fits)}")

    def __contains__(self, name: object) -> bool:
        return name in self._fits

    def __iter__(self) -> Iterator[Any]:
        return iter(self._fits)

    def __len__(self) -> int:
        return len(self._fits)

    def __repr__(self) -> str:
        return "\n".join([self._headline(), text_table(self._overview()), *self._failure_lines()])

    def _repr_html_(self) -> str:
        return html_card(self._headline(), self._overview(), self._failure_lines())

    def _headline(self) -> str:
        fitted, total = len(self), len(self) + len(self.failures)
        return f"Fitted {fitted:,} of {total:,} {self._noun}{'s' * (total > 1)}, seed {self.seed}."

    def _overview(self) -> pd.DataFrame:
        rows = [
            (f.model.title, f.method, f._size, f.diagnostics.ok, len(f.diagnostics.misfits))
            for f in self._fits.values()
        ]
        headings = ["model", "method", "rows", "ok", "misfits"]
        return pd.DataFrame(rows, list(map(str, self._fits)), headings)

    def _failure_lines(self) -> tuple[str, ...]:
        lines = [f"Not fitted: {name!r}. {reason}" for name, reason in self.failures.items()]
        if (more := len(lines) - _FAILURES_SHOWN) > 0:
            lines[_FAILURES_SHOWN:] = [f"See .failures for {more:,} more."]
        return tuple(lines)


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


def fit_one(data: pd.DataFrame, plan: Plan, seed: int) -> Done:
    """Fit a table: the task whose result is the fit itself."""
    fit = plan.fit(data, seed)
    return Done(fit, fit.diagnostics.problems)


def run_counted[K](
    work: Callable[..., Any],
    tasks: Mapping[K, tuple[Any, ...]],
    shared: tuple[Any, ...],
    executor: Any,
    progress: bool,
) -> dict[K, Outcome]:
    """Run tasks that each make a fit, count them as they finish, and withhold their warnings."""
    counter = itertools.count(1)

    def count(name: K, outcome: Outcome) -> None:
        ending = "\n" if (finished := next(counter)) == len(tasks) else "\r"
        say(f"Finished {finished:,} of {len(tasks):,} fits.", ending)

    shown, withheld = count if progress else None, (ConvergenceWarning, DataWarning)
    with announce_compiling(progress):
        return run_tasks(
            work, tasks, shared=shared, executor=executor, on_finish=shown, withhold=withheld
        )


def run_fits[K](
    work: Callable[..., Done],
    tasks: Mapping[K, tuple[Any, ...]],
    shared: tuple[Any, ...],
    executor: Any,
    progress: bool,
    describe: Callable[[K], str] = repr,
) -> tuple[dict[K, Any], dict[K, str]]:
    """Return the results, and why the other tasks have none. Raise only if none has one."""
    outcomes = run_counted(work, tasks, shared, executor, progress)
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
