"""The page as a real browser lays it out."""

import html
import json
import re
import shutil
import subprocess

import pytest

import claimzoo as cz
from claimzoo.report.names import short_names

BROWSER = next(
    filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None
)
MARKUP = "<img src=x onerror=document.title='ran'>"
MEASURE = """<script>addEventListener("load", () => {
  const frame = document.querySelector("iframe"), page = frame.contentDocument;
  const seen = [...page.querySelectorAll("h1, h2, h3, p, li, th")]
    .filter(each => each.getBoundingClientRect().bottom <= frame.clientHeight);
  document.body.textContent = JSON.stringify({
    first: seen.map(each => each.textContent).join(" "),
    title: page.title,
    width: page.documentElement.scrollWidth,
    broken: [...page.images].filter(each => !each.naturalWidth).length,
  });
});</script>"""


def laid_out(page, width, folder):
    frame = f'<iframe width="{width}" height="800" srcdoc="{html.escape(page)}"></iframe>'
    (folder / "frame.html").write_text(f'<meta charset="utf-8">{frame}{MEASURE}', "utf-8")
    flags = "--headless", "--no-sandbox", "--disable-background-networking", "--dump-dom"
    command = [BROWSER, *flags, f"--user-data-dir={folder}", (folder / "frame.html").as_uri()]
    shown = subprocess.run(command, capture_output=True, encoding="utf-8", check=True, timeout=120)
    return json.loads(html.unescape(re.search("<body>(.*)</body>", shown.stdout, re.DOTALL)[1]))


@pytest.mark.skipif(BROWSER is None, reason="needs Chromium")
def test_the_first_screen_names_the_fit_and_labels_stay_text(istanbul, tmp_path):
    table = istanbul.rename(columns={"claim_count": "<b>count</b>"})
    families = {"Poisson": cz.Poisson, MARKUP: cz.NegativeBinomial}
    models = {name: cz.HMM(each("<b>count</b>"), states=1) for name, each in families.items()}
    comparison = cz.compare({name: each.fit(table, "em", seed=1) for name, each in models.items()})
    page = comparison.to_html(tmp_path / "report.html").read_text("utf-8")
    assert comparison.recommended == MARKUP
    for width in (1_200, 390):
        found = laid_out(page, width, tmp_path)
        for wanted in (
            f"Use “{MARKUP}”",
            "<b>count</b>",
            "Claims in the next",
            "What could make them wrong",
        ):
            assert wanted in found["first"]
        assert (found["title"], found["broken"]) == ("Model comparison", 0)
        assert found["width"] <= width


def test_long_names_lose_what_they_share_and_stay_distinct():
    names = [
        f"Negative binomial credibility by {each} and region, NUTS" for each in ("age", "brand")
    ]
    assert list(short_names(names).values()) == ["age", "brand"]
    alike = [f"{'x' * 30}{middle}{'y' * 30}" for middle in "ab"]
    assert len({*short_names(alike).values()}) == 2
