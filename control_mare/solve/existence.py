"""Proofs that no gain stabilizes: the bursts are too long, or the noise is too large.

The certificate is a Y = V'V for which the expected x'Yx never falls, whatever the command. For the
noise, with M_i for [A B] and for each of its terms, and z = [x; u], that says

    |V x|^2 <= |C z|^2 for every z, where C stacks V M_i, and what losses add to those.

It holds exactly when [V 0] = T C for some T of norm at most 1, which direct arithmetic checks.
"""

import numpy as np
from numpy.linalg import LinAlgError

from .._util import EPS, Array, NoSolutionError, norm
from ..jump import RandomMatrix, jump_loop
from ..linalg import spectral_radius
from ..stabilizability import (
    COUPLING_FLOOR,
    Cluster,
    format_mode,
    inexact_eigenvalues,
    require_stabilizable,
    stabilizable_modes,
)
from .frame import Frame
from .problem import Problem
from .start import dominant_parts, lower_radius, with_definite_cost

_CLEAR_GROWTH = 1e-7  # more than the error of the solve that shows it
_STEPS = 100  # of the search, where some tens are usual beside the limit


def require_possible(problem: Problem) -> None:
    """Raise NoSolutionError if the plant, the link or the noise is proved to rule out any gain."""
    if problem.is_coupled:
        _require_short_bursts(problem)
        return
    require_stabilizable(problem.A, problem.B, problem.channel, problem.names)
    if problem.noise:
        _require_bearable_noise(with_definite_cost(problem.balanced()[0], neutral=True))


def unstable_modes(problem: Problem) -> list[Cluster]:
    """Those that rounding cannot have made so."""
    modes = stabilizable_modes(problem.A, problem.B, names=problem.names)
    return [c for c in modes.unstable if not (c.blurred or inexact_eigenvalues(modes, [c], 0.0))]


def _require_short_bursts(problem: Problem) -> None:
    """Nothing holds the fastest mode in a burst, so bursts must die out faster than it grows."""
    fastest = max(unstable_modes(problem), key=lambda c: c.growth, default=None)
    if fastest is None:
        return
    link, name = problem.channel.as_a_chain(), problem.names.gamma
    lost, needed = np.flatnonzero(~link.arrives), -np.expm1(-fastest.growth)
    recovery = 1 - spectral_radius(link.chain.transition[lost][:, lost].toarray())
    if recovery <= needed + 8 * EPS:
        raise NoSolutionError(
            f"no stabilizing solution exists: the mode at {format_mode(fastest.eigenvalue)} "
            f"outgrows the bursts of {name} unless "
            f"{name if problem.channel.memoryless else 'p_recover'} > {needed:.10g}; "
            f"got {recovery:.10g}, as the chance that a long burst ends"
        )


def require_holdable(states: Problem, X: Array, unstable: int) -> None:
    """Raise if, on some modes, even a free input lets x'Ex grow from each packet to the next.

    E is X after an arrival. The modes to try are those on which X is largest once the last gain
    has acted, and no more than are known to be ``unstable``.
    """
    A, ahead, arrives = states.A, states.ahead(X), states.channel.arrives
    last = np.flatnonzero(states.decides | arrives)[-1]
    values, vectors = np.linalg.eigh(ahead[last])
    for first in dominant_parts(values):
        if len(values) - first > unstable or not values[first] > 0:
            continue
        V, root = vectors[:, first:], np.sqrt(values[first:])[:, None]
        if not norm(V.T @ A - V.T @ A @ V @ V.T) <= COUPLING_FLOOR * norm(A):
            continue
        B = states.B[last]  # through which every gain acts
        U, strengths, _ = np.linalg.svd(V.T @ B, full_matrices=False)
        B = root * U[:, strengths > COUPLING_FLOOR * norm(B)]
        E = V.T @ ahead[arrives][0] @ V / root / root.T
        if _grows(states, root * (V.T @ A @ V) / root.T, B, E):
            raise NoSolutionError(
                f"no stabilizing solution exists: {states.names.gamma} loses too many packets "
                "for the unstable modes together, and the second moment grows under every gain"
            )


def _grows(states: Problem, A: Array, B: Array, E: Array) -> bool:
    """Whether the least x'Ex after the next packet is above the present one, on this plant."""
    arrives, decides = states.channel.arrives, states.decides
    waiting = jump_loop(RandomMatrix.constant(~decides[:, None, None] * A), states.chain)
    later = np.flatnonzero(decides & ~arrives)[::-1]
    # Each later entry of a plan frees some directions of all cost. One pass for each clears them.
    for _ in range(1 + min(len(later), len(E))):
        Y = np.zeros_like(A)
        Y[arrives] = _free_minimum(A[arrives][0], B, E)
        Y, error = waiting.solve_refined(Y)
        for age in later:
            Y[age] = _free_minimum(A[age], B, states.ahead(Y)[age])
        before, E = E, states.ahead(Y)[arrives][0]
    rise = E - (1 + _CLEAR_GROWTH + len(E) * max(error, EPS) * norm(E)) * before
    rounding = len(E) * COUPLING_FLOOR * norm(before) if later.size else 0.0
    return bool(norm(before) > _CLEAR_GROWTH and np.linalg.eigvalsh(rise)[0] > -rounding)


def _free_minimum(A: Array, B: Array, Y: Array) -> Array:
    """The least |A x + B u|^2 in the metric Y, as a form in x: u removes all that it can reach."""
    values, vectors = np.linalg.eigh(Y)
    root = (vectors * np.sqrt(values.clip(min=0))).T
    reached = np.linalg.qr(root @ B)[0]
    left = root @ A - reached @ (reached.T @ root @ A)
    return left.T @ left


def _require_bearable_noise(problem: Problem) -> None:
    def refute(X: Array) -> None:
        for V in _dominant_roots(X):
            if (growth := _least_growth(problem, V)) >= 1 - 8 * EPS:
                raise _too_noisy(problem, V, growth)

    try:
        lower_radius(problem, 0 * problem.B.T, Frame.identity(*problem.B.shape), refute, _STEPS)
    except NoSolutionError:
        raise
    except LinAlgError:
        return  # rounding ended the search, which proves nothing


def _dominant_roots(X: Array) -> list[Array]:
    """Roots V of X, and of each part of it that stands far above the rest."""
    values, vectors = np.linalg.eigh(X)
    vectors = vectors * (np.abs(vectors) > COUPLING_FLOOR)
    firsts = dominant_parts(values)
    return [(vectors[:, i:] * np.sqrt(values[i:] / values[-1])).T for i in firsts if values[i] > 0]


def _least_growth(problem: Problem, V: Array) -> float:
    """A factor by which the expected |V x|^2 grows in each step, under any command, or 0."""
    n, maps = len(problem.A), [problem.plant, *problem.noise]
    values, vectors = np.linalg.eigh(problem.channel.variance)
    losses = (vectors * np.sqrt(values.clip(min=0))).T[values > COUPLING_FLOOR * values[-1]]
    maps += [M * np.r_[np.zeros(n), loss] for M in maps for loss in losses]
    now = V @ np.eye(*problem.plant.shape)
    # Each column is measured against the terms that make it up, so that units do not matter.
    sizes = np.linalg.norm(np.vstack([now, *(np.abs(V) @ np.abs(M) for M in maps)]), axis=0)
    sizes[sizes == 0] = 1
    now, ahead = now / sizes, np.vstack([V @ M for M in maps]) / sizes
    T = np.linalg.lstsq(ahead.T, now.T, rcond=COUPLING_FLOOR)[0].T
    miss = np.linalg.norm(T @ ahead - now, 2) / np.linalg.svd(now, compute_uv=False)[-1]
    return float(np.linalg.norm(T, 2) + miss) ** -2 if miss <= COUPLING_FLOOR else 0.0


def _too_noisy(problem: Problem, V: Array, growth: float) -> NoSolutionError:
    link = f" on this link ({problem.names.gamma})" if problem.channel.variance.any() else ""
    error = NoSolutionError(
        f"no stabilizing solution exists: the multiplicative noise is too large{link}. Under every "
        f"gain, the second moment is multiplied by at least {growth:.6g} in each step"
    )
    error.certificate = problem.way_back.states.form(V.T @ V)
    return error
