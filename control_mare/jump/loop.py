"""A linear loop whose matrix jumps with a Markov chain, and the proof of its stability."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._util import EPS, TINY, Array, symmetric
from ..linalg import Coordinates, definite_each, everywhere, identity
from .chain import NO_MEMORY, Chain
from .random_matrix import RandomMatrix

_PROOF_ATTEMPTS = 6


class Certificate(NamedTuple):
    """A Y for which r Y - L(Y) is positive definite, if ``side`` is not 0.

    By Lyapunov's theorem, L's spectral radius is below r exactly when such a Y is positive
    definite. So one Y proves either verdict.
    """

    side: int  # 1: the radius is below r; -1: it is r or more; 0: rounding hides which
    Y: Array


class JumpLoop(ABC):
    """z+ = F z, where F is random and depends on the chain's state i.

    Its second-moment operator carries a cost one step back in time:

        L(Y)[i] = E[F_i' (sum over j of P[i, j] Y[j]) F_i]

    Y is a stack with a matrix for each state, or one matrix if the chain has one state. The
    subclasses differ only in how they solve r Y = L(Y) + W.
    """

    def __init__(self, F: RandomMatrix, chain: Chain = NO_MEMORY) -> None:
        self.F, self.chain = F, chain
        self.rounding: Array | None = None  # the error in each entry of F, if over one rounding

    def apply(self, Y: Array) -> Array:
        """L(Y)."""
        return self.F.congruence(self.chain.expected(Y))

    @abstractmethod
    def solve(self, W: Array, r: float = 1.0, rtol: float = 1e-9) -> Array:
        """Solve r Y = L(Y) + W. An iterative method aims at ``rtol``; callers check the outcome."""

    @cached_property
    def packing(self) -> Coordinates:
        """Y as a vector, for the Krylov methods."""
        return Coordinates(np.ones(self.F.mean.shape, dtype=bool))

    def apply_packed(self, y: Array) -> Array:
        return self.packing.pack(self.apply(self.packing.unpack(y)))

    def identity(self) -> Array:
        """The identity, in the shape of Y."""
        return np.broadcast_to(np.eye(self.F.mean.shape[-1]), self.F.mean.shape).copy()

    def solve_refined(self, W: Array) -> tuple[Array, float]:
        """Y = L(Y) + W after iterative refinement, and the relative size of its last change."""
        Y, change = self.solve(W), np.inf
        for _ in range(30):
            step = self.solve(symmetric(W + self.apply(Y) - Y), rtol=1e-3)
            diagonal = np.abs(_diagonal(Y))[..., None]
            sizes = np.sqrt(diagonal + 1e-6 * diagonal.max() + TINY**0.5)
            previous, change = change, float(np.abs(step / sizes / sizes.mT).max())
            Y = Y + step
            if change < 1e-11 or not change < previous / 2:
                break
        return Y, change

    def certificate(
        self,
        W: Array,
        r: float = 1.0,
        nearby: "JumpLoop | None" = None,
        rtol: float = 1e-9,
        guess: Array | None = None,
    ) -> Certificate:
        """Prove on which side of r the radius lies, by a Y that falls by about W > 0 per step.

        The solver only proposes Y, so a ``nearby`` loop that is already factorized will do,
        or a ``guess``.
        Direct arithmetic decides, with an allowance for its own rounding. A change of units
        changes neither, so the proof holds in the caller's.
        """
        solver, identity = nearby or self, np.eye(W.shape[-1])
        Y = solver.solve(W, r, rtol) if guess is None else guess
        for attempt in range(_PROOF_ATTEMPTS):
            if not np.isfinite(Y).all():
                break
            definite = _all_definite(Y)
            sizes = _diagonal(Y) if definite else _entry_bounds(Y, _diagonal(W))
            decrease = r * Y - self.apply(Y)
            rounding = _allowance(self.F, r * sizes, self.chain.expected(sizes), self.rounding)
            allowance = rounding[..., None] * identity
            if _all_definite(decrease - allowance - W / 2):
                if definite:
                    return Certificate(1, Y)
                if not _all_definite(Y + 4 * len(identity) * EPS * sizes[..., None] * identity):
                    return Certificate(-1, Y)
            if attempt % 2:  # ask for a decrease that rounding cannot hide
                W = W + 8 * allowance
            Y = Y + solver.solve(W - decrease, r, rtol)
        return Certificate(0, Y)


def _allowance(F: RandomMatrix, now: Array, ahead: Array, errors: Array | None = None) -> Array:
    """A bound on the rounding error in Y - E[F' Z F], as a diagonal.

    ``now`` and ``ahead`` are the diagonals of Y and Z. ``errors`` are any larger ones in F.
    """
    reach = (ahead[..., None, :] @ F.magnitude() ** 2)[..., 0, :]
    allowance = 2 * now.shape[-1] * EPS * (now + reach)
    if errors is not None:
        blur = (ahead[..., None, :] @ errors**2)[..., 0, :]
        allowance += 2 * np.sqrt(blur * reach) + blur
    return allowance


def _diagonal(Y: Array) -> Array:
    return Y.diagonal(0, -2, -1)


def _all_definite(Y: Array) -> bool:
    return everywhere(definite_each(Y))


def _entry_bounds(Y: Array, units: Array) -> Array:
    """y with |Y[a, b]|^2 <= y[a] y[b], as the diagonal of a definite Y is."""
    root = np.sqrt(units)[..., None]
    return units * np.abs(Y / root / root.mT).max(axis=-1)


def proves_stable(F: RandomMatrix, Y: Array, decrease: Array) -> Any:
    """Whether Y is the certificate of `JumpLoop`, falling by half of this diagonal or more."""
    sizes = Y.diagonal(0, -2, -1)
    least = _allowance(F, sizes, sizes) + decrease / 2
    left = Y - F.congruence(Y) - least[..., None] * identity(Y.shape[-1])
    return definite_each(Y) & definite_each(left)
