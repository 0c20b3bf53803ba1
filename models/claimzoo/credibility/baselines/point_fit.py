"""Point fits, by backfitting or Monte Carlo EM, as posteriors with one draw."""

from dataclasses import asdict

import numpy as np
import xarray as xr

from claimzoo.credibility.baselines.backfitting import BackfitOptions, backfit
from claimzoo.credibility.baselines.mcem import MCEMOptions, mcem
from claimzoo.credibility.cells.statistics import has_zeros
from claimzoo.credibility.mixed_model import MixedModel
from claimzoo.errors import DataWarning, warn
from claimzoo.gaussian.laplace import marginal_log_likelihood
from claimzoo.inference.diagnostics import Diagnostics
from claimzoo.inference.record import Record
from claimzoo.numerics.arrays import Array
from claimzoo.responses import estimable


def estimate(
    problem: MixedModel, options: BackfitOptions | MCEMOptions, seed: int
) -> tuple[xr.Dataset, Record]:
    """Run the estimator that the options belong to. Without groups, both are the plain GLM."""
    portfolio, settings, notes = problem.portfolio, asdict(options), []
    extras: dict[str, tuple[tuple[str, ...], Array]] = {}
    method = "mcem" if isinstance(options, MCEMOptions) else "backfit"
    for at in np.flatnonzero(
        ~(portfolio.is_independent if method == "mcem" else portfolio.is_group)
    ):
        other = "mcem" if portfolio.is_independent.all() else "laplace"
        raise ValueError(refusal(method, problem.terms[at].name, other))
    if isinstance(options, MCEMOptions) and problem.terms:
        rng = np.random.default_rng(seed)
        coef, dispersion, sds, samples, trace, converged = mcem(
            portfolio, problem.laplace, problem.units, options, rng
        )
        settings["final_samples"] = samples[-1]
        failure = (
            f"Monte Carlo EM did not converge in {len(trace)} iterations: with {samples[-1]:,} "
            f"samples, its last step was {trace[-1]:.2g} standard errors. Raise max_iterations "
            "and max_samples, or use NUTS."
        )
    else:
        plain = options if isinstance(options, BackfitOptions) else BackfitOptions()
        coef, dispersion, structures, trace = backfit(
            portfolio, *problem.pooled, problem.units, problem.scale, plain
        )
        between = np.array([max(each.between, 0.0) for each in structures])
        sds = np.sqrt(np.log1p(between) if portfolio.is_multiplicative else between)
        converged = trace[-1] < plain.tolerance
        failure = (
            f"Backfitting did not converge in {len(trace):,} iterations; the last one moved a "
            f"coefficient by {trace[-1]:.2g}. Raise max_iterations."
        )
        for group, found in zip(problem.terms, structures, strict=True):
            extras[f"{group.name}_between"] = (), np.array(max(found.between, 0.0))
            extras[f"{group.name}_within"] = (), np.array(found.within)
            extras[f"{group.name}_credibility"] = (problem.dim(group.name),), found.credibility
            if found.between <= 0:
                notes.append(
                    f"The variance between levels of {group.name!r} came out negative "
                    f"({found.between:.3g}) and is set to zero: no level gets any credibility."
                )
    notes += _claim_free_notes(problem, coef)
    values = problem.values(coef, dispersion, sds)
    posterior = problem.posterior({name: value[None, None] for name, value in values.items()})
    for name, (dims, value) in extras.items():
        posterior[name] = ("chain", "draw", *dims), value[None, None]
    marginal = coef.copy()
    if extras and portfolio.is_multiplicative and problem.design.intercept:
        marginal[0] -= 0.5 * sds @ sds  # from relativities that average one
    # That of capped amounts could not be set beside another fit's.
    is_whole = problem.excess is None
    record = Record(
        method,
        seed,
        settings,
        Diagnostics(() if converged else (failure,), tuple(notes)),
        converged,
        loglik=marginal_log_likelihood(portfolio, marginal, dispersion, sds) if is_whole else None,
        parameters=portfolio.width + len(sds) + (problem.response.dispersion_name is not None),
        trace=trace,
    )
    return posterior.drop_vars("coef_variance", errors="ignore"), record


def refusal(method: str, term: str, other: str) -> str:
    """Return what to say of a term that a point estimator cannot fit."""
    return f"method={method!r} cannot fit the term {term!r}. Use NUTS or method={other!r}."


def _claim_free_notes(problem: MixedModel, coef: Array) -> list[str]:
    """Name the risks that are priced at nearly nothing because they have had no claim."""
    cells = problem.portfolio
    # A table with no claim at all fails its diagnostics, which says more.
    if not has_zeros(problem.response) or not cells.ratio.any() or not problem.design.slopes:
        return []
    # The estimate may also be finite and absurd, as at the sparse end of a spline.
    fall = cells.design @ (problem.pooled[0] - coef)[: cells.width]
    is_claim_free = np.bincount(cells.pattern, cells.ratio) == 0
    chosen = problem.separated | (is_claim_free & (fall > np.log(estimable.FAR_BELOW)))
    if not chosen.any():
        return []
    message = estimable.zero_rate_message(problem.reader.patterns, chosen)
    warn(message, DataWarning)
    return [message]
