"""Totals from a real `Mixture` with covariates, against years built from the fit's own claims."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import claimzoo as cz
from stated_books import figures, lognormal_fit, poisson_fit

ROWS = pd.DataFrame(
    {
        "rate": [1.5, 0.7],
        "kind": ["home", "shop"],
        "time": 10,
        "year": 2010,
        "deductible": [1.0, 2.0],
        "insured": [15.0, 40.0],
    }
)
TERMS = {"deductible": "deductible", "sum_insured": "insured"}
MOST_CLAIMS = 10


@pytest.fixture(scope="module")
def claims():
    """Losses of 1 and more, with inflation, bad years, a heavy tail and a fixed settlement."""
    rng, size = np.random.default_rng(0), 1_500
    time, is_shop = rng.integers(10, size=size), rng.random(size) < 0.4
    logs = 0.06 * time + 0.7 * is_shop + rng.normal(0, 0.3, 10)[time]
    loss = rng.lognormal(logs, 0.6) * rng.random(size) ** -0.35
    table = pd.DataFrame({"time": time, "year": 2000 + time, "loss": loss})
    table["kind"] = np.where(is_shop, "shop", "home")
    table["settled"] = np.where(rng.random(size) < np.where(is_shop, 0.05, 0.3), 3.0, loss)
    return table[table["loss"] >= 1]


def paid_by_claim(fit, years, rng):
    """Return ``(year, claim)`` payments. A year's claims share its draw and its effect."""
    slots = ROWS.loc[ROWS.index.repeat(MOST_CLAIMS)]
    drawn = fit.simulate(slots, draws=years // 5, seed=2).to_numpy().reshape(-1, 2, MOST_CLAIMS)
    # A year uses few of its slots, so five years take theirs from different places in one set.
    losses = np.vstack([np.roll(drawn, 2 * at, axis=2) for at in range(5)]).reshape(years, -1)
    is_used = np.arange(MOST_CLAIMS) < rng.poisson(ROWS["rate"], (years, 2))[:, :, None]
    insured, deductible = slots[["insured", "deductible"]].to_numpy().T
    return np.maximum(np.minimum(losses, insured) - deductible, 0) * is_used.reshape(years, -1)


@pytest.mark.parametrize(
    ("formula", "stated", "method"),
    [
        ("loss ~ time + kind", {"tail_above": 6}, "em"),
        ("loss ~ time + kind", {"tail_above": 1}, "em"),
        ("settled ~ time", {"point_masses": [3], "weights_by": "kind", "tail_above": 6}, "em"),
        ("loss ~ time + kind + (1|year)", {"tail_above": 6}, "nuts"),
    ],
)
def test_a_total_and_its_layer_agree_with_the_fits_own_claims(formula, stated, method, claims):
    model = cz.Mixture(cz.LogNormal(formula), 1, truncated_below=1, **stated)
    fit = model.fit(claims, method, seed=1, progress=False).thin(200)
    treaty = cz.Layer(5, 10, name="layer")
    total = cz.aggregate(poisson_fit(), fit, ROWS, **TERMS, treaty=treaty, years=1_000, seed=1)
    paid = paid_by_claim(fit, 500_000, np.random.default_rng(0))
    assert_allclose(figures(total), figures(paid.sum(axis=1)), rtol=0.01)
    ceded = np.clip(paid - 5, 0, 10).sum(axis=1)
    assert_allclose(figures(total.layers["layer"]), figures(ceded), rtol=0.01)


def test_fitted_inflation_gives_the_lognormals_closed_form():
    scores = stats.zscore(stats.norm.ppf((np.arange(200) + 0.5) / 200))
    past = pd.DataFrame({"time": np.repeat(np.arange(5), 200)})
    past["loss"] = 1.1 ** past["time"] * np.exp(0.5 * np.tile(scores, 5))
    fit = cz.Mixture(cz.LogNormal("loss ~ time"), 1).fit(past, "em", seed=1)
    rows = pd.DataFrame({"time": [5, 9], "rate": [30.0, 10.0]})
    total, medians = cz.aggregate(poisson_fit(), fit, rows), 1.1 ** rows["time"]
    mean, variance = (rows["rate"] @ medians**k * np.exp(k**2 / 8) for k in (1, 2))
    assert_allclose([total.mean(), total.sd()], [mean, np.sqrt(variance)], rtol=1e-3)


def test_a_missing_covariate_is_named(claims):
    fit = cz.Mixture(cz.LogNormal("loss ~ kind"), 1, truncated_below=1).fit(claims, "em", seed=1)
    with pytest.raises(cz.DataError, match="'kind'"):
        cz.aggregate(poisson_fit(), fit, ROWS.drop(columns="kind"))


def test_the_headline_says_how_the_fits_were_made():
    past = pd.DataFrame({"n": [18, 25, 21, 16], "rate": 1.0})
    counts = cz.Credibility(cz.Poisson("n", exposure="rate")).fit(past, "laplace", seed=1)
    approximate, point = (
        cz.aggregate(each, lognormal_fit(), ROWS, draws=20) for each in (counts, poisson_fit())
    )
    both = cz.combine({"a": approximate, "b": point}, correlation=0, years=10_000)
    for total in (approximate, both):
        assert "by Laplace and by EM" in total.diagnostics.headline
        assert "Laplace is approximate" in total.diagnostics.headline
    assert "by 'backfit' and by EM" in point.diagnostics.headline
    assert "approximate" not in repr(point.diagnostics)
    assert cz.Diagnostics.from_dict(both.diagnostics.to_dict()).notes == both.diagnostics.notes
