"""Join a frequency fit to a severity fit."""

import math
import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from claimzoo.errors import ConvergenceWarning, DataWarning, require_probability, warn
from claimzoo.evaluation.aggregation import counts, grids
from claimzoo.evaluation.aggregation.compound import Compound, Terms
from claimzoo.evaluation.aggregation.result import AggregateLoss
from claimzoo.inference.fit import Fit
from claimzoo.inference.severity import SeverityFit
from claimzoo.tables import columns


def aggregate(
    frequency_fit: Fit,
    severity_fit: SeverityFit,
    new: pd.DataFrame,
    *,
    deductible: float = 0.0,
    limit: float | None = None,
    aggregate_deductible: float = 0.0,
    aggregate_limit: float | None = None,
    above: float | None = None,
    levels: float | Sequence[float] = (0.95, 0.99, 0.995),
    interval: float = 0.9,
    draws: int = 400,
    simulations: int | None = None,
    tolerance: float = 1e-3,
    seed: int | None = None,
) -> AggregateLoss:
    """Return the distribution of the total paid on all the claims of some rows.

    Claim sizes are independent of one another and of the count, given the parameters.

    Parameters
    ----------
    frequency_fit : Fit
        Any fit of claim counts.
    severity_fit : MixtureFit
    new : DataFrame
        The coming periods or policies, as ``frequency_fit.simulate`` takes them.
    deductible, limit : float, optional
        Each claim pays ``min(max(loss - deductible, 0), limit)``.
    aggregate_deductible, aggregate_limit : float, optional
        The same terms on the sum of those payments. A stop-loss of 50 in excess of 100 pays
        ``aggregate_deductible=100, aggregate_limit=50``.
    above : float, optional
        The counts are of losses of this amount and more. By default it is the severity's
        ``truncated_below``, because counts and sizes usually come from the same claims.
    levels : float or sequence of float, default (0.95, 0.99, 0.995)
        Of the VaR and TVaR.
    interval : float, default 0.9
        The probability between ``lower`` and ``upper``.
    draws : int, default 400
        About how many posterior draws to use.
    simulations : int, optional
        Of the total count, over all draws: 400,000, or fewer for many rows.
    tolerance : float, default 0.001
        The grid is refined until halving it moves the figures by less than this fraction.
    seed : int, optional
        By default, the frequency fit's.

    Returns
    -------
    AggregateLoss

    Warns
    -----
    ConvergenceWarning
        If either fit failed its diagnostics, or the figures cannot be computed accurately.
    DataWarning
        If the mean is infinite, depends on losses that truncation hides, or leaves out losses
        above the deductible that were not counted; if the claims' burning cost contradicts the
        layer; or if `new` holds deductibles or limits, which are not applied.
    """
    _check_fits(frequency_fit, severity_fit)
    new, wanted = columns.as_frame(new), np.atleast_1d(levels).tolist()
    if not wanted:
        raise ValueError("levels needs at least one level, such as 0.995.")
    for level in wanted:
        require_probability("level", level)
    require_probability("interval", interval)
    require_probability("tolerance", tolerance)
    sizes, above = severity_fit._claim_sizes(above)
    per_claim = _deductible("deductible", deductible), _limit("limit", limit)
    retention = _deductible("aggregate_deductible", aggregate_deductible)
    terms = Terms(above, *per_claim, retention, _limit("aggregate_limit", aggregate_limit))
    rng = frequency_fit._rng(seed)
    counted = counts.simulate_counts(frequency_fit, new, draws, simulations, rng)
    size = len(counted.totals) if len(counted.totals) > 1 else min(draws, severity_fit._draws)
    # The two posteriors are independent, even if one seed made both.
    picked = rng.permutation(severity_fit._spaced_draws(size if severity_fit.is_bayesian else 1))
    compound = Compound(counted.totals, sizes[picked], terms)
    solution, error = grids.solve(compound, wanted, (1 - interval) / 4, tolerance)

    fits = {"frequency": frequency_fit, "severity": severity_fit}
    failed = [role for role, fit in fits.items() if not fit.diagnostics.ok]
    problems = [f"The {role} fit failed its diagnostics." for role in failed]
    if error > tolerance:
        problems.append(
            f"Even on {solution.grid.points:,} grid points, discretisation may move the figures "
            f"by {error:.2%}. Split the rows into smaller portfolios, or give a limit."
        )
    misfits = [f"In the {k} fit: {m}" for k, fit in fits.items() for m in fit.diagnostics.misfits]
    notes = []
    if points := [role for role, fit in fits.items() if not fit.is_bayesian]:
        notes.append(
            f"The {' and '.join(points)} parameters are point estimates, so their uncertainty is "
            "missing from every figure, and the tail is too light. Fit by NUTS to include it."
        )
    layer = terms.deductible, terms.deductible + terms.limit
    verdict = severity_fit._check_layer(new, *layer, above).adding(problems, notes, misfits)
    result = AggregateLoss(compound, solution, counted, wanted, interval, error, verdict)
    if problems:
        warn(" ".join(problems), ConvergenceWarning)
    if np.isinf(solution.mean).any():
        warn(result.diagnostics.notes[0], DataWarning)
    return result


def _check_fits(frequency_fit: Any, severity_fit: Any) -> None:
    for name, fit in (("frequency_fit", frequency_fit), ("severity_fit", severity_fit)):
        if not isinstance(fit, Fit):
            raise TypeError(f"{name} is a {type(fit).__name__}, not a fit. Call .fit(data) first.")
    if not any(dtype.kind == "i" for dtype in frequency_fit._totals.dtypes):
        raise TypeError(
            f"frequency_fit must be a fit of claim counts, with a Poisson or NegativeBinomial "
            f"response; this {frequency_fit.model.title} has none."
        )
    if not isinstance(severity_fit, SeverityFit):
        raise TypeError(
            f"severity_fit must be a fit of claimzoo.Mixture, not of a {severity_fit.model.title}."
        )


def _deductible(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} is one number for all claims, not a {type(value).__name__}.")
    if not 0 <= float(value) < math.inf:
        raise ValueError(f"{name} must be a finite amount of 0 or more, not {value!r}.")
    return float(value)


def _limit(name: str, value: Any) -> float:
    if value is None or (isinstance(value, float) and value == math.inf):
        return math.inf
    if _deductible(name, value) == 0:
        raise ValueError(f"{name}=0 would pay nothing. For no limit, leave it out.")
    return float(value)
