"""Tables as people save them: text, xlsx, Parquet, or a DataFrame."""

import io
import re
import warnings
import zipfile
from collections.abc import Callable, Iterable, Sequence
from itertools import repeat
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, runtime_checkable

from jaxopf.errors import InputError, listing
from jaxopf.io.files import read_bytes, read_text
from jaxopf.io.tables.cells import Percent, Row, UnsavedFormula, is_empty, is_marked, is_numeric
from jaxopf.io.tables.digits import Formatted
from jaxopf.io.tables.text import SEPARATORS, text_rows
from jaxopf.study.keys.spec import MAX_SWEEP_ROWS

if TYPE_CHECKING:
    from openpyxl.cell.read_only import ReadOnlyCell

MAX_ROWS = MAX_SWEEP_ROWS
MAX_CELLS = 20_000_000
_MAX_UNPACKED_BYTES = 2**30


@runtime_checkable
class Frame(Protocol):
    """The part of a DataFrame that is used, so that pandas need not be imported."""

    @property
    def columns(self) -> Iterable[object]: ...
    @property
    def index(self) -> Any: ...
    @property
    def shape(self) -> tuple[int, int]: ...
    def itertuples(self, index: bool) -> Iterable[Sequence[object]]: ...
    def reset_index(self, *, allow_duplicates: bool) -> "Frame": ...


#: Refuses a count of rows before they are parsed, for a table that must be shorter than MAX_ROWS.
LengthCheck = Callable[[int], None]


def frame_rows(frame: Frame, with_index: bool) -> list[Row]:
    _check_rows(frame.shape[0], "The DataFrame")
    frame = frame.reset_index(allow_duplicates=True) if with_index else frame
    return numbered([frame.columns, *frame.itertuples(index=False)])


def numbered(rows: Iterable[Iterable[object]]) -> list[Row]:
    return [Row(line, list(cells)) for line, cells in enumerate(rows, 1)]


def read_sheets(path: Path, check_length: LengthCheck | None = None) -> list["Sheet"]:
    """Read a text, xlsx or Parquet file, and return the sheets that are not empty."""
    suffix = path.suffix.lower()
    try:
        if suffix in (".xlsx", ".xlsm"):
            sheets = _xlsx(path, check_length)
        elif suffix == ".parquet":
            sheets = [Sheet("", False, _tidied(_parquet(path, check_length), path))]
        else:
            text = read_text(path, warn_of_guess=True)
            # Count without parsing, which would take a minute and gigabytes to come to the limit.
            _check_rows(len(re.findall(rf"\n(?=[ {SEPARATORS}]*+.)", text)), path, check_length)
            _check_size(0 if '"' in text else max(map(text.count, SEPARATORS)), path)
            sheets = [Sheet("", False, _tidied(text_rows(text, path), path))]
    except InputError:
        raise
    except Exception as error:  # each library has its own errors for a damaged file
        raise InputError(
            f"{path} is not a readable table ({error}). Save it as CSV or xlsx."
        ) from None
    filled = [sheet for sheet in sheets if sheet.rows]
    if not filled:
        raise InputError(f"{path} is empty.")
    return filled


class Sheet(NamedTuple):
    name: str
    hidden: bool
    rows: list[Row]

    def __str__(self) -> str:
        return f"'{self.name}'" + (" (hidden)" if self.hidden else "")


def read_rows(
    path: Path, has_table: Callable[[list[Row]], bool], check_length: LengthCheck | None = None
) -> list[Row]:
    """Return the rows that hold anything, all of one width, with "" for an empty cell.

    `has_table` picks the sheet of a workbook.
    """
    if len(sheets := read_sheets(path, check_length)) == 1:
        return sheets[0].rows
    tables = [sheet for sheet in sheets if has_table(sheet.rows)]
    tables = [sheet for sheet in tables if not sheet.hidden] or tables
    if len(tables) > 1:
        raise InputError(
            f"{path} has a table on each of the sheets {listing(tables)}. "
            "Save the one to read in a file of its own."
        )
    if not tables:
        return sheets[0].rows  # whose reader says what it lacks
    (chosen,) = tables
    passed_over = [
        sheet
        for sheet in sheets
        if sheet is not chosen and any(is_numeric(c) for row in sheet.rows for c in row.cells)
    ]
    if passed_over or chosen.hidden:
        rest = f", and not the numbers on {listing(passed_over)}" if passed_over else ""
        warnings.warn(f"{path}: only the sheet {chosen} is read{rest}.", stacklevel=3)
    return chosen.rows


def _tidied(raw: Iterable[Row], path: Path) -> list[Row]:
    """Strip the cells, drop empty rows and columns, and pad the rows to one width."""
    rows, cells_read = [], 0
    for row in raw:
        cells_read += max(1, len(row.cells))
        _check_size(cells_read, path)
        cells = ["" if c is None else c.strip() if type(c) is str else c for c in row.cells]
        if not all(map(is_empty, cells)):
            rows.append(Row(row.line, cells, row.marked, row.quoted))
    used = sorted({k for row in rows for k, c in enumerate(row.cells) if not is_empty(c)})
    _check_size(len(used) * len(rows), path)
    for row in rows:
        row.cells[:] = [row.cells[k] if k < len(row.cells) else "" for k in used]
    return rows


def _check_rows(rows: int, table: Path | str, check_length: LengthCheck | None = None) -> None:
    if check_length:
        check_length(rows)
    if rows > MAX_ROWS:
        raise InputError(
            f"{table} has {rows:,} rows, over the limit of {MAX_ROWS:,}. Split it into several."
        )


def _check_size(cells: int, path: Path) -> None:
    if cells > MAX_CELLS:
        raise InputError(f"{path} is over the limit of {MAX_CELLS:,} cells.")


def _xlsx(path: Path, check_length: LengthCheck | None) -> list[Sheet]:
    """Read a workbook's sheets, after checking its unpacked size and its count of rows."""
    import openpyxl

    data = io.BytesIO(read_bytes(path))
    archive = zipfile.ZipFile(data)
    if sum(entry.file_size for entry in archive.infolist()) > _MAX_UNPACKED_BYTES:
        raise InputError(f"{path} unpacks to over the limit of {_MAX_UNPACKED_BYTES // 2**20} MiB.")

    for entry in archive.infolist():
        if entry.file_size > len("<row>") * MAX_ROWS or check_length:
            _check_rows(_rows_in_sheet(archive, entry) - 1, path, check_length)

    def mentions(pattern: bytes) -> bool:
        return any(re.search(pattern, archive.read(name)) for name in archive.namelist())

    has_formulas = mentions(rb"<(?:\w{1,9}:)?f[ >]")
    # Libraries that cannot compute a formula store 0 for it, and ask for a calculation on opening.
    zero_is_unsaved = has_formulas and mentions(rb'fullCalcOnLoad="(?:1|true)"')
    sheets, cells_read = [], 0
    with warnings.catch_warnings(action="ignore"):
        saved, typed = (
            openpyxl.load_workbook(data, read_only=True, data_only=data_only).worksheets
            for data_only in (True, False)
        )
        for sheet, formulas in zip(saved, typed, strict=True):
            sheet.reset_dimensions()  # writers often state them wrongly
            formulas.reset_dimensions()
            pairs = zip(sheet.rows, formulas.rows if has_formulas else repeat(()), strict=False)
            values = (
                [_value(*both, zero_is_unsaved) for both in zip(row, twin or row, strict=True)]
                for row, twin in pairs
            )
            raw = (Row(k, v, any(map(is_marked, v[:1])), True) for k, v in enumerate(values, 1))
            sheets.append(Sheet(sheet.title, sheet.sheet_state != "visible", _tidied(raw, path)))
            cells_read += sum(len(row.cells) for row in sheets[-1].rows)
            _check_size(cells_read, path)
    return sheets


def _rows_in_sheet(archive: zipfile.ZipFile, entry: zipfile.ZipInfo) -> int:
    """Count a sheet's rows in its XML, without parsing it."""
    count, tail, end = 0, b"", b"</row>"
    with archive.open(entry) as sheet:
        while piece := sheet.read(2**22):
            count += (tail + piece).count(end)
            tail = piece[1 - len(end) :]
    return count


def _value(saved: "ReadOnlyCell", typed: "ReadOnlyCell", zero_is_unsaved: bool) -> object:
    """Return a workbook cell's value, typed if it is an unsaved formula or has a number format."""
    value = saved.value
    is_unsaved = value is None or (zero_is_unsaved and value == 0)
    if typed.data_type == "f" and saved.data_type == "n" and is_unsaved:
        return UnsavedFormula(typed.value)
    # A quoted or escaped sign is only printed, and scales nothing.
    if isinstance(value, int | float) and "%" in re.sub(r'"[^"]*"|\\.', "", saved.number_format):
        return Percent(value)
    if type(value) in (int, float) and ".0" in saved.number_format:
        formatted = Formatted(value)
        formatted.number_format = saved.number_format
        return formatted
    return value


def _parquet(path: Path, check_length: LengthCheck | None) -> list[Row]:
    import pyarrow.parquet as pq

    file = pq.ParquetFile(io.BytesIO(read_bytes(path)))
    _check_rows(file.metadata.num_rows, path, check_length)
    _check_size(file.metadata.num_rows * file.metadata.num_columns, path)
    table = file.read()
    names = [re.sub(r"^__index_level_\d+__$", "label", name) for name in table.column_names]
    # Without pandas, its periods and intervals would be bare numbers.
    is_typed = re.search(rb"period\[|interval\[", (table.schema.metadata or {}).get(b"pandas", b""))
    columns = (c.to_pandas().tolist() if is_typed else c.to_pylist() for c in table.columns)
    return numbered([names, *zip(*columns, strict=True)])
