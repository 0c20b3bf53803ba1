from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import claimzoo as cz
from portfolios import PREMIUM, RESPONSES, portfolio

MODEL = cz.Credibility(RESPONSES["poisson"], ["brand"])
MISSPELT = cz.Credibility(RESPONSES["poisson"], ["brnad"])
QUICK = {"method": "backfit", "seed": 1, "progress": False}


@pytest.fixture(scope="module")
def table():
    return portfolio(1, rows=600).rename(index=lambda row: f"P{row % 500}")


def test_a_grid_names_every_combination():
    counts = {"Poisson": cz.Poisson("n"), "NB": cz.NegativeBinomial("n")}
    models = cz.grid(cz.HMM(counts["NB"], time="t"), count=counts, states=np.arange(2, 4))
    assert list(models) == [
        "Poisson, states=2",
        "Poisson, states=3",
        "NB, states=2",
        "NB, states=3",
    ]
    assert models["Poisson, states=3"] == cz.HMM(counts["Poisson"], states=3, time="t")


@pytest.mark.parametrize(
    ("choices", "message"),
    [
        ({}, "needs choices"),
        ({"group": [[]]}, "Did you mean 'groups'"),
        ({"preset": "hoiback"}, "takes a list of choices"),
        ({"preset": []}, "has no choices"),
        ({"preset": ["default", "default"]}, "comes twice"),
        ({"preset": ["default", "other"]}, "'preset=other' is not a valid model"),
    ],
    ids=["none", "misspelt", "text", "empty", "repeated", "invalid"],
)
def test_a_wrong_grid_is_explained(choices, message):
    with pytest.raises((TypeError, ValueError), match=message):
        cz.grid(MODEL, **choices)


def test_candidates_are_plain_fits_and_a_failure_loses_no_other(table, capsys):
    models = {"misspelt": MISSPELT, **cz.grid(MODEL, groups=[[], ["brand"]])}
    with pytest.warns(RuntimeWarning, match="1 of 3 fits could not be made") as caught:
        fits = cz.fit_candidates(models, table, method="backfit", seed=1)
    assert [each.filename for each in caught] == [__file__]
    assert capsys.readouterr().err.endswith("Finished 3 of 3 fits.\n")
    assert "Did you mean 'brand'" in fits.failures["misspelt"]
    assert "Not fitted: 'misspelt'" in repr(fits)
    assert "misspelt" not in fits
    assert fits["groups=['brand']"].loglik == MODEL.fit(table, **QUICK).loglik
    assert cz.compare(fits).best == "groups=['brand']"


def test_mistakes_that_fail_every_fit_are_raised(table):
    with pytest.raises(cz.DataError, match="no column 'brnad'"):
        cz.fit_candidates(MISSPELT, table, **QUICK)
    with pytest.raises(TypeError, match="Did you mean 'draws'"):
        cz.fit_candidates({"a": MODEL, "b": (MODEL, {"drawz": 9})}, table)


def test_a_segment_does_not_depend_on_the_others(table):
    options = {**QUICK, "method": "mcem", "tolerance": 0.3}
    fits = cz.fit_segments(MODEL, table, by="years", **options)
    alone = cz.fit_segments(
        MODEL, table.query("years == 2").astype({"years": int}), by="years", **options
    )
    pd.testing.assert_frame_equal(fits.summary().loc[2.0], alone[2].summary(), check_exact=True)
    assert len({fit.seed for fit in fits.values()}) == 3


def test_each_row_is_predicted_by_its_own_segment(table):
    table = table.assign(is_north=table["region"] == "N")
    fits = cz.fit_segments(cz.Credibility(cz.Poisson("n")), table, by=["zone", "is_north"], **QUICK)
    assert list(fits)[:3] == [("a", False), ("a", True), ("b", False)]
    assert fits.summary().index.names == ["zone", "is_north", "parameter"]
    averages = table.groupby(["zone", "is_north"])["n"].transform("mean")
    pd.testing.assert_series_equal(fits.predict(table)["mean"], averages, check_names=False)
    with pytest.raises(cz.DataError, match=r"segment \('z', .*which has no fit, in rows P"):
        fits.predict(table.replace({"zone": {"b": "z"}}))


def test_a_failed_segment_is_reported_and_not_predicted(table):
    spoilt = table.assign(n=table["n"].where(table["years"] < 2, -1))
    with pytest.warns(RuntimeWarning, match="2.0: DataError: Column 'n' is not a count"):
        fits = cz.fit_segments(MODEL, spoilt, by="years", **QUICK)
    assert (list(fits), list(fits.failures)) == ([0.5, 1.0], [2.0])
    with pytest.raises(cz.DataError, match="Its fit failed"):
        fits.predict(table)
    with pytest.raises(cz.DataError, match="'zone' is blank"):
        cz.fit_segments(MODEL, table.assign(zone=None), by="zone")


def test_cross_validation_equals_that_done_by_hand(table):
    table = table.reset_index(drop=True)
    result = cz.cross_validate(cz.Credibility(cz.Poisson("n")), table, folds=4, **QUICK)
    fold, claims = result.predictions["fold"].sort_index(), table["n"]
    assert fold.value_counts().tolist() == [150] * 4
    rate = (claims.sum() - claims.groupby(fold).transform("sum")) / 450
    found = result.table.iloc[0]
    assert found["holdout_score"] == pytest.approx(stats.poisson(rate).logpmf(claims).sum())
    assert found["rmse"] == pytest.approx(np.sqrt(((rate - claims) ** 2).mean()))
    assert result.by_fold()["rows"].sum() == 600


def test_cross_validation_finds_the_true_group_and_feeds_the_report(table, tmp_path):
    models = cz.grid(MODEL, groups={"plain": [], "by brand": ["brand"]})
    result = cz.cross_validate(models, table, **QUICK)
    assert result.best == "by brand"
    assert "“by brand” is best" in result.verdict
    comparison = cz.compare(cz.fit_candidates(models, table, **QUICK))
    page = comparison.to_html(tmp_path / "report.html", sections=result.sections())
    assert "Over 600 rows in 5 folds" in page.read_text(encoding="utf-8")


def test_models_are_compared_on_the_folds_that_all_completed(table):
    # Without its one row, the covariate is constant and cannot be fitted.
    rare = table.assign(x=1.0 * (np.arange(len(table)) == table["n"].argmax()))
    models = {"zones": MODEL, "flat": replace(MODEL, response=cz.Poisson("n")), "bad": MISSPELT}
    with pytest.warns(RuntimeWarning, match="4 of 9 fits could not be made"):
        result = cz.cross_validate(models, rare, folds=3, **QUICK)
    assert result.table["rows"].tolist() == [400, 400]
    assert len(result.by_fold()) == 5
    assert "only the folds that every model completed" in result.verdict
    assert "Left out for fits that could not be made: 'bad'" in result.verdict


def test_a_flaw_in_every_fold_is_warned_of_once(table):
    gaps = table.assign(cost=table["cost"].mask(table["n"] == 3))
    with pytest.warns(cz.DataWarning, match="no amount in rows.*such a message: 3") as caught:
        rows = cz.cross_validate(PREMIUM, gaps, folds=3, **QUICK).predictions
    assert len(caught) == 1
    average = gaps["cost"].sum() / gaps["n"][gaps["n"] != 3].sum()
    assert rows["actual"].sum() == pytest.approx(average * gaps["n"].sum())


def test_a_pure_premium_is_judged_on_the_total_cost(table):
    result = cz.cross_validate(PREMIUM, table.reset_index(drop=True), folds=2, **QUICK)
    np.testing.assert_allclose(result.predictions["actual"].sort_index(), table["cost"])
    assert np.isfinite(result.predictions["log_score"]).all()


def test_a_panel_is_cut_between_policies():
    panel = cz.datasets.berry(policies=60, periods=5, seed=1)
    responses = cz.Poisson("claims"), cz.Gamma("severity", average=True)
    model = cz.HMM(*responses, time="period", policy="policy")
    rows = cz.cross_validate(model, panel, folds=2, method="em", seed=1).predictions.sort_index()
    assert rows["fold"].groupby(panel["policy"]).nunique().eq(1).all()
    held = rows["fold"] == 0
    fit = model.fit(panel[~held], "em", seed=1)
    np.testing.assert_allclose(rows["log_score"][held], fit.log_score(panel[held]))
    np.testing.assert_allclose(rows["actual"], (panel["claims"] * panel["severity"]).fillna(0))
    with pytest.raises(cz.DataError, match=r"by='period' would split.*claimzoo.backtest"):
        cz.cross_validate(model, panel, folds_by="period")


def test_mixtures_are_ranked_only_in_the_same_units():
    claims = pd.DataFrame({"claim": np.random.default_rng(1).lognormal([5, 9] * 100, 0.5)})
    model, options = cz.Mixture(cz.LogNormal("claim")), {**QUICK, "method": "em", "folds": 2}
    result = cz.cross_validate(cz.grid(model, components=[1, 2]), claims, **options)
    assert result.best == "components=2"
    limit = claims["claim"].quantile(0.9)
    with pytest.raises(cz.DataError, match="a probability where the other has a density"):
        cz.cross_validate(
            cz.grid(model, censored_above=[None, limit]), claims[["claim"]].clip(upper=limit)
        )


def test_what_cannot_be_cross_validated_is_explained(table):
    for model in cz.Trend(cz.Normal("ratio"), time="brand"), cz.HMM(cz.Poisson("n")):
        with pytest.raises(ValueError, match=r"model of time.*claimzoo\.backtest"):
            cz.cross_validate(model, table)
    with pytest.raises(cz.DataError, match="explain different values"):
        cz.cross_validate({"count": MODEL, "premium": PREMIUM}, table)
    with pytest.raises(cz.DataError, match=r"folds=5 needs as many.*has 3"):
        cz.cross_validate(MODEL, table, folds_by="zone")


def test_a_pairs_options_come_on_top_of_the_calls(table):
    models = {"own seed": (MODEL, {"seed": 3}), "own method": (MODEL, {"method": "mcem"})}
    fits = cz.fit_candidates(models, table, **QUICK, tolerance=1e-8)
    assert (fits["own seed"].method, fits["own seed"].seed) == ("backfit", 3)
    assert [fit.record.options["tolerance"] for fit in fits.values()] == [1e-8, 0.05]


def test_a_comparison_names_the_candidate_that_could_not_be_fitted(table):
    with pytest.warns(RuntimeWarning, match="could not be made"):
        fits = cz.fit_candidates({"good": MODEL, "misspelt": MISSPELT}, table, **QUICK)
    assert "Could not be fitted: “misspelt”" in cz.compare(fits).verdict


def test_a_row_that_no_fit_can_price_costs_only_itself(table):
    rows = table.reset_index(drop=True).astype({"zone": str})
    rare = rows.index[rows["n"] > 0][0]
    rows.loc[rare, "zone"] = "rare"
    result = cz.cross_validate(
        {"zones": MODEL, "flat": cz.Credibility(cz.Poisson("n"))}, rows, **QUICK
    )
    assert not result.failures
    assert list(result.table["rows"]) == [len(rows) - 1] * 2
    assert rare not in result.predictions.index
    assert (
        f"without their fold: 1. The first: Column 'zone' has a new level in row {rare}"
        in result.verdict
    )


def test_an_hmm_beside_a_tariff_does_not_see_the_held_out_history():
    panel = cz.datasets.berry(policies=60, periods=5, seed=1)
    hmm = cz.HMM(cz.Poisson("claims"), time="period", policy="policy")
    models = {"hmm": (hmm, {"method": "em"}), "flat": cz.Credibility(cz.Poisson("claims"))}
    held = cz.cross_validate(models, panel, folds=2, **QUICK).predictions.query(
        "model == 'hmm' and fold == 0"
    )
    fit = hmm.fit(panel.drop(held.index), "em", seed=1)
    expected = fit.log_score(panel.loc[held.index], update=False)
    np.testing.assert_allclose(held["log_score"], expected)


def test_a_backtest_never_leads_with_a_model_that_failed_its_diagnostics(istanbul):
    two, one = (cz.HMM(cz.NegativeBinomial("claim_count"), time="month", states=n) for n in (2, 1))
    models = {"capped": (two, {"max_iterations": 3}), "steady": one}
    with pytest.warns(cz.ConvergenceWarning):
        result = cz.backtest(models, istanbul, method="em", seed=1, progress=False)
    assert result.table["rmse"].idxmin() == "capped"
    assert result.best == result.table.index[0] == "steady"
    assert "'capped' failed their diagnostics, and are not ranked" in result.verdict


@pytest.mark.parametrize("labels", [np.arange(60)[::-1], np.arange(60) % 7], ids=["own", "shared"])
def test_actual_values_stay_with_their_rows_whatever_the_index(labels):
    claims = cz.datasets.teodorescu(60, seed=1).set_axis(labels)
    claims.iloc[[3, 40], claims.columns.get_loc("claim")] = np.nan
    model = cz.Mixture(cz.LogNormal("claim"), 1)
    with pytest.warns(cz.DataWarning, match="is blank"):
        rows = cz.cross_validate(model, claims, method="em", seed=1, progress=False).predictions
    assert sorted(rows["actual"].items()) == sorted(claims["claim"].dropna().items())
