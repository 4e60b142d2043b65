"""A complete sweep's rows as one CSV file, which is there only while it is true.

A CSV has no room for a mark, and a user's own export has the same header. So the digest of the
file lies beside it, and a file that does not match is the user's.
"""

import hashlib
import os
from contextlib import suppress
from pathlib import Path

import pyarrow as pa
import pyarrow.csv

from jaxopf.errors import RESUME, InputError
from jaxopf.io import folders
from jaxopf.io.files import head, write_atomically, writing
from jaxopf.io.sweep_folder import SweepFolder
from jaxopf.io.tables.table_text import formula_safe

_NAME = "results.csv"
_DIGEST, _UNFINISHED = f".{_NAME}.sha256", f".{_NAME}.tmp"


def claim(folder: Path, kind: str) -> None:
    """Refuse a folder in which writing the file would lose something."""
    folders.require_usable(folder, kind)
    if os.path.lexists(folder / _NAME) and not _is_ours(folder):
        raise InputError(
            f"{folder / _NAME} is not as jaxopf wrote it, and would be lost. Move it first."
        )


def _is_ours(folder: Path) -> bool:
    if recorded := head(folder / _DIGEST):
        with suppress(OSError), (folder / _NAME).open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest().encode() == recorded
    return False


def remove(sweep: SweepFolder) -> None:
    claim(folder := sweep.path, sweep.manifest.kind)
    with writing(folder / _NAME):
        for name in (_NAME, _DIGEST, _UNFINISHED):
            (folder / name).unlink(missing_ok=True)


def write(sweep: SweepFolder) -> None:
    """Write the file unless it is there, one part at a time. The caller holds the folder's lock."""
    folder = sweep.path
    claim(folder, sweep.manifest.kind)
    if (folder / _NAME).exists():
        return
    digest = hashlib.sha256()
    try:
        with writing(folder / _NAME):
            with (folder / _UNFINISHED).open("wb") as file:
                for part in sweep.parts:
                    if (table := sweep.read(part)) is None:
                        raise InputError(f"{folder} has lost rows. Repeat the command to resume.")
                    lines = _lines(table, with_header=part == 0)
                    digest.update(lines)
                    file.write(lines)
                file.flush()
                os.fsync(file.fileno())
            write_atomically(folder / _DIGEST, digest.hexdigest())
            (folder / _UNFINISHED).replace(folder / _NAME)
    except InputError as failure:
        if isinstance(failure.__context__, OSError):
            raise InputError(f"{failure} {RESUME}") from None
        raise
    finally:
        with suppress(OSError):
            (folder / _UNFINISHED).unlink()


def _lines(table: pa.Table, with_header: bool) -> bytes:
    """Write the cells of `table_text.to_csv` by Arrow's writer, which is several times faster."""
    for place, kind in enumerate(table.schema.types):
        if kind == pa.string():
            texts = pa.array(map(formula_safe, table[place].to_pylist()), kind)
            table = table.set_column(place, table.field(place), texts)
    buffer = pa.BufferOutputStream()
    pyarrow.csv.write_csv(table, buffer, pyarrow.csv.WriteOptions(include_header=with_header))
    return bytes(buffer.getvalue())
