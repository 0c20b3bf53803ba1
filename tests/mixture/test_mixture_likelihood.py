"""The kernel, the NumPy densities and the PyMC model, against SciPy and one another."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import claimzoo as cz
from claimzoo.mixture.baselines.em import MixtureSteps
from claimzoo.mixture.compiled.likelihood import scores
from claimzoo.mixture.compiled.quadrature import condense
from claimzoo.mixture.compiled.statistics import claim_by_claim
from claimzoo.mixture.compiled.survival import log_survival
from claimzoo.priors.kernel import constrain
from claimzoo.priors.parameters import flatten, split, unconstrain

FAMILIES = [cz.LogNormal, cz.Gamma, cz.Normal]


def scipy_components(family, loc, dispersion):
    if family is cz.Gamma:
        return stats.gamma(dispersion, scale=loc / dispersion)
    return (
        stats.norm(loc, dispersion) if family is cz.Normal else stats.lognorm(dispersion, scale=loc)
    )


@pytest.mark.parametrize("family", FAMILIES)
def test_each_claims_likelihood_is_the_textbook_one(family, full_model, messy):
    fit = full_model(family).fit(messy, "em", seed=1)
    table, at = fit.components().to_numpy(), fit.posterior.isel(chain=0, draw=0)
    body, weight = scipy_components(family, table[:2, 1], table[:2, 2]), table[:2, 0]
    masses = dict(zip(table[2:, 1], table[2:, 0], strict=True))
    tail = stats.genpareto(at["tail_shape"].item(), 5000, at["tail_scale"].item())

    def survival(x):
        fixed = sum(share for amount, share in masses.items() if amount >= x)
        return weight @ body.sf(min(x, 5000)) * tail.sf(x) + fixed

    def likelihood(x, deductible, limit):
        if x == limit:
            return survival(x) / survival(deductible)
        density = weight @ (body.pdf(x) if x <= 5000 else body.sf(5000) * tail.pdf(x))
        return masses.get(x, density) / survival(deductible)

    expected = np.log([likelihood(*row) for row in messy.to_numpy()])
    np.testing.assert_allclose(fit.log_likelihood().to_numpy().ravel(), expected, atol=1e-9)
    np.testing.assert_allclose(fit.log_score(messy), expected, atol=1e-9)
    assert fit.loglik == pytest.approx(expected.sum(), abs=1e-7)
    assert fit.n_parameters == 9


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("narrowing", [0.0, -6.0])
def test_gradient_equals_finite_differences(family, narrowing, full_model, messy):
    problem = full_model(family)._bind(messy)
    theta = MixtureSteps(problem.sample).starts(2, np.random.default_rng(0))[1].theta
    theta[problem.layout.widths.start] += narrowing
    statistics, steps = claim_by_claim(problem.sample.statistics), 1e-6 * np.eye(len(theta))
    value, gradient = scores(theta[None], statistics)
    numeric = (scores(theta + steps, statistics)[0] - scores(theta - steps, statistics)[0]) / 2e-6
    assert np.isfinite(value)
    np.testing.assert_allclose(gradient[0], numeric, rtol=1e-5, atol=1e-4)


@pytest.mark.parametrize(
    ("family", "is_full", "components"),
    [(cz.LogNormal, True, 2), (cz.Gamma, True, 2), (cz.Normal, False, 1)],
)
def test_compiled_posterior_equals_the_pymc_model(
    family, is_full, components, full_model, messy, paper_claims
):
    import pymc as pm
    import pytensor
    from pymc.model.transform.conditioning import remove_value_transforms

    model = full_model(family) if is_full else cz.Mixture(family("claim"), components)
    problem = model._bind(messy if is_full else paper_claims)
    built = problem.build()
    built.rvs_to_initial_values = dict.fromkeys(built.free_RVs)
    built, compiled = remove_value_transforms(built), problem.compile()
    inputs = [built.rvs_to_values[built[each.name]] for each in problem.parameters]
    logp = built.logp()
    function = pytensor.function(inputs, [logp, *pytensor.grad(logp, inputs)], mode="FAST_COMPILE")
    assert isinstance(built, pm.Model)
    assert [each.name for each in built.observed_RVs] == ["observed"]

    def values(free):
        return constrain(compiled.priors, free)

    def jacobian(free):
        steps = 1e-5 * np.eye(len(free))
        return np.array([values(free + step) - values(free - step) for step in steps]) / 2e-5

    def log_volume(free):
        # The last weight follows from the others.
        dependent = [problem.layout.parts - 1] * (problem.layout.parts > 1)
        return np.linalg.slogdet(np.delete(jacobian(free), dependent, axis=1))[1]

    rng = np.random.default_rng(1)
    start = flatten(problem.parameters, problem.starts(rng, 1)[0])
    free = unconstrain(compiled.priors, start) + rng.normal(0, 0.1, compiled.size)
    expected, *slopes = function(*split(problem.parameters, values(free)).values())
    stretch = [
        (log_volume(free + e) - log_volume(free - e)) / 2e-3 for e in 1e-3 * np.eye(len(free))
    ]
    value, gradient = compiled(free)
    assert value == pytest.approx(expected + log_volume(free), abs=1e-6)
    chained = jacobian(free) @ np.concatenate([np.ravel(each) for each in slopes]) + stretch
    np.testing.assert_allclose(gradient, chained, rtol=1e-5, atol=1e-4)


def test_built_model_draws_claims_within_their_terms(full_model, messy):
    import pymc as pm

    built = full_model().build(messy)
    assert "median_ordered__" in [each.name for each in built.value_vars]
    drawn = pm.draw(built["observed"], 5, random_seed=1, mode="FAST_COMPILE")
    assert drawn.shape == (5, len(messy))
    assert (drawn >= messy["deductible"].to_numpy()).all()
    assert not (drawn > messy["limit"].to_numpy()).any()


@pytest.mark.parametrize("seed", range(5))
def test_quadrature_keeps_eight_moments_of_every_bin(seed):
    rng = np.random.default_rng(seed)
    clusters = np.repeat(rng.normal(size=6), 5) + rng.uniform(0, 1e-9, 30)
    value = np.unique(np.r_[rng.normal(size=10**seed * 3), clusters])
    count = rng.integers(1, 50, len(value)).astype(float)
    points, weights = condense(value, count, 0.5)
    assert (np.diff(points) > 0).all()
    assert (weights > 0).all()
    assert len(points) <= 4 * len(np.unique(value // 0.5))
    for power in range(8):
        size = count @ np.abs(value) ** power
        assert weights @ points**power == pytest.approx(count @ value**power, abs=1e-10 * size)


@pytest.mark.parametrize("family", FAMILIES)
def test_quadrature_agrees_with_the_sum_over_claims(family):
    problem = cz.Mixture(family("claim"), 4)._bind(cz.datasets.teodorescu(100_000, seed=2))
    steps = MixtureSteps(problem.sample)
    points = steps.starts(10, np.random.default_rng(0))
    for _ in range(5):
        points = [steps.expect(point)[1] for point in points]
    thetas = np.array([point.theta for point in points])
    quick, exact = (
        scores(thetas, problem.sample.statistics),
        scores(thetas, claim_by_claim(problem.sample.statistics)),
    )
    assert np.diff(problem.sample.statistics.body.bounds)[-1] < 2_000
    np.testing.assert_allclose(quick[0], exact[0], rtol=0, atol=1e-4)
    np.testing.assert_allclose(quick[1], exact[1], rtol=1e-6, atol=1e-2)


@pytest.mark.parametrize("shape", [0.02, 0.7, 1.0, 30.0, 20_000.0])
def test_gamma_survival_matches_scipy(shape):
    for chance in (1 - 1e-5, 0.6, 0.3, 1e-3, 1e-200):
        x = stats.gamma.isf(chance, shape, scale=1 / shape)
        value = log_survival(1, np.log(x), 0.0, -0.5 * np.log(shape))[0]
        assert value == pytest.approx(np.log(chance), rel=1e-9)


def test_normal_survival_is_accurate_far_out():
    for z in (-40.0, -3.0, 0.0, 8.0, 29.9, 30.1, 500.0):
        assert log_survival(0, z, 0.0, 0.0)[0] == pytest.approx(stats.norm.logsf(z), abs=1e-9)


def test_one_component_posterior_matches_a_grid():
    amounts = np.random.default_rng(3).lognormal(5, 1.2, 40)
    amounts = amounts[amounts > 60]
    model = cz.Mixture(cz.LogNormal("claim"), 1, truncated_below=60)
    table = pd.DataFrame({"claim": amounts})
    fit = model.fit(table, seed=1, progress=False)
    loc, dispersion = (each.prior.arguments for each in model._bind(table).parameters)
    mu, sigma = np.meshgrid(np.linspace(-2, 8, 500), np.linspace(0.2, 4, 400))
    logs = stats.norm.logpdf(np.log(amounts)[:, None, None], mu, sigma).sum(axis=0)
    logs -= len(amounts) * stats.norm.logsf(np.log(60), mu, sigma)
    logs += stats.norm.logpdf(mu, loc["mu"], loc["sigma"])
    logs += stats.gamma.logpdf(sigma, dispersion["alpha"], scale=1 / dispersion["beta"])
    weights = np.exp(logs - logs.max())
    for draws, grid in ((np.log(fit.posterior["median"]), mu), (fit.posterior["sigma"], sigma)):
        error = draws.std().item() / np.sqrt(fit.diagnostics.min_ess_bulk)
        assert draws.mean().item() == pytest.approx(
            np.average(grid, weights=weights), abs=4 * error
        )
