"""The manual and the notebooks: examples that run, links that lead somewhere, and clean outputs."""

import doctest
import json
import re
from pathlib import Path

import pytest

import claimzoo as cz

ROOT = Path(__file__).parents[1]
PAGES = sorted([ROOT / "README.md", *ROOT.glob("docs/*.md"), ROOT / "data" / "README.md"])


def examples(page):
    return "\n".join(re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL))


@pytest.mark.parametrize(
    "page", [page for page in PAGES if examples(page)], ids=lambda page: page.name
)
def test_the_examples_run_as_pasted(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(compile(examples(page), page.name, "exec"), {"__name__": "__main__"})


@pytest.mark.parametrize("name", [n for n in cz.__all__ if ">>>" in getattr(cz, n).__doc__])
def test_the_examples_in_the_reference_give_what_they_show(name):
    example = doctest.DocTestParser().get_doctest(getattr(cz, name).__doc__, {}, name, None, 0)
    assert doctest.DocTestRunner().run(example).failed == 0


def test_every_link_to_a_file_leads_to_one():
    for page in PAGES:
        for target in re.findall(r"\]\((?!http|#)([^)#\s]+)", page.read_text("utf-8")):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"


def test_the_reference_lists_every_public_name():
    listed = re.findall(r":: claimzoo\.(\w+)", (ROOT / "docs" / "api.md").read_text("utf-8"))
    assert sorted(listed) == sorted(cz.__all__)
    assert all(getattr(cz, name).__doc__ for name in listed)


@pytest.mark.parametrize("path", sorted(ROOT.glob("reports/*.ipynb")), ids=lambda path: path.name)
def test_a_notebook_was_run_from_top_to_bottom_and_is_small(path):
    cells = json.loads(path.read_text("utf-8"))["cells"]
    code = [cell for cell in cells if cell["cell_type"] == "code"]
    assert [cell["execution_count"] for cell in code] == list(range(1, len(code) + 1))
    outputs = [output for cell in code for output in cell["outputs"]]
    assert "error" not in {output["output_type"] for output in outputs}
    printed = "".join(line for output in outputs for line in output.get("text", []))
    assert not re.search(r"\S+\.py:\d+", printed), "a path of the machine that ran it"
    assert path.stat().st_size < 600_000
