"""Output folders. Each holds one kind of answer, told by the name of its JSON file."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from jaxopf.errors import InputError
from jaxopf.io.documents import read_stored, to_json
from jaxopf.io.files import require_writable, write_atomically
from jaxopf.io.table_text import to_csv

MAIN_FILES = {
    "result": "result.json",
    "sweep": "manifest.json",
    "pareto": "pareto.json",
    "reproduction": "reproduction.json",
}
_REQUIRED_KEYS = {
    "result": ("objective", "feasible", "status", "metrics", "violations", "controls", "tables"),
    "sweep": ("specification", "rows", "part_rows", "axes", "columns"),
    "pareto": ("terms", "points", "hypervolume", "settings"),
    "reproduction": ("entries", "settings"),
}


def claim(folder: Path, kind: str) -> None:
    """Refuse a folder that cannot be written, or that holds another kind of answer."""
    require_writable(folder, folder=True)
    for other, name in MAIN_FILES.items():
        if other != kind and (folder / name).exists():
            raise InputError(f"{folder} already holds a {other} ({name}). Choose another folder.")


def save(
    folder: Path,
    kind: str,
    document: Mapping[str, Any],
    tables: Mapping[str, Mapping[str, Sequence[Any]]],
) -> None:
    claim(folder, kind)
    write_atomically(folder / MAIN_FILES[kind], to_json(document))
    for name, columns in tables.items():
        write_atomically(folder / f"{name}.csv", to_csv(columns))


def read(path: Path) -> tuple[str, dict[str, Any]]:
    """Return the kind and the document of a folder, or of its main file."""
    for kind, name in MAIN_FILES.items():
        if path.name == name or (path / name).is_file():
            return kind, read_stored(
                path if path.name == name else path / name, kind, _REQUIRED_KEYS[kind]
            )
    if path.is_file():
        return "result", read_stored(path, "result", _REQUIRED_KEYS["result"])
    raise InputError(
        f"{path} is not an output folder of jaxopf: it has none of "
        f"{', '.join(MAIN_FILES.values())}."
    )
