import numpy as np
import pandas as pd
import pytest

import claimzoo as cz


@pytest.fixture(scope="session")
def auto_claims(real_data):
    return pd.read_csv(real_data / "AutoClaims.csv")


@pytest.fixture(scope="session")
def danish(real_data):
    return pd.read_csv(real_data / "danishuni.csv")


@pytest.fixture(scope="session")
def messy():
    """Claims with deductibles, limits, fixed settlements and a heavy tail."""
    rng, size = np.random.default_rng(0), 1500
    loss = np.where(
        rng.random(size) < 0.6, rng.lognormal(6, 0.5, size), rng.lognormal(8, 0.9, size)
    )
    loss = np.where(rng.random(size) < 0.15, rng.choice([150.0, 1000.0], size), loss)
    deductible = rng.choice([100.0, 250.0, 6000.0], size, p=[0.6, 0.3, 0.1])
    limit = np.where(deductible > 1000, np.nan, rng.choice([3000.0, 12_000.0, np.nan], size))
    table = pd.DataFrame({"claim": np.fmin(loss, limit), "deductible": deductible, "limit": limit})
    return table[loss >= deductible]


@pytest.fixture(scope="session")
def full_model():
    """Make a model with every feature."""

    def make(family=cz.LogNormal, **changes):
        settings = {
            "truncated_below": "deductible",
            "censored_above": "limit",
            "point_masses": [150, 1000],
            "tail_above": 5000,
        }
        return cz.Mixture(family("claim"), 2, **settings | changes)

    return make


@pytest.fixture(scope="session")
def full_fit(full_model, messy):
    return full_model().fit(messy, seed=1, draws=600, tune=500, progress=False)


@pytest.fixture(scope="session")
def paper_claims():
    return cz.datasets.teodorescu(seed=1)


@pytest.fixture(scope="session")
def paper_em(paper_claims):
    return cz.Mixture(cz.LogNormal("claim"), 2).fit(paper_claims, "em", seed=1)


@pytest.fixture(scope="session")
def paper_nuts(paper_claims):
    return cz.Mixture(cz.LogNormal("claim"), 2).fit(paper_claims, seed=1, progress=False)
