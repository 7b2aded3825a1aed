"""A controller, as its matrices: a gain, a system, a learned law or a predictor."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from .._util import Array
from .signal import Value, zeros


class Prediction(NamedTuple):
    """What an acknowledged controller works out from its copy of the plant."""

    C: Array  # from its memory to the measurement that it expects
    D: Array  # from the applied input to that measurement
    held: Array  # from its memory to the input that it takes the actuator to hold


@dataclass(frozen=True, eq=False)
class Controller:
    """memory+ = A memory + B reading + E applied, and command = C memory + D reading.

    One that ``predicts`` reads the innovations: each measurement that arrives, less its forecast.
    """

    A: Array
    B: Array
    C: Array
    D: Array
    E: Array | None = None
    predicts: Prediction | None = None

    @classmethod
    def of(cls, theta: Array, commands: int) -> Self:
        """The one whose [next memory; command] is theta times [memory; reading]."""
        k = len(theta) - commands
        return cls(theta[:k, :k], theta[:k, k:], theta[k:, :k], theta[k:, k:])

    @classmethod
    def gain(cls, K: Array) -> Self:
        """command = -K reading."""
        return cls.of(-K, len(K))

    @classmethod
    def predictor(cls, A: Array, B: Array, C: Array, D: Array, K: Array, L: Array) -> Self:
        """The acknowledged LQG controller, from its copy of the plant and its two gains.

        Its memory is the estimate and, if K has columns for it, the input that was last applied.
        """
        (n, m), order = B.shape, K.shape[1]
        estimate, held = np.eye(n, order), np.eye(m, order, n)
        return cls(
            estimate.T @ A @ estimate, estimate.T @ L, -K, np.zeros(D.T.shape),
            estimate.T @ B + held.T, Prediction(C @ estimate, D, held),
        )  # fmt: skip

    def holding(self, sums: Array) -> Self:
        """If this one reads y and the integrators of ``sums @ y``, the one that holds them."""
        k, p = sums.shape
        memory, y, integrators = np.split(self.theta, [self.order, self.order + p], axis=1)
        summing = np.hstack([np.zeros((k, self.order)), np.eye(k), sums])
        theta = np.insert(np.hstack([memory, integrators, y]), [self.order] * k, summing, axis=0)
        return self.of(theta, len(self.C))

    @property
    def theta(self) -> Array:
        return np.block([[self.A, self.B], [self.C, self.D]])

    @property
    def order(self) -> int:
        return len(self.A)

    def at(self, step: int, time: float) -> "Controller":
        """The controller in one step of a simulation."""
        return self

    def command(self, memory: Value, reading: Value) -> Value:
        return self.C @ memory + self.D @ reading

    def expected(self, memory: Value, applied: Value, outputs: int) -> Value:
        """The measurement that it expects, which is zero unless it predicts."""
        if self.predicts is None:
            return zeros(outputs, memory)
        return self.predicts.C @ memory + self.predicts.D @ applied

    def advance(self, memory: Value, reading: Value, applied: Value) -> Value:
        ahead = self.A @ memory + self.B @ reading
        return ahead if self.E is None else ahead + self.E @ applied


@dataclass(frozen=True, eq=False, kw_only=True)
class GainSchedule(Controller):
    """A gain for each step of a simulation. After the last of them the command is zero."""

    gains: Array

    def at(self, step: int, time: float) -> Controller:
        return Controller.gain(self.gains[step] if step < len(self.gains) else 0 * self.D)
