"""Find the posterior's modes, so that chains start in those that matter and none is missed.

The highest peak can hold next to no probability, and a chain that starts there stays. So EM's
optima are weighed by Laplace's approximation, which takes a peak's probability to be its height
times its width (Tierney and Kadane, 1986).
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, stats

from claimzoo.inference.compiled import CompiledPosterior
from claimzoo.inference.em import Run
from claimzoo.inference.problem import Values
from claimzoo.mixture.baselines.em import MixtureSteps
from claimzoo.mixture.distribution.layout import Layout
from claimzoo.numerics.arrays import Array, floats
from claimzoo.priors import Parameter
from claimzoo.priors.kernel import constrain
from claimzoo.priors.parameters import flatten, split, tabulate, unconstrain

# A mode matters if it has this much probability beside the greatest.
_RIVAL = 0.05
_CANDIDATES = 6
_HOPELESS = 15.0  # log likelihood behind the best


class Mode(NamedTuple):
    """A peak of the posterior. Without a `root`, it is only an optimum of the likelihood."""

    values: Values
    log_mass: float = 0.0
    free: Any = None  # in the sampler's coordinates
    root: Any = None  # of the precision matrix there


def find_modes(
    steps: MixtureSteps,
    parameters: list[Parameter],
    compiled: CompiledPosterior | None,
    rng: np.random.Generator,
) -> list[Mode]:
    """Return the modes that hold the posterior's probability, the greatest first."""
    optima = [_as_start(steps, parameters, theta) for theta in _optima(steps, rng)]
    modes: list[Mode] = []
    for start in optima:
        mode = None if compiled is None else _peak(steps.layout, parameters, compiled, start)
        if mode is not None and not any(_is_near(each, mode.free) for each in modes):
            modes.append(mode)
    modes.sort(key=lambda mode: -mode.log_mass)
    rivals = [mode for mode in modes if mode.log_mass > modes[0].log_mass + np.log(_RIVAL)]
    return rivals or [Mode(optima[0])]


def missed_modes(
    layout: Layout, parameters: list[Parameter], modes: list[Mode], values: Array
) -> list[str]:
    """Return a message if there are modes that none of these draws came near."""
    if len(modes) < 2:
        return []
    priors = tabulate(parameters)
    some = _as_sampled(layout, parameters, values[:: max(1, len(values) // 1000)])
    free = np.array([unconstrain(priors, row) for row in some])
    mass = np.exp([mode.log_mass - modes[0].log_mass for mode in modes])
    if not (missed := mass[[not _is_near(mode, free) for mode in modes]].sum() / mass.sum()):
        return []
    return [
        f"The posterior has several modes, and the chains missed about {missed:.0%} of its "
        "probability. Use another number of components, or priors that say which explanation you "
        "believe."
    ]


def _is_near(mode: Mode, free: Array) -> bool:
    distance = (((free - mode.free) @ mode.root) ** 2).sum(axis=-1)
    return bool(np.min(distance) < stats.chi2.isf(1e-4, len(mode.free)))


def _as_sampled(layout: Layout, parameters: list[Parameter], values: Array) -> Array:
    """Return the free values, numbered as the locations' priors are, which may not be rising."""
    location = parameters[1 - layout.first_free]
    ranks = np.argsort(np.argsort(location.quantile(0.5), kind="stable"))
    return layout.in_order(values, ranks)[..., layout.first_free :]


def _optima(steps: MixtureSteps, rng: np.random.Generator) -> list[Array]:
    runs = [Run(steps, start) for start in steps.starts(None, rng)]
    for run in runs:
        run.advance(50, 1e-7)
    runs.sort(key=lambda run: (run.collapsed, -run.objective))
    distinct = runs[:1]
    for run in runs:
        is_hopeful = not run.collapsed and run.objective > runs[0].objective - _HOPELESS
        if is_hopeful and not any(_same_point(steps.layout, run, other) for other in distinct):
            distinct.append(run)
    return [run.point.theta for run in distinct[:_CANDIDATES]]


def _same_point(layout: Layout, one: Run, other: Run) -> bool:
    first, second = (np.sort(run.point.theta[layout.locations]) for run in (one, other))
    is_as_high = abs(one.objective - other.objective) < 0.1
    return is_as_high and bool(np.abs(first - second).max() < 0.1 * layout.robust_sd)


def _as_start(steps: MixtureSteps, parameters: list[Parameter], theta: Array) -> Values:
    """Return an optimum with no weight near zero, its locations in order, and within the priors."""
    layout, theta = steps.layout, theta.copy()
    theta[: layout.parts] = np.log1p(steps.rows * np.exp(theta[: layout.parts]))
    theta[layout.locations] += 1e-6 * np.arange(layout.components)
    start = split(parameters, _as_sampled(layout, parameters, layout.to_values(theta)))
    for each in parameters:
        is_own = not each.is_default and "weight" not in each.name
        if is_own or each.prior.family in ("Uniform", "Beta"):
            start[each.name] = np.clip(start[each.name], each.quantile(1e-3), each.quantile(0.999))
    return start


def _peak(
    layout: Layout, parameters: list[Parameter], compiled: CompiledPosterior, start: Values
) -> Mode | None:
    def descent(free: Array) -> tuple[float, Array]:
        value, gradient = compiled(free)
        is_finite = np.isfinite(value) and np.isfinite(gradient).all()
        return (-value, -gradient) if is_finite else (1e100, np.zeros(len(free)))

    limits = {"ftol": 1e-13, "maxiter": 500, "maxcor": 30}
    # Components may change places on the way up; the second ascent starts with them in order.
    for _ in range(2):
        with np.errstate(divide="ignore"):
            free = unconstrain(compiled.priors, flatten(parameters, start))
        if not np.isfinite(free).all():
            return None
        peak = optimize.minimize(descent, free, jac=True, method="L-BFGS-B", options=limits)
        values = np.r_[[1.0] * layout.first_free, constrain(compiled.priors, floats(peak.x))]
        start = split(parameters, _as_sampled(layout, parameters, values))
    widths = layout.to_theta(values)[layout.widths]
    if layout.family != "pareto" and not widths.min() > np.log(1e-3 * layout.robust_sd):
        return None  # it fell onto tied claims, where there is no peak
    step = layout.curvature_step or 1e-5
    changes = [descent(peak.x + e)[1] - descent(peak.x - e)[1] for e in step * np.eye(len(free))]
    try:
        root = np.linalg.cholesky((np.array(changes) + np.transpose(changes)) / (4 * step))
    except np.linalg.LinAlgError:
        return None
    return Mode(start, -peak.fun - np.log(np.diag(root)).sum(), peak.x, root)
