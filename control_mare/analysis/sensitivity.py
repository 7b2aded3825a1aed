"""The peak sensitivity of a loop in which every packet takes its link's median latency."""

import numpy as np
from scipy.optimize import minimize_scalar

from .._util import Array
from ..linalg import even_norms
from ..links import Channel
from ..loops import ClosedLoop, frequency_response, stacked

_FREQUENCIES = 600


def frequencies(poles: Array) -> Array:
    """In radians per step. A resonance is as narrow as its pole is near the unit circle."""
    widths = np.maximum(np.abs(1 - np.abs(poles)), 1e-7)
    near = np.angle(poles) + np.outer([-8, -2, -0.7, -0.2, 0.2, 0.7, 2, 8], widths)
    spread = np.geomspace(1e-7, np.pi, _FREQUENCIES), np.linspace(0, np.pi, _FREQUENCIES // 3)
    omega = np.unique(np.concatenate([*spread, near[:, poles.imag > 0].ravel()]))
    return omega[(omega > 0) & (omega < np.pi)]


def peak_sensitivity(loop: ClosedLoop) -> float:
    """The largest singular value of (I + KP)^-1 at any frequency, or inf if that is unstable."""
    A, B, C = _from_a_probe(loop)
    if np.abs(poles := np.linalg.eigvals(A)).max() >= 1:
        return np.inf

    def sizes(omega: Array) -> Array:
        S = np.eye(len(C)) + frequency_response(A, B, C, np.exp(1j * omega))
        return np.linalg.norm(S, 2, axis=(1, 2))

    omega = np.r_[0, frequencies(poles), np.pi]
    at = (found := sizes(omega)).argmax()
    low, width = omega[max(at - 1, 0)], np.ptp(omega[max(at - 1, 0) : at + 2], keepdims=True)
    refined = minimize_scalar(lambda share: -sizes(low + share * width).item(), bounds=(0, 1))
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
