"""The project's own set-up: finding Python, the pins, and the examples in the manual."""

import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

import claimzoo as cz

ROOT = Path(__file__).parents[1]


def find_python(home):
    """Run the script with nothing on the PATH but `cat`."""
    (home / "cat").symlink_to("/bin/cat")
    command = ["/bin/sh", ROOT / "scripts" / "find-python"]
    return subprocess.run(command, env={"PATH": home, "HOME": home}, capture_output=True, text=True)


@pytest.mark.skipif(sys.platform == "win32", reason="the Makefile needs a POSIX shell")
@pytest.mark.parametrize("owner", ["pyenv", "uv", None])
def test_python_is_found_wherever_it_is_kept(tmp_path, owner):
    scripts = {"python3": "exit 1"}
    if owner == "pyenv":
        scripts[".pyenv/versions/3.13.0/bin/python"] = f'exec "{sys.executable}" "$@"'
    if owner == "uv":
        scripts["uv"] = f'echo "{sys.executable}"'
    for name, line in scripts.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"#!/bin/sh\n{line}\n")
        (tmp_path / name).chmod(0o755)
    result = find_python(tmp_path)
    if owner:
        assert result.stdout.strip() == sys.executable
    else:
        assert result.returncode == 1
        assert "pyenv install 3.12" in result.stderr


def test_every_dependency_has_a_plain_pin_inside_its_range():
    lines = (ROOT / "constraints.txt").read_text().splitlines()[1:]
    assert all(re.fullmatch(r"[\w.-]+==[\w.]+", line) for line in lines)
    pins = {canonicalize_name(name): pin for name, pin in (line.split("==") for line in lines)}
    for stated in tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]:
        requirement = Requirement(stated)
        assert pins[canonicalize_name(requirement.name)] in requirement.specifier


def test_every_public_name_loads_and_is_documented():
    assert all(getattr(cz, name).__doc__ for name in cz.__all__)


@pytest.mark.parametrize(
    "page", ["README.md", "docs/hmm.md", "docs/panels.md", "docs/fits.md", "docs/credibility.md"]
)
def test_the_examples_run_as_pasted(page, tmp_path, monkeypatch):
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / page).read_text("utf-8"), re.DOTALL)
    assert blocks
    monkeypatch.chdir(tmp_path)
    exec("\n".join(blocks), {})
