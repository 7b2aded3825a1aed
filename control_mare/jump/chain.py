"""A Markov chain in its stationary law."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from .._util import TINY, Array


@dataclass(frozen=True, eq=False)
class Chain:
    """``transition[i, j]`` is the probability of j after i. Every state recurs."""

    transition: sparse.csr_array
    stationary: Array

    @classmethod
    def of(cls, transition: Array) -> Self:
        """Its law is found by the elimination of Grassmann, Taksar and Heyman.

        That never subtracts, so even the rarest state's probability keeps its digits.
        """
        P, law = transition.copy(), np.ones(len(transition))
        for k in range(len(P) - 1, 0, -1):
            sources = np.flatnonzero(P[:k, k])
            P[sources, k] /= P[k, :k].sum()
            P[sources, :k] += np.outer(P[sources, k], P[k, :k])
        for k in range(1, len(P)):
            law[k] = law[:k] @ P[:k, k]
            law[: k + 1] /= max(law[k], 1.0)
        return cls(sparse.csr_array(transition), np.maximum(law / law.sum(), TINY))

    def __len__(self) -> int:
        return len(self.stationary)

    def expected(self, Y: Array) -> Array:
        """For each state, the mean of Y over the next one."""
        return Y if len(self) == 1 else (self.transition @ Y.reshape(len(Y), -1)).reshape(Y.shape)

    def mean(self, Y: Array) -> Array:
        """The mean over the states of a stack of matrices. One state needs no stack."""
        return Y if Y.ndim == 2 else np.tensordot(self.stationary, Y, 1)

    def reversed(self) -> Self:
        """The chain run backward in time, by Bayes' rule."""
        if len(self) == 1:
            return self
        law = self.stationary
        return type(self)(
            sparse.csr_array(self.transition.T.multiply(law).multiply(1 / law[:, None])), law
        )

    def product(self, other: Self) -> Self:
        """Two independent chains as one, whose state is i * len(other) + j."""
        if 1 in (len(self), len(other)):
            return max(self, other, key=len)
        transition = sparse.csr_array(sparse.kron(self.transition, other.transition, "csr"))
        return type(self)(transition, np.kron(self.stationary, other.stationary))

    @cached_property
    def classes(self) -> list[tuple[Array, "Chain"]]:
        """The sets of states that never lead to each other, each as a chain of its own."""
        count, labels = connected_components(self.transition > 0, connection="strong")
        if count == 1:
            return [(np.arange(len(self)), self)]
        law = self.stationary
        return [
            (states, Chain(self.transition[states][:, states], law[states] / law[states].sum()))
            for states in (np.flatnonzero(labels == label) for label in range(count))
        ]

    def with_history(self, flags: Array, depth: int, most: int) -> tuple["Chain", Array, Array]:
        """The chain whose state also holds the flags of this state and of those just before it.

        With it come each new state's old one, and its flags from the newest to the oldest.
        """
        P = self.transition

        def successors(i: int, past: tuple[bool, ...]) -> Iterator[tuple[Any, float]]:
            row = slice(P.indptr[i], P.indptr[i + 1])
            for j, chance in zip(P.indices[row].tolist(), P.data[row].tolist(), strict=True):
                if chance:
                    yield (j, (bool(flags[j]), *past[:depth])), chance

        law = {(i, (bool(flags[i]),)): share for i, share in enumerate(self.stationary)}
        for _ in range(depth):
            before, law = law, defaultdict(float)
            for state, share in before.items():
                for successor, chance in successors(*state):
                    law[successor] += share * chance
            if len(law) > most:
                raise ValueError(
                    f"the loop is too large: to remember {depth} steps of lost measurements takes "
                    f"over {most} states. Use sensor_on_loss='hold', or shorter delays"
                )
        index = {state: k for k, state in enumerate(law)}
        moves = [(p, k, index[to]) for state, k in index.items() for to, p in successors(*state)]
        chances, *ends = zip(*moves, strict=True)
        transition = sparse.csr_array((chances, tuple(ends)), (len(law), len(law)))
        states, pasts = map(np.array, zip(*law, strict=True))
        return Chain(transition, np.maximum(list(law.values()), TINY)), states, pasts

    def sample(self, trials: int, steps: int, random: np.random.Generator) -> Array:
        """Paths of states, as (trial, time)."""
        paths = np.zeros((trials, steps), dtype=np.int32)
        if len(self) == 1:
            return paths
        uniform, P = random.random((trials, steps)), self.transition
        # Row i's cumulative probabilities fill (i, i + 1], so one search serves every trial.
        edges, last = np.cumsum(P.data), P.indptr[1:] - 1
        state = np.searchsorted(np.cumsum(self.stationary)[:-1], uniform[:, 0], "right")
        paths[:, 0] = state
        for k in range(1, steps):
            entry = np.searchsorted(edges, state + uniform[:, k], "right")
            paths[:, k] = state = P.indices[entry.clip(P.indptr[state], last[state])]
        return paths


NO_MEMORY = Chain(sparse.csr_array(np.ones((1, 1))), np.ones(1))
