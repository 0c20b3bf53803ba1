"""For every model and method, how a table is stored, named, scaled or ordered changes nothing."""

import tempfile
from dataclasses import replace
from decimal import Decimal
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import claimzoo as cz
from claimzoo.catalogue import MODELS

PERIODS, ZONES = 12, 6
RNG = np.random.default_rng(0)
ZONE, PERIOD = np.divmod(np.arange(PERIODS * ZONES), PERIODS)
BOOK = pd.DataFrame(
    {
        "zone": np.array(list("abcdef"))[ZONE],
        "time": PERIOD,
        "age": RNG.integers(18, 60, len(ZONE)),
        "flag": RNG.random(len(ZONE)) < 0.5,
        "use": RNG.choice(["private", "trade"], len(ZONE)),
        "years": RNG.integers(10, 30, len(ZONE)) / 10,
    }
)
BOOK["n"] = 1 + RNG.poisson(BOOK["years"] * np.array([4, 16, 5, 19, 3, 14])[ZONE])
BOOK["cost"] = RNG.gamma(4 * BOOK["n"], np.where(ZONE % 2, 900, 100)).round(1)
AMOUNT_MODELS = ("HMM", "PurePremium", "Trend", "Mixture", "Tweedie", "capped", "sizes")


def model_of(kind, names, method="nuts"):
    zone, time, age, flag, use, years, n, cost = (names[each] for each in BOOK)
    count = cz.Poisson(f"`{n}` ~ `{age}` + C(`{flag}`) + `{use}`", exposure=years)
    amount = cz.Gamma(f"`{cost}` ~ log(`{age}`)", claims=n)
    frequency, severity = (cz.Credibility(each, [f"`{zone}`"]) for each in (count, amount))
    # The methods that take each series alone have no covariates.
    level = f"`{cost}`" + f" ~ `{age}`" * (method in ("nuts", "elastic_net", "factor"))
    return {
        "HMM": lambda: cz.HMM(count, amount, time=time, policy=zone, shared_slopes=True),
        "Credibility": lambda: frequency,
        "PurePremium": lambda: cz.PurePremium(frequency, severity),
        "Tweedie": lambda: cz.Credibility(
            cz.Tweedie(f"`{cost}` ~ `{age}` + `{use}`", exposure=years), [f"`{zone}`"]
        ),
        "capped": lambda: replace(severity, response=replace(amount, cap="auto")),
        "Trend": lambda: cz.Trend(cz.LogNormal(level), time=time, segments=[zone]),
        "Mixture": lambda: cz.Mixture(cz.LogNormal(f"`{cost}`"), 2),
        "sizes": lambda: cz.Mixture(cz.LogNormal(f"`{cost}` ~ `{age}`"), 2, weights_by=[use]),
    }[kind]()


SAME_NAMES = {name: name for name in BOOK}
# A triangle is another shape of table, and has its own tests at the end.
KINDS = [kind for kind in MODELS if kind != "Development"]
CASES = [(kind, m) for kind in KINDS for m in model_of(kind, SAME_NAMES).methods if m != "given"]
CASES += [(kind, m) for kind in ("Tweedie", "capped") for m in ("laplace", "backfit")]
CASES += [("sizes", "em")]
# What these tests vary ends before the sampler, so a short run is as telling as a long one.
OPTIONS = {"nuts": {"draws": 100, "tune": 150, "chains": 2, "target_accept": 0.9}}
OPTIONS |= {"mcem": {"max_iterations": 3}, "elastic_net": {"repeats": 1}, "factor": {"repeats": 1}}
every_case = pytest.mark.parametrize(("kind", "method"), CASES)
few = settings(max_examples=max(3, settings().max_examples // 4))
pytestmark = pytest.mark.filterwarnings("ignore::claimzoo.errors.ConvergenceWarning")


def fitted(kind, method, table, names=SAME_NAMES):
    options = OPTIONS.get(method, {})
    return model_of(kind, names, method).fit(table, method, seed=1, progress=False, **options)


@cache
def reference(kind, method):
    fit = fitted(kind, method, BOOK)
    return fit, fit.predict(BOOK)


def assert_same_answers(kind, method, found, is_exact=True):
    """Rounding sends a sampler down another path, so it then agrees within its own noise."""
    expected = reference(kind, method)[1]
    is_sampled = method in ("nuts", "mcem") or (kind, method) == ("Trend", "laplace")
    if is_exact or not is_sampled:
        assert_allclose(found, expected["mean"], rtol=1e-9 if is_exact else 1e-4)
    else:
        assert (
            abs(found - expected["mean"]) < 0.25 * (expected["upper"] - expected["lower"])
        ).all()


def arrow(values, kind=None):
    return pd.Series(pd.arrays.ArrowExtensionArray(pa.array(values, kind)))


def decimals(values):
    return values.map(lambda each: Decimal(str(each)))


def stored_as(*dtypes):
    return [lambda values, dtype=dtype: values.astype(dtype) for dtype in dtypes]


NUMBERS = [
    *stored_as(float, object, "Float64", "float32", "double[pyarrow]", "Sparse[float]"),
    decimals,
    lambda values: arrow(decimals(values)),
]
WHOLE_NUMBERS = [*NUMBERS, *stored_as("uint8", "int16", "Int32", "uint64[pyarrow]")]
LABELS = [
    *stored_as(object, "string", "string[python]", "category"),
    lambda values: arrow(values, pa.large_string()),
    lambda values: arrow(pa.array(values.tolist()).dictionary_encode()),
    lambda values: values.map(str.encode).astype(object),
]
FLAGS = stored_as(bool, object, "boolean", "bool[pyarrow]", "category", "int8", float)
DTYPES = st.fixed_dictionaries(
    {
        name: st.sampled_from(choices)
        for name, choices in {
            **dict.fromkeys(["zone", "use"], LABELS),
            **dict.fromkeys(["time", "age", "n"], WHOLE_NUMBERS),
            **dict.fromkeys(["years", "cost"], NUMBERS),
            "flag": FLAGS,
        }.items()
    }
)
CONTAINERS = [
    lambda table: pl.from_pandas(table).cast({"zone": pl.Categorical, "cost": pl.Decimal(12, 1)}),
    lambda table: pl.from_pandas(table).cast({"use": pl.Enum(["private", "trade"])}),
    pa.Table.from_pandas,
    lambda table: table.set_index(["zone", "time"]),
]
TABLES = st.one_of(
    DTYPES.map(lambda each: pd.DataFrame({name: each[name](BOOK[name]) for name in BOOK})),
    st.sampled_from(CONTAINERS).map(lambda convert: convert(BOOK)),
)
AWKWARD = [
    *("draw", "chain", "row", "term", "state", "level", "mean", "lower", "fitted", "coef", "rate"),
    *("period", "step", "segment", "tier", "intercept", "Intercept", "component", "weight"),
    *("index", "model", "observed", "volatility", "Sum", "Treatment", "C", "I", "log", "np"),
    *("class", "lambda", "1", "0", ".", "a/b", "a~b", "a:b", "a'b", 'a"b', "a\\b", "log(age)"),
    *("x_effect", "x_sd", "x", "nº", "column0_", " sum insured ", "overall"),
]
NAMES = st.lists(
    st.sampled_from(AWKWARD)
    | st.text(
        st.characters(categories=["L", "N", "P", "S", "Zs"], exclude_characters="`"), min_size=1
    ),
    min_size=len(SAME_NAMES),
    max_size=len(SAME_NAMES),
    unique=True,
).map(lambda names: dict(zip(BOOK, names, strict=True)))
MONTHS = pd.period_range("2007-10", periods=14 * 12, freq="M")
SPELLINGS = [
    pd.Index(range(1998, 2012)),
    pd.Index([10 * (2015 + step // 4) + step % 4 + 1 for step in range(14)]),
    *(
        MONTHS[::step].strftime(text)
        for step in (1, 6)
        for text in ("%Y-%m", "%b %Y", "%YQ%q")[: 2 + (step > 1)]
    ),
    *(MONTHS[::step].strftime(code).astype(int) for step in (1, 3) for code in ("%Y%m", "%Y%m%d")),
    MONTHS[::12],
    pd.date_range("2020-01-06", periods=14, freq="7D"),
    pd.date_range("2020-01-01", periods=14, freq="QS", tz="Europe/London"),
]


def reopened(fit):
    with tempfile.TemporaryDirectory() as folder:
        fit.save(Path(folder) / "fit.nc")
        return cz.load(Path(folder) / "fit.nc")


@every_case
@few
@given(past=TABLES, new=TABLES)
def test_dtypes_and_saving(kind, method, past, new):
    fit = fitted(kind, method, past)
    for each in (fit, reopened(fit)):
        assert_same_answers(kind, method, each.predict(new)["mean"])
    assert_allclose(each.log_score(new), reference(kind, method)[0].log_score(BOOK), rtol=1e-9)


@every_case
@few
@given(names=NAMES)
def test_names_and_saving(kind, method, names):
    assume(names["zone"] != "overall")  # a trend's own word for the tier above the segments
    table = BOOK.rename(columns=names)
    fit = reopened(fitted(kind, method, table, names))
    assert_same_answers(kind, method, fit.predict(table)["mean"])
    assert len(fit.summary()) == len(reference(kind, method)[0].summary())
    assert "observed_data" in fit.thin(2).idata
    for view in ("relativities", "smoothed", "changes", "outliers", "components"):
        own, expected = (getattr(each, view, list)() for each in (fit, reference(kind, method)[0]))
        assert np.shape(own) == np.shape(expected)


@every_case
@few
@given(age=st.integers(-9, 9), cost=st.integers(-6, 9), order=st.permutations(range(len(BOOK))))
def test_units_and_row_order(kind, method, age, cost, order):
    table = BOOK.assign(age=BOOK["age"] * 10.0**age, cost=BOOK["cost"] * 10.0**cost)
    found = fitted(kind, method, table.iloc[order]).predict(table)["mean"]
    assert_same_answers(kind, method, found / 10.0 ** (cost * (kind in AMOUNT_MODELS)), False)


@pytest.mark.parametrize(("kind", "method"), [c for c in CASES if c[0] in ("HMM", "Trend")])
@few
@given(labels=st.sampled_from(SPELLINGS))
def test_spellings_of_periods(kind, method, labels):
    fit = reopened(fitted(kind, method, BOOK.assign(time=labels[PERIOD])))
    future, plain = fit.future_rows(2), reference(kind, method)[0]
    assert list(future.index.unique("time")) == list(labels[PERIODS : PERIODS + 2])
    assert_allclose(fit.predict(future), plain.predict(plain.future_rows(2)), rtol=1e-9)
    assert_allclose(fit.predict(future.reset_index())["mean"], fit.forecast(2, draws=20)["mean"])


# Two triangles under the book's column names, so that the same dtypes and names can be tried.
ROLES = {"origin": "time", "age": "age", "premium": "years", "paid": "cost"}
SQUARES = cz.datasets.simulated_squares(insurers=2, years=5, seed=1)
SQUARES = pd.DataFrame(
    {
        "zone": SQUARES["insurer"].map({1: "a", 2: "b"}),
        "time": SQUARES["year"] - 2020,
        "age": SQUARES["lag"],
        "years": SQUARES["premium"].round(-3) / 1000,
        "cost": SQUARES["paid"].round(-2) / 1000,
    }
)
PAST, FUTURE = (SQUARES.query(f"time + age {side} 5") for side in ("<=", ">"))
every_reserving_method = pytest.mark.parametrize("method", cz.Development.methods)


def developed(method, change, names=SAME_NAMES):
    """Return the reserves and the future cells of a saved fit, with the tables changed alike."""
    model = cz.Development(**{k: names[v] for k, v in ROLES.items()}, segments=[names["zone"]])
    options = (OPTIONS | {"bootstrap": {"simulations": 20}}).get(method, {})
    fit = reopened(model.fit(change(PAST), method, seed=1, progress=False, **options))
    return fit, fit.reserves(draws=200), fit.predict(change(FUTURE))


@cache
def plainly_developed(method):
    return developed(method, lambda table: table)[1:]


@every_reserving_method
@few
@given(dtypes=DTYPES, names=NAMES, labels=st.sampled_from(SPELLINGS))
def test_dtypes_names_and_origins_of_a_triangle(method, dtypes, names, labels):
    def stored(table):
        table = pd.DataFrame({name: dtypes[name](table[name]).array for name in table})
        return table.rename(columns=names)

    fit, *answers = developed(method, stored, names)
    assert len(fit.residuals().columns) == 5
    assert len(fit.loss_ratios().columns) == 6
    spelt = developed(method, lambda table: table.assign(time=labels[table["time"]]))[1:]
    for found in (answers, spelt):
        for each, expected in zip(found, plainly_developed(method), strict=True):
            assert_allclose(each, expected, rtol=1e-9, atol=1e-9)
