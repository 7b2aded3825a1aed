"""Tuning under margins: each that falls short becomes a demand on the search."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._util import TINY, Array, checks
from ..analysis import Boundary, LossyMargins
from .parameter_search import Demand, Search

_SPARE = 1e-3  # how much more margin is aimed at than was asked for, so that rounding takes none
_HALVINGS = 4  # of the interval in which the margins that can be had are sought
_PASSES = 8  # over the margins; a band of instability inside them takes one more
_INSIDE = 3e-3  # of the loop's own rate of decay, which it aims to keep at a margin
_RIPPLE = 0.05  # a step across the ripples in the radius on a trace, as `Search` measures steps
_QUICK = 0.3  # a faster decay of the second moment, in a step, counts as this


class Margins(NamedTuple):
    """Those that were asked for."""

    gain: float
    delay: float  # in steps
    sensitivity: float

    def eased(self, share: float) -> Margins:
        return Margins(self.gain**share, self.delay * share, self.sensitivity / share)


_NO_MARGINS = Margins(1.0, 0.0, np.inf)


def check_margins(gain: Any, delay: Any, sensitivity: Any, dt: float | None) -> Margins:
    gain = 1.0 if gain is None else checks.positive("gain_margin", gain)
    peak = np.inf if sensitivity is None else checks.positive("max_sensitivity", sensitivity)
    for name, value in ("gain_margin", gain), ("max_sensitivity", peak):
        if value < 1:
            raise ValueError(f"{name} must be a factor of 1 or more, such as 2; got {value}")
    none = delay is None or checks.number("delay_margin", delay) == 0
    steps = 0.0 if none else checks.positive("delay_margin", delay) / (dt or 1.0)
    return Margins(gain, steps, peak)


def not_reached(found: LossyMargins, asked: Margins, parameters: dict[str, float]) -> str:
    """With the keywords that ask for a little less than was reached."""
    spare, keywords = 1 + 10 * _SPARE, []
    if asked.gain > 1:
        keywords += [f"gain_margin={np.clip(found._independent.value / spare, 1, asked.gain):.3g}"]
    if asked.delay:
        delay = min(found._delay.value / spare, asked.delay) * (found._dt or 1)
        keywords += [f"delay_margin={delay:.3g}"]
    if asked.sensitivity < np.inf:
        keywords += [f"max_sensitivity={max(found.sensitivity * spare, asked.sensitivity):.3g}"]
    return (
        f"the margins that were asked for were not reached: at best, with {parameters}, the loop "
        f"is {found._in_words()}, and its peak sensitivity is {found.sensitivity:.4g}. Pass "
        f"{', '.join(keywords)}, or try another start"
    )


def with_margins(search: Search, x: Array, asked: Margins) -> tuple[Array, bool]:
    """The optimum that keeps the margins and True, or else that for the largest share of them."""
    if asked == _NO_MARGINS:
        return search.minimized(x), True
    x = search.minimized(x, roughly=True)
    if (found := _keeping(search, x, asked)) is not None:
        return found, True
    low, high = 0.0, 1.0
    for _ in range(_HALVINGS):
        share = (low + high) / 2
        found = _keeping(search, x, asked.eased(share))
        x, low, high = (x, low, share) if found is None else (found, share, high)
    # From nearly there, the whole may be in reach after all.
    found = _keeping(search, x, asked) if high == 1 else None
    return (x, False) if found is None else (found, True)


def _keeping(search: Search, x: Array, asked: Margins) -> Array | None:
    """Each margin that falls short adds a demand on the search, until none does."""
    search.demands = []
    for count in range(_PASSES):
        missed = list(_demands(search, x, asked, _INSIDE * 2**count))
        if count and not missed:
            return x
        search.demands += missed
        x = search.minimized(x)
        if search.excesses(x).max(initial=0) > 0:
            if (within := search.within_the_demands(x)) is None:
                return None
            x = search.minimized(within)
    return None


def _demands(search: Search, x: Array, asked: Margins, inside: float) -> Iterator[Demand]:
    """One for each margin that these parameters miss."""
    for plant, edge in enumerate(map(Boundary.of, search.checked(x))):
        if asked.sensitivity < np.inf and edge.sensitivity > asked.sensitivity:
            yield Demand(plant, partial(_above, asked.sensitivity))
        for stress in edge.unstable_within(asked.gain, asked.delay, _SPARE):
            decay = min(-np.log(edge.loop.switching.radius + TINY), _QUICK)
            ripple = _RIPPLE if edge.loop.network.traces else 0.0
            yield Demand(plant, partial(_growth, *stress, inside * decay), ripple)


def _above(sensitivity: float, edge: Boundary) -> float:
    """In 1 / sensitivity, the distance from the point -1, which is nearly linear in the gains."""
    return (1 - sensitivity / edge.sensitivity) / _SPARE


def _growth(gain: Array | float, delay: float, unit: float, edge: Boundary) -> float:
    """The logarithm of the radius under more gain or more delay."""
    return float(np.log(edge.perturbed(gain, delay).switching.radius + TINY) / unit)
