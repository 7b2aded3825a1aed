"""The MARE from data: the choice of a model, a safe gain, and Q-learning."""

from .qlearn import mare_qlearn
from .result import QLearnResult
from .selection import learned_modes
