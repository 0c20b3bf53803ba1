"""The compiled posterior against PyMC's, finite differences and closed forms."""

import numpy as np
import pandas as pd
import preliz as pz
import pytest
from scipy import stats

import claimzoo as cz
from claimzoo import walk_encoding
from claimzoo.gaussian.coordinates import stages
from claimzoo.priors.parameters import flatten
from claimzoo.trend.compiled.posterior import TrendPosterior
from trend.books import NESTED, RESPONSES, book, quick

EVERYTHING = {
    "drift": True,
    "slope_walk": ["overall", "line"],
    "shocks": ["line", "insurer"],
    "momentum": "auto",
    "reversion": "auto",
    "seasons": 2,
    "varying": ["x"],
    "second_axis": "age",
    "shared_walk": True,
    "priors": {"coef": pz.StudentT(3, 0.1, 0.5)},
}
CASES = {name: (response, {}) for name, response in RESPONSES.items()} | {
    "everything": (RESPONSES["normal"], EVERYTHING),
    "fixed dynamics": (RESPONSES["poisson"], {"momentum": 0.3, "reversion": 0.2}),
    "summed policies": (cz.Poisson("claims", exposure="premium"), {"policy": "age"}),
    "no scales": (RESPONSES["poisson"], {"segments": (), "walk": False, "drift": True}),
    "paper": (RESPONSES["lognormal"], {"preset": "korn", "momentum": "auto"}),
}


def bound(case):
    response, options = CASES[case]
    table = book(years=4, ages=3 if "age" in options.values() else 1).drop(index=2)
    table["policy"] = table.index
    problem = cz.Trend(response, **(NESTED | {"policy": "policy"} | options))._bind(table)
    compiled = TrendPosterior(problem, keep_z=True)
    free = np.random.default_rng(3).normal(0, 0.3, compiled.size)
    start = problem.starts(np.random.default_rng(1), 1)[0]
    for at, each in enumerate(p for p in problem.scale_parameters if not p.shape):
        free[at] += np.log(start[each.name]) if each.prior.family != "Uniform" else -3
    return problem, compiled, free


def differences(function, point, step=1e-3):
    def central(size):
        steps = size * np.eye(len(point))
        return np.array([function(point + h) - function(point - h) for h in steps]) / (2 * size)

    return (4 * central(step) - central(2 * step)) / 3


@pytest.mark.parametrize("case", CASES)
def test_gradient_equals_finite_differences(case):
    _, compiled, free = bound(case)
    expected = differences(lambda point: compiled(point)[0], free)
    np.testing.assert_allclose(compiled(free)[1], expected, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("case", CASES)
def test_compiled_posterior_is_the_pymc_model_in_other_coordinates(case):
    import pytensor

    problem, compiled, free = bound(case)
    scales = sum(each.size for each in problem.scale_parameters)
    origin, unit = (np.r_[[fill] * scales, field[scales:]] for fill, field in (
        (0.0, compiled.priors.origin), (1.0, compiled.priors.unit)
    ))  # fmt: skip

    def in_pymc(point):
        return origin + unit * compiled.declared(point)

    def log_jacobian(point):
        # The map is linear in z, so whole steps give its matrix exactly.
        moved = [in_pymc(point + step) for step in np.eye(len(point))[scales:]]
        return np.linalg.slogdet((moved - in_pymc(point))[:, scales:])[1]

    model = problem.build()
    inputs = [model.rvs_to_values[model[each.name]] for each in problem.parameters]
    mode = pytensor.compile.Mode("py", None)
    function = pytensor.function(inputs, [term.sum() for term in model.logp(sum=False)], mode=mode)

    def expected(point):
        pieces = np.split(in_pymc(point), np.cumsum([p.size for p in problem.parameters])[:-1])
        values = [x.reshape(p.shape) for x, p in zip(pieces, problem.parameters, strict=True)]
        return sum(function(*values)) + log_jacobian(point)

    value, gradient = compiled(free)
    assert value == pytest.approx(expected(free), rel=1e-8)
    step = 1e-4 * np.random.default_rng(0).normal(size=len(free))
    change = (expected(free + step) - expected(free - step)) / 2
    assert gradient @ step == pytest.approx(change, rel=1e-4)


def test_a_gaussian_walk_is_marginalised_exactly():
    table = cz.datasets.korn(seed=2)
    model = cz.Trend(cz.Normal("observed"), time="year", preset="normal", momentum=0.4)
    problem = model._bind(table)
    priors = {each.name: each.prior for each in problem.parameters}
    columns = walk_encoding(10, momentum=0.4, scale=False).to_numpy()
    centre, deviation = priors["intercept"].arguments.values()
    z = np.random.default_rng(0).normal(size=10)
    for sigma, step in [(1.0, 1e-4), (1e-3, 2.0), (0.7, 0.5)]:
        covariance = deviation**2 + step**2 * columns @ columns.T + sigma**2 * np.eye(10)
        expected = stats.multivariate_normal.logpdf(table["observed"], [centre] * 10, covariance)
        expected += stats.norm.logpdf(z).sum()
        for name, value in (("sigma", sigma), ("step_scale", step)):
            expected += priors[name]._marginal.logpdf(value) + np.log(value)
        whole = TrendPosterior(problem, keep_z=True)(np.r_[np.log([sigma, step]), z])
        assert whole[0] == pytest.approx(expected)
        alone = problem.compile()(np.log([sigma, step]))
        assert alone[0] == pytest.approx(expected + z @ z / 2)
        np.testing.assert_allclose(alone[1], whole[1][:2], rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize("case", ["normal", "tweedie", "everything", "summed policies"])
@pytest.mark.parametrize("series", [5, 8, 19])
def test_series_in_lanes_have_the_density_and_gradient_of_one_system(case, series, monkeypatch):
    response, options = CASES[case]
    table = book(years=4, ages=3 if "age" in options.values() else 1)
    copies = [table.assign(insurer=table["insurer"].astype(str) + str(at)) for at in range(series)]
    table = pd.concat(copies, ignore_index=True).sample(frac=0.9, random_state=series)
    number = table.groupby(["line", "insurer"]).ngroup()
    table = table[number % 4 == 0].assign(policy=lambda each: each.index)
    problem = cz.Trend(response, **(NESTED | {"policy": "policy"} | options))._bind(table)
    found = []
    for sign in (1, -1):  # The cheaper arrangement is chosen, so this forces each in turn.
        monkeypatch.setattr(stages, "_cost", lambda s, sign=sign: 1e9 + sign * s.vector_link.size)
        found.append(TrendPosterior(problem, keep_z=True))
    assert [bool(each.data.coordinates.stages.vector_link.size) for each in found] == [False, True]
    free = found[0].to_free(flatten(problem.parameters, found[0].typical))
    rng, scales = np.random.default_rng(0), found[0].scales
    free[:scales] += rng.normal(0, 0.3, scales)
    # The order of elimination rotates z, so they are compared where it is zero.
    (value, gradient), (laned, laned_gradient) = (each(free) for each in found)
    assert laned == pytest.approx(value, rel=1e-9)
    np.testing.assert_allclose(laned_gradient[:scales], gradient[:scales], rtol=1e-6, atol=1e-6)
    free[scales:], step = rng.normal(0, 0.3, len(free) - scales), rng.normal(0, 1e-5, len(free))
    change = (found[1](free + step)[0] - found[1](free - step)[0]) / 2
    assert found[1](free)[1] @ step == pytest.approx(change, rel=1e-4)


def test_draws_of_a_poisson_walk_match_integration_on_a_grid():
    table = pd.DataFrame({"year": [1, 2], "claims": [0, 6]})
    priors = {"intercept": pz.Normal(0, 1), "step_scale": pz.Gamma(4, 4)}
    model = cz.Trend(cz.Poisson("claims"), time="year", preset="normal", priors=priors)
    level, step, scale = np.meshgrid(
        np.linspace(-4, 4, 81), np.linspace(-5, 10, 301), np.linspace(0.05, 5, 100), sparse=True
    )
    rates = np.exp(level - step / 2), np.exp(level + step / 2)
    mass = (
        stats.norm.pdf(level) * stats.norm.pdf(step, 0, scale) * stats.gamma.pdf(scale, 4, 0, 0.25)
    )
    mass = mass * stats.poisson.pmf(0, rates[0]) * stats.poisson.pmf(6, rates[1])
    exact = [(mass * rate).sum() / mass.sum() for rate in rates]
    fit = quick(model, table, draws=2000)
    np.testing.assert_allclose(fit.smoothed()["mean"], exact, rtol=0.04)


def test_5000_periods_of_large_counts_have_an_exact_gradient():
    rng = np.random.default_rng(0)
    claims = rng.poisson(20_000 * np.exp(rng.normal(0, 0.003, 5000).cumsum()))
    table = pd.DataFrame({"day": range(5000), "claims": claims})
    compiled = cz.Trend(cz.Poisson("claims"), time="day")._bind(table).compile()
    free, step = rng.normal(0, 0.5, compiled.size), rng.normal(0, 1e-3, compiled.size)
    free[0] = np.log(0.003)
    change = (compiled(free + step)[0] - compiled(free - step)[0]) / 2
    assert compiled(free)[1] @ step == pytest.approx(change, rel=1e-3)


def test_the_built_model_simulates_from_its_priors():
    import pymc as pm

    table = book(years=3)
    model = cz.Trend(RESPONSES["tweedie"], **NESTED).build(table)
    assert model.named_vars_to_dims["insurer_step"] == ["insurer_segment", "step_period"]
    assert list(model.named_vars_to_dims["observed"]) == ["row"]
    drawn = pm.draw(model["observed"], 50, random_seed=1, mode="FAST_COMPILE")
    assert drawn.shape == (50, len(table))
    assert drawn.min() == 0 < drawn.max()


def test_new_sizes_families_and_components_compile_nothing():
    from numba.core import event

    bound("normal")[1](bound("normal")[2])
    with event.install_recorder("numba:compile") as compiled:
        for case in ("tweedie", "everything"):
            _, posterior, free = bound(case)
            assert np.isfinite(posterior(free)[0])
    assert not compiled.buffer


def test_a_prior_that_the_guide_cannot_carry_goes_through_pymc():
    model = cz.Trend(RESPONSES["poisson"], **NESTED, priors={"coef": pz.HalfNormal(1)})
    problem = model._bind(book())
    assert problem.compile() is None
    start = problem.starts(np.random.default_rng(0), 1)[0]
    assert start["coef"] > 0
    assert set(start) == {each.name for each in problem.build().free_RVs}
