"""The peak sensitivity of a loop in which every packet takes its link's median latency."""

import numpy as np
from scipy.optimize import minimize_scalar

from .._util import Array
from ..linalg import even_norms
from ..links import Channel
from ..loops import ClosedLoop, stacked

_FREQUENCIES = 600
_BATCH = 1e7  # entries of the matrices that are solved with at once


def frequencies(poles: Array) -> Array:
    """In radians per step. A resonance is as narrow as its pole is near the unit circle."""
    widths = np.maximum(np.abs(1 - np.abs(poles)), 1e-7)
    near = np.angle(poles) + np.outer([-8, -2, -0.7, -0.2, 0.2, 0.7, 2, 8], widths)
    spread = np.geomspace(1e-7, np.pi, _FREQUENCIES), np.linspace(0, np.pi, _FREQUENCIES // 3)
    omega = np.unique(np.concatenate([*spread, near[:, poles.imag > 0].ravel()]))
    return omega[(omega > 0) & (omega < np.pi)]


def response(A: Array, B: Array, C: Array, omega: Array) -> Array:
    """C (zI - A)^-1 B at each of these frequencies."""
    batches = np.array_split(omega, 1 + int(len(omega) * A.size // _BATCH))
    shifts = (np.exp(1j * batch)[:, None, None] * np.eye(len(A)) for batch in batches)
    return np.concatenate([C @ np.linalg.solve(shift - A, B[None]) for shift in shifts])


def peak_sensitivity(loop: ClosedLoop) -> float:
    """The largest singular value of (I + KP)^-1 at any frequency, or inf if that is unstable."""
    A, B, C = _from_a_probe(loop)
    if np.abs(poles := np.linalg.eigvals(A)).max() >= 1:
        return np.inf

    def sizes(omega: Array) -> Array:
        return np.linalg.norm(np.eye(len(C)) + response(A, B, C, omega), 2, axis=(1, 2))

    omega = np.r_[0, frequencies(poles), np.pi]
    at = (found := sizes(omega)).argmax()
    low, high = omega[max(at - 1, 0)], omega[min(at + 1, len(omega) - 1)]
    refined = minimize_scalar(
        lambda share: -sizes(np.array([low + share * (high - low)])).item(), bounds=(0, 1)
    )
    return float(max(found[at], -refined.fun))


def _at_the_median(channel: Channel) -> Channel:
    return channel.lossless().repeating(np.array([channel.median_latency]))


def _from_a_probe(loop: ClosedLoop) -> tuple[Array, Array, Array]:
    """The closed loop at the median, from a signal that is added to the command, to the command."""
    links = loop.network.gamma, loop.network.sensor_gamma
    actuators, sensors = (link.changed(_at_the_median) for link in links)
    loop = loop.with_network(gamma=actuators, sensor_gamma=sensors)
    step, n = loop.step(loop.network.kinds, driven=True), loop.order
    M = stacked([step.next_z, step.command]).mean[:, 0, np.r_[:n, -len(step.command) : 0]]
    units = even_norms(M[:n, :n])
    return M[:n, :n] * units / units[:, None], M[:n, n:] / units[:, None], M[n:, :n] * units
