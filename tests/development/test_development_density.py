"""The compiled posteriors against the PyMC models, and the simulations against both."""

from dataclasses import replace

import numpy as np
import preliz as pz
import pymc as pm
import pytensor
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import claimzoo as cz
from claimzoo.development.compiled.posterior import Coordinates, Preconditioned
from claimzoo.development.increments import Increment
from claimzoo.development.problem import flat_draws
from claimzoo.priors.kernel import constrain_draws
from claimzoo.priors.parameters import flatten, split


def awkward(table):
    """Return the table with a hole in each kind, a zero and a fall."""
    table, year, lag = table.copy(), table["year"], table["lag"]
    table.loc[(year == 2019) & (lag == 3), "reported"] = np.nan
    table.loc[(year == 2020) & (lag == 2), "paid"] = np.nan
    table.loc[(year == 2022) & (lag == 1), "paid"] = 0.0
    table.loc[(year == 2021) & (lag == 4), "reported"] *= 0.7
    return table


def log_density(problem):
    """Return the model's log density and its slopes, as a function of the untransformed values."""
    plain = pm.model.transform.conditioning.remove_value_transforms(problem.build())
    # PyMC's own sum of a pool's terms has more operands than Python mode takes.
    total = sum(each.sum() for each in plain.logp(sum=False))
    inputs = [plain.rvs_to_values[plain[each.name]] for each in problem.parameters]
    slopes = pm.math.concatenate([each.ravel() for each in pytensor.grad(total, inputs)])
    return plain.compile_fn([total, slopes], inputs=inputs, mode=pytensor.Mode("py", None))


@pytest.mark.parametrize(
    "changes",
    [
        {"segments": ["insurer"]},
        {"segments": ["insurer"], "reported": None, "premium": None},
        {"paid": None, "priors": {"level_sd": pz.HalfNormal(0.2), "share": pz.StudentT(4, -1, 1)}},
    ],
    ids=["both", "paid", "reported"],
)
def test_the_kernel_is_the_pymc_model(model, pool, changes):
    table = awkward(pool if "segments" in changes else pool.query("insurer == 2"))
    problem = replace(model, **changes)._bind(table)
    compiled, rng = problem.compile(), np.random.default_rng(1)
    size, parameters = compiled.size, problem.parameters
    free = compiled._target.coordinates.centre[np.argsort(compiled._target.coordinates.place)]
    free = free + rng.normal(0, 0.02, size)
    # In plain coordinates about this point, no rounding stands between the two.
    plain = Coordinates.plain(size, 0, np.arange(size), free)
    ours, gradient = Preconditioned(compiled._target._replace(coordinates=plain))(np.zeros(size))

    flat = constrain_draws(compiled.priors, free[None].copy())[0]
    values = split(parameters, flat)
    theirs, slopes = log_density(problem)(values)
    is_positive = flatten(
        parameters, {p.name: np.full(p.shape, p.name.endswith("_sd")) for p in parameters}
    )
    stretch = np.where(is_positive, flat, compiled.priors.unit)
    assert ours == pytest.approx(theirs + np.log(stretch).sum(), rel=1e-9)
    assert_allclose(gradient, slopes * stretch + is_positive, rtol=1e-5, atol=1e-5)

    posterior = problem.posterior({name: each[None, None] for name, each in values.items()})
    log_prior = sum(
        stats.norm.logpdf(values[p.name], 0, values[p.scaled_by[0]]).sum()
        if p.scaled_by
        else p.prior.log_density(values[p.name]).sum()
        for p in parameters
    )
    assert problem.joint_log_likelihood(posterior).item() + log_prior == pytest.approx(theirs)


def test_pymc_samples_each_effect_as_a_standard_normal(model, cells):
    built = model.build(cells)
    point = built.initial_point(random_seed=1)
    point["level_recentred__"] = z = np.linspace(-1, 2, 5)
    density = built.compile_logp([built["level"]], mode="FAST_COMPILE")
    assert density(point) == pytest.approx(stats.norm.logpdf(z).sum())


def test_the_change_of_coordinates_keeps_the_posterior(model, pool):
    compiled = replace(model, segments=["insurer"])._bind(pool).compile()
    size, by, rng = compiled.size, compiled._target.coordinates, np.random.default_rng(2)
    factor = np.zeros((size, size))
    factor[:, : by.shared] = by.factor[:, : by.shared]
    for start in range(by.shared, size, by.own):
        own = slice(start, start + by.own)
        factor[own, own] = by.factor[own, by.shared : by.shared + by.own]

    def free(position):
        mean, sd = by.shrinkage.moments(position)
        return (by.centre + factor @ (mean + position * sd))[np.argsort(by.place)]

    def slopes(function, at):
        return np.array([function(at + e) - function(at - e) for e in 1e-5 * np.eye(size)]) / 2e-5

    gaps = []
    for position in rng.normal(0, 0.7, (3, size)):
        plain = Coordinates.plain(size, 0, np.arange(size), free(position))
        density, slope = Preconditioned(compiled._target._replace(coordinates=plain))(
            np.zeros(size)
        )
        ours, gradient = compiled(position)
        jacobian = slopes(free, position)
        gaps.append(ours - density - np.linalg.slogdet(jacobian)[1])
        scales = slopes(lambda at: np.log(by.shrinkage.moments(at)[1]).sum(), position)
        # The map is in single precision.
        assert_allclose(gradient, jacobian @ slope + scales, atol=2e-3)
        assert_allclose(
            compiled.to_free(constrain_draws(compiled.priors, free(position)[None])[0]),
            position,
            atol=1e-8,
        )
    assert np.ptp(gaps) < 1e-3


@pytest.mark.parametrize("preset", ["csr", "cay"])
def test_meyers_kernel_is_the_pymc_model_with_its_effects_integrated_out(model, cells, preset):
    priors = {"alpha": pz.Normal(0.1, 0.5)}
    table = cells.query("not (year == 2020 and lag == 2)")
    problem = replace(model, preset=preset, priors=priors)._bind(table)
    compiled, parameters = problem.compile(), problem.parameters
    function = log_density(problem)
    free = np.r_[np.linspace(-3, -6, 6), 0.4]
    own = compiled.to_values(free[None].copy())[0, : compiled.size]

    def at(effects):
        density, slopes = function(split(parameters, np.r_[own, effects]))
        return density, slopes[compiled.size :]

    # The log density is a parabola in the effects, so Laplace's formula is exact.
    slope = at(np.zeros(11))[1]
    curvature = np.array([slope - at(each)[1] for each in np.eye(11)])
    peak = np.linalg.solve(curvature, slope)
    marginal = at(peak)[0] - np.linalg.slogdet(curvature / (2 * np.pi))[1] / 2
    step = 1e-6 * np.eye(compiled.size)
    moved = [compiled.to_values(free + sign * step)[:, : compiled.size] for sign in (1, -1)]
    log_jacobian = np.log(np.diag(moved[0] - moved[1]) / 2e-6).sum()
    ours, gradient = compiled(free)
    assert ours == pytest.approx(marginal + log_jacobian, abs=1e-6)
    numeric = [(compiled(free + e)[0] - compiled(free - e)[0]) / 2e-6 for e in step]
    assert_allclose(gradient, numeric, atol=1e-6)

    flat = np.tile(compiled.to_values(free[None].copy()), (1, 20_000, 1))
    posterior = problem.finish(problem.posterior(split(parameters, flat)), np.random.default_rng(1))
    drawn = np.column_stack([flat_draws(posterior)[each.name] for each in parameters[2:]])
    standard = (drawn - peak) @ np.linalg.cholesky(curvature)
    assert_allclose(standard.mean(axis=0), 0, atol=4 / np.sqrt(20_000))
    assert_allclose(np.cov(standard.T), np.eye(11), atol=4 * np.sqrt(2 / 20_000))

    first = posterior.isel(draw=[0])
    values = {each.name: first[each.name].to_numpy()[0, 0] for each in parameters}
    log_prior = sum(each.prior.log_density(values[each.name]).sum() for each in parameters)
    expected = function(values)[0] - log_prior
    assert problem.joint_log_likelihood(first).item() == pytest.approx(expected)


@pytest.mark.parametrize("skew", [-0.5, 0.0, 0.7])
def test_the_skewed_t_has_its_mean_and_its_draws_follow_its_density(skew):
    noise = Increment(np.array(2.0), np.array(0.5), np.array(skew))

    def moment(power):
        sides = (-np.inf, noise.mode), (noise.mode, np.inf)
        return sum(
            integrate.quad(lambda x: x**power * np.exp(noise.log_density(x)), *side)[0]
            for side in sides
        )

    assert_allclose([moment(0), moment(1)], [1, 2], rtol=1e-7)
    drawn = noise._replace(mean=np.full(20_000, 2.0)).draw(np.random.default_rng(1))
    assert stats.kstest(noise.normal_score(drawn), "norm").pvalue > 0.001


@pytest.mark.parametrize("changes", [{}, {"reported": None}, {"preset": "csr"}, {"preset": "cay"}])
def test_a_table_simulated_at_known_parameters_has_normal_residuals(model, cells, changes):
    fixed = {"typical_loss_ratio": 0.7, "noise_floor": 0.01, **changes}
    problem, rng, scores = replace(model, **fixed)._bind(cells), np.random.default_rng(1), []
    values = {name: each[None, None] for name, each in problem.starts(rng, 1)[0].items()}
    for _ in range(40):
        simulated = problem.model._bind(problem.simulate_table(values, cells, rng))
        scores += simulated.residuals(flat_draws(problem.posterior(values)), 0).values()
    scores = np.ravel(scores)
    assert stats.kstest(scores[~np.isnan(scores)], "norm").pvalue > 0.001


def test_the_model_passes_a_short_calibration(model, cells):
    settings = {"replications": 12, "seed": 1, "chains": 2, "draws": 200, "tune": 150}
    check = cz.calibrate(model, cells.query("year > 2020"), progress=False, **settings)
    # The priors allow negative case reserves throughout, and such a table is taken for a mistake.
    refused = check.replications.query("status == 'refused'").iloc[:, -1]
    assert refused.str.contains("exceeds 'reported' in most cells").all()
    assert check.table["ranked"].min() == 12 - len(refused)
    assert check.ok
    with pytest.raises(ValueError, match="add a premium column"):
        cz.calibrate(replace(model, premium=None), cells)
