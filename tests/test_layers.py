"""The import rules of docs/architecture.md."""

import re
from pathlib import Path

import claimzoo

PACKAGE = Path(claimzoo.__file__).parent
MODELS = ["hmm", "credibility", "trend", "mixture"]
LAYERS = [
    ["errors", "display", "files", "plotting"],
    ["numerics", "parallel", "tables", "priors", "responses"],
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
