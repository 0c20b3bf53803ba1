"""What a fit to truncated claims can, and cannot, say of the losses that were never reported."""

from typing import TYPE_CHECKING

import numpy as np

from claimzoo.mixture.claims import show
from claimzoo.mixture.families import FAMILIES
from claimzoo.mixture.severity import Severity
from claimzoo.numerics.arrays import Array

if TYPE_CHECKING:
    from claimzoo.mixture.problem import MixtureProblem

# The standard error of the log of the share reported, beyond which it is little more than a guess.
_VAGUE = 0.15
# A component is a heap if its reported claims exceed the truncation point by less than this share
# of the claims' spread. No component is allowed to be as narrow where claims are tied.
_HEAP_WIDTH = 0.1


def ground_up(problem: "MixtureProblem", values: Array) -> Severity:
    """Return the distribution of all losses, in which a heap at the truncation point hides none.

    A component describes such a heap by sliding below the point until only a sliver shows. Its
    unseen bulk would be nearly all of the losses, so the sliver alone is put in its place.
    """
    layout, values = problem.layout, values.copy()
    if not problem.is_truncated:
        return layout.severity(values)
    family, lowest = FAMILIES[layout.family], layout.lowest
    fitted = layout.severity(values)
    level, spread = fitted.level, fitted.spread
    reported = family.sf(lowest, level, spread)
    unit = layout.unit if layout.family == "normal" else lowest
    narrow = _HEAP_WIDTH * problem.spread * unit
    top, bottom = (
        family.limited_moment(1, x, level, spread) for x in (lowest + 20 * narrow, lowest)
    )
    excess = np.maximum((top - bottom) / np.maximum(reported, 1e-300), 1e-6 * narrow)
    is_heap = (reported < 0.5) & (excess < narrow)
    # Six deviations above the truncation point, so that none of it is unseen.
    width = excess / 6 / (1.0 if layout.family == "normal" else lowest + excess)
    sliver = width**-2 if layout.family == "gamma" else width
    values[:, layout.locations] = np.where(is_heap, lowest + excess, level)
    values[:, layout.widths] = np.where(is_heap, sliver, spread)
    return layout.severity(values)


def is_unidentified(problem: "MixtureProblem", values: Array) -> bool:
    """Return whether the claims leave the share of losses that is reported unsettled."""
    layout, logs = problem.layout, _log_reported(problem, values)
    if len(values) > 1:
        return bool(np.ptp(np.quantile(logs, [0.05, 0.95])) / 3.29 > _VAGUE)
    theta = layout.to_theta(values[0])
    unit, _, information = problem.steps().curvature(theta)
    slope = (_log_reported(problem, layout.to_values(theta + 1e-4 * np.diag(unit))) - logs) / 1e-4
    roots, axes = np.linalg.eigh(information)
    return not np.sqrt(((slope @ axes) ** 2 / np.maximum(np.abs(roots), 1e-6)).sum()) <= _VAGUE


def ground_up_doubt(problem: "MixtureProblem", values: Array) -> str | None:
    """Return a message if truncation hides too much for ground-up figures to be known."""
    if not problem.is_truncated:
        return None
    share, lowest = np.exp(_log_reported(problem, values)), show(problem.layout.lowest)
    advice = f"Figures with above={lowest} or more are not affected; the others are extrapolation."
    if is_unidentified(problem, values):
        return (
            "Truncation leaves the ground-up distribution unidentified: the claims do not settle "
            f"what share of losses reaches {lowest} (here {np.median(share):.2g}). {advice}"
        )
    if share.mean() < 0.5:
        return (
            f"The ground-up distribution is mostly unseen: by the fit, only {share.mean():.2g} of "
            f"the losses reach {lowest}, and the rest follow from the family's shape. {advice}"
        )
    return None


def _log_reported(problem: "MixtureProblem", values: Array) -> Array:
    return np.log(ground_up(problem, values).reach(problem.layout.lowest))[:, 0]
