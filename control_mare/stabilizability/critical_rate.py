"""The critical arrival rate of a plant on a shared link, and the paper's bounds on it."""

from itertools import compress
from typing import NamedTuple

import numpy as np

from .._util import (
    EPS,
    MARE_NAMES,
    Array,
    ConvergenceError,
    Names,
    NoSolutionError,
    double_precision,
    finite,
    perturbed_by_rounding,
)
from .energy import ROUNDING, mirror_energy, triangular_plant
from .modes import COUPLING_CAP, NOISE, Cluster, OuterModes, outer_modes
from .reach import left_subspace
from .subspace_search import steepest_slope

BETTER_COORDINATES = (
    "Use the plant's physical or modal states. Convert a transfer function to state space first, "
    "and sample it afterwards"
)


class CriticalRate(NamedTuple):
    value: float
    doubts: tuple[str, ...] = ()

    def certain(self) -> float:
        """The value, for a caller who cannot do without it."""
        if self.doubts:
            raise ConvergenceError(f"{self.doubts[0]}. {BETTER_COORDINATES}")
        return self.value


class GammaBounds(NamedTuple):
    """The paper's bounds: lower <= gamma_c <= upper, and gamma_c <= gamma_bar."""

    lower: float
    upper: float
    gamma_bar: float


def format_mode(eigenvalue: complex) -> str:
    if abs(eigenvalue.imag) < 1e-9 * abs(eigenvalue):
        return f"{eigenvalue.real:.8g}"
    return f"{eigenvalue.real:.8g} +/- {abs(eigenvalue.imag):.8g}j"


def stabilizable_modes(
    A: Array, B: Array, precision: float = NOISE, names: Names = MARE_NAMES
) -> OuterModes:
    """The modes that need feedback. Raises if the inputs are proved to miss one."""
    modes = outer_modes(A, B, precision)
    if modes.unreachable:
        raise NoSolutionError(
            f"{names.impossible} at any arrival rate: to working precision, {names.B} does "
            f"not {names.reach} the mode at {format_mode(max(modes.unreachable, key=abs))}"
        )
    return modes


@double_precision("find gamma_c")
def critical_rate(modes: OuterModes, names: Names = MARE_NAMES) -> CriticalRate:
    clusters, one_input = modes.unstable, len(modes.input_units) == 1
    growths, involved = _growths(clusters), np.ones(len(clusters), dtype=bool)
    if one_input or len(growths) <= 1:
        low = high = growths.sum()
    elif _an_input_each(clusters):
        low = high = growths.max()
    else:
        low, high, involved = steepest_slope(clusters)

    doubts = []
    # With one input the value needs only the eigenvalues, and couplings that are not zero.
    # The error bounds assume 30 rounding errors with the worst signs, where a few are usual.
    allowed = 1.0 if one_input else 100 * COUPLING_CAP
    hidden = [c for c in modes.clusters if c.hidden or (c.growth and c.doubt > allowed)]
    deciding = list(compress(clusters, involved))
    hidden += inexact_eigenvalues(modes, deciding, low)
    if not one_input and deciding and _rests_on_faint_coupling(clusters, low):
        hidden += deciding
    if hidden:
        doubts.append(
            "gamma_c is doubtful: rounding hides the structure of the modes near "
            f"{format_mode(hidden[0].eigenvalue)}, or how {names.B} can {names.reach} them, and "
            "gamma_c can jump when that changes"
        )
    if _rate(high) - _rate(low) > 1e-9:
        doubts.append(
            f"gamma_c is doubtful: rounding hides where between {_rate(low):.10g} and "
            f"{_rate(high):.10g} it lies"
        )
    return CriticalRate(_rate(low), tuple(doubts))


def gamma_bounds(modes: OuterModes) -> GammaBounds:
    return bounds_and_error(modes)[0]


@double_precision("bound gamma_c")
def bounds_and_error(modes: OuterModes) -> tuple[GammaBounds, float]:
    """The bounds, and an estimate of the error in gamma_bar."""
    growths = _growths(modes.unstable)
    lower, upper = _rate(growths.max(initial=0)), _rate(growths.sum())
    if growths.size == 0 or len(modes.input_units) == 1:
        return GammaBounds(lower, upper, upper), 0.0
    # The paper defines beta at Omega = I, so the inputs go back to the caller's units.
    found = _gamma_bar([(c.M, c.krylov[:, 0] / modes.input_units) for c in modes.unstable])
    if found[0] > 1e-10:
        # Modal coordinates keep faint couplings, but close poles are clearer in a joint subspace.
        members = np.sort(np.concatenate([c.members for c in modes.unstable]))
        W, pivots = left_subspace(modes.spectrum, members)
        found = min(found, _gamma_bar([(W @ modes.spectrum.A[:, pivots], W @ modes.B)]))
    return GammaBounds(lower, upper, min(found[1], upper)), found[0]


def _gamma_bar(parts: list[tuple[Array, Array]]) -> tuple[float, float]:
    """The error in beta / (1 + beta) and its value, for the largest eigenvalue of the energy."""
    T, B = triangular_plant(parts)
    energies = [mirror_energy(T, M) for M in (B, perturbed_by_rounding(B, 0, ROUNDING))]
    beta = np.linalg.eigvalsh(finite(energies))[:, -1]
    return float(np.ptp(beta / (1 + beta))), float(beta[0] / (1 + beta[0]))


def inexact_eigenvalues(modes: OuterModes, deciding: list[Cluster], slope: float) -> list[Cluster]:
    """The clusters whose drift could move a rate, which these decide, by more than 1e-8."""
    allowed = 3e-8 * np.exp(slope)
    inexact = [c for c in modes.clusters if c.drift > max(allowed, abs(c.eigenvalue) - 1)]
    if any(c.drift > allowed * abs(c.eigenvalue) for c in deciding):
        members = np.concatenate([c.members for c in deciding])
        if modes.spectrum.joint_drift(members) > allowed * min(abs(c.eigenvalue) for c in deciding):
            inexact += deciding
    return inexact


def _rests_on_faint_coupling(clusters: list[Cluster], slope: float) -> bool:
    """Whether the slope may be so steep only because a real coupling was too weak to count."""
    real = [(abs(c.krylov) * (abs(c.krylov) > c.error)).max(axis=1) / c.doubt for c in clusters]
    sizes, growths = np.concatenate(real), _growths(clusters)
    if not ((sizes > 0) & (sizes < 10)).any():
        return False
    # These slopes need no threshold: some inputs hold all the modes that no other one touches.
    subsets = np.vstack([sizes > 0, np.ones(sizes.shape[1], dtype=bool)])
    held = ~(~subsets @ (sizes > 0).T)
    return slope > max(growths.max(), *(held @ growths / subsets.sum(axis=1).clip(1))) + 1e-10


def _growths(clusters: list[Cluster]) -> Array:
    return np.repeat([c.growth for c in clusters], [len(c.members) for c in clusters] or 0)


def _an_input_each(clusters: list[Cluster]) -> bool:
    """Whether every unstable mode can be driven on its own."""
    rows = np.concatenate([cluster.reach[:, 0] for cluster in clusters])
    return len(rows) <= rows.shape[1] and np.linalg.svd(rows, compute_uv=False)[-1] > COUPLING_CAP


def _rate(slope: float) -> float:
    return min(abs(float(np.expm1(-slope))), 1 - EPS / 2)
