"""What a given loop does: the exact verdict, and simulation."""

from .link_system import link_system
from .response import LossyResponse
from .simulation import lossy_response
from .verdict import LossyAnalysis, accuracy_doubts, lossy_analysis
