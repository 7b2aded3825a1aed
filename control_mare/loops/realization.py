"""A minimal state-space form of a transfer function, whatever the units of its signals.

`control.ss` drops states by a tolerance that depends on units, and can repeat a pole that the
entries of a matrix share. Here two roots are the same only if the rounding of the coefficients
cannot tell them apart.
"""

from fractions import Fraction
from typing import NamedTuple

import control as ct
import numpy as np
from scipy.linalg import block_diag
from scipy.signal import lfilter
from scipy.sparse.csgraph import connected_components

from .._util import EPS, Array, ConvergenceError, NoSolutionError, checks, double_precision
from ..linalg import slycot_form

_ROUNDING = 16 * EPS  # the relative error of a coefficient that a few operations have made
_LAST_DIGIT = EPS / 2  # the error of a coefficient that was only stored
_RESIDUE_SLACK = 100  # how much more a residue may be off, since numerators come of differences
_FAITHFUL = 1e-6, 1e-3  # the relative error allowed in a response, from sharp poles to vague ones
_LEAK = 1e-10  # of the weakest entry: what a zero entry may pass, since units can make it count
_ON_THE_EDGE = 1e-6  # a pole this near the edge of stability is an integrator or an oscillator
_HELD = 1e-3, 1e-4  # the error allowed in a numerator, and in a denominator, which counts for more
_CROWDED = 3e-10  # from this error on, the state of control.ss costs a loop's moments their digits
_SCIPY_ZERO = 1e-14  # control.ss has scipy drop a leading coefficient this small, with a warning
_BATCH = 1e7  # entries of the matrices that are solved with at once

_Matrices = tuple[Array, Array, Array, Array]


class OwnState(ct.StateSpace):
    """A realization whose state is not that of `control.ss`, so no caller can refer to it."""


class _Entry(NamedTuple):
    """One ratio in lowest terms, with a monic denominator."""

    num: Array
    den: Array
    poles: Array
    cancelled: list[complex]

    @property
    def feedthrough(self) -> float:
        return float(self.num[0]) if len(self.num) == len(self.den) else 0.0


def realization(
    name: str, system: ct.StateSpace | ct.TransferFunction, state_shows: bool = True
) -> ct.StateSpace:
    """The system in state space. A plant's state shows: it is `control.ss`'s, or an `OwnState`."""
    if isinstance(system, ct.StateSpace):
        return system
    ratios = list(zip(system.num_array.flat, system.den_array.flat, strict=True))
    discrete, siso = system.dt != 0, system.issiso()
    for num, den in ratios:
        checks.real_array(name, np.concatenate([num, den]))
        if (excess := len(num) - len(den)) > 0:
            delayed = f"{name} * control.tf(1, [1, 0], {system.dt})**{excess}"
            advice = f". Take each difference backward, or delay it all: {delayed}" * discrete
            raise ValueError(
                f"{name} must be proper, since it cannot read the future; got a numerator of "
                f"degree {len(num) - 1} over a denominator of degree {len(den) - 1}{advice}"
            )
    labels = {"name": system.name, "inputs": system.input_labels, "outputs": system.output_labels}
    with double_precision(f"put {name} in state space"):
        ratios = [(num / den[0], den / den[0]) for num, den in ratios]
        errors = discrete * np.max([_crowding(*ratio) for ratio in ratios], axis=0)
        if (errors > _HELD).any():
            raise ConvergenceError(
                f"the poles or zeros of {name} crowd so near z = 1 that its coefficients fix its "
                f"slow response only to a relative error of {errors.max():.0e}. Sample it in state "
                "space: control.c2d(control.ss(continuous), dt)"
            )
        entries = [_lowest_terms(*ratio) for ratio in ratios]
        _refuse_hidden_poles(name, entries, not discrete, plant=state_shows)
        # Integrators crowd too, by as much as the loop is slow: here it is taken as 1 rad/s.
        slow = 1 + (system.dt or 0) * np.exp(1j)
        crowded = discrete and max(*errors, *(_stored(e.den, slow) for e in entries)) > _CROWDED
        as_scipy = siso and state_shows and not (crowded or ct.slycot_check())
        shift = discrete and not as_scipy
        own = _companion_form(entries[0], shift) if siso else _modal_form(entries, system.shape)
        tiny = any(0 < abs(num[0]) <= _SCIPY_ZERO for num, _ in ratios)
        if (state_shows if siso else not tiny) and ct.slycot_check() and not crowded:
            usual = slycot_form(*ratios[0]) if tiny else tuple(ct.ssdata(system))
            if len(usual[0]) == len(own[0]) and _is_faithful(usual, entries, sealed=True):
                return ct.StateSpace(*usual, system.dt, **labels)
        if not (siso or _is_faithful(own, entries)):
            raise ConvergenceError(
                f"double precision cannot tell which poles the entries of {name} share. Pass it "
                "as a StateSpace"
            )
    kind = ct.StateSpace if as_scipy and not entries[0].cancelled else OwnState
    return kind(*own, system.dt, remove_useless_states=False, **labels)


def _rounding(polynomial: Array, z: Array) -> Array:
    """A bound on what the rounding of its coefficients adds to a polynomial's value."""
    return np.asarray(_ROUNDING * np.polyval(np.abs(polynomial), np.abs(z)))


def _is_root(polynomial: Array, z: Array) -> Array:
    return np.asarray(np.abs(np.polyval(polynomial, z)) <= _rounding(polynomial, z))


def _crowding(num: Array, den: Array) -> Array:
    """The relative errors that storing them makes, as near z = 1 as the slowest lag.

    Beside an integrator, the slowest zero counts too, since it sets the integral gain.
    """
    lag, lead = _slowest_root(den), _slowest_root(num) if _is_root(den, np.ones(1))[0] else 1.0
    near_zero, near_pole = 1 + np.array([min(lag, lead), lag]) * np.exp(1j)
    return np.array([_stored(num, near_zero), _stored(den, near_pole)])


def _stored(polynomial: Array, z: Array) -> float:
    """The relative error that storing its coefficients makes in a polynomial's value."""
    error = _rounding(polynomial, z) * _LAST_DIGIT / _ROUNDING
    return float(error / (max(abs(np.polyval(polynomial, z)), error) or 1.0))


def _slowest_root(polynomial: Array) -> float:
    """The distance from z = 1 of the nearest root that is not there to within rounding."""
    while len(polynomial) > 1 and _is_root(polynomial, np.ones(1))[0]:
        polynomial = _quotient(polynomial, np.array([1.0, -1.0]))
    return float(np.abs(np.roots(polynomial) - 1).min(initial=1))


def _lowest_terms(num: Array, den: Array) -> _Entry:
    """Cancel common roots. A repeated root is computed poorly, so those of both sides are tried."""
    cancelled: list[complex] = []
    while True:
        poles = np.roots(den)
        roots = np.concatenate([poles, np.roots(num)])
        roots = np.concatenate([roots.real, roots])
        common = roots[_is_root(num, roots) & _is_root(den, roots)]
        if not common.size or min(len(num), len(den)) <= 1 + bool(common[0].imag):
            return _Entry(num, den, poles, cancelled)
        factor = np.poly(list({common[0], common[0].conjugate()})).real
        num, den = _quotient(num, factor), _quotient(den, factor)
        cancelled.append(common[0])


def _quotient(polynomial: Array, factor: Array) -> Array:
    """Divide out a factor, from both ends, since long division amplifies errors by its root."""
    size = len(polynomial) - len(factor) + 1
    forward = lfilter([1], factor, polynomial)[:size]
    if factor[-1] == 0:
        return np.asarray(forward)
    backward = lfilter([1], factor[::-1], polynomial[::-1])[:size][::-1]
    root = abs(factor[-1]) ** (1 / (len(factor) - 1))
    largest_term = np.argmax(np.abs(polynomial) / root ** np.arange(len(polynomial)))
    return np.where(np.arange(size) <= largest_term, forward, backward)


def _refuse_hidden_poles(name: str, entries: list[_Entry], continuous: bool, plant: bool) -> None:
    """Refuse an unstable pole that cancels, and that no entry keeps.

    A controller may lose one on the edge of stability, as a PID does whose ki is 0.
    """
    kept = np.concatenate([entry.poles for entry in entries])
    for pole in (pole for entry in entries for pole in entry.cancelled):
        growth = pole.real / (abs(pole) or 1) if continuous else abs(pole) - 1
        hidden = not (np.abs(kept - pole) <= _ON_THE_EDGE * abs(pole)).any()
        if hidden and growth > (-_ON_THE_EDGE if plant else _ON_THE_EDGE):
            raise NoSolutionError(
                f"a zero of {name} cancels its pole at {np.real_if_close(pole):.6g}, which is not "
                "stable, and which no feedback can then move. If the real system has no such pole, "
                f"pass {name}.minreal(), and close inner loops with control.feedback"
            )


def _companion_form(entry: _Entry, shift: bool) -> _Matrices:
    """The controller canonical form, with the operator z - 1 in place of z in its last states.

    Differences keep the digits of poles near z = 1, and delays those of the others. The mix is the
    one in which the denominator's terms cancel least around the unit circle.
    """
    n, D = len(entry.poles), entry.feedthrough
    z = np.exp(np.geomspace(1e-7, np.pi, 50) * (0.01 + 1j))[:, None]  # just clear of the poles

    def cancellation(shifts: int) -> float:
        powers = np.arange(n, -1, -1)
        basis = (z - 1) ** np.minimum(powers, shifts) * z ** np.maximum(powers - shifts, 0)
        terms = _shifted(entry.den, shifts) * basis
        return float(np.max(np.abs(terms).sum(axis=1) / np.abs(terms.sum(axis=1))))

    shifts = min(range(1 + shift * np.sum(np.abs(entry.poles - 1) < 0.5)), key=cancellation)
    num, den = (_shifted(np.pad(p, (n + 1 - len(p), 0)), shifts) for p in (entry.num, entry.den))
    A = np.eye(n, k=-1)
    A[:1] = -den[1:]
    A += np.diag(np.arange(n) >= n - shifts)
    return A, np.eye(n, 1), (num - D * den)[None, 1:], np.array([[D]])


def _shifted(polynomial: Array, shifts: int) -> Array:
    """The quotient of so many exact divisions by z - 1, and then their remainders, last first."""
    exact = np.array([Fraction(coefficient) for coefficient in polynomial.tolist()])
    for end in len(exact) - np.arange(shifts):
        exact[:end] = np.cumsum(exact[:end])
    return exact.astype(float)


def _modal_form(entries: list[_Entry], shape: tuple[int, int]) -> _Matrices:
    """Gilbert's realization: one block for each distinct pole, of the least order that it needs."""
    poles = np.concatenate([entry.poles for entry in entries])
    owner = np.repeat(np.arange(len(entries)), [len(entry.poles) for entry in entries])
    # Two poles are one if a denominator vanishes between them: tried off centre, on either side.
    same = np.zeros((len(poles), len(poles)), dtype=bool)
    for i, pole in enumerate(poles):
        between = pole + np.outer([0.05, 0.13], poles - pole)
        same[i] = _is_root(entries[owner[i]].den, between).all(axis=0)
    count, labels = connected_components(same, directed=False)

    blocks = [(np.zeros((0, 0)), np.zeros((0, shape[1])), np.zeros((shape[0], 0)))]
    for members in (labels == label for label in range(count)):
        if poles[members].imag.max() < 0:
            continue  # its conjugate stands for it
        simplest = min(owner[members], key=lambda k: len(entries[k].poles))
        pole = poles[members & (owner == simplest)].mean()
        pole = pole if poles[members].imag.min() > 0 else pole.real
        depth = np.bincount(owner[members]).max()
        terms = [
            _partial_fractions(entry, pole, members[owner == k], 2 * depth)
            for k, entry in enumerate(entries)
        ]
        A, B, C = _ho_kalman(*np.moveaxis(np.reshape(terms, (*shape, 2, -1)), (2, 3), (0, 1)))
        A = A + pole * np.eye(len(A))
        if pole.imag:
            A = np.block([[A.real, -A.imag], [A.imag, A.real]])
            B, C = np.vstack([B.real, B.imag]), 2 * np.hstack([C.real, -C.imag])
        blocks.append((A.real, B.real, C.real))
    As, Bs, Cs = zip(*blocks, strict=True)
    D = np.reshape([entry.feedthrough for entry in entries], shape)
    return block_diag(*As), np.vstack(Bs), np.hstack(Cs), D


def _partial_fractions(entry: _Entry, pole: Array, at_pole: Array, count: int) -> Array:
    """The coefficients of 1 / (z - pole)^k for k = 1 to count, and below them their errors."""
    terms, order = np.zeros((2, count), dtype=np.result_type(pole)), at_pole.sum()
    if order:
        others = entry.poles[~at_pole] - pole
        rest = np.atleast_1d(np.poly(others))[::-1]
        shifted = np.polyval(entry.num, np.poly1d(np.append(1, pole)))
        num = np.pad(np.poly1d(shifted).coeffs[::-1], (0, order))
        series = lfilter([1], rest, num)[:order][::-1]
        terms[0, :order] = series if pole.imag else series.real
        # Rounding moves the pole by this share of the distance to the next one.
        gap = np.abs(others).min(initial=np.inf)
        moved = _rounding(entry.den, pole) / abs(rest[0]) / gap**order + _ROUNDING
        error = moved * np.abs(series)
        error[-1] += _rounding(entry.num, pole) / abs(rest[0])
        terms[1, :order] = _RESIDUE_SLACK * error
    return terms


def _ho_kalman(terms: Array, errors: Array) -> tuple[Array, Array, Array]:
    """The least A, B and C with C A^k B = terms[k], to within the errors."""
    depth, (p, m) = len(terms) // 2, terms.shape[1:]

    def hankel(sequence: Array) -> Array:
        return np.block([[sequence[i + j] for j in range(depth)] for i in range(depth)])

    # Scale the rows and columns until each has a largest error of 1, which takes out the units.
    error = hankel(errors.real)
    rows, columns = np.ones((depth * p, 1)), np.ones(depth * m)
    for _ in range(10):
        scaled = error / rows / columns
        rows = rows * np.where(scaled.any(axis=1), scaled.max(axis=1), 1)[:, None] ** 0.5
        columns = columns * np.where(scaled.any(axis=0), scaled.max(axis=0), 1) ** 0.5
    U, values, V = np.linalg.svd(hankel(terms) / rows / columns)
    rank = np.sum(values > np.linalg.norm(error / rows / columns, 2))
    left, right = U[:, :rank] * values[:rank] ** 0.5, V[:rank] * values[:rank, None] ** 0.5
    A = left.conj().T @ (hankel(terms[1:]) / rows / columns) @ right.conj().T
    A = A / values[:rank, None] / values[:rank]
    return A, (right * columns)[:, :m], (left * rows)[:p]


def frequency_response(A: Array, B: Array, C: Array, points: Array) -> Array:
    """C (zI - A)^-1 B at each of these points z."""
    batches = np.array_split(points, 1 + int(len(points) * A.size // _BATCH))
    shifts = (batch[:, None, None] * np.eye(len(A)) for batch in batches)
    return np.concatenate([C @ np.linalg.solve(shift - A, B[None]) for shift in shifts])


def _is_faithful(matrices: _Matrices, entries: list[_Entry], sealed: bool = False) -> bool:
    """Whether a realization has the entries' frequency response, as far as rounding fixes that.

    It is tested where each pole shows: as far from z = 1, and from s = 0, as that pole is. In a
    ``sealed`` one, an entry that is zero passes next to nothing of what the weakest other does.
    """
    (A, B, C, D), poles = matrices, np.concatenate([[-1], *(entry.poles for entry in entries)])
    points = np.concatenate([1 + np.abs(poles - 1) * np.exp(1j), np.abs(poles) * np.exp(1j)])
    points = points[np.abs(points[:, None] - poles).min(axis=1) > _ON_THE_EDGE * np.abs(points)]
    found = (frequency_response(A, B, C, points) + D).reshape(len(points), -1).T
    leaks = _FAITHFUL[0] * np.outer(np.linalg.norm(C, axis=1), np.linalg.norm(B, axis=0)).ravel()
    if sealed:
        gains = np.abs(found).max(axis=1)[[entry.num.any() for entry in entries]]
        leaks = np.minimum(leaks, _LEAK * gains.min(initial=np.inf))
    for (num, den, *_), response, leak in zip(entries, found, leaks, strict=True):
        below = np.polyval(den, points)
        exact = np.polyval(num, points) / below
        vague = np.max(_rounding(den, points) / np.abs(below))
        allowed = np.clip(vague, *_FAITHFUL) * (np.abs(exact) + np.median(np.abs(exact)))
        if not (np.abs(response - exact) <= (allowed if num.any() else leak)).all():
            return False
    return True
