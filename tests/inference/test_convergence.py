"""R-hat and ESS in blocks, against ArviZ's."""

import numpy as np
import pytest
from arviz_stats.base import array_stats
from scipy import signal

from claimzoo.inference.checks.convergence import convergence


@pytest.mark.parametrize(("chains", "draws"), [(4, 1000), (2, 101), (3, 8), (2, 13), (4, 30)])
def test_the_figures_are_arvizs(chains, draws):
    rng = np.random.default_rng(draws)
    noise = rng.standard_t(3, (12, 5, chains, draws))
    memory = np.linspace(-0.8, 0.99, len(noise))
    kinds = np.array([signal.lfilter([1], [1, -m], e) for m, e in zip(memory, noise, strict=True)])
    kinds[:, 1] = kinds[:, 1].round()  # many ties
    kinds[:, 2, :, 3::7] = kinds[:, 2, :, 2:-1:7]  # rejected steps
    kinds[:, 3, 0] += 2  # a chain apart
    kinds[:, 4, 0] *= 3  # a wider one
    kinds[0, 1], kinds[1, 1, 0], kinds[2, 1, 0, 0] = 1.0, 5.0, np.nan
    every = kinds.reshape(-1, chains, draws)
    with np.errstate(all="ignore"):
        bulk, tail = (
            array_stats.ess(every),
            array_stats.ess(every, method="tail", prob=(0.05, 0.95)),
        )
        expected = np.c_[array_stats.rhat(every), bulk, tail]
    np.testing.assert_allclose(convergence(every), expected, rtol=1e-9)
