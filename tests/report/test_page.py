import re

import pytest

import claimzoo as cz


def test_the_page_is_complete_and_self_contained(tmp_path, istanbul_nuts, istanbul_em):
    path = cz.compare({"bayes": istanbul_nuts, "em": istanbul_em}).to_html(tmp_path / "report.html")
    page = path.read_text(encoding="utf-8")
    sources = re.findall(r'(?:src|href)="(.{0,22})', page)
    assert len(sources) > 10
    assert set(sources) == {"data:image/png;base64,"}
    for wanted in (
        "Verdict",
        "Pareto k",
        "Priors",
        "R-hat",
        "Predictive check",
        "Seed 1",
        "pymc 6",
    ):
        assert wanted in page
    assert f"{istanbul_em.bic:,.1f}" in page
    assert f"{istanbul_nuts.loo()['elpd'].sum():,.1f}" in page


def test_labels_stay_text_and_failures_show(tmp_path, istanbul):
    table = istanbul.rename(columns={"claim_count": "<b>count</b>"})
    with pytest.warns(cz.ConvergenceWarning):
        fit = cz.HMM(cz.Poisson("<b>count</b>"), time="month").fit(
            table.head(30), "em", max_iterations=1
        )
    comparison = cz.compare({"<b>name</b>": fit}, holdout=table.tail(6))
    sections = {"<b>notes</b>": ["<b>text</b>", table.head()]}
    page = comparison.to_html(
        tmp_path / "r.html", title="<b>title</b>", sections=sections
    ).read_text("utf-8")
    for html in (page, comparison._repr_html_(), fit._repr_html_(), fit.model._repr_html_()):
        assert "<b>" not in html
    assert "&lt;b&gt;count" in page
    assert "did not converge" in page
    assert "Held-out rows" in page
