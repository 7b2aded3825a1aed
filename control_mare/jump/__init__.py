"""Markov chains, second moments, and proofs of stability."""

from .chain import MOST_STATES, NO_MEMORY, Chain
from .loop import JumpLoop, proves_stable
from .memoryless import SecondMoment
from .periodic import switching_of
from .radius import Stability, jump_loop, proved_margin, stability, stationary
from .random_matrix import RandomMatrix
from .rough import ROUGH_ORDER, rough_loop
from .switching import Switching
