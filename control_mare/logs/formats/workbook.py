"""Spreadsheets: Excel's .xlsx, .xlsm and .xls, and OpenDocument's .ods."""

import datetime
import importlib
import io
import zipfile
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from ..._util import DataError
from ...data import import_pandas
from ..table import Column, Table, opening
from ..words import NUMBER
from .compressed import check_size
from .header_and_footer import Rows
from .layout import HEADER_ROWS, named_row, tabulate
from .text import filled

MOST_CELLS = 10_000_000  # in a sheet, empty ones included; that many take minutes to parse

_PACKAGES = {"openpyxl": "openpyxl", "calamine": "python-calamine"}
_OLD_EXCEL = b"\xd0\xcf\x11\xe0"


def is_workbook(raw: bytes) -> bool:
    return raw.startswith(_OLD_EXCEL) or _engine(raw) is not None


def read_workbook(raw: bytes, wanted: Sequence[Column], bare: bool) -> Table:
    engine = _engine(raw) or "calamine"
    package = _PACKAGES[engine]
    try:
        importlib.import_module(package.replace("-", "_"))
    except ImportError as error:
        raise ImportError(f"this workbook needs {package}: run `pip install {package}`") from error
    with opening("workbook", "openpyxl"):
        parts = [] if raw.startswith(_OLD_EXCEL) else zipfile.ZipFile(io.BytesIO(raw)).infolist()
        check_size("workbook", max(len(raw), sum(part.file_size for part in parts)))
        with import_pandas().ExcelFile(io.BytesIO(raw), engine=engine) as book:
            sheets = {name: _rows(_values(book, name)) for name in book.sheet_names}
    return tabulate(_choose(sheets, wanted), wanted, bare, None, "row")


def _engine(raw: bytes) -> str | None:
    """The engine with which pandas reads this zipped workbook, if it is one."""
    if not raw.startswith(b"PK\x03\x04"):
        return None
    with opening("zip archive or workbook"):
        names = zipfile.ZipFile(io.BytesIO(raw)).namelist()
    if "xl/workbook.bin" in names:
        raise DataError("the log is a binary workbook (.xlsb). Save it as .xlsx or CSV")
    if "[Content_Types].xml" in names:
        return "openpyxl"
    return "calamine" if "mimetype" in names else None


def _values(book: Any, name: str) -> Iterable[Sequence[Any]]:
    if book.engine != "openpyxl":
        options = {"header": None, "dtype": np.dtype(object), "na_filter": False}
        return import_pandas().read_excel(book, sheet_name=name, **options).to_numpy().tolist()
    # Row by row, since pandas would first fill the rectangle up to the farthest stray cell.
    sheet = book.book[name]
    sheet.reset_dimensions()
    return sheet.iter_rows(values_only=True)


def _rows(values: Iterable[Sequence[Any]]) -> Rows:
    """The rows as text of one width, down to the last that is not empty."""
    rows, width, height = [], 0, 0
    for number, row in enumerate(values, 1):
        cells = [_text(value) for value in row]
        cells = cells[: filled(cells)]
        rows.append((number, cells))
        width, height = max(width, len(cells)), number if cells else height
        if max(width * height, number) > MOST_CELLS:
            raise DataError(
                f"the workbook is too large: by row {number} a sheet spans more than "
                f"{MOST_CELLS:,} cells. Delete stray cells far from the table, or save it as CSV"
            )
    return [(number, cells + [""] * (width - len(cells))) for number, cells in rows[:height]]


def _text(value: Any) -> str:
    if isinstance(value, datetime.timedelta):
        return str(import_pandas().Timedelta(value))
    return "" if value is None else str(value).strip()


def _choose(sheets: dict[str, Rows], wanted: Sequence[Column]) -> Rows:
    """The sheet with the wanted names, or else the only one with rows of numbers."""
    found = [name for name, rows in sheets.items() if named_row(rows, wanted) is not None]
    found = [name for name in found if _has_samples(sheets[name])] or found
    found = found or [name for name, rows in sheets.items() if _has_samples(rows)]
    found = found or [name for name, rows in sheets.items() if rows]
    if not found:
        raise DataError("the workbook has no rows of data")
    if len(found) > 1:
        raise DataError(
            f"the workbook is ambiguous: the log may be on any of the sheets {found}. Pass "
            f"pandas.read_excel(path, sheet_name={found[0]!r}), with the sheet that you mean"
        )
    return sheets[found[0]]


def _has_samples(rows: Rows) -> bool:
    return sum(any(map(NUMBER.fullmatch, cells)) for _, cells in rows[:HEADER_ROWS]) > 1
