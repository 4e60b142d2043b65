"""Which code this process runs. The files are read at import, as they may be upgraded later."""

import hashlib
from fnmatch import fnmatch
from pathlib import Path

_PACKAGE = Path(__file__).parents[1]


def _read(patterns: tuple[str, ...]) -> dict[str, bytes]:
    paths = {path.relative_to(_PACKAGE).as_posix(): path for path in _PACKAGE.rglob("*.py")}
    # A checkout on Windows has other line ends, and is the same code.
    return {
        name: hashlib.sha256(paths[name].read_bytes().replace(b"\r\n", b"\n")).digest()
        for name in sorted(paths)
        if any(fnmatch(name, pattern) for pattern in patterns)
    }


_IMPORTED = _read(("*",))


def _imported(patterns: tuple[str, ...]) -> dict[str, bytes]:
    return {
        name: digest
        for name, digest in _IMPORTED.items()
        if any(fnmatch(name, pattern) for pattern in patterns)
    }


def code_digest(patterns: tuple[str, ...] = ("*",)) -> str:
    """Return a hash of these source files, as they were when jaxopf was imported."""
    return hashlib.sha256(repr(_imported(patterns)).encode()).hexdigest()


def is_unchanged(patterns: tuple[str, ...]) -> bool:
    """Tell whether these source files are still as they were when jaxopf was imported.

    Modules load when first used, so after an upgrade a process may run a mix of two versions.
    """
    try:
        return _read(patterns) == _imported(patterns)
    except OSError:
        return False
