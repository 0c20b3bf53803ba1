"""Lay out the kernel's data, and centre its Laplace approximation on the posterior's bulk."""

from typing import Any

import numpy as np
from scipy import special

from claimzoo.gaussian.coordinates import cholesky
from claimzoo.gaussian.coordinates.precisions import Precisions
from claimzoo.gaussian.coordinates.sparse import SparseCoordinates
from claimzoo.gaussian.irls import penalised_irls
from claimzoo.numerics.arrays import Array, floats
from claimzoo.priors.kernel import PriorTable
from claimzoo.priors.parameters import flatten, split, tabulate
from claimzoo.responses import Gamma, NegativeBinomial, Poisson
from claimzoo.responses.kernel import GAMMA, NEGATIVE_BINOMIAL, NORMAL, POISSON
from claimzoo.trend.compiled import kernel
from claimzoo.trend.compiled.equations import Writer
from claimzoo.trend.state_space import StateSpace

_ROUNDS = 30
_FAMILIES = {Poisson: POISSON, NegativeBinomial: NEGATIVE_BINOMIAL, Gamma: GAMMA}


def prepare(problem: StateSpace) -> tuple[kernel.TrendData, dict[str, Array]]:
    """Return the kernel's data, and values of the scales and factors that suit the rows."""
    model, declared, writer = problem.model, problem.parameters, Writer(problem)
    index = split(declared, np.arange(sum(each.size for each in declared)))
    exact, rough = writer.parts(approximate=False), writer.parts(approximate=True)
    order = cholesky.elimination_order(rough.pattern(writer.shape)).astype(np.int64)
    exact, rough = (each._replace(state=order[each.state]) for each in (exact, rough))
    priors, (count, states) = tabulate(declared), writer.shape
    packed = rough.packed(writer.shape)
    centre = floats(np.r_[np.zeros(count - states), priors.origin[-states:]])
    layout = packed.bounds, packed.column, *cholesky.analyse(rough.pattern(writer.shape))
    coordinates = SparseCoordinates(*layout, centre, np.ones(count), np.zeros(count))
    dynamics = (model.momentum, model.reversion)
    learned = ("momentum", "reversion", "loading_contrast")
    momentum_at, reversion_at, loadings_at = (int(np.min(index.get(n, -1))) for n in learned)
    data = kernel.TrendData(
        priors,
        # No parameter is a simplex, so each field holds one entry per value, or their bounds.
        PriorTable._make(field[:-states] for field in priors),
        exact.packed(writer.shape),
        _precisions(problem, writer, index, priors.unit[-states:]),
        packed,
        coordinates,
        _observed(problem),
        floats([0.0 if each == "auto" else each for each in dynamics]),
        momentum_at,
        reversion_at,
        loadings_at,
        floats(problem.contrasts),
    )
    return data, _expand_about_mode(problem, writer, data)


def _observed(problem: StateSpace) -> kernel.Observed:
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
    problem: StateSpace, writer: Writer, index: dict[str, Array], units: Array
) -> Precisions:
    rows, response = problem.cells, problem.model.response
    precisions = Precisions.constant(np.r_[np.log(rows.weight), -2 * np.log(units)])

    def link(equations: Array, slot: int, name: str, power: float, at: Any = ...) -> None:
        if name in index:
            precisions.link(equations, slot, index[name][at], power)

    every = np.arange(writer.count)
    link(every, 0, str(response.dispersion_name), -response.dispersion_power)
    link(every, 1, "row_factor", 1.0)
    if not response.is_discrete:
        link(every, 2, "volatility", -2.0, rows.series)
    for each in problem.components:
        equations = writer.count + writer.states[each.name]
        link(equations, 0, f"{each.name}_scale", -2.0)
        link(equations.reshape(problem.dims_shape(each)), 1, f"{each.name}_factor", 1.0)
        if problem.is_volatile(each):
            link(equations, 2, "volatility", -2.0, (slice(None), None, None))
    return precisions


def _expand_about_mode(
    problem: StateSpace, writer: Writer, data: kernel.TrendData
) -> dict[str, Array]:
    """Alternate IRLS at typical scales with reweighting the outliers and the jumps."""
    noise, rows, coordinates, count = problem.noise, problem.cells, data.coordinates, writer.count
    values = {each.name: each.quantile(0.5).copy() for each in problem.parameters}
    dispersion, z = values.get(str(noise.response.dispersion_name), 1.0), np.zeros(writer.shape[1])
    linear = problem.scales.linked
    if noise.response.is_discrete:
        linear = np.log(rows.value + 0.5) - np.logaddexp(rows.offset, -problem.scales.centre - 1)

    def forward() -> Any:
        return kernel.forward(flatten(problem.parameters, values)[: -len(z)], z, data)

    def solve(sides: Array, _: None = None) -> Array:
        peak, curvature = noise.expansion(rows.value, sides[:count] + rows.offset)
        coordinates.centre[:count] = peak - rows.offset
        if isinstance(noise.response, NegativeBinomial):
            coordinates.floor[:count] = 1 / curvature
        else:
            coordinates.curvature[:count] = curvature
        return forward().sides - sides

    def assess(sides: Array) -> tuple[float, None]:
        away = ((sides - coordinates.centre) * at.root_precision)[count:]
        rows = kernel.log_likelihood(data.observed, at._replace(sides=sides), *np.empty((2, count)))
        return rows - 0.5 * away @ away, None

    sides, coordinates.centre[:count] = np.r_[linear, z], linear
    sides += 0.0 if noise.is_gaussian else solve(sides)
    for turn in range(_ROUNDS):
        at = forward()
        if noise.is_gaussian:
            sides = at.sides
        else:
            sides = penalised_irls(assess, solve, sides, lambda last: last.gain < 1e-2)[0]
        predictor = sides[:count] + rows.offset
        if "row_factor" in values:
            values["row_factor"] = noise.kept(rows.value, predictor, dispersion, rows.weight)
        # Rows give way first, so that a lone spike starts as an outlier and not as two steps.
        for each in problem.components if turn >= _ROUNDS // 2 else ():
            if (name := f"{each.name}_factor") in values:
                own, df = count + writer.states[each.name], problem.scales.tail_df
                square = (sides[own] / values[f"{each.name}_scale"]) ** 2
                values[name] = ((df + 1) / (df + square)).reshape(values[name].shape)
    return values
