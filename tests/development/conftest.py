from dataclasses import replace

import pytest

import claimzoo as cz


@pytest.fixture(scope="session")
def chainladder():
    return pytest.importorskip("chainladder")


@pytest.fixture(scope="session")
def squares():
    return cz.datasets.simulated_squares(insurers=3, years=6, seed=1)


@pytest.fixture(scope="session")
def pool(squares):
    return squares.query("year + lag <= 2025")


@pytest.fixture(scope="session")
def cells(pool):
    return pool.query("insurer == 1").drop(columns="insurer")


@pytest.fixture(scope="session")
def model():
    return cz.Development(
        paid="paid", reported="reported", origin="year", age="lag", premium="premium"
    )


@pytest.fixture(scope="session")
def fit(model, cells):
    return model.fit(cells, seed=1, progress=False)


@pytest.fixture(scope="session")
def pooled_fit(model, pool):
    return replace(model, segments=["insurer"]).fit(pool, seed=1, progress=False)
