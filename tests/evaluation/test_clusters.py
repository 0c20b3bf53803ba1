import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import claimzoo as cz
from claimzoo.evaluation import clusters
from claimzoo.evaluation.clusters import Clusters
from claimzoo.evaluation.verdicts import Criterion

GRID = pd.DataFrame(
    [(unit, year) for unit in range(40) for year in range(12)], columns=["unit", "year"]
)
MODELS = {
    "hmm": cz.HMM(cz.Poisson("n"), time="year", policy="unit"),
    "credibility": cz.Credibility(cz.Poisson("n"), ["unit"]),
    "trend": cz.Trend(cz.Poisson("n"), time="year", segments=["unit"]),
}


def test_equal_clusters_have_the_usual_cluster_robust_error():
    values, codes = np.random.default_rng(0).normal(size=len(GRID)), GRID["year"].to_numpy()
    theirs = sm.OLS(values, np.ones(len(GRID))).fit(cov_type="cluster", cov_kwds={"groups": codes})
    ours = Clusters("year", codes, 0)
    assert ours.standard_error(pd.DataFrame(values)).item() == pytest.approx(480 * theirs.bse[0])
    assert ours.degrees_of_freedom == pytest.approx(11)


def test_one_dominant_cluster_leaves_few_degrees_of_freedom():
    codes = np.r_[np.zeros(500, int), np.ones(500, int), np.arange(2, 30)]
    assert Clusters("zone", codes, 0).degrees_of_freedom < 1.5


@pytest.mark.parametrize(
    ("model", "shared"),
    [
        ("credibility", "unit"),
        ("hmm", "unit"),
        ("hmm", "year"),
        ("trend", "year"),
        ("trend", "unit"),
    ],
)
def test_equal_scores_seldom_have_a_winner_whatever_their_rows_share(model, shared):
    rng, options = np.random.default_rng(1), clusters.candidates([MODELS[model]], GRID, None)
    ok, named, units = pd.Series({"a": True, "b": True}), 0, []
    for _ in range(100):
        gaps = rng.normal(size=40)[GRID[shared]] + rng.normal(size=len(GRID))
        ranked = Criterion.from_pointwise("holdout", pd.DataFrame({"a": gaps, "b": 0}), ok, options)
        named += ranked.gaps["clear"].any()
        units.append(ranked.clusters.name)
    assert named <= 10  # a rate of 5% passes 99 times in 100; rows as independent give about 50
    assert np.mean([f"“{shared}”" in name for name in units]) > 0.9


def test_a_true_gap_is_found_where_the_periods_outnumber_the_series_that_share_them():
    frame = GRID.set_axis(["year", "unit"], axis=1)
    rng, options = np.random.default_rng(1), clusters.candidates([MODELS["trend"]], frame, None)
    ok, found = pd.Series({"a": True, "b": True}), 0
    for _ in range(100):
        gaps = rng.normal(3 / 40**0.5, 1, 40)[frame["year"]] + rng.normal(0, 0.1, len(frame))
        ranked = Criterion.from_pointwise("holdout", pd.DataFrame({"a": gaps, "b": 0}), ok, options)
        found += ranked.gaps.loc["b", "clear"]
    assert found >= 75  # the t test on periods has a power of 83%


@pytest.fixture(scope="module")
def book():
    rng = np.random.default_rng(2)
    table = GRID.assign(x=rng.normal(size=len(GRID)), z=rng.normal(size=len(GRID)))
    return table.assign(n=rng.poisson(np.exp(0.3 * table["x"])).astype(float))


def test_the_user_may_state_the_unit_for_training_and_held_out_rows(book):
    past = book[book["year"] < 8].set_index("unit")
    past = past.assign(n=past["n"].mask(past["year"] == 3))
    with pytest.warns(cz.DataWarning, match="blank"):
        fits = {x: cz.Credibility(cz.Poisson(f"n ~ {x}")).fit(past, "backfit") for x in "xz"}
    gaps = 2 * (fits["x"].log_likelihood() - fits["z"].log_likelihood()).squeeze().to_pandas()
    by_bic = cz.compare(fits, cluster_by="unit").criteria[0]
    assert by_bic.gaps.loc["z", "se"] == pytest.approx(gaps.groupby("row").sum().std() * 40**0.5)
    held_out = cz.compare(fits, book[book["year"] >= 8], cluster_by="year").paragraphs[0]
    assert "each “year” as one independent unit, of 4. With so few" in held_out
    with pytest.raises(cz.DataError, match="No fit has kept a column 'year'"):
        cz.compare(fits, cluster_by="year")
    with pytest.raises(TypeError, match="cluster_by="):
        cz.compare(fits, cluster_by=3)


def test_cross_validation_and_backtests_say_their_unit(book):
    quick = {"seed": 1, "progress": False}
    models = {x: cz.Credibility(cz.Poisson(f"n ~ {x}"), ["unit"]) for x in "xz"}
    assert "each “unit”" in cz.cross_validate(models, book, method="backfit", **quick).verdict
    models = {each: (MODELS["trend"], {"method": each}) for each in ("mean", "kalman")}
    stormy = book.assign(n=book["n"] + 9 * (book["year"] % 2))
    assert "each period of “year”" in cz.backtest(models, stormy, **quick).verdict
