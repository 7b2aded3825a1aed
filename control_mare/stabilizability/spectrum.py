"""The eigenvalues on or outside the unit circle, and how well double precision knows them.

A is permuted to block-triangular form, and each diagonal block is balanced and solved alone. The
poles of a cascade or a delay line then stay exact, however often they repeat. Inside a block,
rounding splits a repeated eigenvalue, by eps^(1/k) for a Jordan block of size k. So eigenvalues
are gathered into groups, and a group is judged by its mean, which is accurate.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy.linalg
from scipy.linalg import lapack
from scipy.sparse.csgraph import connected_components, minimum_spanning_tree

from .._util import Array, finite, norm
from ..linalg import even_norms, power_of_two

ON_CIRCLE = 1e-10  # the most that a modulus may differ from 1 and count as 1


@dataclass(frozen=True)
class Group:
    """Eigenvalues that double precision cannot tell apart."""

    members: Array  # their positions on the diagonal of the Schur form
    eigenvalue: complex  # their mean
    drift: float  # how far rounding may have moved that
    blurred: bool  # they are not one eigenvalue after all, or may lie on both sides of the circle


class Spectrum:
    """The states in ``order`` and ``units`` make A block triangular, with A = U T U'."""

    def __init__(self, A: Array, precision: float) -> None:
        self.order, self.blocks = _block_triangular(A)
        A, n = A[np.ix_(self.order, self.order)], len(A)
        self.units, self.U = np.ones(n), np.eye(n, dtype=complex)
        self._diagonal: list[tuple[slice, Array, float]] = []  # place, Schur form, error
        for block in self.blocks:
            T = A[block, block].astype(complex)
            if len(T) > 1:
                d = self.units[block] = _least_norm_units(A[block, block])
                real_form = scipy.linalg.schur(A[block, block] * (d / d[:, None]))
                T, self.U[block, block] = scipy.linalg.rsf2csf(*real_form)
            size = np.linalg.norm(finite(T), 2) if len(T) > 1 else abs(T[0, 0])
            self._diagonal.append((block, np.asfortranarray(T), precision * float(size)))
        self.A = finite(A * (self.units / self.units[:, None]))
        self.T = self.U.conj().T @ self.A @ self.U
        for block, T, _ in self._diagonal:
            self.T[block, block] = T

    def outer_groups(self) -> list[Group]:
        """The groups that may need feedback. Equal poles of different blocks form one."""
        parts = [group for block in self._diagonal for group in _groups(*block)]
        means, drifts = np.array([g.eigenvalue for g in parts]), np.array([g.drift for g in parts])
        if not parts:
            return []
        equal = np.abs(means - means[:, None]) <= 2 * (drifts + drifts[:, None])
        count, labels = connected_components(equal, directed=False)
        groups = []
        for label in range(count):
            same = [parts[i] for i in np.flatnonzero(labels == label)]
            members = np.concatenate([g.members for g in same])
            mean = complex(self.T.diagonal()[members].mean())
            drift = max(g.drift + abs(g.eigenvalue - mean) for g in same)
            groups.append(Group(np.sort(members), mean, drift, any(g.blurred for g in same)))
        return groups

    def joint_drift(self, members: Array) -> float:
        """How far rounding moves the sum of these eigenvalues."""
        chosen = np.isin(np.arange(len(self.T)), members)
        return sum(
            _isolate(T, chosen[at], noise)[1] for at, T, noise in self._diagonal if chosen[at].any()
        )


def _block_triangular(A: Array) -> tuple[Array, list[slice]]:
    """An order of the states that makes A block upper triangular, and the irreducible blocks."""
    feeds = (A != 0) | np.eye(len(A), dtype=bool)
    while not np.array_equal(feeds, wider := feeds.astype(float) @ feeds > 0):
        feeds = wider
    # A block is named by its first state, and is fed by more states than any block that feeds it.
    labels = np.argmax(feeds & feeds.T, axis=1)
    order = np.lexsort((labels, -feeds.sum(axis=1)))
    edges = np.flatnonzero(np.diff(labels[order], prepend=-1, append=-1))
    return order, list(map(slice, edges[:-1], edges[1:]))


def _least_norm_units(A: Array) -> Array:
    """The units that give an irreducible A its least Frobenius norm, so are nearest to normal.

    LAPACK's balancing stops within a factor of 2 of each neighbour, which compounds along a
    chain. Newton's method on the logarithms of the units finishes the work.
    """
    start = even_norms(A)
    couplings = np.abs(A - np.diag(A.diagonal())) * (start / start[:, None])
    logs, x = 2 * np.log(couplings / couplings.max()), np.zeros(len(A))
    for _ in range(50):
        squares = np.exp(logs + x - x[:, None])
        links = squares + squares.T
        # The shift fixes the common factor, and leaves alone what is too small to matter.
        hessian = np.diag(links.sum(axis=1) + 1e-10 * links.max()) - links
        step = np.linalg.solve(hessian, (squares - squares.T).sum(axis=1))
        while np.exp(logs + (x + step) - (x + step)[:, None]).sum() > squares.sum():
            step /= 2
        x += step
        if not np.ptp(step) > 0.2:
            break
    return start * power_of_two(np.exp(x / 2))


def _groups(block: slice, T: Array, noise: float) -> Iterator[Group]:
    """The groups of one block that an error of size ``noise`` could put on the circle or beyond."""
    values = T.diagonal()
    seeds = [
        i
        for i, value in enumerate(values)
        if abs(value) >= 1 or (abs(value) > 0.5 and _near_spectrum(T, value / abs(value), noise))
    ]
    neighbours: list[list[int]] = [[]]
    if seeds and len(T) > 1:
        # The offset keeps equal eigenvalues joined: a zero would mean no edge.
        tree = minimum_spanning_tree(np.triu(np.abs(values[:, None] - values) + 1, 1))
        neighbours = (tree + tree.T).tolil().rows
    free = np.ones(len(T), dtype=bool)
    for seed in seeds:
        if not free[seed]:
            continue
        members, free[seed] = [seed], False
        for i in members:
            for j in neighbours[i]:
                if free[j] and _near_spectrum(T, (values[i] + values[j]) / 2, noise):
                    members.append(j)
                    free[j] = False
        own, drift = _isolate(T, np.isin(np.arange(len(T)), members), noise)
        mean = complex(values[members].mean())
        # A mean off the circle does not speak for members that rounding scatters as far as it.
        straddles = drift < abs(abs(mean) - 1) < 2 * np.abs(values[members] - mean).max()
        if straddles or abs(mean) >= 1 - drift:
            blurred = straddles or not _nilpotent(own - mean * np.eye(len(own)), drift)
            yield Group(block.start + np.array(members), mean, drift, bool(blurred))


def _near_spectrum(T: Array, point: complex, noise: float) -> bool:
    """Whether an error of size ``noise`` could put an eigenvalue at this point."""
    shifted = T.copy(order="F")
    np.fill_diagonal(shifted, T.diagonal() - point)
    if np.abs(shifted.diagonal()).min() <= noise:
        return True
    # One step of inverse iteration estimates the smallest singular value. The start has no
    # pattern that a plant is likely to share.
    y, _ = lapack.ztrtrs(shifted, np.exp(1j * np.arange(len(T)) ** 2))
    y, _ = lapack.ztrtrs(shifted, y / np.abs(y).max(), trans=2)
    return not norm(y * noise) < 1


def _isolate(T: Array, chosen: Array, noise: float) -> tuple[Array, float]:
    """The chosen eigenvalues' own block, and its error: the noise times their projector's norm."""
    k = int(chosen.sum())
    if k == len(T):
        return T, noise
    T = lapack.ztrsen(~chosen, T, T, job="N", wantq=0)[0]
    skew, scale, _ = lapack.ztrsyl(T[:-k, :-k], T[-k:, -k:], T[:-k, -k:], isgn=-1)
    return T[-k:, -k:], noise * (1 + norm(skew) / scale)


def _nilpotent(N: Array, error: float) -> bool:
    """Whether this error in N accounts for the traces of all its powers."""
    power = N
    for p in range(2, len(N) + 1):
        allowed, power = p * error * (norm(power) + error), power @ N
        if abs(np.trace(power)) > allowed:
            return False
    return True
