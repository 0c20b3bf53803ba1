"""Choose the number of components."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from claimzoo.errors import ConvergenceWarning, DataError, DataWarning, warn
from claimzoo.mixture.fit import MixtureFit
from claimzoo.mixture.settings import MixtureSettings

_MOST = {"em": 15, "nuts": 8}
# The search ends after this many further components have not helped.
_PATIENCE = {"em": 3, "nuts": 2}
# As in `compare`: a smaller gain in LOO is noise, whatever its standard error.
_SMALL_LOO_GAIN = 4.0
_LOO_DRAWS = 1_000


def choose_components(
    model: MixtureSettings, data: pd.DataFrame, method: str, seed: int | None, /, **options: Any
) -> MixtureFit:
    """Fit ever more components, and return the best sound fit with the table of all."""
    model._options(method, {k: v for k, v in options.items() if k not in ("progress", "cores")})
    for name, prior in model.priors.items():
        if name != "coef" and any(np.ndim(argument) for argument in prior.arguments.values()):
            raise ValueError(
                f"The prior for {name!r} has a value for each component, so it needs a number of "
                "components and not 'auto'."
            )
    fits: dict[int, MixtureFit] = {}
    scores: dict[int, Any] = {}
    best = 1
    for size in range(1, _MOST[method] + 1):
        try:
            # The chosen fit's warnings are given below.
            with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
                warnings.simplefilter("ignore", DataWarning)
                fit = replace(model, components=size).fit(data, method, seed=seed, **options)
        except DataError:
            if size == 1:
                raise
            break  # too few distinct amounts for more
        fits[size], seed = fit, fit.seed
        scores[size] = fit.thin(_LOO_DRAWS).loo()["elpd"] if fit.is_bayesian else fit.bic
        is_eligible = fit.diagnostics.ok or not fits[best].diagnostics.ok
        if is_eligible and _leads(fit, scores[size], scores[best]):
            best = size
        if size - best >= _PATIENCE[method]:
            break
    chosen = _with_table(fits, scores, best)
    for message in chosen._problem.messages:
        warn(message, DataWarning)
    chosen.diagnostics._warn_if_failed(chosen.model.title)
    return chosen


def _leads(fit: MixtureFit, score: Any, leading: Any) -> bool:
    if not fit.is_bayesian:
        return bool(score < leading)
    gain = score.to_numpy() - leading.to_numpy()
    return bool(gain.sum() > max(_SMALL_LOO_GAIN, np.sqrt(len(gain) * gain.var())))


def _with_table(fits: dict[int, MixtureFit], scores: dict[int, Any], best: int) -> MixtureFit:
    chosen = fits[best]
    if chosen.is_bayesian:
        gaps = [each.to_numpy() - scores[best].to_numpy() for each in scores.values()]
        columns = {"elpd_loo": [each.sum() for each in scores.values()]}
        columns["loo_diff_se"] = [np.sqrt(len(gap) * gap.var()) for gap in gaps]
    else:
        names = ("loglik", "aic", "bic")
        columns = {name: [getattr(fit, name) for fit in fits.values()] for name in names}
    columns["ok"] = [fit.diagnostics.ok for fit in fits.values()]
    table = pd.DataFrame(columns, pd.Index(list(fits), name="components"))
    criterion = "LOO" if chosen.is_bayesian else "BIC"
    note = f"{criterion} chose components={best} from 1 to {len(fits)}; see fit.selection."
    if passed_over := [k for k in fits if k > best and _leads(fits[k], scores[k], scores[best])]:
        sizes = " or ".join(map(str, passed_over))
        note += f" With {sizes} the score is better, but the diagnostics fail."
    return with_choice(
        chosen, "selection", table, note, sum(f.record.seconds for f in fits.values())
    )


def with_choice(
    fit: MixtureFit, name: str, table: pd.DataFrame, note: str, seconds: float
) -> MixtureFit:
    """Return the fit with the table behind a choice, a note on it, and the time in all."""
    tree = fit._tree.copy()
    tree[name] = xr.Dataset.from_dataframe(table)
    record = replace(fit.record, diagnostics=fit.diagnostics.adding([], [note]), seconds=seconds)
    return MixtureFit(fit._problem, tree, record)
