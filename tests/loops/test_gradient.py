"""The one gradient, against central differences of the exact cost."""

from dataclasses import replace

import control as ct
import numpy as np
import pytest

import control_mare as cm
from control_mare.analysis import check_loops
from control_mare.loops import Assumptions, Controller, Criterion, cost_gradient

from ..support import strict

pytestmark = strict

MOTOR = ct.ss([[0, 1], [-1, -2]], [[0, 0.3], [4, 1]], [[1, 0], [0.2, 1]], 0)
TRACE = cm.PacketTrace([0.03, np.inf, 0.17, 0.08, 0.1, 0.01, np.inf], period=0.1)
CHAIN = cm.MarkovLink([[0.7, 0.2, 0.1], [0.5, 0.3, 0.2], [0.6, 0.1, 0.3]], [0.4, 1.2, None])
LOOPS = {
    "independent": (
        cm.IndependentLinks([0.8, 0.6]),
        {"sensor_gamma": cm.IndependentLinks([0.9, 0.7])},
    ),
    "a chain": (CHAIN, {"sensor_gamma": 0.8}),
    "a trace": (TRACE, {}),
    "a trace beside a rate": (0.8, {"sensor_gamma": TRACE}),
    "a trace beside a chain": (TRACE, {"sensor_gamma": CHAIN, "timing": "clock"}),
    "multiplicative": (0.8, {"multiplicative": [(0.1 * np.eye(2), 0), (0, 0.2 * np.eye(2))]}),
}


@pytest.mark.parametrize("drift", [None, np.eye(2)])
@pytest.mark.parametrize("name", LOOPS)
@np.errstate(divide="ignore")  # as the public functions have it
def test_it_gives_the_slope_of_the_cost(rng, name, drift):
    gamma, said = LOOPS[name]
    plant = ct.c2d(MOTOR, 0.1) if "multiplicative" in said else MOTOR
    drift = None if "multiplicative" in said else drift  # under which it has no finite cost
    K = ct.ss(np.eye(2), 0.02 * np.linalg.inv(MOTOR.dcgain()), np.eye(2), 0.05 * np.eye(2), 0.1)
    criterion = Criterion(np.eye(2), np.eye(2), None, np.eye(2), 0.1 * np.eye(2), None, drift)
    (loop,) = check_loops(plant, K, gamma, Assumptions(on_loss="hold", **said), criterion)
    direction = rng.standard_normal((4, 4))
    direction[:2, :2] *= drift is None  # under a load, the integrators must stay

    def cost(step):
        return replace(
            loop, controller=Controller.of(loop.controller.theta + step * direction, 2)
        ).cost

    slope = np.vdot(cost_gradient(replace(loop, quick=True)).gradient, direction)
    assert loop.margin() > 0 and slope == pytest.approx((cost(1e-7) - cost(-1e-7)) / 2e-7, rel=1e-5)
