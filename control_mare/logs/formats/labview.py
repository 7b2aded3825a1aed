"""LabVIEW measurement files (.lvm): segments of samples, each under a header of its own."""

from dataclasses import dataclass, field

import numpy as np

from ..._util import DataError
from ...data import import_pandas
from ..table import Table, Wanted, plain
from ..words import NUMBER
from .header_and_footer import Rows
from .text import Lines

_PRINTED = 5e-7  # the rounding of a Delta_X, which is written with six decimals


@dataclass
class _Segment:
    line: int
    names: list[str]
    grids: list[tuple[float, float]]  # X0 and Delta_X, of each channel that is read
    rows: Rows = field(default_factory=list)

    @property
    def start(self) -> float:
        return self.grids[0][0]

    @property
    def step(self) -> float:
        return self.grids[0][1]


def is_labview(lines: Lines) -> bool:
    return bool(lines) and lines[0][1].startswith("LabVIEW Measurement")


def read_labview(lines: Lines, wanted: Wanted) -> Table:
    heading = [line.rstrip() for _, line in lines[:20]]
    separator = "," if any(line.startswith("Separator,") for line in heading) else "\t"
    segments = _segments(lines, separator, wanted)
    if not segments:
        raise DataError("the LabVIEW file has no rows of data under a line that starts X_Value")
    names, rows = segments[0].names, list[tuple[int, list[str]]]()
    width = len(names) - (names[-1] == "Comment")
    for before, segment in zip([None, *segments], segments, strict=False):
        if segment.names != names:
            raise DataError(
                f"line {segment.line} starts a segment with the channels {segment.names}, where "
                f"the first has {names}. Save each set of channels in its own file"
            )
        starts, steps = np.array(segment.grids).T
        if np.ptp(starts) + np.ptp(steps) * len(segment.rows) > segment.step / 2:
            raise DataError(
                f"the channels under line {segment.line} are not on one time grid: their X0 and "
                f"Delta_X are {segment.grids}. Resample them, and pass that DataFrame"
            )
        if before is not None and not _follows(before, segment):
            rows.append((segment.line, []))  # an empty row splits the episode
        for k, (number, cells) in enumerate(segment.rows):
            if not cells[0] and np.isfinite(time := segment.start + k * segment.step):
                cells[0] = repr(time)  # the file has no X column
            rows.append((number, cells))
    blank = [""] * len(names)
    full = [(cells + blank)[: len(names)] if len(cells) >= width else blank for _, cells in rows]
    if "Decimal_Separator\t," in heading:
        full = [[cell.replace(",", ".") for cell in cells] for cells in full]
    return Table(
        import_pandas().DataFrame(full, dtype=object),
        names,
        np.array([number for number, _ in rows]),
        header_line=segments[0].line,
        short=tuple(number for number, cells in rows if 0 < len(cells) < width),
    )


def _segments(lines: Lines, separator: str, wanted: Wanted) -> list[_Segment]:
    segments: list[_Segment] = []
    settings: dict[str, list[str]] = {}
    in_header = True
    for number, line in lines:
        cells = [cell.strip() for cell in line.split(separator)]
        if cells[0] == "X_Value":
            names = line.strip(separator + " ").split(separator)
            segments.append(_Segment(number, names, _grids(settings, names, wanted)))
            in_header, settings = False, {}
        elif in_header or cells[0] in ("Channels", "Notes"):
            in_header = True
            settings[cells[0]] = cells
        elif any(cells):
            segments[-1].rows.append((number, cells))
    return [segment for segment in segments if segment.rows]


def _grids(
    settings: dict[str, list[str]], names: list[str], wanted: Wanted
) -> list[tuple[float, float]]:
    """X0 and Delta_X for the wanted channels, or else for the first."""
    starts, steps = (dict(enumerate(settings.get(key, []))) for key in ("X0", "Delta_X"))
    asked = {plain(c) if isinstance(c, str) else c % len(names) for c in wanted.columns}
    used = [i for i, name in enumerate(names) if i and steps.get(i) and asked & {i, plain(name)}]
    return [(_number(starts.get(i, "")), _number(steps.get(i, ""))) for i in used or [1]]


def _number(cell: str) -> float:
    readable = NUMBER.fullmatch(cell) and cell.isascii() and cell.count(",") + cell.count(".") < 2
    return float(cell.replace(",", ".")) if readable else np.nan


def _follows(before: _Segment, segment: _Segment) -> bool:
    """Whether a segment starts one sample after the one before it."""
    first, then = (
        _number(s.rows[0][1][0]) if s.rows[0][1][0] else s.start for s in (before, segment)
    )
    count = len(before.rows)
    return abs(then - first - count * before.step) < before.step / 2 + count * _PRINTED
