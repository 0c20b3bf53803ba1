"""The engine under a prior that links its effects, against dense algebra and SciPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, optimize, sparse, stats

from claimzoo.gaussian import laplace
from claimzoo.gaussian.coordinates import blocks
from claimzoo.gaussian.irls import penalised_irls
from claimzoo.gaussian.model import LatentGaussian
from claimzoo.gaussian.products import Entries

ROWS, SIZES, SDS = 80, (5, 7), np.array([0.7, 0.3])


class Toy(LatentGaussian):
    """A slope, a group of random slopes and a walk, under a normal or Poisson likelihood."""

    def __init__(self, seed, is_normal):
        rng, self.is_normal = np.random.default_rng(seed), is_normal
        design, pattern = np.c_[np.ones(4), rng.normal(size=4)], rng.integers(0, 4, ROWS)
        levels = np.array([rng.integers(0, size, ROWS) for size in SIZES])
        values = np.array([rng.normal(size=ROWS), np.ones(ROWS)])
        effects = np.c_[np.eye(5)[levels[0]] * values[0][:, None], np.eye(7)[levels[1]]]
        entries = Entries(np.uint32(levels + np.array([[2], [7]])), values)
        steps = 2 * sparse.eye_array(SIZES[1]) - sparse.eye_array(SIZES[1], k=-1)
        super().__init__(design, pattern, entries, [sparse.eye_array(5), steps])
        self.dense, self.value = np.c_[design[pattern], effects], rng.poisson(2.0, ROWS)
        self.precision = np.r_[0.1, 0.5, self.by_effect(SDS**-2.0)]
        root = linalg.block_diag(np.eye(2 + SIZES[0]), steps.toarray())
        self.prior = root.T @ np.diag(self.precision) @ root

    def log_likelihood(self, coef, dispersion):
        linear = self.predictor(coef)
        mean = linear if self.is_normal else np.exp(linear)
        family = stats.norm.logpdf if self.is_normal else stats.poisson.logpmf
        return family(self.value, mean).sum(), self.dense.T @ (self.value - mean), 0.0

    def information(self, coef, dispersion, observed=False):
        return np.ones(ROWS) if self.is_normal else np.exp(self.predictor(coef))

    def derivatives(self, predictor, dispersion, variance, at=slice(None)):
        raise NotImplementedError

    def mode(self):
        return laplace.posterior_mode(self, np.zeros(14), 1.0, np.zeros(14), self.precision)


@pytest.mark.parametrize("seed", range(3))
def test_the_mode_and_covariance_are_those_of_dense_algebra(seed):
    toy = Toy(seed, is_normal=False)
    best = optimize.root(lambda b: toy.log_likelihood(b, 1.0)[1] - toy.prior @ b, np.zeros(14)).x
    assert_allclose(toy.mode(), best, atol=1e-7)
    information = toy.information(best, 1.0)
    loadings, own = laplace.Curvature(toy, information, toy.precision).covariance()
    expected = np.linalg.inv(toy.dense.T * information @ toy.dense + toy.prior)
    assert_allclose(loadings @ loadings.T + np.diag(own), expected, atol=1e-9)


def test_a_normal_models_effects_are_integrated_out_exactly():
    toy, fixed = Toy(0, is_normal=True), np.array([2.0, 0.3])
    design, effects = np.hsplit(toy.dense, [2])
    covariance = effects @ np.linalg.inv(toy.prior[2:, 2:]) @ effects.T + np.eye(ROWS)
    expected = stats.multivariate_normal.logpdf(toy.value, design @ fixed, covariance)
    found = laplace.marginal_log_likelihood(toy, np.r_[fixed, np.zeros(12)], 1.0, SDS)
    assert found == pytest.approx(expected)


def test_block_coordinates_turn_standard_normals_into_a_normal_posterior():
    toy = Toy(1, is_normal=True)
    curvature = laplace.Curvature(toy, np.ones(ROWS), toy.precision)
    approximation = laplace.Laplace(toy.mode(), 1.0, SDS, curvature)
    coordinates = blocks.plan(approximation, np.arange(14), np.zeros(14), np.ones(14))
    centre, *moved = (
        blocks.forward(coordinates, np.r_[SDS**-2.0, 1.0], z).coef
        for z in np.vstack([np.zeros(14), np.eye(14)])
    )
    assert_allclose(centre, toy.mode(), atol=1e-9)
    root = moved - centre
    assert_allclose(root.T @ root, np.linalg.inv(toy.dense.T @ toy.dense + toy.prior), atol=1e-9)


def test_disturbed_least_squares_has_the_posteriors_covariance():
    toy, precision = Toy(2, is_normal=True), np.random.default_rng(0).gamma(2, size=ROWS + 14)
    equations = np.vstack([toy.dense, np.eye(14)])
    root = laplace.draw_errors(sparse.csr_array(equations), precision, np.eye(len(precision)))
    assert_allclose(root @ root.T, np.linalg.inv(equations.T * precision @ equations), atol=1e-9)


def test_halving_rescues_a_newton_method_that_would_diverge():
    def assess(x):
        return -np.hypot(1, x).item(), None

    def solve(x, _):
        return -x * (1 + x**2)

    found, settled = penalised_irls(assess, solve, np.array([3.0]), lambda it: it.gain < 1e-14)
    assert settled
    assert abs(found.item()) < 1e-6
    assert not penalised_irls(assess, solve, np.array([3.0]), lambda _: False, 1)[1]
