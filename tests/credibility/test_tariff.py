"""The tariff, multiplied out as its user would, against `predict`."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import claimzoo as cz
from portfolios import portfolio

QUICK = {"seed": 1, "progress": False, "chains": 2}


@pytest.fixture(scope="module")
def book():
    table = portfolio(4, rows=500)
    # The base zone has five policies and one claim, and brand 6 has had no claim.
    table.loc[:4, ["zone", "n", "cost"]] = [["_thin", n, 80.0 * n] for n in (1, 0, 0, 0, 0)]
    table.loc[table.index[table.n == 0][-6:], "brand"] = 6
    return table.assign(year=2015 + table.index % 5, big=np.where(table.brand > 2, "y", "n"))


def rated(tariff, rows):
    """Look each row up in the table, as a spreadsheet would."""
    figures = tariff["relativity"]
    premium = np.full(len(rows), figures.iloc[0])
    for (factor, level), figure in figures.iloc[1:].items():
        if level == "per unit":
            premium *= figure ** rows[factor].to_numpy()
        else:
            premium[labels(rows, factor) == level] *= figure
    return pd.Series(premium, rows.index)


def labels(rows, factor):
    each = zip(*(rows[name] for name in factor.split(":")), strict=True)
    return np.array([":".join(map(str, row)) for row in each])


def assert_balanced(tariff, rows, volume, premiums):
    assert tariff.index.is_unique
    found = rated(tariff, rows) * volume
    assert found.sum() == pytest.approx(premiums.sum(), rel=1e-4)
    for factor in tariff.index.unique("factor")[1:]:
        by = labels(rows, factor)
        if len(tariff.loc[factor]) > 1:
            assert_allclose(found.groupby(by).sum(), premiums.groupby(by).sum(), rtol=1e-3)
    others = tariff[~tariff["base"]].dropna(subset="lower")
    assert (others["lower"] < others["relativity"]).all()
    assert (others["relativity"] < others["upper"]).all()


@pytest.mark.parametrize(
    ("terms", "groups"),
    [
        ("zone + year", ["region/brand"]),
        ("C(zone, Sum) * big", []),
        ("0 + zone + x", ["region"]),
        ("brand + zone", ["brand", "zone"]),
    ],
)
def test_a_posteriors_tariff_gives_its_premiums(book, terms, groups):
    model = cz.Credibility(cz.Poisson(f"n ~ {terms}", exposure="years"), groups)
    fit = model.fit(book, **QUICK)
    assert_balanced(fit.relativities(), book, book.years, fit.predict(book)["mean"])


@pytest.mark.parametrize(
    ("method", "family"), [("nuts", cz.Gamma), ("backfit", cz.LogNormal), ("mcem", cz.Gamma)]
)
def test_a_pure_premiums_tariff_prices_every_level_of_either_part(book, method, family):
    model = cz.PurePremium(
        cz.Credibility(cz.NegativeBinomial("n ~ zone + brand", exposure="years"), ["region"]),
        cz.Credibility(family("cost ~ zone + big + brand", claims="n"), ["brand"]),
    )
    fit = model.fit(book, method, **(QUICK if method == "nuts" else {"seed": 1}))
    tariff = fit.relativities()
    assert_balanced(tariff, book, book.years, fit.predict(book)["mean"])
    assert_allclose(tariff.loc["big", "exposure"], book.groupby("big").years.sum())
    assert ("brand", "6") in tariff.index


def test_a_weighted_lognormals_tariff_does_not_depend_on_the_weights_unit(book):
    paid = book.query("n > 0").assign(w=lambda rows: 1e4 * rows.years)
    fit = cz.Credibility(cz.LogNormal("average ~ region", weights="w")).fit(paid, "backfit")
    assert_balanced(fit.relativities(), paid, paid.w, paid.w * fit.predict(paid)["mean"])


def test_a_levels_estimate_is_the_mean_of_its_premiums(book):
    fit = cz.Credibility(cz.Poisson("n ~ zone", exposure="years"), ["brand"]).fit(book, **QUICK)
    expected = fit.predict(book)["mean"].groupby(book.brand).sum()
    assert_allclose(fit.credibility()["estimate"], expected / book.groupby("brand").years.sum())


def test_a_tariff_that_no_number_can_hold_says_so(book):
    fit = cz.Credibility(cz.Poisson("n ~ x")).fit(book.assign(x=book.x * 1e-9), "backfit")
    with pytest.warns(cz.DataWarning, match="Rescale"):
        fit.relativities()


def test_the_tariff_of_a_real_book(real_data):
    book = pd.read_csv(real_data / "swmotorcycle.csv.gz").query("Exposure > 0")
    book["Age"] = pd.cut(book.OwnerAge, [-1, 16, 24, 49, 99]).astype(str)
    response = cz.Poisson("ClaimNb ~ Age + RiskClass", exposure="Exposure")
    fit = cz.Credibility(response, ["Area"]).fit(book, **QUICK)
    cells = book.groupby(["Age", "RiskClass", "Area"], as_index=False).Exposure.sum()
    assert_balanced(fit.relativities(), cells, cells.Exposure, fit.predict(cells)["mean"])
