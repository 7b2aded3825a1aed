"""The gain and delay margins of a loop over lossy links."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache, cached_property
from typing import Any

import numpy as np
from matplotlib.ticker import LogLocator, NullFormatter
from numpy.typing import ArrayLike

from .._util import (
    ConvergenceError,
    NoSolutionError,
    Picture,
    Plotted,
    Reviewed,
    calls,
    checks,
    double_precision,
    plotting,
)
from ..links import Link, OnLoss
from ..loops import Assumptions, ClosedLoop, Criterion
from .arguments import AnyPlant, check_loops
from .boundary import MOST_INPUTS, Boundary, End
from .controllers import AnyController
from .review import assumptions_in_words, review_trace
from .verdict import is_stable

_DRAWN_GAINS = 17
_DRAWN_RANGE = 4  # a gain without limit is drawn as far as this factor
_DRAWN_TOLERANCE = 1e-2  # finer than the picture shows
_DRAWN_STAIRS = 12  # up to this many whole steps of delay show as stairs
_HALVINGS = 4  # of the gap in gain that holds a stair's edge
_FEW_DECADES = 1e3  # a ratio of the axis's ends up to which it has ticks at 1, 2 and 5


class LossyMargins(Reviewed, Plotted):
    """The margins of mean-square stability. It unpacks as ``gain, delay``; see `lossy_margins`.

    Its plot shows the stable region in gain and extra latency, beside that of a perfect link.
    """

    def __init__(self, loops: Sequence[ClosedLoop]) -> None:
        self._loops, self._edges = loops, [Boundary.of(loop) for loop in loops]
        self._low, self._high = _gains(self._edges)
        self._delay = min(edge.delay() for edge in self._edges)
        self._dt, self._stretch = loops[0].setup.dt, review_trace(loops)

    @property
    def gain(self) -> tuple[float, float]:
        """The lowest and the highest factor on all the inputs together. No limit is 0 or inf."""
        return _proved("lower gain", self._low), _proved("upper gain", self._high)

    @property
    def delay(self) -> float:
        """The extra latency, in seconds, or in steps if there is no sample time."""
        return _proved("delay", self._delay, self._dt or 1.0)

    @cached_property
    def _independent(self) -> End:
        low, doubt = self._low
        together = min(End(1 / low if low else np.inf, doubt), self._high)
        with double_precision("find the margins"):
            return min(together, *(edge.independent_gain(together.value) for edge in self._edges))

    @property
    def independent_gain(self) -> float:
        """The largest f for which each input's gain may be f or 1/f, in every combination."""
        return _proved("independent gain", self._independent)

    @property
    def sensitivity(self) -> float:
        """The peak over frequency of the largest singular value of ``(I + KP)^-1``.

        It is taken at the controller's output, when every packet takes its link's median latency.
        It is inf if that loop is unstable. Under a `Buffer`, that output is the whole plan.
        """
        with double_precision("find the sensitivity"):
            return max(edge.sensitivity for edge in self._edges)

    def __iter__(self) -> Any:
        return iter((self.gain, self.delay))

    def _in_words(self) -> str:
        delay = f"{self._delay.value * (self._dt or 1.0):.4g} {'s' if self._dt else 'steps'}"
        ends = {"lower gain": self._low, "upper gain": self._high, "delay": self._delay}
        each = ""
        if 1 < self._loops[0].setup.model.sys.ninputs <= MOST_INPUTS:
            ends["independent gain"] = self._independent
            factor = self._independent.value
            each = f" on all inputs together, or by a factor of {factor:.4g} on each"
        doubts = [f"; the {name} margin {end.doubt}" for name, end in ends.items() if end.doubt]
        return (
            f"stable for gains from {self._low.value:.4g} to {self._high.value:.4g}{each}, or "
            f"extra latency up to {delay}{''.join(doubts)}"
        )

    def _summary(self) -> list[str]:
        return [f"LossyMargins: {self._in_words()}"]

    def _details(self) -> list[str]:
        several = [f"the worst of {len(self._loops)} plants"] * (len(self._loops) > 1)
        with double_precision("find the signals' sizes"):
            peaks = self._stretch.in_words() if self._stretch else []
        sensitivity = f"peak sensitivity {self.sensitivity:.4g}, at the median latency"
        return [*several, sensitivity, *assumptions_in_words(self._loops[0].setup), *peaks]

    def _draw(self, picture: Picture) -> None:
        (axis,), network = picture.panels(1), self._edges[0].loop.network
        links = {"gamma": network.gamma.lossless(), "sensor_gamma": network.sensor_gamma.lossless()}
        perfect = [Boundary(edge.loop.with_network(**links)) for edge in self._edges]
        with double_precision("find the stable region"):
            regions = [self._region(self._edges, self.gain)]
            if all(not edge.loop.algebraic and edge.loop.margin() > 0 for edge in perfect):
                low, high = _gains(perfect)
                regions += [self._region(perfect, (low.value, high.value))]
        delays = np.concatenate([delay for _, delay in regions])
        top = 1.15 * delays[np.isfinite(delays)].max(initial=0) or self._dt or 1
        own, *others = regions = [(gain, np.minimum(delay, 2 * top)) for gain, delay in regions]
        line = picture.curve(axis, *own, "this link")
        for region in others:
            picture.beside(axis, *region, "perfect link", **plotting.unlike(line))
        for region in regions:
            axis.fill_between(*region, color=line.get_color(), alpha=0.12, lw=0)
        picture.beside(axis, [1], [0], "the given loop", marker="o", ls="", c="k", clip_on=False)

        unit = "s" if self._dt else "steps"
        axis.set(xscale="log", xlabel="Factor on the gain", ylabel=f"Extra latency ({unit})")
        axis.set_ylim(0, max(top, 0 if axis.get_autoscaley_on() else axis.get_ylim()[1]))
        left, right = axis.get_xlim()
        if right / left < _FEW_DECADES:
            axis.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axis.xaxis.set(major_formatter="{x:g}", minor_formatter=NullFormatter())

    def _region(self, edges: Sequence[Boundary], gain: tuple[float, float]) -> tuple[Any, Any]:
        """Gains, and the delay margin at each."""
        low, high = gain[0] or 1 / _DRAWN_RANGE, gain[1] if gain[1] < np.inf else _DRAWN_RANGE
        crowded = (1 - np.cos(np.linspace(0, np.pi, _DRAWN_GAINS))) / 2  # toward the ends
        gains = np.unique(np.r_[low * (high / low) ** crowded, 1])

        @cache
        def margin(factor: float) -> float:
            if np.isclose(factor, gain, rtol=1e-9, atol=0).any():
                return 0.0
            return min(edge.delay(factor, _DRAWN_TOLERANCE).value for edge in edges)

        delays = np.array([margin(factor) for factor in gains])
        for _ in range(0 if edges[0].loop.network.on_arrival else _HALVINGS):
            lower = np.minimum(delays[:-1], delays[1:])
            stairs = (delays[:-1] != delays[1:]) & (lower < _DRAWN_STAIRS)
            gains = np.union1d(gains, np.sqrt(gains[:-1] * gains[1:])[stairs])
            delays = np.array([margin(factor) for factor in gains])
        return gains, delays * (self._dt or 1.0)


def _gains(edges: Sequence[Boundary]) -> tuple[End, End]:
    """The lowest and the highest factor on all the inputs together."""
    down, up = (min(edge.gain(side) for edge in edges) for side in (-1, 1))
    return End(1 / down.value, down.doubt), up


def _proved(name: str, end: End, unit: float = 1.0) -> float:
    """A margin that was not found is refused when it is read, so that the others still serve."""
    if end.doubt:
        raise ConvergenceError(f"the {name} margin of {end.value * unit:.4g} {end.doubt}")
    return end.value * unit


@calls.with_a_system
def lossy_margins(
    sys: AnyPlant | Sequence[AnyPlant],
    K: AnyController,
    gamma: Link,
    *,
    sensor_gamma: Link | None = None,
    on_loss: OnLoss = None,
    sensor_on_loss: str | None = None,
    integral_action: ArrayLike | None = None,
    dt: float | None = None,
    timing: str | None = None,
    multiplicative: checks.Pairs | None = None,
    dead_time: float | None = None,
) -> LossyMargins:
    """How much more gain, or more latency, a loop bears on its link and stays mean-square stable.

    Each margin is the first change of the verdict on the way out from the given loop. On a perfect
    link with fast sampling, they tend to those of `control.margin`. See :doc:`/signoff`.

    Parameters
    ----------
    sys : StateSpace or TransferFunction, or a list of them
        The plant. Of several, the worst counts.
    K, gamma
        The controller and the link to the actuators, as in `lossy_analysis`.
    sensor_gamma, on_loss, sensor_on_loss, integral_action, dt, timing, multiplicative, dead_time
        As in `lossy_analysis`.

    Returns
    -------
    LossyMargins
        It unpacks as ``gain, delay``. The first is the lowest and the highest factor on all the
        inputs together. The second is the extra latency, which on the clock is whole steps. It also
        has ``independent_gain``, ``sensitivity``, and a ``plot()`` of the stable region.

    Raises
    ------
    NoSolutionError
        If the given loop is not stable, and so has no margins.
    ConvergenceError
        On reading a margin that could not be found. The message gives what is known of it.

    See Also
    --------
    lossy_analysis : The verdict and the cost.
    lossy_tune : The least cost that keeps given margins.

    Examples
    --------
    >>> import control as ct
    >>> import control_mare as cm
    >>> late = cm.PacketTrace([0.1])
    >>> cm.lossy_margins(ct.ss(0, 1, 1, 0), 1, late, on_loss="hold", dt=1)
    <LossyMargins: stable for gains from 0 to 2.5, or extra latency up to 0.9 s>
    """
    loops = check_loops(sys, K, gamma, Assumptions.among(locals()), Criterion())
    with double_precision("find the margins"):
        for i, loop in enumerate(loops):
            if not is_stable(loop):
                which = f" with sys[{i}]" * isinstance(sys, list | tuple)
                raise NoSolutionError(
                    f"the loop{which} is not stable, so it has no margins: its radius is "
                    f"{loop.stability.radius:.6g}. lossy_tune can find a stable controller"
                )
        return LossyMargins(loops)
