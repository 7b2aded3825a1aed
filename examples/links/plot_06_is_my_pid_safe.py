r"""
6. Is my PID safe on this link?
===============================

You have a PID controller that works on the bench, and you want to move it across a wireless link.
You run ``ping`` at the loop's own rate for two minutes, and it reports that 7% of the packets were
lost. Is that good enough?

**The log here is simulated.** We write what Linux's ``ping`` would print on a made-up link. Most of
its outages last a packet or two, and a few last much longer.
"""

import io

import control as ct
import matplotlib.pyplot as plt
import numpy as np

import control_mare as cm

rng, dt, count = np.random.default_rng(0), 0.02, 6000
milliseconds = rng.gamma(8, 1.5, count)
for start in np.flatnonzero(rng.random(count) < 0.02):
    milliseconds[start : start + min(rng.zipf(2), 30)] = np.inf

replies = [
    f"64 bytes from 192.0.2.1: icmp_seq={number} ttl=64 time={time:.1f} ms"
    for number, time in enumerate(milliseconds, start=1)
    if np.isfinite(time)
]
lines = [
    "PING robot (192.0.2.1) 56(84) bytes of data.",
    *replies,
    f"{count} packets transmitted, {len(replies)} received, "
    f"{1 - len(replies) / count:.0%} packet loss, time {20 * (count - 1)}ms",
]
print(*lines[:3], "...", lines[-1], sep="\n")

# %%
# :func:`~control_mare.read_packets` turns the log into a *trace*: the latency of each packet, which
# is infinite if it was lost. With a real log, pass the file's name.

trace = cm.read_packets(io.StringIO("\n".join(lines)))
print(trace)

# %%
# The plant is an upright pendulum, :math:`\ddot\theta = 20 (\theta + u + w)`, with a random torque
# w. The linear model holds to about 0.3 rad. The controller is an ordinary transfer function, and
# acts as it would in ``control.feedback``. The actuator holds its last command until a new one
# comes.

plant = ct.ss([[0, 1], [20, 0]], [[0], [20]], [[1, 0]], 0).sample(dt)
z = ct.tf([1, 0], 1, dt)
pid = 4 + 4 * dt * z / (z - 1) + 0.5 * (z - 1) / (dt * z)


def check(link):
    return cm.lossy_analysis(plant, pid, link, on_loss="hold", QN=0.01, timing="clock")


# %%
# A ping's time is a round trip, so it stands for both directions, and we give it to one link. We
# ask in two ways.
#
# - **On the trace itself**, repeated for ever. This assumes nothing about the link, and gives the
#   variance at the worst moment.
# - **On a Markov chain fitted to it.** This has the same delays and outages, as often as they were
#   measured, but in any order. Two long outages may then come close together.
#
# What if only the loss rate mattered? Then we could shuffle the packets and get the same answers.
# The shuffled trace has exactly the same losses and latencies, and lacks only the bursts.

shuffled = cm.PacketTrace(rng.permutation(trace.latency), period=dt)
logs = {"shuffled": shuffled, "as logged": trace}
for name, log in logs.items():
    on_trace, on_chain = check(log), check(cm.MarkovLink.from_trace(log, timing="clock"))
    usual, worst = np.sqrt([on_trace.covariance[0, 0], on_trace.peak_variance[0]])
    print(f"{name}\n  trace: RMS angle {usual:.3f} rad, and {worst:.3f} at the worst moment")
    print(f"  chain: {on_chain}")

# %%
# To see why they differ, follow each trace in time. ``second_moment`` is the exact mean square of
# each state, over all the random torques.

fig, axes = plt.subplots(2, 2, figsize=(9, 5), sharex=True, sharey="row", layout="constrained")
for (top, bottom), (name, log) in zip(axes.T, logs.items(), strict=True):
    run = cm.lossy_response(
        plant, pid, log, timepts=120, on_loss="hold", QN=0.01, timing="clock", rng=0
    )
    silence = np.zeros(len(run.time))
    for k in np.flatnonzero(~run.arrivals[0]):
        silence[k] = silence[k - 1] + dt
    top.plot(run.time, silence, color="black", linewidth=0.8)
    top.set_title(name.capitalize())
    bottom.plot(run.time, np.sqrt(run.second_moment[0]), linewidth=0.8)
    bottom.set_xlabel("Time (s)")
axes[0, 0].set_ylabel("Time since a packet (s)")
axes[1, 0].set_ylabel("RMS angle (rad)")
plt.show()

# %%
# The loss rate alone says that all is well. But during an outage the pendulum falls exponentially,
# so one outage of 40 packets does far more harm than 40 outages of one. On the trace the loop
# recovers each time, on paper, but the worst outage takes it out of its linear range. On the chain
# it is not even stable. **This PID is not safe on this link.**
#
# Exercises
# ---------
# 1. A better radio would cut every outage short. How short must they be for the chain to be stable,
#    with a worst RMS angle under 0.1 rad?
#
#    .. answer::
#
#       Twenty packets are short enough for stability, and ten for the angle too. The loss rate
#       changes far less than the verdict does.
#
#       >>> for longest in (30, 20, 10):
#       ...     latency, run = trace.latency.copy(), 0
#       ...     for k in range(count):
#       ...         run = run + 1 if np.isinf(trace.latency[k]) else 0
#       ...         if run > longest:
#       ...             latency[k] = 0.012
#       ...     better = cm.PacketTrace(latency, period=dt)
#       ...     stable = check(cm.MarkovLink.from_trace(better, timing="clock")).stable
#       ...     worst = np.sqrt(check(better).peak_variance[0])
#       ...     print(f"{longest}: {np.isinf(latency).mean():.1%} lost, {stable}, {worst:.2f} rad")
#       30: 6.7% lost, False, 0.45 rad
#       20: 6.1% lost, True, 0.15 rad
#       10: 4.9% lost, True, 0.04 rad
#
# 2. Fit the two-state link of lesson 5 to ``trace.arrivals(np.inf)``. Does it have the log's long
#    outages?
#
#    .. answer::
#
#       No, and the fit warns of it. Its bursts have the right mean length, but long ones are
#       exponentially rare. The log has three of 30 packets or more, and the fit expects 0.02.
#
#       >>> import warnings
#       >>> with warnings.catch_warnings(record=True, action="always") as caught:
#       ...     simple = cm.GilbertElliott.from_trace(trace.arrivals(np.inf))
#       >>> caught[0].category.__name__
#       'MareWarning'
#       >>> bursts = count * simple.gamma * simple.p_fail
#       >>> print(f"{bursts * (1 - simple.p_recover) ** 29:.2f} expected")
#       0.02 expected
