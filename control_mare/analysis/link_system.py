"""A link as a block for `control.interconnect`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import control as ct
import numpy as np
from control.exception import ControlArgument, ControlDimension
from numpy.typing import ArrayLike

from .._util import Array, checks, counted_or_named
from ..links import Bundle, Link, OnLoss, as_bundle, check_rule
from ..loops import Network, Receiver, joined, parts

_ON_THE_GRID = 1e-4  # of a step: far above rounding, and far below another sample time
_MOST_STATES = 100_000  # python-control names each, and stores each at every step


def link_system(
    gamma: Link,
    timepts: ArrayLike,
    *,
    inputs: int | str | Sequence[str],
    outputs: int | str | Sequence[str],
    on_loss: OnLoss = "zero",
    rng: checks.Seed = None,
    name: str | None = None,
    initial: ArrayLike = 0,
    timing: str | None = None,
) -> ct.NonlinearIOSystem:
    """A link as a discrete-time system, to run with nonlinear plants, limits and references.

    The fate of each packet is drawn in advance, so every simulation of the block meets the same
    losses. They are those of `lossy_response` with one trial and the same seed.

    Parameters
    ----------
    gamma : float or link
        Any of the links in :doc:`/links`, or a trace.
    timepts : array_like
        Two or more times, one sample time apart, in seconds if the link has a sample time or
        latencies. The block refuses to be run at any other time.
    inputs, outputs : int, str or list of str
        The names of the signals as sent and as received, or how many there are.
    on_loss : {"zero", "hold"}, Watchdog or Buffer
        What the receiver puts out without a packet. With a buffer, `inputs` are a whole plan.
    rng : int or Generator, optional
        The source of randomness.
    name : str, optional
        The system's name.
    initial : array_like
        The value that is held, and in flight, at the start: an operating point, say.
    timing : {"clock"}, optional
        The block takes its packets at the samples, so it rounds latencies up to whole steps. If
        that changes any of them, this must say so.

    Returns
    -------
    NonlinearIOSystem
        Its outputs are `outputs`, then ``arrived``: 1 in a step with a new packet, and otherwise
        0. Independent links have one ``arrived[i]`` each. Its states are the values in flight,
        the newest first, and then any held value, each less `initial`.

    See Also
    --------
    lossy_response : A simulation that can also act on arrival.

    Examples
    --------
    >>> import numpy as np
    >>> import control as ct
    >>> import control_mare as cm
    >>> trace, time = cm.PacketTrace.from_arrivals([1, 0, 0, 1]), np.arange(4)
    >>> link = cm.link_system(trace, time, inputs="command", outputs="u", on_loss="hold")
    >>> ct.input_output_response(link, time, [5, 6, 7, 8]).outputs.tolist()
    [[5.0, 5.0, 5.0, 8.0], [1.0, 0.0, 0.0, 1.0]]
    """
    time, dt = _check_times(timepts)
    sent, received = (
        counted_or_named("inputs", inputs, "u"),
        counted_or_named("outputs", outputs, "y"),
    )
    rule = check_rule(on_loss, needed=True, dt=dt)
    if len(sent) != len(received) * rule.width:
        plan = f", in each of the {rule.planned} entries of a plan" if rule.planned else ""
        raise ControlDimension(
            f"inputs must name one signal for each of the {len(received)} outputs{plan}; got "
            f"{len(sent)}"
        )
    if not isinstance(name, str | None):
        raise ControlArgument(f"name must be a string; got {checks.describe(name)}")
    link = as_bundle("gamma", gamma, len(received), dt)
    checks.choice("timing", timing, ["clock", "arrival", None])
    if timing != "clock" and not link.whole_steps:
        raise ControlArgument(
            f"timing must be 'clock' for latencies that are not whole steps; got {timing!r}. The "
            "block takes a packet at the next sample, which adds delay. Pass timing='clock' if the "
            "receiver does that too. If it acts on arrival, use lossy_response"
        )
    flags, receivers = link.flag_names("arrived"), Network(link, link.lossless(), rule).actuators
    if taken := set(flags) & set(received):
        raise ValueError(f"outputs must leave the name {taken.pop()!r} to the link's own flag")
    if on_loss == "hold":  # even on a perfect link, so that the states do not depend on the rate
        receivers = [replace(receiver, rule=rule) for receiver in receivers]
    if (order := sum(receiver.order for receiver in receivers)) > _MOST_STATES:
        raise ValueError(
            f"gamma must need at most {_MOST_STATES} states for the values in flight; got "
            f"{order}. Use trace.drop_late(deadline) to count very late packets as lost"
        )
    initial, random = checks.vector("initial", initial, len(received)), checks.generator(rng)
    if not order and initial.any():
        checks.unused("on a link that neither holds nor delays", initial=initial)
    memory = np.vstack([np.resize(initial[one.signals], (one.order, 1)) for one in receivers])
    fates = [one.table.draw(np.zeros(1, dtype=int), len(time), random) for one in receivers]
    drawn = _DrawnLink(link, receivers, fates, time, dt, memory)
    return ct.NonlinearIOSystem(
        drawn.update, drawn.output, inputs=sent, outputs=[*received, *flags], states=len(memory),
        dt=dt, name=name,
    )  # fmt: skip


@dataclass(frozen=True, eq=False)
class _DrawnLink:
    """The block's two functions. As methods they pickle, which closures would not."""

    link: Bundle
    receivers: list[Receiver]
    fates: list[tuple[Array, Array]]  # what each one's timetable drew, for one trial
    time: Array
    dt: float
    initial: Array  # the memory for which the state is zero

    def __repr__(self) -> str:
        return f"<{len(self.time)} drawn steps>"  # python-control prints it with the block

    def update(self, t: float, x: ArrayLike, u: ArrayLike, params: Any) -> Array:
        return self._step(t, x, u)[0]

    def output(self, t: float, x: ArrayLike, u: ArrayLike, params: Any) -> Array:
        return self._step(t, x, u)[1]

    def _step(self, t: float, x: ArrayLike, u: ArrayLike) -> tuple[Array, Array]:
        """The next state, and the outputs."""
        step = np.rint(position := (t - self.time[0]) / self.dt)
        if not (0 <= step < len(self.time) and abs(position - step) <= _ON_THE_GRID):
            raise ValueError(
                f"the link's packets were drawn for timepts from {self.time[0]:.10g} to "
                f"{self.time[-1]:.10g} in steps of {self.dt:.10g}; got t = {t:.10g}. Give "
                "link_system the times of the simulation"
            )
        state, sent = (np.asarray(values, dtype=float).reshape(-1, 1) for values in (x, u))
        memories, results = parts(state + self.initial, [one.order for one in self.receivers]), []
        for i, receiver in enumerate(self.receivers):
            kinds, passed = self.fates[i]
            arrivals = receiver.arrivals(kinds[:, int(step)], passed[..., int(step)])
            outputs, memories[i] = receiver.receive(arrivals, memories[i], sent)
            results.append((outputs[-1], arrivals.taken))
        received, taken = (joined(self.receivers, each) for each in zip(*results, strict=True))
        ahead = np.vstack(memories) - self.initial
        return ahead.ravel(), np.vstack([received, self.link.by_packet(taken)]).ravel()


def _check_times(timepts: Any) -> tuple[Array, float]:
    """The times, and the sample time."""
    time = checks.real_array("timepts", timepts)
    if time.ndim != 1 or len(time) < 2:
        raise ControlDimension(
            f"timepts must list two or more times, to show the sample time; got shape {time.shape}"
        )
    dt = float(f"{(time[-1] - time[0]) / (len(time) - 1):.13g}")  # 0.1, and not 0.09999999999999999
    off = np.abs(time - time[0] - dt * np.arange(len(time))).max()
    if not (dt > 0 and off <= _ON_THE_GRID * dt):
        steps = np.diff(time)
        raise ValueError(
            f"timepts must rise in equal steps; got steps from {steps.min():g} to {steps.max():g}"
        )
    return time, dt
