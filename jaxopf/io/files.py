"""Reading text in whatever encoding it was saved, and writing files whole or not at all."""

import os
import uuid
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import chardet

from jaxopf.errors import InputError

MAX_FILE_BYTES = 128 * 2**20

#: Any other code page is read as the last, which garbles its names and keeps its numbers.
_ENCODINGS = "ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"


def beside(folder: Path, name: str | os.PathLike[str]) -> Path:
    """Find a file that a study names, though it may have been written on Windows."""
    path = folder / (given := os.path.expanduser(name))
    return path if os.path.exists(path) else folder / given.replace("\\", "/")


def read_bytes(path: Path, limit: int = MAX_FILE_BYTES) -> bytes:
    try:
        if path.is_dir():
            raise InputError(f"{path} is a folder; a file is needed here.")
        with path.open("rb") as file:
            size = os.fstat(file.fileno()).st_size  # 0 for a pipe
            too_large = size > limit
            data = b"" if too_large else file.read(max(size, min(limit, MAX_FILE_BYTES)) + 1)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    if too_large or len(data) > limit:
        raise InputError(f"{path} is over the limit of {limit // 2**20} MiB for this kind of file.")
    return data


def read_text(path: Path, limit: int = MAX_FILE_BYTES, warn_of_guess: bool = False) -> str:
    """Decode UTF-8, UTF-16, UTF-32 or Windows-1252, and end every line with a line feed."""
    data = read_bytes(path, limit)
    encoding = chardet.detect(data, include_encodings=_ENCODINGS, max_bytes=2**22)["encoding"]
    if warn_of_guess and encoding == "Windows-1252":
        advice = "If its names look wrong, save it as UTF-8."
        warnings.warn(f"{path} is read as Windows-1252. {advice}", stacklevel=2)
    text = data.decode(encoding or "utf-8", "replace").lstrip("\ufeff").rstrip("\x1a\0")
    if "\0" in text:
        raise InputError(f"{path} holds binary data, not text. Check the file and its extension.")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Report a failure to write as bad input that names the path."""
    try:
        yield
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror or error}.") from None


def head(path: Path) -> bytes:
    """Return enough of a file's start to tell who wrote it, or nothing if it cannot be read."""
    with suppress(OSError):
        if path.is_file():
            with path.open("rb") as file:
                return file.read(4096)
    return b""


def _hidden_beside(path: Path) -> Path:
    return path.parent / f".{path.name}.{uuid.uuid4().hex[:8]}.tmp"


def _discard(path: Path) -> None:
    with suppress(OSError):
        path.unlink()


def _staged(path: Path, content: str | bytes, cleanup: ExitStack) -> Path:
    """Write the content to a hidden file beside `path`, which `cleanup` removes if it is left."""
    temporary = _hidden_beside(path)
    cleanup.callback(_discard, temporary)
    with writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        with temporary.open("wb") as file:
            file.write(content.encode() if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
    return temporary


def write_atomically(path: Path, content: str | bytes) -> None:
    """Write through a hidden temporary file, so that no reader ever sees part of the content."""
    with ExitStack() as cleanup, writing(path):
        _staged(path, content, cleanup).replace(path)


def replace_together(old: Iterable[Path], new: Mapping[Path, str | bytes]) -> None:
    """Remove some files and write others, or if any of that fails leave all as it was."""
    with ExitStack() as cleanup:
        staged = {path: _staged(path, content, cleanup) for path, content in new.items()}
        aside = {path: _hidden_beside(path) for path in old}
        with ExitStack() as undo:
            for source, target in [*aside.items(), *((staged[path], path) for path in new)]:
                with writing(source if source in aside else target):
                    source.replace(target)
                undo.callback(target.replace, source)
            undo.pop_all()
        for path in aside.values():
            _discard(path)
