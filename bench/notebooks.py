"""Run the notebooks at full size, and keep their outputs.

python -m bench.notebooks [NUMBER ...]
"""

import sys
import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient


def _is_progress(output: nbformat.NotebookNode) -> bool:
    shown = output.get("data", {})
    is_blank = "image/png" not in shown and not shown.get("text/plain", "x").strip()
    return output.get("name") == "stderr" or is_blank or any("widget" in kind for kind in shown)


def main() -> None:
    for path in sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb")):
        if sys.argv[1:] and path.name[0] not in sys.argv[1:]:
            continue
        notebook = nbformat.read(path, as_version=4)
        with tempfile.TemporaryDirectory() as folder:
            resources = {"metadata": {"path": folder}}
            NotebookClient(notebook, resources=resources, record_timing=False).execute()
        for cell in notebook.cells:
            if cell.cell_type == "code":
                cell.outputs = [output for output in cell.outputs if not _is_progress(output)]
        notebook.metadata.pop("widgets", None)
        nbformat.write(notebook, path)
        print(path.name, flush=True)


if __name__ == "__main__":
    main()
