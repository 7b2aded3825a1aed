r"""
Bisection on the weight
=======================

With one input, a weight that Theorem 1 would raise lies below the solution, and one that it would
lower lies above. The paper's last remark therefore bisects. That gains one bit per DARE whatever
:math:`\gamma` is, while Theorem 1 slows down as packets become scarce.
"""

import matplotlib.pyplot as plt
import numpy as np

import control_mare as cm

plant = cm.plants.double_integrator()
Q, R = np.eye(2), 10

fig, axes = plt.subplots(1, 2, figsize=(9, 3.8), sharey=True, layout="constrained")
for ax, gamma in zip(axes, (0.8, 0.05), strict=True):
    for algorithm in ("fixed-point", "bisection"):
        result = cm.mare(plant, Q, R, gamma, algorithm=algorithm)
        ax.semilogy(np.arange(1, result.iterations + 1), result.history.residual, label=algorithm)
        print(f"gamma = {gamma:<4} {algorithm:<11} {result.iterations:3} DAREs")
    ax.set(title=rf"$\gamma$ = {gamma}", xlabel="DAREs solved")
    ax.legend(loc="upper right")
axes[0].set_ylabel("Relative residual of the MARE")
plt.show()

# %%
# At the paper's :math:`\gamma = 0.8` bisection is the slower of the two, and at 0.05 the quicker.
# It runs on data as well, and gives the paper's weight.

data = cm.collect_data(plant, 200, rng=0)
print(f"omega = {cm.mare_qlearn(data, Q, R, 0.8, algorithm='bisection').omega[0, 0]:.4f}")
