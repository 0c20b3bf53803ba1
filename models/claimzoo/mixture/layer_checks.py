"""Say what a total of a mixture's claims leaves out."""

import numpy as np
import pandas as pd

from claimzoo.display import number
from claimzoo.errors import DataWarning, warn
from claimzoo.mixture.severity import Severity

# Uncounted losses that would add less than this share to the cost get a note and no warning.
_MATERIAL = 0.01


def uncounted(severity: Severity, low: float, high: float, above: float) -> str:
    """Say that losses between the deductible and the counted ones would pay, and are left out."""
    message = (
        f"The counts are of losses of {number(above)} and more, so the total leaves out "
        f"those between {number(low)} and that amount."
    )
    if low == 0 and high == np.inf:
        return message
    counted = severity.layer(low, high, above) * severity.reach(above)
    with np.errstate(all="ignore"):
        missing = np.median(1 - counted / severity.layer(low, high))
    if missing > _MATERIAL:
        message += (
            f" They are above the deductible, and by the severity fit hold {missing:.0%} of the "
            f"layer's cost. Raise the deductible, or count all losses from above={low:.15g}."
        )
        warn(message, DataWarning)
    return message


def terms_not_applied(
    stated: tuple[float | str | None, ...], highest: float, new: pd.DataFrame, high: float
) -> list[str]:
    """Say that neither the rows' own terms nor the claims' `highest` limit bound the layer."""
    notes = []
    if names := [each for each in stated if isinstance(each, str) and each in new]:
        notes.append(
            f"The rows' own {' and '.join(map(repr, names))} are not applied: all claims share "
            "the deductible= and limit= given here. Aggregate each set of terms separately."
        )
        warn(notes[-1], DataWarning)
    if high > highest:
        notes.append(
            f"The claims were censored at {number(highest)} or less. That limit is not applied "
            "here, so what is paid beyond it is extrapolation. To apply it, give limit=."
        )
    return notes
