import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from claimzoo.inference.checks.loo import leave_one_out
from claimzoo.inference.diagnostics import diagnose_chains


def draws_of(values):
    return xr.Dataset({"mu": (("chain", "draw"), values)})


@pytest.mark.parametrize("draws", [8, 500])
def test_a_constant_row_and_a_short_run_have_their_scores(draws):
    mu = np.random.default_rng(0).normal(size=(2, draws))
    pointwise = np.column_stack([np.full(mu.size, -1.5), -0.1 * mu.ravel() ** 2, mu.ravel()])
    table = leave_one_out([(np.arange(3), pointwise)], pd.RangeIndex(3), draws_of(mu))
    assert_allclose(table["elpd"], -np.log(np.exp(-pointwise).mean(axis=0)), atol=0.03)
    assert np.isnan(table.loc[0, "pareto_k"])
    assert np.isinf(table.loc[2, "pareto_k"]) == (draws == 8)


@pytest.mark.parametrize(("memory", "is_named"), [(0.0, False), (0.95, True)])
def test_an_energy_that_moves_slowly_is_named(memory, is_named):
    rng = np.random.default_rng(0)
    energy = pd.DataFrame(rng.normal(size=(1000, 4))).ewm(alpha=1 - memory).mean().to_numpy().T
    dims = ("chain", "draw")
    statistics = xr.Dataset({"energy": (dims, energy), "diverging": (dims, energy > np.inf)})
    verdict = diagnose_chains(draws_of(rng.normal(size=(4, 1000))), statistics)
    assert verdict.ok
    assert any("BFMI" in note for note in verdict.notes) == is_named
