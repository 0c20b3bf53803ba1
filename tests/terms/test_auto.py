"""The search for terms."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

import claimzoo as cz
from claimzoo.credibility.approximation import search
from terms import curves

RNG = np.random.default_rng(0)
BOOK = pd.DataFrame(
    {
        "age": RNG.integers(18, 80, 20_000),
        "bonus": RNG.integers(0, 25, 20_000),
        "brand": RNG.choice(list("abcde"), 20_000),
        "zone code": RNG.integers(1, 9, 20_000),
        "same": 1,
    }
)
TRUTH = 0.4 * np.cos(BOOK.age / 12) + RNG.normal(0, 0.3, 25).cumsum()[BOOK.bonus]
BOOK["n"] = RNG.poisson(np.exp(TRUTH - TRUTH.mean() + 0.5 * (BOOK.brand == "a") * (BOOK.age < 35)))
BOOK["cost"] = RNG.gamma(2 * BOOK.n, 100 + 5 * BOOK.age)
COLUMNS = "age, bonus, brand, C(`zone code`), same"


def model_of(terms):
    return cz.Credibility(cz.Poisson(f"n ~ {terms}"))


@pytest.fixture(scope="module")
def fit():
    return model_of(f"auto({COLUMNS})").fit(BOOK, "laplace", seed=1)


def test_it_finds_each_columns_kind_and_the_one_real_pair(fit):
    expected = "n ~ s(age) + walk(bonus) + (1|brand) + (1|`zone code`) + pair(age, brand)"
    assert fit.model.response.formula == expected


def test_the_model_that_it_spells_out_gives_the_same_fit_with_no_search(fit, monkeypatch, tmp_path):
    monkeypatch.delattr(search, "spell_out")
    fit.save(tmp_path / "fit.nc")
    for again in (fit.model.fit(BOOK, "laplace", seed=1), cz.load(tmp_path / "fit.nc")):
        assert_allclose(again.predict(BOOK.head()), fit.predict(BOOK.head()))


def test_stated_terms_stay_and_pairs_can_be_left_out():
    found = model_of("brand + auto(age, brand, pairs=0) + walk(bonus)")._bind(BOOK).model
    assert found.response.formula == "n ~ brand + s(age) + walk(bonus)"


def test_it_finds_a_surface():
    formula = model_of("auto(age, east, north)")._bind(curves.book()).model.response.formula
    assert formula == "n ~ s(age) + s(east, north)"


def test_each_part_of_a_pure_premium_gets_its_own_terms():
    severity = cz.Credibility(cz.Gamma("cost ~ auto(age, brand)", claims="n"))
    fit = cz.PurePremium(model_of("auto(age, bonus, brand)"), severity).fit(BOOK, "laplace", seed=1)
    assert "pair(age, brand)" in fit.model.frequency_model.response.formula
    assert fit.model.severity_model.response.formula == "cost ~ s(age) + (1|brand)"
    assert fit.predict(BOOK)["mean"].sum() == pytest.approx(BOOK.cost.sum(), rel=0.01)


def test_cross_validation_searches_only_each_folds_training_rows(monkeypatch):
    sizes, spell_out = [], search.spell_out

    def counted(model, settings, table):
        sizes.append(len(table))
        return spell_out(model, settings, table)

    monkeypatch.setattr(search, "spell_out", counted)
    options = {"method": "laplace", "folds": 2, "seed": 1, "progress": False}
    cz.cross_validate(model_of("auto(age, bonus)"), BOOK.head(2_000), **options)
    assert sizes == [1_000, 1_000]


def test_far_overdispersed_counts_get_no_pairs_and_new_policies_are_priced_sanely(real_data):
    rows = pd.read_csv(real_data / "sources" / "PropertyFundInsample.csv")
    rows = rows.assign(n=rows.Freq, kind=rows.filter(like="Type").idxmax(axis=1))
    past, new = rows[rows.PolicyNum % 3 > 0], rows[rows.PolicyNum % 3 == 0]
    formula = model_of("auto(LnCoverage, lnDeduct, kind)")._bind(past).model.response.formula
    fit = cz.Credibility(cz.Poisson(formula)).fit(past, seed=1, progress=False)
    deviance = special.kl_div(new.n, fit.predict(new)["mean"]).sum()
    assert "pair" not in formula
    assert deviance < special.kl_div(new.n, past.n.mean()).sum()


@pytest.mark.parametrize("mark", ["Y", 1.0])
def test_a_flag_that_is_either_set_or_blank_is_kept(mark):
    is_set = BOOK.index % 7 == 0
    rows = BOOK.assign(flag=pd.Series(mark, BOOK.index).where(is_set), n=BOOK.n * (1 + 2 * is_set))
    model = cz.Credibility(cz.Poisson("n ~ auto(flag, age)"), blank_levels=True)
    found = model.fit(rows, "laplace", seed=1).tariff().rate(rows)
    assert found[is_set].sum() == pytest.approx(rows.n[is_set].sum(), rel=0.01)


def test_a_group_of_two_levels_does_not_hide_a_clear_winner():
    rows = BOOK.head(4_000).assign(sex=np.tile(["F", "M"], 2_000))
    rows["n"] = RNG.poisson(np.where(rows.sex == "M", 0.9, 0.3) * np.exp((50 - rows.age) / 25))
    terms = {"auto": "auto(age, sex)", "plain": "sex"}
    fits = {name: model_of(each).fit(rows, "laplace", seed=1) for name, each in terms.items()}
    assert "cannot tell" not in cz.compare(fits).verdict


def test_the_response_and_durations_are_refused():
    with pytest.raises(ValueError, match="'n', which is the response"):
        model_of("auto(n, age)").fit(BOOK, "laplace")
    with pytest.raises(cz.DataError, match="'age' holds durations"):
        model_of("auto(age)").fit(BOOK.assign(age=pd.to_timedelta(BOOK.age, "D")), "laplace")
