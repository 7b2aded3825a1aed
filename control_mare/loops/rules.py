"""From a caller's links, timing and rules for a loss to a checked network."""

from typing import Any

from .._util import checks, warn
from ..links import acts_on_arrival, as_channel, holds_input, rounding_doubts
from .model import Model
from .network import Network


def check_network(
    model: Model,
    dt: float | None,
    gamma: Any,
    sensor_gamma: Any,
    on_loss: Any,
    sensor_on_loss: Any,
    timing: Any,
) -> Network:
    """``sensor_on_loss`` may be None, for the rule that goes with the timing."""
    actuator = as_channel("gamma", gamma, model.sys.ninputs, dt, exact=True)
    sensor = as_channel("sensor_gamma", sensor_gamma, model.sys.noutputs, dt, exact=True)
    holds, on_arrival = holds_input(on_loss), acts_on_arrival(timing, model.continuous)
    if sensor_on_loss is None:  # with several packets, no one moment brings a new measurement
        sensor_on_loss = "skip" if on_arrival and sensor.shared else "hold"
    checks.choice("sensor_on_loss", sensor_on_loss, ["zero", "hold", "skip"])
    network = Network(actuator, sensor, str(on_loss), str(sensor_on_loss), on_arrival)
    if on_arrival and not holds and (actuator.late or (network.skips and sensor.late)):
        raise checks.BadValue(
            "on_loss must be 'hold' for late commands that act on arrival, since the actuator "
            "cannot tell a late one from a lost one; got 'zero'. Pass on_loss='hold', or "
            "timing='clock' for an actuator that decides at each sample"
        )
    _ = network.channels  # links that do not go together are refused here, with the arguments
    if timing is None and not on_arrival:
        warn(*rounding_doubts(actuator, sensor))
    return network
