"""Cells against rows, and the compiled posterior against the built model."""

import numpy as np
import preliz as pz
import pymc as pm
import pytest
from numpy.testing import assert_allclose

import claimzoo as cz
from claimzoo.gaussian.coordinates import blocks
from portfolios import PREMIUM, RESPONSES, assert_compiled_is_built, near_the_mode, portfolio


@pytest.mark.parametrize("name", RESPONSES)
@pytest.mark.parametrize("groups", [[], ["region", "brand"], ["region/brand"]], ids=str)
def test_collapsing_to_cells_leaves_the_likelihood_unchanged(name, groups):
    problem = cz.Credibility(RESPONSES[name], groups)._bind(portfolio(0, 900))
    cells, rows, response = problem.portfolio, problem.rows, problem.response
    assert len(cells.rows) < 0.7 * len(rows)
    coef = problem.pooled[0] + np.random.default_rng(1).normal(0, 0.2, cells.size)
    predictor = rows.design[rows.pattern] @ coef[: cells.width] + rows.offset
    for block, levels in zip(cells.blocks, rows.levels, strict=True):
        predictor += coef[block][levels]
    family = response.distribution(predictor, 1.3, rows.weight)
    by_row = family.logpmf(rows.value) if response.is_discrete else family.logpdf(rows.value)
    assert cells.log_likelihood(coef, 1.3)[0] == pytest.approx(by_row.sum(), rel=1e-11)


@pytest.mark.parametrize("name", RESPONSES)
@pytest.mark.parametrize(("dense", "preset"), [(400, "default"), (5, "hoiback"), (0, "default")])
def test_compiled_posterior_is_the_built_models_in_other_coordinates(
    name, dense, preset, monkeypatch
):
    monkeypatch.setattr(blocks, "_DENSE_LEVELS", dense)
    problem = cz.Credibility(RESPONSES[name], ["brand", "region"], preset=preset)._bind(
        portfolio(1)
    )
    assert_compiled_is_built(problem)


def test_a_normal_models_effects_are_standard_normal_at_any_deviation():
    problem = cz.Credibility(cz.Normal("ratio", weights="years"), ["brand"])._bind(portfolio(0))
    posterior = problem.compile()
    effects = slice(-6, None)
    for shift in (-4, 0, 2):
        point = near_the_mode(problem, posterior)
        point[2] += shift
        nudges = np.eye(posterior.size)[effects]
        curvature = [(posterior(point)[1] - posterior(point + h)[1])[effects] for h in nudges]
        # Only the direction that the level's own prior holds is approximate.
        assert_allclose(np.linalg.eigvalsh(curvature)[1:-1], 1, atol=0.02)


def test_the_built_premium_model_has_both_parts_and_simulates():
    table = portfolio(0)
    with PREMIUM.build(table) as model:
        prior = pm.sample_prior_predictive(20, random_seed=1)
    assert {each.name for each in model.free_RVs} == set(PREMIUM.describe(table).index)
    assert prior["prior_predictive"]["amount_observed"].shape == (1, 20, (table.n > 0).sum())


def test_a_bounded_prior_goes_through_pymc_and_finds_the_same_posterior():
    table = portfolio(2)
    fast, slow = (
        cz.Credibility(cz.Poisson("n", exposure="years"), ["brand"], priors={"brand_sd": prior})
        for prior in (pz.HalfNormal(1e3), pz.Uniform(0, 30))
    )
    assert slow._bind(table).compile() is None
    one, other = (
        model.fit(table, seed=1, draws=3_000, target_accept=0.99, progress=False).summary()
        for model in (fast, slow)
    )
    error = np.sqrt(one.sd**2 / one.ess_bulk + other.sd**2 / other.ess_bulk)
    assert ((one["mean"] - other["mean"]).abs() < 5 * error).all()
