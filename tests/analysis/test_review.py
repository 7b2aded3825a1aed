"""What a verdict tells a design review: the signals' sizes, and the worst of a trace."""

import pickle
import re

import control as ct
import numpy as np
import pytest

import control_mare as cm

from ..packets_in_time import Setting, exact
from ..support import strict

pytestmark = strict

DOUBLING = ct.ss(2, 1, 1, 0, dt=1)  # the gain 2 is deadbeat


def outage(length):
    flags = np.ones(200)
    flags[50 : 50 + length] = 0
    return cm.PacketTrace.from_arrivals(flags)


def test_the_worst_packet_ends_the_outage():
    # Three losses leave a variance of 1 + 4 + 16 + 64, where it is usually 1.
    check = pickle.loads(pickle.dumps(cm.lossy_analysis(DOUBLING, 2, outage(3), QN=1)))
    assert check.worst_packet == 53 and check.peak_variance == pytest.approx([85])
    line = "packets 52 to 53; at packet 53 the RMS of x[0] is 9.22 times its median"
    assert line in str(check) and line in check._repr_html_()


@pytest.mark.parametrize("noise", [{}, {"QN": 1e-9}])
def test_a_loop_that_is_stable_only_on_paper_warns(noise):
    assert cm.lossy_analysis(DOUBLING, 2, outage(6), **noise).worst_packet == 56  # 74 times
    with pytest.warns(cm.MareWarning, match=r"only on paper: at packet 57 .* 1.5e\+02 times"):
        assert cm.lossy_analysis(DOUBLING, 2, outage(7), **noise).stable


def test_only_a_stable_loop_on_a_trace_has_a_worst_packet():
    assert cm.lossy_analysis(DOUBLING, 2, 0.9).worst_packet is None
    assert cm.lossy_analysis(DOUBLING, 0.5, outage(3)).worst_packet is None


def test_the_printed_rms_is_that_over_all_times():
    plant, K = ct.ss([[0, 1], [-1, -1]], [[0], [1]], [[3, 1]], 0), ct.ss(0.5, 1, 0.02, 0.1, 0.5)
    latencies = [0.1, np.inf, 0.6]
    check = cm.lossy_analysis(plant, K, cm.PacketTrace(latencies), on_loss="hold", QN=2, RN=0.1)
    for signal, Q, R in ("y", plant.C.T @ plant.C, 0), ("u", np.zeros((2, 2)), 1):
        expected = exact(Setting(plant, K, 0.5, latencies, Q, R, 2, 0.1)).cost ** 0.5
        printed = re.search(rf"{signal}\[0\] (\S+)", str(check))[1]
        assert float(printed) == pytest.approx(expected, rel=5e-4)
