"""From a log to episodes of true transitions."""

from __future__ import annotations

import os
from collections.abc import Iterable, Sequence
from typing import IO, TYPE_CHECKING, Any, Literal

import numpy as np
from control.exception import ControlArgument, ControlDimension

from .._util import Array, DataError, checks, warn
from ..data import Offset, TrajectoryData
from .formats import load_source, load_table
from .numbers import read_flags, read_numbers
from .overload import announce_overload, is_among, overload_codes
from .rows import require_one_device, require_whole_ends
from .table import PANDAS_LOCK, Column, Table, Wanted, as_list, checked_columns
from .times import read_times
from .timing import agreed_dt, find_timing, index_gaps, require_no_zigzag, superseded_rows
from .words import SECONDS, TIME_NAME

if TYPE_CHECKING:
    import pandas

Columns = Column | Sequence[Column]

_EMPTY = "is empty, as on every row. Check that it was recorded"
_SERIAL_DATES = 36526, 73051  # as which a spreadsheet stores the days from 2000 to 2099


def read_log(
    source: str | os.PathLike[str] | IO[Any] | pandas.DataFrame,
    *,
    inputs: Columns,
    states: Columns | None = None,
    outputs: Columns | None = None,
    lags: int | None = None,
    time: Column | Literal[False] | None = None,
    episode: Column | Literal[False] | None = None,
    arrived: Columns | Literal[False] | None = None,
    on_loss: str | None = None,
    offset: Offset = None,
    gamma: Any = None,
    dt: float | None = None,
    missing: float | Iterable[float] | None = None,
    unit: str | None = None,
) -> TrajectoryData:
    """Read a log with one row per sample. It needs pandas.

    The format, the separator, the decimal mark, the encoding and the header are found from the
    file; see :doc:`/logs`. A column is given by its name, or by its position counted from 0.

    Parameters
    ----------
    source : path, file or DataFrame
        Delimited text, a terminal's capture, a LabVIEW file, a workbook or a MAT-file, which may
        be compressed; or a table.
    inputs : column or list of columns
        The inputs that were applied or, with `arrived`, the commands that were sent.
    states : column or list of columns, optional
        The measured states.
    outputs : column or list of columns, optional
        The measured outputs, in place of `states`.
    lags : int, optional
        With `outputs`, how many samples of them the state holds.
    time : column or False, optional
        Numbers, clock times, date-times or durations. They give the sample time, and show the
        gaps. The default is a DataFrame's index if that is a time, or else a column ``time`` or
        ``t``. False reads the log with neither.
    episode : column or False, optional
        A new episode starts wherever this changes. By default it is the column ``trace``, if
        there is one, as `TrajectoryData.to_pandas` writes it.
    arrived : column, list of columns or False, optional
        Whether the command arrived: one column for a shared link, or one per input. A column
        ``arrived`` or ``status`` must be given here, or switched off with False.
    on_loss : {"zero", "hold"}, optional
        What the actuator did without a packet. It is required with `arrived`.
    offset : None, "fit" or (x0, u0)
        The operating point.
    gamma : float or array_like, optional
        In place of `arrived`: the inputs are commands, of which this share arrived, with zero
        applied otherwise and no record of which.
    dt : float, optional
        The sample time, in seconds. It must agree with `time`.
    missing : float or list of floats, optional
        The numbers that stand for a missing measurement or input, in place of the usual overload
        codes. ``[]`` also takes a first or last row that looks cut off as it is.
    unit : {"s", "ms", "us", "ns", "min", "h", "day"}, optional
        The unit of the numbers in `time`, if the file does not state it. The default is seconds.

    Returns
    -------
    TrajectoryData
        With the columns' names.

    Raises
    ------
    DataError
        If the log is unreadable or ambiguous. The message gives the line.

    Warns
    -----
    MareWarning
        If a gap or a missing value splits an episode, or a labelled summary is left out.

    See Also
    --------
    read_packets : A log of a link.

    Examples
    --------
    >>> import control_mare as cm
    >>> import io
    >>> log = io.StringIO("t;Level;Pump\\n0,0;1,5;1\\n0,5;2,0;0\\n1,0;1,8;1")
    >>> data = cm.read_log(log, states="level", inputs="pump", time="t")
    >>> data.dt, data.x_next
    (0.5, array([[2. , 1.8]]))
    """
    if (states is None) == (outputs is None):
        raise ControlArgument(f"give one of states and outputs; got {states} and {outputs}")
    if outputs is None:
        checks.unused("with states", lags=lags)
    elif lags is None:
        raise ControlArgument("outputs needs lags, the number of samples that stand for the state")
    else:
        lags = checks.count("lags", lags)
    if dt is not None and dt is not True:
        dt = checks.positive("dt", dt)
    unit = checks.choice("unit", unit, [*SECONDS, None])
    codes = None if missing is None else [checks.number("missing", c) for c in as_list(missing)]
    measured = checked_columns("states", states) or checked_columns("outputs", outputs)
    commands = checked_columns("inputs", [] if inputs is None else inputs)
    arrivals = checked_columns("arrived", arrived)
    clock, runs = checked_columns("time", time, most=1), checked_columns("episode", episode, most=1)
    if len(arrivals) not in (0, 1, len(commands)):
        raise ControlDimension(f"arrived must be one column, or one per input; got {arrivals}")
    if arrivals:
        checks.unused("with arrived", gamma=gamma)
    else:
        checks.unused("without arrived", on_loss=on_loss)
    hold = bool(arrivals) and checks.choice("on_loss", on_loss, ["zero", "hold"]) == "hold"

    asked, p = [*measured, *commands], len(measured)
    wanted, content = Wanted([*asked, *arrivals, *clock, *runs]), load_source(source)
    with PANDAS_LOCK:
        table = load_table(content, wanted)
        used = [table.find(column) for column in wanted.columns]
        signals, flagged = used[: len(asked)], [table.find(column) for column in arrivals]
        if len(set(signals)) < len(signals):
            raise ValueError(f"each signal must have its own column; got {measured} and {commands}")
        stamps, run = (table.find(given[0]) if given else None for given in (clock, runs))
        if time is None:
            stamps = table.called(TIME_NAME, used) if table.clock is None else table.clock
        if episode is None:
            run = table.called("trace", used)
        if arrived is None and gamma is None:
            table.refuse_status(used)
        if stamps is not None:  # they show the gaps, so a row that holds nothing can go
            table = table.keep(table.cells[[stamps, *signals]].notna().to_numpy().any(axis=1))
        if len(table.cells) < 2:
            raise DataError(f"too few samples: a transition takes two rows; got {len(table.cells)}")
        if codes != []:  # the last row's inputs are in no transition, so a cut there is harmless
            require_whole_ends(table, signals, signals[:p], "missing=[]")
        require_one_device(table, [*signals, *flagged, stamps], run)

        values, breaks = _read_signals(table, signals, p, codes), _episode_starts(table, run)
        if stamps is None:
            checks.unused("without a column of times", unit=unit)
            gaps = index_gaps(table, breaks)
        else:
            times, in_seconds = _read_times(table, stamps, unit, dt)
            if (old := superseded_rows(times, values, p, breaks)).any():
                breaks = np.diff(np.cumsum(breaks)[~old], prepend=0) > 0
                table, times, values = table.keep(~old), times[~old], values[~old]
            require_no_zigzag(times, values[:, :p])
            step, gaps = find_timing(table, times, breaks, None if dt is True else dt)
            dt = dt if dt is True else agreed_dt(dt, step, in_seconds)
        breaks, zeroed = breaks | gaps, False
        if arrivals:
            flags = np.column_stack([read_flags(table, column) for column in flagged])
            values[:, p:], unknown = _applied(values[:, p:], flags, breaks, hold)
            breaks[1:] |= unknown[:-1]
            zeroed = not hold and bool((flags == 0).any())

    kept, lengths = _sound_episodes(table, values, p, breaks)
    _announce_split(table, "a gap in time, or in the index,", np.flatnonzero(gaps))
    labels = [(c if isinstance(c, str) else table.names[table.find(c)]).strip() for c in asked]
    distinct = len(set(labels) - {""}) == len(labels)
    of_x, of_u = (labels[:p], labels[p:]) if distinct else (None, None)
    values = values.compress(kept, axis=0)
    return TrajectoryData._of(values, lengths, p, lags, dt, offset, of_x, of_u, gamma, zeroed)


def _sound_episodes(table: Table, values: Array, p: int, breaks: Array) -> tuple[Array, Array]:
    """Flags for the rows that take part in a transition, and the lengths of the runs they form."""
    # A transition needs both measurements, its own input, and no break between its rows.
    has_state: Any = np.isfinite(values[:, :p]).all(axis=1)
    has_input: Any = np.isfinite(values[:, p:]).all(axis=1)
    usable = (has_state & has_input)[:-1]
    sound = ~breaks[1:] & usable & has_state[1:]
    if not sound.any() and not (whole := has_state & has_input).all():
        raise DataError(
            f"{table.place(whole.argmin())} lacks a value, and no transition has all. Resample "
            "signals that are on separate rows, as with pandas.merge_asof, and pass that DataFrame"
        )
    # Rows before the first measurement and after the last split nothing.
    broken = ~breaks[1:] & ~sound
    broken &= (np.cumsum(has_state) > 0)[:-1] & (np.cumsum(has_state[::-1]) > 0)[::-1][1:]
    _announce_split(table, "a missing value", np.unique(np.flatnonzero(broken) + usable[broken]))
    kept = np.r_[sound, False] | np.r_[False, sound]
    first = np.flatnonzero(~np.r_[False, sound][kept])
    return kept, np.diff(np.r_[first, kept.sum()])


def _read_signals(table: Table, signals: list[int], p: int, codes: list[float] | None) -> Array:
    """The p measurements and the inputs, with NaN for each value that is missing or overloaded."""
    values = np.array([read_numbers(table, column, signal=True)[0] for column in signals])
    for i, (column, signal) in enumerate(zip(signals, values, strict=True)):
        if codes is not None:
            signal[is_among(signal, codes)] = np.nan
        elif i < p:  # an input at full scale is as the controller meant it
            announce_overload(table, column, overloaded := overload_codes(signal))
            signal[overloaded] = np.nan
        table.refuse(column, np.isnan(signal).all(), _EMPTY)
    return values.T


def _read_times(table: Table, column: int, unit: str | None, dt: Any) -> tuple[Array, bool]:
    """The times, and whether they are known to be in seconds."""
    times = read_times(table, column, unit, unix=unit is None)
    table.refuse(column, np.isnan(times.seconds).all(), _EMPTY)
    if times.unit and unit not in (None, times.unit):
        raise DataError(f"the log has times in {times.unit}; got unit={unit!r}. Leave it out")
    known = bool(times.unit or unit)
    if not (known or dt) and _SERIAL_DATES[0] < np.nanmin(times.numbers) < _SERIAL_DATES[1]:
        step = np.median(np.diff(times.numbers[~np.isnan(times.numbers)]))
        uneven = 0 < step < 1 and abs(float(f"{step:.2g}") / step - 1) > 1e-4  # seconds are round
        table.refuse(column, uneven, "may be a spreadsheet's date. Pass unit='day', or unit='s'")
    return times.seconds, known


def _episode_starts(table: Table, run: int | None) -> Array:
    if run is None:
        return np.arange(len(table.cells)) == 0
    labels = table.cells[run]
    if labels.dtype.kind not in "iuf" or (labels % 1 > 0).any():  # 1.1 and 1.10 are two runs
        labels = table.written(run)
    # A label may be written once, on its episode's first row.
    codes = labels.mask(labels.isin(["", "nan", "NaN"])).ffill().factorize()[0]
    return np.r_[True, np.diff(codes) != 0]


def _applied(commands: Array, arrived: Array, breaks: Array, hold: bool) -> tuple[Array, Array]:
    """The inputs that acted, and flags for the rows that hold an input from before the log."""
    applied = np.where(arrived == 1, commands, np.where(arrived == 0, 0.0, np.nan))
    if not hold:
        return applied, np.zeros_like(breaks)
    lost, rows = np.broadcast_to(arrived == 0, commands.shape), np.arange(len(commands))[:, None]
    source = np.maximum.accumulate(np.where(~lost | breaks[:, None], rows, 0), axis=0)
    unknown = np.take_along_axis(lost, source, axis=0)
    held = np.where(unknown, np.nan, np.take_along_axis(applied, source, axis=0))
    return held, unknown.sum(axis=1) > 0


def _announce_split(table: Table, cause: str, rows: Array) -> None:
    if rows.size:
        more = f", and at {rows.size - 1} more place(s)" if rows.size > 1 else ""
        warn(f"{cause} splits the episode at {table.place(int(rows[0]))}{more}")
