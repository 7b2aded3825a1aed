"""The exponential of a matrix with its integrals, at many times at once, and the way back."""

import math
from typing import NamedTuple

import numpy as np
from numpy.linalg import LinAlgError
from scipy.linalg import sqrtm

from .._util import Array, finite, symmetric

_SHORT = 0.25  # the norm of M t up to which Taylor's series is used
_TERMS = 18  # of that series; the next would be below 1e-21
_ROOTS = 60  # square roots, which bring any double within reach of the logarithm's series


class Flow(NamedTuple):
    """What dx/dt = M x does up to each time t, as stacks."""

    map: Array  # exp(M t)
    cost: Array  # the integral of exp(M't) W exp(M t)


def flow(M: Array, W: Array, times: Array) -> Flow:
    """Van Loan's integral for times up to 1, from a short piece that is doubled again and again.

    His block matrix holds exp(-M't), which overflows for a stiff plant. Doubling cannot, and as it
    carries exp(M t) - I, a fast pole takes no digits from a slow one.
    """
    doublings, identity = _doublings(M), np.eye(len(M))
    short = 2.0**-doublings
    change, S = _series(short * M, short * W, times)
    for _ in range(doublings):
        if W.any():
            S = S + (identity + change).mT @ S @ (identity + change)
        change = 2 * change + change @ change
    return Flow(finite(identity + change), finite(symmetric(S)))


def noise_flow(M: Array, G: Array) -> tuple[Array, Array]:
    """The covariance that dx/dt = M x + G w gains by time 1, and its integral up to then.

    Their square roots are doubled. Rounding in a fast state's large variance would otherwise leak
    into the slow states, and double with them. M and G may be stacks.
    """
    doublings, identity = _doublings(M), np.eye(M.shape[-1])
    t, (nodes, weights) = 2.0**-doublings, np.polynomial.legendre.leggauss(_TERMS // 2)
    nodes = (nodes + 1) / 2
    *changes, change = _series(t * M.mT, 0 * M, np.r_[nodes, 1])[0]
    responses = [
        (t * w / 2) ** 0.5 * G.mT @ (identity + C) for w, C in zip(weights, changes, strict=True)
    ]
    root = _root_of_sum(*responses)
    total = _root_of_sum(*((t * (1 - s)) ** 0.5 * R for s, R in zip(nodes, responses, strict=True)))
    for _ in range(doublings):
        total = _root_of_sum(total, t**0.5 * root, total + total @ change)
        root = _root_of_sum(root, root + root @ change)
        change, t = 2 * change + change @ change, 2 * t
    return finite(root.mT @ root), finite(total.mT @ total)


def _root_of_sum(*roots: Array) -> Array:
    """R, where R'R is the sum of those of the given roots."""
    return np.asarray(np.linalg.qr(finite(np.concatenate(roots, axis=-2)), mode="r"))


def _doublings(M: Array) -> int:
    return math.ceil(math.log2(max(finite(np.abs(M).sum(axis=(-2, -1)).max()) / _SHORT, 1)))


def _series(M: Array, W: Array, times: Array) -> tuple[Array, Array]:
    """Taylor's series for exp(M t) - I and for the cost, where M is small."""
    powers, costs = [M], [W]
    for k in range(2, _TERMS + 1):
        powers.append(powers[-1] @ M / k)
        costs.append((M.mT @ costs[-1] + costs[-1] @ M) / k)
    series = times[:, None] ** np.arange(1, _TERMS + 1)
    return np.tensordot(series, powers, 1), np.tensordot(series, costs, 1)


def logarithm(F: Array) -> Array:
    """The principal logarithm, by square roots and a series.

    `scipy.linalg.logm` draws from numpy's global random state, which belongs to the caller.
    """
    identity, roots = np.eye(len(F)), 0
    while np.abs(F - identity).sum() > _SHORT / 4:
        if (roots := roots + 1) > _ROOTS:
            raise LinAlgError("the square roots did not converge")
        F = sqrtm(F).real
    series = [np.linalg.matrix_power(identity - F, k) / k for k in range(1, _TERMS)]
    return -(2.0**roots) * np.sum(series, axis=0)
