"""Plants, controllers, receivers, and the one closed loop."""

from .augment import (
    process_noise,
    require_trackable,
    sample_time,
    system_with_integrators,
    with_integrators,
)
from .closing import close_loop
from .controllers import (
    Controller,
    LinearController,
    LossyController,
    Predictor,
    Regulator,
    StateFeedback,
)
from .loop import ClosedLoop
from .realization import realization
from .receiver import Receiver
from .traced import TracedLoop
