"""Compressed files, and archives that hold one log."""

import bz2
import gzip
import io
import lzma
import re
import tarfile
import zipfile
from collections.abc import Callable
from pathlib import PurePosixPath
from typing import Any

from ..._util import DataError
from ..table import opening

MOST_BYTES = 200_000_000  # unpacked: some five million rows, which take gigabytes to parse

_STREAMS: dict[bytes, Callable[..., Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d(?:1AY&SY|\x17rE8P)": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
}


def is_zipped_workbook(raw: bytes) -> bool:
    if not raw.startswith(b"PK\x03\x04"):
        return False
    with opening("zip archive or workbook"), zipfile.ZipFile(io.BytesIO(raw)) as folder:
        return not {"[Content_Types].xml", "mimetype"}.isdisjoint(folder.namelist())


def unpacked(raw: bytes) -> bytes:
    """What the file holds, or the file itself if it is not packed."""
    for signature, open_stream in _STREAMS.items():
        if re.match(signature, raw):
            with opening("compressed file"), open_stream(io.BytesIO(raw)) as stream:
                raw = _limited(stream)
            break
    if raw.startswith((b"PK\x03\x04", b"PK\x05\x06")) and not is_zipped_workbook(raw):
        with opening("zip archive"), zipfile.ZipFile(io.BytesIO(raw)) as folder:
            member = folder.getinfo(_only([n for n in folder.namelist() if not n.endswith("/")]))
            if member.flag_bits & 1:
                raise DataError("the zip archive has a password. Unpack it, and pass the log")
            check_size("zip archive", member.file_size)
            return _limited(folder.open(member))
    if raw[257:263] in (b"ustar\0", b"ustar "):
        with opening("tar archive"), tarfile.open(fileobj=io.BytesIO(raw), mode="r:") as archive:
            return _limited(archive.extractfile(_only([m.name for m in archive if m.isfile()])))
    return raw


def check_size(kind: str, size: int) -> None:
    if size > MOST_BYTES:
        raise DataError(
            f"the {kind} is too large: it unpacks to more than {MOST_BYTES / 1e6:g} MB. Load the "
            "rows and columns that you need into a DataFrame, and pass that"
        )


def _limited(stream: Any) -> bytes:
    """Read no further than the limit, whatever size the file claims to have."""
    content = stream.read(MOST_BYTES + 1)
    check_size("compressed file", len(content))
    return content


def _only(names: list[str]) -> str:
    # macOS puts hidden files beside each one that it packs.
    names = [name for name in names if not PurePosixPath(name).name.startswith(".")]
    if len(names) != 1:
        raise DataError(
            f"an archive must hold one file; got {len(names)}: {names[:10]}. Unpack it, and pass "
            "the log"
        )
    return names[0]
