"""Signals as linear functions of a loop's state, with coefficients that a lost packet changes.

A loop's equations are written once. Run on arrays, as (row, trial), they simulate it. Run on these
signals, they give its matrices, for every kind of step at once.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from .._util import Array
from ..jump import RandomMatrix
from ..links import Channel

Value = Any  # a Signal, or an array with a column for each trial

# A packet's arrival is gamma (1 + delta). Each delta is known by a name, its packet's number and
# its variance. Different products of deltas have mean zero and are uncorrelated.
_Deltas = frozenset[tuple[str, int, float]]


@dataclass(frozen=True, eq=False)
class _Source:
    """A product of deltas times a matrix. Terms that share a source add up to one."""

    deltas: _Deltas
    right: Array


@dataclass(frozen=True, eq=False)
class Signal:
    """(mean + the sum of left @ source over the terms) @ [state; noise].

    Each matrix is held as (row, kind of step, column).
    """

    mean: Array
    terms: dict[_Source, Array] = field(default_factory=dict)

    __array_ufunc__ = None  # numpy then leaves ``array @ signal`` to us

    @classmethod
    def constant(cls, M: Array, kinds: int) -> Self:
        return cls(np.broadcast_to(M[:, None], (len(M), kinds, M.shape[1])))

    def __len__(self) -> int:
        return len(self.mean)

    def __getitem__(self, rows: slice | Array) -> Self:
        return mapped(lambda M: M[rows], self)

    def __rmatmul__(self, factor: Array) -> Self:
        return mapped(lambda M: np.tensordot(factor, M, 1), self)

    def __add__(self, other: Self) -> Self:
        shared = {s: left + other.terms[s] for s, left in self.terms.items() if s in other.terms}
        return type(self)(self.mean + other.mean, self.terms | other.terms | shared)

    def __sub__(self, other: Self) -> Self:
        return self + mapped(np.negative, other)

    def through(self, channel: Channel, name: str) -> Self:
        """Each row times its arrival, over the channel's losses with no memory."""
        gammas, groups = (np.resize(each, len(self)) for each in (channel.gammas, channel.groups))
        passed = mapped(lambda M: gammas[:, None, None] * M, self)
        mean, terms = passed.mean.copy(), dict(passed.terms)
        for packet in range(channel.packets):
            rows = np.flatnonzero(groups == packet)
            if not (variance := float(channel.variance[rows[0], rows[0]])):
                continue
            delta = name, packet, variance
            place = Signal.constant(np.eye(len(self))[:, rows], mean.shape[1]).mean
            products = [(_Deltas(), passed.mean[rows])]
            for source, left in passed.terms.items():
                products += [(source.deltas, np.einsum("ikj,jkc->ikc", left[rows], source.right))]
            for deltas, right in products:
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

    def times_noise(self, name: str) -> Self:
        """The signal times a random number of its own, with mean 0 and variance 1."""
        delta = _Deltas([(name, 0, 1.0)])
        identity = Signal.constant(np.eye(len(self)), self.mean.shape[1]).mean
        terms = {_Source(s.deltas | delta, s.right): left for s, left in self.terms.items()}
        return type(self)(np.zeros_like(self.mean), terms | {_Source(delta, self.mean): identity})

    def matrices(self) -> RandomMatrix:
        """The signal as a stack of random matrices, with one for each kind of step."""
        left = np.concatenate([self.mean[..., :0], *self.terms.values()], axis=-1)
        right = np.concatenate([self.mean[:0], *(source.right for source in self.terms)])
        deltas: list[_Deltas] = [source.deltas for source in self.terms for _ in source.right]
        first = np.array([deltas.index(one) for one in deltas])
        variances = [math.prod(variance for *_, variance in one) for one in deltas]
        mean, left, right = (M.swapaxes(0, 1) for M in (self.mean, left, right))
        return RandomMatrix(mean, left, right, (first == first[:, None]) * np.array(variances))


def mapped(operation: Callable[[Array], Array], value: Value) -> Value:
    """A linear operation on the rows, which may differ from one kind or trial to the next."""
    if isinstance(value, Signal):
        return Signal(operation(value.mean), {s: operation(M) for s, M in value.terms.items()})
    return operation(value[..., None])[..., 0]


def zeros(rows: int, like: Value) -> Value:
    return np.zeros((rows, 0)) @ like[:0]


def parts(value: Value, sizes: Sequence[int]) -> list[Value]:
    """The inverse of `stacked`."""
    ends = itertools.accumulate(sizes, initial=0)
    return [value[start:stop] for start, stop in itertools.pairwise(ends)]


def stacked(values: Sequence[Value]) -> Value:
    """The rows of several values, one below the other."""
    if not isinstance(values[0], Signal):
        return np.concatenate(values)

    def left(signal: Signal, source: _Source) -> Array:
        return signal.terms.get(source, np.zeros((*signal.mean.shape[:2], len(source.right))))

    sources = dict.fromkeys(source for signal in values for source in signal.terms)
    terms = {s: np.concatenate([left(signal, s) for signal in values]) for s in sources}
    return Signal(np.concatenate([signal.mean for signal in values]), terms)


def either(flags: Array, new: Value, old: Value) -> Value:
    """The new value where the flags are set, and the old one elsewhere.

    The flags are (row, kind or trial), or one row for all. A share in place of a flag blends them.
    """
    if not isinstance(new, Signal):
        return np.where(flags, new, old)
    share = 1.0 * flags[..., None]
    return mapped(lambda M: share * M, new) + mapped(lambda M: (1 - share) * M, old)
