"""Bind the kernel to a problem, and aim its Gaussian guide at the bulk of the posterior."""

from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import special

from claimzoo.gaussian.coordinates import cholesky
from claimzoo.inference.compiled import CompiledPosterior
from claimzoo.numerics.arrays import Array, floats, positions
from claimzoo.priors.kernel import PriorTable
from claimzoo.priors.parameters import flatten, split, tabulate
from claimzoo.responses import Gamma, NegativeBinomial, Poisson
from claimzoo.responses.kernel import GAMMA, NEGATIVE_BINOMIAL, NORMAL, POISSON
from claimzoo.trend import kernel
from claimzoo.trend.equations import Writer

if TYPE_CHECKING:
    from claimzoo.trend.problem import TrendProblem

_ROUNDS = 30
_FAMILIES = {Poisson: POISSON, NegativeBinomial: NEGATIVE_BINOMIAL, Gamma: GAMMA}


class GuidedPosterior(CompiledPosterior):
    """A posterior that is sampled in the guide's coordinates, and stored in the declared ones."""

    def __init__(self, target: kernel.Target) -> None:
        super().__init__(kernel.log_posterior, target, recorder=kernel.record_position)


def make_target(problem: "TrendProblem") -> tuple[kernel.Target, dict[str, Array]]:
    """Return the kernel's data, and values of the scales and factors that suit the rows."""
    model, declared, writer = problem.model, problem.parameters, Writer(problem)
    index = split(declared, np.arange(sum(each.size for each in declared)))
    exact, rough = writer.parts(as_guide=False), writer.parts(as_guide=True)
    order = cholesky.elimination_order(rough.pattern(writer.shape)).astype(np.int64)
    exact, rough = (each._replace(state=order[each.state]) for each in (exact, rough))
    priors, (count, states) = tabulate(declared), writer.shape
    guide = kernel.Guide(
        rough.packed(writer.shape),
        *cholesky.analyse(rough.pattern(writer.shape)),
        floats(np.r_[np.zeros(count - states), priors.origin[-states:]]),
        np.ones(count),
        np.zeros(count),
    )
    dynamics = (model.momentum, model.reversion)
    learned = ("momentum", "reversion", "loading_contrast")
    momentum_at, reversion_at, loadings_at = (int(np.min(index.get(n, -1))) for n in learned)
    target = kernel.Target(
        priors,
        # No parameter is a simplex, so each field holds one entry per value, or their bounds.
        PriorTable._make(field[:-states] for field in priors),
        exact.packed(writer.shape),
        _precisions(problem, writer, index, priors.unit[-states:]),
        guide,
        _observed(problem),
        floats([0.0 if each == "auto" else each for each in dynamics]),
        momentum_at,
        reversion_at,
        loadings_at,
        floats(problem.contrasts),
    )
    return target, _aim(problem, writer, target)


def _observed(problem: "TrendProblem") -> kernel.Observed:
    noise, rows = problem.noise, problem.cells
    family = NORMAL if noise.is_gaussian else _FAMILIES.get(type(noise.response), kernel.TWEEDIE)
    value, constant = rows.value, 0.0
    if noise.response.is_discrete:
        single = problem.reader.rows
        constant = single.value @ single.offset - value @ rows.offset
        constant -= special.gammaln(single.value + 1).sum()
    elif noise.is_logged and family != kernel.TWEEDIE:
        value = np.log(value)
        constant = -value.sum()
    constants = floats([constant, noise.power])
    return kernel.Observed(family, floats(value), floats(rows.offset), constants)


def _precisions(
    problem: "TrendProblem", writer: Writer, index: dict[str, Array], units: Array
) -> kernel.Precisions:
    rows, response = problem.cells, problem.model.response
    source, power = np.zeros((2, writer.shape[0], kernel.SOURCES))

    def link(equations: Array, slot: int, name: str, exponent: float, at: Any = ...) -> None:
        if name in index:
            source[equations, slot], power[equations, slot] = index[name][at], exponent

    every = np.arange(writer.count)
    link(every, 0, str(response.spread_name), -response.spread_power)
    link(every, 1, "row_factor", 1.0)
    if not response.is_discrete:
        link(every, 2, "volatility", -2.0, rows.series)
    for each in problem.components:
        equations = writer.count + writer.states[each.name]
        link(equations, 0, f"{each.name}_scale", -2.0)
        link(equations.reshape(problem.dims_shape(each)), 1, f"{each.name}_factor", 1.0)
        if problem.is_volatile(each):
            link(equations, 2, "volatility", -2.0, (slice(None), None, None))
    log_base = np.r_[np.log(rows.weight), -2 * np.log(units)]
    return kernel.Precisions(floats(log_base), positions(source.ravel()), floats(power.ravel()))


def _aim(problem: "TrendProblem", writer: Writer, target: kernel.Target) -> dict[str, Array]:
    """Expand the likelihood about the states' mode at typical scales, by reweighting."""
    noise, rows, guide, count = problem.noise, problem.cells, target.guide, writer.count
    values = {each.name: each.quantile(0.5).copy() for each in problem.parameters}
    spread = values.get(str(noise.response.spread_name), 1.0)
    linear, z = problem.scales.linked, np.zeros(writer.shape[1])
    if noise.response.is_discrete:
        linear = np.log(rows.value + 0.5) - np.logaddexp(rows.offset, -problem.scales.centre - 1)
    for turn in range(_ROUNDS):
        if noise.is_gaussian:
            guide.centre[:count] = problem.scales.linked
        else:
            peak, curvature = noise.expansion(rows.value, linear + rows.offset)
            guide.centre[:count] = peak - rows.offset
            if isinstance(noise.response, NegativeBinomial):
                guide.floor[:count] = 1 / curvature
            else:
                guide.curvature[:count] = curvature
        at = kernel.forward(flatten(problem.parameters, values)[: -len(z)], z, target)
        move = at.sides[:count] - linear
        linear = linear + (move if noise.is_gaussian else np.clip(move, -1, 1))
        if "row_factor" in values:
            values["row_factor"] = noise.kept(rows.value, linear + rows.offset, spread, rows.weight)
        # Rows give way first, so that a lone spike starts as an outlier and not as two steps.
        for each in problem.components if turn >= _ROUNDS // 2 else ():
            if (name := f"{each.name}_factor") in values:
                own, df = count + writer.states[each.name], problem.scales.tail_df
                square = (at.sides[own] / values[f"{each.name}_scale"]) ** 2
                values[name] = ((df + 1) / (df + square)).reshape(values[name].shape)
    return values
