"""Controllers, each as the equations of one step. They run on arrays or on `Signal`."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import control as ct
import numpy as np

from .._util import Array, Labels, Summarized, Table
from ..links import Channel
from .receiver import Deliver, Value, stacked


class Controller(ABC):
    order: int = 0  # the size of its memory
    reads_state = False  # the plant's state, directly, and not its outputs over the sensor link
    reads_innovations = False  # each measurement that arrives, less what it expected

    @abstractmethod
    def command(self, memory: Value, reading: Value) -> Value:
        """What is sent to the actuators."""

    def expected(self, memory: Value, applied: Value) -> Value:
        """The measurement that it expects, if it reads innovations."""
        return None

    def believed(self, memory: Value, sent: Value, applied: Value, deliver: Deliver) -> Value:
        """What it takes the applied input to be."""
        return applied

    def advance(self, memory: Value, reading: Value, applied: Value) -> Value:
        """Its memory at the next step."""
        return memory


@dataclass(frozen=True, eq=False)
class StateFeedback(Controller):
    K: Array
    reads_state = True

    def command(self, memory: Value, reading: Value) -> Value:
        return -self.K @ reading


@dataclass(frozen=True, eq=False)
class LinearController(Controller):
    """A system from the outputs to the commands. Through E it may be told the applied input."""

    A: Array
    B: Array
    C: Array
    D: Array
    E: Array

    @classmethod
    def of(cls, theta: Array, commands: int) -> Self:
        """The one whose [next state; command] is theta times [state; reading]."""
        k = len(theta) - commands
        return cls(
            theta[:k, :k], theta[:k, k:], theta[k:, :k], theta[k:, k:], np.zeros((k, commands))
        )

    def __post_init__(self) -> None:
        object.__setattr__(self, "order", len(self.A))

    def command(self, memory: Value, reading: Value) -> Value:
        return self.C @ memory + self.D @ reading

    def advance(self, memory: Value, reading: Value, applied: Value) -> Value:
        return self.A @ memory + self.B @ reading + self.E @ applied


@dataclass(frozen=True, eq=False)
class Predictor(Controller):
    """The acknowledged LQG controller: its copy of the plant, and its two gains.

    Its memory is the estimate and, if the actuator holds, the input that was last applied. K acts
    on both.
    """

    A: Array
    B: Array
    C: Array
    D: Array
    K: Array
    L: Array
    reads_innovations = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "order", self.K.shape[1])

    @property
    def holds(self) -> bool:
        return self.order > len(self.A)

    def command(self, memory: Value, reading: Value) -> Value:
        return -self.K @ memory

    def believed(self, memory: Value, sent: Value, applied: Value, deliver: Deliver) -> Value:
        # An acknowledgement says that a packet was taken, and not that it was a late one.
        held = np.eye(len(self.K), self.order, len(self.A)) @ memory
        return deliver(lambda delay: sent, held)

    def expected(self, memory: Value, applied: Value) -> Value:
        return self.C @ memory[: len(self.A)] + self.D @ applied

    def advance(self, memory: Value, reading: Value, applied: Value) -> Value:
        estimate = self.A @ memory[: len(self.A)] + self.B @ applied + self.L @ reading
        return stacked([estimate, applied]) if self.holds else estimate


class LossyController(Summarized, ct.NonlinearIOSystem):
    """What `lossy_lqg` returns: the predictor as a system, with flags for the arrivals."""

    def __init__(
        self, predictor: Predictor, actuators: Channel, sensors: Channel, **signals: Any
    ) -> None:
        equations = _FlaggedPredictor(predictor, actuators.groups, sensors.groups)
        super().__init__(equations.update, equations.output, **signals)
        self._predictor = predictor
        self.K, self.L = predictor.K[:, : len(predictor.A)], predictor.L
        self._expects_lossy_sensors = not sensors.perfect
        self.cost: float | None = None
        self._labels = Labels(self.state_labels, self.output_labels, self.input_labels)

    def _summary(self) -> list[str]:
        cost = "" if self.cost is None else f", cost {self.cost:.6g} per step"
        return [
            f"LossyController {self.name}: dt = {self.dt}{cost}",
            f"{self.input_labels} -> {self.output_labels}",
        ]

    def _tables(self) -> list[Table]:
        return [Table("K", self.K, "inputs", "states"), Table("L", self.L, "states", "outputs")]

    def __str__(self) -> str:
        return repr(self)


@dataclass(frozen=True, eq=False)
class _FlaggedPredictor:
    predictor: Predictor
    input_packets: Array
    output_packets: Array

    def update(self, t: float, memory: Array, inputs: Array, params: Any) -> Array:
        own, p = self.predictor, len(self.output_packets)
        y, y_arrived, u_arrived = np.split(
            np.asarray(inputs), [p, p + self.output_packets.max() + 1]
        )
        y_arrived, u_arrived = y_arrived[self.output_packets], u_arrived[self.input_packets]
        applied = own.believed(
            memory,
            own.command(memory, y),
            None,
            lambda offer, held: u_arrived * offer(0) + (1 - u_arrived) * held,
        )
        # What stands in for a lost measurement, even NaN, must not reach the estimate.
        innovation = np.where(y_arrived != 0, y - own.expected(memory, applied), 0.0)
        return own.advance(memory, y_arrived * innovation, applied)

    def output(self, t: float, memory: Array, inputs: Array, params: Any) -> Array:
        return self.predictor.command(memory, inputs)


class _Regulator(NamedTuple):
    K: Array
    S: Array
    E: Array


class Regulator(Summarized, _Regulator):
    """The gain, the cost-to-go, and the poles when every packet arrives."""

    def _summary(self) -> list[str]:
        return ["Regulator: u = -K x, with the cost-to-go S and the poles E"]

    def _tables(self) -> list[Table]:
        K, S, E = self
        return [Table("K", K, "inputs", "states"), Table("S", S, "states", "states"), Table("E", E)]
