import pickle

import control as ct
import numpy as np
import pytest
from control.exception import ControlDimension

import control_mare as cm

from .. import oracles
from ..oracles import error
from ..reference import LINKS
from ..support import strict, system

pytestmark = strict

PLANT = system(*oracles.random_plant(np.random.default_rng(3), 3, 2, 0.9), np.eye(3)[:2])
Q, R = np.eye(3), np.eye(2)
K = ct.dlqr(PLANT, Q, 4 * R)[0]


@pytest.mark.parametrize("link", LINKS)
@pytest.mark.parametrize("kind", ["zero", "hold", "lqg"])
def test_monte_carlo_agrees_with_the_exact_analysis(link, kind):
    gain, options = K, {"QN": np.array([[1, 0.5], [0.5, 2]]), "on_loss": kind}
    if kind == "lqg":
        options = {"QN": options["QN"], "RN": np.diag([2, 3]), "sensor_gamma": LINKS[link]}
        gain = cm.lossy_lqg(PLANT, Q, 4 * R, gamma=LINKS[link], **options)
    exact = cm.lossy_analysis(PLANT, gain, LINKS[link], Q=Q, R=R, **options)
    run = cm.lossy_response(
        PLANT, gain, LINKS[link], timepts=100, initial_state=5, trials=3000, rng=0, **options
    )
    x, u = run.states[:, :, 50:].reshape(3, -1), run.inputs[:, :, 50:].reshape(2, -1)
    assert error(np.cov(x), exact.covariance) < 0.03
    assert (np.sum(x**2) + np.sum(u**2)) / x.shape[1] == pytest.approx(exact.cost, rel=0.03)
    moment = run.plot().lines[0, 0][0].get_ydata()
    assert moment[-1] == pytest.approx(exact.covariance.trace(), rel=1e-6)
    assert np.sum(run.states[:, :, :6] ** 2, axis=0).mean(axis=0) == pytest.approx(
        moment[:6], rel=0.08
    )


def test_replay_with_hold():
    arrivals = np.array([[0, 1, 0, 0, 1], [1, 0, 1, 0, 0]])
    run = cm.lossy_response(
        PLANT,
        K,
        LINKS["independent"],
        timepts=np.arange(5),
        initial_state=[1, 2, 3],
        on_loss="hold",
        arrivals=arrivals,
    )
    x, u = np.array([1.0, 2, 3]), np.zeros(2)
    for k in range(5):
        u = np.where(arrivals[:, k], -K @ x, u)
        np.testing.assert_allclose(
            np.r_[run.states[:, 0, k], run.inputs[:, 0, k]], np.r_[x, u], atol=1e-13
        )
        x = PLANT.A @ x + PLANT.B @ u


@pytest.mark.parametrize("link", LINKS)
def test_seeds_and_replays_repeat_a_run(link):
    def run(**options):
        return cm.lossy_response(PLANT, K, LINKS[link], timepts=20, QN=R, trials=4, **options)

    first = pickle.loads(pickle.dumps(run(rng=1)))
    assert np.array_equal(first.states, run(rng=1, arrivals=first.arrivals).states)
    assert not np.array_equal(first.states, run(rng=2).states)
    assert isinstance(first, ct.TimeResponseData) and len(first.to_pandas()) == 4 * 21


def test_the_plot_marks_the_losses():
    plant = cm.plants.cart_pendulum(0.1)
    gain = cm.lossy_dlqr(plant, np.eye(4), 1, 0.9).K
    run = cm.lossy_response(
        plant, gain, 0.9, timepts=0.4, initial_state=0.1, arrivals=[1, 0, 1, 0, 1]
    )
    plot = run.plot(label="$a^", title="$")
    plot.figure.canvas.draw()
    assert [ax.get_ylabel() for ax in plot.axes[1:, 0]] == ["position", "angle", "force"]
    assert plot.lines[-1, 0][-1].get_xdata() == pytest.approx([0.1, 0.3])
    assert run.plot(ax=plot.axes[0, 0]).axes.shape == (1, 1)


def test_overflow_warns():
    with pytest.warns(cm.MareWarning, match="overflowed"):
        cm.lossy_response(system(10, 1), 0, 0.5, timepts=400, initial_state=1)


@pytest.mark.parametrize(
    ("change", "kind", "text"),
    [
        ({"timepts": [0, 0.2, 0.4]}, ValueError, "dt = 0.1"),
        ({"timepts": []}, ControlDimension, "timepts"),
        ({"arrivals": [1, 0]}, ControlDimension, "arrivals must have shape"),
        ({"arrivals": [1, 0.5, 1]}, ValueError, "arrivals must be 1"),
        ({"trials": 0}, ValueError, "trials"),
        ({"initial_state": [1, 2]}, ControlDimension, "initial_state"),
    ],
)
def test_bad_arguments(change, kind, text):
    with pytest.raises(kind, match=text):
        cm.lossy_response(system(0.5, 1, dt=0.1), 0.1, 0.5, **{"timepts": [0, 0.1, 0.2]} | change)
