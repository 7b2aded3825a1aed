"""A plant gives one step's map, its noise and its cost, for each timing of the inputs."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Self

import numpy as np

from .._util import Array, symmetric
from ..linalg import flow, noise_flow
from .signal import Value, mapped
from .timing import Timing


class Stage(NamedTuple):
    """What a step adds to the cost."""

    weights: Array  # on the state and each value of the input, for each timing
    of_noise: float = 0.0  # what the step's own process noise costs before the step ends


@dataclass(frozen=True, eq=False)
class Plant:
    """x+ = A x + B u + w and y = C x + D u, for an input that stays the same for a whole step.

    Its cost is counted once in each step, at the sample.
    """

    A: Array
    B: Array
    C: Array
    D: Array
    noise: Array  # the covariance of w
    # Within a step [x; u] moves by this matrix, in time that runs from 0 to 1. Only an input that
    # changes in mid-step needs it.
    motion: Array | None = None
    duration: float = 1.0  # of a step, in the unit of time that the cost is summed over
    load: Array | None = None  # from the last states, which drift, to what they add to the input
    multiplicative: Sequence[Array] = ()  # each [A_i B_i], which a random number multiplies
    _maps: dict[Timing, Array] = field(default_factory=dict, init=False)  # `input_maps`, kept

    @property
    def loads(self) -> slice:
        """Where the drifting loads lie in the state."""
        return slice(len(self.A) - (0 if self.load is None else self.load.shape[1]), len(self.A))

    def with_load(self, rows: Array) -> Array:
        """Rows that act on [x; u + load], as rows that act on this plant's state and input."""
        if self.load is None:
            return rows
        on_x, on_u = np.split(rows, [self.loads.start], axis=1)
        return np.hstack([on_x, on_u @ self.load, on_u])

    @property
    def feedthrough(self) -> bool:
        return bool(self.D.any())

    def output(self, x: Value, u: Value = None) -> Value:
        """With no input, the output as far as the state gives it."""
        return self.C @ x if u is None else self.C @ x + self.D @ u

    def advance(self, x: Value, values: Value, timing: Timing, timed: Array, load: Value) -> Value:
        """The next state, if the input takes these values in turn. The load is added to them."""
        if (maps := self._maps.get(timing)) is None:
            maps = self._maps[timing] = self.input_maps(timing)
        if len(maps) == 1:
            driven = maps[0] @ values
        else:
            driven = mapped(lambda M: (maps[timed] @ M.swapaxes(0, 1)).swapaxes(0, 1), values)
        return self.A @ x + driven + self.B @ load

    def process_noise(self, factor: Array, white: Value, x: Value, u: Value) -> Value:
        """What it adds in the step from x under u. ``factor`` is a root of its covariance."""
        return factor @ white

    def input_maps(self, timing: Timing) -> Array:
        """For each timing, the map from the input's values to the next state."""
        return self.B[None] if timing.values == 1 else self.moved(timing)[..., len(self.A) :]

    def moved(self, timing: Timing, until: float = 1.0) -> Array:
        """For each timing, the map from [x; the input's values] to x at this share of the step."""
        if not until:  # which needs no knowledge of the motion
            return np.eye(len(self.A), len(self.A) + timing.size)[None]
        *_, (_, _, x) = self._pieces(timing, np.zeros((sum(self.B.shape),) * 2), until)
        return x

    def signals(self, timing: Timing, acting: Array) -> Array:
        """For each timing, the map from [x; the input's values] to x and the values that act."""
        n = len(self.A)
        return np.eye(n + timing.size)[np.c_[np.tile(np.arange(n), (len(timing), 1)), n + acting]]

    def stage(self, weight: Array, timing: Timing) -> Stage:
        """The cost of a step, for this weight on [x; u]. Each input counts while it acts."""
        pieces = ((share, self.signals(timing, acting)) for share, acting in timing.pieces())
        return Stage(np.sum([share[:, None, None] * M.mT @ weight @ M for share, M in pieces], 0))

    def _pieces(self, timing: Timing, weight: Array, until: float) -> Iterator[tuple[Array, ...]]:
        """For each stretch of constant input: [x; u] at its start, its cost, and x at its end."""
        assert self.motion is not None
        n, (lengths, actings) = len(self.A), zip(*timing.pieces(until), strict=True)
        times, which = np.unique(lengths, return_inverse=True)
        flows, x = flow(self.motion, weight, times), np.eye(n, n + timing.size)
        for piece, acting in zip(which.reshape(len(lengths), -1), actings, strict=True):
            begin = self.signals(timing, acting)
            begin[:, :n] = x
            x = flows.map[piece, :n] @ begin
            yield begin, flows.cost[piece], x


@dataclass(frozen=True, eq=False, kw_only=True)
class ContinuousPlant(Plant):
    """dx/dt = A x + B u + w, behind a zero-order hold. Its cost is integrated over time."""

    mean_noise: Array  # the covariance that w has added since the sample, as a mean over the step

    @classmethod
    def sampled(cls, A: Array, B: Array, C: Array, D: Array, G: Array, dt: float) -> Self:
        """The noise w has the intensity G G'."""
        (n, m), (noise, mean_noise) = B.shape, noise_flow(dt * A, dt**0.5 * G)
        motion = dt * np.pad(np.hstack([A, B]), ((0, m), (0, 0)))
        (step,) = flow(motion, 0 * motion, np.ones(1)).map
        return cls(step[:n, :n], step[:n, n:], C, D, noise, motion, dt, mean_noise=mean_noise)

    def stage(self, weight: Array, timing: Timing) -> Stage:
        n, weight = len(self.A), self.duration * weight
        weights = sum(begin.mT @ cost @ begin for begin, cost, _ in self._pieces(timing, weight, 1))
        of_noise = float(np.vdot(weight[:n, :n], self.mean_noise))
        return Stage(symmetric(np.asarray(weights)), of_noise)
