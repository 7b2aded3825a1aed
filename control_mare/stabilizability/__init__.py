"""The unstable modes, the critical rate, and proofs that no solution exists."""

from .critical_rate import (
    BETTER_COORDINATES,
    CriticalRate,
    GammaBounds,
    bounds_and_error,
    critical_rate,
    format_mode,
    gamma_bounds,
    inexact_eigenvalues,
    stabilizable_modes,
)
from .existence import require_enough_packets, require_stabilizable, too_few_packets
from .modes import COUPLING_FLOOR, NOISE, Cluster, OuterModes, outer_modes, slow_quotient
