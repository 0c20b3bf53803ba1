"""Choose the fit to use, and say what should be known about that choice."""

import pandas as pd

from claimzoo.evaluation.scores.pointwise import is_in_time
from claimzoo.evaluation.verdicts import Criterion, listed
from claimzoo.inference.fit import Fit

# Of one model's fits, a posterior allows for the uncertainty of its parameters.
_PREFERRED = {"nuts": 0, "laplace": 1}


def choose(fits: dict[str, Fit], criteria: list[Criterion]) -> tuple[str | None, str]:
    """Return the simplest sound fit that is not clearly behind, and why it wins any tie."""
    sound = [name for name, fit in fits.items() if fit.diagnostics.ok]
    if not (deciding := [each for each in criteria if len(each.contenders) > 1]):
        return sound[0] if len(sound) == 1 else None, ""
    leaders = deciding[0].contenders
    for each in deciding:  # A later criterion only breaks the ties of an earlier one.
        behind = each.gaps.index[each.gaps["far"]]
        leaders = [name for name in leaders if name not in behind] or leaders

    def drawbacks(name: str) -> tuple[bool, int, int]:
        fit = fits[name]
        return bool(fit.diagnostics.misfits), fit._complexity, _PREFERRED.get(fit.method, 2)

    chosen = min(leaders, key=drawbacks)
    tied = [name for name in deciding[0].contenders if not deciding[0].gaps.loc[name, "clear"]]
    simplest = min(tied, key=lambda name: fits[name]._complexity)
    if fits[simplest]._complexity < fits[chosen]._complexity:
        merit = "does not misfit" if simplest in leaders else "is not far behind"
        return chosen, f"the simplest that {merit}"
    alike = [fits[name] for name in tied if fits[name]._complexity == fits[chosen]._complexity]
    if fits[chosen].is_bayesian and not all(each.is_bayesian for each in alike):
        return chosen, "whose posterior allows for the uncertainty of its parameters"
    return chosen, "since no other is simpler" if len(alike) > 1 else "the simplest"


def remarks(
    fits: dict[str, Fit],
    criteria: list[Criterion],
    chosen: str | None,
    holdout: pd.DataFrame | None,
) -> list[str]:
    """Return the sentences that follow the ranking in a verdict."""
    sound, said = [name for name, fit in fits.items() if fit.diagnostics.ok], []
    ranked = criteria[0].contenders if criteria else []
    remedy = "a backtest" if is_in_time(fits) else "cross-validation"
    remedy = f"To rank them all, use validate=True, which runs {remedy}, or give holdout=."
    if chosen is None and sound:
        said.append(f"These fits share no criterion, so none is recommended. {remedy}")
    elif unranked := [name for name in sound if name not in (*ranked, chosen)]:
        said.append(f"Not ranked against the recommended fit: {listed(unranked)}. {remedy}")
    if chosen is not None and (misfits := fits[chosen].diagnostics.misfits):
        said.append(f"But the data contradict the recommended fit. {' '.join(misfits)}")
    if others := [name for name, fit in fits.items() if fit.diagnostics.misfits and name != chosen]:
        said.append(
            f"The data contradict {listed(others)}, whatever the ranking. Read the diagnostics of "
            "a fit before you use its figures."
        )
    if collapsed := [name for name, fit in fits.items() if fit._is_collapsed]:
        said.append(
            f"Fitted to cells, without the single rows: {listed(collapsed)}. Such a fit has no LOO "
            "or predictive check, and cannot tell whether it has seen a held-out row."
        )
    if flattered := [name for name, fit in fits.items() if fit._was_tuned_on(holdout)]:
        said.append(
            f"The weights of {listed(flattered)} were chosen on these same rows, which flatters "
            "its score. Other rows are the fair test."
        )
    return said
