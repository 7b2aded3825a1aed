import pickle
from functools import partial

import control as ct
import numpy as np
import pytest

import control_mare as cm

TIME = 0.1 * np.arange(40)
PLANT = ct.ss(
    [[1, 0.1], [0, 0.9]], [[0.1, 0], [0.05, 0.1]], np.eye(2), 0, 0.1,
    inputs=["u0", "u1"], outputs=["y0", "y1"], name="plant",
)  # fmt: skip
LINKS = [
    1.0,
    0.6,
    cm.IndependentLinks([0.5, 0.8]),
    cm.IndependentLinks([0.5], groups=[0, 0]),
    cm.GilbertElliott(p_fail=0.3, p_recover=0.5),
    cm.MarkovLink([[0.5, 0.5, 0], [0, 0.3, 0.7], [0.6, 0.4, 0]], [0, None, 2], dt=0.1),
    cm.PacketTrace([0.05, 0.31, np.inf, 0, 0.12], period=0.1),
    cm.IndependentLinks([cm.PacketTrace([0.05, 0.31, np.inf, 0], period=0.1), 0.7], groups=[1, 0]),
    cm.IndependentLinks([0.8, cm.GilbertElliott(p_fail=0.3, p_recover=0.5)]),
]


def run(blocks, start, drive=0, inputs=()):
    loop = ct.interconnect(blocks, inplist=list(inputs), outlist=["y0"], check_unused=False)
    return ct.input_output_response(
        loop, TIME, drive, np.pad(start, (0, loop.nstates - len(start)))
    )


@pytest.mark.parametrize("on_loss", ["zero", "hold"])
@pytest.mark.parametrize("link", LINKS)
def test_it_matches_lossy_response(link, on_loss):
    K = np.array([[2, 1], [0.5, 1]])
    gain = ct.ss([], [], [], -K, 0.1, inputs=["y0", "y1"], outputs=["c0", "c1"])
    block = cm.link_system(
        link,
        TIME,
        inputs=["c0", "c1"],
        outputs=["u0", "u1"],
        on_loss=on_loss,
        rng=3,
        timing="clock",
    )
    expected = partial(cm.lossy_response, timing="clock")(
        PLANT, K, link, timepts=TIME, initial_state=[1, -1], on_loss=on_loss, rng=3
    )
    for copy in block, pickle.loads(pickle.dumps(block)):
        assert run([PLANT, copy, gain], [1, -1]).states[:2] == pytest.approx(expected.x[:, 0])
    flags = [block.output(t, np.zeros(block.nstates), [0, 0])[2:] for t in TIME[::-1]][::-1]
    np.testing.assert_array_equal(np.transpose(flags), expected.arrivals.reshape(-1, len(TIME)))


def test_it_feeds_an_lqg_controller_on_both_links():
    eye, random = np.eye(2), np.random.default_rng(5)
    K = cm.lossy_lqg(PLANT, eye, eye, eye, eye, 0.7, sensor_gamma=0.6)
    expected = cm.lossy_response(
        PLANT, K, 0.7, sensor_gamma=0.6, timepts=TIME, initial_state=[1, -1], rng=5
    )
    down = cm.link_system(0.7, TIME, inputs=["c0", "c1"], outputs=["u0", "u1"], rng=random)
    up = cm.link_system(0.6, TIME, inputs=["y0", "y1"], outputs=["m0", "m1"], rng=random)
    down.update_names(outputs=["u0", "u1", "u_arrived"])
    up.update_names(outputs=["m0", "m1", "y_arrived"])
    K.update_names(inputs=["m0", "m1", "y_arrived", "u_arrived"], outputs=["c0", "c1"])
    assert run([PLANT, down, K, up], [1, -1]).states[:2] == pytest.approx(expected.x[:, 0])


def test_a_nonlinear_plant_with_saturation_and_a_reference():
    plant = ct.nlsys(
        lambda t, x, u, p: x + 0.1 * (u - np.sin(x)), lambda t, x, u, p: x,
        states=1, inputs="u", outputs="y0", dt=0.1,
    )  # fmt: skip
    law = ct.nlsys(
        None, lambda t, x, u, p: np.clip(5 * (u[0] - u[1]), -2, 2),
        inputs=["r", "y0"], outputs="c", dt=0.1,
    )  # fmt: skip
    trace = cm.PacketTrace.from_arrivals([1, 0, 0])
    link = cm.link_system(trace, TIME, inputs="c", outputs="u", on_loss="hold")
    x, u = [0.0], 0.0
    for k in range(len(TIME) - 1):
        u = u if k % 3 else np.clip(5 * (1 - x[-1]), -2, 2)
        x.append(x[-1] + 0.1 * (u - np.sin(x[-1])))
    assert run([plant, link, law], [0], 1, ["r"]).states[0] == pytest.approx(x)


@pytest.mark.parametrize("t", [-0.1, 0.05, 4.0, np.nan])
def test_other_times_are_refused(t):
    with pytest.raises(ValueError, match="drawn for timepts from 0 to 3.9"):
        cm.link_system(0.5, TIME, inputs=1, outputs=1).output(t, [], [1])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"timepts": [0, 1, 3]}, "equal steps"),
        ({"timepts": 5}, "two or more"),
        ({"outputs": 2}, "one signal for each"),
        ({"outputs": "arrived"}, "own flag"),
        ({"gamma": cm.MarkovLink([[1]], [10**6])}, "drop_late"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        cm.link_system(**{"gamma": 0.5, "timepts": TIME, "inputs": 1, "outputs": 1, **options})


def test_a_holding_block_has_the_same_states_at_every_rate():
    time = np.arange(3)
    block = cm.link_system(1, time, inputs=1, outputs=1, on_loss="hold")
    assert block.nstates == cm.link_system(0.7, time, inputs=1, outputs=1, on_loss="hold").nstates
    assert ct.input_output_response(block, time, [5, 6, 7], [9]).outputs[0].tolist() == [5, 6, 7]
    assert len(str(block)) < 300
