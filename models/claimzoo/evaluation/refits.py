"""What a backtest and a cross-validation share: held-out rows, predicted by many refits."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, ClassVar

import pandas as pd

from claimzoo.display import html_card, text_table
from claimzoo.errors import DataError
from claimzoo.inference.model import Model

if TYPE_CHECKING:
    from claimzoo.plotting import Picture


class Refits(ABC):
    """Several models' predictions of the rows that each split of a table held out."""

    _title: ClassVar[str]
    _split: ClassVar[str]  # "origin" or "fold"
    _fewest_drawn: ClassVar[int] = 1  # the models that its picture needs, to earn a place
    table: pd.DataFrame
    verdict: str

    def __init__(self, rows: pd.DataFrame, failures: dict[tuple[str, Any], str], seed: int) -> None:
        self.failures, self.seed = failures, seed
        # Models are compared on the splits that all of them completed. If there is none, those
        # that completed the fewest are left out until there is one.
        completed = {name: set(own) for name, own in rows.groupby("model", sort=False)[self._split]}
        names = sorted(completed, key=lambda name: -len(completed[name]))
        while not (common := set.intersection(*(completed[name] for name in names))):
            names.pop()
        rows = rows.reset_index(drop=True)
        self._compared = rows[rows["model"].isin(names) & rows[self._split].isin(common)]

    @abstractmethod
    def plot(self) -> "Picture":
        """Draw the models' scores."""

    def sections(self) -> dict[str, list[Any]]:
        """Return the result as ``sections=`` for `Comparison.to_html`."""
        blocks = [self.verdict, self.table]
        blocks += [self.plot()] if len(self.table) >= self._fewest_drawn else []
        if self.failures:
            reasons = pd.Series(self.failures, name="why it was not fitted")
            blocks.append(reasons.rename_axis(["model", self._split]).to_frame())
        return {self._title: blocks}

    def __repr__(self) -> str:
        return f"{self.verdict}\n{text_table(self.table)}"

    def _repr_html_(self) -> str:
        return html_card(self._title, self.table, (self.verdict,))

    def _failure_sentences(self) -> list[str]:
        failed, sentences = dict.fromkeys(name for name, _ in self.failures), []
        if partly := [repr(name) for name in failed if name in self.table.index]:
            sentences.append(
                f"Some fits of {', '.join(partly)} could not be made, so the figures cover only "
                f"the {self._split}s that every model completed."
            )
        if wholly := [repr(name) for name in failed if name not in self.table.index]:
            sentences.append(f"Left out for fits that could not be made: {', '.join(wholly)}.")
        return sentences


def error_metrics(rows: pd.DataFrame, *by: str, **more: tuple[str, str]) -> pd.DataFrame:
    """Return the errors of each group of held-out rows, and `more` as ``groupby.agg`` takes it."""
    error = rows["mean"] - rows["actual"]
    errors = {"rmse": error**2, "mae": error.abs(), "bias": error}
    figures = {name: (name, "mean") for name in errors} | more
    groups = rows.assign(**errors).groupby(list(by), sort=False)
    table = groups.agg(**figures, rows=("ok", "size"), ok=("ok", "all"))
    return table.assign(rmse=table["rmse"] ** 0.5)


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
