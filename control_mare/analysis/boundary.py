"""Where a loop stops being stable, as its gain or its delay moves away from the given one.

Stability is not monotone in either, so the search steps outward to the first change, and then
refines that. The frequency response of the mean loop says where a narrow unstable band could lie.
"""

import itertools
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy.optimize import brentq

from .._util import Array
from ..linalg import even_norms
from ..loops import ClosedLoop, Controller, PerturbedPlant, frequency_response
from .sensitivity import frequencies, peak_sensitivity

# The gains that are tried, upward, and their reciprocals downward. Past the last there is no limit.
_GAINS = np.cumprod([1.1] * 7 + [1.3] * 6 + [2.0] * 7 + [10.0] * 3)
_VANISHING = 1e-2  # at a lower gain, an integrator's pole can be too near 1 for any proof
_PHASE_STEP = np.pi / 8  # by which one step of the search in delay turns the fastest strong mode
_STRONG = 0.5  # a loop gain from which a random link could make a frequency matter
_WITHOUT_CROSSOVER = 2.0 ** np.arange(-1, 7)  # the delays tried if the gain is below 1 throughout
_MOST_ORDER = 1500  # of a delayed loop; one verdict then takes some ten seconds
MOST_INPUTS = 8  # whose gains vary independently; each doubles the combinations to search
_MOST_JUMPS = 32  # that are tried in a step; with more, each is small
_BESIDE = 1e-9  # of a step: far above rounding, and far below the tolerance
_TOLERANCE = 1e-6  # relative, in a margin
_PROVED = 1e-4  # the relative distance from a margin at which both verdicts must be proved
_BLURRED = "is uncertain: double precision cannot tell just where stability ends"


class End(NamedTuple):
    """A margin, and any reason to doubt it. The least of several is the tightest."""

    value: float
    doubt: str = ""


@dataclass(frozen=True, eq=False)
class Boundary:
    """The edge of stability of one loop. Delays are in steps."""

    loop: ClosedLoop

    @classmethod
    def of(cls, loop: ClosedLoop) -> Self:
        """The loop without noise or loads, and with a gain's integrators inside the controller."""
        setup, network, law = loop.setup, loop.network, loop.controller
        bare = replace(setup.model, sums=setup.sums[:0])
        timed = network.on_arrival or network.mid_step
        plant = bare.plant(setup.dt, None, None, timed, None, setup.assumptions.multiplicative)
        quiet = replace(setup, plant=plant, sensor_noise=0 * setup.sensor_noise, weight=None)
        if setup.reads != "state":
            return cls(ClosedLoop(quiet, law))
        # Only what the integrators read is delayed, with the command or the state if that is less.
        (k, n), count = setup.sums.shape, min(network.commands, len(plant.A))
        gain = law.D[:, :n]
        seen, rest = (gain, np.eye(count)) if len(gain) == count else (np.eye(n), gain)
        law = Controller.gain(-np.hstack([np.pad(rest, ((0, 0), (0, k))), law.D[:, n:]]))
        law = law.holding(np.eye(k, count + k, count))
        return cls(ClosedLoop(quiet.reading(np.vstack([seen, setup.sums])), law))

    def perturbed(self, gain: Array | float, delay: float) -> ClosedLoop:
        return self.loop.with_plant(PerturbedPlant.of(self.loop.plant, gain, delay))

    def gain(self, sides: Array | int, most: float = np.inf) -> End:
        """The first f, within ``most``, at which the loop is not stable with gains of f**sides."""
        loci = self._crossings(np.sin(np.angle(self._response[1])))[1].real
        critical = -np.log(loci[loci > 1 / _GAINS[-1]]) * np.mean(sides)
        logarithms = _with_midpoints(np.log(_GAINS), critical[critical > 0])
        margin = cache(lambda factor: self.perturbed(factor ** np.asarray(sides), 0).margin())
        factors, lowest = np.exp(np.minimum(logarithms, np.log(most))), np.min(sides)
        points = itertools.takewhile(lambda f: f**lowest > _VANISHING or margin(f), factors)
        return _first_change(margin, 1.0, points, _TOLERANCE) or End(np.inf)

    def corners(self) -> Array:
        """Each way to give every input more gain, 1, or less, -1."""
        if (m := self.loop.plant.B.shape[1]) > MOST_INPUTS:
            raise ValueError(
                f"sys must have at most {MOST_INPUTS} inputs for a margin on their independent "
                f"gains; got {m}. Try the gains that matter as a list of plants"
            )
        return np.array(list(itertools.product([-1.0, 1.0], repeat=m)))

    def independent_gain(self, most: float) -> End:
        """The tightest margin, within ``most``, with some inputs' gains up and the others down."""
        end = End(np.inf)
        for sides in self.corners()[1:-1]:
            end = min(end, self.gain(sides, min(end.value, most)))
        return end

    @cached_property
    def sensitivity(self) -> float:
        return peak_sensitivity(self.loop)

    def delay(self, gain: float = 1.0, tolerance: float = _TOLERANCE, most: float = np.inf) -> End:
        """The delay margin at this gain, or inf if it is over ``most``."""
        whole, stable = not self.loop.network.on_arrival, 0.0
        margin = cache(lambda delay: self.perturbed(gain, delay).margin())
        for delay in self._delays(gain):
            delay = min(np.ceil(delay) if whole else float(delay), most)
            order = self.loop.order + np.ceil(delay) * len(self.loop.plant.C)
            if order > _MOST_ORDER or not self.perturbed(gain, delay).small:
                return End(stable, "is only a lower bound: with more delay the loop is too large")
            end = _first_change(margin, stable, [delay], None if whole else tolerance)
            if end or (stable := delay) == most:
                break
        # Across its jumps the margin is a sawtooth, so an earlier tooth may be unstable too.
        while end and (tooth := next((at for at in self._jumps(end.value) if margin(at) <= 0), 0)):
            end = _first_change(margin, 0.0, [*self._jumps(tooth), tooth], tolerance)
        return end or End(np.inf)

    def _jumps(self, before: float) -> Array:
        """The delays on both sides of each jump in the loop, within one step before this one.

        A plant's feedthrough makes a jump wherever the delayed sample passes a command's arrival.
        """
        plant, network = self.loop.plant, self.loop.network
        if not (network.on_arrival and plant.D.any()):
            return np.empty(0)
        shares = np.unique(1 - network.kinds.timing.starts)
        shares = shares[:: -(-len(shares) // _MOST_JUMPS)]
        jumps = (np.floor(before) + np.arange(-2, 1)[:, None] + shares).ravel()
        sides = np.unique(np.r_[jumps - _BESIDE, jumps + _BESIDE])
        return sides[(sides > max(before - 1, 0)) & (sides < before * (1 - _PROVED))]

    def unstable_within(
        self, gain: float, delay: float, spare: float
    ) -> Iterator[tuple[Array | float, float]]:
        """For each margin that is short of these, a gain and a delay that the loop must bear.

        That is the margin itself with a little to spare, or else a point in the band before it.
        """
        # Looking twice as far brackets each end just as `lossy_margins` will.
        on_arrival, least = self.loop.network.on_arrival, delay * (1 - _TOLERANCE)
        for sides in self.corners() if gain > 1 else ():
            if self.perturbed(goal := (gain * (1 + spare)) ** sides, 0).margin() <= 0:
                yield goal, 0.0
            elif (end := self.gain(sides, 2 * gain).value) < gain:
                yield (end * (1 + spare)) ** sides, 0.0
        longest = delay * (1 + spare) if on_arrival else np.ceil(least)
        if delay and self.perturbed(1.0, longest).margin() <= 0:
            yield 1.0, longest
        elif delay and (end := self.delay(most=2 * longest).value) < least:
            yield 1.0, end * (1 + spare) if on_arrival else end + 1

    @cached_property
    def _response(self) -> tuple[Array, Array]:
        """Frequencies, in radians per step, and the mean loop's eigenloci at each.

        A pole lies on the unit circle where a locus, times the gain and the delay's lag, is 1.
        """
        loops = (self.perturbed(gain, 0).switching for gain in (0.0, 1.0))
        opened, closed = (np.tensordot(loop.shares, loop.F.mean, 2) for loop in loops)
        units = even_norms(np.abs(opened) + np.abs(closed))
        opened, closed = (F * units / units[:, None] for F in (opened, closed))
        left, values, right = np.linalg.svd(closed - opened)
        rank = max(np.sum(values > 1e-13 * values[0]), 1)
        omega = frequencies(np.concatenate([np.linalg.eigvals(opened), np.linalg.eigvals(closed)]))
        B, C = left[:, :rank] * values[:rank], right[:rank]
        return omega, np.linalg.eigvals(frequency_response(opened, B, C, np.exp(1j * omega)))

    def _crossings(self, distance: Array) -> tuple[Array, Array]:
        """The frequencies at which this distance of some locus changes sign, and that locus."""
        omega, loci = self._response
        at = np.flatnonzero(np.diff(np.sum(distance > 0, axis=1)))
        return omega[at], loci[at, np.abs(distance[at]).argmin(axis=1)]

    def _delays(self, gain: float) -> Iterator[float]:
        """The delays to try, in order."""
        omega, loci = self._response
        crossovers, at_them = self._crossings(gain * np.abs(loci) - 1)
        strong = omega[(gain * np.abs(loci) > _STRONG).any(axis=1)]
        if not (crossovers.size or (gain * np.abs(loci) > 1).any()):
            yield from _WITHOUT_CROSSOVER
            return
        stride, begin = _PHASE_STEP / strong.max(), 0.0
        first = np.angle(at_them) % (2 * np.pi) / crossovers
        while True:  # each crossover comes to 1 once in each of its periods
            turns = np.ceil((begin - first) * crossovers / (2 * np.pi)) + np.arange(2)[:, None]
            critical = (first + 2 * np.pi * turns / crossovers).ravel()
            points = _with_midpoints(np.array([begin + stride]), critical)
            yield from points[(points > begin) & (points <= begin + stride)]
            begin += stride


def _with_midpoints(points: Array, critical: Array) -> Array:
    """The points, and one inside each band between two critical values, in order."""
    critical = np.sort(critical)
    return np.unique(np.r_[points, (critical[1:] + critical[:-1]) / 2])


def _first_change(
    margin: Callable[[float], float],
    stable: float,
    points: Iterable[float],
    tolerance: float | None,
) -> End | None:
    """Where the margin first stops being positive, or with no tolerance the last whole number."""
    for point in points:
        if margin(point) > 0:
            stable = point
            continue
        if tolerance is None:
            while point - stable > 1:
                middle = (stable + point) // 2
                stable, point = (middle, point) if margin(middle) > 0 else (stable, middle)
            return End(float(stable), "" if margin(point) else _BLURRED)
        end = float(brentq(margin, stable, point, xtol=1e-12, rtol=tolerance))
        # The value counts only if the verdicts just to either side of it are proved.
        step = np.copysign(_PROVED * end, point - stable)
        return End(end, "" if margin(end - step) > 0 > margin(end + step) else _BLURRED)
    return None
