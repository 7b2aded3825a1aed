"""Set points, loads, limits and starts, against a plain Python loop."""

import pickle

import control as ct
import numpy as np
import pytest
from control.exception import ControlArgument, ControlDimension

import control_mare as cm

from ..support import strict

pytestmark = strict

DT, STEPS, PARTS = 0.1, 40, 10
Z = ct.tf([1, 0], 1, DT)
PI, LAG = 2 + 0.5 * Z / (Z - 1), ct.ss(-1, 1, 1, 0)
LATE = np.array([1, 0, 6, np.inf, np.inf, 17, 3, 12, 4])  # in parts of a step
TRACE, TIME = cm.PacketTrace(LATE * DT / PARTS), DT * np.arange(STEPS)
REFERENCE, LOAD = np.where(TIME < 2, 1.0, -0.5), 0.3 * np.sin(TIME)


def plain_loop(late, start, low=-np.inf, high=np.inf):
    x = total = command = 0.0
    newest, under_way, outputs, inputs = -1, [], [], []
    for part in range(STEPS * PARTS):
        k = part // PARTS
        if part % PARTS == 0:
            total += REFERENCE[k] - x
            due = part + late[(start + k) % len(late)]
            under_way.append((due, k, 2 * (REFERENCE[k] - x) + 0.5 * total))
        for due, number, value in under_way:
            if due == part and number > newest:
                newest, command = number, value
        u = min(max(command, low), high)
        if part % PARTS == 0:
            outputs.append(x)
            inputs.append(u)
        x += (1 - np.exp(-DT / PARTS)) * (u + LOAD[k] - x)
    return np.array(outputs), np.array(inputs)


def response(**options):
    usual = {"timepts": TIME, "on_loss": "hold", "reference": REFERENCE, "disturbance": LOAD}
    return cm.lossy_response(LAG, PI, TRACE, **usual | options)


@pytest.mark.parametrize("start", [0, 3, -2])
@pytest.mark.parametrize("timing", ["arrival", "clock"])
def test_a_run_with_limits_is_the_plain_loop(timing, start):
    late = LATE if timing == "arrival" else np.ceil(LATE / PARTS) * PARTS
    run = response(limits=(-0.8, 1.2), start=start, timing=timing)
    outputs, inputs = plain_loop(late, start, -0.8, 1.2)
    assert (inputs.min(), inputs.max()) == (-0.8, 1.2)
    assert run.outputs == pytest.approx(outputs) and run.inputs == pytest.approx(inputs)


def test_each_trial_has_its_own_start():
    run = pickle.loads(pickle.dumps(response(start="random", trials=60, rng=0)))
    paths = np.array([plain_loop(LATE, start)[0] for start in range(len(LATE))])
    gaps = np.abs(run.outputs[0][:, None] - paths).max(axis=2)
    assert gaps.min(axis=1).max() < 1e-10 and len(set(gaps.argmin(axis=1))) == len(LATE)
    assert run.second_moment == pytest.approx(np.mean(run.states**2, axis=1))


def test_a_gain_tracks_through_its_integrators():
    options = {"timepts": 40, "dt": DT, "on_loss": "hold", "rng": 0, "disturbance": 0.5}
    run = cm.lossy_response(LAG, [1, 1], 0.7, integral_action=1, reference=2, **options)
    assert (run.outputs[-1], run.inputs[-1]) == pytest.approx((2, 1.5))
    with pytest.raises(ControlArgument, match="reference has no effect"):
        cm.lossy_response(LAG, 1, 0.7, reference=2, **options)


@pytest.mark.parametrize(("trials", "entry"), [(3, "trials"), (50, "90% of trials")])
def test_the_plot_shows_the_reference_and_the_limits(trials, entry):
    picture = response(limits=(-1, np.inf), start="random", trials=trials, rng=0).plot()
    top, bottom = picture.axes[:, 0]
    assert {entry, "reference", "limits"} <= {text.get_text() for text in top.get_legend().texts}
    (limit,) = (line for line in bottom.lines if line.get_label() == "limits")
    assert set(limit.get_ydata()) == {-1} and len(top.lines) < 6


@pytest.mark.parametrize(
    ("change", "kind", "text"),
    [
        ({"start": 9}, ValueError, "up to 8; got 9"),
        ({"start": 0.5}, ControlArgument, "a packet's number or 'random'"),
        ({"limits": 1}, ControlArgument, "must be a pair"),
        ({"limits": (1, -1)}, ValueError, "low < high"),
        ({"reference": np.ones(7)}, ControlDimension, r"reference must .* \(1, 40\)"),
        ({"disturbance": np.nan}, ValueError, "disturbance must be finite"),
    ],
)
def test_bad_arguments(change, kind, text):
    with pytest.raises(kind, match=text):
        response(**change)


def test_a_link_starts_from_its_initial_value():
    trace, time = cm.PacketTrace([np.inf, 1, np.inf, np.inf]), np.arange(4)
    link = cm.link_system(trace, time, inputs=2, outputs=2, on_loss="hold", initial=[7, 8])
    outputs = ct.input_output_response(link, time, [time, -time]).outputs
    assert outputs[:2].tolist() == [[7, 7, 1, 1], [8, 8, -1, -1]]
    with pytest.raises(ControlArgument, match="initial has no effect"):
        cm.link_system(0.5, time, inputs=1, outputs=1, initial=7)
