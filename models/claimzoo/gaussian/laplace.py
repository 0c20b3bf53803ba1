"""The Laplace approximation: a normal at the posterior's mode, with the curvature there.

Given the variances, the posterior of a latent Gaussian model is close to normal, and exactly so
for a normal response (Tierney and Kadane, 1986; Breslow and Clayton, 1993). Its precision matrix
is large but sparse in the effects. Eliminating them leaves a small dense Schur complement for the
fixed coefficients, so the cost grows only in proportion to the number of levels.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from claimzoo.gaussian.algebra import SparseFactor, inverse_root, solve_balanced
from claimzoo.gaussian.irls import penalised_irls
from claimzoo.gaussian.model import LatentGaussian
from claimzoo.gaussian.working import MOST_DENSE, Conditional, WorkingModel
from claimzoo.numerics.arrays import Array

# With more effects than this outside the largest block, their covariance is simulated.
_EXACT_LEVELS = 600
_SIMULATIONS = 600


class Curvature:
    """The posterior's precision matrix in blocks, given each observation's information.

    Attributes
    ----------
    fixed, cross, effects
        The fixed coefficients' block, the ``(effect, fixed)`` block, and the effects' sparse one.
    factor : SparseFactor
        Of the effects' block.
    offsetting : ndarray
        How far the effects' conditional mean falls as each fixed coefficient rises by one.
    schur : ndarray
        The precision of the fixed coefficients, with the effects integrated out.
    """

    def __init__(self, model: LatentGaussian, information: Array, precision: Array) -> None:
        self.model, self.information, self.precision = model, information, precision
        self.fixed = model.fixed_information(information) + np.diag(precision[: model.width])
        weighted, self.prior = model.effect_design * information, model.prior_matrix(precision)
        self.cross = (weighted @ model.patterns) @ model.design
        self.effects = (weighted @ model.effect_design.T + self.prior).tocsr()
        self.factor = SparseFactor(self.effects, model.by_effect(model.sizes))
        self.offsetting = self.factor.solve(self.cross)
        self.schur = self.fixed - self.cross.T @ self.offsetting

    @property
    def credibility(self) -> Array:
        """For each effect, the share of its precision that comes from its own rows."""
        return 1 - self.prior.diagonal() / self.effects.diagonal()

    def solve(self, score: Array) -> Array:
        """Return the Newton step for a score in all the coefficients."""
        own, effects = np.split(score, [self.model.width])
        fixed = solve_balanced(self.schur, own - self.offsetting.T @ effects)
        return np.r_[fixed, self.factor.solve(effects) - self.offsetting @ fixed]

    def draw_score(self, rng: np.random.Generator) -> Array:
        """Return a normal draw whose covariance is the effects' block."""
        model, normal = self.model, rng.standard_normal
        rows = np.sqrt(self.information) * normal(len(self.information))
        prior = np.sqrt(self.precision[model.width :]) * normal(model.size - model.width)
        return model.effect_design @ rows + prior @ model.contrasts

    def covariance(self) -> tuple[Array, Array]:
        """Return the coefficients' covariance, as ``loadings @ loadings.T + diag(own)``.

        Given the rest, the levels of the largest group are independent, so they need no loadings
        of their own.
        """
        model, effects = self.model, self.effects
        block = model.by_effect(np.arange(len(model.sizes)))
        is_largest = block == np.argmax(np.r_[0, model.sizes * model.is_independent]) - 1
        few, many = np.flatnonzero(~is_largest), np.flatnonzero(is_largest)
        own = is_largest / effects.diagonal()
        offsetting = effects[many][:, few] * own[many][:, None]
        if len(few) <= _EXACT_LEVELS:
            schur = effects[few][:, few] - effects[few][:, many] @ offsetting
            root = inverse_root(schur.toarray())
        else:
            rng = np.random.default_rng(0)
            drawn = [self.factor.solve(self.draw_score(rng))[few] for _ in range(_SIMULATIONS)]
            root = np.transpose(drawn) / np.sqrt(_SIMULATIONS)
        given_fixed, fixed = np.zeros((model.size, root.shape[1])), inverse_root(self.schur)
        given_fixed[model.width + few], given_fixed[model.width + many] = root, -offsetting @ root
        loadings = np.hstack([np.vstack([fixed, -self.offsetting @ fixed]), given_fixed])
        return loadings, np.r_[np.zeros(model.width), own]


def posterior_mode(
    model: LatentGaussian,
    start: Array,
    dispersion: float,
    centre: Array,
    precision: Array,
    tolerance: float = 1e-8,
    fixed_only: bool = False,
) -> Array:
    """Return the mode under normal priors; with `fixed_only`, the GLM with effects as offsets."""

    def assess(coef: Array) -> tuple[float, Array]:
        value, score, _ = model.log_likelihood(coef, dispersion)
        pull = model.prior_pull(coef - centre, precision)
        return value - 0.5 * pull @ (coef - centre), score - pull

    def solve(coef: Array, score: Array) -> Array:
        information, width = model.information(coef, dispersion, observed=True), model.width
        if not fixed_only and _is_crowded(model):
            return Conditional(WorkingModel(model, information), precision).solve(score)
        if not fixed_only:
            return Curvature(model, information, precision).solve(score)
        block = model.fixed_information(information) + np.diag(precision[:width])
        return np.r_[solve_balanced(block, score[:width]), np.zeros(model.size - width)]

    return penalised_irls(assess, solve, start, lambda it: bool(it.step @ it.state < tolerance))[0]


def _is_crowded(model: LatentGaussian) -> bool:
    """Return whether so many terms meet in each observation that dense algebra is the quicker."""
    few = model.size - (model.largest_group.stop - model.largest_group.start)
    return len(model.entries.places) > 6 and few <= MOST_DENSE


@dataclass(frozen=True)
class Laplace:
    """The coefficients' mode and curvature, at a plausible dispersion and `sds` of the blocks."""

    coef: Array
    dispersion: float
    sds: Array
    curvature: Curvature


def approximate(
    model: LatentGaussian,
    coef: Array,
    dispersion: float,
    centre: Array,
    sd: Array,
    largest: Array,
    best_dispersion: Callable[[Array, float, float], float] | None,
) -> Laplace:
    """Alternate IRLS with Schall's (1991) update of the variances, until they roughly settle.

    The fixed coefficients have normal priors with this `centre` and `sd`, and `largest` is each
    block's largest plausible standard deviation. `best_dispersion` updates the dispersion, given
    the coefficients, its present value and the degrees of freedom that the effects have used.
    """
    width, variances = model.width, (0.5 * largest) ** 2
    centre, is_settled = np.r_[centre, np.zeros(model.size - width)], False
    for turn in range(26):
        precision = np.r_[sd**-2.0, model.by_effect(1 / variances)]
        coef = posterior_mode(model, coef, dispersion, centre, precision, tolerance=1e-2)
        information = model.information(coef, dispersion)
        if is_settled or turn == 25:
            break
        own, contrasts = model.effect_design.power(2) @ information, model.contrasts @ coef[width:]
        shares, before = own / (own + model.prior_matrix(precision).diagonal()), variances.copy()
        for at, effects in enumerate(map(model.effects_of, range(len(variances)))):
            freedom = shares[effects].sum() * (1 - 1 / model.sizes[at])
            # A variance is not known to be less than its standard error at zero.
            least = min(0.7 / np.linalg.norm(own[effects]), 0.25 * largest[at] ** 2)
            variances[at] = max((contrasts[effects] ** 2).sum() / freedom, least)
        previous = dispersion
        if best_dispersion is not None:
            dispersion = best_dispersion(coef, dispersion, shares.sum())
        is_settled = np.abs(np.log(np.r_[variances / before, dispersion / previous])).max() < 0.03
    return Laplace(coef, dispersion, np.sqrt(variances), Curvature(model, information, precision))


def effect_precision(model: LatentGaussian, information: Array, sds: Array) -> Array:
    """Return each contrast's prior precision, which stays finite for a variance of zero."""
    return model.by_effect(np.maximum(sds, 1e-6 / np.sqrt(information.sum())) ** -2.0)


def marginal_log_likelihood(
    model: LatentGaussian, coef: Array, dispersion: float, sds: Array
) -> float:
    """Return the log likelihood with the effects integrated out; exact for a normal response."""
    information = model.information(coef, dispersion)
    shrinkage = effect_precision(model, information, sds)
    # An overwhelming prior holds the fixed coefficients where they are.
    precision = np.r_[1e30 * information.sum() * np.mean(model.design**2, axis=0), shrinkage]
    centre = np.r_[coef[: model.width], np.zeros(len(shrinkage))]
    mode = posterior_mode(model, centre, dispersion, centre, precision)
    curvature = Curvature(model, model.information(mode, dispersion, observed=True), precision)
    penalty = shrinkage @ (model.contrasts @ mode[model.width :]) ** 2 - np.log(shrinkage).sum()
    penalty += curvature.factor.log_determinant
    for linked in map(model.effects_of, np.flatnonzero(~model.is_independent).tolist()):
        penalty -= 2 * np.linalg.slogdet(model.contrasts[linked, linked].toarray())[1]
    return model.log_likelihood(mode, dispersion)[0] - 0.5 * penalty


def draw_errors(design: Any, precision: Array, normals: Array) -> Array:
    """Draw from the normal whose precision is ``design.T @ diag(precision) @ design``.

    The sparse rows are the observations and the prior's contrasts alike. Each is disturbed by
    its own noise, and least squares gives the draw (Papandreou and Yuille, 2010). `normals` has
    that noise, with a column for each draw. The design's last columns are eliminated first.
    """
    weighted = sparse.diags_array(np.sqrt(precision)) @ design
    factor = SparseFactor((weighted.T @ weighted).tocsr(), np.arange(design.shape[1]))
    return factor.solve(weighted.T @ normals)
