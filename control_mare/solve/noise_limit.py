"""The proof that multiplicative noise is too large for any gain.

The certificate is a Y = V'V for which the expected x'Yx never falls, whatever the command. With
M_i for [A B] and for each term of the noise, and z = [x; u], that says

    |V x|^2 <= |C z|^2 for every z, where C stacks V M_i, and what losses add to those.

It holds exactly when [V 0] = T C for some T of norm at most 1, which direct arithmetic checks.
"""

import numpy as np
from numpy.linalg import LinAlgError

from .._util import EPS, Array, NoSolutionError, finite
from ..jump import jump_loop, stability
from ..stabilizability import COUPLING_FLOOR
from .problem import Problem
from .start import Assessment, continuation, dominant_parts, with_definite_cost

_STEPS = 100  # of the search, where some tens are usual beside the limit


def require_bearable_noise(given: Problem) -> None:
    """Raise NoSolutionError if a certificate is found.

    The search lowers the radius by continuation in a discount. If no gain stabilizes, the
    discounted cost blows up along the certificate.
    """
    if not given.noise:
        return
    problem = with_definite_cost(given.balanced()[0], neutral=True)

    def assess(K: Array) -> Assessment:
        loop = jump_loop(problem.closed_loop(K))
        radius = stability(loop).radius

        def improve(discount: float) -> Array:
            X = finite(loop.solve(problem.stage_cost(K, problem.R), 1 / discount))
            for V in _dominant_roots(X):
                if (growth := _least_growth(problem, V)) >= 1 - 8 * EPS:
                    raise _too_noisy(problem, V, growth)
            return problem.step(X).K

        return radius, improve

    try:
        continuation(np.zeros_like(problem.B.T), assess, steps=_STEPS)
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
    error.certificate = problem.restore_cost(V.T @ V)
    return error
