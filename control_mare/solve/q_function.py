"""The paper's Q-function and its minimum over the input, which together are a Riccati step."""

from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from .._util import LARGE, Array, symmetric
from ..jump import NO_MEMORY, Chain
from ..linalg import dense, identity

WIDE = np.longdouble  # on some platforms it is no wider than double


class Step(NamedTuple):
    """The best policy against a cost-to-go X, and what the equation leaves over at X."""

    X: Array
    K: Array  # the mean applied gain, (B'XB + omega)^-1 (B'XA + S')
    Abar: Array  # A - BK
    omega: Array
    M: Array  # B'XB + omega
    residual: Array


class QFunction:
    """The expected cost [x; u]' H [x; u] of one step and all that follows, for a cost-to-go X:

        H = cost + sum of M' ahead(X) M,    X = Hxx - Hxu Huu^-1 Hux

    M is the plant's [A B], and each [A_i B_i] of the multiplicative noise. Losses with no memory
    multiply Huu by 1 + variance, entry by entry. The arrays may have a first axis: the states of
    the link's chain, each with its own gain, or else plants that are unrelated.
    """

    plant: Array
    cost: Array
    variance: Array
    units: Array  # the caller's [x; u] over ours
    noise: tuple[Array, ...] = ()
    chain: Chain = NO_MEMORY
    whitened: Any = None  # the same in the caller's axes and the frame that leads here, if any

    def ahead(self, X: Array) -> Array:
        """For each state of the link, the expected cost-to-go at the next step."""
        if X.ndim == 2 or len(self.chain) == 1:
            return X
        return self.chain.expected(X.swapaxes(0, -3)).swapaxes(0, -3)

    def q_function(self, X: Array) -> Array:
        """H, before losses inflate it."""
        H, ahead = self.cost, self.ahead(X)
        for M in self.plant, *self.noise:
            H = H + M.mT @ ahead @ M
        return H

    def with_losses(self, H: Array) -> Array:
        """H or its last rows, with Huu inflated in place."""
        m = self.variance.shape[-1]
        H[..., -m:, -m:] *= 1 + self.variance
        return H

    def policy(self, K: Array) -> Array:
        """P with [x; u] = -P x. The array is reused by the next call."""
        self._policy[..., K.shape[-1] :, :] = K
        return self._policy

    @cached_property
    def _policy(self) -> Array:
        P: Array = np.zeros(self.plant.mT.shape)
        P[..., : P.shape[-1], :] -= identity(P.shape[-1])
        return P

    def scales(self, X: Array) -> Array:
        """Each state's own scale in X, squared."""
        return X.diagonal(0, -2, -1) + self.cost.diagonal(0, -2, -1)[..., : X.shape[-1]]

    def stage_cost(self, K: Array, omega: Array) -> Array:
        """W, not yet symmetric, for a step that costs x'Wx under K and the input weight omega."""
        n = K.shape[-1]
        return self.cost[..., :n, :n] + K.mT @ (omega @ K - 2 * self.cost[..., n:, :n])

    def step(self, X: Array, variance_scale: float = 1.0, wide: bool = False) -> Step:
        """The minimum of H, with the variance of link and noise multiplied by ``variance_scale``.

        A ``wide`` one refines the gain, and has extra digits unless it is too large to do without
        BLAS.
        """
        n, plant, ahead = X.shape[-1], self.plant, X
        if wide and n < LARGE:
            plant, ahead = plant.astype(WIDE), X.astype(WIDE)
        A, B, ahead = plant[..., :n], plant[..., n:], self.ahead(ahead)
        rows = B.mT @ ahead @ plant + self.cost[..., n:, :]  # [Hux Huu]
        Hux, Huu = rows[..., :n], symmetric(rows[..., n:])
        losses = variance_scale * self.variance * Huu
        for term in self.noise:
            rows = variance_scale * term[..., n:].mT @ ahead @ term
            added = symmetric(rows[..., n:])
            Hux, Huu, losses = Hux + rows[..., :n], Huu + added, losses + self.variance * added
        omega, Huu = self.cost[..., n:, n:] + losses, Huu + losses
        K = dense.solve(M := _double(Huu), _double(Hux))
        if wide:
            K = K + dense.solve(M, _double(Hux - Huu @ K))
        # This form is stationary in K, and adds terms where the textbook form subtracts them.
        Abar = A - B @ K
        minimum = Abar.mT @ ahead @ Abar + self.stage_cost(K, omega)
        for term in self.noise:
            closed = term[..., :n] - term[..., n:] @ K
            minimum += variance_scale * closed.mT @ ahead @ closed
        return Step(X, K, _double(Abar), _double(omega), M, symmetric(_double(minimum - X)))

    def precise_step(self, X: Array) -> Step:
        """The step, with its gain and its residual freed of most of their rounding errors."""
        return self.step(X, wide=True)


def greedy(H: Array, m: int) -> tuple[Array, Array]:
    """The textbook minimum of a given H: the gain Huu^-1 Hux, and the cost-to-go that results."""
    K = dense.solve(H[-m:, -m:], H[-m:, :-m]).astype(H.dtype)
    return K, symmetric(H[:-m, :-m] - H[:-m, -m:] @ K)


_double = partial(np.asarray, dtype=float)
