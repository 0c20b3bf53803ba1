import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import claimzoo as cz
from claimzoo.tables.cells import cell_codes, first_rows
from claimzoo.tables.formulas.design import Design

RNG = np.random.default_rng(0)
TABLE = pd.DataFrame(
    {
        "driver's age": RNG.uniform(18, 80, 60),
        "age": RNG.uniform(18, 80, 60),
        "zone": RNG.choice(["north", "south", "öst"], 60),
        "band": pd.Categorical(RNG.choice(["low", "high"], 60), ["unused", "low", "high"]),
        "power": RNG.integers(1, 4, 60),
        "garage": RNG.random(60) < 0.5,
    }
)


@pytest.mark.parametrize(
    "terms",
    [
        "1",
        "age + zone + band + garage",
        "0 + C(power) + np.log(`driver's age`)",
        "bs(age, df=4) + scale(power):zone",
        "C(zone, Treatment('south')) + I(age > 40) + poly(age, 2)",
        "np.minimum(age, 60) + {power ** 2}",
    ],
)
def test_new_rows_are_encoded_as_the_training_rows_were(terms):
    design, matrix = Design.learn(terms, TABLE)
    assert matrix.shape == (60, design.width)
    assert_allclose(design.matrix(TABLE.iloc[[7]]), matrix[[7]], atol=1e-12)
    assert_allclose(matrix.mean(axis=0), design.average_row, atol=1e-12)


@pytest.mark.parametrize("terms", ["power", "C(power)", "power:age"])
@pytest.mark.parametrize("kind", [int, float, object])
def test_a_factor_of_numbers_stays_a_factor_whatever_the_new_columns_type(terms, kind):
    design, matrix = Design.learn(terms, TABLE.astype({"power": "category"}))
    assert_allclose(design.matrix(TABLE.astype({"power": kind})), matrix)


def test_whole_numbers_do_not_overflow():
    table = pd.DataFrame({"insured": [1_000_000, 3_000_000, 5_000_000]})
    assert_allclose(Design.learn("0 + I(insured**3)", table)[1][:, 0], [1e18, 27e18, 125e18])


def test_the_base_level_is_the_first_category_in_use():
    assert Design.learn("band", TABLE)[0].slopes == ("band[T.high]",)


@pytest.mark.parametrize(("terms", "column"), [("zone", "zone"), ("C(power)", "power")])
def test_a_new_level_is_named(terms, column):
    design, _ = Design.learn(terms, TABLE)
    with pytest.raises(cz.DataError, match=rf"'{column}' has a new level in row 0 \(9\)"):
        design.matrix(TABLE.head(1).assign(**{column: 9}))


def test_terms_that_cannot_be_estimated_are_named():
    with pytest.raises(cz.DataError, match="'outside' adds nothing"):
        Design.learn("garage + outside", TABLE.assign(outside=~TABLE.garage))
    with pytest.raises(cz.DataError, match="'rate' adds nothing"):
        Design.learn("age + rate", TABLE.assign(rate=0.1))
    with pytest.raises(cz.DataError, match=r"'np.log\(power - 1\)' is not finite"):
        Design.learn("np.log(power - 1)", TABLE)
    with pytest.raises(cz.DataError, match="'policy' has 1,500 levels"):
        Design.learn("C(policy)", pd.DataFrame({"policy": range(1500)}))


@pytest.mark.parametrize(
    "terms",
    [
        "print(age)",
        "np.load('file')",
        "age.mean()",
        "I([a for a in age])",
        "{age[0]}",
        "poly(age, 5000)",
        "I(age * 9**9**9)",
    ],
)
def test_a_formula_may_use_only_the_listed_transforms(terms):
    with pytest.raises(ValueError, match="A formula cannot use"):
        cz.Poisson(f"n ~ {terms}")


@pytest.mark.parametrize("formula", ["n ~ age +", "n ~ age | zone", "~ age", "n ~", "n ~ 0"])
def test_a_malformed_formula_is_refused_at_once(formula):
    with pytest.raises(ValueError, match="formula"):
        cz.Poisson(formula)


@pytest.mark.parametrize("seed", range(5))
def test_cells_are_the_distinct_rows(seed):
    rows = np.random.default_rng(seed).integers(0, 3, (50, 3))
    codes = cell_codes(rows.T, 50)
    assert len(first_rows(codes)) == len(np.unique(rows, axis=0))
    assert (rows[first_rows(codes)][codes] == rows).all()


@pytest.mark.parametrize(
    "terms",
    [
        "center(x) + scale(I(x**2), ddof=0)",
        "scale(x, center=False) + I(center(x) ** 2)",
        "scale(poly(x, 2, raw=True))",
        "poly(x, 3)",
        "bs(x, 6)",
        "bs(x, df=4, degree=1, lower_bound=2, upper_bound=9, extrapolation='clip')",
        "bs(x, knots=[4], degree=2)",
        "cr(x, df=4, constraints='center')",
        "cc(x, df=3, constraints='center', upper_bound=9, extrapolation='clip')",
    ],
)
def test_a_row_that_counts_several_times_teaches_as_its_copies_would(terms):
    rng = np.random.default_rng(1)
    distinct, repeats = pd.DataFrame({"x": rng.uniform(0, 12, 25)}), rng.integers(1, 4, 25) ** 2
    copies = distinct.loc[distinct.index.repeat(repeats)]
    design, matrix = Design.learn(terms, distinct, repeats)
    expected = Design.learn(terms, copies)[0].matrix(distinct)
    assert_allclose(matrix, expected, atol=1e-12)
    assert_allclose(design.matrix(distinct[:3]), expected[:3], atol=1e-12)


def test_a_cubic_spline_beside_an_intercept_is_centred():
    found, stated = (
        Design.learn(f"cr(age, df=4{more})", TABLE)[1] for more in ("", ", constraints='center'")
    )
    assert_allclose(found, stated)
    assert Design.learn("0 + cr(age, df=4)", TABLE)[1].sum(axis=1) == pytest.approx(1)


def test_a_formula_that_cannot_be_read_is_refused_in_plain_text():
    with pytest.raises(ValueError, match="Cannot read the formula") as raised:
        cz.Poisson("n ~ age:(1|zone)")
    assert "\x1b" not in str(raised.value)


@pytest.mark.parametrize("terms", ["zone", "C(zone)", "C(zone, Treatment('__none__'))"])
def test_a_level_may_start_with_underscores(terms):
    table = pd.DataFrame({"zone": ["A", "__none__", "__other__"]})
    design, matrix = Design.learn(terms, table)
    assert np.linalg.matrix_rank(matrix) == 3
    assert design.slopes[-1].endswith("[T.__other__]")
    assert_allclose(design.matrix(table.tail(1)), matrix[-1:])


def test_a_comparison_reads_new_rows_in_the_fitted_type():
    design, matrix = Design.learn("I(power == 2) + I(zone == 'north')", TABLE)
    assert_allclose(design.matrix(TABLE.astype({"power": str})), matrix)
    with pytest.raises(cz.DataError, match="'zone' has a new level"):
        design.matrix(TABLE.assign(zone=1))
    with pytest.warns(cz.DataWarning, match="compares text with a number"):
        Design.learn("I((zone == 1) | (age > 40))", TABLE)


def test_an_ordered_category_compares_by_its_order_when_new_rows_are_text():
    sizes = ["small", "medium", "large"]
    table = pd.DataFrame({"size": pd.Categorical(sizes, sizes, ordered=True)})
    design, _ = Design.learn("0 + I(size > 'small')", table)
    assert design.matrix(pd.DataFrame({"size": ["large", "small"]})).tolist() == [[1], [0]]


def test_dates_are_a_factor_in_every_type_and_a_bare_one_says_so():
    days = pd.Series(pd.to_datetime(["2020-03-01", "2020-01-01"]))
    with pytest.warns(cz.DataWarning, match="holds dates"):
        design, matrix = Design.learn("day", days.dt.date.to_frame("day"))
    assert design.slopes == ("day[T.2020-03-01]",)
    assert_allclose(design.matrix(days.to_frame("day")), matrix)


def test_a_factor_of_one_level_adds_no_column():
    design, matrix = Design.learn("zone", TABLE.assign(zone="A"))
    assert (design.slopes, matrix.shape) == ((), (60, 1))
