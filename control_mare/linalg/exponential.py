"""The exponential of a matrix with its integrals, at many times at once, and the way back."""

import math
from typing import NamedTuple

import numpy as np
from numpy.linalg import LinAlgError

from .._util import Array, finite, symmetric

_SHORT = 0.25  # the norm of M t up to which Taylor's series is used
_TERMS = 18  # of that series; the next would be below 1e-21
_ROOTS = 60  # square roots, which bring any double within reach of the logarithm's series
_ROOT_STEPS = 100  # of Denman and Beavers' iteration; ten are usual


class Flow(NamedTuple):
    """What dx/dt = M x does up to each time t, as stacks."""

    map: Array  # exp(M t)
    cost: Array  # S(t), the integral of exp(M't) W exp(M t)
    noise_cost: Array  # the integral of S, whose product with a noise's intensity is its cost


def flow(M: Array, W: Array, times: Array) -> Flow:
    """Van Loan's integrals for times up to 1, from a short piece that is doubled again and again.

    His block matrix holds exp(-M't), which overflows for a stiff plant. Doubling cannot, and as it
    carries exp(M t) - I, a fast pole takes no digits from a slow one.
    """
    size = finite(np.abs(M).sum())
    doublings = math.ceil(math.log2(max(size / _SHORT, 1)))
    short = 2.0**-doublings
    M, powers, costs = M * short, [M * short], [W * short]
    for k in range(2, _TERMS + 1):
        powers.append(powers[-1] @ M / k)
        costs.append((M.T @ costs[-1] + costs[-1] @ M) / k)
    orders = np.arange(1, _TERMS + 1)
    series, t = times[:, None] ** orders, short * times[:, None, None]
    change, S = np.tensordot(series, powers, 1), np.tensordot(series, costs, 1)
    total, identity = t * np.tensordot(series / (orders + 1), costs, 1), np.eye(len(M))
    for _ in range(doublings):
        if W.any():
            F = identity + change
            S, total, t = S + F.mT @ S @ F, total + t * S + F.mT @ total @ F, 2 * t
        change = 2 * change + change @ change
    return Flow(finite(identity + change), finite(symmetric(S)), symmetric(total))


def logarithm(F: Array) -> Array:
    """The principal logarithm, by square roots and a series. scipy's own can warn as it works."""
    identity, roots = np.eye(len(F)), 0
    while np.abs(F - identity).sum() > _SHORT / 4:
        if (roots := roots + 1) > _ROOTS:
            raise LinAlgError("the square roots did not converge")
        inverse_root, settled = identity, False
        for _ in range(_ROOT_STEPS):
            before = F
            F, inverse_root = (
                (F + np.linalg.inv(inverse_root)) / 2,
                (inverse_root + np.linalg.inv(F)) / 2,
            )
            if settled:
                break
            settled = np.allclose(F.diagonal(), before.diagonal(), rtol=1e-9, atol=0)
    series = [np.linalg.matrix_power(identity - F, k) / k for k in range(1, _TERMS)]
    return -(2.0**roots) * np.sum(series, axis=0)
