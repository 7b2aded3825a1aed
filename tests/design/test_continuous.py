"""Designs for a continuous plant, and for commands that act when they arrive."""

import re

import control as ct
import numpy as np
import pytest
from control.exception import ControlArgument, ControlDimension, ControlNotImplemented
from scipy.linalg import solve_discrete_are

import control_mare as cm

from ..oracles import error
from ..packets_in_time import Setting, exact, lqg_for_latency, sampled
from ..support import measured_trace, pendulum_setting, strict

pytestmark = strict

LOST, DT = np.inf, 0.1
MOTOR = ct.ss([[0, 1], [0.5, -2]], [[0], [2]], [[1, 0]], 0)  # unstable by itself
Q, R, N = np.array([[20, 0.3], [0.3, 1]]), np.array([[0.5]]), np.array([[0.2], [-0.1]])
WEIGHTS = {"Q": Q, "R": R, "QN": np.array([[0.7]]), "RN": np.array([[0.002]])}
LATENCY = DT * np.array([0.2, 1.3, 0.6, LOST, 2.75, 0.4, 0.1, 1, 1.5, 0.5, LOST, 0.7])
BURSTS = cm.GilbertElliott(p_fail=0.2, p_recover=0.6)
LINKS = pytest.mark.parametrize("link", [0.7, BURSTS], ids=["number", "bursts"])


def design(link, plant=MOTOR, **changes):
    given = WEIGHTS | {"dt": DT, "on_loss": "hold", "acknowledged": False} | changes
    return cm.lossy_lqg(plant, gamma=link, **given)


def test_the_least_variance_of_an_integrator():
    K, S, _ = cm.lossy_dlqr(ct.ss(0, 1, 1, 0), 1, 0, 1, dt=1)
    assert K.item() == pytest.approx(3 - np.sqrt(3), rel=1e-10)
    assert S.item() + 1 / 2 == pytest.approx((3 + np.sqrt(3)) / 6, rel=1e-10)


def test_the_regulator_tends_to_lqr():
    plant, weights = pendulum_setting(0)
    K, S, _ = ct.lqr(plant, weights["Q"], 1)
    for dt in 1e-3, 1e-4, 1e-5:
        found = cm.lossy_dlqr(plant, weights["Q"], 1, 1, dt=dt)
        assert error(found[0], K) < 20 * dt
        assert error(found[1], S) < 20 * dt**2


def test_the_estimator_tends_to_lqe():
    plant, intensity = cm.plants.cart_pendulum(0), 1e-2 * np.eye(2)
    L, P, _ = ct.lqe(plant, 1, intensity)
    for dt in 1e-3, 1e-4, 1e-5:
        found = cm.lossy_dlqe(plant, 1, intensity / dt, 1, dt=dt)
        assert error(found[0] / dt, L) < 20 * dt
        assert error(found[1], P) < 20 * dt


def test_the_regulator_minimizes_the_sampled_cost():
    A, B, _, weight, _ = sampled(MOTOR, DT, Q, R, 0, N)
    X = solve_discrete_are(A, B, weight[:2, :2], weight[2:, 2:], s=weight[:2, 2:])
    K, S, E = cm.lossy_dlqr(MOTOR, Q, R, 1, N=N, dt=DT)
    assert error(S, X) < 1e-10
    assert error(np.sort_complex(E), np.sort_complex(np.linalg.eigvals(A - B @ K))) < 1e-10


@LINKS
@pytest.mark.parametrize("rule", ["zero", "hold"])
@pytest.mark.parametrize("integral_action", [None, MOTOR.C], ids=["plain", "integral"])
def test_no_gain_beside_the_regulator_costs_less(link, rule, integral_action, rng):
    weights = {"Q": Q, "N": N} if integral_action is None else {"Q": np.diag([20, 1, 30])}
    given = weights | {"R": R, "dt": DT, "on_loss": rule, "integral_action": integral_action}
    options = {name: value for name, value in given.items() if name not in "QR"}
    K, S, _ = cm.lossy_dlqr(MOTOR, given["Q"], R, link, **options)
    assert error(cm.lossy_analysis(MOTOR, K, link, **given).S, S) < 1e-9
    for change in 1e-3 * rng.standard_normal((3, *K.shape)):
        for other in K + change, K - change:
            assert np.trace(cm.lossy_analysis(MOTOR, other, link, **given).S) > np.trace(S)


@LINKS
def test_the_estimator_is_that_of_the_sampled_noise(link):
    A, _, W, _, _ = sampled(MOTOR, DT, Q, R, 0.7)
    expected = cm.lossy_dlqe(A, np.eye(2), MOTOR.C, W, 0.002, link)
    found = cm.lossy_dlqe(MOTOR, 0.7, 0.002, link, dt=DT)
    assert error(found[0], expected[0]) < 1e-9
    assert error(found[1], expected[1]) < 1e-9


def test_a_fast_pole_costs_the_designs_no_accuracy():
    plant = ct.ss([[0, 1, 0], [0.5, -2, 2], [0, 0, -1e7]], [[0], [0], [1e7]], [[1, 0, 0]], 0)
    A, B, _, weight, _ = sampled(plant, 0.01, np.eye(3), R, 0)
    X = solve_discrete_are(A, B, weight[:3, :3], weight[3:, 3:], s=weight[:3, 3:])
    assert error(cm.lossy_dlqr(plant, np.eye(3), R, 1, dt=0.01)[1], X) < 1e-8


@LINKS
@pytest.mark.parametrize("rule", ["zero", "hold"])
def test_an_acknowledged_controller_costs_what_it_says(link, rule):
    loop = {"gamma": link, "sensor_gamma": 0.8, "on_loss": rule} | WEIGHTS
    K = cm.lossy_lqg(MOTOR, dt=DT, **loop)
    assert K.dt == DT
    assert cm.lossy_analysis(MOTOR, K, **loop).cost == pytest.approx(K.cost, rel=1e-9)


def test_an_acknowledged_controller_on_a_perfect_link_is_the_predictor():
    K = cm.lossy_lqg(MOTOR, gamma=1, dt=DT, **WEIGHTS)
    A, B, *_ = sampled(MOTOR, DT, Q, R, 0)
    predictor = ct.ss(A - B @ K.K - K.L @ MOTOR.C, K.L, K.K, 0, DT)
    expected = exact(Setting(MOTOR, predictor, DT, [0], **WEIGHTS))
    assert K.cost == pytest.approx(expected.cost, rel=1e-9)


@pytest.mark.parametrize("steps", [0, 0.35, 0.9])
def test_a_constant_latency_gets_the_optimal_controller(steps):
    best = lqg_for_latency(MOTOR, DT, steps * DT, **WEIGHTS)
    least = exact(Setting(MOTOR, best, DT, [steps * DT], **WEIGHTS)).cost
    for link in cm.MarkovLink([[1]], [steps]), cm.PacketTrace([steps * DT]):
        assert design(link).cost == pytest.approx(least, rel=1e-7)


@pytest.mark.parametrize("sensor", [None, LATENCY[::-1] / 2], ids=["one leg", "two"])
def test_a_design_on_a_trace_has_its_cost_there(sensor):
    legs = {} if sensor is None else {"sensor_gamma": cm.PacketTrace(sensor)}
    K = design(cm.PacketTrace(LATENCY), N=N, **legs)
    ours, plain = (
        exact(Setting(MOTOR, one, DT, LATENCY, N=N, sensor=sensor, **WEIGHTS))
        for one in (K, lqg_for_latency(MOTOR, DT, 0.7 * DT, **WEIGHTS))
    )
    assert K.dt == DT
    assert ours.radius < 0.99
    assert K.cost == pytest.approx(ours.cost, rel=1e-9)
    assert K.cost < plain.cost


def test_a_design_for_the_clock_has_its_cost_there():
    K = design(cm.PacketTrace(LATENCY), timing="clock")
    whole = np.ceil(LATENCY / DT - 1e-9) * DT
    assert K.cost == pytest.approx(exact(Setting(MOTOR, K, DT, whole, **WEIGHTS)).cost, rel=1e-9)
    assert K.cost > design(cm.PacketTrace(LATENCY)).cost


def test_a_discrete_plant_is_designed_for_on_arrival():
    discrete = MOTOR.sample(DT)
    K = design(cm.PacketTrace(LATENCY), discrete, dt=None, timing="arrival")
    expected = exact(Setting(MOTOR, K, DT, LATENCY, G=discrete.B, per_step=True, **WEIGHTS))
    assert K.cost == pytest.approx(expected.cost, rel=1e-9)


def test_a_transfer_function_is_weighed_at_its_outputs():
    K = design(cm.PacketTrace(LATENCY, period=DT), ct.tf(MOTOR), dt=None, Q=20, N=0.3)
    weights = WEIGHTS | {"Q": 20 * MOTOR.C.T @ MOTOR.C, "N": 0.3 * MOTOR.C.T}
    assert K.cost == pytest.approx(exact(Setting(MOTOR, K, DT, LATENCY, **weights)).cost, rel=1e-9)


@pytest.mark.parametrize(
    ("name", "dt", "most"), [("5g_private_36ms", 0.036, 4.05), ("5g_urban_55ms", 0.055, 12.5)]
)
def test_a_design_on_a_measured_trace(name, dt, most):
    trace, (plant, weights) = measured_trace(name), pendulum_setting(0)
    weights["QN"] = dt
    K = design(trace, plant, dt=dt, **weights)
    expected = exact(Setting(plant, K, dt, trace.latency, **weights))
    assert K.cost == pytest.approx(expected.cost, rel=1e-8)
    assert K.cost <= most
    assert expected.radius < 0.99


@pytest.mark.parametrize("feedthrough", [0, 0.2])
def test_a_perfect_trace_gets_the_design_of_a_perfect_link(feedthrough):
    plant = ct.ss(MOTOR.A, MOTOR.B, MOTOR.C, feedthrough)
    sensor = cm.PacketTrace([0.03, 0.14, LOST])
    costs = [design(link, plant, sensor_gamma=sensor).cost for link in (1, cm.PacketTrace([0]))]
    assert costs[1] == pytest.approx(costs[0], rel=0.01)


def test_the_advice_for_two_late_chains_works_when_followed():
    link = cm.MarkovLink(np.full((2, 2), 0.5), [0.2, 0.7])
    with pytest.raises(ControlNotImplemented) as caught:
        design(link, sensor_gamma=link)
    ways = re.findall(r"(\w+)='(hold|clock)'", str(caught.value))
    assert ways
    for name, value in ways:
        assert np.isfinite(design(link, sensor_gamma=link, **{name: value}).cost)


def test_a_stack_of_weights_is_refused():
    with pytest.raises(ControlDimension, match=r"R must have shape \(1, 1\)"):
        cm.lossy_dlqr(MOTOR, Q, np.reshape([0.5, 1], (2, 1, 1)), 0.8, dt=DT)


def test_a_design_for_the_clock_can_be_unstable_on_arrival():
    def checks(name, dt):
        trace, (discrete, weights) = measured_trace(name), pendulum_setting(dt)
        link = cm.MarkovLink.from_trace(trace, dt=dt, timing="clock")
        K = cm.lossy_lqg(discrete, gamma=link, on_loss="hold", acknowledged=False, **weights)
        plant, given = cm.plants.cart_pendulum(0), weights | {"QN": dt, "on_loss": "hold"}
        return [cm.lossy_analysis(plant, K, trace, timing=t, **given) for t in ("arrival", "clock")]

    arrival, clock = checks("5g_private_36ms", 0.036)
    assert [arrival.cost, clock.cost] == pytest.approx([11.60, 6.14], abs=0.005)
    arrival, clock = checks("5g_urban_55ms", 0.055)
    assert [arrival.radius, clock.cost] == pytest.approx([2.03, 25.65], abs=0.005)
    assert not arrival.stable


def test_a_continuous_plant_needs_a_sample_time():
    for call in [
        lambda: cm.lossy_dlqr(MOTOR, Q, R, 0.9),
        lambda: cm.lossy_dlqe(MOTOR, 1, 1, 0.9),
        lambda: cm.lossy_lqg(MOTOR, gamma=0.9, **WEIGHTS),
    ]:
        with pytest.raises(ControlArgument, match="dt"):
            call()


def test_mare_points_to_the_regulator():
    with pytest.raises(ControlArgument, match=r"lossy_dlqr\(.*dt="):
        cm.mare(MOTOR, Q, R, 0.9)
