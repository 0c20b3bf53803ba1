"""A credibility model's log posterior as a C function, in `gaussian`'s block coordinates."""

import math
from typing import Any, NamedTuple, override

import numpy as np
from numba import carray
from scipy import sparse

from claimzoo.credibility.compiled.likelihood import Cells, log_likelihood
from claimzoo.credibility.mixed_model import MixedModel
from claimzoo.gaussian.coordinates import blocks
from claimzoo.gaussian.coordinates.precisions import Precisions, add_log_slopes, log_precisions
from claimzoo.inference.compiled import CompiledPosterior, complete_posterior
from claimzoo.numerics.arrays import Array, Integers, Matrix, Vector, floats
from claimzoo.numerics.jit import kernel
from claimzoo.numerics.pointers import numba_type, restore
from claimzoo.priors.kernel import POSITIVE, PriorTable, constrain
from claimzoo.priors.parameters import split, tabulate


class PriorLinks(NamedTuple):
    """The entries in which the effects' prior precisions differ from the identity matrix."""

    row: Integers  # among the parameters' values
    column: Integers
    block: Integers
    value: Vector


class CredibilityData(NamedTuple):
    """All that the log posterior depends on."""

    priors: PriorTable
    links: PriorLinks
    cells: Cells
    coordinates: blocks.BlockCoordinates
    precisions: Precisions
    source: Integers  # of each coefficient, among the parameters' values
    level_is_logged: int
    dispersion_at: int  # or -1


@kernel
def _forward(data: CredibilityData, point: Vector) -> blocks.Mapped:
    precision = log_precisions(data.precisions, point)  # a scale's coordinate is its logarithm
    for i in range(precision.size):
        precision[i] = math.exp(precision[i])
    return blocks.forward(data.coordinates, precision, point)


@kernel
def _to_values(data: CredibilityData, points: Matrix) -> None:
    for point in points:
        for i, value in enumerate(constrain(data.priors, _forward(data, point).coef)):
            point[i] = value


_DATA = numba_type(CredibilityData)


def log_posterior(size: int, position: Any, gradient: Any, result: Any, pointer: Any) -> int:
    """The callback of `CompiledPosterior`."""
    data, out = restore(pointer, _DATA), carray(gradient, size)
    mapped = _forward(data, carray(position, size))
    values = constrain(data.priors, mapped.coef)
    coef, slopes = np.empty(data.source.size), np.zeros(values.size)
    for i, at in enumerate(data.source):
        coef[i] = values[at]
    if data.level_is_logged:
        coef[0] = math.log(coef[0])
    dispersion = values[data.dispersion_at] if data.dispersion_at >= 0 else 1.0
    total, coef_slopes, dispersion_slope = log_likelihood(data.cells, coef, dispersion)
    for i, at in enumerate(data.source):
        slopes[at] = coef_slopes[i]
    if data.level_is_logged:
        slopes[data.source[0]] /= values[data.source[0]]
    if data.dispersion_at >= 0:
        slopes[data.dispersion_at] = dispersion_slope

    # The table of priors takes the effects as independent, so any links are added here.
    links, linked = data.links, np.zeros(mapped.precision.size)
    for i, block in enumerate(links.block):
        pull = mapped.precision[block] * links.value[i] * values[links.column[i]]
        slopes[links.row[i]] -= pull
        linked[block] -= 0.5 * pull * values[links.row[i]]
    total += linked.sum() + mapped.log_jacobian
    status = complete_posterior(data.priors, values, total, slopes, out, result)
    add_log_slopes(data.precisions, blocks.pull_back(data.coordinates, mapped, out), out)
    add_log_slopes(data.precisions, linked, out)
    return status


class CredibilityPosterior(CompiledPosterior):
    """The log posterior, bound to one table."""

    def __init__(self, problem: MixedModel) -> None:
        table, cells, laplace = tabulate(problem.parameters), problem.portfolio, problem.laplace
        places = split(problem.parameters, np.arange(len(table.origin)))
        names = [*problem.fixed_names, *(f"{term.name}_effect" for term in problem.terms)]
        source = np.concatenate([np.ravel(places[name]) for name in names])
        # A logged level is its own coordinate; other values have an origin and a unit.
        is_logged = table.support[source] == POSITIVE
        origin, unit = np.where(is_logged, [[0], [1]], [table.origin[source], table.unit[source]])

        dispersion_at = int(places.get(str(problem.response.dispersion_name), -1))
        terms, power = len(problem.terms), cells.dispersion_power
        precisions = Precisions.constant(np.r_[np.zeros(terms), power * np.log(laplace.dispersion)])
        precisions.link(terms, 0, max(dispersion_at, 0), -power)
        for at, (scale, power) in enumerate(problem.effect_scales):
            precisions.link(at, 0, places[scale], -2 * power)

        excess = cells.prior_matrix(np.ones(cells.size))
        excess = sparse.coo_array(excess - sparse.eye_array(excess.shape[0]))
        where, block = source[cells.width :], cells.by_effect(np.arange(terms))[excess.row]
        links = PriorLinks(where[excess.row], where[excess.col], block, floats(excess.data))
        parts = table, links, cells.cells, blocks.plan(laplace, source, origin, unit), precisions
        data = CredibilityData(*parts, source, int(is_logged[0]), dispersion_at)
        super().__init__(log_posterior, data)

    @override
    def to_free(self, values: Array) -> Array:
        point = super().to_free(values)
        point[self._target.source] = 0.0
        return point

    @override
    def to_values(self, free: Array) -> Array:
        _to_values(self._target, free)
        return free
