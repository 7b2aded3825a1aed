"""Recorded transitions: all that the learner ever sees."""

from __future__ import annotations

from collections.abc import Sequence
from copy import copy
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal, Self

import control as ct
import numpy as np
from control.exception import ControlArgument, ControlDimension, ControlNotImplemented
from numpy.typing import ArrayLike

from .._util import (
    TINY,
    Array,
    DataError,
    Picture,
    Plotted,
    check_labels,
    checks,
    default_labels,
    plotting,
    read_only,
    suffixed,
)
from ..links import IndependentLinks, as_channel

if TYPE_CHECKING:
    import pandas

Offset = Literal["fit"] | tuple[ArrayLike, ArrayLike] | None

_ROUNDING = 1e-10  # a fit with a smaller relative error is exact
_EXPLAINED = 0.2  # of a fit's error: with no more left, the next input was its cause


class TrajectoryData(Plotted):
    """Measured transitions of a plant, in one or more episodes. It never holds the model.

    The constructor takes one episode. Join episodes with ``+`` or `sum`. ``len(data)`` counts
    the transitions. ``plot()`` draws each signal in its own panel, with the episodes end to end.

    Parameters
    ----------
    states : (n, T) array_like
        The measured states. One dimension means one signal.
    inputs : (m, T) or (m, T - 1) array_like
        The inputs that were **applied**, which after a lost packet are not the commands. If
        only the commands are known, give `gamma`.
    dt : float or True
        The sample time, or True if it is not known.
    offset : None, "fit" or (x0, u0)
        The operating point about which the plant is linear: the origin, one to be fitted, or
        the one given. The learned gain acts on deviations from it.
    state_labels, input_labels : list of str, optional
        The names of the signals.
    gamma : float or IndependentLinks, optional
        Says that the inputs are commands, of which this share arrived, with zero applied otherwise
        and no record of which.

    Examples
    --------
    >>> import control_mare as cm
    >>> first = cm.TrajectoryData([1.0, 2.5, 4.0], [0.5, -1.0])
    >>> data = first + cm.TrajectoryData([0.0, 1.0], [1.0])
    >>> len(data), data.x_next
    (3, array([[2.5, 4. , 1. ]]))
    """

    _in_place_of_a_model = "Learn one first, with mare_qlearn(data, Q, R, gamma).model"

    def __init__(
        self,
        states: ArrayLike,
        inputs: ArrayLike,
        *,
        dt: float | bool | None = True,
        offset: Offset = None,
        state_labels: Sequence[str] | None = None,
        input_labels: Sequence[str] | None = None,
        gamma: float | IndependentLinks | None = None,
    ) -> None:
        table, n = _episode(states=states, inputs=inputs)
        self._store(table, [len(table)], n, None, dt, offset, state_labels, input_labels, gamma)

    def _store(
        self,
        table: Array,
        lengths: Sequence[int] | Array,
        measured: int,
        lags: int | None,
        dt: Any,
        offset: Any,
        measured_labels: Any,
        input_labels: Any,
        gamma: Any = None,
        drops_to_zero: bool = False,
    ) -> None:
        """Check the options that every source of data shares. Nothing changes after this."""
        m = table.shape[1] - measured
        name, prefix = ("state_labels", "x") if lags is None else ("output_labels", "y")
        self._table = table  # a row per sample: the measurements, then the inputs
        self._lengths = np.asarray(lengths)  # of the episodes, in samples
        self._rates = _check_rates(gamma, m)  # at which the inputs arrived, if they are commands
        self._measured, self._lags, self._dt = measured, lags, _check_dt(dt)
        self._offset = check_offset(offset, measured, m)  # like a row; None if it is to be fitted
        self._measured_labels = check_labels(name, measured_labels, prefix, measured)
        self._input_labels = check_labels("input_labels", input_labels, "u", m)
        # Whether the log shows that a lost command leaves 0, in its own units.
        self._drops_to_zero = drops_to_zero or self._rates is not None
        if len(self) == 0:
            raise DataError(
                f"too few samples: one transition takes {self._depth + 1} in a row; got at most "
                f"{max(lengths, default=0)}. Record for longer{', or use fewer lags' * bool(lags)}"
            )

    @classmethod
    def _of(cls, *args: Any, **kwargs: Any) -> Self:
        """Data from a table of several episodes. The arguments are those of `_store`."""
        data = cls.__new__(cls)
        data._store(*args, **kwargs)
        return data

    def _with(self, **changes: Any) -> Self:
        """A copy in which these fields, named without their underscore, are replaced."""
        data = copy(self)
        vars(data).update({f"_{name}": value for name, value in changes.items()})
        return data

    @classmethod
    def from_outputs(
        cls,
        outputs: ArrayLike,
        inputs: ArrayLike,
        *,
        lags: int,
        dt: float | bool | None = True,
        offset: Offset = None,
        output_labels: Sequence[str] | None = None,
        input_labels: Sequence[str] | None = None,
        gamma: float | IndependentLinks | None = None,
    ) -> Self:
        """One episode of a plant whose state is not measured.

        With ``lags=l`` the state is ``[y[k], ..., y[k-l+1], u[k-1], ..., u[k-l+1]]``. The plant
        must have no feedthrough.

        Parameters
        ----------
        outputs : (p, T) array_like
            The measured outputs.
        inputs : (m, T) or (m, T - 1) array_like
            The applied inputs.
        lags : int
            How many samples of the outputs the state holds.
        dt, offset, output_labels, input_labels, gamma : optional
            As in the constructor, with the outputs in place of the states.

        Returns
        -------
        TrajectoryData
            With ``T - lags`` transitions.

        Examples
        --------
        >>> import control_mare as cm
        >>> cm.TrajectoryData.from_outputs([1, 2, 3], [7, 8], lags=2).x.T
        array([[2., 1., 7.]])
        """
        table, p = _episode(outputs=outputs, inputs=inputs)
        lags = checks.count("lags", lags)
        return cls._of(table, [len(table)], p, lags, dt, offset, output_labels, input_labels, gamma)

    @classmethod
    def from_transitions(
        cls,
        x: ArrayLike,
        u: ArrayLike,
        x_next: ArrayLike,
        *,
        dt: float | bool | None = True,
        offset: Offset = None,
        state_labels: Sequence[str] | None = None,
        input_labels: Sequence[str] | None = None,
        gamma: float | IndependentLinks | None = None,
    ) -> Self:
        """Single transitions, as in a replay buffer.

        A transition that starts where the one before it ended continues its episode. The learner
        puts shuffled ones back in order, and leaves out copies.

        Parameters
        ----------
        x, u, x_next : array_like
            The states, the applied inputs and the next states, each as (signal, sample).
        dt, offset, state_labels, input_labels, gamma : optional
            As in the constructor.

        Returns
        -------
        TrajectoryData
            With these transitions, in their order.

        Examples
        --------
        >>> import control_mare as cm
        >>> cm.TrajectoryData.from_transitions([1, 2, 7], [0, 1, 0], [2, 5, 14])
        <TrajectoryData: 3 transitions in 2 episode(s), ...>
        """
        now, n = _episode(x=x, u=u)
        checks.matrix("u", u, None, len(now))  # here the last input may not be left out
        ahead = np.full_like(now, np.nan)
        ahead[:, :n] = checks.matrix("x_next", x_next, n, len(now)).T
        ends = np.flatnonzero(np.r_[(ahead[:-1, :n] != now[1:, :n]).any(axis=1), True]) + 1
        table, lengths = np.insert(now, ends, ahead[ends - 1], axis=0), np.diff(ends, prepend=0) + 1
        return cls._of(table, lengths, n, None, dt, offset, state_labels, input_labels, gamma)

    @classmethod
    def from_response(
        cls,
        response: ct.TimeResponseData,
        *,
        lags: int | None = None,
        dt: float | bool | None = None,
        offset: Offset = None,
    ) -> Self:
        """The transitions in a python-control simulation, with one episode per trace.

        Parameters
        ----------
        response : TimeResponseData
            A response with inputs, such as `control.forced_response` gives for a discrete system.
            For a continuous one it interpolates the input, which is refused.
        lags : int, optional
            Take the outputs, with so many lags, in place of the states.
        dt : float or True, optional
            The system's sample time. A response does not store it, so by default it is taken to
            be the step of the time grid. If it is given, a coarser grid is refused.
        offset : None, "fit" or (x0, u0)
            The operating point.

        Returns
        -------
        TrajectoryData
            With the response's signal names.

        Examples
        --------
        >>> import control as ct
        >>> import control_mare as cm
        >>> response = ct.forced_response(cm.plants.double_integrator(), U=[1, 0, -1, 0])
        >>> len(cm.TrajectoryData.from_response(response))
        3
        """
        if not isinstance(response, ct.TimeResponseData):
            raise ControlArgument(
                f"response must be a TimeResponseData; got {checks.describe(response)}"
            )
        name, signals = ("states", response.x) if lags is None else ("outputs", response.y)
        if response.u is None or signals is None or np.size(signals) == 0:
            raise DataError(
                f"response has no {'inputs' if response.u is None else name}. Use a "
                "forced_response with an input that explores, and lags= if it has only outputs"
            )
        dt = _grid_step(np.asarray(response.t, dtype=float), dt)
        # The raw arrays are (signal, time) or (signal, trace, time), whatever squeeze says.
        x, u = (np.reshape(values, (len(values), -1)) for values in (signals, response.u))
        table, p = _episode(**{name: x, "inputs": u})
        lengths = [len(response.t)] * (len(table) // len(response.t))
        labels = response.state_labels if lags is None else response.output_labels
        lags = None if lags is None else checks.count("lags", lags)
        data = cls._of(table, lengths, p, lags, dt, offset, labels, response.input_labels)
        _require_held_inputs(data)
        return data

    @property
    def _depth(self) -> int:
        """How many samples one state spans."""
        return self._lags or 1

    @cached_property
    def _positions(self) -> Array:
        """Each sample's place within its episode."""
        starts = np.cumsum(self._lengths) - self._lengths
        return np.arange(len(self._table)) - np.repeat(starts, self._lengths)

    def _transitions(self) -> Array:
        """The rows that have a whole state, and a next sample."""
        return np.flatnonzero(self._positions[1:] >= self._depth)

    def _states(self, rows: Array) -> Array:
        """The state at each of these rows, as (row, signal)."""
        p, lags = self._measured, range(self._depth)
        parts = [self._table[rows - lag, :p] for lag in lags]
        return np.hstack(parts + [self._table[rows - lag, p:] for lag in lags[1:]])

    def _inputs(self, rows: Array) -> Array:
        return self._table[rows, self._measured :]

    @cached_property
    def _arrays(self) -> tuple[Array, ...]:
        now = self._transitions()
        parts = self._states(now), self._inputs(now), self._states(now + 1)
        return tuple(read_only(part).T for part in parts)

    @property
    def x(self) -> Array:
        """The state before each transition, as logged: (signal, transition), read-only."""
        return self._arrays[0]

    @property
    def u(self) -> Array:
        """The input applied in each transition."""
        return self._arrays[1]

    @property
    def x_next(self) -> Array:
        """The state after each transition."""
        return self._arrays[2]

    @property
    def dt(self) -> float | bool:
        """The sample time, or True if it is not known."""
        return self._dt

    @property
    def lags(self) -> int | None:
        """How many samples of the outputs the state holds, or None if the state is measured."""
        return self._lags

    @property
    def state_labels(self) -> list[str]:
        """The names of the rows of `x`."""
        past = [
            label
            for labels in (self._measured_labels, self._input_labels)
            for lag in range(1, self._depth)
            for label in suffixed(labels, f"_lag{lag}")
        ]
        return [*self._measured_labels, *past]

    @property
    def input_labels(self) -> list[str]:
        """The names of the rows of `u`."""
        return list(self._input_labels)

    def __len__(self) -> int:
        return int(np.maximum(self._lengths - self._depth, 0).sum())

    def __add__(self, other: TrajectoryData) -> Self:
        if not isinstance(other, TrajectoryData):
            return NotImplemented
        shapes = [(one._measured, len(one.input_labels)) for one in (self, other)]
        if shapes[0] != shapes[1]:
            raise ControlDimension(
                "episodes must have the same numbers of measured signals and inputs to be joined; "
                f"got {shapes[0]} and {shapes[1]}"
            )
        if self.lags != other.lags:
            raise _mismatch("lags", self.lags, other.lags)
        if self._rates != other._rates:
            raise _mismatch("gamma", self._rates, other._rates)
        offsets = ["fit" if one._offset is None else one._offset.tolist() for one in (self, other)]
        if offsets[0] != offsets[1]:
            raise _mismatch("offset", *offsets)
        # Sample times read from two logs differ by their jitter.
        if self.dt is not True and other.dt is not True and abs(self.dt / other.dt - 1) > 0.01:
            raise _mismatch("dt", self.dt, other.dt)
        prefix = "x" if self.lags is None else "y"
        return self._with(
            table=np.concatenate([self._table, other._table]),
            lengths=np.concatenate([self._lengths, other._lengths]),
            drops_to_zero=self._drops_to_zero or other._drops_to_zero,
            dt=other.dt if self.dt is True else self.dt,
            measured_labels=_common_labels(prefix, self._measured_labels, other._measured_labels),
            input_labels=_common_labels("u", self.input_labels, other.input_labels),
        )

    def __radd__(self, other: int) -> Self:
        return self if isinstance(other, int) and other == 0 else NotImplemented

    def __getstate__(self) -> dict[str, Any]:
        cached = "_positions", "_arrays"  # which a copy, or a pickle, forms anew
        return {name: value for name, value in vars(self).items() if name not in cached}

    def __repr__(self) -> str:
        rates = "" if self._rates is None else f", commands that arrive at {list(self._rates)}"
        kind = "states" if self.lags is None else f"{self.lags} lags of outputs"
        return (
            f"<TrajectoryData: {len(self)} transitions in {len(self._lengths)} episode(s), "
            f"{kind} {self._measured_labels}, inputs {self.input_labels}, "
            f"dt={self.dt}{rates}>"
        )

    def to_pandas(self) -> pandas.DataFrame:
        """The samples as a table, which `read_log` reads back.

        Returns
        -------
        pandas.DataFrame
            The columns are ``time``, ``trace`` (the episode's number), the inputs, and the
            measured states or outputs. An episode's last input is NaN if none was given.
        """
        pandas = import_pandas()
        names = ["time", "trace", *self.input_labels, *self._measured_labels]
        if len(set(names)) < len(names):
            raise ValueError(f"the columns must have distinct names; got {names}")
        trace = np.repeat(np.arange(len(self._lengths)), self._lengths)
        signals = np.roll(self._table, -self._measured, axis=1).T
        with np.errstate(over="ignore"):
            columns = [self._positions * float(self.dt), trace, *signals]
        return pandas.DataFrame(dict(zip(names, columns, strict=True)))

    def _draw(self, picture: Picture) -> None:
        names = [*self._measured_labels, *self.input_labels]
        axes, breaks = picture.panels(len(names), wide=True), np.cumsum(self._lengths)[:-1]
        time = np.insert(np.arange(len(self._table)) * float(self.dt), breaks, np.nan)
        for i, name in enumerate(names):
            axis, values = axes[i % len(axes)], np.insert(self._table[:, i], breaks, np.nan)
            steps = "default" if i < self._measured else "steps-post"
            picture.curve(axis, time, values, None if len(axes) > 1 else name, ds=steps, lw=1)
            axis.set_ylabel(plotting.literal(name) if len(axes) > 1 else "Signals")
        axes[-1].set_xlabel(plotting.time_label(self.dt))


def import_pandas() -> Any:
    try:
        import pandas
    except ImportError as error:
        raise ImportError("logs and tables need pandas: run `pip install pandas`") from error
    return pandas


def check_data(data: Any) -> TrajectoryData:
    if not isinstance(data, TrajectoryData):
        raise ControlArgument(
            f"data must be a TrajectoryData; got {checks.describe(data)}. Make one with "
            "collect_data, read_log or TrajectoryData.from_response"
        )
    return data


def _episode(**signals: Any) -> tuple[Array, int]:
    """The measurements and inputs with a row for each sample, and how many are measurements."""
    x, u = (np.atleast_2d(checks.real_array(*pair)) for pair in signals.items())
    fits = x.ndim == u.ndim == 2 and len(x) and len(u) and x.shape[1] - u.shape[1] in (0, 1)
    # As many inputs as states, and more of them than samples, is a table that lies on its side.
    if not fits or len(x) == len(u) > max(x.shape[1], 20):
        raise ControlDimension(
            f"{' and '.join(signals)} must be (signal, time), over the same time; got shapes "
            f"{x.shape} and {u.shape}. Transpose a table that has a row for each sample"
        )
    table = np.full((x.shape[1], len(x) + len(u)), np.nan)
    table[:, : len(x)], table[: u.shape[1], len(x) :] = x.T, u.T
    return table, len(x)


def _check_dt(dt: Any) -> float | bool:
    if dt is None or dt is True:
        return True
    if dt is False or checks.number("dt", dt) == 0:
        raise ControlArgument("dt must be True or a positive sample time; got 0, continuous time")
    return checks.positive("dt", dt)


def _check_rates(gamma: Any, m: int) -> tuple[float, ...] | None:
    if gamma is None or (channel := as_channel("gamma", gamma, m)).perfect:
        return None
    if not channel.memoryless:
        raise ControlNotImplemented(
            "unrecorded losses must have no memory, since bursts would bias what is learned; got "
            f"{checks.describe(gamma)} for gamma. Record which commands arrive"
        )
    return tuple(channel.gammas.tolist())


def check_offset(offset: Any, p: int, m: int) -> Array | None:
    if offset is None:
        return np.zeros(p + m)
    if isinstance(offset, str) and offset == "fit":
        return None
    if not isinstance(offset, tuple | list) or len(offset) != 2:
        raise ControlArgument(
            f"offset must be None, 'fit' or a pair (x0, u0); got {checks.describe(offset)}"
        )
    return np.r_[checks.vector("offset[0]", offset[0], p), checks.vector("offset[1]", offset[1], m)]


def _grid_step(time: Array, dt: Any) -> float | bool:
    if len(time) < 2:
        raise DataError(f"response must have two time points or more; got {len(time)}")
    steps = np.diff(time)
    dt = float(f"{steps.mean():.12g}") if dt is None else _check_dt(dt)
    if not np.allclose(steps, float(dt), rtol=1e-6, atol=0):
        raise DataError(
            f"the response's time points must be dt = {dt:g} apart, or they are not one-step "
            f"transitions; got steps from {steps.min():g} to {steps.max():g}"
        )
    return dt


def _require_held_inputs(record: TrajectoryData) -> None:
    """Refuse a simulation in which each input already acts before its sample.

    A response does not say whether its system was continuous. But if its input was interpolated,
    the next input removes nearly all the error of a fit, and acts as the present one does.
    """
    rows, m = record._transitions(), len(record.input_labels)
    rows = rows[np.isfinite(record._inputs(rows + 1)).all(axis=1)]
    now, ahead = record._inputs(rows), record._inputs(rows + 1)
    z = np.hstack([record._states(rows), np.ones((len(rows), 1)), now, ahead])
    y = record._table[rows + 1, : record._measured]
    if len(rows) < 2 * z.shape[1]:
        return
    z, y = (M / (np.abs(M).max(axis=0) + TINY) for M in (z, y))
    held, ramped = (np.linalg.lstsq(columns, y)[0] for columns in (z[:, :-m], z))
    before, after = np.linalg.norm(y - z[:, :-m] @ held), np.linalg.norm(y - z @ ramped)
    alike = np.vdot(ramped[-m:], ramped[-2 * m : -m]) > 0  # feedback would give the other sign
    if alike and before > _ROUNDING * np.linalg.norm(y) and after < _EXPLAINED * before:
        raise DataError(
            "the response's input was interpolated between the samples, as python-control does for "
            "a continuous system, and that would bias what is learned. Simulate "
            "control.c2d(sys, dt) in its place"
        )


def _mismatch(name: str, first: object, second: object) -> ValueError:
    return ValueError(f"episodes must have the same {name} to be joined; got {first} and {second}")


def _common_labels(prefix: str, first: list[str], second: list[str]) -> list[str]:
    default = default_labels(prefix, len(first))
    if first != second and default not in (first, second):
        raise _mismatch("labels", first, second)
    return second if first == default else first
