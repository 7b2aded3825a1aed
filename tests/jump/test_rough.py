import numpy as np
import pytest

import control_mare as cm
from control_mare.jump import SecondMoment, rough, rough_loop

from ..oracles import error, random_plant
from ..support import strict

pytestmark = strict


@pytest.mark.parametrize("m", [1, 3, 16])
@pytest.mark.parametrize("radius", [1e-6, 0.5, 0.97])
def test_the_rough_solver_has_four_digits(radius, m):
    rng = np.random.default_rng(m)
    Abar, B = random_plant(rng, 90, m, radius)
    K, variance = 0.002 * rng.standard_normal((m, 90)), np.diag(rng.uniform(0.5, 1, m))
    loop, exact = rough_loop(Abar, B, K, variance), SecondMoment(Abar, B, K, variance)
    assert isinstance(loop._stein, rough._SingleStein)
    assert loop.margin() == pytest.approx(exact.margin(), abs=1e-4)
    W = 1e-60 * np.diag(rng.uniform(1, 2, 90))
    Y = loop.solve(W)
    assert error(Y, exact.solve(W)) < 1e-4
    assert error(Y - loop.apply(Y), W) < 1e-3


@pytest.mark.parametrize("Abar", [0.9999 * np.eye(90), 0.9 * np.eye(90) + np.eye(90, k=1)])
def test_a_slow_or_swelling_loop_gets_the_usual_solver(Abar):
    loop = rough_loop(Abar, np.ones((90, 1)), np.zeros((1, 90)), np.ones((1, 1)))
    assert not isinstance(loop._stein, rough._SingleStein)


def large_plants():
    yield random_plant(np.random.default_rng(0), 90, 4, 1.08)
    yield 0.5 * np.eye(100) + 0.45 * np.eye(100, k=-1), np.eye(100, 1)  # tanks
    rod = 0.62 * np.eye(90) + 0.2 * (np.eye(90, k=1) + np.eye(90, k=-1))
    yield rod, np.eye(90)[:, ::9]
    delay = np.eye(85, k=1)
    delay[0, 0] = 1.002
    yield delay, np.eye(85)[:, -1:]


@pytest.mark.parametrize("plant", list(large_plants()))
def test_the_answer_keeps_every_digit(plant, monkeypatch):
    (n, m), gamma = plant[1].shape, (1 + cm.mare_gamma_c(*plant)) / 2
    quick = cm.mare(*plant, np.eye(n), np.eye(m), gamma)
    monkeypatch.setattr(rough, "ROUGH_ORDER", 10**6)
    usual = cm.mare(*plant, np.eye(n), np.eye(m), gamma)
    assert error(quick.X, usual.X) < 1e-11
    assert error(quick.G, usual.G) < 1e-10
