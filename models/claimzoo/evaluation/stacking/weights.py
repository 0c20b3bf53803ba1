"""Blend fits by the weights that would have predicted best.

When no model is the true one, a mixture of their predictive distributions can beat each of them.
Stacking chooses the weights that maximise the mixture's log score on rows that were left out
(Yao, Vehtari, Simpson and Gelman, 2018). Similar models share a weight, and do not each earn one.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import optimize, special

from claimzoo.errors import DataError
from claimzoo.evaluation.scores import matching, pointwise
from claimzoo.evaluation.stacking.fit import Stack, fingerprint
from claimzoo.inference.diagnostics import Diagnostics
from claimzoo.inference.fit import Fit
from claimzoo.inference.record import Record
from claimzoo.numerics.arrays import Array
from claimzoo.tables import columns

_NEGLIGIBLE = 1e-6


def stack(
    fits: Mapping[str, Fit], holdout: pd.DataFrame | None = None, *, validate: bool = False
) -> Stack:
    """Blend fits of the same values into one that predicts, simulates, scores and saves.

    Parameters
    ----------
    fits : mapping of str to Fit
    holdout : DataFrame, optional
        Rows that no fit has seen, on which to choose the weights. By default they are chosen on
        LOO, which only posteriors have, and which does not test a forecast.
    validate : bool, default False
        Whether to choose them on refits instead, as in `compare`.

    Returns
    -------
    Stack

    Warns
    -----
    ConvergenceWarning
        If a fit that gets weight has failed its diagnostics.
    """
    named = matching.named_fits(fits, "stack")
    orders, notes, rows = matching.row_orders(named), list[str](), None
    if holdout is not None and validate:
        raise ValueError("Choose the weights on holdout= or by validate=True, and not on both.")
    if holdout is not None:
        frame = columns.as_frame(holdout)
        update = all(fit.model._scores_one_step_ahead for fit in named.values())
        own = {name: pointwise.held_out_scores(name, f, frame, update) for name, f in named.items()}
        source, scores, rows = "holdout", pd.DataFrame(own), fingerprint(named, frame)
    elif validate:
        source, scores = "validation", pointwise.validation(named, None)._log_scores()[0]
    else:
        source, scores = "loo", _loo_scores(named, orders, notes)
    weights = pd.Series(stacking_weights(scores.dropna().to_numpy()), scores.columns)
    weights = weights.reindex(list(named), fill_value=0.0)
    used = {name: fit.diagnostics for name, fit in named.items() if weights[name]}
    verdict = Diagnostics(
        tuple(f"“{name}”: {text}" for name, each in used.items() for text in each.problems),
        tuple(notes),
        misfits=tuple(f"“{name}”: {text}" for name, each in used.items() for text in each.misfits),
    )
    seed, options = next(iter(named.values())).seed, {"scores": source, "rows": rows}
    posterior = xr.Dataset({"weight": (("chain", "draw", "fit"), weights.to_numpy()[None, None])})
    verdict._warn_if_failed("The stack")
    tree = xr.DataTree.from_dict({"posterior": posterior})
    return Stack(named, tree, Record("stack", seed, options, verdict, verdict.ok))


def stacking_weights(scores: Array) -> Array:
    """Return the weights that maximise the mixture's score, from ``(rows, fits)`` log scores."""
    scores = scores[np.isfinite(scores.max(axis=1, initial=-np.inf))]
    if not len(scores):
        raise DataError("No row has a score under every fit, so there is nothing to weigh them by.")
    densities, count = special.softmax(scores, axis=1), scores.shape[1]

    def loss(weights: Array) -> tuple[float, Array]:
        mixed = np.maximum(densities @ weights, 1e-300)
        return -np.log(mixed).mean(), -(1 / mixed) @ densities / len(mixed)

    found = optimize.minimize(
        loss,
        np.full(count, 1 / count),
        jac=True,
        method="SLSQP",
        bounds=optimize.Bounds(0, 1),
        constraints=optimize.LinearConstraint(np.ones(count), 1, 1),
        options={"ftol": 1e-13, "maxiter": 1_000},
    ).x
    found[found < _NEGLIGIBLE] = 0.0
    return found / found.sum()


def _loo_scores(fits: dict[str, Fit], orders: dict[str, Any], notes: list[str]) -> pd.DataFrame:
    """Return each fit's LOO scores, and add a note for any that are unreliable."""
    remedy = "Choose the weights on holdout=, or by validate=True."
    if lacking := [name for name, fit in fits.items() if not pointwise.has_loo(fit)]:
        raise ValueError(
            f"{lacking[0]!r} has no LOO, which needs a posterior and its rows. {remedy}"
        )
    if len({fit._left_out for fit in fits.values()}) > 1:
        raise ValueError(f"These fits' LOO scores leave out different things. {remedy}")
    loo = {name: fit.loo() for name, fit in fits.items()}
    for name, own in loo.items():
        if rows := pointwise.is_unreliable(fits[name], own).sum():
            notes.append(f"Pareto k is too high in {rows:,} of the rows of “{name}”. {remedy}")
    return pd.DataFrame({name: own["elpd"].to_numpy()[orders[name]] for name, own in loo.items()})
