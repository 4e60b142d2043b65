"""The built-in studies."""

import re
from pathlib import Path

_PACKAGE = Path(__file__).parents[2]
#: A wheel holds the folder inside the package; a checkout holds it beside.
FOLDER = _PACKAGE / "cases" if (_PACKAGE / "cases").is_dir() else _PACKAGE.parent / "cases"


def built_in_studies() -> dict[str, Path]:
    def natural_order(path: Path) -> list[object]:
        return [int(part) if part.isdigit() else part for part in re.split(r"(\d+)", path.stem)]

    return {path.stem: path for path in sorted(FOLDER.glob("*.toml"), key=natural_order)}
