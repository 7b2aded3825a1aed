"""The start of Newton's method on coupled equations: one for each state of a link with memory."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from .._util import Array, symmetric
from ..jump import proved_margin, stationary
from ..linalg import Basis
from ..stabilizability import slow_quotient
from .existence import require_holdable, unstable_modes
from .frame import Frame
from .link_states import gains_over, over_link
from .problem import Problem
from .q_function import Step
from .start import lower_radius, whitening, with_definite_cost
from .verify import Solution

_STEPS = 200  # of the continuation
_WHITENINGS = 2  # a cost that is singular for good would stretch the coordinates without end
_SLOW = 0.999  # the modulus from which a mode takes part in the search for a first gain

Lossless = Callable[[Problem], Solution]  # on a perfect link


def first_coupled_step(given: Problem, lossless: Lossless) -> tuple[Problem, Step]:
    """The equations, in coordinates that suit their cost, and a step whose gain stabilizes."""
    states, (X, G, *_) = over_link(given), lossless(given)
    if not proved_margin(states.jump_loop(gains_over(states, G))) > 0:
        G = _stabilizing_gains(given, lossless)
    K, S, frame = gains_over(states, G), _with_held(given, X), Frame.identity(*states.B.shape[-2:])
    white = states
    for _ in range(_WHITENINGS):
        change = whitening(white, S)
        frame, K = frame.then(change), change.gain(K)
        white = states.in_frame(frame)
        X = stationary(white.jump_loop(K), symmetric(white.stage_cost(K, white.R)))[0]
        S, K = white.chain.mean(X), white.step(X).K
    units = Basis.scaling(white.scales(S))
    white = states.in_frame(frame._replace(states=frame.states.then(units)))
    return white, white.step(units.form(X))


def _with_held(problem: Problem, X: Array) -> Array:
    """A lossless cost-to-go, with a rough one for any held input."""
    held = problem.lossless(problem.R).q_function(X)[len(X) :, len(X) :]
    return block_diag(X, held) if problem.actuator.holds else X


def _stabilizing_gains(given: Problem, lossless: Lossless) -> Array:
    """Gains on x for each state. Only the slow modes take part, unless noise couples them all."""
    problem, units = given.balanced()
    W, A = (np.eye(len(given.A)), problem.A) if given.noise else slow_quotient(problem.A, _SLOW)
    if W.size == 0:
        return np.zeros_like(given.B.T)
    slow = with_definite_cost(replace(problem, A=A, B=W.T @ problem.B, origin=None), neutral=True)
    (X, G, *_), states = lossless(slow), over_link(slow)
    modes = sum(len(c.M) for c in unstable_modes(given)) + len(G) * given.actuator.holds
    frame = whitening(states, _with_held(slow, X))
    K = lower_radius(
        states, gains_over(states, G), frame, lambda X: require_holdable(states, X, modes), _STEPS
    )
    return units.inverse.gain(K[..., : len(A)] @ W.T)
