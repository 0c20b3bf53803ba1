"""What a backtest and a cross-validation share: held-out rows, predicted by many refits."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar

import pandas as pd

from claimzoo.display import html_card, text_table
from claimzoo.errors import DataError, require_choice
from claimzoo.evaluation.clusters import Clusters
from claimzoo.evaluation.scores.distributions import is_covered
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

    def __init__(
        self,
        rows: pd.DataFrame,
        failures: dict[tuple[str, Any], str],
        seed: int,
        divisions: Sequence[Clusters],
    ) -> None:
        self.failures, self.seed, self._divisions = failures, seed, divisions
        # Models are compared on the splits that all of them completed. If there is none, those
        # that completed the fewest are left out until there is one.
        completed = {name: set(own) for name, own in rows.groupby("model", sort=False)[self._split]}
        names = sorted(completed, key=lambda name: -len(completed[name]))
        while not (common := set.intersection(*(completed[name] for name in names))):
            names.pop()
        rows = rows.reset_index(drop=True)
        self._compared = rows[rows["model"].isin(names) & rows[self._split].isin(common)]

    def plot(self, kind: str = "scores") -> "Picture":
        """Draw the models' scores, or where the outcomes fell in their forecasts.

        Parameters
        ----------
        kind : {"scores", "pit"}, default "scores"
            "pit" is a histogram of the outcomes' percentiles, which should be flat.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from claimzoo.evaluation.plots import pit

        require_choice("kind", kind, ("scores", "pit"))
        if kind == "scores":
            return self._draw_scores()
        by_model = self._compared.groupby("model")["pit"]
        return pit({name: by_model.get_group(name) for name in self.table.index})

    @abstractmethod
    def _draw_scores(self) -> "Picture": ...

    def _log_scores(self) -> tuple[pd.DataFrame, list[Clusters]]:
        """Return the log scores with a column per model, and the divisions of their rows."""
        rows = self._compared
        scores = rows.groupby(["position", self._split, "model"])["log_score"].sum().unstack()
        positions = scores.index.get_level_values(0).to_numpy()
        ordered = scores[list(rows["model"].unique())].reset_index(drop=True)
        return ordered, [each.take(positions) for each in self._divisions]

    def sections(self) -> dict[str, list[Any]]:
        """Return the result as ``sections=`` for `Comparison.to_html`."""
        blocks = [self.verdict, self.table]
        blocks += [self.plot()] if len(self.table) >= self._fewest_drawn else []
        blocks.append(self.plot("pit"))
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
    last = {"crps": ("crps", "mean"), "coverage": ("inside", "mean")}
    error = rows["mean"] - rows["actual"]
    errors = {"rmse": error**2, "mae": error.abs(), "bias": error}
    figures = {name: (name, "mean") for name in errors} | more
    groups = rows.assign(**errors, inside=is_covered(rows)).groupby(list(by), sort=False)
    table = groups.agg(**figures | {"rows": ("ok", "size"), "ok": ("ok", "all")} | last)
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
