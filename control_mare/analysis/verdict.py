"""The exact mean-square behaviour of a given loop."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._util import (
    Array,
    ConvergenceError,
    Labels,
    Reviewed,
    Table,
    calls,
    checks,
    double_precision,
    warn,
)
from ..jump import Stability
from ..links import Bundle, Link, OnLoss
from ..loops import Assumptions, ClosedLoop, Criterion
from ..solve import ERROR_LIMIT, WRONG
from .arguments import AnyPlant, check_loops
from .controllers import AnyController
from .rate_range import stable_rates
from .review import assumptions_in_words, review_trace, signal_sizes


class LossyAnalysis(Reviewed):
    """The exact mean-square behaviour of a loop. See `lossy_analysis`.

    ``S``, ``cost`` and ``covariance`` are infinite if the loop is unstable, and None if the
    weights or noise that they need were not given.

    Attributes
    ----------
    stable : bool
        Whether the second moment of the state dies out from every start.
    cost : float or None
        The mean cost under the noise: per step, or over time for a continuous plant. On a trace,
        it is the mean over one repetition.
    worst_packet : int or None
        For a stable loop on a trace, the packet at which some state's variance is largest against
        its own median. If no noise was given, unit noise on the inputs decides.
    """

    def __init__(self, loops: Sequence[ClosedLoop]) -> None:
        self._loops, self._loop = loops, _worst(loops) if len(loops) > 1 else loops[0]
        loop, setup = self._loop, self._loop.setup
        self._setup, self._labels = setup, Labels(setup.model.state_labels)
        self.stable = is_stable(loop)

        n, weighed = setup.model.order, setup.weight is not None
        S, covariance, peaks = np.full((n, n), np.inf), np.full((n, n), np.inf), np.full(n, np.inf)
        self.cost = (loop.cost if self.stable else np.inf) if weighed and setup.noisy else None
        if self.stable and weighed:
            S = loop.S
        if self.stable and setup.noisy:
            drifts = loop.drifts(np.eye(n, sum(loop.plant.B.shape)))
            covariance = np.where(drifts & drifts[:, None], np.inf, loop.covariance.mean[:n, :n])
            peaks = np.where(drifts, np.inf, loop.covariance.variances.max(axis=0)[:n])
        self._S, self._covariance = S if weighed else None, covariance if setup.noisy else None
        self._peak_variance = peaks if setup.noisy and loop.network.traces else None

        if self.stable:
            require_accurate(loop)
            if weighed and self.cost != np.inf:
                warn(*_outage_doubts(loop))
        self._stretch = review_trace(loops) if self.stable else None
        self.worst_packet = self._stretch.packet if self._stretch else None

    @property
    def S(self) -> Array | None:
        """``x0 @ S @ x0`` is the expected cost from x0 without noise.

        The link is stationary at the start, and any held input or estimate is zero.
        """
        self._setup.model.require_known_state("S")
        return self._S

    @property
    def covariance(self) -> Array | None:
        """The stationary covariance of the plant's state at the samples, or its mean on a trace."""
        self._setup.model.require_known_state("covariance")
        return self._covariance

    @property
    def peak_variance(self) -> Array | None:
        """On a trace, the largest variance of each of the plant's states. Otherwise it is None."""
        self._setup.model.require_known_state("peak_variance")
        return self._peak_variance

    @property
    def assumptions(self) -> dict[str, Any]:
        """The keywords that describe the loop that was analysed, to pass on with ``**``."""
        return self._setup.assumptions.keywords()

    @cached_property
    def _stability(self) -> Stability:
        with double_precision("find the radius"):
            return self._loop.stability

    @cached_property
    def radius(self) -> float:
        """The factor by which the second moment changes per step, in the long run."""
        warn(*self._stability.doubts)
        return self._stability.radius

    @cached_property
    def gamma_range(self) -> tuple[float, float] | None:
        """The arrival rates, as (low, high), at which this controller is stable.

        It is the interval that holds the given gamma, or else the nearest one. A gain that is too
        strong for a perfect link can be stable on a lossy one, so high may be below 1. It is None
        if no rate is stable, or gamma was not a number. Any sensor link stays as it was given.
        With several plants it holds for all of them.
        """
        link = self._loop.network.gamma
        if link.split or not link.only.memoryless:
            return None
        self._setup.require_rule(other_losses=True)
        with double_precision("find gamma_range"):
            ranges = [stable_rates(loop) or (1.0, 0.0) for loop in self._loops]
        low, high = max(low for low, _ in ranges), min(high for _, high in ranges)
        return (low, high) if low < high else None

    def _summary(self) -> list[str]:
        verdict = "stable" if self.stable else "unstable"
        unit = self._setup.model.cost_unit
        cost = "" if self.cost is None else f", cost {self.cost:.6g} {unit}"
        found = self._stability
        radius = f"{found.radius:.6g}" if found.known else f"{found.low:.3g} to {found.high:.3g}"
        return [f"LossyAnalysis: mean-square {verdict}, radius {radius}{cost}"]

    def _details(self) -> list[str]:
        lines = assumptions_in_words(self._setup)
        if (count := len(self._loops)) > 1:
            index = self._loops.index(self._loop)
            lines.insert(0, f"the worst of {count} plants, which is sys[{index}]")
        with double_precision("find the signals' sizes"):
            if self.stable and self._setup.noisy:
                lines += signal_sizes(self._loop)
            return lines + (self._stretch.in_words() if self._stretch else [])

    def _tables(self) -> list[Table]:
        return [
            Table("S", self._S, "states", "states"),
            Table("covariance", self._covariance, "states", "states"),
            Table("peak variance", self._peak_variance, "", "states"),
        ] * (self.stable and not self._setup.model.own_state)


@calls.with_a_system
def lossy_analysis(
    sys: AnyPlant | Sequence[AnyPlant],
    K: AnyController,
    gamma: Link,
    *,
    Q: ArrayLike | None = None,
    R: ArrayLike | None = None,
    N: ArrayLike | None = None,
    QN: ArrayLike | None = None,
    RN: ArrayLike | None = None,
    G: ArrayLike | None = None,
    sensor_gamma: Link | None = None,
    on_loss: OnLoss = None,
    sensor_on_loss: str | None = None,
    integral_action: ArrayLike | None = None,
    dt: float | None = None,
    timing: str | None = None,
    drift: ArrayLike | None = None,
    multiplicative: checks.Pairs | None = None,
    dead_time: float | None = None,
) -> LossyAnalysis:
    """The exact stability, cost and covariance of any linear controller over lossy links.

    The loop is a linear system whose matrix is chosen by the links' Markov chain. It is mean-square
    stable exactly when the recursion for its second moments has a spectral radius below 1 [1]_.

    Parameters
    ----------
    sys : StateSpace or TransferFunction, or a list of them
        The plant, in continuous or discrete time. A transfer function will do if K is a system.
        Results are then in the state of ``control.ss(sys)``. Of several plants, the result is that
        of the worst: by its cost if all are stable and have one, and otherwise by its radius.
    K : array_like, StateSpace, TransferFunction or a result
        An (m, n) gain on the state, ``u = -K x``; or a discrete-time system that acts as in
        ``control.feedback(sys, K)``; or what `mare`, `lossy_dlqr`, `lossy_lqg`, `lossy_tune` or
        `mare_qlearn` returned. Such a design supplies each of its ``assumptions`` that is left out.
    gamma : float or link
        The link to the actuators: any of those in :doc:`/links`.
    Q, R : array_like, optional
        The weights on the state and on the applied input. If only one is given, the other is 0.
        For a transfer function, Q and N refer to its outputs.
    N : array_like, optional
        The cross weight, (n, m), as in `lossy_dlqr`.
    QN : array_like, optional
        The covariance of the process noise, or its intensity for a continuous plant.
    RN : array_like, optional
        The covariance of the noise on each sample of the outputs, if K reads those.
    G : array_like, optional
        How the process noise enters the state. The default is B.
    sensor_gamma : float or link, optional
        The link from the sensors, if K reads the outputs. Left out, it is perfect.
    on_loss : {"zero", "hold"}, Watchdog or Buffer, optional
        What the actuator does without a new packet; see :doc:`/actuators`. A bare gain matrix
        defaults to "zero". Any other controller of your own needs this, unless every step starts
        with a new packet.
    sensor_on_loss : {"hold", "zero", "skip"}, optional
        Without a measurement a system K reads the last one again, or zero. With "skip" it runs only
        when a newer one arrives. Left out, it is "skip" on arrival, and "hold" on the clock.
    integral_action : array_like, optional
        As in `lossy_dlqr`. The integrators then follow the plant's states in K, Q, N and the
        results.
    dt : float, optional
        The sample time, in seconds. The default is the plant's, or else K's, or else the link's.
    timing : {"arrival", "clock"}, optional
        A command acts when it arrives, or at the next sample. A continuous plant defaults to
        "arrival". A discrete one needs this unless every latency is whole steps.
    drift : array_like, optional
        The intensity of a load at the inputs that is a random walk: the covariance that it gains in
        a second, or in a step for a discrete plant. R then weighs the input plus the load. The cost
        is infinite unless the loop rejects that load. See :doc:`/signoff`.
    multiplicative : list of pairs, optional
        Noise on the A and B of a discrete plant, as in `mare`.
    dead_time : float, optional
        The input reaches the plant so many seconds after the actuator applies it. It need not be
        whole steps. Left out, it is the design's, or else 0.

    Returns
    -------
    LossyAnalysis
        With ``stable``, ``radius``, ``S``, ``cost``, ``covariance``, ``gamma_range`` and
        ``assumptions``.

    Raises
    ------
    ConvergenceError
        If double precision can prove neither verdict, or leaves the cost fewer than three digits.

    See Also
    --------
    lossy_margins : How far the loop is from instability.
    lossy_response : A simulation of it.

    References
    ----------
    .. [1] Q. Ling and H. Deng, "A New Proof to the Necessity of a Second Moment Stability Condition
       of Discrete-Time Markov Jump Linear Systems with Real States", Journal of Applied
       Mathematics, 2012, article 642480.

    Examples
    --------
    >>> import control as ct
    >>> import numpy as np
    >>> import control_mare as cm
    >>> check = cm.lossy_analysis(ct.ss(2, 1, 1, 0, dt=True), 2, 0.8, Q=1, QN=1)
    >>> check
    <LossyAnalysis: mean-square stable, radius 0.8, cost 5 per step>
    >>> np.round(check.gamma_range, 6)
    array([0.75, 1.  ])
    """
    said = Assumptions.among(locals())
    loops = check_loops(sys, K, gamma, said, Criterion(Q, R, N, QN, RN, G, drift))
    with double_precision("analyse this loop"):
        return LossyAnalysis(loops)


def _worst(loops: Sequence[ClosedLoop]) -> ClosedLoop:
    """The one with the largest cost if all have one, and otherwise with the largest radius."""
    unstable = [loop for loop in loops if not is_stable(loop)]
    if not unstable and loops[0].setup.noisy and loops[0].setup.weight is not None:
        return max(loops, key=lambda loop: loop.cost)
    return max(unstable or loops, key=lambda loop: loop.stability.radius)


def _outage_doubts(loop: ClosedLoop) -> Iterator[str]:
    """Whether the cost on a fitted chain rests on a single outage of its trace."""
    for name in "gamma", "sensor_gamma":
        link = getattr(loop.network, name)
        if link.split or not (channel := link.only.without_worst_outage()):
            continue
        other = loop.with_network(**{name: Bundle.of(channel)})
        with suppress(ValueError):  # it is unstable or singular, and so no cheaper
            share = other.cost / loop.cost if loop.cost else other.S.trace() / loop.S.trace()
            if 0 < share < 0.5 and other.margin() > 0:
                yield (
                    f"the cost rests on one outage: without the worst in the trace that {name} was "
                    f"fitted to, it is {share:.2g} times as large. Record a longer trace"
                )


def is_stable(loop: ClosedLoop) -> bool:
    """The verdict, which is proved either way."""
    if (margin := loop.margin()) == 0:
        raise ConvergenceError(
            "double precision cannot tell whether the loop is stable: its radius is about "
            f"{loop.stability.radius:.16g}. It is on the edge of stability, as with an undamped "
            "mode that K leaves alone. Or its coordinates are ill conditioned, as those of a "
            "quickly sampled transfer function are"
        )
    return bool(margin > 0)


def require_accurate(loop: ClosedLoop) -> None:
    """Refuse a cost and covariance that rounding has spoilt, and tell of lesser errors."""
    error, cause = loop.error(), "the loop is at the edge of stability, or ill conditioned"
    message = f"the cost and covariance have an estimated relative error of {error:.1e}: {cause}"
    if not error <= WRONG:
        raise ConvergenceError(f"{message}. Leave out the weights and the noise for the verdict")
    if error > ERROR_LIMIT:
        warn(message)
