"""A long file, whose middle pandas reads, gives what it gives when it is read line by line."""

import io
import warnings

import numpy as np
import pandas as pd
import pytest

import control_mare as cm
from control_mare.logs.formats import source

K = np.arange(1100)
FRAME = pd.DataFrame({"t": K / 50, "run": K // 700, "u": np.cos(K), "x": 150 + np.sin(K / 9)})
CLEAN = FRAME.to_csv(index=False)


def with_line(line, text=CLEAN):
    lines = text.split("\n")
    return "\n".join([*lines[:500], line, *lines[501:]])


NAMED = FRAME.assign(mode="auto").set_index("mode").to_csv()
BY_PANDAS = {
    "clean": CLEAN,
    "margins": "Rig 3\n" + CLEAN.replace("x\n", "x\ns,-,V,m\n") + "Mean,0,0.1,150\n",
    "decimal commas": FRAME.to_csv(index=False, sep=";", decimal=","),
    "spaces": FRAME.to_csv(index=False, sep=" ", float_format="%.3f"),
    "trailing separators": CLEAN.replace("\n", ",\r\n"),
    "dates": FRAME.assign(t=pd.to_datetime(K, unit="s")).to_csv(),
    "words": NAMED,
    "missing": with_line("9.98,0,0.1,"),
    "empty row": with_line(",,,"),
    "code": with_line("9.98,0,0.1,+9.90E+37"),
    "cut": FRAME.to_csv(index=False, float_format="%.3f")[:-6],
    "cut at a sign": CLEAN + "22,1,0.1,-",
    "thousands": FRAME.assign(x=np.where(K % 2, "998", "1.004")).to_csv(),
}
BY_LINE = {
    "short row": with_line("9.98,0,0.1"),
    "long row": with_line("9.98,0,0.1,150,7"),
    "word": with_line("9.98,0,0.1,bad"),
    "blank": with_line(""),
    "header again": with_line("t,run,u,x"),
    "summary": with_line("Mean,9.98,0,0.1,150", NAMED),
    "comment": with_line("# was,9.98,0,0.1,150", NAMED),
    "units": FRAME.assign(x=FRAME.x.map("{:.2f}mm".format)).to_csv(),
}


def outcome(text):
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            data = cm.read_log(io.StringIO(text), time="t", states="x", inputs="u", episode="run")
        except cm.DataError as error:
            return str(error)
    return data.to_pandas().to_csv(), data.dt, [str(warning.message) for warning in caught]


@pytest.mark.parametrize("name", BY_PANDAS | BY_LINE)
def test_the_same_results_and_warnings(name, monkeypatch):
    text, tables, read_long = (BY_PANDAS | BY_LINE)[name], [], source.read_long
    monkeypatch.setattr(source, "read_long", lambda *a: tables.append(read_long(*a)) or tables[0])
    quick = outcome(text)
    assert (tables[0] is not None) == (name in BY_PANDAS)
    monkeypatch.setattr(source, "read_long", lambda *_: None)
    assert quick == outcome(text)


def test_every_digit_is_kept():
    data = cm.read_log(io.StringIO(CLEAN), states="x", inputs="u")
    assert data.u[0].tolist() == FRAME.u[:-1].tolist()
    stamps = "".join(f"{17 * 10**17 + 20 * k},{17 * 10**17 + 20 * k + 3}\n" for k in K)
    trace = cm.read_packets(io.StringIO(stamps), sent=0, received=1, unit="ns")
    assert (set(trace.latency), trace.period) == ({3e-9}, 2e-8)
