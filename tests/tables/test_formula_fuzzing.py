"""Random formulas: none runs code, and the accepted ones mean what they mean to Formulaic."""

import sys
import warnings
from contextlib import suppress

import formulaic
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import claimzoo as cz
from claimzoo.tables.formulas.design import Design
from claimzoo.tables.formulas.expressions import TRANSFORMS
from claimzoo.tables.formulas.syntax import covariates_of

RNG = np.random.default_rng(0)
TABLE = pd.DataFrame(
    {
        "x": RNG.uniform(1, 3, 200),
        "z": RNG.uniform(1, 3, 200),
        "sum insured": RNG.uniform(1, 3, 200),
        "zone": pd.Categorical(RNG.choice(["a", "b", "c"], 200)),
        "use": pd.Categorical(RNG.choice(["u", "v"], 200)),
    }
)
MANY = settings(max_examples=30 * settings().max_examples)
# Formulaic's parser compiles text only to a tree. Anything that then ran would raise "exec".
EXECUTED = []
sys.addaudithook(
    lambda event, args: (
        EXECUTED.append(args[0])
        if event == "exec"
        and getattr(args[0], "co_filename", None) in ("", "<string>", "<unknown>")
        else None
    )
)


def formatted(template, *parts):
    return st.builds(template.format, *parts)


NUMBERS = st.recursive(
    st.sampled_from(["x", "z", "`sum insured`"]),
    lambda inner: st.one_of(
        formatted("({} {} {})", inner, st.sampled_from("+-*/"), inner | st.sampled_from("123")),
        formatted("{}({})", st.sampled_from(["np.abs", "np.sin", "exp", "center"]), inner),
        formatted("np.where({} > 2, {}, 1)", inner, inner),
        formatted("np.minimum({}, 2)", inner),
    ),
    max_leaves=3,
)
FACTORS = st.one_of(
    st.sampled_from(["x", "zone", "use", "C(zone)", "C(zone, Sum)", "C(use, Treatment('v'))"]),
    formatted("I({})", NUMBERS | st.sampled_from(["zone == 'a'", "(x > 2) & (z < 2)"])),
    formatted("{}({}, {})", st.just("poly"), NUMBERS, st.integers(1, 3)),
    formatted("bs({}, df=4)", NUMBERS),
)
FORMULAS = formatted(
    "{}{}",
    st.sampled_from(["", "0 + "]),
    st.recursive(
        FACTORS, lambda f: formatted("{} {} {}", f, st.sampled_from("+:*/"), f), max_leaves=3
    ),
)
FRAGMENTS = [
    *"`'\"\\(){}[],.:;#~|&^@=<>*+-/%!\n \0",
    *["x", "z", "zone", "1", "0", "9", "1e308", "1j", "**", "==", "<<", ":=", "'''", "f'", "b'"],
    *["I(", "C(", "log(", "np.", "bs(", "poly(", "cr(", "scale(", "Sum", "Treatment(", "np.clip("],
    *["print(1)", "__import__('os')", ".__class__", "lambda", " for ", " in ", " if ", " else "],
    *["out=", "_state=", "df=", "levels=", "None", "True", "...", "\uff50rint", "column0_", "Q("],
]
NOISE = st.lists(st.sampled_from(FRAGMENTS), max_size=6).map("".join)


@st.composite
def damaged(draw):
    text = draw(FORMULAS)
    for _ in range(draw(st.integers(1, 3))):
        at = draw(st.integers(0, len(text)))
        text = text[:at] + draw(NOISE) + text[at + draw(st.integers(0, 2)) :]
    return text


ARGUMENTS = st.recursive(
    st.sampled_from(["x", "zone", "'a'", "2", "-1", "99", "0.5", "None", "True", "Sum", "[]"]),
    lambda inner: st.one_of(
        formatted("[{}, {}]", inner, inner),
        formatted("({} {} {})", inner, st.sampled_from([*"+*%&@<", "**", "==", "//"]), inner),
        formatted(
            "{}({})",
            st.sampled_from(sorted(TRANSFORMS)),
            st.lists(inner, max_size=3).map(", ".join),
        ),
    ),
    max_leaves=5,
)


@MANY
@given(FORMULAS)
def test_an_accepted_formula_has_the_columns_that_formulaic_gives_it(terms):
    try:
        design, matrix = Design.learn(terms, TABLE)
    except cz.DataError:
        return
    with np.errstate(all="ignore"):
        expected = formulaic.model_matrix(terms, TABLE, context={}, na_action="ignore")
    assert design.slopes == tuple(expected.columns[design.intercept :])
    raw = matrix[:, design.intercept :] + design.mean * design.intercept
    size = np.abs(raw).max(initial=1)
    assert_allclose(raw, expected.to_numpy(float)[:, design.intercept :], atol=1e-9 * size)


@MANY
@given(damaged() | formatted("I({})", NOISE) | formatted("x + I({})", ARGUMENTS))
def test_any_text_gives_a_design_or_a_value_error_and_executes_nothing(terms):
    Design.learn("bs(x, df=4) + zone", TABLE)  # so that no import is counted
    EXECUTED.clear()
    with suppress(ValueError), warnings.catch_warnings(action="ignore"):
        # The columns that the check names are enough, whatever they are called.
        table = pd.DataFrame({name: TABLE.get(name, TABLE["z"]) for name in covariates_of(terms)})
        untouched = table.copy()
        design, matrix = Design.learn(terms, table)
        assert table.equals(untouched)
        assert_allclose(design.matrix(table), matrix, atol=1e-9 * np.abs(matrix).max(initial=1))
    assert not EXECUTED


@MANY
@given(
    st.sampled_from(["x + offset({})", "(0 + {}|zone)", "(1|{}) + x", "offset(x){}", "(1|zone){}"]),
    NUMBERS | FACTORS | NOISE | ARGUMENTS,
)
def test_any_offset_or_random_term_gives_rows_or_a_value_error_and_executes_nothing(form, part):
    cz.Credibility(cz.Poisson("n ~ bs(x, df=4) + (1|zone)"))._bind(TABLE.assign(n=1))
    EXECUTED.clear()
    with suppress(ValueError), warnings.catch_warnings(action="ignore"):
        model = cz.Credibility(cz.Poisson(f"n ~ {form.format(part)}"))
        table = pd.DataFrame({name: TABLE.get(name, TABLE["z"]) for name in model.columns})
        problem = model._bind(table.assign(n=1))
        again = problem.reader.read_for_prediction(table)
        assert_allclose(again.offset, problem.rows.offset)
        assert_allclose(again.multipliers, problem.rows.multipliers)
    assert not EXECUTED


@pytest.mark.parametrize("quote", ["'", '"', "'''"])
def test_backticks_inside_a_string_hide_nothing(quote, capsys):
    hidden = f"{quote} == 0) + (print(1) == 0) + ({quote}"
    with pytest.raises(ValueError, match="cannot use 'print'"):
        cz.Poisson(f"n ~ I(x + ({quote}`{hidden}`{quote} == 0))")
    assert not capsys.readouterr().out


@pytest.mark.parametrize(
    "terms",
    [
        "I(x * 9**99999999)",
        "I(x + ('a' * 9999999999 == ''))",
        "I(x + ('%9999999999d' % 1 == ''))",
        "I(x + (1 << 9999999999))",
        "bs(x, None, None, 99999)",
        "np.log(x, z)",
        "np.log(x, out=z)",
        "scale(x, _state=1)",
        "I(" + "-" * 5000 + "x)",
    ],
    ids=lambda terms: terms[:30],
)
def test_a_formula_cannot_exhaust_the_machine_or_write_to_the_table(terms):
    with pytest.raises(ValueError, match="formula"):
        cz.Poisson(f"n ~ {terms}")
