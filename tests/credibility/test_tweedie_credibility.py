"""A Tweedie response, against statsmodels, glum, the tweedie package and numerical integrals."""

from functools import cache

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import claimzoo as cz
from claimzoo.cli.spec import read_spec

QUIET = {"seed": 1, "progress": False, "cores": 1}
MODEL = cz.Credibility(cz.Tweedie("cost ~ use + x", exposure="years", power=1.6), ["region"])


def book(seed=0, rows=4_000, power=1.6, dispersion=40.0):
    """Poisson numbers of gamma claims, most of them none."""
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({"use": rng.choice(["a", "b"], rows), "region": rng.integers(0, 12, rows)})
    table = table.assign(x=rng.integers(0, 3, rows), years=rng.uniform(0.1, 2, rows))
    effect = rng.normal(0, 0.4, 12)[table.region]
    mean = 100 * np.exp(0.3 * (table.use == "b") + 0.2 * table.x + effect)
    claims = rng.poisson(table.years * mean ** (2 - power) / (dispersion * (2 - power)))
    scale = dispersion * (power - 1) * mean ** (power - 1)
    return table.assign(cost=rng.gamma(claims * (2 - power) / (power - 1), scale))


@cache
def fitted(method):
    return MODEL.fit(book(), method, **QUIET)


@pytest.mark.parametrize("power", [1.05, 1.5, 1.95])
@pytest.mark.parametrize("dispersion", [0.3, 40.0])
def test_the_interpolated_series_is_the_sum_over_rows(power, dispersion):
    response = cz.Tweedie("cost", exposure="years", power=power)
    problem = cz.Credibility(response)._bind(book(1, 20_000, power, dispersion))
    rows, cells = problem.rows, problem.portfolio
    assert len(cells.cells.keyed.keys) < 0.5 * (rows.value > 0).sum()
    for trial in dispersion * np.array([0.1, 1, 30]):
        by_row = response.distribution(4.7 + rows.offset, trial, rows.weight).logpdf(rows.value)
        assert cells.log_likelihood(np.array([4.7]), trial)[0] == pytest.approx(by_row.sum(), 1e-10)


def test_the_glm_is_that_of_statsmodels_and_glum_on_the_swedish_motorcycles(real_data):
    sm, glum = pytest.importorskip("statsmodels.api"), pytest.importorskip("glum")
    table = pd.read_csv(real_data / "swmotorcycle.csv.gz").query("Exposure > 0")
    response = cz.Tweedie("ClaimAmount ~ OwnerAge + VehAge", exposure="Exposure")
    fit = cz.Credibility(response).fit(table, "backfit", **QUIET)
    ours, dispersion = fit.summary().filter(like="coef", axis=0), fit.posterior["dispersion"].item()
    x, rate = table[["OwnerAge", "VehAge"]].astype(float), table.ClaimAmount / table.Exposure
    family = sm.families.Tweedie(var_power=1.5)
    glm = sm.GLM(rate, sm.add_constant(x), family, var_weights=table.Exposure)
    theirs = glm.fit(scale=dispersion, tol=1e-12)
    assert_allclose(ours["mean"], theirs.params[1:], rtol=1e-6)
    assert_allclose(ours["sd"], theirs.bse[1:], rtol=1e-5)
    other = glum.GeneralizedLinearRegressor(
        family=glum.TweedieDistribution(1.5), alpha=0, gradient_tol=1e-8
    ).fit(x, rate, sample_weight=table.Exposure)
    assert_allclose(fit.predict(table)["mean"], other.predict(x) * table.Exposure, rtol=1e-5)


def test_the_likelihood_and_its_peak_are_the_tweedie_packages():
    tweedie, table = pytest.importorskip("tweedie").tweedie, book(rows=500)
    fit = cz.Credibility(MODEL.response).fit(table, "backfit", **QUIET)
    mean, dispersion = fit.predict(table)["mean"].to_numpy(), fit.posterior["dispersion"].item()
    below, at, above = (
        tweedie(p=1.6, mu=mean, phi=each * table.years.to_numpy() ** -0.6).logpdf(table.cost)
        for each in dispersion * np.array([0.999, 1, 1.001])
    )
    assert_allclose(fit.log_score(table), at, rtol=1e-8)
    assert fit.loglik == pytest.approx(at.sum())
    assert at.sum() > max(below.sum(), above.sum())


@pytest.mark.parametrize("method", MODEL.methods)
def test_every_method_finds_the_truth_and_passes_the_checks(method):
    fit = fitted(method)
    truth = pd.Series({"coef[x]": 0.2, "dispersion": 40.0, "region_sd": 0.4})
    found = fit.summary().loc[truth.index]
    assert (abs(found["mean"] - truth) < 3 * found["sd"]).all()
    assert fit.diagnostics.ok
    assert not fit.diagnostics.misfits
    assert_allclose(fit.predict(book())["mean"], fitted("nuts").predict(book())["mean"], rtol=0.05)
    assert fit.relativities().exposure.iloc[0] == pytest.approx(book().years.sum())
    table = fit.credibility()
    blend = table.credibility * table.indicated + (1 - table.credibility) * table.manual
    assert_allclose(table.estimate, blend, rtol=1e-6 if method == "backfit" else 0.05)


def test_a_posteriors_scores_are_the_densitys_in_known_and_new_levels():
    fit, new = fitted("nuts").thin(100), book().head(4).assign(cost=[0.0, 30.0, 900.0, 40_000.0])
    response, rater = MODEL.response, fit._rater
    rows = fit._problem.reader.read_for_prediction(new)
    known = rater.linear(rows, np.arange(rater.draws), []) + rows.offset
    density = response.distribution(known, rater.dispersion, rows.weight).logpdf(new.cost)
    assert_allclose(fit.log_score(new), special.logsumexp(density, 0, 1 / rater.draws), rtol=1e-9)
    z = np.linspace(-12, 12, 401)[:, None, None]
    unseen = known - rater.effects[0][:, rows.levels[0]] + z * rater.sds[0]
    density = response.distribution(unseen, rater.dispersion, rows.weight).logpdf(new.cost)
    exact = special.logsumexp(density + stats.norm.logpdf(z), (0, 1), 0.06 / rater.draws)
    assert_allclose(fit.log_score(new.assign(region=99)), exact, atol=1e-6)


def test_a_ratio_with_weights_is_the_same_model_and_gives_compare_the_same_premiums():
    table, new = (each.assign(rate=each.cost / each.years) for each in (book(), book(2, 300)))
    response = cz.Tweedie("rate ~ use + x", weights="years", power=1.6)
    ratio = cz.Credibility(response, ["region"]).fit(table, "backfit", **QUIET)
    expected = fitted("backfit").predict(new)["mean"]
    for fit in (ratio, fitted("backfit")):
        assert_allclose(fit._premiums(new), np.transpose([new.cost, expected, new.years]), 1e-6)


def test_laplace_agrees_with_nuts_on_a_walk_and_a_pair():
    table = book(4).assign(age=lambda rows: rows.index % 8)
    response = cz.Tweedie("cost ~ walk(x) + walk(age) + pair(x, age)", exposure="years", power=1.6)
    quick, exact = (cz.Credibility(response).fit(table, m, **QUIET) for m in ("laplace", "nuts"))
    ours, theirs = (fit.predict(table.head(50)) for fit in (quick, exact))
    assert (ours - theirs).abs().div(theirs.upper - theirs.lower, axis=0).max(axis=None) < 0.1


def test_partitions_give_the_same_fit():
    fit = MODEL.fit(dd.from_pandas(book(), 5), "backfit", **QUIET)
    assert_allclose(fit.summary(), fitted("backfit").summary(), rtol=1e-6)
    assert not fit.diagnostics.misfits


def test_no_exposure_costs_nothing():
    idle = book().head(2).assign(years=0.0)
    assert not fitted("nuts").predict(idle).to_numpy().any()
    assert not fitted("nuts").simulate(idle).any()


@pytest.mark.parametrize(("power", "advice"), [(1.2, "smaller power"), (1.85, "larger power")])
def test_the_check_names_a_wrong_power(power, advice):
    table = book(3, 20_000, power, 40 * 100 ** (1.6 - power) * 0.4 / (2 - power))
    assert advice in MODEL.fit(table, "backfit", **QUIET).diagnostics.misfits[0]


def test_a_level_without_a_loss_is_named():
    table = book().assign(cost=lambda rows: rows.cost * (rows.use == "a"))
    with pytest.warns(cz.DataWarning, match="use has no claims at b"):
        MODEL.fit(table, "backfit", **QUIET)


def test_refusals_name_the_cause():
    with pytest.raises(cz.DataError, match="no loss at all"):
        MODEL.fit(book().assign(cost=0.0))
    with pytest.raises(TypeError, match="already a pure premium"):
        cz.PurePremium(cz.Credibility(cz.Poisson("n")), MODEL)
    normal = cz.Credibility(cz.Normal("cost"))
    with pytest.raises(cz.DataError, match="a zero a probability"):
        cz.compare({"Tweedie": fitted("backfit"), "normal": normal.fit(book(), "backfit")})
    with pytest.raises(cz.DataError, match="a probability where the other"):
        cz.cross_validate({"Tweedie": MODEL, "normal": normal}, book(), method="backfit")


def test_a_spec_states_a_tweedie_and_a_cap(tmp_path):
    (path := tmp_path / "spec.toml").write_text("""
[models.tweedie]
kind = "Credibility"
response = { family = "Tweedie", formula = "cost ~ use + x", exposure = "years", power = 1.6 }
groups = ["region"]
[models.capped]
kind = "Credibility"
response = { family = "Gamma", formula = "cost", cap = 50_000 }
""")
    models = [each.model for each in read_spec(path).candidates.values()]
    assert models == [MODEL, cz.Credibility(cz.Gamma("cost", cap=50_000))]
