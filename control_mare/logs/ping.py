"""From the output of ping, on Linux, macOS or Windows, or of fping, to a trace.

ping translates its words, so a line is known by its structure: its fields, such as ``ttl=64``, and
their order.
"""

import math
import re
from functools import partial

import numpy as np

from .._util import Array, DataError, warn
from ..links import PacketTrace
from .period import DRIFT, sending_period
from .sequence import MOST_PACKETS
from .stamps import Line, without_stamps
from .table import warn_of_unknown
from .words import PER_SECOND, time_unit

EXPORT_ADVICE = (
    "From another program, export a table with a row for each packet, and name its columns with "
    "latency=, sent= and received=, sequence= or arrived=. In Wireshark, export the replies as "
    "CSV, with icmp.seq and icmp.resptime as columns"
)

_WRAP = 2**16  # ICMP numbers its packets with 16 bits
_MOST_OVERTAKEN = 10_000  # packets; a reply this far behind is as likely to follow a long outage

# A field whose number has a unit after it, and not the name of the next field.
_TIME = re.compile(
    r"(?<!ttl)(?<!hlim)(?:[=<] ?|bytes, )(\d+(?:[.,]\d+)?) ?([^\s\d=<.,;()]++)(?! ?[=<])", re.I
)
_COUNTER = r"\bicmp_[sr]eq[= ]|\bseq=|: (?:duplicate for )?\[(?=\d+\], )"  # the last is fping's
_COUNTER_NAME = re.compile(r"([^\s=:]+=)\d+ (?:ident=\d+ )?ttl=\d+ \D+=\d", re.I)
_HEADER = re.compile(r"\bPING6?[ (](?!:).*(?:bytes|\d ?\(\d+\)|\) \d+ \D)")
_SUMMARY = re.compile(  # the packets sent and received: in English, by fping, and in any language
    r"(\d+) packets transmitted, (\d+) |= (\d+)/(\d+)/\d+%"
    r"|^(?!---|.*transmitted, )\D*(\d+)[^\d.:]\D+(\d+)[^\d.:].*%"
)
_WINDOWS_HEADER = re.compile(r" \d++(?![.:a-f-]).*:$")  # the one title that gives a size
_WINDOWS_TOTALS = re.compile(r"= ?(\d+)[^\d=]+= ?(\d+)[^\d=]+= ?(\d+)(?!\d)")
# Interrupts, remarks, titles, and what ping prints about an error beside the packet's own line.
_ASIDE = re.compile(r"\^C|Control-|#|.*--- |ping6?: |Vr HL TOS|\d +\d +\w\w \w{4} \w{4} ")
_ENGLISH = re.compile(
    r"bytes from .*seq=\d|icmp_seq[= ]\d+\b|^PING6?[ (].*bytes|^Pinging .*:|packets transmitted, "
    r"|Reply from \S+: |[=<]\d+ ?\w\w TTL=\d"
)
_ANY_LANGUAGE = re.compile(
    r"=\d+ (?i:ttl)=\d+ \D+=\d|[=<] ?\d+\D+ TTL=\d|: \[\d+\], |:\w*:.*: \D+[=<] ?\d+ ?[^\s\d]"
    rf"|{_HEADER.pattern}|= \d+\D+= \d+\D+= \d+\s*\(\D*\d+ ?%"
)


def is_ping(text: str, any_language: bool) -> bool:
    """Without ``any_language`` the test is narrow, so that no sketch's log passes for ping's."""
    top = [line[:300] for line in text[:100_000].split("\n")[:200]]
    return any(_ENGLISH.search(s) or (any_language and _ANY_LANGUAGE.search(s)) for s in top)


def read_ping(text: str, loss: re.Pattern[str], period: float | None) -> PacketTrace:
    """The trace of round trips. Without a period, it has the one that the log shows, if any."""
    lines = without_stamps(text, loss)
    names = {found[1] for line in lines[:1000] if (found := _COUNTER_NAME.search(line.text))}
    counter = re.compile(rf"(?:{'|'.join([_COUNTER, *map(re.escape, names)])})(\d+)")
    numbered = any(
        counter.search(s) or _HEADER.search(s) or "transmitted, " in s for _, s, _ in lines
    )
    header = _HEADER if numbered else _WINDOWS_HEADER
    starts = [i for i, line in enumerate(lines) if header.search(line.text)]
    if not starts or any(counter.search(s) or _latency(s) for _, s, _ in lines[: starts[0]]):
        starts.insert(0, 0)
    runs = [lines[start:stop] for start, stop in zip(starts, [*starts[1:], None], strict=True)]
    read = partial(_read_numbered, counter) if numbered else _read_windows
    if len(runs) == 1:
        latency, replies = read(runs[0], loss)
        return PacketTrace(latency, period=period or _period(runs[0], latency, replies))
    # A loop that prints the date and sends one packet makes one run for each packet.
    sent = np.array([next((t for _, _, t in run if not math.isnan(t)), np.nan) for run in runs])
    if np.isnan(sent).any() or len(latency := np.hstack([read(r, loss)[0] for r in runs])) > len(
        runs
    ):
        raise _second_run(runs[1][0])
    period = period or sending_period(np.arange(len(runs)), sent, DRIFT)
    return PacketTrace(latency, period=period)


def _latency(text: str) -> float | None:
    """The round trip on a line, in seconds. A unit in another language is the millisecond."""
    times = [(number, time_unit(unit)) for number, unit in _TIME.findall(text)]
    # A lone field with some word after it may be the start of a line that was cut, as in
    # "bytes=32 ti". Windows prints no other field after an IPv6 address.
    whole = len(re.findall("[=<]", text)) > 1 or text.count(":") > 2
    if not (known := [time for time in times if time[1]] or times[-1:] * whole):
        return None
    number, unit = known[0]
    return float(number.replace(",", ".")) / PER_SECOND[unit or "ms"]


def _read_numbered(
    counter: re.Pattern[str], lines: list[Line], loss: re.Pattern[str]
) -> tuple[Array, dict[int, Line]]:
    """The latencies, and each packet's reply, from a ping that may print nothing for a loss."""
    spoken: list[Line] = []  # the lines that name a packet
    unknown, summary = list[Line](), None
    for line in lines:
        if found := counter.search(line.text):
            if summary:
                raise _second_run(line)
            if _is_whole(line, line.text[found.end() :], loss, last=line is lines[-1]):
                spoken.append(line)
        elif totals := _SUMMARY.search(line.text):
            if summary:
                raise _second_run(line)
            sent, received = (int(count) for count in totals.groups() if count)
            summary = line
        elif summary:  # a loss below the summary is from a run that could not even start
            unknown += [line] * bool(loss.search(line.text))
        elif not (_ASIDE.match(line.text) or _HEADER.search(line.text) or loss.search(line.text)):
            unknown.append(line)

    fields = [counter.split(line.text, 1) for line in spoken]
    if len({host.strip() for host, _, rest in fields if rest.startswith("]")}) > 1:
        raise DataError("the output of fping holds several hosts. Keep the lines of one")
    packets = _unwrapped([int(number) for _, number, _ in fields], spoken)
    times, replies = dict[int, float](), dict[int, Line]()
    for packet, line, (_, number, rest) in zip(packets, spoken, fields, strict=True):
        if (time := _latency(rest)) is None or "BAD CHECKSUM" in rest:
            continue
        if packet not in replies:
            times[packet], replies[packet] = time, line
        elif not re.search(r"DUP|duplicate|\(\D+!\)", line.text):
            raise DataError(
                f"line {line.number} answers packet {number} again, but is not marked DUP!, so "
                "ping may have been restarted. Save each run in its own file"
            )

    first = min(packets + _first_number(lines[0], summary), default=0)
    count = max(packets, default=first - 1) - first + 1
    if summary:
        unprinted = re.search(r"(\d+) packets out of wait time", summary.text)
        if sent < count or received - int(unprinted[1] if unprinted else 0) != len(replies):
            raise _disagreement(summary, sent, received, count, len(replies))
        count = sent
    elif spoken:  # a packet that could not be sent shows only as a gap before a later one
        after = (line for line in lines if line.number > spoken[-1].number)
        if failed := [line for line in after if re.match("ping6?: ", line.text)]:
            warn(
                f"the log ends in {len(failed)} error(s) from line {failed[0].number} on, and has "
                "no summary to count the packets of that outage. They are left out"
            )
    warn_of_unknown(unknown)
    latency = _all_lost(count)
    latency[np.array(list(times), dtype=int) - first] = list(times.values())
    return latency, {packet - first: line for packet, line in replies.items()}


def _is_whole(line: Line, rest: str, loss: re.Pattern[str], last: bool) -> bool:
    """Refuse a reply with no time after its number, unless the log was cut off in it."""
    is_reply = re.search(r"bytes from|(?i:ttl)=|^\d+ ", line.text)
    if not is_reply or _latency(rest) is not None or loss.search(rest):
        return True
    if last:
        return False
    remedy = "Correct the line, or run ping with packets of 16 bytes or more"
    if "(" in rest:  # "(truncated)"
        remedy = "It is shorter than the request, so run ping with a smaller size after -s"
    raise DataError(f"line {line.number} is a reply with no time: {line.text!r}. {remedy}")


def _first_number(header: Line, summary: Line | None) -> list[int]:
    """The number of the first packet, if it shows. Linux counts from 1, and the others from 0."""
    if _HEADER.search(header.text):
        linux = re.search(r" from \S+ \S*: ", header.text)  # which names the interface
        return [int(bool(linux or not re.search(r"PING6|: \d+ data bytes", header.text)))]
    return [int(not re.search("packets received|xmt/rcv", summary.text))] if summary else []


def _unwrapped(printed: list[int], lines: list[Line]) -> list[int]:
    """Undo the wraps of the 16-bit numbers: by the stamps, or else by the shortest step."""
    steps, elapsed = np.diff(printed), np.diff([line.time for line in lines])
    paces = elapsed[steps == 1][elapsed[steps == 1] >= 0]
    period = float(np.median(paces)) if paces.size else 0
    packets, newest = printed[:1], max(printed[:1], default=0)
    for number, line, silence in zip(printed[1:], lines[1:], elapsed, strict=True):
        step = (number - newest + _WRAP // 2) % _WRAP - _WRAP // 2
        if period and (turns := (silence / period - step) / _WRAP) > 0.5:
            if abs(turns - round(turns)) > 2 * DRIFT:
                warn(
                    f"line {line.number} follows a silence of {silence:g} s, which is taken for a "
                    "pause. It may be an outage in which the numbers wrapped: record with ping -O"
                )
            else:
                step += round(turns) * _WRAP
        if step < -_MOST_OVERTAKEN:
            raise DataError(
                f"line {line.number} is ambiguous: packet {number} after {newest % _WRAP} may be a "
                f"restart, or the end of an outage of {step + _WRAP - 1} packets. Split the log "
                "there, or record with ping -O"
            )
        packets.append(newest + step)
        newest += max(step, 0)
    return packets


def _read_windows(lines: list[Line], loss: re.Pattern[str]) -> tuple[Array, dict[int, Line]]:
    """The latencies, and each packet's reply, from a ping that prints one line for each packet."""
    seen, replies, unknown = list[float](), dict[int, Line](), list[Line]()
    summary = None
    for line in lines:
        if (totals := _WINDOWS_TOTALS.search(line.text)) and "TTL" not in line.text:
            sent, received, lost = map(int, totals.groups())
            if sent == received + lost > 0:  # and else it gives the least, most and mean times
                summary = line, sent, received
        elif line.text.endswith(":") or _ASIDE.match(line.text):
            continue
        elif (time := _latency(line.text)) is not None or loss.search(line.text):
            replies |= {} if time is None else {len(seen): line}
            seen.append(np.inf if time is None else time)
            summary = None  # Ctrl+Break prints a summary and goes on
        elif not summary and (seen or _WINDOWS_HEADER.search(lines[0].text)):
            seen.append(np.inf)
            unknown.append(line)

    # A line in another language is a loss only if the summary confirms it. Windows counts a
    # router's "unreachable", which starts with the router's address, as received.
    _, count, received = summary or (None, len(seen), 0)
    unanswered = sum(not re.search(r"\d[^=<]*:[^=<]*$", line.text) for line in unknown)
    if unknown and not (summary and count == len(seen) >= received + unanswered):
        raise DataError(
            f"line {unknown[0].number} is neither a reply nor a known loss: {unknown[0].text!r}. "
            "If it is a loss, keep ping's summary in the log, or give lost= a word of it that has "
            f"only ASCII letters. If it is no packet, delete it. {EXPORT_ADVICE}"
        )
    # Ctrl+C may leave the last packet with no line.
    if summary and not (0 <= count - len(seen) <= 1 and len(replies) <= received <= len(seen)):
        raise _disagreement(*summary, len(seen), len(replies))
    latency = _all_lost(count)
    latency[: len(seen)] = seen
    return latency, replies


def _period(lines: list[Line], latency: Array, replies: dict[int, Line]) -> float | None:
    """The period by the stamps of the replies or, if those are coarse, by Linux's total time."""
    packets = np.array(sorted(k for k, line in replies.items() if not math.isnan(line.time)), int)
    stamps = np.array([replies[packet].time for packet in packets])
    fine = bool((stamps % 1).any())
    summaries = (line.text for line in reversed(lines) if _SUMMARY.search(line.text))
    total = re.search(r"(?:time |%.*\D)([1-9]\d*) ?(?:ms|[^\d\s),.]+$)", next(summaries, ""))
    took = int(total[1]) / 1000 if total and len(latency) > 1 and "=" not in total.string else 0
    # Stamps that span far less than the total time were added late, as through a pipe.
    span = np.ptp(stamps) * (len(latency) - 1) / np.ptp(packets) if len(stamps) > 2 - fine else -1
    if span >= took / 2 and (fine or not took or took < np.ptp(stamps) - 1):
        try:
            return sending_period(packets, stamps - fine * latency[packets], DRIFT)
        except DataError:  # a shell's stamps may be too coarse, or come in clumps
            if fine and not took:
                raise
    if not took:
        return None
    period = sending_period(np.array([0, len(latency) - 1]), np.array([0, took]), DRIFT)
    assert period is not None
    # iputils s20180629 adds the whole seconds to the milliseconds, so 9.031 s shows as 40 ms.
    if 1000 * took < 1000 + len(latency) and (period < 0.01 or period != float(f"{period:.0e}")):
        order = np.array(list(replies), dtype=int)
        overtaken = (np.diff(order * period + latency[order]) < -period).any()
        warn(
            f"the summary's total time gives a period of {period:g} s, but some versions of ping "
            f"print it wrongly{', and the order of the replies rules it out' * int(overtaken)}. "
            "Give period="
        )
        return None if overtaken else period
    return period


def _second_run(line: Line) -> DataError:
    return DataError(
        f"line {line.number} belongs to a second run of ping. Runs are joined only if each has one "
        "packet and a time stamp, so save each run in its own file"
    )


def _disagreement(line: Line, sent: int, received: int, packets: int, replies: int) -> DataError:
    return DataError(
        f"line {line.number} counts {sent} packets sent and {received} received, but the lines "
        f"above it show {packets} and {replies}, so some are missing or from another run. "
        "Record the whole output without -q or -f, or delete the summary"
    )


def _all_lost(count: int) -> Array:
    if not 0 < count <= MOST_PACKETS:
        raise DataError(f"the output of ping must show 1 to {MOST_PACKETS} packets; got {count}")
    return np.full(count, np.inf)
