"""Say what a total loss leaves out, and pass on the misfits of the fits behind it."""

import numpy as np
import pandas as pd

from claimzoo.display import number
from claimzoo.errors import DataWarning, warn
from claimzoo.evaluation.aggregation.compound import Terms
from claimzoo.inference.diagnostics import Diagnostics
from claimzoo.inference.fit import Fit
from claimzoo.mixture.figures import CHECKED_DRAWS
from claimzoo.mixture.fit import MixtureFit

# Uncounted losses that would add less than this share to the cost get a note and no warning.
_MATERIAL = 0.01


def verdict(frequency: Fit, severity: MixtureFit, new: pd.DataFrame, terms: Terms) -> Diagnostics:
    """Return the notes and misfits, and warn of those that make the figures wrong."""
    fits = {"frequency": frequency, "severity": severity}
    misfits = [
        f"In the {role} fit: {each}"
        for role, fit in fits.items()
        for each in fit.diagnostics.misfits
    ]
    layer = terms.deductible, terms.deductible + terms.limit
    if conflict := severity._warn_if_contradicted(*layer, terms.above):
        misfits.insert(0, conflict)
    notes = [*_uncounted(severity, terms), *_terms_not_applied(severity, new, terms)]
    if points := [role for role, fit in fits.items() if not fit.is_bayesian]:
        notes.append(
            f"The {' and '.join(points)} parameters are point estimates, so their uncertainty is "
            "missing from every figure, and the tail is too light. Fit by NUTS to include it."
        )
    return Diagnostics(notes=tuple(notes), misfits=tuple(misfits))


def _uncounted(fit: MixtureFit, terms: Terms) -> list[str]:
    """Losses between the deductible and the counted ones would pay, and are in no count."""
    if not terms.deductible < terms.above:
        return []
    low, high = terms.deductible, terms.deductible + terms.limit
    message = (
        f"The counts are of losses of {number(terms.above)} and more, so the total leaves out "
        f"those between {number(low)} and that amount."
    )
    if low == 0 and high == np.inf:
        return [message]
    severity = fit._from(low, CHECKED_DRAWS)
    counted = severity.layer(low, high, terms.above) * severity.reach(terms.above)
    with np.errstate(all="ignore"):
        missing = np.median(1 - counted / severity.layer(low, high))
    if missing > _MATERIAL:
        message += (
            f" They are above the deductible, and by the severity fit hold {missing:.0%} of the "
            f"layer's cost. Raise the deductible, or count all losses from above={low:.15g}."
        )
        warn(message, DataWarning)
    return [message]


def _terms_not_applied(fit: MixtureFit, new: pd.DataFrame, terms: Terms) -> list[str]:
    model, notes = fit._problem.model, []
    stated = (model.truncated_below, model.censored_above)
    if names := [each for each in stated if isinstance(each, str) and each in new]:
        notes.append(
            f"The rows' own {' and '.join(map(repr, names))} are not applied: all claims share "
            "the deductible= and limit= given here. Aggregate each set of terms separately."
        )
        warn(notes[-1], DataWarning)
    highest = fit._problem.claims.limit.max()
    if terms.deductible + terms.limit > highest:
        notes.append(
            f"The claims were censored at {number(highest)} or less. That limit is not applied "
            "here, so what is paid beyond it is extrapolation. To apply it, give limit=."
        )
    return notes
