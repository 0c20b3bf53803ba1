"""Model checks: what the chains are judged on, and what a fit cannot tell.

Overlapping components trade places and weight while the distribution stays as it is. So the chains
are judged on that distribution, which no relabelling changes and from which every figure comes.
"""

import numpy as np
import pandas as pd
import xarray as xr

from claimzoo.display import number
from claimzoo.errors import DataWarning, warn
from claimzoo.inference.diagnostics import MAX_RHAT, MIN_ESS, convergence_table
from claimzoo.mixture.baselines.regression import steps_for
from claimzoo.mixture.distribution.claims import show
from claimzoo.mixture.distribution.layout import Layout
from claimzoo.mixture.distribution.severity import Severity
from claimzoo.mixture.rows import ClaimSample
from claimzoo.numerics.arrays import Array

_SHARES = (0.01, 0.1, 0.25, 0.5, 0.75, 0.9, 0.99, 1.0)
# Parameters that keep their meaning when components trade places.
_UNMOVED, _RANDOM = ("tail_scale", "tail_shape", "coef"), ("_sd", "_effect")
_HEAVY = 0.85  # a tail shape
_EMPTY = 0.5  # expected claims
# The standard error of the log of the share reported, beyond which it is little more than a guess.
_VAGUE = 0.15
# Uncounted losses that would add less than this share to the cost get a note and no warning.
_MATERIAL = 0.01
_NARROW, _THIN, _MOST_BY_CHANCE = 0.15, 0.05, 100


def judged_quantities(sample: ClaimSample, values: Array, posterior: xr.Dataset) -> xr.Dataset:
    """Return summaries of the distribution above any truncation point."""
    layout, severity = sample.layout, sample.layout.severity(values)
    free = sample.amounts[~np.isin(sample.amounts, layout.masses)]
    points = np.unique(np.quantile(free, _SHARES))
    top = sample.claims.amount.max()
    scalars = {
        "limited_mean": severity.limited_mean(np.array([top + abs(top)]), layout.lowest),
        "log_likelihood": sample.scores(layout.to_theta(values))[0],
    }
    dims, batch = ("chain", "draw"), (posterior.sizes["chain"], posterior.sizes["draw"])
    judged = xr.Dataset({name: (dims, each.reshape(batch)) for name, each in scalars.items()})
    survival = severity.sf(points) / severity.survival_to(layout.lowest)
    judged["survival"] = (*dims, "x"), survival.reshape(*batch, -1)
    if layout.is_truncated and not layout.pareto_start and not _is_unidentified(sample, values):
        judged["share_reported"] = dims, _share_reported(layout, values).reshape(batch)
    own = [name for name in map(str, posterior) if name in _UNMOVED or name.endswith(_RANDOM)]
    if severity.effects is not None and severity.effects.weight_coef.size:
        patterns = len(severity.effects.patterns.offset)
        some = np.unique(np.linspace(0, patterns - 1, len(_SHARES)).astype(int))
        by_row = severity.at(some).sf(np.median(free)).reshape(*batch, -1)
        judged["survival_by_row"] = (*dims, "pattern"), by_row
    return judged.assign_coords(x=[f"{x:.6g}" for x in points]).merge(posterior[own])


def fit_notes(sample: ClaimSample, values: Array) -> list[str]:
    """Return what the user should know of any fit."""
    layout, notes = sample.layout, []
    if isinstance(sample.model.point_masses, str):
        found = ", ".join(map(show, layout.masses)) or "none"
        notes.append(f"Point masses found: {found}.")
    if (doubt := ground_up_doubt(sample, values)) is not None:
        notes.append(doubt)
    is_capped = sample.model.tail_above and "tail_shape" not in sample.model.priors
    if is_capped and len(values) > 1 and (values[:, layout.tail_shape_at] > _HEAVY).mean() > 0.2:
        notes.append(
            "tail_shape presses on 1, where the mean becomes infinite and its default prior ends. "
            "The tail may be heavier than this fit: try a HalfNormal prior."
        )
    top = sample.claims.amount.max()
    means = layout.severity(values).limited_mean(np.array([max(top, 0), np.inf]), layout.lowest)
    seen, whole = means.mean(axis=0)
    if whole > 2 * seen > 0:
        notes.append(
            f"Most of the fitted mean comes from beyond the largest claim, {top:.6g}, where the "
            "data say nothing. Trust the mean and TVaR less than figures with a limit."
        )
    claims = np.median(values[:, : layout.components], axis=0) * len(sample.claims.amount)
    if (spare := int((claims < _EMPTY).sum())) and layout.components > spare:
        named = ", ".join(map(str, np.flatnonzero(claims < _EMPTY)))
        notes.append(f"Empty components: {named}. Try components={layout.components - spare}.")
    return notes


def uncounted(severity: Severity, low: float, high: float, above: float) -> str:
    """Say that losses between the deductible and the counted ones would pay, and are left out."""
    message = (
        f"The counts are of losses of {number(above)} and more, so the total leaves out "
        f"those between {number(low)} and that amount."
    )
    if low == 0 and high == np.inf:
        return message
    counted = severity.layer(low, high, above) * severity.survival_to(above)
    with np.errstate(all="ignore"):
        missing = np.median(1 - counted / severity.layer(low, high))
    if missing > _MATERIAL:
        message += (
            f" They are above the deductible, and by the severity fit hold {missing:.0%} of the "
            f"layer's cost. Raise the deductible, or count all losses from above={low:.15g}."
        )
        warn(message, DataWarning)
    return message


def terms_not_applied(sample: ClaimSample, new: pd.DataFrame, high: float) -> list[str]:
    """Say that neither the rows' own terms nor the claims' highest limit bound the layer."""
    stated, notes = (sample.model.truncated_below, sample.model.censored_above), []
    if names := [each for each in stated if isinstance(each, str) and each in new]:
        notes.append(
            f"The rows' own {' and '.join(map(repr, names))} are not applied. To apply a column, "
            "give its name as above=, deductible=, limit= or sum_insured=."
        )
        warn(notes[-1], DataWarning)
    if high > (highest := sample.claims.limit.max()):
        notes.append(
            f"The claims were censored at {number(highest)} or less. That limit is not applied "
            "here, so what is paid beyond it is extrapolation. To apply it, give limit=."
        )
    return notes


def ground_up_doubt(sample: ClaimSample, values: Array) -> str | None:
    """Return a message if truncation hides too much for ground-up figures to be known."""
    if not sample.layout.is_truncated:
        return None
    share, lowest = _share_reported(sample.layout, values), show(sample.layout.lowest)
    if sample.layout.pareto_start:
        return (
            f"A plain Pareto says nothing of the losses below {lowest}, so every figure is of "
            f"the losses from there up. Say so with above={lowest}."
        )
    advice = f"Figures with above={lowest} or more are not affected; the others are extrapolation."
    if _is_unidentified(sample, values):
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


def _is_unidentified(sample: ClaimSample, values: Array) -> bool:
    """Return whether the claims leave the share of losses that is reported unsettled."""
    layout, logs = sample.layout, np.log(_share_reported(sample.layout, values))
    if len(values) > 1:
        return bool(np.ptp(np.quantile(logs, [0.05, 0.95])) / 3.29 > _VAGUE)
    theta = layout.to_theta(values[0])
    unit, _, information = steps_for(sample).curvature(theta)
    nudged = layout.to_values(theta + 1e-4 * np.diag(unit))
    slope = (np.log(_share_reported(layout, nudged)) - logs) / 1e-4
    roots, axes = np.linalg.eigh(information)
    return not np.sqrt(((slope @ axes) ** 2 / np.maximum(np.abs(roots), 1e-6)).sum()) <= _VAGUE


def _share_reported(layout: Layout, values: Array) -> Array:
    return layout.ground_up(values).survival_to(layout.lowest)[:, 0]


def collapse_problems(sample: ClaimSample, values: Array) -> list[str]:
    """Return a message if, in some draw, a component has shrunk onto tied claims."""
    layout = sample.layout
    widths = np.exp(layout.to_theta(values)[:, layout.widths])
    draw, k = np.unravel_index(widths.argmin(), widths.shape)
    if widths[draw, k] > 1e-4 * layout.robust_sd:
        return []
    at = np.abs(sample.amounts - values[draw, layout.locations][k]).argmin()
    if sample.counts[at] == 1:
        return []
    return [
        f"A component collapsed onto the {sample.counts[at]:,} claims of "
        f"{show(sample.amounts[at])}. Put that amount in point_masses=, or use fewer components."
    ]


def spike_problems(sample: ClaimSample, values: Array) -> list[str]:
    """Return a message if a point fit's coefficients rest on a thin, narrow component.

    Some slope always lines a few claims up by chance. A spike on them then pins that slope, and
    its standard error, although the other claims say something else.
    """
    layout = sample.layout
    if not sample.model.response.rhs.covariates or layout.components == 1:
        return []
    widths, weights = layout.to_theta(values)[0, layout.widths], values[0, : layout.components]
    is_thin = weights < min(_THIN, _MOST_BY_CHANCE / len(sample.claims.amount))
    is_spike = is_thin & (widths < widths[weights.argmax()] + np.log(_NARROW))
    return [
        f"Component {k} is a spike on {weights[k]:.1%} of the claims, which the formula has lined "
        "up. The coefficients rest on those few, and their intervals are too narrow. Use fewer "
        "components, or NUTS."
        for k in np.flatnonzero(is_spike)[:1]
    ]


def overlap_notes(sampled: xr.Dataset) -> list[str]:
    """Return a note if the parameters themselves would fail the diagnostics."""
    table = convergence_table(sampled)
    if table["r_hat"].max() <= MAX_RHAT and table["ess_bulk"].min() >= MIN_ESS:
        return []
    return [
        f"The single components are less settled than their sum (R-hat up to "
        f"{table['r_hat'].max():.3f}, bulk ESS down to {table['ess_bulk'].min():,.0f}), so do not "
        "read much into them. The verdict is on the distribution, from which every figure comes."
    ]
