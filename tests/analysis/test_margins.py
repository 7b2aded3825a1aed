"""Margins, against the classical ones and against verdicts that share no code with the library."""

import pickle
from functools import partial

import control as ct
import numpy as np
import pytest
from control.exception import ControlArgument
from scipy.linalg import block_diag

import control_mare as cm

from ..packets_in_time import Setting, exact
from ..support import strict

pytestmark = strict

DT = 0.1
S, Z = ct.tf("s"), ct.tf([1, 0], 1, DT)
LATENCIES = np.array([0.01, 0.06, np.inf, 0.035, 0.12, 0.035])
NEAR = 1e-3  # the relative distance from a margin at which the verdict must have changed


def lqg(plant, R, RN):
    (A, B, C, D), unit = ct.ssdata(ct.c2d(plant, DT)), np.eye(plant.ninputs)
    F, L = ct.dlqr(A, B, C.T @ C, R * unit)[0], ct.dlqr(A.T, C.T, B @ B.T, RN * unit)[0].T
    return ct.ss(A - B @ F - L @ (C - D @ F), L, F, 0, DT)


def trace_radius(plant, K, latencies, gain, delay, **sensor):
    K, (n, m) = ct.ss(K.A, K.B, gain * K.C, gain * K.D, DT), plant.B.shape
    setting = Setting(plant, K, DT, latencies + delay, np.eye(n), np.eye(m), np.eye(m), **sensor)
    return exact(setting).radius


def assert_first_changes(margins, radius, points=8):
    (low, high), delay = margins
    gains = np.geomspace(max(low * (1 + NEAR), 0.01), high * (1 - NEAR), points)
    assert all(radius(gain, 0) < 1 for gain in gains)
    assert all(radius(1, extra) < 1 for extra in np.linspace(0, delay * (1 - NEAR), points))
    assert radius(high * (1 + NEAR), 0) > 1 and radius(1, delay * (1 + NEAR)) > 1
    assert low == 0 or radius(low * (1 - NEAR), 0) > 1


def test_a_perfect_link_has_the_classical_margins_less_half_a_step():
    plant = ct.tf(25, [1, 10, 10, 10])
    gain, phase, _, crossover = ct.margin(plant)
    delay = np.radians(phase) / crossover
    coarse, fine = (cm.lossy_margins(plant, ct.tf(1, 1, dt), 1) for dt in (0.01, 0.002))
    assert coarse.delay == pytest.approx(delay - 0.005, rel=1e-3)
    assert fine.delay == pytest.approx(delay - 0.001, rel=1e-3)
    assert coarse.gain[0] == fine.gain[0] == 0
    # The error in the gain margin is of first order in the step.
    assert (5 * fine.gain[1] - coarse.gain[1]) / 4 == pytest.approx(gain, rel=1e-3)


@pytest.mark.parametrize(
    ("plant", "R", "has_lower"),
    [
        (1 / (S**2 - 2), 0.1, True),
        (1 / S**2 + 0.5 / (S**2 + 0.1 * S + 100), 0.01, False),
        (ct.ss([[0.5, 1], [-2, 0]], [[1, 0.3], [0, 1]], [[1, 0], [1, 1]], 0), 1, True),
    ],
    ids=["pendulum", "resonance", "two inputs"],
)
def test_margins_on_a_trace(plant, R, has_lower):
    plant = ct.ss(plant)
    K = lqg(plant, R, 1e-3)
    margins = cm.lossy_margins(plant, K, cm.PacketTrace(LATENCIES), on_loss="hold")
    assert (margins.gain[0] > 0) == has_lower
    assert_first_changes(margins, partial(trace_radius, plant, K, LATENCIES))


@pytest.mark.parametrize("rule", ["skip", "hold"])
def test_margins_with_a_sensor_link(rule):
    plant, K, sensor = ct.ss(1 / (S + 1)), ct.ss(2 + 0.3 * Z / (Z - 1)), [0.02, np.inf, 0.05]
    links = {"gamma": cm.PacketTrace(LATENCIES), "sensor_gamma": cm.PacketTrace(sensor)}
    margins = cm.lossy_margins(plant, K, on_loss="hold", sensor_on_loss=rule, **links)
    radius = partial(trace_radius, plant, K, LATENCIES, sensor=sensor, sensor_on_loss=rule)
    assert_first_changes(margins, radius)


def test_the_last_of_three_crossovers_sets_the_delay_margin():
    plant, dt = 0.5 / S + 0.2 * S / (S**2 + 0.02 * S + 100), 0.01
    _, phases, _, _, crossovers, _ = ct.stability_margins(plant, returnall=True)
    delays = np.radians(phases % 360) / crossovers
    assert len(delays) == 3 and delays.argmin() == 2
    found = cm.lossy_margins(plant, ct.tf(1, 1, dt), 1).delay
    assert found == pytest.approx(delays[2] - dt / 2, rel=1e-3)


def test_feedthrough_makes_an_unstable_band_where_a_sample_passes_an_arrival():
    plant, K = ct.ss(0.5362, 1, 3.1062, 1), ct.ss(0.5143, 0.3284, 2.1237, 0, DT)
    latencies = np.array([0.01, 0.06, 0.06, 0.035, 0.035, 0.035])
    margins = cm.lossy_margins(plant, K, cm.PacketTrace(latencies), on_loss="hold")
    radius = partial(trace_radius, plant, K, latencies)
    assert margins.delay == pytest.approx(DT - 0.035, rel=1e-5) and radius(1, 0.085) < 1
    assert_first_changes(margins, radius, points=12)


def chain_radius(a, k, P, gain, steps):
    """x+ = a x + u, which holds in the chain's second state, in Kronecker form."""
    size, maps = steps + 2, []
    for arrives in True, False:
        F, unit = np.eye(size, k=-1), np.eye(size)
        u = -gain * k * unit[steps] if arrives else unit[-1]
        F[0], F[-1] = a * unit[0] + u, u
        maps.append(np.kron(F, F))
    return np.abs(np.linalg.eigvals(np.kron(P.T, np.eye(size**2)) @ block_diag(*maps))).max()


def test_margins_on_a_chain_and_the_clock():
    P = np.array([[0.9, 0.1], [0.5, 0.5]])
    link, radius = cm.MarkovLink(P, [0, None]), partial(chain_radius, 1.05, 0.2, P)
    (low, high), delay = cm.lossy_margins(ct.ss(1.05, 1, 1, 0, DT), 0.2, link, on_loss="hold")
    assert radius(low * (1 - NEAR), 0) > 1 > radius(low * (1 + NEAR), 0)
    assert radius(high * (1 + NEAR), 0) > 1 > radius(high * (1 - NEAR), 0)
    first_unstable = next(steps for steps in range(20) if radius(1, steps) > 1)
    assert first_unstable > 2 and delay == pytest.approx((first_unstable - 1) * DT)


def test_the_worst_plant_counts_and_the_result_pickles():
    # x+ = 2 x - b k x is stable for b k from 1 to 3.
    margins = cm.lossy_margins([ct.ss(2, b, 1, 0, dt=True) for b in (0.8, 1.2)], 2, 1)
    copy = pickle.loads(pickle.dumps(margins))
    assert copy.gain == pytest.approx((1 / 1.6, 3 / 2.4), rel=1e-5) and copy.delay == 0
    assert "worst of 2 plants" in str(copy) and "0 steps" in repr(copy)


def test_a_weak_loop_bears_any_delay():
    assert cm.lossy_margins(ct.ss(0.5, 1, 1, 0, dt=1), 0.2, 1).delay == np.inf


def test_the_plot_shows_the_region():
    # With k steps of delay, x+ = x - g x is stable for g < 2 sin(pi / (4 k + 2)).
    picture = cm.lossy_margins(ct.ss(1, 1, 1, 0, dt=1), 0.8, 1).plot()
    axis = picture.axes[0, 0]
    gains, delays = axis.lines[0].get_data()
    for steps in 1, 2, 3:
        edge = 2 * np.sin(np.pi / (4 * steps + 2)) / 0.8
        assert gains[delays >= steps].max() == pytest.approx(edge, rel=0.02)
    picture.figure.canvas.draw()
    assert "0.5" in [label.get_text() for label in axis.get_xticklabels()]
    assert not any(label.get_text() for label in axis.get_xticklabels(minor=True))


def test_failures_name_their_cause():
    good, bad = ct.ss(2, 1, 1, 0, dt=1), ct.ss(2, 5, 1, 0, dt=1)
    with pytest.raises(cm.NoSolutionError, match=r"with sys\[1\] is not stable.* radius is 64"):
        cm.lossy_margins([good, bad], 2, 1)
    with pytest.raises(ControlArgument, match="empty list"):
        cm.lossy_margins([], 2, 1)
    with pytest.raises(ValueError, match="one sample time"):
        cm.lossy_margins([good, ct.ss(2, 1, 1, 0, dt=2)], 2, 1)
