"""From a caller's system, sample time, noise and weights to a checked plant."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import control as ct
import numpy as np
from control.exception import ControlArgument
from scipy.linalg import block_diag

from .._util import Array, checks, default_labels, double_precision, square_root, symmetric
from ..linalg import even_norms, flow, logarithm
from ..solve import check_weights
from .augment import IntegralAction, process_noise, with_integrators
from .plant import ContinuousPlant, Plant
from .realization import OwnState, realization

_DEAD_POLE = 1e-12  # a pole this near zero, or the negative axis, has no logarithm to be trusted
_LOGARITHM_ERROR = 1e-9  # relative, in the plant that the logarithm gives back
NO_STATE = (
    "sys must be a StateSpace, since {} refers to its state; got a TransferFunction. Use "
    "control.ss to choose the state"
)


class System(NamedTuple):
    """What is needed of a `control.StateSpace`, as a copy that a result can keep, and pickle."""

    A: Array
    B: Array
    C: Array
    D: Array
    dt: float | bool | None
    name: str
    nstates: int
    ninputs: int
    noutputs: int
    state_labels: list[str]
    input_labels: list[str]
    output_labels: list[str]


@dataclass(frozen=True, eq=False)
class Model:
    """A system in state space, and the integrators of ``integral_action`` that follow its state."""

    sys: System
    sums: Array  # what the integrators add up, from the system's state
    over_time: bool  # they add up dt times that
    by_outputs: bool = False  # it came as a transfer function, so weights refer to its outputs
    own_state: bool = False  # and `control.ss` gives no sound state for it, so no caller knows ours

    @classmethod
    def of(cls, sys: Any, integral_action: Any = None, G: Any = None) -> Self:
        """A transfer function will do if nothing refers to its state."""
        if by_outputs := isinstance(sys, ct.TransferFunction):
            for name, value in ("G", G), ("integral_action", integral_action):
                if value is not None:
                    raise ControlArgument(NO_STATE.format(name))
            sys = realization("sys", sys)
        own_state, sys = isinstance(sys, OwnState), checks.state_space(sys, continuous=True)
        A, B = checks.plant(sys.A, sys.B)
        C, D = checks.real_array("C", sys.C), checks.real_array("D", sys.D)
        copy = System(A, B, C, D, *(getattr(sys, name) for name in System._fields[4:]))
        if own_state:
            copy = copy._replace(state_labels=default_labels("internal", len(A)))
        sums = with_integrators(A, B, integral_action)[0][len(A) :, : len(A)]
        remembered = isinstance(integral_action, IntegralAction)
        over_time = integral_action.over_time if remembered else sys.dt == 0
        return cls(copy, sums, over_time, by_outputs, own_state)

    def require_known_state(self, name: str) -> None:
        if self.own_state:
            raise ControlArgument(
                f"sys must be a StateSpace, since {name} refers to its state; got a "
                "TransferFunction whose state in control.ss is not minimal, or loses digits. "
                "Convert it to state space yourself, before you sample it"
            )

    @property
    def continuous(self) -> bool:
        return self.sys.dt == 0

    @property
    def cost_unit(self) -> str:
        return "over time" if self.continuous else "per step"

    @property
    def order(self) -> int:
        return int(self.sys.nstates) + len(self.sums)

    @property
    def state_labels(self) -> list[str]:
        return [*self.sys.state_labels, *default_labels("integrator", len(self.sums))]

    @cached_property
    def outputs(self) -> Array:
        """The map from [x; u] to y."""
        return np.hstack([self.sys.C, np.zeros((self.sys.noutputs, len(self.sums))), self.sys.D])

    def sample_time(
        self, dt: Any, others: Sequence[Any] = (), designed: float | None = None
    ) -> float | None:
        """The first sample time that is stated, or else the longest period of a trace."""
        own = None if self.continuous else checks.seconds(self.sys.dt)
        dt = None if dt is None else checks.positive("dt", dt)
        if not checks.same_sample_time(own, dt):
            raise ValueError(f"dt must be the discrete plant's own sample time {own}; got {dt}")
        stated = own, dt, designed, *(checks.seconds(getattr(one, "dt", None)) for one in others)
        periods = [getattr(other, "period", None) or 0.0 for other in others]
        found = next(filter(None, stated), None) or max(periods, default=0.0) or None
        if found is None and self.continuous:
            raise ControlArgument(
                "sys is a continuous-time system, and the discrete-time controller needs a sample "
                "time. Give dt=, in seconds, or sample the plant with control.c2d"
            )
        return found

    def plant(
        self,
        dt: float | None,
        QN: Any = None,
        G: Any = None,
        on_arrival: bool = False,
        drift: Any = None,
        multiplicative: checks.Pairs | None = None,
    ) -> Plant:
        """The plant for one step. Its state is the system's, the integrators, and any loads.

        The integrators stand still in it. The loop adds to them, once in each step.
        """
        n, m, added = self.sys.nstates, self.sys.ninputs, (0, len(self.sums))
        if QN is None:
            checks.unused("without QN", G=G)
        if G is not None and checks.real_array("G", G).shape[:1] != (self.order,):
            G = np.pad(checks.matrix("G", G, n), (added, (0, 0)))
        B = np.pad(self.sys.B, (added, (0, 0)))
        noise = 0 * B @ B.T if QN is None else process_noise(B, QN, G, root=self.continuous)
        drift = np.zeros((m, m)) if drift is None else drift
        load = square_root(checks.semidefinite_matrix("drift", drift, m))
        load = load[:, load.any(axis=0)]

        C, D = np.split(self.outputs, [self.order], axis=1)
        C, noise = np.hstack([C, D @ load]), block_diag(noise, np.eye(load.shape[1]))
        A, B = np.pad(self.sys.A, (0, len(noise) - n)), np.pad(B, ((0, load.shape[1]), (0, 0)))
        A[:, self.order :] = B @ load
        if self.continuous:
            assert dt is not None
            with double_precision(f"sample the plant at dt = {dt:g}"):
                plant: Plant = ContinuousPlant.sampled(A, B, C, D, noise, dt)
        else:
            A[n:, n:] += np.eye(len(A) - n)
            plant = Plant(A, B, C, D, noise, _motion(A, B) if on_arrival else None)
        plant = replace(plant, load=load if load.size else None)
        return self._with_noise_on_A_and_B(plant, multiplicative) if multiplicative else plant

    def growth(self, dt: float | None) -> float:
        """The factor on the second moment in a step with no input, or 1 if that is more."""
        poles = np.linalg.eigvals(self.sys.A)
        rate = poles.real.max() * (dt or 1) if self.continuous else np.log(max(*np.abs(poles), 1))
        return float(np.exp(2 * np.clip(rate, 0, 100)))

    def summing(self, dt: float | None) -> float:
        """The factor on what the integrators add up in one step."""
        return dt if dt and self.over_time else 1.0

    def _with_noise_on_A_and_B(self, plant: Plant, pairs: checks.Pairs) -> Plant:
        n, m = self.sys.B.shape
        if self.by_outputs or plant.motion is not None:
            got = "a TransferFunction" if self.by_outputs else "an input that acts within the step"
            raise ControlArgument(
                "multiplicative is for a discrete StateSpace on the clock; got "
                f"{'a continuous plant' if self.continuous else got}. To leave out a design's own, "
                "pass multiplicative=[]"
            )
        own = np.eye(self.order + m)[np.r_[:n, self.order : self.order + m]]
        into, seen = np.eye(len(plant.A), n), plant.with_load(own)
        return replace(plant, multiplicative=[into @ np.hstack(pair) @ seen for pair in pairs])

    def weight(self, Q: Any, R: Any, N: Any) -> Array:
        """The joint weight on [x; u]. One of Q and R may be None, which stands for zero."""
        n, m = self.order, self.sys.ninputs
        n += (self.sys.noutputs - self.sys.nstates) * self.by_outputs
        Q, R = np.zeros((n, n)) if Q is None else Q, np.zeros((m, m)) if R is None else R
        Q, R, N = check_weights(n, m, Q, R, N, "N")
        weight = np.block([[Q, N], [N.T, R]])
        if not self.by_outputs:
            return weight
        seen = np.vstack([self.outputs, np.eye(self.order + m)[self.sys.nstates :]])
        return symmetric(seen.T @ weight @ seen)


def _motion(A: Array, B: Array) -> Array:
    """How [x; u] moves within a step, if the discrete plant is a sampled continuous one."""
    step = np.block([[A, B], [0 * B.T, np.eye(B.shape[1])]])
    with double_precision("find the plant's logarithm"):
        poles = np.linalg.eigvals(A)
        distance = np.where(poles.real > 0, np.abs(poles), np.abs(poles.imag))
        if distance.min() > _DEAD_POLE:
            # In these units every coupling is about 1 or less, the inputs' too.
            states = even_norms(A)
            units = np.r_[states, 1 / (np.abs(B / states[:, None]).max(axis=0) + _DEAD_POLE**2)]
            step = step * units / units[:, None]
            motion = logarithm(step)
            (back,) = flow(motion, 0 * motion, np.ones(1)).map
            if np.abs(back - step).max() <= _LOGARITHM_ERROR * np.abs(step).max():
                return motion / units * units[:, None]
    pole = np.real_if_close(poles[distance.argmin()])
    raise ValueError(
        "an input that changes between two samples needs the plant's motion within a step, but sys "
        f"has no real logarithm that can be trusted: it has a pole at {pole:.3g}. Pass the "
        "continuous plant, or timing='clock' and a dead_time of whole steps"
    )
