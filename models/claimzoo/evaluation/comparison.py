"""Compare fits of the same observed values."""

import os
from collections.abc import Mapping, Sequence
from html import escape
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from claimzoo.display import html_card, text_table
from claimzoo.errors import require_choice
from claimzoo.evaluation import verdicts
from claimzoo.evaluation.clusters import ClusterBy
from claimzoo.evaluation.scores import matching, recommendation
from claimzoo.evaluation.scores.ranking import rank
from claimzoo.inference.fit import Fit
from claimzoo.tables import columns

if TYPE_CHECKING:
    from claimzoo.plotting import Picture


class Comparison:
    """Fits side by side. Made by `compare`.

    Attributes
    ----------
    fits : dict
        By name, in the order of `table`.
    table : DataFrame
        A row per fit. Each ``*_diff`` is the gap to the best sound fit, with its standard error.
        Held-out rows add the mean ``crps``, and the ``coverage`` of the 90% predictive intervals.
    verdict : str
        The conclusion, in plain words.
    recommended : str or None
        The fit to use: the simplest sound one that is not clearly behind. It is None if no fit is
        sound, or if nothing ranks several.
    best : str or None
        The sound fit that leads on the most telling criterion, if only by chance.
    holdout : DataFrame or None
        The held-out rows that were scored.
    validation : CrossValidation, Backtest or None
        The refits of ``validate=True``.
    one_step_ahead : bool
        Whether earlier held-out rows informed the later ones' log scores. They do only if every
        fit is an HMM, so that none knows more than its rivals.
    """

    def __init__(
        self,
        fits: dict[str, Fit],
        holdout: pd.DataFrame | None,
        unfitted: list[str],
        by: ClusterBy,
        validate: bool = False,
        reloo: bool = False,
    ) -> None:
        self.holdout = holdout
        self.one_step_ahead = all(fit.model._scores_one_step_ahead for fit in fits.values())
        ranking, self.validation = rank(fits, holdout, self.one_step_ahead, by, reloo, validate)
        self.criteria, self._outcomes = ranking.criteria, ranking.outcomes
        self.best = next(iter(self.criteria[0].contenders), None) if self.criteria else None
        self.recommended, why = recommendation.choose(fits, self.criteria)
        self.paragraphs = verdicts.paragraphs(self.criteria, ranking.table, self.recommended, why)
        self.paragraphs += recommendation.remarks(fits, self.criteria, self.recommended, holdout)
        if unfitted:
            self.paragraphs.append(f"Could not be fitted: {verdicts.listed(unfitted)}.")
        self.verdict = "\n".join(self.paragraphs)
        order = [name for each in self.criteria for name in each.contenders]
        order += [name for each in self.criteria for name in each.gaps.index]
        self.table = ranking.table.loc[list(dict.fromkeys([*order, *fits]))]
        self.fits = {name: fits[name] for name in self.table.index}

    def plot(self, kind: str = "gaps") -> "Picture":
        """Draw each fit's gap to the best one, or where the outcomes fell in its forecasts.

        Parameters
        ----------
        kind : {"gaps", "pit"}, default "gaps"
            "pit" is a histogram of the held-out outcomes' percentiles, which should be flat.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from claimzoo.evaluation import plots

        require_choice("kind", kind, ("gaps", "pit"))
        if not (self.criteria if kind == "gaps" else self._outcomes):
            raise ValueError("These fits have no such scores. Use holdout= or validate=True.")
        if kind == "gaps":
            return plots.gaps(self.criteria)
        return plots.pit({n: self._outcomes[n]["pit"] for n in self.fits if n in self._outcomes})

    def to_html(
        self,
        path: str | os.PathLike[str],
        *,
        title: str = "Model comparison",
        sections: Mapping[str, Sequence[Any]] | None = None,
    ) -> Path:
        """Write the report: one page that needs no other file and no network.

        Parameters
        ----------
        path : str or path
        title : str
        sections : mapping, optional
            Your own sections, shown after the model's results: for each heading, a list of
            paragraphs, DataFrames and Matplotlib figures.

        Returns
        -------
        Path
        """
        from claimzoo.report.page import write_report

        return write_report(self, path, title, sections or {})

    def __repr__(self) -> str:
        return f"{self.verdict}\n{text_table(self.table.drop(columns='model'))}"

    def _repr_html_(self) -> str:
        verdict = "".join(f"<p>{escape(paragraph)}</p>" for paragraph in self.paragraphs)
        return html_card("Model comparison", self.table.drop(columns="model"), html=verdict)


def compare(
    fits: Mapping[str, Fit],
    holdout: pd.DataFrame | None = None,
    *,
    cluster_by: ClusterBy = None,
    validate: bool = False,
    reloo: bool = False,
) -> Comparison:
    """Compare fits: posteriors by LOO, point fits by AIC and BIC, and all on held-out rows.

    Parameters
    ----------
    fits : mapping of str to Fit
        They must have been fitted to the same observed values.
    holdout : DataFrame, optional
        Rows that no fit has seen. If every fit is an HMM, they are scored one step ahead.
    cluster_by : str, sequence of str or False, optional
        The column whose rows are not independent, such as the policy, or False if all rows are.
        By default it is the models' policy, or else the group or period that the rows share
        most. The verdict says which.
    validate : bool, default False
        Whether to fit every model again to parts of its own rows, and score the rest: by
        `backtest` for a model of time, and otherwise by `cross_validate`. This ranks any fits.
    reloo : bool, default False
        Whether to refit without each row for which Pareto k makes LOO unreliable, up to 20 a fit.

    Returns
    -------
    Comparison

    Raises
    ------
    DataError
        If the fits observed different values, or have seen the held-out rows.
    """
    named, unfitted = matching.named_fits(fits, "compare"), list(getattr(fits, "failures", ()))
    holdout = None if holdout is None else columns.as_frame(holdout).copy()
    return Comparison(named, holdout, unfitted, cluster_by, validate, reloo)
