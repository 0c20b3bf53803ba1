import subprocess
import sys

import pytest
from typer.testing import CliRunner

from claimzoo.cli import app


def test_the_demo_writes_its_report(tmp_path):
    result = CliRunner().invoke(app, ["demo", "--out", str(tmp_path / "demo.html")])
    assert result.exit_code == 0, result.output
    page = (tmp_path / "demo.html").read_text(encoding="utf-8")
    assert page.count('<details class="fit"') == 15
    assert len(page.encode()) < 2_000_000
    assert "Use “NB-gamma, 2 states”</h2>" in page
    assert "2010-12" in page
    assert "demo.html" in result.stdout


def test_a_missing_folder_is_refused_before_any_fit(tmp_path):
    result = CliRunner().invoke(app, ["demo", "--out", str(tmp_path / "no" / "demo.html")])
    assert result.exit_code == 2
    assert "is missing" in result.stderr


def test_help_does_not_load_the_numerical_stack():
    command = [sys.executable, "-X", "importtime", "-m", "claimzoo", "--help"]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "demo" in result.stdout
    assert "numpy" not in result.stderr


@pytest.mark.parametrize("kind", ["credibility", "trend", "mixture", "development"])
def test_the_other_demos(kind, tmp_path):
    result = CliRunner().invoke(app, ["demo", kind, "--out", str(tmp_path / "demo.html")])
    assert result.exit_code == 0, result.output
    assert "FAILED" not in result.stderr
    assert (tmp_path / "demo.html").read_text(encoding="utf-8").count("<details") >= 3
