"""A sweep on disk: a manifest, and results in Parquet parts that are whole or absent."""

import fnmatch
import hashlib
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from filelock import FileLock, Timeout

from jaxopf.errors import InputError, listing
from jaxopf.io import folders
from jaxopf.io.codec import from_document, to_document
from jaxopf.io.documents import to_json
from jaxopf.io.files import write_atomically, writing
from jaxopf.io.sweep_manifest import LOAD_COLUMNS, Manifest

_IDENTITY_KEY = b"jaxopf_sweep"
#: The column that gives each kept row its number.
_ROW = "_row"


@dataclass(frozen=True)
class Rows:
    """Consecutive rows, by column. A number that is not finite is stored as null."""

    #: The folder takes the columns that its manifest lists, with null for any that is not here.
    results: Mapping[str, np.ndarray]
    #: Empty unless the sweep stores states.
    states: Mapping[str, np.ndarray]

    def __getitem__(self, span: slice) -> "Rows":
        both = self.results, self.states
        return Rows(*({name: values[span] for name, values in columns.items()} for columns in both))


class SweepFolder:
    """Reads and writes the Parquet parts of a sweep or a comparison, so that it can resume.

    Part k holds rows k * part_rows onwards, where row = scenario * runs + run.

    When a folder grows, its finished rows get other numbers. One file then keeps them all, until
    the parts that they now belong to are written.
    """

    def __init__(self, path: Path, manifest: Manifest) -> None:
        self.path, self.manifest = path, manifest
        self._results, self._states = path / "results", path / "states"
        self._places = [self._results, self._states] if manifest.states else [self._results]
        self.parts = range(-(-manifest.rows // manifest.part_rows))
        self._schema = pa.schema(list(manifest.columns.items()))
        specification = to_json(to_document(manifest.specification))
        self._identity = hashlib.sha256(specification.encode()).hexdigest()
        self._kept_file = path / f"kept-{self._identity[:16]}.parquet"

    def rows(self, part: int) -> range:
        size = self.manifest.part_rows
        return range(part * size, min((part + 1) * size, self.manifest.rows))

    def missing(self, part: int) -> Sequence[int]:
        """The rows to compute for a part that is not there."""
        rows, kept = self.rows(part), self._kept[1]
        return [row for row in rows if row not in kept] if kept else rows

    @cached_property
    def _kept(self) -> tuple[pa.Table, dict[int, int]]:
        """The kept rows, and each one's place among them by its number."""
        table = _checked(self._kept_file)
        if table is None or table.schema.names != [*self._schema.names, _ROW]:
            return self._schema.empty_table(), {}
        places = {row: place for place, row in enumerate(table[_ROW].to_pylist())}
        return table.drop_columns(_ROW), places

    def _kept_of(self, part: int) -> pa.Table:
        table, places = self._kept
        return table.take(np.array([places[row] for row in self.rows(part) if row in places], int))

    def grown(
        self, manifest: Manifest, number: Callable[[pa.Table], Sequence[int]]
    ) -> "SweepFolder":
        """Extend the folder to a larger sweep. `number` gives each finished row its new number.

        The manifest's replacement is the one step that counts: a kill leaves the old folder or the
        new, and either has every row.
        """
        new, table = SweepFolder(self.path, manifest), self.table()
        kept = new._as_results({name: table[name] for name in table.schema.names}, len(table))
        _store(new._kept_file, kept.append_column(_ROW, pa.array(number(table), pa.int64())))
        return self.replace_manifest(manifest)

    def drop_kept(self) -> None:
        """Delete the files of kept rows, once every part is written."""
        with writing(self.path):
            for file in self.path.glob(f"kept-{'[0-9a-f]' * 16}.parquet"):
                file.unlink()

    def _metadata(self, place: Path, part: int) -> dict[bytes, bytes]:
        """Return the stamp that ties a file to this sweep and this part."""
        kind = " states" if place == self._states else ""
        return {_IDENTITY_KEY: f"{self._identity} {part}{kind}".encode()}

    def write(self, part: int, rows: Rows) -> None:
        """Write a part from its newly computed rows and any kept ones.

        The results go last, so that a kill never leaves them without their states.
        """
        if self.manifest.states:
            states = {name: _array(values) for name, values in rows.states.items()}
            self._write(self._states, part, pa.table(states))
        known = (field for field in self._schema if field.name in rows.results)
        arrays = {field.name: _array(rows.results[field.name], field.type) for field in known}
        table = self._as_results(arrays, len(new := self.missing(part)))
        if kept := [row for row in self.rows(part) if row in self._kept[1]]:
            table = pa.concat_tables([table, self._kept_of(part)]).take(np.argsort([*new, *kept]))
        self._write(self._results, part, table)

    def _as_results(self, columns: Mapping[str, pa.Array], count: int) -> pa.Table:
        """Arrange columns as the manifest lists them, with nulls for any that is absent."""
        arrays = [
            columns[field.name] if field.name in columns else pa.nulls(count, field.type)
            for field in self._schema
        ]
        return pa.Table.from_arrays(arrays, schema=self._schema)

    def _write(self, place: Path, part: int, table: pa.Table) -> None:
        _store(place / _name(part), table.replace_schema_metadata(self._metadata(place, part)))

    def replace_manifest(self, manifest: Manifest) -> "SweepFolder":
        write_atomically(
            self.path / folders.MAIN_FILES[manifest.kind], to_json(to_document(manifest))
        )
        return SweepFolder(self.path, manifest)

    def _read(self, place: Path, part: int) -> pa.Table | None:
        if (table := _checked(place / _name(part))) is None:
            return None
        is_ours = table.schema.metadata == self._metadata(place, part)
        return table if is_ours and len(table) == len(self.rows(part)) else None

    def read(self, part: int) -> pa.Table | None:
        """Return a part, or None if it is missing, damaged or from another sweep."""
        table = self._read(self._results, part)
        if table is None or not table.schema.equals(self._schema):
            return None
        # An earlier jaxopf can resume this folder, but leaves out what it does not know of.
        lacks_load = self.manifest.slack_columns and table[LOAD_COLUMNS[0]].null_count == len(table)
        lacks_states = self.manifest.states and not (self._states / _name(part)).exists()
        return None if lacks_load or lacks_states else table

    def sound_parts(self) -> Iterator[pa.Table]:
        """Yield the finished rows by part, after an empty table that gives the columns."""
        yield self._schema.empty_table()
        for part in self.parts:
            if (table := self.read(part)) is not None:
                yield table
            elif len(self.missing(part)) < len(self.rows(part)):
                yield self._kept_of(part)

    def table(self, columns: Sequence[str] | None = None) -> pa.Table:
        names = list(columns or self._schema.names)
        return pa.concat_tables([part.select(names) for part in self.sound_parts()])

    def states(self, parts: Sequence[int]) -> pa.Table:
        """Return the solved states of these parts, and refuse if one is damaged."""
        tables = [self._read(self._states, part) for part in parts]
        if bad := [_name(part) for part, table in zip(parts, tables, strict=True) if table is None]:
            raise InputError(
                f"{self._states}: {listing(bad)} is damaged. Repeat the sweep to compute it again."
            )
        return pa.concat_tables(tables) if tables else pa.table({})

    def pending(self) -> tuple[list[int], list[str]]:
        """Return the parts to compute, and the names of damaged ones, which are moved aside."""
        expected = set(map(_name, self.parts))
        for place in self._places:
            with writing(place):
                place.mkdir(exist_ok=True)
                visible = {f.name for f in place.iterdir() if not f.name.startswith((".", "_"))}
                if self._kept[1]:  # the folder may have had more parts before
                    for name in fnmatch.filter(visible - expected, f"part-{'[0-9]' * 7}.parquet"):
                        (place / name).unlink()
                        visible.remove(name)
            if strays := sorted(visible - expected):
                raise InputError(
                    f"{place} holds {listing(strays)}, which would be read as {place.name}. "
                    "Move it out."
                )
        parts: list[int] = []
        damaged: list[Path] = []
        for part in self.parts:
            is_sound = {self._results: self.read(part) is not None}
            if self.manifest.states:
                is_sound[self._states] = self._read(self._states, part) is not None
            if not all(is_sound.values()):
                parts.append(part)
                files = (place / _name(part) for place, sound in is_sound.items() if not sound)
                if not self._kept[1]:  # or it is from before the folder grew
                    damaged += filter(Path.exists, files)
        with writing(self.path):
            for file in damaged:
                prefix = "states-" if file.parent == self._states else ""
                (self.path / "damaged").mkdir(exist_ok=True)
                file.replace(self.path / "damaged" / f"{prefix}{file.name}.bad")
            for place in self._places:
                # Half of a pair goes too, so that results and states have the same rows.
                halves = [place / _name(part) for part in parts]
                for leftover in (*place.glob(".part-*.tmp"), *halves):
                    leftover.unlink(missing_ok=True)
        return parts, list(dict.fromkeys(file.name for file in damaged))


def _name(part: int) -> str:
    return f"part-{part:07d}.parquet"


def _store(path: Path, table: pa.Table) -> None:
    buffer = pa.BufferOutputStream()
    pq.write_table(
        table, buffer, write_page_checksum=True, write_statistics=False, use_dictionary=False
    )
    write_atomically(path, buffer.getvalue().to_pybytes())


def _checked(path: Path) -> pa.Table | None:
    """Read a Parquet file and verify its checksums. Return None if it is missing or damaged."""
    try:
        with pq.ParquetFile(path, page_checksum_verification=True) as file:
            return file.read(use_threads=False)
    except (OSError, ValueError, pa.ArrowException):
        return None


def _array(values: np.ndarray, kind: pa.DataType | None = None) -> pa.Array:
    """Convert to Arrow, with null for a number that is not finite."""
    if values.dtype == float and not (is_known := np.isfinite(values)).all():
        return pa.array(values, kind, mask=~is_known)
    return pa.array(values, kind)


def stored_manifest(path: Path, kind: str = "sweep") -> Manifest | None:
    main_file = path / folders.MAIN_FILES[kind]
    if not os.path.exists(main_file):
        return None
    document = folders.read(main_file)[1]
    with folders.refusing_damage(path):
        return from_document(Manifest, document)


def refuse_differences(
    folder: SweepFolder, asked: Manifest, differences: Callable[[SweepFolder, Manifest], list[str]]
) -> None:
    if changed := differences(folder, asked):
        raise InputError(
            f"{folder.path} holds a different {asked.kind}: it differs in {listing(changed)}. "
            "Repeat the first command to resume it, or choose another folder."
        )


@contextmanager
def opened_for_writing(
    path: Path, manifest: Manifest, differences: Callable[[SweepFolder, Manifest], list[str]]
) -> Iterator[SweepFolder]:
    """Start or resume a sweep as its only writer. The system frees the lock if we are killed."""
    kind = manifest.kind
    folders.require_usable(path, kind)
    main_file = path / folders.MAIN_FILES[kind]
    lock = FileLock(path / ".lock")
    with writing(path):
        path.mkdir(parents=True, exist_ok=True)
        try:
            lock.acquire(timeout=0)
        except Timeout:
            raise InputError(
                f"Another {kind} is writing to {path}. Wait for it, or choose another folder."
            ) from None
    try:
        if stored := stored_manifest(path, kind):
            refuse_differences(SweepFolder(path, stored), manifest, differences)
            manifest = stored
        elif any(path.glob("results/*.parquet")):
            raise InputError(f"{path} has results but no {main_file.name}. Choose another folder.")
        else:
            write_atomically(main_file, to_json(to_document(manifest)))
        yield SweepFolder(path, manifest)
    finally:
        lock.release()
