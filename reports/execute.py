"""Run notebooks from top to bottom on a real kernel, and keep their outputs."""

import sys
from pathlib import Path

import nbformat
from nbclient import NotebookClient

for path in map(Path, sys.argv[1:] or sorted(Path(__file__).parent.glob("*.ipynb"))):
    print(path.name, flush=True)
    notebook = nbformat.read(path, as_version=4)
    folder = {"metadata": {"path": str(path.parent)}}
    NotebookClient(notebook, timeout=1800, resources=folder, record_timing=False).execute()
    for cell in notebook.cells:
        if "outputs" in cell:  # whether the kernels were cached is no part of the result
            cell.outputs = [o for o in cell.outputs if o.get("text", "")[:9] != "Compiling"]
    nbformat.write(notebook, path)
