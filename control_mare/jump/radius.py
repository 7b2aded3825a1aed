"""The radius, the verdict and the stationary moments of a jump loop, in whatever units it comes."""

from contextlib import suppress
from fractions import Fraction
from typing import NamedTuple

import numpy as np
from numpy.linalg import LinAlgError
from scipy.sparse.csgraph import connected_components

from .._util import EPS, LARGE, Array, ConvergenceError, finite, norm, random_signs
from ..linalg import Basis, even_norms, spectral_radius
from .chain import NO_MEMORY, Chain
from .loop import Certificate, JumpLoop
from .memoryless import SecondMoment
from .random_matrix import RandomMatrix
from .solvers import LowRankLoop, SweptLoop, TabulatedLoop

_TABULATED = 250  # unknowns, up to which one LU is quicker than the methods that use structure
_WHITENINGS = 3  # each gains up to ten digits in the condition of a certificate
_NODA_STEPS = 120  # ten are usual, and a repeated pole takes some fifty
_KEEP_DEFINITE = 1e-4  # of the identity, added to an eigenvector that may be singular
_SETTLED = 1e-9  # a last step of refinement that needs no better coordinates
_SQUARINGS = 50
_OVERLOOKED = 1e8  # one step that raises an estimated variance this much shows it to be wrong
_BRACKET = 1e-7  # half the relative width within which the radius is proved to lie
_RADIUS_LIMIT = 1e-6  # a larger error in a radius earns a warning
_NO_RADIUS = 0.1  # with a larger error it has no digit, and is no answer
_RUNG = 100  # the ratio between the distances above 1 at which instability is tried
_LOWEST_RUNG = 1e-9  # a loop that is nearer than this to the edge is on it, unless proved at 1
_ROUNDED_POLE = 1e-12  # sampling and a change of state can move a pole at 1 this far
_EXACT_ORDER = 12  # up to which elimination in fractions is quick
_ZERO_RADIUS = 1e-12  # a radius below this needs no more digits


def jump_loop(F: RandomMatrix, chain: Chain = NO_MEMORY) -> JumpLoop:
    """The loop, with the solver that suits its size."""
    if len(chain) == 1 and F.mean.ndim == 3:
        F = F.state(0)
    n = F.mean.shape[-1]
    if len(chain) * n * (n + 1) / 2 <= _TABULATED:
        return TabulatedLoop(F, chain)
    if len(chain) == 1:
        return SecondMoment(F.mean, -F.left, -F.right, F.variance)
    return LowRankLoop(F, chain) if n > 3 * LARGE else SweptLoop(F, chain)


class Stability(NamedTuple):
    """The radius, and the bounds on it that are proved: low <= radius <= high."""

    radius: float
    low: float
    high: float
    error: float  # of the radius

    @property
    def known(self) -> bool:
        return self.error <= _NO_RADIUS * max(self.radius, 1)

    @property
    def doubts(self) -> list[str]:
        """The warning that the radius deserves. Raises if it has no digit."""
        message = (
            f"the radius has an estimated error of {self.error:.1e}, and is proved only to lie "
            f"between {self.low:.6g} and {self.high:.6g}. The usual cause is a repeated pole"
        )
        if not self.known:
            raise ConvergenceError(message)
        return [] if self.error <= _RADIUS_LIMIT * max(self.radius, 1) else [message]

    def per_step(self, steps: int, log_scale: float) -> "Stability":
        """The growth in one step, if this is the growth in so many divided by exp(log_scale)."""
        values = [self.radius, self.low, self.high, self.radius + self.error]
        radius, low, high, most = np.exp((np.log(values) + log_scale) / steps).tolist()
        # Each step rounds once, unless it only multiplies by 1.
        slack = 0.0 if log_scale == 0 and self.low == self.high else 100 * EPS
        return Stability(radius, low * (1 - slack), high * (1 + slack), most - radius)


def stability(loop: JumpLoop) -> Stability:
    """The largest radius among the diagonal blocks of the loop."""
    return worst_block([block.stability() for block in _blocks(loop)])


def worst_block(found: list[Stability]) -> Stability:
    radius, low, high, _ = map(max, zip(*found, strict=True))
    error = max(min(one.radius + one.error, one.high) for one in found) - radius
    return Stability(radius, low, high, max(error, max(found).error))


def proved_margin(loop: JumpLoop) -> float:
    """Positive if the loop is proved stable, negative if unstable, and 0 if neither.

    It tends to 0 at the edge of stability, and costs much less than the radius.
    """
    return min(block.margin() for block in _blocks(loop))


def stationary(loop: JumpLoop, W: Array) -> tuple[Array, float]:
    """The solution of Y = L(Y) + W for a stable loop, and its estimated relative error.

    It is found in the units that bring its own diagonal near 1.
    """
    squares, sources = _largest(loop.F.magnitude()) ** 2, _largest(np.abs(W))
    sizes = _gramian_diagonal(loop.chain.mean(loop.F.mean), loop.chain.mean(W))
    sizes = np.where(sizes > 0, sizes, sources.max(axis=0))
    # Nothing can cancel for a state that moves into just one other, as along a buffer.
    moves_on = (np.count_nonzero(squares, axis=0) == 1) & (squares.max(axis=0) <= 1)
    allowed = np.where(moves_on, 1, _OVERLOOKED)
    for _ in sizes:  # what the mean loop cancels, a loss can still bring about
        if not (overlooked := sizes @ squares > allowed * sizes).any():
            break
        sizes = np.where(overlooked, sizes @ squares, sizes)
    Y, seen = np.zeros(loop.F.mean.shape), np.flatnonzero(sizes)
    if seen.size == 0:
        return Y, 0.0
    basis, block = Basis.scaling(sizes[seen]), (..., seen[:, None], seen)
    loop = jump_loop(loop.F.part(seen, seen).in_basis(basis), loop.chain)
    W, least = W[block], np.inf
    for _ in range(1 + _WHITENINGS):
        solution, unsettled = loop.identity(), np.inf
        with suppress(LinAlgError):
            solution, unsettled = loop.solve_refined(basis.form(W))
            # A rounding error in F acts for as many steps as the moment takes to die out.
            lifetime = norm(loop.solve(solution, rtol=0.1)) / (norm(solution) or 1.0)
            rounding = EPS if loop.rounding is None else loop.rounding.max()
            if (error := max(unsettled, float(rounding * lifetime))) < least:
                Y[block], least = basis.inverse.form(solution), error
        if unsettled < _SETTLED:
            break
        # The discount keeps the equation regular, and the identity keeps its solution definite.
        loop, change = _whitened(loop, loop.solve(loop.identity(), 1.001))
        basis = basis.then(change)
    if not least < 1:
        raise LinAlgError("rounding leaves no digit of its second moments")
    return Y, least


def _gramian_diagonal(A: Array, W: Array) -> Array:
    """The diagonal of the sum of A'^k W A^k by Smith's squaring, which units do not affect."""
    radius = spectral_radius(A)
    A = A if radius < 1 else A / (1.01 * radius)
    for _ in range(_SQUARINGS):
        more = A.T @ W @ A
        # A trace beyond the order shows that rounding has overwhelmed the powers of A.
        if not (norm(A) > EPS and abs(A.trace()) <= len(A) and np.isfinite(more).all()):
            break
        W, A = W + more, A @ A
    return np.abs(W.diagonal())


def _largest(stack: Array) -> Array:
    return stack.max(axis=tuple(range(stack.ndim - 2)))


def balanced_blocks(F: RandomMatrix) -> list[RandomMatrix]:
    """The strongly connected parts, each in units that even out its couplings.

    Apart, the repeated poles of a cascade do not blur each other.
    """
    magnitude = finite(_largest(F.magnitude()))
    count, labels = connected_components(magnitude != 0, connection="strong")
    blocks = {}
    for members in labels == np.arange(count)[:, None]:
        units = Basis(even_norms(magnitude[np.ix_(members, members)]))
        block = F.part(members, members).in_basis(units)
        blocks[b"".join(M.tobytes() for M in block)] = block
    return list(blocks.values())


def _blocks(loop: JumpLoop) -> list["_Block"]:
    return [_Block(jump_loop(F, loop.chain)) for F in balanced_blocks(loop.F)]


class _Block:
    """A loop that cannot be split, in the best coordinates so far, and bounds on its radius."""

    def __init__(self, loop: JumpLoop) -> None:
        self.loop, self.low, self.high = loop, 0.0, np.inf
        self._dominant = self.loop.identity()  # tends to the eigenvector of the radius

    def certificate(self, r: float) -> Certificate:
        """If rounding hides the proof, it is sought again where the proposed Y is the identity."""
        loop, identity = self.loop, self.loop.identity()
        W, proof = self._dominant + _KEEP_DEFINITE * identity, Certificate(0, identity)
        with suppress(ValueError):  # a singular system, or an overflow, is no proof either
            for _ in range(1 + _WHITENINGS):
                if (proof := loop.certificate(W, r, rtol=1e-5)).side:
                    break
                loop, W = _whitened(loop, proof.Y)[0], identity
        if proof.side > 0:
            self.loop, self._dominant = loop, proof.Y / proof.Y.max()
            self.high = min(self.high, r)
        elif proof.side < 0:
            self.low = max(self.low, r)
        return proof

    def margin(self) -> float:
        given, (side, Y) = self.loop, self.certificate(1.0)
        narrow = self.loop is not given or np.abs(Y).max() * _ROUNDED_POLE > 1
        if side > 0 and narrow and _has_rounded_integrator(given):
            return 0.0
        if side:
            return side / float(np.abs(Y).max())
        if Y.shape[-1] == 1 and self.stability().low >= 1:  # such as an integrator on its own
            return -EPS
        # The equation at 1 can be singular in a loop that is plainly unstable.
        excess = float(finite(np.abs(self.loop.apply(self.loop.identity()))).sum(axis=-1).max())
        while (excess := excess / _RUNG) > _LOWEST_RUNG:
            if self.certificate(1 + excess).side < 0:
                return -EPS
        return -EPS if _keeps_a_constant(given.F.mean) else 0.0

    def stability(self) -> Stability:
        """The poles of a constant matrix give its radius, and Noda's iteration any other."""
        # The norm of one step bounds the radius, and is the radius if that is always one number.
        F = self.loop.F
        step = np.abs(F.congruence(self.loop.identity()))
        bound = float(finite(step.sum(axis=-1).max()))
        if step.shape[-1] == 1 and (step == bound).all() and not 0 < abs(bound - 1) < 4 * EPS:
            return Stability(bound, bound, bound, 0.0)
        self.high, constant = bound * (1 + 1e-12), F.mean.ndim == 2 and not F.variance.size
        radius = spectral_radius(F.mean) ** 2 if constant else self._noda_iteration()
        for side in 1, -1:  # the bounds close in on it, as far as rounding lets them
            width = _resolution(radius)
            while side * ((self.high if side > 0 else self.low) - radius) > 3 * width:
                if self.certificate(radius + side * width).side != side:
                    width *= 10
        if self.low < 1 < self.high:
            self.certificate(1.0)
        radius = float(np.clip(radius, self.low, 1 - EPS if self.high == 1 else self.high))
        error = self.high - self.low
        if constant and error > _RADIUS_LIMIT:  # near a repeated pole, proofs fail before poles do
            moved = F.mean * (1 + EPS * random_signs((3, *F.mean.shape)))
            error = 3 * max(abs(spectral_radius(M) ** 2 - radius) for M in moved)
        return Stability(radius, self.low, self.high, error)

    def _noda_iteration(self) -> float:
        """Inverse iteration, with a shift that falls toward the radius from above.

        A certificate Y at r shows that the radius is at most r - gap, where gap is the least
        eigenvalue of r Y - L(Y) against Y. Near a repeated pole those steps are short, so they
        are lengthened until one overshoots.
        """
        floor, gap, stride = self.low, np.inf, 0.25
        for r in min(self.high, 1.0), 1.001 * self.high:
            if self.certificate(r).side > 0:
                break
        for _ in range(_NODA_STEPS):
            Y, resolution = self._dominant, _resolution(self.high)
            if self.high - (floor := max(floor, self.low)) <= 3 * resolution:
                break
            root = np.linalg.inv(np.linalg.cholesky(Y))
            decrease = root @ (self.high * Y - self.loop.apply(Y)) @ root.mT
            gap, before = float(np.linalg.eigvalsh(decrease).min()), gap
            stride = 2 * stride if gap > before / 2 else 0.25
            step = gap - resolution / 2 if gap > resolution else 2 * resolution
            if stride > 1 or self.high - step <= floor:
                step = min(max(stride, 1) * step, (self.high - floor) / 2)
            if self.certificate(r := self.high - step).side <= 0:
                floor, stride, gap = r, 0.25, np.inf
        Y = self._dominant
        with suppress(LinAlgError):
            for _ in range(2):
                Y = self.loop.solve(Y / np.abs(Y).max(), self.high, rtol=1e-5)
        rayleigh = np.vdot(Y, self.loop.apply(Y)) / np.vdot(Y, Y)
        return float(np.clip(np.nan_to_num(rayleigh), self.low, self.high))


def _has_rounded_integrator(loop: JumpLoop) -> bool:
    """Whether coupled states have a pole so near 1 that rounding may have moved it inside."""
    F = loop.chain.mean(loop.F.mean)
    return len(F) > 1 and bool(np.abs(np.linalg.eigvals(F) - 1).min() < _ROUNDED_POLE)


def _keeps_a_constant(F: Array) -> bool:
    """Whether all these matrices share an eigenvector, left or right, whose pole is exactly 1."""
    if (n := F.shape[-1]) > _EXACT_ORDER:
        return False
    for stack in F, F.mT:
        exact = np.frompyfunc(Fraction, 1, 1)(np.unique(stack.reshape(-1, n, n), axis=0))
        rows = (exact - np.eye(n, dtype=object)).reshape(-1, n)
        for column in range(n):  # Gaussian elimination
            pivot = rows[np.abs(rows[:, column]).argmax()]
            if pivot[column] == 0:
                return True
            rows = rows - np.outer(rows[:, column] / pivot[column], pivot)
    return False


def _resolution(radius: float) -> float:
    """How closely to enclose a radius. Near 1, what counts is the distance from 1."""
    relative = float(np.clip(1e-4 * abs(1 - radius), 1e-14, _BRACKET))
    return max(radius * relative, _ZERO_RADIUS * (radius < 0.5))


def _whitened(loop: JumpLoop, Y: Array) -> tuple[JumpLoop, Basis]:
    """The loop where Y is the identity, and the change. The rounding in its entries goes along."""
    basis = Basis.whitening(finite(loop.chain.mean(Y)))
    white = jump_loop(loop.F.in_basis(basis), loop.chain)
    rounding = EPS / 2 * loop.F.magnitude() if loop.rounding is None else loop.rounding
    white.rounding = np.sqrt(basis.inverse.T**2 @ rounding**2 @ basis.T**2)
    return white, basis
