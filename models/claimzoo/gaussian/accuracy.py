"""How far the approximation's figures are from the exact posterior's.

One importance weight over thousands of coefficients always fails, although each figure alone may be
accurate. So each is checked alone. The exact likelihood is followed along the line on which the
other coefficients move with the figure, and averaged over the rest, as in the simplified Laplace
approximation of Rue, Martino and Chopin (2009). Errors are in posterior standard deviations.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from claimzoo.gaussian.scales import Grid
from claimzoo.gaussian.variational import Approximation
from claimzoo.numerics.arrays import Array

# So many figures of each kind are screened by their skewness, and the worst of all are followed.
_SCREENED, _FOLLOWED = 8, 3
_LEAST_CERTAIN = 500
_PROBABILITIES = np.array([0.05, 0.5, 0.95])
# An observation whose predictor moves less than this with a figure is normal along it.
_SLIGHT = 0.02


class Error(NamedTuple):
    """The size of an error, and which "coefficient", "observation", "scale" or "total" has it."""

    size: float
    kind: str
    at: int


class _Line(NamedTuple):
    """How far some observations' predictors move as a figure rises by its standard deviation."""

    skewness: float
    kind: str
    at: int
    sd: float
    cells: Array
    moves: Array


def largest_error(found: Approximation, drawn: Array, is_logged: bool) -> Error:
    """Return the worst error among the figures' means and bounds, the scales and the total.

    Under a log link, users read the exponentials of predictors and of linked effects.
    """
    model, predictor = found.model, found.model.predictor(found.coef)
    is_linked = np.r_[[False] * model.width, model.by_effect(~model.is_independent)]
    followed: dict[bool, list[_Line]] = {False: [], True: []}
    for line in _most_skewed(found, predictor):
        followed[is_logged and bool(line.kind == "observation" or is_linked[line.at])].append(line)
    errors = [
        Error(_along(found, predictor, line, is_exponential), line.kind, line.at)
        for is_exponential, lines in followed.items()
        for line in lines[:_FOLLOWED]
    ]
    errors.append(Error(_of_total(found, drawn), "total", 0))
    for at in np.flatnonzero(model.is_independent).tolist():
        errors.append(Error(_of_scale(found, predictor, at), "scale", at))
    return max(errors, key=lambda error: np.nan_to_num(error.size, nan=np.inf))


def _most_skewed(found: Approximation, predictor: Array) -> list[_Line]:
    """Return the lines of the figures that are likeliest to be skewed, the worst first."""
    model, own = found.model, found.normal.covariance[1]
    here, nudged = (
        model.derivatives(predictor + step, found.dispersion, found.variance)[2]
        for step in (0, 1e-3)
    )
    third, prior = (nudged - here) / 1e-3, 1 / found.precision
    for at, shape in model.shapes.items():
        prior[model.blocks[at]] *= np.diag(np.linalg.inv(shape))
    unit = np.r_[np.abs(model.design).max(axis=0), model.largest_multipliers]
    # A figure is skewed when it is uncertain although the data have narrowed it.
    suspects = [
        ("coefficient", np.sqrt(own) * unit * np.maximum(1 - own / prior, 0) ** 1.5),
        ("observation", np.abs(third) * found.variance**1.5),
        ("observation", found.variance),
    ]
    lines = []
    for kind, at in {(k, int(at)) for k, rank in suspects for at in np.argsort(-rank)[:_SCREENED]}:
        figure = np.eye(1, model.size, at)[0] if kind == "coefficient" else model.row(at)
        direction = found.normal.solve(figure)
        if (sd := float(np.sqrt(figure @ direction))) > 0:
            moves = model.predictor(direction) / sd
            cells, skewness = np.flatnonzero(np.abs(moves) > _SLIGHT), third @ (moves * moves**2)
            lines.append(_Line(abs(skewness), kind, at, sd, cells, moves[cells]))
    return sorted(lines, key=lambda line: line[:3], reverse=True)


def _remainder(
    found: Approximation, predictor: Array, cells: Array, moves: Array, points: Array
) -> Array:
    """Return by ``(point, observation)`` what the log likelihood has beyond its parabola."""
    linear, variance, dispersion = predictor[cells], found.variance[cells], found.dispersion
    value, score, information = found.model.derivatives(linear, dispersion, variance, cells)
    rest, beyond = np.maximum(variance - moves**2, 0), []
    for point in points:
        exact = found.model.derivatives(linear + point * moves, dispersion, rest, cells)[0]
        parabola = point * score * moves - 0.5 * (point**2 - 1) * information * moves**2
        beyond.append(exact - value - parabola)
    return np.array(beyond)


def _along(found: Approximation, predictor: Array, line: _Line, is_exponential: bool) -> float:
    """Return the error of a figure, or of its exponential."""
    points = np.linspace(-8, 8, 33)
    beyond = _remainder(found, predictor, line.cells, line.moves, points).sum(axis=1)
    fine = np.linspace(-8, 8, 321)
    exact = Grid(fine, np.interp(fine, points, beyond) - fine**2 / 2)
    weights, figures = special.softmax([exact.logs, -(fine**2) / 2], axis=1), fine
    bounds = np.array([exact.quantiles(_PROBABILITIES)[0], special.ndtri(_PROBABILITIES)])
    if is_exponential:
        figures, bounds = np.exp(line.sd * fine), np.exp(line.sd * bounds)
    means = weights @ figures
    sd = np.sqrt(weights[0] @ (figures - means[0]) ** 2)
    return float(np.abs(np.diff(np.c_[bounds, means], axis=0)).max() / sd)


def _of_total(found: Approximation, drawn: Array) -> float:
    """Return how far the draws' wider scales lift the total, through the least certain rows."""
    model = found.model
    cells = np.argsort(-found.variance * (found.variance > 0.5))[:_LEAST_CERTAIN]
    design = np.array([model.row(at) for at in cells[found.variance[cells] > 0.5]])
    if not len(design):
        return 0.0
    cells = cells[: len(design)]
    each = np.tile(cells, len(drawn))
    scores = model.derivatives((drawn @ design.T).ravel(), found.dispersion, 0.0 * each, each)[1]
    excess = scores.sum() / len(drawn) - found.score[cells].sum()
    return float(abs(excess) / np.sqrt(found.information.sum()))


def _of_scale(found: Approximation, predictor: Array, at: int) -> float:
    """Return how far a group's scale would move if each level were integrated out exactly.

    The slope of the marginal likelihood in the log scale is the expected sum of the squared
    effects over the variance, less their number. Quadrature gives each level's true square.
    """
    model, block = found.model, found.model.blocks[at]
    levels, multipliers = model.entries.places[at] - block.start, model.entries.values[at]
    own = np.bincount(levels, found.information * multipliers**2, model.sizes[at])
    sd = (own + found.sds[at] ** -2.0) ** -0.5
    cells = np.flatnonzero(np.abs(moves := multipliers * sd[levels]) > 5 * _SLIGHT)
    points, weights = special.roots_hermitenorm(15)
    beyond = _remainder(found, predictor, cells, moves[cells], points)
    by_level = np.array([np.bincount(levels[cells], each, len(sd)) for each in beyond])
    shares = special.softmax(by_level + np.log(weights)[:, None], axis=0)
    mean = found.coef[block]
    excess = (shares * (mean + points[:, None] * sd) ** 2).sum() - mean @ mean - sd @ sd
    return float(abs(excess) / found.sds[at] ** 2 * found.posteriors[at].sd)
