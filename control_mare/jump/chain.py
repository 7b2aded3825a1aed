"""A Markov chain in its stationary law."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from .._util import EPS, TINY, Array

MOST_STATES = 20_000  # of a chain, for an exact analysis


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
        backward = self.transition.T.multiply(law).multiply(1 / law[:, None])
        return type(self)(sparse.csr_array(backward), law)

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

    def with_memory(
        self, update: Callable[[Any, int], Any], start: Any, purpose: str, remedy: str
    ) -> tuple["Chain", Array, list[Any]]:
        """The chain whose state also holds a memory, which ``update`` renews on entering a state.

        With it come each new state's old one, and its memory. That must forget its ``start``.
        """
        P, states = self.transition, [(i, update(start, i)) for i in range(len(self))]
        index, moves = {state: k for k, state in enumerate(states)}, []
        for k, (i, memory) in enumerate(states):  # which grows on the way
            row = slice(P.indptr[i], P.indptr[i + 1])
            for j, chance in zip(P.indices[row].tolist(), P.data[row].tolist(), strict=True):
                if (state := (j, update(memory, j))) not in index:
                    index[state] = len(states)
                    states.append(state)
                moves.append((chance, k, index[state]))
            if len(states) > MOST_STATES:
                raise ValueError(
                    f"the loop is too large: {purpose} takes over {MOST_STATES} states. {remedy}"
                )
        chances, *ends = zip(*moves, strict=True)
        transition = sparse.csr_array((chances, tuple(ends)), (len(states),) * 2)
        # The law is carried forward, which never subtracts, until the start is forgotten.
        law = np.pad(self.stationary, (0, len(states) - len(self)))
        reached, backward = law > 0, transition.T.tocsr()
        for _ in states:
            before, law, reached = law, backward @ law, backward @ reached > 0
            if np.allclose(law, before, rtol=100 * EPS, atol=0):
                break
        kept = np.flatnonzero(reached)
        chain = Chain(transition[kept][:, kept], np.maximum(law[kept], TINY))
        return chain, np.array([states[k][0] for k in kept]), [states[k][1] for k in kept]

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
