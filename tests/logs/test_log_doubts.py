"""Logs that can be read in two ways, each beside good ones that look like it."""

import io

import numpy as np
import pandas as pd
import pytest
from control.exception import ControlArgument

import control_mare as cm

from ..support import strict

pytestmark = strict

N = 60
K = np.arange(N)
X, U = (5 + np.sin(K)).round(3), np.cos(2 * K).round(3)
FRAME = pd.DataFrame({"t": K / 10, "x": X, "u": U})


def read(source, **options):
    source = io.StringIO(source) if isinstance(source, str) else source
    return cm.read_log(source, **{"states": "x", "inputs": "u"} | options)


def text(sep=",", **columns):
    return FRAME.assign(**columns).to_csv(index=False, sep=sep)


def printed(form):
    return "".join(form.format(*row) + "\n" for row in FRAME.to_numpy().tolist())


def assert_whole(data, x=X):
    assert data.x.tolist() == [list(x[:-1])] and data.u.tolist() == [list(U[:-1])]


@pytest.mark.parametrize("sep", [" ", ",", "\t"])
@pytest.mark.parametrize("mark", ["# ", "#", "% "])
def test_headers_in_comments(sep, mark):
    head, swapped, rows = f"{mark}x,u\n", f"{mark}u,x\n", "5.1,0.1\n5.2,0.2\n5.3,0.3\n"

    def states(*parts, **options):
        return read("".join(parts).replace(",", sep), **options).x[0].tolist()

    for options in {}, {"states": 0, "inputs": 1}:
        with pytest.raises(cm.DataError, match="line 5 looks like the header of another table"):
            states(head, rows, swapped, rows, **options)
        with pytest.warns(cm.MareWarning, match="splits the episode at line 5"):
            assert states(head, rows, head, rows, **options) == [5.1, 5.2] * 2
    for lower in head, "x,u\n":
        with pytest.raises(cm.DataError, match="line 2 looks like the header"):
            states(swapped, lower, rows)
    for other in mark, "":
        with pytest.raises(cm.DataError, match="line 6 looks like the header of another table"):
            states(head, rows, f"\n{other}Kp,Ki\n1.5,0.2\n2.5,0.3\n")
    remark = f"{mark}u and x are in volts\n"
    assert len(states(head, remark, rows, f"{mark}heater on\n", remark, rows, head)) == 5


def test_a_remark_that_names_columns_moves_none():
    lines = ("# " + text(" ")).splitlines(keepends=True)
    assert_whole(read("".join([*lines[:9], "# x and u\n", *lines[9:]])))


@pytest.mark.parametrize("mark", ".,")
@pytest.mark.parametrize("scale", [200, -200, 170])
def test_thousands_are_not_decimals(mark, scale):
    grouped = [f"{int(scale * x):,}".replace(",", mark) for x in X]
    with pytest.raises(cm.DataError, match="ambiguous.*thousands"):
        read(text(";", x=grouped, u=f"0{mark}5"))


@pytest.mark.parametrize("cells", ["0 1.125 2 3.375 4", "100 2.125 100 100 2.125", "998 1.004 1.5"])
def test_three_decimals_beside_whole_numbers(cells):
    x = cells.split() * (N // len(cells.split()))
    assert_whole(read(text(x=x)), list(map(float, x)))


def test_a_comma_among_points_in_a_capture():
    with pytest.raises(cm.DataError, match="line 1, column 'x'.*part two values"):
        read(printed("t={0} x=100,76 u={2}"))
    assert_whole(read(printed("t={} x={} u={}").replace(".", ",")))
    assert_whole(read(printed("pair=100,76 x={1} u={2}")))


@pytest.mark.parametrize("prefix", "kKMmu")
def test_a_prefix_beside_bare_numbers_is_refused(prefix):
    with pytest.raises(cm.DataError, match="line 2.*prefix that other cells have"):
        read(text(x=["980", *(f"{x}{prefix}" for x in X[1:])]))


def test_a_column_has_one_unit():
    assert_whole(read(text(x=[f"{x}K" for x in X])))
    with pytest.raises(cm.DataError, match="line 2.*not in V"):
        read(text(x=["900mV"] * 5 + [f"{x}V" for x in X[5:]]))


@pytest.mark.parametrize("code", [-999.25, -7999, 6999, -3276.8, 3276.7, 6553.5, 655.35, 327.67])
def test_far_codes(code):
    x = np.where(K == 20, code, X)
    for source in text(x=x), FRAME.assign(x=x.astype(np.float32)):
        with pytest.warns(cm.MareWarning) as caught:
            assert len(read(source)) == N - 3
        assert "error code" in str(caught[0].message)
    near = np.where(K == 20, code, code + X - 5)
    assert_whole(read(text(x=near)), near)


STAMPS = [
    ("%Y%m%d%H%M%S", 60),
    ("%Y%m%d%H%M", 120),
    ("%Y%m%dT%H%M%S", 7),
    ("%Y%m%d_%H%M%S.%f", 0.25),
    ("%I:%M:%S %p", 1),
    ("%I:%M:%S.%f%p", 0.5),
    ("%I:%M %p", 1800),
]


@pytest.mark.parametrize(("style", "step"), STAMPS)
def test_stamps_across_midnight(style, step):
    times = pd.Timestamp("2025-01-01") + pd.to_timedelta((K - 20) * step, unit="s")
    log = text(t=times.strftime(style))
    for source in log, pd.read_csv(io.StringIO(log)):
        assert_whole(data := read(source, time="t"))
        assert data.dt == step


def test_dt_against_the_unit_of_the_stamps():
    def dt(given, step, head="t,x,u"):
        return read(text(t=K * step).replace("t,x,u", head), time=0, dt=given).dt

    for head in "t,x,u", "t,x,u\ns,m,V":
        with pytest.raises(cm.DataError, match="not as a rate"):
            dt(1000, 0.001, head)
    for given, step, unit in (0.5, 1, "s"), (2e-5, 20, "ms"), (20, 20, "ms"):
        for head in f"t,x,u\n{unit},m,V", f"t ({unit}),x,u":
            with pytest.raises(cm.DataError, match="s apart"):
                dt(given, step, head)
        assert dt(given, step) == given
    assert dt(0.001, 1000) == 0.001  # microseconds
    assert dt(0.02, 20, "t,x,u\nms,m,V") == 0.02


@pytest.mark.parametrize("rate", [40, 45, 60, 70, 75, 80])
def test_rounded_stamps_are_no_gaps(rate):
    log = text(t=[f"{k / rate:.2f}" for k in K])
    assert_whole(read(log, time="t", dt=1 / rate))
    if rate < 50:
        assert_whole(data := read(log))
        assert data.dt == pytest.approx(1 / rate, abs=0.02 / (N - 1))
    else:
        with pytest.raises(cm.DataError, match="Give dt= to say which"):
            read(log)


def test_lost_samples_are_not_rounding(rng):
    even = K + K // 3
    uneven = [np.cumsum(1 + (rng.random(N) < 0.25)) for _ in range(20)]
    for ticks, scale, dt in (even, 100, 0.01), (even, 1, None), *((t, 100, None) for t in uneven):
        with pytest.warns(cm.MareWarning, match="a gap in time"):
            data = read(FRAME.assign(t=ticks / scale), time="t", dt=dt)
        assert len(data) == (np.diff(ticks) == 1).sum()


GOOD = {
    "mixed times": text(t=[f"{100 * k}ms" if k < 10 else f"{k / 10}s" for k in K]),
    "visual c": text() + "6.0,-nan(ind),nan(ind)\n",
}


@pytest.mark.parametrize("name", GOOD)
def test_good_forms(name):
    assert_whole(data := read(GOOD[name], time="t"))
    assert data.dt == 0.1


def test_a_name_too_few_is_no_sign_of_row_names():
    with pytest.raises(cm.DataError, match="4 cells where 3"):
        read("t x u\n" + "".join(f"{k} {X[k]} {U[k]} 7\n" for k in K))


def test_labview_channels_on_different_grids():
    def lvm(starts, steps):
        head = f"LabVIEW Measurement\nX0\t{starts}\nDelta_X\t{steps}\nX_Value\tw\tx\tu\tComment\n"
        return read(head + printed("\t0\t{1}\t{2}"), time="X_Value")

    for grids in ("0\t0\t0", "0.1\t0.1\t0.2"), ("0\t0\t3", "0.1\t0.1\t0.1"):
        with pytest.raises(cm.DataError, match="not on one time grid"):
            lvm(*grids)
    assert_whole(data := lvm("0\t0\t0.001", "0.1\t0.1\t0.1"))
    assert data.dt == 0.1


def packets(cells, end="\n", name="rtt", unit="ms"):
    log = f"seq,{name}\n" + "\n".join(f"{k},{cell}" for k, cell in enumerate(cells)) + end
    return cm.read_packets(io.StringIO(log), sequence=0, latency=1, unit=unit).latency.tolist()


@pytest.mark.parametrize("code", [9999, 65535, 4294967295])
def test_a_code_among_latencies(code):
    with pytest.warns(cm.MareWarning, match="line 3.*error code"):
        assert packets([12, code, 12]) == [0.012, np.inf, 0.012]
    assert packets([12, code, code // 3])[1] == code / 1000
    assert packets([12, 999, 12])[1] == 0.999


def test_a_last_line_with_no_time():
    with pytest.raises(cm.DataError, match="line 4.*may be a lost packet or no packet"):
        packets([12, 13, ""], end="")
    assert packets([12, 13, ""])[-1] == packets([12, "", 13, ""], end="")[-1] == np.inf


def test_units_in_names():
    for name in "rttMs", "RTTms", "millis", "latencyMillis", "rtt (ms)":
        assert packets([12, 13], name=name, unit=None) == [0.012, 0.013]
        with pytest.raises(cm.DataError, match="in ms; got unit='s'"):
            packets([12, 13], name=name, unit="s")
    for name in "s", "RTTs", "items", "status", "rtt_min":
        assert packets([12, 13], name=name) == [0.012, 0.013]


def test_two_ends_in_different_zones():
    def trips(sent, received):
        rows = (f"2024-01-01 10:00:0{k}{sent},2024-01-01 11:00:0{k}.01{received}\n" for k in (1, 2))
        return cm.read_packets(io.StringIO("".join(["s,r\n", *rows])), sent="s", received="r")

    for zones in (" UTC", " CET"), ("", ""):
        with pytest.raises(cm.DataError, match="different time zones"):
            trips(*zones)
    assert trips("Z", "+01:00").latency.tolist() == [0.01, 0.01]


@pytest.mark.parametrize("value", [999, 999.9, 1e9, 65536])
def test_only_the_documented_codes_count(value):
    u = np.where(K == 20, value, U)
    for source in text(u=u), FRAME.assign(u=u):
        assert read(source).u[0, 20] == value


def test_missing_replaces_the_codes():
    log = text(x=np.select([K == 20, K == 40], [-999, 0.1], X))
    with pytest.warns(cm.MareWarning, match="a missing value splits the episode at line 42$"):
        assert read(log, missing=0.1).x.min() == -999
    assert len(read(log, missing=[])) == N - 1
    for missing in "nan", [1, None], True:
        with pytest.raises(ControlArgument, match="missing"):
            read(log, missing=missing)


def test_an_empty_missing_keeps_every_row():
    rows = printed("{1:.3f},{2:.3f}")
    for log in "x,u\n100,100\n" + rows, "x,u\n" + rows + "\n5.1,0.1\n", "0,1\n" + rows:
        with pytest.raises(cm.DataError, match=r"line \d+ may be cut off.*missing=\[\]"):
            read(log, states=0, inputs=1)
        assert len(read(log, states=0, inputs=1, missing=[])) == N
    assert read("u,x\n" + printed("{2:.3f},{1:.3f}") + "0.100,5.", missing=[]).x_next[0, -1] == 5


@pytest.mark.parametrize("marks", [",.", ".,"])
@pytest.mark.parametrize("scale", [200, 2e5])
def test_thousands_beside_decimals_are_read(marks, scale):
    cells = [f"{scale * x:,.2f}".translate(str.maketrans(",.", marks)) for x in X]
    for source in text(x=cells), text(";", x=cells), FRAME.assign(x=cells):
        assert_whole(read(source), (scale * X).round(2))
    with pytest.raises(cm.DataError, match="ambiguous"):
        read(text(x=[*cells[:9], f"1{marks[0]}5", *cells[10:]]))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "cp1252", "utf-16", "utf-32"])
@pytest.mark.parametrize("zeros", [0, 4096])
def test_names_survive_their_encoding_and_zero_padding(encoding, zeros):
    raw = "Höhe °C,µ €\n1.5,2\n2.5,3\n3.5,1\n".encode(encoding) + b"\0" * zeros
    assert read(io.BytesIO(raw), states="Höhe °C", inputs="µ €").x.tolist() == [[1.5, 2.5]]


def test_a_comment_of_settings_is_no_header():
    lines = text().splitlines(keepends=True)
    assert_whole(read("".join([*lines[:9], "# kp=1, ki=2, kd=3\n", *lines[9:]])))
