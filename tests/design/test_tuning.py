"""Tuning, against closed forms, a published optimum and searches that use no gradient."""

import pickle
import re
from functools import partial

import control as ct
import numpy as np
import pytest
from control.exception import ControlArgument
from scipy.optimize import minimize

import control_mare as cm

from ..support import strict

pytestmark = strict

DT = 0.05
PLANT, INTEGRATOR, Z = ct.tf(4, [1, 2, 1]), ct.ss(0, 1, 1, 0), ct.tf([1, 0], 1, DT)
Z_CIRCLE = np.exp(1j * np.geomspace(1e-3, np.pi, 2000))
COST = {"Q": 1, "R": 0.01, "drift": 1, "RN": 1e-4, "on_loss": "hold"}
START = {"kp": 3, "ki": 2, "kd": 0.4}
TRACE = cm.PacketTrace(
    np.random.default_rng(0).choice([0.01, 0.02, 0.07, np.inf], 60, p=[0.5, 0.3, 0.1, 0.1]),
    period=DT,
)


def pid(kp, ki, kd):
    return kp + ki * DT * Z / (Z - 1) + kd * (Z - 1) / (DT * Z)


def simplex_search(cost, start):
    options = {"xatol": 1e-3, "fatol": 1e-5}
    return minimize(
        lambda v: np.log(cost(*np.exp(v))), np.log(start), method="Nelder-Mead", options=options
    )


@pytest.fixture(scope="module")
def least_pid_cost():
    found = simplex_search(
        lambda *p: cm.lossy_analysis(PLANT, pid(*p), TRACE, **COST).cost, [3, 2, 0.4]
    )
    return np.exp(found.fun)


@pytest.mark.parametrize("start", [1e-6, 1, 50, -3, 0])
def test_the_gain_of_least_variance(start):
    best = cm.lossy_tune(INTEGRATOR, lambda k: k, {"k": start}, 1, Q=1, QN=1, dt=1)
    assert best.parameters["k"] == pytest.approx(3 - 3**0.5, rel=1e-3)
    assert best.cost == pytest.approx((3 + 3**0.5) / 6, rel=1e-7)


def test_a_full_gain_on_a_lossy_link_is_the_regulator():
    plant = cm.plants.double_integrator()
    K, S, _ = cm.lossy_dlqr(plant, np.eye(2), 10, 0.6)
    best = cm.lossy_tune(plant, lambda a, b: [a, b], {"a": 1, "b": 0}, 0.6, Q=np.eye(2), R=10, QN=1)
    assert pytest.approx(K[0], rel=1e-3) == best.K and best.cost == pytest.approx(S[1, 1], rel=1e-7)


def test_the_servo_under_its_widest_random_latency():
    h, law = 0.01, np.convolve(np.ones(21), np.ones(21)) / 441
    z = ct.tf([1, 0], 1, h)
    link = cm.MarkovLink(np.tile(law, (41, 1)), np.minimum(np.arange(41) / 40, 1 - 1e-8))
    best = cm.lossy_tune(
        ct.tf(1000, [1, 1, 0]), lambda K, Td: K * (1 + Td * (z - 1) / (h * z)),
        {"K": 1.5, "Td": 0.035}, link, Q=1, R=1, QN=1, on_loss="hold",
    )  # fmt: skip
    assert best.cost == pytest.approx(83.2887, abs=1e-4)
    assert list(best.parameters.values()) == pytest.approx([0.4973, 0.0699], abs=1e-4)


@pytest.mark.parametrize("start", [START, {"kp": 200, "ki": 0, "kd": 0}])
def test_a_pid_on_a_trace_from_any_start(start, least_pid_cost):
    best = cm.lossy_tune(PLANT, pid, start, TRACE, **COST)
    assert best.cost == pytest.approx(least_pid_cost, rel=1e-4)
    assert best.cost == cm.lossy_analysis(PLANT, best.K, TRACE, **COST).cost == best.analysis.cost


def test_parameters_of_any_size(least_pid_cost):
    def scaled(a, b, c):
        return pid(1e3 * a, 1e-3 * b, c)

    best = cm.lossy_tune(PLANT, scaled, {"a": 3e-3, "b": 2e3, "c": 0.4}, TRACE, **COST)
    assert best.cost == pytest.approx(least_pid_cost, rel=1e-4)


def test_a_controller_whose_state_jumps_with_its_parameters():
    def lag(k):
        sign = 1 if hash(k) % 2 else -1
        return ct.ss(0.2, sign, sign * k, 0, 1)

    def cost(k):
        return cm.lossy_analysis(INTEGRATOR, lag(k), 0.9, on_loss="zero", Q=1, QN=1).cost

    best = cm.lossy_tune(INTEGRATOR, lag, {"k": 0.1}, 0.9, Q=1, QN=1, on_loss="zero")
    assert best.cost == pytest.approx(np.exp(simplex_search(cost, [0.1]).fun), rel=1e-5)


@pytest.mark.parametrize(
    ("asked", "gain"),
    # The loop is stable for k < 2, and with a latency t < 1 for k < 1 / t too.
    [
        ({"gain_margin": 4}, 0.5),
        ({"delay_margin": 0.9}, 1 / 0.9),
        ({"bounds": {"k": (0, 0.3)}}, 0.3),
    ],
)
def test_margins_and_bounds_bind_where_they_must(asked, gain):
    best = cm.lossy_tune(INTEGRATOR, lambda k: k, {"k": 0.1}, 1, Q=1, QN=1, dt=1, **asked)
    assert 0.995 * gain <= best.parameters["k"] <= gain


def test_a_pid_keeps_its_margins():
    start, asked = {"kp": 6, "ki": 15, "kd": 1.5}, {"gain_margin": 3, "delay_margin": 0.1}
    best = cm.lossy_tune(PLANT, pid, start, TRACE, **asked, **COST)
    (low, high), delay = cm.lossy_margins(PLANT, best.K, TRACE, on_loss="hold")
    assert low <= 1 / 3 and 1 <= min(high / 3, delay / 0.1) < 1.01
    assert "RMS" in str(best) and "kp = " in repr(best)


def test_tuning_repeats_exactly():
    tune = partial(
        cm.lossy_tune, INTEGRATOR, lambda k: k, {"k": 90}, TRACE, Q=1, QN=1, on_loss="hold"
    )
    assert tune().parameters == tune().parameters


def test_margins_that_cannot_be_had():
    # Gains from 1 to 3 are stable, so the widest margin is the root of 3.
    plant = ct.ss(2, 1, 1, 0, dt=1)
    with pytest.raises(cm.ConvergenceError, match="not reached") as caught:
        cm.lossy_tune(plant, lambda k: k, {"k": 2.9}, 1, Q=1, QN=1, gain_margin=2)
    reached = float(re.findall(r"Pass gain_margin=(\S+),", str(caught.value))[0])
    assert 3**0.5 > reached > 0.95 * 3**0.5
    best = cm.lossy_tune(plant, lambda k: k, {"k": 2.9}, 1, Q=1, QN=1, gain_margin=reached)
    assert pickle.loads(pickle.dumps(best)).parameters == best.parameters


@pytest.mark.parametrize("start", [0, 1])
def test_gains_that_are_far_from_their_start(start):
    def law(kp, ki, kd, dt=0.5):
        return ct.ss(np.diag([1, 0]), [[dt], [1]], [[ki, -kd / dt]], kp + ki * dt + kd / dt, dt)

    plant = ct.tf(1e-3, [1, 0, 0])
    loop = {"on_loss": "hold", "Q": 1264.2, "R": 0.1, "drift": 2, "RN": 4e-7}
    best = cm.lossy_tune(plant, law, dict.fromkeys(START, start), 0.9, **loop)
    found = simplex_search(
        lambda *p: cm.lossy_analysis(plant, law(*p), 0.9, **loop).cost, [300, 40, 600]
    )
    assert best.cost == pytest.approx(np.exp(found.fun), rel=1e-4) and best.cost < 0.72


def test_the_least_cost_within_a_sensitivity():
    heater, z = ct.tf(2, [30, 1]), ct.tf([1, 0], 1, 1)
    loop, cost = {"on_loss": "hold", "dead_time": 5.5}, {"Q": 1, "drift": 1}

    def law(kp, ki):
        return kp + ki * z / (z - 1)

    best = cm.lossy_tune(
        heater, law, {"kp": 1, "ki": 0.01}, 0.9, **loop, **cost, max_sensitivity=1.6
    )
    assert 1.59 < cm.lossy_margins(heater, best, 0.9).sensitivity <= 1.6
    assert best.assumptions["dead_time"] == 5.5

    def penalized(*p):
        found = cm.lossy_analysis(heater, law(*p), 0.9, **loop, **cost).cost
        C, P = law(*p)(Z_CIRCLE), 0.5 * (Z_CIRCLE - np.exp(-1 / 30))
        half = np.exp(-0.5 / 30)  # the plant's sampled response to an input half a step late
        P = ((1 - half) * Z_CIRCLE + half * (1 - half)) / P / Z_CIRCLE**6
        return found * max(np.abs(1 / (1 + C * P)).max() / 1.6, 1) ** 20

    least = np.exp(simplex_search(penalized, [1, 0.05]).fun)
    assert best.cost == pytest.approx(least, rel=0.01)


def test_a_sensitivity_that_cannot_be_had():
    # S = (z - 2) / (z - 2 + k) has its peak at z = 1 or z = -1.
    tune = partial(cm.lossy_tune, ct.ss(2, 1, 1, 0, dt=1), lambda k: k, {"k": 1.5}, 1, Q=1, QN=1)
    with pytest.raises(cm.ConvergenceError, match="not reached") as caught:
        tune(max_sensitivity=1.2)
    reached = float(re.findall(r"Pass max_sensitivity=(\S+),", str(caught.value))[0])
    gains = np.linspace(1.01, 2.99, 500)
    assert 1 < reached / np.maximum(1 / (gains - 1), 3 / (3 - gains)).min() < 1.15
    assert tune(max_sensitivity=reached).analysis.stable


def test_the_gain_margin_is_for_each_input_alone():
    plant = ct.ss([[0, 3], [-3, 0]], np.eye(2), [[1, 3], [-3, 1]], 0)

    def law(a, b):
        return ct.ss([], [], [], [[a, -b], [b, a]], 0.02)

    cost = {"Q": np.eye(2), "R": 1e-3 * np.eye(2), "QN": np.eye(2), "on_loss": "hold"}
    free = cm.lossy_tune(plant, law, {"a": 1, "b": 0}, 0.9, **cost)
    asked = 1.5 * cm.lossy_margins(plant, free, 0.9).independent_gain
    best = cm.lossy_tune(plant, law, {"a": 1, "b": 0}, 0.9, **cost, gain_margin=asked)
    assert 1 <= cm.lossy_margins(plant, best, 0.9).independent_gain / asked < 1.02


@pytest.mark.parametrize("start", [70, 1000])
def test_a_start_that_is_far_too_high_on_a_trace(start):
    plant, latency = ct.ss([[0, 1], [0, -0.1]], [[0], [1]], np.eye(2), 0), np.full(106, 0.01)
    latency[50:56] = np.inf
    loop = {
        "gamma": cm.PacketTrace(latency, period=0.1),
        "on_loss": "hold",
        "Q": np.eye(2),
        "R": 1,
        "QN": 1,
    }
    best = cm.lossy_tune(plant, lambda a: [a, 1.6 * a], {"a": start}, **loop)
    found = simplex_search(lambda a: cm.lossy_analysis(plant, [a, 1.6 * a], **loop).cost, [2])
    assert best.cost == pytest.approx(np.exp(found.fun), rel=1e-5)


@pytest.mark.parametrize("seed", range(3))
def test_a_margin_is_kept_where_the_radius_has_ripples(seed):
    def law(kp, ki, kd, dt=0.02):
        return ct.ss(np.diag([1, 0]), [[dt], [1]], [[ki, -kd / dt]], kp + ki * dt + kd / dt, dt)

    random = np.random.default_rng(seed)
    latency = np.where(random.random(500) < 0.05, np.inf, random.gamma(4, 0.005, 500).round(3))
    plant, trace = cm.plants.pendulum(dt=0), cm.PacketTrace(latency, period=0.02)
    loop = {"Q": np.diag([1, 0]), "R": 0.01, "drift": 0.01, "RN": 1e-6, "on_loss": "hold"}
    best = cm.lossy_tune(plant, law, {"kp": 6, "ki": 18, "kd": 0.7}, trace, gain_margin=2.8, **loop)
    assert 2.8 <= cm.lossy_margins(plant, best, trace).independent_gain < 3


def test_the_worst_of_several_plants_counts():
    plants = [ct.ss(1, b, 1, 0, dt=1) for b in (0.5, 1.5)]
    best = cm.lossy_tune(plants, lambda k: k, {"k": 0.1}, 1, Q=1, QN=1, G=1)
    assert (best.parameters["k"], best.cost) == pytest.approx((1, 4 / 3), rel=1e-5)


def test_failures_name_their_cause():
    with pytest.raises(cm.ConvergenceError, match="best radius reached is 2"):
        cm.lossy_tune(ct.ss(2, 1, 1, 0, dt=1), lambda k: k, {"k": 1}, 0.5, Q=1, QN=1)
    with pytest.raises(cm.ConvergenceError, match="does not reject the drift"):
        cm.lossy_tune(INTEGRATOR, lambda k: k, {"k": 1}, 1, Q=1, drift=1, dt=1)


@pytest.mark.parametrize(
    ("change", "kind", "text"),
    [
        ({"controller": pid(1, 1, 1)}, ControlArgument, "controller must be a function"),
        ({"initial": [1]}, ControlArgument, "initial must be a dict"),
        ({"initial": {"k": np.nan}}, ValueError, r"initial\['k'\] must be finite"),
        ({"bounds": {"k": (2, 3)}}, ValueError, "from 2.0 to 3.0"),
        ({"bounds": {"K": (0, 1)}}, ControlArgument, "bounds must be a dict for some of"),
        ({"QN": None}, ControlArgument, "no cost to lower"),
        ({"gain_margin": 0.5}, ValueError, "1 or more"),
        ({"delay_margin": -1}, ValueError, "delay_margin must be positive"),
    ],
)
def test_bad_arguments(change, kind, text):
    good = {"controller": lambda k: k, "initial": {"k": 1}, "gamma": 1, "Q": 1, "QN": 1, "dt": 1}
    with pytest.raises(kind, match=text):
        cm.lossy_tune(INTEGRATOR, **good | change)


def test_a_margin_on_a_short_trace_costs_no_more_than_a_known_way_to_keep_it():
    known = pid(kp=5.5, ki=10, kd=0.7)
    assert cm.lossy_margins(PLANT, known, TRACE, on_loss="hold").independent_gain > 5
    best = cm.lossy_tune(PLANT, pid, START, TRACE, **COST, gain_margin=5)
    assert cm.lossy_margins(PLANT, best, TRACE).independent_gain > 5
    assert best.cost < cm.lossy_analysis(PLANT, known, TRACE, **COST).cost
