"""Tables that are too long for JSON and CSV are kept as Parquet, beside result.json."""

import io
from collections.abc import Iterable, Mapping
from pathlib import Path

from jaxopf.answers.tables import Columns
from jaxopf.io.files import read_bytes

#: In all three tables. JSON and CSV take some 350 bytes for each.
_MOST_ROWS_AS_TEXT = 100_000
NAMES = {name: f"{name}.parquet" for name in ("bus", "gen", "branch")}


def files_for(tables: Mapping[str, Columns]) -> list[str] | None:
    """Name the Parquet files for these tables, or return None if they are short enough for text."""
    rows = sum(len(table.get("period", ())) for table in tables.values())
    return list(NAMES.values()) if rows > _MOST_ROWS_AS_TEXT else None


def packed(tables: Mapping[str, Columns]) -> dict[str, bytes]:
    import pyarrow as pa
    import pyarrow.parquet as pq

    files = {}
    for name, table in tables.items():
        pq.write_table(pa.table(table), buffer := io.BytesIO(), compression="zstd")
        files[NAMES[name]] = buffer.getvalue()
    return files


def unpacked(folder: Path, listed: Iterable[str]) -> dict[str, Columns]:
    import pyarrow.parquet as pq

    tables = {
        name: pq.ParquetFile(io.BytesIO(read_bytes(folder / file, limit=2**32))).read()
        for name, file in NAMES.items()
        if file in listed
    }
    return {
        name: {key: table[key].to_numpy() for key in table.column_names}
        for name, table in tables.items()
    }
