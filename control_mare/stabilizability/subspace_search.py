"""The search behind the critical rate of a plant with many inputs.

Take a subspace V of the m inputs, and the unstable modes that BV cannot reach. The other
m - dim V inputs must hold those modes alone. Their total growth, divided by that number of
inputs, is the *slope* of V, and -log(1 - gamma_c) is the steepest slope of all.

No subspaces are enumerated. Give each cluster's reach array orthonormal rows and let P be its
Gram matrix over the inputs. In any input coordinates, the largest eigenvalue of the sum of
growth * P bounds every slope from above. Newton's method on the coordinates either lowers that
bound to a slope that is known to be attained, or runs off along a steeper subspace. That
subspace is then confirmed by a rank test, and the two parts are searched in turn.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._util import EPS, Array, norm
from .modes import COUPLING_CAP, Cluster, orthonormal_rows

_WIDTH = 1e-11  # the wanted width of the bracket


@dataclass
class _Part:
    """A diagonal block of the reach arrays, which are kept block triangular."""

    inputs: int
    modes: Array  # how many of each cluster's
    bound: float | None = None  # on its slopes, once it is known


@dataclass(frozen=True)
class _Split:
    """Input coordinates in which some modes answer only to the first ``inputs``."""

    inputs: int
    basis: Array
    modes: list[int]
    mode_bases: list[Array]  # these put the modes in question first


def steepest_slope(clusters: Sequence[Cluster]) -> tuple[float, float, Array]:
    """A slope that is attained, a bound that none exceeds, and flags for the clusters in it."""
    growth = np.array([cluster.growth for cluster in clusters])
    tolerance = np.array([min(cluster.doubt, COUPLING_CAP) for cluster in clusters])
    arrays = [cluster.reach.copy() for cluster in clusters]
    m = arrays[0].shape[2]
    parts = [_Part(m, np.array([len(array) for array in arrays]))]
    for _ in range(50 * m):
        parts = _merge_rising(parts, growth)
        attained, involved = growth @ parts[0].modes / parts[0].inputs, parts[0].modes > 0
        if attained < growth.max():  # one mode alone takes one input
            attained, involved = growth.max(), growth == growth.max()
        pending = [i for i, part in enumerate(parts) if part.bound is None]
        if not pending:
            return attained, max(attained, *(part.bound or 0.0 for part in parts)), involved
        at = pending[0]
        part, live = parts[at], np.flatnonzero(parts[at].modes)
        first_input = sum(earlier.inputs for earlier in parts[:at])
        first_mode = sum((earlier.modes for earlier in parts[:at]), 0 * part.modes)
        columns = slice(first_input, first_input + part.inputs)
        views = [arrays[c][first_mode[c] : first_mode[c] + part.modes[c]] for c in live]
        blocks = [view[:, :, columns] for view in views]
        outcome = _bound_or_split(blocks, growth[live], tolerance[live], attained)
        if not isinstance(outcome, _Split):
            part.bound = outcome
            continue
        for array in arrays:
            array[:, :, columns] = array[:, :, columns] @ outcome.basis
        for view, basis in zip(views, outcome.mode_bases, strict=True):
            view[...] = np.tensordot(basis, view, 1)
        steep = np.zeros_like(part.modes)
        steep[live] = outcome.modes
        rest = _Part(part.inputs - outcome.inputs, part.modes - steep)
        parts[at : at + 1] = [_Part(outcome.inputs, steep), rest]
    return attained, np.inf, involved


def _merge_rising(parts: list[_Part], growth: Array) -> list[_Part]:
    """Join neighbours until the slopes fall from each part to the next."""
    merged: list[_Part] = []
    for part in parts:
        while merged and (
            growth @ (part.modes / part.inputs - merged[-1].modes / merged[-1].inputs) > _WIDTH / 10
        ):
            before = merged.pop()
            part = _Part(before.inputs + part.inputs, before.modes + part.modes)
        merged.append(part)
    return merged


def _bound_or_split(
    blocks: list[Array], growth: Array, tolerance: Array, target: float
) -> float | _Split:
    """Lower the bound on one part's slopes toward ``target``, or find where to split it."""
    if not blocks:
        return 0.0
    m = blocks[0].shape[2]
    mean = growth @ [len(block) for block in blocks] / m
    scaled = [orthonormal_rows(block)[0] for block in blocks]
    coordinates, bound, trust = np.eye(m), np.inf, 4.0
    for _ in range(150):
        grams = np.array([np.einsum("ipa,ipb->ab", block.conj(), block) for block in scaled])
        load = np.tensordot(growth, grams, 1)
        bound = min(bound, np.linalg.eigvalsh(load)[-1])
        if bound <= target + _WIDTH:
            break
        # Directions that the coordinates shrink most carry more than their share of growth.
        left, stretch, right = np.linalg.svd(coordinates)
        left, stretch, right = left[:, ::-1], stretch[::-1], right[::-1]
        shares = ((right @ grams) * right.conj()).real.sum(axis=2)
        counts = np.rint(shares.cumsum(axis=1)[:, :-1]).astype(int)
        excess = growth @ counts - mean * np.arange(1, m)
        for j in np.argsort(-excess):
            if excess[j] > -_WIDTH / 100 and stretch[j + 1] > 3 * stretch[j]:
                split = _confirm(blocks, tolerance, left, j + 1, counts[:, j])
                if split is not None:
                    return split
        if stretch[-1] > 1e15 * stretch[0]:
            break
        while trust > 1e-3:
            step = _newton_step(scaled, growth, load, mean, trust)
            trial = [orthonormal_rows(block @ step) for block in scaled]
            if growth @ [np.log(values).sum() for _, values in trial] < 100 * EPS * mean * m:
                break
            trust /= 4
        else:
            break
        scaled = [block for block, _ in trial]
        coordinates, trust = coordinates @ step, min(2 * trust, 4.0)
    return float(bound)


def _newton_step(
    blocks: list[Array], growth: Array, load: Array, mean: float, trust: float
) -> Array:
    """A change of coordinates S, with det S = 1, that lowers sum growth * logdet(K S S' K')."""
    m = len(load)
    values, U = np.linalg.eigh(load)
    gradient = np.diag(values - mean).ravel()
    damping = np.abs(values - mean).max() / trust + 100 * EPS * mean
    # In load's eigenbasis the Hessian is diag(D) - E'E.
    D = ((values[:, None] + values) / 2 + damping).ravel()
    rotated = [block @ U for block in blocks]
    E = np.concatenate([
        w**0.5 * np.einsum("ipa,jpb->ijab", block, block.conj()).reshape(-1, m * m)
        for w, block in zip(growth, rotated, strict=True)
    ])  # fmt: skip
    if len(E) < m * m:
        inner = np.linalg.solve(np.eye(len(E)) - (E / D) @ E.conj().T, E @ (gradient / D))
        H = (gradient + E.conj().T @ inner) / D
    else:
        H = np.linalg.solve(np.diag(D) - E.conj().T @ E, gradient)
    H = H.reshape(m, m)
    logs, directions = np.linalg.eigh(-(H + H.conj().T) / 2)
    return U @ directions * np.exp((logs - logs.mean()) / 2)


def _confirm(
    blocks: list[Array], tolerance: Array, basis: Array, k: int, counts: Array
) -> _Split | None:
    """Tilt V = basis[:, k:] until it misses so many modes of each cluster, if that can be."""
    tied = [(b / t, c) for b, t, c in zip(blocks, tolerance, counts, strict=True) if c]
    worst = np.inf
    for _ in range(12):
        equations = [_leak(block, basis, k, count) for block, count in tied]
        previous, worst = worst, max(norm(leak) for leak, _ in equations)
        if worst < 1e-3 or worst > previous / 2:
            break
        leaks, jacobians = (np.concatenate(side) for side in zip(*equations, strict=True))
        tilt = np.linalg.lstsq(jacobians, -leaks, rcond=1e-13)[0].reshape(k, -1)
        basis = np.linalg.qr(basis[:, k:] + basis[:, :k] @ tilt, "complete")[0][:, ::-1]
    if worst > 1:
        return None
    modes, mode_bases = [], []
    for block, allowed in zip(blocks, tolerance, strict=True):
        left, values, _ = np.linalg.svd((block @ basis[:, k:]).reshape(len(block), -1))
        modes.append(len(block) - int(np.sum(values > allowed)))
        mode_bases.append(left[:, ::-1].conj().T)
    return _Split(k, basis, modes, mode_bases)


def _leak(block: Array, basis: Array, k: int, count: int) -> tuple[Array, Array]:
    """What V still reaches of the ``count`` modes it reaches least, and the Jacobian in a tilt."""
    inside, outside = block @ basis[:, k:], block @ basis[:, :k]
    rank, powers, width = len(block) - count, *inside.shape[1:]
    flat = inside.reshape(len(block), -1)
    left, _, right = np.linalg.svd(flat)
    rows, columns = left[:, rank:].conj().T, right[rank:].conj()
    moved = np.einsum(
        "ipa,jpb->ijab", np.tensordot(rows, outside, 1), columns.reshape(-1, powers, width)
    )
    return (rows @ flat @ columns.T).ravel(), moved.reshape(-1, k * width)
