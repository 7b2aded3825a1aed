"""What a given loop does: the exact verdict, and simulation."""

from .arguments import (
    HOLD,
    PERFECT_SENSORS,
    ZERO,
    AnyController,
    AnyPlant,
    Checked,
    check_controller,
    check_loops,
)
from .boundary import Boundary
from .link_system import link_system
from .margins import LossyMargins, lossy_margins
from .response import LossyResponse
from .simulation import lossy_response
from .verdict import LossyAnalysis, accuracy_doubts, lossy_analysis
