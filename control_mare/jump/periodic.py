"""A loop whose matrices follow a schedule that repeats for ever.

One repetition is a single step of a smaller loop, so the time is linear in the schedule's length,
and the memory does not grow with it.
"""

import itertools
import math
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from numpy.linalg import LinAlgError

from .._util import EPS, Array, finite, symmetric
from ..linalg import Basis, Coordinates, arnoldi_radius, krylov_solve, spectral_radius
from .chain import Chain
from .loop import JumpLoop
from .radius import Stability, balanced_blocks, jump_loop, stability, stationary, worst_block
from .random_matrix import RandomMatrix

_FRAGILE = 1e-8  # a relative error in the product that calls for a look at the moments too
_POWER_STEPS = 5  # a long repetition settles in two or three; a short one is cheap for Arnoldi


@dataclass(frozen=True, eq=False)
class PeriodicLoop:
    """Step k carries Y to E[F' (P Y) F], for F = modes[schedule[k]].

    A mode is one random matrix, or a stack with one for each state of a chain that runs alongside.
    """

    modes: Sequence[RandomMatrix]
    schedule: Array
    chain: Chain

    @property
    def _certain(self) -> bool:
        return len(self.chain) == 1 and not any(F.variance.size for F in self.modes)

    def dual(self) -> Self:
        """The loop that runs the other way in time."""
        return type(self)([F.T for F in self.modes], self.schedule[::-1], self.chain.reversed())

    def steps(self) -> list[Callable[[Array], Array]]:
        """Each mode's operator."""
        if self._certain:
            return [lambda Y, M=F.mean: M.T.dot(Y).dot(M) for F in self.modes]  # type: ignore[misc]
        return [lambda Y, F=F: F.congruence(self.chain.expected(Y)) for F in self.modes]  # type: ignore[misc]

    def run(self, Y: Array, W: Sequence[Array]) -> Iterator[Array]:
        """Y after each step of one repetition, in which each mode adds its W."""
        steps = self.steps()
        for mode in self.schedule.tolist():
            yield (Y := steps[mode](Y) + W[mode])

    def stationary(self, W: Sequence[Array], dual: bool = False) -> tuple[Array, float]:
        """The Y to which a repetition of a stable loop, or of its dual, returns, and its error."""
        loop = self.dual() if dual else self
        (added,) = deque(loop.run(np.zeros_like(W[0]), W), maxlen=1)
        added = symmetric(finite(added))
        if self._certain:
            product, log_scale, _, _ = self._product
            return stationary(
                jump_loop(
                    RandomMatrix.constant((product.T if dual else product) * math.exp(log_scale))
                ),
                added,
            )
        # A short repetition must run a few times before it has reached every state.
        ahead, sizes = added, np.zeros(added.shape[-1])
        for _ in range(len(sizes) // len(self.schedule) + 1):
            for ahead in itertools.islice(loop.run(ahead, W), 2 * len(sizes)):  # noqa: B020
                sizes = np.maximum(sizes, self.chain.mean(np.abs(ahead)).diagonal())
        sizes = np.maximum(sizes, self.chain.mean(np.abs(added)).diagonal())
        units = Basis.scaling(np.where(sizes > 0, sizes, sizes.max() or 1.0))
        scaled = replace(loop, modes=[F.in_basis(units) for F in loop.modes])
        Y, error = _Repetition(scaled).solve_refined(units.form(added))
        return units.inverse.form(Y), error

    def shaken(self) -> Self | None:
        """The loop with a rounding error in each entry, if its product is sensitive to those."""
        if not self._certain or self._product[3] < _FRAGILE:
            return None
        signs = np.random.default_rng(0).choice(
            [-1, 1], (len(self.modes), *self.modes[0].mean.shape)
        )
        pairs = zip(self.modes, signs, strict=True)
        return replace(
            self, modes=[F._replace(mean=F.mean * (1 + 2 * EPS * sign)) for F, sign in pairs]
        )

    def stability(self) -> Stability:
        """The growth per step over one repetition."""
        means, lefts, rights, variances = zip(*self.modes, strict=True)
        every = RandomMatrix(np.array(means), np.array(lefts), np.array(rights), variances[0])
        found = []
        for block in balanced_blocks(every):
            modes = [block.state(i) for i in range(len(self.modes))]
            found.append(type(self)(modes, self.schedule, self.chain)._block_stability())
        return worst_block(found)

    def _block_stability(self) -> Stability:
        if self._certain:
            whole, log_scale = self._certain_stability()
        else:
            whole, log_scale = self._random_stability()
        length = len(self.schedule)
        values = [whole.radius, whole.low, whole.high, whole.radius + whole.error]
        radius, low, high, most = np.exp((np.log(values) + log_scale) / length).tolist()
        # Each step of the product rounds once, unless it only multiplies by 1.
        slack = 0.0 if log_scale == 0 and whole.low == whole.high else 100 * EPS
        return Stability(radius, low * (1 - slack), high * (1 + slack), most - radius)

    @cached_property
    def _product(self) -> tuple[Array, float, float, float]:
        """The product of a repetition's matrices over a scale, and the scale's logarithm.

        Then the size of its rounding error, and the largest relative one along the way. A mode
        that dies out in a good stretch can be lost to rounding, and grow back in an outage.
        """
        matrices, n = [F.mean for F in self.modes], len(self.modes[0].mean)
        spreads = [EPS**2 * np.diag((M * M).sum(axis=0)) for M in matrices]
        product, errors, size, exponent, worst = np.eye(n), np.zeros((n, n)), 1.0, 0, 0.0
        for mode in self.schedule.tolist():
            M = matrices[mode]
            product, errors = product.dot(M), M.T.dot(errors).dot(M) + size * spreads[mode]
            size, error = np.vdot(product, product), abs(errors.trace())
            if error > worst * size:
                worst = error / size
            if not 1e-30 < size + error < 1e30:
                shift = math.frexp(finite(size + error))[1] // 2
                product, errors = np.ldexp(product, -shift), np.ldexp(errors, -2 * shift)
                size, exponent = np.vdot(product, product), exponent + shift
        shift = math.frexp(max(size, errors.trace()))[1] // 2
        error = math.ldexp(abs(errors.trace()) ** 0.5, -shift)
        return np.ldexp(product, -shift), (exponent + shift) * math.log(2), error, worst**0.5

    def _certain_stability(self) -> tuple[Stability, float]:
        """That of the scaled product, with bounds that allow for its error, and the scale's log."""
        product, log_scale, error, _ = self._product
        whole = stability(jump_loop(RandomMatrix.constant(product)))
        if len(product) > 1:
            moves = error * np.random.default_rng(0).standard_normal((4, *product.shape))
            pole = whole.radius**0.5
            blur = error + 3 * max(abs(spectral_radius(product + move) - pole) for move in moves)
            low, high = max(whole.low**0.5 - blur, 0) ** 2, (whole.high**0.5 + blur) ** 2
            whole = Stability(whole.radius, low, high, whole.error + blur * (2 * pole + blur))
        return whole, 2 * log_scale

    def rescaled_run(self, Y: Array) -> tuple[Array, float]:
        """A repetition's image of Y, divided by a scale, and the logarithm of that."""
        steps, log_scale = self.steps(), 0.0
        for mode in self.schedule.tolist():
            Y = steps[mode](Y)
            size = float(np.abs(Y).max()) or 1.0
            Y, log_scale = Y / size, log_scale + math.log(size)
        return finite(Y), log_scale

    def _random_stability(self) -> tuple[Stability, float]:
        """That of one repetition divided by a scale, by the power method, and the scale's log."""
        Y, log_scale, change = _Repetition(self).identity(), np.inf, np.inf
        for _ in range(_POWER_STEPS):
            before, (Y, log_scale) = Y, self.rescaled_run(Y)
            if (change := float(np.abs(Y - before).max())) < 1e-11:
                break
        if not Y.any():
            return Stability(0.0, 0.0, 0.0, 0.0), 0.0
        loop, radius = _Repetition(self, log_scale), 1.0
        if change >= 1e-11:
            with suppress(LinAlgError):
                radius, change = arnoldi_radius(loop.packed, loop.packing.identity), 1e-12
        # One certificate, between the estimate and 1 per step, proves the verdict.
        edge = -log_scale + math.copysign(1e-12 * len(self.schedule), math.log(radius) + log_scale)
        r = math.exp(np.clip(edge, math.log(radius / 2), math.log(2 * radius)))
        side = loop.certificate(loop.identity(), r, rtol=1e-4).side
        bounds = (r if side < 0 else 0.0), (r if side > 0 else np.inf)
        return Stability(radius, *bounds, change * radius), log_scale


class _Repetition(JumpLoop):
    """A whole repetition as one step, divided by exp(log_scale)."""

    def __init__(self, loop: PeriodicLoop, log_scale: float = 0.0) -> None:
        super().__init__(loop.modes[0], loop.chain)
        self._loop, self._log_scale = loop, log_scale
        self.packing = Coordinates(np.ones(self.F.mean.shape, dtype=bool))

    def apply(self, Y: Array) -> Array:
        image, log_scale = self._loop.rescaled_run(Y)
        return image * np.exp(log_scale - self._log_scale)

    def packed(self, y: Array) -> Array:
        return self.packing.pack(self.apply(self.packing.unpack(y)))

    def solve(self, W: Array, r: float = 1.0, rtol: float = 1e-9) -> Array:
        y = krylov_solve(lambda y: r * y - self.packed(y), self.packing.pack(W), rtol)
        return self.packing.unpack(y)
