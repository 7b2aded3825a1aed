"""What an actuator does between packets: apply zero, hold, hold for a while, or follow a plan."""

from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from control.exception import ControlArgument

from .._util import checks

_SAME_MOMENT = 1e-6  # relative; a time this near whole steps is whole, in single precision too


@dataclass(frozen=True)
class Watchdog:
    """The rule of an actuator that holds its command for a while, and then applies zero.

    A command acts from its arrival until a newer one comes, or until `timeout` has passed. On
    arrival that moment is exact. On the clock it is rounded up to whole steps, so a timeout of one
    sample time is the rule "zero". Pass it as ``on_loss``. See :doc:`/actuators`.

    Parameters
    ----------
    timeout : float
        In seconds. In a loop with no sample time, it is a whole number of steps.

    See Also
    --------
    Buffer : An actuator that follows a plan.

    Examples
    --------
    >>> import control as ct
    >>> import control_mare as cm
    >>> plant, link = ct.ss(0, 1, 1, 0, dt=0.1), cm.PacketTrace.from_arrivals([1, 0, 0, 0])
    >>> run = cm.lossy_response(plant, 1, link, on_loss=cm.Watchdog(0.2), timepts=0.3,
    ...                         initial_state=-5)
    >>> run.inputs.tolist()
    [5.0, 5.0, 0.0, 0.0]
    """

    timeout: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "timeout", checks.positive("timeout", self.timeout))


@dataclass(frozen=True)
class Buffer:
    """The rule of an actuator to which each packet brings a plan for the next steps.

    For m inputs, K has ``steps * m`` outputs. Entry j of the packet that is sent in step k, which
    is rows ``j*m`` to ``(j+1)*m``, is meant for step k + j. The actuator applies the entry for the
    present step from the newest packet that it has, and zero when that has run out. Pass it as
    ``on_loss``. See :doc:`/actuators`.

    Parameters
    ----------
    steps : int
        The entries in each packet.

    See Also
    --------
    Watchdog : An actuator that holds its command for a while.

    Examples
    --------
    >>> import control as ct
    >>> import control_mare as cm
    >>> plant, link = ct.ss(0, 1, 1, 0, dt=0.1), cm.PacketTrace.from_arrivals([1, 0, 0, 0])
    >>> run = cm.lossy_response(plant, [[3], [2], [1]], link, on_loss=cm.Buffer(3), timepts=0.3,
    ...                         initial_state=-1)
    >>> run.inputs.tolist()
    [3.0, 2.0, 1.0, 0.0]
    """

    steps: int

    def __post_init__(self) -> None:
        object.__setattr__(self, "steps", checks.count("steps", self.steps))


OnLoss: TypeAlias = str | Watchdog | Buffer | None


class Rule(NamedTuple):
    """A receiver's linear system. A packet sets a plan, whose first entry is the one that acts."""

    entries: int = 1  # of the plan
    moves_on: bool = True  # at each sample the plan drops its first entry, and zero follows
    planned: int = 0  # the entries of a packet that is a plan; any other fills the plan with copies
    timeout: float | None = None  # a watchdog's, in steps

    @property
    def holds(self) -> bool:
        return not self.moves_on

    @property
    def steps(self) -> float:
        """For how many a packet acts on the clock, unless a newer one comes."""
        return self.entries if self.moves_on else np.ceil(self.timeout or np.inf)

    @property
    def kept(self) -> int:
        """The entries that outlast the step."""
        return self.entries - self.moves_on

    @property
    def width(self) -> int:
        """The entries in a packet."""
        return self.planned or 1

    @property
    def length(self) -> int:
        """The entries of the plan that a packet brings."""
        return self.planned or self.entries


ZERO, HOLD = Rule(), Rule(moves_on=False)


def check_rule(on_loss: Any, needed: bool, dt: float | None = None) -> Rule:
    """The actuator's rule for a loss. It may be left out where no step is without a new packet."""
    if isinstance(on_loss, Buffer):
        return Rule(on_loss.steps, planned=on_loss.steps)
    if isinstance(on_loss, Watchdog):
        return HOLD._replace(timeout=in_steps("the watchdog's timeout", on_loss.timeout, dt))
    if on_loss is None and needed:
        raise ControlArgument(
            "on_loss must be given, since the answer depends on what the actuator does in a step "
            "that does not start with a new packet. Pass on_loss='hold' if it keeps its last "
            "input, on_loss=Watchdog(timeout) if it keeps it for a while, as most drives do, "
            "on_loss='zero' if it applies zero, or on_loss=Buffer(steps) if each packet is a plan"
        )
    if not isinstance(on_loss, str | None) or on_loss not in ("zero", "hold", None):
        raise ControlArgument(
            "on_loss must be one of 'zero', 'hold', Watchdog(timeout) or Buffer(steps); got "
            f"{checks.describe(on_loss)}"
        )
    return HOLD if on_loss == "hold" else ZERO


def in_steps(name: str, seconds: float, dt: float | None) -> float:
    """A time as a number of steps. With no sample time, python-control counts 1 for each."""
    steps = seconds / (dt or 1.0)
    if abs(steps - np.rint(steps)) <= min(_SAME_MOMENT * steps, 0.01):
        return float(np.rint(steps))
    if dt is None:
        raise ControlArgument(
            f"{name} must be a whole number of steps in a loop with no sample time; got {seconds}. "
            "For seconds, give the plant its sample time"
        )
    return steps
