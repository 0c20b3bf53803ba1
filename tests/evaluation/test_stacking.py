"""Stacks, against ArviZ's weights and the mixture worked out by hand."""

import arviz as az
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import claimzoo as cz
from claimzoo.evaluation.stacking.weights import stacking_weights

QUIET = {"seed": 1, "progress": False}


@pytest.fixture(scope="module")
def book():
    rng = np.random.default_rng(1)
    rows = pd.DataFrame(rng.normal(size=(700, 2)), columns=["a", "b"])
    return rows.assign(n=rng.poisson(np.exp(0.3 * rows["a"] + 0.3 * rows["b"])))


@pytest.fixture(scope="module")
def fits(book):
    models = {terms: cz.Credibility(cz.Poisson(f"n ~ {terms}")) for terms in ("a", "b", "1")}
    return {name: model.fit(book.head(400), **QUIET) for name, model in models.items()}


def test_the_weights_are_arvizs(fits):
    theirs = az.compare({name: fit.idata for name, fit in fits.items()}, round_to="none")["weight"]
    ours = cz.stack(fits).weights
    assert ours["a"] > 0.2 < ours["b"]
    assert_allclose(ours, theirs[ours.index], atol=2e-3)


@given(st.integers(0, 10_000), st.sampled_from([0.01, 1, 1_000]))
def test_no_other_weights_score_better_at_any_scale(seed, scale):
    rng = np.random.default_rng(seed)
    scores = rng.normal(-2_000, scale, (50, 4))
    densities = np.exp(scores - scores.max(axis=1, keepdims=True))
    rivals = np.log(densities @ rng.dirichlet(np.ones(4), 200).T).sum(axis=0)
    assert np.log(densities @ stacking_weights(scores)).sum() >= rivals.max() - 1e-6


def test_it_predicts_scores_and_simulates_the_mixture(fits, book):
    stack, new = cz.stack(fits), book.tail(40)
    means = sum(w * fits[name].predict(new)["mean"] for name, w in stack.weights.items())
    densities = sum(w * np.exp(fits[name].log_score(new)) for name, w in stack.weights.items())
    assert_allclose(stack.predict(new)["mean"], means)
    assert_allclose(stack.log_score(new), np.log(densities))
    drawn = stack.simulate(new, draws=40_001, seed=2)
    assert drawn.shape == (1, 40_001, 40)
    assert_allclose((drawn == new["n"].to_numpy()).mean(("chain", "draw")), densities, atol=0.01)


def test_it_saves_whole_even_inside_another(fits, book, tmp_path):
    inner = cz.stack({"a/b": fits["a"], "<b>": fits["b"]})
    stack = cz.stack({"both": inner, "flat": fits["1"]}, book[400:600])
    stack.save(tmp_path / "stack.nc")
    again, new = cz.load(tmp_path / "stack.nc"), book.tail(20)
    assert isinstance(again, cz.Stack)
    pd.testing.assert_series_equal(again.fits["both"].weights, inner.weights)
    pd.testing.assert_frame_equal(again.predict(new), stack.predict(new))
    assert again.simulate(new, draws=50).equals(stack.simulate(new, draws=50))
    assert repr(again) == repr(stack)


def test_it_goes_into_a_comparison_and_its_report(fits, book, tmp_path):
    point = fits["b"].model.fit(book.head(400), "backfit")
    stack = cz.stack({"a": fits["a"], "b": point}, book[400:550])
    named = {"flat": fits["1"], "stack": stack}
    assert "flatters" in cz.compare(named, book[400:550]).verdict
    fair = cz.compare(named, book[550:])
    assert "flatters" not in fair.verdict
    assert fair.table.loc["stack", "holdout_score"] == pytest.approx(
        stack.log_score(book[550:]).sum()
    )
    assert "Weights" in cz.compare({"stack": stack}).to_html(tmp_path / "r.html").read_text("utf-8")
    by_loo = cz.compare({**fits, "stack": cz.stack(fits)})
    assert by_loo.best == "stack"


def test_what_cannot_be_stacked_is_named(fits, book):
    point = fits["b"].model.fit(book.head(400), "backfit")
    with pytest.raises(ValueError, match=r"'b' has no LOO.*holdout="):
        cz.stack({"a": fits["a"], "b": point})
    with pytest.raises(cz.DataError, match="was fitted to held-out"):
        cz.stack(fits, book.head(100))
    with pytest.raises(cz.DataError, match="cannot be compared"):
        cz.stack({"a": fits["a"], "other": point.model.fit(book, "backfit")})
    with pytest.raises(TypeError, match=r"Ask one of its \.fits"):
        cz.stack(fits).predictive_check()


def test_a_failed_fit_with_weight_fails_the_stack(fits, book):
    with pytest.warns(cz.ConvergenceWarning):
        short = fits["b"].model.fit(book.head(400), draws=30, **QUIET)
    with pytest.warns(cz.ConvergenceWarning, match="“short”"):
        assert not cz.stack({"a": fits["a"], "short": short}).diagnostics.ok
