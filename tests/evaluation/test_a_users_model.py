"""A model from outside the library is evaluated like its own: the manual's, and release 0.1.0's.

saved/example-0.1.0.txt is the example in that release's manual. It must never be edited.
"""

import re
from dataclasses import dataclass
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import claimzoo as cz
from claimzoo.evaluation.calibration import study

TESTS = Path(__file__).parents[1]
QUIET = {"seed": 1, "progress": False}


@pytest.fixture(scope="module", params=["manual", "0.1.0"])
def example(request):
    """Run an example, with its own assertions, and return its names."""
    if request.param == "manual":
        page = (TESTS.parent / "docs" / "adding-a-model.md").read_text("utf-8")
        source = "\n".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)[:2])
    else:
        source = (TESTS / "saved" / "example-0.1.0.txt").read_text("utf-8")
    names = {"__name__": "__main__"}
    exec(compile(source, request.param, "exec"), names)

    @dataclass(frozen=True, repr=False)
    class Timed(names["Geometric"]):
        time: str = "year"

        @property
        def columns(self):
            return self.count, self.time

    timed = Timed if request.param == "0.1.0" else names["Geometric"]
    return SimpleNamespace(**names, timed=timed("claims", time="year"))


def exact_posterior(claims, scaled_from=None):
    """Return a fine grid of rates, and each one's posterior probability."""
    centre = np.log((claims if scaled_from is None else scaled_from).mean() + 0.1)
    logs = centre + np.linspace(-10, 10, 40_001)
    likelihood = claims.sum() * logs - (claims.sum() + len(claims)) * np.log1p(np.exp(logs))
    return np.exp(logs), special.softmax(likelihood + stats.norm.logpdf(logs, centre, 2))


def exact_chances(claims, counts):
    rates, weights = exact_posterior(claims)
    return stats.nbinom.pmf(np.asarray(counts)[:, None], 1, 1 / (1 + rates)) @ weights


def assert_predicted_from(rows, claims):
    rates, weights = exact_posterior(claims)
    assert_allclose(rows["mean"], rates @ weights, rtol=0.015)
    assert_allclose(rows["log_score"], np.log(exact_chances(claims, rows["actual"])), rtol=0.015)


def test_cross_validation_scores_each_fold_from_the_other(example):
    book = example.book
    result = cz.cross_validate(example.Geometric("claims"), book, folds=2, **QUIET)
    rows = result.predictions.sort_index()
    assert_array_equal(rows["actual"], book["claims"])
    for fold in (0, 1):
        assert_predicted_from(rows[rows["fold"] == fold], book["claims"][rows["fold"] != fold])
    assert result.best == "Geometric counts"


def test_a_backtest_forecasts_the_claims_from_the_past_alone(example):
    book = example.book.assign(year=2015 + np.arange(300) // 50)
    book.loc[book["year"] == 2020, "claims"] *= 2
    rows = cz.backtest(example.timed, book, origins=1, **QUIET).forecasts
    past, future = book["claims"][:250], book["claims"][250:]
    assert (set(rows["origin"]), set(rows["period"])) == ({2019}, {2020})
    assert rows["actual"].equals(future.astype(float))
    assert_predicted_from(rows, past)
    upper = np.searchsorted(exact_chances(past, range(20)).cumsum(), 0.95)
    assert (rows["lower"] == 0).all()
    assert (abs(rows["upper"] - upper) <= 1).all()


def test_a_backtest_needs_a_time_column(example):
    with pytest.raises(TypeError, match="needs a model of time"):
        cz.backtest(example.Geometric("claims"), example.book)


def test_calibration_ranks_are_the_exact_posteriors_cdf_at_the_truth(example):
    model, book = example.Geometric("claims"), example.book
    result = cz.calibrate(model, book, replications=10, **QUIET)
    fixed = study.with_fixed_priors(model, model._bind(book), {})
    assert list(result.ranks) == ["rate", "log_likelihood"]
    assert result.ok
    for number, rank in result.ranks["rate"].items():
        truth, table = study.simulate(fixed, book, None, np.random.default_rng([1, number]))
        rates, weights = exact_posterior(table["claims"], scaled_from=book["claims"])
        # About 200 draws give a rank a standard error of up to 0.035.
        assert rank == pytest.approx(weights[rates < truth["rate"].item()].sum(), abs=0.12)


def test_the_report_shows_its_estimates_checks_and_pictures(example, tmp_path):
    fit, (rates, weights) = example.fit, exact_posterior(example.book["claims"])
    page = cz.compare({"geometric": fit}).to_html(tmp_path / "page.html").read_text("utf-8")
    shown = re.search(r"Estimates</h3>.*?<th>rate</th>\s*<td>([\d.]+)", page, re.DOTALL)[1]
    assert float(shown) == pytest.approx(rates @ weights, rel=0.015)
    assert f"{fit.loo()['elpd'].sum():,.1f}" in page
    for part in ("Predictive check", "Prior sensitivity", "geometric: check", "geometric: trace"):
        assert part in page
