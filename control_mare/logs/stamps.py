"""The time stamps that a shell, or ping itself, puts in front of each line."""

import math
import re
from typing import NamedTuple

_HALF_DAY = 43_200  # seconds. Clocks are read modulo this, so that no word for "p.m." matters.
_STAMP = re.compile(
    r"""(?:[^=<]{0,45}?(?<![\da-f:])(\d\d?)                     # a date, and the hour
        (?::|(?<=\d{4}[ ]\d\d)\.|(?<=\d{4}[ ]\d)\.|(?<=\d_\d\d)-)   # 10:15, or 10.15 after a date
        (\d\d)[:.-](\d\d(?:[.,]\d+|:\d{3}\b)?)                      # minutes and seconds
        (?!\d|:\w*:)                                                # and not an IPv6 address
        (?:[ ]?(?i:[ap]\.?[ ]?m\b\.?))?                             # AM or PM
        (?:[ ]?(?!PING)[A-Z]{1,5}\b(?![ ]?=))?(?:[ ]?[+-]\d\d(?::?\d\d)?)?  # a time zone
        (?:[ ](?:19|20)\d\d\b(?![ ]bytes))?                         # the year, as date prints it
        \]?(?:[ ]*(?:[:|>,;]+|->?(?!-)))?\s*)?
    (?:\[?(\d{10}(?:[.,]\d+)?|(?<=\[)\d+[.,]\d+)\b\]?[:,]?\s*)?     # or seconds, as with ping -D
    """,
    re.VERBOSE,
)


class Line(NamedTuple):
    number: int
    text: str
    time: float  # in seconds, or NaN


def without_stamps(text: str, loss: re.Pattern[str]) -> list[Line]:
    """The lines that say something. A stamp alone on its line goes to the next one."""
    lines, time, clock = [], math.nan, math.nan
    for number, line in enumerate(text.split("\n"), 1):
        stamp = _STAMP.match(line := line.strip(" \t\0"))
        assert stamp is not None  # every part of it is optional
        if stamp[1] and loss.search(stamp[0]):  # what stands before this clock is no date
            lines.append(Line(number, line, math.nan))
            continue
        hours, minutes, seconds, counted = stamp.groups()
        if counted:
            time = float(counted.replace(",", "."))
        elif hours:
            time = 3600 * int(hours) + 60 * int(minutes) + float(re.sub("[,:]", ".", seconds))
            if not math.isnan(clock):  # a clock runs forward, or is set back by an hour at most
                time -= (time - clock + 3600) // _HALF_DAY * _HALF_DAY
            clock = time
        if said := line[stamp.end() :].strip():
            lines.append(Line(number, said, time))
            time = math.nan
    return lines
