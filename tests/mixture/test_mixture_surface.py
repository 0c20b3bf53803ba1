"""Bad input, saving, comparison and pictures."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd
import polars as pl
import pytest
from statsmodels.duration.survfunc import SurvfuncRight

import claimzoo as cz
from claimzoo.mixture.plots.canvas import product_limit
from claimzoo.priors import Prior

CLAIM = cz.LogNormal("claim")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"response": cz.Poisson("n")}, "takes LogNormal"),
        ({"response": cz.Gamma("claim ~ 0 + kind")}, "needs its intercept"),
        ({"response": cz.Gamma("claim ~ auto(a, b)")}, "cannot choose terms"),
        ({"response": cz.Gamma("claim ~ log(claim)")}, "cannot be a covariate"),
        ({"weights_by": "(1|zone)"}, "slopes and factors"),
        ({"weights_by": 3}, "columns' names"),
        ({"tail_above": "best"}, "'auto'"),
        ({"response": cz.Gamma("claim", claims="n")}, "single claims"),
        ({"components": 0}, "whole number"),
        ({"components": 400}, "beyond the limit of 100"),
        ({"components": "best"}, "'auto'"),
        ({"truncated_below": [1, 2]}, "name of a column"),
        ({"truncated_below": 10, "censored_above": 5}, "above truncated_below=10"),
        ({"truncated_below": 10, "tail_above": 9}, "above truncated_below=10"),
        ({"tail_above": 10, "censored_above": 5}, "above tail_above=10"),
        ({"point_masses": [np.nan]}, "finite"),
    ],
)
def test_impossible_models_are_refused(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        cz.Mixture(**{"response": CLAIM} | arguments)


@pytest.mark.parametrize(
    ("cells", "options", "message"),
    [
        ({"claim": -5.0}, {}, r"'claim' is negative in row 3 \(-5"),
        ({"claim": 0.0}, {}, r"point_masses=\[0\].*Tweedie"),
        ({"claim": 5.0}, {"truncated_below": 10}, "below its truncation point in row 3"),
        ({"d": np.nan}, {"truncated_below": "d"}, "'d' is blank in row 3"),
        ({"top": 1.0}, {"truncated_below": "d", "censored_above": "top"}, "'top' puts the limit"),
        ({}, {"censored_above": "tpo"}, "Did you mean 'top'"),
        ({"claim": 1204.5}, {"point_masses": [1204]}, "nearest is 1204.5"),
        ({}, {"tail_above": 1e12}, "0 uncensored claims above"),
    ],
)
def test_bad_tables_are_refused(cells, options, message, paper_claims):
    table = paper_claims.assign(d=10.0, top=np.inf)
    for name, value in cells.items():
        table.loc[3, name] = value
    with pytest.raises(cz.DataError, match=message):
        cz.Mixture(CLAIM, **options).fit(table, "em")


def test_too_few_claims_for_the_components_are_refused(paper_claims):
    with pytest.raises(cz.DataError, match="need at least 120"):
        cz.Mixture(CLAIM, 40).fit(paper_claims.head(100), "em")


def test_blank_and_over_limit_rows_are_announced(paper_claims):
    table = paper_claims.copy()
    table.loc[3, "claim"] = np.nan
    before = table.copy()
    with pytest.warns(cz.DataWarning) as caught:
        fit = cz.Mixture(CLAIM, 2, censored_above=1e8).fit(table, "em", seed=1)
    assert [
        "blank in row 3" in str(caught[0].message),
        "above its limit" in str(caught[1].message),
    ] == [True, True]
    assert len(fit.observed) == len(table) - 1
    assert fit.memberships().loc[3].isna().all()
    pd.testing.assert_frame_equal(table, before)


def test_memberships_take_a_polars_table(full_fit, messy):
    assert np.array_equal(full_fit.memberships(pl.from_pandas(messy)), full_fit.memberships(messy))


def test_claims_closed_without_payment_are_a_point_mass(paper_claims):
    table = paper_claims.assign(claim=paper_claims["claim"].mask(paper_claims.index < 300, 0))
    fit = cz.Mixture(CLAIM, 2, point_masses=[0]).fit(table, "em", seed=1)
    paid = cz.Mixture(CLAIM, 2).fit(table[300:], "em", seed=1)
    assert fit.cdf(0).item() == pytest.approx(300 / 1161)
    assert fit.quantile(0.2) == 0
    assert fit.mean().item() == pytest.approx(paid.mean().item() * 861 / 1161, rel=1e-5)


def test_priors_are_listed_checked_and_used(full_model, messy, paper_claims):
    names = ["reported_weight", "median", "sigma", "tail_scale", "tail_shape"]
    assert list(full_model().describe(messy).index) == names
    tight = Prior("LogNormal", {"mu": np.log(2.0), "sigma": 0.001})
    with pytest.raises(ValueError, match="Did you mean 'sigma'"):
        cz.Mixture(CLAIM, priors={"sigam": tight}).describe(paper_claims)
    with pytest.raises(ValueError, match="allows negative"):
        full_model(priors={"tail_shape": Prior("Normal", {"mu": 0, "sigma": 1})}).describe(messy)
    fit = cz.Mixture(CLAIM, 1, priors={"sigma": tight}).fit(paper_claims, seed=1, progress=False)
    assert fit.posterior["sigma"].mean() == pytest.approx(2, rel=0.01)


@pytest.mark.parametrize("family", [cz.LogNormal, cz.Gamma, cz.Normal])
def test_prior_predictive_claims_respect_their_terms(family, full_model, messy):
    drawn = full_model(family).prior_predictive(messy, draws=100, seed=1).replicates["claim"]
    assert np.isfinite(drawn).all()
    assert (drawn >= messy["deductible"].to_numpy()).all()


def test_saved_fit_and_refit_agree_in_a_spawned_process(full_model, messy, tmp_path):
    model = full_model(priors={"tail_shape": Prior("Gamma", {"alpha": 4, "beta": 20})})
    fit = model.fit(messy, seed=1, draws=600, progress=False)
    fit.save(tmp_path / "fit.nc")
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        opened = pool.submit(cz.load, tmp_path / "fit.nc").result()
        again = pool.submit(model.fit, messy, seed=1, draws=600, progress=False).result()
    assert opened.model == model
    pd.testing.assert_frame_equal(opened.predict(messy), fit.predict(messy), check_exact=True)
    assert again.posterior.equals(fit.posterior)


def test_compare_refuses_probabilities_against_densities(full_model, messy):
    fit = full_model().fit(messy, "em", seed=1)
    with pytest.warns(cz.DataWarning, match="tied"):
        smooth = full_model(point_masses=[]).fit(messy, "em", seed=1)
    with pytest.raises(cz.DataError, match=r"point masses at 150, 1000.*different units"):
        cz.compare({"smooth": smooth, "masses": fit})
    with pytest.warns(cz.DataWarning, match="tied"):
        uncensored = full_model(censored_above=None).fit(messy, "em", seed=1)
    with pytest.raises(cz.DataError, match="censored"):
        cz.compare({"a": fit, "b": uncensored})
    gamma = full_model(cz.Gamma).fit(messy, "em", seed=1)
    assert len(cz.compare({"a": fit, "b": gamma}).table) == 2


def test_compare_scores_new_claims_and_refuses_old_ones(paper_em, paper_claims):
    other = cz.datasets.teodorescu(seed=2)
    with pytest.raises(cz.DataError, match="different values"):
        cz.compare({"a": paper_em, "b": paper_em.model.fit(other, "em", seed=1)})
    with pytest.raises(cz.DataError, match="fitted to held-out"):
        cz.compare({"a": paper_em}, holdout=pd.concat([other, paper_claims[:9]]))
    score = cz.compare({"a": paper_em}, holdout=other).table["holdout_score"].item()
    assert score == pytest.approx(np.log(paper_em.pdf(other["claim"])).sum().item())


def test_loo_agrees_with_arviz_and_the_report_is_written(full_fit, tmp_path):
    import arviz as az

    light = full_fit.thin(400)
    assert light.loo()["elpd"].sum() == pytest.approx(az.loo(light.idata).elpd, abs=0.1)
    page = cz.compare({"full": light}).to_html(tmp_path / "report.html").read_text()
    assert "Anderson-Darling" in page
    assert page.count("<img") == len({*light.plots} - {"rank", "energy"})


def test_histogram_has_scotts_bins_and_the_fit_has_their_area(paper_em, paper_claims):
    axes = paper_em.plot().axes[0]
    heights, edges, _ = axes.patches[0].get_data()
    expected = np.histogram_bin_edges(np.log10(paper_claims["claim"]), "scott")
    np.testing.assert_allclose(np.log10(edges), expected)
    x, y = axes.lines[-1].get_data()
    drawn = np.trapezoid(y, np.log10(x)) / np.diff(expected)[0]
    assert drawn == pytest.approx(heights.sum(), rel=0.01)


@pytest.mark.parametrize("kind", ["histogram", "ecdf", "qq", "survival"])
def test_pictures_of_normal_components_with_negative_claims(kind):
    fit = cz.Mixture(cz.Normal("claim"), 2).fit(
        cz.datasets.teodorescu(table=1, seed=1), "em", seed=1
    )
    lines = fit.plot(kind).axes[0].lines
    assert lines
    assert all(np.isfinite(line.get_xydata()).all() for line in lines)


def test_product_limit_matches_statsmodels(full_fit):
    claims = full_fit._problem.claims
    theirs = SurvfuncRight(claims.amount, ~claims.is_censored, entry=claims.threshold - 1e-9)
    amounts, left = product_limit(claims)
    np.testing.assert_allclose(amounts, theirs.surv_times)
    np.testing.assert_allclose(left, theirs.surv_prob, atol=1e-12)
