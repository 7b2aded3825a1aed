"""The links of a controller that runs whenever a newer measurement arrives.

It sees its measurements in order. So on a trace it may as well run when they are sampled, with both
latencies on its command. On a chain it runs when they come.
"""

from dataclasses import replace

import numpy as np
from control.exception import ControlNotImplemented

from .._util import DataError
from ..links import Bundle, Channel, overtaken


def with_both_latencies(actuators: Bundle, sensors: Bundle, length: int) -> tuple[Bundle, Bundle]:
    """The two links, for one trace of measurements. They are joined over ``length`` steps."""
    sensor, latencies = sensors.only, np.asarray(sensors.only.latencies)
    first = np.resize(np.where(overtaken(latencies), np.inf, latencies), length)

    def in_series(actuator: Channel) -> Channel:
        second = np.zeros(1) if actuator.latencies is None else actuator.latencies
        if np.isinf(total := first + np.resize(second, length)).all():
            raise DataError("gamma and sensor_gamma must show a packet that arrives over both")
        waits = np.floor(np.nan_to_num(first, posinf=0)).astype(int)
        return replace(actuator.repeating(total), waits=waits)

    on_time = sensor.repeating(np.where(first < np.inf, 0, first))
    return actuators.changed(in_series), Bundle.of(on_time)


def require_no_second_delay(actuators: Bundle, sensors: Bundle) -> None:
    if sensors.packets > 1:
        fault = "the measurements travel in several packets"
    elif sensors.late and (actuators.late or sensors.only.arrivals.shape[1] > 1):
        fault = "a rate or a chain is beside a link with delays"
    # A command that overtook another may turn out never to have been sent.
    elif any(overtaken(np.asarray(one.latencies)).any() for one in actuators.traces):
        fault = "a rate or a chain is beside a trace whose packets overtake each other"
    else:
        return
    raise ControlNotImplemented(
        "sensor_on_loss='skip', which is the default on arrival, takes two traces, or a chain on "
        f"one side and no delay on the other; here {fault}. With timing='clock', or in an analysis "
        "with the rule 'hold', the controller keeps its clock, and any links will do"
    )
