"""A trace in the steps of a plant: its timing, and a period other than the sample time."""

import pickle
from dataclasses import replace

import control as ct
import numpy as np
import pytest

import control_mare as cm
from control_mare.links import LOST, as_channel

from ..support import strict

pytestmark = strict


def channel(link, dt=None):
    return as_channel("gamma", link, 2, dt, exact=True)


def assert_same_chain(one, other):
    assert np.array_equal(one.arrivals, other.arrivals)
    assert np.array_equal(one.chain.transition.toarray(), other.chain.transition.toarray())


def test_a_fit_keeps_the_fractions_of_a_step():
    trace = cm.PacketTrace([0.002] * 5, period=0.1)
    link = cm.MarkovLink.from_trace(trace)
    assert link.delays == pytest.approx([0.02])
    assert cm.MarkovLink.from_trace(trace, timing="clock").delays == (1,)
    # x+ = x - 0.98 k x - 0.02 k x_before, for an integrator and k = 1.2
    found = cm.lossy_analysis(ct.ss(0, 10, 1, 0), [[1.2]], link, on_loss="hold")
    assert found.radius == pytest.approx(np.abs(np.roots([1, 0.98 * 1.2 - 1, 0.024])).max() ** 2)


@pytest.mark.parametrize("dt", [0.1, 0.25])
def test_on_the_clock_a_fit_is_the_fit_on_the_clock(rng, dt):
    latency = np.where(rng.random(600) < 0.1, np.inf, rng.gamma(2, 0.08, 600))
    latency[::7], latency[300:340] = 0.1, np.inf
    trace = cm.PacketTrace(latency, period=0.1)
    link = pickle.loads(pickle.dumps(cm.MarkovLink.from_trace(trace, dt=dt)))
    rounded = pickle.loads(pickle.dumps(channel(link))).on_the_clock()
    wanted = channel(cm.MarkovLink.from_trace(trace, dt=dt, timing="clock"))
    assert (channel(link).whole_steps, rounded.whole_steps) == (False, True)
    assert_same_chain(rounded, wanted)
    assert_same_chain(rounded.without_worst_outage(), wanted.without_worst_outage())


def test_whole_steps():
    whole = cm.PacketTrace([0.3, np.inf, 0], period=0.1)
    for link in 0.5, whole, cm.MarkovLink.from_trace(whole), cm.MarkovLink([[1]], [2]):
        assert channel(link).whole_steps
    for link in cm.PacketTrace([0.28], period=0.1), cm.MarkovLink([[1]], [2.8]):
        assert not channel(link).whole_steps


@pytest.mark.parametrize("ratio", [2, 3, 1.5, 1.25, 7 / 3, 10])
def test_every_packet_counts_equally_at_a_simple_ratio(ratio):
    trace = cm.PacketTrace.from_arrivals([1, 0] * 101, period=0.01)
    assert cm.MarkovLink.from_trace(trace, dt=0.01 * ratio).gamma == pytest.approx(0.5)
    assert np.ptp(np.bincount(channel(trace, 0.01 * ratio).logged, minlength=202)) == 0


@pytest.mark.parametrize("ratio", [1 / 1.1, 0.95, 1.03, 1.1, 1.5, 2, 2.01, np.pi, 37.3])
def test_an_outage_keeps_its_duration_in_every_phase(ratio):
    flags = np.ones(3000)
    flags[1000:1400] = 0
    link = channel(cm.PacketTrace.from_arrivals(flags, period=0.01), 0.01 * ratio)
    lost = link.newest == LOST
    outages = np.diff(np.flatnonzero(np.diff(lost)))[::2]
    assert np.abs(outages - 400 / ratio).max() < 1
    assert np.array_equal(lost, flags[link.logged] == 0)
    assert set(link.logged) == set(range(3000))
    assert len(lost) <= 2 * 3000


@pytest.mark.parametrize("period", [0.0197, np.float32(0.02), 0.0203])
def test_the_jitter_of_a_period_leaves_one_packet_in_each_step(period):
    link = channel(cm.PacketTrace(np.zeros(500), period=period), 0.02)
    assert link.logged.tolist() == list(range(500))


def test_a_step_that_is_longer_than_the_log():
    assert len(channel(cm.PacketTrace([0, 0, np.inf], period=1e-30), 1).logged) == 3


def test_the_worst_outage_is_left_out_of_every_phase():
    flags = np.ones(3000)
    flags[::50], flags[1000:1300] = 0, 0
    link = cm.MarkovLink.from_trace(cm.PacketTrace.from_arrivals(flags, period=1), dt=3)
    assert len(link.delays) > 100
    assert len(channel(link).without_worst_outage().chain) <= 3


def test_random_losses_on_top_of_a_chain_keep_its_delays():
    late = as_channel("gamma", cm.MarkovLink([[0.5, 0.5], [1, 0]], [0, 2]), 1)
    both = replace(late, gammas=np.array([0.9])).as_a_chain()
    shares = [both.chain.stationary[both.arrivals[:, 0] == delay].sum() for delay in (0, 2, LOST)]
    assert shares == pytest.approx([0.6, 0.3, 0.1])
