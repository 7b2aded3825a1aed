"""A closed loop in which one link, or each, is a trace that repeats for ever."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._util import Array, finite
from ..jump import PeriodicLoop, RandomMatrix, Stability
from .loop import ClosedLoop

_MOST_WORK = 1e11  # steps times states of a chain times the order cubed: a minute or two
_MOST_STEPS = 20_000_000
_MOST_ENTRIES = 3e7  # in the matrices for all the delays
_BATCH_ENTRIES = 1_000_000


@dataclass(frozen=True, eq=False)
class TracedLoop(ClosedLoop):
    """Its costs and covariances are means over a repetition. Two traces start together."""

    @cached_property
    def _length(self) -> int:
        return math.lcm(*(len(c.schedule) for c in self._channels if c.schedule is not None))

    def require_small(self) -> None:
        modes = math.prod(len(channel.delays) for channel in self._channels)
        steps, entries = self._length * self.chain_states, modes * self.order**2
        if steps > _MOST_STEPS or steps * self.order**3 > _MOST_WORK or entries > _MOST_ENTRIES:
            raise self.too_large(
                "for an exact analysis", f"a repetition of {self._length} steps", "a shorter trace"
            )

    @cached_property
    def _modes(self) -> tuple[list[Array], Array]:
        """The kinds of step that occur, as indices of `_matrix`, and each step's kind."""
        actuator, sensor = self._channels
        grid = np.arange(len(actuator.delays) * len(sensor.delays)).reshape(
            len(actuator.delays), -1
        )
        a, s = (
            np.zeros(1, dtype=int) if c.schedule is None else np.resize(c.schedule, self._length)
            for c in self._channels
        )
        corners, schedule = np.unique(grid[a, s], return_inverse=True)
        # A chain that runs beside the trace brings all of its states into each step.
        beside = grid[: len(actuator.chain), : len(sensor.chain)].squeeze()
        return [corner + beside for corner in corners], schedule

    @cached_property
    def _matrix(self) -> RandomMatrix:
        return self._matrices()

    def _parts_of(self, rows: slice, columns: slice) -> list[RandomMatrix]:
        part = self._matrix.part(rows, columns)
        return [part.state(states) for states in self._modes[0]]

    @cached_property
    def _backward(self) -> PeriodicLoop:
        state = slice(self.order)
        return PeriodicLoop(self._parts_of(state, state), self._modes[1][::-1], self.chain)

    @cached_property
    def stability(self) -> Stability:
        return self._backward.stability()

    def margin(self) -> float:
        return 1.0 if self.stability.high < 1 else -1.0 if self.stability.low >= 1 else 0.0

    @cached_property
    def _added(self) -> list[Array]:
        noises = self._parts_of(slice(self.order), slice(self.order, None))
        return [M.T.congruence(np.eye(M.mean.shape[-1])) for M in noises]

    def _batches(
        self, loop: PeriodicLoop, W: list[Array], dual: bool = False
    ) -> Iterator[tuple[Array, Array, float]]:
        """The stationary moments at the start of some steps, those steps' modes, and the error."""
        start, error = loop.stationary(W, dual)
        loop = loop.dual() if dual else loop
        path, size = itertools.chain([start], loop.run(start, W)), _BATCH_ENTRIES // start.size + 1
        for first in range(0, len(loop.schedule), size):
            modes = loop.schedule[first : first + size]
            yield np.array(list(itertools.islice(path, len(modes)))), modes, error

    def costs(self, weight: Array) -> tuple[Array, float, float]:
        S, cost, error = self._costs(self._backward, weight)
        if shaken := self._backward.shaken():
            other, other_cost, _ = self._costs(shaken, weight)
            error = max(error, _change(other, S), _change(other_cost, cost))
        return S, cost, error

    def covariance(self) -> tuple[Array, Array | None, float]:
        covariance, peak, error = self._covariance(self._backward)
        if shaken := self._backward.shaken():
            error = max(error, _change(self._covariance(shaken)[0], covariance))
        return covariance, peak, error

    def _costs(self, backward: PeriodicLoop, weight: Array) -> tuple[Array, float, float]:
        state, rest, plant = slice(self.order), slice(self.order, None), self._parts[0]
        stages = [M.congruence(weight) for M in self._parts_of(rest, state)]
        totals, error = np.zeros((len(stages), *stages[0].shape)), 0.0
        for X, modes, error in self._batches(backward, stages):  # noqa: B007
            for mode in np.unique(modes):
                totals[mode] += X[modes == mode].sum(axis=0) / self._length
        cost, shares = 0.0, np.bincount(self._modes[1]) / self._length
        direct, entering = self._parts_of(rest, rest), self._parts_of(state, rest)
        for share, X, at_once, noise in zip(shares, totals, direct, entering, strict=True):
            of_noise = share * at_once.congruence(weight) + noise.congruence(self.chain.expected(X))
            cost += float(finite(self.chain.mean(of_noise)).trace())
        return finite(self.chain.mean(totals.sum(axis=0))[plant, plant]), cost, error

    def _covariance(self, backward: PeriodicLoop) -> tuple[Array, Array, float]:
        n = len(self.A)
        total, peak, error = np.zeros((n, n)), np.zeros(n), 0.0
        for Z, _, error in self._batches(backward, self._added, dual=True):  # noqa: B007
            Z = np.einsum(
                "i,kiab->kab",
                self.chain.stationary,
                Z.reshape(len(Z), -1, *Z.shape[-2:])[..., :n, :n],
            )
            total, peak = total + Z.sum(axis=0), np.maximum(peak, Z.diagonal(0, 1, 2).max(axis=0))
        return finite(total + total.T) / (2 * self._length), peak, error

    def _moments_from(self, Z: Array) -> Iterator[Array]:
        forward, Z = self._backward.dual(), np.broadcast_to(Z, self._added[0].shape)
        yield Z
        while True:
            for Z in forward.run(Z, self._added):  # noqa: B020
                yield Z


def _change(other: Array | float, value: Array | float) -> float:
    return float(np.abs(other - value).max() / (np.abs(value).max() or 1.0))
