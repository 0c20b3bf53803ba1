"""The project's own set-up: finding Python, the pins and the dependencies."""

import itertools
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
import yaml
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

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


def test_the_conda_environment_agrees_with_pyproject():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    environment = yaml.safe_load((ROOT / "environment.yml").read_text())
    python, pip, packages = environment["dependencies"]
    assert environment["name"] == project["name"]
    assert (python, pip) == (f"python{project['requires-python']}", "pip")
    # pip then takes every range from pyproject.toml, so none can be stated twice and differ.
    assert packages == {"pip": ["--constraint constraints.txt", "--editable ."]}


def test_every_library_that_the_package_imports_is_declared():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    stated = itertools.chain(project["dependencies"], *project["optional-dependencies"].values())
    declared = {canonicalize_name(Requirement(each).name) for each in stated}
    # Parts of a declared library, and a notebook's own.
    declared |= {"arviz-plots", "arviz-stats", "distributed", "ipython", "markupsafe", "pytensor"}
    declared |= {"llvmlite"}  # Each Numba requires its own version of it.
    sources = "".join(path.read_text("utf-8") for path in (ROOT / "models").rglob("*.py"))
    imports = re.findall(r"^ *(?:import (\w+)[\w. ]*$|from (\w+)[\w.]* import )", sources, re.M)
    modules = set(map("".join, imports)) - sys.stdlib_module_names - {"claimzoo"}
    packages = {"sklearn": "scikit-learn", "PIL": "pillow"}
    assert {canonicalize_name(packages.get(each, each)) for each in modules} <= declared
