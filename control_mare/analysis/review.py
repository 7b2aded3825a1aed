"""What a design review asks beyond the verdict: the signals' sizes, and the worst of a trace."""

from typing import NamedTuple

import numpy as np

from .._util import finite
from ..loops import ClosedLoop
from .arguments import Checked

_ON_PAPER = 100  # an RMS this many times the usual one is far outside any linear range
_NOT_REJECTED = (
    "inf: the signal follows the drift. To reject it takes integral action, and receivers that hold"
)


class WorstStretch(NamedTuple):
    """Where along a trace some state's RMS is largest against its own median."""

    packet: int
    first: int
    last: int
    state: str
    ratio: float

    def __str__(self) -> str:
        return (
            f"worst stretch: packets {self.first} to {self.last}; at packet {self.packet} the RMS "
            f"of {self.state} is {self.ratio:.3g} times its median"
        )

    @property
    def doubts(self) -> list[str]:
        message = (
            f"the loop is stable only on paper: at packet {self.packet} the RMS of {self.state} is "
            f"{self.ratio:.2g} times its median, and a real plant would leave its linear range. "
            "Look at the outage before that packet, with lossy_response(..., start=)"
        )
        return [message] if self.ratio > _ON_PAPER else []


def worst_stretch(checked: Checked, loop: ClosedLoop) -> WorstStretch:
    """The stretch is the run of steps around the peak that are past halfway to it, in decibels."""
    variances = finite(loop.covariance.variances[:, : checked.model.order])
    usual = np.median(variances, axis=0)
    ratios = variances / np.where(usual > 0, usual, np.inf)
    step, state = np.unravel_index(ratios.argmax(), ratios.shape)
    ratio = max(ratios[step, state], 1.0) ** 0.5
    calm = np.flatnonzero(np.roll(ratios[:, state], -step)[1:] <= ratio) + 1
    before, after = (len(ratios) - calm[-1] - 1, calm[0] - 1) if calm.size else (step, -step - 1)
    steps = (step + np.array([0, -before, after])) % len(ratios)
    packet, first, last = np.rint(steps * loop.open.network.stride).astype(int).tolist()
    assert checked.model.labels.states is not None
    return WorstStretch(packet, first, last, checked.model.labels.states[state], float(ratio))


def signal_sizes(checked: Checked) -> list[str]:
    """The RMS of each output and input, which for a continuous plant is over all times."""
    loop, model, sys = checked.loop, checked.model, checked.model.sys
    plant, inputs = loop.open.plant, np.eye(sys.ninputs, model.order + sys.ninputs, model.order)
    name = "inputs" if plant.load is None else "inputs with the load"
    lines = []
    for kind, labels, rows in (
        ("outputs", sys.output_labels, model.outputs),
        (name, sys.input_labels, inputs),
    ):
        sizes = (max(loop.mean_square(row), 0) ** 0.5 for row in plant.with_load(rows))
        listed = ", ".join(f"{label} {size:.4g}" for label, size in zip(labels, sizes, strict=True))
        lines.append(f"RMS of the {kind}: {listed}")
    if loop.drifts(plant.with_load(np.vstack([model.outputs, inputs]))).any():
        lines.append(_NOT_REJECTED)
    return lines
