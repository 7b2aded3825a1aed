"""What the design functions add to a plant: process noise and integrators."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from control.exception import ControlDimension
from scipy import sparse
from scipy.sparse.csgraph import structural_rank

from .._util import (
    Array,
    NoSolutionError,
    checks,
    double_precision,
    finite,
    square_root,
    symmetric,
)
from ..solve import naming


def process_noise(B: Array, QN: Any, G: Any, root: bool = False) -> Array:
    """The covariance that QN adds to the state, through G or else through B.

    Its ``root`` is found without forming it, and so keeps its rank.
    """
    (n, m), shape = B.shape, checks.real_array("QN", QN).shape
    if G is None and shape == (n, n) != (m, m):
        raise ControlDimension(
            f"QN must have shape {(m, m)}, since the noise enters through "
            f"B; got shape {shape}. For noise on each state, add G=np.eye({n})"
        )
    G = B if G is None else checks.matrix("G", G, n)
    QN = checks.semidefinite_matrix("QN", QN, G.shape[1])
    with double_precision("hold the covariance G QN G'"):
        return finite(G @ square_root(QN) if root else symmetric(G @ QN @ G.T))


@dataclass(frozen=True, eq=False)
class IntegralAction:
    """A design's ``integral_action``, which keeps its meaning on a plant of the other time base."""

    C: Array
    over_time: bool  # they add up dt C x, as for a continuous plant, and not C x

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.array(self.C, dtype)


def with_integrators(A: Array, B: Array, integral_action: Any) -> tuple[Array, Array]:
    """The plant on [x; z], where z+ = z + C x for the C in ``integral_action``, as in dlqr."""
    if integral_action is None:
        return A, B
    *stack, n, _ = B.shape
    C = checks.matrix("integral_action", integral_action, None, n)
    members, added = [(0, 0)] * len(stack), (0, len(C))
    extended = np.pad(A, [*members, added, added])
    extended[..., n:, :] = np.hstack([C, np.eye(len(C))])
    return extended, np.pad(B, [*members, added, (0, 0)])


def require_trackable(A: Array, B: Array) -> None:
    """Hautus' test at 1, by the pattern of nonzeros alone, for a plant with its integrators."""
    *stack, n, _ = B.shape
    nonzero = np.concatenate([A - np.eye(n), B], axis=-1) != 0
    firsts = np.unique(nonzero.reshape(math.prod(stack), -1), axis=0, return_index=True)[1]
    for index in (np.unravel_index(first, stack) for first in np.sort(firsts)):
        if structural_rank(sparse.csr_array(nonzero[index])) < n:
            with naming(index):
                raise NoSolutionError(
                    "the plant cannot be stabilized at any arrival rate: the inputs cannot hold "
                    "all the integrators of integral_action still. Integrate fewer signals, at "
                    "most one for each input"
                )
