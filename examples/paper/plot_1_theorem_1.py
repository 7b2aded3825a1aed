r"""
.. _paper-theorem-1:

Theorem 1: one input, any start
===============================

The MARE's solution also solves an ordinary DARE, if the input weight :math:`r` is replaced by the
right weight :math:`\omega`. (:doc:`/background` defines both equations.) With one input, where B is
a column b, Theorem 1 finds that weight by repeating

.. math:: \omega \leftarrow \frac{r}{\gamma} + \frac{1 - \gamma}{\gamma}\, b^T X(\omega)\, b,

where :math:`X(\omega)` solves the DARE at the present weight. Provided that :math:`\gamma` is above
the critical rate :math:`\gamma_c`, the weight moves steadily to its limit from every positive
start. At or below :math:`\gamma_c` there is no solution, and it grows without bound.

The paper's example is a double integrator, whose :math:`\gamma_c` is 0:

.. math::
   A = \begin{bmatrix} 1 & 0.5 \\ 0 & 1 \end{bmatrix}, \quad
   b = \begin{bmatrix} 0 \\ 1 \end{bmatrix}, \quad Q = I, \quad r = 10, \quad \gamma = 0.8.

It starts at :math:`\omega_0 = 10`. Our X and :math:`\omega` agree with it to every printed digit.
"""

import matplotlib.pyplot as plt
import numpy as np

import control_mare as cm

A, b = np.array([[1, 0.5], [0, 1]]), np.array([[0], [1]])
Q, r, gamma = np.eye(2), 10, 0.8

result = cm.mare(A, b, Q, r, gamma, algorithm="fixed-point", omega0=10)

printed = {"X[0, 0]": 5.5114, "X[0, 1]": 5.2161, "X[1, 1]": 11.7659, "omega": 15.4415}
ours = [*result.X[np.triu_indices(2)], result.omega.item()]
print("            paper        ours")
for (name, theirs), value in zip(printed.items(), ours, strict=True):
    print(f"{name:<8}{theirs:9.4f}{value:12.6f}")

# %%
# From any start
# --------------
# The paper draws its four figures for :ref:`Algorithm 1 <paper-algorithm-1>`, which has no model.
# The right panel mirrors its **Figure 4**, with the model: it shows the *residual*, the amount by
# which the two sides of the MARE differ. The left panel shows the weight, whose steps are its
# **Figure 3**.


def residual(X):
    F = b.T @ X @ A
    return np.linalg.norm(A.T @ X @ A - gamma * F.T @ F / (b.T @ X @ b + r) + Q - X)


weights = {}
fig, (left, right) = plt.subplots(1, 2, figsize=(9, 3.8), layout="constrained")
for omega0, style in (0.1, "v:"), (10, "o-"), (100, "s--"), (10_000, "^-."):
    history = cm.mare(A, b, Q, r, gamma, algorithm="fixed-point", omega0=omega0).history
    steps, weights[omega0] = np.arange(1, len(history) + 1), history.omega[:8, 0, 0]
    left.semilogy(steps[:8], weights[omega0], style, label=rf"$\omega_0$ = {omega0}")
    right.semilogy(steps, [residual(X) for X in history.X], style, markersize=4)
left.set(title="The weight", xlabel="DAREs solved", ylabel=r"$\omega$")
right.set(title="As Figure 4: the MARE", xlabel="DAREs solved", ylabel="Norm of the residual")
right.locator_params(axis="x", integer=True)
left.legend()
plt.show()

# %%
# A start below the solution rises to it, and one above falls. Neither overshoots.
#
# The paper reports an error of :math:`10^{-7}` after 7 iterations. We find a residual of
# :math:`3.9 \times 10^{-6}` after 7 DAREs, and below :math:`10^{-7}` only after 9. The paper does
# not say which error it measures, or how it counts.

for count in (7, 8, 9):
    print(f"{count} DAREs: residual {residual(result.history.X[count - 1]):.1e}")

# %%
# Exercises
# ---------
# 1. Give the paper's :math:`\omega` to ``dlqr``. Do you get the MARE's X? Do you get its gain G?
#
#    .. answer::
#
#       You get X, but only :math:`\gamma G`. The two gains have the same numerator, and
#       :math:`b^T X b + \omega = (b^T X b + r) / \gamma`. So the DARE's gain gives the *mean*
#       input, and the command that is sent must be larger.
#
#       >>> import control as ct
#       >>> K, S, _ = ct.dlqr(A, b, Q, result.omega)
#       >>> np.allclose(S, result.X), np.allclose(K, result.G), np.allclose(K, gamma * result.G)
#       (True, False, True)
#
# 2. Run the update by hand for :math:`x^+ = 2x + u`, with q = r = 1 and :math:`\gamma = 0.7`. That
#    is below its :math:`\gamma_c` of 0.75. By which factor does the weight come to grow?
#
#    .. answer::
#
#       At a large weight :math:`X \approx (2^2 - 1)\,\omega`, which is the paper's Lemma 1. So the
#       factor is :math:`3 (1 - \gamma) / \gamma = 1.286`. It is 1 exactly at :math:`\gamma_c`.
#
#       >>> omega = 1
#       >>> for _ in range(40):
#       ...     previous, omega = omega, (1 + 0.3 * ct.dlqr(2, 1, 1, omega)[1].item()) / 0.7
#       >>> print(f"{omega / previous:.3f}")
#       1.286
