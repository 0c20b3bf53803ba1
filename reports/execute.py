"""Run notebooks from top to bottom on a real kernel, and keep their outputs."""

import re
import sys
from pathlib import Path

import nbformat
from nbclient import NotebookClient

# Neither the state of the caches nor the kernel's temporary file is part of a result.
NOISE = re.compile(r"^Compiling .*\n|^\S*ipykernel_\d+\S*\.py:\d+: ", re.MULTILINE)

for path in map(Path, sys.argv[1:] or sorted(Path(__file__).parent.glob("*.ipynb"))):
    print(path.name, flush=True)
    notebook = nbformat.read(path, as_version=4)
    folder = {"metadata": {"path": str(path.parent)}}
    NotebookClient(notebook, timeout=1800, resources=folder, record_timing=False).execute()
    for cell in notebook.cells:
        for output in list(cell.get("outputs", [])):
            if "text" in output:
                output.text = NOISE.sub("", output.text)
                if not output.text:
                    cell.outputs.remove(output)
    nbformat.write(notebook, path)
