"""The input energy that the unstable modes demand, when the state costs nothing."""

import numpy as np
import scipy.linalg
from scipy.linalg import lapack

from .._util import Array

ROUNDING = 1e-13  # a relative error above what rounding leaves in a clear coupling


def triangular_plant(parts: list[tuple[Array, Array]]) -> tuple[Array, Array]:
    """The triangular A and the B of several plants that share their inputs."""
    forms = [scipy.linalg.schur(M, output="complex") for M, _ in parts]
    B = np.vstack([U.conj().T @ B for (_, U), (_, B) in zip(forms, parts, strict=True)])
    return scipy.linalg.block_diag(*(T for T, _ in forms)), B


def mirror_energy(T: Array, B: Array) -> Array:
    """B' Y^-1 B, where T Y T' - Y = B B' and every mode of the triangular T is unstable.

    Y is too ill conditioned to invert. But its inverse solves the DARE with Q = 0 and R = I,
    which mirrors each mode in the unit circle, and that can be done one mode at a time.
    """
    k, m = B.shape
    T, B = np.array(T, dtype=complex, order="F"), B.astype(complex)
    energy = np.zeros((m, m), dtype=complex)
    for _ in range(k):
        pole, row = T[-1, -1], B[-1]
        direction = np.linalg.solve(np.eye(m) + energy, row.conj())
        strength = (row @ direction).real
        energy += (abs(pole) ** 2 - 1) / strength * np.outer(row.conj(), row)
        T[:, -1] -= B @ direction * ((pole - 1 / pole.conjugate()) / strength)
        T, U, _ = lapack.ztrexc(T, np.eye(k, dtype=complex, order="F"), k, 1)
        B = U.conj().T @ B
    return energy.real
