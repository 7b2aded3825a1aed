r"""
.. _paper-theorem-2:

Theorem 2: two inputs
=====================

With several inputs, the weight :math:`\Omega` that takes the place of R is a matrix. Theorem 2
starts it at a large enough multiple of the identity, from where the updates of
:ref:`Theorem 1 <paper-theorem-1>` lower it steadily to the solution. Such a start exists if
:math:`\gamma` is above a rate :math:`\bar\gamma`, which is at least the critical rate
:math:`\gamma_c`. That rate is :math:`\beta / (1 + \beta)`, where :math:`\beta` is the limit of
:math:`\lambda_{\max}(B^T X B) / \omega` for the DARE at :math:`\Omega = \omega I`, as
:math:`\omega` grows.

The paper has no example of this, but its printed numbers still give a check. Take two copies of its
plant,

.. math::
   A = \begin{bmatrix} 1 & 0.5 \\ 0 & 1 \end{bmatrix}, \quad
   b = \begin{bmatrix} 0 \\ 1 \end{bmatrix}, \quad Q = I, \quad r = 10, \quad \gamma = 0.8,

and send both commands in one packet. Each copy must then have the paper's X and :math:`\omega`.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy.linalg import block_diag

import control_mare as cm

A, b, R = np.array([[1, 0.5], [0, 1]]), np.array([[0], [1]]), np.eye(2)
pair = cm.mare(block_diag(A, A), block_diag(b, b), np.eye(4), 10 * R, 0.8, algorithm="fixed-point")

printed = {"X[0, 0]": 5.5114, "X[0, 1]": 5.2161, "X[1, 1]": 11.7659, "omega": 15.4415}
ours = [*pair.X[:2, :2][np.triu_indices(2)], pair.omega[0, 0]]
second = [*pair.X[2:, 2:][np.triu_indices(2)], pair.omega[1, 1]]
print("            paper  first copy second copy")
for (name, theirs), *values in zip(printed.items(), ours, second, strict=True):
    print(f"{name:<8}{theirs:9.4f}{values[0]:12.6f}{values[1]:12.6f}")

# %%
# Where the theorem applies
# -------------------------
# Now take an unstable batch reactor, whose two inputs interact. We also print the lower and upper
# bounds on :math:`\gamma_c` that the paper cites from earlier work.

plant = cm.plants.batch_reactor(0.1)
gamma_c, bounds = cm.mare_gamma_c(plant), cm.mare_gamma_bounds(plant)
print(f"gamma_c   = {gamma_c:.4f}, inside [{bounds.lower:.4f}, {bounds.upper:.4f}]")
print(f"gamma_bar = {bounds.gamma_bar:.4f}")

# %%
# Between :math:`\gamma_c` and :math:`\bar\gamma` the theorem does not apply, though there is a
# solution. There ``"fixed-point"`` starts from :math:`R / \gamma` and rises instead. On the reactor
# that band is under 0.01 wide. It is wide if the inputs push in nearly the same direction, as these
# two do, which are 6 degrees apart.

A2, B2 = np.diag([1.5, 1.3]), np.array([[1, 0.9], [1, 1.1]])
print(f"gamma_c   = {cm.mare_gamma_c(A2, B2):.4f}")
print(f"gamma_bar = {cm.mare_gamma_bounds(A2, B2).gamma_bar:.4f}")

# %%
# The paper's four figures are all for one input, so these panels mirror none of them. They show the
# weight itself, whose steps are its **Figure 3**.

runs = {
    r"Batch reactor, $\gamma = 0.65 > \bar\gamma$": (plant, np.eye(4), R, 0.65),
    r"Nearly alike inputs, $\gamma = 0.65 < \bar\gamma$": (A2, B2, np.eye(2), R, 0.65),
}
paths = []
fig, axes = plt.subplots(1, 2, figsize=(9, 3.8), layout="constrained")
for ax, (title, problem) in zip(axes, runs.items(), strict=True):
    paths.append(np.linalg.eigvalsh(cm.mare(*problem, algorithm="fixed-point").history.omega[:40]))
    steps, (smaller, larger) = np.arange(1, len(paths[-1]) + 1), paths[-1].T
    ax.plot(steps, larger, "-", label="larger")
    ax.plot(steps, smaller, "--", label="smaller")
    ax.set(title=title, xlabel="DAREs solved", ylabel=r"Eigenvalues of $\Omega$", ylim=0)
    ax.legend(loc="center right")
plt.show()

# %%
# On the left the weight falls, as the theorem says. On the right it rises, to a matrix whose
# eigenvalues are far apart. No multiple of the identity is a start from which it would only fall.
#
# Exercises
# ---------
# 1. Replace the two alike inputs by their sum and their difference, scaled to the same length. What
#    becomes of :math:`\gamma_c`, and of :math:`\bar\gamma`?
#
#    .. answer::
#
#       The new inputs can do just what the old ones could, so :math:`\gamma_c` stays. But
#       :math:`\bar\gamma` falls, because a multiple of the identity now means another weight. It
#       belongs to the theorem's start, and not to the plant.
#
#       >>> mixed = B2 @ [[1, 1], [1, -1]]
#       >>> mixed /= np.linalg.norm(mixed, axis=0)
#       >>> limit, bar = cm.mare_gamma_c(A2, mixed), cm.mare_gamma_bounds(A2, mixed).gamma_bar
#       >>> print(f"{limit:.4f}, {bar:.4f}")
#       0.5556, 0.5556
#
# 2. Keep only the first of the alike inputs. Which of the paper's two bounds does :math:`\gamma_c`
#    reach now, and which did it reach with both?
#
#    .. answer::
#
#       One input reaches the upper bound, :math:`1 - 1 / (1.5 \cdot 1.3)^2`. Two reach the lower,
#       :math:`1 - 1 / 1.5^2`. :ref:`Lesson 2 <lesson-2>` explains why.
#
#       >>> print(f"{cm.mare_gamma_c(A2, B2[:, :1]):.4f}, {1 - 1 / (1.5 * 1.3) ** 2:.4f}")
#       0.7370, 0.7370
#       >>> print(f"{cm.mare_gamma_c(A2, B2):.4f}, {1 - 1 / 1.5**2:.4f}")
#       0.5556, 0.5556
