"""From the output of ping, on Linux, macOS or Windows, to latencies."""

import re

import numpy as np

from .._util import Array, DataError
from ..links import PacketTrace
from .sequence import MOST_PACKETS, sending_period

_WRAP = 2**16  # ICMP numbers its packets with 16 bits
_MOST_OVERTAKEN = 10_000  # packets; a reply this far behind is as likely to follow a long outage
_OVERSLEEP = 0.02  # how far ping's interval may be, relatively, from the round one it was asked for

_TIME = re.compile(r"[^\W\d]+[=<](\d+(?:[.,]\d+)?) ?(?:ms|\u043c\u0441)\b")
_SEQUENCE = re.compile(r"\b(?:icmp_[sr]eq[= ]|seq=)(\d+)")
_STAMP = re.compile(r"\[(\d+[.,]\d+)\]|(\d\d):(\d\d):(\d\d[.,]\d+) ")  # -D, or --apple-time
_HEADER = re.compile(r"PING6?[ (].*bytes")
_SUMMARY = re.compile(r"(\d+) packets transmitted, (\d+) (packets )?received")
_WINDOWS_REPLY = re.compile(r": .*?" + _TIME.pattern)
_WINDOWS_SUMMARY = re.compile(r"= (\d+), [^=]+= (\d+), [^=]+= \d+ *(?:\(|$)")
_LOSS = re.compile(
    r"timed out|unreachable|general failure|transmit failed|expired|no resources|hardware error"
    r"|needs to be fragmented|exceeded|redirect|filtered|prohibited",
    re.IGNORECASE,
)
_PING_LINE = re.compile(
    r"bytes from .*seq=\d|icmp_seq[= ]\d+\b|^PING6?[ (].*bytes|^Pinging .*:|packets transmitted, "
    r"|Reply from \S+: |[=<]\d+ ?\w\w TTL=\d"
)

_Lines = list[tuple[int, str]]


def is_ping(text: str) -> bool:
    return any(_PING_LINE.search(line[:300]) for line in text.split("\n", 200)[:200])


def read_ping(text: str, period: float | None) -> PacketTrace:
    """The trace of round trips. Without a period, it has the one that the log shows, if any."""
    lines = [(n, line.strip()) for n, line in enumerate(text.split("\n"), 1) if line.strip()]
    if any(_SEQUENCE.search(s) or _HEADER.match(s) or _SUMMARY.search(s) for _, s in lines):
        latency, numbers, sent = _read_numbered(lines)
        return PacketTrace(latency, period=period or sending_period(numbers, sent, _OVERSLEEP))
    return PacketTrace(_read_windows(lines), period=period)


def _decimal(digits: str) -> float:
    return float(digits.replace(",", "."))


def _second_run(number: int) -> DataError:
    return DataError(
        f"line {number} belongs to a second run of ping, and the time between runs is unknown. "
        "Save each run in its own file"
    )


def _read_numbered(lines: _Lines) -> tuple[Array, Array, Array]:
    """Linux, macOS and BusyBox number their packets, and may print nothing for a lost one.

    Returns the latencies, and the numbers and times of the packets whose send time is known.
    """
    replies: dict[int, float] = {}
    sent: dict[int, float] = {}
    named: list[int] = []  # every packet that a line speaks of
    origin, summary, newest = None, None, 0
    for number, line in lines:
        if _HEADER.match(line):
            if named or origin is not None:
                raise _second_run(number)
            origin = 0 if re.search(r"^PING6|: \d+ data bytes", line) else 1  # Linux counts from 1
        elif totals := _SUMMARY.search(line):
            if summary:
                raise _second_run(number)
            summary = number, totals
        elif found := _SEQUENCE.search(line):
            if summary:
                raise _second_run(number)
            packet = _unwrapped(int(found[1]), newest, number) if named else int(found[1])
            time = _TIME.search(line)
            if not time and "bytes from" in line and not _LOSS.search(line):
                if number == lines[-1][0]:  # the log was cut off in this line
                    break
                raise DataError(
                    f"line {number} is a reply with no time: {line!r}. Correct the line, or run "
                    "ping with packets of 16 bytes or more"
                )
            named.append(packet)
            newest = max(newest, packet)
            if not time or "BAD CHECKSUM" in line:
                continue
            if packet not in replies:
                replies[packet] = _decimal(time[1]) / 1000
                if stamp := _STAMP.match(line):
                    sent[packet] = _stamp_seconds(stamp) - replies[packet]
            elif "DUP!" not in line:
                raise DataError(
                    f"line {number} answers packet {found[1]} again, but is not marked DUP!, so "
                    "ping may have been restarted. Save each run in its own file"
                )

    if summary and origin is None:
        origin = 0 if summary[1][3] else 1
    first = min(named if origin is None else [origin, *named], default=0)
    count = newest - first + 1 if named else 0
    times = np.array(sorted(sent.items())).reshape(-1, 2)
    if summary:
        count = _checked_total(*summary, count, len(replies))
        # Linux gives the time from the first packet to the last.
        took = re.search(r"time ([1-9]\d*) ?ms", summary[1].string)
        if took and len(sent) < 2 <= count:
            times = np.array([[0, 0], [count - 1, int(took[1]) / 1000]])
    latency = _all_lost(count)
    latency[np.array(list(replies), dtype=int) - first] = list(replies.values())
    return latency, times[:, 0], times[:, 1]


def _unwrapped(printed: int, newest: int, line: int) -> int:
    """The packet nearest to the newest that has this 16-bit number."""
    step = (printed - newest + _WRAP // 2) % _WRAP - _WRAP // 2
    if step < -_MOST_OVERTAKEN:
        raise DataError(
            f"line {line} is ambiguous: packet {printed} after {newest % _WRAP} may be a restart, "
            f"or the end of an outage of {step + _WRAP - 1} packets. Split the log there, or "
            "record with ping -O"
        )
    return newest + step


def _stamp_seconds(stamp: re.Match[str]) -> float:
    if stamp[1]:
        return _decimal(stamp[1])
    return 3600 * int(stamp[2]) + 60 * int(stamp[3]) + _decimal(stamp[4])


def _checked_total(line: int, totals: re.Match[str], packets: int, replies: int) -> int:
    """The number of packets sent, from a summary that must agree with the lines above it."""
    unprinted = re.search(r"(\d+) packets out of wait time", totals.string)
    if (
        int(totals[1]) < packets
        or int(totals[2]) - int(unprinted[1] if unprinted else 0) != replies
    ):
        raise _disagreement(line, totals, packets, replies)
    return int(totals[1])


def _disagreement(line: int, totals: re.Match[str], packets: int, replies: int) -> DataError:
    return DataError(
        f"line {line} counts {totals[1]} packets sent and {totals[2]} received, but the lines "
        f"above it show {packets} and {replies}, so some are missing or from another run. "
        "Record the whole output without -q or -f, or delete the summary"
    )


def _all_lost(count: int) -> Array:
    if not 0 < count <= MOST_PACKETS:
        raise DataError(f"the output of ping must show 1 to {MOST_PACKETS} packets; got {count}")
    return np.full(count, np.inf)


def _read_windows(lines: _Lines) -> Array:
    """Windows prints one line for each packet, in the user's language, and no numbers."""
    seen: list[float] = []
    unknown, summary, started, summed = None, None, False, False
    for number, line in lines:
        if totals := _WINDOWS_SUMMARY.search(line):
            summary, summed = (number, totals), True
        elif line.endswith(":"):  # a title: only the first of a run gives the size of a packet
            if re.search(r"ping.* \d+ \w+ \w+( \w+)? ?:$", line, re.IGNORECASE):
                if started:
                    raise _second_run(number)
                started = True
        elif (reply := _WINDOWS_REPLY.search(line)) or _LOSS.search(line):
            seen.append(_decimal(reply[1]) / 1000 if reply else np.inf)
            started, summary = True, None  # Ctrl+Break prints a summary and goes on
        elif started and not summed and not re.match(r"\^C|Control-|#", line):
            seen.append(np.inf)
            unknown = unknown or (number, line)

    # A line that is not understood is a loss only if the summary's count confirms it.
    if unknown and not (summary and int(summary[1][1]) == len(seen)):
        raise DataError(
            f"line {unknown[0]} is neither a reply nor a known loss: {unknown[1]!r}. Delete it, or "
            "replace it with 'Request timed out.'"
        )
    count = len(seen)
    if summary:
        # Windows counts a router's "unreachable" as received.
        count, received, replies = int(summary[1][1]), int(summary[1][2]), np.isfinite(seen).sum()
        if count < len(seen) or not replies <= received <= len(seen):
            raise _disagreement(*summary, len(seen), replies)
    latency = _all_lost(count)
    latency[: len(seen)] = seen
    return latency
