import os
from pathlib import Path

import matplotlib
import pytest
from hypothesis import HealthCheck, settings

import claimzoo as cz

matplotlib.use("Agg")

_PROPERTIES = {"deadline": None, "database": None, "suppress_health_check": list(HealthCheck)}
settings.register_profile("quick", max_examples=10, derandomize=True, **_PROPERTIES)
settings.register_profile("long", max_examples=200, derandomize=False, **_PROPERTIES)
settings.load_profile(os.environ.get("CLAIMZOO_PROPERTIES", "quick"))


@pytest.fixture(scope="session")
def real_data():
    """The folder of real data sets that may not be copied into the project."""
    folder = os.environ.get("CLAIMZOO_TEST_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("needs the real data sets; data/README.md explains CLAIMZOO_TEST_DATA")
    return Path(folder)


@pytest.fixture
def local_sources(real_data, monkeypatch):
    """Make the data set loaders read their files locally."""
    monkeypatch.setenv("CLAIMZOO_DATA", str(real_data / "sources"))


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")


@pytest.fixture(scope="session")
def istanbul():
    return cz.datasets.istanbul()


@pytest.fixture(scope="session")
def istanbul_model():
    return cz.HMM(cz.NegativeBinomial("claim_count"), cz.Gamma("claim_amount"), time="month")


@pytest.fixture(scope="session")
def istanbul_nuts(istanbul_model, istanbul):
    return istanbul_model.fit(istanbul, seed=1, progress=False)


@pytest.fixture(scope="session")
def istanbul_em(istanbul_model, istanbul):
    return istanbul_model.fit(istanbul, method="em", seed=1)
