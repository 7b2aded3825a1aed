"""From what the caller passes to the module that reads it."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

from control.exception import ControlArgument

from ..._util import DataError, checks
from ...data import import_pandas
from ..table import PANDAS_LOCK, Table, Wanted
from .compressed import unpacked
from .delimited import read_delimited
from .frame import read_frame
from .labview import is_labview, read_labview
from .long import read_long
from .matlab import is_mat_file, read_mat_file
from .terminal import is_capture, read_capture
from .text import decode, numbered_lines, tidy_text
from .workbook import is_workbook, read_workbook


def load_source(source: Any) -> Any:
    """A DataFrame as it is, the bytes of a workbook or a MAT-file, or else a file's text."""
    if hasattr(source, "columns"):  # a DataFrame, which takes pandas to tell for sure
        return source
    content = _content(source)
    if isinstance(content, bytes):
        content = unpacked(content)
        if is_workbook(content) or is_mat_file(content):
            return content
        content = decode(content)
    return tidy_text(content)


def load_table(content: Any, wanted: Wanted) -> Table:
    """The table in what `load_source` gave."""
    pandas = import_pandas()
    with PANDAS_LOCK:
        if isinstance(content, pandas.DataFrame):
            return read_frame(content, wanted)
        if isinstance(content, bytes):
            return (read_workbook if is_workbook(content) else read_mat_file)(content, wanted)
        if not isinstance(content, str):
            raise _not_a_source(content)
        if (table := read_long(content, wanted)) is None:
            lines = numbered_lines(content)
            read = read_capture if is_capture(lines, wanted) else read_delimited
            table = (read_labview if is_labview(lines) else read)(lines, wanted)
    assert table.lines is not None
    unended = content[content.rfind("\n") + 1 :].strip()
    return replace(table, raw_end=bool(unended) and table.lines[-1] == content.count("\n") + 1)


def _content(source: Any) -> bytes | str:
    if isinstance(source, str | os.PathLike):
        return Path(source).read_bytes()
    if not hasattr(source, "read"):
        raise _not_a_source(source)
    try:
        return source.read()
    except UnicodeDecodeError as error:
        raise DataError(f"the open file cannot be decoded ({error}); pass its path") from None


def _not_a_source(source: Any) -> ControlArgument:
    return ControlArgument(
        f"source must be a path, an open file or a DataFrame; got {checks.describe(source)}"
    )
