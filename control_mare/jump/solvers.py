"""Three ways to solve the coupled Lyapunov equations of a jump loop."""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import depth_first_order

from .._util import EPS, Array, norm
from ..linalg import EigenStein, Stein, dense, factor_stein, krylov_solve, triangle
from .loop import JumpLoop
from .random_matrix import RandomMatrix

_FEW_STATES = 4  # of a chain, each of which costs a Stein equation in the low-rank method
_LOW_RANK = 0.1  # of the order


class TabulatedLoop(JumpLoop):
    """A small loop, whose operator is held as one matrix on the upper triangles."""

    @cached_property
    def _table(self) -> Array:
        n, states = self.F.mean.shape[-1], len(self.chain)
        one = triangle(n)
        images = one.pack(self.F.congruence(one.basis[:, None]))
        table = np.einsum("bia,ij->iajb", images, self.chain.transition.toarray())
        return table.reshape(states * one.size, -1)

    def solve(self, W: Array, r: float = 1.0, rtol: float = 1e-9) -> Array:
        left_side = r * np.eye(len(self._table)) - self._table
        return self.packing.unpack(dense.solve(left_side, self.packing.pack(W)))


class SweptLoop(JumpLoop):
    """A larger loop, solved by GMRES with a preconditioner on two levels.

    A Stein equation of the mean loop settles the modes that are slower than the chain. A
    Gauss-Seidel sweep over the chain's states then settles the faster ones, and crosses a long
    outage in one pass.
    """

    @cached_property
    def _mean_stein(self) -> Stein:
        return factor_stein(self.chain.mean(self.F.mean))

    @cached_property
    def _states(self) -> list[tuple[int, RandomMatrix, Array, Array, Stein | None]]:
        """Each state after its successors, with them and the Stein equation of staying."""
        P, states = self.chain.transition, []
        for i in _postorder(P, int(self.chain.stationary.argmax())):
            row, F = slice(P.indptr[i], P.indptr[i + 1]), self.F.state(i)
            successors, chances = P.indices[row], P.data[row]
            stay = chances[successors == i].sum()
            stein = factor_stein(stay**0.5 * F.mean) if stay else None
            states.append((i, F, successors, chances, stein))
        return states

    def _gauss_seidel(self, W: Array, r: float) -> Array:
        Y = np.zeros_like(W)
        flat = Y.reshape(len(Y), -1)
        for i, F, successors, chances, stein in self._states:
            source = W[i] + F.congruence((chances @ flat[successors]).reshape(W.shape[1:]))
            Y[i] = source / r if stein is None else stein.solve(source, _beyond(stein, r))
        return Y

    def _precondition(self, W: Array, r: float) -> Array:
        slow = self._mean_stein.solve(self.chain.mean(W), _beyond(self._mean_stein, r))
        return slow + self._gauss_seidel(W - r * slow + self.F.congruence(slow), r)

    def solve(self, W: Array, r: float = 1.0, rtol: float = 1e-9) -> Array:
        pack, unpack = self.packing.pack, self.packing.unpack

        def left_side(w: Array) -> Array:
            Y = self._precondition(unpack(w), r)
            return pack(r * Y - self.apply(Y))

        return self._precondition(unpack(krylov_solve(left_side, pack(W), rtol)), r)


class LowRankLoop(SweptLoop):
    """A large loop whose few matrices differ from their mean M by a low rank: F_i = M + B_i K.

    Without that difference, the eigenvectors of P split the equations into Stein equations of M.
    The difference sees only the thin matrices (P Y)[i] B_i, so GMRES runs on those alone. Where
    that structure is missing, or GMRES stalls, the sweeps take over.
    """

    @cached_property
    def _structure(self) -> tuple[Array, Array, Array, list[EigenStein]] | None:
        F, stein, n = self.F, self._mean_stein, self.F.mean.shape[-1]
        rates, vectors = np.linalg.eig(self.chain.transition.toarray())
        if len(rates) > _FEW_STATES or np.iscomplexobj(rates) or np.linalg.cond(vectors) > 1e3:
            return None
        # The rows of K span those of the differences, and of the losses with no memory.
        differences = F.mean - self.chain.mean(F.mean)
        rows = np.concatenate([differences, F.right], axis=1).reshape(-1, n)
        values, directions = np.linalg.eigh(rows.T @ rows)
        K = directions[:, values > 1e3 * EPS * values[-1]].T
        if not (isinstance(stein, EigenStein) and 0 < len(K) <= _LOW_RANK * n):
            return None
        return K, differences @ K.T, vectors, [stein.scaled(rate) for rate in rates]

    def solve(self, W: Array, r: float = 1.0, rtol: float = 1e-9) -> Array:
        if self._structure is None:
            return super().solve(W, r, rtol)
        (K, B, vectors, steins), F = self._structure, self.F
        M, k, back = self.chain.mean(F.mean), len(K), np.linalg.inv(vectors)
        ahead, seen, noise = self.chain.transition @ vectors, np.dstack([B, F.left]), F.right @ K.T
        thin = [stein.thin_solve(K, np.concatenate(seen, axis=1), r) for stein in steins]

        def plain(W: Array) -> Array:
            return np.array(
                [s.solve(w, r) for s, w in zip(steins, np.tensordot(back, W, 1), strict=True)]
            )

        def source(G: Array) -> Array:
            """Z, for which the difference adds Z K + K' Z' to L(Y), if G = (P Y) seen."""
            inner = B.mT @ G[..., :k] + noise.mT @ (F.variance * (F.left.mT @ G[..., k:])) @ noise
            return M.T @ G[..., :k] + K.T @ inner / 2

        def left_side(g: Array) -> Array:
            Z = np.tensordot(back, source(g.reshape(seen.shape)), 1)
            parts = np.array([solve(z) for solve, z in zip(thin, Z, strict=True)])
            parts = parts.reshape(len(Z), len(M), len(Z), -1)
            return g - np.einsum("ij,jaib->iab", ahead, parts).ravel()

        first = (np.tensordot(ahead, plain(W), 1) @ seen).ravel()
        g = krylov_solve(left_side, first, rtol / 1000)
        if not norm(left_side(g) - first) <= max(rtol, 1e-7) * norm(first):
            return super().solve(W, r, rtol)
        half = source(g.reshape(seen.shape)) @ K
        return np.tensordot(vectors, plain(W + half + half.mT), 1)


def _postorder(P: sparse.csr_array, root: int) -> list[int]:
    """The states in the order in which a depth-first search is done with them."""
    order, parents = depth_first_order(P, root)
    path, done = list[int](), []
    for state in order:
        while path and path[-1] != parents[state]:
            done.append(path.pop())
        path.append(state)
    return done + path[::-1]


def _beyond(stein: Stein, r: float) -> float:
    """r, mirrored if need be to where this Stein equation is regular."""
    return stein.radius + max(abs(r - stein.radius), 1e3 * EPS * r)
