import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special as scipy_special

from claimzoo.numerics import jit, special

RNG = np.random.default_rng(0)


@pytest.mark.parametrize(
    ("ours", "theirs", "points"),
    [
        (special.exp, np.exp, np.r_[RNG.uniform(-708, 709, 2000), RNG.normal(size=2000), 0]),
        (
            special.log,
            np.log,
            np.exp(np.r_[RNG.uniform(-700, 700, 2000), RNG.normal(0, 0.3, 2000)]),
        ),
        (special.log1p, np.log1p, np.exp(RNG.uniform(-60, 60, 4000))),
    ],
)
def test_elementary_functions_are_within_a_few_units_of_the_last_place(ours, theirs, points):
    assert_allclose([ours(x) for x in points], theirs(points), rtol=7e-16)


def test_elementary_functions_at_their_limits():
    assert [special.exp(x) for x in (-np.inf, -800.0, 800.0, np.inf)] == [0, 0, np.inf, np.inf]
    assert [special.log(x) for x in (0.0, 1.0, np.inf)] == [-np.inf, 0, np.inf]
    assert np.isnan([special.exp(np.nan), special.log(np.nan)]).all()


def test_gamma_function_remainders():
    x = np.geomspace(1e-6, 300, 500)
    stirling = (x - 0.5) * np.log(x) - x + 0.5 * np.log(2 * np.pi)
    found = [special.stirling_error(each) for each in x]
    assert_allclose(found, scipy_special.gammaln(x) - stirling, atol=1e-12)
    gaps = [special.digamma_gap(each) for each in x]
    assert_allclose(gaps, np.log(x) - scipy_special.digamma(x), rtol=1e-11)
    assert special.digamma_gap(1e14) == pytest.approx(5e-15, rel=1e-12, abs=0)


def test_a_cached_kernel_expires_when_a_module_it_calls_changes(tmp_path, monkeypatch):
    monkeypatch.setattr(jit, "_PACKAGE", tmp_path)
    (tmp_path / "caller.py").write_text("from claimzoo.callee import rate\n")
    digests = set()
    for rate in (1, 2):
        (tmp_path / "callee.py").write_text(f"rate = {rate}\n")
        jit.source_digest.cache_clear()
        digests.add(jit.source_digest(tmp_path / "caller.py"))
    assert len(digests) == 2
    assert special.exp._cache._impl.locator.get_source_stamp() == jit.source_digest(
        special.__file__
    )
