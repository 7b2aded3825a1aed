r"""
7. What if packets are late, and nobody acknowledges them?
==========================================================

The LQG controller of lesson 4 was told which commands arrived. Over UDP, a protocol that sends no
receipts, it is not, and commands also come late, each by a different amount. Its estimator then has
to guess the input that was applied. The larger the commands, the more a wrong guess matters, so the
estimator's error now depends on the regulator's gain. The two can no longer be designed apart, and
no Riccati equation gives the answer.

With ``acknowledged=False``, :func:`~control_mare.lossy_lqg` instead adjusts all of a linear
controller's matrices together, until no small change lowers the exact cost on the link.

**The links here are simulated.** Each loses 10% of the commands, and delays the rest at random. The
actuator takes the newest command that has arrived, and holds it.
"""

import matplotlib.pyplot as plt
import numpy as np

import control_mare as cm

dt = 0.02
plant = cm.plants.cart_pendulum(dt)
setting = {"Q": np.diag([5000, 0, 100, 0]), "R": 1, "QN": 1, "RN": 1e-6 * np.eye(2)}


def record(mean_latency, seed):
    rng = np.random.default_rng(seed)
    latency = rng.gamma(6, mean_latency / 6, 5000)
    return cm.PacketTrace(np.where(rng.random(5000) < 0.1, np.inf, latency), period=dt)


def design(link):
    return cm.lossy_lqg(plant, gamma=link, on_loss="hold", acknowledged=False, **setting)


def cost(controller, link):
    return cm.lossy_analysis(
        plant, controller, link, on_loss="hold", timing="clock", **setting
    ).cost


# %%
# We compare three controllers. All have the same weights and sensors, and none is acknowledged.
#
# - **Ordinary LQG** is the design for a perfect link.
# - **LQG for the median delay** is what a careful engineer would try next. It is the design for a
#   link whose packets all take the same number of steps, which is a Markov chain with one state.
# - **The design for the link** uses a chain that is fitted to a log.
#
# To keep the test fair, all three are judged on a *second* log, which no design has seen.

ordinary = design(1)
latencies, costs = [10, 20, 30, 40, 50, 60], []
print("latency   ordinary   median delay   for the link")
for milliseconds in latencies:
    log, test = record(milliseconds / 1000, seed=0), record(milliseconds / 1000, seed=1)
    delay = int(np.ceil(np.median(log.latency[np.isfinite(log.latency)]) / dt))
    fixed, ours = (
        design(cm.MarkovLink([[1]], [delay])),
        design(cm.MarkovLink.from_trace(log, timing="clock")),
    )
    costs.append([cost(controller, test) for controller in (ordinary, fixed, ours)])
    print(f"{milliseconds:4} ms", "{:11.2f}{:15.2f}{:15.2f}".format(*costs[-1]))

fig, ax = plt.subplots(figsize=(7.5, 4.2), layout="constrained")
styles = {"ordinary LQG": "s:", "LQG for the median delay": "^--", "designed for the link": "o-"}
for (name, style), values in zip(styles.items(), np.transpose(costs), strict=True):
    ax.semilogy(latencies, values, style, label=name)
ax.set(xlabel="Mean latency (ms)", ylabel="Cost per step, on a new log")
ax.set_title("A curve ends where its loop becomes unstable")
ax.legend()
plt.show()

# %%
# Ordinary LQG breaks down as soon as commands are often two steps late. Allowing for the median
# delay goes a long way, and on a quick link it is all that you need. As the delays spread out, it
# predicts for the wrong one ever more often. At 60 ms it costs over twice as much as the design for
# the link.
#
# The result is a plain ``StateSpace``. Its optimum is *local*: a different linear controller, or a
# nonlinear one, might do better still.
#
# Exercises
# ---------
# 1. The last design, ``ours``, expects 60 ms. What does it cost if the link gets *better*?
#
#    .. answer::
#
#       A little less at first, but a much quicker link makes it unstable. The controller predicts
#       across a delay, and its prediction is wrong when that delay is not there.
#
#       >>> for milliseconds in (60, 40, 20, 10):
#       ...     print(f"{milliseconds} ms: {cost(ours, record(milliseconds / 1000, seed=1)):.1f}")
#       60 ms: 9.7
#       40 ms: 6.6
#       20 ms: 10.3
#       10 ms: inf
#
# 2. Would it be better to throw late commands away? Design for the 30 ms link with
#    ``log.drop_late(deadline)``, at a deadline of 40 ms.
#
#    .. answer::
#
#       Not here. A late command is still newer than the one that the actuator would hold.
#
#       >>> log, test = record(0.03, seed=0), record(0.03, seed=1)
#       >>> for deadline in (0.04, 1):
#       ...     link = cm.MarkovLink.from_trace(log.drop_late(deadline), timing="clock")
#       ...     controller = design(link)
#       ...     print(f"{deadline} s: {cost(controller, test.drop_late(deadline)):.1f}")
#       0.04 s: 4.0
#       1 s: 3.5
