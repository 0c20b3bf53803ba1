import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import claimzoo as cz
from claimzoo.responses import Response
from claimzoo.responses.base import Observations
from claimzoo.responses.kernel import expected_log_density, log_densities

FAMILIES = [
    cz.Poisson("y", exposure="years"),
    cz.NegativeBinomial("y"),
    cz.Gamma("y", claims="n", average=True),
    cz.Gamma("y", link="inverse"),
    cz.Normal("y", weights="w"),
    cz.LogNormal("y"),
]


@pytest.mark.parametrize("response", FAMILIES, ids=repr)
@pytest.mark.parametrize("seed", range(3))
def test_kernel_has_scipys_density_and_its_derivatives(response, seed):
    rng, size = np.random.default_rng(seed), 2_500
    design = np.column_stack([np.ones(size), rng.random(size)])
    coef, spread = rng.uniform(0.2, 2, (1, 2)), np.exp(rng.normal(0, 0.7, 1))
    offset, weight = rng.normal(0, 0.3, size), rng.integers(1, 4, size).astype(float)
    predictor = response.predictor(design @ coef[0], offset)
    value = response.draw(predictor, spread, weight, rng)
    cases = response.cases(Observations(design, value, offset, weight))
    family = response.distribution(predictor, spread, weight)
    exact = family.logpmf(value) if response.is_discrete else family.logpdf(value)
    assert_allclose(log_densities(cases, coef, spread)[0], exact, rtol=1e-10, atol=1e-11)
    assert_allclose(response.mean(predictor, spread, weight), family.mean())

    shares = rng.random((1, size))
    _, coef_score, spread_score = expected_log_density(cases, coef, spread, shares)
    for nudge, score in zip(1e-6 * np.eye(3), [*coef_score[0], *spread_score], strict=True):
        up, down = (
            expected_log_density(cases, coef + h[:2], spread + h[2], shares)[0][0]
            for h in (nudge, -nudge)
        )
        assert score == pytest.approx((up - down) / 2e-6, rel=1e-5, abs=1e-4)


def test_a_negative_binomial_without_dispersion_is_a_poisson_even_at_large_counts():
    counts = np.array([0.0, 19_800, 20_300])
    rows = Observations(np.ones((3, 1)), counts, np.log([1e-4, 1, 1]), np.ones(3))
    found = log_densities(cz.NegativeBinomial("n").cases(rows), np.log([[2e4]]), np.array([1e-14]))
    assert_allclose(found[0], stats.poisson.logpmf(counts, [2, 2e4, 2e4]), atol=1e-8)


def test_negative_binomial_draws_have_the_documented_variance():
    predictor, rng = np.full(200_000, np.log(5)), np.random.default_rng(0)
    draws = cz.NegativeBinomial("n").draw(predictor, np.array(0.4), 1.0, rng)
    assert (draws.mean(), draws.var()) == pytest.approx((5, 5 + 0.4 * 25), rel=0.02)


@pytest.mark.parametrize("response", FAMILIES, ids=repr)
def test_a_response_survives_its_description_and_its_repr(response):
    assert Response.from_dict(response.to_dict()) == response
    assert eval(f"cz.{response!r}") == response


def test_arguments_name_columns():
    with pytest.raises(TypeError, match="exposure= takes the name of a column"):
        cz.Poisson("n", exposure=[1.0, 2.0])
    assert cz.Poisson("`claim count` ~ age").column == "claim count"
