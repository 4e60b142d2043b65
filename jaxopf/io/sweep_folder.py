"""A sweep on disk: a manifest, and results in Parquet parts that are whole or absent."""

import hashlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
from filelock import FileLock, Timeout

from jaxopf.errors import InputError, listing
from jaxopf.io import folders
from jaxopf.io.codec import from_document, to_document
from jaxopf.io.documents import to_json
from jaxopf.io.files import write_atomically, writing
from jaxopf.io.sweep_manifest import Manifest

_IDENTITY_KEY = b"jaxopf_sweep"


class SweepFolder:
    """Part k holds rows k * part_rows onwards, where row = scenario * runs + run."""

    def __init__(self, path: Path, manifest: Manifest) -> None:
        self.path, self.manifest = path, manifest
        self.results = path / "results"
        self.parts = range(-(-manifest.rows // manifest.part_rows))
        self._schema = pa.schema(list(manifest.columns.items()))
        specification = to_json(to_document(manifest.specification))
        self._identity = hashlib.sha256(specification.encode()).hexdigest()

    def rows(self, part: int) -> range:
        size = self.manifest.part_rows
        return range(part * size, min((part + 1) * size, self.manifest.rows))

    def _file(self, part: int) -> Path:
        return self.results / f"part-{part:07d}.parquet"

    def _metadata(self, part: int) -> dict[bytes, bytes]:
        return {_IDENTITY_KEY: f"{self._identity} {part}".encode()}

    def write(self, part: int, rows: Sequence[Mapping[str, object]]) -> None:
        table = pa.Table.from_pylist(list(rows), self._schema.with_metadata(self._metadata(part)))
        buffer = pa.BufferOutputStream()
        pq.write_table(
            table, buffer, write_page_checksum=True, write_statistics=False, use_dictionary=False
        )
        write_atomically(self._file(part), buffer.getvalue().to_pybytes())

    def replace_manifest(self, manifest: Manifest) -> "SweepFolder":
        write_atomically(self.path / folders.MAIN_FILES["sweep"], to_json(to_document(manifest)))
        return SweepFolder(self.path, manifest)

    def read(self, part: int) -> pa.Table | None:
        """Return a part, or None if it is missing, damaged or from another sweep."""
        try:
            with pq.ParquetFile(self._file(part), page_checksum_verification=True) as file:
                table = file.read(use_threads=False)
        except (OSError, ValueError, pa.ArrowException):
            return None
        fits = table.schema.equals(self._schema) and len(table) == len(self.rows(part))
        return table if fits and table.schema.metadata == self._metadata(part) else None

    def table(self, columns: Sequence[str] | None = None) -> pa.Table:
        """Return the sound parts in order."""
        names = list(columns or self._schema.names)
        sound = (part for part in map(self.read, self.parts) if part is not None)
        return pa.concat_tables(
            [part.select(names) for part in (self._schema.empty_table(), *sound)]
        )

    def pending(self) -> tuple[list[int], list[str]]:
        """Return the parts to compute, and the names of damaged ones, which are moved aside."""
        expected = {self._file(part).name for part in self.parts}
        visible = {
            file.name for file in self.results.iterdir() if not file.name.startswith((".", "_"))
        }
        if strays := sorted(visible - expected):
            raise InputError(
                f"{self.results} holds {listing(strays)}, which would "
                "be read as results. Move it out."
            )
        parts = [part for part in self.parts if self.read(part) is None]
        damaged = [self._file(part) for part in parts if self._file(part).name in visible]
        with writing(self.results):
            for file in damaged:
                (self.path / "damaged").mkdir(exist_ok=True)
                file.replace(self.path / "damaged" / f"{file.name}.bad")
            for leftover in self.results.glob(".part-*.tmp"):
                leftover.unlink()
        return parts, [file.name for file in damaged]


@contextmanager
def opened_for_writing(
    path: Path, manifest: Manifest, differences: Callable[[Manifest, Manifest], list[str]]
) -> Iterator[SweepFolder]:
    """Start or resume a sweep as its only writer. The system frees the lock if we are killed."""
    folders.claim(path, "sweep")
    main_file = path / folders.MAIN_FILES["sweep"]
    lock = FileLock(path / ".lock")
    with writing(path):
        path.mkdir(parents=True, exist_ok=True)
        try:
            lock.acquire(timeout=0)
        except Timeout:
            raise InputError(
                f"Another sweep is writing to {path}. Wait for it, or choose another folder."
            ) from None
    try:
        if main_file.exists():
            document = folders.read(main_file)[1]
            with folders.refusing_damage(path):
                stored = from_document(Manifest, document)
            if changed := differences(stored, manifest):
                raise InputError(
                    f"{path} holds a different sweep: it differs in {listing(changed)}. "
                    "Repeat the first command to resume it, or choose another folder."
                )
            manifest = stored
        elif any(path.glob("results/*.parquet")):
            raise InputError(f"{path} has results but no {main_file.name}. Choose another folder.")
        else:
            write_atomically(main_file, to_json(to_document(manifest)))
        with writing(path / "results"):
            (path / "results").mkdir(exist_ok=True)
        yield SweepFolder(path, manifest)
    finally:
        lock.release()
