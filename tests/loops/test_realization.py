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
