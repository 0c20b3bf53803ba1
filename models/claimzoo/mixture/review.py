"""Judge a mixture by the figures that are read from it, and notice what it cannot tell."""

from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from claimzoo.inference.diagnostics import MAX_RHAT, MIN_ESS, convergence_table
from claimzoo.mixture.claims import show
from claimzoo.mixture.ground_up import ground_up, ground_up_doubt, is_unidentified
from claimzoo.mixture.kernel import scores
from claimzoo.mixture.modes import missed_share
from claimzoo.numerics.arrays import Array, floats

if TYPE_CHECKING:
    from claimzoo.mixture.problem import MixtureProblem

_SHARES = (0.01, 0.1, 0.25, 0.5, 0.75, 0.9, 0.99, 1.0)
_HEAVY = 0.85  # a tail shape
_EMPTY = 0.5  # expected claims


def figures_that_are_read(problem: "MixtureProblem", posterior: xr.Dataset) -> xr.Dataset:
    """Return the distribution above any truncation point, which no relabelling changes.

    Overlapping components trade places and weight while the distribution stays as it is.
    """
    layout, values = problem.layout, problem.draws(posterior)
    severity = layout.severity(values)
    free = problem.amounts[~np.isin(problem.amounts, layout.masses)]
    points = np.unique(np.quantile(free, _SHARES))
    top = problem.claims.amount.max()
    figures = {
        "survival": severity.sf(points) / severity.reach(layout.lowest),
        "limited_mean": severity.limited_mean(np.array([top + abs(top)]), layout.lowest),
        "log_likelihood": scores(floats(layout.to_theta(values)), problem.evidence)[0],
    }
    batch = posterior.sizes["chain"], posterior.sizes["draw"]
    judged = xr.Dataset(
        {name: (("chain", "draw"), figures[name].reshape(batch)) for name in list(figures)[1:]}
    )
    judged["survival"] = ("chain", "draw", "x"), figures["survival"].reshape(*batch, -1)
    if problem.is_truncated and not is_unidentified(problem, values):
        share = ground_up(problem, values).reach(layout.lowest)
        judged["share_reported"] = ("chain", "draw"), share.reshape(batch)
    tail = [name for name in ("tail_scale", "tail_shape") if name in posterior]
    return judged.assign_coords(x=[f"{x:.6g}" for x in points]).merge(posterior[tail])


def review(problem: "MixtureProblem", posterior: xr.Dataset) -> tuple[list[str], list[str]]:
    """Return problems and notes."""
    layout, values = problem.layout, problem.draws(posterior)
    problems, notes = [], []
    if isinstance(problem.model.point_masses, str):
        found = ", ".join(map(show, layout.masses)) or "none"
        notes.append(f"Point masses found: {found}.")
    if (doubt := ground_up_doubt(problem, values)) is not None:
        notes.append(doubt)
    is_capped = layout.has_tail and len(values) > 1 and "tail_shape" not in problem.model.priors
    if is_capped and (values[:, -1] > _HEAVY).mean() > 0.2:
        notes.append(
            "tail_shape presses on 1, where the mean becomes infinite and its default prior ends. "
            "The tail may be heavier than this fit: try a HalfNormal prior."
        )
    notes += _beyond_the_claims(problem, values)
    claims = np.median(values[:, : layout.components], axis=0) * len(problem.claims.amount)
    if (spare := int((claims < _EMPTY).sum())) and layout.components > spare:
        named = ", ".join(map(str, np.flatnonzero(claims < _EMPTY)))
        notes.append(f"Empty components: {named}. Try components={layout.components - spare}.")
    if len(values) > 1 and layout.components > 1:
        problems += _collapse(problem, values)
        if missed := missed_share(problem, problem.modes, values):
            problems.append(
                f"The posterior has several modes, and the chains missed about {missed:.0%} of "
                "its probability. Use another number of components, or priors that say which "
                "explanation you believe."
            )
        notes += _overlap(problem, posterior)
    return problems, notes


def _beyond_the_claims(problem: "MixtureProblem", values: Array) -> list[str]:
    top, lowest = problem.claims.amount.max(), problem.layout.lowest
    severity = problem.layout.severity(values)
    seen, whole = severity.limited_mean(np.array([max(top, 0), np.inf]), lowest).mean(axis=0)
    if not whole > 2 * seen > 0:
        return []
    return [
        f"Most of the fitted mean comes from beyond the largest claim, {top:.6g}, where the "
        "data say nothing. Trust the mean and TVaR less than figures with a limit."
    ]


def _collapse(problem: "MixtureProblem", values: Array) -> list[str]:
    layout = problem.layout
    widths = np.exp(layout.to_theta(values)[:, layout.widths])
    draw, k = np.unravel_index(widths.argmin(), widths.shape)
    if widths[draw, k] > 1e-4 * problem.spread:
        return []
    at = np.abs(problem.amounts - values[draw, layout.locations][k]).argmin()
    if problem.counts[at] == 1:
        return []
    return [
        f"A component collapsed onto the {problem.counts[at]:,} claims of "
        f"{show(problem.amounts[at])}. Put that amount in point_masses=, or use fewer components."
    ]


def _overlap(problem: "MixtureProblem", posterior: xr.Dataset) -> list[str]:
    table = convergence_table(posterior[[each.name for each in problem.parameters]])
    if table["r_hat"].max() <= MAX_RHAT and table["ess_bulk"].min() >= MIN_ESS:
        return []
    return [
        f"The single components are less settled than their sum (R-hat up to "
        f"{table['r_hat'].max():.3f}, bulk ESS down to {table['ess_bulk'].min():,.0f}), so do not "
        "read much into them. The verdict is on the distribution, from which every figure comes."
    ]
