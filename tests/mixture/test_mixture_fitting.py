"""EM and NUTS reach the right answers, on simulated and on real claims."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import claimzoo as cz
from claimzoo.mixture.baselines.em import MixtureSteps

FAMILIES = [cz.LogNormal, cz.Gamma, cz.Normal]
# For tests that are not about the default sampler settings.
QUICK = {"em": {}, "nuts": {"draws": 900, "tune": 400, "target_accept": 0.95}}


def frame(amounts):
    return pd.DataFrame({"claim": amounts})


def two_groups(size, seed, family=cz.LogNormal):
    """Return losses, and their true distribution function."""
    parts = {
        cz.LogNormal: [stats.lognorm(0.5, scale=1000), stats.lognorm(0.7, scale=6000)],
        cz.Gamma: [stats.gamma(5, scale=200), stats.gamma(3, scale=2500)],
        cz.Normal: [stats.norm(1200, 500), stats.norm(7000, 2000)],
    }[family]
    rng = np.random.default_rng(seed)
    losses = np.where(rng.random(size) < 0.7, *(part.rvs(size, rng) for part in parts))
    return losses, lambda x: 0.7 * parts[0].cdf(x) + 0.3 * parts[1].cdf(x)


@pytest.mark.parametrize(
    ("name", "column", "references"),
    [
        ("danish", "Loss", [-4057.90, -3571.13, -3471.85]),
        ("auto_claims", "PAID", [-57185.11, -57151.30, -57116.99]),
    ],
)
def test_em_reaches_the_reference_log_likelihoods(name, column, references, request):
    for components, reference in enumerate(references, start=1):
        for seed in range(5):
            model = cz.Mixture(cz.LogNormal(column), components)
            fit = model.fit(request.getfixturevalue(name), "em", seed=seed)
            assert round(fit.loglik, 2) >= reference
            assert fit.posterior["sigma"].min() > 0.1


def test_one_component_is_scipys_maximum_likelihood():
    losses = stats.gamma(2.5, scale=400).rvs(2000, 0)
    limited = stats.CensoredData.right_censored(np.minimum(losses, 2000), losses >= 2000)
    shape, _, scale = stats.gamma.fit(limited, floc=0)
    model = cz.Mixture(cz.Gamma("claim"), 1, censored_above=2000)
    fit = model.fit(frame(np.minimum(losses, 2000)), "em", seed=1)
    np.testing.assert_allclose(fit.summary()["mean"], [shape * scale, shape], rtol=1e-4)


def test_tail_is_scipys_generalised_pareto(danish):
    model = cz.Mixture(cz.LogNormal("Loss"), 2, truncated_below=1, tail_above=10)
    estimates = model.fit(danish, "em", seed=1).summary()["mean"]
    shape, _, scale = stats.genpareto.fit(danish["Loss"][danish["Loss"] > 10] - 10, floc=0)
    np.testing.assert_allclose(estimates[["tail_scale", "tail_shape"]], [scale, shape], rtol=1e-3)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("method", ["em", "nuts"])
def test_truncated_and_censored_claims_recover_the_ground_up_loss(family, method):
    losses, true_cdf = two_groups(30_000, 0, family)
    rng = np.random.default_rng(1)
    table = frame(losses).assign(
        deductible=rng.choice([500.0, 1000.0], len(losses)),
        limit=rng.choice([5000.0, 10_000.0], len(losses)),
    )
    table = table[losses >= table["deductible"]]
    table = table.assign(claim=np.minimum(table["claim"], table["limit"]))
    model = cz.Mixture(family("claim"), 2, truncated_below="deductible", censored_above="limit")
    fit = model.fit(table, method, seed=1, progress=False, **QUICK[method])
    x = np.array([300, 500, 1000, 3000, 8000, 15_000])
    np.testing.assert_allclose(fit.cdf(x).mean(("chain", "draw")), true_cdf(x), atol=0.015)
    assert fit.mean().mean() == pytest.approx(losses.mean(), rel=0.03)
    assert fit.components()["weight"].iloc[0] == pytest.approx(0.7, abs=0.02)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("seed", range(3))
def test_likelihood_never_falls(family, seed, full_model, messy):
    fit = full_model(family).fit(messy, "em", seed=seed, restarts=1)
    assert np.diff(fit.trace).min() > -1e-6
    assert fit.trace[-1] == pytest.approx(fit.loglik, abs=1e-5)


@pytest.mark.parametrize("family", FAMILIES)
def test_a_plain_em_step_never_loses(family, full_model, messy):
    steps = MixtureSteps(full_model(family)._bind(messy).sample)
    for point in steps.starts(4, np.random.default_rng(0)):
        logliks = []
        for _ in range(30):
            loglik, point = steps.expect(point)
            logliks.append(loglik)
        assert np.diff(logliks).min() > -1e-6


def test_reaching_the_cap_is_not_convergence(paper_claims):
    with pytest.warns(cz.ConvergenceWarning, match="did not converge in 2 iterations"):
        fit = cz.Mixture(cz.LogNormal("claim")).fit(paper_claims, "em", seed=1, max_iterations=2)
    assert not fit.converged
    assert (np.diff(fit.trace) >= 0).all()


@pytest.mark.parametrize("method", ["em", "nuts"])
def test_component_zero_is_the_lowest_whatever_the_seed(method):
    table = frame(two_groups(1500, 0)[0])
    for seed in range(5):
        fit = cz.Mixture(cz.LogNormal("claim"), 2).fit(
            table, method, seed=seed, progress=False, **QUICK[method]
        )
        assert (fit.posterior["median"].diff("component") > 0).all()
        assert fit.components()["weight"].idxmax() == 0
        assert fit.memberships(frame([900.0])).iloc[0, 0] > 0.9


@pytest.mark.parametrize("family", FAMILIES)
def test_units_and_row_order_do_not_matter(family, full_model, messy):
    small = full_model(family, point_masses=[150 / 1e6, 1000 / 1e6], tail_above=5000 / 1e6)
    fit = full_model(family).fit(messy, "em", seed=1)
    scaled = small.fit((messy / 1e6).sample(frac=1, random_state=0), "em", seed=1)
    p = [0.1, 0.5, 0.99]
    np.testing.assert_allclose(
        1e6 * scaled.quantile(p, above=100 / 1e6), fit.quantile(p, above=100), rtol=1e-5
    )


def test_units_do_not_matter_to_the_posterior(paper_claims, paper_nuts):
    scaled = paper_nuts.model.fit(paper_claims / 1e6, seed=2, progress=False)
    ours, theirs = 1e6 * scaled.quantile(0.99), paper_nuts.quantile(0.99)
    assert ours.mean() == pytest.approx(theirs.mean().item(), abs=0.1 * theirs.std().item())


@pytest.mark.parametrize("method", ["em", "nuts"])
@pytest.mark.parametrize("family", [cz.LogNormal, cz.Gamma])
def test_a_heap_is_named_and_collapses_nothing(method, family):
    rng = np.random.default_rng(0)
    table = frame(np.where(rng.random(2000) < 0.3, 500.0, rng.lognormal(7, 1, 2000)))
    with pytest.warns(cz.DataWarning, match=r"exactly 500 \(.*point_masses=\[500\]"):
        fit = cz.Mixture(family("claim"), 2).fit(table, method, seed=1, progress=False)
    widths = fit.posterior["sigma"] if family is cz.LogNormal else fit.posterior["shape"] ** -0.5
    assert widths.min() > 0.09
    mass = cz.Mixture(cz.LogNormal("claim"), 1, point_masses="auto")
    weights = mass.fit(table, method, seed=1, progress=False).components()["weight"]
    assert weights["at 500"] == pytest.approx((table["claim"] == 500).mean(), abs=2e-3)


def test_collapse_under_a_low_floor_fails_the_fit():
    rng = np.random.default_rng(0)
    table = frame(np.where(rng.random(2000) < 0.6, 500.0, rng.lognormal(7, 1, 2000)))
    with pytest.warns(cz.DataWarning), pytest.warns(cz.ConvergenceWarning, match="claims of 500"):
        cz.Mixture(cz.LogNormal("claim"), 2).fit(table, "em", seed=1, variance_floor=1e-8)


def test_amounts_that_are_all_rounded_are_not_heaps():
    amounts = np.round(np.random.default_rng(0).gamma(4, 250, 5000), -2).clip(100)
    fit = cz.Mixture(cz.Gamma("claim"), 1, point_masses="auto").fit(frame(amounts), "em", seed=1)
    assert len(fit.components()) == 1


@pytest.mark.parametrize("method", ["em", "nuts"])
@pytest.mark.parametrize(
    ("file", "column", "heap"),
    [("freMTPL2sev.csv", "ClaimAmount", "1204"), ("sources/CLAIMLEVEL.csv", "Claim", "1000")],
)
def test_no_component_collapses_on_real_ties(method, file, column, heap, real_data):
    table = pd.read_csv(real_data / file)
    with pytest.warns(cz.DataWarning, match=heap):
        plain = cz.Mixture(cz.LogNormal(column)).fit(
            table, method, seed=1, progress=False, **QUICK[method]
        )
    model = cz.Mixture(cz.LogNormal(column), point_masses="auto")
    fixed = model.fit(table, method, seed=1, progress=False, **QUICK[method])
    assert f"at {heap}" in fixed.components().index
    assert min(plain.posterior["sigma"].min(), fixed.posterior["sigma"].min()) > 0.08


@pytest.mark.parametrize("components", [2, 3])
def test_default_nuts_passes_on_auto_claims(components, auto_claims):
    fit = cz.Mixture(cz.LogNormal("PAID"), components).fit(auto_claims, seed=1, progress=False)
    assert fit.diagnostics.ok
    shares = [0.1, 0.5, 0.9, 0.99]
    fitted = fit.cdf(auto_claims["PAID"].quantile(shares)).mean(("chain", "draw"))
    np.testing.assert_allclose(fitted, shares, atol=0.01)


@pytest.mark.parametrize("options", [{}, {"components": 2, "tail_above": 10}])
def test_danish_interval_holds_the_empirical_quantile(options, danish):
    model = cz.Mixture(cz.LogNormal("Loss"), truncated_below=1, **options)
    fit = model.fit(danish, seed=1, progress=False)
    lower, upper = fit.quantile(0.99, above=1).quantile([0.05, 0.95])
    assert lower < danish["Loss"].quantile(0.99) < upper
    with pytest.warns(cz.DataWarning, match="unidentified.*above=1"):
        fit.quantile(0.99)


def test_em_also_knows_when_truncation_hides_too_much(danish):
    fit = cz.Mixture(cz.LogNormal("Loss"), 1, truncated_below=1).fit(danish, "em", seed=1)
    with pytest.warns(cz.DataWarning, match="unidentified"):
        fit.mean()


@pytest.mark.parametrize("chains", [1, 4])
def test_rival_modes_fail_the_diagnostics(chains):
    rng = np.random.default_rng(0)
    cluster = rng.normal(0, 0.3, 200)
    table = frame(np.r_[cluster - 4, cluster[:100], -cluster[:100], 4 - cluster])
    with pytest.warns(cz.ConvergenceWarning, match="(different|several) modes"):
        cz.Mixture(cz.Normal("claim"), 2).fit(table, seed=1, chains=chains, progress=False)


@pytest.mark.parametrize("method", ["em", "nuts"])
def test_auto_finds_the_number_of_components(method, tmp_path):
    quick = {"draws": 500, "tune": 400, "target_accept": 0.9} if method == "nuts" else {}
    table = frame(two_groups(1500, 0)[0])
    fit = cz.Mixture(cz.LogNormal("claim"), "auto").fit(
        table, method, seed=1, progress=False, **quick
    )
    assert fit.model.components == 2
    assert list(fit.selection.index[:4]) == [1, 2, 3, 4]
    fit.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(cz.load(tmp_path / "fit.nc").selection, fit.selection)


def test_more_components_than_the_claims_need_stay_finite():
    table = frame(np.r_[np.random.default_rng(0).normal(100, 1, 60), 1e6])
    fit = cz.Mixture(cz.Normal("claim"), 5).fit(table, "em", seed=1)
    assert np.isfinite(fit.summary()["mean"]).all()
    assert fit.components()["weight"].sum() == pytest.approx(1)
    assert "variance floor" in " ".join(fit.diagnostics.notes)
