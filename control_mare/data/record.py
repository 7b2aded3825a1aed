"""The checked samples behind a TrajectoryData, and how they form states and transitions."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal, Self

import numpy as np
from control.exception import ControlArgument, ControlDimension, ControlNotImplemented
from numpy.typing import ArrayLike

from .._util import Array, DataError, check_labels, checks, default_labels, suffixed
from ..links import as_channel

Offset = Literal["fit"] | tuple[ArrayLike, ArrayLike] | None


@dataclass(frozen=True, eq=False)
class Record:
    table: Array  # a row per sample: the measurements, then the inputs
    lengths: Array  # of the episodes, in samples
    lags: int | None
    dt: float | bool
    offset: Array | None  # laid out like a row; None if it is to be fitted
    measured_labels: tuple[str, ...]
    input_labels: tuple[str, ...]
    rates: tuple[float, ...] | None = None  # at which each input arrived, if they are commands
    drops_to_zero: bool = False  # the log shows that a lost command leaves 0, in its own units

    @property
    def measured(self) -> int:
        return len(self.measured_labels)

    @property
    def depth(self) -> int:
        """How many samples one state spans."""
        return self.lags or 1

    @property
    def size(self) -> int:
        return int(np.maximum(self.lengths - self.depth, 0).sum())

    @property
    def state_labels(self) -> list[str]:
        past = [
            label
            for labels in (self.measured_labels, self.input_labels)
            for lag in range(1, self.depth)
            for label in suffixed(labels, f"_lag{lag}")
        ]
        return [*self.measured_labels, *past]

    @cached_property
    def positions(self) -> Array:
        """Each sample's place within its episode."""
        starts = np.cumsum(self.lengths) - self.lengths
        return np.arange(len(self.table)) - np.repeat(starts, self.lengths)

    def transitions(self, depth: int | None = None) -> Array:
        """The rows that have a next sample, and ``depth`` samples up to and with their own."""
        return np.flatnonzero(self.positions[1:] >= (depth or self.depth))

    def states(self, rows: Array, depth: int | None = None) -> Array:
        """The state at each of these rows, as (row, signal)."""
        p, lags = self.measured, range(depth or self.depth)
        parts = [self.table[rows - lag, :p] for lag in lags]
        return np.hstack(parts + [self.table[rows - lag, p:] for lag in lags[1:]])

    def inputs(self, rows: Array) -> Array:
        return self.table[rows, self.measured :]

    def as_state(self, row: Array) -> Array:
        """The state in which every sample equals this one."""
        p = self.measured
        return np.concatenate([np.tile(row[:p], self.depth), np.tile(row[p:], self.depth - 1)])

    def expected(self) -> Self:
        """With commands in place of the inputs: their means, which least squares may use."""
        if self.rates is None:
            return self
        return replace(self, table=self.table * np.r_[np.ones(self.measured), self.rates])

    def joined(self, other: "Record") -> Self:
        shapes = [(r.measured, len(r.input_labels)) for r in (self, other)]
        if shapes[0] != shapes[1]:
            raise ControlDimension(
                "episodes must have the same numbers of measured signals and inputs to be joined; "
                f"got {shapes[0]} and {shapes[1]}"
            )
        if self.lags != other.lags:
            raise _mismatch("lags", self.lags, other.lags)
        if self.rates != other.rates:
            raise _mismatch("gamma", self.rates, other.rates)
        offsets = ["fit" if r.offset is None else r.offset.tolist() for r in (self, other)]
        if offsets[0] != offsets[1]:
            raise _mismatch("offset", *offsets)
        # Sample times read from two logs differ by their jitter.
        if self.dt is not True and other.dt is not True and abs(self.dt / other.dt - 1) > 0.01:
            raise _mismatch("dt", self.dt, other.dt)
        prefix = "x" if self.lags is None else "y"
        return replace(
            self,
            table=np.concatenate([self.table, other.table]),
            lengths=np.concatenate([self.lengths, other.lengths]),
            drops_to_zero=self.drops_to_zero or other.drops_to_zero,
            dt=other.dt if self.dt is True else self.dt,
            measured_labels=_common_labels(prefix, self.measured_labels, other.measured_labels),
            input_labels=_common_labels("u", self.input_labels, other.input_labels),
        )


def make_record(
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
) -> Record:
    """Check the options that every source of data shares."""
    m = table.shape[1] - measured
    name, prefix = ("state_labels", "x") if lags is None else ("output_labels", "y")
    rates = _check_rates(gamma, m)
    record = Record(
        table,
        np.asarray(lengths),
        lags,
        _check_dt(dt),
        _check_offset(offset, measured, m),
        tuple(check_labels(name, measured_labels, prefix, measured)),
        tuple(check_labels("input_labels", input_labels, "u", m)),
        rates,
        drops_to_zero or rates is not None,
    )
    if record.size == 0:
        raise DataError(
            f"too few samples: one transition takes {record.depth + 1} in a row; got at most "
            f"{max(lengths, default=0)}. Record for longer{', or use fewer lags' if lags else ''}"
        )
    return record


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


def _check_offset(offset: Any, measured: int, m: int) -> Array | None:
    if offset is None:
        return np.zeros(measured + m)
    if isinstance(offset, str) and offset == "fit":
        return None
    if not isinstance(offset, tuple | list) or len(offset) != 2:
        raise ControlArgument(
            f"offset must be None, 'fit' or a pair (x0, u0); got {checks.describe(offset)}"
        )
    x0, u0 = (
        checks.vector("offset[0]", offset[0], measured),
        checks.vector("offset[1]", offset[1], m),
    )
    return np.concatenate([x0, u0])


def _mismatch(name: str, first: object, second: object) -> ValueError:
    return ValueError(f"episodes must have the same {name} to be joined; got {first} and {second}")


def _common_labels(prefix: str, first: tuple[str, ...], second: tuple[str, ...]) -> tuple[str, ...]:
    default = tuple(default_labels(prefix, len(first)))
    if first != second and default not in (first, second):
        raise _mismatch("labels", list(first), list(second))
    return second if first == default else first
