"""The modified algebraic Riccati equation for python-control.

Only the names in ``__all__`` are public.
"""

from . import plants
from ._util import ConvergenceError, DataError, MareError, MareWarning, NoSolutionError
from .analysis import (
    LossyAnalysis,
    LossyResponse,
    link_system,
    lossy_analysis,
    lossy_margins,
    lossy_response,
)
from .critical import mare_gamma_bounds, mare_gamma_c
from .data import TrajectoryData, collect_data
from .design import (
    MareSweep,
    lossy_bound,
    lossy_dlqe,
    lossy_dlqr,
    lossy_filter,
    lossy_lqg,
    lossy_tune,
    mare_sweep,
)
from .learn import QLearnResult, mare_qlearn
from .links import Buffer, GilbertElliott, IndependentLinks, MarkovLink, PacketTrace, Watchdog
from .logs import read_log, read_packets
from .solve import MareResult, mare, mare_recursion

__version__ = "0.2.0"

__all__ = [
    "Buffer",
    "ConvergenceError",
    "DataError",
    "GilbertElliott",
    "IndependentLinks",
    "LossyAnalysis",
    "LossyResponse",
    "MareError",
    "MareResult",
    "MareSweep",
    "MareWarning",
    "MarkovLink",
    "NoSolutionError",
    "PacketTrace",
    "QLearnResult",
    "TrajectoryData",
    "Watchdog",
    "collect_data",
    "link_system",
    "lossy_analysis",
    "lossy_bound",
    "lossy_dlqe",
    "lossy_dlqr",
    "lossy_filter",
    "lossy_lqg",
    "lossy_margins",
    "lossy_response",
    "lossy_tune",
    "mare",
    "mare_gamma_bounds",
    "mare_gamma_c",
    "mare_qlearn",
    "mare_recursion",
    "mare_sweep",
    "plants",
    "read_log",
    "read_packets",
]
