"""A schedule with random losses or a chain beside it.

Such steps do not multiply out, so they are run one by one. A whole repetition is then a single
step of another jump loop, whose equations are solved by GMRES.
"""

import itertools
import math
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property

import numpy as np
from numpy.linalg import LinAlgError

from .._util import Array, finite, symmetric
from ..linalg import Basis, arnoldi_radius, krylov_solve
from .chain import Chain
from .loop import JumpLoop
from .radius import Stability, balanced_blocks, worst_block
from .random_matrix import RandomMatrix
from .stretches import ScheduledSwitching
from .switching import ChainSwitching, Moments, QuickChainSwitching, Switching

_POWER_STEPS = 5  # a long repetition settles in two or three; a short one is cheap for Arnoldi
_SETTLED = 1e-11  # a change in the power method's vector, whose largest entry is 1
_BATCH_ENTRIES = 1_000_000


class PeriodicSwitching(Switching):
    """Its time is linear in the schedule's length, and its memory does not grow with that."""

    @cached_property
    def stability(self) -> Stability:
        blocks, order = balanced_blocks(self.F), self.schedule[::-1]
        return worst_block([_Repetition(F, self.chain, order).stability() for F in blocks])

    def moments(self, W: Array, forward: bool) -> Iterator[Moments]:
        steps = np.arange(len(self.schedule))[:: 1 if forward else -1]
        F, chain = (self.F.T, self.chain.reversed()) if forward else (self.F, self.chain)
        loop = _Repetition(F, chain, self.schedule[steps])
        (added,) = deque(loop.run(np.zeros_like(W[0]), W), maxlen=1)
        added = symmetric(finite(added))
        # The equation is solved in units that suit its solution. A short repetition must run a few
        # times before it has reached every state.
        ahead, sizes = added, chain.mean(np.abs(added)).diagonal()
        for _ in range(len(sizes) // len(steps) + 1):
            for ahead in itertools.islice(loop.run(ahead, W), 2 * len(sizes)):  # noqa: B020
                sizes = np.maximum(sizes, chain.mean(np.abs(ahead)).diagonal())
        units = Basis.scaling(np.where(sizes > 0, sizes, sizes.max() or 1.0))
        scaled = _Repetition(F.in_basis(units), chain, self.schedule[steps])
        start, error = scaled.solve_refined(units.form(added))
        start = units.inverse.form(start)

        path = map(chain.expected, itertools.chain([start], loop.run(start, W)))
        size = _BATCH_ENTRIES // start.size + 1
        for batch in np.split(steps, range(size, len(steps), size)):
            yield Moments(batch, np.array(list(itertools.islice(path, len(batch)))), error)


class _Repetition(JumpLoop):
    """The modes in this order as one step, divided by exp(log_scale)."""

    def __init__(self, F: RandomMatrix, chain: Chain, order: Array) -> None:
        self._modes = [F.state(mode) for mode in range(len(F.mean))]
        super().__init__(self._modes[0], chain)
        self._order, self._log_scale = order.tolist(), 0.0

    def run(self, Y: Array, W: Array) -> Iterator[Array]:
        """Y after each step of one repetition, in which each mode adds its W."""
        for mode in self._order:
            yield (Y := self._modes[mode].congruence(self.chain.expected(Y)) + W[mode])

    def _rescaled_run(self, Y: Array) -> tuple[Array, float]:
        """A repetition's image of Y, divided by a scale, and the logarithm of that scale."""
        log_scale = 0.0
        for mode in self._order:
            Y = self._modes[mode].congruence(self.chain.expected(Y))
            size = float(np.abs(Y).max()) or 1.0
            Y, log_scale = Y / size, log_scale + math.log(size)
        return finite(Y), log_scale

    def apply(self, Y: Array) -> Array:
        image, log_scale = self._rescaled_run(Y)
        return image * np.exp(log_scale - self._log_scale)

    def solve(self, W: Array, r: float = 1.0, rtol: float = 1e-9) -> Array:
        y = krylov_solve(lambda y: r * y - self.apply_packed(y), self.packing.pack(W), rtol)
        return self.packing.unpack(y)

    def stability(self) -> Stability:
        """The growth per step, by the power method, which also sets the scale."""
        Y, log_scale, change, radius = self.identity(), np.inf, np.inf, 1.0
        for _ in range(_POWER_STEPS):
            before, (Y, log_scale) = Y, self._rescaled_run(Y)
            if (change := float(np.abs(Y - before).max())) < _SETTLED:
                break
        if not Y.any():
            return Stability(0.0, 0.0, 0.0, 0.0)
        self._log_scale = log_scale
        if change >= _SETTLED:
            with suppress(LinAlgError):
                radius, change = arnoldi_radius(self.apply_packed, self.packing.identity), 1e-12
        # One certificate, between the estimate and 1 per step, proves the verdict.
        edge = -log_scale + math.copysign(1e-12 * len(self._order), math.log(radius) + log_scale)
        r = math.exp(np.clip(edge, math.log(radius / 2), math.log(2 * radius)))
        side = self.certificate(self.identity(), r, rtol=1e-4).side
        bounds = (r if side < 0 else 0.0), (r if side > 0 else np.inf)
        return Stability(radius, *bounds, change * radius).per_step(len(self._order), log_scale)


def switching_of(
    F: RandomMatrix, chain: Chain, schedule: Array | None, quick: bool = False
) -> Switching:
    """The quickest kind that serves. ``quick`` is for the trials of a search."""
    if schedule is None:
        return (QuickChainSwitching if quick else ChainSwitching)(F, chain, np.zeros(1, dtype=int))
    certain = len(chain) == 1 and not F.variance.size
    return (ScheduledSwitching if certain else PeriodicSwitching)(F, chain, schedule)
