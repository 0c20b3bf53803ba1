"""Lay out the kernel's data, and centre its Laplace approximation on the posterior's bulk."""

from typing import Any, override

import numpy as np
from scipy import special

from claimzoo.gaussian.coordinates import stages
from claimzoo.gaussian.coordinates.precisions import Precisions
from claimzoo.gaussian.coordinates.sparse import SparseCoordinates
from claimzoo.gaussian.irls import penalised_irls
from claimzoo.inference.compiled import CompiledPosterior
from claimzoo.numerics.arrays import Array, floats, positions
from claimzoo.priors import kernel as prior_kernel
from claimzoo.priors.parameters import flatten, split, tabulate
from claimzoo.responses import Gamma, NegativeBinomial, Poisson, tweedie_series
from claimzoo.responses.kernel import GAMMA, NEGATIVE_BINOMIAL, NORMAL, POISSON
from claimzoo.trend.compiled import kernel
from claimzoo.trend.compiled.equations import Writer
from claimzoo.trend.compiled.likelihood import TWEEDIE, Observed
from claimzoo.trend.state_space import StateSpace

_ROUNDS = 30
_FAMILIES = {Poisson: POISSON, NegativeBinomial: NEGATIVE_BINOMIAL, Gamma: GAMMA}


class TrendPosterior(CompiledPosterior):
    """The trend's log posterior.

    Where z is exactly standard normal whatever the scales, it is left out of the sampler's space,
    and drawn afterwards.

    Attributes
    ----------
    scales, states : int
        The number of scales with their factors, and the length of z.
    typical : dict
        Values of the scales and factors that suit the rows.
    """

    def __init__(self, problem: StateSpace, keep_z: bool = False) -> None:
        self.problem, self.writer = problem, Writer(problem)
        self.data = data = _lay_out(problem, self.writer)
        super().__init__(kernel.log_posterior, data)
        self.states = self.writer.shape[1]
        self.scales = self.size - self.states
        self._map = CompiledPosterior(kernel.log_posterior, data._replace(only_maps=1))
        self.typical = _expand_about_mode(self)
        if data.is_at_mode and not keep_z:
            self.size = self.scales

    def mapped(self, free: Array) -> Array:
        """Return the side of each equation, and its precision."""
        return self._map.evaluate(free, (2, self.writer.shape[0]))[1]

    def declared(self, free: Array) -> Array:
        """Return a point with z in the coordinates of the declared parameters."""
        side, precision = self.mapped(free)[:, self.writer.count :]
        away = side - self.data.coordinates.centre[self.writer.count :]
        return np.r_[free[: self.scales], away * np.sqrt(precision)]

    def expand_about(self, sides: Array) -> None:
        """Give the approximation the likelihood's slope and curvature at these predictors."""
        noise, rows, count = self.problem.noise, self.problem.cells, self.writer.count
        peak, curvature = noise.expansion(rows.value, sides[:count] + rows.offset)
        self.data.coordinates.centre[:count] = peak - rows.offset
        if isinstance(noise.response, NegativeBinomial):
            self.data.coordinates.floor[:count] = 1 / curvature
        else:
            self.data.coordinates.curvature[:count] = curvature

    @override
    def to_free(self, values: Array) -> Array:
        return np.r_[super().to_free(values)[: self.scales], np.zeros(self.size - self.scales)]

    @override
    def to_values(self, free: Array) -> Array:
        whole, given = np.empty((len(free), self.scales + self.states)), free.shape[1]
        # The draws are random, so their bits will do as a seed.
        rng = np.random.default_rng(free[-1, :8].view(np.uint64))
        for row, point in zip(whole, free, strict=True):
            row[:given], row[given:] = point, rng.standard_normal(len(row) - given)
            row[:] = self.declared(row)
        return super().to_values(whole)


def _lay_out(problem: StateSpace, writer: Writer) -> kernel.TrendData:
    model, declared = problem.model, problem.parameters
    index = split(declared, np.arange(sum(each.size for each in declared)))
    exact, rough = writer.parts(approximate=False), writer.parts(approximate=True)
    priors, (count, states) = tabulate(declared), writer.shape
    centre = floats(np.r_[np.zeros(count - states), priors.origin[-states:]])
    arranged = stages.split(rough.pattern(writer.shape), *writer.counterparts())
    dynamics = (model.momentum, model.reversion)
    learned = ("momentum", "reversion", "loading_contrast")
    momentum_at, reversion_at, loadings_at = (int(np.min(index.get(n, -1))) for n in learned)
    scales = len(priors.origin) - states
    for each in reversed([each for each in declared if index[each.name].min() < scales]):
        if not each.name.endswith("_factor") or each.prior.family != "Gamma":
            break
        scales -= each.size
    observed, constant = _observed(problem)
    not_normal = positions(np.flatnonzero(priors.shape[-states:] != prior_kernel.NORMAL))
    return kernel.TrendData(
        priors,
        # No parameter is a simplex, so each field holds one entry per value, or their bounds.
        prior_kernel.PriorTable._make(field[: scales - len(priors.origin)] for field in priors),
        floats(priors.arguments[scales:-states, :2].T.copy()),
        not_normal,
        floats([constant + priors.arguments[scales:-states, 3].sum()]),
        exact.packed(writer.shape),
        _precisions(problem, writer, index, priors.unit[-states:]),
        rough.packed(writer.shape),
        SparseCoordinates(arranged, centre, np.ones(count), np.zeros(count)),
        observed,
        floats([0.0 if each == "auto" else each for each in dynamics]),
        momentum_at,
        reversion_at,
        loadings_at,
        floats(problem.contrasts),
        int(problem.noise.is_gaussian and writer.is_centred_exactly and not not_normal.size),
        0,
    )


def _observed(problem: StateSpace) -> tuple[Observed, float]:
    """Return the rows, and the part of their log density that no parameter touches."""
    noise, rows = problem.noise, problem.cells
    family = NORMAL if noise.is_gaussian else _FAMILIES.get(type(noise.response), TWEEDIE)
    value, constant = rows.value, 0.0
    if noise.response.is_discrete:
        single = problem.reader.rows
        constant = single.value @ single.offset - value @ rows.offset
        constant -= special.gammaln(single.value + 1).sum()
    elif noise.is_logged:
        value = np.log(value, out=np.full(len(value), -np.inf), where=value > 0)
        constant = -value[rows.value > 0].sum()
    series = tweedie_series.tabulate(noise.power)
    return Observed(family, floats(value), floats(rows.offset), series), constant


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


def _expand_about_mode(posterior: TrendPosterior) -> dict[str, Array]:
    """Alternate IRLS at typical scales with reweighting the outliers and the jumps."""
    problem, writer, coordinates = posterior.problem, posterior.writer, posterior.data.coordinates
    noise, rows, count = problem.noise, problem.cells, writer.count
    values = {each.name: each.quantile(0.5).copy() for each in problem.parameters}
    dispersion, z = values.get(str(noise.response.dispersion_name), 1.0), np.zeros(writer.shape[1])
    linear = problem.scales.linked
    if noise.response.is_discrete:
        linear = np.log(rows.value + 0.5) - np.logaddexp(rows.offset, -problem.scales.centre - 1)
    free = posterior.to_free(flatten(problem.parameters, values))

    def solve(sides: Array, _: None = None) -> Array:
        posterior.expand_about(sides)
        return posterior.mapped(free)[0] - sides

    def assess(sides: Array) -> tuple[float, None]:
        fit = noise.log_kernel(rows.value, sides[:count] + rows.offset, precision[:count])
        return fit - 0.5 * ((sides - coordinates.centre) ** 2)[count:] @ precision[count:], None

    sides, coordinates.centre[:count] = np.r_[linear, z], linear
    sides += 0.0 if noise.is_gaussian else solve(sides)
    for turn in range(_ROUNDS):
        free = posterior.to_free(flatten(problem.parameters, values))
        at_mean, precision = posterior.mapped(free)
        if noise.is_gaussian:
            sides = at_mean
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
