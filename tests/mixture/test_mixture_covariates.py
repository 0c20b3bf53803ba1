"""Covariates on the scale and the weights, against SciPy, statsmodels and numerical integrals."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import integrate, special, stats

import claimzoo as cz
from claimzoo.priors.parameters import flatten, split

QUIET = {"seed": 1, "progress": False}
ROWS = pd.DataFrame({"year": [2020, 2012], "kind": ["b", "a"], "zone": "z1", "value": [2.0, 0.5]})


@pytest.fixture(scope="module")
def book():
    """Inflating claims of two kinds, with deductibles, limits and a fixed settlement."""
    rng, size = np.random.default_rng(0), 900
    table = pd.DataFrame(
        {"year": rng.integers(2010, 2020, size), "kind": rng.choice([*"ab"], size)}
    )
    table["zone"], table["value"] = rng.choice(["z1", "z2", "z3"], size), rng.uniform(0.5, 2, size)
    is_large = rng.random(size) < np.where(table["kind"] == "a", 0.25, 0.6)
    loss = np.where(is_large, rng.lognormal(8, 0.9, size), rng.lognormal(6, 0.5, size))
    loss = np.where(rng.random(size) < 0.1, 1000, loss * 1.08 ** (table["year"] - 2015))
    table["deductible"] = rng.choice([0.0, 250.0, 5000.0], size, p=[0.5, 0.4, 0.1])
    table["limit"] = rng.choice([5500.0, 12_000.0, np.nan], size)
    return table.assign(claim=np.fmin(loss, table["limit"]))[loss >= table["deductible"]]


def model(family=cz.LogNormal, terms="year + kind", **changes):
    settings = {"truncated_below": "deductible", "censored_above": "limit", "weights_by": "kind"}
    settings |= {"point_masses": [1000], "tail_above": 5000}
    return cz.Mixture(family(f"claim ~ {terms}"), 2, **settings | changes)


@pytest.fixture(scope="module")
def em(book):
    return model().fit(book, "em", **QUIET)


@pytest.fixture(scope="module")
def grouped(book):
    return model(terms="year + (1|zone)", tail_above=None).fit(book, **QUIET)


def by_hand(fit, book, row):
    """Return a row's P(X > x) and density, from the estimates and SciPy alone."""
    one = {name: each.to_numpy()[0, 0] for name, each in fit.posterior.items()}
    design = np.array(
        [row["year"] - book["year"].mean(), (row["kind"] == "b") - (book["kind"] == "b").mean()]
    )
    scale = np.exp(design @ one["coef"])
    weight = special.softmax(np.log(one["weight"]) + one["weight_coef"][:, 0] * design[1])
    parts = [stats.lognorm(s, scale=m) for m, s in zip(one["median"], one["sigma"], strict=True)]

    def hazard(part, y):
        start = part.sf(4500) / part.pdf(4500)
        line = np.interp(y, [4500, 5000], [start, one["tail_scale"]])
        return 1 / (line + one["tail_shape"] * max(y - 5000, 0))

    def own_sf(part, y):
        if y <= 4500:
            return part.sf(y)
        crossed = integrate.quad(lambda t: hazard(part, t), 4500, min(y, 5000))[0]
        beyond = stats.genpareto.sf(y, one["tail_shape"], 5000, one["tail_scale"])
        return part.sf(4500) * np.exp(-crossed) * beyond

    def sf(x):
        return weight @ [*(own_sf(part, x / scale) for part in parts), x < 1000]

    def pdf(x):
        y = x / scale
        each = [p.pdf(y) if y <= 4500 else own_sf(p, y) * hazard(p, y) for p in parts]
        return weight[:2] @ each / scale

    return sf, pdf, weight, scale


def test_each_claims_likelihood_is_the_stated_one(em, book):
    some = pd.concat([book.head(40), book.nlargest(15, "claim"), book.query("4300 < claim < 5400")])
    expected = []
    for _, row in some.iterrows():
        sf, pdf, weight, _ = by_hand(em, book, row)
        own = sf(row.claim) if row.claim == row.limit else pdf(row.claim)
        expected.append(np.log((weight[2] if row.claim == 1000 else own) / sf(row.deductible)))
    np.testing.assert_allclose(em.log_score(some), expected, rtol=1e-7)
    assert em.log_score(book).sum() == pytest.approx(em.loglik, rel=1e-9)


def test_figures_at_rows_are_integrals_of_that_distribution(em, book):
    for label, row in ROWS.iterrows():
        sf, pdf, _, scale = by_hand(em, book, row)
        knots = [1000, 4500 * scale, 5000 * scale]
        cost = integrate.quad(sf, 800, 20_000, points=knots)[0]
        assert em.layer(800, 19_200, at=ROWS).sel(row=label).item() == pytest.approx(cost, rel=1e-6)
        x = [300, 4700 * scale, 30_000]
        np.testing.assert_allclose(
            em.survival(x, at=ROWS)[0, 0, label], list(map(sf, x)), rtol=1e-7
        )
        np.testing.assert_allclose(em.pdf(x, at=ROWS)[0, 0, label], list(map(pdf, x)), rtol=1e-7)
        levels = [1 - sf(each) for each in x]
        np.testing.assert_allclose(em.quantile(levels, at=ROWS)[0, 0, label], x, rtol=1e-6)
        square = integrate.quad(lambda t, sf=sf: 2 * (t - 800) * sf(t), 800, 20_000, points=knots)[
            0
        ]
        patterns, pattern = em._patterns(ROWS)
        rows = em._applied(em._severity, patterns).at(pattern)
        assert rows.layer_square(800, 20_000, 0)[0, label] == pytest.approx(square, rel=1e-6)


@pytest.mark.parametrize(
    "stated",
    [
        model(),
        model(cz.Gamma, "year + offset(log(value)) + (1|zone)"),
        model(cz.Normal, "kind + walk(year) + (0 + value|zone)", weights_by="value + kind"),
        model(cz.Normal, tail_above=None, weights_by=None),
        model(truncated_below=200, tail_above=200),
    ],
    ids=["lognormal", "gamma", "normal", "no tail", "Pareto"],
)
def test_the_kernel_numpy_and_pymc_agree(stated, book):
    problem, rng = stated._bind(book[book["claim"] >= 200]), np.random.default_rng(1)
    compiled, start = problem.compile(), problem.starts(rng, 1)[0]
    free = compiled.to_free(flatten(problem.parameters, start)) + rng.normal(0, 0.03, compiled.size)
    slopes = [compiled(free + e)[0] - compiled(free - e)[0] for e in 1e-7 * np.eye(len(free))]
    np.testing.assert_allclose(compiled(free)[1], np.array(slopes) / 2e-7, rtol=2e-4, atol=2e-3)
    named = split(problem.parameters, compiled.to_values(free[None].copy())[None])
    values = problem.flat(named)[0]
    by_claim = problem.claims.log_densities(problem.layout.severity(values))[0]
    loglik = problem.sample.scores(problem.layout.to_theta(values))[0][0]
    assert loglik == pytest.approx(by_claim.sum(), rel=1e-9)
    ordered = problem.draws(problem.posterior(named))
    np.testing.assert_allclose(
        problem.claims.log_densities(problem.layout.severity(ordered))[0], by_claim
    )
    from pymc.model.transform.conditioning import remove_value_transforms

    built = remove_value_transforms(problem.build())
    logp = built.compile_logp(built["observed"], sum=False, mode="FAST_COMPILE")
    np.testing.assert_allclose(logp({k: v[0, 0] for k, v in named.items()})[0], by_claim, rtol=1e-6)


def test_renumbering_the_components_moves_their_weights_coefficients(em, book):
    layout, values = em._problem.layout, em._values
    swapped = layout.in_order(values, np.array([1, 0]))
    assert swapped[0, layout.locations][0] == values[0, layout.locations][1]
    densities = [em._problem.claims.log_densities(layout.severity(v)) for v in (values, swapped)]
    np.testing.assert_allclose(*densities)


def test_one_lognormal_is_least_squares_on_the_logarithms(auto_claims):
    fit = cz.Mixture(cz.LogNormal("PAID ~ AGE + GENDER"), 1).fit(auto_claims, "em", **QUIET)
    peer = smf.ols("np.log(PAID) ~ AGE + GENDER", auto_claims).fit()
    for term in ("AGE", "GENDER[T.M]"):
        own = fit.summary().loc[f"coef[{term}]"]
        assert own["mean"] == pytest.approx(peer.params[term], rel=1e-4)
        assert own["sd"] == pytest.approx(peer.bse[term], rel=0.01)
    assert fit.loglik == pytest.approx(peer.llf - np.log(auto_claims["PAID"]).sum())


def test_inflation_is_recovered_under_a_fixed_threshold():
    rng = np.random.default_rng(2)
    year = rng.integers(0, 12, 12_000)
    loss = rng.lognormal(np.where(rng.random(len(year)) < 0.7, 6, 7.5), 0.8) * 1.08**year
    claims = pd.DataFrame({"year": year, "loss": loss}).query("loss >= 1000")
    averages = claims.groupby("year")["loss"].mean()
    assert np.polyfit(averages.index, np.log(averages), 1)[0] < 0.5 * np.log(1.08)
    stated = cz.Mixture(cz.LogNormal("loss ~ year"), 2, truncated_below=1000)
    own = stated.fit(claims, "em", **QUIET).summary().loc["coef[year]"]
    assert abs(own["mean"] - np.log(1.08)) < 2.5 * own["sd"] < 0.04


def test_simulated_claims_have_the_predicted_means_and_keep_to_their_terms(em):
    rows = ROWS.assign(deductible=[250.0, 5000.0], limit=[12_000.0, 9000.0])
    drawn = em.simulate(rows, draws=40_000, seed=1)[0].to_numpy()
    error = drawn.std(axis=0) / len(drawn) ** 0.5
    assert (np.abs(drawn.mean(axis=0) - em.predict(rows)["mean"]) < 3.5 * error).all()
    assert (drawn.min(axis=0) >= rows["deductible"]).all()
    assert (drawn.max(axis=0) == rows["limit"]).all()
    assert (drawn[:, 0] == 1000).any()  # a fixed settlement does not inflate
    x = np.linspace(4000, 9000, 30)
    fitted = em.survival(x, above=250, at=rows.head(1)).squeeze()
    assert np.abs((drawn[:, :1] > x).mean(axis=0) - fitted).max() < 0.008


def test_every_figure_takes_rows_and_asks_for_them(em):
    calls = {"mean": (), "increased_limit_factor": (9000, 2000), "layer": (1000, 4000)}
    calls |= dict.fromkeys(["pdf", "cdf", "survival", "limited_mean", "deductible_credit"], (700,))
    calls |= dict.fromkeys(["quantile", "tvar"], (0.9,))
    rows = ROWS.set_axis(["new", "old"])
    for name, arguments in calls.items():
        figure = getattr(em, name)(*arguments, at=rows)
        assert figure.dims == ("chain", "draw", "row")
        alone = getattr(em, name)(*arguments, at={"year": 2012, "kind": "a"})
        assert figure.sel(row="old").item() == pytest.approx(alone.item())
        with pytest.raises(ValueError, match="give at="):
            getattr(em, name)(*arguments)
    table = em.bounds("layer", [1000, 5000], 4000, at=rows)
    assert table.index[1] == ("new", "4,000 xs 5,000")
    assert ((table["lower"] < table["mean"]) & (table["mean"] < table["upper"])).all()
    with pytest.raises(cz.DataError, match="'kind'"):
        em.mean(at=rows[["year"]])


def test_a_fit_without_covariates_takes_rows_too(paper_em):
    np.testing.assert_allclose(paper_em.mean(at=ROWS)[0, 0], paper_em.mean().item())


def test_the_answer_ignores_units_origins_and_row_order(em, book):
    money = {name: book[name] / 1000 for name in ("claim", "deductible", "limit")}
    other = book.assign(**money, year=(book["year"] - 2000) * 12).sample(frac=1, random_state=1)
    fit = model(point_masses=[1], tail_above=5).fit(other, "em", **QUIET)
    same = fit.layer(2, 8, at=ROWS.assign(year=(ROWS["year"] - 2000) * 12))
    np.testing.assert_allclose(1000 * same, em.layer(2000, 8000, at=ROWS), rtol=1e-3)


def test_nuts_agrees_with_em_and_a_new_level_is_less_certain(grouped, em):
    assert grouped.diagnostics.ok
    ours, theirs = (fit.summary().loc["coef[year]"] for fit in (grouped, em))
    assert abs(ours["mean"] - theirs["mean"]) < 0.5 * ours["sd"]
    assert "zone_effect[z1]" in grouped.summary().index
    rows = ROWS.loc[[0, 0, 0]].assign(zone=["z1", "unseen", "unseen"])
    known, new, twin = np.log(grouped.quantile(0.1, at=rows)).T
    assert new.std() > 1.2 * known.std()
    np.testing.assert_array_equal(new, twin)
    with pytest.raises(ValueError, match="EM cannot fit the random term 'zone'"):
        grouped.model.fit(grouped._problem.table, "em")


def test_a_total_gets_the_same_distributions_and_the_new_levels_apart(grouped):
    rows, draws = ROWS.loc[[0, 1, 0]].assign(zone=["z1", "z2", "unseen"]), np.array([3, 700])
    sizes = grouped._row_sizes(rows, draws, 0.0)
    scale, weights = sizes.scale(sizes.pattern), sizes.weights(sizes.pattern)
    parts = zip(weights, sizes.parts, sizes.is_scaled, strict=True)
    summed = sum(weight * part.sf(900 / (scale if scaled else 1)) for weight, part, scaled in parts)
    expected = grouped.survival(900, at=rows).to_numpy().reshape(-1, 3)[draws]
    np.testing.assert_allclose(summed[:, :2], expected[:, :2])
    (zone,) = sizes.new_levels
    assert zone.level[sizes.pattern].tolist() == [-1, -1, 0]
    np.testing.assert_array_equal(zone.sd, grouped.posterior["zone_sd"].to_numpy().ravel()[draws])


def test_a_saved_fit_gives_the_same_figures(grouped, tmp_path):
    grouped.save(tmp_path / "fit.nc")
    opened = cz.load(tmp_path / "fit.nc")
    assert opened.model == grouped.model
    np.testing.assert_array_equal(opened.mean(at=ROWS), grouped.mean(at=ROWS))


def test_the_checks_pass_a_right_model_and_every_picture_is_drawn(em, grouped):
    assert not em.diagnostics.misfits
    assert not em.ks_test(bootstrap=19).rejected
    assert np.allclose(em.memberships().sum(axis=1), 1)
    for fit in (em, grouped):
        for name in ("histogram", "ecdf", "qq", "survival", "mean_excess", "hill"):
            assert "restated at average covariates" in fit.plot(name).axes[0].get_xlabel()


def test_a_light_tail_is_still_caught_with_covariates():
    rng = np.random.default_rng(3)
    year = rng.integers(0, 10, 4000)
    loss = np.where(
        rng.random(4000) < 0.9, rng.lognormal(6, 0.6, 4000), 900 * (1 + rng.pareto(1.3, 4000))
    )
    claims = pd.DataFrame({"year": year, "loss": loss * 1.1**year})
    stated = cz.Mixture(cz.LogNormal("loss ~ year"), 1)
    assert "too light" in stated.fit(claims, "em", **QUIET).diagnostics.misfits[0]
    mended = replace(stated, components=2, tail_above="auto").fit(claims, "em", **QUIET)
    assert not mended.diagnostics.misfits


def test_em_fails_when_a_chance_spike_pins_the_inflation():
    rng = np.random.default_rng(18)
    year = rng.integers(0, 12, 6_000)
    loss = rng.lognormal(np.where(rng.random(6_000) < 0.7, 6, 7.5), 0.8) * 1.08**year
    claims = pd.DataFrame({"year": year, "loss": loss}).query("loss >= 2000")
    model = cz.Mixture(cz.LogNormal("loss ~ year"), 2, truncated_below=2_000)
    with pytest.warns(cz.ConvergenceWarning, match="is a spike on"):
        slope = model.fit(claims, "em", seed=18).summary().loc["coef[year]"]
    assert slope["upper"] < np.log(1.08) - 10 * slope["sd"]


def test_the_slope_is_found_when_the_components_are_far_apart():
    rng = np.random.default_rng(1)
    year, is_large = np.arange(30_000) % 8, rng.random(30_000) < 0.006
    scale = np.where(is_large, 21_000, 80) * np.exp(-0.27 * (year - 3.5))
    loss = scale * rng.lognormal(0, np.where(is_large, 0.37, 0.72))
    claims = pd.DataFrame({"year": year, "loss": loss}).query("loss >= 500")
    # As all losses shrink, the small ones drop out, and so the reported ones seem to grow.
    assert np.polyfit(claims["year"], np.log(claims["loss"]), 1)[0] > 0.2
    model = cz.Mixture(cz.LogNormal("loss ~ year"), 2, truncated_below=500)
    fit = model.fit(claims, "em", seed=1)
    assert fit.summary().loc["coef[year]", "mean"] == pytest.approx(-0.27, abs=0.04)
