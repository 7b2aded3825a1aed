r"""
Theorem 2: two inputs
=====================

With several inputs the weight :math:`\Omega` is a matrix. Above the rate :math:`\bar\gamma`,
Theorem 2 starts from a large enough multiple of the identity, and falls monotonically to the
solution. The paper has no example of this, so we take the batch reactor.
"""

import matplotlib.pyplot as plt
import numpy as np

import control_mare as cm

plant = cm.plants.batch_reactor(0.1)
Q, R = np.eye(4), np.eye(2)

gamma_c, bounds = cm.mare_gamma_c(plant), cm.mare_gamma_bounds(plant)
print(f"gamma_c   = {gamma_c:.4f}, inside [{bounds.lower:.4f}, {bounds.upper:.4f}]")
print(f"gamma_bar = {bounds.gamma_bar:.4f}")

# %%
# Between :math:`\gamma_c` and :math:`\bar\gamma` a solution exists, but the theorem is silent.
# There ``"fixed-point"`` starts from :math:`R / \gamma` and rises instead. On this plant that band
# is very narrow, so the right-hand panel uses one whose inputs are nearly alike.

alike = np.diag([1.5, 1.3]), np.array([[1, 0.1], [1, 0.6]])
print(f"gamma_c   = {cm.mare_gamma_c(*alike):.4f}")
print(f"gamma_bar = {cm.mare_gamma_bounds(*alike).gamma_bar:.4f}")

runs = {
    r"Batch reactor, $\gamma = 0.6 > \bar\gamma$": (plant, Q, R, 0.6),
    r"Alike inputs, $\gamma = 0.6 < \bar\gamma$": (*alike, np.eye(2), R, 0.6),
}
fig, axes = plt.subplots(1, 2, figsize=(9, 3.8), layout="constrained")
for ax, (title, problem) in zip(axes, runs.items(), strict=True):
    omega = cm.mare(*problem, algorithm="fixed-point").history.omega[:40]
    steps, names = np.arange(1, len(omega) + 1), ["smaller", "larger"]
    ax.plot(steps, np.linalg.eigvalsh(omega), ".-", label=names)
    ax.set(title=title, xlabel="DAREs solved", ylabel=r"Eigenvalues of $\Omega$", ylim=0)
    ax.legend(loc="center right")
plt.show()
