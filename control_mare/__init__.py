"""The modified algebraic Riccati equation for python-control.

Only the names in ``__all__`` are public.
"""

from . import plants
from .critical import mare_gamma_bounds, mare_gamma_c
from .design.analysis import LossyAnalysis, lossy_analysis
from .design.estimator import lossy_dlqe
from .design.lqg import lossy_lqg
from .design.regulator import lossy_dlqr
from .design.response import LossyResponse
from .design.simulation import lossy_response
from .design.sweep import MareSweep, mare_sweep
from .errors import ConvergenceError, DataError, MareError, MareWarning, NoSolutionError
from .learn.collect import collect_data
from .learn.data import TrajectoryData
from .learn.qlearn import mare_qlearn
from .learn.reader import read_log
from .learn.result import QLearnResult
from .links import GilbertElliott, IndependentLinks
from .solve.mare import mare
from .solve.result import MareResult

__all__ = [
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
    "NoSolutionError",
    "QLearnResult",
    "TrajectoryData",
    "collect_data",
    "lossy_analysis",
    "lossy_dlqe",
    "lossy_dlqr",
    "lossy_lqg",
    "lossy_response",
    "mare",
    "mare_gamma_bounds",
    "mare_gamma_c",
    "mare_qlearn",
    "mare_sweep",
    "plants",
    "read_log",
]
