"""What a design review asks beyond the verdict: the assumptions, and the signals' sizes."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from .._util import finite, warn
from ..links import Buffer, Watchdog
from ..loops import ClosedLoop, Setup

_ON_PAPER = 100  # an RMS this many times the usual one is far outside any linear range
_NOT_REJECTED = (
    "inf: the signal follows the drift. To reject it takes integral action, and receivers that hold"
)
_WITHOUT_A_COMMAND = {
    "zero": "applies zero",
    "hold": "holds its input",
    Watchdog: "holds its input until the timeout, and then applies zero",
    Buffer: "follows its plan, and then applies zero",
}
_WITHOUT_A_MEASUREMENT = {"hold": "reads the last one", "zero": "reads zero", "skip": "waits"}


def assumptions_in_words(setup: Setup) -> list[str]:
    """What the analysis took the loop to be, whether the call said so or a design did."""
    said, network = setup.assumptions, setup.network
    plant = "continuous" if setup.model.continuous else "discrete"
    step = "no stated sample time" if said.dt is None else f"sample time {said.dt:.6g} s"
    if not (network.gamma.late or network.sensor_gamma.late):
        timing = "no packet is late, so a command acts in the step that computes it"
    elif said.timing is None:
        timing = "every latency is whole steps, so a command acts when it arrives"
    elif said.timing == "arrival":
        timing = "timing 'arrival': a command acts when it arrives"
    else:
        timing = "timing 'clock': a command that arrives between samples acts at the next sample"
    rule = "every step starts with a new command"
    if does := _WITHOUT_A_COMMAND.get(said.on_loss) or _WITHOUT_A_COMMAND.get(type(said.on_loss)):
        rule = f"on_loss {said.on_loss!r}: without a command the actuator {does}"
    lines = [f"{plant} plant, {step}", timing, rule]
    if any(trace.cut for trace in network.traces):
        lines += ["the shorter traces restart with the longest, so some packets count twice"]
    if said.dead_time:
        lines += [f"dead_time {said.dead_time:.6g}: the input reaches the plant that much later"]
    if not network.sensor_gamma.perfect:
        lines += [f"sensor_gamma {said.sensor_gamma!r}"]
        if does := _WITHOUT_A_MEASUREMENT.get(said.sensor_on_loss):
            lines += [f"sensor_on_loss {said.sensor_on_loss!r}: without a measurement K {does}"]
    if len(setup.model.sums):
        summed = "dt C x" if setup.model.over_time else "C x"
        lines += [f"integral_action: {len(setup.model.sums)} integrator(s), which add up {summed}"]
    if said.multiplicative:
        lines += [f"multiplicative: {len(said.multiplicative)} noise(s) on A and B"]
    return lines


class WorstStretch:
    """Where along a trace some state's RMS is largest against its own median.

    The stretch is the run of steps around that peak that are past halfway, in decibels.
    """

    def __init__(self, loop: ClosedLoop) -> None:
        model, self.unit_noise = loop.setup.model, not loop.setup.noises
        if self.unit_noise:
            noise = model.plant(loop.setup.dt, np.eye(model.sys.ninputs)).noise
            loop = loop.with_plant(replace(loop.plant, noise=noise))
        variances = finite(loop.covariance.variances[:, : model.order])
        usual = np.median(variances, axis=0)
        ratios = variances / np.where(usual > 0, usual, np.inf)
        step, state = np.unravel_index(ratios.argmax(), ratios.shape)
        self.loop, self.state = loop, model.state_labels[state]
        self.ratio = float(max(ratios[step, state], 1.0) ** 0.5)
        calm = np.flatnonzero(np.roll(ratios[:, state], -step)[1:] <= self.ratio) + 1
        ends = (calm[-1] + 1 - len(ratios), calm[0] - 1) if calm.size else (-step, -step - 1)
        packets = loop.network.packets  # whose numbers count on as their log repeats
        laps, steps = np.divmod((step + np.array([0, *ends])) % len(ratios), len(packets))
        self.packet, self.first, self.last = (packets[steps] + laps * (packets.max() + 1)).tolist()

    def in_words(self) -> list[str]:
        model = self.loop.setup.model
        peaks = self.loop.peak_mean_squares(self.loop.plant.with_load(model.outputs))
        noise = " under unit noise at the inputs" if self.unit_noise else ""
        return [
            f"peak RMS of the outputs{noise}: {_listed(model.sys.output_labels, peaks)}",
            f"worst stretch: packets {self.first} to {self.last}; at packet {self.packet} the RMS "
            f"of {self.state} is {self.ratio:.3g} times its median",
        ]


def review_trace(loops: Iterable[ClosedLoop]) -> WorstStretch | None:
    """The worst stretch of some stable loops, with a warning if a real plant would not last."""
    try:
        stretches = [WorstStretch(loop) for loop in loops if loop.network.traces]
    except np.linalg.LinAlgError:
        warn("the loop is stable only on paper: its variance along the trace is past computing")
        return None
    worst = max(stretches, key=lambda one: one.ratio, default=None)
    if worst and worst.ratio > _ON_PAPER:
        warn(
            f"the loop is stable only on paper: at packet {worst.packet} the RMS of {worst.state} "
            f"is {worst.ratio:.2g} times its median, and a real plant would leave its linear "
            "range. Look at the outage before that packet, with lossy_response(..., start=)"
        )
    return worst


def signal_sizes(loop: ClosedLoop) -> list[str]:
    """The RMS of each output and input, which for a continuous plant is over all times."""
    model, (p, m) = loop.setup.model, loop.setup.model.sys.D.shape
    rows = np.vstack([model.outputs, np.eye(m, model.order + m, model.order)])
    squares = [loop.mean_square(row) for row in loop.plant.with_load(rows)]
    inputs = "inputs" if loop.plant.load is None else "inputs with the load"
    return [
        f"RMS of the outputs: {_listed(model.sys.output_labels, squares[:p])}",
        f"RMS of the {inputs}: {_listed(model.sys.input_labels, squares[p:])}",
    ] + [_NOT_REJECTED] * (np.inf in squares)


def _listed(labels: Iterable[str], mean_squares: Iterable[float]) -> str:
    pairs = zip(labels, mean_squares, strict=True)
    return ", ".join(f"{label} {max(square, 0) ** 0.5:.4g}" for label, square in pairs)
