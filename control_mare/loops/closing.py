"""Closing a plant, a controller and two links into the loop that suits them."""

import numpy as np

from .._util import Array
from ..links import Channel
from .controllers import Controller
from .loop import ClosedLoop
from .receiver import Receiver
from .traced import TracedLoop


def close_loop(
    A: Array,
    B: Array,
    controller: Controller,
    actuator: Receiver,
    process_noise: Array,
    outputs: tuple[Array, Array, Receiver, Array] | None = None,
) -> ClosedLoop:
    """``outputs`` is C, D, their receiver and their noise. By default the state is read exactly."""
    exact = Receiver(Channel.bernoulli(1.0, len(A)))
    C, D, sensor, noise = outputs or (np.eye(len(A)), np.zeros_like(B), exact, np.zeros_like(A))
    traced = actuator.channel.schedule is not None or sensor.channel.schedule is not None
    kind = TracedLoop if traced else ClosedLoop
    return kind(A, B, C, D, controller, actuator, sensor, process_noise, noise)
