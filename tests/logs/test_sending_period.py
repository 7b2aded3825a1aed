import io

import numpy as np
import pytest

import control_mare as cm

from ..support import strict

pytestmark = strict

COUNT = np.arange(2000)


def period(milliseconds):
    rows = "".join(f"{i},{time}\n" for i, time in enumerate(milliseconds))
    return cm.read_packets(io.StringIO("n,t\n" + rows), sequence="n", sent="t", unit="ms").period


@pytest.mark.parametrize(("true", "tick"), [(20, 15.625), (10, 15.625), (1.25, 1), (12.5, 10)])
def test_a_coarse_clock(true, tick):
    assert period(COUNT * true // tick * tick) == pytest.approx(true / 1000, rel=0.011)


@pytest.mark.parametrize(
    "times", [COUNT // 60 * 1200 + COUNT % 60 * 0.1, np.cumsum(np.where(COUNT < 1100, 10, 50))]
)
def test_clumps_and_changing_rates_are_ambiguous(times):
    with pytest.raises(cm.DataError, match="period is ambiguous.*Give period="):
        period(times)
