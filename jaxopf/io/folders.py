"""Output folders. Each holds one kind of answer, told by the name of its JSON file."""

import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from jaxopf.errors import InputError
from jaxopf.io.documents import read_stored
from jaxopf.io.files import head, writing

MAIN_FILES = {
    "result": "result.json",
    "sweep": "manifest.json",
    "pareto": "pareto.json",
    "reproduction": "reproduction.json",
    "comparison": "comparison.json",
    "headroom": "headroom.json",
}
REPORT, _REPORT_MARK = "report.html", b": jaxopf report</title>"
_REQUIRED_KEYS = {
    "result": ("objective", "feasible", "status", "metrics", "violations", "controls", "tables"),
    "sweep": ("specification", "rows", "part_rows", "axes", "columns"),
    "pareto": ("terms", "points", "hypervolume", "settings"),
    "reproduction": ("entries", "settings"),
    "comparison": ("specification", "optima", "rows", "part_rows", "columns"),
    "headroom": ("settings", "converged", "broken"),
}


def require_writable(path: Path, folder: bool) -> None:
    """Refuse an output path before a long computation, by a trial that leaves nothing behind.

    Only a trial tells on Windows, where permissions say nothing of names or of open files.
    """
    whole = Path(os.path.abspath(path))
    if os.path.isdir(whole) and not folder:
        raise InputError(f"Cannot write {path}: it is a folder.")
    file = whole / "trial" if folder else whole
    existing = next(filter(os.path.lexists, file.parents), file.parents[-1])
    if not os.path.isdir(existing):
        raise InputError(f"Cannot write {path}: {existing} is not a folder.")
    trial = existing / f".{uuid.uuid4().hex[:8]}.tmp"
    with writing(path):
        trial.mkdir()
        try:
            (copy := trial / file.relative_to(existing)).parent.mkdir(parents=True, exist_ok=True)
            copy.touch()
        finally:
            shutil.rmtree(trial, ignore_errors=True)
    if not folder and os.path.exists(path):
        require_replaceable(path)


def require_replaceable(path: Path) -> None:
    """Refuse a file that cannot be replaced, as when a program on Windows has it open.

    Moving a file onto itself changes nothing, but fails as replacing it would.
    """
    try:
        os.replace(path, path)
    except OSError as error:
        raise InputError(
            f"Cannot write {path}: {error.strerror or error}. If a program has it open, close it."
        ) from None


def require_usable(folder: Path, kind: str) -> None:
    """Refuse a folder that cannot be written, or that holds another kind of answer."""
    require_writable(folder, folder=True)
    for other, name in MAIN_FILES.items():
        if other != kind and (folder / name).exists():
            raise InputError(f"{folder} already holds a {other} ({name}). Choose another folder.")


def read(path: Path) -> tuple[str, dict[str, object]]:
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


@contextmanager
def refusing_damage(path: Path) -> Iterator[None]:
    """Turn each way in which a stored document may not fit into one message."""
    try:
        yield
    except (KeyError, TypeError, ValueError, AttributeError, IndexError, ArithmeticError) as error:
        raise InputError(f"{path} is damaged: {type(error).__name__} {error}.") from None


def is_report(path: Path) -> bool:
    return _REPORT_MARK in head(path)


def drop_stale_report(folder: Path) -> None:
    if is_report(folder / REPORT):
        with writing(folder / REPORT):
            (folder / REPORT).unlink()
