"""The controllers that the design functions return, and that the analysis takes back."""

from typing import Any, NamedTuple, Self

import control as ct
import numpy as np

from .._util import Array, Labels, Summarized, Table, suffixed
from .controllers import Controller
from .setup import Assumptions, Setup


class Design:
    """A result that serves as K, and remembers the loop that it was designed for."""

    _assumed = Assumptions()

    @property
    def assumptions(self) -> dict[str, Any]:
        """The keywords that describe the loop of this design, to pass on with ``**``."""
        return self._assumed.keywords()


class TunedDesign(Design):
    """One that holds a controller of the caller's own."""

    K: Any


class _Regulator(NamedTuple):
    K: Array
    S: Array
    E: Array


class Regulator(Design, Summarized, _Regulator):
    """The gain, the cost-to-go, and the poles when every packet arrives."""

    @classmethod
    def of(cls, K: Array, S: Array, E: Array, sys: Any, assumed: Assumptions) -> Self:
        """The regulator for a system, or for matrices if that is None."""
        regulator = cls(K, S, E)
        regulator._labels, regulator._assumed = Labels.of(sys), assumed
        return regulator

    def _summary(self) -> list[str]:
        return ["Regulator: u = -K x, with the cost-to-go S and the poles E"]

    def _tables(self) -> list[Table]:
        K, S, E = self
        return [Table("K", K, "inputs", "states"), Table("S", S, "states", "states"), Table("E", E)]


class Priced(Design):
    """An LQG design, which knows its cost, and the least that any controller could have."""

    cost: float
    bound: float | None = None
    _setup: Setup

    def _cost_in_words(self) -> str:
        words = f"cost {self.cost:.6g} {self._setup.model.cost_unit}"
        if self.bound:
            gap = max(self.cost / self.bound - 1, 0)
            words += f", {gap:.1%} above the bound of {self.bound:.6g} for any controller"
        return words


class LinearController(Priced, ct.StateSpace):
    """What `lossy_lqg` returns without acknowledgements. The command is minus its output."""

    def __init__(self, law: Controller, setup: Setup, dt: Any, cost: float) -> None:
        sys, planned = setup.model.sys, setup.network.on_loss.planned
        plan = [name for j in range(planned) for name in suffixed(sys.input_labels, f"_{j}")]
        commands = plan or sys.input_labels
        super().__init__(
            law.A, law.B, -law.C, -law.D, dt, inputs=sys.output_labels, outputs=commands,
            remove_useless_states=False,
        )  # fmt: skip
        self._setup, self._assumed, self.cost = setup, setup.assumptions, cost

    def __str__(self) -> str:
        return f"{super().__str__()}\n\n{self._cost_in_words()}"

    def __reduce__(self) -> tuple[Any, ...]:
        """A StateSpace has closures, which do not pickle. The constructor makes them anew."""
        law = Controller.of(np.block([[self.A, self.B], [-self.C, -self.D]]), self.noutputs)
        state = {name: value for name, value in vars(self).items() if not callable(value)}
        return type(self), (law, self._setup, self.dt, self.cost), state


class LossyController(Priced, Summarized, ct.NonlinearIOSystem):
    """What `lossy_lqg` returns: the predictor as a system, with flags for the arrivals."""

    def __init__(self, predictor: Controller, setup: Setup, dt: Any, cost: float) -> None:
        sys, (actuators, sensors) = setup.model.sys, setup.network.links
        flags = *sensors.flag_names("y_arrived"), *actuators.flag_names("u_arrived")
        states = suffixed(sys.state_labels, "_hat") + suffixed(sys.input_labels, "_held")
        super().__init__(
            self._update, self._command, inputs=[*sys.output_labels, *flags],
            outputs=sys.input_labels, states=states[: predictor.order], dt=dt,
        )  # fmt: skip
        self._predictor, self._setup, self._assumed = predictor, setup, setup.assumptions
        self.K, self.L = -predictor.C[:, : sys.nstates], predictor.B[: sys.nstates]
        self.cost = cost
        self._labels = Labels(self.state_labels, self.output_labels, self.input_labels)

    def _update(self, t: float, memory: Array, inputs: Array, params: Any) -> Array:
        own, (actuators, sensors), p = self._predictor, self._setup.network.links, self.L.shape[1]
        assert own.predicts is not None
        y, y_arrived, u_arrived = np.split(np.asarray(inputs), [p, p + sensors.packets])
        y_arrived, u_arrived = y_arrived[sensors.groups], u_arrived[actuators.groups]
        applied = u_arrived * (own.C @ memory) + (1 - u_arrived) * (own.predicts.held @ memory)
        # What stands in for a lost measurement, even NaN, must not reach the estimate.
        innovation = np.where(y_arrived != 0, y - own.expected(memory, applied, p), 0.0)
        return own.advance(memory, y_arrived * innovation, applied)

    def _command(self, t: float, memory: Array, inputs: Array, params: Any) -> Array:
        return self._predictor.C @ memory

    def _summary(self) -> list[str]:
        return [
            f"LossyController {self.name}: dt = {self.dt}, {self._cost_in_words()}",
            f"{self.input_labels} -> {self.output_labels}",
        ]

    def _tables(self) -> list[Table]:
        return [Table("K", self.K, "inputs", "states"), Table("L", self.L, "states", "outputs")]

    def __str__(self) -> str:
        return repr(self)
