"""Work out the sampler's coordinates from the sketch; `transport` says what they are."""

from typing import TYPE_CHECKING, override

import numpy as np

from claimzoo.credibility import transport
from claimzoo.credibility.newton import Eliminator
from claimzoo.inference.compiled import CompiledPosterior
from claimzoo.numerics.arrays import Array, floats, integers
from claimzoo.priors.kernel import POSITIVE, PriorTable
from claimzoo.priors.parameters import split, tabulate

if TYPE_CHECKING:
    from claimzoo.credibility.problem import CredibilityProblem

# The most group levels that are rotated: their cost per gradient grows with the square.
_DENSE_LEVELS = 400


class WhitenedPosterior(CompiledPosterior):
    """A credibility model's compiled posterior."""

    def __init__(self, problem: "CredibilityProblem") -> None:
        parameters, table = problem.parameters, tabulate(problem.parameters)
        places = split(parameters, np.arange(len(table.origin)))
        source = np.concatenate([np.ravel(places[name]) for name in problem.coefficient_names])
        is_logged = table.support[source[0]] == POSITIVE
        route = _plan(problem, table, places, source)
        target = transport.Target(table, problem.portfolio.cells, route, source, int(is_logged))
        super().__init__(transport.log_posterior, target)

    @override
    def to_free(self, values: Array) -> Array:
        point = super().to_free(values)
        point[self._target.transport.place] = 0.0
        return point

    @override
    def to_values(self, free: Array) -> Array:
        transport.to_values(self._target, free)
        return free


def _plan(
    problem: "CredibilityProblem", table: PriorTable, places: dict[str, Array], source: Array
) -> transport.Transport:
    portfolio, sketch, terms = problem.portfolio, problem.sketch, problem.portfolio.terms
    curvature = sketch.curvature
    # Work in the free coordinates. A logged level is its own; other values have origin and unit.
    is_logged = table.support[source] == POSITIVE
    unit = np.where(is_logged, 1.0, table.unit[source])
    mode = (sketch.coef - np.where(is_logged, 0.0, table.origin[source])) / unit

    # A group is conditioned on those with fewer levels, whose deviations are less well known.
    by_size = np.argsort(portfolio.sizes, kind="stable")
    small = int((np.cumsum(portfolio.sizes[by_size]) <= _DENSE_LEVELS).sum())
    groups = [*by_size[:small], -1, *by_size[small:]]
    members = [np.r_[portfolio.blocks[g]] if g >= 0 else np.arange(terms) for g in groups]
    order, bounds = np.concatenate(members), np.cumsum([0, *map(len, members)])
    dense = bounds[small + 1]
    few, many = order[: dense - terms] - terms, order[dense:] - terms

    cross, effects = curvature.cross * unit[:terms], curvature.effects
    fixed = curvature.fixed * np.outer(unit[:terms], unit[:terms])
    precision = np.block([[effects[few][:, few].toarray(), cross[few]], [cross[few].T, fixed]])
    between = np.hstack([effects[many][:, few].toarray(), cross[many]])
    large = effects[many][:, many]
    offsetting = Eliminator(large, portfolio.by_effect(portfolio.sizes)[many]).solve(between)
    precision -= between.T @ offsetting

    mode, prior = mode[order], np.r_[np.zeros(terms), curvature.precision[terms:]][order]
    rotation, coupling, total = (
        np.zeros((dense, dense)),
        np.zeros((dense, len(order))),
        prior.copy(),
    )
    total[dense:] = large.diagonal()
    coupling[:, dense:] = offsetting.T * total[dense:]
    pull = total * mode
    for block in reversed(range(small + 1)):
        own, earlier = slice(bounds[block], bounds[block + 1]), slice(bounds[block])
        total[own], directions = np.linalg.eigh(precision[own, own])
        total[own] = np.maximum(total[own], prior[own] if groups[block] >= 0 else 1e-6)
        rotation[own, own], coupling[earlier, own] = (
            directions.T,
            precision[earlier, own] @ directions,
        )
        pull[own] = total[own] * (mode[own] @ directions)
        precision[earlier, earlier] -= (coupling[earlier, own] / total[own]) @ coupling[
            earlier, own
        ].T
    pull += mode[:dense] @ coupling

    scales = [problem.effect_scales[g] if g >= 0 else None for g in groups]
    response = portfolio.response
    return transport.Transport(
        integers(source[order]),
        integers(bounds),
        integers([places[scale[0]] if scale else -1 for scale in scales]),
        floats([scale[1] if scale else 0 for scale in scales]),
        floats(rotation),
        floats(coupling),
        floats(pull),
        floats(total - prior),
        int(places[response.spread_name]) if response.spread_name else -1,
        floats([np.log(sketch.spread), portfolio.spread_power]),
    )
