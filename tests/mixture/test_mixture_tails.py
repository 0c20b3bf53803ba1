"""The plain Pareto, the choice of a threshold, the tail's pictures and the burning cost."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import claimzoo as cz
from claimzoo.mixture.distribution.claims import Claims
from claimzoo.mixture.validation import threshold

QUIET = {"seed": 1, "progress": False}
PARETO = cz.Mixture(cz.LogNormal("Loss"), truncated_below=10, tail_above=10)


@pytest.fixture(scope="module")
def large(danish):
    return danish[danish["Loss"] > 10]


@pytest.fixture(scope="module")
def pareto(large):
    return PARETO.fit(large, "em", **QUIET)


def test_a_plain_pareto_gives_mcneils_estimates(pareto, large):
    # McNeil (1997), Table 1, for the 109 Danish claims above 10.
    table = pareto.summary()
    assert table.index.tolist() == ["tail_scale", "tail_shape"]
    assert table["mean"].tolist() == pytest.approx([6.98, 0.497], rel=2e-3)
    assert table.loc["tail_shape", "sd"] == pytest.approx(0.14, abs=0.01)
    peer = stats.genpareto(table["mean"].iloc[1], 10, table["mean"].iloc[0])
    assert pareto.loglik == pytest.approx(peer.logpdf(large["Loss"]).sum())
    assert pareto.quantile(0.99, above=10).item() == pytest.approx(peer.ppf(0.99))
    assert pareto.mean(above=10).item() == pytest.approx(peer.mean())
    assert (pareto.n_parameters, pareto.model.title) == (2, "Pareto severity")
    with pytest.warns(cz.DataWarning, match="says nothing of the losses below 10"):
        pareto.mean()


def test_its_posterior_matches_a_grid(large, tmp_path):
    fit = PARETO.fit(large, **QUIET)
    scale, shape = np.meshgrid(np.linspace(3, 14, 200), np.linspace(0.005, 0.995, 200))
    logs = stats.genpareto.logpdf(large[["Loss"]].to_numpy()[:, None], shape, 10, scale).sum(axis=0)
    logs += stats.lognorm.logpdf(scale, 1.5, scale=np.median(large["Loss"] - 10))
    weight = np.exp(logs - logs.max()) * stats.beta.pdf(shape, 1, 2)
    assert fit.diagnostics.ok
    assert fit.posterior["tail_shape"].mean() == pytest.approx(
        np.average(shape, weights=weight), abs=0.012
    )
    fit.save(tmp_path / "fit.nc")
    assert cz.load(tmp_path / "fit.nc").summary().equals(fit.summary())


def test_the_tests_of_a_threshold_reject_a_true_pareto_as_often_as_they_say():
    rng, each = np.random.default_rng(0), np.full(150, np.inf)
    p_values = []
    for shape in np.repeat([0.3, 0.7], 150):
        amount = stats.genpareto.rvs(shape, 1, size=150, random_state=rng)
        p_values.append(threshold._test(Claims(amount, -each, each, np.zeros(150, int)), 1.0)[3])
    assert 0.06 < np.mean(np.array(p_values) < 0.1) < 0.15
    # Choulakian and Stephens (2001), Table 2: the 5% point for a shape of 0.5.
    assert threshold._p_value(0.830, 0.5) == pytest.approx(0.05, abs=0.01)


def test_auto_begins_the_tail_above_a_hump_and_says_how(tmp_path):
    rng = np.random.default_rng(0)
    loss = np.r_[
        rng.lognormal(5, 0.5, 4200), rng.normal(800, 60, 500), 1000 + 400 * rng.pareto(2, 300)
    ]
    claims, stated = (
        pd.DataFrame({"loss": loss}),
        cz.Mixture(cz.LogNormal("loss"), 2, tail_above="auto"),
    )
    fit = stated.fit(claims, "em", **QUIET)
    assert 900 < fit.model.tail_above < 1300
    assert fit.thresholds.query("chosen").index.tolist() == [fit.model.tail_above]
    assert "Anderson-Darling" in fit.diagnostics.notes[-1]
    in_cents = stated.fit(100 * claims, "em", **QUIET).model.tail_above
    assert in_cents == pytest.approx(100 * fit.model.tail_above)
    fit.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(cz.load(tmp_path / "fit.nc").thresholds, fit.thresholds)
    assert "tail_shape" in stated.describe(claims).index
    with pytest.raises(cz.DataError, match="needs at least 50"):
        stated.fit(claims.head(30), "em")


def test_the_burning_cost_table_matches_whole_simulated_tables(full_fit, messy):
    table = full_fit.burning_cost([2000, 8000], [6000, np.inf])
    low, high = np.array([2000, 8000]), np.array([8000, np.inf])
    own = (np.clip(messy[["claim"]].to_numpy(), low, high) - low).mean(axis=0)
    drawn = full_fit.simulate(messy, draws=2000).to_numpy().reshape(2000, -1, 1)
    costs = (np.clip(drawn, low, high) - low).mean(axis=1)
    np.testing.assert_allclose(table["burning_cost"], own)
    np.testing.assert_allclose(table["price"], costs.mean(axis=0), rtol=0.04)
    np.testing.assert_allclose(
        table[["lower", "upper"]].T, np.quantile(costs, [0.05, 0.95], 0), rtol=0.07
    )
    assert table["claims"].tolist() == [(messy["claim"] > each).sum() for each in low]
    tripled = messy.assign(claim=np.fmin(3 * messy["claim"], messy["limit"]))
    assert table["inside"].all()
    assert not full_fit.burning_cost(2000, 6000, new=tripled)["inside"].item()


def test_the_default_layers_cover_the_largest_claims_and_are_in_the_report(pareto):
    assert pareto.burning_cost().index.tolist() == ["50 xs 50", "100 xs 100", "300 xs 200"]
    assert "burning_cost" in pareto._report_sections(None)["Layers"][1]


def test_the_tails_pictures_show_the_textbook_estimates(pareto, large):
    loss = large["Loss"].to_numpy()
    x, excess = pareto.plot("mean_excess").axes[0].lines[0].get_data()
    np.testing.assert_allclose(excess, [(loss[loss > u] - u).mean() for u in x])
    claims, fitted = pareto.plot("hill").axes[0].lines[:2]
    x, shape = claims.get_data()
    np.testing.assert_allclose(shape, [np.log(loss[loss > u] / u).mean() for u in x])
    scale, shape = pareto.summary()["mean"]
    u, own = fitted.get_xydata()[0]
    peer = stats.genpareto(shape, 10, scale)
    assert own == pytest.approx(
        peer.expect(lambda v: np.log(v / u), lb=u, conditional=True), rel=0.01
    )
