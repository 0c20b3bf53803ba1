"""Join a frequency fit to a severity fit."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from claimzoo.display import number
from claimzoo.errors import (
    ConvergenceWarning,
    DataWarning,
    require_probability,
    require_whole,
    warn,
)
from claimzoo.evaluation.aggregation.claims import policies as terms
from claimzoo.evaluation.aggregation.claims.policies import Policies
from claimzoo.evaluation.aggregation.claims.rates import Frequency
from claimzoo.evaluation.aggregation.claims.scenarios import Severity, payments_of, scenarios
from claimzoo.evaluation.aggregation.compound import Compound, Terms
from claimzoo.evaluation.aggregation.layers import Layer, read_treaty
from claimzoo.evaluation.aggregation.result import AggregateLoss, Request
from claimzoo.evaluation.aggregation.total import LEAST_YEARS, read_levels
from claimzoo.evaluation.aggregation.treaty import ReinsuredLoss
from claimzoo.evaluation.aggregation.verdict import TotalDiagnostics
from claimzoo.inference.diagnostics import Diagnostics
from claimzoo.inference.fit import Fit
from claimzoo.inference.severity import SeverityFit
from claimzoo.tables import columns
from claimzoo.tables.limits import require_room_for_years


def aggregate(
    frequency_fit: Fit,
    severity_fit: SeverityFit,
    new: pd.DataFrame,
    *,
    deductible: float | str = 0.0,
    limit: float | str | None = None,
    sum_insured: float | str | None = None,
    aggregate_deductible: float = 0.0,
    aggregate_limit: float | None = None,
    above: float | str | None = None,
    inflation: float = 0.0,
    inflation_years: float | str = 1.0,
    frequency_shock: float = 0.0,
    severity_shock: float = 0.0,
    treaty: Layer | Sequence[Layer] | None = None,
    levels: float | Sequence[float] = (0.95, 0.99, 0.995),
    interval: float = 0.9,
    draws: int = 400,
    simulations: int | None = None,
    years: int = 1_000_000,
    tolerance: float = 1e-3,
    seed: int | None = None,
) -> AggregateLoss:
    """Return the distribution of the total paid on all the claims of some rows.

    Claims are independent given the parameters and the year's shocks. A level that a fit has not
    seen, such as the coming year in ``(1|year)``, is one shock that all its rows share.

    Parameters
    ----------
    frequency_fit : Fit
        Any fit of claim counts.
    severity_fit : MixtureFit
    new : DataFrame
        The coming periods or policies, with the columns that both fits need.
    deductible, limit, sum_insured : float or str, optional
        Each claim pays ``min(max(min(loss, sum_insured) - deductible, 0), limit)``. A name is
        that of a column with each row's own amount, in which a blank cap means none.
    aggregate_deductible, aggregate_limit : float, optional
        The same terms on the sum of those payments. A stop-loss of 50 in excess of 100 pays
        ``aggregate_deductible=100, aggregate_limit=50``.
    above : float or str, optional
        The counts are of losses of this amount and more. By default it is the severity's
        ``truncated_below``, because counts and sizes usually come from the same claims.
    inflation : float, default 0
        A yearly rate by which the counted losses grow. The terms stay as they are.
    inflation_years : float or str, default 1
        The time from the fitted claims' prices to the rows', or a column that holds it.
    frequency_shock, severity_shock : float, default 0
        The coefficient of variation of a lognormal factor, of mean one, that multiplies all claim
        rates or all counted losses. It comes on top of any year effect in the fits.
    treaty : Layer or sequence of Layer, optional
        Reinsurance of what each claim pays.
    levels : float or sequence of float, default (0.95, 0.99, 0.995)
        Of the VaR and TVaR.
    interval : float, default 0.9
        The probability between ``lower`` and ``upper``.
    draws : int, default 400
        About how many posterior draws to use.
    simulations : int, optional
        Of the claim rates, over all draws: 400,000, or fewer for many rows.
    years : int, default 1,000,000
        The simulated years behind a treaty's net figures.
    tolerance : float, default 0.001
        The grid is refined until halving it moves the figures by less than this fraction.
    seed : int, optional
        By default, the frequency fit's.

    Returns
    -------
    AggregateLoss
        With a treaty it is a `ReinsuredLoss`, which adds the ceded and the net.

    Warns
    -----
    ConvergenceWarning
        If either fit failed its diagnostics, or the figures cannot be computed accurately.
    DataWarning
        If the mean is infinite, depends on losses that truncation hides, or leaves out losses
        above the deductible that were not counted; if the claims' burning cost contradicts the
        layer; or if `new` holds deductibles or limits that are not applied.
    """
    _check_fits(frequency_fit, severity_fit)
    new, wanted, layers = columns.as_frame(new), read_levels(levels), read_treaty(treaty)
    require_probability("interval", interval)
    require_probability("tolerance", tolerance)
    require_whole("draws", draws)
    require_whole("years", years, LEAST_YEARS)
    require_room_for_years(years, len(layers or ()))
    retention = terms.amount("aggregate_deductible", aggregate_deductible)
    overall = retention, terms.cap("aggregate_limit", aggregate_limit)
    if layers and overall != (0, np.inf):
        raise ValueError(
            "A treaty shares single claims, so it cannot follow aggregate_deductible or "
            "aggregate_limit on their sum. State those on a Layer."
        )
    shocks = {"frequency_shock": frequency_shock, "severity_shock": severity_shock}
    count_sd, size_sd = (terms.log_sd(name, value) for name, value in shocks.items())
    if isinstance(above, str):
        severity_fit._counted_from((floors := terms.amounts(new, "above", above)).min())
    else:
        floors = np.full(len(new), above := severity_fit._counted_from(above))
    per_claim = {"deductible": deductible, "limit": limit, "sum_insured": sum_insured}
    policies = terms.read_policies(
        new, floors, deductible, limit, sum_insured, inflation, inflation_years
    )

    rng = frequency_fit._rng(seed)
    frequency = Frequency(frequency_fit, new, draws, simulations, rng)
    size = len(frequency) if len(frequency) > 1 else min(draws, severity_fit._draws)
    # The two posteriors are independent, even if one seed made both.
    picked = rng.permutation(severity_fit._spaced_draws(size))
    severity = Severity(severity_fit, new, picked, policies, size_sd)
    edges = [edge for layer in layers.values() for edge in layer._edges]
    weights, counts, claims, simulated = scenarios(frequency, severity, count_sd, edges, rng)
    is_exact, paid = severity.is_plain and not layers, float(policies.limit.max())
    # A table of payments has the rows' terms in it already.
    floor, kept = (floors[0], policies.deductible[0]) if is_exact else (0.0, 0.0)
    compound = Compound(weights, counts, claims, Terms(floor, kept, paid, *overall))

    stated = {"above": above} | per_claim
    stated |= dict(zip(Terms._fields[3:], overall, strict=True)) | {"inflation": inflation} | shocks
    request = Request(wanted, interval, tolerance, int(rng.integers(2**31)), _in_words(stated))
    applied = [each for each in (above, *per_claim.values()) if isinstance(each, str)]
    verdict = _verdict(frequency, severity, _check_layer(severity_fit, new, policies, applied))
    if layers:
        result: AggregateLoss = ReinsuredLoss(compound, simulated, request, verdict, layers, years)
    else:
        tabulate = partial(payments_of, severity, compound.expected_claims) if is_exact else None
        result = AggregateLoss(compound, simulated, request, verdict, tabulate)
    if np.isinf(result.mean()):
        warn(result.diagnostics.notes[0], DataWarning)
    return result


def _in_words(stated: dict[str, Any]) -> str:
    shown = [
        f"{name}={repr(value) if isinstance(value, str) else number(value)}"
        for name, value in stated.items()
        if value and value not in (np.inf, -np.inf)
    ]
    return f", with {', '.join(shown)}" if shown else ""


def _check_layer(
    fit: SeverityFit, new: pd.DataFrame, policies: Policies, applied: list[str]
) -> Diagnostics:
    """Have the fit check the widest layer that the rows pay, at the prices of its claims."""
    above, growth, deductible, limit = policies
    row = np.argmax(
        np.where(limit > 0, above - deductible / growth, -np.inf)
        if above.max() > 0
        else -deductible
    )
    low, high = deductible[row] / growth[row], ((deductible + limit) / growth).max()
    rows = new.drop(columns=applied, errors="ignore")
    return fit._check_layer(rows, float(low), float(high), float(above[row]))


def _verdict(frequency: Frequency, severity: Severity, of_layer: Diagnostics) -> TotalDiagnostics:
    fits = {"frequency": frequency.fit, "severity": severity.fit}
    failed = [role for role, fit in fits.items() if not fit.diagnostics.ok]
    if problems := [f"The {role} fit failed its diagnostics." for role in failed]:
        warn(" ".join(problems), ConvergenceWarning)
    misfits = [f"In the {k} fit: {m}" for k, fit in fits.items() for m in fit.diagnostics.misfits]
    notes = []
    if points := [role for role, fit in fits.items() if not fit.is_bayesian]:
        notes.append(
            f"The {' and '.join(points)} parameters are point estimates, so their uncertainty is "
            "missing from every figure, and the tail is too light. Fit by NUTS to include it."
        )
    if not frequency.has_rates and np.ptp(severity.costs()) > 0:
        notes.append(
            "The frequency fit gives counts and no rates, so claims fall on the rows in fixed "
            "proportions. If the rows' shares vary from year to year, the tail is too light."
        )
        warn(notes[-1], DataWarning)
    if approximate := [role for role, fit in fits.items() if fit.is_approximate]:
        notes.append(f"The draws of the {' and '.join(approximate)} parameters are approximate.")
    verdict = TotalDiagnostics.of(fit.method for fit in fits.values())
    verdict = verdict.adding(of_layer.problems, of_layer.notes, of_layer.misfits)
    return verdict.adding(problems, notes, misfits)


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
