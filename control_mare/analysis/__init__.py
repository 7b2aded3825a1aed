"""What a given loop does: the exact verdict, and simulation."""

from .arguments import AnyPlant, check_loops
from .boundary import Boundary
from .controllers import AnyController, check_controller
from .link_system import link_system
from .margins import LossyMargins, lossy_margins
from .response import LossyResponse
from .simulation import lossy_response
from .verdict import LossyAnalysis, lossy_analysis, require_accurate
