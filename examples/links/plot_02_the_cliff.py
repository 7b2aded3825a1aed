r"""
.. _lesson-2:

2. Where is the cliff, and what moves it?
=========================================

As the arrival rate falls to the critical rate :math:`\gamma_c`, the optimal cost grows without
bound. We call that the cliff. The weights Q and R have no say in where it is. The plant's unstable
modes do, which are the eigenvalues of A outside the unit circle. So does the way in which the
inputs reach them.

Take three unstable modes, and give them one, two or three inputs. All the inputs travel in the same
packet, so they arrive together or not at all.
"""

import control as ct
import matplotlib.pyplot as plt
import numpy as np

import control_mare as cm

A = np.diag([1.3, -1.25, 1.2])
inputs = {
    "1 input": [[1], [1], [1]],
    "2 inputs, split": [[1, 0], [1, 0], [0, 1]],
    "2 inputs, mixed": [[1, 0], [1, 1], [0, 1]],
    "3 inputs": np.eye(3),
}

fig, ax = plt.subplots(figsize=(7.5, 4.2), layout="constrained")
for (name, B), style in zip(inputs.items(), ["-", "--", "-.", ":"], strict=True):
    plant = ct.ss(A, B, np.eye(3), 0, dt=True)
    sweep = cm.mare_sweep(plant, np.eye(3), np.eye(plant.ninputs))
    ax.semilogy(sweep.gammas, sweep.cost, style, label=name)
    ax.axvline(sweep.gamma_c, color="silver", linewidth=1, zorder=0)
    print(f"{name:<16} gamma_c = {sweep.gamma_c:.4f}")
ax.set(xlabel=r"Arrival rate $\gamma$ (grey lines: $\gamma_c$)", ylabel="Optimal cost, trace(X)")
ax.legend(loc="upper left", bbox_to_anchor=(1, 1))
plt.show()

# %%
# These are four different plants, so compare where the curves rise, and not how high they lie.
#
# One mode :math:`\lambda` needs :math:`(1 - \gamma) |\lambda|^2 < 1`, as in
# :ref:`lesson 1 <lesson-1>`. One input can cancel only one direction of the state with each packet,
# so modes that share it must take turns, and their growth multiplies. With :math:`k` inputs, the
# work is divided by :math:`k`. If some unstable modes can be reached through only :math:`k`
# independent inputs, they need
#
# .. math:: \gamma > 1 - \Big(\prod |\lambda|\Big)^{-2/k}.
#
# The most demanding set of modes decides. That gives all four values:

for name, modes, k in [
    ("all three, on one input", [1.3, 1.25, 1.2], 1),
    ("the two that share an input", [1.3, 1.25], 1),
    ("all three, on two inputs", [1.3, 1.25, 1.2], 2),
    ("the fastest alone", [1.3], 1),
]:
    print(f"{name:<28} {1 - np.prod(modes) ** (-2 / k):.4f}")

# %%
# Exercises
# ---------
# 1. Would a fourth input move the cliff? Predict, and then check.
#
#    .. answer::
#
#       No. Three inputs already cancel the whole state whenever a packet arrives. What remains is
#       the growth of the fastest mode while packets are lost.
#
#       >>> round(cm.mare_gamma_c(A, np.hstack([np.eye(3), np.ones((3, 1))])), 4)
#       0.4083
#
# 2. In the split plant, let the second input reach the second mode with a gain of 0.001. Find
#    :math:`\gamma_c`, and the cost at :math:`\gamma = 0.55`. Is the lower cliff of any use?
#
#    .. answer::
#
#       Hardly. The cliff jumps to that of the mixed plant, however weak the coupling. But to use so
#       weak a coupling takes huge inputs, and the cost is half a million times the mixed plant's.
#
#       >>> for coupling in (0.001, 1):
#       ...     B = [[1, 0], [1, coupling], [0, 1]]
#       ...     cost = np.trace(cm.mare(A, B, np.eye(3), np.eye(2), 0.55).X)
#       ...     print(f"gamma_c = {cm.mare_gamma_c(A, B):.4f}, cost {cost:.3g}")
#       gamma_c = 0.4872, cost 1.4e+08
#       gamma_c = 0.4872, cost 274
