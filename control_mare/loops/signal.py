"""Signals as linear functions of a loop's state, with coefficients that a lost packet changes.

A loop's equations are written once, in terms of ``+``, ``-``, ``@`` and "passing through a link".
Run on arrays, they simulate it. Run on these signals, they give its matrices.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from .._util import Array
from ..jump import RandomMatrix
from ..links import Channel

# A packet's arrival is gamma (1 + delta). Each delta is known by its link's name, its packet's
# number and its variance. Different products of deltas have mean zero and are uncorrelated.
_Deltas = frozenset[tuple[str, int, float]]


@dataclass(frozen=True, eq=False)
class _Source:
    """A product of deltas times a matrix. Terms that share a source add up to one."""

    deltas: _Deltas
    right: Array


@dataclass(frozen=True, eq=False)
class Signal:
    """(mean + the sum of left @ source over the terms) @ [state; noise]."""

    mean: Array
    terms: dict[_Source, Array] = field(default_factory=dict)

    __array_ufunc__ = None  # numpy then leaves ``array @ signal`` to us

    def _each(self, operation: Callable[[Array], Array]) -> Self:
        return type(self)(operation(self.mean), {s: operation(M) for s, M in self.terms.items()})

    def __getitem__(self, rows: slice) -> Self:
        return self._each(lambda M: M[rows])

    def __rmatmul__(self, factor: Array) -> Self:
        return self._each(lambda M: factor @ M)

    def __neg__(self) -> Self:
        return self._each(np.negative)

    def __add__(self, other: Self) -> Self:
        shared = {s: left + other.terms[s] for s, left in self.terms.items() if s in other.terms}
        return type(self)(self.mean + other.mean, self.terms | other.terms | shared)

    def __sub__(self, other: Self) -> Self:
        return self + -other

    @classmethod
    def stacked(cls, signals: Sequence[Self]) -> Self:
        def left(signal: Self, source: _Source) -> Array:
            return signal.terms.get(source, np.zeros((len(signal.mean), len(source.right))))

        sources = dict.fromkeys(source for signal in signals for source in signal.terms)
        terms = {s: np.concatenate([left(signal, s) for signal in signals]) for s in sources}
        return cls(np.concatenate([signal.mean for signal in signals]), terms)

    def through(self, channel: Channel, name: str) -> Self:
        """Each row times its arrival, over the channel's losses with no memory."""
        passed = self._each(lambda M: channel.gammas[:, None] * M)
        mean, terms = passed.mean.copy(), dict(passed.terms)
        for packet in range(channel.packets):
            rows = np.flatnonzero(channel.groups == packet)
            if not (variance := float(channel.variance[rows[0], rows[0]])):
                continue
            delta, place = (name, packet, variance), np.eye(len(mean))[:, rows]
            products = [(s.deltas, left[rows] @ s.right) for s, left in passed.terms.items()]
            for deltas, right in [(frozenset(), passed.mean[rows]), *products]:
                if delta not in deltas:
                    terms[_Source(deltas | {delta}, right)] = place
                    continue
                # A packet takes two values, so delta^2 = variance + (variance - 1) delta.
                terms[_Source(deltas, right)] = (variance - 1) * place
                if rest := deltas - {delta}:
                    terms[_Source(rest, right)] = variance * place
                else:
                    mean[rows] += variance * right
        return type(self)(mean, terms)

    @staticmethod
    def matrices(signals: Sequence["Signal"]) -> RandomMatrix:
        """The signals of a chain's states as one stack, with the same deltas for all."""
        widths: dict[_Deltas, int] = {}
        for signal in signals:
            for deltas in dict.fromkeys(source.deltas for source in signal.terms):
                width = sum(len(s.right) for s in signal.terms if s.deltas == deltas)
                widths[deltas] = max(widths.get(deltas, 0), width)
        mean, size = np.array([signal.mean for signal in signals]), sum(widths.values())
        left, right = np.zeros((*mean.shape[:2], size)), np.zeros((len(mean), size, mean.shape[2]))
        for i, signal in enumerate(signals):
            free = dict(zip(widths, itertools.accumulate(widths.values(), initial=0), strict=False))
            for source, factor in signal.terms.items():
                at = slice(free[source.deltas], free[source.deltas] + len(source.right))
                left[i, :, at], right[i, at], free[source.deltas] = factor, source.right, at.stop
        variances = [math.prod(variance for *_, variance in deltas) for deltas in widths]
        kind = (
            np.repeat(np.arange(len(widths)), list(widths.values())) if widths else np.zeros(0, int)
        )
        return RandomMatrix(mean, left, right, (kind == kind[:, None]) * np.array(variances)[kind])
