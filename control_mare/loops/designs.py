"""The controllers that the design functions return, and that the analysis takes back."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import control as ct
import numpy as np

from .._util import Array, Labels, Summarized, Table
from .controllers import Controller
from .network import Network


class _Regulator(NamedTuple):
    K: Array
    S: Array
    E: Array


class Regulator(Summarized, _Regulator):
    """The gain, the cost-to-go, and the poles when every packet arrives."""

    _expects_hold = False
    _dt: float | None = None
    _duration = 1.0  # by which its integrators multiply what they add up

    def _summary(self) -> list[str]:
        return ["Regulator: u = -K x, with the cost-to-go S and the poles E"]

    def _tables(self) -> list[Table]:
        K, S, E = self
        return [Table("K", K, "inputs", "states"), Table("S", S, "states", "states"), Table("E", E)]


class LossyController(Summarized, ct.NonlinearIOSystem):
    """What `lossy_lqg` returns: the predictor as a system, with flags for the arrivals."""

    _cost_unit = "per step"

    def __init__(self, predictor: Controller, n: int, network: Network, **signals: Any) -> None:
        equations = _FlaggedPredictor(predictor, *(link.groups for link in network.channels))
        super().__init__(equations.update, equations.output, **signals)
        self._predictor, self._on_loss = predictor, network.on_loss
        self.K, self.L = -predictor.C[:, :n], predictor.B[:n]
        self._expects_lossy_sensors = not network.sensor_gamma.perfect
        self.cost: float | None = None
        self._labels = Labels(self.state_labels, self.output_labels, self.input_labels)

    def _summary(self) -> list[str]:
        cost = "" if self.cost is None else f", cost {self.cost:.6g} {self._cost_unit}"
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
    predictor: Controller
    input_packets: Array
    output_packets: Array

    def update(self, t: float, memory: Array, inputs: Array, params: Any) -> Array:
        own, p = self.predictor, len(self.output_packets)
        assert own.predicts is not None
        y, y_arrived, u_arrived = np.split(
            np.asarray(inputs), [p, p + self.output_packets.max() + 1]
        )
        y_arrived, u_arrived = y_arrived[self.output_packets], u_arrived[self.input_packets]
        applied = u_arrived * (own.C @ memory) + (1 - u_arrived) * (own.predicts.held @ memory)
        # What stands in for a lost measurement, even NaN, must not reach the estimate.
        innovation = np.where(y_arrived != 0, y - own.expected(memory, applied), 0.0)
        return own.advance(memory, y_arrived * innovation, applied)

    def output(self, t: float, memory: Array, inputs: Array, params: Any) -> Array:
        return self.predictor.C @ memory
