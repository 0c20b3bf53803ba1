"""Find the posterior's modes, so that chains start in those that matter and none is missed.

The highest peak can hold next to no probability, and a chain that starts there stays. So EM's
optima are weighed by Laplace's approximation.
"""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy import optimize, stats

from claimzoo.inference.compiled import CompiledPosterior
from claimzoo.inference.em import Run
from claimzoo.inference.problem import Values
from claimzoo.mixture.point_fit import default_restarts
from claimzoo.numerics.arrays import Array, floats
from claimzoo.priors.kernel import constrain
from claimzoo.priors.parameters import flatten, split, unconstrain

if TYPE_CHECKING:
    from claimzoo.mixture.problem import MixtureProblem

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


def find_modes(problem: "MixtureProblem", rng: np.random.Generator) -> list[Mode]:
    """Return the modes that hold the posterior's probability, the greatest first."""
    optima = _optima(problem, rng)
    modes: list[Mode] = []
    if all(each.prior.is_compiled for each in problem.parameters):
        compiled = problem.compile()
        for mode in (_climb(problem, compiled, start) for start in optima):
            if mode is not None and not any(_is_near(each, mode.free) for each in modes):
                modes.append(mode)
    modes.sort(key=lambda mode: -mode.log_mass)
    rivals = [mode for mode in modes if mode.log_mass > modes[0].log_mass + np.log(_RIVAL)]
    return rivals or [Mode(optima[0])]


def missed_share(problem: "MixtureProblem", modes: list[Mode], values: Array) -> float:
    """Return about how much probability lies in modes that none of these draws came near."""
    if len(modes) < 2:
        return 0.0
    priors = problem.compile().priors
    some = problem.as_sampled(values[:: max(1, len(values) // 1000)])
    some = some[:, int(problem.layout.parts == 1) :]
    free = np.array([unconstrain(priors, row) for row in some])
    mass = np.exp([mode.log_mass - modes[0].log_mass for mode in modes])
    return float(mass[[not _is_near(mode, free) for mode in modes]].sum() / mass.sum())


def _is_near(mode: Mode, free: Array) -> bool:
    distance = (((free - mode.free) @ mode.root) ** 2).sum(axis=-1)
    return bool(np.min(distance) < stats.chi2.isf(1e-4, len(mode.free)))


def _optima(problem: "MixtureProblem", rng: np.random.Generator) -> list[Values]:
    layout, steps = problem.layout, problem.steps()
    runs = [Run(steps, start) for start in steps.starts(default_restarts(layout.components), rng)]
    for run in runs:
        run.advance(50, 1e-7)
    runs.sort(key=lambda run: (run.collapsed, -run.objective))
    distinct = runs[:1]
    for run in runs:
        is_hopeful = not run.collapsed and run.objective > runs[0].objective - _HOPELESS
        if is_hopeful and not any(_same_point(problem, run, other) for other in distinct):
            distinct.append(run)
    return [_inside(problem, run.point.theta, steps.rows) for run in distinct[:_CANDIDATES]]


def _same_point(problem: "MixtureProblem", one: Run, other: Run) -> bool:
    first, second = (np.sort(run.point.theta[problem.layout.locations]) for run in (one, other))
    is_level = abs(one.objective - other.objective) < 0.1
    return is_level and bool(np.abs(first - second).max() < 0.1 * problem.spread)


def _inside(problem: "MixtureProblem", theta: Array, rows: int) -> Values:
    """Return an optimum as a start: no weight near zero, levels in order, and within the priors."""
    layout = problem.layout
    theta = theta.copy()
    theta[: layout.parts] = np.log1p(rows * np.exp(theta[: layout.parts]))
    theta[layout.locations] += 1e-6 * np.arange(layout.components)
    start = problem.named(problem.as_sampled(layout.to_values(theta)))
    for each in problem.parameters:
        if each.prior.family in ("Uniform", "Beta") or not (
            each.is_default or "weight" in each.name
        ):
            start[each.name] = np.clip(start[each.name], each.quantile(1e-3), each.quantile(0.999))
    return start


def _climb(problem: "MixtureProblem", compiled: CompiledPosterior, start: Values) -> Mode | None:
    def descent(free: Array) -> tuple[float, Array]:
        value, gradient = compiled(free)
        is_finite = np.isfinite(value) and np.isfinite(gradient).all()
        return (-value, -gradient) if is_finite else (1e100, np.zeros(len(free)))

    def in_order(free: Array) -> Array:
        named = split(problem.parameters, constrain(compiled.priors, floats(free))[None, None])
        return problem.as_sampled(problem.flat(named))[0, 0]

    limits = {"ftol": 1e-13, "maxiter": 500, "maxcor": 30}
    # Components may change places on the way up; the second climb starts with them in order.
    for _ in range(2):
        with np.errstate(divide="ignore"):
            free = unconstrain(compiled.priors, flatten(problem.parameters, start))
        if not np.isfinite(free).all():
            return None
        peak = optimize.minimize(descent, free, jac=True, method="L-BFGS-B", options=limits)
        values = in_order(peak.x)
        start = problem.named(values)
    widths = problem.layout.to_theta(values)[problem.layout.widths]
    if not widths.min() > np.log(1e-3 * problem.spread):
        return None  # it fell onto tied claims, where there is no peak
    slopes = [descent(peak.x + e)[1] - descent(peak.x - e)[1] for e in 1e-5 * np.eye(len(free))]
    try:
        root = np.linalg.cholesky((np.array(slopes) + np.transpose(slopes)) / 4e-5)
    except np.linalg.LinAlgError:
        return None
    return Mode(start, -peak.fun - np.log(np.diag(root)).sum(), peak.x, root)
