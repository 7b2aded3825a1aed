r"""
.. _paper-bisection:

Bisection on the weight
=======================

With one input, a weight that :ref:`Theorem 1 <paper-theorem-1>` would raise lies below the
solution, and one that it would lower lies above. So each DARE tells us on which side we are, and
the paper's last remark suggests bisection, which it calls dichotomy. It expects more accuracy
from that. Here both methods reach rounding error, so we compare their speed. The paper's example is

.. math::
   A = \begin{bmatrix} 1 & 0.5 \\ 0 & 1 \end{bmatrix}, \quad
   b = \begin{bmatrix} 0 \\ 1 \end{bmatrix}, \quad Q = I, \quad r = 10, \quad \gamma = 0.8.

It gives the paper's numbers, from the model and from 200 simulated steps without noise.
"""

import control as ct
import matplotlib.pyplot as plt
import numpy as np

import control_mare as cm

A, b = np.array([[1, 0.5], [0, 1]]), np.array([[0], [1]])
Q, r = np.eye(2), 10

data = cm.collect_data(ct.ss(A, b, np.eye(2), 0, dt=True), 200, rng=0)
from_model = cm.mare(A, b, Q, r, 0.8, algorithm="bisection")
from_data = cm.mare_qlearn(data, Q, r, 0.8, estimator="bellman", algorithm="bisection")

printed = {"X[0, 0]": 5.5114, "X[0, 1]": 5.2161, "X[1, 1]": 11.7659, "omega": 15.4415}
ours, learned = ([*run.X[np.triu_indices(2)], run.omega.item()] for run in (from_model, from_data))
print("            paper  from model   from data")
for (name, theirs), *values in zip(printed.items(), ours, learned, strict=True):
    print(f"{name:<8}{theirs:9.4f}{values[0]:12.6f}{values[1]:12.6f}")

# %%
# Which is quicker?
# -----------------
# Once the solution is bracketed, each DARE halves the bracket, whatever :math:`\gamma` is. Theorem
# 1's own iteration, ``"fixed-point"``, slows down as packets become scarce. The paper has no figure
# of bisection. Both panels mirror its **Figure 4**, the MARE's residual, here relative to X.
#
# The two methods start from the same weight. They stop by different rules, so we count the DAREs
# that each needs to bring that residual below :math:`10^{-10}`.

needed = {}
fig, axes = plt.subplots(1, 2, figsize=(9, 3.8), sharey=True, layout="constrained")
for ax, gamma in zip(axes, (0.8, 0.05), strict=True):
    for algorithm, style in ("fixed-point", "-"), ("bisection", "--"):
        residual = cm.mare(A, b, Q, r, gamma, algorithm=algorithm, omega0=10).history.residual
        ax.semilogy(np.arange(1, len(residual) + 1), residual, style, label=algorithm)
        needed[gamma, algorithm] = np.argmax(residual < 1e-10) + 1
        print(f"gamma = {gamma:<4} {algorithm:<11} {needed[gamma, algorithm]:3} DAREs")
    ax.set(title=rf"As Figure 4, at $\gamma$ = {gamma}", xlabel="DAREs solved")
    ax.legend(loc="upper right")
axes[0].set_ylabel("Relative residual of the MARE")
plt.show()

# %%
# At the paper's :math:`\gamma = 0.8` bisection is the slower of the two, and at 0.05 the quicker.
# Its residual does not fall at every step, since one midpoint can land nearer than the next.
#
# Exercises
# ---------
# 1. Bisection gains a factor of 0.5 with each DARE. Measure the factor by which Theorem 1's steps
#    shrink. Near which :math:`\gamma` do the two methods draw level?
#
#    .. answer::
#
#       Near 0.35. On a better link Theorem 1 is quicker.
#
#       >>> for gamma in (0.8, 0.35, 0.05):
#       ...     run = cm.mare(A, b, Q, r, gamma, algorithm="fixed-point")
#       ...     steps = np.diff(run.history.omega[:, 0, 0])
#       ...     print(f"gamma = {gamma}: {steps[10] / steps[9]:.2f}")
#       gamma = 0.8: 0.12
#       gamma = 0.35: 0.49
#       gamma = 0.05: 0.83
#
# 2. Solve one DARE at :math:`\omega = 15`, and one at 16. What do they prove about X?
#
#    .. answer::
#
#       The update raises 15 and lowers 16, so the solution lies between them. A DARE's solution
#       grows with its weight, so the two also bracket X. Theorem 1's iterates bound it from one
#       side only.
#
#       >>> for omega in (15, 16):
#       ...     X = ct.dlqr(A, b, Q, omega)[1]
#       ...     print(f"{omega} -> {(r + 0.2 * X[1, 1]) / 0.8:.2f}, X[1, 1] = {X[1, 1]:.2f}")
#       15 -> 15.39, X[1, 1] = 11.56
#       16 -> 15.51, X[1, 1] = 12.02
