"""Compare fits of the same observed values."""

import os
from collections.abc import Mapping, Sequence
from html import escape
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from claimzoo.display import html_card, text_table
from claimzoo.errors import DataError
from claimzoo.evaluation import clusters, verdicts
from claimzoo.evaluation.clusters import ClusterBy, Clusters
from claimzoo.evaluation.verdicts import Criterion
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
    verdict : str
        The conclusion, in plain words.
    best : str or None
        The sound fit that leads on the most telling criterion.
    holdout : DataFrame or None
        The held-out rows that were scored.
    one_step_ahead : bool
        Whether earlier held-out rows informed the later ones. They do only if every fit is an
        HMM, so that none knows more than its rivals.
    """

    def __init__(
        self, fits: dict[str, Fit], holdout: pd.DataFrame | None, unfitted: list[str], by: ClusterBy
    ) -> None:
        self.holdout = holdout
        self.one_step_ahead = all(fit.model._scores_one_step_ahead for fit in fits.values())
        table, self.criteria = _scores(fits, holdout, self.one_step_ahead, by)
        # A criterion decides nothing unless it has two sound fits to choose between.
        self.criteria.sort(key=lambda each: -min(len(each.contenders), 2))
        self.best = next(iter(self.criteria[0].contenders), None) if self.criteria else None
        self.paragraphs = verdicts.paragraphs(self.criteria, table)
        if misfits := [f"“{name}”" for name, fit in fits.items() if fit.diagnostics.misfits]:
            self.paragraphs.append(
                f"The data contradict {', '.join(misfits)}, whatever the ranking. Read the "
                "diagnostics of a fit before you use its figures."
            )
        if collapsed := [f"“{name}”" for name, fit in fits.items() if fit._is_collapsed]:
            self.paragraphs.append(
                f"Fitted to cells, without the single rows: {', '.join(collapsed)}. Such a fit has "
                "no LOO or predictive check, and cannot tell whether it has seen a held-out row."
            )
        if unfitted:
            self.paragraphs.append(f"Could not be fitted: {', '.join(f'“{n}”' for n in unfitted)}.")
        self.verdict = "\n".join(self.paragraphs)
        order = [name for each in self.criteria for name in each.contenders]
        order += [name for each in self.criteria for name in each.gaps.index]
        self.table = table.loc[list(dict.fromkeys([*order, *fits]))]
        self.fits = {name: fits[name] for name in self.table.index}

    def plot(self) -> "Picture":
        """Draw each fit's gap to the best one, for every criterion."""
        from claimzoo.evaluation.plots import gaps

        if not self.criteria:
            raise ValueError("These fits have no scores to draw. Score them with holdout=.")
        return gaps(self.criteria)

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
            Your own sections, shown after the comparison: for each heading, a list of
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
        return html_card("Model comparison", self.table, html=verdict)


def compare(
    fits: Mapping[str, Fit], holdout: pd.DataFrame | None = None, *, cluster_by: ClusterBy = None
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

    Returns
    -------
    Comparison

    Raises
    ------
    DataError
        If the fits observed different values, or have seen the held-out rows.
    """
    if not isinstance(fits, Mapping) or not fits:
        raise TypeError("compare takes a dict of named fits, such as {'two': fit2, 'three': fit3}.")
    named = {str(name): fit for name, fit in fits.items()}
    for name, fit in named.items():
        if not isinstance(fit, Fit):
            kind = type(fit).__name__
            raise TypeError(f"{name!r} is a {kind}, not a fit. Call .fit(data) first.")
    holdout = None if holdout is None else columns.as_frame(holdout).copy()
    comparison = Comparison(named, holdout, list(getattr(fits, "failures", ())), cluster_by)
    if not comparison.criteria and not any(fit._is_collapsed for fit in named.values()):
        raise ValueError("These fits have no likelihood to compare. Score them with holdout=.")
    return comparison


def _scores(
    fits: dict[str, Fit], holdout: pd.DataFrame | None, update: bool, cluster_by: ClusterBy
) -> tuple[pd.DataFrame, list[Criterion]]:
    # LOO pairs the rows of fits, so the reference is one that has them, if any does.
    reference = min(fits.items(), key=lambda named: named[1]._is_collapsed)
    orders = {name: _row_order(*reference, name, fit) for name, fit in fits.items()}
    rows: dict[str, dict[str, Any]] = {}
    loo, held_out = {}, {}
    left_out = sorted({fit._left_out for fit in fits.values() if fit.is_bayesian})
    if len(left_out) > 1 and holdout is None:
        raise DataError(
            f"LOO cannot rank these fits, because some explain {' and others '.join(left_out)}. "
            "Score them with holdout=, or with claimzoo.backtest."
        )
    for name, fit in fits.items():
        rows[name] = {"model": fit.model.title, "method": fit.method, "ok": fit.diagnostics.ok}
        if holdout is not None:
            held_out[name] = _held_out_scores(name, fit, holdout, update)
        if fit.is_bayesian and not fit._is_collapsed and len(left_out) == 1:
            pointwise = fit.loo()
            loo[name] = pointwise["elpd"].to_numpy()[orders[name]]
            # Vehtari, Simpson, Gelman, Yao and Gabry (2024): the limit is lower for few draws.
            is_high = pointwise["pareto_k"] > min(0.7, 1 - 1 / np.log10(fit._draws))
            rows[name] |= {
                "p_loo": pointwise["p"].sum(),
                "max_pareto_k": pointwise["pareto_k"].max(),
                "high_pareto_k": is_high.sum(),
            }
        elif fit.record.loglik is not None:
            rows[name] |= {"parameters": fit.n_parameters, "loglik": fit.loglik}
            rows[name] |= {"aic": fit.aic, "bic": fit.bic}
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("fit")
    criteria: list[Criterion] = []
    divisions = {"loo": _training_clusters(fits, orders, cluster_by, holdout is None)}
    if holdout is not None:
        models = [fit.model for fit in fits.values()]
        divisions["holdout"] = clusters.candidates(models, holdout, cluster_by)
    for key, pointwise_scores in (("loo", loo), ("holdout", held_out)):
        if pointwise_scores:
            scores = pd.DataFrame(pointwise_scores).dropna()
            options = [each.take(scores.index.to_numpy()) for each in divisions[key]]
            criterion = Criterion.from_pointwise(key, scores, table["ok"], options)
            assert criterion.clusters is not None
            criteria.insert(0, criterion)
            added = {
                "elpd_loo" if key == "loo" else "holdout_score": scores.sum(),
                f"{key}_se": criterion.clusters.standard_error(scores),
                f"{key}_diff": criterion.gaps["gap"],
                f"{key}_diff_se": criterion.gaps["se"],
            }
            table = pd.concat([table.iloc[:, :3], pd.DataFrame(added), table.iloc[:, 3:]], axis=1)
    if "bic" in table:
        criteria.append(_by_bic(fits, orders, table, divisions["loo"]))
    return table.rename_axis("fit"), criteria


def _by_bic(
    fits: dict[str, Fit], orders: dict[str, Any], table: pd.DataFrame, options: list[Clusters]
) -> Criterion:
    """Rank by BIC, with the standard error of its log likelihoods (Vuong, 1989)."""
    bic = table["bic"].dropna()
    if len(bic) == 1 or any(fits[name]._is_collapsed for name in bic.index):
        return Criterion.from_bic(bic, table["ok"])
    scores = {name: fits[name].log_likelihood().values[0, 0, orders[name]] for name in bic.index}
    return Criterion.from_pointwise("bic", 2 * pd.DataFrame(scores), table["ok"], options, -bic)


def _training_clusters(
    fits: dict[str, Fit], orders: dict[str, Any], by: ClusterBy, is_needed: bool
) -> list[Clusters]:
    """Return the divisions of the fitted rows, from the columns that the fits have kept."""
    kept = {name: fit for name, fit in fits.items() if not fit._is_collapsed}
    if not kept:
        return []
    found: dict[str, Any] = {}
    for name, fit in kept.items():
        rows = fit._problem.table.iloc[fit._problem.observed_positions[orders[name]]]
        names = [*filter(None, rows.index.names), *rows.columns]
        found |= {each: columns.column(rows, each).array for each in names}
    if missing := [name for name in clusters.stated_columns(by) if name not in found]:
        if is_needed:
            raise DataError(
                f"No fit has kept a column {missing[0]!r} to cluster by. A fit keeps the columns "
                "that its model uses and the table's index, so make it a level of the index."
            )
        by = None
    models = [fit.model for fit in kept.values()]
    frame = pd.DataFrame(found, index=range(len(rows)))
    return clusters.candidates(models, frame, by, is_forecast=False)


def _row_order(first_name: str, first: Fit, name: str, fit: Fit) -> Any:
    """Return the order that matches a fit's rows with the first's, or refuse the pair."""
    reference, observed = first._totals, fit._totals
    refusal = f"{first_name!r} and {name!r} cannot be compared:"
    advice = "Likelihoods are comparable only for the same values, in the same units."
    kinds = _kinds(reference), _kinds(observed)
    if list(kinds[0].values()) != list(kinds[1].values()):
        one, other = (" and ".join(f"{c!r} as {kind}" for c, kind in k.items()) for k in kinds)
        raise DataError(f"{refusal} one explains {one}, the other {other}. {advice}")
    if first._size != fit._size:
        raise DataError(f"{refusal} they observe {first._size:,} and {fit._size:,} rows. {advice}")
    if (reason := first._incomparable_with(fit) or fit._incomparable_with(first)) is not None:
        raise DataError(f"{refusal} {reason}")
    if fit._is_collapsed:
        if not np.allclose(reference.to_numpy(float), observed.to_numpy(float), rtol=1e-9, atol=0):
            raise DataError(f"{refusal} they were fitted to different values. {advice}")
        return None
    reference, observed = first.observed, fit.observed
    wanted, found = (each.to_numpy(float, na_value=np.nan) for each in (reference, observed))
    orders = [np.arange(len(found))]
    if observed.index.is_unique and reference.index.isin(observed.index).all():
        orders.insert(0, observed.index.get_indexer(reference.index))
    for order in orders:
        differs = ~np.isclose(wanted, found[order], rtol=1e-12, atol=0, equal_nan=True)
        if not differs.any():
            return order
    column = differs.any(axis=0).argmax()
    rows = columns.name_rows(reference.iloc[:, column], differs[:, column])
    raise DataError(
        f"{refusal} they were fitted to different values of {reference.columns[column]!r}, "
        f"in {rows}. {advice}"
    )


def _kinds(observed: pd.DataFrame) -> dict[str, str]:
    types = observed.dtypes.items()
    return {name: "a count" if dtype.kind == "i" else "an amount" for name, dtype in types}


def _held_out_scores(name: str, fit: Fit, holdout: pd.DataFrame, update: bool) -> Any:
    if (seen := fit._fitted_rows(holdout)).any():
        rows = columns.name_rows(pd.Series(np.nan, index=holdout.index), seen)
        raise DataError(f"{name!r} was fitted to held-out {rows}. Fit it without them.")
    scores = fit._held_out_scores(holdout, update)
    if np.isnan(scores).all():
        raise DataError("The held-out rows have no observed values to score.")
    return scores
