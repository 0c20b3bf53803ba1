"""The recommendation, and the scores that rank any fits and judge their distributions."""

import numpy as np
import pandas as pd
import preliz as pz
import pytest
from scipy import stats

import claimzoo as cz

QUIET = {"seed": 1, "progress": False}


@pytest.fixture(scope="module")
def book():
    rng = np.random.default_rng(1)
    rows = pd.DataFrame(rng.normal(size=(3_000, 2)), columns=["a", "noise"])
    mean = np.exp(1 + 0.5 * rows["a"])
    return rows.assign(n=rng.poisson(mean), wild=rng.poisson(mean * rng.gamma(1, 1, len(rows))))


def glm(formula, rows, method="backfit", family=cz.Poisson):
    return cz.Credibility(family(formula)).fit(rows, method, **QUIET)


def test_the_simplest_fit_that_is_not_clearly_behind_is_recommended(book):
    fits = {terms: glm(f"n ~ {terms}", book.head(500)) for terms in ("a + noise", "a", "1")}
    for holdout in (None, book.tail(500)):
        comparison = cz.compare(fits, holdout)
        assert comparison.recommended == "a"
        assert comparison.paragraphs[0].count("“a”") == 1


def test_a_misfit_reaches_the_verdict(book):
    comparison = cz.compare({"only": glm("wild ~ a", book)})
    assert comparison.recommended == "only"
    assert comparison.fits["only"].diagnostics.misfits[0] in comparison.verdict


def test_a_posterior_and_a_point_fit_are_ranked_on_request(book):
    rows = book.head(300)
    fits = {"flat": glm("n", rows, "laplace"), "sloped": glm("n ~ a", rows)}
    unranked = cz.compare(fits)
    assert unranked.recommended is None
    assert "validate=True, which runs cross-validation" in unranked.verdict
    ranked = cz.compare(fits, validate=True)
    assert ranked.recommended == "sloped"
    models = {name: (fit.model, {"method": fit.method}) for name, fit in fits.items()}
    direct = cz.cross_validate(models, rows, **QUIET).table
    for ours, theirs in (("validation_score", "holdout_score"), ("crps", "crps")):
        np.testing.assert_allclose(ranked.table[ours], direct[theirs])


def test_fits_without_a_likelihood_get_a_report_and_a_backtest(tmp_path):
    table = cz.datasets.korn(series=4, seed=1)
    model = cz.Trend(cz.LogNormal("observed"), time="year", segments=["series"])
    fits = {method: model.fit(table, method, seed=1) for method in ("elastic_net", "mean")}
    alone = cz.compare({"net": fits["elastic_net"]})
    assert "Use “net”" in alone.to_html(tmp_path / "one.html").read_text("utf-8")
    assert "No fit is recommended" in cz.compare(fits).to_html(tmp_path / "two.html").read_text(
        "utf-8"
    )
    ranked = cz.compare(fits, validate=True)
    assert isinstance(ranked.validation, cz.Backtest)
    assert ranked.recommended in fits
    assert "Backtest" in ranked.to_html(tmp_path / "ranked.html").read_text("utf-8")


def test_crps_coverage_and_pit_are_those_of_the_closed_forms(book):
    past, new = book.head(1_000), book.tail(2_000)
    right = glm("n ~ a", past)
    comparison = cz.compare({"right": right}, new)
    mean, outcome = right.predict(new)["mean"].to_numpy(), new["n"].to_numpy()
    counts = np.arange(100)[:, None]
    exact = ((stats.poisson.cdf(counts, mean) - (counts >= outcome)) ** 2).sum(axis=0).mean()
    lower, upper = stats.poisson.ppf([[0.05], [0.95]], mean)
    assert comparison.table["crps"].item() == pytest.approx(exact, rel=0.005)
    inside = ((lower <= outcome) & (outcome <= upper)).mean()
    assert comparison.table["coverage"].item() == pytest.approx(inside, abs=0.01)
    assert stats.kstest(comparison._outcomes["right"]["pit"], "uniform").pvalue > 0.01
    narrow = cz.compare({"wrong": glm("wild ~ a", past)}, new)
    assert narrow.table["coverage"].item() < 0.8
    heights = narrow.plot("pit").axes[0].patches[0].get_data().values
    assert heights[0] > 2 * heights[len(heights) // 2] < heights[-1]


def test_reloo_gives_a_dominant_row_its_exact_score():
    counts, years = np.array([2, 3, 1, 2, 1_200]), np.array([1, 1, 1, 1, 500])
    model = cz.HMM(cz.Poisson("n", exposure="e"), states=1, priors={"count_rate": pz.Gamma(2, 1)})
    fit = model.fit(pd.DataFrame({"n": counts, "e": years}), **QUIET)
    # Given the other rows, a gamma prior makes each count a negative binomial.
    others = 1 + years.sum() - years
    exact = stats.nbinom.logpmf(counts, 2 + counts.sum() - counts, others / (others + years))
    plain, refitted = (
        cz.compare({"fit": fit}, reloo=reloo).table.iloc[0] for reloo in (False, True)
    )
    assert plain["high_pareto_k"] == refitted["refitted_rows"] == 1
    assert refitted["high_pareto_k"] == 0
    assert refitted["elpd_loo"] == pytest.approx(exact.sum(), abs=0.15)
    assert plain["elpd_loo"] > exact.sum() + 0.5


@pytest.mark.filterwarnings("ignore:.*is blank in:claimzoo.DataWarning")
@pytest.mark.parametrize("kind", ["credibility", "hmm", "trend", "mixture"])
def test_a_row_left_out_scores_as_a_reliable_loo_does(kind):
    rng = np.random.default_rng(1)
    table = pd.DataFrame({"t": range(60), "x": rng.normal(size=60), "y": rng.lognormal(0, 0.3, 60)})
    table["n"] = rng.poisson(np.repeat([5, 15, 5, 15], 15) * np.exp(0.2 * table["x"]))
    model = {
        "credibility": cz.Credibility(cz.NegativeBinomial("n ~ x")),
        "hmm": cz.HMM(cz.Poisson("n ~ x"), time="t"),
        "trend": cz.Trend(cz.LogNormal("y"), time="t", preset="normal"),
        "mixture": cz.Mixture(cz.LogNormal("y"), 1),
    }[kind]
    whole = model.fit(table, **QUIET)
    (name,) = whole.observed
    without = model.fit(table.assign(**{name: table[name].mask(table["t"] == 15)}), **QUIET)
    assert without._score_left_out(whole, 15) == pytest.approx(whole.loo()["elpd"][15], abs=0.1)


def test_few_units_do_not_hand_the_verdict_to_a_fit_that_trails_widely():
    rng = np.random.default_rng(1)
    rows = pd.DataFrame({"zone": np.arange(1_200) % 6})
    rows["n"] = rng.poisson(np.where(rows["zone"] == 0, 2.5, 1))
    fits = {terms: glm(f"n ~ {terms}", rows.head(600), "laplace") for terms in ("1", "(1|zone)")}
    comparison = cz.compare(fits, rows.tail(600))
    assert "cannot tell these apart" in comparison.verdict
    assert comparison.recommended == "(1|zone)"
