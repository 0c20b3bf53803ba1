"""The workbook's calculator, recalculated by LibreOffice, against `Tariff.rate`."""

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import claimzoo as cz
from portfolios import rating_book
from workbooks import recalculated

AWKWARD = ["=1+1", "a*", "ab", "AB", "007", "7", "#N/A", "(other)", 'say "?"', "1-2"]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """One folder, so that LibreOffice makes its profile once."""
    return tmp_path_factory.mktemp("workbooks")


def test_every_kind_of_look_up_gives_the_tariffs_premium(folder):
    book = rating_book(1).assign(make=lambda rows: np.resize(AWKWARD, len(rows)))
    book["n"] += book.index % 10 // 2
    book = book.assign(age=book.age.mask(book.index % 7 == 3), x=book.x + 1)
    terms = "(1|make) + walk(age) + pair(age, grade) + log(value) + (1|region/brand) + s(day)"
    terms += " + zone:flag:x + year:value"
    model = cz.Credibility(cz.Poisson(f"n ~ {terms}", exposure="years"), blank_levels=True)
    with pytest.warns(cz.DataWarning, match="differ only in case"):
        fit = model.fit(book, "laplace", seed=1, progress=False)
    tariff = fit.tariff().round(3)
    rows = book.head(10).assign(x=np.linspace(0.5, 3, 10), value=np.geomspace(10, 1e6, 10))
    rows.loc[1, ["age", "brand", "year"]] = [5, 99, 2022]
    rows.loc[2, ["make", "region"]] = ["a?", None]
    wrong = book.head(2).assign(zone=["A", "a"], value=[1e4, None])
    found = recalculated(tariff.to_excel(folder / "all.xlsx"), pd.concat([rows, wrong]))
    assert tariff["make"].relativity.nunique() > 8
    with pytest.warns(cz.DataWarning, match="'value' is beyond its table"):
        assert_allclose(found[:10], tariff.rate(rows), rtol=1e-10)
    assert found[10:] == ["check the inputs"] * 2


def test_an_additive_calculator_follows_a_change_to_a_table(folder):
    book = rating_book(1)
    model = cz.Credibility(cz.Normal("ratio ~ zone + poly(value, 2)", weights="years"))
    tariff = model.fit(book, "backfit").tariff()

    def change(workbook):
        (cell,) = (row[1] for row in workbook["zone"].iter_rows() if row[0].value == "a")
        cell.value += 5

    rows = book.groupby("zone").head(1)
    found = recalculated(tariff.to_excel(folder / "added.xlsx"), rows, change)
    assert_allclose(found, tariff.rate(rows) + 5 * (rows.zone == "a"), rtol=1e-10)


def test_no_name_or_label_breaks_the_workbook(tmp_path):
    names = ["summary", "History", "a/b[0]?", "'it's'", "x" * 40, "x" * 41, "=A1"]
    book, rng = rating_book(1), np.random.default_rng(1)
    book = book.assign(**{n: rng.choice(["=B2", "bell\a", "", "+1"], len(book)) for n in names})
    model = cz.Credibility(cz.Poisson("n ~ " + " + ".join(f"`{name}`" for name in names)))
    path = model.fit(book, "backfit").tariff().to_excel(tmp_path / "tariff.xlsx")
    workbook = openpyxl.load_workbook(path)
    titles = workbook.sheetnames
    assert len({title.lower() for title in titles} - {"history"}) == len(names) + 4
    assert all(len(title) <= 31 and not set(title) & set("/\\[]?*:'") for title in titles)
    assert len(workbook["Calculator"].data_validations.dataValidation) == len(names)
    for sheet in workbook.worksheets[1:-2]:
        assert not {cell.data_type for row in sheet.iter_rows() for cell in row} & {"f", "e"}
