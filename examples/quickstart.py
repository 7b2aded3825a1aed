"""The paper's example, with the model and without."""

import numpy as np

import control_mare as cm

plant = cm.plants.double_integrator()
Q, R, gamma = np.eye(2), 10, 0.8

known = cm.mare(plant, Q, R, gamma)
learned = cm.mare_qlearn(cm.collect_data(plant, 200, rng=0), Q, R, gamma)

for title, result in ("With the model", known), ("From data alone", learned):
    print(f"{title}: omega = {result.omega[0, 0]:.4f}\n{result}\n")
print(f"The two X differ by {np.abs(known.X - learned.X).max():.0e}.")
