"""The one interface: every model, by every method, answers the same calls in the same shapes."""

import inspect
from functools import cache

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import claimzoo as cz
from claimzoo.catalogue import MODELS
from claimzoo.plotting import png

FREQUENCY = cz.Credibility(cz.Poisson("claims ~ age", exposure="duration"), ["region"])
SEVERITY = cz.Credibility(cz.Gamma("cost", claims="claims"), ["region"])
CAPPED = cz.Credibility(cz.Gamma("cost", claims="claims", cap=20_000), ["region"])
ISTANBUL = cz.NegativeBinomial("claim_count"), cz.Gamma("claim_amount")
PANEL = cz.Poisson("claims ~ x1"), cz.Gamma("severity", average=True)


@cache
def policies():
    cells = cz.datasets.hoiback(30_000, seed=1).groupby(["region", "age", "rating"], observed=True)
    return cells[["duration", "claims", "cost"]].sum().sample(frac=1, random_state=1).reset_index()


def triangle():
    cells = cz.datasets.simulated_squares(years=6, seed=1)
    next_cells = cells.query("year + lag == 2026").tail(HELD_OUT)
    return pd.concat([cells.query("year + lag <= 2025"), next_cells])


# Each model, its table with the held-out rows last, and the name of what it predicts.
CASES = {
    "series": (cz.HMM(*ISTANBUL, time="month"), cz.datasets.istanbul, "total"),
    "panel": (
        cz.HMM(*PANEL, time="period", policy="policy", shared_slopes=True),
        lambda: cz.datasets.berry(policies=40, periods=6, seed=1).sort_values("period"),
        "total",
    ),
    "credibility": (FREQUENCY, policies, "count"),
    "premium": (cz.PurePremium(FREQUENCY, SEVERITY), policies, "total"),
    "capped": (cz.PurePremium(FREQUENCY, CAPPED), policies, "total"),
    "tweedie": (
        cz.Credibility(cz.Tweedie("cost ~ age", exposure="duration"), ["region"]),
        policies,
        "amount",
    ),
    "trend": (
        cz.Trend(cz.LogNormal("observed"), time="year", segments=["series"]),
        lambda: cz.datasets.korn(series=3, years=12, seed=1).sort_values("year"),
        "amount",
    ),
    "mixture": (
        cz.Mixture(cz.LogNormal("claim"), 2),
        lambda: cz.datasets.teodorescu(300, seed=1),
        "amount",
    ),
    "sizes": (
        cz.Mixture(cz.LogNormal("claim ~ year"), 2, weights_by="year", tail_above=2e7),
        lambda: cz.datasets.teodorescu(300, seed=1).assign(
            year=lambda table: table.index % 7,
            claim=lambda table: table["claim"] / np.where(table.index % 3, 1, 100),
        ),
        "amount",
    ),
    "development": (
        cz.Development(paid="paid", reported="reported", origin="year", age="lag"),
        triangle,
        "paid",
    ),
}
HELD_OUT = 3


@cache
def fitted(case, method):
    model, table, _ = CASES[case]
    past, options = table().iloc[:-HELD_OUT], {}
    if method == "given":
        estimates = fitted(case, "em").posterior.isel(chain=0, draw=0)
        options["parameters"] = {
            name: estimates[name].values for name in model.describe(past).index
        }
    return model.fit(past, method, seed=1, progress=False, **options)


def test_the_cases_hold_every_model():
    assert {type(model).__name__ for model, *_ in CASES.values()} == set(MODELS)


@pytest.mark.parametrize(
    ("case", "method"),
    [(case, method) for case, (model, *_) in CASES.items() for method in model.methods],
)
def test_the_fit_interface(case, method, tmp_path):
    (model, table, of), fit = CASES[case], fitted(case, method)
    new = table().tail(HELD_OUT).set_axis(["c", "a", "b"])
    untouched = new.copy()
    assert (fit.model, fit.method, fit.seed) == (model, method, 1)
    assert fit.diagnostics.ok
    assert fit.model.title in repr(fit)
    assert "<table" in fit._repr_html_()

    summary = fit.summary(interval=0.5)
    assert summary.index.is_unique
    assert np.isfinite(summary["mean"]).all()
    assert ({"sd", "lower", "upper", "r_hat"} <= set(summary)) == (method == "nuts")

    wide, narrow = (fit.predict(new, of=of, interval=each, seed=2) for each in (0.9, 0.5))
    assert list(wide) == ["mean", "lower", "upper"]
    assert wide.index.equals(new.index)
    assert wide.equals(fit.predict(new, seed=2))
    assert (np.diff([wide.lower, narrow.lower, narrow.upper, wide.upper], axis=0) >= 0).all()

    drawn = fit.simulate(new, of=of, draws=4_000, seed=2)
    assert (drawn.dims, drawn.size) == (("chain", "draw", "row"), 4_000 * HELD_OUT)
    assert list(drawn["row"]) == list(new.index)
    assert drawn.equals(fit.simulate(new, draws=4_000, seed=2))
    assert not drawn.equals(fit.simulate(new, draws=4_000, seed=3))
    error = drawn.std(("chain", "draw")).to_numpy() / np.sqrt(4_000)
    assert (abs(drawn.mean(("chain", "draw")).to_numpy() - wide["mean"]) < 5 * error).all()
    for call in (fit.predict, fit.simulate):
        with pytest.raises(ValueError, match="'profit'"):
            call(new, of="profit")

    scores = fit.log_score(new, seed=2)
    assert scores.index.equals(new.index)
    assert np.isfinite(scores).all()

    picture = fit.plot()
    assert isinstance(picture, Figure)
    assert png(picture).startswith(b"\x89PNG")

    fit.save(tmp_path / "fit.nc")
    loaded = cz.load(tmp_path / "fit.nc")
    assert (type(loaded), loaded.model, loaded.diagnostics) == (type(fit), model, fit.diagnostics)
    assert loaded.summary(interval=0.5).equals(summary)
    assert loaded.predict(new, seed=2).equals(wide)

    ranked = cz.compare({"loaded": loaded, "posterior": fitted(case, "nuts")}, holdout=new)
    assert ranked.table.loc["loaded", "holdout_score"] == pytest.approx(fit.log_score(new).sum())
    pd.testing.assert_frame_equal(new, untouched)


@pytest.mark.parametrize("case", CASES)
def test_arviz_takes_every_posterior(case):
    fit = fitted(case, "nuts")
    tree, summary = fit.add_pointwise(), fit.summary()
    theirs = az.summary(tree, kind="stats", round_to="none")
    assert_allclose(theirs["mean"].iloc[0], summary["mean"].iloc[0])
    assert az.loo(tree).elpd == pytest.approx(fit.loo()["elpd"].sum(), abs=0.1)
    assert az.plot_rank(tree, var_names=next(iter(fit.posterior)), backend="none")
    for name, observed in tree["observed_data"].items():
        plot = az.plot_ppc_rootogram if observed.dtype.kind == "i" else az.plot_ppc_dist
        assert plot(fit.thin(100).idata, var_names=name, backend="none")


@pytest.mark.parametrize("case", CASES)
def test_every_posterior_has_a_prior_sensitivity(case):
    fit = fitted(case, "nuts")
    table = fit.prior_sensitivity()
    assert table.index.equals(fit.summary().index)
    assert (table[["prior", "likelihood"]] > 0).all(axis=None)
    if case in (
        "credibility",
        "premium",
        "tweedie",
    ):  # whose rows are independent, and summed as cells
        by_row = fit.log_likelihood().sum("row").to_numpy().ravel()
        assert_allclose(fit._problem.joint_log_likelihood(fit.posterior), by_row)


@pytest.mark.parametrize("name", ["predict", "simulate", "log_score", "summary", "plot", "save"])
def test_shared_methods_take_the_same_arguments_with_the_same_defaults(name):
    def arguments(kind):
        parameters = inspect.signature(getattr(kind, name)).parameters.values()
        return {(each.name, each.kind, each.default) for each in parameters}

    for kind in (getattr(cz, f"{model}Fit") for model in MODELS):
        assert arguments(cz.Fit) <= arguments(kind), kind


@pytest.mark.parametrize("case", CASES)
def test_every_built_model_can_be_changed_in_pymc_and_still_starts(case):
    model, table, _ = CASES[case]
    built = model.build(table())
    pinned = built.free_RVs[-1]
    value = pm.draw(pinned, random_seed=1, mode="FAST_COMPILE")
    changed = pm.do(built, {pinned.name: value})
    assert len(changed.free_RVs) == len(built.free_RVs) - 1
    start = changed.initial_point(random_seed=1)
    assert np.isfinite(changed.compile_logp(mode="FAST_COMPILE")(start))
