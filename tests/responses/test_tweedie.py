import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats

import claimzoo as cz
from claimzoo.responses import Response
from claimzoo.responses.tweedie_series import log_density


def family(mean, dispersion, power):
    return cz.Tweedie("loss", power=power).distribution(np.log(mean), dispersion, 1.0)


@pytest.mark.parametrize("power", [1.1, 1.5, 1.9])
@pytest.mark.parametrize("dispersion", [0.05, 0.5, 3.0])
def test_density_equals_the_tweedie_package(power, dispersion):
    reference = pytest.importorskip("tweedie").tweedie(p=power, mu=0.8, phi=dispersion)
    values = np.array([0.0, 0.05, 0.4, 0.8, 1.5, 3.0])
    ours = family(0.8, dispersion, power).logpdf(values)
    np.testing.assert_allclose(ours, reference.logpdf(values), rtol=1e-9, atol=1e-9)


def test_density_equals_the_whole_sum_over_claim_counts():
    rng, counts = np.random.default_rng(1), np.arange(1, 100_000)
    for _ in range(40):
        power, mean, dispersion = rng.uniform(1.01, 1.99), *np.exp(rng.uniform(-5, 2, 2))
        value = mean * rng.lognormal(0, 0.5)
        claims = mean ** (2 - power) / (dispersion * (2 - power))
        shape, scale = (2 - power) / (power - 1), dispersion * (power - 1) * mean ** (power - 1)
        given = stats.gamma.logpdf(value, counts * shape, scale=scale)
        exact = special.logsumexp(stats.poisson.logpmf(counts, claims) + given)
        assert family(mean, dispersion, power).logpdf(value) == pytest.approx(exact, abs=1e-8)


@pytest.mark.parametrize("value", [0.0, 0.3, 40.0])
@pytest.mark.parametrize("log_precision", [-2.0, 1.0, 7.0])
def test_slopes_equal_finite_differences(value, log_precision):
    def density(mean_step, precision_step):
        return log_density(value, 0.2 + mean_step, log_precision + precision_step, 1.6)

    differences = [(density(*h)[0] - density(*-h)[0]) / 2e-5 for h in 1e-5 * np.eye(2)]
    np.testing.assert_allclose(density(0.0, 0.0)[1:], differences, rtol=1e-6, atol=1e-5)


def test_cdf_integrates_the_density_and_draws_have_its_moments():
    tweedie = family(2.0, 1.5, 1.4)
    area = integrate.quad(lambda x: np.exp(tweedie.logpdf(x)), 0, 3)[0]
    at_zero = np.exp(tweedie.logpdf(0.0))
    assert tweedie.cdf(3.0) == pytest.approx(at_zero + area)
    drawn = tweedie.rvs(200_000, 1)
    assert (drawn == 0).mean() == pytest.approx(at_zero, abs=0.004)
    assert drawn.mean() == pytest.approx(2.0, rel=0.01)
    assert drawn.var() == pytest.approx(1.5 * 2.0**1.4, rel=0.03)


def test_a_total_with_exposure_is_its_ratio_with_weights():
    frame = pd.DataFrame({"years": [0.5, 4.0, 2.0]})
    totals, response = np.array([0.0, 7.0, 1.0]), cz.Tweedie("loss", exposure="years")
    offset, weight = response.read_volumes(frame, np.ones(3, dtype=bool))
    years = frame["years"].to_numpy()
    as_ratio = response.distribution(0.3, 2.0, years).logpdf(totals / years)
    np.testing.assert_allclose(
        response.distribution(0.3 + offset, 2.0, weight).logpdf(totals),
        as_ratio - (totals > 0) * np.log(years),
    )


def test_bad_values_are_named():
    frame = pd.DataFrame({"loss": [1.0, -2.0], "years": [0.0, 1.0]})
    with pytest.raises(cz.DataError, match=r"'loss' is negative in row 1 \(-2.0\)"):
        cz.Tweedie("loss").read(frame)
    with pytest.raises(cz.DataError, match="'years' is zero although 'loss' has a loss"):
        cz.Tweedie("loss", exposure="years").read(frame.abs())
    with pytest.raises(ValueError, match="use Gamma"):
        cz.Tweedie("loss", power=2)


def test_description_round_trips_and_the_hmm_refuses_it():
    response = cz.Tweedie("loss ~ x", weights="premium", power=1.9)
    assert Response.from_dict(response.to_dict()) == response
    with pytest.raises(TypeError, match="amount= takes"):
        cz.HMM(amount=response)
