"""Transfer functions keep their poles and their response, in any units, with or without slycot."""

import control as ct
import numpy as np
import pytest

import control_mare as cm
from control_mare.loops.realization import realization

from ..support import strict

pytestmark = strict

z, s = ct.tf([1, 0], 1, 0.02), ct.tf("s")


@pytest.fixture(autouse=True, params=["as installed", "no slycot"])
def backend(request, monkeypatch):
    if request.param == "no slycot":
        monkeypatch.setattr(ct, "slycot_check", lambda: False)


def check(system, order):
    found = realization("K", system)
    assert (found.nstates, found.dt) == (order, system.dt)
    for point in 0.3 + 1.1j, -2 + 0.5j:
        exact = system(point)
        allowed = np.where(exact == 0, 1e-14, 1e-6 * np.abs(exact))
        assert (np.abs(found(point) - exact) <= allowed).all()


@pytest.mark.parametrize("unit", [1, 1e7, 1e-7])
def test_units_drop_no_state(unit):
    plant = ct.c2d(10 / (s + 10), 1e-4) * unit
    K = ct.c2d(3000 / (s**3 + 14 * s**2 + 100 * s), 1e-4) / unit
    found = cm.lossy_analysis(plant, K, 1)
    assert not found.stable and found.radius == pytest.approx(1.00058, abs=1e-5)


@pytest.mark.parametrize("dt", [0.1, 0.02, 0.005])
def test_shared_poles_appear_once(dt):
    plant = cm.plants.batch_reactor(dt)
    K = cm.lossy_lqg(plant, np.eye(4), np.eye(2), np.eye(2), np.eye(2), 1, acknowledged=False)
    assert np.poly(realization("sys", ct.tf(plant)).A) == pytest.approx(np.poly(plant.A))
    found, exact = (cm.lossy_analysis(form, K, 0.95) for form in (ct.tf(plant), plant))
    assert found.stable and found.radius == pytest.approx(exact.radius, abs=1e-6)


@pytest.mark.parametrize("dt", [0, 1])
def test_random_matrices_in_random_units(rng, dt):
    for n in [1, 2, 3, 4, 5] * 4:
        A, B, C = (rng.standard_normal(shape) for shape in [(n, n), (n, 2), (3, n)])
        system = ct.tf(ct.ss(A, B, C, 0, dt))
        units = np.outer(10 ** rng.uniform(-6, 6, 3), 10 ** rng.uniform(-6, 6, 2))
        num = [[system.num_array[i, j] * units[i, j] for j in range(2)] for i in range(3)]
        check(ct.tf(num, system.den_list, dt), n)


@pytest.mark.parametrize("x", [z, s], ids=["discrete", "continuous"])
def test_a_cancelled_unstable_pole_warns(x):
    with pytest.warns(cm.MareWarning, match="unstable pole at 1.2"):
        check((x - 1.2) / ((x - 1.2) * (x - 0.5)), 1)
    check((x + 0.3) / ((x + 0.3) * (x - 0.5)), 1)


@pytest.mark.parametrize("pole", [z - 1, s], ids=["discrete", "continuous"])
def test_matrices_of_integrators(pole):
    first, second, zero = 2 + 0.1 / pole, 1 + 3 / pole, 0 * pole
    check(ct.combine_tf([[first, zero], [zero, second]]), 2)
    check(ct.combine_tf([[first, second]]), 1)
    check(ct.combine_tf([[first / pole, zero], [second, second / (pole + 0.5)]]), 4)
    check(first + second, 1)


@pytest.mark.parametrize("kp", [0, 3])
@pytest.mark.parametrize("ki", [0, 2])
@pytest.mark.parametrize("kd", [0, 0.4])
def test_a_pid_with_terms_left_out(kp, ki, kd):
    check(kp + ki * 0.02 / (z - 1) + kd * (z - 1) / (0.02 * z), bool(ki) + bool(kd))


def test_the_state_of_control_ss_is_kept():
    system = (z + 0.2) / (z**2 - z + 0.4)
    usual = ct.tf2ss(system, method=None if ct.slycot_check() else "scipy")
    assert np.array_equal(realization("K", system).A, usual.A)


def test_fast_sampling_does_not_cancel_an_integrator_against_a_slow_zero():
    dt, s = 1e-4, ct.tf("s")
    plant = ct.c2d(ct.ss(-0.5, 0.5, 1, 0), dt)
    K = 20 * (1 + 0.01 / s) * (s**2 + 0.15 * s + 2.25) / (s**2 + 1.5 * s + 2.25)
    poles = ct.feedback(plant, ct.c2d(ct.ss(K), dt, "tustin")).poles()
    with pytest.warns(cm.MareWarning, match="too coarse to show whether a zero cancels"):
        found = cm.lossy_analysis(plant, ct.c2d(K, dt, "tustin"), 1)
    # The coefficients fix the slow zero to a few percent. Without it, the decay is 11 times this.
    assert 1 - found.radius == pytest.approx(1 - np.abs(poles).max() ** 2, rel=0.1)


@pytest.mark.parametrize("outputs", [(1, 1), (1e-4, 1e6), (1e6, -1e-6)])
def test_two_separate_controllers_stay_separate_in_any_units(outputs):
    dt, y, u = 1e-3, np.array(outputs), np.array([1e3, 0.1])
    A, B = np.diag([0.9996, 0.9985]), np.array([[3e-4, 6e-5], [1e-4, 1e-3]])
    nums, dens = [[0.7115, -0.711], [3.4567, -6.8788, 3.4222]], [[1, -1], [1, -1.98, 0.98]]
    same_units = ct.append(*(ct.ss(ct.tf(n, d, dt)) for n, d in zip(nums, dens, strict=True)))
    expected = cm.lossy_analysis(ct.ss(A, B, np.eye(2), 0, dt), same_units, 0.6)
    first, second = (np.divide(num, unit) for num, unit in zip(nums, u * y, strict=True))
    K = ct.tf([[first, [0]], [[0], second]], [[dens[0], [1]], [[1], dens[1]]], dt)
    found = cm.lossy_analysis(ct.ss(A, B * u, np.diag(y), 0, dt), K, 0.6)
    assert found.stable
    assert found.radius == pytest.approx(expected.radius, abs=1e-9)


def test_a_diagonal_plant_stays_diagonal_in_any_units():
    dt, s, K = 1e-3, ct.tf("s"), np.array([[1, 0.5], [-0.5, 2]])
    y, u = np.array([1e-4, 1e-3]), np.array([1e4, 1e-5])
    for pole in (0.6, 0.9, 1.3, 1.7):
        parts = [ct.c2d(1 / (s + pole), dt), ct.c2d(1 / ((s + 1.1) * (0.1 * s + 1)), dt)]
        expected = cm.lossy_analysis(ct.append(*map(ct.ss, parts)), ct.ss([], [], [], K, dt), 0.8)
        a, b = (part * unit for part, unit in zip(parts, u * y, strict=True))
        plant = ct.combine_tf([[a, ct.tf(0, 1, dt)], [ct.tf(0, 1, dt), b]])
        found = cm.lossy_analysis(plant, ct.ss([], [], [], K / np.outer(u, y), dt), 0.8)
        assert found.radius == pytest.approx(expected.radius, abs=1e-9)


@pytest.mark.parametrize("dt", [1e-3, 1e-4])
def test_a_loop_closed_by_division_cancels_in_silence(dt):
    inner, K = ct.c2d(ct.tf(2, [1, 2, 0]), dt), ct.tf(0.2, 1, dt)
    expected = cm.lossy_analysis(ct.feedback(ct.ss(inner), 1), K, 0.9)
    found = cm.lossy_analysis(inner / (1 + inner), K, 0.9)
    assert 1 - found.radius == pytest.approx(1 - expected.radius, rel=0.01)


def test_poles_that_crowd_at_one_warn():
    dt, lags = 1e-4, np.exp(1e-4 * np.roots([1, 1.4, 1]))
    plant = ct.c2d(ct.ss(-10, 10, 1, 0), dt)
    with pytest.warns(cm.MareWarning, match="the poles of K crowd so near z = 1"):
        cm.lossy_analysis(plant, ct.tf(3e-14, np.poly([1, *lags]), dt), 1)
    # Ten times faster, the same poles are held well.
    K = ct.tf(3e-10, np.poly([1, *lags**10]), dt)
    parts = ct.ss(ct.tf(3e-10, [1, -1], dt)) * ct.ss(ct.tf(1, np.poly(lags**10), dt))
    decay = 1 - np.abs(ct.feedback(plant * parts).poles()).max() ** 2
    assert 1 - cm.lossy_analysis(plant, K, 1).radius == pytest.approx(decay, rel=1e-3)
