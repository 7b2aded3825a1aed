"""The second moments of z+ = F z + w, where F depends on the kind of step.

    backward  X = F' X+ F + stage      the cost to go
    forward   Z+ = F Z F' + noise      the second moment

A chain draws the kinds of step, or a schedule lists them. Callers need not know which.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._util import TINY, Array, finite
from ..linalg import Basis, even_norms
from .chain import Chain
from .radius import Stability, jump_loop, proved_margin, stability, stationary, worst_block
from .random_matrix import RandomMatrix

_SOLVED = 1e-12  # a relative residual, small enough to resolve the last steps of a descent


class Moments(NamedTuple):
    """Some steps of a schedule, each with a matrix for every state of the chain.

    Backward, that is the cost to go after the step. Forward, it is the second moment before it.
    """

    steps: Array
    Y: Array  # (step, state, n, n)
    error: float  # estimated, and relative


@dataclass(frozen=True, eq=False)
class Switching(ABC):
    """F is a stack, (mode, state, n, n). The schedule lists the modes, and repeats for ever.

    A chain alone has one mode, and a schedule alone has one state.
    """

    F: RandomMatrix
    chain: Chain
    schedule: Array

    @cached_property
    def shares(self) -> Array:
        """How often each kind of step comes, as (mode, state)."""
        return np.outer(np.bincount(self.schedule) / len(self.schedule), self.chain.stationary)

    @property
    @abstractmethod
    def stability(self) -> Stability:
        """The growth of the second moment per step, with the bounds that are proved."""

    @property
    def radius(self) -> float:
        """For a search: the radius, by the quickest way, and perhaps with no proof."""
        return self.stability.radius

    def margin(self) -> float:
        """Positive if the loop is proved stable, negative if unstable, and 0 if neither."""
        radius, low, high, _ = self.stability
        distance = max(abs(1 - radius), TINY)
        return distance if high < 1 else -distance if low >= 1 else 0.0

    @abstractmethod
    def moments(self, W: Array, forward: bool) -> Iterator[Moments]:
        """The steady moments of a stable loop, to which each kind of step adds its W."""


class ChainSwitching(Switching):
    """A chain alone. Two periodic chains make classes that never meet, and each is solved apart."""

    @cached_property
    def _classes(self) -> list[tuple[Array, RandomMatrix, Chain]]:
        return [(states, self.F.state((0, states)), part) for states, part in self.chain.classes]

    @cached_property
    def stability(self) -> Stability:
        return worst_block([stability(jump_loop(F, chain)) for _, F, chain in self._classes])

    def margin(self) -> float:
        return min(proved_margin(jump_loop(F, chain)) for _, F, chain in self._classes)

    def moments(self, W: Array, forward: bool) -> Iterator[Moments]:
        Y, worst = np.empty(W.shape), 0.0
        for states, F, chain in self._classes:
            # Forward, a moment is conditioned on the state just left, so the chain is reversed.
            F, chain = (F.T, chain.reversed()) if forward else (F, chain)
            solution, error = self._solve(F, chain, W[0, states if len(chain) > 1 else states[0]])
            Y[0, states], worst = chain.expected(solution), max(worst, error)
        yield Moments(np.zeros(1, dtype=int), Y, worst)

    def _solve(self, F: RandomMatrix, chain: Chain, W: Array) -> tuple[Array, float]:
        return stationary(jump_loop(F, chain), W)


class QuickChainSwitching(ChainSwitching):
    """A chain for the many trials of a search: one proof, one solve, and no estimate of error."""

    def margin(self) -> float:
        loops = (jump_loop(F.in_basis(_balanced(F)), chain) for _, F, chain in self._classes)
        return min(loop.certificate(loop.identity(), rtol=1e-3).side for loop in loops)

    def _solve(self, F: RandomMatrix, chain: Chain, W: Array) -> tuple[Array, float]:
        units = _balanced(F)
        Y = jump_loop(F.in_basis(units), chain).solve(units.form(W), rtol=_SOLVED)
        return units.inverse.form(Y), 0.0


def _balanced(F: RandomMatrix) -> Basis:
    return Basis(even_norms(finite(F.magnitude().max(axis=0))))
