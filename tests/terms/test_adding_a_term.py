"""The manual's own term, whose effects are linked, through everything that a term must serve."""

import re
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import claimzoo as cz
from claimzoo.priors.parameters import draw_from_priors
from claimzoo.terms.formula import KINDS
from portfolios import assert_compiled_is_built, portfolio

PAGE = Path(__file__).parents[2] / "docs" / "adding-a-term.md"


@pytest.fixture(scope="module")
def example():
    names, before = {}, list(KINDS)
    exec(re.search(r"```python\n(.*?)```", PAGE.read_text("utf-8"), re.DOTALL)[1], names)
    yield names
    KINDS[:] = before


def test_it_finds_the_curve_better_than_a_group_does(example):
    book, fit = example["book"], example["fit"]
    group = cz.Credibility(cz.Poisson("claims"), ["bonus"]).fit(book, seed=1, progress=False)
    own, other = (np.log(f.predict(book)["mean"]) + book.bonus / 10 for f in (fit, group))
    assert fit.diagnostics.ok
    assert (own**2).mean() < (other**2).mean()


def test_its_tariff_gives_its_premiums_and_its_fit_is_saved(example, tmp_path):
    book, fit = example["book"], example["fit"]
    fit.save(tmp_path / "fit.nc")
    rows = cz.load(tmp_path / "fit.nc").relativities()["relativity"]
    rated = rows.iloc[0] * rows["ladder(bonus)"].to_numpy()[book.bonus]
    assert_allclose(rated, fit.predict(book)["mean"], rtol=1e-4)
    assert fit.plot().axes[0].get_title("left") == "ladder(bonus)"


def test_the_compiled_posterior_is_the_built_model(example):
    model = cz.Credibility(cz.Gamma("cost ~ x + ladder(brand)", claims="n"), ["region"])
    assert_compiled_is_built(model._bind(portfolio(1)))


def test_its_prior_draws_are_a_random_walk(example):
    parameters = example["fit"]._problem.parameters
    drawn = draw_from_priors(parameters, 4_000, np.random.default_rng(0))
    standard = drawn["ladder(bonus)_effect"][0] / drawn["ladder(bonus)_sd"].T
    assert_allclose(standard.var(axis=0), np.arange(1, 21), rtol=0.1)


@pytest.mark.parametrize("method", ["backfit", "mcem"])
def test_the_point_estimators_refuse_it_by_name(example, method):
    with pytest.raises(
        ValueError, match=r"cannot fit the term 'ladder\(bonus\)'. Use NUTS or method='laplace'"
    ):
        example["fit"].model.fit(example["book"], method)
