"""``method="laplace"``: approximate posterior draws, and the verdict on their accuracy."""

from dataclasses import asdict

import numpy as np
import xarray as xr

from claimzoo.credibility.cells.collapsing import is_cells
from claimzoo.credibility.mixed_model import MixedModel
from claimzoo.gaussian.accuracy import Error, largest_error
from claimzoo.inference.diagnostics import MOST_ERROR, Diagnostics
from claimzoo.inference.record import LaplaceOptions, Record
from claimzoo.priors.parameters import element_labels
from claimzoo.tables.limits import require_room_for_draws

_MOST_LOST_WEIGHT = 0.35


def estimate(problem: MixedModel, options: LaplaceOptions, seed: int) -> tuple[xr.Dataset, Record]:
    """Return one chain of independent draws."""
    _require_normal_priors(problem)
    require_room_for_draws(options.draws, sum(p.size for p in problem.parameters), "parameters", 3)
    found, rng, problems = problem.approximation, np.random.default_rng(seed), []
    coef, dispersion, sds, lost_weight = found.draws(options.draws, rng)
    error = largest_error(found, coef, not problem.is_linear)
    if not found.converged:
        problems.append(f"The approximation did not settle in {len(found.moves)} steps. Use NUTS.")
    if not error.size <= MOST_ERROR:
        problems.append(
            f"The approximation misplaces {_figure(problem, error)} by about {error.size:.2f} "
            f"posterior standard deviations, and the limit is {MOST_ERROR}. So few claims bear on "
            f"{'each level' if error.kind == 'scale' else 'it'} that the posterior is skewed. "
            "Use NUTS."
        )
    if lost_weight > _MOST_LOST_WEIGHT:
        problems.append(
            "The scales depend on one another more than the approximation allows, as when two "
            "terms could explain the same pattern. Remove one of them, or use NUTS."
        )
    posterior = problem.posterior(problem.values(coef[None], dispersion[None], sds[None]))
    verdict = Diagnostics(tuple(problems), approximation_error=error.size)
    record = Record("laplace", seed, asdict(options), verdict, found.converged, trace=found.moves)
    return problem.finish(posterior, rng), record


def _require_normal_priors(problem: MixedModel) -> None:
    for each in problem.parameters[: len(problem.fixed_names)]:
        wanted = "Normal" if each.name == "coef" or problem.is_linear else "LogNormal"
        if each.scaled_by is not None or each.prior.family != wanted:
            raise ValueError(
                f"method='laplace' needs a {wanted} prior of a known width on {each.name!r}. "
                "State one, with the default preset, or use NUTS."
            )


def _figure(problem: MixedModel, error: Error) -> str:
    """Return what the user knows a figure by."""
    if error.kind == "total":
        return "the total of the least certain risks"
    if error.kind == "scale":
        return f"{problem.terms[error.at].name}_sd"
    if error.kind == "coefficient":
        named = {each.name: each.coords for each in problem.parameters}
        names = [*problem.fixed_names, *(f"{term.name}_effect" for term in problem.terms)]
        return [label for name in names for label in element_labels(name, named[name])][error.at]
    row = np.flatnonzero(problem.is_observed)[np.argmax(problem.portfolio.cell == error.at)]
    risk = [f"{name}={problem.table[name].iloc[row]}" for name in problem.settings.labels]
    where = "" if is_cells(problem.table) else f" of row {problem.table.index[row]}"
    return f"the expected value{where}" + f" ({', '.join(risk)})" * bool(risk)
