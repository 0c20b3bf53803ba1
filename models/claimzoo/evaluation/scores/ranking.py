"""Score fits by every criterion that they share."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from claimzoo.evaluation import clusters
from claimzoo.evaluation.clusters import ClusterBy, Clusters
from claimzoo.evaluation.refits import Refits
from claimzoo.evaluation.scores import distributions, matching, pointwise
from claimzoo.evaluation.verdicts import Criterion
from claimzoo.inference.fit import Fit

_TOTALS = {"loo": "elpd_loo", "holdout": "holdout_score", "validation": "validation_score"}


@dataclass
class Ranking:
    """A table with a row per fit, and the criteria with the most telling first.

    Attributes
    ----------
    outcomes : dict
        By fit, `against_outcomes` for the held-out rows, or else for those of the refits.
    """

    table: pd.DataFrame
    criteria: list[Criterion] = field(default_factory=list)
    outcomes: dict[str, pd.DataFrame] = field(default_factory=dict)

    def add(self, key: str, scores: pd.DataFrame, options: list[Clusters]) -> None:
        """Put a criterion first. `scores` has a column per fit, and `options` divide its rows."""
        criterion = Criterion.from_pointwise(key, scores, self.table["ok"], options)
        assert criterion.clusters is not None
        self.criteria.insert(0, criterion)
        added = {
            _TOTALS[key]: scores.sum(),
            f"{key}_se": criterion.clusters.standard_error(scores),
            f"{key}_diff": criterion.gaps["gap"],
            f"{key}_diff_se": criterion.gaps["se"],
        }
        parts = self.table.iloc[:, :3], pd.DataFrame(added), self.table.iloc[:, 3:]
        self.table = pd.concat(parts, axis=1).rename_axis("fit")


def rank(
    fits: dict[str, Fit],
    holdout: pd.DataFrame | None,
    one_step_ahead: bool,
    cluster_by: ClusterBy,
    reloo: bool,
    validate: bool,
) -> tuple[Ranking, Refits | None]:
    """Return the ranking, and any refits that were made for it."""
    orders = matching.row_orders(fits)
    # LOO ranks only fits that leave out the same thing.
    is_alike = len({fit._left_out for fit in fits.values() if fit.is_bayesian}) == 1
    rows: dict[str, dict[str, Any]] = {}
    loo, held_out = {}, {}
    for name, fit in fits.items():
        rows[name] = {"model": fit.model.title, "method": fit.method, "ok": fit.diagnostics.ok}
        if holdout is not None:
            held_out[name] = pointwise.held_out_scores(name, fit, holdout, one_step_ahead)
        if pointwise.has_loo(fit) and is_alike:
            own = pointwise.loo_scores(name, fit, reloo)
            loo[name] = own["elpd"].to_numpy()[orders[name]]
            rows[name] |= {"p_loo": own["p"].sum(), "max_pareto_k": own["pareto_k"].max()}
            rows[name] |= {"high_pareto_k": pointwise.is_unreliable(fit, own).sum()}
            rows[name] |= {"refitted_rows": own["refitted"].sum()} if reloo else {}
        elif fit.record.loglik is not None:
            rows[name] |= {"parameters": fit.n_parameters, "loglik": fit.loglik}
            rows[name] |= {"aic": fit.aic, "bic": fit.bic}
    ranking = Ranking(pd.DataFrame.from_dict(rows, orient="index").rename_axis("fit"))
    fitted = matching.training_clusters(fits, orders, cluster_by, holdout is None)
    if loo:
        ranking.add("loo", *_complete(loo, fitted))
    refits = pointwise.validation(fits, cluster_by) if validate else None
    if refits is not None:
        ranking.add("validation", *refits._log_scores())
        ranking.outcomes = {str(name): own for name, own in refits._compared.groupby("model")}
    if holdout is not None:
        divisions = clusters.candidates([fit.model for fit in fits.values()], holdout, cluster_by)
        ranking.add("holdout", *_complete(held_out, divisions))
        is_scored = pd.DataFrame(held_out).notna().all(axis=1).to_numpy()
        ranking.outcomes = {
            n: distributions.of_holdout(f, holdout, is_scored) for n, f in fits.items()
        }
    if "bic" in ranking.table:
        ranking.criteria.append(_by_bic(fits, orders, ranking.table, fitted))
    for name, own in ranking.outcomes.items():
        figures = own["crps"].mean(), distributions.is_covered(own).mean()
        ranking.table.loc[name, ["crps", "coverage"]] = figures
    # A criterion decides nothing unless it has two sound fits to choose between.
    ranking.criteria.sort(key=lambda each: -min(len(each.contenders), 2))
    return ranking, refits


def _complete(
    scores: dict[str, Any], options: list[Clusters]
) -> tuple[pd.DataFrame, list[Clusters]]:
    """Return the rows that every fit has scored, with their divisions."""
    table = pd.DataFrame(scores).dropna()
    return table, [each.take(np.asarray(table.index)) for each in options]


def _by_bic(
    fits: dict[str, Fit], orders: dict[str, Any], table: pd.DataFrame, options: list[Clusters]
) -> Criterion:
    """Rank by BIC, with the standard error of its log likelihoods (Vuong, 1989)."""
    bic = table["bic"].dropna()
    if len(bic) == 1 or any(fits[name]._is_collapsed for name in bic.index):
        return Criterion.from_bic(bic, table["ok"])
    scores = {name: fits[name].log_likelihood().values[0, 0, orders[name]] for name in bic.index}
    return Criterion.from_pointwise("bic", 2 * pd.DataFrame(scores), table["ok"], options, -bic)
