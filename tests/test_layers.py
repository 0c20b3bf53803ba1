"""The import rules of docs/architecture.md."""

import ast
import re
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
from scipy.sparse.csgraph import connected_components

import claimzoo

PACKAGE = Path(claimzoo.__file__).parent
MODELS = ["hmm", "credibility", "trend", "mixture", "development"]
LAYERS = [
    ["errors", "display", "files", "plotting"],
    ["numerics", "parallel", "tables", "priors"],
    ["gaussian", "terms"],
    ["responses"],
    ["inference"],
    MODELS,
    ["evaluation"],
    ["report", "datasets", "catalogue", "cli", "__init__", "__main__"],
]
HEIGHT = {part: height for height, layer in enumerate(LAYERS) for part in layer}


def test_imports_run_downward_and_never_between_models():
    crossings = set()
    for path in PACKAGE.rglob("*.py"):
        part = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for used in re.findall(r"^ *from claimzoo\.(\w+)", path.read_text("utf-8"), re.MULTILINE):
            if HEIGHT[used] > HEIGHT[part] or (used != part and {used, part} <= set(MODELS)):
                crossings.add((path.name, used))
    assert crossings == {("comparison.py", "report")}


def name_of(path):
    return ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(
        ".__init__"
    )


def imported_by(path):
    """Every module that a file imports: at the top, inside a function, or only for typing."""
    name, found = name_of(path), set()
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            found |= {each.name for each in node.names}
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{name} has a relative import"
            found |= {f"{node.module}.{each.name}" for each in node.names}
    # An import also runs the __init__.py of each package on its way, unless that has begun.
    return {
        outer
        for each in found
        for depth in range(each.count(".") + 1)
        if not f"{name}.".startswith(f"{(outer := each.rsplit('.', depth)[0])}.")
        or (depth == 1 and each not in MODULES)
    } & set(MODULES)


MODULES = {name_of(path): path for path in sorted(PACKAGE.rglob("*.py"))}


def test_no_circle_of_imports_has_more_than_two_files():
    imports = [imported_by(path) for path in MODULES.values()]
    links = np.array([[name in own for name in MODULES] for own in imports])
    circle_of = dict(zip(MODULES, connected_components(links, connection="strong")[1], strict=True))
    sizes = Counter(circle_of.values())
    assert sum(map(len, imports)) > len(MODULES)
    assert [name for name, circle in circle_of.items() if sizes[circle] > 2] == []


def test_no_folder_has_more_than_15_files():
    for folder in {path.parent for path in MODULES.values()}:
        assert sum(path.is_file() for path in folder.iterdir()) <= 15, folder.name


@pytest.mark.parametrize("model", MODELS)
def test_every_model_has_the_same_shape(model):
    files = ["model", "pymc_model", "fit", "problem", "settings", "rows", "checks", "simulators"]
    for part in [*files, "baselines", "compiled.posterior", "plots"]:
        assert f"claimzoo.{model}.{part}" in MODULES


def test_evaluation_and_the_report_know_no_concrete_model():
    for name, path in MODULES.items():
        if name.startswith(("claimzoo.evaluation", "claimzoo.report")):
            assert not {f"claimzoo.{model}" for model in MODELS} & imported_by(path), name
