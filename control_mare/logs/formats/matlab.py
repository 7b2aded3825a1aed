"""MAT-files up to version 7: a column for each vector, and for each column of a matrix."""

import io
import struct
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.io

from ..._util import Array, DataError
from ...data import import_pandas
from ..table import Table, Wanted, opening, plain
from .compressed import check_size

_HEADER = 128  # bytes, from version 5 on; the last two give the byte order
_COMPRESSED = 15  # the type of a variable that is stored with zlib


def is_mat_file(raw: bytes) -> bool:
    if raw.startswith(b"MATLAB") and raw[_HEADER - 2 : _HEADER] in (b"IM", b"MI"):
        return True
    if len(raw) < 22:
        return False
    # Version 4 has no signature. It starts with a type, a shape, a flag and a name's length.
    kind, _, _, imaginary, length = struct.unpack("<5I", raw[:20])
    return kind < 53 and imaginary < 2 and 1 < length < 65 and raw[20:21].isalpha()


def read_mat_file(raw: bytes, wanted: Wanted) -> Table:
    if raw.startswith(b"MATLAB 7.3"):
        raise DataError(
            "the MAT-file has version 7.3, which scipy cannot read. Save it with save(..., '-v7')"
        )
    with opening("MAT-file"):
        check_size("MAT-file", _unpacked_size(raw))
        variables = scipy.io.loadmat(io.BytesIO(raw), simplify_cells=True)
        columns = {
            name: column
            for key, value in variables.items()
            if not key.startswith("__")
            for name, column in _columns(key, value)
        }
    if not columns:
        raise DataError(
            "the MAT-file has no vector or matrix of numbers. A table or a timeseries can be read "
            "only by MATLAB: save its columns as plain arrays, or as CSV"
        )
    asked = wanted.names
    if absent := asked - set(map(plain, columns)):
        raise DataError(
            f"the log has no column {min(absent)!r}; the MAT-file's are {list(columns)[:50]}"
        )
    lengths = {name: len(column) for name, column in columns.items()}
    named = {name: length for name, length in lengths.items() if plain(name) in asked}
    rows = max((named or lengths).values())
    least = (
        rows if wanted.packets else rows - 1
    )  # a simulation often has one input fewer than states
    if min(named.values(), default=rows) < least:
        raise DataError(
            f"the variables must have one entry for each sample; got the lengths {named}. Save "
            "them on one time grid"
        )
    names = [name for name, length in lengths.items() if least <= length <= rows]
    pandas = import_pandas()
    cells = pandas.DataFrame({i: pandas.Series(columns[name]) for i, name in enumerate(names)})
    return Table(cells, names)


def _unpacked_size(raw: bytes) -> int:
    """The bytes that the variables take, by the tag at the start of each."""
    if not raw.startswith(b"MATLAB"):
        return len(raw)
    tag = struct.Struct("<2I" if raw[_HEADER - 2 : _HEADER] == b"IM" else ">2I")
    at, total = _HEADER, 0
    while at + tag.size <= len(raw):
        kind, size = tag.unpack_from(raw, at)
        at += tag.size
        if kind == _COMPRESSED:
            total += tag.unpack(zlib.decompressobj().decompress(raw[at : at + 4096], tag.size))[1]
        else:
            total += size
        at += size
    if at > len(raw):
        raise EOFError("it ends inside a variable")
    return total


def _columns(name: str, value: Any) -> Iterator[tuple[str, Array]]:
    """The signals in a variable, with names such as ``x[0]`` and ``run.speed``."""
    if isinstance(value, dict):
        for field, inner in value.items():
            yield from _columns(f"{name}.{field}", inner)
    elif isinstance(value, list) or (isinstance(value, np.ndarray) and value.dtype == object):
        for i, inner in enumerate(value):
            yield from _columns(f"{name}[{i}]", inner)
    elif isinstance(value, np.ndarray) and value.dtype.kind in "biufc" and value.size > 1:
        value = value.astype(value.dtype.newbyteorder("="))
        if value.ndim == 1:
            yield name, value
        elif value.ndim == 2:  # time runs along the longer side
            for i, column in enumerate(value if len(value) < value.shape[1] else value.T):
                yield f"{name}[{i}]", column
