"""Run the notebooks' first cell, which finds jaxopf from the working folder and installs it."""

import json
from pathlib import Path

notebook = Path(__file__).parents[1] / "notebooks" / "1-quick-start.ipynb"
cells = json.loads(notebook.read_text())["cells"]
exec("".join(next(cell for cell in cells if cell["cell_type"] == "code")["source"]))
