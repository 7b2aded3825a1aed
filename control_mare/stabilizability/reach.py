"""How the inputs reach a group of modes, with an error bound for each entry.

The coupling to a mode at the far end of a chain is far below the rounding error of any norm, and
still well determined. So the left invariant subspace is refined in the plant's own states, and
its error is bounded entry by entry. Such bounds do not depend on the units.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy.linalg import lapack

from .._util import Array
from .spectrum import Group, Spectrum


class Quotient(NamedTuple):
    """The plant z+ = M z + B u that the modes z = W x obey."""

    W: Array  # entries within their error are zero
    M: Array
    krylov: Array  # [B, NB, N^2 B, ...] as (mode, power, input), for N = M - eigenvalue
    error: Array  # a first-order bound on each entry of krylov


def quotient(spectrum: Spectrum, group: Group, B: Array, precision: float) -> Quotient:
    """A group's modes, if each entry of A and B has this relative error."""
    A, k = spectrum.A, len(group.members)
    W, pivots = left_subspace(spectrum, group.members)
    rest = np.setdiff1d(np.arange(len(A)), pivots)
    shifted = A[np.ix_(rest, rest)] - group.eigenvalue * np.eye(len(rest))

    # Newton's method for W A = M W. The correction to W is the sum of N^p residual S^(p + 1).
    for remaining in range(12, -1, -1):
        M, S = W @ A[:, pivots], np.linalg.inv(shifted - A[np.ix_(rest, pivots)] @ W[:, rest])
        N = M - group.eigenvalue * np.eye(k)
        residual, noise = W @ A - M @ W, precision * (abs(W) @ abs(A) + abs(M) @ abs(W))
        if not remaining or (abs(residual) <= noise / 4).all():
            break
        for _ in range(k):
            term = residual[:, rest] @ S
            W[:, rest] -= term
            residual[:, rest] = N @ term
    noise += abs(residual)

    # The errors in W, W B and M follow from the same sum.
    sources = np.hstack([B, A[:, pivots]])
    errors, error_W, resolvent = precision * abs(W) @ abs(sources), np.zeros(W.shape), S
    for p, power in enumerate(_powers(N)):
        resolvent, push = resolvent @ S if p else S, abs(power) @ noise[:, rest]
        error_W[:, rest] += push @ abs(resolvent)
        errors += push @ abs(resolvent @ sources[rest])
    error_B, error_N = np.split(errors, [B.shape[1]], axis=1)

    powers = _powers(N * (abs(N) > error_N / 3))
    krylov = powers @ (W @ B)
    error, pushes = abs(powers) @ error_B, error_N @ abs(krylov)
    for p in range(k - 1):
        error[p + 1 :] += abs(powers[p]) @ pushes[: k - 1 - p]
    return Quotient(W * (abs(W) > error_W), M, krylov.swapaxes(0, 1), error.swapaxes(0, 1))


def left_subspace(spectrum: Spectrum, members: Array) -> tuple[Array, Array]:
    """W with W A = M W, and the states at which it is the identity. Exact zeros stay exact."""
    T, k = spectrum.T, len(members)
    W, M = np.zeros((k, len(T)), dtype=complex), np.zeros((k, k), dtype=complex)
    found, identity = 0, np.eye(k)
    for j in range(members[0], len(T)):  # substitution in W T = M W, column by column
        known = W[:, :j] @ T[:j, j]
        if found < k and j == members[found]:
            W[found, j], M[:, found], M[found, found] = 1, known, T[j, j]
            found += 1
        else:
            shifted = (M - T[j, j] * identity)[:found, :found]
            W[:found, j] = lapack.ztrtrs(shifted, known[:found])[0]
    W, pivots = W @ spectrum.U.conj().T, []
    for block in spectrum.blocks:
        rows = (block.start <= members) & (members < block.stop)
        if rows.any():
            order = scipy.linalg.qr(W[rows, block], mode="r", pivoting=True)[1]
            pivots += list(block.start + order[: rows.sum()])
    W = np.linalg.solve(W[:, pivots], W)
    W[:, pivots] = identity
    return W, np.array(pivots)


def _powers(N: Array) -> Array:
    """I, N, ..., N^(k - 1), which are all that a nilpotent N has."""
    powers = [np.eye(len(N), dtype=complex)]
    for _ in range(len(N) - 1):
        powers.append(powers[-1] @ N)
    return np.array(powers)


def confirms_unreachable(A: Array, B: Array, w: Array, pole: complex, precision: float) -> bool:
    """The Popov-Belevitch-Hautus test, entry by entry, from a guess at the left eigenvector.

    It holds if a relative change of ``precision`` in each entry makes w A = pole w and w B = 0.
    """
    plant, identity = np.hstack([A, B])[w != 0], np.eye(len(A), sum(B.shape))[w != 0]
    w, touched = w[w != 0], plant.any(axis=0) | identity.any(axis=0)
    plant, identity = plant[:, touched], identity[:, touched]
    for _ in range(4):
        sizes = abs(w) @ (abs(plant) + abs(pole) * identity)
        terms = w[:, None] * (plant - pole * identity) / sizes
        if not (w.size and np.isfinite(terms).all() and np.isfinite(sizes).all()):
            break
        if abs(terms.sum(axis=0)).max() <= precision:
            return True
        # Gauss-Newton on the relative changes in the pole and in w, of which one entry is held.
        jacobian = np.vstack([-pole * (w @ identity) / sizes, terms[1:]])
        change = np.linalg.lstsq(jacobian.T, -terms.sum(axis=0))[0]
        if not abs(change[0]) < 1e-9:  # that would be another mode
            break
        pole, w = pole * (1 + change[0]), w * np.r_[1, 1 + change[1:]]
    return False
