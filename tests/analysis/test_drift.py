"""A load that is a random walk, against closed forms and ever slower filtered loads."""

import control as ct
import numpy as np
import pytest

import control_mare as cm

from ..support import strict

pytestmark = strict

DT = 0.1
Z = ct.tf([1, 0], 1, DT)
PI, LAG = 1 + 0.1 * Z / (Z - 1), ct.ss(-1, 1, 1, 0)
TRACE = cm.PacketTrace([0.01, 0.06, np.inf, 0.035, 0.12])
CHAIN = cm.MarkovLink([[0.8, 0.2], [0.5, 0.5]], [1, None])


@pytest.mark.parametrize("link", [0.7, TRACE, CHAIN], ids=["rate", "trace", "chain"])
def test_drift_is_the_limit_of_slow_filtered_loads(link):
    def filtered(pole):
        plant = ct.ss([[-1, 1], [0, -pole]], [[1], [0]], [[1, 0]], 0)
        weights = {"Q": np.diag([1, 0.3]), "R": 0.3, "N": [[0], [0.3]]}  # R is on u + load
        noise = {"QN": np.diag([0.5, 2]), "G": np.eye(2), "RN": 0.01}
        return cm.lossy_analysis(plant, PI, link, on_loss="hold", **weights, **noise).cost

    check = cm.lossy_analysis(LAG, PI, link, on_loss="hold", Q=1, R=0.3, QN=0.5, drift=2, RN=0.01)
    errors = [abs(filtered(pole) / check.cost - 1) for pole in (1e-3, 1e-5)]
    assert errors[1] < 1e-4 and errors[1] < errors[0] / 50


def test_a_deadbeat_loop_is_left_with_one_increment():
    # x+ = u + load and u = -sum(x), so x is the load's last increment.
    plant, K = ct.ss(0, 1, 1, 0, DT), Z / (Z - 1)
    check = cm.lossy_analysis(plant, K, 1, Q=1, R=2, drift=3)
    assert check.cost == pytest.approx(3 + 2 * 3) and check.covariance == pytest.approx(3)


def test_a_state_that_follows_the_load_costs_only_if_it_is_weighed():
    options = {"on_loss": "hold", "integral_action": 1, "drift": 1, "dt": DT}
    free, weighed = (
        cm.lossy_analysis(LAG, [1, 1], 0.8, Q=np.diag([1, q]), **options) for q in (0, 1)
    )
    assert 0 < free.cost < weighed.cost == np.inf
    assert free.covariance[0, 0] < free.covariance[1, 1] == np.inf
    assert "follows the drift" not in str(free)


@pytest.mark.parametrize(("K", "on_loss"), [(ct.tf(5, 1, DT), "hold"), (PI, "zero")])
def test_a_load_that_is_not_rejected_costs_without_bound(K, on_loss):
    check = cm.lossy_analysis(LAG, K, 0.8, on_loss=on_loss, Q=1, drift=1)
    assert check.stable and check.cost == np.inf and "follows the drift" in str(check)


def test_drift_must_be_a_covariance():
    with pytest.raises(ValueError, match="drift must be positive semidefinite"):
        cm.lossy_analysis(LAG, PI, 1, Q=1, drift=-1)
