import contextlib
import re
import warnings

import numpy as np
import pytest

import control_mare as cm

from ..support import strict, system

pytestmark = strict


def logged(state_unit, input_unit, noise=0.0):
    plant = cm.plants.double_integrator()
    data = cm.collect_data(plant, 60, process_std=noise, episode_steps=60, gain=[[0.3, 0.8]], rng=0)
    return cm.TrajectoryData(data.x * state_unit, data.u * input_unit)


@pytest.mark.parametrize("size", [1e-300, 1e300])
def test_a_signal_too_extreme_to_square_is_named(size):
    with pytest.raises(cm.DataError, match=r"'u\[0\]' must peak between.*Change its units"):
        cm.mare_qlearn(logged(1, size), np.eye(2), 1, 0.9)
    for function in cm.mare_gamma_c, cm.mare_gamma_bounds:
        with pytest.raises(cm.DataError, match=r"'x\[0\]' and 'x\[1\]' must peak between"):
            function(logged(size, 1))


@pytest.mark.parametrize("noise", [0, 0.1])
@pytest.mark.parametrize("state_unit", [1e-140, 1e-60, 1e60, 1e140])
@pytest.mark.parametrize("input_unit", [1e-140, 1, 1e140])
def test_extreme_units_give_the_same_gain(capfd, noise, state_unit, input_unit):
    refusals = [cm.ConvergenceError] if state_unit / input_unit > 1e154 else []  # B B' overflows
    quiet = warnings.catch_warnings(action="ignore", category=cm.MareWarning)
    with quiet, contextlib.suppress(*refusals):
        usual = cm.mare_qlearn(logged(1, 1, noise), np.eye(2), 1, 0.9)
        data = logged(state_unit, input_unit, noise)
        result = cm.mare_qlearn(data, np.eye(2) / state_unit**2, input_unit**-2, 0.9)
        assert result.G * state_unit / input_unit == pytest.approx(usual.G, rel=1e-6)
        assert "Diagnostics" in repr(result.diagnostics)
        assert not np.isnan(result.interval("G")).any()
    assert capfd.readouterr() == ("", "")


A, B = np.array([[1.1, 0.3], [0, 1]]), np.array([[1.6], [1.3]])


@pytest.mark.parametrize("steps", [50, 150, *range(200, 400, 13)])
@pytest.mark.parametrize("seed", range(3))
def test_a_healthy_state_does_not_vouch_for_one_that_diverges(steps, seed):
    data = cm.collect_data(system(A, B), steps, episode_steps=steps, rng=seed)
    try:
        G = cm.mare_qlearn(data, np.eye(2), 1, 0.9).G
    except (cm.DataError, cm.MareWarning) as error:
        assert steps > 150 and re.search("grows so large|rounding leaves", str(error))
    else:
        assert np.allclose(G, cm.mare(A, B, np.eye(2), 1, 0.9).G, rtol=1e-5, atol=0)


@pytest.mark.parametrize("pole", [0.9, 1.1])
@pytest.mark.parametrize("size", [1e-14, 1e-16, 1e-20])
def test_an_input_whose_effect_is_at_rounding_level(pole, size):
    plant = system(np.diag([pole, 0.5]), np.eye(2))
    data = cm.collect_data(plant, 100, exploration_std=[size, 1], rng=0)
    with pytest.raises(cm.DataError, match=r"'u\[0\]' has too little excitation"):
        cm.mare_qlearn(data, np.eye(2), np.eye(2), 0.9)


def test_bellman_advises_what_it_accepts():
    with pytest.raises(cm.ConvergenceError, match="Raise maxiter, or use estimator='pairs'"):
        cm.mare_qlearn(logged(1, 1), np.eye(2), 1, 0.5, estimator="bellman", maxiter=1)
