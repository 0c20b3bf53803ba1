"""Fits saved in a released format open, whole, for ever. Never rewrite these files."""

from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import claimzoo as cz

FORMAT_1 = Path(__file__).parent / "format-1"


def opened(name):
    """Return the fit, having checked that it predicts and scores as it did when saved."""
    fit, rows = cz.load(FORMAT_1 / f"{name}.nc"), pd.read_csv(FORMAT_1 / f"{name}.csv")
    assert_allclose(fit.predict(rows)["mean"], rows["expected"], rtol=1e-9)
    assert_allclose(fit.log_score(rows), rows["score"], rtol=1e-9)
    return fit


@pytest.mark.parametrize("name", ["hmm", "credibility", "pure-premium", "trend", "mixture"])
def test_format_1(name):
    fit = opened(name)
    assert (fit.method, fit.seed, fit.diagnostics.ok) == ("nuts", 1, True)
    assert len(fit.priors) > 1
    assert {"posterior", "sample_stats", "log_likelihood"} <= set(fit.idata.children)


@pytest.mark.parametrize(
    ("name", "method"),
    [
        ("panel-em", "em"),
        ("cells", "backfit"),
        ("elastic-net", "elastic_net"),
        ("mixture-auto", "em"),
    ],
)
def test_format_1_of_a_point_fit(name, method):
    fit = opened(name)
    assert (fit.method, fit.seed, fit.diagnostics.ok) == (method, 1, True)
