"""Tables as people save them: CSV with any separator and decimal mark, xlsx, or Parquet."""

import csv
import io
import math
import re
import warnings
import zipfile
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from jaxopf.errors import InputError
from jaxopf.io.files import read_bytes, read_text

MAX_CELLS = 20_000_000
_MAX_UNPACKED_BYTES = 2**30
_SEPARATORS = "\t;|,"
_NUMBER = re.compile(r"[+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?")
_GROUPED = re.compile(r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}")


class Row(NamedTuple):
    line: int
    cells: list[Any]


def words(heading: Any) -> tuple[str, ...]:
    """Reduce a name to its words and numbers, so that "Pg 2 (MW)" equals "pg_2_mw"."""
    return tuple(re.findall(r"[^\W\d_]+|\d+", str(heading).lower().replace("p.u", "pu")))


def read_rows(path: Path) -> list[Row]:
    """Return the rows that hold anything, all of one width, with "" for an empty cell."""
    reader = {".xlsx": _xlsx, ".xlsm": _xlsx, ".parquet": _parquet}.get(
        path.suffix.lower(), _delimited
    )
    rows, cells_read = [], 0
    try:
        for line, cells in reader(path):
            cells_read += 1 + len(cells)
            _check_size(cells_read, path)
            cleaned = ["" if c is None else c.strip() if isinstance(c, str) else c for c in cells]
            if any(c != "" for c in cleaned) and not str(cleaned[0]).startswith("#"):
                rows.append(Row(line, cleaned))
    except InputError:
        raise
    except Exception as error:  # each library has its own errors for a damaged file
        raise InputError(
            f"{path} is not a readable table ({error}). Save it as CSV or xlsx."
        ) from None
    if not rows:
        raise InputError(f"{path} is empty.")
    used = sorted({k for row in rows for k, c in enumerate(row.cells) if c != ""})
    _check_size(len(used) * len(rows), path)
    return [Row(line, [cells[k] if k < len(cells) else "" for k in used]) for line, cells in rows]


def _check_size(cells: int, path: Path) -> None:
    if cells > MAX_CELLS:
        raise InputError(f"{path} is over the limit of {MAX_CELLS:,} cells.")


def _delimited(path: Path) -> Iterable[tuple[int, Sequence[Any]]]:
    text = read_text(path, warn_of_guess=True)
    if declared := re.match(r'"?sep=(.)"?[^\n]*', text, re.IGNORECASE):
        text, separator = text[declared.end() :], declared[1]
    else:
        # A decimal comma makes commas common, so any other separator that most lines have wins.
        lines = [
            re.sub(r'"[^"]*"', "", line) for line in text[:1_000_000].split("\n") if line.strip()
        ]
        common = (s for s in _SEPARATORS if 2 * sum(s in line for line in lines) > len(lines))
        separator = next(common, ",")
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    return ((reader.line_num, cells) for cells in reader)


def _xlsx(path: Path) -> Iterable[tuple[int, Sequence[Any]]]:
    import openpyxl

    data = io.BytesIO(read_bytes(path))
    if sum(entry.file_size for entry in zipfile.ZipFile(data).infolist()) > _MAX_UNPACKED_BYTES:
        raise InputError(f"{path} unpacks to over the limit of {_MAX_UNPACKED_BYTES // 2**20} MiB.")
    with warnings.catch_warnings(action="ignore"):
        sheets = openpyxl.load_workbook(data, read_only=True, data_only=True).worksheets
        for sheet in sheets:
            sheet.reset_dimensions()  # writers often state them wrongly
        filled = [s for s in sheets if any(any(c is not None for c in row) for row in s.values)]
        if len(filled) > 1:
            raise InputError(
                f"{path} has several sheets with data. Save the table in a file of its own."
            )
        yield from enumerate(filled[0].values if filled else (), 1)


def _parquet(path: Path) -> Iterable[tuple[int, Sequence[Any]]]:
    import pyarrow.parquet as pq

    file = pq.ParquetFile(io.BytesIO(read_bytes(path)))
    _check_size(file.metadata.num_rows * file.metadata.num_columns, path)
    table = file.read()
    names = ["label" if name == "__index_level_0__" else name for name in table.column_names]
    return enumerate(
        [names, *zip(*(column.to_pylist() for column in table.columns), strict=True)], 1
    )


class Numbers:
    """Reads a file's numeric cells, deciding once from all of them what a comma means."""

    def __init__(self, path: Path, cells: Iterable[Any]) -> None:
        self._path = path
        telling = [c for c in cells if isinstance(c, str) and not _GROUPED.fullmatch(c)]
        self._comma = any("," in c and _NUMBER.fullmatch(c.replace(",", ".")) for c in telling)

    def read(self, cell: Any, line: int, name: str) -> float:
        place = f"{self._path}, line {line}: {name}"
        if not isinstance(cell, str):
            try:
                value = float(cell)
            except (TypeError, ValueError):
                value = math.nan
        elif self._comma and "." in cell:
            raise InputError(
                f"{place} is {cell!r:.40}, but other cells have a decimal "
                "comma. Use one mark throughout."
            )
        elif not self._comma and "," in cell and _GROUPED.fullmatch(cell):
            raise InputError(
                f"{place} is '{cell}', and its comma could mark decimals or thousands. "
                "Write it with a decimal point and no grouping."
            )
        else:
            text = cell.replace("\u2212", "-").replace(",", "." if self._comma else ",")
            text = {"true": "1", "false": "0"}.get(text.lower(), text)
            value = float(text) if _NUMBER.fullmatch(text) else math.nan
        if not math.isfinite(value):
            found = "empty" if cell == "" else f"{cell!r:.40}"
            raise InputError(f"{place} is {found}; it must be a plain number.")
        return value
