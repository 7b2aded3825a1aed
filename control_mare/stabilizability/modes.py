"""The modes on or outside the unit circle, and which inputs reach them."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from .._util import EPS, Array, double_precision, finite, norm
from .reach import confirms_unreachable, quotient
from .spectrum import ON_CIRCLE, Group, Spectrum

NOISE = 30 * EPS  # the assumed relative error in A and B
COUPLING_FLOOR = 1e-10  # a relative coupling below this counts as zero
COUPLING_CAP = 1e-4  # one above this never does


@dataclass(frozen=True)
class Cluster(Group):
    """A group of modes as a plant of its own, in units that give each mode a reach near 1."""

    growth: float  # the mean of 2 log|member|, or 0 on the unit circle
    M: Array  # its A
    krylov: Array  # [B, NB, N^2 B, ...] as (mode, power, input), each power to a scale of its own
    error: Array  # a bound on each entry of krylov
    reach: Array  # krylov with orthonormal rows
    doubt: float  # the relative error in reach, at most 1; inf if a mode is proved out of reach

    @property
    def hidden(self) -> bool:
        """Whether rounding hides what these modes are, or whether the inputs reach them at all."""
        return self.blurred or self.doubt > 0.1


@dataclass(frozen=True)
class OuterModes:
    """The clusters that need feedback, with the inputs in the units u = input_units * u_new."""

    clusters: list[Cluster]
    input_units: Array
    spectrum: Spectrum
    B: Array  # in the spectrum's states and the caller's inputs

    @property
    def unreachable(self) -> list[complex]:
        return [cluster.eigenvalue for cluster in self.clusters if cluster.doubt == np.inf]

    @property
    def unstable(self) -> list[Cluster]:
        return [cluster for cluster in self.clusters if cluster.growth > 0]


@double_precision("find the unstable modes")
def outer_modes(A: Array, B: Array, precision: float = NOISE) -> OuterModes:
    """Analyse a plant whose entries are known to this relative precision."""
    spectrum = Spectrum(A, precision)
    order, d, groups = spectrum.order, spectrum.units, spectrum.outer_groups()
    A, B = A[np.ix_(order, order)], B[order]
    quotients = [quotient(spectrum, group, B / d[:, None], precision) for group in groups]
    # The units of the inputs and the scale of each group depend on each other.
    e, sizes = np.ones(B.shape[1]), [part.error for part in quotients]
    scaled: list[tuple[Array, Array, Array]] = []
    for _ in range(2 if groups else 0):
        e = e * _input_units(np.concatenate([size.max(axis=1) for size in sizes]))
        scaled = [
            _clearest_scale(part.krylov * e, part.error * e, abs(group.eigenvalue))
            for group, part in zip(groups, quotients, strict=True)
        ]
        sizes = [error for _, _, error in scaled]

    clusters = []
    for group, part, (rows, krylov, error) in zip(groups, quotients, scaled, strict=True):
        pole, k = group.eigenvalue, len(group.members)
        M = part.M * (rows / rows[:, None])
        reach, strengths = orthonormal_rows(krylov)
        doubt = max(error.max() / strengths[-1], COUPLING_FLOOR) if strengths[-1] else 1.0

        growth = 0.0
        if group.blurred or abs(pole) > 1 + min(group.drift, ON_CIRCLE):
            growth = 2 * np.log(np.maximum(abs(spectrum.T.diagonal()[group.members]), 1)).mean()
        outer = group.drift < 10 * ON_CIRCLE or abs(pole) - group.drift > 1
        if doubt > COUPLING_CAP and outer and not group.blurred and np.isfinite(M).all():
            pencil = np.hstack([M / pole - np.eye(k), (krylov * (abs(krylov) > error))[:, 0]])
            y = np.linalg.svd(pencil)[0][:, -1].conj()
            w = (y * (abs(y) > COUPLING_FLOOR) / rows) @ part.W / d
            if confirms_unreachable(A, B, w, pole, precision):
                doubt = np.inf
        doubt = doubt if doubt == np.inf else min(doubt, 1.0)
        clusters.append(
            Cluster(
                **vars(group), growth=float(growth), M=M, krylov=krylov, error=error, reach=reach,
                doubt=float(doubt),
            )
        )  # fmt: skip
    return OuterModes(clusters, e, spectrum, B / d[:, None])


def _input_units(sizes: Array) -> Array:
    """Units that even out each mode's couplings to the inputs, by least squares on logarithms.

    The error bounds stand for the couplings, since they have the same units and never cancel.
    """
    present = finite(sizes) > 0
    logs, shares = np.log(sizes + ~present), present / present.sum(axis=1, keepdims=True).clip(1)
    excess = (logs - (shares * logs).sum(axis=1, keepdims=True)) * present
    laplacian = np.diag(present.sum(axis=0) + 1e-9) - shares.T @ present
    return np.exp2(np.rint(np.linalg.solve(laplacian, -excess.sum(axis=0)) / np.log(2)))


def _clearest_scale(krylov: Array, error: Array, modulus: float) -> tuple[Array, Array, Array]:
    """Units for the modes, and the two arrays in those, with the powers of N scaled as well.

    A quickly sampled chain has a small N, and its powers show only when they are magnified.
    """
    sizes = finite(abs(krylov) + error)
    divisor, attempts = np.where(sizes > 0, sizes, 1.0), []
    for magnification in 4.0 ** np.arange(12 if len(krylov) > 1 else 1):
        logs = np.log(sizes) + np.log(magnification / modulus) * np.arange(len(krylov))[:, None]
        rows = np.nan_to_num(logs.max(axis=(1, 2)), neginf=0.0)
        weights = np.exp(logs - rows[:, None, None])
        scaled, bound = krylov / divisor * weights, error / divisor * weights
        weakest = orthonormal_rows(scaled)[1][-1]
        attempts.append((weakest / (norm(bound) + EPS), (np.exp(rows), scaled, bound)))
        if norm(bound) < COUPLING_FLOOR * weakest and weakest > 0.01:
            return attempts[-1][1]
    # If no scale shows every mode, the plain one is the best for finding the missing mode.
    clarity, best = max(attempts, key=lambda attempt: attempt[0])
    return best if clarity > 1 else attempts[0][1]


def orthonormal_rows(reach: Array) -> tuple[Array, Array]:
    """An array with the same row space and orthonormal rows, and the singular values."""
    if len(reach) == 1:
        length = norm(reach)
        return reach / (length or 1.0), np.array([length])
    _, values, rows = np.linalg.svd(reach.reshape(len(reach), -1), full_matrices=False)
    return rows.reshape(-1, *reach.shape[1:]), values


def slow_quotient(A: Array, threshold: float) -> tuple[Array, Array]:
    """Orthonormal W and the matrix A_w with W'A = A_w W', for the modes beyond a modulus."""
    T, U, k = scipy.linalg.schur(A.T, sort=lambda re, im: re * re + im * im > threshold**2)
    return U[:, :k], T[:k, :k].T
